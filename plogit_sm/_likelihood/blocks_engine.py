"""The direct engine: every cell at risk, in blocks that fit the cache."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from .._arrays import Array, ColumnsOfRows, Projector, Rows
from .._progress import tick
from .links import CellLoss, LossTerms, cell_odds
from .piece import Piece

_BLOCK_CELLS = 2**16
_MIN_ROWS = 128
# A piece of up to this many cells keeps their weights from one pass to the next.
_KEPT_CELLS = 2**22


def row_blocks(first: Array, last: Array) -> Iterator[slice]:
    """Cut rows, in ascending order of ``last``, into blocks of about equal area."""
    stop = len(last)
    while stop > 0:
        width = max(int(last[stop - 1] - first[max(stop - _MIN_ROWS, 0) : stop].min()), 1)
        start = max(stop - max(_BLOCK_CELLS // width, _MIN_ROWS), 0)
        width = max(int(last[stop - 1] - first[start:stop].min()), 1)
        start = max(stop - max(_BLOCK_CELLS // width, _MIN_ROWS), 0)
        tick()
        yield slice(start, stop)
        stop = start


def tracked(values: Array, modifiers: Array | None) -> Array:
    """Multiply rows x columns by each modifier, giving tracks x rows x columns."""
    return values[None] if modifiers is None else modifiers.T[:, :, None] * values


class BlocksEngine:
    """Evaluates cells one by one, so it serves any piece."""

    def __init__(self, piece: Piece, loss: CellLoss, row: Array, step: Array) -> None:
        self.piece, self.loss, self.row, self.step = piece, loss, row, step

    def terms(self, rows: Rows, order: int) -> tuple[slice, LossTerms]:
        """Return the steps that these rows span, and unweighted terms: zero unless survived."""
        tile = _Tile(self, rows)
        return tile.span, tile.terms(tile.span, order)

    def weighted_terms(self, rows: Rows, order: int) -> tuple[slice, LossTerms]:
        """Return ``terms`` times the cell weights; row weights are left to the caller."""
        tile = _Tile(self, rows)
        return tile.span, tile.weighted_terms(tile.span, order)

    def totals(
        self, orders: range, columns: ColumnsOfRows | None, width: int
    ) -> tuple[Array, Array]:
        piece, n_causes, ones = self.piece, len(self.row), np.ones(len(self.step))
        counts = 1, n_causes, n_causes * (n_causes + 1) // 2
        by_row = np.zeros((sum(counts[order] for order in orders), len(piece.rows)))
        # Steps go last while adding up, where they are contiguous.
        by_step = np.zeros((len(by_row), width, len(ones)))
        for rows in row_blocks(piece.first, piece.last):
            tile = _Tile(self, rows)
            left = None if columns is None else columns(rows).T * piece.weight[rows]
            for steps in tile.windows():
                for at, cells in enumerate(tile.weighted_terms(steps, orders[-1]).listed(orders)):
                    by_row[at, rows] += cells @ ones[steps]
                    if left is not None and at >= (0 in orders):
                        # Beside the curvature, a slope needs only the modifiers, which come first.
                        used = self.step.shape[2] if 2 in orders and at <= n_causes else width
                        by_step[at, :used, steps] += left[:used] @ cells
        by_row *= piece.weight
        return by_row, by_step.transpose(2, 0, 1)

    def projector(self, directions: Array) -> Projector:
        piece = self.piece

        def project(rows: Array) -> Array:
            result = np.zeros((len(rows), directions.shape[-1]))
            for block in row_blocks(piece.first[rows], piece.last[rows]):
                tile = _Tile(self, rows[block])
                for steps in tile.windows():
                    slope = tile.weighted_terms(steps, 1).gradient
                    for cause, track in np.ndindex(directions.shape[1:3]):
                        part = slope[cause] @ directions[steps, cause, track]
                        if tile.modifiers is not None:
                            part *= tile.modifiers[:, track, None]
                        result[block] += part
            result *= piece.weight[rows, None]
            return result

        return project


class _Tile:
    """A block of rows, with the ``span`` of steps that any of them survives."""

    def __init__(self, blocks: BlocksEngine, rows: Rows) -> None:
        piece = blocks.piece
        self.blocks, self.rows, self.row = blocks, rows, blocks.row[:, rows]
        self.first, self.last = piece.first[rows, None], piece.last[rows, None]
        self.modifiers = None if piece.modifiers is None else piece.modifiers[rows]
        self.span = slice(int(self.first.min()), int(self.last.max()))
        self.all_in, self.all_out = int(self.first.max()), int(self.last.min())

    def windows(self) -> Iterator[slice]:
        """Cut the span into equal parts that fit the cache."""
        low, high = self.span.start, self.span.stop
        count = max(round((high - low) * len(self.first) / _BLOCK_CELLS), 1)
        if self.blocks.piece.cell_weights:
            # These may be running totals over time, which each window would repeat.
            count = 1
        width = max(-(-(high - low) // count), 1)
        return (slice(start, min(start + width, high)) for start in range(low, high, width))

    def terms(self, steps: slice, order: int) -> LossTerms:
        odds, excess = cell_odds(self.row, self.modifiers, self.blocks.step[steps])
        low, high = steps.start, steps.stop
        all_in, all_out = min(self.all_in, high), max(self.all_out, low)
        for cells in (odds,) if excess is None else (odds, excess):
            if all_in > low:
                cells[..., : all_in - low] *= np.arange(low, all_in) >= self.first
            if all_out < high:
                cells[..., all_out - low :] *= np.arange(all_out, high) < self.last
        terms = self.blocks.loss.without_event(odds, order)
        if excess is not None:
            terms.loss[...] += excess
        return terms

    def weighted_terms(self, steps: slice, order: int) -> LossTerms:
        terms = self.terms(steps, order)
        if self.blocks.piece.cell_weights:
            weights = self._weights(steps)
            for values in terms[: order + 1]:
                values *= weights
        return terms

    def _weights(self, steps: slice) -> Array:
        piece, rows = self.blocks.piece, self.rows
        key = (rows.start, rows.stop) if isinstance(rows, slice) else None
        if key in piece.kept_weights:
            return piece.kept_weights[key]
        blocks = (own.block(piece.rows[rows], piece.intervals[steps]) for own in piece.cell_weights)
        weights = reduce(np.multiply, blocks)
        if key is not None and piece.n_cells <= _KEPT_CELLS:
            piece.kept_weights[key] = weights
        return weights
