"""Censoring weights: the exponential of a running sum of the censoring models' losses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, Rows, precise_running_total, running_total, stable_order
from .._chebyshev.coordinates import RowCoordinates
from .._chebyshev.expansion import ChebyshevExpansion
from .._chebyshev.panels import ExpansionRequest, expand_in_panels
from .._chebyshev.sums import ChebyshevSums
from .._likelihood.blocks_engine import row_blocks
from .._likelihood.evaluation import EvaluatedPiece, uses_interpolation
from .._likelihood.interpolation_engine import EXPANSION_TOLERANCE, expand_cell_weights
from .._likelihood.likelihood import FittedRows
from .._likelihood.links import Cloglog, cell_odds
from .._likelihood.piece import Piece
from .._likelihood.sample import Sample
from .censoring_derivative import CensoringCrossDerivative
from .fitted import WeightMoments, Weights, WeightValues, minus_log_probabilities
from .piece_locator import PieceLocator
from .row_histories import RowHistories

# A running loss above this belongs to a weight that nothing should be asked of.
_LARGEST_LOG = 100.0


class CensoringWeights(Weights):
    """One over the probability of staying uncensored through the interval before."""

    by_interval = True

    def __init__(self, fits: list[FittedRows], histories: RowHistories, outcome: Sample) -> None:
        super().__init__(fits, histories, outcome)
        self._models = [
            (sign, PieceLocator(fit, len(outcome.stop))) for sign, fit in self.signed_fits
        ]
        losses = sum(
            sign * minus_log_probabilities(fit, with_events=False) for sign, fit in self.signed_fits
        )
        self._log_at_entry = histories.carried(np.asarray(losses))
        self._at_event = np.exp(self._log_at_entry + losses)
        self._coupling: tuple[FittedRows, CensoringCrossDerivative] | None = None

    @property
    def smooth(self) -> bool:
        return self.limits == Weights.limits

    def _raw(self, rows: Array, intervals: Array) -> Array:
        logs = np.empty((len(rows), len(intervals)))
        logs[:] = self._log_at_entry[rows, None]
        for sign, side in self._models:
            for evaluation, _, _, members, positions in side.find(rows):
                steps, terms = evaluation.blocks_engine.terms(positions, 0)
                earlier = np.searchsorted(evaluation.piece.intervals[steps], intervals)
                part = running_total(terms.loss).take(earlier, axis=1)
                part *= sign
                if len(members) == len(rows):
                    logs += part
                else:
                    logs[members] += part
        return np.exp(logs, out=logs)

    def block(self, rows: Array, intervals: Array) -> Array:
        weights = self._raw(rows, intervals)
        return weights if self.smooth else np.clip(weights, *self.limits)

    def at_event(self, rows: Array) -> Array:
        return np.clip(self._at_event[rows], *self.limits)

    @cached_property
    def _log_at_zero(self) -> Array:
        """The log weight from which a row would reach its entry, had its values always held."""
        logs = self._log_at_entry.copy()
        for sign, fit in self.signed_fits:
            for *_, evaluation in fit.evaluations():
                logs[evaluation.piece.rows] -= sign * evaluation.survival_loss(before_entry=True)
        return logs

    def expansions(
        self, rows: Array, intervals: Array, ends: Array, only_if_cheaper: bool
    ) -> Iterator[tuple[Array, ChebyshevExpansion | None]]:
        start = np.exp(np.minimum(self._log_at_zero[rows], 6 * _LARGEST_LOG))
        steady = np.ones((len(intervals), 1, 1))
        parts = [
            (
                np.arange(len(rows)),
                ChebyshevExpansion([], start, np.zeros((1, 0), int), steady, np.ones(1)),
            )
        ]
        for sign, side in self._models:
            earlier, parts = parts, []
            for members, product in earlier:
                # A row with no step of this model keeps its weight.
                unmoved = np.ones(len(members), dtype=bool)
                for evaluation, _, _, found, positions in side.find(rows[members]):
                    unmoved[found], needed = False, ends[members[found]]
                    for own, factor in _running(
                        evaluation, sign, positions, intervals, needed, only_if_cheaper
                    ):
                        if factor is None:
                            yield members[found[own]], None
                        else:
                            both = product.take(found[own]).times(factor, EXPANSION_TOLERANCE)
                            parts.append((members[found[own]], both))
                if unmoved.any():
                    parts.append((members[unmoved], product.take(unmoved.nonzero()[0])))
        yield from parts

    def _counted_rows(self) -> Array:
        start, stop, counts = self.outcome.start, self.outcome.stop, self.histories.counts
        rows = ((stop > start) & (counts > 0) & (self.outcome.weight > 0)).nonzero()[0]
        return rows[stable_order(stop[rows])]

    def _edges(self, others: tuple[Any, ...]) -> Array:
        """Return the intervals from which any of these weights changes, and the end."""
        fits = [fit for weights in (self, *others) for fit in weights.fits]
        steps = [piece.intervals + 1 for fit in fits for piece in fit.pieces()]
        return np.unique(np.concatenate([[0, self.outcome.stop.max()], *steps]))

    def values(self, *others: Any, rows: Array | None = None) -> WeightValues:
        start, stop, counts = self.outcome.start, self.outcome.stop, self.histories.counts
        rows, edges = self._counted_rows() if rows is None else rows, self._edges(others)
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

    def moments(self, by_row: Array, *others: Any) -> WeightMoments:
        rows, engine = self._counted_rows(), self.outcome.engine
        start, stop = self.outcome.start[rows], self.outcome.stop[rows]
        edges = np.union1d(self._edges(others), np.union1d(start, stop))
        first, last = np.searchsorted(edges, start), np.searchsorted(edges, stop)
        counts, never = self.histories.counts[rows], np.zeros(len(edges) - 1, dtype=bool)
        piece = Piece(
            0, rows, np.zeros((len(rows), 0)), None, first, last, 0 * first, counts, None, None,
            edges[:-1], never, (self, *others),
        )  # fmt: skip
        if not uses_interpolation(piece, 1, engine):
            return super().moments(by_row, *others)
        moments, lengths = WeightMoments(), np.diff(edges)[:, None, None]
        for _, part, weights in expand_cell_weights(piece, engine == "auto"):
            if weights is None:
                moments += WeightMoments.of(self.values(*others, rows=part.rows), by_row)
                continue
            weights = replace(weights, scale=weights.scale * by_row[part.rows])
            sums = []
            for power in weights, weights.times(weights, EXPANSION_TOLERANCE):
                cells = power.coefficients * lengths[: len(power.coefficients)]
                table = ChebyshevSums(replace(power, coefficients=cells), part.first, part.last)
                sums.append(float(table.totals(None, 0)[0][0] @ part.weight))
            table = ChebyshevSums(weights, part.first, part.last)
            count = float((edges[part.last] - edges[part.first]) @ part.weight)
            moments += WeightMoments(count, sums[0], sums[1], -table.largest(-1), table.largest(1))
        return moments

    def masses(self, n_arms: int) -> tuple[Array, Array]:
        """Count each row's two kinds of interval, plainly and by one over their probability."""
        fit = self.fits[0]
        before, after = np.zeros((2, 2, len(fit.sample.stop)))
        for *_, evaluation in fit.evaluations():
            piece = evaluation.piece
            before[0, piece.rows] = piece.last - piece.first
            # One over the chance of staying is one plus the odds, which are the cloglog's loss.
            odds = replace(evaluation, loss=Cloglog()).survival_loss()
            after[0, piece.rows] = before[0, piece.rows] + odds
            censored = piece.rows[piece.events]
            before[1, censored], after[1, censored] = 1, np.exp(evaluation.event_terms.loss)
        weight = fit.sample.weight
        return before * weight, after * weight

    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        if self._coupling is None or self._coupling[0] is not outcome:
            moved = outcome if self.smooth else outcome.reweighted(_Uncapped(self))
            self._coupling = outcome, CensoringCrossDerivative(moved, self._models, self.histories)
        return self._coupling[1].times(directions)


@dataclass(frozen=True)
class _Uncapped:
    """Cell weights that keep the cells whose censoring weight still depends on its models."""

    weights: CensoringWeights
    smooth = False

    def block(self, rows: Array, intervals: Array) -> Array:
        return self.weights.responsive(self.weights._raw(rows, intervals))

    def at_event(self, rows: Array) -> Array:
        return self.weights.responsive(self.weights._at_event[rows])


def _running(
    model: EvaluatedPiece,
    sign: int,
    positions: Array,
    intervals: Array,
    ends: Array,
    only_if_cheaper: bool,
) -> Iterator[tuple[Array, ChebyshevExpansion | None]]:
    """Expand the exponential of some rows' signed losses, from time 0 up to each interval."""
    modifiers = None if model.piece.modifiers is None else model.piece.modifiers[positions]
    coordinates = RowCoordinates(model.row_predictor[:, positions], modifiers, model.step_predictor)
    earlier = np.searchsorted(model.piece.intervals, intervals)

    def tabulate(nodes: Array, modifiers: Array | None, n_steps: int) -> Array:
        odds, _ = cell_odds(nodes, modifiers, coordinates.step_predictor[: n_steps - 1])
        logs = precise_running_total(model.loss.without_event(odds, 0).loss).take(
            earlier[earlier < n_steps], axis=1
        )
        return np.exp(sign * np.where(logs < _LARGEST_LOG, logs, np.nan))[None]

    def most_nodes(rows: Rows) -> float:
        return len(positions[rows])

    level = float(np.logaddexp.reduce(model.step_predictor[:, 0, 0], initial=-1e300))
    target = ExpansionRequest(
        tabulate, EXPANSION_TOLERANCE, level, 4.0, divide_by_odds=False, exponential_of_sum=True,
        max_nodes=most_nodes if only_if_cheaper else None,
    )  # fmt: skip
    needed = np.append(0, earlier + 1)[ends]
    for members, _, expansion in expand_in_panels(coordinates, needed, target):
        yield members, expansion
