"""What the data show without a model."""

import numpy as np

from .. import _across as across
from .._data.followup import FollowUp
from .._data.grid import Grid
from .._engine.arrays import Array, count_at_risk
from .._fitting.analysis import Analysis
from .._fitting.trial_arms import weights_by_interval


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
    n_causes = max(int(across.highest(follow_up.cause)), (cause or 0) + 1)
    by_cause = np.zeros((n_causes, len(intervals)))
    np.add.at(by_cause, (follow_up.cause[events] - 1, step), weight[events])
    risk = _product_limit(across.total(by_cause) / at_risk, cause)
    return risk[np.searchsorted(intervals, grid.completed(times))]


def weighted_clone_risk(
    analysis: Analysis, members: Array, times: Array, cause: int | None
) -> Array:
    """Return the same for some of a trial's clones, under their weights in each interval."""
    sample = analysis.sample
    n_intervals = int(across.highest(sample.stop[members]))

    def totals() -> Array:
        """Return the weight that goes on, and that of each cause: (intervals, 1 + causes)."""
        rows_of_sums = []
        intervals = weights_by_interval(analysis, analysis.weights, members, n_intervals)
        for interval, (rows, weight) in enumerate(intervals):
            ending = sample.cause[rows] * (sample.stop[rows] == interval + 1)
            sums = np.bincount(ending, weight * sample.weight[rows], sample.n_causes + 1)
            rows_of_sums.append(sums)
        return np.array(rows_of_sums, dtype=float)

    sums = across.costly(totals).T
    risk = _product_limit(sums[1:] / sums.sum(axis=0), cause)
    return risk[np.minimum(analysis.spec.grid.completed(times), n_intervals)]


def _product_limit(hazards: Array, cause: int | None) -> Array:
    """Turn hazards (causes, steps) into the risk after each number of steps, from 0."""
    any_cause = hazards.sum(axis=0)
    survival = np.cumprod(np.append(1, 1 - any_cause))
    hazard = any_cause if cause is None else hazards[cause]
    return np.append(0, np.cumsum(survival[:-1] * hazard))
