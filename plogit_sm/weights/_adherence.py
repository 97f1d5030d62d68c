"""A trial's IPTW: a model for changing the treatment, by its level in the period before."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.messages import Finding, text
from .._engine.arrays import Array
from .._terms.regression import Predictors, Regression, TermReader
from .._trials.clones import Trial
from .._trials.source import PREVIOUS
from .._trials.treatment import MISSING
from .._types import Column
from ._adherence_checks import Evidence, calibration_findings, positivity_findings
from ._base import Propensities, TrialBuilder, WeightModel, Weights, fitted_chances
from ._period_models import (
    PeriodModel,
    log_products,
    refuse_trial_columns,
    regress_on_periods,
    schedule,
    staying_shares,
)
from ._treatment import check_numerator, read_treatment

# The name of the event in a model for a treatment that may change.
SWITCH = "switch"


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
    left, denominator_side, numerator_side = read_treatment(reader, formula, numerator, time_model)
    if not left.bare or left.columns != [treatment]:
        raise ValueError(f"IPTW models {left.code!r}, but the trial's treatment is {treatment!r}.")
    refuse_trial_columns("IPTW", denominator_side.columns, treatment)
    sides = [denominator_side] if numerator is None else [denominator_side, numerator_side]

    def build(name: str, parent: Regression, trial: Trial) -> WeightModel | None:
        if numerator is not None:
            _check_numerator(numerator_side, parent, trial)
        positions = _modelled_periods(trial)
        if not across.anywhere(len(positions)):
            return None
        regressions = _switching_models(sides, parent, trial, positions)

        clones = trial.clones
        skipped = int(not trial.weight_baseline)
        spans = [
            (np.minimum(np.maximum(low, clones.start + skipped), high), high)
            for low, high in ((clones.start, clones.waiting), (clones.bound, clones.free))
        ]
        details = schedule(trial, positions, spans, lag=0, groups=trial.treatment.taken[positions])
        if trial.start_probabilities:
            marks = np.array([clones.waiting, clones.begins, clones.free]) - clones.start
            details["grace_marks"] = marks
            details["start_probabilities"] = trial.start_probabilities
            details["skipped"] = skipped
        if stabilize and numerator is None:
            details["shares"] = log_products(_adhering_shares(trial, parent))
        levels = trial.treatment.levels.labels
        model = AdherenceModel(
            name, formula, regressions, truncate, levels, ["arm", treatment], details
        )
        model.evidence = Evidence.of(trial, positions)
        return model

    return build


def _modelled_periods(trial: Trial) -> Array:
    """Return the binding periods, apart from those after a level that always has one sequel."""
    treatment = trial.treatment
    n_levels = len(treatment.levels.labels)
    binding = trial.binding.nonzero()[0]
    previous = treatment.previous[binding]
    trial.periods.require_known(
        treatment.name,
        binding[previous == MISSING] - 1,
        "the period before one that IPTW models",
        "Fill it in, or start trials only in people's first periods.",
    )
    pairs = previous * np.int64(n_levels) + treatment.taken[binding]
    seen = np.bincount(pairs, minlength=(n_levels + 1) * n_levels).reshape(-1, n_levels) > 0
    varies = across.agreed(seen, np.logical_or).sum(axis=1) > 1
    return binding[varies[previous]]


def _reference_levels(previous: Array, taken: Array, n_levels: int) -> Array:
    """Return the level that counts as no switch. After an unknown one, it is the lowest taken."""
    unknown = previous == n_levels
    return np.where(unknown, across.lowest(taken[unknown], 0), previous)


def _switching_models(
    sides: list[Predictors], parent: Regression, trial: Trial, positions: Array
) -> list[Regression]:
    levels = trial.treatment.levels
    taken = trial.treatment.taken[positions]
    previous = trial.treatment.previous[positions]
    switches = taken != _reference_levels(previous, taken, len(levels.labels))
    several = len(levels.labels) > 2
    cause = switches * (taken + 1) if several else switches
    by = PREVIOUS
    while any(by in side.columns for side in sides):
        by += "_"
    states = levels.states if across.anywhere(previous == levels.unknown) else levels.labels
    return regress_on_periods(
        [replace(side, by=by) for side in sides],
        parent,
        trial,
        positions,
        cause.astype(np.int8),
        status=f"{levels.name} changes",
        causes=levels.labels if several else None,
        cause_name=SWITCH,
        extra={by: pd.Categorical.from_codes(previous, pd.Index(states, tupleize_cols=False))},
    )


def _adhering_shares(trial: Trial, parent: Regression) -> Array:
    """Return the share of each arm's clones that do not deviate in each interval."""
    clones = trial.clones
    shares = staying_shares(trial, parent, clones.stop - clones.start, clones.deviates)
    shares[:, 0] = 1
    if trial.weight_baseline:
        # Most clones that deviate at once were never made, so count the person-trials.
        weight = parent.cohort.weight
        following = np.bincount(clones.arm, weight * (clones.stop > clones.start), len(shares))
        following, eligible = across.total((following, weight @ parent.cohort.is_lead()))
        shares[:, 0] = following / eligible
    return shares


def _check_numerator(numerator: Predictors, parent: Regression, trial: Trial) -> None:
    periods = trial.periods
    starts = trial.clones.start
    remedy = "Leave numerator out: the default way to stabilise is valid for any strategy."
    for arm, strategy in trial.strategies.items():
        if strategy.grace or strategy.when or strategy.excused:
            raise ValueError(
                f"IPTW's numerator is not valid for {arm!r}, which has grace, when or excused. "
                + remedy
            )
    fixed = [name for name in numerator.columns if name != trial.start_column]
    for name in fixed:
        periods.require_constant(name, f"The numerator's {name!r}", remedy)
    has_start = len(fixed) < len(numerator.columns)
    has_time = str(numerator.time.value) not in ("constant", "1")
    if (has_start or has_time) and across.varies(periods.number[starts]):
        fixed.append("trial")
    check_numerator(fixed, parent.spec)
    if trial.weight_baseline and across.varies(trial.treatment.previous[starts]):
        raise ValueError(
            "IPTW's numerator depends on the treatment before a trial, which differs among the "
            f"eligible. Make them alike in eligible=, or pass weight_baseline=False. {remedy}"
        )


class AdherenceModel(PeriodModel):
    # A term may mark the periods in which nobody switches, or be constant after one level.
    allows_certainty = True

    def _previous(self) -> Array:
        """Return the code of the previous treatment in each of the model's rows."""
        regression = self.regressions[0]
        column = regression.cohort.table.columns[str(regression.spec.strata.by)]
        unknown = len(self.arms)
        codes = [self.arms.index(s) if s in self.arms else unknown for s in column.categories]
        return np.array(codes, dtype=np.int32)[column.codes]

    def propensities(self, weights: Weights) -> Propensities:
        switching = fitted_chances(weights.fits[0])
        slots = self.details["slots"]
        taken = self.details["groups"]
        previous = self._previous()
        reference = _reference_levels(previous, taken, len(self.arms))
        stays = reference[:, None] == np.arange(len(self.arms))
        probabilities = np.where(stays, 1 - switching.sum(axis=1, keepdims=True), switching)

        def first_rows(clones: Array) -> Array:
            origin = self.details["origin"][clones]
            rows = np.minimum(np.searchsorted(slots, origin), len(slots) - 1)
            return np.where(slots[rows] == origin, rows, -1)

        return Propensities(self.treatment[1], taken, probabilities, previous, first_rows)

    def comparisons(self, weights: Weights) -> Iterator[tuple[str, Array, Array]]:
        """Compare, after each level, those who switch to another with those who stay on it."""
        before, after = weights.masses()
        taken = self.details["groups"]
        previous = self._previous()
        reference = _reference_levels(previous, taken, len(self.arms))
        for state in across.union(previous).tolist():
            inside = previous == state
            stayed = int(across.lowest(reference[inside]))
            # Leaving the lowest level is the usual start of treatment, and needs no more words.
            when = ""
            if state == len(self.arms):
                when = ", at entry"
            elif state:
                when = f", after {text(self.arms[state])}"
            for level in across.union(taken[inside & (taken != stayed)]).tolist():
                pair = [stayed, level]
                label = f"{text(self.arms[level])} vs {text(self.arms[stayed])}{when}"
                yield label, before[pair] * inside, after[pair] * inside

    def estimate_findings(self, weights: Weights) -> Iterator[Finding]:
        propensities = self.propensities(weights)
        fit = weights.fits[0]
        yield from positivity_findings(self, self.evidence, propensities, fit)
        yield from calibration_findings(self, self.evidence, propensities, fit)
