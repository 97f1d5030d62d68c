"""The sandwich and model-based covariances of any linear function of the coefficients."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, chunks
from .._likelihood.likelihood import LikelihoodPoint
from .._likelihood.newton import LikelihoodFit
from .._partitions.collection import Partitions, totals
from .influence import Meat, MeatDiagonal
from .scores import BreadSolution, StackedScores

# Up to this many rows x coefficients, it is quickest to stream every coefficient's influence.
_STREAMED_CELLS = 2e7
# No array of directions or of cross-derivatives has many more numbers than this.
_MOST_ENTRIES = 2e7


@dataclass(frozen=True)
class Sandwich:
    """The stacked sandwich of a fit and its weight models, times ``factor``.

    ``point`` and ``weight_points`` hold the models' information, which is the bread. The meat
    is a sum over the ``scores`` of ``n_rows`` rows.
    """

    scores: Partitions[StackedScores]
    point: LikelihoodPoint
    weight_points: list[LikelihoodPoint]
    n_rows: int
    factor: float = 1.0
    bias_reduced: bool = False

    def solve_bread(self, gradient: Array) -> BreadSolution:
        return directions_for([(self, gradient)])[0]

    def solve_weights(self, gradients: list[Array]) -> list[Array]:
        """Multiply each weight model's gradient by the inverse of its information."""
        pairs = zip(self.weight_points, gradients, strict=True)
        return [point.solve(gradient) for point, gradient in pairs]

    def cov(self, gradient: Array) -> Array:
        return self.factor * self.scores.sum(_meat, self.solve_bread(gradient)).totals()[0]

    def variances(self) -> Array:
        """Return the variance of each entry of ``params``, with nothing K x K."""
        layout = self.point.layout
        size = len(layout.order)
        plain = not self.weight_points and not self.bias_reduced and not layout.groups[0].smooth
        if plain and self.n_rows * size > _STREAMED_CELLS:
            return self.factor * self.scores.sum(_unweighted_squares, self.point).totals()
        n_weight_terms = sum(point.layout.size for point in self.weight_points)
        variances = [np.zeros(0)]
        for batch in chunks(size, max(int(_MOST_ENTRIES // max(n_weight_terms, 1)), 64)):
            parts = _in_parts(batch, size)
            directions: list[list[Array]] = [[] for _ in parts]
            if self.weight_points:
                cross = self.scores.sum(_cross_derivatives_of_terms, self.point, parts)
                directions = list(map(self.solve_weights, cross))
            squares = self.scores.sum(_squares_of_terms, self.point, parts, directions)
            variances += [part.totals() for part in squares]
        return self.factor * np.concatenate(variances)


def directions_for(gradients: Iterable[tuple[Sandwich, Array]]) -> list[BreadSolution]:
    """Solve for the functions of ``theta`` that have these gradients.

    With estimated weights, their cross-derivatives take one pass for them all.
    """
    solved = [
        (sandwich, gradient if sandwich.bias_reduced else None, sandwich.point.solve(gradient))
        for sandwich, gradient in gradients
    ]
    weighted = [(sandwich, outcome) for sandwich, _, outcome in solved if sandwich.weight_points]
    cross = iter(
        totals([s.scores.map(StackedScores.cross_derivatives, outcome) for s, outcome in weighted])
    )
    return [
        BreadSolution(gradient, outcome, s.solve_weights(next(cross)) if s.weight_points else [])
        for s, gradient, outcome in solved
    ]


def _meat(scores: StackedScores, directions: BreadSolution) -> Meat:
    width = directions.outcome.shape[1]
    return scores.stream.cross_products([scores.influence(directions)], width)


def _in_parts(batch: slice, size: int) -> list[Array]:
    """Cut some positions among ``size`` coefficients into as many as can be streamed at once."""
    positions = np.arange(batch.start, batch.stop)
    length = int(np.clip(_MOST_ENTRIES // size, 64, 512))
    return [positions[part] for part in chunks(len(positions), length)]


def _gradient_of_terms(point: LikelihoodPoint, positions: Array) -> Array:
    return point.layout.gradient_in_theta(unit_vectors(len(point.layout.order), positions))


def _cross_derivatives_of_terms(
    scores: StackedScores, point: LikelihoodPoint, parts: list[Array]
) -> list[list[Array]]:
    return [
        scores.cross_derivatives(point.solve(_gradient_of_terms(point, positions)))
        for positions in parts
    ]


def _squares_of_terms(
    scores: StackedScores,
    point: LikelihoodPoint,
    parts: list[Array],
    weight_directions: list[list[Array]],
) -> list[MeatDiagonal]:
    squares = []
    for positions, weights in zip(parts, weight_directions, strict=True):
        gradient = _gradient_of_terms(point, positions)
        influence = scores.influence(BreadSolution(gradient, point.solve(gradient), weights))
        squares.append(scores.stream.squares(influence, len(positions)))
    return squares


def _unweighted_squares(scores: StackedScores, point: LikelihoodPoint) -> MeatDiagonal:
    if (squares := scores.variances(point)) is not None:
        return squares
    size = len(point.layout.order)
    parts = _in_parts(slice(0, size), size)
    streamed = _squares_of_terms(scores, point, parts, [[] for _ in parts])
    return MeatDiagonal(np.concatenate([part.totals() for part in streamed]))


class ModelBasedCovariance:
    """The inverse of the observed information."""

    def __init__(self, fit: LikelihoodFit) -> None:
        self.point = fit.point

    def cov(self, gradient: Array) -> Array:
        return gradient.T @ self.point.solve(gradient)

    def variances(self) -> Array:
        return self.point.model_variances()


def unit_vectors(size: int, positions: Array) -> Array:
    """Return the columns of an identity matrix at these positions."""
    vectors = np.zeros((size, len(positions)))
    vectors[positions, np.arange(len(positions))] = 1
    return vectors
