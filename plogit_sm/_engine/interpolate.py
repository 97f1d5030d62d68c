"""The interpolating engine: sums over cells in O((rows + steps) x nodes), with no cells."""

import numpy as np

from .arrays import Array, chunks, run_starts, running_total, runs, segment_sums, stable_order
from .blocks import Blocks
from .chebyshev import Panel, cover, terms_needed
from .links import Loss
from .piece import Engine, Piece, Projector, Sums

_TOLERANCE = 3e-14
_PROBE_NODES = 64
_PROBE_LEVELS = np.linspace(0, 1, 12)
_CHUNK = 8192


class Interpolation:
    """Splits a separable piece into panels, and serves each by its own table."""

    def __init__(self, piece: Piece, loss: Loss, row: Array, step: Array, thrifty: bool) -> None:
        """``thrifty`` sends a panel with fewer rows than nodes to the blocks engine."""
        self.piece, self.step = piece, step
        self.parts: list[tuple[Array | None, Piece, Engine]] = []
        levels = step[:, 0, 0]
        highest = float(levels.max(initial=-1e300))
        # Many rows repay a low degree; few rows repay fewer panels.
        reach = 0.25 if len(piece.rows) > 20_000 else 4.0
        for panel, members in cover(row[0], highest, reach):
            part = piece if members is None else piece.take(members)
            predictor = row if members is None else row[:, members]
            size = 0 if panel is None else _nodes_needed(panel, loss, highest)
            engine: Engine
            if panel is None or not size or (thrifty and len(part.rows) <= size):
                engine = Blocks(part, loss, predictor, step)
            else:
                engine = _Table(part, loss, predictor[0], levels, panel, size)
            self.parts.append((members, part, engine))

    def accumulate(self, sums: Sums) -> None:
        row_slope, row_curvature = sums.row_slope, sums.row_curvature
        for members, _, engine in self.parts:
            if members is None:
                engine.accumulate(sums)
                continue
            sums.row_slope = np.zeros((1, len(members)))
            sums.row_curvature = np.zeros((1, 1, len(members)))
            engine.accumulate(sums)
            row_slope[0, members] += sums.row_slope[0]
            row_curvature[0, 0, members] += sums.row_curvature[0, 0]
        sums.row_slope, sums.row_curvature = row_slope, row_curvature

    def projector(self, directions: Array) -> Projector:
        projectors = [engine.projector(directions) for _, _, engine in self.parts]
        if len(projectors) == 1:
            return projectors[0]
        owner, position = np.empty((2, len(self.piece.rows)), dtype=np.intp)
        for index, (members, part, _) in enumerate(self.parts):
            owner[members], position[members] = index, np.arange(len(part.rows))

        def project(rows: Array) -> Array:
            result = np.empty((len(rows), directions.shape[-1]))
            order = stable_order(owner[rows])
            for index, run in runs(owner[rows[order]]):
                result[order[run]] = projectors[index](position[rows[order[run]]])
            return result

        return project


def _tabulate(panel: Panel, loss: Loss, levels: Array, size: int) -> Array:
    """Return Chebyshev coefficients of the loss, slope and curvature: 3 x size x levels."""
    odds = np.exp(panel.nodes(size) - panel.top)[:, None] * np.exp(levels + panel.top)
    terms = loss.survive(odds[None])
    transform = panel.transform(size)
    coefficients = np.empty((3, size, len(levels)))
    for out, values in zip(coefficients, terms, strict=True):
        np.matmul(transform, values.reshape(odds.shape), out=out)
    return coefficients


def _nodes_needed(panel: Panel, loss: Loss, highest: float) -> int:
    """Read the degree from the decay of the coefficients; zero if they do not decay.

    Decay is slowest where the odds are high, so only such levels are probed.
    """
    spread = max(highest + panel.top + 2, 0) if panel.low else 0.0
    levels = highest - spread * _PROBE_LEVELS if spread else np.array([highest])
    coefficients = np.hstack(list(_tabulate(panel, loss, levels, _PROBE_NODES)))
    size = terms_needed(coefficients, _TOLERANCE)
    return size if size <= _PROBE_NODES - 8 else 0


class _Table:
    """The cells of one panel, as ``basis(row).T @ coefficients``."""

    def __init__(
        self, piece: Piece, loss: Loss, predictor: Array, levels: Array, panel: Panel, size: int
    ) -> None:
        self.piece, self.predictor, self.panel, self.size = piece, predictor, panel, size
        self.coefficients = _tabulate(panel, loss, levels[: piece.last[-1]], size)

    def accumulate(self, sums: Sums) -> None:
        piece = self.piece
        n_steps = self.coefficients.shape[-1]
        totals = running_total(self.coefficients[1:])
        # Risk sets change only at these steps; `rank` counts the changes up to a step.
        changes = np.zeros(n_steps + 1, dtype=bool)
        changes[piece.last] = True
        if piece.delayed:
            changes[piece.first] = True
        rank = np.cumsum(changes)
        moments = np.zeros((self.size, rank[-1] + 1, piece.exog.shape[1]))

        for rows in chunks(len(piece.rows), _CHUNK):
            basis = self.panel.basis(self.predictor[rows], self.size, piece.weight[rows])
            last, exog = piece.last[rows], piece.exog[rows]
            spans = totals.take(last, axis=2)
            starts = run_starts(last)
            leaving = segment_sums(basis, np.arange(len(last)), starts, exog)
            moments[:, rank[last[starts]] - 1] += leaving
            if piece.delayed:
                first = piece.first[rows]
                spans -= totals.take(first, axis=2)
                order = stable_order(first)
                starts = run_starts(first[order])
                entering = segment_sums(basis.take(order, axis=1), order, starts, exog)
                moments[:, rank[first[order[starts]]] - 1] -= entering
            slope, curvature = np.einsum("frn,rn->fn", spans, basis)
            sums.row_slope[0, rows] += slope
            sums.row_curvature[0, 0, rows] += curvature

        np.cumsum(moments[:, ::-1], axis=1, out=moments[:, ::-1])
        for steps in chunks(n_steps, _CHUNK // 4):
            at_risk = moments.take(rank[steps], axis=1)
            loss, slope = np.einsum("frk,rk->fk", self.coefficients[:2, :, steps], at_risk[..., 0])
            sums.loss += float(loss.sum())
            sums.step_slope[steps, 0, 0] += slope
            sums.cross[steps, 0, 0, 0] += np.einsum(
                "rk,rkp->kp", self.coefficients[2, :, steps], at_risk
            )

    def projector(self, directions: Array) -> Projector:
        """Keep running totals at the start of each span of steps, and finish by matrix products."""
        piece, slope = self.piece, self.coefficients[1]
        n_steps, width = slope.shape[1], directions.shape[-1]
        directions = directions[:n_steps, 0, 0]
        balance = np.sqrt(2e4 * n_steps / (len(piece.rows) * (2 + width / 20)))
        span = int(np.clip(balance, 16, 128))
        totals = np.zeros((n_steps // span + 1, self.size, width))
        for index in range(1, len(totals)):
            steps = slice((index - 1) * span, index * span)
            np.matmul(slope[:, steps], directions[steps], out=totals[index])
            totals[index] += totals[index - 1]

        def before(ends: Array, basis: Array) -> Array:
            result = np.empty((len(ends), width))
            for index, run in runs(ends // span):
                steps = slice(index * span, int(ends[run.stop - 1]))
                cells = slope[:, steps].T @ basis[:, run]
                cells *= np.arange(steps.start, steps.stop)[:, None] < ends[run]
                left = np.concatenate([basis[:, run], cells])
                right = np.concatenate([totals[index], directions[steps]])
                np.matmul(left.T, right, out=result[run])
            return result

        def project(rows: Array) -> Array:
            basis = self.panel.basis(self.predictor[rows], self.size, piece.weight[rows])
            result = before(piece.last[rows], basis)
            if piece.delayed:
                order = stable_order(piece.first[rows])
                result[order] -= before(piece.first[rows[order]], basis[:, order])
            return result

        return project
