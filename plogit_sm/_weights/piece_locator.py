"""Finds rows in the pieces of a fitted model, so that two models' rows can be matched.

A likelihood sorts its rows into pieces, and a weight model sorts them differently from the
outcome's model. A cross-derivative needs the same row in both.
"""

from collections.abc import Iterator
from typing import NamedTuple

from .._arrays import Array
from .._inference.influence import RowLocator
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.likelihood import FittedRows


class PlacedPiece(NamedTuple):
    """A piece of a fitted model, with the places of its beta and its gamma in theta."""

    evaluation: EvaluatedPiece
    beta: slice
    gamma: slice


class RowsInPiece(NamedTuple):
    """The rows that one piece holds, out of some that were looked for.

    Attributes
    ----------
    evaluation, beta, gamma
        The piece, and the places of its covariates' and its time terms' coefficients in theta.
    members : (n,) int
        The rows' positions among those that were looked for.
    positions : (n,) int
        Their positions in the piece.
    """

    evaluation: EvaluatedPiece
    beta: slice
    gamma: slice
    members: Array
    positions: Array


class PieceLocator:
    """An index of the pieces of one fitted model, whose sample has ``n_rows`` rows.

    Attributes
    ----------
    pieces : list of PlacedPiece
    n_coefficients : int
        The length of the model's theta.
    """

    def __init__(self, fit: FittedRows, n_rows: int) -> None:
        self.n_coefficients = fit.layout.size
        self.pieces: list[PlacedPiece] = []
        for group, span, stratum, evaluation in fit.evaluations():
            # A group's coefficients are beta, and then the blocks of gamma for all its strata.
            beta = slice(span.start, span.start + group.n_shared)
            block_size = group.local_shape[1]
            gamma = slice(
                beta.stop + stratum.blocks.start * block_size,
                beta.stop + stratum.blocks.stop * block_size,
            )
            self.pieces.append(PlacedPiece(evaluation, beta, gamma))
        rows_by_piece = [placed.evaluation.piece.rows for placed in self.pieces]
        self._row_locator = RowLocator(rows_by_piece, n_rows)

    def find(self, rows: Array) -> Iterator[RowsInPiece]:
        """Yield each piece that holds any of these rows of the sample."""
        for index, members, positions in self._row_locator.find(rows):
            yield RowsInPiece(*self.pieces[index], members, positions)
