"""What one person-interval adds to minus the log-likelihood, under each link.

Arrays carry the cause on their first axis. "Odds" means ``exp(eta)`` for any link.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array

# Above this the odds are capped, and the logit's loss goes on as a straight line.
MAX_PREDICTOR = 600.0
_SKIPPED = np.zeros(0)


class LossTerms(NamedTuple):
    """A loss with its first and second derivatives in the linear predictors."""

    loss: Array
    gradient: Array
    hessian: Array

    def listed(self, orders: range) -> list[Array]:
        """List these orders' functions: the loss, each slope, and the curvature's upper half."""
        listed = [self.loss] * (0 in orders) + (list(self.gradient) if 1 in orders else [])
        if 2 in orders:
            listed += [own for cause, row in enumerate(self.hessian) for own in row[cause:]]
        return listed


class CellLoss(Protocol):
    """Any function of the cells that the engines can sum."""

    def without_event(self, odds: Array, order: int = 2) -> LossTerms:
        """Evaluate intervals without an event. Zero odds must give zero terms.

        Derivatives past ``order`` may be left empty, and ``odds`` may be overwritten.
        """

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        """Evaluate intervals that end in ``cause``; nobody survives a ``certain`` one."""


class Link(CellLoss, Protocol):
    """A loss that comes from a model for the hazard."""

    def hazard(self, odds: Array) -> Array:
        """Return the probability of each cause."""

    def predictor(self, events: Array, survivors: Array) -> Array:
        """Return the linear predictor that reproduces these counts."""


class Logit:
    """The logit, multinomial when there are several causes."""

    def without_event(self, odds: Array, order: int = 2) -> LossTerms:
        total = odds[0] if len(odds) == 1 else odds.sum(axis=0)
        loss = np.log1p(total)
        if order == 0:
            return LossTerms(loss, _SKIPPED, _SKIPPED)
        total = total + 1
        hazard = np.divide(odds, total, out=odds)
        if order == 1:
            return LossTerms(loss, hazard, _SKIPPED)
        if len(odds) > 1:
            return LossTerms(loss, hazard, _multinomial_curvature(hazard))
        return LossTerms(loss, hazard, np.divide(hazard[0], total, out=total)[None, None])

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        if len(eta) == 1:
            capped = np.minimum(-eta, MAX_PREDICTOR)
            loss, slope, curvature = self.without_event(np.exp(capped))
            return LossTerms(loss + (-eta - capped)[0], -slope, curvature)
        logits = np.vstack([np.where(certain, -np.inf, 0.0), eta])
        logits -= logits.max(axis=0)
        shares = np.exp(logits)
        total = shares.sum(axis=0)
        hazard = shares[1:] / total
        observed = np.arange(1, len(logits))[:, None] == cause
        loss = np.log(total) - logits[cause, np.arange(len(cause))]
        return LossTerms(loss, hazard - observed, _multinomial_curvature(hazard))

    def hazard(self, odds: Array) -> Array:
        return odds / (1 + odds.sum(axis=0))

    def predictor(self, events: Array, survivors: Array) -> Array:
        return np.log(events / survivors)


class Cloglog:
    """The complementary log-log link, for one cause."""

    def without_event(self, odds: Array, order: int = 2) -> LossTerms:
        return LossTerms(odds[0].copy(), odds, odds[None].copy() if order > 1 else _SKIPPED)

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        # Past these limits the terms are constant or linear to machine precision.
        capped = np.clip(eta, -MAX_PREDICTOR, 6.5)
        rate = np.exp(capped)
        loss = np.maximum(capped - eta, 0) - np.log(-np.expm1(-rate))
        ratio = rate / np.expm1(rate)
        bend = np.where(rate < 1e-4, rate / 2 + rate**2 / 12, rate + ratio - 1)
        return LossTerms(loss[0], -ratio, (ratio * bend)[None])

    def hazard(self, odds: Array) -> Array:
        return -np.expm1(-odds)

    def predictor(self, events: Array, survivors: Array) -> Array:
        return np.log(np.log1p(events / survivors))


@dataclass(frozen=True)
class TransformedLoss:
    """A loss whose terms are changed, so that the engines total something else."""

    loss: CellLoss
    change: Callable[[LossTerms], LossTerms]

    def without_event(self, odds: Array, order: int = 2) -> LossTerms:
        return self.change(self.loss.without_event(odds))

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        return self.change(self.loss.with_event(eta, cause, certain))


LINKS: dict[str, Link] = {"logit": Logit(), "cloglog": Cloglog()}


def _multinomial_curvature(hazard: Array) -> Array:
    curvature = hazard[:, None] * -hazard
    for cause, own in enumerate(hazard):
        curvature[cause, cause] += own
    return curvature


def capped_odds(eta: Array) -> tuple[Array, Array]:
    """Return the odds, and how far the predictors were lowered to keep them finite."""
    excess = np.maximum(eta.max(axis=0) - MAX_PREDICTOR, 0)
    return np.exp(eta - excess), excess


def cell_odds(row: Array, modifiers: Array | None, step: Array) -> tuple[Array, Array | None]:
    """Return ``capped_odds`` for causes x rows x steps; the excess is None if there is none.

    ``row`` is causes x rows, ``modifiers`` rows x tracks, ``step`` steps x causes x tracks.
    """
    level = step[:, :, 0].T
    if modifiers is None:
        top = row.max(axis=1, keepdims=True, initial=-1e300)
        shifted = level + top
        if shifted.max(initial=0) <= MAX_PREDICTOR:
            return _outer(np.exp(row - top), np.exp(shifted)), None
    eta = row[:, :, None] + level[:, None, :]
    if modifiers is not None:
        eta += modifiers[:, 1:] @ step[:, :, 1:].transpose(1, 2, 0)
    if eta.max(initial=0) <= MAX_PREDICTOR:
        return np.exp(eta, out=eta), None
    return capped_odds(eta)


def _outer(left: Array, right: Array) -> Array:
    """Multiply causes x rows by causes x steps. A padded matrix product is thrice as fast."""
    if left.size * right.shape[1] < 8_000:
        return left[:, :, None] * right[:, None, :]
    rows, steps = np.zeros((*left.shape, 2)), np.zeros((len(right), 2, right.shape[1]))
    rows[..., 0], steps[:, 0] = left, right
    return rows @ steps


def cause_shares(row: Array, levels: Array) -> Array:
    """Share a certain event among the causes, as causes x rows x steps."""
    eta = row[:, :, None] + levels.T[:, None, :]
    shares = np.exp(eta - eta.max(axis=0))
    return shares / shares.sum(axis=0)
