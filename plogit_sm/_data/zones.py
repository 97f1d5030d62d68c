"""Dates with a time zone, which keep it. Beside them, a date without one is local to that zone."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across

# Dates as a clean column holds them: a NumPy array or, with a zone, pandas' own array.
Dates = Any


def zone_of(values: Any) -> datetime.tzinfo | None:
    return getattr(values.dtype, "tz", None)


def clean_dates(series: pd.Series) -> Dates:
    """Convert a column of dates. If objects differ in zone, each counts as its own clock shows."""
    if series.dtype == object:
        zones = {getattr(value, "tzinfo", None) for value in series.dropna()}
        by_name = across.agreed({str(zone): zone for zone in zones}, _merged)
        if len(by_name) == 1 and (zone := next(iter(by_name.values()))) is not None:
            return pd.to_datetime(series, utc=True).dt.tz_convert(zone).array
        if any(by_name.values()):
            series = series.map(_without_zone)
    dates = pd.to_datetime(series)
    return dates.to_numpy() if zone_of(dates) is None else dates.array


def _merged(left: dict[str, Any], right: dict[str, Any]) -> dict[str, Any]:
    return left | right


def _without_zone(value: Any) -> Any:
    return value if getattr(value, "tzinfo", None) is None else value.replace(tzinfo=None)


def in_zone(dates: Dates, zone: datetime.tzinfo | None) -> Dates:
    """Give dates this zone. For None, return them as their own clocks show them."""
    index = pd.DatetimeIndex(dates)
    if zone is None:
        return index.tz_localize(None).to_numpy()
    if index.tz is not None:
        return index.tz_convert(zone).array
    # An hour that comes twice is taken as the first, and one that is skipped as the next.
    first = np.ones(len(index), dtype=bool)
    return index.tz_localize(zone, ambiguous=first, nonexistent="shift_forward").array


def lacks_zone(value: Any) -> bool:
    """Whether something is a date without a zone, or holds such dates."""
    if isinstance(value, list | tuple | set):
        return any(map(lacks_zone, value))
    if isinstance(value, datetime.date):
        return value is not pd.NaT and getattr(value, "tzinfo", None) is None
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind == "M"
