"""The intervals into which time is cut. Interval k, counted from zero, ends at ``ends(k)``.

Dates with a time zone, which keep it. Beside them, a date without one is local to that zone.

Follow-up times, events, entries and people, checked and placed on the grid.
"""

import datetime
import numbers as number_types
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import check_totals
from ..._messages.formatting import Affected
from ..._sums import Range
from ..columns.cleaning import CleanColumn, as_finite_floats
from ..columns.dates import DAY


def in_days(value: object) -> Any:
    """Convert durations to days, and leave anything else as it is."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(days=1)
    return value


def refuse_timedelta(name: str, value: object, unit: str | None) -> None:
    """A timedelta is read in days, which a calendar's ``unit`` may not be."""
    if unit not in (None, "day") and isinstance(value, datetime.timedelta | np.timedelta64):
        raise ValueError(f"Time is counted in {unit}s here, so give {name} as a number of those.")


_HOUR = np.timedelta64(1, "h")


def timedeltas_in_days(durations: Array, exact: bool = False) -> Array:
    """Return timedeltas in days.

    Between zoned midnights, daylight saving adds an hour or takes one. If that is all that keeps
    a column from whole days, it is undone, since the hour would move events to another interval.
    ``exact`` says that other people's values show it to be more than that.
    """
    days = durations / DAY
    return days if exact or has_fractional_days(durations) else np.rint(days)


def has_fractional_days(durations: Array) -> bool:
    """Whether any timedelta is further from whole days than daylight saving explains."""
    days = durations / DAY
    hours_off = np.abs(durations - np.rint(days).astype(np.int64) * DAY) / _HOUR
    return not ((hours_off == 0) | ((hours_off == 1) & (np.abs(days) > 0.5))).all()


# A time is negative if it is further below zero than this share of the longest.
_ROUNDING = 1e-12


def read_durations(label: str, column: CleanColumn, index: pd.Index, exact: bool = False) -> Array:
    """Read times from the start of follow-up. ``exact`` is as in `timedeltas_in_days`."""
    if column.dtype.kind == "M":
        raise ValueError(
            f"{label} holds dates, not durations. Subtract the date at which follow-up starts; "
            "the difference is read in days."
        )
    if column.dtype == bool:
        raise ValueError(
            f"{label} is boolean. The time goes on the left, and the event in status=."
        )
    values = (
        timedeltas_in_days(column, exact)
        if column.dtype.kind == "m"
        else as_finite_floats(label, column, index)
    )
    extremes = Range.of(values)
    negative = values < -_ROUNDING * np.abs(values).max(initial=0)
    check_totals(_refuse_negative, (Affected.rows(index, negative), extremes), label)
    return np.maximum(values, 0)


def _refuse_negative(totals: tuple[Affected, Range], label: str) -> None:
    rows, extremes = totals
    if rows and extremes.lowest < -_ROUNDING * extremes.highest:
        raise ValueError(
            f"{label} is negative in {rows}. Times count from the start of follow-up; correct "
            "those rows, or leave them out with subset=."
        )


def positive_duration(name: str, value: object) -> float | None:
    value = in_days(value)
    if value is None:
        return None
    if (
        isinstance(value, bool)
        or not isinstance(value, number_types.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name}={value!r} must be a positive number, in the follow-up's units.")
    return float(value)
