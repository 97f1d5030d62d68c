"""Cuts people's spells of treatment into periods."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, Rows
from ..._data.columns.cleaning import clean_column, is_missing
from ..._data.columns.table import ColumnTable
from ..._data.follow_up.grid import TimeGrid
from ..._data.follow_up.people import People
from ..._data.source import DataSource
from ..._messages.checks import Diagnostic, check_totals
from ..._messages.formatting import format_count, format_value
from ...exceptions import DataWarning
from .boundaries import SpellPeriods, place_spells
from .calendar import ABOUT_ONE_PERIOD, Calendar
from .rows import RowOutcomes
from .source import PREVIOUS, TrialSource
from .timeline import Timeline
from .treatment import MISSING, PriorTreatment, Spells, TreatmentHistory, TreatmentLevels

_MAX_PERIODS = 100_000_000
# Beyond this share of postponed changes, the periods are too long for the treatment.
_MANY_POSTPONED = 0.1


@dataclass
class Exits:
    """How each person leaves. All arrays have the shape (people,).

    Attributes
    ----------
    row, cause : int
        Their last row of the source, and the cause that ends it, or 0.
    time : float
        When they leave, on the clock of their last period.
    unobserved : bool
        They were lost in their last period before its outcome was known.
    past_horizon : bool
        Their periods stop at the horizon, before they leave.
    final_period : int
        The number of their period in which the study ends.
    """

    row: Array
    cause: Array
    time: Array
    outcome_missing: Array
    past_horizon: Array
    final_period: Array


@dataclass(frozen=True)
class BoundaryOffsets:
    """Whether anyone's boundaries are ``shifted`` from the grid's, even by ``fractional`` times.

    ``rounded`` says that some change of treatment was moved to a boundary.
    """

    shifted: bool
    fractional: bool
    rounded: bool


@dataclass
class Periods:
    """One entry for each person and period, person by person and in order of time.

    Attributes
    ----------
    row, person, number : (periods,) int
        The row of the ``source`` in force as the period begins, whose it is, and the number of its
        boundary, counted from time 0.
    bounds : (people + 1,) int
        Person i has the positions ``bounds[i]:bounds[i + 1]``.
    entry : (people,) int
        The number of their first period of follow-up. Any before it are history.
    phase : (people,) float
        Their boundaries run from their entry, and so lie this long after those of the ``grid``.
    offsets : Offsets
        These people's at first, and then everyone's.
    delayed : (2, some periods) int
        The positions of those that begin with a change after their boundary, and the row that was
        in force at the boundary itself.
    made : dict
        Columns with a value for each period, which hide those of the source.
    """

    source: TrialSource
    people: People
    grid: TimeGrid
    calendar: Calendar | None
    row: Array
    person: Array
    number: Array
    bounds: Array
    entry: Array
    phase: Array
    offsets: BoundaryOffsets
    exits: Exits
    study_end: float
    delayed: Array
    derived_columns: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row)

    @property
    def width(self) -> float:
        return self.grid.width or 1.0

    @property
    def rounded(self) -> bool:
        return self.offsets.rounded

    @property
    def in_follow_up(self) -> Array:
        """Mark the periods of follow-up, as against earlier history."""
        return self.number >= self.entry[self.person]

    def start_times(self, positions: Rows) -> Array:
        """Return the times of some periods' boundaries; whole ones as integers."""
        phase = self.phase[self.person[positions]] if self.phase.any() else np.zeros(1)
        if self.width == int(self.width) and not self.offsets.fractional:
            number = self.number[positions].astype(np.int64)
            return number * int(self.width) + phase.astype(np.int64)
        return self.grid.ends(self.number[positions] - 1) + phase

    def before_final_period(self, positions: Rows) -> Array:
        """Mark the periods after which the study goes on."""
        return self.number[positions] < self.exits.final_period[self.person[positions]]

    def at_exit(self, by_person: Array) -> Array:
        """Put each person's value in their last period, unless the horizon comes first."""
        values = np.zeros(len(self), dtype=by_person.dtype)
        values[self.bounds[1:] - 1] = by_person * ~self.exits.past_horizon
        return values

    def rows_at(self, positions: Array, names: Collection[str] | None = None) -> DataSource:
        """Return these periods as rows, with the named columns or with all."""
        frame = self.source.frame
        rows = self.row[positions]
        if names is not None:
            frame = frame[[name for name in frame.columns if name in names]]
        frame = frame.take(rows)
        for name, values in self.derived_columns.items():
            if names is None or name in names:
                frame = frame.assign(**{name: values[positions]})
        return DataSource(frame, self.source.index, self.source.rows[rows])

    def complete_table(
        self, source: DataSource, positions: Array, names: Collection[str], use: str
    ) -> ColumnTable:
        """Clean the columns of `rows_at` these periods, none of which may be missing."""
        for name in names:
            if name in self.source.optional_columns and name not in self.source.required_columns:
                source.optional_columns[name] = None
                continue
            source.required_columns[name] = None
            missing = is_missing(source.get_column(name))
            self.require_known(name, positions[missing], use, self._remedy_for(name))
        table = source.clean_table()
        if PREVIOUS in self.source.supplied:
            # Its label for an unknown treatment is no value label from a file.
            table.declared_levels.pop(PREVIOUS, None)
        return table

    def _remedy_for(self, name: str) -> str:
        if name in self.source.history_terms:
            return (
                "It reads an earlier value that is missing, or a treatment before entry that is "
                "unknown. Fill that in, or give lag a fill=."
            )
        return (
            "Fill it in. If a measurement holds until the next, carry it forward with "
            f".groupby(ids)[{name!r}].ffill()."
        )

    def require_known(self, name: str, missing: Array, use: str, remedy: str) -> None:
        """Refuse a column that is ``missing`` at some positions."""
        if len(missing):
            bad = np.zeros(len(self.source.rows), dtype=bool)
            bad[self.row[missing]] = True
            raise ValueError(
                f"{name!r} is missing for {self.people.describe(bad)}, in {use}. {remedy}"
            )

    def require_constant(self, name: str, label: str, remedy: str) -> None:
        """Refuse a column that changes during someone's follow-up."""
        if name in self.derived_columns:
            changes = _changes_within(self.derived_columns[name], self.person) & self.in_follow_up
            bad = np.zeros(len(self.source.rows), dtype=bool)
            bad[self.row[changes]] = True
        else:
            bad = self.people.changes(clean_column(self.source.get_column(name)))
            if self.people.previous_row is not None:
                bad &= self.source.in_follow_up[self.people.previous_row]
        if bad.any():
            raise ValueError(
                f"{label} changes within a person, for {self.people.describe(bad)}. {remedy}"
            )


def _changes_within(values: Any, person: Array) -> Array:
    codes = pd.factorize(values)[0]
    return np.append(False, (np.diff(codes) != 0) & (np.diff(person) == 0))


def cut_into_periods(
    source: TrialSource,
    timeline: Timeline,
    spells: Spells,
    *,
    levels: TreatmentLevels,
    prior: PriorTreatment,
    outcomes: RowOutcomes,
    most: int | None,
    study_end: float,
) -> tuple[Periods, TreatmentHistory]:
    """Apply the nearest-boundary rule, and keep at ``most`` this many periods of follow-up each."""
    width = timeline.width
    slack = timeline.slack / width
    opens = spells.opens
    closes = spells.closes

    # A period that began before someone entered would give them time in which they cannot die.
    followed_from = np.where(source.in_follow_up, timeline.begin, np.inf)[timeline.order]
    first_rows = timeline.people.is_first(len(timeline.order))[timeline.order].nonzero()[0]
    entry_time = np.minimum.reduceat(followed_from, first_rows)
    entry = np.floor(entry_time / width + slack).astype(np.int64)
    phase = entry_time - entry * width
    phase[phase <= timeline.slack] = 0

    begin = (spells.begin - phase[spells.person]) / width
    end = (spells.end - phase[spells.person]) / width
    changes = spells.changes
    changes[opens] = spells.taken[opens] != prior.code
    # Whoever changes treatment before a subset's cut had to survive to it, and so must not seem to
    # start at it. The clock is therefore set afresh there.
    earlier = ~source.in_follow_up[spells.row]
    enters = ~earlier & np.roll(earlier, 1)
    placed = place_spells(begin, end, opens=opens | enters, changes=changes, slack=slack)
    if earlier.any():
        placed = _history_before_entry(placed, spells, earlier, entry)
    n_changes = np.count_nonzero(changes & ~opens)
    check_totals(_rounding_findings, (placed.n_moved, placed.n_postponed, n_changes))
    check_totals(_skipped_findings, _skipped_rows(source, timeline, spells, placed), width)

    first = placed.first
    stop = placed.stop
    past_horizon = np.zeros(len(entry), dtype=bool)
    if most is not None:
        limit = (entry + most)[spells.person]
        past_horizon = (stop > limit)[closes]
        first = np.minimum(first, limit)
        stop = np.minimum(stop, limit)
    counts = stop - first
    if counts.sum() > _MAX_PERIODS:
        raise ValueError(
            f"The data span {counts.sum():,} person-periods; the limit is {_MAX_PERIODS:,}. Pass a "
            "wider interval=, or a horizon=."
        )
    ends = np.cumsum(counts)
    number = np.arange(ends[-1], dtype=np.int32) - np.repeat((ends - stop).astype(np.int32), counts)

    delayed = (changes & ~earlier & (placed.offset > 0) & (counts > 0)).nonzero()[0]
    at_boundary = delayed.copy()
    while (later := begin[at_boundary] > placed.first[delayed] + slack).any():
        at_boundary -= later

    last_row = timeline.order[np.append(first_rows[1:], len(timeline.order)) - 1]
    clock_lag = phase + placed.offset[closes] * width
    exits = Exits(
        row=last_row,
        cause=outcomes.cause[last_row],
        time=spells.end[closes] - placed.offset[closes] * width,
        outcome_missing=outcomes.blank[spells.row[closes]],
        past_horizon=past_horizon,
        final_period=np.ceil((study_end - clock_lag) / width - slack).astype(np.int64) - 1,
    )
    grid = TimeGrid.covering(np.array([max(study_end, width)]), width, 0.0)
    periods = Periods(
        source=source,
        people=timeline.people,
        grid=replace(grid, unit=timeline.unit),
        calendar=timeline.calendar,
        row=np.repeat(spells.row, counts),
        person=np.repeat(spells.person, counts),
        number=number,
        bounds=np.append(0, ends[closes]),
        entry=entry,
        phase=phase,
        offsets=BoundaryOffsets(bool(phase.any()), bool((phase % 1).any()), placed.n_moved > 0),
        exits=exits,
        study_end=float(study_end),
        delayed=np.array([(ends - counts)[delayed], spells.row[at_boundary]]),
    )
    taken = np.repeat(spells.taken, counts)
    prior = _prior_after_rounding(prior, spells.taken[opens], taken[periods.bounds[:-1]])
    return periods, TreatmentHistory.by_period(levels, taken, prior, periods.bounds)


def _history_before_entry(
    placed: SpellPeriods, spells: Spells, earlier: Array, entry: Array
) -> SpellPeriods:
    """End the ``earlier`` spells' periods at entry, the last of them on the latest treatment."""
    position = np.arange(len(earlier))
    sets_clock = earlier & (spells.opens | spells.changes)
    latest_change = np.full(len(entry), -1)
    np.maximum.at(latest_change, spells.person[sets_clock], position[sets_clock])
    entry = entry[spells.person]
    latest_first = entry - (position <= latest_change[spells.person])
    first = np.where(earlier, np.minimum(placed.first, latest_first), placed.first)
    following = np.where(spells.closes, entry, np.roll(first, -1))
    return replace(placed, first=first, stop=np.where(earlier, following, placed.stop))


def _prior_after_rounding(
    prior: PriorTreatment, at_entry: Array, first_period: Array
) -> PriorTreatment:
    """A change soon after entry opens the first period, and then the data say what came before."""
    seen = (at_entry != first_period) & (at_entry != MISSING)
    return PriorTreatment(np.where(seen, at_entry, prior.code), prior.guessed & ~seen)


def _rounding_findings(counts: tuple[int, int, int]) -> list[Diagnostic]:
    n_moved, n_postponed, n_changes = counts
    if not n_moved:
        return []
    message = (
        f"Of {format_count(n_changes, 'change')} of treatment, {n_moved:,} fell inside a period, and "
        "went to the nearest boundary."
    )
    if n_postponed:
        message += f" {n_postponed:,} found another change there, and went to a later one."
    if n_postponed > _MANY_POSTPONED * n_changes:
        remedy = "The treatment changes too often for periods this long. Pass a shorter interval=."
        return [(f"{message} {remedy}", DataWarning)]
    return [(message, None)]


def _skipped_rows(
    source: TrialSource, timeline: Timeline, spells: Spells, placed: SpellPeriods
) -> Array:
    """Count the rows in which no period begins, and whose covariates are therefore never read.

    Then count those of them that are nearly a period long; the rows before people's last; and
    those of these that last about a period.
    """
    n_periods = np.bincount(spells.row, placed.stop - placed.first, len(source.rows))
    length = timeline.end - timeline.begin
    skipped = (n_periods == 0) & source.in_follow_up & (length > timeline.slack)
    nearly_whole = length >= (1 - ABOUT_ONE_PERIOD) * timeline.width
    nearly_whole &= length < timeline.width - timeline.slack
    nearly_whole &= ~timeline.people.is_last(len(length))
    inner = ~timeline.people.is_last(len(length))
    like_a_period = inner & (np.abs(length / timeline.width - 1) <= ABOUT_ONE_PERIOD)
    return np.array(
        list(map(np.count_nonzero, [skipped, skipped & nearly_whole, inner, like_a_period]))
    )


def _skipped_findings(counts: Array, width: float) -> list[Diagnostic]:
    n_skipped, n_nearly_whole, n_inner, n_like_a_period = counts
    if not n_skipped:
        return []
    message = (
        f"No period of length {format_value(width)} begins in {format_count(n_skipped, 'row')}, so "
        "only their treatment and event are read, and not their covariates."
    )
    if n_nearly_whole > n_skipped / 4 and n_like_a_period > n_inner / 2:
        remedy = "If rows are calendar months, number them, and drop interval= and stop=."
        return [(f"{message} {remedy}", DataWarning)]
    return [(message, None)]
