"""Takes some people from their rows to their clones, in steps.

Between two steps lies a sum over everyone, which `trial_analysis` makes and hands to the next.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._data.cohort import Clusters, Cohort
from .._data.column_types import ColumnType, column_types, conformed
from .._data.columns import Table, Values
from .._data.followup import FollowUp, People
from .._data.known_weights import apply_row_weights, row_weights
from .._data.levels import SeenLevels
from .._data.messages import require_any
from .._data.source import Source
from .._data.zones import zone_of
from .._engine.arrays import Array, run_starts
from .._sums import Distinct, First, Range, Tally
from .._trials.calendar import Calendar, DatedRows, calendar_of_periods, holds_dates
from .._trials.clones import Arm, PersonTrials, Trial, make_trial, starts_as_observed
from .._trials.eligibility import (
    GuessedPriors,
    GuessUses,
    changes_eligibility,
    check_eligibility,
    trial_starts,
)
from .._trials.history import History
from .._trials.padding import changing_covariates
from .._trials.periods import Offsets, Periods
from .._trials.reading import check_endings, read_history, restate_starts, starts_differ
from .._trials.rows import Blanks, keep_histories, known_outcomes, read_outcomes, require_complete
from .._trials.source import TrialSource
from .._trials.timeline import (
    Clocks,
    RowLengths,
    RowTimes,
    Timeline,
    TimeSums,
    dated_rows,
    even_out,
    part_day_columns,
    read_timeline,
)
from .._trials.treatment import Levels, SeenTreatments
from .._types import Namespace
from ..strategy import Strategy
from .trial_arguments import TrialColumns, TrialModels, TrialRequest, register_columns


@dataclass(frozen=True)
class FirstLook:
    """The registered ``columns``, and what kinds of value the clocks hold."""

    columns: First[TrialColumns]
    blanks: Blanks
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
    outcomes: SeenLevels | None
    treatments: SeenTreatments | None


@dataclass(frozen=True)
class PeriodSums:
    """``taken`` has the treatments of follow-up. Some before entry may be ``unknown``.

    ``starts_differ`` says that some period begins at another time than its row.
    """

    offsets: Offsets
    taken: set[int]
    unknown: bool
    priors: GuessedPriors
    starts_differ: bool


@dataclass
class TrialRows:
    """Some people's rows, on their way to periods.

    A method that returns the rows is a step: it fills in the fields that later ones need, and
    deletes those that are spent. The other methods only read.
    """

    request: TrialRequest
    source: TrialSource
    columns: TrialColumns
    clocks: Clocks
    times: RowTimes = field(init=False)
    timeline: Timeline = field(init=False)
    history: History = field(init=False)
    starts: Array = field(init=False)

    @classmethod
    def register(
        cls, frame: pd.DataFrame, request: TrialRequest, examples: pd.DataFrame | None
    ) -> "TrialRows | None":
        source = TrialSource(frame.copy(deep=False), examples)
        columns = register_columns(source, request)
        return cls(request, source, columns, columns.clocks) if len(source.rows) else None

    @property
    def _time_columns(self) -> list[str]:
        names = (self.clocks.start, self.clocks.stop, self.columns.treatment.since)
        return [name for name in names if name is not None]

    def first_look(self) -> FirstLook:
        models = self.columns.models
        start = self.clocks.start
        times = map(self.source.require, self._time_columns)
        return FirstLook(
            columns=First(self.columns),
            blanks=Blanks.of(self.source, models.status, models.losses),
            has_dates=start is not None and holds_dates(self.source.require(start)),
            has_timedeltas=any("timedelta" in pd.api.types.infer_dtype(series) for series in times),
        )

    def changing_covariates(self, ids: str) -> set[str]:
        return changing_covariates(self.source, self.columns.models.losses, ids)

    def keep_histories(self, blanks: Blanks, changing: set[str]) -> "TrialRows | None":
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
        series = self.source.require(str(self.clocks.start))
        return (
            dated_rows(self.source, self.clocks),
            calendar_of_periods(series.dtype),
            zone_of(series),
        )

    def read_times(self, clocks: Clocks) -> "TrialRows":
        self.clocks = clocks
        self.times = RowTimes.read(self.source, clocks)
        return self

    def time_sums(self) -> TimeSums:
        return self.times.sums(self.source.selected)

    def read_timeline(self, totals: TimeSums) -> "TrialRows":
        source = self.source
        self.timeline = read_timeline(source, self.clocks, self.times, totals, source.selected)
        del self.times
        return self

    def timeline_sums(self) -> TimelineSums:
        treatment = self.columns.treatment
        status = self.columns.models.status
        outcomes, known = known_outcomes(self.source, status)
        levels = None
        if known.any():
            labels = SeenLevels.of(outcomes.columns[status]).labels
            levels = SeenLevels(labels, outcomes.declared.get(status))
        return TimelineSums(
            ends=self.ends(),
            lengths=None if self.clocks.stop is None else RowLengths.of(self.timeline),
            outcomes=levels,
            treatments=None if treatment.since else SeenTreatments.of(self.source, treatment.name),
        )

    def ends(self) -> Range:
        return Range.of(self.timeline.end)

    def even_out(self, lengths: RowLengths) -> "TrialRows":
        even_out(self.timeline, lengths)
        return self

    def cut_into_periods(
        self, levels: Levels, causes: list[Hashable] | None, study_end: float, horizon: int | None
    ) -> "TrialRows":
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
            taken = set(pd.unique(treatment.taken[periods.followed]).tolist())
        return PeriodSums(
            offsets=periods.offsets,
            taken=taken,
            unknown=(treatment.prior.code == treatment.levels.unknown).any(),
            priors=GuessedPriors.of(treatment, periods.bounds),
            starts_differ=start is not None and starts_differ(periods, self.timeline, start),
        )

    def make_columns(self, totals: PeriodSums) -> "TrialRows":
        history = self.history
        history.periods.offsets = totals.offsets
        history.any_unknown = totals.unknown
        if self.clocks.start is not None and totals.starts_differ:
            restate_starts(history.periods, self.timeline, self.clocks.start)
        history.make_columns([*self.source.used, *self.source.optional])
        return self

    def rows_for(self, role: str, condition: str) -> Source:
        return self.history.rows_for(role, condition)[0]

    def start_trials(self, namespace: Namespace) -> "TrialRows":
        """The ``namespace`` is for the conditions: eligible, when and excused."""
        history = self.history
        history.namespace = namespace
        eligible = self.columns.eligible
        self.starts = trial_starts(history, eligible, self.request.design.trials)
        check_eligibility(history, eligible, self.starts, self.timeline)
        require_any(len(self.starts), _nobody_eligible(history, eligible))
        del self.timeline
        return self

    def guess_changes_eligibility(self) -> GuessUses:
        trials = self.request.design.trials
        return GuessUses(
            changes_eligibility(self.history, self.columns.eligible, trials, self.starts)
        )

    def arms(self, strategies: dict[Hashable, Strategy], horizon: int | None) -> list[Arm] | None:
        """Put every person-trial under each strategy, if there are any."""
        if not len(self.starts):
            return None
        history = self.history
        trials = _person_trials(history.periods, self.starts, horizon, self.columns.models)
        return [
            Arm(history, trials, strategy, name, number)
            for number, (name, strategy) in enumerate(strategies.items())
        ]


def date_sums(dated: tuple[DatedRows, Calendar | None, object]) -> DateSums:
    rows, unit, zone = dated
    return DateSums(Range.of(rows.starts), rows.days_apart(), First((unit, zone)))


def date_fits(
    dated: tuple[DatedRows, Calendar | None, object], units: list[Calendar]
) -> tuple[int, Array, Array]:
    return dated[0].fits(units)


def observed_waits(arms: list[Arm]) -> list[Tally | None]:
    return [arm.waits() if starts_as_observed(arm.strategy) else None for arm in arms]


@dataclass(frozen=True)
class CloneSums:
    """``lengths`` are the numbers of periods for which clones are at risk."""

    types: dict[str, ColumnType]
    lengths: Range
    clusters: Distinct | None
    periods: First[tuple[float, Calendar | None]]


@dataclass(frozen=True)
class Cloned:
    """A trial, with a row of the ``cohort`` for each clone."""

    history: History
    trial: Trial
    cohort: Cohort
    clusters: Clusters | None

    @classmethod
    def of(
        cls,
        arms: list[Arm],
        probabilities: list[Array | None],
        columns: TrialColumns,
        predictors: list[str],
        weight_baseline: bool,
    ) -> "Cloned":
        models = columns.models
        trial = make_trial(
            arms, probabilities, start_column=columns.clocks.start, weight_baseline=weight_baseline
        )
        cohort = _clone_cohort(trial, predictors, models)
        require_any(
            (cohort.follow_up.cause * cohort.weight).any(),
            f"There are no events: {models.status!r} marks none while a clone is followed.",
        )
        clusters = None
        if models.groups is not None:
            periods = trial.periods
            rows = periods.exits.row[periods.person[trial.clones.start]]
            clusters = Clusters.of_column(periods.source, models.groups, rows, cohort.people)
        return cls(arms[0].history, trial, cohort, clusters)

    def has_outcome_at_the_end(self) -> bool:
        return self.trial.has_outcome_at_the_end()

    def drafts(self, models: TrialModels, seen_at_the_end: bool) -> list[object]:
        return models.builders.drafts(replace(self.trial, seen_at_the_end=seen_at_the_end))

    def sums(self) -> CloneSums:
        periods = self.trial.periods
        return CloneSums(
            types=column_types(self.cohort.table),
            lengths=Range.of(self.cohort.follow_up.stop),
            clusters=None if self.clusters is None else self.clusters.few(),
            periods=First((periods.width, periods.calendar)),
        )

    def guess_uses(self) -> GuessUses:
        return GuessUses.in_trial(self.history, self.trial)

    def typed_cohort(
        self, types: dict[str, ColumnType], shared_clusters: list[object] | None
    ) -> Cohort:
        cohort = replace(self.cohort, table=conformed(self.cohort.table, types))
        if self.clusters is not None:
            self.clusters.assign(cohort, shared_clusters)
        return cohort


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
        series = periods.source.require(name).iloc[periods.row[starts]]
        table = Table({}, series.index)
        table.add(name, series)
        weight *= row_weights("weights", name, table)
    return PersonTrials(starts, ends, weight)


def _arm_column(trial: Trial) -> Values:
    """Arms called 0 and 1 are numbers, as a treatment would be; any others are a factor."""
    names = list(trial.strategies)
    if names == [0, 1]:
        return trial.clones.arm.astype(np.int64)
    return pd.Categorical.from_codes(trial.clones.arm, pd.Index(names, tupleize_cols=False))


def _clone_cohort(trial: Trial, columns: list[str], models: TrialModels) -> Cohort:
    """Freeze the columns at each clone's start."""
    periods = trial.periods
    clones = trial.clones
    source = periods.rows_at(clones.start)
    source.frame["trial"] = periods.starts(clones.start)
    source.frame["arm"] = _arm_column(trial)
    names = dict.fromkeys(["arm", "trial", *columns, *models.sampling])
    table = periods.table(source, clones.start, names, "periods that start a trial")

    person = periods.person[clones.start]
    opening = run_starts(person)
    codes = np.repeat(np.arange(len(opening)), np.diff(opening, append=len(person)))
    people = People(periods.people.labels[person[opening]], codes, None, opening)

    length = trial.periods_at_risk
    cause = periods.at_exit(periods.exits.cause)[clones.stop - 1] * (length > 0)
    time = np.minimum(length * periods.width, periods.exits.time[person] - table.columns["trial"])
    follow_up = FollowUp(time, None, np.zeros_like(length), length, cause.astype(np.int8))
    cohort = Cohort(
        source.frame, source.index, source.rows, table, people, follow_up, np.ones(len(length))
    )
    cohort.leads = run_starts(clones.trial)[clones.trial]
    cohort.weight_names = models.sampling
    apply_row_weights(cohort, None, models.sampling)
    return cohort
