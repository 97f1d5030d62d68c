"""How the outcome's weighted score moves with the coefficients of a censoring model.

A person's log weight at interval k has the derivative ``sum over l < k of g_l z_l``, with
``g`` the censoring model's slope and ``z`` its design row. So the matrix that we need totals
``residual_k x_k g_l z_l'`` over every pair of intervals l < k within a person.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._engine.arrays import Array, add_rows, running_total
from .._engine.blocks import tracked
from .._engine.evaluation import Evaluation
from .._engine.layout import Layout
from .._engine.likelihood import Point, time_gradient
from .._engine.sample import Sample
from .._inference.influence import Locator

_MAX_ENTRIES = 200_000_000
_CHUNK_CELLS = 2**17
_MIN_ROWS = 256


def check_coupling_size(outcome: Sample, layout: Layout) -> None:
    if layout.groups[0].smooth:
        return
    steps = len(np.unique(outcome.stop[outcome.cause > 0]))
    if outcome.design.time is not None:
        steps = int(outcome.stop.max())
    if steps * layout.size > _MAX_ENTRIES:
        raise ValueError(
            f"The stacked sandwich would pair {steps:,} outcome times with {layout.size:,} "
            f"censoring terms; the limit is {_MAX_ENTRIES:,} pairs. Pass a wider interval=, or "
            'give IPCW a smooth time_model such as "spline".'
        )


@dataclass
class _Part:
    """Rows of one piece within a chunk of people, and where its coefficients sit in theta."""

    evaluation: Evaluation
    positions: Array
    person: Array
    shared: slice
    local: slice
    cells: Array

    @property
    def exog(self) -> Array:
        return self.evaluation.piece.exog[self.positions, 1:]

    @property
    def modifiers(self) -> Array | None:
        modifiers = self.evaluation.piece.modifiers
        return None if modifiers is None else modifiers[self.positions]

    def by_person(self, values: Array, n_people: int) -> Array:
        total = np.zeros((n_people, values.shape[1]))
        add_rows(total, self.person, values)
        return total


class Side:
    """One model, read chunk by chunk."""

    def __init__(self, point: Point, n_rows: int) -> None:
        self.entries = list(point.evaluations())
        self.locator = Locator([entry[-1].piece.rows for entry in self.entries], n_rows)
        self.longest = max((len(entry[-1].step) for entry in self.entries), default=1)

    def pieces(self, rows: Array) -> Iterator[tuple[Evaluation, slice, slice, Array, Array]]:
        """Yield each piece that has any of these rows, its covariate and time coefficients in
        theta, which of the rows it has, and their positions in it."""
        for index, members, positions in self.locator.find(rows):
            group, span, stratum, evaluation = self.entries[index]
            middle, size = span.start + group.n_shared, group.local_shape[1]
            local = slice(middle + stratum.blocks.start * size, middle + stratum.blocks.stop * size)
            yield evaluation, slice(span.start, middle), local, members, positions

    def parts(
        self, rows: Array, person: Array, cells: Callable[[Evaluation, Array], Array]
    ) -> Iterator[_Part]:
        for evaluation, shared, local, members, positions in self.pieces(rows):
            own = cells(evaluation, positions)
            yield _Part(evaluation, positions, person[members], shared, local, own)


def coupling(
    outcome: Point,
    censoring: list[Point],
    person: Array,
    responsive: Callable[[Array, Array], Array | None],
) -> list[Array]:
    """Return outcome coefficients x censoring coefficients, for each censoring model.

    ``responsive`` marks the cells whose weights are not truncated.
    """

    def residuals(evaluation: Evaluation, positions: Array) -> Array:
        cells, piece = evaluation.residual_cells(positions), evaluation.piece
        mask = responsive(piece.rows[positions], piece.intervals)
        return cells if mask is None else cells * mask

    own, others = Side(outcome, len(person)), [Side(point, len(person)) for point in censoring]
    results = [np.zeros((outcome.layout.size, point.layout.size)) for point in censoring]
    longest = max(side.longest for side in (own, *others))
    for rows, codes in _people_chunks(person, max(_CHUNK_CELLS // longest, _MIN_ROWS)):
        lefts = list(own.parts(rows, codes, residuals))
        for other, result in zip(others, results, strict=True):
            for right in other.parts(rows, codes, _slopes):
                _add_pairs(result, lefts, right, int(codes[-1]) + 1)
    return results


def _people_chunks(person: Array, length: int) -> Iterator[tuple[Array, Array]]:
    """Yield the rows of whole people, with those people numbered from zero."""
    order = np.argsort(person, kind="stable")
    codes = np.cumsum(np.diff(person[order], prepend=-1) > 0)
    start = 0
    while start < len(order):
        stop = int(np.searchsorted(codes, codes[min(start + length, len(order)) - 1], side="right"))
        yield order[start:stop], codes[start:stop] - codes[start]
        start = stop


def _slopes(evaluation: Evaluation, positions: Array) -> Array:
    cells = np.zeros((len(positions), len(evaluation.step)))
    steps, terms = evaluation.blocks.terms(positions, 1)
    cells[:, steps] = terms.slope[0]
    return cells


def _increments(right: _Part) -> Iterator[tuple[int, Array]]:
    """Yield each covariate or smooth time coefficient, with its ``g z`` as rows x steps."""
    for column, values in enumerate(right.exog.T, start=right.shared.start):
        yield column, right.cells * values[:, None]
    table, modifiers = right.evaluation.piece.table, right.modifiers
    if table is not None:
        for column, basis in enumerate(table.transpose(2, 1, 0), start=right.local.start):
            yield column, right.cells * (basis if modifiers is None else modifiers @ basis)


def _add_pairs(result: Array, lefts: list[_Part], right: _Part, n_people: int) -> None:
    intervals = right.evaluation.piece.intervals
    earlier = [np.searchsorted(intervals, left.evaluation.piece.intervals) for left in lefts]
    for column, increments in _increments(right):
        derivative = running_total(right.by_person(increments, n_people))
        for left, count in zip(lefts, earlier, strict=True):
            cells = left.cells * derivative.take(count, axis=1).take(left.person, axis=0)
            weights = tracked(np.ones((len(left.person), 1)), left.modifiers)[..., 0]
            result[left.shared, column] += (cells.sum(axis=2) @ left.exog).ravel()
            by_step = (weights @ cells).transpose(2, 0, 1)[..., None]
            result[left.local, column] += time_gradient(
                left.evaluation.piece.table, by_step
            ).ravel()
    if right.evaluation.piece.table is None:
        slopes = right.by_person(right.cells, n_people)
        for left in lefts:
            _add_disjoint(result[:, right.local], left, slopes[left.person], intervals)


def _add_disjoint(result: Array, left: _Part, slopes: Array, intervals: Array) -> None:
    """Add the columns of disjoint censoring times, each of which acts on all later cells."""
    piece = left.evaluation.piece
    first_later = np.searchsorted(piece.intervals, intervals, side="right")
    later = running_total(left.cells[..., ::-1])[..., ::-1].take(first_later, axis=2)
    result[left.shared] += (left.exog.T @ (later * slopes)).reshape(-1, len(intervals))
    pairs = left.cells.transpose(0, 2, 1)[:, None] @ tracked(slopes, left.modifiers)
    pairs *= np.arange(len(piece.intervals))[:, None] >= first_later
    by_step = pairs.transpose(2, 0, 1, 3)
    result[left.local] += time_gradient(piece.table, by_step).reshape(-1, len(intervals))
