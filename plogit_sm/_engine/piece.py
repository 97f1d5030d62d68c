"""The unit of work for both engines: rows that share one axis of steps.

A step is an interval whose hazard the model estimates. Row i has, for cause j at step k,
the predictor ``row[j, i] + step[k, j] @ modifiers[i]``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .arrays import Array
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
    table: Array | None
    intervals: Array
    certain: Array
    cell_weights: tuple[CellWeights, ...] = ()

    @cached_property
    def events(self) -> Array:
        return self.cause.nonzero()[0]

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
    def delayed(self) -> bool:
        return bool(self.first.any())

    @cached_property
    def n_cells(self) -> int:
        return int((self.last - self.first).sum()) + len(self.events)

    @property
    def separable(self) -> bool:
        """Whether each cell depends on one number per row and one per step."""
        return self.modifiers is None and not self.cell_weights

    def take(self, members: Array) -> "Piece":
        names = ("rows", "exog", "offset", "first", "last", "cause", "weight", "modifiers")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[members] for k, v in columns.items() if v is not None})


class Sums:
    """Weighted totals of a loss's terms, by row and by step.

    ``cross[k, j, d, c]`` totals curvature (j, c) times modifier d times ``exog``.
    """

    def __init__(self, piece: Piece, step: Array) -> None:
        n_steps, n_causes, n_tracks = step.shape
        n_rows, width = piece.exog.shape
        self.loss = 0.0
        self.row_slope = np.zeros((n_causes, n_rows))
        self.row_curvature = np.zeros((n_causes, n_causes, n_rows))
        self.step_slope = np.zeros(step.shape)
        # Modifiers after the first follow exog, so that one product serves both.
        self.cross = np.zeros((n_steps, n_causes, n_tracks, n_causes, width + n_tracks - 1))


Projector = Callable[[Array], Array]


class Engine(Protocol):
    """Sums over the cells that a piece's rows survive."""

    def accumulate(self, sums: Sums) -> None:
        """Add those cells to ``sums``."""

    def projector(self, directions: Array) -> Projector:
        """Return a function from ascending rows to their weighted slopes times ``directions``.

        ``directions`` is steps x causes x tracks x m; the function gives rows x m.
        """
