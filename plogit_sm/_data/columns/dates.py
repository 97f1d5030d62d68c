"""Dates and their time zones.

A date with a zone keeps it. Where it meets a date without one, that date is taken to be local time
in the same zone.
"""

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
    """Return the zone of a date, or of a column of dates. Anything else has None."""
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
        # Different objects may stand for the same zone.
        zones_by_name = {str(zone): zone for zone in set(map(zone_of, series.dropna()))}
        zones = list(zones_by_name.values())
        if any(zones):
            in_utc = pd.to_datetime(series, utc=True)
            if len(zones) == 1:
                return in_utc.dt.tz_convert(zones[0]).array
            _check_days_in_utc(series, in_utc)
            return in_utc.array
    dates = pd.to_datetime(series)
    return dates.to_numpy() if zone_of(dates) is None else dates.array


def _check_days_in_utc(local: pd.Series, in_utc: pd.Series) -> None:
    local_day = np.array([getattr(value, "day", np.nan) for value in local], dtype=float)
    day_differs = in_utc.notna().to_numpy() & (local_day != in_utc.dt.day.to_numpy())
    check_totals(_warn_of_changed_days, Affected.rows(local.index, day_differs), repr(local.name))


def _warn_of_changed_days(rows: Affected, name: str) -> None:
    if rows:
        warn(
            f"{name} mixes time zones or offsets, so it is read in UTC, which changes the "
            f"calendar day in {rows}. Give it one zone, with "
            'pd.to_datetime(column, utc=True).dt.tz_convert("Europe/Berlin") or the like.',
            DataWarning,
        )


def dates_from_text(values: Array) -> pd.Series:
    """Parse dates, with NaT for text that is not one. If their offsets differ, use UTC."""
    # Given mixed offsets, some versions of pandas raise, and others return objects.
    with suppress(ValueError):
        dates = pd.Series(pd.to_datetime(values, errors="coerce"))
        if dates.dtype != object:
            return dates
    return pd.Series(pd.to_datetime(values, errors="coerce", utc=True))


def in_zone(dates: Dates, zone: Zone | None) -> Dates:
    """Express dates in a zone. If that is None, drop their zone and keep the local time."""
    index = pd.DatetimeIndex(dates)
    if zone is None:
        return index.tz_localize(None).to_numpy()
    if index.tz is not None:
        return index.tz_convert(zone).array
    # An hour that comes twice is taken as the first, and one that is skipped as the next.
    take_first = np.ones(len(index), dtype=bool)
    return index.tz_localize(zone, ambiguous=take_first, nonexistent="shift_forward").array


def with_default_zone(value: Any, zone: Zone | None) -> Any:
    """Give a zone to the dates in a constant that have none, within lists and a dict's keys too."""
    if zone is None:
        return value
    if type(value) in (list, tuple, set):
        return type(value)(with_default_zone(item, zone) for item in value)
    if type(value) is dict:
        return {with_default_zone(key, zone): item for key, item in value.items()}
    if isinstance(value, datetime.datetime | np.datetime64) and zone_of(value) is None:
        return in_zone([value], zone)[0]
    if isinstance(value, pd.DatetimeIndex) and value.tz is None:
        return pd.DatetimeIndex(in_zone(value, zone))
    return value
