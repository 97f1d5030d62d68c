"""Limits for a contrast, built from each plan's own (Zou and Donner's MOVER).

A Wald error is too small while an arm has had few events. A plan's own limits are those of a
binomial share, which stay honest down to no events at all. See docs/method.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._engine.arrays import Array

# The normal tail underflows beyond this many standard errors.
_FARTHEST = 37.0
# Past this many events a beta quantile is normal to within a thousandth of its width.
_MANY_EVENTS = 1e7
# Plans are nearly the same if their contrast has less than this share of a plan's error.
_ALIKE = 0.25


@dataclass(frozen=True)
class PlanRisks:
    """The two plans' mean risks, or mean times lost, as plans x times.

    ``cov`` is plans x plans x times. ``span`` is the most that a mean can be. A plan's effective
    size is at most ``cap``, plus ``cap_per_event`` for each effective event.
    """

    means: Array
    cov: Array
    span: Array
    cap: Array
    cap_per_event: Array

    def reach(self, critical: Array | float, rows: Array, ratio: bool) -> tuple[Array, Array]:
        """Return how far the first less the second, or its log ratio, may be too high and low."""
        span = np.where(self.span[rows] > 0, self.span[rows], np.inf)
        share, cov = np.clip(self.means[:, rows] / span, 0, 1), self.cov[..., rows] / span**2
        share[share < 1e-14] = 0
        se = np.sqrt([cov[0, 0], cov[1, 1]]) * (share > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.where(se > 0, share * (1 - share) / se**2, np.inf)
            events = np.where(se > 0, size * share, 0)
            size = np.minimum(size, self.cap[:, rows] + self.cap_per_event[:, rows] * events)
            below = _below(share, size, critical)
            above = _below(1 - share, size, critical)
            correlation = np.where(se.all(axis=0), cov[0, 1] / se[0] / se[1], 0).clip(-1, 1)
            if ratio:
                below, above, se = -np.log1p(-below / share), np.log1p(above / share), se / share
            # What nearly equal plans have in common cancels, and so does its skewness.
            apart = _combined(se[0], se[1], correlation) / (_ALIKE * se.max(axis=0))
            skew = np.where(apart < 1, apart, 1)
            below, above = (skew * own + (1 - skew) * critical * se for own in (below, above))
            unit = 1 if ratio else self.span[rows]
            return (
                unit * _combined(below[0], above[1], correlation),
                unit * _combined(above[0], below[1], correlation),
            )

    def distance(self, rows: Array, ratio: bool) -> Array:
        """Return the critical value at which each time's limits just reach no effect."""
        first, second = self.means[:, rows]
        gap = np.log(first / second) if ratio else first - second
        low, high = np.zeros(len(rows)), np.full(len(rows), _FARTHEST)
        for _ in range(30):
            middle = (low + high) / 2
            excluded = np.where(gap > 0, *self.reach(middle, rows, ratio)) < np.abs(gap)
            low, high = np.where(excluded, middle, low), np.where(excluded, high, middle)
        return np.where(high < _FARTHEST, low, np.inf)


def _below(share: Array, size: Array, critical: Array | float) -> Array:
    """Return the distance from a share down to its Jeffreys limit."""
    events, others = size * share, size * (1 - share)
    normal = np.minimum(events, others) > _MANY_EVENTS
    shapes = (np.where(normal, 1, count + 0.5) for count in (events, others))
    limit = special.betaincinv(*shapes, special.ndtr(-np.minimum(critical, _FARTHEST)))
    distance = np.where(normal, critical * np.sqrt(share * (1 - share) / size), share - limit)
    return np.maximum(distance, 0)


def _combined(first: Array, second: Array, correlation: Array) -> Array:
    square = (first - second) ** 2 + 2 * (1 - correlation) * first * second
    return np.where(np.isinf(first + second), np.inf, np.sqrt(square))
