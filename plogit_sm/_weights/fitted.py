"""What every kind of estimated weight is made of.

A kind has three classes. Its `WeightRequest` is what the user writes. That reads some `WeightRows`, which
hold regressions and are saved. Fitting those gives its `Weights`, which hold arrays alone. A
`WeightModel` describes any kind, without its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._arrays import Array
from .._likelihood.likelihood import FittedRows
from .._likelihood.residuals import row_residuals
from .._likelihood.sample import Sample
from .row_histories import RowHistories

# Yields rows, their weights, and for how many people or person-intervals each holds.
WeightValues = Iterator[tuple[Array, Array, Array]]


@dataclass(frozen=True)
class WeightMoments:
    """Some weights' count, sum, sum of squares and range."""

    count: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    lowest: float = np.inf
    highest: float = 0.0

    @classmethod
    def of(cls, values: WeightValues, by_row: Array) -> "WeightMoments":
        moments = cls()
        for rows, weights, counts in values:
            own = weights * by_row[rows]
            sums = counts.sum(), counts @ own, counts @ own**2
            moments += cls(*sums, own.min(initial=np.inf), own.max(initial=0))
        return moments

    def __add__(self, other: "WeightMoments") -> "WeightMoments":
        return WeightMoments(
            self.count + other.count,
            self.total + other.total,
            self.squares + other.squares,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
        )


class Weights(ABC):
    """Weights from a denominator model and, if stabilised, a numerator model.

    Those that change ``by_interval`` also have the methods of the engine's `CellWeights`. Those
    with a ``tilt`` also weight, by that, the people whom curves average over.
    """

    by_interval: ClassVar[bool]
    row_weight: Array | float = 1.0
    target_weight: Array | None = None
    limits = (0.0, np.inf)

    def __init__(self, fits: list[FittedRows], histories: RowHistories, outcome: Sample) -> None:
        self.fits, self.histories, self.outcome = fits, histories, outcome

    @abstractmethod
    def values(self, *others: Any) -> WeightValues:
        """Yield the weights, times those of others that change by interval."""

    @abstractmethod
    def masses(self, n_arms: int) -> tuple[Array, Array]:
        """Count each row in each arm that the weights should balance, before and after."""

    @abstractmethod
    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        """Differentiate the outcome's score, times ``directions``, in each model's coefficients."""

    def moments(self, by_row: Array, *others: Any) -> WeightMoments:
        """Sum up the `values`, each times a factor for its row."""
        return WeightMoments.of(self.values(*others), by_row)

    def log_target_weight_gradients(self) -> Array | None:
        """Return any derivative of each row's log tilt in the first model's coefficients."""
        return None

    def first_interval_factor(self) -> Array | float:
        """Return the factor by which each row's first interval differs from its `row_weight`."""
        return 1.0

    @property
    def signed_fits(self) -> Iterator[tuple[int, FittedRows]]:
        """The fits, with the sign that their loss has in the log of the weight."""
        return zip((1, -1), self.fits, strict=False)

    def responsive(self, raw: Array) -> Array:
        """Mark the uncapped weights that still depend on the models; one on a limit does."""
        return (raw >= self.limits[0] * (1 - 1e-12)) & (raw <= self.limits[1] * (1 + 1e-12))

    def cap(self, limits: tuple[float, float]) -> None:
        """Truncate the weights at these two values."""
        self.limits = limits
        if not self.by_interval:
            self.row_weight = np.clip(self.row_weight, *limits)


def minus_log_probabilities(fit: FittedRows, with_events: bool) -> Array:
    """Return minus the log-probability of what each row survived, and perhaps of its event."""
    loss = np.zeros(len(fit.sample.stop))
    for *_, evaluation in fit.evaluations():
        piece = evaluation.piece
        loss[piece.rows] = evaluation.survival_loss()
        if with_events:
            loss[piece.rows[piece.events]] += evaluation.event_terms.loss
    return loss


def fitted_probabilities(fit: FittedRows) -> Array:
    """Return the probability of each cause, for a model whose rows last one interval."""
    sample = fit.sample
    return (sample.cause[:, None] == np.arange(1, sample.n_causes + 1)) - row_residuals(fit)
