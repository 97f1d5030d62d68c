"""A trial's IPTW, which weights for the artificial censoring of clones that deviate.

Its model is for a switch of treatment, and is fitted separately after each previous treatment. Its
rows are the periods in which a strategy restricts some clone's treatment. With two levels the event
is a switch. With more, each level that can be switched to is a cause.

Levels have the codes 0, 1, and so on. A previous treatment has one more code, for "unknown". After
an unknown treatment, the lowest level that anyone then takes counts as no switch.

See "A trial's weights" in docs/method.md.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, run_starts
from ..._data.cohort import Cohort
from ..._data.follow_up.grid import TimeGrid
from ..._data.options import OutcomeDefinition
from ..._diagnostics.trial_treatment_model import (
    SwitchingPeriods,
    check_calibration,
    check_positivity,
)
from ..._formulas.regression import Predictors, RegressionRows
from ..._messages.checks import note
from ..._messages.formatting import format_value
from ..._sums import First, Range, Tally
from ..._weights.fitted import Weights, fitted_probabilities
from ..._weights.models import (
    BalanceComparison,
    CovariateBalance,
    Propensities,
    WeightModel,
    WeightRows,
)
from ..._weights.planning import WeightBuilder, WeightPlan
from ..._weights.treatment import TreatmentBuilder, require_adjusted_for
from ..clones import Trial
from ..histories.source import PREVIOUS
from ..histories.treatment import MISSING_TREATMENT, TreatmentLevels
from .clone_weights import CloneWeights, clone_weight_details
from .period_models import (
    PeriodModelPlan,
    first_modelled_period,
    log_stabiliser,
    period_outcome,
    refuse_clone_columns,
    staying_shares,
    tally_stays,
)

# The name of the event in a model for a treatment that may change.
SWITCH = "switch"
_LEAVE_NUMERATOR_OUT = (
    "Leave numerator out: the default way to stabilise is valid for any strategy."
)


@dataclass(frozen=True)
class _AdherenceSums:
    """What must be known of everyone to plan a model for switching.

    Attributes
    ----------
    transitions : (levels + 1, levels) bool
        Which treatments follow each previous treatment, in the restricted periods.
    period_numbers : list of Range
        The numbers of those periods, for each previous treatment.
    stays : list of Tally
        How long each arm's clones stay before they deviate; see `tally_stays`.
    initially_adherent : (arms,)
        The sampling weight of the clones that follow each strategy in their first period.
    eligible : float
        The sampling weight of all person-trials.
    trial_starts, treatment_before_trial : Range
        The numbers of the periods in which trials start, and the codes of the previous treatment.
    levels, period_grid, start_column, weight_baseline : First
        The trial's own, which are the same for everyone.
    """

    transitions: Array
    period_numbers: list[Range]
    stays: list[Tally]
    initially_adherent: Array
    eligible: float
    trial_starts: Range
    treatment_before_trial: Range
    levels: First[TreatmentLevels]
    period_grid: First[TimeGrid]
    start_column: First[str | None]
    weight_baseline: First[bool]


@dataclass(frozen=True)
class AdherenceBuilder(WeightBuilder):
    """The builder of a trial's ``IPTW``. Its draft is the `Trial` itself.

    If it has no ``numerator`` model, it may ``stabilize`` by the shares of clones that adhere.
    """

    formula: str
    denominator: Predictors
    numerator: Predictors | None
    stabilize: bool
    truncate: tuple[float, float] | None
    label = "IPTW"

    @classmethod
    def of(cls, iptw: TreatmentBuilder, treatment: str, has_numerator: bool) -> "AdherenceBuilder":
        """Adapt an ``iptw`` to a trial, after checking that it models the ``treatment``."""
        modelled = iptw.treatment
        if not modelled.is_bare_column or modelled.columns != [treatment]:
            raise ValueError(
                f"IPTW models {modelled.code!r}, but the trial's treatment is {treatment!r}."
            )
        refuse_clone_columns("IPTW", iptw.denominator.columns, treatment)
        return cls(
            formula=iptw.formula,
            denominator=iptw.denominator,
            numerator=iptw.numerator if has_numerator else None,
            stabilize=iptw.stabilize,
            truncate=iptw.truncate,
        )

    def draft(self, rows: Trial, grid: TimeGrid, earlier: list[Any]) -> Trial:
        if self.numerator is not None:
            _check_numerator_in_rows(self.numerator, rows)
        restricted = rows.restricted.nonzero()[0]
        after_a_blank = restricted[rows.treatment.previous[restricted] == MISSING_TREATMENT]
        rows.periods.require_known(
            rows.treatment.name,
            after_a_blank - 1,
            "the period before one that IPTW models",
            "Fill it in, or start trials only in people's first periods.",
        )
        return rows

    def sums(self, draft: Trial) -> _AdherenceSums:
        trial = draft
        treatment = trial.treatment
        clones = trial.clones
        n_levels = len(treatment.levels.labels)
        n_previous = n_levels + 1
        previous = treatment.previous[trial.restricted]
        numbers = trial.periods.number[trial.restricted]
        transition = previous * np.int64(n_levels) + treatment.taken[trial.restricted]
        n_transitions = np.bincount(transition, minlength=n_previous * n_levels)
        adherent_weight = trial.sampling_weight * (clones.stop > clones.start)
        return _AdherenceSums(
            transitions=n_transitions.reshape(n_previous, n_levels) > 0,
            period_numbers=[Range.of(numbers[previous == code]) for code in range(n_previous)],
            stays=tally_stays(trial, clones.stop - clones.start, clones.deviates),
            initially_adherent=np.bincount(clones.arm, adherent_weight, len(trial.strategies)),
            eligible=float(trial.sampling_weight[run_starts(clones.person_trial)].sum()),
            trial_starts=Range.of(trial.periods.number[clones.start]),
            treatment_before_trial=Range.of(treatment.previous[clones.start]),
            levels=First(treatment.levels),
            period_grid=First(trial.periods.grid),
            start_column=First(trial.start_column),
            weight_baseline=First(trial.weight_baseline),
        )

    def plans(
        self,
        name: str,
        totals: _AdherenceSums,
        *,
        outcome: OutcomeDefinition,
        adjusted_for: set[str],
        earlier: list[WeightBuilder],
    ) -> list[WeightPlan]:
        if self.numerator is not None:
            _check_numerator_in_totals(self.numerator, totals, adjusted_for)
        # A treatment that is always followed by the same one needs no model.
        is_modelled = totals.transitions.sum(axis=1) > 1
        if not is_modelled.any():
            note(
                "The treatment never varies where a strategy restricts it, given the previous "
                f"treatment, so {name} has nothing to weight for and its weights are 1."
            )
            return []

        levels = totals.levels.value
        predictors = self._by_previous_treatment()
        period_numbers = sum(itertools.compress(totals.period_numbers, is_modelled), Range())
        switch = period_outcome(
            outcome,
            f"{levels.name} changes",
            period_grid=totals.period_grid.value,
            period_numbers=period_numbers,
            predictors=predictors,
        )
        causes = levels.labels if len(levels.labels) > 2 else None
        model = AdherenceRows.describe(
            name,
            self.formula,
            truncate=self.truncate,
            arms=levels.labels,
            treatment=["arm", levels.name],
        )
        plan = _AdherencePlan(
            model=model,
            predictors=predictors,
            outcome=replace(switch, causes=causes, cause_name=SWITCH),
            first_period=first_modelled_period(period_numbers),
            log_stabiliser=self._log_stabiliser(totals, outcome.grid.size),
            levels=levels,
            is_modelled=is_modelled,
            reference_after_unknown=int(totals.transitions[levels.unknown].argmax()),
        )
        return [plan]

    def _by_previous_treatment(self) -> list[Predictors]:
        """Return the right-hand sides, each fitted by a new column for the previous treatment."""
        predictors = [self.denominator]
        if self.numerator is not None:
            predictors.append(self.numerator)
        column = PREVIOUS
        while any(column in side.columns for side in predictors):
            column += "_"
        return [replace(side, by=column) for side in predictors]

    def _log_stabiliser(self, totals: _AdherenceSums, n_intervals: int) -> Array | None:
        """Return log N_k, or None if the weight is not stabilised in that way."""
        if self.numerator is not None or not self.stabilize:
            return None
        shares = staying_shares(totals.stays, n_intervals)
        if totals.weight_baseline.value:
            # Most clones that would deviate at once were never made, so count the person-trials.
            shares[:, 0] = totals.initially_adherent / totals.eligible
        else:
            shares[:, 0] = 1
        return log_stabiliser(shares)


def _check_numerator_in_rows(numerator: Predictors, trial: Trial) -> None:
    """A numerator model needs static strategies, and covariates that are fixed within a person."""
    for arm, strategy in trial.strategies.items():
        if strategy.grace or strategy.when or strategy.excused:
            raise ValueError(
                f"IPTW's numerator is not valid for {arm!r}, which has grace, when or excused. "
                + _LEAVE_NUMERATOR_OUT
            )
    for name in numerator.columns:
        if name != trial.start_column:
            trial.periods.require_constant(name, f"The numerator's {name!r}", _LEAVE_NUMERATOR_OUT)


def _check_numerator_in_totals(
    numerator: Predictors, totals: _AdherenceSums, adjusted_for: set[str]
) -> None:
    """The outcome's model must adjust for everything that a numerator model depends on."""
    start_column = totals.start_column.value
    to_adjust_for = [name for name in numerator.columns if name != start_column]
    has_time_model = str(numerator.time.value) not in ("constant", "1")
    depends_on_time = has_time_model or start_column in numerator.columns
    if depends_on_time and totals.trial_starts.varies:
        to_adjust_for.append("trial")
    require_adjusted_for(to_adjust_for, adjusted_for)
    if totals.weight_baseline.value and totals.treatment_before_trial.varies:
        raise ValueError(
            "IPTW's numerator depends on the treatment before a trial, which differs among the "
            "eligible people. Restrict eligible= to one previous treatment, or pass "
            "weight_baseline=False. " + _LEAVE_NUMERATOR_OUT
        )


@dataclass(frozen=True, kw_only=True)
class _AdherencePlan(PeriodModelPlan):
    """The plan of a model for switching treatment.

    Attributes
    ----------
    levels : TreatmentLevels
    is_modelled : (levels + 1,) bool
        The previous treatments that have a model.
    reference_after_unknown : int
        The level that counts as no switch after an unknown treatment.
    """

    levels: TreatmentLevels
    is_modelled: Array
    reference_after_unknown: int

    def _modelled_positions(self, trial: Trial) -> Array:
        restricted = trial.restricted.nonzero()[0]
        return restricted[self.is_modelled[trial.treatment.previous[restricted]]]

    def make_cohort(self, draft: Trial) -> Cohort:
        levels = self.levels
        positions = self._modelled_positions(draft)
        taken = draft.treatment.taken[positions]
        previous = draft.treatment.previous[positions]
        reference = np.where(previous == levels.unknown, self.reference_after_unknown, previous)
        switches = taken != reference
        cause = switches * (taken + 1) if len(levels.labels) > 2 else switches

        labels = levels.previous_labels if self.is_modelled[levels.unknown] else levels.labels
        previous_column = pd.Categorical.from_codes(previous, pd.Index(labels, tupleize_cols=False))
        extra_columns = {str(self.predictors[0].by): previous_column}
        return self.period_cohort(draft, positions, cause.astype(np.int8), extra_columns)

    def make_rows(
        self, draft: Trial, model: WeightModel, regressions: list[RegressionRows]
    ) -> WeightRows:
        trial = draft
        clones = trial.clones
        positions = self._modelled_positions(trial)
        n_unweighted = 0 if trial.weight_baseline else 1
        first_weighted = clones.start + n_unweighted
        # The strategy restricts treatment until any grace period opens, and again from a later
        # period. The weight covers those two spans.
        before_grace = (clones.start, clones.grace_start)
        after_grace = (clones.restricted_from, clones.restricted_until)
        spans = [
            (np.minimum(np.maximum(start, first_weighted), stop), stop)
            for start, stop in (before_grace, after_grace)
        ]
        details = clone_weight_details(
            trial,
            positions,
            spans=spans,
            lag=0,
            balance_group=trial.treatment.taken[positions],
            log_stabiliser=self.log_stabiliser,
        )
        if trial.start_probabilities:
            marks = np.array([clones.grace_start, clones.initiation, clones.restricted_until])
            details["grace_marks"] = marks - clones.start
            details["start_probabilities"] = trial.start_probabilities
            details["n_unweighted"] = n_unweighted
        return AdherenceRows(
            model=model,
            regressions=regressions,
            details=details,
            periods=SwitchingPeriods.of(trial, positions, self.first_period),
            reference_after_unknown=self.reference_after_unknown,
        )


@dataclass
class AdherenceRows(WeightRows):
    """Some people's rows in a trial's model for switching treatment.

    Attributes
    ----------
    periods : SwitchingPeriods or None
        What `check` needs. It is not saved.
    reference_after_unknown : int or None
        The level that counts as no switch after an unknown treatment. It is not saved either,
        since saved rows are everyone's, and so show it.
    """

    periods: SwitchingPeriods | None = None
    reference_after_unknown: int | None = None
    weights_class = CloneWeights
    # A term may mark the periods in which nobody switches, or be constant after one level.
    allows_separation = True

    @property
    def _taken(self) -> Array:
        """The code of the treatment in each row."""
        return self.details["balance_group"]

    def _previous_treatment(self) -> Array:
        """Return the code of the previous treatment in each row."""
        denominator = self.regressions[0]
        column = denominator.cohort.table.columns[str(denominator.spec.strata.by)]
        levels = self.model.arms
        unknown = len(levels)
        codes = [levels.index(label) if label in levels else unknown for label in column.categories]
        return np.array(codes, dtype=np.int32)[column.codes]

    def _reference_levels(self, previous: Array) -> Array:
        """Return the level that counts as no switch, for each code of the previous treatment."""
        n_levels = len(self.model.arms)
        after_unknown = self.reference_after_unknown
        if after_unknown is None:
            after_unknown = self._taken[previous == n_levels].min(initial=n_levels - 1)
        return np.append(np.arange(n_levels), after_unknown)

    def _baseline_rows(self, clones: Array) -> Array:
        """Return the row for each clone's first period, or -1 if that period is not modelled."""
        slots = self.details["slots"]
        origin = self.details["origin"][clones]
        rows = np.minimum(np.searchsorted(slots, origin), len(slots) - 1)
        return np.where(slots[rows] == origin, rows, -1)

    def propensities(self, weights: Weights) -> Propensities:
        # With two levels this has one column, for the level that is not the reference.
        switching = fitted_probabilities(weights.fits[0])
        not_switching = 1 - switching.sum(axis=1, keepdims=True)
        previous = self._previous_treatment()
        reference = self._reference_levels(previous)[previous]
        is_reference = reference[:, None] == np.arange(len(self.model.arms))
        return Propensities(
            name=self.model.treatment[1],
            taken=self._taken,
            probabilities=np.where(is_reference, not_switching, switching),
            previous=previous,
            baseline_rows=self._baseline_rows,
        )

    def balance(self, weights: Weights) -> dict[BalanceComparison, CovariateBalance]:
        """Compare, after each level, those who switch to another with those who stay on it."""
        n_levels = len(self.model.arms)
        exog = self.regressions[0].design.exog
        before, after = weights.balance_weights(n_levels)
        previous = self._previous_treatment()
        references = self._reference_levels(previous).tolist()
        balances = {}
        for code in np.unique(previous).tolist():
            reference = references[code]
            rows = previous == code
            for level in range(n_levels):
                if level == reference:
                    continue
                pair = [reference, level]
                label = self._comparison_label(code, level, reference)
                balance = CovariateBalance.of(exog, before[pair] * rows, after[pair] * rows)
                balances[BalanceComparison(code, level, label)] = balance
        return balances

    def _comparison_label(self, previous: int, level: int, reference: int) -> str:
        levels = self.model.arms
        label = f"{format_value(levels[level])} vs {format_value(levels[reference])}"
        if previous == len(levels):
            return f"{label}, at entry"
        if previous == 0:
            # Leaving the lowest level is the usual start of treatment, and needs no more words.
            return label
        return f"{label}, after {format_value(levels[previous])}"

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        assert self.periods is not None
        propensities = self.propensities(weights)
        check_positivity(self.model, self.periods, propensities, converged)
        check_calibration(self.model, self.periods, propensities, weights.fits[0])
