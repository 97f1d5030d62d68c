"""The sums over one piece's cells, at given coefficients.

Every sum here has two parts. An engine totals the cells that are survived. The cells with an
event, of which a row has at most one, are then evaluated and added directly.

The symbols are those of `piece`: g and v are a cell's gradient and Hessian in its linear
predictor, m are the modifiers, and ``W_ik = w_ik R_ik``.

See "The model" in docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from .._arrays import (
    Array,
    ColumnsOfRows,
    Projector,
    RowAndStepTotals,
    Rows,
    add_rows,
    chunks,
    order_of_positive,
    row_products,
    segment_sums,
)
from .._chebyshev.coordinates import MAX_AXES
from .blocks_engine import BlocksEngine
from .interpolation_engine import InterpolationEngine
from .links import ALL_ORDERS, GRADIENT, GRADIENT_ONLY, LOSS_ONLY, CellLoss, LossTerms
from .piece import DerivativeTotals, Engine, Piece, cross_columns

_CHUNK = 4096
# Scores can have thousands of directions, so fewer of their rows fit the cache.
_SCORE_CHUNK = 512

# The rough cost of interpolating along one axis, in units of one cell of the blocks engine.
_COST_PER_PIECE = 20_000
_COST_PER_ROW = 20
_COST_PER_STEP = 30


def uses_interpolation(piece: Piece, n_causes: int, engine: str) -> bool:
    """Decide whether a piece goes to the interpolation engine, under the user's ``engine``.

    See "The two engines" in docs/method.md.
    """
    possible = n_causes <= MAX_AXES and all(weights.smooth for weights in piece.cell_weights)
    if engine == "blocks" or not possible:
        return False
    if engine == "interpolate":
        return True
    n_axes = n_causes if piece.modifiers is None else n_causes + 1
    cost = _COST_PER_PIECE + _COST_PER_ROW * len(piece.rows) + _COST_PER_STEP * len(piece.intervals)
    return piece.n_cells > cost * n_axes**2


@dataclass
class EvaluatedPiece:
    """A piece with its linear predictors, ``eta_ikj = a_ij + sum_d m_id b_kjd``.

    Attributes
    ----------
    piece : Piece
    loss : CellLoss
        The model's link, or any other function of the cells that is to be totalled.
    row_predictor : (causes, rows)
        a.
    step_predictor : (steps, causes, modifiers)
        b. It is minus infinity where a hazard is zero.
    engine : {"auto", "blocks", "interpolate"}
    row_gradient : (causes, rows) or None
        ``sum_k W_ik g_ikj``, once `sums` or `scores` has computed it. Keeping it saves the
        sandwich a pass over the cells.
    """

    piece: Piece
    loss: CellLoss
    row_predictor: Array
    step_predictor: Array
    engine: str
    row_gradient: Array | None = None

    def take(self, members: Array) -> "EvaluatedPiece":
        """Return the same for the rows at these ascending positions."""
        return replace(
            self,
            piece=self.piece.take(members),
            row_predictor=self.row_predictor[:, members],
            row_gradient=None,
        )

    @property
    def blocks_engine(self) -> BlocksEngine:
        """The engine that can show single cells, whichever engine makes the sums."""
        return BlocksEngine(self.piece, self.loss, self.row_predictor, self.step_predictor)

    def _chosen_engine(self) -> Engine:
        if not uses_interpolation(self.piece, len(self.row_predictor), self.engine):
            return self.blocks_engine
        return InterpolationEngine(
            self.piece,
            self.loss,
            self.row_predictor,
            self.step_predictor,
            only_if_cheaper=self.engine == "auto",
        )

    @cached_property
    def event_terms(self) -> LossTerms:
        """The unweighted terms of the cells that end in an event, in the order of the events."""
        piece = self.piece
        events = piece.events
        steps = piece.last[events]
        eta = self.row_predictor[:, events] + self.step_predictor[steps, :, 0].T
        if piece.modifiers is not None:
            effects = self.step_predictor[steps, :, 1:]
            eta += np.einsum("ijd,id->ji", effects, piece.modifiers[events, 1:])
        return self.loss.with_event(eta, piece.cause[events], piece.certain[steps])

    @cached_property
    def _event_gradient(self) -> Array:
        """The weighted gradient of each row's event, as (causes, rows); zero without an event."""
        gradient = np.zeros(self.row_predictor.shape)
        gradient[:, self.piece.events] = self.event_terms.gradient * self.piece.event_weight
        return gradient

    def sums(self) -> DerivativeTotals:
        """Return the loss and the four sums by row and by step, over every cell at risk."""
        totals = self._sums_without_events()
        self._add_events(totals)
        self.row_gradient = totals.row_gradient.copy()
        return totals

    def _sums_without_events(self) -> DerivativeTotals:
        piece = self.piece
        n_steps, n_causes, n_modifiers = self.step_predictor.shape
        n_columns = piece.exog.shape[1] + n_modifiers - 1

        def columns(rows: Rows) -> Array:
            """Return every product q_i m_id. Since q_i opens with 1, the first are just m_id."""
            return row_products(cross_columns(piece, rows), piece.modifiers_of(rows))

        engine = self._chosen_engine()
        by_row, by_step = engine.totals(ALL_ORDERS, columns, n_columns * n_modifiers)
        by_step = by_step.reshape(n_steps, len(by_row), n_columns, n_modifiers)

        # The functions are listed as the loss, each g_j, and each v_jl with j <= l.
        gradients = slice(1, 1 + n_causes)
        hessians = _hessian_positions(n_causes)
        # From [k, j, l, column, d] to [k, j, d, l, column].
        step_hessian = by_step[:, hessians].transpose(0, 1, 4, 2, 3)
        return DerivativeTotals(
            loss=float(by_row[0].sum()),
            row_gradient=by_row[gradients],
            # With one cause, a view serves and saves a copy.
            row_hessian=by_row[None, 2:] if n_causes == 1 else by_row[hessians],
            step_gradient=by_step[:, gradients, 0].copy(),
            step_hessian=np.ascontiguousarray(step_hessian),
        )

    def _add_events(self, totals: DerivativeTotals) -> None:
        """Add each event's cell to the sums of its row and of its step."""
        piece = self.piece
        terms = self.event_terms
        _, n_causes, n_modifiers = self.step_predictor.shape
        totals.loss += float((terms.loss * piece.event_weight).sum())
        for part, starts, steps in piece.event_chunks:
            events = piece.events[part]
            modifiers = piece.modifiers_of(events)
            gradient = terms.gradient[:, part] * piece.event_weight[part]
            hessian = terms.hessian[..., part] * piece.event_weight[part]
            totals.row_gradient[:, events] += gradient
            totals.row_hessian[..., events] += hessian

            # sum_i W g_ij m_id, at [d, j, k].
            by_step = np.add.reduceat(_times_modifiers(gradient, modifiers), starts, axis=-1)
            totals.step_gradient[steps] += by_step.transpose(2, 1, 0)

            # sum_i W_ik v_ikjl m_id q_i, at [d, j, l, k].
            factors = _times_modifiers(hessian.reshape(-1, len(events)), modifiers)
            by_step = segment_sums(
                weights=factors.reshape(-1, len(events)),
                order=np.arange(len(events)),
                starts=starts,
                values=cross_columns(piece, events),
            )
            by_step = by_step.reshape(n_modifiers, n_causes, n_causes, len(steps), -1)
            totals.step_hessian[steps] += by_step.transpose(3, 1, 0, 2, 4)

    def gradient_totals(self, columns: ColumnsOfRows, width: int) -> RowAndStepTotals:
        """Total the gradient over every cell at risk. ``columns`` gives any q, as (rows, width).

        Returns
        -------
        by_row : (causes, rows)
            ``sum_k W_ik g_ikj``.
        by_step : (steps, causes, width)
            ``sum_i W_ik g_ikj q_i``.
        """
        piece = self.piece
        by_row, by_step = self._chosen_engine().totals(GRADIENT_ONLY, columns, width)
        # The reshape below must be a view.
        by_step = np.ascontiguousarray(by_step)
        for part in chunks(len(piece.events), _CHUNK):
            events = piece.events[part]
            gradient = self._event_gradient[:, events]
            by_row[:, events] += gradient
            products = row_products(gradient.T, columns(events))
            add_rows(by_step.reshape(len(by_step), -1), piece.last[events], products)
        return RowAndStepTotals(by_row, by_step)

    def gradient_products(self, values: Array) -> tuple[Array, Array]:
        """Total the gradient of each row's loss, which is minus its score, times its ``values``.

        Parameters
        ----------
        values : (rows of the whole sample, columns)

        Returns
        -------
        by_covariate : (causes * covariates, columns)
            The gradient in beta: ``sum_ik W_ik g_ikj x_i values_i``.
        by_step : (steps, causes, modifiers, columns)
            The gradient in the step predictor: ``sum_i W_ik g_ikj m_id values_i``.
        """
        piece = self.piece
        _, n_causes, n_modifiers = self.step_predictor.shape
        n_covariates = piece.exog.shape[1] - 1
        width = values.shape[1]

        def columns(rows: Rows) -> Array:
            return row_products(piece.modifiers_of(rows), values.take(piece.rows[rows], axis=0))

        by_row, by_step = self.gradient_totals(columns, n_modifiers * width)
        by_covariate = np.zeros((n_causes, n_covariates, width))
        if by_covariate.size:
            for rows in chunks(len(piece.rows), _CHUNK):
                gradient = piece.exog[rows, 1:].T * by_row[:, None, rows]
                by_covariate += gradient @ values.take(piece.rows[rows], axis=0)
        return by_covariate.reshape(-1, width), by_step.reshape(*self.step_predictor.shape, width)

    def gradient_projector(self, directions: Array) -> Projector:
        """Return a function that gives ``sum_kjd W_ik g_ikj m_id y_kjd``, events included.

        ``directions`` is y, of the shape (steps, causes, modifiers, directions). The function
        takes ascending positions of rows i, and returns (rows, directions).
        """
        piece = self.piece
        _, n_causes, n_modifiers, _ = directions.shape
        project_without_events = self._chosen_engine().projector(directions)

        def project(rows: Array) -> Array:
            result = project_without_events(rows)
            with_event = piece.cause[rows].nonzero()[0]
            events = rows[with_event]
            for cause, modifier in np.ndindex(n_causes, n_modifiers):
                gradient = self._event_gradient[cause, events]
                if piece.modifiers is not None:
                    gradient *= piece.modifiers[events, modifier]
                products = directions[:, cause, modifier][piece.last[events]]
                products *= gradient[:, None]
                products += result.take(with_event, axis=0)
                result[with_event] = products
            return result

        return project

    def scores(self, shared: Array, local: Array) -> Projector:
        """Return a function that gives some rows' scores times some directions y::

            psi_i y = - sum_j row_gradient_ij x_i y_(beta_j)
                      - sum_kjd W_ik g_ikj m_id s_kd y_(gamma_j)

        Parameters
        ----------
        shared : (causes, covariates, directions)
            The part of y in beta.
        local : (the stratum's blocks, block size, directions)
            The part of y in gamma.
        """
        if self.row_gradient is None:
            without_events = self._chosen_engine().totals(GRADIENT_ONLY, None, 0).by_row
            self.row_gradient = without_events + self._event_gradient
        row_gradient = self.row_gradient
        piece = self.piece
        n_causes, n_covariates, n_directions = shared.shape
        minus_y_beta = -shared.reshape(-1, n_directions)

        def gradient_in_beta(rows: Array) -> Array:
            return row_products(row_gradient[:, rows].T, piece.exog.take(rows, axis=0)[:, 1:])

        if piece.time_table is not None:
            # Smooth time has few coefficients, so each row's whole gradient is formed first.
            # The directions for that are the derivatives of b_kjd in each entry of gamma.
            derivatives = np.einsum("kds,jl->kjdls", piece.time_table, np.eye(n_causes))
            gradient_in_gamma = self.gradient_projector(
                derivatives.reshape(*self.step_predictor.shape, local.shape[1])
            )
            minus_y = np.vstack([minus_y_beta, -local[0]])
            return lambda rows: (
                np.hstack([gradient_in_beta(rows), gradient_in_gamma(rows)]) @ minus_y
            )

        # Disjoint time has a coefficient for each step, so y goes into the sum over the steps.
        time_part = self.gradient_projector(-local[:, :, None, :])

        def project(rows: Array) -> Array:
            result = time_part(rows)
            if n_covariates:
                gradient = gradient_in_beta(rows)
                for part in chunks(len(rows), _SCORE_CHUNK):
                    result[part] += gradient[part] @ minus_y_beta
            return result

        return project

    def residual_cells(self, rows: Array, n_steps: int | None = None) -> Array:
        """Return ``-W_ik g_ikj``, which under the logit is the weighted residual Y - h.

        The result is (causes, rows, steps). ``n_steps`` may cut off steps that no row reaches.
        """
        piece = self.piece
        if n_steps is None:
            n_steps = len(self.step_predictor)
        cells = np.zeros((len(self.row_predictor), len(rows), n_steps))
        steps, terms = self.blocks_engine.weighted_terms(rows, GRADIENT)
        cells[..., steps] = terms.gradient * -piece.weight[rows, None]
        with_event = piece.cause[rows].nonzero()[0]
        events = rows[with_event]
        cells[:, with_event, piece.last[events]] = -self._event_gradient[:, events]
        return cells

    def survival_only(self, before_entry: bool = False) -> tuple[Array, "EvaluatedPiece"]:
        """Return the positions of some rows, and those rows without their weights or events.

        These are normally all the rows. With ``before_entry`` they are the rows that enter late,
        and each is at risk in the steps before its entry in place of its own.
        """
        piece = self.piece
        row_predictor = self.row_predictor
        if before_entry:
            members = order_of_positive(piece.first)
            entrants = piece.take(members)
            piece = replace(entrants, first=np.zeros_like(members), last=entrants.first)
            row_predictor = row_predictor[:, members]
        else:
            members = np.arange(len(piece.rows))
        piece = replace(
            piece, weight=np.ones(len(members)), cause=np.zeros_like(piece.cause), cell_weights=()
        )
        return members, replace(self, piece=piece, row_predictor=row_predictor, row_gradient=None)

    def survival_loss(self, before_entry: bool = False) -> Array:
        """Return minus the log of each row's probability of surviving the steps that it survives.

        With ``before_entry``, it is for the steps before the row's entry.
        """
        losses = np.zeros(len(self.piece.rows))
        members, survivors = self.survival_only(before_entry)
        if len(members):
            losses[members] = survivors._chosen_engine().totals(LOSS_ONLY, None, 0).by_row[0]
        return losses


def _times_modifiers(values: Array, modifiers: Array | None) -> Array:
    """Multiply (functions, rows) by each modifier, which gives (modifiers, functions, rows)."""
    return values[None] if modifiers is None else modifiers.T[:, None, :] * values


@cache
def _hessian_positions(n_causes: int) -> Array:
    """Return the position of each v_jl in ``LossTerms.listed(ALL_ORDERS)``: (causes, causes)."""
    upper = np.triu_indices(n_causes)
    listed = 1 + n_causes + np.arange(len(upper[0]))
    positions = np.zeros((n_causes, n_causes), dtype=int)
    positions[upper] = listed
    positions.T[upper] = listed
    return positions
