"""Finds the eligible periods, each of which is the time zero of one person-trial.

See "Target trials" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, run_starts
from .._data.columns.table import ColumnTable
from .._data.follow_up.durations import in_days, refuse_timedelta
from .._data.follow_up.grid import is_whole
from .._data.known_weights import read_weights
from .._messages.arguments import check_option
from .._messages.formatting import format_value
from .histories.calendar import FLOOR_TOLERANCE, as_dates
from .histories.history import History
from .histories.periods import Periods

# A period matches a time in trials= if the two agree to this many decimals of a period.
_MATCHING_DECIMALS = 6


def find_time_zeros(history: History, eligible: str | None, trials: Any) -> Array:
    """Return the position of each person-trial's first period.

    ``eligible`` and ``trials`` are the arguments of those names. Without ``eligible``, only a
    person's first period of follow-up is eligible.
    """
    periods = history.periods
    only_first = isinstance(trials, str)
    is_time_zero = periods.in_follow_up
    if only_first:
        check_option("trials", trials, ("first",))
    elif trials is not None:
        is_time_zero &= _starts_at_any(periods, _listed_times(trials, periods))
    if eligible is None:
        is_time_zero &= periods.number == periods.entry[periods.person]
    else:
        is_time_zero &= history.evaluate_condition("eligible", eligible, needed=is_time_zero)

    positions = is_time_zero.nonzero()[0].astype(np.int32)
    if only_first:
        return positions[run_starts(periods.person[positions])]
    return positions


def _starts_at_any(periods: Periods, times: Array) -> Array:
    starts = np.round(periods.start_times(slice(None)) / periods.width, _MATCHING_DECIMALS)
    return np.isin(starts, np.round(times / periods.width, _MATCHING_DECIMALS))


def flat_list_of_times(trials: Any) -> list[Any]:
    """Read ``trials``, which may be one time or date, a list of them, or a list of lists."""
    items = list(trials) if np.iterable(trials) else [trials]
    listed = []
    for item in items:
        if np.ndim(item):
            listed.extend(item)
        else:
            listed.append(item)
    return listed


def _listed_times(trials: Any, periods: Periods) -> Array:
    """Return the times or dates in ``trials`` on the time scale of the periods."""
    listed = flat_list_of_times(trials)
    for time in listed:
        refuse_timedelta("trials", time, periods.grid.unit)
    series = pd.Series([in_days(time) for time in listed], dtype=object)

    calendar = periods.calendar
    if calendar is not None and not all(map(pd.api.types.is_number, series)):
        # A date stands for the unit of the calendar, such as the month, that holds it.
        return np.floor(calendar.to_times(as_dates(series, calendar.zone)) + FLOOR_TOLERANCE)
    times = series.to_numpy(dtype=float)
    if not periods.offsets.any_phase and not is_whole(np.abs(times) / periods.width):
        raise ValueError(
            f"trials must be starts of periods: multiples of {format_value(periods.width)}."
        )
    return times


def nobody_eligible_message(history: History, eligible: str | None) -> str:
    message = "Nobody is eligible for any trial. Check eligible= and trials=."
    if eligible is not None and history.depends_on_prior(history.columns_read(eligible)):
        message += " The treatment before a person's first row comes from prior_treatment=."
    return message


@dataclass(frozen=True)
class PersonTrials:
    """The person-trials: each is one person's follow-up from one eligible period.

    Attributes
    ----------
    start, end : (person-trials,) int
        Each has the periods ``start <= position < end``. `start` is its time zero, and `end` is
        where the person's data end or the horizon is reached.
    sampling_weight : (person-trials,) float
    """

    start: Array
    end: Array
    sampling_weight: Array

    @classmethod
    def starting_at(
        cls, time_zeros: Array, periods: Periods, horizon: int | None, weight_columns: list[str]
    ) -> "PersonTrials":
        """``horizon`` is in periods. The sampling weight is the product of the named columns."""
        end = periods.bounds[1:][periods.person[time_zeros]].astype(np.int32)
        if horizon is not None:
            # Capping the horizon keeps the sum within 32 bits.
            end = np.minimum(end, time_zeros + min(horizon, len(periods)))
        sampling_weight = np.ones(len(time_zeros))
        for name in weight_columns:
            series = periods.source.get_column(name).iloc[periods.row[time_zeros]]
            table = ColumnTable({}, series.index)
            table.add(name, series)
            sampling_weight *= read_weights("weights", name, table)
        return cls(time_zeros, end, sampling_weight)
