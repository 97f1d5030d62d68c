"""The log-likelihood of a sample, with its exact score and information."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _across as across
from .arrays import Array, chunks, count_at_risk, lazily
from .arrow import Arrow, ArrowInverse
from .assembly import assemble
from .conditioning import find_aliased
from .evaluation import Evaluation, uses_interpolation
from .layout import Group, Layout, Stratum
from .links import LINKS
from .piece import Piece, Projector, Sums
from .sample import CellWeights, Sample

# Rows of the sample, and a function from ascending positions among them to rows x m.
RowTerms = tuple[Array, Projector]


@dataclass
class GroupPoint:
    """One group's log-likelihood and derivatives."""

    loglike: float
    gradient: Array
    information: Arrow
    evaluations: list[Evaluation]


@dataclass
class Point:
    """The log-likelihood and its derivatives at ``theta``."""

    layout: Layout
    theta: Array
    parts: list[GroupPoint]

    @property
    def loglike(self) -> float:
        return sum(part.loglike for part in self.parts)

    @cached_property
    def gradient(self) -> Array:
        return np.concatenate([part.gradient for part in self.parts])

    @cached_property
    def finite(self) -> bool:
        totals = [self.loglike, self.gradient.sum()]
        totals += [p.information.shared.sum() + p.information.local.sum() for p in self.parts]
        return bool(np.isfinite(totals).all())

    @cached_property
    def inverses(self) -> list[ArrowInverse]:
        pairs = zip(self.parts, self.layout.groups, strict=True)
        return [ArrowInverse(part.information, group.free) for part, group in pairs]

    def solve(self, vectors: Array) -> Array:
        """Multiply by the inverse of the information."""
        return self.layout.by_group([inverse.solve for inverse in self.inverses], vectors)

    def times(self, vectors: Array) -> Array:
        """Multiply by the information."""
        return self.layout.by_group([part.information.times for part in self.parts], vectors)

    def bare(self) -> "Point":
        """Keep the totals, without the rows behind them."""
        return Point(self.layout, self.theta, [replace(p, evaluations=[]) for p in self.parts])

    def model_variances(self) -> Array:
        """Return the model-based variance of each entry of ``params``."""
        pairs = zip(self.inverses, self.layout.groups, strict=True)
        variances = [inverse.variances(group.to_reported) for inverse, group in pairs]
        return np.concatenate(variances)[self.layout.order]

    def evaluations(self) -> Iterator[tuple[Group, slice, Stratum, Evaluation]]:
        for part in self.parts:
            for evaluation in part.evaluations:
                yield *self.layout.strata[evaluation.piece.stratum], evaluation

    def score_products(self, values: Array) -> Array:
        """Total each row's score times its row of ``values``, as coefficients x columns."""
        total = np.zeros((self.layout.size, values.shape[1]))
        for group, span, stratum, evaluation in self.evaluations():
            (shared, local), (own, by_step) = group.split(total[span]), evaluation.gradients(values)
            shared -= own.reshape(shared.shape)
            local[stratum.blocks] -= time_gradient(evaluation.piece.table, by_step)
        return total

    def reweighted(self, weights: CellWeights) -> "Point":
        """Return a point whose `scores` have one more cell weight; its totals are not changed."""
        parts = []
        for part in self.parts:
            evaluations = [
                replace(
                    own, piece=replace(own.piece, cell_weights=(*own.piece.cell_weights, weights))
                )
                for own in part.evaluations
            ]
            for own in evaluations:
                own.sums()
            parts.append(replace(part, evaluations=evaluations))
        return Point(self.layout, self.theta, parts)

    def scores(self, directions: Array) -> list[RowTerms]:
        """Return each row's score times the columns of ``directions``, to be streamed."""
        sources = []
        for group, span, stratum, evaluation in self.evaluations():
            shared, local = group.split(directions[span])
            if shared.any() or local[stratum.blocks].any():
                project = lazily(evaluation.scores, shared, local[stratum.blocks])
                sources.append((evaluation.piece.rows, project))
        return sources


class Likelihood:
    """A sample, ready to be evaluated. ``initial`` is its point without covariate effects."""

    def __init__(self, sample: Sample, cell_weights: tuple[CellWeights, ...] = ()) -> None:
        self.sample, self.link = sample, LINKS[sample.link]
        if sample.matrix is not None:
            cell_weights = (sample.matrix, *cell_weights)
        groups, self.pieces = zip(*assemble(sample, cell_weights), strict=True)
        self.layout = Layout(list(groups), sample.link, sample.engine)
        self.event_total = float(across.total(sum(p.event_weight.sum() for p in self.all_pieces())))
        self.initial = self.evaluate(self._crude_rates())
        for group, part in zip(groups, self.initial.parts, strict=True):
            group.free, group.nulls = find_aliased(part.information, group.present())

    def all_pieces(self) -> Iterator[Piece]:
        for pieces in self.pieces:
            yield from pieces

    def engines_used(self) -> list[str]:
        n_causes, engine = self.sample.n_causes, self.sample.engine
        used = {uses_interpolation(piece, n_causes, engine) for piece in self.all_pieces()}
        used = across.agreed(used, set.union)
        return ["interpolate" if fast else "blocks" for fast in sorted(used, reverse=True)]

    def evaluate(self, theta: Array) -> Point:
        if across.partitioned():
            return self.at(theta, across.costly(lambda: self.totals(theta)))
        return self._summed(theta)

    def totals(self, theta: Array) -> list[GroupPoint]:
        """Return what these rows add to each group's totals."""
        return self._summed(theta).bare().parts

    def at(self, theta: Array, totals: list[GroupPoint]) -> Point:
        """Join the totals of all partitions to this one's rows."""
        parts = [
            replace(own, evaluations=[self._evaluation(group, p, theta[span]) for p in pieces])
            for own, (group, span), pieces in zip(totals, self.layout, self.pieces, strict=True)
        ]
        return Point(self.layout, theta, parts)

    def _evaluation(
        self, group: Group, piece: Piece, theta: Array, engine: str | None = None
    ) -> Evaluation:
        (shared, local), stratum = group.split(theta), self.layout.strata[piece.stratum][2]
        row = row_predictor(piece.exog, shared, piece.offset)
        step = stratum.without_absent(stratum.step_predictor(local, piece.table))
        return Evaluation(piece, self.link, row, step, engine or self.sample.engine)

    def _summed(self, theta: Array) -> Point:
        # A trial step may overflow; `Point.finite` then rejects it.
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [
                self.evaluate_group(group, pieces, theta[span])
                for (group, span), pieces in zip(self.layout, self.pieces, strict=True)
            ]
        return Point(self.layout, theta, parts)

    def evaluate_group(
        self, group: Group, pieces: list[Piece], theta: Array, engine: str | None = None
    ) -> GroupPoint:
        """Evaluate any pieces of one group, at its part of ``theta``."""
        n_blocks, size = group.local_shape
        information = Arrow(
            np.zeros((group.n_shared, group.n_shared)),
            np.zeros((n_blocks, size, group.n_shared)),
            np.zeros((n_blocks, size, size)),
        )
        point = GroupPoint(0.0, np.zeros(group.size), information, [])
        for piece in pieces:
            stratum = self.layout.strata[piece.stratum][2]
            evaluation = self._evaluation(group, piece, theta, engine)
            sums = evaluation.sums()
            point.loglike -= sums.loss
            _add_covariates(point, group, piece, sums)
            _add_time(point, group, stratum, piece, sums)
            point.evaluations.append(evaluation)
        return point

    def _crude_rates(self) -> Array:
        theta = np.zeros(self.layout.size)
        counts: dict[int, Any] = {}
        for piece in self.all_pieces():
            own = _counts(piece, self.layout.n_causes)
            counts[piece.stratum] = across.added(counts.get(piece.stratum), own)
        for code, (events, survivors, offset, n_rows) in across.total(counts).items():
            group, span, stratum = self.layout.strata[code]
            if group.smooth:
                events, survivors = events.sum(axis=0)[None], survivors.sum(axis=0)[None]
            total = events.sum(axis=1, keepdims=True)
            survivors = np.where(survivors > 1e-9 * total, survivors, total)
            with np.errstate(divide="ignore", invalid="ignore"):
                level = np.where(stratum.absent, 0, self.link.predictor(events, survivors))
            level -= offset / n_rows
            if stratum.basis is not None:
                level = np.outer(level, np.linalg.solve(stratum.basis, group.constant)).ravel()
            group.split(theta[span])[1][stratum.blocks] = level
        return theta


def _counts(piece: Piece, n_causes: int) -> tuple[Array, Array, float, int]:
    """Return the weight of each step's events and survivors, the total offset, and the rows."""
    size = len(piece.intervals)
    cells = piece.last[piece.events] * n_causes + piece.cause[piece.events] - 1
    events = np.bincount(cells, piece.event_weight, size * n_causes).reshape(size, n_causes)
    survivors = count_at_risk(piece.first, piece.last, _mean_weight(piece), size)
    offset = 0.0 if piece.offset is None else float(piece.offset.sum())
    return events, survivors[:, None], offset, len(piece.rows)


def _mean_weight(piece: Piece) -> Array:
    """Return row weights on the scale of the cell weights, for starting values."""
    if not piece.cell_weights or not len(piece.events):
        return piece.weight
    return piece.weight * (piece.event_weight.sum() / piece.weight[piece.events].sum())


def row_predictor(exog: Array, shared: Array, offset: Array | None) -> Array:
    """Return causes x rows, for conditioned covariates that open with a column of ones."""
    coefficients = np.zeros((len(shared), exog.shape[1]))
    coefficients[:, 1:] = shared
    row = coefficients @ exog.T
    return row if offset is None else row + offset


def _add_covariates(point: GroupPoint, group: Group, piece: Piece, sums: Sums) -> None:
    n_causes, width = group.n_causes, piece.exog.shape[1]
    gradient, gram = np.zeros((n_causes, width)), np.zeros((n_causes, n_causes, width, width))
    for rows in chunks(len(piece.rows), 4096):
        exog = piece.exog[rows]
        gradient += sums.row_slope[:, rows] @ exog
        gram += np.multiply(exog.T, sums.row_curvature[:, :, None, rows], order="C") @ exog
    point.gradient[: group.n_shared] -= gradient[:, 1:].ravel()
    shared = point.information.shared
    shared += gram[:, :, 1:, 1:].transpose(0, 2, 1, 3).reshape(shared.shape)


def _add_time(point: GroupPoint, group: Group, stratum: Stratum, piece: Piece, sums: Sums) -> None:
    width = piece.exog.shape[1]
    gradient = group.split(point.gradient)[1][stratum.blocks]
    cross, local = point.information.cross[stratum.blocks], point.information.local[stratum.blocks]
    gradient -= time_gradient(piece.table, sums.step_slope[..., None])[..., 0]
    cross += time_gradient(
        piece.table, sums.cross[..., 1:width].reshape(*sums.step_slope.shape, group.n_shared)
    )
    if piece.table is None:
        local += sums.cross[:, :, 0, :, 0]
        return
    curvature = sums.cross[..., 0, None] * piece.table[:, None, None, None, 0]
    for track in range(1, piece.table.shape[1]):
        curvature += (
            sums.cross[..., width + track - 1, None] * piece.table[:, None, None, None, track]
        )
    local += time_gradient(piece.table, curvature.reshape(*sums.step_slope.shape, local.shape[-1]))


def time_gradient(table: Array | None, by_step: Array) -> Array:
    """Chain steps x causes x tracks x m derivatives through to blocks x size x m."""
    if table is None:
        return by_step[:, :, 0]
    n_steps, n_causes, n_tracks, width = by_step.shape
    cells = by_step.transpose(1, 0, 2, 3).reshape(n_causes, n_steps * n_tracks, width)
    result = table.reshape(-1, table.shape[2]).T @ cells
    return result.reshape(1, n_causes * table.shape[2], width)
