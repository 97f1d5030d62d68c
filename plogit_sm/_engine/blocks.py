"""The direct engine: every cell at risk, in blocks that fit the cache."""

from collections.abc import Iterator

import numpy as np

from .arrays import Array, Rows
from .links import Loss, Terms, cell_odds
from .piece import Piece, Projector, Sums

_BLOCK_CELLS = 2**15
_MIN_ROWS = 16


def row_blocks(first: Array, last: Array, min_rows: int = _MIN_ROWS) -> Iterator[slice]:
    """Cut rows, in ascending order of ``last``, into blocks of about equal area."""
    stop = len(last)
    while stop > 0:
        width = max(int(last[stop - 1] - first[max(stop - min_rows, 0) : stop].min()), 1)
        start = max(stop - max(_BLOCK_CELLS // width, min_rows), 0)
        width = max(int(last[stop - 1] - first[start:stop].min()), 1)
        start = max(stop - max(_BLOCK_CELLS // width, min_rows), 0)
        yield slice(start, stop)
        stop = start


def tracked(values: Array, modifiers: Array | None) -> Array:
    """Multiply rows x columns by each modifier, giving tracks x rows x columns."""
    return values[None] if modifiers is None else modifiers.T[:, :, None] * values


def cross_columns(piece: Piece, rows: Rows) -> Array:
    """Return the columns that ``Sums.cross`` totals, for these rows."""
    if piece.modifiers is None:
        return piece.exog[rows]
    return np.hstack([piece.exog[rows], piece.modifiers[rows, 1:]])


class Blocks:
    """Evaluates cells one by one, so it serves any piece."""

    def __init__(self, piece: Piece, loss: Loss, row: Array, step: Array) -> None:
        self.piece, self.loss, self.row, self.step = piece, loss, row, step

    def terms(self, rows: Rows) -> tuple[slice, Terms]:
        """Return the steps that these rows span, and unweighted terms: zero unless survived."""
        piece = self.piece
        first, last = piece.first[rows], piece.last[rows]
        low, high = int(first.min()), int(last.max())
        modifiers = None if piece.modifiers is None else piece.modifiers[rows]
        odds, excess = cell_odds(self.row[:, rows], modifiers, self.step[low:high])
        all_in, all_out = int(first.max()), int(last.min())
        for cells in (odds,) if excess is None else (odds, excess):
            if all_in > low:
                cells[..., : all_in - low] *= np.arange(low, all_in) >= first[:, None]
            if all_out < high:
                cells[..., all_out - low :] *= np.arange(all_out, high) < last[:, None]
        terms = self.loss.survive(odds)
        if excess is not None:
            terms.loss[...] += excess
        return slice(low, high), terms

    def weighted_terms(self, rows: Rows) -> tuple[slice, Terms]:
        """Return ``terms`` times the cell weights; row weights are left to the caller."""
        steps, terms = self.terms(rows)
        for factor in self.piece.cell_weights:
            weights = factor.block(self.piece.rows[rows], self.piece.intervals[steps])
            for values in terms:
                values *= weights
        return steps, terms

    def accumulate(self, sums: Sums) -> None:
        piece = self.piece
        ones = np.ones(len(self.step))
        for rows in row_blocks(piece.first, piece.last):
            steps, (loss, slope, curvature) = self.weighted_terms(rows)
            weight, across = piece.weight[rows], ones[steps]
            modifiers = None if piece.modifiers is None else piece.modifiers[rows]
            track_weights = weight[:, None] if modifiers is None else weight[:, None] * modifiers
            columns = tracked(cross_columns(piece, rows) * weight[:, None], modifiers)
            sums.loss += float(weight @ (loss @ across))
            sums.row_slope[:, rows] += (slope @ across) * weight
            sums.row_curvature[:, :, rows] += (curvature @ across) * weight
            sums.step_slope[steps] += (slope.transpose(0, 2, 1) @ track_weights).transpose(1, 0, 2)
            cross = curvature.transpose(0, 1, 3, 2)[:, None] @ columns[:, None]
            sums.cross[steps] += cross.transpose(3, 0, 1, 2, 4)

    def projector(self, directions: Array) -> Projector:
        piece = self.piece

        def project(rows: Array) -> Array:
            result = np.zeros((len(rows), directions.shape[-1]))
            for block in row_blocks(piece.first[rows], piece.last[rows], 4 * _MIN_ROWS):
                members = rows[block]
                steps, terms = self.weighted_terms(members)
                for cause, track in np.ndindex(directions.shape[1:3]):
                    part = terms.slope[cause] @ directions[steps, cause, track]
                    if piece.modifiers is not None:
                        part *= piece.modifiers[members, track, None]
                    result[block] += part
            result *= piece.weight[rows, None]
            return result

        return project
