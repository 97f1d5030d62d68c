"""Describes a trial: the flow of its clones as counts by arm, and its protocol in words."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, run_starts
from .._data.columns.cleaning import encode_levels
from .._fitting.analysis import Analysis
from .._formulas.regression import Predictors
from .._messages.formatting import format_count, format_value
from .._sums import First, Range
from ..strategy import Strategy
from .arguments import TrialColumns, TrialOptions
from .clone_cohort import CloneCohort
from .eligibility import flat_list_of_times
from .histories.calendar import Calendar
from .histories.treatment import TreatmentColumns
from .risk_sets import ComparedArms, compared_column
from .trial_protocol import TrialProtocol
from .weights.loss import modelled_losses


@dataclass(frozen=True)
class FlowCounts:
    """The sums over people that a trial's flow table and protocol are made from.

    Attributes
    ----------
    by_arm : dict
        For each arm's label, its counts by name. Three of them only serve `table`: the clones that
        "ended" with no event or deviation, those of them "lost" by an IPCW's definition, and those
        of them that "left_early", before the end of the study or the horizon.
    any_modelled_loss : bool
        Whether an IPCW has found a loss.
    n_person_trials, n_people : int
    starts : Range
        The times at which trials start.
    period_width, calendar, treatment_levels : First
        The trial's own, which are the same for everyone.
    """

    by_arm: dict[Hashable, dict[str, float]]
    any_modelled_loss: bool
    n_person_trials: int
    n_people: int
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
            any_modelled_loss=bool(is_lost.any()),
            n_person_trials=int(clones.person_trial[-1]) + 1,
            n_people=len(cloned.cohort.people),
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
        flow["losses"] = flow["lost" if self.any_modelled_loss else "left_early"]
        flow["completed"] = flow["ended"] - flow["losses"]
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
    before_study_end = cloned.trial.periods.before_final_period(last_period)
    counts["ended"] = ended
    counts["lost"] = ended & is_lost[last_period]
    counts["left_early"] = ended & before_study_end & (follow_up.stop != horizon)
    return counts


def describe_trial(
    analysis: Analysis,
    sums: FlowCounts,
    strategies: dict[Hashable, Strategy],
    columns: TrialColumns,
    design: TrialOptions,
    horizon: int | None,
) -> TrialProtocol:
    """Return the protocol of a trial. Its ``horizon`` is in periods."""
    width = sums.period_width.value
    calendar = sums.calendar.value
    treatment = columns.treatment
    weight_baseline = bool(design.weight_baseline)

    eligibility = _eligibility_text(columns.eligible, design.trials)
    person_trials = format_count(sums.n_person_trials, "person-trial")
    people = format_count(sums.n_people, "person", "people")
    starts = _starts_text(sums.starts, calendar)
    arm_lines = [
        f"Arm {format_value(arm)}: for {treatment.name}, {strategy}."
        for arm, strategy in strategies.items()
    ]
    time_limit = "" if horizon is None else f", or {format_value(horizon * width)} at most"
    per_protocol = any(rule.sustain or rule.grace or rule.when for rule in strategies.values())
    contrast = "per protocol" if per_protocol else "intention to treat"
    prior = _prior_treatment_text(sums.treatment_levels.value, treatment)
    lines = [
        f"Eligibility: {eligibility}. That makes {person_trials} of {people}, starting {starts}.",
        *arm_lines,
        f"Follow-up: in periods of {_period_text(width, calendar)}, from the trial's start until "
        f"{analysis.spec.status}, the end of the data or a deviation{time_limit}.",
        f"Contrast: {contrast}, over all eligible person-trials.",
        f"Weight models: {_weights_text(analysis, weight_baseline, prior)}.",
    ]

    chosen_starts = None
    if not isinstance(design.trials, str | None):
        chosen_starts = sorted(map(format_value, np.ravel(flat_list_of_times(design.trials))))
    choices: dict[str, object] = {
        "strategies": arm_lines,
        "eligibility": eligibility,
        "trials": chosen_starts,
        "period": width,
        "horizon": horizon,
        "prior treatment": prior,
        "ties": treatment.ties or "event",
        "weight models": [model.formula.replace(" ", "") for model in analysis.weight_models],
        "weight_baseline": weight_baseline,
    }
    flow = sums.table(ComparedArms.of(analysis.spec, list(strategies)))
    return TrialProtocol(lines, flow, choices)


def _eligibility_text(eligible: str | None, trials: object) -> str:
    """Say which periods start trials. ``trials`` is None, "first", or the chosen starts."""
    if eligible is None:
        periods = "each person's first period"
    elif isinstance(trials, str):
        periods = f"each person's first period in which {eligible}"
    else:
        periods = f"each period in which {eligible}"
    return periods if isinstance(trials, str | None) else f"{periods}, at the chosen starts"


def _starts_text(starts: Range, calendar: Calendar | None) -> str:
    when = f"at {format_value(starts.highest)}"
    if starts.varies:
        when = f"from {format_value(starts.lowest)} to {format_value(starts.highest)}"
    if calendar is None:
        return when
    time_zero = pd.Timestamp(calendar.to_dates(np.zeros(1))[0])
    return f"{when}, in {calendar.unit}s from {format_value(time_zero)}"


def _period_text(width: float, calendar: Calendar | None) -> str:
    if calendar is None:
        return format_value(width)
    unit = calendar.unit if width == 1 else f"{calendar.unit}s"
    return f"{format_value(width)} {unit}"


def _prior_treatment_text(levels: list[Hashable], treatment: TreatmentColumns) -> str:
    if treatment.prior_column is not None and treatment.prior not in levels:
        return f"as in {treatment.prior_column}"
    return format_value(levels[0] if treatment.prior is None else treatment.prior)


def _weights_text(analysis: Analysis, weight_baseline: bool, prior: str) -> str:
    descriptions = []
    for model in analysis.weight_models:
        description = f"{model.name} on {model.formula}"
        if model.treatment:
            description += f", by the previous treatment (at first, {prior})"
            if not weight_baseline:
                description += ", from the second period on"
        descriptions.append(description)
    return "; ".join(descriptions) if descriptions else "none"
