"""Fits a bootstrap replicate's models again, and says when that fails."""

from dataclasses import dataclass

from .._arrays import Array
from .._data.follow_up.grid import TimeGrid
from .._estimands.times import strata_of
from .._fitting.analysis import Analysis
from .._fitting.fitted import FittedAnalysis
from .._likelihood.newton import LikelihoodFit, WarmStart, refit
from .._partitions.collection import InMemory
from .._weights.estimation import (
    EstimatedWeights,
    UnweightedSamples,
    WeightFitOptions,
    estimate_weights,
    weighted_likelihood,
)
from .._weights.fitted import Weights
from .hazard_model import HazardModel
from .queries import QueryRows


class FailedReplicate(Exception):
    """Says why."""


@dataclass(frozen=True)
class WeightRefitter:
    """What it takes to fit an analysis's weights again. It holds no data frame."""

    rows: UnweightedSamples
    recipes: list[WeightFitOptions]

    @classmethod
    def of(cls, analysis: Analysis) -> "WeightRefitter":
        recipes = list(
            map(WeightFitOptions.of, analysis.weight_models, analysis.weighting.weight_fits)
        )
        return cls(analysis.require_in_memory("The bootstrap").unweighted(), recipes)

    def weights(self, multiplier: Array) -> list[Weights]:
        estimated = estimate_weights(InMemory(self.rows.scaled(multiplier)), self.recipes)
        return _converged_weights([], estimated)


@dataclass(frozen=True)
class OutcomeRefitter:
    """The same for an outcome with its weights."""

    weights: WeightRefitter
    warm: WarmStart | None
    grid: TimeGrid

    @classmethod
    def of(cls, fitted: FittedAnalysis) -> "OutcomeRefitter":
        analysis = fitted.analysis.require_data("The bootstrap")
        return cls(WeightRefitter.of(analysis), WarmStart.of(fitted.fit), fitted.spec.grid)

    def refitted(self, multiplier: Array) -> tuple[HazardModel, list[Weights]]:
        rows = InMemory(self.weights.rows.scaled(multiplier))
        likelihood, estimated = weighted_likelihood(rows, self.weights.recipes)
        fit = refit(likelihood, self.warm)
        weights = _converged_weights([fit], estimated)
        separated = fit.status == "separated"
        return HazardModel(likelihood.layout, fit.point.theta, self.grid, separated), weights


def _converged_weights(others: list[LikelihoodFit], estimated: EstimatedWeights) -> list[Weights]:
    fits = [*others, *(fit for kind in estimated.fits for fit in kind)]
    if any(fit.status not in ("converged", "separated") for fit in fits):
        raise FailedReplicate("a fit did not converge")
    return estimated.weights.whole or []


def require_drawn(predictor: HazardModel, people: QueryRows) -> None:
    if not people.weight.any():
        raise FailedReplicate("nobody of the population was drawn")
    if not all(stratum.end for stratum in strata_of(predictor.layout, people.strata())):
        raise FailedReplicate("nobody of a stratum was drawn")
