"""A clone's weight, as a difference between two entries of a running sum over its periods."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from ..._arrays import Array, stable_order
from ..._inference.influence import RowLocator
from ..._likelihood.blocks_engine import row_blocks
from ..._likelihood.likelihood import FittedRows, chain_to_time_coefficients
from ..._likelihood.sample import Sample
from ..._weights.fitted import Weights, WeightValues, minus_log_probabilities
from ..._weights.piece_locator import PieceLocator
from ..._weights.row_histories import RowHistories

_CHUNK_ENTRIES = 2**21
# A cell that is not at risk may hold anything finite.
_LARGEST_LOG = 600.0


class CloneWeights(Weights):
    """The product of one over the models' probabilities, over some ``spans`` of a clone's periods.

    Periods lie in slots, with people between ``bounds``. The models' rows are in ``slots``, and
    belong to the ``groups`` that the weights balance. A clone's interval k is slot ``origin + k``,
    and its weight has the periods up to ``lag`` before that. ``shares`` holds a log factor by
    ``arm`` and interval. Arms with ``start_probabilities`` begin treatment at random within a
    grace period; ``grace_marks`` (3, clones) has the intervals at which that opens, is taken up,
    and stops binding. The first ``skipped`` intervals carry no weight.
    """

    by_interval, smooth = True, False

    def __init__(
        self,
        fits: list[FittedRows],
        histories: RowHistories,
        outcome: Sample,
        *,
        slots: Array,
        bounds: Array,
        origin: Array,
        spans: list[tuple[Array, Array]],
        lag: int,
        arm: Array,
        groups: Array,
        shares: Array | None = None,
        grace_marks: Array | None = None,
        start_probabilities: dict[int, Array] | None = None,
        skipped: int = 0,
    ) -> None:
        super().__init__(fits, histories, outcome)
        self.slots, self.bounds, self.spans, self.groups = slots, bounds, spans, groups
        self.first, self.arm, self.shares = origin + 1 - lag, arm, shares
        self.grace_marks = grace_marks
        self.skipped = skipped
        self._start_tables = _log_start_tables(start_probabilities or {}, int(arm.max(initial=0)))
        steps = np.zeros(bounds[-1] + 1)
        for sign, fit in self.signed_fits:
            steps[slots + 1] += sign * minus_log_probabilities(fit, with_events=True)
        # Each person's spare slot takes their total off again, so that no digits are lost.
        steps[bounds[1:]] = -np.add.reduceat(steps, bounds[:-1])
        self.longest = longest = int(outcome.stop.max())
        self.sums = np.append(np.cumsum(steps, out=steps), np.zeros(longest))
        # Where one span holds all of every clone's periods, its cells are one run of the sums.
        idle, last = outcome.stop == 0, self.first + outcome.stop - 1
        whole = [(idle | ((low <= self.first) & (high >= last))).all() for low, high in spans]
        self.in_runs = whole == [True]
        self._couplings: tuple[FittedRows, list[Array]] | None = None

    def _ends(self, rows: Array, intervals: Array) -> Iterator[tuple[Array, Array]]:
        """For each span, yield the entry at which it opens, and the one that each cell reaches."""
        for low, high in self.spans:
            reached = self.first[rows, None] + intervals.astype(self.first.dtype)
            np.minimum(reached, high[rows, None], out=reached)
            yield low[rows], np.maximum(reached, low[rows, None], out=reached)

    def _raw(self, rows: Array, intervals: Array) -> Array:
        """``intervals`` is a row for all, or a column with one for each of the rows."""
        in_order = intervals.ndim == 1 and len(intervals) > 1 and intervals[-1] < self.longest
        if self.in_runs and in_order:
            runs = sliding_window_view(self.sums, self.longest)
            logs = runs[self.first[rows], intervals[0] : intervals[-1] + 1]
            if logs.shape[1] > len(intervals):
                logs = logs.take(intervals - intervals[0], axis=1)
            logs -= self.sums[self.spans[0][0][rows], None]
        else:
            logs = np.zeros(np.broadcast_shapes((len(rows), 1), intervals.shape))
            for low, reached in self._ends(rows, intervals):
                logs += self.sums.take(reached)
                logs -= self.sums[low, None]
        if self.shares is not None:
            arm = self.arm[rows]
            alike = intervals.ndim == 1 and not np.ptp(arm)
            logs += self.shares[arm[0] if alike else arm[:, None], intervals]
        if self.grace_marks is not None:
            logs += self._random_start(rows, intervals)
            logs -= self._random_start(rows, np.array([self.skipped - 1]))
        return np.exp(np.minimum(logs, _LARGEST_LOG, out=logs), out=logs)

    def _random_start(self, rows: Array, intervals: Array) -> Array:
        """Return the log of the strategy's probability of the clone's start, or wait, so far."""
        assert self.grace_marks is not None
        opens, begins, free = self.grace_marks[:, rows, None]
        reached = np.minimum(intervals, free - 1)
        has_begun = reached >= begins
        period = np.clip(np.minimum(reached, begins) - opens, 0, self._start_tables.shape[2] - 1)
        logs = self._start_tables[1 * has_begun, self.arm[rows, None], period]
        return np.where(reached < opens, 0, logs)

    def block(self, rows: Array, intervals: Array) -> Array:
        if not len(rows):
            return np.zeros((0, intervals.shape[-1]))
        weights = self._raw(rows, intervals)
        return weights if self.limits == Weights.limits else np.clip(weights, *self.limits)

    def at_event(self, rows: Array) -> Array:
        return self.block(rows, self.outcome.stop[rows, None] - 1).ravel()

    def first_interval_factor(self) -> Array:
        return self.block(np.arange(len(self.arm)), np.zeros(1, dtype=np.intp))[:, 0]

    def _blocks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some clones, their intervals, and which of those cells are at risk."""
        stop = self.outcome.stop
        rows = (stop * self.histories.counts).nonzero()[0]
        rows = rows[stable_order(stop[rows])]
        for part in row_blocks(0 * rows, stop[rows]):
            intervals = np.arange(stop[rows[part.stop - 1]])
            yield rows[part], intervals, intervals < stop[rows[part], None]

    def values(self, *others: Any) -> WeightValues:
        for rows, intervals, at_risk in self._blocks():
            weights = self.block(rows, intervals)
            for other in others:
                weights *= other.block(rows, intervals)
            cells = np.repeat(rows, self.outcome.stop[rows])
            yield cells, weights[at_risk], self.histories.counts[cells]

    def truncation_totals(self, group: Array, n_groups: int) -> Array:
        """Total, by group, the cells, the capped cells, the weight and the weight capped off.

        ``group`` has the shape (clones,), and the result (4, n_groups).
        """
        totals = np.zeros((4, n_groups))
        for rows, intervals, at_risk in self._blocks():
            raw = self._raw(rows, intervals)
            change = np.abs(raw - np.clip(raw, *self.limits))
            terms = at_risk, ~self.responsive(raw), raw, change
            for total, cells in zip(totals, terms, strict=True):
                total += np.bincount(group[rows], np.where(at_risk, cells, 0).sum(axis=1), n_groups)
        return totals

    def masses(self, n_arms: int) -> tuple[Array, Array]:
        """Count the periods of each group, plainly and by one over their own probability."""
        fit = self.fits[0]
        before = (self.groups == np.arange(n_arms)[:, None]) * fit.sample.weight
        return before, before * np.exp(minus_log_probabilities(fit, with_events=True))

    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        if self._couplings is None or self._couplings[0] is not outcome:
            sizes = np.cumsum([fit.layout.size for fit in self.fits])
            matrix = np.zeros((outcome.layout.size, sizes[-1]))
            side = PieceLocator(outcome, len(self.arm))
            for base, rows, derivatives in self._running_derivatives(int(sizes[-1])):
                self._couple(matrix, side, rows, derivatives, base)
            self._couplings = outcome, np.split(matrix, sizes[:-1], axis=1)
        return [matrix.T @ directions for matrix in self._couplings[1]]

    def _running_derivatives(self, width: int) -> Iterator[tuple[int, slice, Array]]:
        """For some people at a time, yield their first slot, their clones, and the derivative of
        their running sums in every coefficient."""
        models = []
        for sign, fit in self.signed_fits:
            sample, size = fit.sample, fit.layout.size
            scores = fit.scores(-sign * np.eye(size))
            models.append(
                (
                    size,
                    sample.weight,
                    scores,
                    RowLocator([rows for rows, _ in scores], len(self.slots)),
                )
            )
        marks = np.arange(0, self.bounds[-1], max(_CHUNK_ENTRIES // width, 1024))
        edges = np.unique(
            np.append(self.bounds[np.searchsorted(self.bounds, marks)], self.bounds[-1])
        )
        for low, high in itertools.pairwise(edges.tolist()):
            rows = np.arange(*np.searchsorted(self.slots, np.array([low, high], self.slots.dtype)))
            derivatives, column = np.zeros((high - low + 1, width)), 0
            for size, weight, scores, locator in models:
                for index, members, positions in locator.find(rows):
                    order = stable_order(positions)
                    own, values = rows[members[order]], scores[index][1](positions[order])
                    values /= weight[own, None]
                    derivatives[self.slots[own] - low + 1, column : column + size] = values
                column += size
            clones = slice(*np.searchsorted(self.first, np.array([low, high], self.first.dtype)))
            yield low, clones, np.cumsum(derivatives, axis=0, out=derivatives)

    def _couple(
        self, matrix: Array, side: PieceLocator, clones: slice, derivatives: Array, base: int
    ) -> None:
        """Add these clones' residuals, times their design and their log weights' derivative."""
        for evaluation, shared, local, _, found in side.find(np.arange(clones.start, clones.stop)):
            piece, positions = evaluation.piece, np.sort(found)
            for part in row_blocks(piece.first[positions], piece.last[positions] + 1):
                own = positions[part]
                rows, steps = piece.rows[own], min(piece.last[own[-1]] + 1, len(piece.intervals))
                cells, intervals = evaluation.residual_cells(own, steps), piece.intervals[:steps]
                if self.limits != Weights.limits:
                    cells *= self.responsive(self._raw(rows, intervals))
                tracks = (
                    np.ones((1, len(own))) if piece.modifiers is None else piece.modifiers[own].T
                )
                by_row = np.zeros((len(cells), len(own), matrix.shape[1]))
                by_step = np.zeros((len(piece.intervals), len(cells), len(tracks), matrix.shape[1]))
                for low, reached in self._ends(rows, intervals):
                    opening, reached = derivatives[low - base], reached - base
                    for cause, residuals in enumerate(cells):
                        by_row[cause] += _gathered(residuals, reached, derivatives)
                        by_row[cause] -= residuals.sum(axis=1)[:, None] * opening
                        for track, factor in enumerate(tracks):
                            scaled = residuals.T * factor
                            sums = _gathered(scaled, reached.T, derivatives) - scaled @ opening
                            by_step[:steps, cause, track] += sums
                matrix[shared] += (piece.exog[own, 1:].T @ by_row).reshape(-1, matrix.shape[1])
                matrix[local] += chain_to_time_coefficients(piece.time_table, by_step).reshape(
                    -1, matrix.shape[1]
                )


def _log_start_tables(probabilities: dict[int, Array], last_arm: int) -> Array:
    """Return log P(start after period j) and log P(start in period j), as (2, arms, periods).

    They are 0 for an arm with no random start, and where no clone can be.
    """
    n_periods = max(map(len, probabilities.values()), default=1)
    tables = np.ones((2, max([last_arm, *probabilities]) + 1, n_periods))
    for arm, starting in probabilities.items():
        tables[0, arm, : len(starting) - 1] = np.cumsum(starting[::-1])[::-1][1:]
        tables[1, arm, : len(starting)] = starting
    return np.log(np.where(tables > 0, tables, 1))


def _gathered(weights: Array, entries: Array, table: Array) -> Array:
    """Return the sum over j of ``weights[i, j] * table[entries[i, j]]``."""
    pointers = np.arange(len(weights) + 1) * weights.shape[1]
    shape = len(weights), len(table)
    return sparse.csr_matrix((weights.ravel(), entries.ravel(), pointers), shape) @ table
