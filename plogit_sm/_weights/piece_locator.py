"""How the outcome's weighted score moves with the coefficients of a censoring model.

A log weight at interval k has the derivative ``sum over l < k of g_l z_l``, with ``g`` the
censoring model's slope and ``z`` its design row. So we total ``residual_k x_k g_l z_l'`` over every
pair l < k within a person. First each row is paired with itself, as if its values had held from
time 0. Expanding ``g`` in a few terms turns that into sums by step, with no matrix of pairs. Then
the time before a row's start is taken off, and the person's earlier rows are put in.
"""

from collections.abc import Iterator

from .._arrays import Array
from .._inference.influence import RowLocator
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.likelihood import FittedRows


class PieceLocator:
    """One model, in which any rows can be found."""

    def __init__(self, fit: FittedRows, n_rows: int) -> None:
        self.n_coefficients, self.entries = fit.layout.size, []
        for group, span, stratum, evaluation in fit.evaluations():
            middle, size = span.start + group.n_shared, group.local_shape[1]
            local = slice(middle + stratum.blocks.start * size, middle + stratum.blocks.stop * size)
            self.entries.append((evaluation, slice(span.start, middle), local))
        self.locator = RowLocator([own.piece.rows for own, _, _ in self.entries], n_rows)

    def find(self, rows: Array) -> Iterator[tuple[EvaluatedPiece, slice, slice, Array, Array]]:
        """Yield each piece that has any of these rows, its covariate and time coefficients in
        theta, which of the rows it has, and their positions in it."""
        for index, members, positions in self.locator.find(rows):
            yield *self.entries[index], members, positions
