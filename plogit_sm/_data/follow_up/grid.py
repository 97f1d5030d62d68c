"""The intervals into which time is cut.

Interval k, counted from zero, is (t_{k-1}, t_k], and the first also holds the time 0. An *even*
grid has t_k = (k + 1) * width. If the follow-up times are fractional and no width is given, the
grid is *uneven*, and each distinct time is the end of an interval.

In floating point, a time such as 0.1 + 0.2 falls just past the end of its interval. So every
comparison here allows for a relative rounding error, which is called the *noise*.

See "The model" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..._arrays import Array

MAX_INTERVALS = 500_000
# Times that differ by less than this share are always tied.
MIN_NOISE = 2e-12
# The relative error of a day, taken as the difference of two decimal years, is below this.
DECIMAL_YEAR_NOISE = 1e-9
# A curve may be asked for this share past the end, so that 1,825 days can stand for five years.
END_SLACK = 1e-3

# Beyond this, a double cannot tell the number of one interval from that of the next.
_MAX_COUNTABLE = 2**52
# A double has about this many trustworthy decimal digits after some arithmetic.
_SIGNIFICANT_DIGITS = 14


@dataclass(frozen=True)
class TimeGrid:
    """The intervals of a model.

    Attributes
    ----------
    size : int
        The number of intervals.
    max_time : float
        The last time for which a curve may be asked.
    width : float or None
        The width of the intervals of an even grid.
    points : (size,) or None
        The ends t_k of the intervals of an uneven grid.
    noise : float
        The relative rounding error of the times.
    unit : str or None
        The unit of time, such as "month", in a trial whose data have dates.
    """

    size: int
    max_time: float
    width: float | None = None
    points: Array | None = None
    noise: float = MIN_NOISE
    unit: str | None = None

    @classmethod
    def covering(cls, times: Array, width: float | None, noise: float) -> "TimeGrid":
        """Make the grid for some follow-up times. Whole numbers get a ``width`` of 1 by default."""
        noise = max(noise, MIN_NOISE)
        longest = times.max()
        if width is None and longest >= 0.5 and is_whole(times, noise):
            width = 1.0
        if width is None:
            noise = max(noise, DECIMAL_YEAR_NOISE)
            points = _distinct_times(times[times > 0], noise)
            return cls(len(points), float(points[-1]), points=points, noise=noise)
        if longest / width > _MAX_COUNTABLE:
            raise ValueError(
                "The longest follow-up time spans too many intervals. Pass a wider interval=."
            )
        grid = cls(size=0, max_time=0.0, width=width, noise=noise)
        grid = replace(grid, size=grid.n_started(np.array([longest])).item())
        last_end = grid.ends(np.array([grid.size - 1]))
        return replace(grid, max_time=float(last_end[0]))

    def ends(self, intervals: Array) -> Array:
        """Return the time t_k at which each of some intervals k ends."""
        if self.width is None:
            assert self.points is not None
            return self.points[intervals]
        ends = (intervals + 1) * self.width
        if self.width == int(self.width):
            return ends
        # Give 0.3 for the third interval of width 0.1, and not 0.30000000000000004.
        whole_digits = int(np.ceil(np.log10(self.width * max(self.size, 1))))
        return np.round(ends, _SIGNIFICANT_DIGITS - whole_digits)

    def all_ends(self, purpose: str) -> Array:
        """Return the end of every interval, for a ``purpose`` that needs a modest, even grid."""
        if self.width is None:
            raise ValueError(
                f"The follow-up times are not whole numbers, so {purpose} needs the width of an "
                "interval. Pass interval=, in the units of the follow-up time."
            )
        if self.size > MAX_INTERVALS:
            raise ValueError(
                f"Follow-up spans {self.size:,} intervals, and {purpose} can have at most "
                f"{MAX_INTERVALS:,}. Pass a wider interval= (86400 turns seconds into days), or "
                'use time_model="disjoint", which only needs the event times.'
            )
        return self.ends(np.arange(self.size))

    def n_started(self, times: Array) -> Array:
        """Count the intervals that begin before each time: max(ceil(t / width), 1) if even."""
        if self.width is None:
            assert self.points is not None
            return _search(self.points, times * (1 - self.noise), side="left") + 1
        in_intervals = _snap_to_whole(times / self.width, self.noise)
        return np.maximum(np.ceil(in_intervals), 1).astype(np.int64)

    def n_completed(self, times: Array) -> Array:
        """Count the intervals that have ended by each time: floor(t / width) if even."""
        if self.width is None:
            assert self.points is not None
            return _search(self.points * (1 - self.noise), times, side="right")
        in_intervals = _snap_to_whole(times / self.width, self.noise)
        return np.floor(in_intervals).astype(np.int64)


def is_whole(values: Array, noise: float = MIN_NOISE) -> bool:
    """Whether all the values are whole numbers, apart from rounding."""
    snapped = _snap_to_whole(values, noise)
    return bool((snapped == np.rint(snapped)).all())


def _snap_to_whole(values: Array, noise: float) -> Array:
    """Move the values that only rounding keeps from a whole number onto it."""
    nearest = np.rint(values)
    if (nearest == values).all():
        return values
    # A value may be the result of a few operations, each with its noise.
    tolerance = 1e-9 + 5 * noise * nearest
    return np.where(np.abs(values - nearest) <= tolerance, nearest, values)


def _search(points: Array, times: Array, side: Literal["left", "right"]) -> Array:
    """Do as ``np.searchsorted`` does, but in order, which keeps a million points in the cache."""
    order = np.argsort(times)
    positions = np.empty(len(times), dtype=np.int64)
    positions[order] = np.searchsorted(points, times[order], side)
    return positions


def _distinct_times(times: Array, noise: float) -> Array:
    """Sort some times, and keep one for each run that is tied apart from the noise."""
    times = np.unique(times)
    ends_run = np.append(times[1:] * (1 - noise) > times[:-1], True)
    begins_run = np.append(True, ends_run[:-1])
    # A run of several is represented by its last time, with the noise rounded off.
    ends_long_run = ends_run & ~begins_run
    times[ends_long_run] = [float(f"{time:.11g}") for time in times[ends_long_run]]
    return times[ends_run]
