"""When a strategy has people start within its grace period.

With G periods of grace, pi_j is the probability that treatment begins in period j = 0, ..., G.
See "Grace periods" in docs/method.md.
"""

import numpy as np

from .. import _across as across
from .._engine.arrays import Array, count_at_risk


def uniform_starts(grace: int) -> Array:
    """Return pi_j = 1 / (G + 1)."""
    return np.full(grace + 1, 1 / (grace + 1))


def observed_starts(waited: Array, started: Array, weight: Array, grace: int) -> Array:
    """Return the observed distribution of start times, given a start within the grace period.

    With s_j the share of the clones still waiting in period j who start in it,

        pi_j = s_j (1 - s_0) ... (1 - s_{j-1}) / (1 - (1 - s_0) ... (1 - s_G)).

    The result ends with the last period in which anyone starts, and is empty if nobody does.

    Parameters
    ----------
    waited : (clones,) int
        The number of periods of grace in which each is seen waiting, that of its start included.
    started : (clones,) bool
        Whether it starts in the last of them.
    weight : (clones,) float
        Its sampling weight.
    """
    size = min(grace + 1, int(across.highest(waited, 0)))
    waiting = count_at_risk(np.zeros_like(waited), waited, weight, size)
    starting = np.bincount(waited[started] - 1, weight[started], size)
    waiting, starting = across.total((waiting, starting))
    shares = np.divide(starting, waiting, out=np.zeros(size), where=starting > 0).clip(0, 1)
    still_waiting = np.cumprod(np.append(1, 1 - shares))[:-1]
    probabilities = np.trim_zeros(shares * still_waiting, "b")
    return probabilities / probabilities.sum() if len(probabilities) else probabilities
