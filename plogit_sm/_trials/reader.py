"""Takes one partition of the people from their rows to their person-trials.

Many steps depend on everyone's data: the unit of time, the treatment's levels and the end of the
study, for example. So a `HistoryReader` alternates between two kinds of method. A *sum* describes
these people, in a form that adds up over partitions. A *step* is given what everyone's sums have
decided, and carries on. `analysis` calls them in the order in which they appear here.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.levels import ObservedLevels
from .._data.reading import NO_ROWS_MESSAGE
from .._data.source import DataSource
from .._diagnostics.eligibility import check_eligibility
from .._diagnostics.prior_treatment import PriorGuessCounts, PriorGuessUses
from .._messages.arguments import check_option
from .._messages.checks import require_any
from .._sums import First, Range
from .._types import Namespace
from ..strategy import Strategy
from .arguments import TrialArguments, TrialColumns, register_columns
from .cloning import ArmCloner
from .eligibility import Attrition, PersonTrials, require_eligible, select_person_trials
from .histories.calendar import DatedRows, holds_dates
from .histories.cutting import cut_into_periods, derive_start_column, start_column_is_stale
from .histories.history import History
from .histories.origin import check_use_of_records, days_in_period, is_from_records
from .histories.outcomes import (
    MissingOutcomes,
    check_outcomes,
    observed_outcome_levels,
    read_outcomes,
)
from .histories.padding import time_varying_covariates
from .histories.periods import BoundaryOffsets
from .histories.rows import drop_incomplete_people, keep_whole_histories, require_complete
from .histories.source import TrialSource
from .histories.spells import drop_instants, read_spells
from .histories.time_columns import (
    RowTimes,
    RowTimeSums,
    TimeColumns,
    dated_rows,
    fractional_day_columns,
)
from .histories.timeline import RowLengths, Timeline, even_out, read_timeline
from .histories.treatment import TREATED, ObservedTreatments, TreatmentLevels


@dataclass(frozen=True)
class TrialColumnSums:
    """What a first look at the columns shows.

    Attributes
    ----------
    columns : First of TrialColumns
    missing_outcomes : MissingOutcomes
    has_dates : bool
        Whether the start column holds dates.
    has_timedeltas : bool
        Whether any column of times holds timedeltas.
    is_from_records : bool
        Whether the rows are periods that were made from dated records.
    days_in_period : First of int or None
        The days in each of those, if the frame still says.
    """

    columns: First[TrialColumns]
    missing_outcomes: MissingOutcomes
    has_dates: bool
    has_timedeltas: bool
    is_from_records: bool
    days_in_period: First[int | None]


@dataclass(frozen=True)
class TimelineSums:
    """What must be known of everyone's rows, before they can be cut into periods.

    Attributes
    ----------
    ends : Range
        The times at which rows end. The last is the end of the study.
    row_lengths : RowLengths or None
        It is None if there is no stop column, so that each row is one period.
    outcomes : ObservedLevels or None
        The values of the outcome, if it has any.
    treatments : ObservedTreatments or None
        The values of the treatment's column, if there is one and it has any.
    """

    ends: Range
    row_lengths: RowLengths | None
    outcomes: ObservedLevels | None
    treatments: ObservedTreatments | None


@dataclass(frozen=True)
class PeriodSums:
    """What must be known of everyone's periods, before conditions can be evaluated in them.

    Attributes
    ----------
    offsets : BoundaryOffsets
    codes_taken : set of int
        The treatments that are taken during follow-up. It is left empty if the levels are 0 and 1.
    any_unknown_prior : bool
        Whether anyone's prior treatment is unknown.
    prior_guesses : PriorGuessCounts
    start_column_is_stale : bool
        Whether the start column fails to give the time at which some period begins.
    """

    offsets: BoundaryOffsets
    codes_taken: set[int]
    any_unknown_prior: bool
    prior_guesses: PriorGuessCounts
    start_column_is_stale: bool


@dataclass
class HistoryReader:
    """Some people's rows, part of the way to becoming person-trials.

    A step returns the reader, or None if none of its people are left. It sets the last four
    attributes as they become known, and deletes them when they are spent, to free their memory.

    Attributes
    ----------
    arguments : TrialArguments
    source : TrialSource
    columns : TrialColumns
    row_times : RowTimes
        Set by `read_times`, and deleted by `read_timeline`.
    timeline : Timeline
        Set by `read_timeline`, and deleted by `start_trials`.
    history : History
        Set by `cut_into_periods`.
    attrition : Attrition
        Set by `start_trials`. It has the position of each person-trial's first period.
    """

    arguments: TrialArguments
    source: TrialSource
    columns: TrialColumns
    row_times: RowTimes = field(init=False)
    timeline: Timeline = field(init=False)
    history: History = field(init=False)
    attrition: Attrition = field(init=False)

    # Naming the columns, and choosing the rows

    @classmethod
    def open(
        cls, frame: pd.DataFrame, arguments: TrialArguments, example_rows: pd.DataFrame | None
    ) -> "HistoryReader | None":
        source = TrialSource(frame.copy(deep=False), example_rows)
        columns = register_columns(source, arguments)
        check_use_of_records(frame, columns.times, columns.outcome)
        return cls(arguments, source, columns) if len(source.rows) else None

    def column_sums(self) -> TrialColumnSums:
        source = self.source
        columns = self.columns
        start = columns.times.start
        missing_outcomes = MissingOutcomes.of(source, columns.outcome)
        kinds_of_time = [
            pd.api.types.infer_dtype(source.get_column(name)) for name in columns.columns_of_times
        ]
        return TrialColumnSums(
            columns=First(columns),
            missing_outcomes=missing_outcomes,
            has_dates=start is not None and holds_dates(source.get_column(start)),
            has_timedeltas=any(kind in ("timedelta", "timedelta64") for kind in kinds_of_time),
            is_from_records=is_from_records(source.frame),
            days_in_period=First(days_in_period(source.frame, start)),
        )

    def time_varying_ipcw_covariates(self, ids: str) -> set[str]:
        return time_varying_covariates(self.source, self.columns.presence.ipcw_covariates, ids)

    def choose_rows(
        self, missing_outcomes: MissingOutcomes, time_varying: set[str]
    ) -> "HistoryReader | None":
        """Keep each person's whole history, and nothing else."""
        source = self.source
        columns = self.columns
        times = columns.times
        missing = self.arguments.options.missing
        check_option("missing", missing, ("drop", "raise"))
        if times.ids is None:
            drop_incomplete_people(source, columns.outcome.status, missing_outcomes, missing)
        else:
            keep_whole_histories(
                source,
                times,
                outcome=columns.outcome,
                presence=columns.presence,
                time_varying=time_varying,
                subset_is_on_time=columns.subset_is_on_time,
            )
        require_any(len(source.rows), NO_ROWS_MESSAGE)
        require_complete(source, [times.ids, times.start, times.stop])
        require_complete(source, [columns.groups, *columns.sampling_weights])
        return self if len(source.rows) else None

    # Placing the rows in time

    def fractional_day_columns(self) -> set[str]:
        return fractional_day_columns(self.source, self.columns.columns_of_times)

    def dated_rows(self) -> DatedRows:
        return dated_rows(self.source, self.columns.times)

    def read_times(self, times: TimeColumns) -> "HistoryReader":
        self.row_times = RowTimes.read(self.source, times)
        return self

    def row_time_sums(self) -> RowTimeSums:
        return self.row_times.sums(self.source.in_follow_up)

    def read_timeline(self, times: TimeColumns, sums: RowTimeSums) -> "HistoryReader":
        self.timeline = read_timeline(self.source, times, self.row_times, sums)
        del self.row_times
        return self

    def timeline_sums(self) -> TimelineSums:
        columns = self.columns
        outcomes = observed_outcome_levels(self.source, columns.outcome.status)
        row_lengths = None
        if columns.times.stop is not None:
            row_lengths = RowLengths.of(self.timeline)
        treatments = None
        if columns.treatment.treated_from is None:
            treatments = ObservedTreatments.of(self.source, columns.treatment.name)
        return TimelineSums(self.row_ends(), row_lengths, outcomes, treatments)

    def even_out(self, row_lengths: RowLengths) -> "HistoryReader":
        even_out(self.timeline, row_lengths)
        return self

    def row_ends(self) -> Range:
        return Range.of(self.timeline.end)

    # Cutting the rows into periods

    def cut_into_periods(
        self,
        levels: TreatmentLevels,
        causes: list[Hashable] | None,
        study_end: float,
        horizon: int | None,
    ) -> "HistoryReader":
        """Read the outcomes and the treatment, and apply the nearest-boundary rule."""
        source = self.source
        columns = self.columns
        timeline = self.timeline
        outcomes = read_outcomes(source, columns.outcome, causes)
        check_outcomes(source, columns.outcome, outcomes, timeline, study_end)

        spells, prior = read_spells(source, timeline, columns.treatment, levels)
        has_event = timeline.people.totals(outcomes.cause.astype(float)) > 0
        spells = drop_instants(spells, timeline.tolerance, has_event, columns.treatment.ties)
        periods, treatment = cut_into_periods(
            source,
            timeline,
            spells,
            levels=levels,
            prior=prior,
            outcomes=outcomes,
            # If trials start only at entry, then no period beyond the horizon is ever read.
            max_periods=None if columns.criteria else horizon,
            study_end=study_end,
        )
        if columns.treatment.treated_from is not None:
            periods.derived_columns[TREATED] = treatment.taken.astype(np.int64)
        self.history = History(periods, treatment, self.arguments.namespace)
        return self

    def period_sums(self) -> PeriodSums:
        periods = self.history.periods
        treatment = self.history.treatment
        codes_taken = set()
        if not treatment.levels.is_zero_one:
            codes_taken = set(pd.unique(treatment.taken[periods.in_follow_up]).tolist())
        return PeriodSums(
            offsets=periods.offsets,
            codes_taken=codes_taken,
            any_unknown_prior=(treatment.prior.code == treatment.levels.unknown).any(),
            prior_guesses=PriorGuessCounts.of(self.history),
            start_column_is_stale=start_column_is_stale(periods, self.timeline),
        )

    def derive_columns(self, sums: PeriodSums) -> "HistoryReader":
        """Compute the columns with a value for each period that the models will read."""
        history = self.history
        history.periods.offsets = sums.offsets
        history.any_unknown_prior = sums.any_unknown_prior
        if sums.start_column_is_stale:
            derive_start_column(history.periods, self.timeline)
        history.derive_columns(self.source.model_columns)
        return self

    # Starting the trials

    def rows_for_condition(self, role: str, condition: str) -> DataSource:
        source, _ = self.history.rows_for_condition(role, condition)
        return source

    def start_trials(self, namespace: Namespace, strategies: list[Strategy]) -> "HistoryReader":
        """Find each person-trial's time zero. The conditions will read this ``namespace``."""
        history = self.history
        history.namespace = namespace
        criteria = self.columns.criteria
        self.attrition = select_person_trials(history, criteria, self.arguments.design.trials)
        time_zeros = self.attrition.time_zeros
        if criteria:
            check_eligibility(history, criteria, strategies, time_zeros, self.timeline)
        require_eligible(history, criteria, self.attrition)
        del self.timeline
        return self

    def attrition_counts(self) -> Array:
        return self.attrition.counts

    def arm_cloners(
        self, strategies: dict[Hashable, Strategy], horizon: int | None
    ) -> list[ArmCloner] | None:
        """Return a cloner for each strategy, or None if none of these people is ever eligible."""
        if not len(self.attrition.time_zeros):
            return None
        periods = self.history.periods
        for name in self.columns.person_level_columns:
            periods.require_constant(
                name, repr(name), "It must be the same in all of a person's rows."
            )
        person_trials = PersonTrials.starting_at(
            self.attrition.time_zeros, periods, horizon, self.columns.sampling_weights
        )
        return [
            ArmCloner(self.history, person_trials, strategy, name=name, number=number)
            for number, (name, strategy) in enumerate(strategies.items())
        ]

    def prior_guess_uses(self) -> PriorGuessUses:
        trials = self.arguments.design.trials
        return PriorGuessUses.in_eligibility(
            self.history, self.columns.criteria, trials, self.attrition.time_zeros
        )
