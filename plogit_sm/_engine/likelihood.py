"""The log-likelihood of some rows, with its exact score and information."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .arrays import Array, chunks, lazily
from .arrow import Arrow, ArrowInverse
from .assembly import Conditioned, Pieces, condition_pieces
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


@dataclass
class Point:
    """Everyone's log-likelihood and its derivatives at ``theta``."""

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

    def model_variances(self) -> Array:
        """Return the model-based variance of each entry of ``params``."""
        pairs = zip(self.inverses, self.layout.groups, strict=True)
        variances = [inverse.variances(group.to_reported) for inverse, group in pairs]
        return np.concatenate(variances)[self.layout.order]


@dataclass(frozen=True, eq=False)
class FittedRows:
    """A sample's rows under the model at ``theta``: the pieces of each group, evaluated."""

    sample: Sample
    layout: Layout
    theta: Array
    by_group: list[list[Evaluation]]

    def evaluations(self) -> Iterator[tuple[Group, slice, Stratum, Evaluation]]:
        for evaluations in self.by_group:
            for evaluation in evaluations:
                yield *self.layout.strata[evaluation.piece.stratum], evaluation

    def pieces(self) -> list[Piece]:
        return [evaluation.piece for evaluations in self.by_group for evaluation in evaluations]

    def score_products(self, values: Array) -> Array:
        """Total each row's score times its row of ``values``, as coefficients x columns."""
        total = np.zeros((self.layout.size, values.shape[1]))
        for group, span, stratum, evaluation in self.evaluations():
            shared, local = group.split(total[span])
            by_covariate, by_step = evaluation.gradients(values)
            shared -= by_covariate.reshape(shared.shape)
            local[stratum.blocks] -= time_gradient(evaluation.piece.table, by_step)
        return total

    def reweighted(self, weights: CellWeights) -> "FittedRows":
        """Return the same rows with one more cell weight."""

        def weighted(evaluation: Evaluation) -> Evaluation:
            piece = evaluation.piece
            piece = replace(piece, cell_weights=(*piece.cell_weights, weights))
            return replace(evaluation, piece=piece, row_slope=None)

        return replace(self, by_group=[list(map(weighted, group)) for group in self.by_group])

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
    """What some rows add to the log-likelihood, ready to be evaluated."""

    def __init__(self, pieces: Pieces, conditioned: Conditioned) -> None:
        self.sample = pieces.sample
        self.layout = conditioned.layout
        self.pieces = condition_pieces(pieces, conditioned)
        self._latest: FittedRows | None = None

    def all_pieces(self) -> Iterator[Piece]:
        for pieces in self.pieces:
            yield from pieces

    def engines_used(self) -> set[str]:
        sample = self.sample
        return {
            "interpolate" if uses_interpolation(piece, sample.n_causes, sample.engine) else "blocks"
            for piece in self.all_pieces()
        }

    def at(self, theta: Array) -> FittedRows:
        """The latest rows are used again, since summing has left their slopes in them."""
        latest = self._latest
        if latest is None or (latest.theta != theta).any():
            by_group = [
                [self._evaluation(group, piece, theta[span]) for piece in pieces]
                for (group, span), pieces in zip(self.layout, self.pieces, strict=True)
            ]
            self._latest = latest = FittedRows(self.sample, self.layout, theta, by_group)
        return latest

    def _evaluation(self, group: Group, piece: Piece, theta: Array) -> Evaluation:
        shared, local = group.split(theta)
        stratum = self.layout.strata[piece.stratum][2]
        row = row_predictor(piece.exog, shared, piece.offset)
        step = stratum.without_absent(stratum.step_predictor(local, piece.table))
        return Evaluation(piece, LINKS[self.sample.link], row, step, self.sample.engine)

    def sums(self, theta: Array) -> list[GroupPoint]:
        """Return the log-likelihood, gradient and information of these rows, for each group."""
        # A trial step may overflow; `Point.finite` then rejects it.
        with np.errstate(over="ignore", invalid="ignore"):
            pairs = zip(self.layout.groups, self.at(theta).by_group, strict=True)
            return [group_sums(self.layout, group, evaluations) for group, evaluations in pairs]


def group_sums(layout: Layout, group: Group, evaluations: list[Evaluation]) -> GroupPoint:
    """Add up any pieces of one group."""
    n_blocks, size = group.local_shape
    information = Arrow(
        np.zeros((group.n_shared, group.n_shared)),
        np.zeros((n_blocks, size, group.n_shared)),
        np.zeros((n_blocks, size, size)),
    )
    point = GroupPoint(0.0, np.zeros(group.size), information)
    for evaluation in evaluations:
        piece = evaluation.piece
        sums = evaluation.sums()
        point.loglike -= sums.loss
        _add_covariates(point, group, piece, sums)
        _add_time(point, group, layout.strata[piece.stratum][2], piece, sums)
    return point


class Objective(Protocol):
    """Everyone's log-likelihood. ``initial`` is its point without covariate effects."""

    layout: Layout
    initial: Point
    event_total: float

    def evaluate(self, theta: Array) -> Point: ...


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
