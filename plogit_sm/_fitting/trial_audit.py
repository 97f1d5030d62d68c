"""What a reviewer asks of a trial: its protocol, its flow, its weights and its long data."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import Values, encode
from .._data.messages import Finding, counted, listing, plain, text
from .._engine.arrays import Array, chunks, run_starts
from .._partitions.remote import spread
from .._trials.clones import Trial
from ..exceptions import DataWarning, ExtremeWeightsWarning
from .analysis import Analysis, TrialProtocol

_MAX_CELLS = 400_000_000
# An arm is thin if its weights leave fewer effective clones than this, and under a fifth of all.
_FEW = 20
_FEW_STARTERS = 10
_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}


def describe_trial(
    analysis: Analysis, trial: Trial, eligible: str | None, kept: Any, horizon: int | None
) -> TrialProtocol:
    periods, clones, spec = trial.periods, trial.clones, analysis.spec
    starts = periods.starts(clones.start)
    earliest, latest = across.lowest(starts), across.highest(starts)
    flow = _flow(analysis, trial, horizon)
    who = "each person's first period" if eligible is None else f"each period in which {eligible}"
    if kept is not None:
        first = f"each person's first period in which {eligible}" if eligible else who
        who = first if isinstance(kept, str) else f"{who}, at the chosen starts"
    when = f"from {text(earliest)} to {text(latest)}" if earliest < latest else f"at {text(latest)}"
    people = counted(across.total(len(analysis.cohort.people)), "person", "people")
    count, contrast = counted(flow["eligible"].iloc[0], "person-trial"), "intention to treat"
    limit = "" if horizon is None else f", or {text(horizon * periods.width)} at most"
    if any(own.sustain or own.grace or own.when for own in trial.strategies.values()):
        contrast = "per protocol"
    weights = [
        f"{model.name} on {model.formula}, by the previous treatment (at first, "
        f"{text(trial.treatment.levels[0])})"
        + ", from the second period on"
        * (not trial.weight_baseline)
        if model.treatment
        else f"{model.name} on {model.formula}"
        for model in analysis.weight_models
    ]
    lines = [
        f"Eligibility: {who}. That makes {count} of {people}, starting {when}.",
        *(
            f"Arm {text(arm)}: for {trial.treatment.name}, {own}."
            for arm, own in trial.strategies.items()
        ),
        f"Follow-up: in periods of {text(periods.width)}, from the trial's start until "
        f"{spec.status}, the end of the data or a deviation{limit}.",
        f"Contrast: {contrast}, over all eligible person-trials.",
        f"Weight models: {'; '.join(weights) or 'none'}.",
    ]
    return TrialProtocol(lines, flow)


def _flow(analysis: Analysis, trial: Trial, horizon: int | None) -> pd.DataFrame:
    periods, clones, follow_up = trial.periods, trial.clones, analysis.cohort.follow_up
    last, followed = clones.stop - 1, follow_up.stop > 0
    ended = followed & ~clones.deviates & (follow_up.cause == 0)
    lost = trial.lost[last]
    if not across.anywhere(trial.lost):
        lost = periods.before_the_end(last) & (follow_up.stop != horizon)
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
    size, person = len(trial.strategies), periods.person[clones.start]
    columns = {
        "eligible": np.full(size, clones.trial[-1] + 1),
        "people": [len(run_starts(person[followed & (clones.arm == arm)])) for arm in range(size)],
        **{name: np.bincount(clones.arm, own, size) for name, own in counts.items()},
    }
    arms = pd.Index(list(trial.strategies), name="arm", tupleize_cols=False)
    return pd.DataFrame(across.total(columns), arms).astype(np.int64)


def design_findings(analysis: Analysis, trial: Trial, weighted: bool) -> Iterator[Finding]:
    clones, person = trial.clones, trial.periods.person[trial.clones.start]
    stopped = clones.deviates & (clones.stop > clones.start)
    if across.anywhere(stopped) and not weighted:
        yield (
            f"The strategies stop {counted(across.count(stopped), 'clone')} after the start, and "
            "no weights stand in for them. Unless deviating is unrelated to the event, the risks "
            f'are biased. Pass weights=IPTW("{trial.treatment.name} ~ ...").',
            DataWarning,
        )
    treatment = trial.treatment
    before, size = treatment.previous[clones.start], len(treatment.levels)
    eligible = across.total(np.bincount(before[analysis.cohort.is_lead()], minlength=size))
    for number, (arm, strategy) in enumerate(trial.strategies.items()):
        able = np.bincount(
            before[(clones.arm == number) & (clones.stop > clones.start)], minlength=size
        )
        for level in ((eligible >= _FEW_STARTERS) & (across.total(able) == 0)).nonzero()[0]:
            yield (
                f"{counted(eligible[level], 'person-trial')} start when {treatment.name!r} is "
                f"already {text(treatment.levels[level])}, and none of them follows the arm "
                f'{text(arm)}, so the arms are of different people. Keep to trials="first", or '
                f'add "previous != {plain(treatment.levels[level])!r}" to eligible=.',
                # Only with treated_from is that so by construction.
                DataWarning if "treated" in trial.periods.made else None,
            )
        deadline = clones.waiting.astype(np.int64) + strategy.grace
        due = (clones.arm == number) & (clones.begins >= deadline) & (clones.stop >= deadline)
        waiting = int((due & stopped).sum() - (due & stopped & (clones.stop > deadline)).sum())
        starters = len(
            np.unique(person[due & (clones.stop > deadline) & (clones.begins == deadline)])
        )
        waiting, starters = across.total((waiting, starters))
        if (
            strategy.grace
            and strategy.timing == "natural"
            and starters < min(_FEW_STARTERS, waiting / 5)
        ):
            yield (
                f"Few people carry the arm {text(arm)}: as its grace period ends, "
                f"{counted(waiting, 'clone')} stop, and {counted(starters, 'person', 'people')} "
                "who start then stand in for them all. Its later risks cannot be trusted. Use a "
                'wider interval= with fewer periods of grace, or timing="uniform".',
                ExtremeWeightsWarning,
            )
    for model in analysis.weight_models:
        below = model.regressions[0].spec
        lacking = [
            n
            for n in below.kinds
            if n not in (*analysis.spec.kinds, trial.start_column, below.strata.by)
        ]
        if model.treatment and lacking and not trial.weight_baseline:
            yield (
                f"With weight_baseline=False nothing adjusts the first period's treatment for "
                f"{listing(lacking)}. Add that to the outcome's formula.",
                DataWarning,
            )


def cell_weights(analysis: Analysis, rows: Array, intervals: Array) -> Array:
    """Return the product of the estimated weights; ``intervals`` is as in `RunningWeights`."""
    ones = np.ones(np.broadcast_shapes((len(rows), 1), intervals.shape))
    factors: list[Any] = analysis.weights
    return math.prod((own.block(rows, intervals) for own in factors), start=ones)


def thin_arms(analysis: Analysis) -> Iterator[Finding]:
    arms = encode(analysis.cohort.table.columns["arm"])[1]
    for arm, (at_risk, _, size) in analysis.arm_sizes.items() if analysis.weights else []:
        for interval in (size < np.minimum(_FEW, at_risk / 5)).nonzero()[0][:1]:
            yield (
                f"Few people carry the arm {text(arms[arm])}: at time "
                f"{text(analysis.spec.grid.ends(np.array([interval]))[0])} its "
                f"{counted(at_risk[interval], 'clone')} have the weight of {size[interval]:.0f}. "
                "Limits from then on are too narrow. Check positivity and the weight models, or "
                "pass truncate= or horizon=.",
                ExtremeWeightsWarning,
            )


@spread
def weights_over_time(analysis: Analysis) -> pd.DataFrame:
    arms, rows = encode(analysis.cohort.table.columns["arm"])[1], {}

    def describe(interval: tuple[int, Array, Array]) -> list[float]:
        weights = interval[2]
        return [across.mean(weights), *across.quantiles(weights, [*_QUANTILES.values()])]

    described = iter(across.each(describe, analysis.arm_weights()))
    for arm, (at_risk, _, sizes) in analysis.arm_sizes.items():
        times = analysis.spec.grid.ends(np.arange(len(sizes))).tolist()
        for time, count, size in zip(times, at_risk, sizes, strict=True):
            rows[arms[arm], time] = [int(count), size, *next(described)]
    index = pd.MultiIndex.from_tuples(list(rows), names=["arm", "time"])
    table = pd.DataFrame(
        list(rows.values()), index, ["at_risk", "effective_size", "mean", *_QUANTILES]
    )
    return table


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
