"""Quantities that change from day to day, and can be looked up for any period.

This is the one place where a period meets the records, so it is where looking ahead is ruled out.
See "From dated records to periods" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from .._arrays import Array
from .days import NEVER
from .tables import day_keys

_DAYS_IN_YEAR = 365.25


@dataclass(frozen=True)
class PeriodDays:
    """Some periods, in order of person and then of time.

    Attributes
    ----------
    person, first_day : (periods,) int
    last_known_day : (periods,) int
        The last day whose records the period may use. It is the day before `first_day`, or that day
        itself if the period begins with a change of treatment.
    """

    person: Array
    first_day: Array
    last_known_day: Array

    def window(self, within: int | None) -> tuple[Array, Array]:
        """Return the lowest and the highest key of the records that each period may use."""
        earliest = -NEVER if within is None else self.first_day - within
        return day_keys(self.person, earliest), day_keys(self.person, self.last_known_day)


class DayValues(Protocol):
    """A quantity that has a value in each period. With ``categories``, the values are codes."""

    @property
    def categories(self) -> pd.CategoricalDtype | None: ...

    def at(self, periods: PeriodDays) -> Array: ...


def _n_up_to(keys: Array, limits: Array) -> Array:
    """Count the sorted ``keys`` that are at most each limit."""
    if not len(limits):
        return np.zeros(0, dtype=np.int64)
    # Searching only these people's keys keeps the search in the processor's cache.
    low, high = np.searchsorted(keys, [limits.min(), limits.max()], side="right")
    return low + np.searchsorted(keys[low:high], limits, side="right")


@dataclass(frozen=True)
class LastValue:
    """A value that holds from the day of one record until the person's next.

    Attributes
    ----------
    keys, values : (records,)
        The `day_keys` of the records, which are sorted and distinct, and the value from then on.
    default : float
        The value if there is no record to use.
    within : int or None
        A record is used for at most this many days.
    categories : CategoricalDtype or None
    """

    keys: Array
    values: Array
    default: float
    within: int | None = None
    categories: pd.CategoricalDtype | None = None

    def at(self, periods: PeriodDays) -> Array:
        lowest, highest = periods.window(self.within)
        values = np.full(len(lowest), self.default, dtype=self.values.dtype)
        if len(self.keys):
            last = _n_up_to(self.keys, highest) - 1
            is_usable = (last >= 0) & (self.keys[last] >= lowest)
            np.copyto(values, self.values[last], where=is_usable)
        return values


@dataclass(frozen=True)
class RecordCount:
    """The number of a person's records so far, or ``within`` some days. ``keys`` are sorted."""

    keys: Array
    within: int | None
    categories = None

    def at(self, periods: PeriodDays) -> Array:
        lowest, highest = periods.window(self.within)
        return _n_up_to(self.keys, highest) - _n_up_to(self.keys, lowest - 1)


@dataclass(frozen=True)
class ElapsedYears:
    """The years since each person's ``day``. They are missing until that day has come."""

    day: Array
    categories = None

    def at(self, periods: PeriodDays) -> Array:
        days = periods.first_day - self.day[periods.person]
        return np.where(days >= 0, days / _DAYS_IN_YEAR, np.nan)
