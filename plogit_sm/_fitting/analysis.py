"""An outcome's model and its weight models, with everyone's rows, before the outcome is fitted.

`Analysis` is the means to sum over people, whether they are in memory or in Dask's partitions.
`AnalysisWithoutData` stands in for it once the rows are gone.
"""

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
from .._weights.models import WeightModel
from .analysis_rows import AnalysisRows
from .sample_counts import SampleCounts

_Total = TypeVar("_Total")
LEFT_IN_DASK = "These results hold none of their data, which stayed in Dask's partitions."
_REMEDY_ON_DASK = "Fit some of the people in memory, after .compute()."


@dataclass(frozen=True)
class Weighting:
    """What estimating the weights of an analysis gives.

    Attributes
    ----------
    partitions : Partitions of AnalysisRows
        The rows, each with its weights and its share of the likelihood.
    likelihood : TotalLikelihood
        The outcome's weighted likelihood, over everyone.
    weight_fits : list of list of LikelihoodFit
        For each weight model, the fits of its denominator and of any numerator.
    """

    partitions: Partitions[AnalysisRows]
    likelihood: TotalLikelihood
    weight_fits: list[list[LikelihoodFit]]


@dataclass
class Analysis:
    """An outcome's model and its weight models, with everyone's rows.

    The weights are estimated when they are first needed.

    Attributes
    ----------
    partitions : Partitions of AnalysisRows
        The rows. They may not have their weights yet; those of `weighted_partitions` do.
    spec : ModelSpec
        The outcome's model.
    weight_models : list of WeightModel
    notes : list of str
        What reading and checking the data found, for the summary of any fit.
    protocol : TrialProtocol or None
        The description of a target trial, if the analysis is one.
    """

    partitions: Partitions[AnalysisRows]
    spec: ModelSpec
    weight_models: list[WeightModel]
    notes: list[str]
    protocol: TrialProtocol | None = None

    @cached_property
    @working("Weighting")
    def weighting(self) -> Weighting:
        """Fit the weight models, and set up the outcome's likelihood under their weights."""
        options = [WeightFitOptions.of(model) for model in self.weight_models]
        unweighted = self.partitions.map(AnalysisRows.unweighted)
        likelihood, estimated = weighted_likelihood(unweighted, options)
        weighted = self.partitions.map(
            AnalysisRows.with_weights, likelihood.parts, estimated.weights
        ).keep()
        # Everything now refers to the one kept collection, so that Dask can free the earlier ones.
        self.partitions = weighted
        likelihood.parts = weighted.map(_likelihood_of)
        return Weighting(weighted, likelihood, estimated.fits)

    @property
    def weighted_partitions(self) -> Partitions[AnalysisRows]:
        return self.weighting.partitions

    @property
    def likelihood(self) -> TotalLikelihood:
        return self.weighting.likelihood

    @property
    def layout(self) -> ParameterLayout:
        return self.likelihood.layout

    def sum(self, function: Callable[..., _Total], *args: Any) -> _Total:
        """Add up ``function(rows, *args)`` over each partition's `AnalysisRows`, in one pass."""
        return self.weighted_partitions.sum(function, *args)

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

    def with_weight_models(self, weight_models: list[WeightModel]) -> "Analysis":
        """Return the same analysis with only some of its weight models, and none of its notes."""
        names = [model.name for model in weight_models]
        partitions = self.partitions.map(AnalysisRows.with_weight_models, names)
        return Analysis(partitions, self.spec, weight_models, notes=[], protocol=self.protocol)

    def require_data(self, purpose: str) -> "Analysis":
        """Return the analysis. `AnalysisWithoutData` refuses instead, and names the ``purpose``."""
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
        # Estimating the weights replaces the rows by ones that have them.
        _ = self.weighting
        return self.rows_in_memory

    def without_data(self) -> "AnalysisWithoutData":
        notes = self.notes if self.rows_in_memory is not None else [*self.notes, LEFT_IN_DASK]
        spec = self.spec.anonymised(self.layout)
        return AnalysisWithoutData(spec, self.layout, notes, self.protocol)


def _likelihood_of(rows: AnalysisRows) -> SampleLikelihood:
    return rows.likelihood


@dataclass
class AnalysisWithoutData:
    """What is left of an `Analysis` after ``remove_data()``, or after saving a fit on Dask.

    Its attributes are those of the analysis. They are enough to name the coefficients and to
    predict for new data.
    """

    spec: ModelSpec
    layout: ParameterLayout
    notes: list[str]
    protocol: TrialProtocol | None

    def require_data(self, purpose: str) -> Analysis:
        raise ValueError(
            f"{purpose} needs the data, which these results do not hold. Either remove_data() took "
            "them out, or they stayed in Dask when the results were saved. Fit the model again."
        )

    def require_in_memory(self, purpose: str, remedy: str = "") -> AnalysisRows:
        return self.require_data(purpose).require_in_memory(purpose)

    @property
    def rows_in_memory(self) -> None:
        return None
