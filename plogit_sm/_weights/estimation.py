"""Fits the models for some weights, truncates the weights, and puts them on the outcome's rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._likelihood.likelihood import SampleLikelihood
from .._likelihood.newton import LikelihoodFit, WarmStart, refit
from .._likelihood.sample import Sample
from .._partitions.collection import Partitions
from .._partitions.likelihood import TotalLikelihood, total_likelihoods
from .._sums import Tally
from .fitted import Weights
from .models import WeightModel, WeightSamples

_BINS = 2**16


@dataclass(frozen=True)
class UnweightedSamples:
    """Some people's rows in the outcome's model, and in those of each kind of weight."""

    sample: Sample
    kinds: list[WeightSamples]

    def scaled(self, multiplier: Array) -> "UnweightedSamples":
        """Count each row so many times."""
        kinds = [kind.scaled(multiplier) for kind in self.kinds]
        return UnweightedSamples(self.sample.scaled(multiplier), kinds)


@dataclass(frozen=True)
class WeightFitOptions:
    """How to fit one kind of weight: where each of its models starts, and two quantiles."""

    starts: list[WarmStart | None]
    truncate: tuple[float, float] | None

    @classmethod
    def of(cls, model: WeightModel, near: list[LikelihoodFit] | None = None) -> "WeightFitOptions":
        if near is None:
            return cls([None] * len(model.specs), model.truncate)
        return cls(list(map(WarmStart.of, near)), model.truncate)


@dataclass(frozen=True)
class EstimatedWeights:
    """The ``fits`` of each kind's models, and the ``weights`` of each kind for the rows."""

    fits: list[list[LikelihoodFit]]
    weights: Partitions[list[Weights]]


def estimate_weights(
    rows: Partitions[UnweightedSamples], recipes: list[WeightFitOptions]
) -> EstimatedWeights:
    """The models share three passes. Then each takes one a Newton step, and truncation two."""
    samples = [
        rows.map(_sample_of, kind, model)
        for kind, recipe in enumerate(recipes)
        for model in range(len(recipe.starts))
    ]
    likelihoods = total_likelihoods(samples) if samples else []
    parts = [likelihood.parts.keep() for likelihood in likelihoods]
    remaining = iter(likelihoods)
    fits = [[refit(next(remaining), start) for start in recipe.starts] for recipe in recipes]
    thetas = [[fit.point.theta for fit in models] for models in fits]
    weights = rows.map(_weights_at, thetas, *parts)
    for kind, recipe in enumerate(recipes):
        if recipe.truncate is not None:
            limits = _quantiles(weights, kind, recipe.truncate)
            weights = weights.map(_capped, kind, limits)
    return EstimatedWeights(fits, weights)


def weighted_likelihood(
    rows: Partitions[UnweightedSamples], recipes: list[WeightFitOptions]
) -> tuple[TotalLikelihood, EstimatedWeights]:
    """Estimate the weights, and return the outcome's likelihood under them all."""
    estimated = estimate_weights(rows, recipes)
    (likelihood,) = total_likelihoods([rows.map(_weighted_sample, estimated.weights)])
    return likelihood, estimated


def _sample_of(rows: UnweightedSamples, kind: int, model: int) -> Sample:
    return rows.kinds[kind].samples[model]


def _weights_at(
    rows: UnweightedSamples, thetas: list[list[Array]], *likelihoods: SampleLikelihood
) -> list[Weights]:
    remaining = iter(likelihoods)
    weights = []
    for kind, coefficients in zip(rows.kinds, thetas, strict=True):
        fits = [next(remaining).at(theta) for theta in coefficients]
        weights.append(kind.make(fits, kind.histories, rows.sample))
    return weights


def _capped(weights: list[Weights], kind: int, limits: tuple[float, float]) -> list[Weights]:
    weights[kind].cap(limits)
    return weights


def _weighted_sample(rows: UnweightedSamples, weights: list[Weights]) -> Sample:
    weight = rows.sample.weight
    for kind in weights:
        weight = weight * kind.row_weight
    by_interval: tuple[Any, ...] = tuple(kind for kind in weights if kind.by_interval)
    return replace(rows.sample, weight=weight, cell_weights=by_interval)


def _quantiles(
    weights: Partitions[list[Weights]], kind: int, shares: tuple[float, float]
) -> tuple[float, float]:
    """Find two exact quantiles of the weights: bin them all, and then sort two bins."""
    cumulative = np.cumsum(weights.sum(_histogram, kind))
    # The allowance keeps a count that is exactly on the quantile from rounding past it.
    targets = [share * cumulative[-1] * (1 - 1e-12) for share in shares]
    chosen = np.searchsorted(cumulative, targets)
    found = weights.sum(_within_bins, kind, chosen)
    limits = [0.0, np.inf]
    for side, (share, target, index) in enumerate(zip(shares, targets, chosen, strict=True)):
        if 0 < share < 1:
            inside = _bins(found.keys) == index
            reached = np.cumsum(found.sums[0, inside]) + (cumulative[index - 1] if index else 0)
            position = min(np.searchsorted(reached, target), len(reached) - 1)
            limits[side] = float(found.keys[inside][position])
    return limits[0], limits[1]


def _bins(weights: Array) -> Array:
    return np.clip((np.log(weights) + 32) * (_BINS / 64), 0, _BINS - 1).astype(np.intp)


def _histogram(weights: list[Weights], kind: int) -> Array:
    histogram = np.zeros(_BINS)
    for _, values, counts in weights[kind].values():
        histogram += np.bincount(_bins(values), counts, _BINS)
    return histogram


def _within_bins(weights: list[Weights], kind: int, chosen: Array) -> Tally:
    found = [np.zeros((2, 0))]
    for _, values, counts in weights[kind].values():
        inside = np.isin(_bins(values), chosen)
        tally = Tally.of(values[inside], counts[inside])
        found.append(np.vstack([tally.keys, tally.sums]))
    return Tally.of(*np.hstack(found))
