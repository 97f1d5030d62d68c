"""The interface of fitted weights, and what all their kinds compute in the same way.

A weight is a ratio of probabilities, from a denominator model and perhaps a numerator model. So

    log w = sum over the models of sigma * l,

where l is minus a fitted log-probability, and the sign sigma is +1 for the denominator and -1 for
the numerator. See "Inverse probability weights" in docs/method.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from .._arrays import Array
from .._likelihood.likelihood import FittedRows
from .._likelihood.residuals import row_residuals
from .._likelihood.sample import Sample

NO_CAPS = (0.0, np.inf)
# Probabilities are raised to this before they are divided by, or their logs are taken.
SMALLEST_PROBABILITY = 1e-300
# A cap is one of the weights, which must not count as beyond it through rounding.
_CAP_TOLERANCE = 1e-12


@dataclass(frozen=True)
class RowHistories:
    """The links between the rows of each person, in the outcome's model.

    They give sums over a person's earlier or later rows.

    Attributes
    ----------
    previous_row : (rows,) int or None
        The same person's row before this one, or -1. It is None if every row is a person.
    counts : (rows,)
        How many people each row represents: its frequency, times its draws in a bootstrap.
    """

    previous_row: Array | None
    counts: Array

    @cached_property
    def later_rows(self) -> list[Array]:
        """The rows that come second in their person's history, then those that come third, etc."""
        previous_row = self.previous_row
        if previous_row is None:
            return []
        has_previous = (previous_row >= 0).nonzero()[0]
        next_row = np.full(len(previous_row), -1)
        next_row[previous_row[has_previous]] = has_previous
        by_rank: list[Array] = []
        rows = (previous_row < 0).nonzero()[0]
        while True:
            rows = next_row[rows]
            rows = rows[rows >= 0]
            if not len(rows):
                return by_rank
            by_rank.append(rows)

    @cached_property
    def first_row(self) -> Array:
        """The first row of each row's person."""
        first_row = np.arange(len(self.counts))
        for rows in self.later_rows:
            first_row[rows] = first_row[self._before(rows)]
        return first_row

    def total_of_earlier_rows(self, values: Array) -> Array:
        """Total, for each row, the ``values`` of its person's earlier rows."""
        total = np.zeros(values.shape)
        for rows in self.later_rows:
            before = self._before(rows)
            total[rows] = total[before] + values[before]
        return total

    def total_of_later_rows(self, values: Array) -> Array:
        """Total, for each row, the ``values`` of its person's later rows."""
        total = np.zeros(values.shape)
        for rows in reversed(self.later_rows):
            total[self._before(rows)] = total[rows] + values[rows]
        return total

    def _before(self, rows: Array) -> Array:
        assert self.previous_row is not None
        return self.previous_row[rows]


class WeightBatch(NamedTuple):
    """Some values of a weight. All three arrays have the same length.

    Attributes
    ----------
    rows : int
        The row of the outcome's model that has each value. A row may come several times.
    weights : float
    counts : float
        For how many people, or person-intervals, each value holds.
    """

    rows: Array
    weights: Array
    counts: Array


@dataclass(frozen=True)
class WeightMoments:
    """The count, sum, sum of squares and range of some weights. These add up over people."""

    count: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    lowest: float = np.inf
    highest: float = 0.0

    @classmethod
    def of(cls, batches: Iterable[WeightBatch], row_factor: Array) -> "WeightMoments":
        """Summarise weights, each multiplied by the ``row_factor`` of its row."""
        moments = cls()
        for batch in batches:
            weights = batch.weights * row_factor[batch.rows]
            moments += cls(
                count=batch.counts.sum(),
                total=batch.counts @ weights,
                squares=batch.counts @ weights**2,
                lowest=weights.min(initial=np.inf),
                highest=weights.max(initial=0),
            )
        return moments

    def __add__(self, other: "WeightMoments") -> "WeightMoments":
        return WeightMoments(
            count=self.count + other.count,
            total=self.total + other.total,
            squares=self.squares + other.squares,
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
        )


class Weights(ABC):
    """One estimated weight, for some people's rows in the outcome's model.

    Attributes
    ----------
    fits : list of FittedRows
        The denominator's model, and then any numerator's.
    histories : RowHistories
    outcome_sample : Sample
        The rows of the outcome's model, without any estimated weights.
    by_interval : bool
        Whether the weight changes over time. If so, this is an `IntervalWeights`.
    row_weight : (rows,) or 1
        The weight, if it does not change over time.
    target_weight : (rows,) or None
        How much each row counts in the population that curves average over, if not equally.
    caps : (float, float)
        The values at which the weight is truncated.
    """

    by_interval: ClassVar[bool] = False
    row_weight: Array | float = 1.0
    target_weight: Array | None = None
    caps = NO_CAPS

    def __init__(
        self, fits: list[FittedRows], histories: RowHistories, outcome_sample: Sample
    ) -> None:
        self.fits = fits
        self.histories = histories
        self.outcome_sample = outcome_sample

    @abstractmethod
    def cross_derivatives(self, outcome: FittedRows, directions: Array) -> list[Array]:
        """Return ``D' @ directions`` for each of the `fits`.

        D is the derivative of the outcome's total weighted score in that model's alpha:

            D = sum_ik r_ik z_ik (d log w_ik / d alpha)',    r_ik = -w_ik R_ik g_ik.

        Here g is the gradient of a cell's loss, which is h - Y under the logit link.

        ``directions`` has the shape (theta, m), and each result (alpha, m). The sandwich asks
        many times about one ``outcome``, so subclasses keep their work for the latest one.
        """

    @abstractmethod
    def batches(self, others: Sequence["IntervalWeights"] = ()) -> Iterator[WeightBatch]:
        """Yield all the weight's values. One that changes over time is multiplied by ``others``."""

    @abstractmethod
    def balance_weights(self, n_groups: int) -> tuple[Array, Array]:
        """Return how much each row counts in each group to balance, before and after weighting.

        Both arrays have the shape (groups, rows of the denominator's model).
        """

    def moments(self, row_factor: Array, others: Sequence["IntervalWeights"] = ()) -> WeightMoments:
        """Summarise the `batches`, with each value multiplied by the ``row_factor`` of its row."""
        return WeightMoments.of(self.batches(others), row_factor)

    def log_target_weight_gradients(self) -> Array | None:
        """Return the gradient of each row's log `target_weight` in the denominator's alpha.

        It has the shape (rows, alpha), or is None if the target weight is not estimated.
        """
        return None

    def first_interval_factor(self) -> Array | float:
        """Return the factor by which each row's weight at baseline differs from `row_weight`."""
        return 1.0

    @property
    def signed_fits(self) -> list[tuple[int, FittedRows]]:
        """Each model with its sign sigma: +1 for the denominator, and -1 for the numerator."""
        return list(zip((1, -1), self.fits, strict=False))

    def truncate(self, caps: tuple[float, float]) -> None:
        self.caps = caps
        if not self.by_interval:
            self.row_weight = np.clip(self.row_weight, *caps)

    @property
    def is_truncated(self) -> bool:
        return self.caps != NO_CAPS

    def within_caps(self, uncapped: Array) -> Array:
        """Mark the weights that truncation leaves alone. Only those still depend on alpha."""
        lowest, highest = self.caps
        above_lowest = uncapped >= lowest * (1 - _CAP_TOLERANCE)
        return above_lowest & (uncapped <= highest * (1 + _CAP_TOLERANCE))


class IntervalWeights(Weights):
    """A weight that changes over time. The likelihood reads it as `CellWeights`."""

    by_interval = True

    @property
    def smooth(self) -> bool:
        """Whether the weight can be interpolated, as `SmoothWeights`."""
        return False

    @abstractmethod
    def uncapped_block(self, rows: Array, intervals: Array) -> Array:
        """Return w_ik before truncation, as (rows, intervals)."""

    @abstractmethod
    def at_event(self, rows: Array) -> Array:
        """Return the weight of each row in the interval of its event."""

    def block(self, rows: Array, intervals: Array) -> Array:
        """Return w_ik as (rows, intervals). A cell that is not at risk may hold anything finite."""
        weights = self.uncapped_block(rows, intervals)
        return np.clip(weights, *self.caps) if self.is_truncated else weights


def interval_weights_among(weights: Iterable[Weights]) -> list[IntervalWeights]:
    return [weight for weight in weights if isinstance(weight, IntervalWeights)]


def minus_log_probabilities(fit: FittedRows, with_events: bool) -> Array:
    """Return each row's l: minus the log-probability of the intervals that it survived.

    If ``with_events``, that of any event is included, so that l is for the row's whole outcome.
    """
    losses = np.zeros(len(fit.sample.stop))
    for *_, evaluation in fit.evaluations():
        piece = evaluation.piece
        losses[piece.rows] = evaluation.survival_loss()
        if with_events:
            losses[piece.rows[piece.events]] += evaluation.event_terms.loss
    return losses


def fitted_probabilities(fit: FittedRows) -> Array:
    """Return each cause's probability as (rows, causes), if every row lasts one interval."""
    sample = fit.sample
    observed = sample.cause[:, None] == np.arange(1, sample.n_causes + 1)
    return observed - row_residuals(fit)
