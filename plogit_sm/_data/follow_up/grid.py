"""The intervals into which time is cut. Interval k, counted from zero, ends at ``ends(k)``."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._arrays import Array

MAX_INTERVALS = 500_000
_TIED = 2e-12
# The relative error of a day, taken as the difference of two decimal years, is below this.
DECIMAL_YEAR_NOISE = 1e-9
# A curve may be asked for this far past the end: 1,825 days stand for five years.
END_SLACK = 1e-3


@dataclass(frozen=True)
class TimeGrid:
    """``size`` intervals of one ``width``, or, without a width, ending at ``points``.

    ``limit`` is the last time about which a curve may be asked. ``noise`` is the relative
    rounding error of the times. A trial on dates names its ``unit`` of time.
    """

    size: int
    max_time: float
    width: float | None = None
    points: Array | None = None
    noise: float = _TIED
    unit: str | None = None

    @classmethod
    def covering(cls, times: Array, width: float | None, noise: float) -> "TimeGrid":
        """Make the grid for these follow-up times; whole numbers need no ``width``."""
        noise, longest = max(noise, _TIED), times.max(keepdims=True)
        if width is None and longest >= 0.5 and is_whole(times, noise):
            width = 1.0
        if width is None:
            noise = max(noise, DECIMAL_YEAR_NOISE)
            points = _distinct(times[times > 0], noise)
            return cls(len(points), float(points[-1]), None, points, noise)
        if longest / width > 2**52:
            raise ValueError("The follow-up times are too many intervals long. Widen interval=.")
        size = int(cls(0, 0.0, width, None, noise).n_started(longest)[0])
        limit = cls(size, 0.0, width, None, noise).ends(np.array([size - 1]))[0]
        return cls(size, float(limit), width, None, noise)

    def ends(self, intervals: Array) -> Array:
        if self.width is None:
            assert self.points is not None
            return self.points[intervals]
        ends = (intervals + 1) * self.width
        if self.width == int(self.width):
            return ends
        return np.round(ends, 14 - int(np.ceil(np.log10(self.width * max(self.size, 1)))))

    def n_started(self, times: Array) -> Array:
        """Count the intervals that begin before each time; time zero is in the first."""
        if self.width is None:
            assert self.points is not None
            return _search(self.points, times * (1 - self.noise), "left") + 1
        return np.maximum(np.ceil(_snapped(times / self.width, self.noise)), 1).astype(np.int64)

    def n_completed(self, times: Array) -> Array:
        """Count the intervals that have ended by each time."""
        if self.width is None:
            assert self.points is not None
            return _search(self.points * (1 - self.noise), times, "right")
        return np.floor(_snapped(times / self.width, self.noise)).astype(np.int64)

    def all_ends(self, purpose: str) -> Array:
        """Return the end of every interval, which only an even grid of modest size can do."""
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


def is_whole(values: Array, noise: float = _TIED) -> bool:
    snapped = _snapped(values, noise)
    return bool((snapped == np.rint(snapped)).all())


def _snapped(values: Array, noise: float) -> Array:
    """Move values that only rounding keeps from a whole number onto it."""
    nearest = np.rint(values)
    if (nearest == values).all():
        return values
    return np.where(np.abs(values - nearest) <= 1e-9 + 5 * noise * nearest, nearest, values)


def _search(points: Array, values: Array, side: Literal["left", "right"]) -> Array:
    # Sorted queries keep a search among a million points in the cache.
    order = np.argsort(values)
    found = np.empty(len(values), dtype=np.int64)
    found[order] = np.searchsorted(points, values[order], side)
    return found


def _distinct(times: Array, noise: float) -> Array:
    values = np.unique(times)
    last = np.append(values[1:] * (1 - noise) > values[:-1], True)
    merged = last & ~np.append(True, last[:-1])
    values[merged] = [float(f"{value:.11g}") for value in values[merged]]
    return values[last]
