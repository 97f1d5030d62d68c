"""Weights for censoring, made block by block from the censoring model's hazards."""

from collections.abc import Iterator

import numpy as np

from .._engine.arrays import Array, running_total, stable_order
from .._engine.blocks import row_blocks
from .._engine.likelihood import Point
from .._engine.newton import Fit
from .._engine.sample import Sample
from .coupling import coupling
from .influence import Locator
from .weighting import Histories, Weighting, row_losses, signed, truncation_limits, untruncated


class CensoringWeights:
    """One over the probability of staying uncensored through the interval before."""

    def __init__(
        self, recipe: Weighting, fits: list[Fit], histories: Histories, outcome: Sample
    ) -> None:
        self.recipe, self.fits, self.histories, self.outcome = recipe, fits, histories, outcome
        self._models = []
        losses = np.zeros(len(outcome.stop))
        for sign, fit in signed(fits):
            blocks = [evaluation.blocks for *_, evaluation in fit.point.evaluations()]
            self._models.append(
                (sign, blocks, Locator([b.piece.rows for b in blocks], len(losses)))
            )
            losses += sign * row_losses(fit, with_events=False)
        self._log_at_entry = histories.carried(losses)
        self._at_event = np.exp(self._log_at_entry + losses)
        self._couplings: tuple[Point, list[Array]] | None = None
        self.limits = (0.0, np.inf)
        if recipe.truncate is not None:
            self.limits = truncation_limits(lambda: (c[1:] for c in self.cells()), recipe.truncate)

    def _raw(self, rows: Array, intervals: Array) -> Array:
        logs = np.empty((len(rows), len(intervals)))
        logs[:] = self._log_at_entry[rows, None]
        for sign, blocks, locator in self._models:
            for index, members, positions in locator.find(rows):
                steps, terms = blocks[index].terms(positions, 0)
                earlier = np.searchsorted(blocks[index].piece.intervals[steps], intervals)
                part = running_total(terms.loss).take(earlier, axis=1)
                part *= sign
                if len(members) == len(rows):
                    logs += part
                else:
                    logs[members] += part
        return np.exp(logs, out=logs)

    def block(self, rows: Array, intervals: Array) -> Array:
        weights = self._raw(rows, intervals)
        return weights if self.recipe.truncate is None else np.clip(weights, *self.limits)

    def at_event(self, rows: Array) -> Array:
        return np.clip(self._at_event[rows], *self.limits)

    def cells(self, *others: "CensoringWeights") -> Iterator[tuple[Array, Array, Array]]:
        """Yield rows, their weights times the others', and for how many intervals each holds."""
        start, stop, counts = self.outcome.start, self.outcome.stop, self.histories.counts
        fits = [fit for weights in (self, *others) for fit in weights.fits]
        steps = [piece.intervals + 1 for fit in fits for piece in fit.likelihood.all_pieces()]
        edges = np.unique(np.concatenate([[0, stop.max()], *steps]))
        rows = ((stop > start) & (counts > 0) & (self.outcome.weight > 0)).nonzero()[0]
        rows = rows[stable_order(stop[rows])]
        first = np.searchsorted(edges, start[rows], side="right") - 1
        last = np.searchsorted(edges, stop[rows])
        for part in row_blocks(first, last):
            own, span = rows[part], edges[first[part].min() : last[part].max() + 1]
            lengths = np.diff(np.clip(span, start[own, None], stop[own, None]), axis=1)
            row, column = lengths.nonzero()
            weights = self.block(own, span[:-1])
            for other in others:
                weights *= other.block(own, span[:-1])
            yield own[row], weights[row, column], lengths[row, column] * counts[own[row]]

    def _responsive(self, rows: Array, intervals: Array) -> Array | None:
        if self.recipe.truncate is None:
            return None
        return untruncated(self._raw(rows, intervals), self.limits)

    def gradients(self, outcome: Point, directions: Array) -> list[Array]:
        """Differentiate the outcome's score, times ``directions``, in each model's coefficients."""
        if self._couplings is None or self._couplings[0] is not outcome:
            points = [fit.point for fit in self.fits]
            matrices = coupling(outcome, points, self.histories.baseline, self._responsive)
            self._couplings = outcome, matrices
        pairs = zip(signed(self.fits), self._couplings[1], strict=True)
        return [sign * (matrix.T @ directions) for (sign, _), matrix in pairs]
