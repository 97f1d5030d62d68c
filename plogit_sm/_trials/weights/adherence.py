"""A trial's IPTW: a model for changing the treatment, by its level in the period before."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, run_starts
from ..._data.cohort import Cohort
from ..._data.follow_up.grid import TimeGrid
from ..._diagnostics.trial_treatment_model import (
    SwitchingPeriods,
    check_calibration,
    check_positivity,
)
from ..._formulas.regression import PredictorReader, Predictors, RegressionRows
from ..._messages.checks import note
from ..._messages.formatting import format_value
from ..._sums import First, Range, Tally
from ..._types import Column
from ..._weights.fitted import Weights, fitted_probabilities
from ..._weights.models import CovariateBalance, Propensities, WeightModel, WeightRows
from ..._weights.planning import OutcomeTerms, WeightBuilder, WeightPlan
from ..._weights.treatment import check_numerator, read_treatment
from ..clones import Trial
from ..histories.source import PREVIOUS
from ..histories.treatment import MISSING, TreatmentLevels
from .clone_weights import CloneWeights
from .period_models import (
    log_products,
    period_cohort,
    period_outcome,
    refuse_trial_columns,
    schedule,
    staying_shares,
    stays_by_arm,
)

# The name of the event in a model for a treatment that may change.
SWITCH = "switch"
_NO_NUMERATOR = "Leave numerator out: the default way to stabilise is valid for any strategy."


def register_adherence(
    reader: PredictorReader,
    formula: str,
    *,
    treatment: str,
    numerator: str | None,
    time_model: Column,
    stabilize: bool,
    truncate: tuple[float, float] | None,
) -> WeightBuilder:
    left, denominator_side, numerator_side = read_treatment(reader, formula, numerator, time_model)
    if not left.is_bare_column or left.columns != [treatment]:
        raise ValueError(f"IPTW models {left.code!r}, but the trial's treatment is {treatment!r}.")
    refuse_trial_columns("IPTW", denominator_side.columns, treatment)
    sides = [denominator_side] if numerator is None else [denominator_side, numerator_side]

    return AdherenceBuilder(formula, sides, stabilize and numerator is None, truncate)


@dataclass(frozen=True)
class _AdherenceSums:
    """What decides a model for switching.

    Attributes
    ----------
    seen : (levels + 1, levels) bool
        The pairs of a previous treatment and a treatment, in periods that a strategy restricts.
    numbers : list of Range
        The numbers of those periods, for each previous treatment.
    stays : list of Tally
        See `stays_by_arm`. They are for deviations.
    following, eligible : (arms,) float, float
        The weight of the clones that follow each strategy at first, and of the person-trials.
    starts, previous : Range
        The number of the period that starts a trial, and the treatment before it.
    """

    seen: Array
    numbers: list[Range]
    stays: list[Tally]
    following: Array
    eligible: float
    starts: Range
    previous: Range
    design: First[tuple[TreatmentLevels, TimeGrid, str | None, bool]]


@dataclass(frozen=True)
class _Switching:
    """What those sums decide. A previous level is ``modelled`` if it has more than one sequel.

    After an unknown one, the ``lowest`` level that anyone takes counts as no switch.
    """

    modelled: Array
    lowest: int
    by: str
    earliest: int
    shares: Array | None


@dataclass(frozen=True)
class AdherenceBuilder(WeightBuilder):
    """Without a numerator among its ``sides``, it may stabilise ``by_shares`` that adhere."""

    formula: str
    sides: list[Predictors]
    by_shares: bool
    truncate: tuple[float, float] | None

    def draft(self, rows: Trial, earlier: list[Any]) -> Trial:
        if len(self.sides) > 1:
            _check_numerator_rows(self.sides[1], rows)
        binding = rows.restricted.nonzero()[0]
        rows.periods.require_known(
            rows.treatment.name,
            binding[rows.treatment.previous[binding] == MISSING] - 1,
            "the period before one that IPTW models",
            "Fill it in, or start trials only in people's first periods.",
        )
        return rows

    def sums(self, draft: Trial) -> _AdherenceSums:
        treatment = draft.treatment
        clones = draft.clones
        periods = draft.periods
        n_levels = len(treatment.levels.labels)
        previous = treatment.previous[draft.restricted]
        numbers = periods.number[draft.restricted]
        pairs = previous * np.int64(n_levels) + treatment.taken[draft.restricted]
        followed = draft.sampling_weight * (clones.stop > clones.start)
        return _AdherenceSums(
            seen=np.bincount(pairs, minlength=(n_levels + 1) * n_levels).reshape(-1, n_levels) > 0,
            numbers=[Range.of(numbers[previous == state]) for state in range(n_levels + 1)],
            stays=stays_by_arm(draft, clones.stop - clones.start, clones.deviates),
            following=np.bincount(clones.arm, followed, len(draft.strategies)),
            eligible=float(draft.sampling_weight[run_starts(clones.person_trial)].sum()),
            starts=Range.of(periods.number[clones.start]),
            previous=Range.of(treatment.previous[clones.start]),
            design=First(
                (treatment.levels, periods.grid, draft.start_column, draft.weight_baseline)
            ),
        )

    def plans(
        self, name: str, totals: _AdherenceSums, terms: OutcomeTerms, earlier: list[WeightBuilder]
    ) -> list[WeightPlan]:
        levels, periods, _, weight_baseline = totals.design.value
        if len(self.sides) > 1:
            _check_numerator(self.sides[1], totals, terms)
        modelled = totals.seen.sum(axis=1) > 1
        if not modelled.any():
            note(f"{name} has nothing to weight for; its weights are 1.")
            return []
        by = PREVIOUS
        while any(by in side.columns for side in self.sides):
            by += "_"
        sides = [replace(side, by=by) for side in self.sides]
        numbers = sum(itertools.compress(totals.numbers, modelled), Range())
        outcome, earliest = period_outcome(
            terms.outcome, periods, numbers, sides, f"{levels.name} changes"
        )
        outcome.causes = levels.labels if len(levels.labels) > 2 else None
        outcome.cause_name = SWITCH
        shares = None
        if self.by_shares:
            shares = staying_shares(totals.stays, terms.outcome.grid.size)
            # Most clones that deviate at once were never made, so count the person-trials.
            shares[:, 0] = totals.following / totals.eligible if weight_baseline else 1
        switching = _Switching(modelled, int(totals.seen[-1].argmax()), by, earliest, shares)
        describe = partial(
            AdherenceRows.describe,
            name,
            self.formula,
            truncate=self.truncate,
            arms=levels.labels,
            treatment=["arm", levels.name],
        )
        cohort = partial(_switching_cohort, switching, sides, outcome.grid)
        return [WeightPlan(sides, outcome, cohort, describe, partial(_rows, switching))]


def _modelled_periods(trial: Trial, switching: _Switching) -> Array:
    binding = trial.restricted.nonzero()[0]
    return binding[switching.modelled[trial.treatment.previous[binding]]]


def _switching_cohort(
    switching: _Switching, sides: list[Predictors], grid: TimeGrid, trial: Trial
) -> Cohort:
    levels = trial.treatment.levels
    positions = _modelled_periods(trial, switching)
    taken = trial.treatment.taken[positions]
    previous = trial.treatment.previous[positions]
    switches = taken != np.where(previous == levels.unknown, switching.lowest, previous)
    cause = switches * (taken + 1) if len(levels.labels) > 2 else switches
    states = levels.previous_labels if switching.modelled[levels.unknown] else levels.labels
    return period_cohort(
        trial,
        positions,
        cause.astype(np.int8),
        sides=sides,
        grid=grid,
        earliest=switching.earliest,
        extra={
            switching.by: pd.Categorical.from_codes(previous, pd.Index(states, tupleize_cols=False))
        },
    )


def _rows(
    switching: _Switching, trial: Trial, model: WeightModel, regressions: list[RegressionRows]
) -> WeightRows:
    positions = _modelled_periods(trial, switching)
    clones = trial.clones
    skipped = int(not trial.weight_baseline)
    spans = [
        (np.minimum(np.maximum(low, clones.start + skipped), high), high)
        for low, high in (
            (clones.start, clones.grace_start),
            (clones.restricted_from, clones.restricted_until),
        )
    ]
    details = schedule(trial, positions, spans, lag=0, groups=trial.treatment.taken[positions])
    if trial.start_probabilities:
        details["grace_marks"] = (
            np.array([clones.grace_start, clones.initiation, clones.restricted_until])
            - clones.start
        )
        details["start_probabilities"] = trial.start_probabilities
        details["skipped"] = skipped
    if switching.shares is not None:
        details["shares"] = log_products(switching.shares)
    evidence = SwitchingPeriods.of(trial, positions, switching.earliest)
    return AdherenceRows(model, regressions, details, evidence, switching.lowest)


def _check_numerator_rows(numerator: Predictors, trial: Trial) -> None:
    for arm, strategy in trial.strategies.items():
        if strategy.grace or strategy.when or strategy.excused:
            raise ValueError(
                f"IPTW's numerator is not valid for {arm!r}, which has grace, when or excused. "
                + _NO_NUMERATOR
            )
    for name in numerator.columns:
        if name != trial.start_column:
            trial.periods.require_constant(name, f"The numerator's {name!r}", _NO_NUMERATOR)


def _check_numerator(numerator: Predictors, totals: _AdherenceSums, terms: OutcomeTerms) -> None:
    *_, start_column, weight_baseline = totals.design.value
    fixed = [name for name in numerator.columns if name != start_column]
    has_start = len(fixed) < len(numerator.columns)
    has_time = str(numerator.time.value) not in ("constant", "1")
    if (has_start or has_time) and totals.starts.varies:
        fixed.append("trial")
    check_numerator(fixed, terms)
    if weight_baseline and totals.previous.varies:
        raise ValueError(
            "IPTW's numerator depends on the treatment before a trial, which differs among the "
            "eligible. Make them alike in eligible=, or pass weight_baseline=False. "
            + _NO_NUMERATOR
        )


@dataclass
class AdherenceRows(WeightRows):
    """After an unknown treatment, the ``lowest`` level that anyone takes counts as no switch.

    It is None in rows that were saved, which are everyone's and so show it.
    """

    lowest: int | None = None
    weights = CloneWeights
    # A term may mark the periods in which nobody switches, or be constant after one level.
    allows_separation = True

    def _previous(self) -> Array:
        """Return the code of the previous treatment in each of the model's rows."""
        regression = self.regressions[0]
        column = regression.cohort.table.columns[str(regression.spec.strata.by)]
        arms = self.model.arms
        codes = [arms.index(state) if state in arms else len(arms) for state in column.categories]
        return np.array(codes, dtype=np.int32)[column.codes]

    def _references(self, previous: Array) -> Array:
        """Return the level that counts as no switch, for each code of the previous treatment."""
        n_levels = len(self.model.arms)
        lowest = self.lowest
        if lowest is None:
            lowest = self.details["groups"][previous == n_levels].min(initial=n_levels - 1)
        return np.append(np.arange(n_levels), lowest)

    def propensities(self, weights: Weights) -> Propensities:
        switching = fitted_probabilities(weights.fits[0])
        slots = self.details["slots"]
        previous = self._previous()
        stays = self._references(previous)[previous, None] == np.arange(len(self.model.arms))
        probabilities = np.where(stays, 1 - switching.sum(axis=1, keepdims=True), switching)

        def first_rows(clones: Array) -> Array:
            origin = self.details["origin"][clones]
            rows = np.minimum(np.searchsorted(slots, origin), len(slots) - 1)
            return np.where(slots[rows] == origin, rows, -1)

        name = self.model.treatment[1]
        return Propensities(name, self.details["groups"], probabilities, previous, first_rows)

    def balance(self, weights: Weights) -> dict[tuple[int, int, str], CovariateBalance]:
        """Compare, after each level, those who switch to another with those who stay on it."""
        arms = self.model.arms
        masses = weights.masses(len(arms))
        previous = self._previous()
        references = self._references(previous).tolist()
        comparisons = {}
        for state in np.unique(previous).tolist():
            stayed = references[state]
            # Leaving the lowest level is the usual start of treatment, and needs no more words.
            when = ""
            if state == len(arms):
                when = ", at entry"
            elif state:
                when = f", after {format_value(arms[state])}"
            for level in set(range(len(arms))) - {stayed}:
                label = f"{format_value(arms[level])} vs {format_value(arms[stayed])}{when}"
                balance = self._balance(masses, [stayed, level], previous == state)
                comparisons[state, level, label] = balance
        return comparisons

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        propensities = self.propensities(weights)
        check_positivity(self.model, self.evidence, propensities, converged)
        check_calibration(self.model, self.evidence, propensities, weights.fits[0])
