"""The diagonal of the sandwich, which gives variances without their covariances.

A disjoint model may have thousands of time terms. Streaming each row's influence on all of them
costs rows x steps x coefficients, so this file also has two shortcuts for such a model when it has
no estimated weights: a closed form, and a solution for one unit at a time.

See "Covariance types" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.likelihood import LikelihoodPoint, RowInfluence
from .._likelihood.links import LossTerms, TransformedLoss
from .influence import InfluenceStream
from .scores import StackedScores
from .unit_information import derivatives_by_unit

# With more units than this, solving for each in turn is slower than streaming.
_MAX_UNITS_IN_TURN = 5_000


@dataclass(frozen=True)
class InfluenceSquares:
    """What some rows add to the diagonal of the sandwich. It adds up over partitions.

    Attributes
    ----------
    squares : (columns,)
        The sum of IF_u^2, if each unit u lies within one partition.
    by_cluster : (clusters, columns) or None
        Otherwise the influence functions, which must be whole before they are squared.
    """

    squares: Array
    by_cluster: Array | None = None

    def variances(self) -> Array:
        """Finish the sum, once all the partitions have been added."""
        if self.by_cluster is None:
            return self.squares
        return np.einsum("gm,gm->m", self.by_cluster, self.by_cluster)


def sum_influence_squares(
    stream: InfluenceStream, influence: list[RowInfluence], n_columns: int
) -> InfluenceSquares:
    """Sum IF_u^2 over one partition's units u."""
    squares = np.zeros(n_columns)
    if stream.spans_partitions:
        return InfluenceSquares(squares, by_cluster=stream.by_unit(influence, n_columns))
    for _, values in stream.batches(influence, n_columns):
        squares += np.einsum("gm,gm->m", values, values)
    return InfluenceSquares(squares)


def disjoint_influence_squares(
    scores: StackedScores, point: LikelihoodPoint
) -> InfluenceSquares | None:
    """Return the diagonal for all of ``params``, or None if no shortcut suits these rows."""
    layout = point.layout
    units = scores.units
    if units.n_spanning:
        by_cluster = np.zeros((units.size, layout.size))
        for unit, span, influence in _influence_by_unit(scores, point):
            by_cluster[unit, span] = influence
        return InfluenceSquares(np.zeros(len(layout.order)), by_cluster[:, layout.order])

    squares = np.zeros(layout.size)
    if _has_closed_form(scores):
        for group_index, span in enumerate(layout.spans):
            squares[span] = _squares_in_closed_form(scores, point, group_index)
    elif units.size <= _MAX_UNITS_IN_TURN:
        copies = units.copies
        for unit, span, influence in _influence_by_unit(scores, point):
            squares[span] += influence**2 / copies[unit]
    else:
        return None
    return InfluenceSquares(squares[layout.order])


def _influence_by_unit(
    scores: StackedScores, point: LikelihoodPoint
) -> Iterator[tuple[int, slice, Array]]:
    """Yield a unit u, a group's span of theta, and H^-1 psi_u there, in the reported units."""
    for group_index, (group, span) in enumerate(point.layout):
        inverse = point.inverses[group_index]
        for unit, derivatives in derivatives_by_unit(scores.fit, scores.units, group_index):
            influence = inverse.solve(derivatives.gradient[:, None])
            yield unit, span, group.to_params.times(influence)[:, 0]


def _has_closed_form(scores: StackedScores) -> bool:
    """It needs one cause, no matrix of weights, and no unit with two rows at risk at once."""
    sample = scores.fit.sample
    if sample.n_causes > 1 or sample.weight_matrix is not None:
        return False
    codes = scores.units.codes
    if codes is None:
        return True
    order = np.lexsort([sample.stop, sample.start, codes])
    earlier = order[:-1]
    later = order[1:]
    overlaps = (codes[later] == codes[earlier]) & (sample.start[later] < sample.stop[earlier])
    return not overlaps.any()


def _squares_in_closed_form(
    scores: StackedScores, point: LikelihoodPoint, group_index: int
) -> Array:
    """Return the sum of IF_u^2 for each coefficient of one group.

    The information is diagonal in the time terms. So if b_u is unit u's influence on the
    covariates' coefficients, and r_uk its weighted residual at step k, its influence on the time
    term of step k is

        IF_uk = L_k' b_u + r_uk / H_kk,

    where the loadings L_k come from the inverse of the information. Its square sums to

        L_k' (sum b_u b_u') L_k + (sum r_uk^2) / H_kk^2 + 2 L_k' (sum r_uk b_u) / H_kk.

    A covariate has only the first of these terms.
    """
    layout = point.layout
    group = layout.groups[group_index]
    inverse = point.inverses[group_index]
    n_covariates = group.n_shared

    covariates = np.eye(layout.size, n_covariates, -layout.spans[group_index].start)
    u = scores.stream.by_unit(scores.fit.scores(point.solve(covariates)), n_covariates)
    r_squared, r_times_u = _residual_moments(scores, group_index, u)

    loadings = inverse.loadings(group.to_params)
    one_over_h = inverse.local[:, 0, 0]
    squares = ((loadings @ (u.T @ u)) * loadings).sum(axis=1)
    cross_term = (loadings[n_covariates:] * r_times_u).sum(axis=1)
    squares[n_covariates:] += one_over_h**2 * r_squared + 2 * one_over_h * cross_term
    return np.maximum(squares, 0)


def _residual_moments(scores: StackedScores, group_index: int, u: Array) -> tuple[Array, Array]:
    """Return the sums over units of r_uk^2, (steps,), and of r_uk b_u, (steps, covariates).

    The engines already total, by step, a loss's gradient and its Hessian times the covariates. So
    they are given a loss whose "gradient" is the squared residual and whose "Hessian" is minus the
    residual, with squared weights, and with b_u over the weight in place of the covariates.
    """
    layout = scores.fit.layout
    n_steps = layout.groups[group_index].local_shape[0]
    codes = scores.units.row_codes
    per_copy = scores.units.copies**-0.5
    r_squared = np.zeros(n_steps)
    r_times_u = np.zeros((n_steps, u.shape[1]))
    for evaluation in scores.fit.by_group[group_index]:
        piece = evaluation.piece
        unit_of_row = codes[piece.rows]
        weight = piece.weight * per_copy[unit_of_row]
        columns = np.ones((len(weight), 1 + u.shape[1]))
        columns[:, 1:] = u[unit_of_row] / weight[:, None]
        sums = EvaluatedPiece(
            piece=replace(piece, weight=weight**2, exog=columns),
            loss=TransformedLoss(evaluation.loss, _as_residual_moments),
            row_predictor=evaluation.row_predictor,
            step_predictor=evaluation.step_predictor,
            engine=evaluation.engine,
        ).sums()
        *_, stratum = layout.strata[piece.stratum]
        r_squared[stratum.blocks] += sums.step_gradient[:, 0, 0]
        r_times_u[stratum.blocks] -= sums.step_hessian[:, 0, 0, 0, 1:]
    return r_squared, r_times_u


def _as_residual_moments(terms: LossTerms) -> LossTerms:
    return LossTerms(terms.loss, gradient=terms.gradient**2, hessian=terms.gradient[None])
