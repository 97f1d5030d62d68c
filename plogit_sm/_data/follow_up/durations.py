"""Reads lengths of time, in columns and in arguments, as floats. A timedelta counts in days."""

import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import check_totals
from ..._messages.formatting import Affected
from ..._sums import Range
from ..columns.cleaning import CleanColumn, as_finite_floats
from ..columns.dates import DAY

_HOUR = np.timedelta64(1, "h")
# A time that is below zero by less than this share of the longest time is a rounded zero.
_ROUNDING = 1e-12


def read_durations(label: str, column: CleanColumn, index: pd.Index, exact: bool = False) -> Array:
    """Read a column of times since the start of follow-up. ``label`` names it in errors.

    With ``exact``, timedeltas are never rounded to whole days; see `timedeltas_in_days`.
    """
    if column.dtype.kind == "M":
        raise ValueError(
            f"{label} holds dates, not durations. Subtract the date at which follow-up starts; "
            "the difference is read in days."
        )
    if column.dtype == bool:
        raise ValueError(
            f"{label} is boolean. The time goes on the left of the formula, and the event in "
            "status=."
        )
    if column.dtype.kind == "m":
        times = timedeltas_in_days(column, exact)
    else:
        times = as_finite_floats(label, column, index)
    is_negative = times < -_ROUNDING * np.abs(times).max(initial=0)
    check_totals(_refuse_negative, (Affected.rows(index, is_negative), Range.of(times)), label)
    return np.maximum(times, 0)


def _refuse_negative(totals: tuple[Affected, Range], label: str) -> None:
    rows, extremes = totals
    # Beside another partition's longer times, these may prove to be rounded zeros after all.
    if rows and extremes.lowest < -_ROUNDING * extremes.highest:
        raise ValueError(
            f"{label} is negative in {rows}. Times count from the start of follow-up; correct "
            "those rows, or leave them out with subset=."
        )


def timedeltas_in_days(durations: Array, exact: bool = False) -> Array:
    """Convert timedeltas to days.

    Between two midnights in a time zone, daylight saving may add an hour or take one away. If that
    is all that keeps a column from whole days, it is rounded, since the hour would move events to
    another interval. Pass ``exact`` if another partition's values show that it is more than that.
    """
    days = durations / DAY
    return days if exact or has_fractional_days(durations) else np.rint(days)


def has_fractional_days(durations: Array) -> bool:
    """Whether any timedelta is further from whole days than daylight saving explains."""
    days = durations / DAY
    hours_off = np.abs(durations - np.rint(days).astype(np.int64) * DAY) / _HOUR
    # A single hour is just that, and not zero days with a change of the clocks.
    is_daylight_saving = (hours_off == 1) & (np.abs(days) > 0.5)
    return not ((hours_off == 0) | is_daylight_saving).all()


def in_days(value: object) -> Any:
    """Convert one timedelta to days, and leave anything else as it is."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(days=1)
    return value


def positive_duration(name: str, value: object) -> float | None:
    """Read an optional argument such as ``horizon``, which is a number or a timedelta."""
    length = in_days(value)
    if length is None:
        return None
    is_number = isinstance(length, numbers.Real) and not isinstance(length, bool)
    if not is_number or not 0 < float(length) < np.inf:
        raise ValueError(f"{name}={length!r} must be a positive number, in the follow-up's units.")
    return float(length)


def refuse_timedelta(name: str, value: object, unit: str | None) -> None:
    """Refuse a timedelta, which is read in days, where time is counted in another ``unit``."""
    if unit not in (None, "day") and isinstance(value, datetime.timedelta | np.timedelta64):
        raise ValueError(f"Time is counted in {unit}s here, so give {name} as a number of those.")
