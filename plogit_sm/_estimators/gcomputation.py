"""G-computation: the outcome model's risks, averaged over a population."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from .._arrays import Array
from .._diagnostics.question_facts import QuestionFacts, Selector
from .._diagnostics.question_warnings import question_warnings
from .._diagnostics.selectors import selector_warnings, weights_only_confounders
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._fitting.fitted import FittedAnalysis
from .._formulas.model_spec import ModelSpec
from .._messages.checks import Diagnostic
from .._partitions.collection import Partitions
from .._weights.fitted import Weights
from .hazard_model import HazardModel, hazard_models
from .interface import Resampler
from .mean_risk import MeanRisk, Origins
from .predicted_risks import PredictedRisks, predicted_risks
from .queries import Query, QueryRows
from .refitting import OutcomeRefitter, require_drawn
from .support import InformativeRows, rows_in_strata
from .totals import RiskTotals


@dataclass(frozen=True)
class GComputation:
    fitted: FittedAnalysis
    parametric = True

    @property
    def _analysis(self) -> Analysis:
        return self.fitted.analysis.require_data("A curve")

    @property
    def identity(self) -> tuple[object, ...]:
        return (self.fitted.params,)

    @property
    def standard_error_note(self) -> str:
        return ", allowing for the estimated weights" * bool(self._analysis.weight_models)

    def question_warnings(self, evidence: QuestionFacts) -> Iterable[Diagnostic]:
        return question_warnings(self._analysis, evidence)

    def choice_warnings(self, evidence: QuestionFacts, choice: Selector) -> Iterable[Diagnostic]:
        confounders = list(weights_only_confounders(self._analysis))
        return selector_warnings(self._analysis, evidence, [choice], confounders)

    def _fit_for(self, query: Query) -> FittedAnalysis:
        return self.fitted.without_treatment_weights if query.natural_course else self.fitted

    def _is_tilted(self, query: Query) -> bool:
        tilts = any(model.population for model in self._analysis.weight_models)
        return tilts and query.external_sample is None

    def informants(self, query: Query) -> tuple[Hashable, Partitions[InformativeRows]]:
        parts = self._fit_for(query).analysis.require_data("A curve").weighted_partitions
        return (query.natural_course, *query.strata), parts.map(_informants, query.strata)

    def risk_rows(
        self, query: Query, times: Array, complement: bool = False
    ) -> Partitions[PredictedRisks]:
        arguments = self.fitted.spec, hazard_models(self._fit_for(query)), times, complement
        if self._is_tilted(query):
            return query.people.map(_tilted_rows, self._analysis.weighted_partitions, *arguments)
        return query.people.map(predicted_risks, *arguments)

    def mean_risk(
        self, query: Query, times: Array, rows: Partitions[PredictedRisks], sums: RiskTotals
    ) -> MeanRisk:
        fitted = self._fit_for(query)
        predictor = hazard_models(fitted)[0]
        mean = MeanRisk.from_totals(sums, predictor, times)
        if mean.loses_digits(query, predictor):
            rows = self.risk_rows(query, times, complement=True)
            mean = MeanRisk.from_totals(
                rows.sum(PredictedRisks.totals, True), predictor, times, True
            )
        weight_fits = [fit for fits in self._analysis.weighting.weight_fits for fit in fits]
        mean.origins = Origins(rows, fitted.sandwich, weight_fits)
        return mean

    def resampler(self, queries: list[Query]) -> Resampler:
        fits = {query.natural_course: self._fit_for(query) for query in queries}
        if any(map(self._is_tilted, queries)):
            fits[False] = self.fitted
        return partial(
            _resampled, {natural: OutcomeRefitter.of(fit) for natural, fit in fits.items()}
        )


def _informants(prepared: AnalysisRows, strata: list[int]) -> InformativeRows:
    return InformativeRows(prepared, rows_in_strata(prepared, strata), prepared.baseline_weights)


def _tilted_rows(
    people: QueryRows,
    prepared: AnalysisRows,
    spec: ModelSpec,
    models: list[HazardModel],
    times: Array,
    complement: bool,
) -> PredictedRisks:
    tilts = {}
    position = 0
    for kind in prepared.weights:
        if (derivatives := kind.log_target_weight_gradients()) is not None:
            tilts[position] = derivatives[people.rows]
        position += len(kind.fits)
    return predicted_risks(
        _tilted(people, prepared.weights), spec, models, times, complement, tilts
    )


def _tilted(people: QueryRows, weights: list[Weights]) -> QueryRows:
    for kind in weights:
        if kind.target_weight is not None:
            people = replace(people, weight=people.weight * kind.target_weight[people.rows])
    return people


def _resampled(
    refitters: Mapping[bool, OutcomeRefitter],
    multiplier: Array,
    queries: list[tuple[Query, QueryRows]],
    times: Array,
) -> list[MeanRisk]:
    fits = {natural: refitter.refitted(multiplier) for natural, refitter in refitters.items()}
    means = []
    for query, people in queries:
        predictor = fits[query.natural_course][0]
        if query.external_sample is None and False in fits:
            people = _tilted(people, fits[False][1])
        require_drawn(predictor, people)
        sums = PredictedRisks([predictor], people, times).totals(derive=False)
        mean = MeanRisk.from_totals(sums, predictor, times)
        if mean.loses_digits(query, predictor):
            sums = PredictedRisks([predictor], people, times, complement=True).totals(derive=False)
            mean = MeanRisk.from_totals(sums, predictor, times, complement=True)
        means.append(mean)
    return means
