"""The probabilities with which a strategy starts treatment in each period of its grace period.

With a grace period of m periods, treatment may start in the periods j = 0, ..., m, counted from the
start of the grace period. Under ``timing="uniform"`` and ``timing="observed"`` the strategy starts
it at random, in period j with probability pi_j. Under ``timing="natural"`` there is no pi_j.

See "Grace periods" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._sums import Tally
from ..strategy import Strategy
from .clones import Clones


def has_random_start(strategy: Strategy) -> bool:
    return bool(strategy.grace > 0) and strategy.timing != "natural"


def has_observed_timing(strategy: Strategy) -> bool:
    return has_random_start(strategy) and strategy.timing == "observed"


@dataclass(frozen=True)
class WaitingTimes:
    """How long clones wait for treatment within the grace period.

    Attributes
    ----------
    n_periods : (clones,) int
        In how many of the periods j = 0, ..., m the clone is still waiting as the period begins.
    initiates : (clones,) bool
        Whether it starts treatment in the last of those.
    """

    n_periods: Array
    initiates: Array

    @classmethod
    def of(cls, clones: Clones, grace: int) -> "WaitingTimes":
        # A wait is censored when the clone's follow-up, its restriction or the grace period ends.
        censored_at = np.minimum(clones.treatment_seen_until, clones.restricted_until)
        censored_at = np.minimum(censored_at, clones.grace_start + grace + 1)
        n_periods = np.minimum(clones.initiation + 1, censored_at) - clones.grace_start
        return cls(n_periods=np.maximum(n_periods, 0), initiates=clones.initiation < censored_at)

    def tally(self, sampling_weight: Array) -> Tally:
        """Total the weight of all the clones, and of those that initiate, by `n_periods`."""
        return Tally.of(self.n_periods, sampling_weight, sampling_weight * self.initiates)


def uniform_start_probabilities(grace: int) -> Array:
    """Return pi_j = 1 / (m + 1) for j = 0, ..., m, where m is ``grace``."""
    return np.full(grace + 1, 1 / (grace + 1))


def observed_start_probabilities(waits: Tally) -> Array:
    """Return the observed distribution of start times, given a start within the grace period.

    With q_j the proportion who start in period j, among the clones still waiting as it begins,

        pi_j = q_j (1 - q_0) ... (1 - q_{j-1}) / (1 - (1 - q_0) ... (1 - q_m)).

    The denominator is the sum of the numerators.

    Parameters
    ----------
    waits : Tally
        `WaitingTimes.tally`, summed over everyone.

    Returns
    -------
    pi : (periods,) float
        It ends with the last period in which anyone starts, and is empty if nobody does.
    """
    n_periods = int(waits.keys.max(initial=0))
    # A clone is waiting as period j begins if it waits in more than j periods, and it starts in
    # period j if it initiates after waiting in j + 1.
    waiting = waits.above(np.arange(n_periods))[0]
    starting = waits.dense(n_periods + 1)[1, 1:]
    q = np.divide(starting, waiting, out=np.zeros(n_periods), where=starting > 0).clip(0, 1)
    not_yet_started = np.cumprod(np.append(1, 1 - q))[:-1]
    numerators = np.trim_zeros(q * not_yet_started, "b")
    return numerators / numerators.sum() if len(numerators) else numerators
