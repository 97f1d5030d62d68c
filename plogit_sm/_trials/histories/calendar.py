"""Turns dates and ``pd.Period`` into numbers of days, weeks, months, quarters or years.

A `Calendar` does the conversion. Its unit is the one that a column of ``pd.Period`` states.
Otherwise it is inferred: `candidate_units` lists the possibilities, `DatedRows.fit_units` counts
the consecutive rows that lie in consecutive units, and `best_unit` chooses.
"""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._arrays import Array
from ..._data.columns.dates import DAY, clean_dates, in_zone, zone_of
from ..._sums import First, Range

# The length of a calendar month differs from the mean, and from 30 or 31 days, by less than this
# fraction. So a row whose length is this close to a period's counts as one period.
MONTH_LENGTH_TOLERANCE = 0.11
# Added before rounding down, so that a time on a boundary does not fall just short of it.
FLOOR_TOLERANCE = 1e-9

_DAYS_IN_MONTH = 365.25 / 12
_SECONDS_IN_DAY = 86_400
_EPOCH = np.datetime64("1970-01-01", "s")
_NAMES_BY_MONTHS = {1: "month", 3: "quarter", 12: "year"}
_NAMES_BY_DAYS = {1: "day", 7: "week"}


@dataclass(frozen=True)
class Calendar:
    """A time scale whose unit is a number of days or of calendar months.

    Attributes
    ----------
    length : float
        The number of days, or of months, in one unit.
    in_months : bool
        Whether `length` counts months.
    origin : float
        Time 0, in units since the start of 1970.
    zone : tzinfo or None
        The time zone on whose local calendar the dates are read.
    """

    length: float
    in_months: bool
    origin: float = 0
    zone: datetime.tzinfo | None = None

    @property
    def unit(self) -> str:
        """The name of the unit, such as "week" or "30-day period"."""
        if self.in_months:
            return _NAMES_BY_MONTHS.get(int(self.length), f"{self.length:g}-month period")
        return _NAMES_BY_DAYS.get(int(self.length), f"{self.length:g}-day period")

    def to_times(self, dates: Array) -> Array:
        """Return the time of each date, with NaN for a missing one."""
        if not self.in_months:
            return (dates - _EPOCH) / DAY / self.length - self.origin
        month = dates.astype("datetime64[M]")
        month_start = month.astype("datetime64[s]")
        month_end = (month + 1).astype("datetime64[s]")
        months = month.astype(np.int64) + (dates - month_start) / (month_end - month_start)
        return months / self.length - self.origin

    def to_dates(self, times: Array) -> Array:
        """Return the date of each time, to the nearest second."""
        since_epoch = (times + self.origin) * self.length
        if not self.in_months:
            return _EPOCH + np.rint(since_epoch * _SECONDS_IN_DAY).astype("timedelta64[s]")
        whole_months = np.floor(since_epoch + FLOOR_TOLERANCE)
        month = whole_months.astype(np.int64).astype("datetime64[M]")
        month_start = month.astype("datetime64[s]")
        month_end = (month + 1).astype("datetime64[s]")
        seconds = (since_epoch - whole_months) * (month_end - month_start).astype(np.int64)
        return month_start + np.rint(seconds).astype("timedelta64[s]")

    def starting_at(self, first_date: np.datetime64, zone: datetime.tzinfo | None) -> "Calendar":
        """Put time 0 at the start of a date's day, or of its unit if that is in months."""
        first_day = np.array([first_date.astype("datetime64[D]")], dtype="datetime64[s]")
        origin = self.to_times(first_day)[0]
        if self.in_months:
            origin = np.floor(origin)
        return replace(self, origin=origin, zone=zone)


DAYS = Calendar(1, in_months=False)


def holds_dates(series: pd.Series) -> bool:
    if series.dtype.kind == "M" or isinstance(series.dtype, pd.PeriodDtype):
        return True
    if series.dtype != object:
        return False
    return types.infer_dtype(series) in ("date", "datetime", "period")


def as_dates(series: pd.Series, zone: datetime.tzinfo | None = None) -> Array:
    """Return local dates, in a given zone or in the series' zone.

    A ``pd.Period`` stands for its first day.
    """
    series = series.infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    dates = clean_dates(series)
    if zone is not None and zone_of(dates) is not None:
        dates = in_zone(dates, zone)
    return in_zone(dates, None).astype("datetime64[s]")


def unit_of_dtype(dtype: Any) -> Calendar | None:
    """Return the unit of a ``pd.Period`` type; None for other types, and for parts of a day."""
    if not isinstance(dtype, pd.PeriodDtype):
        return None
    example = pd.PeriodIndex(["2001-01-01"], dtype=dtype)[0]
    days = ((example + 1).start_time - example.start_time).days
    if isinstance(dtype.freq, pd.offsets.MonthEnd | pd.offsets.QuarterEnd | pd.offsets.YearEnd):
        return Calendar(round(days / _DAYS_IN_MONTH), in_months=True)
    return Calendar(days, in_months=False) if days else None


@dataclass(frozen=True)
class DateSums:
    """What must be known of everyone's dates to choose a calendar.

    Attributes
    ----------
    starts : Range
        The dates on which rows start.
    days_apart : Range
        The positive numbers of days from the start of a row to that of the person's next.
    stated_unit, zone : First
        As in `DatedRows`.
    """

    starts: Range
    days_apart: Range
    stated_unit: First[Calendar | None]
    zone: First[datetime.tzinfo | None]


@dataclass(frozen=True)
class CalendarFit:
    """How well each of some candidate units fits the rows.

    Attributes
    ----------
    n_pairs : int
        The number of pairs of consecutive rows of one person.
    n_consecutive : (units,) int
        The number of those pairs that start in consecutive units.
    ruled_out : (units,) bool
        Whether the rows have stop dates, and are not all about one unit long.
    """

    n_pairs: int
    n_consecutive: Array
    ruled_out: Array


@dataclass(frozen=True)
class DatedRows:
    """The dates of some people's rows.

    Attributes
    ----------
    starts, stops : (rows,) datetime64
        When each row starts and ends. `stops` is None if the data have no such dates.
    earlier, later : (pairs,) datetime64
        The start dates of each pair of consecutive rows of one person.
    stated_unit : Calendar or None
        The unit that the type of the start column states, if it holds ``pd.Period``.
    zone : tzinfo or None
        The time zone of the start column.
    """

    starts: Array
    stops: Array | None
    earlier: Array
    later: Array
    stated_unit: Calendar | None
    zone: datetime.tzinfo | None

    def sums(self) -> DateSums:
        days_apart = self._whole_units_apart(DAYS)
        return DateSums(
            starts=Range.of(self.starts),
            days_apart=Range.of(days_apart[days_apart > 0]),
            stated_unit=First(self.stated_unit),
            zone=First(self.zone),
        )

    def fit_units(self, units: list[Calendar]) -> CalendarFit:
        n_pairs = len(self.later)
        n_consecutive = np.zeros(len(units), dtype=np.int64)
        ruled_out = np.zeros(len(units), dtype=bool)
        for number, unit in enumerate(units):
            n_consecutive[number] = np.count_nonzero(self._whole_units_apart(unit) == 1)
            if self.stops is not None:
                fits = n_consecutive[number] == n_pairs and self._last_one_unit(unit, self.stops)
                ruled_out[number] = not fits
        return CalendarFit(n_pairs, n_consecutive, ruled_out)

    def _whole_units_apart(self, unit: Calendar) -> Array:
        return np.floor(unit.to_times(self.later)) - np.floor(unit.to_times(self.earlier))

    def _last_one_unit(self, unit: Calendar, stops: Array) -> bool:
        """Whether the rows start about one unit apart, and none lasts much longer than that."""
        spacing = unit.to_times(self.later) - unit.to_times(self.earlier)
        lengths = unit.to_times(stops) - unit.to_times(self.starts)
        evenly_spaced = np.all(np.abs(spacing - 1) <= MONTH_LENGTH_TOLERANCE)
        return bool(evenly_spaced and np.all(lengths <= 1 + MONTH_LENGTH_TOLERANCE))


def candidate_units(days_apart: Range) -> list[Calendar]:
    """List the units in which consecutive rows may be consecutive periods, the preferred first."""
    shortest = float(days_apart.lowest or 1)
    in_months = [Calendar(length, in_months=True) for length in (12, 6, 3, 1)]
    in_days = [Calendar(length, in_months=False) for length in (shortest, 7, 1)]
    return in_months + in_days


def best_unit(units: list[Calendar], fit: CalendarFit) -> Calendar:
    """Choose the unit that fits the most pairs of rows, or else days.

    If the rows have stop dates, the unit must fit every row. Otherwise the pairs that it does not
    fit are later reported as gaps.
    """
    best = fit.n_consecutive.argmax()
    if not fit.n_pairs or fit.ruled_out[best]:
        return DAYS
    return units[best]
