"""The log-likelihood L, with its exact gradient and its observed information H.

A `SampleLikelihood` holds the pieces of one partition. At given coefficients these become
`FittedRows`, whose sums by row and by step `group_derivatives` turns into L, its gradient and H by
the chain rule. The total of those over all partitions is a `LikelihoodPoint`, and an `Objective` is
what gives such a point for any ``theta``.

See "The model" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array, Projector, chunks, lazily
from .assembly import CentredPieces, ConditionedLayout, condition_pieces
from .block_arrow import BlockArrow, BlockArrowInverse
from .evaluation import EvaluatedPiece, uses_interpolation
from .layout import CoefficientGroup, ParameterLayout, Stratum
from .links import LINKS
from .piece import DerivativeTotals, Piece
from .sample import CellWeights, Sample

_CHUNK = 4096

# Some rows' scores or influence functions, to be computed a batch at a time. The array has the
# rows' positions in the sample. The function takes ascending positions within that array, and
# returns a new (rows, directions) array, which the caller may overwrite.
RowInfluence = tuple[Array, Projector]


@dataclass
class GroupDerivatives:
    """One group's log-likelihood and its derivatives in ``theta``. These add up over partitions.

    Attributes
    ----------
    loglike : float
        L.
    gradient : (the group's coefficients,)
        The gradient of L, which is the total of the scores psi_i.
    information : BlockArrow
        H, which is minus the Hessian of L.
    """

    loglike: float
    gradient: Array
    information: BlockArrow


def group_derivatives(
    layout: ParameterLayout, group: CoefficientGroup, evaluations: list[EvaluatedPiece]
) -> GroupDerivatives:
    """Return what any pieces of one group add to L, to its gradient and to H."""
    n_blocks, block_size = group.local_shape
    information = BlockArrow(
        shared=np.zeros((group.n_shared, group.n_shared)),
        cross=np.zeros((n_blocks, block_size, group.n_shared)),
        local=np.zeros((n_blocks, block_size, block_size)),
    )
    derivatives = GroupDerivatives(0.0, np.zeros(group.size), information)
    for evaluation in evaluations:
        piece = evaluation.piece
        totals = evaluation.sums()
        derivatives.loglike -= totals.loss
        _add_sums_by_row(derivatives, piece, totals)
        _add_sums_by_step(derivatives, piece, totals, layout)
    return derivatives


def _add_sums_by_row(derivatives: GroupDerivatives, piece: Piece, totals: DerivativeTotals) -> None:
    """Add a piece's part of the derivatives in beta alone::

    dL / d beta_j      = -sum_i row_gradient_ij x_i
    H_(beta_j, beta_l) =  sum_i row_hessian_ijl x_i x_i'
    """
    n_causes = len(totals.row_gradient)
    width = piece.exog.shape[1]
    gradient = np.zeros((n_causes, width))
    hessian = np.zeros((n_causes, n_causes, width, width))
    # The column of ones is carried along and dropped afterwards, to keep the rows contiguous.
    for rows in chunks(len(piece.rows), _CHUNK):
        exog = piece.exog[rows]
        gradient += totals.row_gradient[:, rows] @ exog
        hessian += np.multiply(exog.T, totals.row_hessian[:, :, None, rows], order="C") @ exog

    shared = derivatives.information.shared
    derivatives.gradient[: len(shared)] -= gradient[:, 1:].ravel()
    # From [j, l, covariate, covariate] to [j, covariate, l, covariate].
    shared += hessian[:, :, 1:, 1:].transpose(0, 2, 1, 3).reshape(shared.shape)


def _add_sums_by_step(
    derivatives: GroupDerivatives, piece: Piece, totals: DerivativeTotals, layout: ParameterLayout
) -> None:
    """Add a piece's part of the derivatives that involve gamma::

        dL / d gamma_j       = -sum_kd  s_kd step_gradient_kjd
        H_(gamma_j, beta_l)  =  sum_kd  s_kd step_hessian_kjdl[x]'
        H_(gamma_j, gamma_l) =  sum_kde s_kd step_hessian_kjdl[m_e] s_ke'

    The brackets pick columns of ``q_i = (1, x_i, m_i1, m_i2, ...)``, whose 1 serves as m_i0.
    """
    group, _, stratum = layout.strata[piece.stratum]
    table = piece.time_table
    step_shape = totals.step_gradient.shape
    first_modifier = piece.exog.shape[1]
    # These are views of the stratum's blocks.
    gradient = group.split(derivatives.gradient)[1][stratum.blocks]
    cross = derivatives.information.cross[stratum.blocks]
    local = derivatives.information.local[stratum.blocks]

    gradient -= chain_to_time_coefficients(table, totals.step_gradient[..., None])[..., 0]

    with_beta = totals.step_hessian[..., 1:first_modifier]
    cross += chain_to_time_coefficients(table, with_beta.reshape(*step_shape, group.n_shared))

    if table is None:
        local += totals.step_hessian[:, :, 0, :, 0]
        return
    # sum_e step_hessian_kjdl[m_e] s_ke', at [k, j, d, l, time term].
    with_gamma = totals.step_hessian[..., 0, None] * table[:, None, None, None, 0]
    for modifier in range(1, table.shape[1]):
        column = first_modifier + modifier - 1
        time_terms = table[:, None, None, None, modifier]
        with_gamma += totals.step_hessian[..., column, None] * time_terms
    local += chain_to_time_coefficients(table, with_gamma.reshape(*step_shape, local.shape[-1]))


def chain_to_time_coefficients(table: Array | None, by_step: Array) -> Array:
    """Turn derivatives in the step predictor ``b_kjd = s_kd gamma_j`` into derivatives in gamma::

        d / d gamma_j = sum_kd s_kd (d / d b_kjd)

    Parameters
    ----------
    table : (steps, modifiers, time terms) or None
        The time terms s. It is None under disjoint time, where b is gamma itself.
    by_step : (steps, causes, modifiers, columns)

    Returns
    -------
    (the stratum's blocks, block size, columns)
    """
    if table is None:
        return by_step[:, :, 0]
    n_steps, n_causes, n_modifiers, n_columns = by_step.shape
    n_time_terms = table.shape[2]
    by_cause = by_step.transpose(1, 0, 2, 3).reshape(n_causes, n_steps * n_modifiers, n_columns)
    result = table.reshape(-1, n_time_terms).T @ by_cause
    return result.reshape(1, n_causes * n_time_terms, n_columns)


@dataclass
class LikelihoodPoint:
    """Everyone's log-likelihood and its derivatives, at one value of the coefficients.

    Attributes
    ----------
    layout : ParameterLayout
    theta : (coefficients,)
    by_group : list of GroupDerivatives
        Groups share no coefficients, so H has no entries between them.
    """

    layout: ParameterLayout
    theta: Array
    by_group: list[GroupDerivatives]

    @property
    def loglike(self) -> float:
        return sum(group.loglike for group in self.by_group)

    @cached_property
    def gradient(self) -> Array:
        return np.concatenate([group.gradient for group in self.by_group])

    @cached_property
    def finite(self) -> bool:
        """Whether nothing has overflowed."""
        totals = [self.loglike, self.gradient.sum()]
        for group in self.by_group:
            totals.append(group.information.shared.sum() + group.information.local.sum())
        return bool(np.isfinite(totals).all())

    @cached_property
    def inverses(self) -> list[BlockArrowInverse]:
        """The inverse of each group's information."""
        return [
            BlockArrowInverse(derivatives.information, group.free)
            for derivatives, group in zip(self.by_group, self.layout.groups, strict=True)
        ]

    def solve(self, vectors: Array) -> Array:
        """Return ``H^-1 @ vectors``."""
        return self.layout.apply_by_group([inverse.solve for inverse in self.inverses], vectors)

    def times(self, vectors: Array) -> Array:
        """Return ``H @ vectors``."""
        return self.layout.apply_by_group(
            [group.information.times for group in self.by_group], vectors
        )

    def model_variances(self) -> Array:
        """Return the model-based variance of each entry of ``params``, from the inverse of H."""
        variances = [
            inverse.variances(group.to_params)
            for inverse, group in zip(self.inverses, self.layout.groups, strict=True)
        ]
        return np.concatenate(variances)[self.layout.order]


class Objective(Protocol):
    """Everyone's log-likelihood, as an optimiser sees it.

    Attributes
    ----------
    layout : ParameterLayout
    initial : LikelihoodPoint
        The point at which each stratum has its crude rates, and covariates have no effect.
    total_event_weight : float
        The weighted number of events, which sets the scale of the log-likelihood.
    """

    layout: ParameterLayout
    initial: LikelihoodPoint
    total_event_weight: float

    def evaluate(self, theta: Array) -> LikelihoodPoint: ...


class PieceInLayout(NamedTuple):
    """An evaluated piece, with its group, that group's span in ``theta``, and its stratum."""

    group: CoefficientGroup
    span: slice
    stratum: Stratum
    evaluation: EvaluatedPiece


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The rows of one partition, under the model with given coefficients.

    Attributes
    ----------
    sample : Sample
    layout : ParameterLayout
    theta : (coefficients,)
    by_group : list of list of EvaluatedPiece
        The pieces of each group. A row that adds nothing to the likelihood is in no piece.
    """

    sample: Sample
    layout: ParameterLayout
    theta: Array
    by_group: list[list[EvaluatedPiece]]

    def evaluations(self) -> Iterator[PieceInLayout]:
        for evaluations in self.by_group:
            for evaluation in evaluations:
                group, span, stratum = self.layout.strata[evaluation.piece.stratum]
                yield PieceInLayout(group, span, stratum, evaluation)

    def pieces(self) -> list[Piece]:
        return [evaluation.piece for evaluations in self.by_group for evaluation in evaluations]

    def scores(self, directions: Array) -> list[RowInfluence]:
        """Return ``psi_i @ directions`` for the rows of each piece, to be computed in batches.

        ``directions`` is (coefficients, directions). Pieces for which it is zero are left out.
        """
        scores = []
        for group, span, stratum, evaluation in self.evaluations():
            shared, local = group.split(directions[span])
            local = local[stratum.blocks]
            if shared.any() or local.any():
                scores.append((evaluation.piece.rows, lazily(evaluation.scores, shared, local)))
        return scores

    def score_products(self, values: Array) -> Array:
        """Return ``sum_i psi_i values_i'``, as (coefficients, columns), for (rows, columns)."""
        total = np.zeros((self.layout.size, values.shape[1]))
        for group, span, stratum, evaluation in self.evaluations():
            shared, local = group.split(total[span])
            by_covariate, by_step = evaluation.gradient_products(values)
            time_table = evaluation.piece.time_table
            # The score is minus the gradient of the loss.
            shared -= by_covariate.reshape(shared.shape)
            local[stratum.blocks] -= chain_to_time_coefficients(time_table, by_step)
        return total

    def reweighted(self, weights: CellWeights) -> "FittedRows":
        """Return the same rows at the same coefficients, with one more factor in their weights."""

        def with_weights(evaluation: EvaluatedPiece) -> EvaluatedPiece:
            piece = evaluation.piece
            piece = replace(piece, cell_weights=(*piece.cell_weights, weights))
            return replace(evaluation, piece=piece, row_gradient=None)

        return replace(self, by_group=[list(map(with_weights, group)) for group in self.by_group])


class SampleLikelihood:
    """What the rows of one partition add to the log-likelihood, ready to be evaluated.

    Attributes
    ----------
    sample : Sample
    layout : ParameterLayout
    pieces : list of list of Piece
        The pieces of each group, with their columns centred and scaled.
    """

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
        """Return the rows under the model at ``theta``.

        The latest are kept, since Newton's last pass has left their gradients by row in them.
        """
        latest = self._latest
        if latest is None or (latest.theta != theta).any():
            by_group = [
                [self._evaluate(piece, theta) for piece in pieces] for pieces in self.pieces
            ]
            latest = FittedRows(self.sample, self.layout, theta, by_group)
            self._latest = latest
        return latest

    def _evaluate(self, piece: Piece, theta: Array) -> EvaluatedPiece:
        group, span, stratum = self.layout.strata[piece.stratum]
        beta, gamma = group.split(theta[span])
        return EvaluatedPiece(
            piece=piece,
            loss=LINKS[self.sample.link],
            row_predictor=_row_predictor(piece, beta),
            step_predictor=stratum.without_absent(stratum.step_predictor(gamma, piece.time_table)),
            engine=self.sample.engine,
        )

    def sums(self, theta: Array) -> list[GroupDerivatives]:
        """Return what these rows add to each group's log-likelihood, gradient and information."""
        # A move that Newton's method tries may overflow. `LikelihoodPoint.finite` then rejects it.
        with np.errstate(over="ignore", invalid="ignore"):
            by_group = self.at(theta).by_group
            return [
                group_derivatives(self.layout, group, evaluations)
                for group, evaluations in zip(self.layout.groups, by_group, strict=True)
            ]


def _row_predictor(piece: Piece, beta: Array) -> Array:
    """Return ``a_ij = x_i beta_j + offset_i``, as (causes, rows), for (causes, covariates)."""
    # The column of ones has a coefficient of zero, since the time terms hold any intercept.
    coefficients = np.zeros((len(beta), piece.exog.shape[1]))
    coefficients[:, 1:] = beta
    predictor = coefficients @ piece.exog.T
    return predictor if piece.offset is None else predictor + piece.offset
