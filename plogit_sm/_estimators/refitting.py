"""Fits the models again for a bootstrap replicate.

A replicate is a ``multiplier`` for each fitted row: the number of times that it counts, which need
not be whole. The classes here hold arrays but no data frame, so they can be sent to workers.

See "The bootstrap" in docs/method.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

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
class WeightRefitter:
    """All that is needed to estimate an analysis's weights again.

    Attributes
    ----------
    samples : UnweightedSamples
        The rows of the outcome model and of each weight model, before any estimated weight.
    options : list of WeightFitOptions
        How each kind of weight is fitted.
    """

    samples: UnweightedSamples
    options: list[WeightFitOptions]

    @classmethod
    def of(cls, analysis: Analysis) -> "WeightRefitter":
        kinds = zip(analysis.weight_models, analysis.weighting.weight_fits, strict=True)
        options = [WeightFitOptions.of(model, fits) for model, fits in kinds]
        return cls(analysis.require_in_memory("The bootstrap").unweighted(), options)

    def refit(self, multiplier: Array) -> list[Weights]:
        samples = InMemory(self.samples.scaled(multiplier))
        return _converged_weights(estimate_weights(samples, self.options))


class RefittedOutcome(NamedTuple):
    """A replicate's outcome model, and the weights with which it was fitted."""

    model: HazardModel
    weights: list[Weights]


@dataclass(frozen=True)
class OutcomeRefitter:
    """All that is needed to fit an outcome model again, along with its weights.

    Attributes
    ----------
    weights : WeightRefitter
    warm_start : WarmStart or None
        The original fit, from which Newton's method starts.
    grid : TimeGrid
    """

    weights: WeightRefitter
    warm_start: WarmStart | None
    grid: TimeGrid

    @classmethod
    def of(cls, fitted: FittedAnalysis) -> "OutcomeRefitter":
        analysis = fitted.analysis.require_data("The bootstrap")
        return cls(WeightRefitter.of(analysis), WarmStart.of(fitted.fit), fitted.spec.grid)

    def refit(self, multiplier: Array) -> RefittedOutcome:
        samples = InMemory(self.weights.samples.scaled(multiplier))
        likelihood, estimated = weighted_likelihood(samples, self.weights.options)
        fit = refit(likelihood, self.warm_start)
        _require_converged([fit])
        separated = fit.status == "separated"
        model = HazardModel(likelihood.layout, fit.point.theta, self.grid, separated)
        return RefittedOutcome(model, _converged_weights(estimated))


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
