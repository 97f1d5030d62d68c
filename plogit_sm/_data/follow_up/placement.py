"""Chooses the grid from everyone's follow-up times, and places some people's rows on it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import Diagnostic, check_totals, note_count, warn
from ..._messages.formatting import Affected, format_count, format_value
from ..._sums import Range
from ...exceptions import DataWarning
from .grid import DECIMAL_YEAR_NOISE, MAX_INTERVALS, TimeGrid, is_whole
from .people import People


@dataclass
class FollowUp:
    """Each row is at risk in the intervals ``start <= k < stop``; see `Sample`.

    It ends at ``time``, the horizon at the latest, by a ``cause``: 0 if censored, or else 1, 2, ...
    """

    time: Array
    entry: Array | None
    start: Array
    stop: Array
    cause: Array


def assign_shared_intervals(
    start: Array, stop: Array, cause: Array, previous: Array
) -> tuple[Array, Array]:
    """Give an interval that several of a person's rows touch, and its event, to the first."""
    start = np.where(previous >= 0, np.maximum(start, stop[previous]), start)
    cause = cause.copy()
    while len(stranded := ((cause > 0) & (start >= stop)).nonzero()[0]):
        cause[previous[stranded]], cause[stranded] = cause[stranded], 0
    return start, cause


_TIED = 2e-12


@dataclass(frozen=True)
class ObservedTimes:
    """Follow-up times: their ``extremes``, and those that are ``distinct`` up to the horizon.

    The last are only needed without a width, and are None if partitions have too many to share.
    """

    extremes: Range
    fractional: bool
    distinct: Array | None

    @classmethod
    def of(
        cls, time: Array, width: float | None, horizon: float | None, noise: float
    ) -> "ObservedTimes":
        fractional = not is_whole(time, max(noise, _TIED))
        within = time if horizon is None else time[time <= horizon * (1 + 1e-6)]
        if width is not None:
            within = within[:0]
        return cls(Range.of(time), fractional, within if fractional else pd.unique(within))

    def __add__(self, other: "ObservedTimes") -> "ObservedTimes":
        distinct = None
        if self.distinct is not None and other.distinct is not None:
            distinct = np.union1d(self.distinct, other.distinct)
            distinct = distinct if len(distinct) <= MAX_INTERVALS else None
        return ObservedTimes(
            self.extremes + other.extremes, self.fractional or other.fractional, distinct
        )


@dataclass(frozen=True)
class GridPlacement:
    """A grid, and how times are rounded and cut to fit it.

    Attributes
    ----------
    zero : float or None
        Without entry times, those up to this count as 0.
    tolerance : float
        Times that differ by less than this share are equal.
    horizon, end : float or None
        If anyone is followed past the horizon: it, and the time at which they are censored.
    """

    grid: TimeGrid
    zero: float | None
    tolerance: float
    horizon: float | None
    end: float | None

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
        longest = times.extremes.highest
        if not longest:
            raise ValueError(
                "Every follow-up time is 0. Check the column on the left of the formula."
            )
        if times.distinct is None and times.fractional:
            raise ValueError(
                f"There are over {MAX_INTERVALS:,} different follow-up times, too many for every "
                "partition to share. Pass interval=, such as a day in their units."
            )
        # Fractional times are often differences of far larger numbers, such as years.
        tolerance = max(noise, DECIMAL_YEAR_NOISE if times.fractional else _TIED)
        if horizon is not None and horizon * (1 + tolerance) >= longest:
            horizon = None
        end = horizon
        if horizon is not None and width is None and horizon >= 1 and not times.fractional:
            # No whole-number time lies between a fractional horizon and its floor.
            end = float(np.floor(horizon + 1e-9))
        if end and width and not is_whole(np.array([end / width]), max(noise, _TIED)):
            warn(
                f"horizon={format_value(end)} falls inside an interval of width {format_value(width)}, so the "
                "last interval lacks its later events. Use a multiple of the width.",
                DataWarning,
            )
        zero = None if has_entry else 1e-15 * longest
        rules = cls(TimeGrid(0, 0.0), zero, tolerance, horizon, end)
        examples = np.append([] if times.distinct is None else times.distinct, longest)
        grid = TimeGrid.covering(rules._cut(examples)[0], width, noise)
        return replace(rules, grid=replace(grid, max_time=max(grid.max_time, horizon or 0)))

    def _cut(self, time: Array) -> tuple[Array, Array, Array]:
        """Return the times as they count, and which of them were zero, or past the horizon."""
        zeros = np.zeros(len(time), dtype=bool) if self.zero is None else time <= self.zero
        time = np.where(zeros, 0, time) if zeros.any() else time
        if self.end is None:
            return time, zeros, np.zeros(len(time), dtype=bool)
        late = time > self.end * (1 + self.tolerance)
        return np.where(late, self.end, time), zeros, late

    def place(self, time: Array, entry: Array | None, cause: Array, people: People) -> FollowUp:
        """Censor each row at the horizon, and put it on the grid."""
        grid = self.grid
        if entry is not None:
            check_rows(time, entry, cause, people, self.tolerance)
        time, zeros, late = self._cut(time)
        check_totals(_times_of_zero, (np.count_nonzero(zeros), people.affected(zeros)))
        if self.horizon is not None:
            check_totals(_later_events, np.count_nonzero(cause[late]), self.horizon)
            cause = np.where(late, 0, cause).astype(np.int8)
        stop = np.minimum(grid.n_started(time), grid.size)
        start = np.zeros(len(time), dtype=np.int64)
        if entry is not None:
            start = np.where(entry < time * (1 - self.tolerance), grid.n_completed(entry), stop)
            start = np.minimum(start, stop - (cause > 0))
            if people.previous_row is not None:
                start, cause = assign_shared_intervals(start, stop, cause, people.previous_row)
            note_count(
                np.count_nonzero(start >= stop),
                "row",
                "No interval belongs to {}, which begin after the horizon or within an interval "
                "that the person's earlier row holds; any event is kept.",
            )
        if people.previous_row is not None:
            people.after_horizon = start >= grid.size
        return FollowUp(time, entry, start, stop, cause)


def _times_of_zero(totals: tuple[int, Affected]) -> Iterator[Diagnostic]:
    n_rows, people = totals
    if n_rows:
        warn(
            f"A time of 0 counts in the first interval: {people}. If they were never at risk, "
            "leave them out with subset=. That is biased for clones who deviate at once: add one "
            "interval to everyone's time instead, so that IPCW can weight for them.",
            DataWarning,
        )
        # The note outlives remove_data(), so it names nobody.
        yield f"A time of 0 counts in the first interval: {format_count(n_rows, 'row')}.", None


def _later_events(count: int, horizon: float) -> Iterator[Diagnostic]:
    lost = format_count(count, "later event")
    yield f"Everyone is censored at {format_value(horizon)}, which leaves out {lost}.", None


def check_rows(time: Array, entry: Array, cause: Array, people: People, tolerance: float) -> None:
    backwards = entry >= time * (1 - tolerance)
    if backwards.any():
        raise ValueError(
            f"Entry is at or after the follow-up time for {people.describe(backwards)}. A row covers "
            "(entry, time]; correct those rows, or leave them out with subset=."
        )
    if people.previous_row is None:
        return
    follows = people.previous_row >= 0
    overlapping = follows & (entry < time[people.previous_row] * (1 - tolerance))
    if overlapping.any():
        raise ValueError(
            f"Rows overlap in time for {people.describe(overlapping)}. Start each row at or after the "
            "end of the one before."
        )
    after_event = follows & (cause[people.previous_row] > 0)
    if after_event.any():
        raise ValueError(
            f"There are rows after the event for {people.describe(after_event)}. Mark the event on a "
            "person's last row only, and remove what follows it."
        )
