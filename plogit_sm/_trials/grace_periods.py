"""When a strategy has people start within its grace period.

With G periods of grace, pi_j is the probability that treatment begins in period j = 0, ..., G.
See "Grace periods" in docs/method.md.
"""

import numpy as np

from .._arrays import Array
from .._sums import Tally


def uniform_starts(grace: int) -> Array:
    """Return pi_j = 1 / (G + 1)."""
    return np.full(grace + 1, 1 / (grace + 1))


def observed_starts(waits: Tally) -> Array:
    """Return the observed distribution of start times, given a start within the grace period.

    With s_j the share of the clones still waiting in period j who start in it,

        pi_j = s_j (1 - s_0) ... (1 - s_{j-1}) / (1 - (1 - s_0) ... (1 - s_G)).

    The result ends with the last period in which anyone starts, and is empty if nobody does.

    Parameters
    ----------
    waits : Tally
        By the number of periods of grace in which clones are seen waiting, that of any start
        included: their sampling weight, and that of the ones who start in the last of them.
    """
    size = int(waits.keys.max(initial=0))
    waiting = waits.above(np.arange(size))[0]
    starting = waits.dense(size + 1)[1, 1:]
    shares = np.divide(starting, waiting, out=np.zeros(size), where=starting > 0).clip(0, 1)
    still_waiting = np.cumprod(np.append(1, 1 - shares))[:-1]
    probabilities = np.trim_zeros(shares * still_waiting, "b")
    return probabilities / probabilities.sum() if len(probabilities) else probabilities
