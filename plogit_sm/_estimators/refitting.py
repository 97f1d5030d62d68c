"""Fits the models again for a bootstrap replicate.

A replicate is a ``multiplier`` for each fitted row: the number of times that it counts, which need
not be whole. A `Refitter` holds arrays but no data frame, so it can be sent to workers.

See "The bootstrap" in docs/method.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

from .._arrays import Array
from .._data.follow_up.grid import TimeGrid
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
    """A replicate has no estimate. The message is a clause that says why."""


@dataclass(frozen=True)
class Refitter:
    """All that is needed to fit an analysis's weight models and outcome model again.

    Attributes
    ----------
    samples : UnweightedSamples
        The rows of the outcome model and of each weight model, before any estimated weight.
    options : list of WeightFitOptions
        How each kind of weight is fitted.
    grid : TimeGrid
    warm_start : WarmStart or None
        The outcome model's original fit, from which Newton's method starts.
    """

    samples: UnweightedSamples
    options: list[WeightFitOptions]
    grid: TimeGrid
    warm_start: WarmStart | None

    @classmethod
    def of(cls, fitted: FittedAnalysis) -> "Refitter":
        analysis = fitted.analysis.require_data("The bootstrap")
        return replace(cls.of_weights(analysis), warm_start=WarmStart.of(fitted.fit))

    @classmethod
    def of_weights(cls, analysis: Analysis) -> "Refitter":
        """Make a refitter for an analysis of which only the `weights` will be wanted."""
        kinds = zip(analysis.weight_models, analysis.weighting.weight_fits, strict=True)
        options = [WeightFitOptions.of(model, fits) for model, fits in kinds]
        samples = analysis.require_in_memory("The bootstrap").unweighted()
        return cls(samples, options, analysis.spec.grid, warm_start=None)

    def weights(self, multiplier: Array) -> list[Weights]:
        samples = InMemory(self.samples.scaled(multiplier))
        return _converged_weights(estimate_weights(samples, self.options))

    def model_and_weights(self, multiplier: Array) -> tuple[HazardModel, list[Weights]]:
        """Return a replicate's outcome model, and the weights with which it was fitted."""
        samples = InMemory(self.samples.scaled(multiplier))
        likelihood, estimated = weighted_likelihood(samples, self.options)
        fit = refit(likelihood, self.warm_start)
        _require_converged([fit])
        separated = fit.status == "separated"
        model = HazardModel(likelihood.layout, fit.point.theta, self.grid, separated)
        return model, _converged_weights(estimated)


def _require_converged(fits: Iterable[LikelihoodFit]) -> None:
    if any(fit.status not in ("converged", "separated") for fit in fits):
        raise FailedReplicate("a fit did not converge")


def _converged_weights(estimated: EstimatedWeights) -> list[Weights]:
    _require_converged(chain.from_iterable(estimated.fits))
    return estimated.weights.whole or []


def require_drawn(model: HazardModel, people: QueryRows) -> None:
    """Fail a replicate with nobody to average over, or nobody at risk in one of their strata."""
    if not people.weight.any():
        raise FailedReplicate("nobody in the population was drawn")
    for code in people.strata():
        *_, stratum = model.layout.strata[code]
        if not stratum.end:
            raise FailedReplicate("nobody of a stratum was drawn")
