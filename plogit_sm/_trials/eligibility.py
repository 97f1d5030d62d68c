"""Finds the eligible periods, each of which is the time zero of one person-trial.

See "Target trials" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Array, run_starts
from .._data.columns.table import ColumnTable
from .._data.follow_up.durations import in_days, refuse_timedelta
from .._data.follow_up.grid import is_whole
from .._data.known_weights import read_weights
from .._messages.arguments import check_option
from .._messages.checks import check_totals
from .._messages.formatting import format_value
from .histories.calendar import FLOOR_TOLERANCE, as_dates
from .histories.history import History
from .histories.periods import Periods

# A period matches a time in trials= if the two agree to this many decimals of a period.
_MATCHING_DECIMALS = 6

# The conditions of ``eligible``, by name. It is empty if that was not given.
Criteria = dict[str, str]


class Attrition(NamedTuple):
    """The person-trials that are left after each step of the selection.

    The first step has all that are assessed. Each criterion is then a step, and so is ``trials``.

    Attributes
    ----------
    time_zeros : (person-trials,) int
        The position of the first period of each one that is left at the end.
    counts : (steps, 2) int
        The numbers of people and of person-trials.
    """

    time_zeros: Array
    counts: Array


def select_person_trials(history: History, criteria: Criteria, trials: Any) -> Attrition:
    """Apply ``eligible`` and ``trials``. With no criteria, only first periods are assessed."""
    periods = history.periods
    is_left = periods.in_follow_up
    if not criteria:
        is_left &= periods.number == periods.entry[periods.person]
    is_chosen = _is_chosen_start(periods, trials)
    counts = [_count(periods, is_left)]
    for holds in criteria_met(history, criteria, needed=is_left & is_chosen):
        is_left &= holds
        counts.append(_count(periods, is_left))

    time_zeros = (is_left & is_chosen).nonzero()[0].astype(np.int32)
    first_trials = run_starts(periods.person[time_zeros])
    if isinstance(trials, str):
        time_zeros = time_zeros[first_trials]
    if trials is not None:
        counts.append((len(first_trials), len(time_zeros)))
    return Attrition(time_zeros, np.array(counts))


def criteria_met(history: History, criteria: Criteria, needed: Array) -> list[Array]:
    """Mark the periods that meet each criterion.

    A criterion that is missing is not met. That is an error in a ``needed`` period, unless another
    criterion rules the period out, so the order of the criteria never matters to the trial.
    """
    values = [history.condition_values("eligible", condition) for condition in criteria.values()]
    may_be_eligible = needed.copy()
    for holds, missing in values:
        may_be_eligible &= holds | missing
    for condition, (_, missing) in zip(criteria.values(), values, strict=True):
        history.refuse_missing("eligible", condition, missing & may_be_eligible)
    return [holds for holds, _ in values]


def columns_in_criteria(history: History, criteria: Criteria) -> list[str]:
    return [name for condition in criteria.values() for name in history.columns_read(condition)]


def _count(periods: Periods, marked: Array) -> tuple[int, int]:
    person = periods.person[marked]
    return len(run_starts(person)), len(person)


def attrition_table(counts: Array, criteria: Criteria, trials: Any) -> pd.DataFrame:
    """Label everyone's `Attrition.counts`, for ``attrition()``."""
    steps = ["Assessed", *criteria]
    if trials is not None:
        steps.append("First eligible period" if isinstance(trials, str) else "Chosen start")
    index = pd.Index(steps, name="criterion")
    return pd.DataFrame(counts, index, columns=["people", "person_trials"], dtype=np.int64)


def _is_chosen_start(periods: Periods, trials: Any) -> Array:
    if isinstance(trials, str):
        check_option("trials", trials, ("first",))
    elif trials is not None:
        return _starts_at_any(periods, _listed_times(trials, periods))
    return np.ones(len(periods), dtype=bool)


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


def require_eligible(history: History, criteria: Criteria, attrition: Attrition) -> None:
    reads_prior = history.depends_on_prior(columns_in_criteria(history, criteria))
    check_totals(_refuse_nobody_eligible, attrition.counts[:, 1], list(criteria), reads_prior)


def _refuse_nobody_eligible(n_left: Array, criteria: list[str], reads_prior: bool) -> None:
    if n_left[-1]:
        return
    message = "Nobody is eligible for any trial. Check eligible= and trials=."
    unmet = [name for name, count in zip(criteria, n_left[1:], strict=False) if not count]
    if unmet and len(criteria) > 1:
        message += f" The criterion {unmet[0]!r} excludes the last of them."
    if reads_prior:
        message += " The treatment before a person's first row comes from prior_treatment=."
    raise ValueError(message)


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
