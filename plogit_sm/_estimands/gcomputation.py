"""G-computation: the outcome model's risks, averaged over a population."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from .._data.messages import Finding
from .._engine.arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.fitted import Fitted
from .._fitting.prepared import Prepared
from .._partitions.collection import Partitions
from .._terms.specification import Specification
from ..weights._base import Weights
from .choices import hidden_confounders, unseen_differences
from .doubts import question_findings
from .estimator import Resampler
from .evidence import Choice, QuestionEvidence
from .means import MeanRisk, Origins
from .modelled import RiskRows, RiskSums
from .prediction import Predictor, explaining, predictors
from .queries import Query, QueryRows
from .refitting import Refitter, require_drawn
from .support import Informants, members


@dataclass(frozen=True)
class GComputation:
    fitted: Fitted
    parametric = True

    @property
    def _analysis(self) -> Analysis:
        return self.fitted.analysis.require("A curve")

    @property
    def identity(self) -> tuple[object, ...]:
        return (self.fitted.params,)

    @property
    def allowance(self) -> str:
        return ", allowing for the estimated weights" * bool(self._analysis.weight_models)

    def findings(self, evidence: QuestionEvidence) -> Iterable[Finding]:
        return question_findings(self._analysis, evidence)

    def choice_findings(self, evidence: QuestionEvidence, choice: Choice) -> Iterable[Finding]:
        confounders = list(hidden_confounders(self._analysis))
        return unseen_differences(self._analysis, evidence, [choice], confounders)

    def _fit_for(self, query: Query) -> Fitted:
        return self.fitted.natural if query.natural else self.fitted

    def _is_tilted(self, query: Query) -> bool:
        tilts = any(model.population for model in self._analysis.weight_models)
        return tilts and query.sample is None

    def informants(self, query: Query) -> tuple[Hashable, Partitions[Informants]]:
        parts = self._fit_for(query).analysis.require("A curve").parts
        return (query.natural, *query.strata), parts.map(_informants, query.strata)

    def risk_rows(
        self, query: Query, times: Array, complement: bool = False
    ) -> Partitions[RiskRows]:
        arguments = self.fitted.spec, predictors(self._fit_for(query)), times, complement
        if self._is_tilted(query):
            return query.people.map(_tilted_rows, self._analysis.parts, *arguments)
        return query.people.map(modelled_rows, *arguments)

    def mean_risk(
        self, query: Query, times: Array, rows: Partitions[RiskRows], sums: RiskSums
    ) -> MeanRisk:
        fitted = self._fit_for(query)
        predictor = predictors(fitted)[0]
        mean = MeanRisk.of(sums, predictor, times)
        if mean.loses_digits(query, predictor):
            rows = self.risk_rows(query, times, complement=True)
            mean = MeanRisk.of(rows.sum(RiskRows.sums, True), predictor, times, True)
        weight_fits = [fit for fits in self._analysis.weighted.fits for fit in fits]
        mean.origins = Origins(rows, fitted.sandwich, weight_fits)
        return mean

    def resampler(self, queries: list[Query]) -> Resampler:
        fits = {query.natural: self._fit_for(query) for query in queries}
        if any(map(self._is_tilted, queries)):
            fits[False] = self.fitted
        return partial(_resampled, {natural: Refitter.of(fit) for natural, fit in fits.items()})


def _informants(prepared: Prepared, strata: list[int]) -> Informants:
    return Informants(prepared, members(prepared, strata), prepared.first_weights)


def modelled_rows(
    people: QueryRows,
    spec: Specification,
    models: list[Predictor],
    times: Array,
    complement: bool = False,
    tilts: dict[int, Array] | None = None,
) -> RiskRows:
    """Predict for people as they are weighted in the query."""
    with explaining(spec):
        return RiskRows(models, people, times, complement, tilts)


def _tilted_rows(
    people: QueryRows,
    prepared: Prepared,
    spec: Specification,
    models: list[Predictor],
    times: Array,
    complement: bool,
) -> RiskRows:
    tilts = {}
    position = 0
    for kind in prepared.weights:
        if (derivatives := kind.tilt_derivatives()) is not None:
            tilts[position] = derivatives[people.rows]
        position += len(kind.fits)
    return modelled_rows(_tilted(people, prepared.weights), spec, models, times, complement, tilts)


def _tilted(people: QueryRows, weights: list[Weights]) -> QueryRows:
    for kind in weights:
        if kind.tilt is not None:
            people = replace(people, weight=people.weight * kind.tilt[people.rows])
    return people


def _resampled(
    refitters: Mapping[bool, Refitter],
    multiplier: Array,
    queries: list[tuple[Query, QueryRows]],
    times: Array,
) -> list[MeanRisk]:
    fits = {natural: refitter.refitted(multiplier) for natural, refitter in refitters.items()}
    means = []
    for query, people in queries:
        predictor = fits[query.natural][0]
        if query.sample is None and False in fits:
            people = _tilted(people, fits[False][1])
        require_drawn(predictor, people)
        sums = RiskRows([predictor], people, times).sums(derive=False)
        mean = MeanRisk.of(sums, predictor, times)
        if mean.loses_digits(query, predictor):
            sums = RiskRows([predictor], people, times, complement=True).sums(derive=False)
            mean = MeanRisk.of(sums, predictor, times, complement=True)
        means.append(mean)
    return means
