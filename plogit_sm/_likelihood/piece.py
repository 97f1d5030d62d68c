"""The unit of work for both engines: rows that share one axis of steps.

A step is an interval whose hazard the model estimates. Row i has, for cause j at step k,
the predictor ``row[j, i] + step[k, j] @ modifiers[i]``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._arrays import Array, ColumnsOfRows, Projector, Rows, chunks, run_starts
from .sample import CellWeights


@dataclass(frozen=True)
class Piece:
    """Rows that survive the steps ``first <= k < last``, in ascending order of ``last``.

    A row with a ``cause`` has its event at step ``last``. ``exog`` is conditioned, and
    opens with a column of ones.
    """

    stratum: int
    rows: Array
    exog: Array
    offset: Array | None
    first: Array
    last: Array
    cause: Array
    weight: Array
    modifiers: Array | None
    time_table: Array | None
    intervals: Array
    certain: Array
    cell_weights: tuple[CellWeights, ...] = ()

    @cached_property
    def events(self) -> Array:
        return self.cause.nonzero()[0]

    @cached_property
    def event_chunks(self) -> list[tuple[slice, Array, Array]]:
        """Cut the events into chunks. Give where each step begins in a chunk, and those steps."""
        found = []
        for part in chunks(len(self.events), 16384):
            steps = self.last[self.events[part]]
            starts = run_starts(steps)
            found.append((part, starts, steps[starts]))
        return found

    @cached_property
    def event_weight(self) -> Array:
        weight = self.weight[self.events]
        for factor in self.cell_weights:
            weight = weight * factor.at_event(self.rows[self.events])
        return weight

    @cached_property
    def kept_weights(self) -> dict[object, Array]:
        """The cell weights of the blocks engine's tiles, by their rows."""
        return {}

    @cached_property
    def has_delayed_entry(self) -> bool:
        return bool(self.first.any())

    @cached_property
    def n_cells(self) -> int:
        return int((self.last - self.first).sum()) + len(self.events)

    @cached_property
    def weighted_parts(self) -> dict[bool, list[Any]]:
        """The interpolating engine's expansions of the cell weights, which no pass changes."""
        return {}

    def take(self, members: Array) -> "Piece":
        names = ("rows", "exog", "offset", "first", "last", "cause", "weight", "modifiers")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[members] for k, v in columns.items() if v is not None})


@dataclass
class DerivativeTotals:
    """Weighted totals of a loss's terms, by row and by step.

    ``cross[k, j, d, c]`` totals curvature (j, c) times modifier d times `cross_columns`.
    """

    loss: float
    row_gradient: Array
    row_hessian: Array
    step_gradient: Array
    step_hessian: Array


class Engine(Protocol):
    """Weighted sums over the cells that a piece's rows survive."""

    def totals(
        self, orders: range, columns: ColumnsOfRows | None, width: int
    ) -> tuple[Array, Array]:
        """Total the functions of `LossTerms.listed`.

        Return them as functions x rows; and times ``columns``, as steps x functions x width.
        The second may lack the loss; beside the curvature, slopes need only a column a track.
        """

    def projector(self, directions: Array) -> Projector:
        """Return a function from ascending rows to their weighted slopes times ``directions``.

        ``directions`` is steps x causes x tracks x m; the function gives rows x m.
        """


def cross_columns(piece: Piece, rows: Rows) -> Array:
    """Return the columns that ``Sums.cross`` totals, for these rows."""
    if piece.modifiers is None:
        return piece.exog[rows]
    return np.hstack([piece.exog[rows], piece.modifiers[rows, 1:]])
