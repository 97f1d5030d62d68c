"""A trial's models for adherence and for loss, fitted once on the periods, before any cloning."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import _across as across
from .._data.cohort import Cohort
from .._data.columns import Values, clean, is_missing, match_levels
from .._data.followup import FollowUp, People
from .._data.messages import Finding
from .._data.reading import Outcome
from .._engine.arrays import Array, add_rows, chunks, count_at_risk, run_starts
from .._terms.regression import Predictors, Regression, TermReader
from .._trials.clones import Trial, covered
from .._types import Column
from ..exceptions import DataWarning
from ._base import Propensities, TrialBuilder, WeightModel, Weights, fitted_chances
from ._censoring import Censoring
from ._running import RunningWeights
from ._treatment import check_numerator, read_treatment

# The name of the event in a model for a treatment that may change.
SWITCH = "switch"
_PREVIOUS = "previous"
_UNLIKELY = 1e-3
# A count this many errors from what a model expects is not chance.
_MISFIT = 5


def register_adherence(
    reader: TermReader,
    formula: str,
    *,
    treatment: str,
    numerator: str | None,
    time_model: Column,
    stabilize: bool,
    truncate: tuple[float, float] | None,
) -> TrialBuilder:
    left, below, above = read_treatment(reader, formula, numerator, time_model)
    if not left.bare or left.columns != [treatment]:
        raise ValueError(f"IPTW models {left.code!r}, but the trial's treatment is {treatment!r}.")
    _refuse_trial_columns("IPTW", below.columns, treatment)

    def build(name: str, parent: Regression, trial: Trial) -> WeightModel | None:
        clones, own = trial.clones, trial.treatment
        if numerator is not None:
            _check_numerator(above, parent, trial)
        # A treatment that never varies after some level has the probability 1 there.
        pairs = own.previous[trial.binding] * np.int64(len(own.levels)) + own.taken[trial.binding]
        seen = np.bincount(pairs, minlength=len(own.levels) ** 2).reshape(-1, len(own.levels)) > 0
        seen = across.agreed(seen, np.logical_or)
        positions = (trial.binding & (seen.sum(axis=1) > 1)[own.previous]).nonzero()[0]
        if not across.anywhere(len(positions)):
            return None
        taken, previous = own.taken[positions], own.previous[positions]
        several = len(own.levels) > 2
        cause = ((taken != previous) * (taken + 1 if several else 1)).astype(np.int8)
        by = _PREVIOUS + "_" * (_PREVIOUS in [*below.columns, *above.columns])
        sides = [replace(side, by=by) for side in (below, above)][: 1 + (numerator is not None)]
        regressions = _regress(
            sides,
            parent,
            trial,
            positions,
            cause,
            status=f"{treatment} changes",
            causes=own.levels if several else None,
            cause_name=SWITCH,
            extra={by: pd.Categorical.from_codes(previous, pd.Index(own.levels))},
        )
        skipped = int(not trial.weight_baseline)
        spans = [(clones.start, clones.waiting), (clones.bound, clones.free)]
        spans = [(np.minimum(np.maximum(a, clones.start + skipped), b), b) for a, b in spans]
        details = _schedule(trial, positions, spans, lag=0, groups=taken)
        if across.anywhere(clones.spread):
            marks = np.array([clones.waiting, clones.begins, clones.free]) - clones.start
            details |= {"spread": np.vstack([marks, clones.spread]), "skipped": skipped}
        if stabilize and numerator is None:
            details["shares"] = _shares(trial, parent, clones.deviates, skipped)
        return AdherenceModel(
            name, formula, regressions, truncate, own.levels, ["arm", treatment], details
        )

    return build


def loss_builder(
    model: Censoring, stabilize: bool, truncate: tuple[float, float] | None
) -> TrialBuilder:
    def build(name: str, parent: Regression, trial: Trial) -> WeightModel | str:
        periods, clones = trial.periods, trial.clones
        _refuse_trial_columns("IPCW", model.predictors.columns, trial.treatment.name)
        if model.status is not None:
            missing = is_missing(periods.source.require(model.status))
            if across.anywhere(missing):
                raise ValueError(
                    f"IPCW's status {model.status!r} is missing for "
                    f"{periods.people.name(missing)}. If a blank means not lost, fill it with 0."
                )
        marked = model.marked(periods.source.table(), periods.people)[periods.last_row]
        # Whoever has left by an event, or by an earlier kind of loss, cannot leave again.
        exposed = covered(clones.start, clones.stop, len(periods)) & ~trial.lost
        exposed &= periods.at_exit(periods.cause) == 0
        if model.status is None:
            exposed &= periods.before_the_end(slice(None))
        lost, positions = periods.at_exit(marked) & exposed, exposed.nonzero()[0]
        if not across.anywhere(lost):
            return f"{name} found nobody censored before the end; its weights are 1."
        trial.lost = trial.lost | lost
        cause = lost[positions].astype(np.int8)
        regressions = _regress(
            [model.predictors], parent, trial, positions, cause, status=model.status or "censored"
        )
        details = _schedule(trial, positions, [(clones.start, clones.stop)], lag=1, groups=cause)
        if trial.treatment.name not in model.predictors.columns:
            details["unmodelled"] = trial.treatment.taken[positions]
        if stabilize:
            ends_lost = lost[clones.stop - 1] & (clones.stop > clones.start)
            details["shares"] = _shares(trial, parent, ends_lost, None)
        arms: list[Hashable] = ["uncensored", "censored"]
        return LossModel(name, model.formula, regressions, truncate, arms, [], details)

    return build


def _refuse_trial_columns(name: str, columns: list[str], treatment: str) -> None:
    if found := [column for column in columns if column in ("arm", "trial")]:
        raise ValueError(
            f"{name} is fitted before cloning, so it has no {found[0]!r}. Use the treatment "
            f"{treatment!r} in an IPCW, and time_model= or the start column for the period."
        )


def _check_numerator(numerator: Predictors, parent: Regression, trial: Trial) -> None:
    periods, clones = trial.periods, trial.clones
    remedy = "Leave numerator out: the default way to stabilise is valid for any strategy."
    for arm, strategy in trial.strategies.items():
        if strategy.grace or strategy.when or strategy.excused:
            raise ValueError(
                f"IPTW's numerator is not valid for {arm!r}, which has grace, when or excused. "
                + remedy
            )
    fixed = [name for name in numerator.columns if name != trial.start_column]
    for name in fixed:
        label, column = f"The numerator's {name!r}", clean(periods.source.require(name))
        periods.people.require_constant(label, column, remedy)
    timed = len(fixed) < len(numerator.columns) or str(numerator.time.value) not in (
        "constant",
        "1",
    )
    if timed and across.varies(periods.number[clones.start]):
        fixed.append("trial")
    check_numerator(fixed, parent.spec)
    if trial.weight_baseline and across.varies(trial.treatment.previous[clones.start]):
        raise ValueError(
            "IPTW's numerator depends on the treatment before a trial, which differs among the "
            f"eligible. Make them alike in eligible=, or pass weight_baseline=False. {remedy}"
        )


def _regress(
    sides: list[Predictors],
    parent: Regression,
    trial: Trial,
    positions: Array,
    cause: Array,
    *,
    status: str,
    causes: list[Hashable] | None = None,
    cause_name: str = "cause",
    extra: Mapping[str, Values] = {},
) -> list[Regression]:
    """Learn models for an event in each of these periods, on the data's own time."""
    periods = trial.periods
    names = {name: None for side in sides for name in side.columns if name not in extra}
    source = periods.rows_at(positions, names)
    table = periods.table(source, positions, names, "periods that a weight model needs")
    for name, values in extra.items():
        table.add(name, pd.Series(values))
    person, number = periods.person[positions], periods.number[positions].astype(np.int64)
    opening, previous = run_starts(person), np.arange(-1, len(person) - 1, dtype=np.int32)
    previous[opening] = -1
    codes = np.cumsum(previous < 0, dtype=np.int32) - 1
    people = People(periods.people.labels[person[opening]], codes, previous, opening)
    follow_up = FollowUp(periods.grid.ends(number), None, number, number + 1, cause)
    owner = trial.owner[person]
    weight = parent.cohort.weight[owner]
    cohort = Cohort(source.frame, source.index, source.rows, table, people, follow_up, weight)
    cohort.owner, spec = owner, parent.spec
    roles: dict[str, list[str]] = {role: [] for role in spec.roles}
    outcome = Outcome("time", status, causes, periods.grid, roles, "logit", spec.engine, cause_name)
    return [Regression.learn(side, outcome, cohort) for side in sides]


def _schedule(
    trial: Trial, positions: Array, spans: list[tuple[Array, Array]], lag: int, groups: Array
) -> dict[str, Any]:
    """Return the keywords of `RunningWeights`, which has a spare slot after each person."""
    periods, clones = trial.periods, trial.clones
    shift = periods.person[clones.start]
    return {
        "slots": (positions + periods.person[positions]).astype(np.int32),
        "bounds": periods.bounds + np.arange(len(periods.bounds)),
        "origin": clones.start + shift,
        "spans": [
            (low + shift, high + shift) for low, high in spans if across.anywhere(low < high)
        ],
        "lag": lag,
        "arm": clones.arm,
        "groups": groups,
    }


def _shares(trial: Trial, parent: Regression, leaves: Array, skipped: int | None) -> Array:
    """Return the log of the share of clones not yet stopped, as arms x intervals.

    Deviations come first in a period, from period ``skipped`` on. Losses, for None, come last.
    """
    clones, size = trial.clones, parent.spec.grid.size
    length, weight = (clones.stop - clones.start).astype(np.intp), parent.cohort.weight
    shares = np.ones((len(trial.strategies), size))
    for arm, own in enumerate(shares):
        mine = weight * (clones.arm == arm)
        staying = count_at_risk(0 * length, length, mine, size)
        leaving = np.bincount(length, mine * leaves, size + 1)[:size]
        everyone = weight @ parent.cohort.is_lead()
        staying, leaving, everyone = across.total((staying, leaving, everyone))
        np.divide(staying, staying + leaving, out=own, where=staying > 0)
        own[0] = staying[0] / everyone if skipped == 0 else 1
    return np.log(np.maximum(shares, 1e-300)).cumsum(axis=1)


class _TrialModel(WeightModel):
    kind, weights = "trial", RunningWeights

    def plan_findings(self, outcome: Regression, planned: list[str]) -> Iterator[Finding]:
        used = self.regressions[0].spec.kinds
        for name in planned:
            if name != "arm" and name not in used:
                yield (
                    f"{self.name} leaves out {name!r}, on which the risks depend. If leaving the "
                    "strategy or the study does too, these weights can be worse than none. Add it.",
                    DataWarning,
                )


class AdherenceModel(_TrialModel):
    kind = "adherence"

    def propensities(self, weights: Weights) -> Propensities:
        hazards = fitted_chances(weights.fits[0])
        regression, slots = self.regressions[0], self.details["slots"]
        previous = regression.cohort.table.columns[str(regression.spec.strata.by)]
        previous = match_levels(_PREVIOUS, previous, self.arms, regression.cohort.table.index)
        stays = previous[:, None] == np.arange(len(self.arms))
        chances = np.where(stays, 1 - hazards.sum(axis=1, keepdims=True), hazards)

        def first_rows(clones: Array) -> Array:
            origin = self.details["origin"][clones]
            rows = np.minimum(np.searchsorted(slots, origin), len(slots) - 1)
            return np.where(slots[rows] == origin, rows, -1)

        return Propensities(
            self.treatment[1], self.details["groups"], chances, previous, first_rows
        )

    def estimate_findings(self, weights: Weights) -> Iterator[Finding]:
        """Check the model on people's first periods, whose previous treatment is only assumed."""
        sample, opening = self.regressions[0].sample, self.details["bounds"][:-1]
        first = np.isin(self.details["slots"], opening) & (sample.weight > 0)
        changes = fitted_chances(weights.fits[0])[first].sum(axis=1)
        weight, changed = sample.weight[first], sample.cause[first] > 0
        variance = weight**2 @ np.maximum(changes * (1 - changes), (changed - changes) ** 2)
        sums = weight @ changed, weight @ changes, weight.sum(), variance
        seen, expected, total, variance = across.total(sums)
        smaller = min(seen, expected, total - seen, total - expected)
        if abs(seen - expected) > max(_MISFIT * np.sqrt(variance), smaller / 4):
            # Other levels than 0 and 1 may be in an order that nobody chose.
            unsure = self.arms != [0, 1]
            yield (
                f"{self.name} takes {self.treatment[1]!r} to be {self.arms[0]!r} before a person's "
                f"first row, and expects {expected / total:.0%} to change from it there; "
                f"{seen / total:.0%} do. A term that marks first rows would mend that."
                + " If another level is the untreated one, put it first, with pd.Categorical."
                * unsure,
                DataWarning if unsure else None,
            )


class LossModel(_TrialModel):
    kind = "loss"

    def estimate_findings(self, weights: Weights) -> Iterator[Finding]:
        """Test, by the score, whether loss depends on a treatment that the model leaves out."""
        if (taken := self.details.get("unmodelled")) is None or not across.varies(taken):
            return
        regression, sample = self.regressions[0], self.regressions[0].sample
        hazard = np.nan_to_num(fitted_chances(weights.fits[0])[:, 0])
        residual, variance = (
            sample.weight * (sample.cause - hazard),
            sample.weight * hazard * (1 - hazard),
        )
        exog, levels = regression.design.exog, across.union(taken)[1:]
        origin = across.first(exog[0] if len(exog) else None)
        width = exog.shape[1] + 1
        gram = np.zeros((width * (len(levels) + 1),) * 2)
        scores = np.zeros((len(regression.cohort.people), len(gram)))
        for rows in chunks(len(taken), 65536):
            own = np.column_stack([np.ones(len(taken[rows])), exog[rows] - origin])
            columns = np.hstack([own, *(own * (taken[rows, None] == level) for level in levels)])
            gram += columns.T @ (columns * variance[rows, None])
            add_rows(
                scores,
                np.asarray(regression.cohort.people.codes)[rows],
                columns * residual[rows, None],
            )
        gram = across.total(gram)
        slopes = np.linalg.lstsq(gram[:width, :width], gram[:width, width:], rcond=None)[0]
        scores = scores[:, width:] - scores[:, :width] @ slopes
        total, squares = across.total((scores.sum(axis=0), scores.T @ scores))
        scale = np.where(np.diag(squares) > 0, np.diag(squares), np.inf) ** -0.5
        explained = np.linalg.lstsq(squares * np.outer(scale, scale), total * scale, rcond=1e-12)
        if special.chdtrc(max(explained[2], 1), (total * scale) @ explained[0]) < _UNLIKELY:
            yield (
                f"{self.name} leaves out the treatment, but the data show that loss depends on it. "
                "Such weights can be worse than none. Give it to IPCW, as by= or in its formula.",
                DataWarning,
            )
