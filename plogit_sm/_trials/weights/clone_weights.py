"""A clone's weights and their cross-derivative, from running sums over its person's periods.

Let p_il be the fitted probability of what person i did in period l, and p*_il the same from any
numerator model. Each person has the running sum

    L_i(0) = 0,    L_i(l + 1) = L_i(l) + log p*_il - log p_il.

A clone c starts in the period o_c, and its weight covers one or two spans of periods lo <= l < hi.
In its interval k,

    log w_ck = sum over spans of [L_i(end_ck) - L_i(lo)] + log N_k + log Q_ck,
    end_ck = max(min(o_c + k + 1 - lag, hi), lo).

N_k stabilises the weight, and Q_ck is the probability of a random start in a grace period. Only L
depends on the models' coefficients. So with r_ck the outcome's weighted residual, z_ck its design
row, and a prime for a transpose,

    D = sum_c sum_k r_ck z_ck (grad log w_ck)',
    grad log w_ck = sum over spans of [grad L_i(end_ck) - grad L_i(lo)].

Everyone's L lies in one array, whose indices are called slots. A person with n periods has n + 1
slots, for L_i(0) to L_i(n). So the slot of a period is its position plus the number of its person.

See "A trial's weights" in docs/method.md.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from ..._arrays import Array, stable_order
from ..._inference.influence import RowLocator
from ..._likelihood.blocks_engine import row_blocks
from ..._likelihood.evaluation import EvaluatedPiece
from ..._likelihood.likelihood import FittedRows, chain_to_time_coefficients
from ..._likelihood.sample import Sample
from ..._weights.fitted import IntervalWeights, RowHistories, WeightBatch, minus_log_probabilities
from ..._weights.piece_locator import PieceLocator
from ..clones import Trial

# The gradient of L is made for a few people at a time, with about this many entries.
_CHUNK_ENTRIES = 2**21
_MIN_CHUNK_SLOTS = 1024
# This keeps the weight finite in cells that are not at risk, where it means nothing.
_LARGEST_LOG_WEIGHT = 600.0


def clone_weight_details(
    trial: Trial,
    positions: Array,
    *,
    spans: list[tuple[Array, Array]],
    lag: int,
    balance_group: Array,
    log_stabiliser: Array | None,
) -> dict[str, Any]:
    """Return the keyword arguments of `CloneWeights`, with positions turned into slots.

    ``positions`` are those of the model's rows, and ``spans`` are in positions too.
    """
    periods = trial.periods
    clones = trial.clones
    person = periods.person[clones.start]
    details = {
        "slots": (positions + periods.person[positions]).astype(np.int32),
        "person_bounds": periods.bounds + np.arange(len(periods.bounds)),
        "origin": clones.start + person,
        "spans": [(start + person, stop + person) for start, stop in spans if (start < stop).any()],
        "lag": lag,
        "arm": clones.arm,
        "balance_group": balance_group,
    }
    if log_stabiliser is not None:
        details["log_stabiliser"] = log_stabiliser
    return details


@dataclass(frozen=True)
class TruncationTotals:
    """What truncation does to each arm's clone-intervals at risk. All have the shape (arms,).

    Attributes
    ----------
    n_cells, n_capped
        The number of clone-intervals, and of those whose weight is capped.
    total_weight, total_change
        The sum of the weights before truncation, and of the absolute changes that it makes.
    """

    n_cells: Array
    n_capped: Array
    total_weight: Array
    total_change: Array


class CloneWeights(IntervalWeights):
    """The weights w_ck of one IPTW or IPCW, for a trial's clones.

    The rows of the outcome's model are clones. The keywords are saved; see `_saving.schema`.

    Parameters
    ----------
    slots : (model rows,) int
        The slot of the period that each row of the weight's model is for.
    person_bounds : (people + 1,) int
        Each person's first slot, and then the number of slots.
    origin : (clones,) int
        o_c, the slot of each clone's first period.
    spans : list of pairs of (clones,) int
        The slots lo and hi of each span.
    lag : int
        1 if a period first affects the weight of the next interval, and 0 if that of its own.
    arm : (clones,) int
    balance_group : (model rows,) int
        The group of each row for the balance table: the treatment taken, or 1 if it is lost.
    log_stabiliser : (arms, intervals), optional
        log N_k.
    grace_marks, start_probabilities, n_unweighted : optional
        What gives Q_ck; see `_RandomStart`.
    """

    def __init__(
        self,
        fits: list[FittedRows],
        histories: RowHistories,
        outcome_sample: Sample,
        *,
        slots: Array,
        person_bounds: Array,
        origin: Array,
        spans: list[tuple[Array, Array]],
        lag: int,
        arm: Array,
        balance_group: Array,
        log_stabiliser: Array | None = None,
        grace_marks: Array | None = None,
        start_probabilities: dict[int, Array] | None = None,
        n_unweighted: int = 0,
    ) -> None:
        super().__init__(fits, histories, outcome_sample)
        self._row_slots = slots
        self._person_bounds = person_bounds
        self._spans = spans
        self._arm = arm
        self._balance_group = balance_group
        self._log_stabiliser = log_stabiliser
        self._random_start = None
        if grace_marks is not None:
            self._random_start = _RandomStart(
                grace_marks, start_probabilities or {}, arm, n_unweighted
            )
        # This is end_ck at k = 0, before it is held within a span.
        self._first_end = origin + 1 - lag
        self._max_intervals = int(outcome_sample.stop.max())
        self._running_sums = self._make_running_sums()
        self._one_span_covers_all = len(spans) == 1 and self._covers_all_intervals(*spans[0])
        self._matrices: list[Array]
        self._differentiated: FittedRows | None = None

    def _make_running_sums(self) -> Array:
        """Return L for every slot, followed by enough zeros for any clone to read past the end."""
        bounds = self._person_bounds
        increments = np.zeros(bounds[-1] + 1)
        for sign, fit in self.signed_fits:
            # Period l first counts in L(l + 1).
            increments[self._row_slots + 1] += sign * minus_log_probabilities(fit, with_events=True)
        # Taking off each person's total starts the next from 0, so that no digits are lost. No
        # period counts in a person's first slot, so nothing is overwritten there.
        increments[bounds[1:]] = -np.add.reduceat(increments, bounds[:-1])
        return np.append(np.cumsum(increments, out=increments), np.zeros(self._max_intervals))

    def _covers_all_intervals(self, span_start: Array, span_stop: Array) -> bool:
        """Say whether end_ck lies within this span for every interval of every clone."""
        n_intervals = self.outcome_sample.stop
        last_end = self._first_end + n_intervals - 1
        within = (span_start <= self._first_end) & (last_end <= span_stop)
        return bool((within | (n_intervals == 0)).all())

    # The weights.

    def uncapped_block(self, rows: Array, intervals: Array) -> Array:
        """Return w_ck for the clones at ``rows``.

        ``intervals`` is either (intervals,), for them all, or (rows, 1), with one for each clone.
        """
        if not len(rows):
            return np.zeros((0, intervals.shape[-1]))
        log_weights = self._span_sums(rows, intervals)
        if self._log_stabiliser is not None:
            arm = self._arm[rows]
            # Clones of one arm can share a row of N, which is faster to read.
            share_a_row = intervals.ndim == 1 and not np.ptp(arm)
            log_weights += self._log_stabiliser[arm[0] if share_a_row else arm[:, None], intervals]
        if self._random_start is not None:
            self._random_start.add_log_probability(log_weights, rows, intervals)
        np.minimum(log_weights, _LARGEST_LOG_WEIGHT, out=log_weights)
        return np.exp(log_weights, out=log_weights)

    def _span_sums(self, rows: Array, intervals: Array) -> Array:
        """Return the sum over spans of ``L(end_ck) - L(lo)``."""
        is_shared_run = intervals.ndim == 1 and len(intervals) > 1
        if self._one_span_covers_all and is_shared_run and intervals[-1] < self._max_intervals:
            return self._single_span_sums(rows, intervals)
        sums = np.zeros(np.broadcast_shapes((len(rows), 1), intervals.shape))
        for span_start, end in self._span_ends(rows, intervals):
            sums += self._running_sums.take(end)
            sums -= self._running_sums[span_start, None]
        return sums

    def _span_ends(self, rows: Array, intervals: Array) -> Iterator[tuple[Array, Array]]:
        """Yield for each span the slots lo, as (rows,), and end_ck, as (rows, intervals)."""
        for span_start, span_stop in self._spans:
            end = self._first_end[rows, None] + intervals.astype(self._first_end.dtype)
            np.minimum(end, span_stop[rows, None], out=end)
            np.maximum(end, span_start[rows, None], out=end)
            yield span_start[rows], end

    def _single_span_sums(self, rows: Array, intervals: Array) -> Array:
        """Do `_span_sums` faster when end_ck is never held back, so L(end_ck) is a slice of L."""
        windows = sliding_window_view(self._running_sums, self._max_intervals)
        sums = windows[self._first_end[rows], intervals[0] : intervals[-1] + 1]
        if sums.shape[1] > len(intervals):
            sums = sums.take(intervals - intervals[0], axis=1)
        span_start, _ = self._spans[0]
        sums -= self._running_sums[span_start[rows], None]
        return sums

    def at_event(self, rows: Array) -> Array:
        return self.block(rows, self.outcome_sample.stop[rows, None] - 1).ravel()

    def first_interval_factor(self) -> Array:
        return self.block(np.arange(len(self._arm)), np.zeros(1, dtype=np.intp))[:, 0]

    # The cross-derivative.

    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        if self._differentiated is not outcome:
            self._matrices = self._cross_derivative_matrices(outcome)
            self._differentiated = outcome
        return [matrix.T @ directions for matrix in self._matrices]

    def _cross_derivative_matrices(self, outcome: FittedRows) -> list[Array]:
        """Return D for each model, as (theta, alpha). They are computed side by side."""
        alpha_ends = np.cumsum([fit.layout.size for fit in self.fits])
        n_alpha = int(alpha_ends[-1])
        matrix = np.zeros((outcome.layout.size, n_alpha))
        outcome_pieces = PieceLocator(outcome, len(self._arm))
        for running in self._running_gradients(n_alpha):
            for located in outcome_pieces.find(running.clones):
                evaluation = located.evaluation
                piece = evaluation.piece
                places = np.sort(located.positions)
                for block in row_blocks(piece.first[places], piece.last[places] + 1):
                    beta_rows, gamma_rows = self._cross_derivative_terms(
                        evaluation, places[block], running
                    )
                    matrix[located.beta] += beta_rows.reshape(-1, n_alpha)
                    matrix[located.gamma] += gamma_rows.reshape(-1, n_alpha)
        return np.split(matrix, alpha_ends[:-1], axis=1)

    def _running_gradients(self, n_alpha: int) -> Iterator["_RunningGradient"]:
        """Yield ``grad L``, the running sum of ``-sigma phi~_il``, for a few people at a time."""
        models = [_PeriodScores(sign, fit) for sign, fit in self.signed_fits]
        for first_slot, stop_slot in self._chunks_of_people(n_alpha):
            rows = _indices_between(self._row_slots, first_slot, stop_slot)
            next_slots = self._row_slots[rows] - first_slot + 1
            increments = np.zeros((stop_slot - first_slot + 1, n_alpha))
            column = 0
            for model in models:
                alpha = slice(column, column + model.n_coefficients)
                for members, signed_scores in model.of_rows(rows):
                    increments[next_slots[members], alpha] = signed_scores
                column = alpha.stop
            yield _RunningGradient(
                first_slot=first_slot,
                clones=_indices_between(self._first_end, first_slot, stop_slot),
                values=np.cumsum(increments, axis=0, out=increments),
            )

    def _chunks_of_people(self, n_alpha: int) -> Iterator[tuple[int, int]]:
        """Cut the slots into ranges that each hold whole people."""
        bounds = self._person_bounds
        wanted_edges = np.arange(0, bounds[-1], max(_CHUNK_ENTRIES // n_alpha, _MIN_CHUNK_SLOTS))
        edges = np.unique(np.append(bounds[np.searchsorted(bounds, wanted_edges)], bounds[-1]))
        return itertools.pairwise(edges.tolist())

    def _cross_derivative_terms(
        self, outcome: EvaluatedPiece, places: Array, running: "_RunningGradient"
    ) -> tuple[Array, Array]:
        """Return some clones' part of D, given their ascending ``places`` in a piece.

        With z_ck = (x_c, s_k), return

            the rows of D for beta:   sum_c x_c (sum_k r_ck grad log w_ck)'
            the rows of D for gamma:  sum_k s_k (sum_c r_ck grad log w_ck)'

        The array of grad log w would be (clones, steps, alpha), so it is never formed.
        """
        piece = outcome.piece
        clones = piece.rows[places]
        n_steps = min(piece.last[places[-1]] + 1, len(piece.intervals))
        intervals = piece.intervals[:n_steps]
        residuals = outcome.residual_cells(places, n_steps)  # (causes, clones, steps)
        if self.is_truncated:
            # A capped weight does not depend on alpha.
            residuals *= self.within_caps(self.uncapped_block(clones, intervals))
        # A clone multiplies the time terms by 1, and by any covariates that they interact with.
        modifiers = np.ones((1, len(clones)))
        if piece.modifiers is not None:
            modifiers = piece.modifiers[places].T

        n_causes = len(residuals)
        n_alpha = running.values.shape[1]
        by_clone = np.zeros((n_causes, len(clones), n_alpha))
        by_step = np.zeros((len(piece.intervals), n_causes, len(modifiers), n_alpha))
        for span_start, end_slots in self._span_ends(clones, intervals):
            at_span_start = running.values[span_start - running.first_slot]  # grad L(lo)
            end = end_slots - running.first_slot
            for cause, residual in enumerate(residuals):
                by_clone[cause] += _weighted_lookup(residual, end, running.values)
                by_clone[cause] -= residual.sum(axis=1)[:, None] * at_span_start
                for d, modifier in enumerate(modifiers):
                    scaled = residual.T * modifier
                    at_ends = _weighted_lookup(scaled, end.T, running.values)
                    by_step[:n_steps, cause, d] += at_ends - scaled @ at_span_start
        beta_rows = piece.exog[places, 1:].T @ by_clone
        gamma_rows = chain_to_time_coefficients(piece.time_table, by_step)
        return beta_rows, gamma_rows

    # Summaries.

    def batches(self, others: Sequence[IntervalWeights] = ()) -> Iterator[WeightBatch]:
        for rows, intervals, at_risk in self._blocks_at_risk():
            weights = self.block(rows, intervals)
            for other in others:
                weights *= other.block(rows, intervals)
            cell_rows = np.repeat(rows, self.outcome_sample.stop[rows])
            yield WeightBatch(cell_rows, weights[at_risk], self.histories.counts[cell_rows])

    def truncation_totals(self, arm: Array, n_arms: int) -> TruncationTotals:
        """Total what truncation does, by the code of each clone's ``arm``."""
        totals = np.zeros((4, n_arms))
        for rows, intervals, at_risk in self._blocks_at_risk():
            uncapped = self.uncapped_block(rows, intervals)
            is_capped = ~self.within_caps(uncapped)
            change = np.abs(uncapped - np.clip(uncapped, *self.caps))
            for total, cells in zip(totals, (at_risk, is_capped, uncapped, change), strict=True):
                by_clone = np.where(at_risk, cells, 0).sum(axis=1)
                total += np.bincount(arm[rows], by_clone, n_arms)
        return TruncationTotals(*totals)

    def _blocks_at_risk(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some clones, the intervals they reach, and which of those cells are at risk."""
        stop = self.outcome_sample.stop
        rows = (stop * self.histories.counts).nonzero()[0]
        rows = rows[stable_order(stop[rows])]
        for block in row_blocks(np.zeros_like(rows), stop[rows]):
            block_rows = rows[block]
            intervals = np.arange(stop[block_rows[-1]])
            yield block_rows, intervals, intervals < stop[block_rows, None]

    def balance_weights(self, n_groups: int) -> tuple[Array, Array]:
        """Count each modelled period in its group: plainly, and then as 1 / p_il."""
        denominator = self.fits[0]
        before = (self._balance_group == np.arange(n_groups)[:, None]) * denominator.sample.weight
        return before, before * np.exp(minus_log_probabilities(denominator, with_events=True))


class _RandomStart:
    """The factor Q_ck, for strategies that start treatment at random within a grace period.

    Such a strategy starts in period j of the grace period with probability pi_j. Q_ck is its
    probability of what the clone has done so far: 1 before the grace period, pi_j once the clone
    has started in period j, and the sum of pi_j' over j' > j while it is untreated in period j.

    Parameters
    ----------
    grace_marks : (3, clones) int
        The intervals in which each clone's grace period opens, in which it starts treatment, and
        from which its strategy no longer restricts treatment.
    start_probabilities : dict
        The pi_j of each arm that has a random start, by the arm's number.
    arm : (clones,) int
    n_unweighted : int
        How many of a clone's first intervals carry no weight. It is 1 if ``weight_baseline=False``.
    """

    def __init__(
        self,
        grace_marks: Array,
        start_probabilities: dict[int, Array],
        arm: Array,
        n_unweighted: int,
    ) -> None:
        self._grace_marks = grace_marks
        self._arm = arm
        self._last_unweighted = np.array([n_unweighted - 1])

        n_arms = max([int(arm.max(initial=0)), *start_probabilities]) + 1
        n_periods = max(map(len, start_probabilities.values()), default=1)
        waiting, starting = np.ones((2, n_arms, n_periods))
        for number, pi in start_probabilities.items():
            from_period_on = np.cumsum(pi[::-1])[::-1]
            waiting[number, : len(pi) - 1] = from_period_on[1:]
            starting[number, : len(pi)] = pi
        # Q is indexed by (has started, arm, j). No clone is where it is 0, so 1 will do there.
        table = np.array([waiting, starting])
        self._log_table = np.log(np.where(table > 0, table, 1))

    def add_log_probability(self, log_weights: Array, rows: Array, intervals: Array) -> None:
        """Add log Q_ck, less the part of it that belongs to unweighted intervals."""
        log_weights += self._log_probability(rows, intervals)
        log_weights -= self._log_probability(rows, self._last_unweighted)

    def _log_probability(self, rows: Array, intervals: Array) -> Array:
        grace_start, initiation, restricted_until = self._grace_marks[:, rows, None]
        # Q stops changing when the strategy stops restricting treatment.
        interval = np.minimum(intervals, restricted_until - 1)
        has_started = (interval >= initiation).astype(np.intp)
        last_period = self._log_table.shape[2] - 1
        period = np.clip(np.minimum(interval, initiation) - grace_start, 0, last_period)
        log_probability = self._log_table[has_started, self._arm[rows, None], period]
        return np.where(interval < grace_start, 0, log_probability)


class _RunningGradient(NamedTuple):
    """The gradient of L for the slots of a few people.

    Attributes
    ----------
    first_slot : int
    clones : (clones,) int
        Those people's clones.
    values : (slots, alpha)
        grad L from ``first_slot`` on. It runs on across people, as only differences are used.
    """

    first_slot: int
    clones: Array
    values: Array


class _PeriodScores:
    """The increments of grad L from one model: ``-sigma phi~_il``, without the sampling weight."""

    def __init__(self, sign: int, fit: FittedRows) -> None:
        self.n_coefficients = fit.layout.size
        self._sampling_weight = fit.sample.weight
        by_piece = fit.scores(-sign * np.eye(self.n_coefficients))
        self._score_functions = [function for _, function in by_piece]
        self._locator = RowLocator([rows for rows, _ in by_piece], len(self._sampling_weight))

    def of_rows(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield indices into these rows of the model, and their values as (indices, alpha)."""
        for piece_number, members, places in self._locator.find(rows):
            order = stable_order(places)
            scores = self._score_functions[piece_number](places[order])
            scores /= self._sampling_weight[rows[members[order]], None]
            yield members[order], scores


def _indices_between(slots: Array, start: int, stop: int) -> Array:
    """Return the indices at which some ascending ``slots`` are from ``start`` up to ``stop``."""
    # With another type of integer, searchsorted would copy all the slots.
    first, last = np.searchsorted(slots, np.array([start, stop], slots.dtype))
    return np.arange(first, last)


def _weighted_lookup(weights: Array, entries: Array, table: Array) -> Array:
    """Return, for each i, the sum over j of ``weights[i, j] * table[entries[i, j]]``."""
    n_rows, n_columns = weights.shape
    row_starts = np.arange(n_rows + 1) * n_columns
    matrix = sparse.csr_matrix((weights.ravel(), entries.ravel(), row_starts), (n_rows, len(table)))
    return matrix @ table
