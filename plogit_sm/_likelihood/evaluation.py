"""One piece at given coefficients: an engine for the cells survived, plus its events."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from .._arrays import (
    Array,
    ColumnsOfRows,
    Projector,
    Rows,
    add_rows,
    chunks,
    row_products,
    segment_sums,
    stable_order,
)
from .._chebyshev.coordinates import MAX_AXES
from .blocks_engine import BlocksEngine, tracked
from .interpolation_engine import InterpolationEngine
from .links import CellLoss, LossTerms
from .piece import DerivativeTotals, Engine, Piece, cross_columns

_CACHED_ROWS = 512


@dataclass
class EvaluatedPiece:
    """A piece with its row and step predictors; see `piece` for their shapes."""

    piece: Piece
    loss: CellLoss
    row_predictor: Array
    step_predictor: Array
    engine: str
    row_gradient: Array | None = None

    @property
    def blocks_engine(self) -> BlocksEngine:
        return BlocksEngine(self.piece, self.loss, self.row_predictor, self.step_predictor)

    def _engine(self) -> Engine:
        if uses_interpolation(self.piece, len(self.row_predictor), self.engine):
            return InterpolationEngine(
                self.piece,
                self.loss,
                self.row_predictor,
                self.step_predictor,
                self.engine == "auto",
            )
        return self.blocks_engine

    @cached_property
    def event_terms(self) -> LossTerms:
        """The unweighted terms of the cells that end in an event."""
        piece, events = self.piece, self.piece.events
        steps = piece.last[events]
        eta = self.row_predictor[:, events] + self.step_predictor[steps, :, 0].T
        if piece.modifiers is not None:
            eta += np.einsum(
                "njd,nd->jn", self.step_predictor[steps, :, 1:], piece.modifiers[events, 1:]
            )
        return self.loss.with_event(eta, piece.cause[events], piece.certain[steps])

    @cached_property
    def _event_slope(self) -> Array:
        slope = np.zeros(self.row_predictor.shape)
        slope[:, self.piece.events] = self.event_terms.gradient * self.piece.event_weight
        return slope

    def take(self, members: Array) -> "EvaluatedPiece":
        piece, row = self.piece.take(members), self.row_predictor[:, members]
        return EvaluatedPiece(piece, self.loss, row, self.step_predictor, self.engine)

    def sums(self) -> DerivativeTotals:
        """Total every cell at risk."""
        piece, (n_steps, n_causes, n_tracks) = self.piece, self.step_predictor.shape
        width = piece.exog.shape[1] + n_tracks - 1

        def columns(rows: Rows) -> Array:
            tracks = None if piece.modifiers is None else piece.modifiers[rows]
            return row_products(cross_columns(piece, rows), tracks)

        by_row, by_step = self._engine().totals(range(3), columns, width * n_tracks)
        by_step = by_step.reshape(n_steps, len(by_row), width, n_tracks)
        slopes, pairs = slice(1, 1 + n_causes), _pair_positions(n_causes)
        sums = DerivativeTotals(
            float(by_row[0].sum()),
            by_row[slopes],
            by_row[None, 2:] if n_causes == 1 else by_row[pairs],
            by_step[:, slopes, 0].copy(),
            np.ascontiguousarray(by_step[:, pairs].transpose(0, 1, 4, 2, 3)),
        )
        self._add_events(sums)
        self.row_gradient = sums.row_gradient.copy()
        return sums

    def gradient_totals(self, columns: ColumnsOfRows, width: int) -> tuple[Array, Array]:
        """As `Engine.totals` for the slopes, with the events."""
        piece = self.piece
        by_row, by_step = self._engine().totals(range(1, 2), columns, width)
        by_step = np.ascontiguousarray(by_step)
        for part in chunks(len(piece.events), 4096):
            events = piece.events[part]
            slope = self._event_slope[:, events]
            by_row[:, events] += slope
            cells = row_products(slope.T, columns(events))
            add_rows(by_step.reshape(len(by_step), -1), piece.last[events], cells)
        return by_row, by_step

    def gradient_products(self, values: Array) -> tuple[Array, Array]:
        """Total each row's gradient of the loss times its ``values``, which are for all the sample.

        Return covariates x columns for each cause in turn, and steps x causes x tracks x columns.
        """
        piece, width = self.piece, values.shape[1]

        def columns(rows: Rows) -> Array:
            tracks = None if piece.modifiers is None else piece.modifiers[rows]
            return row_products(tracks, values.take(piece.rows[rows], axis=0))

        by_row, by_step = self.gradient_totals(columns, self.step_predictor.shape[2] * width)
        shared = np.zeros((len(by_row), piece.exog.shape[1] - 1, width))
        for rows in chunks(len(piece.rows) if shared.size else 0, 4096):
            left = piece.exog[rows, 1:].T * by_row[:, None, rows]
            shared += left @ values.take(piece.rows[rows], axis=0)
        return shared.reshape(-1, width), by_step.reshape(*self.step_predictor.shape, width)

    def _add_events(self, sums: DerivativeTotals) -> None:
        piece, terms = self.piece, self.event_terms
        n_causes, n_tracks = self.step_predictor.shape[1:]
        sums.loss += float((terms.loss * piece.event_weight).sum())
        for part, starts, steps in piece.event_chunks:
            events, weight = piece.events[part], piece.event_weight[part]
            slope, curvature = terms.gradient[:, part] * weight, terms.hessian[..., part] * weight
            sums.row_gradient[:, events] += slope
            sums.row_hessian[..., events] += curvature
            modifiers = None if piece.modifiers is None else piece.modifiers[events]
            by_step = np.add.reduceat(tracked(slope.T, modifiers), starts, axis=1)
            sums.step_gradient[steps] += by_step.transpose(1, 2, 0)
            weights = tracked(curvature.reshape(-1, len(events)).T, modifiers).transpose(0, 2, 1)
            weights, columns = weights.reshape(-1, len(events)), cross_columns(piece, events)
            cross = segment_sums(weights, np.arange(len(events)), starts, columns)
            cross = cross.reshape(n_tracks, n_causes, n_causes, len(steps), -1)
            sums.step_hessian[steps] += cross.transpose(3, 1, 0, 2, 4)

    def scores(self, shared: Array, local: Array) -> Projector:
        """Return a function from ascending rows to their scores times m directions.

        ``shared`` is causes x covariates x m; ``local`` is the stratum's blocks x size x m.
        """
        piece, row_slope = self.piece, self.row_gradient
        if row_slope is None:
            row_slope = self._engine().totals(range(1, 2), None, 0)[0] + self._event_slope
            self.row_gradient = row_slope
        n_causes, _, width = shared.shape
        right = -shared.reshape(-1, width)
        if piece.time_table is None:
            over_time = self.gradient_projector(-local[:, :, None, :])
        else:
            per_cause = np.einsum("kdq,jc->kjdcq", piece.time_table, np.eye(n_causes))
            over_time = self.gradient_projector(
                per_cause.reshape(*self.step_predictor.shape, local.shape[1])
            )
            right = np.vstack([right, -local[0]])

        def project(rows: Array) -> Array:
            exog = piece.exog.take(rows, axis=0)[:, 1:]
            left = row_products(row_slope[:, rows].T, exog)
            if piece.time_table is not None:
                return np.hstack([left, over_time(rows)]) @ right
            result = over_time(rows)
            for part in chunks(len(rows) if left.shape[1] else 0, _CACHED_ROWS):
                result[part] += left[part] @ right
            return result

        return project

    def gradient_projector(self, directions: Array) -> Projector:
        """As `Engine.projector`, with the events."""
        piece, survived = self.piece, self._engine().projector(directions)

        def project(rows: Array) -> Array:
            result = survived(rows)
            positions = piece.cause[rows].nonzero()[0]
            events = rows[positions]
            for cause, track in np.ndindex(directions.shape[1:3]):
                slope = self._event_slope[cause, events]
                if piece.modifiers is not None:
                    slope *= piece.modifiers[events, track]
                part = directions[:, cause, track][piece.last[events]]
                part *= slope[:, None]
                part += result.take(positions, axis=0)
                result[positions] = part
            return result

        return project

    def residual_cells(self, rows: Array, n_steps: int | None = None) -> Array:
        """Return minus the weighted slope of every cell, as causes x rows x the first steps."""
        piece = self.piece
        cells = np.zeros(
            (
                len(self.row_predictor),
                len(rows),
                len(self.step_predictor) if n_steps is None else n_steps,
            )
        )
        steps, terms = self.blocks_engine.weighted_terms(rows, 1)
        cells[..., steps] = terms.gradient * -piece.weight[rows, None]
        positions = piece.cause[rows].nonzero()[0]
        events = rows[positions]
        cells[:, positions, piece.last[events]] = -self._event_slope[:, events]
        return cells

    def survival_only(self, before_entry: bool = False) -> tuple[Array, "EvaluatedPiece"]:
        """Return rows, and them without weights or events; perhaps in the steps before entry."""
        piece, members = self.piece, np.arange(len(self.piece.rows))
        if before_entry:
            members = stable_order(piece.first)[np.count_nonzero(piece.first == 0) :]
            piece = replace(piece.take(members), last=piece.first[members], first=0 * members)
        plain = replace(piece, weight=np.ones(len(members)), cause=0 * piece.cause, cell_weights=())
        row = self.row_predictor[:, members] if before_entry else self.row_predictor
        return members, EvaluatedPiece(plain, self.loss, row, self.step_predictor, self.engine)

    def survival_loss(self, before_entry: bool = False) -> Array:
        """Return minus the log-probability of the steps that each row survives, or skips."""
        total, (members, plain) = np.zeros(len(self.piece.rows)), self.survival_only(before_entry)
        if len(members):
            total[members] = plain._engine().totals(range(1), None, 0)[0][0]
        return total


@cache
def _pair_positions(n_causes: int) -> Array:
    """Find each entry of the curvature in `LossTerms.listed`."""
    positions = np.zeros((n_causes, n_causes), dtype=int)
    upper = np.triu_indices(n_causes)
    positions[upper] = positions.T[upper] = 1 + n_causes + np.arange(len(upper[0]))
    return positions


def uses_interpolation(piece: Piece, n_causes: int, engine: str) -> bool:
    """Choose an engine. ``auto`` compares rough costs, in units of one direct cell."""
    if engine == "blocks" or n_causes > MAX_AXES or not all(w.smooth for w in piece.cell_weights):
        return False
    n_axes = n_causes + (piece.modifiers is not None)
    cost = 20_000 + 20 * len(piece.rows) + 30 * len(piece.intervals)
    return engine == "interpolate" or piece.n_cells > cost * n_axes**2
