"""Reads dates, in any of the forms that registries deliver, as calendar days."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, chunks
from .._data.columns.dates import Zone, in_zone, zone_of
from .._data.columns.file_quirks import tidy_column
from .._messages.formatting import format_list, format_rows

# The day of a missing date. It is later than any real day, so it also stands for "never".
NEVER = 2**30

# With the year first, the order of the month and the day is not in doubt.
_ISO_DATE = re.compile(
    r"(?P<year>\d{4})(?P<dash>[-/]?)(?P<month>\d\d)(?P=dash)(?P<day>\d\d)"
    r"(?:[T ](?P<time>\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<offset>Z|[+-]\d\d(?::?\d\d)?)?)?"
)
_MOMENT = "datetime64[us]"
_NOT_A_TIME = np.datetime64("NaT", "us")
# The type that this version of pandas gives to parsed text.
_DATE_TYPE: Any = pd.to_datetime(["1970-01-01"]).dtype
_TEXTS_IN_CHUNK = 100_000


def read_moments(series: pd.Series, label: str, zone: Zone | None) -> Array:
    """Return the local date and time of each row, with NaT where it is missing.

    A date with a time zone is converted to ``zone``. If that is None, the date stays on its own
    calendar. ``label`` names the column in an error.
    """
    series = tidy_column(series)
    if series.dtype.kind == "M" and not isinstance(series.dtype, pd.ArrowDtype):
        dates: Any = series.array
        if zone_of(series) is None:
            return series.to_numpy()
        return in_zone(dates if zone is None else in_zone(dates, zone), None)

    # Millions of records have only thousands of dates, so each distinct value is read once.
    codes, distinct = pd.factorize(series)
    values = np.asarray(distinct.astype(object))
    moments = np.full(len(values) + 1, _NOT_A_TIME)
    is_readable = np.ones(len(values) + 1, dtype=bool)
    # The chunks serve only to show progress.
    for chunk in chunks(len(values), _TEXTS_IN_CHUNK):
        for position in range(chunk.start, chunk.stop):
            try:
                moments[position] = _read_moment(values[position], zone)
            except ValueError:
                is_readable[position] = False
    if not is_readable.all():
        rows = format_rows(series.index, ~is_readable[codes])
        raise ValueError(_unreadable_message(label, values[~is_readable[:-1]], rows))
    # The code of a missing value is -1, which picks the spare NaT at the end.
    return moments[codes]


def _read_moment(value: object, zone: Zone | None) -> np.datetime64:
    """Read a date object or ISO text, or raise a ValueError."""
    if isinstance(value, datetime.date):
        value = value.isoformat()
    elif isinstance(value, np.datetime64):
        return value.astype(_MOMENT)
    if not isinstance(value, str):
        raise ValueError(value)
    if not value.strip():
        return _NOT_A_TIME
    parts = _ISO_DATE.fullmatch(value.strip())
    if parts is None:
        raise ValueError(value)
    as_written = f"{parts['year']}-{parts['month']}-{parts['day']}T{parts['time'] or '00:00'}"
    if parts["offset"] is None or zone is None:
        return np.datetime64(as_written, "us")
    local = pd.Timestamp(as_written + parts["offset"]).tz_convert(zone).tz_localize(None)
    return local.to_datetime64().astype(_MOMENT)


def _unreadable_message(label: str, values: Array, rows: str) -> str:
    examples = format_list(values, most=3)
    if all(isinstance(value, str) for value in values):
        return (
            f"{label} has text such as {examples}, in {rows}. Only valid dates with the year "
            "first, such as 2020-04-03, are read, since 03/04/2020 may be in March or in April. "
            'Convert the column with its own format, as in pd.to_datetime(column, format="%d/%m/%Y"'
            "). Leave an unknown date blank."
        )
    return (
        f"{label} must hold dates, but has values such as {examples}, in {rows}. Convert it with "
        "pd.to_datetime. A number such as 20200403 needs .astype(str) first, and the day numbers "
        'of SAS and Stata need unit="D" and origin="1960-01-01".'
    )


def days_of(moments: Array) -> Array:
    """Return the day on which each moment falls, or `NEVER` if it is missing."""
    days = moments.astype("datetime64[D]").astype(np.int64)
    days[np.isnat(moments)] = NEVER
    return days


def read_day(name: str, value: object, zone: Zone | None) -> int:
    """Read an argument that is one date."""
    series = pd.Series([value], dtype=object)
    try:
        day = int(days_of(read_moments(series, name, zone))[0])
    except (TypeError, ValueError):
        day = NEVER
    if day == NEVER:
        raise ValueError(f'{name}={value!r} must be a date, with the year first: "2020-04-03".')
    return day


def format_day(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def dates_of(days: Array) -> Array:
    if not len(days):
        return np.array([], dtype=_DATE_TYPE)
    first_day = days.min()
    calendar = np.arange(first_day, days.max() + 1).astype("datetime64[D]")
    # Unlike NumPy, pandas refuses a date that does not fit the unit.
    return pd.DatetimeIndex(calendar).astype(_DATE_TYPE).to_numpy()[days - first_day]


@dataclass(frozen=True)
class StudyCalendar:
    """The study's grid of periods. Period k starts on the day ``origin + k * interval``.

    Attributes
    ----------
    origin : int
    end : int
        The last day of the study.
    interval : int
        The number of days in a period.
    """

    origin: int
    end: int
    interval: int

    @property
    def n_complete(self) -> int:
        """The number of the first period that ``end`` cuts short."""
        return (self.end + 1 - self.origin) // self.interval

    def first_period(self, entry: Array) -> Array:
        """Return the first period that starts on or after each day of entry."""
        return -((self.origin - entry) // self.interval)

    def first_day(self, period: Array) -> Array:
        return self.origin + period * self.interval

    def in_periods(self, days: Array) -> Array:
        """Return the time at which each day begins, on a scale with boundary k at time k."""
        return (days - self.origin) / self.interval
