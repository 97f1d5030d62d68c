"""What a reviewer asks of a trial: its protocol, its flow, its weights and its long data."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import Values
from .._data.messages import counted, text
from .._engine.arrays import Array, chunks, run_starts
from .._partitions.remote import spread
from .._trials.clones import Trial
from .._trials.periods import Periods
from .._trials.reading import TreatmentColumns
from .analysis import Analysis, TrialProtocol
from .trial_arms import arm_codes, arm_names, weights_by_interval

_MAX_CELLS = 400_000_000
_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}


def describe_trial(
    analysis: Analysis,
    trial: Trial,
    treatment: TreatmentColumns,
    eligible: str | None,
    trials: Any,
    horizon: int | None,
) -> TrialProtocol:
    periods = trial.periods
    flow = _flow(analysis, trial, horizon)
    who = "each person's first period" if eligible is None else f"each period in which {eligible}"
    if isinstance(trials, str) and eligible is not None:
        who = f"each person's first period in which {eligible}"
    elif not isinstance(trials, str | None):
        who += ", at the chosen starts"
    count = counted(across.total(int(trial.clones.trial[-1]) + 1), "person-trial")
    people = counted(across.total(len(analysis.cohort.people)), "person", "people")
    arms = [
        f"Arm {text(arm)}: for {treatment.name}, {strategy}."
        for arm, strategy in trial.strategies.items()
    ]
    contrast = "intention to treat"
    if any(s.sustain or s.grace or s.when for s in trial.strategies.values()):
        contrast = "per protocol"
    limit = "" if horizon is None else f", or {text(horizon * periods.width)} at most"
    prior = _prior_text(trial, treatment)
    lines = [
        f"Eligibility: {who}. That makes {count} of {people}, starting {_starts_text(trial)}.",
        *arms,
        f"Follow-up: in periods of {_period_text(periods)}, from the trial's start until "
        f"{analysis.spec.status}, the end of the data or a deviation{limit}.",
        f"Contrast: {contrast}, over all eligible person-trials.",
        f"Weight models: {_weights_text(analysis, trial, prior)}.",
    ]
    choices: dict[str, object] = {
        "strategies": arms,
        "eligibility": who,
        "trials": None if isinstance(trials, str | None) else sorted(map(text, np.ravel(trials))),
        "period": periods.width,
        "horizon": horizon,
        "prior treatment": prior,
        "ties": treatment.ties or "event",
        "weight models": [model.formula.replace(" ", "") for model in analysis.weight_models],
        "weight_baseline": trial.weight_baseline,
    }
    return TrialProtocol(lines, flow, choices)


def _starts_text(trial: Trial) -> str:
    starts = trial.periods.starts(trial.clones.start)
    earliest = across.lowest(starts)
    latest = across.highest(starts)
    when = f"from {text(earliest)} to {text(latest)}" if earliest < latest else f"at {text(latest)}"
    if (calendar := trial.periods.calendar) is None:
        return when
    return f"{when}, in {calendar.unit}s from {text(pd.Timestamp(calendar.dates(np.zeros(1))[0]))}"


def _period_text(periods: Periods) -> str:
    if periods.calendar is None:
        return text(periods.width)
    return f"{text(periods.width)} {periods.calendar.unit}{'' if periods.width == 1 else 's'}"


def _prior_text(trial: Trial, treatment: TreatmentColumns) -> str:
    labels = trial.treatment.levels.labels
    if treatment.prior_column is not None and treatment.prior not in labels:
        return f"as in {treatment.prior_column}"
    return text(labels[0] if treatment.prior is None else treatment.prior)


def _weights_text(analysis: Analysis, trial: Trial, prior: str) -> str:
    parts = []
    for model in analysis.weight_models:
        part = f"{model.name} on {model.formula}"
        if model.treatment:
            part += f", by the previous treatment (at first, {prior})"
        if model.treatment and not trial.weight_baseline:
            part += ", from the second period on"
        parts.append(part)
    return "; ".join(parts) or "none"


def _flow(analysis: Analysis, trial: Trial, horizon: int | None) -> pd.DataFrame:
    periods = trial.periods
    clones = trial.clones
    follow_up = analysis.cohort.follow_up
    length = clones.stop - clones.start
    followed = length > 0
    ended = followed & ~clones.deviates & (follow_up.cause == 0)
    lost = trial.lost[clones.stop - 1]
    if not across.anywhere(trial.lost):
        lost = periods.before_the_end(clones.stop - 1) & (follow_up.stop != horizon)
    counts = {
        "person_trials": followed,
        "person_periods": follow_up.stop,
        "events": follow_up.cause > 0,
    }
    for code, cause in enumerate(analysis.spec.causes or [], start=1):
        counts[f"events: {text(cause)}"] = follow_up.cause == code
    counts |= {
        "deviations": followed & clones.deviates,
        "losses": ended & lost,
        "completed": ended & ~lost,
    }
    codes, arms = arm_codes(analysis)
    person = periods.person[clones.start]
    # Every person-trial is eligible for every strategy, but for only one randomised arm.
    eligible = np.full(len(arms), clones.trial[-1] + 1)
    if arms.nlevels > 1:
        eligible = np.bincount(codes, minlength=len(arms))
    columns = {
        "eligible": eligible,
        "people": np.array(
            [len(run_starts(person[followed & (codes == arm)])) for arm in range(len(arms))]
        ),
        **{name: np.bincount(codes, values, len(arms)) for name, values in counts.items()},
    }
    return pd.DataFrame(across.total(columns), arms).astype(np.int64)


@spread
def arm_weight_notes(analysis: Analysis) -> list[str]:
    """Give each arm's effective size, in its first interval and where it is smallest."""
    names = arm_names(arm_codes(analysis)[1])
    notes = []
    for code, sets in analysis.arm_sizes.items():
        sizes = [
            f"{sets.effective_size[k]:,.0f} of {counted(sets.at_risk[k], 'clone')} at time "
            f"{text(analysis.spec.grid.ends(np.array([k]))[0])}"
            for k in dict.fromkeys([0, int(sets.effective_size.argmin())])
        ]
        notes.append(f"Effective size of the arm {names[code]}: {'; at its least, '.join(sizes)}.")
    return notes


def cell_weights(analysis: Analysis, rows: Array, intervals: Array) -> Array:
    """Return the product of the estimated weights; ``intervals`` is as in `RunningWeights`."""
    ones = np.ones(np.broadcast_shapes((len(rows), 1), intervals.shape))
    factors: list[Any] = analysis.weights
    return math.prod((own.block(rows, intervals) for own in factors), start=ones)


@spread
def weights_over_time(analysis: Analysis) -> pd.DataFrame:
    codes, arms = arm_codes(analysis)

    def describe(interval: tuple[Array, Array]) -> list[float]:
        weights = interval[1]
        return [across.mean(weights), *across.quantiles(weights, [*_QUANTILES.values()])]

    def describe_arm(code: int) -> pd.DataFrame:
        sets = analysis.arm_sizes[code]
        members = (codes == code) & (analysis.sample.weight > 0)
        intervals = weights_by_interval(analysis, analysis.weights, members, len(sets.at_risk))
        times = analysis.spec.grid.ends(np.arange(len(sets.at_risk)))
        table = pd.DataFrame(across.each(describe, intervals), times, ["mean", *_QUANTILES])
        table.insert(0, "effective_size", sets.effective_size)
        table.insert(0, "at_risk", sets.at_risk.astype(np.int64))
        return table

    followed = list(analysis.arm_sizes)
    tables = across.each(describe_arm, followed)
    return pd.concat(tables, keys=arms[followed].tolist(), names=[*arms.names, "time"])


def expand(analysis: Analysis) -> pd.DataFrame:
    spec, cohort, stop = analysis.spec, analysis.cohort, analysis.sample.stop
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
        weight[part] *= cell_weights(analysis, rows[part], interval[part, None])[:, 0]
    cause, table = analysis.sample.cause[rows] * (interval == stop[rows] - 1), cohort.table.columns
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
