"""Turns dates and ``pd.Period`` into numbers of days, weeks, months, quarters or years."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .. import _across as across
from .._data.grid import DAY
from .._data.zones import clean_dates, in_zone, zone_of
from .._engine.arrays import Array

_DAYS_IN_MONTH = 365.25 / 12
_EPOCH = np.datetime64("1970-01-01", "s")
_UNIT_NAMES = {(1, True): "month", (3, True): "quarter", (12, True): "year"}
_UNIT_NAMES |= {(1, False): "day", (7, False): "week"}
# Calendar months differ from their mean, and from 30 or 31 days, by less than this share.
ABOUT_ONE_PERIOD = 0.11


@dataclass(frozen=True)
class Calendar:
    """Time in units of ``length`` days, or months, from the unit numbered ``origin``.

    Dates are those of the local calendar in its ``zone``.
    """

    length: float
    in_months: bool
    origin: float = 0
    zone: datetime.tzinfo | None = None

    @property
    def unit(self) -> str:
        plain = f"{self.length:g}-{'month' if self.in_months else 'day'} period"
        return _UNIT_NAMES.get((int(self.length), self.in_months), plain)

    def numbers(self, dates: Array) -> Array:
        """Return the time of each date, with NaN for a missing one."""
        if not self.in_months:
            return (dates - _EPOCH) / DAY / self.length - self.origin
        month = dates.astype("datetime64[M]")
        begins = month.astype("datetime64[s]")
        ends = (month + 1).astype("datetime64[s]")
        months = month.astype(np.int64) + (dates - begins) / (ends - begins)
        return months / self.length - self.origin

    def dates(self, numbers: Array) -> Array:
        """Undo `numbers`."""
        counted = (numbers + self.origin) * self.length
        if not self.in_months:
            return _EPOCH + np.rint(counted * 86_400).astype("timedelta64[s]")
        whole = np.floor(counted + 1e-9)
        month = whole.astype(np.int64).astype("datetime64[M]")
        begins = month.astype("datetime64[s]")
        seconds = ((month + 1).astype("datetime64[s]") - begins).astype(np.int64)
        return begins + np.rint((counted - whole) * seconds).astype("timedelta64[s]")


def holds_dates(series: pd.Series) -> bool:
    if series.dtype.kind == "M" or isinstance(series.dtype, pd.PeriodDtype):
        return True
    if series.dtype != object:
        return False
    return across.anywhere(types.infer_dtype(series) in ("date", "datetime", "period"))


def as_dates(series: pd.Series, zone: datetime.tzinfo | None = None) -> Array:
    """Return local dates, in a zone or in their own. A period stands for its first day."""
    series = series.infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    dates = clean_dates(series)
    if zone is not None and zone_of(dates) is not None:
        dates = in_zone(dates, zone)
    return in_zone(dates, None).astype("datetime64[s]")


def calendar_of_periods(dtype: Any) -> Calendar | None:
    """Return the unit that a column of ``pd.Period`` states, if it is one and has whole days."""
    if not isinstance(dtype, pd.PeriodDtype):
        return None
    example = pd.PeriodIndex(["2001-01-01"], dtype=dtype)[0]
    days = ((example + 1).start_time - example.start_time).days
    if isinstance(dtype.freq, pd.offsets.MonthEnd | pd.offsets.QuarterEnd | pd.offsets.YearEnd):
        return Calendar(round(days / _DAYS_IN_MONTH), in_months=True)
    return Calendar(days, in_months=False) if days else None


def calendar_of_rows(starts: Array, stops: Array | None, previous: Array | None) -> Calendar:
    """Find the unit in which people's consecutive rows are consecutive periods; or else days.

    Parameters
    ----------
    starts, stops : (rows,) datetime64
        With stops, a unit other than the day must fit every row. Without, the one that fits most
        rows is chosen, and the others are later reported as gaps.
    previous : (rows,) int or None
        The same person's row before, or -1.
    """
    days = Calendar(1, in_months=False)
    if previous is None or not (n_pairs := across.count(previous >= 0)):
        return days
    later = starts[previous >= 0]
    earlier = starts[previous[previous >= 0]]
    days_apart = np.floor(days.numbers(later)) - np.floor(days.numbers(earlier))
    shortest = float(across.lowest(days_apart[days_apart > 0], 1))
    candidates = [Calendar(months, in_months=True) for months in (12, 6, 3, 1)]
    candidates += [Calendar(length, in_months=False) for length in (shortest, 7, 1)]

    def n_consecutive(unit: Calendar) -> int:
        steps = np.floor(unit.numbers(later)) - np.floor(unit.numbers(earlier))
        return int(np.count_nonzero(steps == 1))

    counts = across.total(np.array([n_consecutive(unit) for unit in candidates]))
    best = candidates[counts.argmax()]
    if stops is None:
        return best
    steps = best.numbers(later) - best.numbers(earlier)
    lengths = best.numbers(stops) - best.numbers(starts)
    regular = np.all(np.abs(steps - 1) <= ABOUT_ONE_PERIOD)
    regular &= np.all(lengths <= 1 + ABOUT_ONE_PERIOD)
    return best if across.everywhere(regular) and counts.max() == n_pairs else days
