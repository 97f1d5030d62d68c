"""Counts a trial's person-trials and its clones at risk, for its summaries and its warnings."""

from dataclasses import dataclass

import numpy as np

from .._fitting.analysis_rows import AnalysisRows
from .._sums import Range, Tally
from .risk_sets import ArmRiskSets, ComparedArms, risk_sets


@dataclass(frozen=True)
class TrialCounts:
    """The part of `SampleCounts` that only a trial has. It adds up over partitions.

    Attributes
    ----------
    risk_sets_by_arm : dict of ArmRiskSets
        The clones at risk in each of the `ComparedArms`, by its code.
    risk_sets_by_strategy : dict of ArmRiskSets
        The same by strategy. It differs if the trial has one strategy, and compares levels of
        another column.
    n_person_trials : int
    n_in_several_arms : int
        The person-trials that follow more than one strategy for at least one period.
    starts : Tally
        The total weight of the person-trials that start at each time.
    ends : Range
        The earliest and latest ends of the clones' follow-up, on the same time scale as ``starts``.
    """

    risk_sets_by_arm: dict[int, ArmRiskSets]
    risk_sets_by_strategy: dict[int, ArmRiskSets]
    n_person_trials: int
    n_in_several_arms: int
    starts: Tally
    ends: Range

    @classmethod
    def of(cls, clones: AnalysisRows, arms: ComparedArms) -> "TrialCounts":
        cohort = clones.cohort
        periods_followed = clones.sample.stop
        by_arm = risk_sets(clones, clones.weights, arms.codes(cohort.table))
        if arms.column == "arm":
            by_strategy = by_arm
        else:
            only_strategy = np.zeros(len(periods_followed), dtype=int)
            by_strategy = risk_sets(clones, clones.weights, only_strategy)

        # One lead clone stands for each person-trial.
        is_lead = cohort.is_lead()
        arms_followed = np.bincount(cohort.lead_rows(), weights=periods_followed > 0)
        trial_start = cohort.table.columns["trial"]
        period_length = clones.spec.grid.width or 1
        return cls(
            risk_sets_by_arm=by_arm,
            risk_sets_by_strategy=by_strategy,
            n_person_trials=int(np.count_nonzero(is_lead)),
            n_in_several_arms=int(np.count_nonzero(arms_followed > 1)),
            starts=Tally.of(trial_start[is_lead], cohort.weight[is_lead]),
            ends=Range.of(trial_start + periods_followed * period_length),
        )
