"""Reads the columns that say when each row begins and ends, as numbers.

They may hold numbers, timedeltas or dates. `TimeColumns` names them, and converts all of them in
the same way. How it does so depends on everyone's rows: `dated_rows` and `fractional_day_columns`
gather what is needed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import as_finite_floats, clean_column, is_missing
from ..._data.columns.dates import zone_of
from ..._data.follow_up.durations import has_fractional_days, positive_duration, timedeltas_in_days
from ..._data.follow_up.grid import is_whole
from ..._data.follow_up.people import identify_people
from ..._data.source import DataSource
from ..._sums import Range
from ..._types import Duration
from .calendar import Calendar, DatedRows, as_dates, holds_dates, unit_of_dtype

# Text that begins like "2020-01", "1/2/2020" or "2020Q1".
_DATE_AS_TEXT = r"\d+[-/]\d+|\d{4}Q\d"


@dataclass(frozen=True)
class TimeColumns:
    """The columns that say whose each row is and when, and how to read their times.

    Attributes
    ----------
    ids, start, stop : str or None
        The columns of these arguments.
    interval : Duration or None
        The length of a period, as the user gave it.
    calendar : Calendar or None
        How dates become times. It is None if the start column does not hold dates.
    unrounded : frozenset of str
        The columns of timedeltas that hold fractions of a day. Other timedeltas are rounded to
        whole days, which removes the odd hour of daylight saving.
    """

    ids: str | None
    start: str | None
    stop: str | None
    interval: Duration | None
    calendar: Calendar | None = None
    unrounded: frozenset[str] = frozenset()

    @property
    def period_width(self) -> float:
        return positive_duration("interval", self.interval) or 1.0

    def read(self, label: str, series: pd.Series) -> Array:
        """Convert a column without missing values to times. ``label`` names it in errors."""
        return _as_times(label, series, self.calendar, unrounded=series.name in self.unrounded)


@dataclass(frozen=True)
class RowTimeSums:
    """What must be known of everyone's times, to tell how much rounding error they may have.

    Attributes
    ----------
    any_fractional : bool
        Whether any time during follow-up is not a whole number.
    magnitudes : Range
        The absolute values of the times.
    """

    any_fractional: bool
    magnitudes: Range


@dataclass(frozen=True)
class RowTimes:
    """The span of time ``(begin, end]`` that each row covers, as the data record it.

    Attributes
    ----------
    begin, end : (rows,) float
    """

    begin: Array
    end: Array

    @classmethod
    def read(cls, source: DataSource, columns: TimeColumns) -> "RowTimes":
        """By default a row begins at 0, and lasts one period."""
        if columns.start is not None:
            begin = columns.read(f"start {columns.start!r}", source.get_column(columns.start))
        elif columns.ids is not None and source.get_column(columns.ids).duplicated().any():
            raise ValueError(
                f"There are several rows for some {columns.ids!r}. Pass start= to order them."
            )
        else:
            begin = np.zeros(len(source.rows))
        if columns.stop is None:
            return cls(begin, begin + columns.period_width)
        end = columns.read(f"stop {columns.stop!r}", source.get_column(columns.stop))
        return cls(begin, end)

    def sums(self, in_follow_up: Array) -> RowTimeSums:
        all_whole = all(is_whole(np.abs(times[in_follow_up])) for times in (self.begin, self.end))
        magnitudes = np.maximum(np.abs(self.begin), np.abs(self.end))
        return RowTimeSums(any_fractional=not all_whole, magnitudes=Range.of(magnitudes))


def provisional_times(source: DataSource, role: str, name: str | None) -> Array:
    """Read the start or the stop column well enough to compare rows, before there is a calendar.

    Dates are in days, and a missing time is NaN. If there is no such column, all times are 0.
    """
    if name is None:
        return np.zeros(len(source.rows))
    series = source.get_column(name)
    calendar = None
    if holds_dates(series):
        calendar = Calendar(1, in_months=False, zone=zone_of(series))
    known = ~is_missing(series)
    times = np.full(len(series), np.nan)
    if known.any():
        times[known] = _as_times(f"{role} {name!r}", series[known], calendar)
    return times


def fractional_day_columns(source: DataSource, names: list[str]) -> set[str]:
    """Pick the columns of timedeltas with fractions of a day that are not daylight saving."""
    fractional = set()
    for name in names:
        column = clean_column(source.get_column(name).dropna())
        if column.dtype.kind == "m" and has_fractional_days(column):
            fractional.add(name)
    return fractional


def dated_rows(source: DataSource, columns: TimeColumns) -> DatedRows:
    """Read the dates from which the calendar is chosen."""
    assert columns.start is not None
    series = source.get_column(columns.start)
    _check_kind_of_time(f"start {columns.start!r}", series, dates_expected=True)
    zone = zone_of(series)
    starts = as_dates(series)
    stops = None
    if columns.stop is not None and holds_dates(source.get_column(columns.stop)):
        stops = as_dates(source.get_column(columns.stop), zone)

    # Pairs of rows serve only to infer the unit, which is days if the user gave an interval.
    earlier = starts[:0]
    later = starts[:0]
    if columns.ids is not None and columns.interval is None:
        people = identify_people(source.get_column(columns.ids), starts, series.index)
        previous_row = np.asarray(people.previous_row)
        earlier = starts[previous_row[previous_row >= 0]]
        later = starts[previous_row >= 0]
    return DatedRows(
        starts=starts,
        stops=stops,
        earlier=earlier,
        later=later,
        stated_unit=unit_of_dtype(series.dtype),
        zone=zone,
    )


def _as_times(
    label: str, series: pd.Series, calendar: Calendar | None, unrounded: bool = False
) -> Array:
    _check_kind_of_time(label, series, dates_expected=calendar is not None)
    if calendar is not None:
        return calendar.to_times(as_dates(series, calendar.zone))
    column = clean_column(series)
    if column.dtype.kind == "m":
        return timedeltas_in_days(column, unrounded)
    if column.dtype == bool:
        raise ValueError(f"{label} is boolean, but must be a time.")
    if isinstance(column, pd.Categorical):
        looks_like_date = column.categories.astype(str).str.match(_DATE_AS_TEXT)
        if len(looks_like_date) and looks_like_date.all():
            raise ValueError(
                f"{label} holds dates as text, such as {column.categories[0]!r}. Convert it with "
                "pd.to_datetime."
            )
    return as_finite_floats(label, column, series.index)


def _check_kind_of_time(label: str, series: pd.Series, dates_expected: bool) -> None:
    if holds_dates(series) != dates_expected:
        mismatch = "no dates, but start does" if dates_expected else "dates, but start does not"
        raise ValueError(
            f"{label} holds {mismatch}. Give start, stop and treated_from all as dates, or all as "
            "numbers."
        )
