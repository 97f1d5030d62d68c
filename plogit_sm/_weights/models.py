"""What every kind of estimated weight is made of.

A kind has three classes. Its `WeightRequest` is what the user writes. That reads some `WeightRows`, which
hold regressions and are saved. Fitting those gives its `Weights`, which hold arrays alone. A
`WeightModel` describes any kind, without its rows.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._arrays import Array
from .._data.cohort import Cohort
from .._formulas.model_spec import ModelSpec
from .._formulas.regression import RegressionRows
from .._likelihood.likelihood import FittedRows
from .._likelihood.sample import Sample
from .._messages.formatting import format_value
from .._sums import MeanAndSpread
from .fitted import Weights, fitted_probabilities
from .row_histories import RowHistories


@dataclass(frozen=True)
class Propensities:
    """For each row of a model for treatment ``name``: the level ``taken``, and each one's chance.

    A treatment that can change also has its ``previous`` level. ``first_rows`` finds the model's
    row for the start of each of the outcome's rows, or -1.
    """

    name: str
    taken: Array
    probabilities: Array
    previous: Array | None
    baseline_rows: Callable[[Array], Array]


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
    specs: list[ModelSpec]
    truncate: tuple[float, float] | None
    arms: list[Hashable]
    treatment: list[str]
    target: str
    by_interval: bool
    allows_separation: bool

    @property
    def names(self) -> list[str]:
        """The name of each regression."""
        return [self.name, f"{self.name} numerator"][: len(self.specs)]

    @property
    def population(self) -> str | None:
        """Whom curves average over, if these weights have a tilt."""
        if self.target == "treated":
            return f"the treated ({self.specs[0].status} = {format_value(self.arms[1])})"
        return None if self.target == "all" else f"the overlap population of {self.name}"


@dataclass(frozen=True)
class WeightSamples:
    """What it takes to fit one kind of weight on some rows. It holds no data frame."""

    make: Callable[[list[FittedRows], RowHistories, Sample], Weights]
    samples: list[Sample]
    histories: RowHistories

    def scaled(self, multiplier: Array) -> "WeightSamples":
        """Count each of the outcome's rows so many times."""
        histories = replace(self.histories, counts=self.histories.counts * multiplier)
        samples = [sample.scaled(multiplier) for sample in self.samples]
        return WeightSamples(self.make, samples, histories)


# Two groups' covariates, with the reference group first: before weighting, and after.
CovariateBalance = tuple[MeanAndSpread, MeanAndSpread]


@dataclass
class WeightRows:
    """Some people's rows in a weight's ``regressions``.

    ``details`` are keywords for its `Weights`, as arrays and built-in types. ``evidence`` serves
    the checks on its first fit, and is not saved.
    """

    model: WeightModel
    regressions: list[RegressionRows]
    details: dict[str, Any] = field(default_factory=dict)
    evidence: Any = None
    allows_separation: ClassVar[bool] = False
    weights: ClassVar[type[Weights]]

    @classmethod
    def describe(
        cls,
        name: str,
        formula: str,
        specs: list[ModelSpec],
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
            allows_separation=cls.allows_separation,
        )

    def samples(self, cohort: Cohort) -> WeightSamples:
        counts = cohort.counts * (cohort.population_weight > 0)
        return WeightSamples(
            partial(self.weights, **self.details),
            [regression.sample for regression in self.regressions],
            RowHistories(cohort.people.previous_row, counts),
        )

    def propensities(self, weights: Weights) -> Propensities:
        """Read a ``treatment`` model's fitted probabilities."""
        regression = self.regressions[0]
        hazards = fitted_probabilities(weights.fits[0])
        chances = np.column_stack([1 - hazards.sum(axis=1), hazards])
        return Propensities(
            regression.spec.status, regression.sample.cause, chances, None, np.array
        )

    def balance(self, weights: Weights) -> dict[tuple[int, int, str], CovariateBalance]:
        """Describe each pair of groups to balance, by two numbers to sort on and a label."""
        arms = self.model.arms
        masses = weights.masses(len(arms))
        return {
            (0, arm, f"{format_value(arms[arm])} vs {format_value(arms[0])}"): self._balance(
                masses, [0, arm]
            )
            for arm in range(1, len(arms))
        }

    def _balance(
        self, masses: tuple[Array, Array], pair: list[int], rows: Any = True
    ) -> CovariateBalance:
        exog = self.regressions[0].design.exog
        before, after = (MeanAndSpread.of(exog, mass[pair] * rows) for mass in masses)
        return before, after

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        """Say what these weights miss in the data, through `check_totals`."""
