"""What one cell (a person-interval) adds to minus the log-likelihood, under each link.

That amount is the cell's *loss*. Its gradient g and its Hessian v are with respect to the linear
predictor eta. The *odds* are ``o = exp(eta)`` under every link. Arrays have the cause on their
first axis, and the cells on the others.

See "The model" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array

# Above this the odds are capped, and the logit's loss goes on as a straight line.
MAX_PREDICTOR = 600.0
_MIN_CELLS_FOR_MATMUL = 8_000
# Above this the cloglog's hazard is 1 to machine precision, and exp(odds) would soon overflow.
_MAX_CLOGLOG_PREDICTOR = 6.5
# Stands for the log of zero where minus infinity would give a NaN.
LOG_OF_ZERO = -1e300

# The order of each derivative of the loss, and the ranges of orders that are asked for.
LOSS, GRADIENT, HESSIAN = range(3)
LOSS_ONLY = range(LOSS, LOSS + 1)
GRADIENT_ONLY = range(GRADIENT, GRADIENT + 1)
ALL_ORDERS = range(LOSS, HESSIAN + 1)

_NOT_COMPUTED = np.zeros(0)


class LossTerms(NamedTuple):
    """The loss of some cells, with its first two derivatives in the linear predictors.

    Attributes
    ----------
    loss : (cells,)
    gradient : (causes, cells)
        g_j.
    hessian : (causes, causes, cells)
        v_jl.
    """

    loss: Array
    gradient: Array
    hessian: Array

    def listed(self, orders: range) -> list[Array]:
        """List the functions of these orders, each of which has the shape of the cells.

        The loss comes first, then g_j for each cause, then v_jl for each pair with j <= l.
        """
        functions = []
        if LOSS in orders:
            functions.append(self.loss)
        if GRADIENT in orders:
            functions.extend(self.gradient)
        if HESSIAN in orders:
            for cause, hessian_row in enumerate(self.hessian):
                functions.extend(hessian_row[cause:])
        return functions


class CellLoss(Protocol):
    """Any function of a cell that the engines can total, with its derivatives."""

    def without_event(self, odds: Array, order: int = HESSIAN) -> LossTerms:
        """Evaluate cells that are survived, from their ``odds`` of the shape (causes, cells).

        Zero odds must give zero terms. Derivatives past ``order`` may be left empty, and ``odds``
        may be overwritten.
        """

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        """Evaluate cells that end in an event.

        Parameters
        ----------
        eta : (causes, cells)
        cause : (cells,)
            The cause of each event, counted from 1.
        certain : (cells,) bool
            Whether the cell is in a step that nobody survives, so that its total hazard is 1.
        """


class Link(CellLoss, Protocol):
    """A loss that comes from a model for the hazard."""

    def hazard(self, odds: Array) -> Array:
        """Return the probability h_j of each cause."""

    def predictor(self, events: Array, survivors: Array) -> Array:
        """Return the linear predictor whose hazard reproduces these counts."""


class Logit:
    """The logit link, which is multinomial if there are several causes::

    h_j  = o_j / (1 + sum_l o_l)
    loss = log(1 + sum_j o_j) - sum_j Y_j eta_j
    g_j  = h_j - Y_j
    v_jl = h_j ((j == l) - h_l)
    """

    def without_event(self, odds: Array, order: int = HESSIAN) -> LossTerms:
        one_cause = len(odds) == 1
        total_odds = odds[0] if one_cause else odds.sum(axis=0)
        loss = np.log1p(total_odds)
        if order == LOSS:
            return LossTerms(loss, _NOT_COMPUTED, _NOT_COMPUTED)

        denominator = total_odds + 1
        hazard = np.divide(odds, denominator, out=odds)
        if order == GRADIENT:
            return LossTerms(loss, hazard, _NOT_COMPUTED)
        if not one_cause:
            return LossTerms(loss, hazard, _multinomial_hessian(hazard))
        # This is h (1 - h), since 1 - h = 1 / (1 + o).
        hessian = np.divide(hazard[0], denominator, out=denominator)
        return LossTerms(loss, hazard, hessian[None, None])

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        if len(eta) == 1:
            # By symmetry, an event at eta has the loss of a survival at -eta.
            capped = np.minimum(-eta, MAX_PREDICTOR)
            excess = -eta - capped
            mirrored = self.without_event(np.exp(capped))
            return LossTerms(mirrored.loss + excess[0], -mirrored.gradient, mirrored.hessian)

        # Row 0 is survival, whose odds are 1, or 0 in a step that nobody survives.
        logits = np.vstack([np.where(certain, -np.inf, 0.0), eta])
        logits -= logits.max(axis=0)
        odds = np.exp(logits)
        denominator = odds.sum(axis=0)
        hazard = odds[1:] / denominator
        loss = np.log(denominator) - logits[cause, np.arange(len(cause))]
        gradient = hazard - event_indicators(cause, len(eta))
        return LossTerms(loss, gradient, _multinomial_hessian(hazard))

    def hazard(self, odds: Array) -> Array:
        return odds / (1 + odds.sum(axis=0))

    def predictor(self, events: Array, survivors: Array) -> Array:
        return np.log(events / survivors)


def _multinomial_hessian(hazard: Array) -> Array:
    hessian = hazard[:, None] * -hazard
    for cause in range(len(hazard)):
        hessian[cause, cause] += hazard[cause]
    return hessian


class Cloglog:
    """The complementary log-log link, for one cause. With ``rho = o / (exp(o) - 1)``::

    h = 1 - exp(-o)
    without an event:   loss = o          g = o       v = o
    with an event:      loss = -log(h)    g = -rho    v = rho (o + rho - 1)
    """

    def without_event(self, odds: Array, order: int = HESSIAN) -> LossTerms:
        # These are copies because the engines weight each of the terms in place.
        hessian = odds[None].copy() if order >= HESSIAN else _NOT_COMPUTED
        return LossTerms(odds[0].copy(), odds, hessian)

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        # Past these limits the terms are constant or linear in eta, to machine precision.
        capped = np.clip(eta, -MAX_PREDICTOR, _MAX_CLOGLOG_PREDICTOR)
        odds = np.exp(capped)
        loss = np.maximum(capped - eta, 0) - np.log(-np.expm1(-odds))
        rho = odds / np.expm1(odds)
        # For small odds, o + rho - 1 would lose its digits, so its Taylor series is used.
        factor = np.where(odds < 1e-4, odds / 2 + odds**2 / 12, odds + rho - 1)
        return LossTerms(loss[0], -rho, (rho * factor)[None])

    def hazard(self, odds: Array) -> Array:
        return -np.expm1(-odds)

    def predictor(self, events: Array, survivors: Array) -> Array:
        return np.log(np.log1p(events / survivors))


LINKS: dict[str, Link] = {"logit": Logit(), "cloglog": Cloglog()}


@dataclass(frozen=True)
class TransformedLoss:
    """A ``loss`` whose terms go through a ``change``, so that the engines total something else.

    For example, a change that squares the gradient makes them total squared residuals.
    """

    loss: CellLoss
    change: Callable[[LossTerms], LossTerms]

    def without_event(self, odds: Array, order: int = HESSIAN) -> LossTerms:
        # The change may read any of the terms, whatever the order that is asked for.
        return self.change(self.loss.without_event(odds))

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        return self.change(self.loss.with_event(eta, cause, certain))


def event_indicators(cause: Array, n_causes: int) -> Array:
    """Return Y_j, as (causes, cells), for causes that are counted from 1."""
    return np.arange(1, n_causes + 1)[:, None] == cause


def capped_odds(eta: Array) -> tuple[Array, Array]:
    """Return the odds, and the excess by which each cell's eta was lowered to keep them finite."""
    excess = np.maximum(eta.max(axis=0) - MAX_PREDICTOR, 0)
    return np.exp(eta - excess), excess


def cell_odds(
    row_predictor: Array, modifiers: Array | None, step_predictor: Array
) -> tuple[Array, Array | None]:
    """Return the odds of every row at every step: ``exp(a_ij + sum_d m_id b_kjd)``.

    Parameters
    ----------
    row_predictor : (causes, rows)
        The row predictor a.
    modifiers : (rows, modifiers) or None
        The modifiers m, whose first column is ones. None stands for that column alone.
    step_predictor : (steps, causes, modifiers)
        The step predictor b.

    Returns
    -------
    odds : (causes, rows, steps)
    excess : (rows, steps) or None
        The excess of `capped_odds`. It is None if no cell was capped.
    """
    level = step_predictor[:, :, 0].T
    if modifiers is None:
        # exp(a + b) = exp(a) exp(b) needs an exponential for each row and step, not each cell.
        highest_row = row_predictor.max(axis=1, keepdims=True, initial=LOG_OF_ZERO)
        highest_eta = level + highest_row
        if highest_eta.max(initial=0) <= MAX_PREDICTOR:
            row_factor = np.exp(row_predictor - highest_row)
            step_factor = np.exp(highest_eta)
            return _outer_product(row_factor, step_factor), None

    eta = row_predictor[:, :, None] + level[:, None, :]
    if modifiers is not None:
        eta += modifiers[:, 1:] @ step_predictor[:, :, 1:].transpose(1, 2, 0)
    if eta.max(initial=0) <= MAX_PREDICTOR:
        return np.exp(eta, out=eta), None
    return capped_odds(eta)


def _outer_product(by_row: Array, by_step: Array) -> Array:
    """Multiply (causes, rows) by (causes, steps), to give (causes, rows, steps)."""
    if by_row.size * by_step.shape[1] < _MIN_CELLS_FOR_MATMUL:
        return by_row[:, :, None] * by_step[:, None, :]
    # A matrix product is about three times as fast, once zeros give it an inner dimension of 2.
    left = np.zeros((*by_row.shape, 2))
    left[..., 0] = by_row
    right = np.zeros((len(by_step), 2, by_step.shape[1]))
    right[:, 0] = by_step
    return left @ right


def cause_shares(row_predictor: Array, levels: Array) -> Array:
    """Return the hazards ``o_j / sum_l o_l`` in steps that nobody survives.

    ``row_predictor`` is (causes, rows), and ``levels`` is the step predictor of those steps,
    (steps, causes). The result is (causes, rows, steps).
    """
    eta = row_predictor[:, :, None] + levels.T[:, None, :]
    odds = np.exp(eta - eta.max(axis=0))
    return odds / odds.sum(axis=0)
