"""A weight's regressions, ready to be fitted.

`WeightModel` describes them, and is the same for everyone. `WeightRows` holds some people's rows in
them.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._arrays import Array
from .._formulas.model_spec import ModelSpec
from .._formulas.regression import RegressionRows
from .._messages.formatting import format_value
from .._sums import MeanAndSpread
from .fitted import Weights, fitted_probabilities


@dataclass(frozen=True)
class WeightModel:
    """The description of one estimated weight. It holds no rows.

    Attributes
    ----------
    name : str
        Its name in summaries, such as "IPTW" or "IPCW 2".
    formula : str
        As the user wrote it.
    specs : list of ModelSpec
        The denominator's model, and then any numerator's.
    truncate : (float, float) or None
        The two quantiles at which the weight is capped.
    arms : list
        The groups that it balances: the treatment's levels, or the uncensored and the censored.
    treatment : list of str
        The columns that it makes independent of its covariates; none for an IPCW. A plan must set
        these columns, and the natural course is estimated without this weight.
    target : str
        IPTW's target population.
    by_interval : bool
        Whether the weight changes over time.
    allows_separation : bool
        Whether separation and aliased columns are expected, and so need no general warning.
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
        """The target population in words, or None if it is everyone."""
        if self.target == "treated":
            return f"the treated ({self.specs[0].status} = {format_value(self.arms[1])})"
        if self.target == "overlap":
            return f"the overlap population of {self.name}"
        return None


@dataclass(frozen=True)
class Propensities:
    """The fitted probabilities of a treatment, for each row of its model.

    Attributes
    ----------
    name : str
        The treatment's name.
    taken : (rows,) int
        The code of the level that was taken.
    probabilities : (rows, levels)
    previous : (rows,) int or None
        In a trial, the code of the level in the period before.
    baseline_rows : callable
        Maps rows of the outcome's model to the rows of this one in which they start, or to -1.
    """

    name: str
    taken: Array
    probabilities: Array
    previous: Array | None
    baseline_rows: Callable[[Array], Array]


class BalanceComparison(NamedTuple):
    """A pair of groups in the balance table, which is sorted by these fields.

    The group with the code ``level`` is compared with a reference. In a trial both had the
    ``previous`` treatment; elsewhere that is 0.
    """

    previous: int
    level: int
    label: str


@dataclass(frozen=True)
class CovariateBalance:
    """Two groups' covariates, before and after weighting. The reference group comes first."""

    before: MeanAndSpread
    after: MeanAndSpread

    @classmethod
    def of(cls, exog: Array, before: Array, after: Array) -> "CovariateBalance":
        """Summarise (rows, covariates) under two sets of weights of the shape (2, rows)."""
        return cls(MeanAndSpread.of(exog, before), MeanAndSpread.of(exog, after))


@dataclass
class WeightRows:
    """Some people's rows in the regressions of one weight.

    Attributes
    ----------
    model : WeightModel
    regressions : list of RegressionRows
        The denominator's, and then any numerator's.
    details : dict
        Further keyword arguments of `weights_class`. They are saved, so they must be arrays and
        built-in types.
    weights_class : type
        The `Weights` that the fitted regressions give.
    allows_separation : bool
        Whether `check` judges any separation itself.
    """

    model: WeightModel
    regressions: list[RegressionRows]
    details: dict[str, Any] = field(default_factory=dict)
    weights_class: ClassVar[type[Weights]]
    allows_separation: ClassVar[bool] = False

    @classmethod
    def describe(
        cls,
        name: str,
        formula: str,
        *,
        truncate: tuple[float, float] | None,
        arms: Sequence[Hashable],
        treatment: Sequence[str] = (),
        target: str = "all",
        specs: Sequence[ModelSpec] = (),
    ) -> WeightModel:
        """Return the `WeightModel` of a weight of this kind."""
        return WeightModel(
            name=name,
            formula=formula,
            specs=list(specs),
            truncate=truncate,
            arms=list(arms),
            treatment=list(treatment),
            target=target,
            by_interval=cls.weights_class.by_interval,
            allows_separation=cls.allows_separation,
        )

    def propensities(self, weights: Weights) -> Propensities:
        """Return the denominator's fitted probabilities, if this weight is for a treatment."""
        denominator = self.regressions[0]
        higher_levels = fitted_probabilities(weights.fits[0])
        return Propensities(
            name=denominator.spec.status,
            taken=denominator.sample.cause,
            probabilities=np.column_stack([1 - higher_levels.sum(axis=1), higher_levels]),
            previous=None,
            # The model has the outcome's rows, so each maps to itself.
            baseline_rows=np.array,
        )

    def balance(self, weights: Weights) -> dict[BalanceComparison, CovariateBalance]:
        """Compare the denominator's covariates between each later group and the first."""
        arms = self.model.arms
        exog = self.regressions[0].design.exog
        before, after = weights.balance_weights(len(arms))
        balances = {}
        for level in range(1, len(arms)):
            label = f"{format_value(arms[level])} vs {format_value(arms[0])}"
            pair = [0, level]
            balance = CovariateBalance.of(exog, before[pair], after[pair])
            balances[BalanceComparison(0, level, label)] = balance
        return balances

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        """Warn of anything in the data that the fitted weights miss. By default there is nothing.

        ``converged`` is about the denominator's model.
        """
