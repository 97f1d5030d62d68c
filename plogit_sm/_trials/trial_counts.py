"""The counts of an analysis that its fits report, and that its curves' notes need."""

from dataclasses import dataclass

import numpy as np

from .._fitting.analysis_rows import AnalysisRows
from .._sums import Range, Tally
from .risk_sets import ArmRiskSets, ComparedArms, risk_sets


@dataclass(frozen=True)
class TrialCounts:
    """A trial's risk sets, by the code of each arm and of each strategy, and its person-trials.

    Attributes
    ----------
    n_in_several_arms : int
        The person-trials that follow more than one strategy at first.
    starts : Tally
        The person-trials' weight, by the time of their start.
    ends : Range
        When clones' follow-up ends, on the same clock.
    """

    risk_sets_by_arm: dict[int, ArmRiskSets]
    risk_sets_by_strategy: dict[int, ArmRiskSets]
    n_person_trials: int
    n_in_several_arms: int
    starts: Tally
    ends: Range

    @classmethod
    def of(cls, prepared: AnalysisRows, arms: ComparedArms) -> "TrialCounts":
        cohort = prepared.cohort
        stop = prepared.sample.stop
        by_arm = risk_sets(prepared, prepared.weights, arms.codes(cohort.table))
        by_strategy = by_arm
        if arms.column != "arm":
            by_strategy = risk_sets(prepared, prepared.weights, np.zeros(len(stop), dtype=int))
        start = cohort.table.columns["trial"]
        is_lead = cohort.is_lead()
        return cls(
            risk_sets_by_arm=by_arm,
            risk_sets_by_strategy=by_strategy,
            n_person_trials=int(np.count_nonzero(is_lead)),
            n_in_several_arms=int(np.count_nonzero(np.bincount(cohort.lead_rows(), stop > 0) > 1)),
            starts=Tally.of(start[is_lead], cohort.weight[is_lead]),
            ends=Range.of(start + stop * (prepared.spec.grid.width or 1)),
        )
