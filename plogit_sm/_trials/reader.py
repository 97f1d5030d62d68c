"""Takes some people from their rows to their clones, in steps.

Between two steps lies a sum over everyone, which `trial_analysis` makes and hands to the next.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.dates import zone_of
from .._data.columns.levels import ObservedLevels
from .._data.columns.table import ColumnTable
from .._data.known_weights import read_weights
from .._data.source import DataSource
from .._diagnostics.eligibility import check_eligibility
from .._diagnostics.prior_treatment import PriorGuessCounts, PriorGuessUses, changes_eligibility
from .._messages.checks import require_any
from .._sums import First, Range, Tally
from .._types import Namespace
from ..strategy import Strategy
from .arguments import TrialArguments, TrialColumns, TrialModels, register_columns
from .clones import ArmCloner, PersonTrials, starts_as_observed
from .eligibility import trial_starts
from .histories.calendar import Calendar, DatedRows, calendar_of_periods, holds_dates
from .histories.history import History
from .histories.outcomes import check_endings, read_history, restate_starts, starts_differ
from .histories.padding import changing_covariates
from .histories.periods import BoundaryOffsets, Periods
from .histories.rows import (
    MissingOutcomes,
    keep_histories,
    known_outcomes,
    read_outcomes,
    require_complete,
)
from .histories.source import TrialSource
from .histories.timeline import (
    RowLengths,
    RowTimes,
    RowTimeSums,
    TimeColumns,
    Timeline,
    dated_rows,
    even_out,
    part_day_columns,
    read_timeline,
)
from .histories.treatment import SeenTreatments, TreatmentLevels


@dataclass(frozen=True)
class TrialColumnSums:
    """The registered ``columns``, and what kinds of value the clocks hold."""

    columns: First[TrialColumns]
    blanks: MissingOutcomes
    has_dates: bool
    has_timedeltas: bool


@dataclass(frozen=True)
class DateSums:
    """The range of the starts, and of the days between rows; and what their type says."""

    starts: Range
    days_apart: Range
    unit_and_zone: First[tuple[Calendar | None, object]]


@dataclass(frozen=True)
class TimelineSums:
    ends: Range
    lengths: RowLengths | None
    outcomes: ObservedLevels | None
    treatments: SeenTreatments | None


@dataclass(frozen=True)
class PeriodSums:
    """``taken`` has the treatments of follow-up. Some before entry may be ``unknown``.

    ``starts_differ`` says that some period begins at another time than its row.
    """

    offsets: BoundaryOffsets
    taken: set[int]
    unknown: bool
    priors: PriorGuessCounts
    starts_differ: bool


@dataclass
class HistoryReader:
    """Some people's rows, on their way to periods.

    A method that returns the rows is a step: it fills in the fields that later ones need, and
    deletes those that are spent. The other methods only read.
    """

    request: TrialArguments
    source: TrialSource
    columns: TrialColumns
    clocks: TimeColumns
    times: RowTimes = field(init=False)
    timeline: Timeline = field(init=False)
    history: History = field(init=False)
    starts: Array = field(init=False)

    @classmethod
    def register(
        cls, frame: pd.DataFrame, request: TrialArguments, examples: pd.DataFrame | None
    ) -> "HistoryReader | None":
        source = TrialSource(frame.copy(deep=False), examples)
        columns = register_columns(source, request)
        return cls(request, source, columns, columns.clocks) if len(source.rows) else None

    @property
    def _time_columns(self) -> list[str]:
        names = (self.clocks.start, self.clocks.stop, self.columns.treatment.since)
        return [name for name in names if name is not None]

    def first_look(self) -> TrialColumnSums:
        models = self.columns.models
        start = self.clocks.start
        times = map(self.source.get_column, self._time_columns)
        return TrialColumnSums(
            columns=First(self.columns),
            blanks=MissingOutcomes.of(self.source, models.status, models.losses),
            has_dates=start is not None and holds_dates(self.source.get_column(start)),
            has_timedeltas=any("timedelta" in pd.api.types.infer_dtype(series) for series in times),
        )

    def changing_covariates(self, ids: str) -> set[str]:
        return changing_covariates(self.source, self.columns.models.losses, ids)

    def keep_histories(self, blanks: MissingOutcomes, changing: set[str]) -> "HistoryReader | None":
        """Keep each person's whole history, before anything chooses among its periods."""
        source = self.source
        clocks = self.clocks
        models = self.columns.models
        treatment = self.columns.treatment
        keep_histories(
            source,
            clocks,
            status=models.status,
            treatment=None if treatment.since else treatment.name,
            losses=models.losses,
            cuts_time=self.columns.cuts_time,
            blanks=blanks,
            changing=changing,
            options=self.request.options,
        )
        require_complete(source, [clocks.ids, clocks.start, clocks.stop])
        require_complete(source, [models.groups, *models.sampling])
        return self if len(source.rows) else None

    def part_day_columns(self) -> set[str]:
        return part_day_columns(self.source, self._time_columns)

    def dated(self) -> tuple[DatedRows, Calendar | None, object]:
        """Return the dates, the unit that their type states, and their zone."""
        series = self.source.get_column(str(self.clocks.start))
        return (
            dated_rows(self.source, self.clocks),
            calendar_of_periods(series.dtype),
            zone_of(series),
        )

    def read_times(self, clocks: TimeColumns) -> "HistoryReader":
        self.clocks = clocks
        self.times = RowTimes.read(self.source, clocks)
        return self

    def time_sums(self) -> RowTimeSums:
        return self.times.sums(self.source.in_follow_up)

    def read_timeline(self, totals: RowTimeSums) -> "HistoryReader":
        source = self.source
        self.timeline = read_timeline(source, self.clocks, self.times, totals, source.in_follow_up)
        del self.times
        return self

    def timeline_sums(self) -> TimelineSums:
        treatment = self.columns.treatment
        status = self.columns.models.status
        outcomes, known = known_outcomes(self.source, status)
        levels = None
        if known.any():
            labels = ObservedLevels.of(outcomes.columns[status]).labels
            levels = ObservedLevels(labels, outcomes.declared_levels.get(status))
        return TimelineSums(
            ends=self.ends(),
            lengths=None if self.clocks.stop is None else RowLengths.of(self.timeline),
            outcomes=levels,
            treatments=None if treatment.since else SeenTreatments.of(self.source, treatment.name),
        )

    def ends(self) -> Range:
        return Range.of(self.timeline.end)

    def even_out(self, lengths: RowLengths) -> "HistoryReader":
        even_out(self.timeline, lengths)
        return self

    def cut_into_periods(
        self,
        levels: TreatmentLevels,
        causes: list[Hashable] | None,
        study_end: float,
        horizon: int | None,
    ) -> "HistoryReader":
        source = self.source
        models = self.columns.models
        outcomes = read_outcomes(source, models.status, causes, self.request.options)
        check_endings(
            source,
            self.timeline,
            outcomes,
            status=models.status,
            losses=models.losses,
            study_end=study_end,
        )
        self.history = read_history(
            source,
            self.timeline,
            self.columns.treatment,
            levels,
            outcomes,
            most=horizon if self.columns.eligible is None else None,
            study_end=study_end,
            namespace=self.request.namespace,
        )
        return self

    def period_sums(self) -> PeriodSums:
        periods = self.history.periods
        treatment = self.history.treatment
        start = self.clocks.start
        taken = set()
        if treatment.levels.labels != [0, 1]:
            taken = set(pd.unique(treatment.taken[periods.in_follow_up]).tolist())
        return PeriodSums(
            offsets=periods.offsets,
            taken=taken,
            unknown=(treatment.prior.code == treatment.levels.unknown).any(),
            priors=PriorGuessCounts.of(treatment, periods.bounds),
            starts_differ=start is not None and starts_differ(periods, self.timeline, start),
        )

    def make_columns(self, totals: PeriodSums) -> "HistoryReader":
        history = self.history
        history.periods.offsets = totals.offsets
        history.any_unknown = totals.unknown
        if self.clocks.start is not None and totals.starts_differ:
            restate_starts(history.periods, self.timeline, self.clocks.start)
        history.make_columns([*self.source.required_columns, *self.source.optional_columns])
        return self

    def rows_for(self, role: str, condition: str) -> DataSource:
        return self.history.rows_for(role, condition)[0]

    def start_trials(self, namespace: Namespace) -> "HistoryReader":
        """The ``namespace`` is for the conditions: eligible, when and excused."""
        history = self.history
        history.namespace = namespace
        eligible = self.columns.eligible
        self.starts = trial_starts(history, eligible, self.request.design.trials)
        check_eligibility(history, eligible, self.starts, self.timeline)
        require_any(len(self.starts), _nobody_eligible(history, eligible))
        del self.timeline
        return self

    def guess_changes_eligibility(self) -> PriorGuessUses:
        trials = self.request.design.trials
        return PriorGuessUses(
            changes_eligibility(self.history, self.columns.eligible, trials, self.starts)
        )

    def arms(
        self, strategies: dict[Hashable, Strategy], horizon: int | None
    ) -> list[ArmCloner] | None:
        """Put every person-trial under each strategy, if there are any."""
        if not len(self.starts):
            return None
        history = self.history
        trials = _person_trials(history.periods, self.starts, horizon, self.columns.models)
        return [
            ArmCloner(history, trials, strategy, name, number)
            for number, (name, strategy) in enumerate(strategies.items())
        ]


def date_sums(dated: tuple[DatedRows, Calendar | None, object]) -> DateSums:
    rows, unit, zone = dated
    return DateSums(Range.of(rows.starts), rows.days_apart(), First((unit, zone)))


def date_fits(
    dated: tuple[DatedRows, Calendar | None, object], units: list[Calendar]
) -> tuple[int, Array, Array]:
    return dated[0].fits(units)


def observed_waits(arms: list[ArmCloner]) -> list[Tally | None]:
    return [arm.waits() if starts_as_observed(arm.strategy) else None for arm in arms]


def _nobody_eligible(history: History, eligible: str | None) -> str:
    message = "Nobody is eligible for any trial. Check eligible= and trials=."
    if eligible is not None and history.reads_prior(history.reads(eligible)):
        message += " The treatment before a person's first row comes from prior_treatment=."
    return message


def _person_trials(
    periods: Periods, starts: Array, horizon: int | None, models: TrialModels
) -> PersonTrials:
    ends = periods.bounds[1:][periods.person[starts]].astype(np.int32)
    if horizon is not None:
        ends = np.minimum(ends, starts + min(horizon, len(periods)))
    for name in filter(None, [*models.sampling, models.groups]):
        periods.require_constant(name, repr(name), "It must hold for a whole person.")
    weight = np.ones(len(starts))
    for name in models.sampling:
        series = periods.source.get_column(name).iloc[periods.row[starts]]
        table = ColumnTable({}, series.index)
        table.add(name, series)
        weight *= read_weights("weights", name, table)
    return PersonTrials(starts, ends, weight)
