"""The stacked sandwich: its bread, its meat, and the covariance that they give.

The estimating equations of the weight models (coefficients alpha, score phi_i, information J) are
stacked on those of the outcome model (theta, psi_i, H). Their bread is

    B = [ J   0 ]
        [-D   H ],

where the cross-derivative D is the derivative of the outcome's total score in alpha. Estimates
whose gradient in theta is G have the covariance (0, G') B^-1 M B^-T (0, G')', where the meat M sums
the outer products of the units' stacked scores. Neither B nor M is formed. There are three steps:

1. The bread is solved: b_theta = H^-1 G, and b_alpha = J^-1 D' b_theta (`solve_breads`).
2. Each row's influence function is psi_i' b_theta + phi_i' b_alpha (`StackedScores.influence`).
3. Those are added within each unit u. The sum of IF_u IF_u' is the meat with the inverse bread on
   both sides, so it is the covariance (`sum_influence_products`).

`Sandwich.cov` takes these steps for coefficients. A mean risk has two more terms in its influence
function, which `_estimators.joint_covariance` adds between the second step and the third.

See "The stacked sandwich" in docs/method.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, chunks, unit_vectors
from .._likelihood.likelihood import LikelihoodPoint, RowInfluence
from .._likelihood.newton import LikelihoodFit
from .._partitions.collection import Partitions, totals
from .influence import InfluenceStream
from .scores import BreadSolution, StackedScores
from .variances import InfluenceSquares, disjoint_influence_squares, sum_influence_squares

# Up to this many rows x coefficients, it is quickest to stream every coefficient's influence.
_STREAMED_CELLS = 2e7
# No solution of the bread has many more numbers than this.
_MAX_ENTRIES = 2e7
# The influence functions of this many coefficients are streamed together.
_MIN_COLUMNS = 64
_MAX_COLUMNS = 512


@dataclass(frozen=True)
class Sandwich:
    """The robust covariance of a fit's coefficients, allowing for its estimated weights.

    Attributes
    ----------
    scores : Partitions of StackedScores
        The rows' scores psi_i and phi_i, and their parts of the cross-derivatives D.
    point : LikelihoodPoint
        The outcome model at its maximum. Its ``solve`` multiplies by H^-1.
    weight_points : list of LikelihoodPoint
        Each weight model at its maximum. Its ``solve`` multiplies by J^-1.
    n_rows : int
        The number of rows in all partitions.
    factor : float
        A small-sample correction, by which every covariance is multiplied.
    bias_reduced : bool
        Whether the outcome's scores have Mancl and DeRouen's correction.
    """

    scores: Partitions[StackedScores]
    point: LikelihoodPoint
    weight_points: list[LikelihoodPoint]
    n_rows: int
    factor: float = 1.0
    bias_reduced: bool = False

    def cov(self, gradient: Array) -> Array:
        """Return the sandwich for estimates with this ``gradient``, G: (theta, estimates)."""
        bread = self.solve_bread(gradient)
        products = self.scores.sum(_products_of_coefficients, bread)
        return self.factor * products.covariances().of_sum

    def solve_bread(self, gradient: Array) -> BreadSolution:
        """Return b_theta and b_alpha for estimates with this ``gradient``, G."""
        return solve_breads([(self, gradient)])[0]

    def solve_weight_bread(self, cross_derivatives: list[Array]) -> list[Array]:
        """Return b_alpha = J^-1 D' b_theta for each weight model, given its D' b_theta."""
        pairs = zip(self.weight_points, cross_derivatives, strict=True)
        return [point.solve(cross_derivative) for point, cross_derivative in pairs]

    def variances(self) -> Array:
        """Return the variance of each entry of ``params``, without forming their covariance."""
        layout = self.point.layout
        is_disjoint = not layout.groups[0].smooth
        has_shortcut = is_disjoint and not self.weight_points and not self.bias_reduced
        if has_shortcut and self.n_rows * len(layout.order) > _STREAMED_CELLS:
            return self.factor * self.scores.sum(_diagonal_by_shortcut, self.point).variances()
        return self.factor * self._streamed_variances()

    def _streamed_variances(self) -> Array:
        """Take the three steps for as many coefficients in each pass as memory allows."""
        n_params = len(self.point.layout.order)
        n_alpha = sum(point.layout.size for point in self.weight_points)
        params_per_pass = max(int(_MAX_ENTRIES // max(n_alpha, 1)), _MIN_COLUMNS)
        variances = [np.zeros(0)]
        for params in chunks(n_params, params_per_pass):
            column_sets = _column_sets(params, n_params)
            b_alphas: list[list[Array]] = [[] for _ in column_sets]
            if self.weight_points:
                products = self.scores.sum(_cross_derivatives_of_params, self.point, column_sets)
                b_alphas = [self.solve_weight_bread(product) for product in products]
            diagonals = self.scores.sum(_diagonals_of_params, self.point, column_sets, b_alphas)
            variances += [diagonal.variances() for diagonal in diagonals]
        return np.concatenate(variances)


class ModelBasedCovariance:
    """The covariance H^-1, which is right only if the model is. It has the methods of `Sandwich`.

    See "Covariance types" in docs/method.md.
    """

    def __init__(self, fit: LikelihoodFit) -> None:
        self.point = fit.point

    def cov(self, gradient: Array) -> Array:
        return gradient.T @ self.point.solve(gradient)

    def variances(self) -> Array:
        return self.point.model_variances()


# The bread


def solve_breads(problems: Iterable[tuple[Sandwich, Array]]) -> list[BreadSolution]:
    """Solve the bread of each sandwich for its gradient G, by back-substitution.

        b_theta = H^-1 G,    b_alpha = J^-1 D' b_theta

    D' b_theta is a sum over people, which takes one pass for all the problems together. A gradient
    may be large, so if ``problems`` is a generator, each is let go before the next is made.
    """
    sandwiches = []
    solutions = []
    for sandwich, gradient in problems:
        b_theta = sandwich.point.solve(gradient)
        sandwiches.append(sandwich)
        solutions.append(BreadSolution(b_theta, [], gradient if sandwich.bias_reduced else None))
        del gradient

    weighted = [i for i, sandwich in enumerate(sandwiches) if sandwich.weight_points]
    by_partition = [
        sandwiches[i].scores.map(StackedScores.cross_derivatives, solutions[i].b_theta)
        for i in weighted
    ]
    for i, cross_derivatives in zip(weighted, totals(by_partition), strict=True):
        b_alpha = sandwiches[i].solve_weight_bread(cross_derivatives)
        solutions[i] = replace(solutions[i], b_alpha=b_alpha)
    return solutions


# Products of influence functions


@dataclass(frozen=True)
class Covariances:
    """The covariances of several curves, each with the same columns (such as times).

    Attributes
    ----------
    of_sum : (columns, columns)
        The covariance of the curves' sum, between any two columns.
    pairwise : (curves, curves, columns)
        The covariance of any two curves, in the same column.
    """

    of_sum: Array
    pairwise: Array


@dataclass(frozen=True)
class InfluenceProducts:
    """What some rows add to the covariance. It adds up over partitions, in one of two forms.

    Attributes
    ----------
    products : Covariances or None
        The sums of products of influence functions, if each unit lies within one partition.
    by_cluster : list of (clusters, columns) or None
        Otherwise each curve's influence functions, which must be whole before they are multiplied.
    """

    products: Covariances | None = None
    by_cluster: list[Array] | None = None

    def covariances(self) -> Covariances:
        """Finish the sum, once all the partitions have been added."""
        if self.by_cluster is None:
            assert self.products is not None
            return self.products
        influences = [influence.copy() for influence in self.by_cluster]
        return _sum_of_products([influences], len(influences), influences[0].shape[1])


def sum_influence_products(
    stream: InfluenceStream, influences: list[list[RowInfluence]], n_columns: int
) -> InfluenceProducts:
    """Sum IF_u IF_u' over one partition's units u, given the influence function of each curve."""
    if stream.spans_partitions:
        return InfluenceProducts(
            by_cluster=[stream.by_unit(influence, n_columns) for influence in influences]
        )
    in_step = zip(*(stream.batches(influence, n_columns) for influence in influences), strict=True)
    batches = ([values for _, values in batch] for batch in in_step)
    return InfluenceProducts(products=_sum_of_products(batches, len(influences), n_columns))


def _sum_of_products(batches: Iterable[list[Array]], n_curves: int, n_columns: int) -> Covariances:
    """Each batch has a (units, columns) array for each curve. The first is overwritten."""
    of_sum = np.zeros((n_columns, n_columns))
    pairwise = np.zeros((n_curves, n_curves, n_columns))
    for influences in batches:
        if n_columns < n_curves:
            # With many curves, a matrix product for each column beats a loop over pairs.
            by_column = np.array([values.T for values in influences]).transpose(1, 0, 2)
            pairwise += (by_column @ by_column.transpose(0, 2, 1)).transpose(1, 2, 0)
        else:
            for a, b in zip(*np.triu_indices(n_curves), strict=True):
                pairwise[a, b] += np.einsum("ut,ut->t", influences[a], influences[b])
                pairwise[b, a] = pairwise[a, b]
        total, *others = influences
        for values in others:
            total += values
        of_sum += total.T @ total
    return Covariances(of_sum, pairwise)


def _products_of_coefficients(scores: StackedScores, bread: BreadSolution) -> InfluenceProducts:
    n_estimates = bread.b_theta.shape[1]
    return sum_influence_products(scores.stream, [scores.influence(bread)], n_estimates)


def _column_sets(params: slice, n_params: int) -> list[Array]:
    """Cut some positions in ``params`` into sets that are small enough to stream together."""
    positions = np.arange(params.start, params.stop)
    n_columns = int(np.clip(_MAX_ENTRIES // n_params, _MIN_COLUMNS, _MAX_COLUMNS))
    return [positions[chunk] for chunk in chunks(len(positions), n_columns)]


# The diagonal of the sandwich. H^-1 G for all the coefficients is too large to send, so each
# partition solves for a set of columns at a time.


def _gradient_of_params(point: LikelihoodPoint, positions: Array) -> Array:
    return point.layout.gradient_in_theta(unit_vectors(len(point.layout.order), positions))


def _cross_derivatives_of_params(
    scores: StackedScores, point: LikelihoodPoint, column_sets: list[Array]
) -> list[list[Array]]:
    return [
        scores.cross_derivatives(point.solve(_gradient_of_params(point, positions)))
        for positions in column_sets
    ]


def _diagonals_of_params(
    scores: StackedScores,
    point: LikelihoodPoint,
    column_sets: list[Array],
    b_alphas: list[list[Array]],
) -> list[InfluenceSquares]:
    diagonals = []
    for positions, b_alpha in zip(column_sets, b_alphas, strict=True):
        gradient = _gradient_of_params(point, positions)
        bread = BreadSolution(point.solve(gradient), b_alpha, gradient)
        diagonals.append(
            sum_influence_squares(scores.stream, scores.influence(bread), len(positions))
        )
    return diagonals


def _diagonal_by_shortcut(scores: StackedScores, point: LikelihoodPoint) -> InfluenceSquares:
    """Use a shortcut for a disjoint model if one suits these rows, and otherwise stream them."""
    diagonal = disjoint_influence_squares(scores, point)
    if diagonal is not None:
        return diagonal
    n_params = len(point.layout.order)
    column_sets = _column_sets(slice(0, n_params), n_params)
    diagonals = _diagonals_of_params(scores, point, column_sets, [[] for _ in column_sets])
    return InfluenceSquares(np.concatenate([diagonal.variances() for diagonal in diagonals]))
