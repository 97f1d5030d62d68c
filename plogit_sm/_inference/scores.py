"""Multiplies rows' scores by the inverse bread, which gives their influence functions.

Through the models' coefficients, row i has the influence function

    psi_i' b_theta + phi_i' b_alpha,

where psi_i is its score in the outcome model and phi_i its score in a weight model. `sandwich`
solves for b_theta and b_alpha. See "The stacked sandwich" in docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._arrays import Array
from .._likelihood.likelihood import FittedRows, LikelihoodPoint, RowInfluence
from .bias_reduction import bias_reduced_influence
from .influence import InfluenceStream, Units


class StackedWeights(Protocol):
    """One kind of estimated weight, as the sandwich sees it.

    Attributes
    ----------
    fits : list of FittedRows
        Its models, such as a denominator and a numerator. They give the scores phi_i.
    """

    fits: list[FittedRows]

    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        """Return these rows' part of ``D' @ directions``, for each of the fits.

        D is the derivative of the outcome's total score in the fit's coefficients, alpha.
        ``directions`` is (theta, estimates), and each result is (alpha, estimates).
        """


@dataclass(frozen=True)
class BreadSolution:
    """The rows of the inverse bread that belong to some estimates, whose gradient in theta is G.

    Attributes
    ----------
    b_theta : (theta, estimates)
        H^-1 G, which multiplies the outcome's scores.
    b_alpha : list of (alpha, estimates)
        J^-1 D' b_theta for each weight model, which multiplies that model's scores.
    gradient : (theta, estimates) or None
        G itself. Only the bias-reduced sandwich needs it.
    """

    b_theta: Array
    b_alpha: list[Array]
    gradient: Array | None


class StackedScores:
    """The scores of one partition's rows, in the outcome model and in every weight model.

    Parameters
    ----------
    fit : FittedRows
        The rows under the outcome model.
    weights : sequence of StackedWeights
    units : Units
    bias_reduce_at : LikelihoodPoint, optional
        The outcome model's information, given only if the sandwich is to be bias-reduced.
    """

    def __init__(
        self,
        fit: FittedRows,
        weights: Sequence[StackedWeights],
        units: Units,
        bias_reduce_at: LikelihoodPoint | None = None,
    ) -> None:
        self.fit = fit
        self.weights = weights
        self.units = units
        self._bias_reduced = None
        if bias_reduce_at is not None:
            self._bias_reduced = bias_reduced_influence(fit, bias_reduce_at, units)

    @cached_property
    def stream(self) -> InfluenceStream:
        return InfluenceStream(self.units, [piece.rows for piece in self.fit.pieces()])

    def cross_derivatives(self, b_theta: Array) -> list[Array]:
        """Return these rows' part of ``D' @ b_theta``, for each weight model."""
        return [
            product
            for kind in self.weights
            for product in kind.cross_derivatives(self.fit, b_theta)
        ]

    def influence(self, bread: BreadSolution) -> list[RowInfluence]:
        """Return ``psi_i' b_theta + phi_i' b_alpha``, to be computed a batch of rows at a time."""
        return self._outcome_influence(bread) + self._weight_influence(bread)

    def _outcome_influence(self, bread: BreadSolution) -> list[RowInfluence]:
        """Return ``psi_i' b_theta``; or if bias-reduced, ``psi_u' (H - H_u)^-1 G`` for unit u."""
        by_unit = self._bias_reduced
        if by_unit is None:
            return self.fit.scores(bread.b_theta)
        # Any one row of a unit can carry the whole unit's value.
        row_of_unit = np.empty(self.units.size, dtype=np.intp)
        row_of_unit[self.units.row_codes] = np.arange(self.units.n_rows)
        return [(row_of_unit, lambda codes: by_unit[codes] @ bread.gradient)]

    def _weight_influence(self, bread: BreadSolution) -> list[RowInfluence]:
        """Return ``phi_i' b_alpha`` for every weight model, by the outcome's rows."""
        fits = [fit for kind in self.weights for fit in kind.fits]
        influence = []
        for fit, b_alpha in zip(fits, bread.b_alpha, strict=True):
            influence += scores_by_outcome_row(fit, b_alpha)
        return influence


def scores_by_outcome_row(fit: FittedRows, columns: Array) -> list[RowInfluence]:
    """Return ``phi_i' columns`` for another model's scores phi_i, by the outcome's rows."""
    # A trial's weights are fitted on periods, each tied to a row of the same person.
    outcome_row = fit.sample.outcome_row
    return [
        (rows if outcome_row is None else outcome_row[rows], values_at)
        for rows, values_at in fit.scores(columns)
    ]
