"""What the data show without a model."""

import numpy as np

from .. import _across as across
from .._data.followup import FollowUp
from .._data.grid import Grid
from .._engine.arrays import Array, count_at_risk


def numbers_at_risk(follow_up: FollowUp, grid: Grid, counts: Array, times: Array) -> Array:
    """Count the people at risk in the interval that holds each time."""
    intervals = grid.started(times) - 1
    own = [counts[(follow_up.start <= k) & (k < follow_up.stop)].sum() for k in intervals]
    return across.total(np.array(own))


def observed_risk(
    follow_up: FollowUp, grid: Grid, weight: Array, times: Array, cause: int | None
) -> Array:
    """Return one minus Kaplan-Meier, or for one cause the Aalen-Johansen incidence."""
    events = ((follow_up.cause > 0) & (weight > 0)).nonzero()[0]
    intervals = across.union(follow_up.stop[events] - 1)
    step = np.searchsorted(intervals, follow_up.stop[events] - 1)
    first, last = (np.searchsorted(intervals, ends) for ends in (follow_up.start, follow_up.stop))
    at_risk = across.total(count_at_risk(first, last, weight, len(intervals)))
    hazard = across.total(np.bincount(step, weight[events], len(intervals))) / at_risk
    survival = np.cumprod(np.append(1, 1 - hazard))
    if cause is not None:
        own = weight[events] * (follow_up.cause[events] == cause + 1)
        hazard = across.total(np.bincount(step, own, len(intervals))) / at_risk
    risk = np.append(0, np.cumsum(survival[:-1] * hazard))
    return risk[np.searchsorted(intervals, grid.completed(times))]
