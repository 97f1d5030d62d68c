"""Fits a bootstrap replicate's models again, and says when that fails."""

from dataclasses import dataclass

from .._data.grid import Grid
from .._engine.arrays import Array
from .._engine.newton import Fit
from .._engine.warm import WarmStart, refit
from .._fitting.analysis import Analysis
from .._fitting.fitted import Fitted
from .._partitions.collection import InMemory
from ..weights._base import Weights
from ..weights._estimation import Estimated, Recipe, Unweighted, estimate_weights, weigh
from .bootstrap import FailedReplicate
from .prediction import Predictor
from .queries import QueryRows
from .times import strata_of


@dataclass(frozen=True)
class Reweigher:
    """What it takes to fit an analysis's weights again. It holds no data frame."""

    rows: Unweighted
    recipes: list[Recipe]

    @classmethod
    def of(cls, analysis: Analysis) -> "Reweigher":
        recipes = list(map(Recipe.of, analysis.weight_models, analysis.weighted.fits))
        return cls(analysis.in_memory("The bootstrap").unweighted(), recipes)

    def weights(self, multiplier: Array) -> list[Weights]:
        estimated = estimate_weights(InMemory(self.rows.scaled(multiplier)), self.recipes)
        return _converged_weights([], estimated)


@dataclass(frozen=True)
class Refitter:
    """The same for an outcome with its weights."""

    weights: Reweigher
    warm: WarmStart | None
    grid: Grid

    @classmethod
    def of(cls, fitted: Fitted) -> "Refitter":
        analysis = fitted.analysis.require("The bootstrap")
        return cls(Reweigher.of(analysis), WarmStart.of(fitted.fit), fitted.spec.grid)

    def refitted(self, multiplier: Array) -> tuple[Predictor, list[Weights]]:
        rows = InMemory(self.weights.rows.scaled(multiplier))
        likelihood, estimated = weigh(rows, self.weights.recipes)
        fit = refit(likelihood, self.warm)
        weights = _converged_weights([fit], estimated)
        separated = fit.outcome == "separated"
        return Predictor(likelihood.layout, fit.point.theta, self.grid, separated), weights


def _converged_weights(others: list[Fit], estimated: Estimated) -> list[Weights]:
    fits = [*others, *(fit for kind in estimated.fits for fit in kind)]
    if any(fit.outcome not in ("converged", "separated") for fit in fits):
        raise FailedReplicate("a fit did not converge")
    return estimated.weights.whole or []


def require_drawn(predictor: Predictor, people: QueryRows) -> None:
    if not people.weight.any():
        raise FailedReplicate("nobody of the population was drawn")
    if not all(stratum.end for stratum in strata_of(predictor.layout, people.strata())):
        raise FailedReplicate("nobody of a stratum was drawn")
