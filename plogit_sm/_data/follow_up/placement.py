"""Chooses the grid from everyone's follow-up times, and places the rows on it.

Each partition summarises its times as `ObservedTimes`. Their total gives a `GridPlacement`, which
turns the times of any partition's rows into a `FollowUp`.

See "The model" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import Diagnostic, check_totals, note_count, warn
from ..._messages.formatting import Affected, format_count, format_value
from ..._sums import Range
from ...exceptions import DataWarning
from .grid import DECIMAL_YEAR_NOISE, MAX_INTERVALS, MIN_NOISE, TimeGrid, is_whole
from .people import People

# A time below this share of the longest one is a rounded zero.
_ZERO_SHARE = 1e-15
# Times up to this share past the horizon may yet prove to be tied with it.
_HORIZON_MARGIN = 1e-6


@dataclass
class FollowUp:
    """When each row is at risk, and how it ends.

    Row i is at risk (R_ik = 1) in the intervals ``start[i] <= k < stop[i]``. If it has an event,
    that is in the last of them.

    Attributes
    ----------
    time : (rows,)
        The time at which it ends, which is the horizon at the latest.
    entry : (rows,) or None
        The time at which it begins, if that is not 0 for all.
    start, stop : (rows,) int
        Its first interval, and the one after its last.
    cause : (rows,) int
        0 if it ends without an event, and otherwise the cause j = 1, 2, ...
    """

    time: Array
    entry: Array | None
    start: Array
    stop: Array
    cause: Array


@dataclass(frozen=True)
class ObservedTimes:
    """What the grid needs to know of some people's follow-up times. It adds up over people.

    Attributes
    ----------
    extremes : Range
    fractional : bool
        Whether any time is not a whole number.
    candidate_ends : (times,) or None
        If no width is given, the times up to the horizon, at which an uneven grid would end its
        intervals. None if there are too many for partitions to share.
    """

    extremes: Range
    fractional: bool
    candidate_ends: Array | None

    @classmethod
    def of(
        cls, time: Array, width: float | None, horizon: float | None, noise: float
    ) -> "ObservedTimes":
        fractional = not is_whole(time, max(noise, MIN_NOISE))
        if width is not None:
            ends = time[:0]
        elif horizon is not None:
            ends = time[time <= horizon * (1 + _HORIZON_MARGIN)]
        else:
            ends = time
        # Whole numbers have many ties, and the grid sorts out those of fractional times.
        return cls(Range.of(time), fractional, ends if fractional else pd.unique(ends))

    def __add__(self, other: "ObservedTimes") -> "ObservedTimes":
        ends = None
        if self.candidate_ends is not None and other.candidate_ends is not None:
            ends = np.union1d(self.candidate_ends, other.candidate_ends)
            if len(ends) > MAX_INTERVALS:
                ends = None
        return ObservedTimes(
            extremes=self.extremes + other.extremes,
            fractional=self.fractional or other.fractional,
            candidate_ends=ends,
        )


@dataclass(frozen=True)
class _TimeLimits:
    """The two ends at which follow-up times are cut.

    Attributes
    ----------
    zero : float or None
        Times up to this count as 0. None if there are entry times.
    censoring_time : float or None
        Those who are followed past the horizon are censored at this time. None if nobody is.
    tolerance : float
        Times that differ by less than this share are equal.
    """

    zero: float | None
    censoring_time: float | None
    tolerance: float

    def is_zero(self, time: Array) -> Array:
        if self.zero is None:
            return np.zeros(len(time), dtype=bool)
        return time <= self.zero

    def is_censored(self, time: Array) -> Array:
        if self.censoring_time is None:
            return np.zeros(len(time), dtype=bool)
        return time > self.censoring_time * (1 + self.tolerance)

    def cut(self, time: Array) -> Array:
        is_zero = self.is_zero(time)
        if is_zero.any():
            time = np.where(is_zero, 0, time)
        if self.censoring_time is not None:
            time = np.where(self.is_censored(time), self.censoring_time, time)
        return time


@dataclass(frozen=True)
class GridPlacement:
    """A grid, and the rules by which times are made to fit it.

    Attributes
    ----------
    grid : TimeGrid
    horizon : float or None
        The user's horizon, if anyone is followed past it.
    limits : _TimeLimits
    """

    grid: TimeGrid
    horizon: float | None
    limits: _TimeLimits

    @classmethod
    def of(
        cls,
        times: ObservedTimes,
        *,
        width: float | None,
        horizon: float | None,
        noise: float,
        has_entry: bool,
    ) -> "GridPlacement":
        """Choose the grid, given everyone's ``times`` and the user's ``width`` and ``horizon``."""
        _require_usable_times(times)
        longest = times.extremes.highest
        # Fractional times are often differences of far larger numbers, such as years.
        tolerance = max(noise, DECIMAL_YEAR_NOISE if times.fractional else MIN_NOISE)
        if horizon is not None and horizon * (1 + tolerance) >= longest:
            horizon = None

        censoring_time = horizon
        if horizon is not None and width is not None:
            _check_horizon_ends_interval(horizon, width, noise)
        elif horizon is not None and horizon >= 1 and not times.fractional:
            # No whole-number time lies between a fractional horizon and its floor.
            censoring_time = float(np.floor(horizon + 1e-9))
        zero = None if has_entry else _ZERO_SHARE * longest
        limits = _TimeLimits(zero, censoring_time, tolerance)

        ends = np.array([longest], dtype=float)
        if times.candidate_ends is not None:
            ends = np.append(times.candidate_ends, longest)
        grid = TimeGrid.covering(limits.cut(ends), width, noise)
        if horizon is not None:
            grid = replace(grid, max_time=max(grid.max_time, horizon))
        return cls(grid, horizon, limits)

    def place(self, time: Array, entry: Array | None, cause: Array, people: People) -> FollowUp:
        """Censor each row at the horizon, and find the intervals in which it is at risk.

        Those are all the intervals that (entry, time] touches. This also marks the rows of
        ``people`` that begin after the horizon.
        """
        if entry is not None:
            _check_spans(time, entry, cause, people, tolerance=self.limits.tolerance)
        is_zero = self.limits.is_zero(time)
        check_totals(_times_of_zero, (np.count_nonzero(is_zero), people.affected(is_zero)))
        if self.horizon is not None:
            is_censored = self.limits.is_censored(time) & ~is_zero
            check_totals(_later_events, np.count_nonzero(cause[is_censored]), self.horizon)
            cause = np.where(is_censored, 0, cause).astype(np.int8)
        time = self.limits.cut(time)

        stop = np.minimum(self.grid.n_started(time), self.grid.size)
        if entry is None:
            start = np.zeros(len(time), dtype=np.int64)
        else:
            # A row that begins after the horizon gets no intervals.
            has_length = entry < time * (1 - self.limits.tolerance)
            start = np.where(has_length, self.grid.n_completed(entry), stop)
            # An event needs an interval, even if rounding leaves its row none.
            start = np.minimum(start, stop - (cause > 0))
            if people.previous_row is not None:
                start, cause = assign_shared_intervals(start, stop, cause, people.previous_row)
            note_count(
                np.count_nonzero(start >= stop),
                "row",
                "No time at risk is added by {}. Such a row begins after the horizon, or lies "
                "within an interval that the person's previous row already covers, in which case "
                "any event in it is counted in that interval.",
            )
        if people.previous_row is not None:
            people.after_horizon = start >= self.grid.size
        return FollowUp(time=time, entry=entry, start=start, stop=stop, cause=cause)


def assign_shared_intervals(
    start: Array, stop: Array, cause: Array, previous: Array
) -> tuple[Array, Array]:
    """Give an interval that several of a person's rows touch, and its event, to the first of them.

    The arguments are those of `FollowUp`, and `People.previous_row`. Return the new ``start`` and
    ``cause``.
    """
    start = np.where(previous >= 0, np.maximum(start, stop[previous]), start)
    is_empty = start >= stop
    cause = cause.copy()
    while True:
        # Pass each event of a row with no interval back by one row, until none is left.
        stranded = (is_empty & (cause > 0)).nonzero()[0]
        if not len(stranded):
            return start, cause
        cause[previous[stranded]] = cause[stranded]
        cause[stranded] = 0


def _require_usable_times(times: ObservedTimes) -> None:
    if not times.extremes.highest:
        raise ValueError("Every follow-up time is 0. Check the column on the left of the formula.")
    if times.candidate_ends is None and times.fractional:
        raise ValueError(
            f"There are over {MAX_INTERVALS:,} different follow-up times, too many for every "
            "partition to share. Pass interval=, such as a day in their units."
        )


def _check_horizon_ends_interval(horizon: float, width: float, noise: float) -> None:
    if not is_whole(np.array([horizon / width]), max(noise, MIN_NOISE)):
        warn(
            f"horizon={format_value(horizon)} falls inside an interval of width "
            f"{format_value(width)}, so the last interval lacks its later events. Use a multiple "
            "of the width.",
            DataWarning,
        )


def _check_spans(time: Array, entry: Array, cause: Array, people: People, tolerance: float) -> None:
    """Refuse rows that have no length, that overlap, or that follow a person's event."""
    is_backwards = entry >= time * (1 - tolerance)
    if is_backwards.any():
        raise ValueError(
            f"Entry is at or after the follow-up time for {people.describe(is_backwards)}. A row "
            "covers (entry, time]; correct those rows, or leave them out with subset=."
        )
    previous = people.previous_row
    if previous is None:
        return
    has_previous = previous >= 0
    overlaps = has_previous & (entry < time[previous] * (1 - tolerance))
    if overlaps.any():
        raise ValueError(
            f"Rows overlap in time for {people.describe(overlaps)}. Start each row at or after the "
            "end of the one before."
        )
    follows_event = has_previous & (cause[previous] > 0)
    if follows_event.any():
        raise ValueError(
            f"There are rows after the event for {people.describe(follows_event)}. Mark the event "
            "on a person's last row only, and remove what follows it."
        )


def _times_of_zero(totals: tuple[int, Affected]) -> Iterator[Diagnostic]:
    n_rows, people = totals
    if n_rows:
        warn(
            f"A time of 0 counts in the first interval: {people}. If they were never at risk, "
            "leave them out with subset=. But if they are clones who were artificially censored "
            "at time zero, leaving them out causes bias: add one interval to everyone's time "
            "instead, so that IPCW can weight for their censoring.",
            DataWarning,
        )
        # The note outlives remove_data(), so it names nobody.
        yield f"A time of 0 counts in the first interval: {format_count(n_rows, 'row')}.", None


def _later_events(n_events: int, horizon: float) -> Iterator[Diagnostic]:
    events = format_count(n_events, "later event")
    yield f"Everyone is censored at {format_value(horizon)}, which leaves out {events}.", None
