"""Fits a bootstrap replicate's models again, and says when that fails."""

from dataclasses import dataclass

from .._data.grid import Grid
from .._engine.arrays import Array
from .._engine.newton import Fit
from .._engine.sample import Sample
from .._engine.warm import WarmStart, refit
from .._fitting.fitted import Fitted
from ..weights._base import Recipe, Weights, weigh
from .bootstrap import FailedReplicate
from .estimator import Query
from .modelled import ModelledMean, modelled_mean
from .prediction import Predictor
from .times import involved


@dataclass(frozen=True)
class Refitter:
    """What it takes to fit an outcome and its weights again. It holds no data frame."""

    sample: Sample
    recipes: list[Recipe]
    warm: WarmStart | None
    grid: Grid

    @classmethod
    def of(cls, fitted: Fitted) -> "Refitter":
        analysis = fitted.analysis.require("The bootstrap")
        pairs = zip(analysis.weight_models, analysis.weights, strict=True)
        recipes = [model.recipe(analysis.cohort, weights) for model, weights in pairs]
        return cls(analysis.sample, recipes, WarmStart.of(fitted.fit), fitted.spec.grid)

    def refitted(self, multiplier: Array) -> tuple[Predictor, list[Weights]]:
        likelihood, weights = weigh(self.sample, self.recipes, multiplier)
        fit = refit(likelihood, self.warm)
        require_converged([fit], weights)
        separated = fit.outcome == "separated"
        return Predictor(likelihood.layout, fit.point.theta, self.grid, separated), weights


def require_converged(fits: list[Fit], weights: list[Weights]) -> None:
    fits = [*fits, *(own for each in weights for own in each.fits)]
    if any(own.outcome not in ("converged", "separated") for own in fits):
        raise FailedReplicate("a fit did not converge")


def resampled_mean(predictor: Predictor, query: Query, times: Array) -> ModelledMean:
    if not query.weight.any():
        raise FailedReplicate("nobody of the population was drawn")
    if not all(stratum.end for stratum in involved(predictor.layout, query.design, query.weight)):
        raise FailedReplicate("nobody of a stratum was drawn")
    return modelled_mean(predictor, query, times, None)
