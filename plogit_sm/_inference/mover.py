"""Limits for a contrast, built from each plan's own (Zou and Donner's MOVER).

A Wald error is too small while an arm has had few events. A plan's own limits are those of a
binomial share, which stay honest down to no events at all. See docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Array

# The normal tail underflows beyond this many standard errors.
_FARTHEST = 37.0
# Past this many events a beta quantile is normal to within a thousandth of its width.
_MANY_EVENTS = 1e7
# Plans are nearly the same if their contrast has less than this share of a plan's error.
_ALIKE = 0.25


@dataclass(frozen=True)
class PlanRisks:
    """The mean risks, or mean times lost, that some contrasts are made of, as plans x contrasts.

    A contrast adds the ``means`` times their ``signs``. A ratio's log adds logs instead: of
    ``divisors``, which move one for one with the means. ``cov`` is plans x plans x contrasts.
    ``span`` is the most that a mean can be. A plan's effective size is at most ``cap``, plus
    ``cap_per_event`` for each effective event. Plans that share events differ by the few that
    they do not, so their limits also reach a ``slack`` further.
    """

    means: Array
    cov: Array
    upper_bound: Array
    size_cap: Array
    size_cap_per_event: Array
    extra_margin: Array
    signs: Array
    divisors: Array | None

    def take(self, rows: Array) -> "PlanRisks":
        return PlanRisks.merged([self], lambda arrays: arrays[0][..., rows])

    @classmethod
    def merged(cls, parts: "list[PlanRisks]", merge: Callable[[list[Array]], Array]) -> "PlanRisks":
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        merged: list[Any] = [None if own[0] is None else merge(own) for own in columns]
        return cls(*merged)

    def reach(self, critical: Array | float) -> tuple[Array, Array]:
        """Return how far each contrast, or its log, may be too high and too low."""
        span = np.where(self.upper_bound > 0, self.upper_bound, np.inf)
        share, cov = np.clip(self.means / span, 0, 1), self.cov / span / span[:, None]
        share[share < 1e-14] = 0
        se = np.sqrt(np.einsum("aat->at", cov)) * (share > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.where(se > 0, share * (1 - share) / se**2, np.inf)
            events = np.where(se > 0, size * share, 0)
            size = np.minimum(size, self.size_cap + self.size_cap_per_event * events)
            correlation = np.where(se * se[:, None] > 0, cov / se / se[:, None], 0).clip(-1, 1)
            below, above = _below(share, size, critical), _below(1 - share, size, critical)
            below, above, se, signs = (
                below * self.upper_bound,
                above * self.upper_bound,
                se * self.upper_bound,
                self.signs,
            )
            slack = self.extra_margin * self.upper_bound
            if self.divisors is not None:
                slack = np.log1p(
                    np.divide(slack, np.abs(self.divisors), where=slack > 0, out=slack)
                )
                below, above = (
                    np.abs(np.log1p(np.maximum(own / self.divisors, -1))) for own in (-below, above)
                )
                se, signs = se / np.abs(self.divisors), signs * np.sign(self.divisors)
            # What nearly equal plans have in common cancels, and so does its skewness.
            apart = _combined(signs * se, correlation) / (_ALIKE * np.abs(signs * se).max(axis=0))
            skew = np.where(apart < 1, apart, 1)
            below, above = (skew * own + (1 - skew) * critical * se for own in (below, above))
            slack = (np.abs(signs) * slack).max(axis=0)
            return (
                slack + _combined(signs * np.where(signs > 0, below, above), correlation),
                slack + _combined(signs * np.where(signs > 0, above, below), correlation),
            )

    def distance(self, gap: Array) -> Array:
        """Return the critical value at which each contrast's limits just span a ``gap``."""
        low, high = np.zeros(len(gap)), np.full(len(gap), _FARTHEST)
        for _ in range(30):
            middle = (low + high) / 2
            excluded = np.where(gap > 0, *self.reach(middle)) < np.abs(gap)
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


def _combined(terms: Array, correlation: Array) -> Array:
    """Return the spread of a sum, in a form that keeps its digits when the terms cancel."""
    square = terms.sum(axis=0) ** 2
    for a, b in combinations(range(len(terms)), 2):
        square -= 2 * (1 - correlation[a, b]) * terms[a] * terms[b]
    return np.where(np.isinf(terms).any(axis=0), np.inf, np.sqrt(np.maximum(square, 0)))
