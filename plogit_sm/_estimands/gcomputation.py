"""G-computation: the outcome model's risks, averaged over a population."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import _across as across
from .._data.columns import Values
from .._data.messages import Finding
from .._engine.arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.fitted import Fitted
from .._inference.separation import DISAGREEMENT
from ..weights._base import Weights
from .choices import hidden_confounders, unseen_differences
from .doubts import question_findings
from .estimator import MeanRisk, Query, Resampler
from .modelled import ModelledMean, modelled_mean
from .population import Choice, Population
from .prediction import explaining, predictors
from .refitting import Refitter, resampled_mean
from .support import members
from .times import involved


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

    def findings(
        self, population: Population, plans: list[dict[str, Any]], settings: list[dict[str, Values]]
    ) -> Iterable[Finding]:
        return question_findings(self._analysis, population, plans, settings)

    def choice_findings(self, population: Population, choice: Choice) -> Iterable[Finding]:
        confounders = list(hidden_confounders(self._analysis))
        return unseen_differences(self._analysis, population, [choice], confounders)

    def informants(self, query: Query) -> tuple[Array, Array]:
        rows = members(self._analysis, involved(self.fitted.layout, query.design, query.weight))
        return rows, self._fit_for(query).analysis.require("A curve").first_weights

    def _fit_for(self, query: Query) -> Fitted:
        return self.fitted.natural if query.natural else self.fitted

    def mean_risk(self, query: Query, times: Array) -> ModelledMean:
        weights = self._analysis.weights
        mean = self.modelled(_tilted(query, weights), times, derive=True)
        for own in weights if query.sample is None else []:
            if (derivatives := own.tilt_derivatives()) is not None:
                moved = across.costly(partial(mean.products, derivatives[query.rows]))
                mean.other_gradients.append((own.fits[0], moved))
        return mean

    def modelled(self, query: Query, times: Array, derive: bool) -> ModelledMean:
        """Average over the query's people as they are weighted in it."""
        fitted = self._fit_for(query)
        first, *others = predictors(fitted)
        with explaining(fitted.spec):
            mean = modelled_mean(first, query, times, fitted.sandwich if derive else None)
            for other in others:
                gap = np.abs(modelled_mean(other, query, times, None).value - mean.value)
                mean.undetermined |= gap > DISAGREEMENT * (times if query.area else 1)
        return mean

    def resampler(self, queries: list[Query]) -> Resampler:
        fits = {query.natural: self._fit_for(query) for query in queries}
        if any(own.tilt is not None for own in self._analysis.weights):
            fits[False] = self.fitted
        return partial(_resampled, {natural: Refitter.of(own) for natural, own in fits.items()})


def _tilted(query: Query, weights: list[Weights]) -> Query:
    for own in weights:
        if own.tilt is not None and query.sample is None:
            query = replace(query, weight=query.weight * own.tilt[query.rows])
    return query


def _resampled(
    refitters: Mapping[bool, Refitter], multiplier: Array, queries: list[Query], times: Array
) -> list[MeanRisk]:
    fits = {natural: own.refitted(multiplier) for natural, own in refitters.items()}
    queries = [_tilted(query, fits[False][1] if False in fits else []) for query in queries]
    return [resampled_mean(fits[query.natural][0], query, times) for query in queries]
