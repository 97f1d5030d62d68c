"""Counts what became of a trial's clones in each arm."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, run_starts
from .._data.columns.cleaning import encode_levels
from .._formulas.regression import Predictors
from .._messages.formatting import format_value
from .._sums import First, Range
from .clone_cohort import CloneCohort
from .histories.calendar import Calendar
from .histories.origin import is_from_records, recorded_exits
from .risk_sets import ComparedArms, compared_column
from .weights.loss import modelled_losses


@dataclass(frozen=True)
class FlowCounts:
    """The sums over people that a trial's flow table and protocol are made from.

    Attributes
    ----------
    by_arm : dict
        For each arm's label, its counts by name. Three of them only serve `table`: the clones that
        "ended" with no event or deviation, those of them that are marked as "lost", and those of
        them that "left_early", before the end of the study or the horizon.
    are_losses_marked : bool
        Whether an IPCW, or the records from which the periods were made, say who was lost.
    n_person_trials : int
    starts : Range
        The times at which trials start.
    period_width, calendar, treatment_levels : First
        The trial's own, which are the same for everyone.
    """

    by_arm: dict[Hashable, dict[str, float]]
    are_losses_marked: bool
    n_person_trials: int
    starts: Range
    period_width: First[float]
    calendar: First[Calendar | None]
    treatment_levels: First[list[Hashable]]

    @classmethod
    def of(
        cls,
        cloned: CloneCohort,
        drafts: list[Any],
        predictors: Predictors,
        causes: list[Hashable] | None,
        horizon: int | None,
    ) -> "FlowCounts":
        """Count some people's clones. ``drafts`` are those of the weights' builders."""
        trial = cloned.trial
        periods = trial.periods
        clones = trial.clones
        table = cloned.cohort.table
        column = compared_column([predictors.by, predictors.strata], len(trial.strategies))
        arm, labels = encode_levels(table.columns[column])
        n_arms = len(labels)

        person = periods.person[clones.start]
        is_followed = clones.stop > clones.start
        counts: dict[str, Any] = {
            "eligible": np.bincount(arm, minlength=n_arms),
            "people": [len(run_starts(person[is_followed & (arm == k)])) for k in range(n_arms)],
        }
        is_lost = modelled_losses(drafts, len(periods))
        for name, by_clone in _counts_by_clone(cloned, is_lost, causes, horizon).items():
            counts[name] = np.bincount(arm, by_clone, n_arms)
        return cls(
            by_arm={
                label: {name: by_code[code] for name, by_code in counts.items()}
                for code, label in enumerate(labels)
            },
            are_losses_marked=bool(is_lost.any()) or is_from_records(periods.source.frame),
            n_person_trials=int(clones.person_trial[-1]) + 1,
            starts=Range.of(table.columns["trial"]),
            period_width=First(periods.width),
            calendar=First(periods.calendar),
            treatment_levels=First(trial.treatment.levels.labels),
        )

    def table(self, arms: ComparedArms) -> pd.DataFrame:
        """Return the table of ``flow()``."""
        flow = pd.DataFrame([self.by_arm[level] for level in arms.levels], index=arms.index)
        # Every person-trial is eligible for every strategy, but for only one randomised arm.
        if arms.column == "arm":
            flow["eligible"] = self.n_person_trials
        flow["losses"] = flow["lost" if self.are_losses_marked else "left_early"]
        other_events = flow.pop("other_events")
        if other_events.any():
            flow["other_events"] = other_events
        flow["completed"] = flow["ended"] - flow["losses"] - other_events
        return flow.drop(columns=["ended", "lost", "left_early"]).astype(np.int64)


def _counts_by_clone(
    cloned: CloneCohort, is_lost: Array, causes: list[Hashable] | None, horizon: int | None
) -> dict[str, Array]:
    """Return what each clone adds to each count. ``is_lost`` marks periods."""
    clones = cloned.trial.clones
    follow_up = cloned.cohort.follow_up
    is_followed = clones.stop > clones.start
    counts = {
        "person_trials": is_followed,
        "person_periods": follow_up.stop,
        "events": follow_up.cause > 0,
    }
    for code, cause in enumerate(causes or [], start=1):
        counts[f"events: {format_value(cause)}"] = follow_up.cause == code
    counts["deviations"] = is_followed & clones.deviates

    ended = is_followed & ~clones.deviates & (follow_up.cause == 0)
    last_period = clones.stop - 1
    periods = cloned.trial.periods
    before_study_end = periods.before_final_period(last_period)
    counts["ended"] = ended
    has_any_event = np.zeros(len(periods), dtype=bool)
    if is_from_records(periods.source.frame):
        recorded_loss, recorded_event = recorded_exits(periods.source.frame, periods.exits.row)
        is_lost = is_lost | periods.at_exit(recorded_loss)
        has_any_event = periods.at_exit(recorded_event)
    counts["lost"] = ended & is_lost[last_period]
    counts["other_events"] = ended & (has_any_event & ~is_lost)[last_period]
    counts["left_early"] = ended & before_study_end & (follow_up.stop != horizon)
    return counts
