"""G-computation: the outcome model's predicted risks under a plan, averaged over a population.

    F(t) = sum_i omega_i mu_i(t) / W

`PredictedRisks` computes the terms mu_i(t). `GComputation` chooses the fit and the weights omega_i:

- Under the natural course people keep their own treatment, so a fit with IPTW is replaced by the
  same model without it.
- An IPTW with a ``target`` multiplies each omega_i by a target-population weight.

See "G-computation" in docs/method.md.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from .._arrays import Array, Projector, chunks, lazily
from .._diagnostics.question_facts import QuestionFacts, Selector
from .._diagnostics.question_warnings import question_warnings
from .._diagnostics.selectors import selector_warnings, weights_only_confounders
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._fitting.fitted import FittedAnalysis
from .._formulas.model_spec import ModelSpec
from .._inference.influence import InfluenceStream
from .._likelihood.likelihood import RowInfluence
from .._messages.checks import Diagnostic
from .._partitions.collection import Partitions
from .._weights.fitted import Weights
from .curves import RiskCurves
from .hazard_model import HazardModel, hazard_models, naming_aliased_coefficients
from .interface import Resampler
from .linear_predictors import StratumRows
from .mean_risk import MeanRisk, PersonTerms, RiskTotals
from .queries import Query, QueryRows
from .refitting import Refitter, require_drawn
from .support import InformativeRows, rows_in_strata

# Below this, one minus an interpolated risk has too few digits for its logarithm.
_SMALL_SURVIVAL = 1e-3
# A Chebyshev term this small in a person's own curve does not show in a variance.
_NEGLIGIBLE = 1e-11
_CHUNK_CELLS = 2**18


@dataclass(frozen=True)
class GComputation:
    """The g-computation estimator of a fit. `Estimator` documents its methods."""

    fitted: FittedAnalysis
    description = "g-computation"
    needs_followers = False

    def person_terms(
        self, query: Query, times: Array, survival: bool = False
    ) -> Partitions["PredictedRisks"]:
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
        nuisance_fits = [fit for kind in self._analysis.weighting.weight_fits for fit in kind]
        return mean.with_models(terms, fitted.sandwich, nuisance_fits)

    def resampler(self, queries: list[Query]) -> Resampler:
        main_refitter = None
        natural_refitter = None
        # Target-population weights come from the main fit, even under the natural course.
        if any(
            not query.needs_fit_without_iptw or self._has_target_population(query)
            for query in queries
        ):
            main_refitter = Refitter.of(self.fitted)
        if any(query.needs_fit_without_iptw for query in queries):
            natural_refitter = Refitter.of(self.fitted.without_treatment_weights)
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
        key = (query.needs_fit_without_iptw, *query.strata)
        return key, rows.map(_rows_of_strata, query.strata)

    def question_warnings(self, facts: QuestionFacts) -> Iterable[Diagnostic]:
        return question_warnings(facts)

    def selector_warnings(self, facts: QuestionFacts, selector: Selector) -> Iterable[Diagnostic]:
        confounders = list(weights_only_confounders(self._analysis))
        return selector_warnings(facts, [selector], confounders)

    @property
    def _analysis(self) -> Analysis:
        return self.fitted.analysis.require_data("A curve")

    def _fit_for(self, query: Query) -> FittedAnalysis:
        if query.needs_fit_without_iptw:
            return self.fitted.without_treatment_weights
        return self.fitted

    def _has_target_population(self, query: Query) -> bool:
        has_target = any(model.population for model in self._analysis.weight_models)
        return has_target and query.external_sample is None


class PredictedRisks:
    """The predicted risks of one partition's people. It implements `PersonTerms`.

    Parameters
    ----------
    models : list of HazardModel
        The fitted model, and then any equally likely ones. See "Separation" in docs/method.md.
    people : QueryRows
    times : (times,)
        In ascending order.
    survival : bool
        Predict survival in place of the risk.
    log_weight_gradients : dict of (people, alpha), optional
        For each weight model on which the people's weights depend, d log omega_i / d alpha. The
        keys are indices into `MeanRisk.nuisance_fits`.
    """

    def __init__(
        self,
        models: list[HazardModel],
        people: QueryRows,
        times: Array,
        *,
        survival: bool = False,
        log_weight_gradients: dict[int, Array] | None = None,
    ) -> None:
        model, *other_models = models
        self._people = people
        self._times = times
        self._of_one_cause = people.cause is not None and model.layout.n_causes > 1
        self._log_weight_gradients = log_weight_gradients or {}
        self._equally_likely = [PredictedRisks([other], people, times) for other in other_models]
        self._curves = []
        for rows in model.split_rows(people.design, people.weight.nonzero()[0], times):
            readout = model.readout(
                rows, times, people.cause, time_lost=people.time_lost, survival=survival
            )
            self._curves.append(RiskCurves(rows, readout, model.layout.engine))

    def totals(self, with_gradients: bool) -> RiskTotals:
        """Return sum_i omega_i mu_i(t), and its gradients too if ``with_gradients``."""
        weight = self._people.weight
        totals = RiskTotals(
            total_weight=float(weight.sum()),
            predicted=np.zeros(len(self._times)),
            can_survive=self._can_survive(),
            time_lost=self._people.time_lost,
            of_one_cause=self._of_one_cause,
        )
        gradient = totals.outcome_gradient if with_gradients else None
        for curves in self._curves:
            totals.predicted += curves.total(weight[curves.people.rows], gradient)
        totals.equally_likely = [
            other.totals(with_gradients=False) for other in self._equally_likely
        ]
        if with_gradients:
            # The gradient of omega_i is omega_i times that of its log.
            for model, log_gradient in self._log_weight_gradients.items():
                totals.nuisance_gradients[model] = sum_of_products(
                    self._curves, weight, log_gradient, len(self._times)
                )
                totals.gradients_of_W[model] = weight @ log_gradient
        return totals

    def influence(self, stream: InfluenceStream, scale: Array, centre: Array) -> list[RowInfluence]:
        """Return omega_i (mu_i(t) - centre(t)) scale(t), to be computed a batch at a time."""
        return streamed_terms(
            self._curves,
            stream,
            rows=self._people.rows,
            weight=self._people.weight,
            scale=scale,
            centre=centre,
        )

    def _can_survive(self) -> Array:
        can_survive = np.zeros(len(self._times), dtype=bool)
        for curves in self._curves:
            has_ended = np.append(False, np.logical_or.accumulate(curves.people.eta.certain))
            can_survive |= ~has_ended[curves.readout.steps_by_time]
        return can_survive


def predicted_risks(
    people: QueryRows,
    spec: ModelSpec,
    models: list[HazardModel],
    times: Array,
    survival: bool = False,
    log_weight_gradients: dict[int, Array] | None = None,
) -> PredictedRisks:
    """Return `PredictedRisks`, or raise an error that names any aliased coefficient they need."""
    with naming_aliased_coefficients(spec):
        return PredictedRisks(
            models, people, times, survival=survival, log_weight_gradients=log_weight_gradients
        )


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
    main_refitter: Refitter | None,
    natural_refitter: Refitter | None,
    multiplier: Array,
    queries: list[tuple[Query, QueryRows]],
    times: Array,
) -> list[MeanRisk]:
    """Compute one bootstrap replicate. With the refitters given, this is a `Resampler`."""
    main_model = None
    main_weights: list[Weights] = []
    natural_model = None
    if main_refitter is not None:
        main_model, main_weights = main_refitter.model_and_weights(multiplier)
    if natural_refitter is not None:
        natural_model, _ = natural_refitter.model_and_weights(multiplier)
    means = []
    for query, people in queries:
        model = natural_model if query.needs_fit_without_iptw else main_model
        assert model is not None
        if query.external_sample is None:
            people = _weighted_to_target(people, main_weights)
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


# The two functions below serve the AIPW correction as well.


class RowCurves(Protocol):
    """A curve for each of some ``people``, as in `RiskCurves`, which documents `reader`."""

    people: StratumRows

    def reader(
        self, order: Array, weight: Array, scale: Array, centre: Array, tolerance: float
    ) -> Projector: ...


def streamed_terms(
    parts: Sequence[RowCurves],
    stream: InfluenceStream,
    *,
    rows: Array,
    weight: Array,
    scale: Array,
    centre: Array,
) -> list[RowInfluence]:
    """Return weight_i (curve_i(t) - centre(t)) scale(t), in the order that suits the stream.

    ``rows`` and ``weight`` have an entry for each of the query's people.
    """
    influence = []
    for curves in parts:
        members = curves.people.rows
        order = stream.reading_order(rows[members])
        members = members[order]
        values_at = lazily(curves.reader, order, weight[members], scale, centre, _NEGLIGIBLE)
        influence.append((rows[members], values_at))
    return influence


def sum_of_products(
    parts: Sequence[RowCurves], weight: Array, columns: Array, n_times: int
) -> Array:
    """Return sum_i weight_i columns_i curve_i(t): (columns, times).

    ``weight`` and ``columns`` have a row for each of the query's people.
    """
    total = np.zeros((columns.shape[1], n_times))
    for curves in parts:
        members = curves.people.rows
        order = np.arange(len(members))
        read = curves.reader(
            order, weight[members], np.ones(n_times), np.zeros(n_times), _NEGLIGIBLE
        )
        for chunk in chunks(len(members), max(_CHUNK_CELLS // n_times, 512)):
            total += columns[members[chunk]].T @ read(order[chunk])
    return total
