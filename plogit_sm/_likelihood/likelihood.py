"""The log-likelihood of some rows, with its exact score and information."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._arrays import Array, Projector, chunks, lazily
from .assembly import CentredPieces, ConditionedLayout, condition_pieces
from .block_arrow import BlockArrow, BlockArrowInverse
from .evaluation import EvaluatedPiece, uses_interpolation
from .layout import CoefficientGroup, ParameterLayout, Stratum
from .links import LINKS
from .piece import DerivativeTotals, Piece
from .sample import CellWeights, Sample

# Rows of the sample, and a function from ascending positions among them to rows x m.
RowInfluence = tuple[Array, Projector]


@dataclass
class GroupDerivatives:
    """One group's log-likelihood and derivatives."""

    loglike: float
    gradient: Array
    information: BlockArrow


@dataclass
class LikelihoodPoint:
    """Everyone's log-likelihood and its derivatives at ``theta``."""

    layout: ParameterLayout
    theta: Array
    by_group: list[GroupDerivatives]

    @property
    def loglike(self) -> float:
        return sum(part.loglike for part in self.by_group)

    @cached_property
    def gradient(self) -> Array:
        return np.concatenate([part.gradient for part in self.by_group])

    @cached_property
    def finite(self) -> bool:
        totals = [self.loglike, self.gradient.sum()]
        totals += [p.information.shared.sum() + p.information.local.sum() for p in self.by_group]
        return bool(np.isfinite(totals).all())

    @cached_property
    def inverses(self) -> list[BlockArrowInverse]:
        pairs = zip(self.by_group, self.layout.groups, strict=True)
        return [BlockArrowInverse(part.information, group.free) for part, group in pairs]

    def solve(self, vectors: Array) -> Array:
        """Multiply by the inverse of the information."""
        return self.layout.by_group([inverse.solve for inverse in self.inverses], vectors)

    def times(self, vectors: Array) -> Array:
        """Multiply by the information."""
        return self.layout.by_group([part.information.times for part in self.by_group], vectors)

    def model_variances(self) -> Array:
        """Return the model-based variance of each entry of ``params``."""
        pairs = zip(self.inverses, self.layout.groups, strict=True)
        variances = [inverse.variances(group.to_params) for inverse, group in pairs]
        return np.concatenate(variances)[self.layout.order]


@dataclass(frozen=True, eq=False)
class FittedRows:
    """A sample's rows under the model at ``theta``: the pieces of each group, evaluated."""

    sample: Sample
    layout: ParameterLayout
    theta: Array
    by_group: list[list[EvaluatedPiece]]

    def evaluations(self) -> Iterator[tuple[CoefficientGroup, slice, Stratum, EvaluatedPiece]]:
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
            by_covariate, by_step = evaluation.gradient_products(values)
            shared -= by_covariate.reshape(shared.shape)
            local[stratum.blocks] -= chain_to_time_coefficients(
                evaluation.piece.time_table, by_step
            )
        return total

    def reweighted(self, weights: CellWeights) -> "FittedRows":
        """Return the same rows with one more cell weight."""

        def weighted(evaluation: EvaluatedPiece) -> EvaluatedPiece:
            piece = evaluation.piece
            piece = replace(piece, cell_weights=(*piece.cell_weights, weights))
            return replace(evaluation, piece=piece, row_gradient=None)

        return replace(self, by_group=[list(map(weighted, group)) for group in self.by_group])

    def scores(self, directions: Array) -> list[RowInfluence]:
        """Return each row's score times the columns of ``directions``, to be streamed."""
        sources = []
        for group, span, stratum, evaluation in self.evaluations():
            shared, local = group.split(directions[span])
            if shared.any() or local[stratum.blocks].any():
                project = lazily(evaluation.scores, shared, local[stratum.blocks])
                sources.append((evaluation.piece.rows, project))
        return sources


class SampleLikelihood:
    """What some rows add to the log-likelihood, ready to be evaluated."""

    def __init__(self, pieces: CentredPieces, conditioned: ConditionedLayout) -> None:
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

    def _evaluation(self, group: CoefficientGroup, piece: Piece, theta: Array) -> EvaluatedPiece:
        shared, local = group.split(theta)
        stratum = self.layout.strata[piece.stratum][2]
        row = row_predictor(piece.exog, shared, piece.offset)
        step = stratum.without_absent(stratum.step_predictor(local, piece.time_table))
        return EvaluatedPiece(piece, LINKS[self.sample.link], row, step, self.sample.engine)

    def sums(self, theta: Array) -> list[GroupDerivatives]:
        """Return the log-likelihood, gradient and information of these rows, for each group."""
        # A trial step may overflow; `LikelihoodPoint.finite` then rejects it.
        with np.errstate(over="ignore", invalid="ignore"):
            pairs = zip(self.layout.groups, self.at(theta).by_group, strict=True)
            return [
                group_derivatives(self.layout, group, evaluations) for group, evaluations in pairs
            ]


def group_derivatives(
    layout: ParameterLayout, group: CoefficientGroup, evaluations: list[EvaluatedPiece]
) -> GroupDerivatives:
    """Add up any pieces of one group."""
    n_blocks, size = group.local_shape
    information = BlockArrow(
        np.zeros((group.n_shared, group.n_shared)),
        np.zeros((n_blocks, size, group.n_shared)),
        np.zeros((n_blocks, size, size)),
    )
    point = GroupDerivatives(0.0, np.zeros(group.size), information)
    for evaluation in evaluations:
        piece = evaluation.piece
        sums = evaluation.sums()
        point.loglike -= sums.loss
        _add_covariates(point, group, piece, sums)
        _add_time(point, group, layout.strata[piece.stratum][2], piece, sums)
    return point


class Objective(Protocol):
    """Everyone's log-likelihood. ``initial`` is its point without covariate effects."""

    layout: ParameterLayout
    initial: LikelihoodPoint
    total_event_weight: float

    def evaluate(self, theta: Array) -> LikelihoodPoint: ...


def row_predictor(exog: Array, shared: Array, offset: Array | None) -> Array:
    """Return causes x rows, for conditioned covariates that open with a column of ones."""
    coefficients = np.zeros((len(shared), exog.shape[1]))
    coefficients[:, 1:] = shared
    row = coefficients @ exog.T
    return row if offset is None else row + offset


def _add_covariates(
    point: GroupDerivatives, group: CoefficientGroup, piece: Piece, sums: DerivativeTotals
) -> None:
    n_causes, width = group.n_causes, piece.exog.shape[1]
    gradient, gram = np.zeros((n_causes, width)), np.zeros((n_causes, n_causes, width, width))
    for rows in chunks(len(piece.rows), 4096):
        exog = piece.exog[rows]
        gradient += sums.row_gradient[:, rows] @ exog
        gram += np.multiply(exog.T, sums.row_hessian[:, :, None, rows], order="C") @ exog
    point.gradient[: group.n_shared] -= gradient[:, 1:].ravel()
    shared = point.information.shared
    shared += gram[:, :, 1:, 1:].transpose(0, 2, 1, 3).reshape(shared.shape)


def _add_time(
    point: GroupDerivatives,
    group: CoefficientGroup,
    stratum: Stratum,
    piece: Piece,
    sums: DerivativeTotals,
) -> None:
    width = piece.exog.shape[1]
    gradient = group.split(point.gradient)[1][stratum.blocks]
    cross, local = point.information.cross[stratum.blocks], point.information.local[stratum.blocks]
    gradient -= chain_to_time_coefficients(piece.time_table, sums.step_gradient[..., None])[..., 0]
    cross += chain_to_time_coefficients(
        piece.time_table,
        sums.step_hessian[..., 1:width].reshape(*sums.step_gradient.shape, group.n_shared),
    )
    if piece.time_table is None:
        local += sums.step_hessian[:, :, 0, :, 0]
        return
    curvature = sums.step_hessian[..., 0, None] * piece.time_table[:, None, None, None, 0]
    for track in range(1, piece.time_table.shape[1]):
        curvature += (
            sums.step_hessian[..., width + track - 1, None]
            * piece.time_table[:, None, None, None, track]
        )
    local += chain_to_time_coefficients(
        piece.time_table, curvature.reshape(*sums.step_gradient.shape, local.shape[-1])
    )


def chain_to_time_coefficients(table: Array | None, by_step: Array) -> Array:
    """Chain steps x causes x tracks x m derivatives through to blocks x size x m."""
    if table is None:
        return by_step[:, :, 0]
    n_steps, n_causes, n_tracks, width = by_step.shape
    cells = by_step.transpose(1, 0, 2, 3).reshape(n_causes, n_steps * n_tracks, width)
    result = table.reshape(-1, table.shape[2]).T @ cells
    return result.reshape(1, n_causes * table.shape[2], width)
