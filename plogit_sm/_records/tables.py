"""Reads a table of records: whose each one is, and its day."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.dates import Zone
from .._data.source import DataSource
from .._messages.checks import note_count
from .._messages.formatting import format_rows
from .days import NEVER, days_of, read_moments
from .ids import NOBODY, PersonFinder

# Each person has this much room for days among the keys.
_KEYS_PER_PERSON = 2**32


def day_keys(person: Array, day: Array | int) -> Array:
    """Combine people and days into single numbers, which sort by person and then by day."""
    return person.astype(np.int64, copy=False) * _KEYS_PER_PERSON + day


def split_keys(keys: Array) -> tuple[Array, Array]:
    """Return the people and the days of some `day_keys`."""
    # A day before 1970 is negative.
    person = (keys + _KEYS_PER_PERSON // 2) // _KEYS_PER_PERSON
    return person, keys - person * _KEYS_PER_PERSON


def _order_by_person_and_day(person: Array, day: Array) -> Array:
    n_rows = len(day)
    since_first = day - day.min(initial=NEVER)
    rank = person * (since_first.max(initial=0) + 1) + since_first
    if (int(rank.max(initial=0)) + 1) * n_rows >= 2**63:
        return np.argsort(rank)
    # Sorting numbers that end in their row's is several times as fast as argsort on a large table.
    return np.sort(rank * n_rows + np.arange(n_rows)) % max(n_rows, 1)


def column_of(frame: pd.DataFrame, name: str, table: str) -> pd.Series:
    """Return a column or a level of the index. ``table`` names the table in an error."""
    try:
        return DataSource(frame, rows=np.arange(0)).get_column(name)
    except ValueError as error:
        raise ValueError(f"In {table}: {error}") from None


def is_repeated_row(frame: pd.DataFrame) -> Array:
    """Mark the rows that equal an earlier one in every column, and in any named index level."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    try:
        return frame.duplicated().to_numpy()
    except (TypeError, NotImplementedError):
        # A column of lists cannot be hashed, but its text can.
        return frame.astype(object).astype(str).duplicated().to_numpy()


@dataclass(frozen=True)
class DatedRecords:
    """Some rows of a table, in order of person and then of day.

    Attributes
    ----------
    frame : DataFrame
        The whole table.
    table : str
        Its name in messages.
    moments : (rows of the table,) datetime64
        The date and time of each of its rows.
    row, person, day : (records,) int
        Each record's position in the table, its person and its day.
    """

    frame: pd.DataFrame
    table: str
    moments: Array
    row: Array
    person: Array
    day: Array

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        table: str,
        *,
        ids: str,
        date: str,
        finder: PersonFinder,
        zone: Zone | None,
    ) -> "DatedRecords":
        """Read the records of the people in the study, and count a duplicate only once."""
        dates = column_of(frame, date, table)
        person = finder.find(column_of(frame, ids, table), table)
        is_known = person != NOBODY
        if not is_known.all():
            # Nothing that is wrong with other people's records matters.
            frame = frame[is_known]
            dates = dates[is_known]
            person = person[is_known]
        moments = read_moments(dates, f"In {table}, {date!r}", zone)
        day = days_of(moments)
        if (day == NEVER).any():
            raise ValueError(
                f"In {table}, {date!r} is missing in {format_rows(frame.index, day == NEVER)}. A "
                "record without a date cannot be placed in a period. Fill the date in, or leave "
                f"those records out with .dropna(subset={date!r})."
            )
        row = _order_by_person_and_day(person, day)
        records = cls(
            frame, table, moments, row, person[row].astype(np.int32), day[row].astype(np.int32)
        )
        return records._without_duplicates()

    def __len__(self) -> int:
        return len(self.row)

    @property
    def keys(self) -> Array:
        return day_keys(self.person, self.day)

    @property
    def starts_day(self) -> Array:
        """Mark each person's first record of each day."""
        starts = np.ones(len(self), dtype=bool)
        starts[1:] = (self.person[1:] != self.person[:-1]) | (self.day[1:] != self.day[:-1])
        return starts

    def take(self, chosen: Array) -> "DatedRecords":
        return replace(self, row=self.row[chosen], person=self.person[chosen], day=self.day[chosen])

    def up_to(self, last_day: Array) -> "DatedRecords":
        """Keep the records that are dated on or before their person's ``last_day``."""
        return self.take(self.day <= last_day[self.person])

    def column(self, name: str) -> pd.Series:
        """Return a column of the table, with a value for each record."""
        return column_of(self.frame, name, self.table).iloc[self.row]

    def describe(self, marked: Array) -> str:
        """Name the table's rows that hold some records, as in "2 rows (index 4, 7)"."""
        in_table = np.zeros(len(self.frame), dtype=bool)
        in_table[self.row[marked]] = True
        return format_rows(self.frame.index, in_table)

    def _without_duplicates(self) -> "DatedRecords":
        # Only records that share their person and their day need to be compared in full.
        follows_another = ~self.starts_day
        shares_day = (follows_another | np.roll(follows_another, -1)).nonzero()[0]
        is_duplicate = np.zeros(len(self), dtype=bool)
        is_duplicate[shares_day] = is_repeated_row(self.frame.iloc[self.row[shares_day]])
        note_count(
            np.count_nonzero(is_duplicate),
            "duplicate",
            f"Left out {{}} from {self.table}: rows that agree in every column count once.",
        )
        return self.take(~is_duplicate) if is_duplicate.any() else self
