"""One piece at given coefficients: an engine for the cells survived, plus its events."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, chunks, run_starts, segment_sums
from .blocks import Blocks, cross_columns, row_blocks, tracked
from .interpolate import Interpolation
from .links import Loss, Terms
from .piece import Engine, Piece, Projector, Sums


@dataclass
class Evaluation:
    """A piece with its row and step predictors; see `piece` for their shapes."""

    piece: Piece
    loss: Loss
    row: Array
    step: Array
    engine: str
    row_slope: Array | None = None

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.piece, self.loss, self.row, self.step)

    def _engine(self) -> Engine:
        if uses_interpolation(self.piece, len(self.row), self.engine):
            return Interpolation(self.piece, self.loss, self.row, self.step, self.engine == "auto")
        return self.blocks

    @cached_property
    def event_terms(self) -> Terms:
        """The unweighted terms of the cells that end in an event."""
        piece, events = self.piece, self.piece.events
        steps = piece.last[events]
        eta = self.row[:, events] + self.step[steps, :, 0].T
        if piece.modifiers is not None:
            eta += np.einsum("njd,nd->jn", self.step[steps, :, 1:], piece.modifiers[events, 1:])
        return self.loss.event(eta, piece.cause[events], piece.certain[steps])

    @cached_property
    def _event_slope(self) -> Array:
        slope = np.zeros(self.row.shape)
        slope[:, self.piece.events] = self.event_terms.slope * self.piece.event_weight
        return slope

    def sums(self) -> Sums:
        """Total every cell at risk."""
        sums = Sums(self.piece, self.step)
        self._engine().accumulate(sums)
        self._add_events(sums)
        self.row_slope = sums.row_slope
        return sums

    def _add_events(self, sums: Sums) -> None:
        piece, terms = self.piece, self.event_terms
        n_causes, n_tracks = self.step.shape[1:]
        sums.loss += float((terms.loss * piece.event_weight).sum())
        for part in chunks(len(piece.events), 16384):
            events, weight = piece.events[part], piece.event_weight[part]
            slope, curvature = terms.slope[:, part] * weight, terms.curvature[..., part] * weight
            sums.row_slope[:, events] += slope
            sums.row_curvature[..., events] += curvature
            modifiers = None if piece.modifiers is None else piece.modifiers[events]
            starts = run_starts(piece.last[events])
            steps = piece.last[events[starts]]
            by_step = np.add.reduceat(tracked(slope.T, modifiers), starts, axis=1)
            sums.step_slope[steps] += by_step.transpose(1, 2, 0)
            weights = tracked(curvature.reshape(-1, len(events)).T, modifiers).transpose(0, 2, 1)
            weights, columns = weights.reshape(-1, len(events)), cross_columns(piece, events)
            cross = segment_sums(weights, np.arange(len(events)), starts, columns)
            cross = cross.reshape(n_tracks, n_causes, n_causes, len(steps), -1)
            sums.cross[steps] += cross.transpose(3, 1, 0, 2, 4)

    def scores(self, shared: Array, local: Array) -> Projector:
        """Return a function from ascending rows to their scores times m directions.

        ``shared`` is causes x covariates x m; ``local`` is the stratum's blocks x size x m.
        """
        piece, row_slope = self.piece, self.row_slope
        assert row_slope is not None
        n_causes, _, width = shared.shape
        right = -shared.reshape(-1, width)
        if piece.table is None:
            over_time = self._projector(-local[:, :, None, :])
        else:
            per_cause = np.einsum("kdq,jc->kjdcq", piece.table, np.eye(n_causes))
            over_time = self._projector(per_cause.reshape(*self.step.shape, local.shape[1]))
            right = np.vstack([right, -local[0]])

        def project(rows: Array) -> Array:
            exog = piece.exog.take(rows, axis=0)[:, 1:]
            left = [slope[rows, None] * exog for slope in row_slope]
            if piece.table is not None:
                return np.hstack([*left, over_time(rows)]) @ right
            result = over_time(rows)
            result += np.hstack(left) @ right
            return result

        return project

    def _projector(self, directions: Array) -> Projector:
        piece, survived = self.piece, self._engine().projector(directions)

        def project(rows: Array) -> Array:
            result = survived(rows)
            positions = piece.cause[rows].nonzero()[0]
            events = rows[positions]
            for cause, track in np.ndindex(directions.shape[1:3]):
                slope = self._event_slope[cause, events]
                if piece.modifiers is not None:
                    slope *= piece.modifiers[events, track]
                part = directions[piece.last[events], cause, track]
                part *= slope[:, None]
                result[positions] += part
            return result

        return project

    def residual_cells(self, rows: Array, n_steps: int | None = None) -> Array:
        """Return minus the weighted slope of every cell, as causes x rows x the first steps."""
        piece = self.piece
        cells = np.zeros((len(self.row), len(rows), len(self.step) if n_steps is None else n_steps))
        steps, terms = self.blocks.weighted_terms(rows, 1)
        cells[..., steps] = terms.slope * -piece.weight[rows, None]
        positions = piece.cause[rows].nonzero()[0]
        events = rows[positions]
        cells[:, positions, piece.last[events]] = -self._event_slope[:, events]
        return cells

    def survival_loss(self) -> Array:
        """Return minus the log-probability of the steps that each row survives."""
        blocks = self.blocks
        total = np.zeros(len(self.piece.rows))
        for rows in row_blocks(self.piece.first, self.piece.last):
            total[rows] = blocks.terms(rows, 0)[1].loss.sum(axis=1)
        return total


def uses_interpolation(piece: Piece, n_causes: int, engine: str) -> bool:
    """Choose an engine. ``auto`` compares rough costs, in units of one direct cell."""
    if engine == "blocks" or n_causes > 1 or not piece.separable:
        return False
    cost = 8_000 + 20 * len(piece.rows) + 30 * len(piece.intervals)
    return engine == "interpolate" or piece.n_cells > cost
