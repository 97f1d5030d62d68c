"""Dates with a time zone, which keep it. Beside them, a date without one is local to that zone."""

import datetime
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import check_totals, warn
from ..._messages.formatting import Affected
from ...exceptions import DataWarning

DAY = np.timedelta64(1, "D")

# Dates as a clean column holds them: a NumPy array or, with a zone, pandas' own array.
Dates = Any
Zone = datetime.tzinfo


def zone_of(values: Any) -> Zone | None:
    """Return the zone of a date, or of a column of dates."""
    if isinstance(values, datetime.datetime):
        return values.tzinfo
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return getattr(dtype, "tz", None)


def first_zone(values: Iterable[Any]) -> Zone | None:
    return next((zone for zone in map(zone_of, values) if zone is not None), None)


def clean_dates(series: pd.Series) -> Dates:
    """Convert a column of dates. Objects in several zones can only be held in UTC."""
    if series.dtype == object:
        zones = {str(zone): zone for zone in set(map(zone_of, series.dropna()))}
        if any(zones.values()):
            instants = pd.to_datetime(series, utc=True)
            if len(zones) == 1:
                return instants.dt.tz_convert(*zones.values()).array
            _warn_of_other_days(series, instants)
            return instants.array
    dates = pd.to_datetime(series)
    return dates.to_numpy() if zone_of(dates) is None else dates.array


def _warn_of_other_days(series: pd.Series, instants: pd.Series) -> None:
    local_days = np.array([getattr(value, "day", np.nan) for value in series], dtype=float)
    moved = instants.notna().to_numpy() & (local_days != instants.dt.day.to_numpy())
    check_totals(_warn_of_moved_days, Affected.rows(series.index, moved), repr(series.name))


def _warn_of_moved_days(moved: Affected, name: str) -> None:
    if moved:
        warn(
            f"{name} mixes time zones or offsets, so it is read in UTC, where the day is "
            f"another in {moved}. Give it one zone, with "
            'pd.to_datetime(column, utc=True).dt.tz_convert("Europe/Berlin") or the like.',
            DataWarning,
        )


def dates_from_text(values: Array) -> pd.Series:
    """Parse dates, with NaT for what is none. Their offsets from UTC may differ."""
    with suppress(ValueError):
        dates = pd.Series(pd.to_datetime(values, errors="coerce"))
        if dates.dtype != object:
            return dates
    return pd.Series(pd.to_datetime(values, errors="coerce", utc=True))


def in_zone(dates: Dates, zone: Zone | None) -> Dates:
    """Give dates this zone. For None, drop theirs and keep the local time."""
    index = pd.DatetimeIndex(dates)
    if zone is None:
        return index.tz_localize(None).to_numpy()
    if index.tz is not None:
        return index.tz_convert(zone).array
    # An hour that comes twice is taken as the first, and one that is skipped as the next.
    first = np.ones(len(index), dtype=bool)
    return index.tz_localize(zone, ambiguous=first, nonexistent="shift_forward").array


def localised(value: Any, zone: Zone) -> Any:
    """Give a zone to a constant's times that have none, within lists and keys too."""
    if type(value) in (list, tuple, set):
        return type(value)(localised(item, zone) for item in value)
    if type(value) is dict:
        return {localised(key, zone): item for key, item in value.items()}
    if isinstance(value, datetime.datetime | np.datetime64) and zone_of(value) is None:
        return in_zone([value], zone)[0]
    if isinstance(value, pd.DatetimeIndex) and value.tz is None:
        return pd.DatetimeIndex(in_zone(value, zone))
    return value
