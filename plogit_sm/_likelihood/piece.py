"""The unit of work for both engines, and the sums that are made of it.

A *piece* is some rows that share their steps and their time terms. A *step* is an interval whose
hazard the model estimates. Row i has, for cause j at step k, the linear predictor::

    eta_ikj = a_ij + sum_d m_id b_kjd

    a    row_predictor   (causes, rows)               x_i beta_j + offset_i
    m    modifiers       (rows, modifiers)            1, then what interacts with time
    b    step_predictor  (steps, causes, modifiers)   s_kd gamma_j

Without covariates x time, the axis of modifiers has the length one.

See "The model" in docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array, ColumnsOfRows, Projector, RowAndStepTotals, Rows, chunks, run_starts
from .._chebyshev.expansion import ChebyshevExpansion
from .sample import CellWeights

_EVENTS_PER_CHUNK = 16384


class EventChunk(NamedTuple):
    """Some consecutive events of a piece, in runs that share a step.

    Attributes
    ----------
    part : slice
        Which of `Piece.events` these are.
    starts, steps : (runs,)
        Where each run begins within the chunk, and its step.
    """

    part: slice
    starts: Array
    steps: Array


class WeightedPart(NamedTuple):
    """Some rows of a piece whose cell weights have one expansion.

    Attributes
    ----------
    members : (rows,)
        Their ascending positions in the whole piece.
    piece : Piece
        Those rows alone, without their covariates.
    weights : ChebyshevExpansion or None
        The product of their cell weights. It is None for rows that must be evaluated directly.
    """

    members: Array
    piece: "Piece"
    weights: ChebyshevExpansion | None


@dataclass(frozen=True)
class Piece:
    """Rows of one stratum that share a time table, in ascending order of ``last``.

    Attributes
    ----------
    stratum : int
        The stratum's code.
    rows : (rows,)
        The rows' positions in their `Sample`. Methods take positions within the piece.
    exog : (rows, 1 + covariates)
        A column of ones, and then the centred and scaled covariates x_i.
    offset : (rows,) or None
    first, last : (rows,)
        A row survives the steps ``first <= k < last``.
    cause : (rows,)
        Zero for no event. Otherwise the row has an event of this cause at step ``last``.
    weight : (rows,)
        The part of the weight w_ik that is the same at every step.
    modifiers : (rows, modifiers) or None
        The modifiers m. None stands for a single column of ones.
    time_table : (steps, modifiers, time terms) or None
        The time terms s_kd. It is None under disjoint time.
    intervals : (steps,)
        The interval of each step.
    certain : (steps,) bool
        Marks the steps that nobody survives.
    cell_weights
        The factors of w_ik that change from step to step.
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
        """The positions of the rows that end in an event."""
        return self.cause.nonzero()[0]

    @cached_property
    def event_weight(self) -> Array:
        """The whole weight w_ik of each event's cell."""
        weight = self.weight[self.events]
        for factor in self.cell_weights:
            weight = weight * factor.at_event(self.rows[self.events])
        return weight

    @cached_property
    def event_chunks(self) -> list[EventChunk]:
        event_chunks = []
        for part in chunks(len(self.events), _EVENTS_PER_CHUNK):
            steps = self.last[self.events[part]]
            starts = run_starts(steps)
            event_chunks.append(EventChunk(part, starts, steps[starts]))
        return event_chunks

    @cached_property
    def has_delayed_entry(self) -> bool:
        return bool(self.first.any())

    @cached_property
    def n_cells(self) -> int:
        return int((self.last - self.first).sum()) + len(self.events)

    # Cell weights do not change between Newton's iterations, so each engine keeps its work on
    # them here. These are not fields, so that a changed copy of a piece starts with empty caches.

    @cached_property
    def cached_tile_weights(self) -> dict[tuple[int, int], Array]:
        """The blocks engine's cell weights, by the start and the stop of a tile's rows."""
        return {}

    @cached_property
    def cached_weighted_parts(self) -> dict[bool, list[WeightedPart]]:
        """The interpolation engine's expansions of the cell weights, by ``only_if_cheaper``."""
        return {}

    def take(self, members: Array) -> "Piece":
        """Return the piece of the rows at these positions."""
        return replace(
            self,
            rows=self.rows[members],
            exog=self.exog[members],
            offset=None if self.offset is None else self.offset[members],
            first=self.first[members],
            last=self.last[members],
            cause=self.cause[members],
            weight=self.weight[members],
            modifiers=self.modifiers_of(members),
        )

    def modifiers_of(self, rows: Rows) -> Array | None:
        return None if self.modifiers is None else self.modifiers[rows]


def cross_columns(piece: Piece, rows: Rows) -> Array:
    """Return ``q_i = (1, x_i, m_i1, m_i2, ...)``, the columns of the Hessian's sums by step."""
    if piece.modifiers is None:
        return piece.exog[rows]
    return np.hstack([piece.exog[rows], piece.modifiers[rows, 1:]])


@dataclass
class DerivativeTotals:
    """The sums over a piece's cells from which its score and its information follow.

    Below, g and v are a cell's gradient and Hessian, and ``W_ik = w_ik R_ik``.
    See "The model" in docs/method.md.

    Attributes
    ----------
    loss : float
        ``sum_ik W_ik loss_ik``.
    row_gradient : (causes, rows)
        ``sum_k W_ik g_ikj``.
    row_hessian : (causes, causes, rows)
        ``sum_k W_ik v_ikjl``.
    step_gradient : (steps, causes, modifiers)
        ``sum_i W_ik g_ikj m_id``, at ``[k, j, d]``.
    step_hessian : (steps, causes, modifiers, causes, columns)
        ``sum_i W_ik v_ikjl m_id q_i``, at ``[k, j, d, l]``, where q_i are the `cross_columns`.
    """

    loss: float
    row_gradient: Array
    row_hessian: Array
    step_gradient: Array
    step_hessian: Array


class Engine(Protocol):
    """A way to total a loss over the cells that a piece's rows survive, with their weights W_ik.

    See "The two engines" in docs/method.md.
    """

    def totals(self, orders: range, columns: ColumnsOfRows | None, width: int) -> RowAndStepTotals:
        """Total each function f of ``LossTerms.listed(orders)``, by row and by step::

            by_row  = sum_k W_ik f_ik
            by_step = sum_i W_ik f_ik q_i

        ``columns`` gives q, as (rows, width), or is None if only the sums by row are wanted.

        An engine may skip the sums by step that nothing reads. Those are the loss's; and, if the
        Hessian is among the orders, the gradient's beyond one column for each modifier.
        """

    def projector(self, directions: Array) -> Projector:
        """Return a function that gives ``sum_kjd W_ik g_ikj m_id y_kjd`` for some rows i.

        ``directions`` is y, of the shape (steps, causes, modifiers, directions). The function
        returns (rows, directions).
        """
