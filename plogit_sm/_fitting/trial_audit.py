"""What a reviewer asks of a trial: its protocol, its flow, its weights and its long data."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Values, encode
from .._data.messages import counted, text
from .._engine.arrays import Array, chunks, run_starts
from .._partitions.quantiles import quantiles
from .._sums import First, Range
from .._terms.regression import Predictors
from .._trials.calendar import Calendar
from .._trials.reading import TreatmentColumns
from ..strategy import Strategy
from ..weights._loss import LossDraft
from .analysis import Analysis, TrialProtocol
from .prepared import Prepared
from .trial_arguments import TrialColumns, TrialOptions
from .trial_arms import Arms, compared_column, weights_by_interval
from .trial_rows import Cloned

_MAX_CELLS = 400_000_000
_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}


@dataclass(frozen=True)
class FlowSums:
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
        cloned: Cloned,
        drafts: list[Any],
        predictors: Predictors,
        causes: list[Hashable] | None,
        horizon: int | None,
    ) -> "FlowSums":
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
            terms[f"events: {text(cause)}"] = follow_up.cause == code
        terms |= {
            "deviations": followed & clones.deviates,
            "ended": ended,
            "lost": ended & lost[clones.stop - 1],
            "left_early": ended
            & periods.before_the_end(clones.stop - 1)
            & (follow_up.stop != horizon),
        }
        column = compared_column([predictors.by, predictors.strata], len(trial.strategies))
        codes, labels = encode(cloned.cohort.table.columns[column])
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
            n_person_trials=int(clones.trial[-1]) + 1,
            n_people=len(cloned.cohort.people),
            starts=Range.of(cloned.cohort.table.columns["trial"]),
            design=First((periods.width, periods.calendar, trial.treatment.levels.labels)),
        )

    def table(self, arms: Arms) -> pd.DataFrame:
        flow = pd.DataFrame([self.counts[level] for level in arms.levels], arms.index)
        # Every person-trial is eligible for every strategy, but for only one randomised arm.
        if arms.column == "arm":
            flow["eligible"] = self.n_person_trials
        flow["losses"] = flow["lost" if self.modelled_losses else "left_early"]
        flow["completed"] = flow["ended"] - flow["losses"]
        return flow.drop(columns=["ended", "lost", "left_early"]).astype(np.int64)


def describe_trial(
    analysis: Analysis,
    sums: FlowSums,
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
    count = counted(sums.n_person_trials, "person-trial")
    people = counted(sums.n_people, "person", "people")
    arms = [f"Arm {text(arm)}: for {treatment.name}, {rule}." for arm, rule in strategies.items()]
    contrast = "intention to treat"
    if any(rule.sustain or rule.grace or rule.when for rule in strategies.values()):
        contrast = "per protocol"
    limit = "" if horizon is None else f", or {text(horizon * width)} at most"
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
        "trials": None if isinstance(trials, str | None) else sorted(map(text, np.ravel(trials))),
        "period": width,
        "horizon": horizon,
        "prior treatment": prior,
        "ties": treatment.ties or "event",
        "weight models": [model.formula.replace(" ", "") for model in analysis.weight_models],
        "weight_baseline": weight_baseline,
    }
    return TrialProtocol(lines, sums.table(Arms.of(analysis.spec, list(strategies))), choices)


def _starts_text(starts: Range, calendar: Calendar | None) -> str:
    when = f"at {text(starts.highest)}"
    if starts.varies:
        when = f"from {text(starts.lowest)} to {text(starts.highest)}"
    if calendar is None:
        return when
    return f"{when}, in {calendar.unit}s from {text(pd.Timestamp(calendar.dates(np.zeros(1))[0]))}"


def _period_text(width: float, calendar: Calendar | None) -> str:
    if calendar is None:
        return text(width)
    return f"{text(width)} {calendar.unit}{'' if width == 1 else 's'}"


def _prior_text(levels: list[Hashable], treatment: TreatmentColumns) -> str:
    if treatment.prior_column is not None and treatment.prior not in levels:
        return f"as in {treatment.prior_column}"
    return text(levels[0] if treatment.prior is None else treatment.prior)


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


def arm_weight_notes(analysis: Analysis) -> list[str]:
    """Give each arm's effective size, in its first interval and where it is smallest."""
    assert analysis.arms is not None and analysis.census.trial is not None
    names = analysis.arms.names
    notes = []
    for code, sets in sorted(analysis.census.trial.arms.items()):
        sizes = [
            f"{sets.effective_size[k]:,.0f} of {counted(sets.at_risk[k], 'clone')} at time "
            f"{text(analysis.spec.grid.ends(np.array([k]))[0])}"
            for k in dict.fromkeys([0, int(sets.effective_size.argmin())])
        ]
        notes.append(f"Effective size of the arm {names[code]}: {'; at its least, '.join(sizes)}.")
    return notes


def cell_weights(prepared: Prepared, rows: Array, intervals: Array) -> Array:
    """Return the product of the estimated weights; ``intervals`` is as in `RunningWeights`."""
    ones = np.ones(np.broadcast_shapes((len(rows), 1), intervals.shape))
    factors: list[Any] = prepared.weights
    return math.prod((own.block(rows, intervals) for own in factors), start=ones)


def weights_over_time(analysis: Analysis) -> pd.DataFrame:
    arms = analysis.arms
    assert arms is not None and analysis.census.trial is not None
    weights = partial(_weights_by_arm_and_interval, arms=arms)
    spread = quantiles(analysis.parts, weights, [*_QUANTILES.values()])
    tables = {}
    for code, sets in sorted(analysis.census.trial.arms.items()):
        intervals = np.arange(len(sets.at_risk))
        rows = [spread[code, interval] for interval in intervals]
        table = pd.DataFrame(rows, analysis.spec.grid.ends(intervals), list(_QUANTILES))
        table.insert(0, "mean", sets.mean_weight)
        table.insert(0, "effective_size", sets.effective_size)
        table.insert(0, "at_risk", sets.at_risk.astype(np.int64))
        tables[code] = table
    keys = arms.index[list(tables)].tolist()
    return pd.concat(tables.values(), keys=keys, names=[*arms.index.names, "time"])


def _weights_by_arm_and_interval(
    prepared: Prepared, arms: Arms
) -> Iterator[tuple[tuple[int, int], Array]]:
    codes = arms.codes(prepared.cohort.table)
    for code in range(len(arms)):
        members = (codes == code) & (prepared.sample.weight > 0)
        intervals = weights_by_interval(prepared, prepared.weights, members)
        for interval, (_, weights) in enumerate(intervals):
            yield (code, interval), weights


def expand(prepared: Prepared) -> pd.DataFrame:
    spec, cohort, stop = prepared.spec, prepared.cohort, prepared.sample.stop
    names = [name for name in spec.kinds if name not in ("arm", "trial")]
    if stop.sum() * (len(names) + 6) > _MAX_CELLS:
        raise ValueError(
            f"The long data would have {stop.sum():,} rows of {len(names) + 6} columns; the "
            f"limit is {_MAX_CELLS:,} values. Audit a part, with trials=, horizon= or subset=."
        )
    rows = np.repeat(np.arange(len(stop)), stop)
    interval = np.arange(len(rows)) - (np.cumsum(stop) - stop)[rows]
    weight = cohort.weight[rows]
    for part in chunks(len(rows), 2**18):
        weight[part] *= cell_weights(prepared, rows[part], interval[part, None])[:, 0]
    cause, table = prepared.sample.cause[rows] * (interval == stop[rows] - 1), cohort.table.columns
    person = cohort.people.spread(cohort.people.labels.to_numpy())
    columns = [
        (cohort.people.labels.name or "id", person[rows]),
        ("trial", table["trial"][rows]),
        ("arm", table["arm"][rows]),
        ("time", spec.grid.ends(interval)),
        (spec.status, cause.astype(np.int64)),
        ("weight", weight),
        *((name, table[name][rows]) for name in names),
    ]
    frame: dict[Hashable, Values] = {}
    for name, values in columns:
        frame[f"{name}_" if name in frame else name] = values
    return pd.DataFrame(frame, copy=False)
