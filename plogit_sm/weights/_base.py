"""What every kind of estimated weight is made of.

A kind has three classes. Its `Request` is what the user writes. That reads some `WeightRows`, which
hold regressions and are saved. Fitting those gives its `Weights`, which hold arrays alone. A
`WeightModel` describes any kind, without its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from .._data.cohort import Cohort
from .._data.expressions import Expression
from .._data.followup import FollowUp
from .._data.grid import Grid
from .._data.messages import text
from .._data.reading import Outcome
from .._engine.arrays import Array
from .._engine.likelihood import FittedRows
from .._engine.residuals import row_residuals
from .._engine.sample import Sample
from .._sums import MeanAndSpread
from .._terms.regression import Predictors, Regression, TermReader
from .._terms.specification import Specification

# Yields rows, their weights, and for how many people or person-intervals each holds.
WeightValues = Iterator[tuple[Array, Array, Array]]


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

    def __init__(self, fits: list[FittedRows], histories: Histories, outcome: Sample) -> None:
        self.fits, self.histories, self.outcome = fits, histories, outcome

    @abstractmethod
    def values(self, *others: Any) -> WeightValues:
        """Yield the weights, times those of others that change by interval."""

    @abstractmethod
    def masses(self, n_arms: int) -> tuple[Array, Array]:
        """Count each row in each arm that the weights should balance, before and after."""

    @abstractmethod
    def gradients(self, outcome: FittedRows, directions: Array) -> list[Array]:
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


@dataclass(frozen=True)
class WeightModel:
    """What one kind of weight is, apart from its rows.

    Attributes
    ----------
    specs : list of Specification
        Those of the denominator and of any numerator.
    truncate : (float, float) or None
        Two quantiles.
    arms : list
        The groups that the weights balance.
    treatment : list of str
        The columns that they unlink from their covariates. Plans must set these, and the natural
        course goes without such weights.
    target : str
        IPTW's target population.
    allows_certainty : bool
        The kind's own checks judge any separation, and aliased columns need no warning.
    """

    name: str
    formula: str
    specs: list[Specification]
    truncate: tuple[float, float] | None
    arms: list[Hashable]
    treatment: list[str]
    target: str
    by_interval: bool
    allows_certainty: bool

    @property
    def names(self) -> list[str]:
        """The name of each regression."""
        return [self.name, f"{self.name} numerator"][: len(self.specs)]

    @property
    def population(self) -> str | None:
        """Whom curves average over, if these weights have a tilt."""
        if self.target == "treated":
            return f"the treated ({self.specs[0].status} = {text(self.arms[1])})"
        return None if self.target == "all" else f"the overlap population of {self.name}"


@dataclass(frozen=True)
class WeightSamples:
    """What it takes to fit one kind of weight on some rows. It holds no data frame."""

    make: Callable[[list[FittedRows], Histories, Sample], Weights]
    samples: list[Sample]
    histories: Histories

    def scaled(self, multiplier: Array) -> "WeightSamples":
        """Count each of the outcome's rows so many times."""
        histories = replace(self.histories, counts=self.histories.counts * multiplier)
        samples = [sample.scaled(multiplier) for sample in self.samples]
        return WeightSamples(self.make, samples, histories)


# Two groups' covariates, with the reference group first: before weighting, and after.
Balance = tuple[MeanAndSpread, MeanAndSpread]


@dataclass
class WeightRows:
    """Some people's rows in a weight's ``regressions``.

    ``details`` are keywords for its `Weights`, as arrays and built-in types. ``evidence`` serves
    the checks on its first fit, and is not saved.
    """

    model: WeightModel
    regressions: list[Regression]
    details: dict[str, Any] = field(default_factory=dict)
    evidence: Any = None
    allows_certainty: ClassVar[bool] = False
    weights: ClassVar[type[Weights]]

    @classmethod
    def describe(
        cls,
        name: str,
        formula: str,
        specs: list[Specification],
        *,
        truncate: tuple[float, float] | None,
        arms: Sequence[Hashable],
        treatment: Sequence[str] = (),
        target: str = "all",
    ) -> WeightModel:
        return WeightModel(
            name=name,
            formula=formula,
            specs=specs,
            truncate=truncate,
            arms=list(arms),
            treatment=list(treatment),
            target=target,
            by_interval=cls.weights.by_interval,
            allows_certainty=cls.allows_certainty,
        )

    def samples(self, cohort: Cohort) -> WeightSamples:
        counts = cohort.counts * (cohort.population_weight > 0)
        return WeightSamples(
            partial(self.weights, **self.details),
            [regression.sample for regression in self.regressions],
            Histories(cohort.people.previous, counts),
        )

    def propensities(self, weights: Weights) -> Propensities:
        """Read a ``treatment`` model's fitted probabilities."""
        regression = self.regressions[0]
        hazards = fitted_chances(weights.fits[0])
        chances = np.column_stack([1 - hazards.sum(axis=1), hazards])
        return Propensities(
            regression.spec.status, regression.sample.cause, chances, None, np.array
        )

    def balance(self, weights: Weights) -> dict[tuple[int, int, str], Balance]:
        """Describe each pair of groups to balance, by two numbers to sort on and a label."""
        arms = self.model.arms
        masses = weights.masses(len(arms))
        return {
            (0, arm, f"{text(arms[arm])} vs {text(arms[0])}"): self._balance(masses, [0, arm])
            for arm in range(1, len(arms))
        }

    def _balance(self, masses: tuple[Array, Array], pair: list[int], rows: Any = True) -> Balance:
        exog = self.regressions[0].design.exog
        before, after = (MeanAndSpread.of(exog, mass[pair] * rows) for mass in masses)
        return before, after

    def check(self, outcome: Regression, weights: Weights, converged: bool) -> None:
        """Say what these weights miss in the data, through `check_totals`."""


@dataclass(frozen=True)
class OutcomeTerms:
    """What weights need to know of the outcome's model: its left side, and its ``columns``.

    Those that are ``varying`` change within someone.
    """

    outcome: Outcome
    columns: list[str]
    varying: set[str]

    def conditions_on(self, column: str | None) -> bool:
        return column in self.columns and column not in self.varying


@dataclass(frozen=True)
class WeightPlan:
    """The regressions of one `WeightModel`, still to be learnt.

    ``cohort`` makes their rows from a builder's draft. Once they are learnt, ``describe`` takes
    their specifications, and ``rows`` the draft, that description and the regressions.
    """

    sides: list[Predictors]
    outcome: Outcome
    cohort: Callable[[Any], Cohort]
    describe: Callable[[list[Specification]], WeightModel]
    rows: Callable[[Any, WeightModel, list[Regression]], WeightRows]


@dataclass(frozen=True)
class OnGrid:
    """Some people of the outcome's cohort, and the grid that they are placed on."""

    cohort: Cohort
    grid: Grid


class Builder(ABC):
    """A `Request` whose columns have been registered."""

    @property
    def expressions(self) -> list[Expression]:
        """Those that `draft` evaluates on the outcome's columns."""
        return []

    @abstractmethod
    def draft(self, rows: Any, earlier: list[Any]) -> Any:
        """Read some people, `OnGrid` or in a `Trial`, after the ``earlier`` builders' drafts."""

    @abstractmethod
    def sums(self, draft: Any) -> Any:
        """Return what must be known of everyone, before the models can be planned."""

    @abstractmethod
    def plans(
        self, name: str, totals: Any, terms: OutcomeTerms, earlier: list["Builder"]
    ) -> list[WeightPlan]:
        """Plan the models, or `note` why there are none. The ``earlier`` builders have some."""


class Request(ABC):
    """Weights that a user asks for. Those ``_at_baseline`` read only each person's first row."""

    _label: ClassVar[str]
    _at_baseline: ClassVar[bool]

    @abstractmethod
    def _register(self, reader: TermReader) -> Builder:
        """Register the columns needed, before any row is dropped."""

    def _register_trial(self, reader: TermReader, treatment: str) -> Builder:
        raise ValueError(f"{self._label} cannot weight a target trial.")


def with_outcome(cohort: Cohort, follow_up: FollowUp) -> Cohort:
    """Give some rows another outcome, under their sampling weights alone."""
    weight = cohort.population_weight
    return replace(cohort, follow_up=follow_up, weight=weight, matrix=None, weight_names=[])


def row_losses(fit: FittedRows, with_events: bool) -> Array:
    """Return minus the log-probability of what each row survived, and perhaps of its event."""
    loss = np.zeros(len(fit.sample.stop))
    for *_, evaluation in fit.evaluations():
        piece = evaluation.piece
        loss[piece.rows] = evaluation.survival_loss()
        if with_events:
            loss[piece.rows[piece.events]] += evaluation.event_terms.loss
    return loss


def fitted_chances(fit: FittedRows) -> Array:
    """Return the probability of each cause, for a model whose rows last one interval."""
    sample = fit.sample
    return (sample.cause[:, None] == np.arange(1, sample.n_causes + 1)) - row_residuals(fit)
