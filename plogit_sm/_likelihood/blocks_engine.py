"""The ``blocks`` engine, which evaluates every cell that is survived.

Rows are in order of their last step, so a block of neighbouring rows is at risk over about the same
steps. Such a block is a `_Tile`. It is evaluated in windows of steps that fit the cache, with zeros
in the cells that are not at risk.

See "The two engines" in docs/method.md.
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from .._arrays import Array, ColumnsOfRows, Projector, RowAndStepTotals, Rows
from .._progress import tick
from .links import GRADIENT, HESSIAN, LOSS, CellLoss, LossTerms, cell_odds
from .piece import Piece

_BLOCK_CELLS = 2**16
_MIN_BLOCK_ROWS = 128
# A piece of up to this many cells keeps their weights from one pass to the next.
_MAX_CACHED_CELLS = 2**22


def row_blocks(first: Array, last: Array) -> Iterator[slice]:
    """Cut rows, which ascend in ``last``, into blocks of about equal area. The last comes first."""
    stop = len(last)
    while stop > 0:
        # A block's length depends on the steps that it spans, and those on its length. Two rounds
        # come close enough.
        start = max(stop - _MIN_BLOCK_ROWS, 0)
        for _ in range(2):
            n_steps = max(int(last[stop - 1] - first[start:stop].min()), 1)
            start = max(stop - max(_BLOCK_CELLS // n_steps, _MIN_BLOCK_ROWS), 0)
        tick()
        yield slice(start, stop)
        stop = start


class BlocksEngine:
    """The `Engine` that evaluates the cells one by one, and so can serve any piece.

    Attributes
    ----------
    piece : Piece
    loss : CellLoss
    row_predictor : (causes, rows)
    step_predictor : (steps, causes, modifiers)
    """

    def __init__(
        self, piece: Piece, loss: CellLoss, row_predictor: Array, step_predictor: Array
    ) -> None:
        self.piece = piece
        self.loss = loss
        self.row_predictor = row_predictor
        self.step_predictor = step_predictor

    def terms(self, rows: Rows, order: int) -> tuple[slice, LossTerms]:
        """Return the steps that some rows span, and the unweighted terms of their cells there.

        The cells have the shape (rows, steps). Those that are not survived have zeros.
        """
        tile = _Tile(self, rows)
        return tile.steps, tile.terms(tile.steps, order)

    def weighted_terms(self, rows: Rows, order: int) -> tuple[slice, LossTerms]:
        """Return `terms` times the cell weights. The rows' own weights are left to the caller."""
        tile = _Tile(self, rows)
        return tile.steps, tile.weighted_terms(tile.steps, order)

    def totals(self, orders: range, columns: ColumnsOfRows | None, width: int) -> RowAndStepTotals:
        """Total the cells by row and by step, as `Engine.totals` describes."""
        piece = self.piece
        n_steps = len(self.step_predictor)
        widths = self._columns_needed(orders, width)
        ones = np.ones(n_steps)

        by_row = np.zeros((len(widths), len(piece.rows)))
        # The steps go last while adding up, so that a window of them is contiguous.
        by_step = np.zeros((len(widths), width, n_steps))
        for rows in row_blocks(piece.first, piece.last):
            tile = _Tile(self, rows)
            weighted_columns = None if columns is None else columns(rows).T * piece.weight[rows]
            for steps in tile.windows():
                functions = tile.weighted_terms(steps, orders[-1]).listed(orders)
                for function, (cells, needed) in enumerate(zip(functions, widths, strict=True)):
                    by_row[function, rows] += cells @ ones[steps]
                    if weighted_columns is not None and needed:
                        by_step[function, :needed, steps] += weighted_columns[:needed] @ cells
        by_row *= piece.weight
        return RowAndStepTotals(by_row, by_step.transpose(2, 0, 1))

    def _columns_needed(self, orders: range, width: int) -> list[int]:
        """Return, for each listed function, the number of columns that its sums by step need."""
        _, n_causes, n_modifiers = self.step_predictor.shape
        widths = []
        if LOSS in orders:
            widths.append(0)
        if GRADIENT in orders:
            widths += [n_modifiers if HESSIAN in orders else width] * n_causes
        if HESSIAN in orders:
            n_pairs = n_causes * (n_causes + 1) // 2
            widths += [width] * n_pairs
        return widths

    def projector(self, directions: Array) -> Projector:
        """Return the rows' gradients times some directions, as `Engine.projector` describes."""
        piece = self.piece
        _, n_causes, n_modifiers, n_directions = directions.shape

        def project(rows: Array) -> Array:
            result = np.zeros((len(rows), n_directions))
            for block in row_blocks(piece.first[rows], piece.last[rows]):
                tile = _Tile(self, rows[block])
                for steps in tile.windows():
                    gradient = tile.weighted_terms(steps, GRADIENT).gradient
                    for cause, modifier in np.ndindex(n_causes, n_modifiers):
                        products = gradient[cause] @ directions[steps, cause, modifier]
                        if tile.modifiers is not None:
                            products *= tile.modifiers[:, modifier, None]
                        result[block] += products
            result *= piece.weight[rows, None]
            return result

        return project


class _Tile:
    """A block of rows, together with the ``steps`` that any of them survives."""

    def __init__(self, engine: BlocksEngine, rows: Rows) -> None:
        piece = engine.piece
        self.engine = engine
        self.rows = rows
        self.row_predictor = engine.row_predictor[:, rows]
        self.modifiers = piece.modifiers_of(rows)
        self.first = piece.first[rows, None]
        self.last = piece.last[rows, None]
        self.steps = slice(int(self.first.min()), int(self.last.max()))
        # Every row is at risk between these two steps.
        self.latest_entry = int(self.first.max())
        self.earliest_exit = int(self.last.min())

    def windows(self) -> Iterator[slice]:
        """Cut the steps into equal windows whose cells fit the cache."""
        n_steps = self.steps.stop - self.steps.start
        if self.engine.piece.cell_weights:
            # These may be running totals over time, which each window would have to repeat.
            n_windows = 1
        else:
            n_windows = max(round(n_steps * len(self.first) / _BLOCK_CELLS), 1)
        length = max(math.ceil(n_steps / n_windows), 1)
        for start in range(self.steps.start, self.steps.stop, length):
            yield slice(start, min(start + length, self.steps.stop))

    def terms(self, steps: slice, order: int) -> LossTerms:
        """Return the unweighted terms in a window, with zeros in the cells not survived."""
        step_predictor = self.engine.step_predictor[steps]
        odds, excess = cell_odds(self.row_predictor, self.modifiers, step_predictor)
        # Zero odds give zero terms.
        self._zero_unless_survived(odds, steps)
        terms = self.engine.loss.without_event(odds, order)
        if excess is not None:
            self._zero_unless_survived(excess, steps)
            terms.loss[...] += excess
        return terms

    def _zero_unless_survived(self, cells: Array, steps: slice) -> None:
        """Multiply (..., rows, steps) by R_ik in place. Only the two ragged edges need it."""
        all_entered = min(self.latest_entry, steps.stop)
        if all_entered > steps.start:
            entered = np.arange(steps.start, all_entered) >= self.first
            cells[..., : all_entered - steps.start] *= entered
        exits_begin = max(self.earliest_exit, steps.start)
        if exits_begin < steps.stop:
            remaining = np.arange(exits_begin, steps.stop) < self.last
            cells[..., exits_begin - steps.start :] *= remaining

    def weighted_terms(self, steps: slice, order: int) -> LossTerms:
        terms = self.terms(steps, order)
        if self.engine.piece.cell_weights:
            weights = self._cell_weights()
            for derivative in terms[: order + 1]:
                derivative *= weights
        return terms

    def _cell_weights(self) -> Array:
        """Return the product of the cell weights for the whole tile, which is then one window."""
        piece = self.engine.piece
        # Every pass cuts the piece into the same slices. Other sets of rows do not recur.
        key = (self.rows.start, self.rows.stop) if isinstance(self.rows, slice) else None
        if key is not None and key in piece.cached_tile_weights:
            return piece.cached_tile_weights[key]

        rows = piece.rows[self.rows]
        intervals = piece.intervals[self.steps]
        factors = (factor.block(rows, intervals) for factor in piece.cell_weights)
        weights = reduce(np.multiply, factors)
        if key is not None and piece.n_cells <= _MAX_CACHED_CELLS:
            piece.cached_tile_weights[key] = weights
        return weights
