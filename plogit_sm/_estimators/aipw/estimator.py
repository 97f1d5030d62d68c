"""The doubly robust estimator: g-computation, plus the weighted residuals of a plan's followers."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import CleanColumn, comparable_array
from ..._data.dependence import is_recoding
from ..._diagnostics.question_facts import QuestionFacts, Selector
from ..._diagnostics.question_warnings import extrapolation_warnings
from ..._diagnostics.selectors import refuse_outcome_columns, selector_columns
from ..._estimands.plans import PlannedPopulation, describe_plan
from ..._estimands.population import SelectorRows
from ..._fitting.analysis import Analysis
from ..._fitting.analysis_rows import AnalysisRows
from ..._fitting.fitted import FittedAnalysis
from ..._formulas.model_spec import ModelSpec
from ..._likelihood.residuals import row_residuals
from ..._messages.checks import Diagnostic
from ..._messages.formatting import format_list, format_rows
from ..._partitions.collection import Partitions
from ...exceptions import DataWarning, ExtremeWeightsWarning
from ..hazard_model import HazardModel, explaining, hazard_models
from ..interface import Resampler
from ..mean_risk import MeanRisk, Origins
from ..predicted_risks import PredictedRisks
from ..queries import Query, QueryRows
from ..refitting import FailedReplicate, OutcomeRefitter, WeightRefitter, require_drawn
from ..support import InformativeRows
from ..totals import RiskTotals
from .terms import AIPWTerms, ImpossibleSurvival, ObservedFollowUp

# Overlap is poor if this share of a population has under this fraction of a plan's mean chance.
_MANY, _UNLIKELY = 0.05, 0.05
# A count this many errors from what a model expects is not chance.
_MISFIT = 4


@dataclass(frozen=True)
class AIPWEstimator:
    """``weighted`` has the model for the treatment, and then those for censoring."""

    fitted: FittedAnalysis
    weighted: Analysis
    parametric = False
    standard_error_note = ", with the outcome, treatment and censoring models"

    @property
    def identity(self) -> tuple[object, ...]:
        return self.fitted.params, self.weighted

    @property
    def treatment(self) -> str:
        return self.weighted.weight_models[0].treatment[0]

    @cached_property
    def _residuals(self) -> Partitions[ObservedFollowUp]:
        return self.weighted.weighted_partitions.map(_weighted_residuals)

    @property
    def description(self) -> str:
        treatment, *censoring = self.weighted.weight_models
        parts = []
        for model in censoring:
            by = model.specs[0].strata.by
            plain = by == self.treatment and list(model.specs[0].kinds) == [by]
            own = f"on {model.formula}" + f", by {by}" * bool(by)
            parts.append("by time and arm alone" if plain else own)
        staying = (
            f"censoring is modelled {', and the rest '.join(parts)}"
            if parts
            else "nobody is censored"
        )
        return f"Doubly robust: the treatment's model is {treatment.formula}, and {staying}."

    def question_warnings(self, evidence: QuestionFacts) -> Iterable[Diagnostic]:
        if evidence.is_new_data:
            raise ValueError(
                "A doubly robust curve needs each person's outcome, so it takes no data=. Choose "
                "among the fitted people with subset=."
            )
        if others := {name for plan in evidence.plans for name in plan} - {self.treatment}:
            raise ValueError(
                f"The plan sets {format_list(others)}, but only {self.treatment!r} has a model for who "
                "gets it. Set that alone."
            )
        return [
            (self.description, None),
            *((note, None) for note in self.weighted.notes),
            *(f for choice in evidence.selectors for f in self.choice_warnings(evidence, choice)),
            *extrapolation_warnings(evidence),
            *self._overlap(evidence),
        ]

    def choice_warnings(self, evidence: QuestionFacts, choice: Selector) -> Iterable[Diagnostic]:
        """A baseline column may choose people, if one of the two sides still holds within them."""
        reads = selector_columns(choice)
        refuse_outcome_columns(self.fitted.spec, choice.label, reads)
        if self.treatment in reads or is_recoding(
            choice.values, choice.model_columns[self.treatment]
        ):
            raise ValueError(
                f"{choice.label} reads the treatment {self.treatment!r}, which a doubly robust "
                "curve cannot allow for. For the effect in the treated, fit a model with "
                'weights=IPTW(..., target="treated").'
            )
        return [
            finding
            for number, model in enumerate(self.weighted.weight_models)
            if not reads or not set(reads) <= set(model.specs[0].kinds)
            for finding in self._misfit_within(choice, reads, number)
        ]

    def _misfit_within(
        self, choice: Selector, reads: Sequence[Hashable], number: int
    ) -> Iterator[Diagnostic]:
        """Weights that are right for everyone need not be for people chosen by another column."""
        model = self.weighted.weight_models[number]
        sums = self.weighted.sum(_residuals_by_choice, choice.all_rows, number)
        if any(
            (np.abs(total) > _MISFIT * np.sqrt(squares)).any() for total, squares in sums.values()
        ):
            what = repr(self.treatment) if model.treatment else "censoring"
            kind = "IPTW" if model.treatment else "IPCW"
            cause = "the treatment" if model.treatment else "censoring"
            remedy = f"It must not depend on {cause}; put what it does depend on in the {kind}."
            if reads:
                remedy = f"Put {format_list(reads)} in the {kind}."
            yield (
                f"{choice.label} picks people whose {what} its model does not predict, so this "
                f"curve rests on the outcome model alone. {remedy}",
                DataWarning,
            )

    def _overlap(self, evidence: QuestionFacts) -> Iterator[Diagnostic]:
        if not any(evidence.plans):
            return
        following = self.weighted.weighted_partitions.map(_probabilities_of_plans, evidence.planned)
        means = following.sum(_weighted_sums) / evidence.population_sums.total_weight
        limits = _UNLIKELY * means
        shares = following.sum(_weight_below, limits) / evidence.population_sums.total_weight
        for plan, limit, share in zip(evidence.plans, limits, shares, strict=True):
            if share > _MANY:
                yield (
                    f"Overlap is poor: {share:.0%} of the people have a chance under {limit:.2g} "
                    f"of following {describe_plan(plan)}. For them the curve rests on the outcome "
                    "model alone, and its limits may be too narrow. See plot_overlap(), and narrow "
                    "the population with subset=.",
                    ExtremeWeightsWarning,
                )

    def informants(self, query: Query) -> tuple[Hashable, Partitions[InformativeRows]]:
        return query, query.people.map(
            _followers, self.weighted.weighted_partitions, self._residuals
        )

    def risk_rows(self, query: Query, times: Array) -> Partitions[PredictedRisks]:
        models = hazard_models(self.fitted)
        return query.people.map(
            _augmented_rows,
            self.weighted.weighted_partitions,
            self._residuals,
            self.fitted.spec,
            models,
            times,
        )

    def mean_risk(
        self, query: Query, times: Array, rows: Partitions[PredictedRisks], sums: RiskTotals
    ) -> MeanRisk:
        if not sums.n_followers:
            raise ValueError(
                "Nobody in this population followed the plan. Widen it, or change the plan."
            )
        mean = MeanRisk.from_totals(sums, hazard_models(self.fitted)[0], times)
        weight_fits = [fit for fits in self.weighted.weighting.weight_fits for fit in fits]
        mean.origins = Origins(rows, self.fitted.sandwich, weight_fits)
        return mean

    def resampler(self, queries: list[Query]) -> Resampler:
        taken = self.weighted.require_in_memory("The bootstrap").cohort.table.columns[
            self.treatment
        ]
        return partial(
            _resampled, OutcomeRefitter.of(self.fitted), WeightRefitter.of(self.weighted), taken
        )


def _weighted_residuals(prepared: AnalysisRows) -> ObservedFollowUp:
    taken = prepared.cohort.table.columns[prepared.weight_rows[0].model.treatment[0]]
    return ObservedFollowUp(prepared.sample, taken, prepared.weights)


def _residuals_by_choice(
    prepared: AnalysisRows, choice: SelectorRows, number: int
) -> dict[Any, Array]:
    """Total a weight model's residuals, and their squares, for each value of a choice."""
    cohort = prepared.cohort
    rows = np.searchsorted(cohort.rows, choice.source.rows)
    residuals = np.nan_to_num(row_residuals(prepared.weights[number].fits[0])[rows])
    residuals *= prepared.sample.weight[rows, None]
    terms = np.array([residuals, residuals**2 / np.maximum(cohort.counts[rows, None], 1)])
    values = comparable_array(choice.values)
    return {value: terms[:, values == value].sum(axis=1) for value in pd.unique(values)}


def _probabilities_of_plans(
    prepared: AnalysisRows, posed: PlannedPopulation
) -> tuple[Array, Array]:
    """Return each person's probability of following each plan, (plans, people), and weight."""
    population = posed.population
    model = prepared.weight_rows[0].model
    propensities = prepared.weight_rows[0].propensities(prepared.weights[0])
    by_arm = np.nan_to_num(propensities.probabilities[population.rows])
    probabilities = np.ones((len(posed.under_plans), len(by_arm)))
    for number, query in enumerate(posed.under_plans):
        for name, values in query.planned_values.items():
            planned = np.array([values == arm for arm in model.arms]).T
            if not planned.any(axis=1).all():
                raise ValueError(f"The plan must set {name!r} to one of {format_list(model.arms)}.")
            probabilities[number] = by_arm[planned]
    return probabilities, population.weight


def _weighted_sums(following: tuple[Array, Array]) -> Array:
    probabilities, weight = following
    return probabilities @ weight


def _weight_below(following: tuple[Array, Array], limits: Array) -> Array:
    probabilities, weight = following
    return (probabilities < limits[:, None]) @ weight


def _followers(
    people: QueryRows, prepared: AnalysisRows, residuals: ObservedFollowUp
) -> InformativeRows:
    rows = np.zeros(len(prepared.sample.stop), dtype=bool)
    rows[people.rows[residuals.followers(people)]] = True
    weight = prepared.sample.weight
    return InformativeRows(
        prepared, rows, weight * residuals.inverse if people.planned_values else weight
    )


def _augmented_rows(
    people: QueryRows,
    prepared: AnalysisRows,
    residuals: ObservedFollowUp,
    spec: ModelSpec,
    models: list[HazardModel],
    times: Array,
) -> PredictedRisks:
    try:
        with explaining(spec):
            return AIPWTerms(residuals, models, people, times, derive=True)
    except ImpossibleSurvival as error:
        index = prepared.cohort.table.index
        where = format_rows(index, np.isin(np.arange(len(index)), error.args[0]))
        raise ValueError(
            f"The outcome model gives {where} next to no chance of lasting as long as they "
            "did. Look there for an outlier, or give the model a better form."
        ) from None


def _resampled(
    refitter: OutcomeRefitter,
    reweigher: WeightRefitter,
    taken: CleanColumn,
    multiplier: Array,
    queries: list[tuple[Query, QueryRows]],
    times: Array,
) -> list[MeanRisk]:
    predictor = refitter.refitted(multiplier)[0]
    sample = reweigher.rows.sample.scaled(multiplier)
    residuals = ObservedFollowUp(sample, taken, reweigher.weights(multiplier))
    means = []
    for _, people in queries:
        require_drawn(predictor, people)
        try:
            rows = AIPWTerms(residuals, [predictor], people, times, derive=False)
        except ImpossibleSurvival:
            raise FailedReplicate("someone's survival had next to no chance") from None
        means.append(MeanRisk.from_totals(rows.totals(derive=False), predictor, times))
    return means
