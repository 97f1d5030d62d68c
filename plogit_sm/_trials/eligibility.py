"""Finds the periods that start a trial, and says when that rests on a guess or an accident."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, run_starts
from .._data.follow_up.durations import in_days, refuse_timedelta
from .._data.follow_up.grid import is_whole
from .._messages.arguments import check_option
from .._messages.formatting import format_value
from .histories.calendar import as_dates
from .histories.history import History
from .histories.periods import Periods


def trial_starts(history: History, eligible: str | None, trials: Any) -> Array:
    """Return the position of each person-trial's first period."""
    periods = history.periods
    candidates = periods.in_follow_up
    if eligible is None:
        candidates &= periods.number == periods.entry[periods.person]
    if isinstance(trials, str):
        check_option("trials", trials, ("first",))
    elif trials is not None:
        starts = np.round(periods.start_times(slice(None)) / periods.width, 6)
        candidates &= np.isin(starts, np.round(_listed_starts(trials, periods) / periods.width, 6))
    if eligible is not None:
        candidates &= history.holds("eligible", eligible, needed=candidates)
    positions = candidates.nonzero()[0].astype(np.int32)
    if isinstance(trials, str):
        return positions[run_starts(periods.person[positions])]
    return positions


def _listed_starts(trials: Any, periods: Periods) -> Array:
    listed = list(trials) if np.iterable(trials) else [trials]
    listed = [start for item in listed for start in (item if np.ndim(item) else [item])]
    for start in listed:
        refuse_timedelta("trials", start, periods.grid.unit)
    starts = pd.Series([in_days(start) for start in listed], dtype=object)
    if periods.calendar is not None and not all(map(pd.api.types.is_number, starts)):
        return np.floor(periods.calendar.to_times(as_dates(starts, periods.calendar.zone)) + 1e-9)
    times = starts.to_numpy(dtype=float)
    if not periods.offsets.shifted and not is_whole(np.abs(times) / periods.width):
        raise ValueError(
            f"trials must be starts of periods: multiples of {format_value(periods.width)}."
        )
    return times
