"""The equations of the AIPW correction, and its derivatives in the outcome and censoring models.

With U(k) the probability of being uncensored after step k, a person's correction for any event is

    A(t) = sum_{k<=t} R_k (Y_k - h_k) / U(k - 1) * S(t) / S(k).

Three *weighted indicators* say what happens to them at step k:

    n_k = R_k (1 - Y_k) / U(k - 1)    they have no event
    y_k = R_k Y_k / U(k - 1)          they have any event
    y_kc = R_k Y_kc / U(k - 1)        they have an event of the cause c that is asked about

Let V_k = 1 / S(k - 1), and let Delta mark an increment, as in Delta V_k = V_{k+1} - V_k. Since
h_k / S(k) = Delta V_k and (1 - h_k) / S(k) = V_k, the correction separates into running totals over
k, and the factor C(t) of `exact_curves`:

    A(t) = P(t) - C(t) Q(t),    P(t) = sum_{k<=t} Delta P_k,    Q(t) = sum_{k<=t} Delta Q_k,

    Delta Q_k = n_k Delta V_k - y_k V_k,
    Delta P_k = 0                                                            for any event,
    Delta P_k = y_kc + y_k V_k mu(k - 1) - n_k (h_kc + Delta V_k mu(k))      for one cause.

All of this is linear in the weighted indicators. So they may be multiplied by a person's weight or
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
        """Return R_k (1 - Y_k), R_k Y_k and R_k Y_kc, which are not yet divided by U."""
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
    model_number : int
        The model's number among all the weight models, which is its key in
        `RiskTotals.nuisance_gradients`. A ``model_index`` counts only a block's censoring models.
    covariate_span, time_span : slice
        Where the coefficients that apply to these rows lie among the model's.
    n_blocks : int
        The number of blocks in ``time_span``.
    """

    eta: LinearPredictors
    exog: Array
    steps_before: Array
    first_affected: Array
    model_number: int
    covariate_span: slice
    time_span: slice
    n_blocks: int

    def take(self, rows: Rows) -> "CensoringPredictors":
        return replace(self, eta=self.eta.take(rows), exog=self.exog[rows])


def rows_per_block(outcome: LinearPredictors, models: list[CensoringPredictors]) -> int:
    n_steps = max([1, outcome.n_steps, *(model.eta.n_steps for model in models)])
    return max(_BLOCK_CELLS // n_steps, 4)


class CorrectionBlock:
    """A small block of rows, whose correction can be computed for any weighted indicators.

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
    V, V_increment : (rows, steps)
        V_k and Delta V_k.
    C : (rows, steps + 1)
        In this and every curve by step, column k is the value after step k - 1.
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
        self.V_increment = self.V * np.expm1(capped_loss)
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

    def Q_increment(self, weighted_indicators: Array) -> Array:
        """Return Delta Q_k: (rows, steps)."""
        n, y, _ = weighted_indicators
        return n * self.V_increment - y * self.V

    def P_increment(self, weighted_indicators: Array) -> Array | None:
        """Return Delta P_k: (rows, steps). None stands for zero, in the risk of any event."""
        mu = self.curves.incidence
        if mu is None:
            return None
        n, y, yc = weighted_indicators
        hazard = self.curves.g[self.readout.cause]
        return yc + y * self.V * mu[:, :-1] - n * (hazard + self.V_increment * mu[:, 1:])

    def running_totals(self, weighted_indicators: Array) -> tuple[Array, Array, Array]:
        """Return P, Q and A by step. Each is (rows, steps + 1)."""
        Q = precise_running_total(self.Q_increment(weighted_indicators))
        P_increment = self.P_increment(weighted_indicators)
        P = np.zeros(Q.shape) if P_increment is None else precise_running_total(P_increment)
        return P, Q, P - self.C * Q

    def corrections(self, weighted_indicators: Array) -> Array:
        """Return each row's A(t): (rows, times)."""
        *_, A = self.running_totals(weighted_indicators)
        return self.readout.read(A)

    def total(self, weighted_indicators: Array) -> Array:
        """Return the sum of the rows' A(t): (times,)."""
        *_, A = self.running_totals(weighted_indicators)
        return self.readout.read(A.sum(axis=0))

    # Its derivatives in the outcome model. For k <= t,
    #
    #     dA(t) / d eta_k = m_k d mu(t) / d eta_k.

    def _risk_multiplier(self, weighted_indicators: Array) -> Array:
        """Return m_k = Q(k - 1) - (n_k + y_k) V_k, the same for every cause: (rows, steps)."""
        n, y, _ = weighted_indicators
        Q_before = running_total(self.Q_increment(weighted_indicators))[:, :-1]
        return Q_before - (n + y) * self.V

    def outcome_covariate_gradient(self, weighted_indicators: Array) -> Array:
        """Return dA(t) / d eta_k, summed over steps and rows: (causes, times).

        For indicators that are multiplied by a covariate, this is the gradient in its coefficients.
        """
        return self.curves.weighted_row_gradient(self._risk_multiplier(weighted_indicators)).sum(
            axis=1
        )

    def add_outcome_time_gradient(
        self, total: Array, weighted_indicators: Array, modifier: int
    ) -> None:
        """Add dA(t) / d eta_k, times one modifier's time terms, to (blocks, block size, times)."""
        self.curves.add_time_gradient(total, self._risk_multiplier(weighted_indicators), modifier)

    # Its derivatives in a censoring model, with hazard lambda_l and predictor etaC_l at its step l.
    # The log of 1 / U(k - 1) has the derivative lambda_l for every k after l. So for l < t,
    #
    #     dA(t) / d etaC_l = lambda_l (A(t) - P(l) + C(t) Q(l)).

    def censoring_covariate_gradient(self, weighted_indicators: Array, model_index: int) -> Array:
        """Return dA(t) / d etaC_l, summed over steps l and rows: (times,).

        For indicators that are multiplied by a covariate, this is the gradient in its coefficient.
        Summing over l first, this is A with each indicator times the sum of lambda_l before it.
        """
        cumulative_hazard = running_total(self.censoring_hazards[model_index])
        steps_before = self.models[model_index].steps_before
        return self.total(weighted_indicators * cumulative_hazard[:, steps_before])

    def add_censoring_time_gradient(
        self, total: Array, weighted_indicators: Array, model_index: int, modifier: int
    ) -> None:
        """Add dA(t) / d etaC_l, times one modifier's time terms, to (blocks, block size, times)."""
        model = self.models[model_index]
        hazard = self.censoring_hazards[model_index]
        P, Q, A = self.running_totals(weighted_indicators)
        # Column first_affected[l] totals the outcome's steps in the intervals up to l.
        P_l = P[:, model.first_affected]
        Q_l = Q[:, model.first_affected]
        # The terms: lambda_l times A(t), lambda_l Q(l) times C(t), and -lambda_l P(l) times 1.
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
