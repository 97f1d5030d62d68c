"""G-computation: the outcome model's predicted risks under a plan, averaged over a population.

    F(t) = sum_i w_i mu_i(t) / W

`predicted_risks` computes the terms. This file chooses the fit and the weights w_i for a query:

- Under the natural course people keep their own treatment, so a fit with IPTW is replaced by the
  same model without it.
- An IPTW with a ``target`` multiplies each w_i by a target-population weight.

See "G-computation" in docs/method.md.
"""

from collections.abc import Hashable, Iterable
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
from .mean_risk import MeanRisk
from .predicted_risks import PredictedRisks, predicted_risks
from .queries import Query, QueryRows
from .refitting import OutcomeRefitter, require_drawn
from .support import InformativeRows, rows_in_strata
from .totals import PersonTerms, RiskTotals

# Below this, one minus an interpolated risk has too few digits for its logarithm.
_SMALL_SURVIVAL = 1e-3


@dataclass(frozen=True)
class GComputation:
    """The g-computation estimator of a fit. `Estimator` documents its methods."""

    fitted: FittedAnalysis
    parametric = True

    def person_terms(
        self, query: Query, times: Array, survival: bool = False
    ) -> Partitions[PredictedRisks]:
        spec = self.fitted.spec
        models = hazard_models(self._fit_for(query))
        if self._has_target_population(query):
            rows = self._analysis.weighted_partitions
            return query.people.map(_risks_in_target, rows, spec, models, times, survival)
        return query.people.map(predicted_risks, spec, models, times, survival)

    def mean_risk(
        self, query: Query, times: Array, terms: Partitions[PersonTerms], totals: RiskTotals
    ) -> MeanRisk:
        fitted = self._fit_for(query)
        model = hazard_models(fitted)[0]
        mean = MeanRisk.from_totals(totals, model, times)
        if _must_average_survival(query, mean, model):
            terms = self.person_terms(query, times, survival=True)
            totals = terms.sum(partial(PredictedRisks.totals, with_gradients=True))
            mean = MeanRisk.from_totals(totals, model, times, is_survival=True)
        weight_fits = [fit for kind in self._analysis.weighting.weight_fits for fit in kind]
        return mean.with_models(terms, fitted.sandwich, weight_fits)

    def resampler(self, queries: list[Query]) -> Resampler:
        main_refitter = None
        natural_refitter = None
        # Target-population weights come from the main fit, even under the natural course.
        if any(not query.natural_course or self._has_target_population(query) for query in queries):
            main_refitter = OutcomeRefitter.of(self.fitted)
        if any(query.natural_course for query in queries):
            natural_refitter = OutcomeRefitter.of(self.fitted.without_treatment_weights)
        return partial(_replicate, main_refitter, natural_refitter)

    @property
    def identity(self) -> tuple[object, ...]:
        return (self.fitted.params,)

    @property
    def standard_error_note(self) -> str:
        return ", allowing for the estimated weights" if self._analysis.weight_models else ""

    def informants(self, query: Query) -> tuple[Hashable, Partitions[InformativeRows]]:
        """Everyone in the query's strata informs it, whatever treatment they had."""
        rows = self._fit_for(query).analysis.require_data("A curve").weighted_partitions
        key = (query.natural_course, *query.strata)
        return key, rows.map(_rows_of_strata, query.strata)

    def question_warnings(self, facts: QuestionFacts) -> Iterable[Diagnostic]:
        return question_warnings(self._analysis, facts)

    def selector_warnings(self, facts: QuestionFacts, selector: Selector) -> Iterable[Diagnostic]:
        confounders = list(weights_only_confounders(self._analysis))
        return selector_warnings(self._analysis, facts, [selector], confounders)

    @property
    def _analysis(self) -> Analysis:
        return self.fitted.analysis.require_data("A curve")

    def _fit_for(self, query: Query) -> FittedAnalysis:
        return self.fitted.without_treatment_weights if query.natural_course else self.fitted

    def _has_target_population(self, query: Query) -> bool:
        has_target = any(model.population for model in self._analysis.weight_models)
        return has_target and query.external_sample is None


def _must_average_survival(query: Query, mean: MeanRisk, model: HazardModel) -> bool:
    """Whether one minus the mean risk has too few digits for the logarithm that will be taken."""
    if not query.needs_log_survival or model.separated:
        return False
    return bool((1 - mean.value[~mean.fixed] < _SMALL_SURVIVAL).any())


def _rows_of_strata(rows: AnalysisRows, strata: list[int]) -> InformativeRows:
    return InformativeRows(rows, rows_in_strata(rows, strata), rows.baseline_weights)


def _risks_in_target(
    people: QueryRows,
    rows: AnalysisRows,
    spec: ModelSpec,
    models: list[HazardModel],
    times: Array,
    survival: bool,
) -> PredictedRisks:
    """Predict for people who are weighted to a target population, which may itself be estimated."""
    log_weight_gradients = {}
    n_earlier_models = 0
    for kind in rows.weights:
        log_gradient = kind.log_target_weight_gradients()
        if log_gradient is not None:
            log_weight_gradients[n_earlier_models] = log_gradient[people.rows]
        n_earlier_models += len(kind.fits)
    return predicted_risks(
        _weighted_to_target(people, rows.weights),
        spec,
        models,
        times,
        survival=survival,
        log_weight_gradients=log_weight_gradients,
    )


def _weighted_to_target(people: QueryRows, weights: list[Weights]) -> QueryRows:
    for kind in weights:
        if kind.target_weight is not None:
            people = replace(people, weight=people.weight * kind.target_weight[people.rows])
    return people


def _replicate(
    main_refitter: OutcomeRefitter | None,
    natural_refitter: OutcomeRefitter | None,
    multiplier: Array,
    queries: list[tuple[Query, QueryRows]],
    times: Array,
) -> list[MeanRisk]:
    """Compute one bootstrap replicate. With the refitters given, this is a `Resampler`."""
    main = None if main_refitter is None else main_refitter.refit(multiplier)
    natural = None if natural_refitter is None else natural_refitter.refit(multiplier)
    means = []
    for query, people in queries:
        refitted = natural if query.natural_course else main
        assert refitted is not None
        model = refitted.model
        if main is not None and query.external_sample is None:
            people = _weighted_to_target(people, main.weights)
        require_drawn(model, people)
        totals = PredictedRisks([model], people, times).totals(with_gradients=False)
        mean = MeanRisk.from_totals(totals, model, times)
        if _must_average_survival(query, mean, model):
            totals = PredictedRisks([model], people, times, survival=True).totals(
                with_gradients=False
            )
            mean = MeanRisk.from_totals(totals, model, times, is_survival=True)
        means.append(mean)
    return means
