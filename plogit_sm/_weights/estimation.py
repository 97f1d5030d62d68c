"""Fits the weights' models, truncates the weights, and puts them on the outcome's rows.

An analysis does this once, and the bootstrap again for every replicate. Lists here have an entry
for each weight. Within a weight, they have one for the denominator and one for any numerator.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._arrays import Array
from .._formulas.regression import RegressionRows
from .._likelihood.likelihood import SampleLikelihood
from .._likelihood.newton import LikelihoodFit, WarmStart, refit
from .._likelihood.sample import Sample
from .._partitions.collection import Partitions
from .._partitions.likelihood import TotalLikelihood, total_likelihoods
from .._sums import Tally
from .fitted import NO_CAPS, RowHistories, Weights, interval_weights_among
from .models import WeightModel, WeightRows

# Quantiles are first located in a histogram of log weights, from minus to plus this bound.
_LOG_WEIGHT_BOUND = 32
_N_BINS = 2**16
# This keeps a count that is exactly on a quantile from being rounded past it.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class UnweightedSamples:
    """The arrays that some people's weights are fitted on. The bootstrap copies only these.

    Attributes
    ----------
    sample : Sample
        The rows of the outcome's model.
    by_weight : list of list of Sample
        The rows of each weight's models.
    make_weights : list of callable
        Each turns a weight's fitted models, the ``histories`` and the ``sample`` into `Weights`.
    histories : RowHistories or None
        It is None if there are no weights to estimate.
    """

    sample: Sample
    by_weight: list[list[Sample]]
    make_weights: list[Callable[..., Weights]]
    histories: RowHistories | None

    @classmethod
    def of(cls, outcome: RegressionRows, weight_rows: list[WeightRows]) -> "UnweightedSamples":
        histories = None
        if weight_rows:
            cohort = outcome.cohort
            counts = cohort.counts * (cohort.population_weight > 0)
            histories = RowHistories(cohort.people.previous_row, counts)
        return cls(
            sample=outcome.sample,
            by_weight=[
                [regression.sample for regression in rows.regressions] for rows in weight_rows
            ],
            make_weights=[partial(rows.weights_class, **rows.details) for rows in weight_rows],
            histories=histories,
        )

    def scaled(self, multiplier: Array) -> "UnweightedSamples":
        """Count each row of the outcome's model ``multiplier`` times."""
        histories = self.histories
        if histories is not None:
            histories = replace(histories, counts=histories.counts * multiplier)
        by_weight = [
            [sample.scaled(multiplier) for sample in samples] for samples in self.by_weight
        ]
        return replace(
            self, sample=self.sample.scaled(multiplier), by_weight=by_weight, histories=histories
        )


@dataclass(frozen=True)
class WeightFitOptions:
    """How to fit one weight: any starting point for each model, and any quantiles to cap it at."""

    starts: list[WarmStart | None]
    truncate: tuple[float, float] | None

    @classmethod
    def of(cls, model: WeightModel, near: list[LikelihoodFit] | None = None) -> "WeightFitOptions":
        """Start from the earlier fits ``near``, if there are any."""
        if near is None:
            return cls([None] * len(model.specs), model.truncate)
        return cls([WarmStart.of(fit) for fit in near], model.truncate)


@dataclass(frozen=True)
class EstimatedWeights:
    """The ``fits`` of each weight's models, and the ``weights`` that they give the rows."""

    fits: list[list[LikelihoodFit]]
    weights: Partitions[list[Weights]]


def weighted_likelihood(
    rows: Partitions[UnweightedSamples], options: list[WeightFitOptions]
) -> tuple[TotalLikelihood, EstimatedWeights]:
    """Estimate the weights, and return the outcome's likelihood under their product."""
    estimated = estimate_weights(rows, options)
    (likelihood,) = total_likelihoods([rows.map(_weighted_sample, estimated.weights)])
    return likelihood, estimated


def estimate_weights(
    rows: Partitions[UnweightedSamples], options: list[WeightFitOptions]
) -> EstimatedWeights:
    """Fit the models of every weight, and compute the truncated weights.

    Setting up all the likelihoods takes three passes over the data. Each Newton step of each model
    then takes one, and truncating a weight takes two.
    """
    samples = [
        rows.map(_sample_of, weight_number, model_number)
        for weight_number, option in enumerate(options)
        for model_number in range(len(option.starts))
    ]
    likelihoods = total_likelihoods(samples) if samples else []
    kept_likelihoods = [likelihood.parts.keep() for likelihood in likelihoods]

    unfitted = iter(likelihoods)
    fits = [[refit(next(unfitted), start) for start in option.starts] for option in options]
    alphas = [[fit.point.theta for fit in weight_fits] for weight_fits in fits]

    weights = rows.map(_weights_at, alphas, *kept_likelihoods)
    for weight_number, option in enumerate(options):
        if option.truncate is not None:
            caps = _quantile_caps(weights, weight_number, option.truncate)
            weights = weights.map(_truncated, weight_number, caps)
    return EstimatedWeights(fits, weights)


def _sample_of(rows: UnweightedSamples, weight_number: int, model_number: int) -> Sample:
    return rows.by_weight[weight_number][model_number]


def _weights_at(
    rows: UnweightedSamples, alphas: list[list[Array]], *likelihoods: SampleLikelihood
) -> list[Weights]:
    """Compute some people's weights, given every model's coefficients and their rows in it."""
    remaining = iter(likelihoods)
    weights = []
    for make_weights, weight_alphas in zip(rows.make_weights, alphas, strict=True):
        fits = [next(remaining).at(alpha) for alpha in weight_alphas]
        weights.append(make_weights(fits, rows.histories, rows.sample))
    return weights


def _truncated(
    weights: list[Weights], weight_number: int, caps: tuple[float, float]
) -> list[Weights]:
    weights[weight_number].truncate(caps)
    return weights


def _weighted_sample(rows: UnweightedSamples, weights: list[Weights]) -> Sample:
    row_weight = rows.sample.weight
    for factor in weights:
        row_weight = row_weight * factor.row_weight
    cell_weights = tuple(interval_weights_among(weights))
    return replace(rows.sample, weight=row_weight, cell_weights=cell_weights)


def _quantile_caps(
    weights: Partitions[list[Weights]], weight_number: int, shares: tuple[float, float]
) -> tuple[float, float]:
    """Return two exact quantiles of a weight. A share of 0 or 1 gives no cap.

    The quantile q is the smallest weight with at least the share q of the count at or below it.
    There may be too many weights to hold at once. So one pass counts them in narrow bins, and a
    second sorts only the two bins that hold the quantiles.
    """
    count_through_bin = np.cumsum(weights.sum(_histogram, weight_number))
    ranks = [share * count_through_bin[-1] * (1 - _RANK_TOLERANCE) for share in shares]
    quantile_bins = np.searchsorted(count_through_bin, ranks)
    candidates = weights.sum(_tally_within_bins, weight_number, quantile_bins)

    caps = list(NO_CAPS)
    for side, quantile_bin in enumerate(quantile_bins):
        if not 0 < shares[side] < 1:
            continue
        in_bin = _bin_of(candidates.keys) == quantile_bin
        count_below_bin = count_through_bin[quantile_bin - 1] if quantile_bin else 0
        count_through_weight = np.cumsum(candidates.sums[0, in_bin]) + count_below_bin
        position = np.searchsorted(count_through_weight, ranks[side])
        caps[side] = float(candidates.keys[in_bin][min(position, len(count_through_weight) - 1)])
    return caps[0], caps[1]


def _bin_of(weights: Array) -> Array:
    bins_per_unit = _N_BINS / (2 * _LOG_WEIGHT_BOUND)
    position = (np.log(weights) + _LOG_WEIGHT_BOUND) * bins_per_unit
    return np.clip(position, 0, _N_BINS - 1).astype(np.intp)


def _histogram(weights: list[Weights], weight_number: int) -> Array:
    histogram = np.zeros(_N_BINS)
    for batch in weights[weight_number].batches():
        histogram += np.bincount(_bin_of(batch.weights), batch.counts, _N_BINS)
    return histogram


def _tally_within_bins(weights: list[Weights], weight_number: int, bins: Array) -> Tally:
    """Count each distinct value of the weight that lies in one of these bins."""
    values = [np.zeros(0)]
    counts = [np.zeros(0)]
    for batch in weights[weight_number].batches():
        inside = np.isin(_bin_of(batch.weights), bins)
        tally = Tally.of(batch.weights[inside], batch.counts[inside])
        values.append(tally.keys)
        counts.append(tally.sums[0])
    return Tally.of(np.concatenate(values), np.concatenate(counts))
