"""The analysis of everyone: what was learnt from the data, and the means to sum over its people."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from .._formulas.model_spec import ModelSpec
from .._likelihood.layout import ParameterLayout
from .._likelihood.likelihood import SampleLikelihood
from .._likelihood.newton import LikelihoodFit
from .._partitions.collection import Partitions
from .._partitions.likelihood import TotalLikelihood
from .._progress import working
from .._trials.risk_sets import ComparedArms
from .._trials.trial_protocol import TrialProtocol
from .._weights.estimation import WeightFitOptions, weighted_likelihood
from .._weights.fitted import Weights
from .._weights.models import WeightModel
from .analysis_rows import AnalysisRows
from .sample_counts import SampleCounts

_Total = TypeVar("_Total")
LEFT_IN_DASK = "These results hold none of their data, which stayed in Dask's partitions."
_REMEDY_ON_DASK = "Fit some of the people in memory, after .compute()."


@dataclass(frozen=True)
class Weighting:
    """The rows with their weights, the outcome's likelihood, and the ``fits`` of each weight."""

    partitions: Partitions[AnalysisRows]
    likelihood: TotalLikelihood
    weight_fits: list[list[LikelihoodFit]]


@dataclass
class Analysis:
    """An outcome's model with its weight models. The weights are estimated when first needed."""

    partitions: Partitions[AnalysisRows]
    spec: ModelSpec
    weight_models: list[WeightModel]
    notes: list[str]
    protocol: TrialProtocol | None = None

    @cached_property
    @working("Weighting")
    def weighting(self) -> Weighting:
        recipes = list(map(WeightFitOptions.of, self.weight_models))
        likelihood, estimated = weighted_likelihood(
            self.partitions.map(AnalysisRows.unweighted), recipes
        )
        parts = self.partitions.map(with_weights, likelihood.parts, estimated.weights).keep()
        # The earlier collections are let go.
        self.partitions = parts
        likelihood.parts = parts.map(_likelihood_of)
        return Weighting(parts, likelihood, estimated.fits)

    @property
    def weighted_partitions(self) -> Partitions[AnalysisRows]:
        """The rows, with their weights."""
        return self.weighting.partitions

    def sum(self, function: Callable[..., _Total], *args: Any) -> _Total:
        """Add up ``function(prepared, *args)`` over all the people, in one pass."""
        return self.weighting.partitions.sum(function, *args)

    def with_weight_models(self, weight_models: list[WeightModel]) -> "Analysis":
        """Return the same analysis with only some of its weights."""
        parts = self.partitions.map(_with_only, [model.name for model in weight_models])
        return Analysis(parts, self.spec, weight_models, [], self.protocol)

    @property
    def likelihood(self) -> TotalLikelihood:
        return self.weighting.likelihood

    @property
    def layout(self) -> ParameterLayout:
        return self.likelihood.layout

    @cached_property
    def counts(self) -> SampleCounts:
        return self.sum(SampleCounts.of, self.arms)

    @cached_property
    def arms(self) -> ComparedArms | None:
        """The arms that a trial compares."""
        if self.protocol is None:
            return None
        return ComparedArms.of(self.spec, self.protocol.strategies.tolist())

    @property
    def specs(self) -> list[ModelSpec]:
        """The outcome's specification, and that of each weight's denominator."""
        return [self.spec, *(model.specs[0] for model in self.weight_models)]

    def require_data(self, purpose: str) -> "Analysis":
        """Return the analysis, if its rows are still somewhere."""
        return self

    @property
    def rows_in_memory(self) -> AnalysisRows | None:
        """All the rows, if they are in this process. They may not have their weights yet."""
        return self.partitions.whole

    def require_in_memory(self, purpose: str, remedy: str = _REMEDY_ON_DASK) -> AnalysisRows:
        """Return all the rows with their weights, or refuse if they are not in this process."""
        if self.rows_in_memory is None:
            raise ValueError(
                f"{purpose} is not available for a Dask data frame, whose rows stay in their "
                f"partitions. {remedy}"
            )
        _ = self.weighting
        return self.rows_in_memory

    def without_data(self) -> "AnalysisWithoutData":
        notes = self.notes if self.rows_in_memory is not None else [*self.notes, LEFT_IN_DASK]
        return AnalysisWithoutData(
            self.spec.anonymous(self.layout), self.layout, notes, self.protocol
        )


def with_weights(
    unweighted: AnalysisRows, likelihood: SampleLikelihood, weights: list[Weights]
) -> AnalysisRows:
    prepared = copy.copy(unweighted)
    prepared.likelihood = likelihood
    prepared.weights = weights
    return prepared


def _likelihood_of(prepared: AnalysisRows) -> SampleLikelihood:
    return prepared.likelihood


def _with_only(prepared: AnalysisRows, names: list[str]) -> AnalysisRows:
    weight_rows = [rows for rows in prepared.weight_rows if rows.model.name in names]
    return AnalysisRows(prepared.spec, prepared.cohort, prepared.design, weight_rows)


@dataclass
class AnalysisWithoutData:
    """What remove_data() leaves of an analysis."""

    spec: ModelSpec
    layout: ParameterLayout
    notes: list[str]
    protocol: TrialProtocol | None

    def require_data(self, purpose: str) -> Analysis:
        why = "stayed in Dask" if LEFT_IN_DASK in self.notes else "remove_data() took out"
        raise ValueError(f"{purpose} needs the data, which {why}. Fit the model again.")

    def require_in_memory(self, purpose: str, remedy: str = "") -> AnalysisRows:
        return self.require_data(purpose).require_in_memory(purpose)

    @property
    def rows_in_memory(self) -> None:
        return None
