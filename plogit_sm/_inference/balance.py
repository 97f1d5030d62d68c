"""Summaries of estimated weights, and the covariate balance that they achieve."""

from collections.abc import Iterator

import numpy as np

from .._engine.arrays import Array, chunks
from .._engine.blocks import row_blocks
from .analysis import EstimatedWeights
from .censoring import CensoringWeights
from .weighting import TreatmentWeights

STATISTICS = ("count", "mean", "sd", "min", "max", "effective_size")


def weight_statistics(weights: EstimatedWeights) -> list[float]:
    """Describe weights over people (treatment) or person-intervals (censoring)."""
    if isinstance(weights, TreatmentWeights):
        return _describe(weights.values(weights.row_weight))
    return _describe(cells[1:] for cells in weights.cells())


def combined_statistics(all_weights: list[EstimatedWeights]) -> list[float]:
    """Describe the product of all the estimated weights."""
    treatment = [w for w in all_weights if isinstance(w, TreatmentWeights)]
    censoring = [w for w in all_weights if isinstance(w, CensoringWeights)]
    by_row = np.prod(
        [np.ones(len(all_weights[0].histories.counts))] + [w.row_weight for w in treatment], axis=0
    )
    if not censoring:
        return _describe(treatment[0].values(by_row))
    cells = censoring[0].cells(*censoring[1:])
    return _describe((weights * by_row[rows], counts) for rows, weights, counts in cells)


def _describe(values: Iterator[tuple[Array, Array]]) -> list[float]:
    count = total = squares = highest = 0.0
    lowest = np.inf
    for weights, counts in values:
        count += counts.sum()
        total += (counts * weights).sum()
        squares += (counts * weights**2).sum()
        lowest, highest = weights.min(initial=lowest), weights.max(initial=highest)
    mean = total / count
    return [
        count,
        mean,
        max(squares / count - mean**2, 0) ** 0.5,
        lowest,
        highest,
        total**2 / squares,
    ]


def balance(weights: EstimatedWeights) -> Array:
    """Return standardised differences from the first arm: arms x covariates x (before, after).

    For censoring the arms are the person-intervals that end uncensored and censored.
    """
    sample = weights.recipe.samples[0]
    if isinstance(weights, TreatmentWeights):
        arms = np.arange(sample.n_causes + 1)[:, None]
        before = (sample.cause == arms) * (sample.stop > 0) * sample.weight
        after = before * weights.row_weight
    else:
        before, after = _censoring_masses(weights)
    exog = sample.design.exog
    means = [masses @ exog / masses.sum(axis=1)[:, None] for masses in (before, after)]
    variance = np.zeros(means[0].shape)
    for rows in chunks(len(exog), 16384):
        variance += np.einsum("an,anp->ap", before[:, rows], (exog[rows] - means[0][:, None]) ** 2)
    variance /= before.sum(axis=1)[:, None]
    spread = np.sqrt((variance[1:] + variance[0]) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack([(mean[1:] - mean[0]) / spread for mean in means], axis=2)


def _censoring_masses(weights: CensoringWeights) -> tuple[Array, Array]:
    """Count each row's two kinds of interval, plainly and by one over their probability."""
    fit = weights.fits[0]
    before, after = np.zeros((2, 2, len(fit.likelihood.sample.stop)))
    for *_, evaluation in fit.point.evaluations():
        piece, blocks = evaluation.piece, evaluation.blocks
        before[0, piece.rows] = after[0, piece.rows] = piece.last - piece.first
        for rows in row_blocks(piece.first, piece.last):
            after[0, piece.rows[rows]] += np.expm1(blocks.terms(rows, 0)[1].loss).sum(axis=1)
        censored = piece.rows[piece.events]
        before[1, censored], after[1, censored] = 1, np.exp(evaluation.event_terms.loss)
    weight = fit.likelihood.sample.weight
    return before * weight, after * weight
