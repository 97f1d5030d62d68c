"""What the data show without a model."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._data.follow_up.grid import TimeGrid
from .._data.follow_up.placement import FollowUp
from .._fitting.analysis_rows import AnalysisRows
from .._sums import Tally
from .._trials.risk_sets import weights_by_interval


def risk_set_changes(follow_up: FollowUp, weight: Array) -> Tally:
    """Tally exits less entries: the total `above` an interval is the weight at risk in it."""
    rows = ((weight != 0) & (follow_up.stop > follow_up.start)).nonzero()[0]
    leaving = Tally.of(follow_up.stop[rows], weight[rows])
    late = rows[follow_up.start[rows] > 0]
    return leaving + Tally.of(follow_up.start[late], -weight[late]) if len(late) else leaving


@dataclass(frozen=True)
class ObservedEvents:
    """By interval: the weight of the ``events`` of each cause, and the `risk_set_changes`."""

    events: Tally
    changes: Tally

    @classmethod
    def of(cls, prepared: AnalysisRows, weight: Array) -> "ObservedEvents":
        follow_up = prepared.cohort.follow_up
        rows = ((follow_up.cause > 0) & (weight > 0)).nonzero()[0]
        causes = range(1, prepared.sample.n_causes + 1)
        by_cause = [weight[rows] * (follow_up.cause[rows] == cause) for cause in causes]
        return cls(
            Tally.of(follow_up.stop[rows] - 1, *by_cause), risk_set_changes(follow_up, weight)
        )

    @classmethod
    def of_clones(cls, prepared: AnalysisRows, members: Array) -> "ObservedEvents":
        """Take some of a trial's clones, under their weights in each interval."""
        sample = prepared.sample
        sums: list[Array] = [np.zeros((0, sample.n_causes + 1))]
        intervals = weights_by_interval(prepared, prepared.weights, members)
        for interval, (rows, weight) in enumerate(intervals):
            ending = sample.cause[rows] * (sample.stop[rows] == interval + 1)
            sums.append(
                np.bincount(ending, weight * sample.weight[rows], sample.n_causes + 1)[None]
            )
        by_ending = np.vstack(sums).T
        steps = np.arange(by_ending.shape[1])
        changes = -np.diff(by_ending.sum(axis=0), append=0)
        return cls(Tally(steps, by_ending[1:]), Tally(steps + 1, changes[None]))

    def risk(self, grid: TimeGrid, times: Array, cause: int | None) -> Array:
        """Return one minus Kaplan-Meier, or for one cause the Aalen-Johansen incidence."""
        intervals = self.events.keys
        risk = _product_limit(self.events.sums / self.changes.above(intervals), cause)
        return risk[np.searchsorted(intervals, grid.n_completed(times))]


def _product_limit(hazards: Array, cause: int | None) -> Array:
    """Turn hazards (causes, steps) into the risk after each number of steps, from 0."""
    any_cause = hazards.sum(axis=0)
    survival = np.cumprod(np.append(1, 1 - any_cause))
    hazard = any_cause if cause is None else hazards[cause]
    return np.append(0, np.cumsum(survival[:-1] * hazard))
