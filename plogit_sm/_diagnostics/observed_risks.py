"""The Kaplan-Meier and Aalen-Johansen estimates, from sums that add up over partitions.

With the weight w_ik, R_ik for being at risk and Y_ikj for an event of cause j, the observed hazard
in interval k and the observed risk are

    h_kj = sum_i w_ik R_ik Y_ikj / sum_i w_ik R_ik,
    F_j(t) = sum_{k <= t} h_kj prod_{l < k} (1 - sum_j' h_lj').

`ObservedEvents` holds the numerator and the denominator of h_kj.
See "Checks of a fit" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._data.follow_up.grid import TimeGrid
from .._data.follow_up.placement import FollowUp
from .._fitting.analysis_rows import AnalysisRows
from .._sums import Tally
from .._trials.risk_sets import weights_by_interval


def risk_set_changes(follow_up: FollowUp, weight: Array) -> Tally:
    """Tally the weight that leaves the risk set at the start of each interval, less what enters.

    The weight at risk in interval k is then the total of the later changes, ``tally.above(k)``.
    """
    rows = ((weight != 0) & (follow_up.stop > follow_up.start)).nonzero()[0]
    exits = Tally.of(follow_up.stop[rows], weight[rows])
    late_entrants = rows[follow_up.start[rows] > 0]
    if not len(late_entrants):
        return exits
    return exits + Tally.of(follow_up.start[late_entrants], -weight[late_entrants])


@dataclass(frozen=True)
class ObservedEvents:
    """The weighted events and risk sets of some people, by interval.

    Attributes
    ----------
    events : Tally
        The weight of the events in each interval, with a column for each cause.
    changes : Tally
        The changes in the weight at risk, as `risk_set_changes` gives them.
    """

    events: Tally
    changes: Tally

    @classmethod
    def in_cohort(cls, rows: AnalysisRows, weight: Array) -> "ObservedEvents":
        """Count a cohort's rows, each under one ``weight`` for all its intervals."""
        follow_up = rows.cohort.follow_up
        with_event = ((follow_up.cause > 0) & (weight > 0)).nonzero()[0]
        by_cause = [
            weight[with_event] * (follow_up.cause[with_event] == cause)
            for cause in range(1, rows.sample.n_causes + 1)
        ]
        events = Tally.of(follow_up.stop[with_event] - 1, *by_cause)
        return cls(events, risk_set_changes(follow_up, weight))

    @classmethod
    def in_trial(cls, clones: AnalysisRows, included: Array) -> "ObservedEvents":
        """Count the ``included`` clones of a trial, under their weights in each interval."""
        sample = clones.sample
        # What becomes of a clone in an interval: 0 for no event, and otherwise the event's cause.
        n_outcomes = sample.n_causes + 1
        totals = []
        risk_sets = weights_by_interval(clones, clones.weights, included)
        for interval, (at_risk, estimated_weight) in enumerate(risk_sets):
            outcome = np.where(sample.stop[at_risk] == interval + 1, sample.cause[at_risk], 0)
            weight = estimated_weight * sample.weight[at_risk]
            totals.append(np.bincount(outcome, weight, minlength=n_outcomes))
        by_outcome = np.array(totals, dtype=float).reshape(-1, n_outcomes).T
        intervals = np.arange(len(totals))
        decrease = -np.diff(by_outcome.sum(axis=0), append=0)
        return cls(Tally(intervals, by_outcome[1:]), Tally(intervals + 1, decrease[None]))

    def risk(self, grid: TimeGrid, times: Array, cause: int | None) -> Array:
        """Return F_j(t) at these times for the cause at position j, or with None for any cause."""
        intervals = self.events.keys
        hazards = self.events.sums / self.changes.above(intervals)  # h_kj: (causes, intervals)
        any_cause = hazards.sum(axis=0)
        survival_before = np.cumprod(np.append(1, 1 - any_cause))[:-1]
        hazard = any_cause if cause is None else hazards[cause]
        risk = np.append(0, np.cumsum(survival_before * hazard))
        return risk[np.searchsorted(intervals, grid.n_completed(times))]
