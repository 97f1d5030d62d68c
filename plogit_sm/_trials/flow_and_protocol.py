"""What a reviewer asks of a trial: its protocol, its flow, its weights and its long data."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import run_starts
from .._data.columns.cleaning import encode_levels
from .._fitting.analysis import Analysis
from .._formulas.regression import Predictors
from .._messages.formatting import format_count, format_value
from .._sums import First, Range
from ..strategy import Strategy
from .arguments import TrialColumns, TrialOptions
from .clone_cohort import CloneCohort
from .histories.calendar import Calendar
from .histories.treatment import TreatmentColumns
from .risk_sets import ComparedArms, compared_column
from .trial_protocol import TrialProtocol
from .weights.loss import LossDraft


@dataclass(frozen=True)
class FlowCounts:
    """A trial's counts by the label of each arm, and when its trials start.

    Whoever ``ended`` without an event or a deviation was lost as an IPCW says, if any has found a
    loss (``modelled_losses``), and otherwise if they left early.
    """

    counts: dict[Hashable, dict[str, float]]
    modelled_losses: bool
    n_person_trials: int
    n_people: int
    starts: Range
    design: First[tuple[float, Calendar | None, list[Hashable]]]

    @classmethod
    def of(
        cls,
        cloned: CloneCohort,
        drafts: list[Any],
        predictors: Predictors,
        causes: list[Hashable] | None,
        horizon: int | None,
    ) -> "FlowCounts":
        trial = cloned.trial
        periods = trial.periods
        clones = trial.clones
        follow_up = cloned.cohort.follow_up
        followed = clones.stop > clones.start
        ended = followed & ~clones.deviates & (follow_up.cause == 0)
        losses = [draft.so_far for draft in drafts if isinstance(draft, LossDraft)]
        lost = losses[-1] if losses else np.zeros(len(periods), dtype=bool)
        terms = {
            "person_trials": followed,
            "person_periods": follow_up.stop,
            "events": follow_up.cause > 0,
        }
        for code, cause in enumerate(causes or [], start=1):
            terms[f"events: {format_value(cause)}"] = follow_up.cause == code
        terms |= {
            "deviations": followed & clones.deviates,
            "ended": ended,
            "lost": ended & lost[clones.stop - 1],
            "left_early": ended
            & periods.before_final_period(clones.stop - 1)
            & (follow_up.stop != horizon),
        }
        column = compared_column([predictors.by, predictors.strata], len(trial.strategies))
        codes, labels = encode_levels(cloned.cohort.table.columns[column])
        person = periods.person[clones.start]
        by_code: dict[str, Any] = {
            "eligible": np.bincount(codes, minlength=len(labels)),
            "people": [
                len(run_starts(person[followed & (codes == c)])) for c in range(len(labels))
            ],
            **{name: np.bincount(codes, values, len(labels)) for name, values in terms.items()},
        }
        return cls(
            counts={
                label: {name: sums[code] for name, sums in by_code.items()}
                for code, label in enumerate(labels)
            },
            modelled_losses=bool(lost.any()),
            n_person_trials=int(clones.person_trial[-1]) + 1,
            n_people=len(cloned.cohort.people),
            starts=Range.of(cloned.cohort.table.columns["trial"]),
            design=First((periods.width, periods.calendar, trial.treatment.levels.labels)),
        )

    def table(self, arms: ComparedArms) -> pd.DataFrame:
        flow = pd.DataFrame([self.counts[level] for level in arms.levels], arms.index)
        # Every person-trial is eligible for every strategy, but for only one randomised arm.
        if arms.column == "arm":
            flow["eligible"] = self.n_person_trials
        flow["losses"] = flow["lost" if self.modelled_losses else "left_early"]
        flow["completed"] = flow["ended"] - flow["losses"]
        return flow.drop(columns=["ended", "lost", "left_early"]).astype(np.int64)


def describe_trial(
    analysis: Analysis,
    sums: FlowCounts,
    strategies: dict[Hashable, Strategy],
    columns: TrialColumns,
    design: TrialOptions,
    horizon: int | None,
) -> TrialProtocol:
    width, calendar, levels = sums.design.value
    eligible = columns.eligible
    treatment = columns.treatment
    trials = design.trials
    weight_baseline = bool(design.weight_baseline)
    who = "each person's first period" if eligible is None else f"each period in which {eligible}"
    if isinstance(trials, str) and eligible is not None:
        who = f"each person's first period in which {eligible}"
    elif not isinstance(trials, str | None):
        who += ", at the chosen starts"
    count = format_count(sums.n_person_trials, "person-trial")
    people = format_count(sums.n_people, "person", "people")
    arms = [
        f"Arm {format_value(arm)}: for {treatment.name}, {rule}."
        for arm, rule in strategies.items()
    ]
    contrast = "intention to treat"
    if any(rule.sustain or rule.grace or rule.when for rule in strategies.values()):
        contrast = "per protocol"
    limit = "" if horizon is None else f", or {format_value(horizon * width)} at most"
    prior = _prior_text(levels, treatment)
    starting = _starts_text(sums.starts, calendar)
    lines = [
        f"Eligibility: {who}. That makes {count} of {people}, starting {starting}.",
        *arms,
        f"Follow-up: in periods of {_period_text(width, calendar)}, from the trial's start until "
        f"{analysis.spec.status}, the end of the data or a deviation{limit}.",
        f"Contrast: {contrast}, over all eligible person-trials.",
        f"Weight models: {_weights_text(analysis, weight_baseline, prior)}.",
    ]
    choices: dict[str, object] = {
        "strategies": arms,
        "eligibility": who,
        "trials": None
        if isinstance(trials, str | None)
        else sorted(map(format_value, np.ravel(trials))),
        "period": width,
        "horizon": horizon,
        "prior treatment": prior,
        "ties": treatment.ties or "event",
        "weight models": [model.formula.replace(" ", "") for model in analysis.weight_models],
        "weight_baseline": weight_baseline,
    }
    return TrialProtocol(
        lines, sums.table(ComparedArms.of(analysis.spec, list(strategies))), choices
    )


def _starts_text(starts: Range, calendar: Calendar | None) -> str:
    when = f"at {format_value(starts.highest)}"
    if starts.varies:
        when = f"from {format_value(starts.lowest)} to {format_value(starts.highest)}"
    if calendar is None:
        return when
    return f"{when}, in {calendar.unit}s from {format_value(pd.Timestamp(calendar.to_dates(np.zeros(1))[0]))}"


def _period_text(width: float, calendar: Calendar | None) -> str:
    if calendar is None:
        return format_value(width)
    return f"{format_value(width)} {calendar.unit}{'' if width == 1 else 's'}"


def _prior_text(levels: list[Hashable], treatment: TreatmentColumns) -> str:
    if treatment.prior_column is not None and treatment.prior not in levels:
        return f"as in {treatment.prior_column}"
    return format_value(levels[0] if treatment.prior is None else treatment.prior)


def _weights_text(analysis: Analysis, weight_baseline: bool, prior: str) -> str:
    parts = []
    for model in analysis.weight_models:
        part = f"{model.name} on {model.formula}"
        if model.treatment:
            part += f", by the previous treatment (at first, {prior})"
        if model.treatment and not weight_baseline:
            part += ", from the second period on"
        parts.append(part)
    return "; ".join(parts) or "none"
