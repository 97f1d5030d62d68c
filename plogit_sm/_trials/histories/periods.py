"""People's histories as person-periods, on which trials, clones and weights are all defined.

`Periods` has one entry for each person and period. The rest of the package refers to a period by
its *position* among those entries. That is not its *number*, which counts periods from time 0. The
covariates are not copied into periods: each period points to a row of the source, and
`Periods.rows_at` fetches them for the periods that a model needs.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, Rows
from ..._data.columns.cleaning import clean_column, is_missing
from ..._data.columns.table import ColumnTable
from ..._data.follow_up.grid import TimeGrid
from ..._data.follow_up.people import People
from ..._data.source import DataSource
from .calendar import Calendar
from .origin import is_from_records
from .source import PREVIOUS, TrialSource

# The most person-periods that data in memory, or one partition, may have.
MAX_PERIODS = 100_000_000


@dataclass
class Exits:
    """How each person leaves the study.

    Attributes
    ----------
    row : (people,) int
        Their last row of the source.
    cause : (people,) int
        The cause of their event, or 0 if they have none.
    time : (people,) float
        When they leave. If their last change of treatment was moved to a boundary, this time is
        moved by as much, so the time from the change to the exit is exact.
    outcome_missing : (people,) bool
        Whether they were lost in their last period, before its outcome was known.
    past_horizon : (people,) bool
        Whether they leave after the horizon, at which their periods were cut short.
    final_period : (people,) int
        The number of the period in which the study ends, by the boundaries that they have at exit.
    """

    row: Array
    cause: Array
    time: Array
    outcome_missing: Array
    past_horizon: Array
    final_period: Array


@dataclass(frozen=True)
class BoundaryOffsets:
    """Whether any periods begin at other times than the multiples of their length.

    Attributes
    ----------
    any_phase : bool
        Whether anyone enters between two such multiples, and so has a `Periods.phase`.
    any_fractional_phase : bool
        Whether anyone's phase is not a whole number.
    any_rounded_change : bool
        Whether any change of treatment fell inside a period, and was moved to a boundary.
    """

    any_phase: bool
    any_fractional_phase: bool
    any_rounded_change: bool


@dataclass(frozen=True)
class DelayedPeriods:
    """The periods that begin with a change of treatment, some time after their boundary.

    Attributes
    ----------
    positions : (delayed,) int
    row_at_boundary : (delayed,) int
        The row of the source that was in force at the boundary itself.
    """

    positions: Array
    row_at_boundary: Array


@dataclass
class Periods:
    """Some people's periods, person by person and in order of time.

    Attributes
    ----------
    source : TrialSource
        The rows from which the periods were cut.
    people : People
        Whose those rows are.
    grid : TimeGrid
        The periods from time 0 to the end of the study.
    calendar : Calendar or None
        How dates were converted to times.
    row : (periods,) int
        The row of the source that is in force as the period begins.
    person : (periods,) int
    number : (periods,) int
        The number k of the period's boundary. It is negative before time 0.
    bounds : (people + 1,) int
        Person i has the positions ``bounds[i]:bounds[i + 1]``.
    entry : (people,) int
        The number of the person's first period of follow-up. Any earlier ones are history.
    phase : (people,) float
        A person's boundaries run from their entry, so boundary k is at time ``k * width + phase``.
    offsets : BoundaryOffsets
        These describe everyone, and not only these people, once they have been summed.
    exits : Exits
    study_end : float
        The last time in everyone's data.
    delayed : DelayedPeriods
    derived_columns : dict
        Columns with a value for each period, such as history terms. They take the place of any
        column of the source with the same name.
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
    delayed: DelayedPeriods
    derived_columns: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row)

    @property
    def width(self) -> float:
        """The length of a period."""
        return self.grid.width or 1.0

    @property
    def has_rounded_changes(self) -> bool:
        """Whether any change of treatment fell inside a period, and was moved to a boundary."""
        return self.offsets.any_rounded_change

    @property
    def first_positions(self) -> Array:
        """The position of each person's first period."""
        return self.bounds[:-1]

    @property
    def in_follow_up(self) -> Array:
        """Mark the periods that are follow-up, and not earlier history."""
        return self.number >= self.entry[self.person]

    def start_times(self, positions: Rows) -> Array:
        """Return the times of some periods' boundaries, as integers if everyone's are whole."""
        phase = self.phase[self.person[positions]] if self.phase.any() else np.zeros(1)
        if self.width == int(self.width) and not self.offsets.any_fractional_phase:
            number = self.number[positions].astype(np.int64)
            return number * int(self.width) + phase.astype(np.int64)
        return self.grid.ends(self.number[positions] - 1) + phase

    def before_final_period(self, positions: Rows) -> Array:
        """Mark the periods, among these, after which the study goes on."""
        return self.number[positions] < self.exits.final_period[self.person[positions]]

    def at_exit(self, by_person: Array) -> Array:
        """Put each person's value in the period in which they leave, and 0 in all the others.

        Someone who leaves after the horizon has no such period.
        """
        values = np.zeros(len(self), dtype=by_person.dtype)
        last_positions = self.bounds[1:] - 1
        values[last_positions] = by_person * ~self.exits.past_horizon
        return values

    def rows_at(self, positions: Array, names: Collection[str] | None = None) -> DataSource:
        """Return a row for each of these periods, with the named columns or with all."""
        frame = self.source.frame
        if names is not None:
            frame = frame[[name for name in frame.columns if name in names]]
        rows = self.row[positions]
        frame = frame.take(rows)
        for name, values in self.derived_columns.items():
            if names is None or name in names:
                frame = frame.assign(**{name: values[positions]})
        return DataSource(frame, self.source.index, self.source.rows[rows])

    def complete_table(
        self, source: DataSource, positions: Array, names: Collection[str], use: str
    ) -> ColumnTable:
        """Clean the named columns of some periods, and refuse missing values in the required ones.

        Parameters
        ----------
        source : DataSource
            What `rows_at` gave for the ``positions``.
        use : str
            Describes these periods in an error, as in "periods that start a trial".
        """
        for name in names:
            if name in self.source.optional_columns and name not in self.source.required_columns:
                source.optional_columns[name] = None
                continue
            source.required_columns[name] = None
            missing = is_missing(source.get_column(name))
            self.require_known(name, positions[missing], use, self._remedy_for_missing(name))
        table = source.clean_table()
        if PREVIOUS in self.source.supplied:
            # Its level for an unknown treatment must not be mistaken for a file's value label.
            table.declared_levels.pop(PREVIOUS, None)
        return table

    def _remedy_for_missing(self, name: str) -> str:
        if name in self.source.history_terms:
            return (
                "It reads an earlier value that is missing, or a treatment before entry that is "
                "unknown. Fill that in, or give lag a fill=, as in lag(x, fill=0)."
            )
        if not is_from_records(self.source.frame):
            return (
                "Fill it in. If a measurement holds until the next, carry it forward with "
                f".groupby(ids)[{name!r}].ffill()."
            )
        return (
            f'If it must be known at time zero, add "{name}.notna()" to eligible. If it has '
            "expired during follow-up, make the column for the models without records.latest's "
            "within=, and keep a second one with it for eligible."
        )

    def require_known(self, name: str, missing: Array, use: str, remedy: str) -> None:
        """Raise an error that names the people, if a column is ``missing`` at any positions."""
        if len(missing):
            people = self.people.describe(self._mark_rows(missing))
            raise ValueError(f"{name!r} is missing for {people}, in {use}. {remedy}")

    def require_constant(self, name: str, label: str, remedy: str) -> None:
        """Refuse a column that changes during someone's follow-up. ``label`` names it."""
        if name in self.derived_columns:
            codes = pd.factorize(self.derived_columns[name])[0]
            changes = np.append(False, (np.diff(codes) != 0) & (np.diff(self.person) == 0))
            changed_rows = self._mark_rows(changes & self.in_follow_up)
        else:
            changed_rows = self.people.changes(clean_column(self.source.get_column(name)))
            if self.people.previous_row is not None:
                changed_rows &= self.source.in_follow_up[self.people.previous_row]
        if changed_rows.any():
            people = self.people.describe(changed_rows)
            raise ValueError(f"{label} changes within a person, for {people}. {remedy}")

    def _mark_rows(self, periods: Array) -> Array:
        """Mark the rows of the source in which some periods begin."""
        marked = np.zeros(len(self.source.rows), dtype=bool)
        marked[self.row[periods]] = True
        return marked
