"""Confidence limits for a contrast, by the method of variance estimates recovery (MOVER).

A Wald standard error is too small while an arm has had few events. Zou and Donner's MOVER instead
finds limits for each plan's risk, and combines their distances from the estimates as if those were
standard errors. A plan's limits are Jeffreys's for a binomial proportion, which keep their coverage
down to no events at all.

See "A contrast's band" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Array

# The normal tail underflows beyond this many standard errors.
_MAX_CRITICAL = 37.0
_N_BISECTIONS = 30
# A risk below this is rounding error.
_ZERO_RISK = 1e-14
# Past this many events a beta quantile is normal to within a thousandth of its width.
_MANY_EVENTS = 1e7
# Plans are nearly the same if their contrast has less than this share of a plan's standard error.
_NEARLY_SAME = 0.25


@dataclass(frozen=True)
class PlanRisks:
    """The mean risks, or mean times lost, of which some contrasts are made.

    The contrasts may be one estimand at several times, or several estimands at one time. Every
    attribute but ``cov`` has the shape (plans, contrasts).

    Attributes
    ----------
    means
        Each plan's mean.
    cov : (plans, plans, contrasts)
        The covariance of the means.
    upper_bound
        The most that a mean can be. The mean over this is the proportion F.
    size_cap, size_cap_per_event
        A plan's effective sample size is at most the first, plus the second for each effective
        event.
    extra_margin
        How much further the limits reach, as a proportion. Arms of a trial that share person-time
        differ only by the few events that they do not share.
    signs
        A difference is the sum of the means times these. For a ratio they are the powers.
    divisors : array or None
        None for a difference. A ratio is a product of powers of these, each of which changes one
        for one with its mean: the mean itself for a risk, or the mean minus 1 for survival.
    """

    means: Array
    cov: Array
    upper_bound: Array
    size_cap: Array
    size_cap_per_event: Array
    extra_margin: Array
    signs: Array
    divisors: Array | None

    def take(self, contrasts: Array) -> "PlanRisks":
        return PlanRisks.merged([self], lambda arrays: arrays[0][..., contrasts])

    @classmethod
    def merged(cls, parts: "list[PlanRisks]", merge: Callable[[list[Array]], Array]) -> "PlanRisks":
        """Make each attribute by applying ``merge`` to the list of the parts' values for it."""
        attributes: dict[str, Any] = {}
        for field in fields(cls):
            arrays = [getattr(part, field.name) for part in parts]
            attributes[field.name] = None if arrays[0] is None else merge(arrays)
        return cls(**attributes)

    def margins(self, critical: Array | float) -> tuple[Array, Array]:
        """Return how far the limits lie below and above each contrast; for a ratio, its log."""
        bound = np.where(self.upper_bound > 0, self.upper_bound, np.inf)
        risk = np.clip(self.means / bound, 0, 1)
        risk[risk < _ZERO_RISK] = 0
        cov = self.cov / bound / bound[:, None]
        se = np.sqrt(np.einsum("aat->at", cov)) * (risk > 0)

        with np.errstate(divide="ignore", invalid="ignore"):
            correlation = np.where(se * se[:, None] > 0, cov / se / se[:, None], 0).clip(-1, 1)

            # 1. Each plan's effective sample size, m.
            size = self._effective_size(risk, se)

            # 2. The distances l and u to its limits, in the units of the means.
            below = _distance_to_lower_limit(risk, size, critical) * self.upper_bound
            above = _distance_to_lower_limit(1 - risk, size, critical) * self.upper_bound
            se = se * self.upper_bound
            extra = self.extra_margin * self.upper_bound
            signs = self.signs
            if self.divisors is not None:
                below = _as_change_in_log(-below, self.divisors)
                above = _as_change_in_log(above, self.divisors)
                se = se / np.abs(self.divisors)
                extra = np.log1p(np.where(extra > 0, extra / np.abs(self.divisors), extra))
                signs = signs * np.sign(self.divisors)

            # What nearly equal plans have in common cancels, and so does its skewness.
            skewness = _share_of_skewness(signs * se, correlation)
            below = skewness * below + (1 - skewness) * critical * se
            above = skewness * above + (1 - skewness) * critical * se

            # 3. The contrast is lowest when the plans that it adds are low, and the others high.
            lower_margin = _combine(signs * np.where(signs > 0, below, above), correlation)
            upper_margin = _combine(signs * np.where(signs > 0, above, below), correlation)
            extra = (np.abs(signs) * extra).max(axis=0)
            return extra + lower_margin, extra + upper_margin

    def _effective_size(self, risk: Array, se: Array) -> Array:
        """Return m = min(F (1 - F) / s^2, cap), where the cap grows with the effective events."""
        binomial_size = np.where(se > 0, risk * (1 - risk) / se**2, np.inf)
        effective_events = np.where(se > 0, binomial_size * risk, 0)
        return np.minimum(binomial_size, self.size_cap + self.size_cap_per_event * effective_events)

    def critical_value_at(self, gap: Array) -> Array:
        """Return the critical value at which a limit lies ``gap`` below each contrast.

        A negative gap is for the upper limit. The result is infinite if no limit reaches so far.
        """
        low = np.zeros(len(gap))
        high = np.full(len(gap), _MAX_CRITICAL)
        for _ in range(_N_BISECTIONS):
            middle = (low + high) / 2
            lower_margin, upper_margin = self.margins(middle)
            falls_short = np.where(gap > 0, lower_margin, upper_margin) < np.abs(gap)
            low = np.where(falls_short, middle, low)
            high = np.where(falls_short, high, middle)
        return np.where(high < _MAX_CRITICAL, low, np.inf)


def _distance_to_lower_limit(risk: Array, size: Array, critical: Array | float) -> Array:
    """Return F minus the quantile of Beta(m F + 1/2, m (1 - F) + 1/2) at Phi(-c)."""
    events = size * risk
    non_events = size * (1 - risk)
    is_normal = np.minimum(events, non_events) > _MANY_EVENTS
    # The beta quantile is slow for huge shapes, so it is given harmless ones where it is not used.
    limit = special.betaincinv(
        np.where(is_normal, 1, events + 0.5),
        np.where(is_normal, 1, non_events + 0.5),
        special.ndtr(-np.minimum(critical, _MAX_CRITICAL)),
    )
    normal_distance = critical * np.sqrt(risk * (1 - risk) / size)
    return np.maximum(np.where(is_normal, normal_distance, risk - limit), 0)


def _as_change_in_log(change: Array, value: Array) -> Array:
    """Return |log((value + change) / value)|, which is infinite if the change reaches zero."""
    return np.abs(np.log1p(np.maximum(change / value, -1)))


def _share_of_skewness(signed_se: Array, correlation: Array) -> Array:
    """Return 1 for plans that differ, falling to 0 as their contrast's standard error does."""
    share = _combine(signed_se, correlation) / (_NEARLY_SAME * np.abs(signed_se).max(axis=0))
    # Unlike np.minimum, this turns 0 / 0 into 1.
    return np.where(share < 1, share, 1)


def _combine(distances: Array, correlation: Array) -> Array:
    """Return sqrt(sum_ab r_ab d_a d_b), for signed ``distances`` d: (plans, contrasts).

    It is computed as (sum_a d_a)^2 - 2 sum_{a<b} (1 - r_ab) d_a d_b, which keeps its digits when
    the distances cancel.
    """
    square = distances.sum(axis=0) ** 2
    for a, b in combinations(range(len(distances)), 2):
        square -= 2 * (1 - correlation[a, b]) * distances[a] * distances[b]
    return np.where(np.isinf(distances).any(axis=0), np.inf, np.sqrt(np.maximum(square, 0)))
