"""What the kinds of estimated weight have in common, and weights for treatment."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from .._engine.arrays import Array
from .._engine.likelihood import Point
from .._engine.newton import Fit
from .._engine.sample import Sample
from .influence import row_values

# Yields weights, and how many people or person-intervals have each.
WeightValues = Callable[[], Iterator[tuple[Array, Array]]]
_BINS = 2**16


@dataclass(frozen=True)
class Weighting:
    """A recipe for weights: a denominator model and, if stabilised, a numerator model.

    Both share the rows of the outcome's sample. ``truncate`` holds two quantiles.
    """

    kind: Literal["treatment", "censoring"]
    samples: list[Sample]
    truncate: tuple[float, float] | None


@dataclass(frozen=True)
class Histories:
    """Each row's previous row (None without ids), and the people that it stands for."""

    previous: Array | None
    counts: Array

    @cached_property
    def generations(self) -> list[Array]:
        """The rows that are second in their person's history, then third, and so on."""
        if self.previous is None:
            return []
        later = (self.previous >= 0).nonzero()[0]
        following = np.full(len(self.previous), -1)
        following[self.previous[later]] = later
        generations, rows = [], following[self.previous < 0]
        while len(rows := rows[rows >= 0]):
            generations.append(rows)
            rows = following[rows]
        return generations

    @cached_property
    def baseline(self) -> Array:
        """The first row of each row's person."""
        baseline = np.arange(len(self.counts))
        for rows in self.generations:
            baseline[rows] = baseline[np.asarray(self.previous)[rows]]
        return baseline

    def carried(self, values: Array) -> Array:
        """Total, for each row, the values of its person's earlier rows."""
        total = np.zeros(len(values))
        for rows in self.generations:
            before = np.asarray(self.previous)[rows]
            total[rows] = total[before] + values[before]
        return total


def signed(fits: list[Fit]) -> Iterator[tuple[int, Fit]]:
    """Pair the fits with the sign that their loss has in the log of the weight."""
    return zip((1, -1), fits, strict=False)


def row_losses(fit: Fit, with_events: bool) -> Array:
    """Return minus the log-probability of what each row survived, and perhaps of its event."""
    loss = np.zeros(len(fit.likelihood.sample.stop))
    for *_, evaluation in fit.point.evaluations():
        piece = evaluation.piece
        loss[piece.rows] = evaluation.survival_loss()
        if with_events:
            loss[piece.rows[piece.events]] += evaluation.event_terms.loss
    return loss


def truncation_limits(values: WeightValues, quantiles: tuple[float, float]) -> tuple[float, float]:
    """Find two exact quantiles of streamed weights: bin them, then sort two bins."""

    def bins(weights: Array) -> Array:
        return np.clip((np.log(weights) + 32) * (_BINS / 64), 0, _BINS - 1).astype(np.intp)

    histogram = sum(np.bincount(bins(weights), counts, _BINS) for weights, counts in values())
    cumulative = np.cumsum(histogram)
    # The allowance keeps a count that is exactly on the quantile from rounding past it.
    targets = [share * cumulative[-1] * (1 - 1e-12) for share in quantiles]
    chosen = np.searchsorted(cumulative, targets)
    found = []
    for weights, counts in values():
        inside = np.isin(bins(weights), chosen)
        distinct, position = np.unique(weights[inside], return_inverse=True)
        found.append([distinct, np.bincount(position, counts[inside], len(distinct))])
    weights, counts = np.hstack(found)
    limits = [0.0, np.inf]
    for side, (share, target, index) in enumerate(zip(quantiles, targets, chosen, strict=True)):
        if 0 < share < 1:
            own = (bins(weights) == index).nonzero()[0]
            own = own[np.argsort(weights[own])]
            reached = np.cumsum(counts[own]) + (cumulative[index - 1] if index else 0)
            limits[side] = float(weights[own[min(np.searchsorted(reached, target), len(own) - 1)]])
    return limits[0], limits[1]


def untruncated(weights: Array, limits: tuple[float, float]) -> Array:
    """Mark the weights that still depend on the models; one on a limit does."""
    return (weights >= limits[0] * (1 - 1e-12)) & (weights <= limits[1] * (1 + 1e-12))


class TreatmentWeights:
    """One over the probability of the treatment received, from a one-interval model."""

    def __init__(self, recipe: Weighting, fits: list[Fit], histories: Histories) -> None:
        self.recipe, self.fits, self.histories = recipe, fits, histories
        self.people = recipe.samples[0].stop.nonzero()[0]
        losses = sum(sign * row_losses(fit, with_events=True) for sign, fit in signed(fits))
        self.raw = np.exp(losses)[histories.baseline]
        self.limits = (0.0, np.inf)
        if recipe.truncate is not None:
            self.limits = truncation_limits(lambda: self.values(self.raw), recipe.truncate)
        self.row_weight = np.clip(self.raw, *self.limits)

    def values(self, weights: Array) -> Iterator[tuple[Array, Array]]:
        rows = self.people[self.histories.counts[self.people] > 0]
        yield weights[rows], self.histories.counts[rows]

    @cached_property
    def _log_derivatives(self) -> Array:
        """The derivative of each row's log weight in both models' coefficients."""
        parts = []
        for sign, fit in signed(self.fits):
            size, weight = fit.likelihood.layout.size, fit.likelihood.sample.weight
            part = np.zeros((len(weight), size))
            for rows, scores in row_values(fit.point.scores(np.eye(size)), size):
                part[rows] = scores * (-sign / weight[rows, None])
            parts.append(part)
        derivatives = np.hstack(parts)[self.histories.baseline]
        derivatives[~untruncated(self.raw, self.limits)] = 0
        return derivatives

    def gradients(self, outcome: Point, directions: Array) -> list[Array]:
        """Differentiate the outcome's score, times ``directions``, in each model's coefficients."""
        width = directions.shape[1]
        total = np.zeros((self._log_derivatives.shape[1], width))
        for rows, scores in row_values(outcome.scores(directions), width):
            total += self._log_derivatives[rows].T @ scores
        return np.split(total, [self.fits[0].likelihood.layout.size])[: len(self.fits)]
