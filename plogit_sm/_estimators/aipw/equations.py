"""The equations of the AIPW correction, and its derivatives in the outcome and censoring models.

With U(k) the probability of being uncensored after step k, a person's correction for any event is

    A(t) = sum_{k<=t} R_k (Y_k - h_k) / U(k - 1) * S(t) / S(k).

Three weights say what happens to them at step k. Here they are called the *cell weights*:

    n_k = R_k (1 - Y_k) / U(k - 1)    they have no event
    y_k = R_k Y_k / U(k - 1)          they have any event
    yc_k = R_k Yc_k / U(k - 1)        they have an event of the cause c that is asked about

Let V_k = 1 / S(k - 1) and dV_k = V_{k+1} - V_k. Since h_k / S(k) = dV_k and (1 - h_k) / S(k) = V_k,
the correction separates into running totals over k, and the factor C(t) of `exact_curves`:

    A(t) = P(t) - C(t) Q(t),    P(t) = sum_{k<=t} dP_k,    Q(t) = sum_{k<=t} dQ_k,

    dQ_k = n_k dV_k - y_k V_k,
    dP_k = 0                                                       for any event,
    dP_k = yc_k + y_k V_k mu(k - 1) - n_k (h_kc + dV_k mu(k))      for one cause.

All of this is linear in the cell weights. So they may be multiplied by a person's weight or
covariate, and a Chebyshev node may carry those of many people. They are passed around as one array
of shape (3, rows, steps), in the order n, y, yc.

See "Doubly robust curves" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._arrays import Array, Rows, precise_running_total, running_total
from ..exact_curves import ExactCurves, Readout, add_separable_gradient
from ..linear_predictors import LinearPredictors

# Minus the log of survival is capped here, to keep V finite. `terms` refuses anyone who gets so
# far, so the cap only affects cells whose weights are 0.
MAX_LOSS = 300.0
# Minus the log of U is capped lower, so that V / U is finite too.
_MAX_CENSORING_LOSS = MAX_LOSS / 4
# A block has about this many cells, so that it stays in the cache.
_BLOCK_CELLS = 2**17


@dataclass(frozen=True)
class RowExits:
    """How the follow-up of some rows ended.

    Attributes
    ----------
    n_survived : (rows,) int
        The number of steps that each row survived. An event, if any, came in the next step.
    kind : (rows,) int
        One of the three codes below. In the risk of any event, every cause is the asked one.
    """

    NO_EVENT: ClassVar[int] = 0
    ASKED_CAUSE: ClassVar[int] = 1
    OTHER_CAUSE: ClassVar[int] = 2
    N_KINDS: ClassVar[int] = 3

    n_survived: Array
    kind: Array

    @classmethod
    def of(cls, n_survived: Array, cause: Array, asked_cause: int | None) -> "RowExits":
        """``cause`` is 0 for no event, and counts from 1. ``asked_cause`` counts from 0."""
        is_asked = cause > 0 if asked_cause is None else cause == asked_cause + 1
        kind = np.select([is_asked, cause > 0], [cls.ASKED_CAUSE, cls.OTHER_CAUSE], cls.NO_EVENT)
        return cls(n_survived, kind)

    def take(self, rows: Rows) -> "RowExits":
        return RowExits(self.n_survived[rows], self.kind[rows])

    @property
    def has_event(self) -> Array:
        return self.kind != self.NO_EVENT

    @property
    def has_asked_cause(self) -> Array:
        return self.kind == self.ASKED_CAUSE

    def indicators(self, n_steps: int) -> Array:
        """Return R_k (1 - Y_k), R_k Y_k and R_k Yc_k: the cell weights before dividing by U."""
        steps = np.arange(n_steps)
        survives = steps < self.n_survived[:, None]
        leaves = steps == self.n_survived[:, None]
        any_event = leaves & self.has_event[:, None]
        asked_cause = leaves & self.has_asked_cause[:, None]
        return np.array([survives, any_event, asked_cause])


@dataclass(frozen=True)
class CensoringPredictors:
    """One censoring model, applied to some rows. Its steps l differ from the outcome's steps k.

    Attributes
    ----------
    eta : LinearPredictors
        Its linear predictors, at those of its steps that come before the outcome's last.
    exog : (rows, covariates)
        The rows' covariates in this model.
    steps_before : (the outcome's steps,) int
        How many of its steps come before each of the outcome's.
    first_affected : (its steps,) int
        For each of its steps, the first of the outcome's steps that comes after it.
    position : int
        The model's position among all the weight models.
    covariate_span, time_span : slice
        Where the coefficients that apply to these rows lie among the model's.
    n_blocks : int
        The number of blocks in ``time_span``.
    """

    eta: LinearPredictors
    exog: Array
    steps_before: Array
    first_affected: Array
    position: int
    covariate_span: slice
    time_span: slice
    n_blocks: int

    def take(self, rows: Rows) -> "CensoringPredictors":
        return replace(self, eta=self.eta.take(rows), exog=self.exog[rows])


def rows_per_block(outcome: LinearPredictors, models: list[CensoringPredictors]) -> int:
    n_steps = max([1, outcome.n_steps, *(model.eta.n_steps for model in models)])
    return max(_BLOCK_CELLS // n_steps, 4)


class CorrectionBlock:
    """A small block of rows, whose correction can be computed for any cell weights.

    Parameters
    ----------
    outcome : LinearPredictors
    readout : Readout
    models : list of CensoringPredictors
        Only their steps are used.
    censoring : list of LinearPredictors
        The block's predictors in each of those models.

    Attributes
    ----------
    curves : ExactCurves
        The rows' risks mu, with their derivatives.
    V, dV : (rows, steps)
    C : (rows, steps + 1)
    censoring_weight : (rows, steps)
        1 / U(k - 1), where U is the product over the censoring models.
    censoring_hazards : list of (rows, that model's steps)
    """

    def __init__(
        self,
        outcome: LinearPredictors,
        readout: Readout,
        models: list[CensoringPredictors],
        censoring: list[LinearPredictors],
    ) -> None:
        self.readout = readout
        self.models = models
        self.curves = ExactCurves(outcome, readout)

        loss = self.curves.loss
        capped_loss = np.minimum(loss, MAX_LOSS)
        minus_log_survival = np.minimum(precise_running_total(capped_loss), MAX_LOSS)
        self.V = np.exp(minus_log_survival[:, :-1])
        self.dV = self.V * np.expm1(capped_loss)
        incidence = self.curves.incidence
        self.C = np.exp(-running_total(loss)) if incidence is None else -incidence

        minus_log_uncensored = np.zeros(loss.shape)
        self.censoring_hazards = []
        for model, eta in zip(models, censoring, strict=True):
            terms = eta.link.without_event(eta.odds(), 1)
            minus_log_uncensored += precise_running_total(terms.loss)[:, model.steps_before]
            # A censoring model has the logit link, under which the loss's gradient is the hazard.
            self.censoring_hazards.append(terms.gradient[0])
        self.censoring_weight = np.exp(np.minimum(minus_log_uncensored, _MAX_CENSORING_LOSS))

    # The correction

    def dQ(self, cell_weights: Array) -> Array:
        """Return dQ_k: (rows, steps)."""
        n, y, _ = cell_weights
        return n * self.dV - y * self.V

    def dP(self, cell_weights: Array) -> Array | None:
        """Return dP_k: (rows, steps). None stands for zero, in the risk of any event."""
        mu = self.curves.incidence
        if mu is None:
            return None
        n, y, yc = cell_weights
        hazard = self.curves.g[self.readout.cause]
        return yc + y * self.V * mu[:, :-1] - n * (hazard + self.dV * mu[:, 1:])

    def running_totals(self, cell_weights: Array) -> tuple[Array, Array, Array]:
        """Return P, Q and A by step. Each is (rows, steps + 1)."""
        Q = precise_running_total(self.dQ(cell_weights))
        dP = self.dP(cell_weights)
        P = np.zeros(Q.shape) if dP is None else precise_running_total(dP)
        return P, Q, P - self.C * Q

    def corrections(self, cell_weights: Array) -> Array:
        """Return each row's A(t): (rows, times)."""
        *_, A = self.running_totals(cell_weights)
        return self.readout.read(A)

    def total(self, cell_weights: Array) -> Array:
        """Return the sum of the rows' A(t): (times,)."""
        *_, A = self.running_totals(cell_weights)
        return self.readout.read(A.sum(axis=0))

    # Its derivatives in the outcome model. For k <= t,
    #
    #     dA(t) / d eta_k = (Q(k - 1) - (n_k + y_k) V_k) d mu(t) / d eta_k.

    def _risk_multiplier(self, cell_weights: Array) -> Array:
        n, y, _ = cell_weights
        Q_before = running_total(self.dQ(cell_weights))[:, :-1]
        return Q_before - (n + y) * self.V

    def outcome_row_gradient(self, cell_weights: Array) -> Array:
        """Return dA(t) / d eta_k, summed over steps and rows: (causes, times)."""
        return self.curves.weighted_row_gradient(self._risk_multiplier(cell_weights)).sum(axis=1)

    def add_outcome_time_gradient(self, total: Array, cell_weights: Array, modifier: int) -> None:
        """Add dA(t) / d eta_k, times one modifier's time terms, to (blocks, block size, times)."""
        self.curves.add_time_gradient(total, self._risk_multiplier(cell_weights), modifier)

    # Its derivatives in a censoring model, with hazard hC_l and predictor etaC_l at its step l.
    # The log of 1 / U(k - 1) has the derivative hC_l for every k after l. So for l < t,
    #
    #     dA(t) / d etaC_l = hC_l (A(t) - P(l) + C(t) Q(l)).

    def censoring_row_gradient(self, cell_weights: Array, model_index: int) -> Array:
        """Return dA(t) / d etaC_l, summed over steps l and rows: (times,).

        Summing over l first, this is A with each cell weight times the sum of hC_l before it.
        """
        cumulative_hazard = running_total(self.censoring_hazards[model_index])
        steps_before = self.models[model_index].steps_before
        return self.total(cell_weights * cumulative_hazard[:, steps_before])

    def add_censoring_time_gradient(
        self, total: Array, cell_weights: Array, model_index: int, modifier: int
    ) -> None:
        """Add dA(t) / d etaC_l, times one modifier's time terms, to (blocks, block size, times)."""
        model = self.models[model_index]
        hazard = self.censoring_hazards[model_index]
        P, Q, A = self.running_totals(cell_weights)
        P_l = P[:, model.first_affected]
        Q_l = Q[:, model.first_affected]
        # The three terms: hC_l times A(t), hC_l Q(l) times C(t), and -hC_l P(l) times 1.
        step_factors = np.vstack([hazard, hazard * Q_l, -(hazard * P_l).sum(axis=0)])
        time_factors = np.vstack([A, self.C, np.ones(A.shape[1])])
        add_separable_gradient(
            total,
            self.readout,
            step_factors=step_factors[None],
            time_factors=self.readout.select(time_factors),
            first_affected=model.first_affected,
            time_terms=model.eta.time_terms_of(modifier),
        )
