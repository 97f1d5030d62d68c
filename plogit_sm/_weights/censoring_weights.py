"""The values of inverse-probability-of-censoring weights.

With lambda_il the hazard of censoring in interval l, the log weight in interval k is a running sum:

    log w_ik = sum over the models of sigma * sum_{l < k} -log(1 - lambda_il).

No array of people x intervals is kept. The blocks engine asks for a block of weights at a time, and
the interpolation engine for their Chebyshev expansion.
See "Inverse probability weights" in docs/method.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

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
from .fitted import (
    IntervalWeights,
    RowHistories,
    WeightBatch,
    WeightMoments,
    minus_log_probabilities,
)
from .piece_locator import PieceLocator

# A weight whose running sum passes this is too extreme to be interpolated.
_LARGEST_RUNNING_SUM = 100.0
# This keeps the exponential of a log weight finite.
_LARGEST_LOG_WEIGHT = 600.0
# The first panel of an expansion holds the rows whose odds of censoring total at most this.
_FIRST_PANEL_ODDS = 4.0

# Positions among some rows, and the expansion of their weights. None asks for direct evaluation.
_RowsWithExpansion = tuple[Array, ChebyshevExpansion | None]


class CensoringWeights(IntervalWeights):
    """The weights ``w_ik = U*_i(k - 1) / U_i(k - 1)``.

    U_i(k) is the fitted probability of being uncensored through interval k, and U*_i(k) the same
    from any numerator. A person's later row carries on from the weight that their earlier rows
    reached.
    """

    def __init__(
        self, fits: list[FittedRows], histories: RowHistories, outcome_sample: Sample
    ) -> None:
        super().__init__(fits, histories, outcome_sample)
        n_rows = len(outcome_sample.stop)
        self._signed_models = [(sign, PieceLocator(fit, n_rows)) for sign, fit in self.signed_fits]
        gain_within_row = sum(
            sign * minus_log_probabilities(fit, with_events=False) for sign, fit in self.signed_fits
        )
        self._log_weight_at_entry = histories.total_of_earlier_rows(np.asarray(gain_within_row))
        self._uncapped_at_event = np.exp(self._log_weight_at_entry + gain_within_row)
        self._cross_derivative: CensoringCrossDerivative
        self._differentiated: FittedRows | None = None

    def uncapped_block(self, rows: Array, intervals: Array) -> Array:
        log_weights = np.empty((len(rows), len(intervals)))
        log_weights[:] = self._log_weight_at_entry[rows, None]
        for sign, model in self._signed_models:
            for located in model.find(rows):
                evaluation = located.evaluation
                # The loss of a step that is survived is -log(1 - lambda_il).
                steps, terms = evaluation.blocks_engine.terms(located.positions, 0)
                n_steps_before = np.searchsorted(evaluation.piece.intervals[steps], intervals)
                running_sum = running_total(terms.loss).take(n_steps_before, axis=1)
                running_sum *= sign
                if len(located.members) == len(rows):
                    # This is much faster than indexing every row.
                    log_weights += running_sum
                else:
                    log_weights[located.members] += running_sum
        return np.exp(log_weights, out=log_weights)

    def uncapped_at_event(self, rows: Array) -> Array:
        return self._uncapped_at_event[rows]

    def at_event(self, rows: Array) -> Array:
        return np.clip(self.uncapped_at_event(rows), *self.caps)

    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        if self._differentiated is not outcome:
            # A capped weight does not depend on alpha, so its cell drops out of D.
            within_caps = outcome.reweighted(_WithinCaps(self)) if self.is_truncated else outcome
            self._cross_derivative = CensoringCrossDerivative(
                within_caps, self._signed_models, self.histories
            )
            self._differentiated = outcome
        return self._cross_derivative.transposed_times(directions)

    def balance_weights(self, n_groups: int) -> tuple[Array, Array]:
        """Count each row's uncensored intervals, and then its censored one.

        After weighting, an interval counts as one over its probability: 1 / (1 - c) or 1 / c.
        """
        denominator = self.fits[0]
        before, after = np.zeros((2, n_groups, len(denominator.sample.stop)))
        for *_, evaluation in denominator.evaluations():
            piece = evaluation.piece
            n_uncensored = piece.last - piece.first
            # 1 / (1 - c) is one plus the odds, and the cloglog link's loss is those odds.
            total_odds = replace(evaluation, loss=Cloglog()).survival_loss()
            before[0, piece.rows] = n_uncensored
            after[0, piece.rows] = n_uncensored + total_odds
            censored_rows = piece.rows[piece.events]
            before[1, censored_rows] = 1
            after[1, censored_rows] = np.exp(evaluation.event_terms.loss)
        sampling_weight = denominator.sample.weight
        return before * sampling_weight, after * sampling_weight

    # The weights' Chebyshev expansion.

    @property
    def smooth(self) -> bool:
        return not self.is_truncated

    def expansions(
        self, rows: Array, intervals: Array, ends: Array, only_if_cheaper: bool
    ) -> Iterator[_RowsWithExpansion]:
        """Expand the weights of some rows, each of which needs the first ``ends`` intervals.

        A weight is the product of its value at time 0 and a factor from each model. Each model
        splits the rows further, by its pieces and their panels. See "Chebyshev sums" in
        docs/method.md.
        """
        at_time_zero = np.exp(np.minimum(self._log_weight_at_time_zero[rows], _LARGEST_LOG_WEIGHT))
        products = [(np.arange(len(rows)), _constant_expansion(at_time_zero, len(intervals)))]
        for sign, model in self._signed_models:
            extended = []
            for members, product in products:
                in_no_piece = np.ones(len(members), dtype=bool)
                for located in model.find(rows[members]):
                    in_no_piece[located.members] = False
                    factors = _expand_factor(
                        located.evaluation,
                        located.positions,
                        sign=sign,
                        intervals=intervals,
                        ends=ends[members[located.members]],
                        only_if_cheaper=only_if_cheaper,
                    )
                    for in_panel, factor in factors:
                        chosen = located.members[in_panel]
                        if factor is None:
                            yield members[chosen], None
                        else:
                            with_factor = product.take(chosen).multiplied_by(
                                factor, EXPANSION_TOLERANCE
                            )
                            extended.append((members[chosen], with_factor))
                # A row that is at risk in no step of this model keeps its weight.
                if in_no_piece.any():
                    extended.append((members[in_no_piece], product.take(in_no_piece.nonzero()[0])))
            products = extended
        yield from products

    @cached_property
    def _log_weight_at_time_zero(self) -> Array:
        """Each row's log weight at entry, traced back to time 0 under its own covariates.

        Every row can then be expanded as if it had been followed from time 0.
        """
        log_weight = self._log_weight_at_entry.copy()
        for sign, fit in self.signed_fits:
            for *_, evaluation in fit.evaluations():
                gain_before_entry = sign * evaluation.survival_loss(before_entry=True)
                log_weight[evaluation.piece.rows] -= gain_before_entry
        return log_weight

    # The weights' distribution over person-intervals. A weight changes only after a step of a
    # censoring model, so these methods work with stretches of intervals in which it is constant.

    def batches(self, others: Sequence[IntervalWeights] = ()) -> Iterator[WeightBatch]:
        return self._batches_of(self._rows_at_risk(), others)

    def _batches_of(self, rows: Array, others: Sequence[IntervalWeights]) -> Iterator[WeightBatch]:
        start = self.outcome_sample.start
        stop = self.outcome_sample.stop
        edges = self._stretch_edges(others)
        first_edge = np.searchsorted(edges, start[rows], side="right") - 1
        last_edge = np.searchsorted(edges, stop[rows])
        for block in row_blocks(first_edge, last_edge):
            block_rows = rows[block]
            block_edges = edges[first_edge[block].min() : last_edge[block].max() + 1]
            # For how many intervals each row is at risk in each stretch: (rows, stretches).
            clipped_edges = np.clip(block_edges, start[block_rows, None], stop[block_rows, None])
            lengths = np.diff(clipped_edges, axis=1)
            weights = self.block(block_rows, block_edges[:-1])
            for other in others:
                weights *= other.block(block_rows, block_edges[:-1])
            row, stretch = lengths.nonzero()
            counts = lengths[row, stretch] * self.histories.counts[block_rows[row]]
            yield WeightBatch(block_rows[row], weights[row, stretch], counts)

    def moments(self, row_factor: Array, others: Sequence[IntervalWeights] = ()) -> WeightMoments:
        """Summarise the weights from their expansion, where that is cheaper than listing them."""
        sample = self.outcome_sample
        rows = self._rows_at_risk()
        start = sample.start[rows]
        stop = sample.stop[rows]
        edges = np.union1d(self._stretch_edges(others), np.union1d(start, stop))
        # The engine's sums work on a piece. This one has a step for each stretch, and no model.
        piece = Piece(
            stratum=0,
            rows=rows,
            exog=np.zeros((len(rows), 0)),
            offset=None,
            first=np.searchsorted(edges, start),
            last=np.searchsorted(edges, stop),
            cause=np.zeros(len(rows), dtype=np.intp),
            weight=self.histories.counts[rows],
            modifiers=None,
            time_table=None,
            intervals=edges[:-1],
            certain=np.zeros(len(edges) - 1, dtype=bool),
            cell_weights=(self, *others),
        )
        if not uses_interpolation(piece, 1, sample.engine):
            return super().moments(row_factor, others)
        moments = WeightMoments()
        for _, part, weights in expand_cell_weights(piece, sample.engine == "auto"):
            if weights is None:
                moments += WeightMoments.of(self._batches_of(part.rows, others), row_factor)
            else:
                scaled = replace(weights, scale=weights.scale * row_factor[part.rows])
                moments += _moments_of_expansion(scaled, part, edges)
        return moments

    def _rows_at_risk(self) -> Array:
        """Return the rows that count in the outcome's model, in order of their last interval."""
        sample = self.outcome_sample
        counted = (sample.stop > sample.start) & (self.histories.counts > 0) & (sample.weight > 0)
        rows = counted.nonzero()[0]
        return rows[stable_order(sample.stop[rows])]

    def _stretch_edges(self, others: Sequence[IntervalWeights]) -> Array:
        """Return 0, each interval in which any of these weights changes, and the end."""
        fits = [fit for weights in (self, *others) for fit in weights.fits]
        changes = [piece.intervals + 1 for fit in fits for piece in fit.pieces()]
        return np.unique(np.concatenate([[0, self.outcome_sample.stop.max()], *changes]))


@dataclass(frozen=True)
class _WithinCaps:
    """Cell weights that are 0 where a censoring weight is beyond its caps, and otherwise 1."""

    weights: CensoringWeights
    smooth = False

    def block(self, rows: Array, intervals: Array) -> Array:
        return self.weights.within_caps(self.weights.uncapped_block(rows, intervals))

    def at_event(self, rows: Array) -> Array:
        return self.weights.within_caps(self.weights.uncapped_at_event(rows))


def _constant_expansion(values: Array, n_intervals: int) -> ChebyshevExpansion:
    """Return the expansion, in one term, of a value for each row that never changes."""
    return ChebyshevExpansion(
        points=[],
        scale=values,
        degrees=np.zeros((1, 0), int),
        coefficients=np.ones((n_intervals, 1, 1)),
        term_sizes=np.ones(1),
    )


def _expand_factor(
    model: EvaluatedPiece,
    positions: Array,
    *,
    sign: int,
    intervals: Array,
    ends: Array,
    only_if_cheaper: bool,
) -> Iterator[_RowsWithExpansion]:
    """Expand one model's factor of the weight, ``exp(sigma * sum_{l < k} -log(1 - lambda_il))``.

    Parameters
    ----------
    model : EvaluatedPiece
        A piece of the censoring model. The sum runs over all its steps l, from time 0.
    positions : (rows,) int
        The rows' positions in it.
    intervals : (intervals,) int
        The values of k.
    ends : (rows,) int
        How many of those each row needs.
    """
    piece = model.piece
    modifiers = None if piece.modifiers is None else piece.modifiers[positions]
    coordinates = RowCoordinates(model.row_predictor[:, positions], modifiers, model.step_predictor)
    n_steps_before = np.searchsorted(piece.intervals, intervals)

    def tabulate(nodes: Array, modifiers: Array | None, n_sums: int) -> Array:
        """Return the factor at some nodes, wherever fewer than ``n_sums`` steps come before k."""
        odds, _ = cell_odds(nodes, modifiers, coordinates.step_predictor[: n_sums - 1])
        running_sums = precise_running_total(model.loss.without_event(odds, 0).loss)
        logs = running_sums.take(n_steps_before[n_steps_before < n_sums], axis=1)
        return np.exp(sign * np.where(logs < _LARGEST_RUNNING_SUM, logs, np.nan))[None]

    def one_node_a_row(rows: Rows) -> float:
        return len(positions[rows])

    log_total_odds = np.logaddexp.reduce(model.step_predictor[:, 0, 0], initial=-1e300)
    request = ExpansionRequest(
        tabulate=tabulate,
        tolerance=EXPANSION_TOLERANCE,
        step_level=float(log_total_odds),
        first_panel_odds=_FIRST_PANEL_ODDS,
        divide_by_odds=False,
        exponential_of_sum=True,
        max_nodes=one_node_a_row if only_if_cheaper else None,
    )
    n_sums_needed = np.append(0, n_steps_before + 1)[ends]
    for members, _, expansion in expand_in_panels(coordinates, n_sums_needed, request):
        yield members, expansion


def _moments_of_expansion(weights: ChebyshevExpansion, piece: Piece, edges: Array) -> WeightMoments:
    """Summarise the weights of a piece whose steps are the stretches between ``edges``."""
    lengths = np.diff(edges)[:, None, None]

    def total_over_cells(values: ChebyshevExpansion) -> float:
        by_stretch = values.coefficients * lengths[: len(values.coefficients)]
        sums = ChebyshevSums(replace(values, coefficients=by_stretch), piece.first, piece.last)
        by_row = sums.totals(None, 0)[0][0]
        return float(by_row @ piece.weight)

    total = total_over_cells(weights)
    squares = total_over_cells(weights.multiplied_by(weights, EXPANSION_TOLERANCE))
    extremes = ChebyshevSums(weights, piece.first, piece.last)
    return WeightMoments(
        count=float((edges[piece.last] - edges[piece.first]) @ piece.weight),
        total=total,
        squares=squares,
        lowest=-extremes.largest(-1),
        highest=extremes.largest(1),
    )
