"""A trial's IPCW, which weights for loss to follow-up in the periods that some clone follows.

A loss comes after the period's event, unless it leaves the outcome blank, and then it comes before.
Those two timings have different people at risk, so data with both get a model for each.
See "A trial's weights" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.cohort import Cohort
from ..._data.columns.cleaning import is_missing
from ..._data.columns.table import ColumnTable
from ..._data.follow_up.grid import TimeGrid
from ..._data.options import OutcomeDefinition
from ..._diagnostics.trial_loss_model import check_omitted_treatment
from ..._formulas.regression import RegressionRows
from ..._sums import First, Range, Tally
from ..._weights.censoring import CENSORING_GROUPS, CensoringBuilder, note_nobody_censored
from ..._weights.fitted import Weights
from ..._weights.models import WeightModel, WeightRows
from ..._weights.planning import WeightBuilder, WeightPlan
from ..clones import Trial
from .clone_weights import CloneWeights, clone_weight_details
from .period_models import (
    PeriodModelPlan,
    first_modelled_period,
    log_stabiliser,
    period_outcome,
    refuse_clone_columns,
    staying_shares,
    tally_stays,
)


@dataclass(frozen=True)
class _Losses:
    """The losses that have one timing.

    Attributes
    ----------
    at_risk, lost : (periods,) bool
        The periods in which people can be lost with this timing, and those in which they are.
    lag : int
        1 if such a loss follows the event, and so first affects the next period's weight.
    """

    at_risk: Array
    lost: Array
    lag: int


@dataclass(frozen=True)
class LossDraft:
    """Some people's losses for one ``IPCW``.

    Attributes
    ----------
    trial : Trial
    by_timing : list of _Losses
        The losses after the period's event, and then those before it.
    lost_so_far : (periods,) bool
        The periods with a loss for this ``IPCW``, or for an earlier one.
    """

    trial: Trial
    by_timing: list[_Losses]
    lost_so_far: Array


def modelled_losses(drafts: list[Any], n_periods: int) -> Array:
    """Mark the periods with a loss for any ``IPCW`` among these drafts."""
    for draft in reversed(drafts):
        if isinstance(draft, LossDraft):
            return draft.lost_so_far
    return np.zeros(n_periods, dtype=bool)


@dataclass(frozen=True)
class _LossSums:
    """What must be known of everyone to plan a model for the losses that have one timing.

    Attributes
    ----------
    anyone_lost : bool
    period_numbers : Range
        The numbers of the periods at risk.
    stays : list of Tally, or None
        If the weight is stabilised, how long each arm's clones stay; see `tally_stays`.
    period_grid : First of TimeGrid
    """

    anyone_lost: bool
    period_numbers: Range
    stays: list[Tally] | None
    period_grid: First[TimeGrid]


@dataclass(frozen=True)
class LossBuilder(WeightBuilder):
    """The builder of a trial's ``IPCW``. It plans a weight for each timing that some loss has.

    It takes its columns and options from ``censoring``, the same ``IPCW`` outside a trial.
    """

    censoring: CensoringBuilder
    label = "IPCW"

    def draft(self, rows: Trial, grid: TimeGrid, earlier: list[Any]) -> LossDraft:
        trial = rows
        periods = trial.periods
        refuse_clone_columns("IPCW", self.censoring.predictors.columns, trial.treatment.name)
        already_lost = modelled_losses(earlier, len(periods))
        marked = periods.at_exit(self._marked_people(trial))
        outcome_missing = periods.at_exit(periods.exits.outcome_missing)
        has_event = periods.at_exit(periods.exits.cause) != 0

        # Whoever has left by an event, or by an earlier kind of loss, cannot leave again.
        at_risk_before = trial.followed & ~(already_lost & outcome_missing)
        at_risk_after = trial.followed & ~already_lost & ~outcome_missing & ~has_event
        if self.censoring.status is None:
            # Every history that ends is then marked, but the end of the study is no loss.
            study_goes_on = periods.before_final_period(slice(None))
            at_risk_after &= study_goes_on
            if not trial.any_outcome_in_final_period:
                at_risk_before &= study_goes_on

        after_event = _Losses(at_risk_after, marked & at_risk_after, lag=1)
        before_event = _Losses(at_risk_before, marked & at_risk_before & outcome_missing, lag=0)
        lost_so_far = already_lost | after_event.lost | before_event.lost
        return LossDraft(trial, [after_event, before_event], lost_so_far)

    def _marked_people(self, trial: Trial) -> Array:
        """Mark the people whose last row ends in this kind of censoring, unless it has an event."""
        periods = trial.periods
        source = periods.source
        table = ColumnTable({}, source.frame.index)
        status = self.censoring.status
        if status is not None:
            column = source.get_column(status)
            missing = is_missing(column) & source.in_follow_up
            if missing.any():
                raise ValueError(
                    f"IPCW's status {status!r} is missing for {periods.people.describe(missing)}. "
                    "If a blank means not lost, fill it with 0."
                )
            # The rows before follow-up say nothing about a loss.
            table.add(status, column.astype(object).where(source.in_follow_up, 0).infer_objects())
        return self.censoring.marked_rows(table, periods.people)[periods.exits.row]

    def sums(self, draft: LossDraft) -> list[_LossSums]:
        return [self._sums_of(losses, draft.trial) for losses in draft.by_timing]

    def _sums_of(self, losses: _Losses, trial: Trial) -> _LossSums:
        stays = None
        if self.censoring.stabilize:
            clones = trial.clones
            ends_in_loss = losses.lost[clones.stop - 1] & (clones.stop > clones.start)
            stays = tally_stays(trial, trial.periods_at_risk, ends_in_loss)
        return _LossSums(
            anyone_lost=bool(losses.lost.any()),
            period_numbers=Range.of(trial.periods.number[losses.at_risk]),
            stays=stays,
            period_grid=First(trial.periods.grid),
        )

    def plans(
        self,
        name: str,
        totals: list[_LossSums],
        *,
        outcome: OutcomeDefinition,
        adjusted_for: set[str],
        earlier: list[WeightBuilder],
    ) -> list[WeightPlan]:
        plans: list[WeightPlan] = []
        for timing, sums in enumerate(totals):
            if sums.anyone_lost:
                weight_name = f"{name}, outcome blank" if plans else name
                plans.append(self._plan(weight_name, timing, sums, outcome))
        if not plans:
            note_nobody_censored(name)
        return plans

    def _plan(
        self, name: str, timing: int, sums: _LossSums, outcome: OutcomeDefinition
    ) -> WeightPlan:
        predictors = [self.censoring.predictors]
        loss = period_outcome(
            outcome,
            self.censoring.event_name,
            period_grid=sums.period_grid.value,
            period_numbers=sums.period_numbers,
            predictors=predictors,
        )
        stabiliser = None
        if sums.stays is not None:
            stabiliser = log_stabiliser(staying_shares(sums.stays, outcome.grid.size))
        model = LossRows.describe(
            name, self.censoring.formula, truncate=self.censoring.truncate, arms=CENSORING_GROUPS
        )
        return _LossPlan(
            model=model,
            predictors=predictors,
            outcome=loss,
            first_period=first_modelled_period(sums.period_numbers),
            log_stabiliser=stabiliser,
            timing=timing,
        )


@dataclass(frozen=True, kw_only=True)
class _LossPlan(PeriodModelPlan):
    """The plan of a model for loss. ``timing`` is an index into `LossDraft.by_timing`."""

    timing: int

    def make_cohort(self, draft: LossDraft) -> Cohort:
        losses = draft.by_timing[self.timing]
        positions = losses.at_risk.nonzero()[0]
        return self.period_cohort(draft.trial, positions, losses.lost[positions].astype(np.int8))

    def make_rows(
        self, draft: LossDraft, model: WeightModel, regressions: list[RegressionRows]
    ) -> WeightRows:
        trial = draft.trial
        losses = draft.by_timing[self.timing]
        positions = losses.at_risk.nonzero()[0]
        details = clone_weight_details(
            trial,
            positions,
            spans=[(trial.clones.start, trial.clones.stop)],
            lag=losses.lag,
            balance_group=regressions[0].sample.cause,
            log_stabiliser=self.log_stabiliser,
        )
        treatment = trial.treatment
        omitted = None
        if treatment.name not in self.predictors[0].columns:
            omitted = treatment.taken[positions]
        return LossRows(
            model,
            regressions,
            details,
            omitted_treatment=omitted,
            n_treatment_levels=len(treatment.levels.labels),
        )


@dataclass
class LossRows(WeightRows):
    """Some people's rows in a trial's model for loss.

    Attributes
    ----------
    omitted_treatment : (rows,) int or None
        The code of the treatment in each row, if the model leaves it out. `check` then tests it.
    n_treatment_levels : int
        Neither of these is saved.
    """

    omitted_treatment: Array | None = None
    n_treatment_levels: int = 0
    weights_class = CloneWeights

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        if self.omitted_treatment is not None:
            check_omitted_treatment(
                self.model.name,
                self.regressions[0],
                weights.fits[0],
                treatment=self.omitted_treatment,
                n_levels=self.n_treatment_levels,
            )
