"""Weights for a treatment given at baseline."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, row_products
from .._data.cohort import Cohort
from .._data.columns.cleaning import CleanColumn, is_categorical
from .._data.columns.frames import as_series
from .._data.columns.levels import ObservedLevels, codes_among
from .._data.expressions.expression import Expression, evaluate_column
from .._data.follow_up.grid import TimeGrid
from .._data.follow_up.placement import FollowUp
from .._data.follow_up.status import MAX_CAUSES
from .._formulas.regression import PredictorReader, Predictors, RegressionRows
from .._inference.influence import influence_chunks
from .._likelihood.likelihood import FittedRows
from .._likelihood.sample import Sample
from .._messages.checks import note
from .._messages.formatting import format_list
from .._types import Column
from ..exceptions import DataWarning
from .fitted import Weights, WeightValues, fitted_probabilities, minus_log_probabilities
from .models import WeightModel, WeightRows
from .planning import CohortOnGrid, OutcomeTerms, WeightBuilder, WeightPlan, with_outcome
from .row_histories import RowHistories

_UNTREATED = re.compile(
    r"placebo|control|sham|usual|standard|obs|un(treat|expos|vacc)|no(ne|t)?\b", re.I
)


def read_treatment(
    reader: PredictorReader, formula: str, numerator: str | None, time_model: Column
) -> tuple[Expression, Predictors, Predictors]:
    """Register the treatment, and the right-hand sides of the denominator and the numerator."""
    left, terms = reader.source.register_formula(formula, reader.namespace)
    if len(left) != 1:
        raise ValueError(f'IPTW needs "treatment ~ covariates", not {formula!r}.')
    treatment = reader.source.register_expression(left[0], reader.namespace)
    below = reader.predictors(terms, time_model)
    others, fewer = reader.source.register_formula(
        "1" if numerator is None else numerator, reader.namespace
    )
    if others not in ([], left):
        raise ValueError(f"numerator={numerator!r} must be the right-hand side of a formula.")
    above = Predictors(fewer, below.time.without_covariates())
    reader.refuse_outcome_in([*treatment.columns, *above.columns])
    for name in set(treatment.columns) & {*below.columns, *above.columns}:
        raise ValueError(f"The treatment {name!r} is on both sides of {formula!r}.")
    return treatment, below, above


def check_numerator(columns: Iterable[str], outcome: OutcomeTerms) -> None:
    """The treatment stays tied to a numerator's columns, so the outcome must adjust for them."""
    if lacking := [name for name in columns if not outcome.conditions_on(name)]:
        raise ValueError(
            f"IPTW's numerator has {format_list(lacking)}, so the weights do not adjust for that, and "
            "nor does the outcome model at baseline. Add it to the outcome's formula, or take it "
            "out of the numerator."
        )


def register(
    reader: PredictorReader,
    formula: str,
    numerator: str | None,
    stabilize: bool,
    truncate: tuple[float, float] | None,
    target: str,
) -> WeightBuilder:
    treatment, below, above = read_treatment(reader, formula, numerator, "constant")
    sides = [below, above] if stabilize else [below]
    return TreatmentBuilder(formula, treatment, sides, above.columns, truncate, target)


@dataclass(frozen=True)
class _Treated:
    cohort: Cohort
    taken: CleanColumn


@dataclass(frozen=True)
class TreatmentBuilder(WeightBuilder):
    formula: str
    treatment: Expression
    sides: list[Predictors]
    numerator_columns: list[str]
    truncate: tuple[float, float] | None
    target: str

    @property
    def expressions(self) -> list[Expression]:
        return [self.treatment]

    def draft(self, rows: CohortOnGrid, earlier: list[Any]) -> _Treated:
        return _Treated(rows.cohort, evaluate_column(self.treatment, rows.cohort.table))

    def sums(self, draft: _Treated) -> ObservedLevels:
        if self.treatment.is_bare_column or not is_categorical(draft.taken):
            return ObservedLevels.of(draft.taken)
        # Evaluating has dropped the categories that these rows lack, and with them their order.
        return ObservedLevels.of_series(as_series(self.treatment.evaluate(draft.cohort.table)))

    def plans(
        self, name: str, totals: ObservedLevels, terms: OutcomeTerms, earlier: list[WeightBuilder]
    ) -> list[WeightPlan]:
        code = self.treatment.code
        arms = totals.labels
        if not 2 <= len(arms) <= MAX_CAUSES:
            raise ValueError(
                f"IPTW needs a treatment with 2 to {MAX_CAUSES} arms, but {code!r} has the "
                f"values {format_list(arms)}."
            )
        if self.target == "treated" and len(arms) > 2:
            raise ValueError(
                f'target="treated" needs two arms, but {code!r} has {format_list(arms)}. Fit two at a '
                "time, with subset=."
            )
        targets = [
            other.target for other in [*earlier, self] if isinstance(other, TreatmentBuilder)
        ]
        if len(targets) > 1 and set(targets) != {"all"}:
            raise ValueError("With a target, give one IPTW. Join several treatments in one column.")
        check_numerator(self.numerator_columns, terms)
        outcome = replace(
            terms.outcome,
            follow_up=code,
            status=code,
            causes=arms[1:] if len(arms) > 2 else None,
            grid=TimeGrid(1, 1.0, 1.0),
            link="logit",
            cause_name=code,
        )
        describe = partial(
            TreatmentRows.describe,
            name,
            self.formula,
            truncate=self.truncate,
            arms=arms,
            treatment=self.treatment.columns,
            target=self.target,
        )
        return [WeightPlan(self.sides, outcome, partial(_first_rows, code, arms), describe, _rows)]


def _first_rows(code: str, arms: list[Hashable], draft: _Treated) -> Cohort:
    """One interval on each person's first row makes this an ordinary logistic model."""
    people = draft.cohort.people
    arm = codes_among(draft.taken, arms)
    people.require_constant(
        f"The treatment {code!r}",
        arm,
        "IPTW is for a treatment given at baseline. Censor people when they leave it, and "
        "weight for that with IPCW.",
    )
    stop = people.is_first(len(arm)).astype(np.int64)
    follow_up = FollowUp(1.0 * stop, None, 0 * stop, stop, (arm * stop).astype(np.int8))
    return with_outcome(draft.cohort, follow_up)


def _rows(_: _Treated, model: WeightModel, regressions: list[RegressionRows]) -> WeightRows:
    details = {} if model.target == "all" else {"target": model.target}
    return TreatmentRows(model, regressions, details)


class TreatmentWeights(Weights):
    """The ``target`` population's density over the probability of the treatment received."""

    by_interval = False
    row_weight: Array

    def __init__(
        self, fits: list[FittedRows], histories: RowHistories, outcome: Sample, target: str = "all"
    ) -> None:
        super().__init__(fits, histories, outcome)
        losses = sum(
            sign * minus_log_probabilities(fit, with_events=True) for sign, fit in self.signed_fits
        )
        self.raw, self.target = np.exp(losses)[histories.baseline], target
        if target != "all":
            density, _ = self._density()
            self.raw = self.raw * density
            treated = 1.0 * fits[0].sample.cause[histories.baseline]
            self.target_weight = density if target == "overlap" else treated
        self.row_weight = self.raw
        self._coupling: tuple[FittedRows, Array] | None = None

    def _density(self) -> tuple[Array, Array]:
        """Return the target's density, and its log's derivative in each arm's predictor."""
        higher = np.nan_to_num(fitted_probabilities(self.fits[0]))[self.histories.baseline].clip(
            1e-300
        )
        if self.target == "treated":
            return higher[:, 0], 1 - higher
        lowest = (1 - higher.sum(axis=1)).clip(1e-300)
        density = 1 / (1 / lowest + (1 / higher).sum(axis=1))
        return density, density[:, None] / higher - higher

    def _density_derivatives(self) -> Array:
        """Return the derivative of each row's log density in the denominator's coefficients."""
        slopes = self._density()[1]
        derivatives = np.zeros((len(slopes), self.fits[0].layout.size))
        for piece in self.fits[0].pieces():
            assert piece.time_table is not None
            own = slopes[piece.rows]
            derivatives[piece.rows] = np.hstack(
                [row_products(own, piece.exog[:, 1:]), own * piece.time_table[0, 0]]
            )
        return derivatives[self.histories.baseline]

    def log_target_weight_gradients(self) -> Array | None:
        return self._density_derivatives() if self.target == "overlap" else None

    def values(self, *others: "Weights") -> WeightValues:
        rows = (self.fits[0].sample.stop * self.histories.counts).nonzero()[0]
        yield rows, self.row_weight[rows], self.histories.counts[rows]

    def masses(self, n_arms: int) -> tuple[Array, Array]:
        sample = self.fits[0].sample
        arms = np.arange(n_arms)[:, None]
        before = (sample.cause == arms) * (sample.stop > 0) * sample.weight
        return before, before * self.row_weight

    def log_weight_gradients(self, n_models: int = 2) -> Array:
        """Return the derivative of each row's log weight in the first models' coefficients."""
        parts = []
        for sign, fit in list(self.signed_fits)[:n_models]:
            size, weight = fit.layout.size, fit.sample.weight
            part = np.zeros((len(weight), size))
            for rows, scores in influence_chunks(fit.scores(np.eye(size)), size):
                part[rows] = scores * (-sign / weight[rows, None])
            parts.append(part)
        derivatives = np.hstack(parts)[self.histories.baseline]
        if self.target != "all":
            derivatives += self._density_derivatives()
        derivatives[~self.responsive(self.raw)] = 0
        return derivatives

    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        if self._coupling is None or self._coupling[0] is not outcome:
            self._coupling = outcome, outcome.score_products(self.log_weight_gradients())
        total = self._coupling[1].T @ directions
        return np.split(total, [self.fits[0].layout.size])[: len(self.fits)]


class TreatmentRows(WeightRows):
    weights = TreatmentWeights

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        model = self.model
        if model.target == "treated" and _UNTREATED.match(str(model.arms[1])):
            note(
                f"{model.name} takes the higher level, {model.arms[1]!r}, to be the treated. If "
                f"they are {model.arms[0]!r}, put that last, with pd.Categorical.",
                DataWarning,
            )
