"""Inverse-probability-of-treatment weights, for a treatment that is given at baseline.

The treatment's model is a pooled logistic model with a single interval, in which each arm but the
first is a cause. That makes it an ordinary (multinomial) logistic regression.
See "Inverse probability weights" in docs/method.md.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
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
from .._data.options import OutcomeDefinition
from .._diagnostics.weight_inputs import check_treated_level
from .._formulas.regression import PredictorReader, Predictors, RegressionRows
from .._inference.influence import influence_chunks
from .._likelihood.likelihood import FittedRows
from .._likelihood.sample import Sample
from .._messages.formatting import format_list
from .._types import Column
from .fitted import (
    SMALLEST_PROBABILITY,
    IntervalWeights,
    RowHistories,
    WeightBatch,
    Weights,
    fitted_probabilities,
    minus_log_probabilities,
)
from .models import WeightModel, WeightRows
from .planning import WeightBuilder, WeightPlan, with_outcome


def require_adjusted_for(numerator_columns: Iterable[str], adjusted_for: set[str]) -> None:
    """Refuse a numerator with covariates that the outcome's model does not adjust for.

    The weights leave the treatment dependent on those covariates.
    """
    unadjusted = [name for name in numerator_columns if name not in adjusted_for]
    if unadjusted:
        raise ValueError(
            f"IPTW's numerator has {format_list(unadjusted)}, so the weights do not adjust for "
            "that, and the outcome model does not adjust for it at baseline either. Add it to the "
            "outcome's formula, or take it out of the numerator."
        )


@dataclass(frozen=True)
class _TreatmentDraft:
    """Some people's rows, and the treatment that each row has ``taken``."""

    cohort: Cohort
    taken: CleanColumn


@dataclass(frozen=True)
class TreatmentBuilder(WeightBuilder):
    """An ``IPTW`` with its columns registered. It must know the treatment's levels in everyone.

    Attributes
    ----------
    formula : str
        As the user wrote it.
    treatment : Expression
        Its left-hand side.
    denominator, numerator : Predictors
        The two right-hand sides. The numerator has no covariates unless the user gave some.
    stabilize : bool
    truncate : (float, float) or None
    target : str
        The target population.
    """

    formula: str
    treatment: Expression
    denominator: Predictors
    numerator: Predictors
    stabilize: bool
    truncate: tuple[float, float] | None
    target: str
    label = "IPTW"

    @classmethod
    def register(
        cls,
        reader: PredictorReader,
        formula: str,
        *,
        numerator_formula: str | None,
        time_model: Column,
        stabilize: bool,
        truncate: tuple[float, float] | None,
        target: str,
    ) -> "TreatmentBuilder":
        left, terms = reader.source.register_formula(formula, reader.namespace)
        if len(left) != 1:
            raise ValueError(f'IPTW needs "treatment ~ covariates", not {formula!r}.')
        treatment = reader.source.register_expression(left[0], reader.namespace)
        denominator = reader.predictors(terms, time_model)

        numerator_left, numerator_terms = reader.source.register_formula(
            "1" if numerator_formula is None else numerator_formula, reader.namespace
        )
        if numerator_left not in ([], left):
            raise ValueError(
                f"numerator={numerator_formula!r} must be the right-hand side of a formula."
            )
        numerator = Predictors(numerator_terms, denominator.time.without_covariates())

        reader.refuse_outcome_in([*treatment.columns, *numerator.columns])
        covariates = {*denominator.columns, *numerator.columns}
        on_both_sides = [name for name in treatment.columns if name in covariates]
        if on_both_sides:
            raise ValueError(f"The treatment {on_both_sides[0]!r} is on both sides of {formula!r}.")
        return cls(
            formula=formula,
            treatment=treatment,
            denominator=denominator,
            numerator=numerator,
            stabilize=stabilize,
            truncate=truncate,
            target=target,
        )

    @property
    def expressions(self) -> list[Expression]:
        return [self.treatment]

    def draft(self, rows: Cohort, grid: TimeGrid, earlier: list[Any]) -> _TreatmentDraft:
        taken = evaluate_column(self.treatment, rows.table)
        return _TreatmentDraft(rows, taken)

    def sums(self, draft: _TreatmentDraft) -> ObservedLevels:
        treatment = self.treatment
        if treatment.is_bare_column or not is_categorical(draft.taken):
            return ObservedLevels.of(draft.taken)
        # Evaluating has dropped the categories that these rows lack, and with them their order.
        return ObservedLevels.of_series(as_series(treatment.evaluate(draft.cohort.table)))

    def plans(
        self,
        name: str,
        totals: ObservedLevels,
        *,
        outcome: OutcomeDefinition,
        adjusted_for: set[str],
        earlier: list[WeightBuilder],
    ) -> list[WeightPlan]:
        arms = totals.labels
        self._check_arms(arms)
        self._check_single_target(earlier)
        require_adjusted_for(self.numerator.columns, adjusted_for)

        predictors = [self.denominator]
        if self.stabilize:
            predictors.append(self.numerator)
        treatment_name = self.treatment.code
        arm_taken = replace(
            outcome,
            follow_up=treatment_name,
            status=treatment_name,
            causes=arms[1:] if len(arms) > 2 else None,
            grid=TimeGrid(size=1, max_time=1.0, width=1.0),
            link="logit",
            cause_name=treatment_name,
        )
        model = TreatmentRows.describe(
            name,
            self.formula,
            truncate=self.truncate,
            arms=arms,
            treatment=self.treatment.columns,
            target=self.target,
        )
        return [_TreatmentPlan(model=model, predictors=predictors, outcome=arm_taken)]

    def _check_arms(self, arms: list[Hashable]) -> None:
        code = self.treatment.code
        if not 2 <= len(arms) <= MAX_CAUSES:
            raise ValueError(
                f"IPTW needs a treatment with 2 to {MAX_CAUSES} arms, but {code!r} has the "
                f"values {format_list(arms)}."
            )
        if self.target == "treated" and len(arms) > 2:
            raise ValueError(
                f'target="treated" needs two arms, but {code!r} has {format_list(arms)}. Fit two '
                "at a time, with subset=."
            )

    def _check_single_target(self, earlier: list[WeightBuilder]) -> None:
        targets = [other.target for other in earlier if isinstance(other, TreatmentBuilder)]
        if targets and {*targets, self.target} != {"all"}:
            raise ValueError("With a target, give one IPTW. Join several treatments in one column.")


class _TreatmentPlan(WeightPlan):
    """The plan of a model for which arm each person is in."""

    def make_cohort(self, draft: _TreatmentDraft) -> Cohort:
        people = draft.cohort.people
        arm = codes_among(draft.taken, self.model.arms)
        people.require_constant(
            f"The treatment {self.outcome.status!r}",
            arm,
            "IPTW is for a treatment given at baseline. Censor people when they leave it, and "
            "weight for that with IPCW.",
        )
        # A person's first row is at risk for one interval, and any later rows for none.
        stop = people.is_first(len(arm)).astype(np.int64)
        follow_up = FollowUp(
            time=stop.astype(float),
            entry=None,
            start=np.zeros_like(stop),
            stop=stop,
            cause=(arm * stop).astype(np.int8),
        )
        return with_outcome(draft.cohort, follow_up)

    def make_rows(
        self, draft: _TreatmentDraft, model: WeightModel, regressions: list[RegressionRows]
    ) -> WeightRows:
        details = {} if model.target == "all" else {"target": model.target}
        return TreatmentRows(model, regressions, details)


class TreatmentWeights(Weights):
    """The weights ``w_i = p*_i tau_i / p_i``, which every row takes from its person's first row.

    Here p_i is the fitted probability of the arm that person i is in, and p*_i the same from any
    numerator. The tilting function tau_i chooses the ``target`` population, and is 1 for "all".
    See "Inverse probability weights" in docs/method.md.
    """

    row_weight: Array

    def __init__(
        self,
        fits: list[FittedRows],
        histories: RowHistories,
        outcome_sample: Sample,
        target: str = "all",
    ) -> None:
        super().__init__(fits, histories, outcome_sample)
        self.target = target
        log_weight = sum(
            sign * minus_log_probabilities(fit, with_events=True) for sign, fit in self.signed_fits
        )
        self._uncapped = np.exp(log_weight)[histories.first_row]
        if target != "all":
            tilt = self._tilt(self._higher_arm_probabilities())
            self._uncapped = self._uncapped * tilt
            is_treated = fits[0].sample.cause[histories.first_row].astype(float)
            self.target_weight = tilt if target == "overlap" else is_treated
        self.row_weight = self._uncapped
        self._differentiated: FittedRows | None = None
        self._cross_derivative: Array

    def _higher_arm_probabilities(self) -> Array:
        """Return p_ia for the arms a = 1, 2, ..., as (rows, arms - 1)."""
        probabilities = np.nan_to_num(fitted_probabilities(self.fits[0]))
        return probabilities[self.histories.first_row].clip(SMALLEST_PROBABILITY)

    def _tilt(self, higher_arms: Array) -> Array:
        """Return tau_i, which is p_i1 for the treated, and 1 / sum_a (1 / p_ia) for the overlap."""
        if self.target == "treated":
            return higher_arms[:, 0]
        first_arm = (1 - higher_arms.sum(axis=1)).clip(SMALLEST_PROBABILITY)
        return 1 / (1 / first_arm + (1 / higher_arms).sum(axis=1))

    def _log_tilt_gradients(self) -> Array:
        """Return the gradient of log tau_i in the denominator's alpha, as (rows, alpha)."""
        # First comes the derivative in the linear predictor of each higher arm.
        higher_arms = self._higher_arm_probabilities()
        if self.target == "treated":
            by_predictor = 1 - higher_arms
        else:
            by_predictor = self._tilt(higher_arms)[:, None] / higher_arms - higher_arms

        denominator = self.fits[0]
        gradients = np.zeros((len(by_predictor), denominator.layout.size))
        for piece in denominator.pieces():
            # The model's one time term is its intercept.
            assert piece.time_table is not None
            derivatives = by_predictor[piece.rows]
            in_covariates = row_products(derivatives, piece.exog[:, 1:])
            in_intercepts = derivatives * piece.time_table[0, 0]
            gradients[piece.rows] = np.hstack([in_covariates, in_intercepts])
        return gradients[self.histories.first_row]

    def log_target_weight_gradients(self) -> Array | None:
        return self._log_tilt_gradients() if self.target == "overlap" else None

    def log_weight_gradients(self, n_models: int = 2) -> Array:
        """Return ``d log w_i / d alpha = -sigma phi~_i + d log tau_i / d alpha``: (rows, alpha).

        The columns are the alphas of the first ``n_models`` models, side by side. The score phi~_i
        is without its sampling weight. A weight that is beyond a cap has a gradient of 0.
        """
        by_model = []
        for sign, fit in self.signed_fits[:n_models]:
            n_coefficients = fit.layout.size
            sampling_weight = fit.sample.weight
            weighted_scores = fit.scores(np.eye(n_coefficients))
            signed_scores = np.zeros((len(sampling_weight), n_coefficients))
            for rows, scores in influence_chunks(weighted_scores, n_coefficients):
                signed_scores[rows] = scores * (-sign / sampling_weight[rows, None])
            by_model.append(signed_scores)
        gradients = np.hstack(by_model)[self.histories.first_row]
        if self.target != "all":
            # Weights for such a target have no numerator.
            gradients += self._log_tilt_gradients()
        gradients[~self.within_caps(self._uncapped)] = 0
        return gradients

    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        """Return ``D' @ directions``, where ``D = sum_i psi_i (d log w_i / d alpha)'``."""
        if self._differentiated is not outcome:
            self._cross_derivative = outcome.score_products(self.log_weight_gradients())
            self._differentiated = outcome
        products = self._cross_derivative.T @ directions
        return np.split(products, [self.fits[0].layout.size])[: len(self.fits)]

    def batches(self, others: Sequence[IntervalWeights] = ()) -> Iterator[WeightBatch]:
        counts = self.histories.counts
        first_rows = (self.fits[0].sample.stop * counts).nonzero()[0]
        yield WeightBatch(first_rows, self.row_weight[first_rows], counts[first_rows])

    def balance_weights(self, n_groups: int) -> tuple[Array, Array]:
        sample = self.fits[0].sample
        in_arm = sample.cause == np.arange(n_groups)[:, None]
        is_first_row = sample.stop > 0
        before = (in_arm & is_first_row) * sample.weight
        return before, before * self.row_weight


class TreatmentRows(WeightRows):
    """Some people's rows in the models of an ``IPTW`` at baseline."""

    weights_class = TreatmentWeights

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        if self.model.target == "treated":
            check_treated_level(self.model.name, self.model.arms)
