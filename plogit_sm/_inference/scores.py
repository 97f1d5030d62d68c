"""Some people's scores in the outcome's model and in the weights', and the sums made of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._arrays import Array
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.likelihood import FittedRows, LikelihoodPoint, RowInfluence
from .._likelihood.links import LossTerms, TransformedLoss
from .bias_reduction import bias_reduced_influence, unit_points
from .influence import InfluenceStream, MeatDiagonal, Units

_FEW_CLUSTERS = 5_000


class StackedWeights(Protocol):
    """Models whose coefficients move the outcome's score, as those of estimated weights do."""

    fits: list[FittedRows]

    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        """Differentiate the outcome's score, times ``directions``, in each fit's coefficients."""


@dataclass(frozen=True)
class BreadSolution:
    """What to multiply each model's scores by, to get the influence on m estimates.

    Attributes
    ----------
    gradient, outcome : (coefficients, m)
        The estimates' gradient, and the inverse of the information times that. The first is only
        kept for bias-reduced scores.
    weights : list of (that model's coefficients, m)
        The same for each model of a weight, with the cross-derivatives as its gradient.
    """

    gradient: Array | None
    outcome: Array
    weights: list[Array]


class StackedScores:
    """The scores of some rows, with their independent units.

    With the fit's ``point``, the outcome's scores are bias-reduced. That takes all the rows.
    """

    def __init__(
        self,
        fit: FittedRows,
        weights: Sequence[StackedWeights],
        units: Units,
        point: LikelihoodPoint | None = None,
    ) -> None:
        self.fit = fit
        self.weights = weights
        self.units = units
        self._adjusted = None if point is None else bias_reduced_influence(fit, point, units)

    @cached_property
    def stream(self) -> InfluenceStream:
        return InfluenceStream(self.units, [piece.rows for piece in self.fit.pieces()])

    def cross_derivatives(self, directions: Array) -> list[Array]:
        """Differentiate the score, times ``directions``, in each weight model's coefficients."""
        return [
            total for kind in self.weights for total in kind.cross_derivatives(self.fit, directions)
        ]

    def influence(self, directions: BreadSolution) -> list[RowInfluence]:
        """Return the rows' influence on some estimates, by way of every model's coefficients."""
        if self._adjusted is None:
            sources = self.fit.scores(directions.outcome)
        else:
            adjusted = self._adjusted
            rows = np.empty(self.units.size, dtype=np.intp)
            rows[self.units.row_codes] = np.arange(self.units.n_rows)
            sources = [(rows, lambda positions: adjusted[positions] @ directions.gradient)]
        return sources + weight_influence(self.weights, directions.weights)

    def variances(self, point: LikelihoodPoint) -> MeatDiagonal | None:
        """Return what the rows add to each variance in ``params``, if that needs no streaming.

        It is for a disjoint model without estimated weights, and forms nothing K x K.
        """
        sample = self.fit.sample
        groups = range(len(point.layout.groups))
        if self.units.n_spanning:
            influence = np.zeros((self.units.size, point.layout.size))
            for index in groups:
                for unit, values in self._unit_influences(point, index):
                    influence[unit, point.layout.spans[index]] = values
            return MeatDiagonal(np.zeros(len(point.layout.order)), influence[:, point.layout.order])
        if sample.n_causes == 1 and sample.weight_matrix is None and not self._units_overlap():
            return MeatDiagonal(self._in_closed_form(point))
        if self.units.size > _FEW_CLUSTERS:
            return None
        variances = np.zeros(point.layout.size)
        copies = self.units.copies
        for index in groups:
            for unit, values in self._unit_influences(point, index):
                variances[point.layout.spans[index]] += values**2 / copies[unit]
        return MeatDiagonal(variances[point.layout.order])

    def _unit_influences(self, point: LikelihoodPoint, index: int) -> Iterable[tuple[int, Array]]:
        """Yield each unit's influence on one group's coefficients, in their reported units."""
        to_reported = point.layout.groups[index].to_params
        for unit, sums in unit_points(self.fit, self.units, index):
            yield unit, to_reported.times(point.inverses[index].solve(sums.gradient[:, None]))[:, 0]

    def _units_overlap(self) -> bool:
        """Whether any unit has two rows at risk at once."""
        if self.units.codes is None:
            return False
        sample = self.fit.sample
        order = np.lexsort([sample.stop, sample.start, self.units.codes])
        same = self.units.codes[order[1:]] == self.units.codes[order[:-1]]
        return bool((same & (sample.start[order[1:]] < sample.stop[order[:-1]])).any())

    def _in_closed_form(self, point: LikelihoodPoint) -> Array:
        """Expand the square of a time term's influence, which is its own residual over its
        information plus a loading on the covariates' influence. One pass gives the sums."""
        layout = point.layout
        codes = self.units.row_codes
        scale = self.units.copies**-0.5
        variances = np.zeros(layout.size)
        for (group, span), evaluations, inverse in zip(
            layout, self.fit.by_group, point.inverses, strict=True
        ):
            width, n_steps = group.n_shared, group.local_shape[0]
            gradient = np.eye(layout.size, width, -span.start)
            influence = self.stream.by_unit(self.fit.scores(point.solve(gradient)), width)
            squares, products = np.zeros(n_steps), np.zeros((n_steps, width))
            for evaluation in evaluations:
                piece = evaluation.piece
                weight = piece.weight * scale[codes[piece.rows]]
                columns = np.ones((len(weight), width + 1))
                columns[:, 1:] = influence[codes[piece.rows]] / weight[:, None]
                moments = replace(piece, weight=weight**2, exog=columns)
                loss = TransformedLoss(evaluation.loss, _squared_slope)
                sums = EvaluatedPiece(
                    moments,
                    loss,
                    evaluation.row_predictor,
                    evaluation.step_predictor,
                    evaluation.engine,
                ).sums()
                blocks = layout.strata[piece.stratum][2].blocks
                squares[blocks] += sums.step_gradient[:, 0, 0]
                products[blocks] -= sums.step_hessian[:, 0, 0, 0, 1:]
            loadings, own = inverse.loadings(group.to_params), inverse.local[:, 0, 0]
            result = ((loadings @ (influence.T @ influence)) * loadings).sum(axis=1)
            result[width:] += own**2 * squares + 2 * own * (loadings[width:] * products).sum(axis=1)
            variances[span] = np.maximum(result, 0)
        return variances[layout.order]


def weight_influence(
    weights: Sequence[StackedWeights], directions: list[Array]
) -> list[RowInfluence]:
    """Return the scores of the weights' models times their directions, by the outcome's rows."""
    fits = [fit for kind in weights for fit in kind.fits]
    sources = []
    for fit, towards in zip(fits, directions, strict=True):
        owner = fit.sample.cohort_row
        for rows, project in fit.scores(towards):
            sources.append((rows if owner is None else owner[rows], project))
    return sources


def _squared_slope(terms: LossTerms) -> LossTerms:
    """Make the engines total squared slopes by step, and slopes times ``exog``."""
    return LossTerms(terms.loss, terms.gradient**2, terms.gradient[None])
