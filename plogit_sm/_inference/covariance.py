"""The sandwich and model-based covariances of any linear function of the coefficients."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .. import _across as across
from .._engine.arrays import Array, chunks
from .._engine.evaluation import Evaluation
from .._engine.likelihood import Point, RowTerms
from .._engine.links import Rearranged, Terms
from .._engine.newton import Fit
from .influence import Stream, Units
from .leverage import bias_reduced_influence, unit_points

# Up to this many rows x coefficients, it is quickest to stream every coefficient's influence.
_STREAMED_CELLS = 2e7
_FEW_CLUSTERS = 5_000


class Stacked(Protocol):
    """Models whose coefficients move the outcome's score, as those of estimated weights do."""

    fits: list[Fit]

    def gradients(self, outcome: Point, directions: Array) -> list[Array]:
        """Differentiate the outcome's score, times ``directions``, in each fit's coefficients."""


class Sandwich:
    """The stacked sandwich of a fit and its weight models, times ``factor``."""

    def __init__(
        self,
        fit: Fit,
        weights: Sequence[Stacked],
        units: Units,
        factor: float = 1.0,
        bias_reduced: bool = False,
    ) -> None:
        self.fit, self.weights, self.units, self.factor = fit, weights, units, factor
        self.layout = fit.likelihood.layout
        self._adjusted = bias_reduced_influence(fit, units) if bias_reduced else None

    @cached_property
    def stream(self) -> Stream:
        return Stream(self.units, [piece.rows for piece in self.fit.likelihood.all_pieces()])

    def sources(self, gradient: Array) -> list[RowTerms]:
        """Return the influence on the functions of ``theta`` that have these gradients."""
        point = self.fit.point
        directions = point.solve(gradient)
        if self._adjusted is None:
            sources = point.scores(directions)
        else:
            adjusted, rows = self._adjusted, np.empty(self.units.size, dtype=np.intp)
            rows[self.units.row_codes] = np.arange(self.units.n_rows)
            sources = [(rows, lambda positions: adjusted[positions] @ gradient)]
        if not self.weights:
            return sources
        gradients = across.costly(lambda: [w.gradients(point, directions) for w in self.weights])
        for weights, its in zip(self.weights, gradients, strict=True):
            for fit, moved in zip(weights.fits, its, strict=True):
                owner, scores = (
                    fit.likelihood.sample.owner,
                    fit.point.scores(fit.point.solve(moved)),
                )
                sources += [(rows if owner is None else owner[rows], own) for rows, own in scores]
        return sources

    def cov(self, gradient: Array) -> Array:
        return self.factor * self.stream.joint([self.sources(gradient)], gradient.shape[1])[0]

    def variances(self) -> Array:
        """Return the variance of each entry of ``params``, with nothing K x K."""
        size, sample = len(self.layout.order), self.fit.likelihood.sample
        plain = not self.weights and self._adjusted is None and sample.design.time is None
        if plain and across.total(self.units.n_rows) * size > _STREAMED_CELLS:
            simple = sample.n_causes == 1 and sample.matrix is None and not self.units.spanning
            if simple and not across.anywhere(self._units_overlap()):
                return across.costly(self._in_closed_form)
            if (self.units.spanning or across.total(self.units.size)) <= _FEW_CLUSTERS:
                return self._unit_by_unit()

        def streamed(part: slice) -> Array:
            chosen = unit_vectors(size, np.arange(part.start, part.stop))
            gradient = self.layout.internal_gradient(chosen)
            return self.stream.squares(self.sources(gradient), gradient.shape[1])

        parts = chunks(size, int(np.clip(2e7 // max(size, 1), 64, 512)))
        return self.factor * np.concatenate([np.zeros(0), *across.each(streamed, parts)])

    def _units_overlap(self) -> bool:
        """Whether any unit has two rows at risk at once."""
        if self.units.codes is None:
            return False
        sample = self.fit.likelihood.sample
        order = np.lexsort([sample.stop, sample.start, self.units.codes])
        same = self.units.codes[order[1:]] == self.units.codes[order[:-1]]
        return bool((same & (sample.start[order[1:]] < sample.stop[order[:-1]])).any())

    def _unit_by_unit(self) -> Array:
        def scores(index: int) -> Iterator[tuple[int, Array]]:
            return ((unit, own.gradient) for unit, own in unit_points(self.fit, self.units, index))

        def tabulated(index: int) -> Array:
            table = np.zeros((self.units.size, self.layout.groups[index].size))
            for unit, score in scores(index):
                table[unit] = score
            return table

        def squared(scores_of: Callable[[int], Iterable[tuple[int, Array]]]) -> Array:
            variances, copies = np.zeros(self.layout.size), self.units.copies
            for index, (group, span) in enumerate(self.layout):
                for unit, score in scores_of(index):
                    influence = self.fit.point.inverses[index].solve(score[:, None])
                    variances[span] += group.to_reported.times(influence)[:, 0] ** 2 / copies[unit]
            return self.factor * variances[self.layout.order]

        if not self.units.spanning:
            return across.costly(lambda: squared(scores))
        tables = across.costly(lambda: list(map(tabulated, range(len(self.layout.groups)))))
        return squared(lambda index: enumerate(tables[index]))

    def _in_closed_form(self) -> Array:
        """Expand the square of a time term's influence, which is its own residual over its
        information plus a loading on the covariates' influence. One pass gives the sums."""
        point, codes = self.fit.point, self.units.row_codes
        scale = self.units.copies**-0.5
        variances = np.zeros(self.layout.size)
        for (group, span), part, inverse in zip(
            self.layout, point.parts, point.inverses, strict=True
        ):
            width, n_steps = group.n_shared, group.local_shape[0]
            gradient = np.eye(self.layout.size, width, -span.start)
            influence = self.stream.collect(self.sources(gradient), width)
            squares, products = np.zeros(n_steps), np.zeros((n_steps, width))
            for evaluation in part.evaluations:
                piece = evaluation.piece
                weight = piece.weight * scale[codes[piece.rows]]
                columns = np.ones((len(weight), width + 1))
                columns[:, 1:] = influence[codes[piece.rows]] / weight[:, None]
                moments = replace(piece, weight=weight**2, exog=columns)
                loss = Rearranged(evaluation.loss, _squared_slope)
                sums = Evaluation(
                    moments, loss, evaluation.row, evaluation.step, evaluation.engine
                ).sums()
                blocks = self.layout.strata[piece.stratum][2].blocks
                squares[blocks] += sums.step_slope[:, 0, 0]
                products[blocks] -= sums.cross[:, 0, 0, 0, 1:]
            loadings, own = inverse.loadings(group.to_reported), inverse.local[:, 0, 0]
            result = ((loadings @ (influence.T @ influence)) * loadings).sum(axis=1)
            result[width:] += own**2 * squares + 2 * own * (loadings[width:] * products).sum(axis=1)
            variances[span] = np.maximum(result, 0)
        return self.factor * variances[self.layout.order]


def _squared_slope(terms: Terms) -> Terms:
    """Make the engines total squared slopes by step, and slopes times ``exog``."""
    return Terms(terms.loss, terms.slope**2, terms.slope[None])


class ModelBased:
    """The inverse of the observed information."""

    def __init__(self, fit: Fit) -> None:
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
