"""What every kind of estimated weight is made of.

A kind has three classes. Its `Request` is what the user writes. That reads a `WeightModel`, which
holds regressions and is saved. Fitting those gives its `Weights`, which hold arrays alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from .. import _across as across
from .._data.cohort import Cohort
from .._data.followup import FollowUp
from .._data.messages import Finding, text
from .._data.reading import Outcome
from .._engine.arrays import Array
from .._engine.likelihood import Likelihood, Point
from .._engine.newton import Fit
from .._engine.residuals import row_residuals
from .._engine.sample import Sample
from .._engine.warm import WarmStart, refit
from .._terms.regression import Predictors, Regression, TermReader
from .._trials.clones import Trial

# Yields rows, their weights, and for how many people or person-intervals each holds.
WeightValues = Iterator[tuple[Array, Array, Array]]
# Fits a kind's models for an outcome's rows, each counted so many times; None for once.
Recipe = Callable[[Sample, Array | None], "Weights"]
_BINS = 2**16


@dataclass(frozen=True)
class Histories:
    """Each row's previous row (None without ids), and the people that it stands for."""

    previous: Array | None
    counts: Array

    @cached_property
    def generations(self) -> list[Array]:
        """The rows that are second in their person's history, then third, and so on."""
        if self.previous is None:
            return []
        later = (self.previous >= 0).nonzero()[0]
        following = np.full(len(self.previous), -1)
        following[self.previous[later]] = later
        generations, rows = [], following[self.previous < 0]
        while len(rows := rows[rows >= 0]):
            generations.append(rows)
            rows = following[rows]
        return generations

    @cached_property
    def baseline(self) -> Array:
        """The first row of each row's person."""
        baseline = np.arange(len(self.counts))
        for rows in self.generations:
            baseline[rows] = baseline[np.asarray(self.previous)[rows]]
        return baseline

    def carried(self, values: Array) -> Array:
        """Total, for each row, the values of its person's earlier rows."""
        total = np.zeros(len(values))
        for rows in self.generations:
            before = np.asarray(self.previous)[rows]
            total[rows] = total[before] + values[before]
        return total

    def ahead(self, values: Array) -> Array:
        """Total, for each row, the values of its person's later rows."""
        total = np.zeros(values.shape)
        for rows in reversed(self.generations):
            total[np.asarray(self.previous)[rows]] = total[rows] + values[rows]
        return total


@dataclass(frozen=True)
class Moments:
    """Some weights' count, sum, sum of squares and range."""

    count: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    lowest: float = np.inf
    highest: float = 0.0

    @classmethod
    def of(cls, values: WeightValues, by_row: Array) -> "Moments":
        moments = cls()
        for rows, weights, counts in values:
            own = weights * by_row[rows]
            sums = counts.sum(), counts @ own, counts @ own**2
            moments += cls(*sums, own.min(initial=np.inf), own.max(initial=0))
        return moments

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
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
    tilt: Array | None = None
    limits = (0.0, np.inf)

    def __init__(self, fits: list[Fit], histories: Histories, outcome: Sample) -> None:
        self.fits, self.histories, self.outcome = fits, histories, outcome

    @abstractmethod
    def values(self, *others: Any) -> WeightValues:
        """Yield the weights, times those of others that change by interval."""

    @abstractmethod
    def masses(self) -> tuple[Array, Array]:
        """Count each row in each arm that the weights should balance, before and after."""

    @abstractmethod
    def gradients(self, outcome: Point, directions: Array) -> list[Array]:
        """Differentiate the outcome's score, times ``directions``, in each model's coefficients."""

    def moments(self, by_row: Array, *others: Any) -> Moments:
        """Sum up the `values`, each times a factor for its row."""
        return Moments.of(self.values(*others), by_row)

    def tilt_derivatives(self) -> Array | None:
        """Return any derivative of each row's log tilt in the first model's coefficients."""
        return None

    def at_start(self) -> Array | float:
        """Return the factor by which each row's first interval differs from its `row_weight`."""
        return 1.0

    @property
    def signed_fits(self) -> Iterator[tuple[int, Fit]]:
        """The fits, with the sign that their loss has in the log of the weight."""
        return zip((1, -1), self.fits, strict=False)

    def responsive(self, raw: Array) -> Array:
        """Mark the uncapped weights that still depend on the models; one on a limit does."""
        return (raw >= self.limits[0] * (1 - 1e-12)) & (raw <= self.limits[1] * (1 + 1e-12))

    def truncate(self, quantiles: tuple[float, float]) -> None:
        """Cap the weights at two exact quantiles: bin them, then sort two bins."""

        def bins(weights: Array) -> Array:
            return np.clip((np.log(weights) + 32) * (_BINS / 64), 0, _BINS - 1).astype(np.intp)

        def histogram() -> Array:
            parts = (np.bincount(bins(own), counts, _BINS) for _, own, counts in self.values())
            return sum(parts, np.zeros(_BINS))

        cumulative = np.cumsum(across.costly(histogram))
        # The allowance keeps a count that is exactly on the quantile from rounding past it.
        targets = [share * cumulative[-1] * (1 - 1e-12) for share in quantiles]
        chosen = np.searchsorted(cumulative, targets)

        def in_chosen_bins() -> Array:
            found = [np.zeros((2, 0))]
            for _, weights, counts in self.values():
                inside = np.isin(bins(weights), chosen)
                found.append(_tallied(np.array([weights[inside], counts[inside]])))
            return _tallied(*found)

        weights, counts = across.costly(in_chosen_bins, _tallied)
        limits = [0.0, np.inf]
        for side, (share, target, index) in enumerate(zip(quantiles, targets, chosen, strict=True)):
            if 0 < share < 1:
                own = (bins(weights) == index).nonzero()[0]
                own = own[np.argsort(weights[own])]
                reached = np.cumsum(counts[own]) + (cumulative[index - 1] if index else 0)
                limits[side] = float(
                    weights[own[min(np.searchsorted(reached, target), len(own) - 1)]]
                )
        self.limits = limits[0], limits[1]
        if not self.by_interval:
            self.row_weight = np.clip(self.row_weight, *self.limits)


def _tallied(*parts: Array) -> Array:
    """Total the counts of equal weights; each part holds a row of weights and one of counts."""
    weights, counts = np.hstack(parts)
    distinct, position = np.unique(weights, return_inverse=True)
    return np.array([distinct, np.bincount(position, counts, len(distinct))])


@dataclass(frozen=True)
class Propensities:
    """For each row of a model for treatment ``name``: the level ``taken``, and each one's chance.

    A treatment that can change also has its ``previous`` level. ``first_rows`` finds the model's
    row for the start of each of the outcome's rows, or -1.
    """

    name: str
    taken: Array
    chances: Array
    previous: Array | None
    first_rows: Callable[[Array], Array]


@dataclass
class WeightModel:
    """A denominator and perhaps a numerator. ``truncate`` holds two quantiles.

    ``arms`` are the groups that they balance. A model with ``treatment`` columns
    unlinks those from its covariates: plans must set them, and the natural course goes without it.
    ``details`` are keywords for its `Weights`, as arrays and built-in types. ``evidence`` serves
    the checks on its first fit, and is not saved. If it ``allows_certainty``, those checks judge
    any separation, and aliased columns need no warning.
    """

    name: str
    formula: str
    regressions: list[Regression]
    truncate: tuple[float, float] | None
    arms: list[Hashable]
    treatment: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    evidence: Any = field(default=None, init=False, compare=False)
    allows_certainty: ClassVar[bool] = False
    weights: ClassVar[type[Weights]]

    @property
    def named_regressions(self) -> Iterator[tuple[str, Regression]]:
        return zip([self.name, f"{self.name} numerator"], self.regressions, strict=False)

    @property
    def population(self) -> str | None:
        """Whom curves average over, if these weights have a tilt."""
        return None

    def recipe(self, cohort: Cohort, fitted: Weights | None = None) -> Recipe:
        """Return the means to fit these weights, from near ``fitted``. It holds no data frame."""
        samples = [own.sample for own in self.regressions]
        histories = Histories(
            cohort.people.previous, cohort.counts * (cohort.population_weight > 0)
        )
        warm = [None] * len(samples) if fitted is None else list(map(WarmStart.of, fitted.fits))
        kind = partial(self.weights, **self.details)
        return partial(_estimate, kind, samples, warm, histories, self.truncate)

    def propensities(self, weights: Weights) -> Propensities:
        """Read a ``treatment`` model's fitted probabilities."""
        regression, hazards = self.regressions[0], fitted_chances(weights.fits[0])
        chances = np.column_stack([1 - hazards.sum(axis=1), hazards])
        return Propensities(
            regression.spec.status, regression.sample.cause, chances, None, np.array
        )

    def comparisons(self, weights: Weights) -> Iterator[tuple[str, Array, Array]]:
        """Yield a label for each pair of groups to balance, and their masses before and after.

        The masses have the shape (2, rows), with the reference group first.
        """
        before, after = weights.masses()
        for arm in range(1, len(before)):
            label = f"{text(self.arms[arm])} vs {text(self.arms[0])}"
            yield label, before[[0, arm]], after[[0, arm]]

    def fit_findings(self, outcome: Regression) -> Iterator[Finding]:
        """Say what these weights miss in the data."""
        yield from ()

    def estimate_findings(self, weights: Weights) -> Iterator[Finding]:
        """Say what the fitted models show to be wrong with them."""
        yield from ()

    def plan_findings(self, outcome: Regression, planned: list[str]) -> Iterator[Finding]:
        """Say why they may not serve curves that set or compare these columns."""
        yield from ()


def _estimate(
    kind: Callable[[list[Fit], Histories, Sample], Weights],
    samples: list[Sample],
    warm: Sequence[WarmStart | None],
    histories: Histories,
    truncate: tuple[float, float] | None,
    outcome: Sample,
    multiplier: Array | None,
) -> Weights:
    pairs = zip(samples, warm, strict=True)
    fits = across.each(lambda own: refit(Likelihood(own[0].scaled(multiplier)), own[1]), pairs)
    if multiplier is not None:
        histories = replace(histories, counts=histories.counts * multiplier)
    weights = kind(fits, histories, outcome)
    if truncate is not None:
        weights.truncate(truncate)
    return weights


def weigh(
    sample: Sample, recipes: list[Recipe], multiplier: Array | None = None
) -> tuple[Likelihood, list[Weights]]:
    """Fit weights in turn; return the outcome's likelihood under them all, and them."""
    sample, estimated = sample.scaled(multiplier), []
    for recipe in recipes:
        estimated.append(recipe(sample, multiplier))
        sample = replace(sample, weight=sample.weight * estimated[-1].row_weight)
    cells: list[Any] = [weights for weights in estimated if weights.by_interval]
    return Likelihood(sample, tuple(cells)), estimated


# Given a name, the outcome and the earlier weight models, builds a model or says why it cannot.
Builder = Callable[[str, Regression, list[WeightModel]], WeightModel | str]

# The same for a trial, which gives None if there is nothing to weight for.
TrialBuilder = Callable[[str, Regression, Trial], WeightModel | list[WeightModel] | str | None]


class Request(ABC):
    """Weights that a user asks for. Those ``_at_baseline`` read only each person's first row."""

    _label: ClassVar[str]
    _at_baseline: ClassVar[bool]

    @abstractmethod
    def _register(self, reader: TermReader) -> Builder:
        """Register the columns needed, before any row is dropped."""

    def _register_trial(self, reader: TermReader, treatment: str) -> TrialBuilder:
        raise ValueError(f"{self._label} cannot weight a target trial.")


def regress(
    predictors: list[Predictors], outcome: Outcome, follow_up: FollowUp, cohort: Cohort
) -> list[Regression]:
    """Learn logistic models for another outcome of these rows, under their sampling weights."""
    weight = cohort.population_weight
    cohort = replace(cohort, follow_up=follow_up, weight=weight, matrix=None, weight_names=[])
    return [Regression.learn(own, outcome, cohort) for own in predictors]


def row_losses(fit: Fit, with_events: bool) -> Array:
    """Return minus the log-probability of what each row survived, and perhaps of its event."""
    loss = np.zeros(len(fit.likelihood.sample.stop))
    for *_, evaluation in fit.point.evaluations():
        piece = evaluation.piece
        loss[piece.rows] = evaluation.survival_loss()
        if with_events:
            loss[piece.rows[piece.events]] += evaluation.event_terms.loss
    return loss


def fitted_chances(fit: Fit) -> Array:
    """Return the probability of each cause, for a model whose rows last one interval."""
    sample = fit.likelihood.sample
    return (sample.cause[:, None] == np.arange(1, sample.n_causes + 1)) - row_residuals(fit)
