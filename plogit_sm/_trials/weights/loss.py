"""A trial's IPCW: a model for loss to follow-up in each period that some clone follows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._arrays import Array, add_rows, chunks
from ..._data.cohort import Cohort
from ..._data.columns.cleaning import is_missing
from ..._data.columns.table import ColumnTable
from ..._data.follow_up.grid import TimeGrid
from ..._formulas.regression import RegressionRows
from ..._inference.quadratic_form import quadratic_form
from ..._likelihood.likelihood import FittedRows
from ..._messages.checks import Diagnostic, check_totals, note
from ..._sums import First, Range, Tally
from ..._weights.censoring import CensoringTerms
from ..._weights.fitted import Weights, fitted_probabilities
from ..._weights.models import WeightModel, WeightRows
from ..._weights.planning import OutcomeTerms, WeightBuilder, WeightPlan
from ...exceptions import DataWarning
from ..clones import Trial
from ..histories.treatment import MISSING
from .clone_weights import CloneWeights
from .period_models import (
    log_products,
    period_cohort,
    period_outcome,
    refuse_trial_columns,
    schedule,
    staying_shares,
    stays_by_arm,
)

# Every fit is tested, and a sound one should not warn.
_UNLIKELY = 1e-5


@dataclass(frozen=True)
class _Exposure:
    """Marks the periods in which people can be lost in one way, and those in which they are.

    ``lag`` is 1 if a loss follows the event, and so bears on the next period's weight.
    """

    exposed: Array
    lost: Array
    lag: int


@dataclass(frozen=True)
class LossDraft:
    """A trial's late and early losses for one IPCW. ``so_far`` includes those of earlier ones."""

    trial: Trial
    ways: list[_Exposure]
    so_far: Array


@dataclass(frozen=True)
class _LossSums:
    """Whether ``anyone`` is lost in one way, the ``numbers`` of its periods, and `stays_by_arm`."""

    anyone: bool
    numbers: Range
    stays: list[Tally] | None
    periods: First[TimeGrid]


@dataclass(frozen=True)
class LossBuilder(WeightBuilder):
    """Builds the models of an ``IPCW``.

    A loss comes after the period's event, unless it leaves the outcome blank. Those are different
    ways to leave, with different people at risk, so data that have both get a model for each.
    """

    censoring: CensoringTerms
    stabilize: bool
    truncate: tuple[float, float] | None

    def draft(self, rows: Trial, earlier: list[Any]) -> LossDraft:
        periods = rows.periods
        refuse_trial_columns("IPCW", self.censoring.predictors.columns, rows.treatment.name)
        before = [draft.so_far for draft in earlier if isinstance(draft, LossDraft)]
        gone = before[-1] if before else np.zeros(len(periods), dtype=bool)
        marked = periods.at_exit(self._marked_people(rows))
        unobserved = periods.at_exit(periods.exits.outcome_missing)
        # Whoever has left by an event, or by an earlier kind of loss, cannot leave again.
        early = rows.followed & ~(gone & unobserved)
        late = rows.followed & ~gone & ~unobserved & (periods.at_exit(periods.exits.cause) == 0)
        if self.censoring.status is None:
            goes_on = periods.before_final_period(slice(None))
            late &= goes_on
            if not rows.any_outcome_in_final_period:
                early &= goes_on
        ways = [_Exposure(late, marked & late, 1), _Exposure(early, marked & early & unobserved, 0)]
        return LossDraft(rows, ways, gone | ways[0].lost | ways[1].lost)

    def _marked_people(self, trial: Trial) -> Array:
        periods = trial.periods
        source = periods.source
        table = ColumnTable({}, source.frame.index)
        if (status := self.censoring.status) is not None:
            series = source.get_column(status)
            missing = is_missing(series) & source.in_follow_up
            if missing.any():
                raise ValueError(
                    f"IPCW's status {status!r} is missing for {periods.people.describe(missing)}. If a "
                    "blank means not lost, fill it with 0."
                )
            # The rows before follow-up say nothing about a loss.
            table.add(status, series.astype(object).where(source.in_follow_up, 0).infer_objects())
        return self.censoring.marked(table, periods.people)[periods.exits.row]

    def sums(self, draft: LossDraft) -> list[_LossSums]:
        trial = draft.trial
        clones = trial.clones
        sums = []
        for way in draft.ways:
            stays = None
            if self.stabilize:
                ends_lost = way.lost[clones.stop - 1] & (clones.stop > clones.start)
                stays = stays_by_arm(trial, trial.periods_at_risk, ends_lost)
            numbers = Range.of(trial.periods.number[way.exposed])
            sums.append(_LossSums(bool(way.lost.any()), numbers, stays, First(trial.periods.grid)))
        return sums

    def plans(
        self, name: str, totals: list[_LossSums], terms: OutcomeTerms, earlier: list[WeightBuilder]
    ) -> list[WeightPlan]:
        sides = [self.censoring.predictors]
        status = self.censoring.status or "censored"
        plans: list[WeightPlan] = []
        for way, sums in enumerate(totals):
            if not sums.anyone:
                continue
            outcome, earliest = period_outcome(
                terms.outcome, sums.periods.value, sums.numbers, sides, status
            )
            shares = None
            if sums.stays is not None:
                shares = staying_shares(sums.stays, terms.outcome.grid.size)
            describe = partial(
                LossRows.describe,
                f"{name}, outcome blank" if plans else name,
                self.censoring.formula,
                truncate=self.truncate,
                arms=["uncensored", "censored"],
            )
            cohort = partial(self._cohort, way, outcome.grid, earliest)
            plans.append(
                WeightPlan(sides, outcome, cohort, describe, partial(self._rows, way, shares))
            )
        if not plans:
            note(f"{name} found nobody censored before the end; its weights are 1.", DataWarning)
        return plans

    def _cohort(self, way: int, grid: TimeGrid, earliest: int, draft: LossDraft) -> Cohort:
        exposure = draft.ways[way]
        positions = exposure.exposed.nonzero()[0]
        cause = exposure.lost[positions].astype(np.int8)
        sides = [self.censoring.predictors]
        return period_cohort(
            draft.trial, positions, cause, sides=sides, grid=grid, earliest=earliest
        )

    def _rows(
        self,
        way: int,
        shares: Array | None,
        draft: LossDraft,
        model: WeightModel,
        regressions: list[RegressionRows],
    ) -> WeightRows:
        trial = draft.trial
        exposure = draft.ways[way]
        positions = exposure.exposed.nonzero()[0]
        spans = [(trial.clones.start, trial.clones.stop)]
        details = schedule(trial, positions, spans, exposure.lag, regressions[0].sample.cause)
        if shares is not None:
            details["shares"] = log_products(shares)
        evidence = None
        if trial.treatment.name not in self.censoring.predictors.columns:
            evidence = trial.treatment.taken[positions], len(trial.treatment.levels.labels)
        return LossRows(model, regressions, details, evidence)


class LossRows(WeightRows):
    """If the model omits the treatment, ``evidence`` has its codes, and how many there can be."""

    weights = CloneWeights

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        if self.evidence is not None:
            sums = _interaction_sums(self.regressions[0], weights.fits[0], *self.evidence)
            check_totals(_warn_of_omitted_treatment, sums, self.model.name)


@dataclass(frozen=True)
class _InteractionSums:
    """Sums for the columns u = (x, z): those of the model, and their products with the treatment.

    Attributes
    ----------
    taken : set of int
        The treatment's codes. There is a block of z for each but 0.
    score : (columns,)
        The sum of w (lost - hazard) u.
    information, expected : (columns, columns)
        The sums of w hazard (1 - hazard) u u', and of the same with w squared.
    observed : (columns, columns)
        The cross-products of people's scores.
    n_fitted : First of int
        The length of x.
    """

    taken: set[int]
    score: Array
    information: Array
    expected: Array
    observed: Array
    n_fitted: First[int]


def _interaction_sums(
    regression: RegressionRows, fit: FittedRows, taken: Array, n_levels: int
) -> _InteractionSums:
    sample = regression.sample
    people = regression.cohort.people
    person = np.asarray(people.codes)
    hazard = np.nan_to_num(fitted_probabilities(fit)[:, 0])
    residual = sample.weight * (sample.cause - hazard)
    variance = sample.weight * hazard * (1 - hazard)
    score_variance = sample.weight * variance
    exog = regression.design.exog
    centre = fit.layout.groups[0].centre
    n_columns = (exog.shape[1] + 1) * n_levels
    information = np.zeros((n_columns, n_columns))
    expected = np.zeros((n_columns, n_columns))
    scores = np.zeros((len(people), n_columns))
    for rows in chunks(len(taken), 65536):
        design = np.column_stack([np.ones(len(taken[rows])), exog[rows] - centre])
        products = [design * (taken[rows, None] == level) for level in range(1, n_levels)]
        columns = np.hstack([design, *products])
        information += columns.T @ (columns * variance[rows, None])
        expected += columns.T @ (columns * score_variance[rows, None])
        add_rows(scores, person[rows], columns * residual[rows, None])
    return _InteractionSums(
        taken=set(pd.unique(taken).tolist()),
        score=scores.sum(axis=0),
        information=information,
        expected=expected,
        observed=scores.T @ scores,
        n_fitted=First(exog.shape[1] + 1),
    )


def _warn_of_omitted_treatment(sums: _InteractionSums, name: str) -> Iterator[Diagnostic]:
    if MISSING not in sums.taken and len(sums.taken) > 1 and _treatment_p_value(sums) < _UNLIKELY:
        yield (
            f"{name} leaves out the treatment, but the data show that loss depends on it. "
            "Such weights can be worse than none. Give it to IPCW, as by= or in its formula.",
            DataWarning,
        )


def _treatment_p_value(sums: _InteractionSums) -> float:
    """Test, by the score, for an interaction of the treatment with the whole model for loss.

    With rows x of the model (p,), their products z with the treatment's indicators (q,), and the
    weighted regression z ~ B'x, the score is U = sum w (lost - hazard) (z - B'x). Its variance is
    estimated twice: from the people's totals, and as sum w^2 hazard (1 - hazard) (z - B'x)^2. The
    first is too small if the treated have few losses, and the second if a person's rows are
    correlated, so the larger p-value counts.
    """
    n_fitted = sums.n_fitted.value
    n_columns = len(sums.score)
    fitted = sums.information[:n_fitted]
    slopes = np.linalg.lstsq(fitted[:, :n_fitted], fitted[:, n_fitted:], rcond=None)[0]
    adjustment = np.vstack([-slopes, np.eye(n_columns - n_fitted)])
    level = np.arange(n_fitted, n_columns) // n_fitted
    adjustment = adjustment[:, np.isin(level, sorted(sums.taken)[1:])]
    score = sums.score @ adjustment
    covariances = (adjustment.T @ total @ adjustment for total in (sums.observed, sums.expected))
    return max(_chi_squared_p_value(score, covariance) for covariance in covariances)


def _chi_squared_p_value(score: Array, covariance: Array) -> float:
    """Refer U' V^- U to chi-squared, with the rank of V as its degrees of freedom."""
    statistic, rank = quadratic_form(score, covariance, tolerance=1e-12)
    return float(special.chdtrc(max(rank, 1), statistic))
