"""Turns dates and ``pd.Period`` into numbers of days, weeks, months, quarters or years."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._arrays import Array
from ..._data.columns.dates import DAY, clean_dates, in_zone, zone_of
from ..._sums import Range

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

    def to_times(self, dates: Array) -> Array:
        """Return the time of each date, with NaN for a missing one."""
        if not self.in_months:
            return (dates - _EPOCH) / DAY / self.length - self.origin
        month = dates.astype("datetime64[M]")
        begins = month.astype("datetime64[s]")
        ends = (month + 1).astype("datetime64[s]")
        months = month.astype(np.int64) + (dates - begins) / (ends - begins)
        return months / self.length - self.origin

    def to_dates(self, numbers: Array) -> Array:
        """Undo `numbers`."""
        counted = (numbers + self.origin) * self.length
        if not self.in_months:
            return _EPOCH + np.rint(counted * 86_400).astype("timedelta64[s]")
        whole = np.floor(counted + 1e-9)
        month = whole.astype(np.int64).astype("datetime64[M]")
        begins = month.astype("datetime64[s]")
        seconds = ((month + 1).astype("datetime64[s]") - begins).astype(np.int64)
        return begins + np.rint((counted - whole) * seconds).astype("timedelta64[s]")


DAYS = Calendar(1, in_months=False)


def holds_dates(series: pd.Series) -> bool:
    if series.dtype.kind == "M" or isinstance(series.dtype, pd.PeriodDtype):
        return True
    if series.dtype != object:
        return False
    return types.infer_dtype(series) in ("date", "datetime", "period")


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


@dataclass(frozen=True)
class DatedRows:
    """Some rows' dates: all their ``starts`` and any ``stops``, and those of consecutive rows."""

    starts: Array
    stops: Array | None
    earlier: Array
    later: Array

    def days_apart(self) -> Range:
        """Return the range of the positive numbers of days from one row to the next."""
        steps = self._steps(DAYS)
        return Range.of(steps[steps > 0])

    def _steps(self, unit: Calendar) -> Array:
        return np.floor(unit.to_times(self.later)) - np.floor(unit.to_times(self.earlier))

    def fits(self, units: list[Calendar]) -> tuple[int, Array, Array]:
        """Count the pairs of rows, and those that are consecutive in each unit.

        Also mark the units that some row with a stop does not fit.
        """
        consecutive = np.array([np.count_nonzero(self._steps(unit) == 1) for unit in units])
        irregular = np.zeros(len(units), dtype=bool)
        for number, unit in enumerate(units):
            if self.stops is not None and consecutive[number] == len(self.later):
                steps = unit.to_times(self.later) - unit.to_times(self.earlier)
                lengths = unit.to_times(self.stops) - unit.to_times(self.starts)
                regular = np.all(np.abs(steps - 1) <= ABOUT_ONE_PERIOD)
                irregular[number] = not (regular and np.all(lengths <= 1 + ABOUT_ONE_PERIOD))
            elif self.stops is not None:
                irregular[number] = True
        return len(self.later), consecutive, irregular


def candidate_units(days_apart: Range) -> list[Calendar]:
    """List the units in which people's consecutive rows may be consecutive periods."""
    shortest = float(days_apart.lowest or 1)
    months = [Calendar(length, in_months=True) for length in (12, 6, 3, 1)]
    return months + [Calendar(length, in_months=False) for length in (shortest, 7, 1)]


def best_unit(units: list[Calendar], fits: tuple[int, Array, Array]) -> Calendar:
    """Choose the unit that fits most rows, from `DatedRows.fits`; or else days.

    With stops, it must fit every row. Without, the others are later reported as gaps.
    """
    n_pairs, consecutive, irregular = fits
    best = consecutive.argmax()
    return units[best] if n_pairs and not irregular[best] else DAYS
