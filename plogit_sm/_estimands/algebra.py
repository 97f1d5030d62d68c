"""Estimands as functions of mean risks, with the gradients that the delta method needs.

An estimand f is a small expression tree. Each leaf is a `PlanEstimand`, which transforms the mean
risk F(t) under one plan. A `CombinedEstimand` adds, subtracts or divides two estimands, and a
`RescaledEstimand` multiplies and shifts one by constants. `Estimand.evaluate` returns f(t), and
its derivative df(t) / dF_a(t) in the mean under each plan a.

See "Contrasts and the delta method" in docs/method.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._arrays import Array
from .._estimators.interface import Estimator
from .._estimators.mean_risk import MeanRisk
from .._estimators.queries import Query
from .._fitting.analysis import Analysis
from .._inference.estimates import EstimateKind

Measure = Literal["risk", "survival", "cumulative_hazard", "rmst"]
Contrast = Literal["difference", "sum", "ratio"]
MeanRisks = Mapping[Query, MeanRisk]
# df(t) / dF_a(t), as (times,), for each mean on which an estimand depends.
Derivatives = dict[Query, Array]

# The kind of each measure and contrast, which decides the scale of its confidence limits.
KINDS: dict[str, EstimateKind] = {
    "risk": "share",
    "survival": "share",
    "cumulative_hazard": "hazard",
    "rmst": "duration",
    "difference": "linear",
    "sum": "linear",
    "ratio": "ratio",
}


class Estimand(ABC):
    """A quantity to estimate, as a function of the mean risks under one or more plans.

    It belongs to one fit, and knows the `estimator` that will supply those means.
    """

    @property
    def estimator(self) -> Estimator:
        return self.leaves[0].estimated_by

    @property
    def analysis(self) -> Analysis:
        """The data and the models of the estimator's fit."""
        return self.estimator.fitted.analysis.require_data("A curve")

    def evaluate(self, means: MeanRisks, times: Array) -> tuple[Array, Derivatives]:
        """Return f(t), as (times,), and its gradient. It is NaN where a mean is undetermined."""
        with np.errstate(divide="ignore", invalid="ignore"):
            value, gradient = self.value_and_gradient(means, times)
        undetermined = np.logical_or.reduce([means[query].undetermined for query in gradient])
        return np.where(undetermined, np.nan, value), gradient

    @abstractmethod
    def value_and_gradient(self, means: MeanRisks, times: Array) -> tuple[Array, Derivatives]:
        """Apply this node's formula, and the chain rule, to the nodes beneath it."""

    @abstractmethod
    def nodes(self) -> Iterator["Estimand"]:
        """Yield this estimand, and then every estimand within it."""

    @property
    @abstractmethod
    def kind(self) -> EstimateKind:
        """What sort of number it is, which decides the scale of its confidence limits."""

    @property
    @abstractmethod
    def is_nonnegative(self) -> bool:
        """Whether its form alone keeps it from being below zero."""

    @property
    def leaves(self) -> list["PlanEstimand"]:
        return [node for node in self.nodes() if isinstance(node, PlanEstimand)]

    @property
    def queries(self) -> list[Query]:
        """The mean risks that it needs, each listed once."""
        return list(dict.fromkeys(leaf.query for leaf in self.leaves))

    @property
    def is_linear(self) -> bool:
        """Whether it only adds up multiples of mean risks, and constants."""
        for node in self.nodes():
            is_ratio = isinstance(node, CombinedEstimand) and node.contrast == "ratio"
            if is_ratio or node.kind == "hazard":
                return False
        return True

    @property
    def mover_queries(self) -> list[Query]:
        """The mean in each term of its MOVER band. It is empty if there is no such band.

        The band needs a sum of multiples of mean risks, or a product of `powers`.
        """
        if self.kind == "ratio":
            return [factor.queries[0] for factor in self.powers() or {}]
        return self.queries if self.kind == "linear" and self.is_linear else []

    def powers(self) -> dict["Estimand", int] | None:
        """Write it as a product of powers of estimands that are each linear in one mean risk.

        A risk ratio is ``{risk_1: 1, risk_0: -1}``. Positive constant factors are left out. MOVER
        limits for a ratio need this form. Return None if there is no such form.
        """
        if self.is_linear and len(self.queries) == 1:
            return {self: 1}
        return None


@dataclass(frozen=True, eq=False)
class PlanEstimand(Estimand):
    """A risk, survival, cumulative hazard or RMST under one plan, in one population.

    Attributes
    ----------
    estimated_by : Estimator
    measure : str
        Which of the four it is. For a single cause, "rmst" is the mean time lost to that cause.
    query : Query
        The mean that the estimator must supply: the risk F(t), or for "rmst" the time lost L(t).
    cause_label, plan_label, population_label : str
        How the cause, the plan and the population are printed. The first is None for any cause.
    notes : list of str
        Notes to print beneath any result that uses it.
    """

    estimated_by: Estimator
    measure: Measure
    query: Query
    cause_label: str | None
    plan_label: str
    population_label: str
    notes: list[str]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the estimator, which holds the data. A bootstrap's workers need the rest."""
        return {name: value for name, value in vars(self).items() if name != "estimated_by"}

    def value_and_gradient(self, means: MeanRisks, times: Array) -> tuple[Array, Derivatives]:
        mean = means[self.query]
        ones = np.ones(len(times))
        if self.measure == "cumulative_hazard" and mean.is_survival:
            # The estimator gave 1 - F, which keeps its digits when F is near 1. Adding zero turns
            # -0.0 into 0.0.
            value = -np.log(mean.value) + 0.0
            derivative = 1 / mean.value
        elif self.measure == "cumulative_hazard":
            value = -np.log1p(-mean.value)
            derivative = 1 / (1 - mean.value)
        elif self.measure == "survival":
            value = 1 - mean.value
            derivative = -ones
        elif self.measure == "rmst" and self.query.cause is None:
            value = times - mean.value
            derivative = -ones
        else:
            value = mean.value
            derivative = ones
        return value, {self.query: derivative}

    def nodes(self) -> Iterator[Estimand]:
        yield self

    @property
    def kind(self) -> EstimateKind:
        return KINDS[self.measure]

    @property
    def is_nonnegative(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class RescaledEstimand(Estimand):
    """The estimand ``factor * inner + shift``, which is b f_1 + c in docs/method.md."""

    inner: Estimand
    factor: float
    shift: float

    def value_and_gradient(self, means: MeanRisks, times: Array) -> tuple[Array, Derivatives]:
        value, inner_gradient = self.inner.value_and_gradient(means, times)
        gradient = {query: self.factor * derivative for query, derivative in inner_gradient.items()}
        return self.factor * value + self.shift, gradient

    def nodes(self) -> Iterator[Estimand]:
        yield self
        yield from self.inner.nodes()

    @property
    def kind(self) -> EstimateKind:
        return self.inner.kind

    @property
    def is_nonnegative(self) -> bool:
        # A linear function is lowest at one end of the inner estimand's range.
        inner_maximum = 1 if self.kind == "share" else np.inf
        lowest = min(self.shift, self.shift + self.factor * inner_maximum)
        return self.inner.is_nonnegative and lowest >= 0

    def powers(self) -> dict[Estimand, int] | None:
        if self.factor > 0 and not self.shift:
            return self.inner.powers()
        return super().powers()


@dataclass(frozen=True, eq=False)
class CombinedEstimand(Estimand):
    """The difference, sum or ratio of two estimands: f_1 on the ``left``, f_2 on the ``right``."""

    contrast: Contrast
    left: Estimand
    right: Estimand

    def value_and_gradient(self, means: MeanRisks, times: Array) -> tuple[Array, Derivatives]:
        left, left_gradient = self.left.value_and_gradient(means, times)
        right, right_gradient = self.right.value_and_gradient(means, times)
        # The partial derivatives df / df_1 and df / df_2.
        by_left: Array | int
        by_right: Array | int
        if self.contrast == "ratio":
            value = np.where(right != 0, left / right, np.nan)
            by_left = 1 / right
            by_right = -value / right
        elif self.contrast == "difference":
            value = left - right
            by_left = 1
            by_right = -1
        else:
            value = left + right
            by_left = 1
            by_right = 1
        gradient = {query: by_left * derivative for query, derivative in left_gradient.items()}
        for query, derivative in right_gradient.items():
            gradient[query] = gradient.get(query, 0) + by_right * derivative
        return value, gradient

    def nodes(self) -> Iterator[Estimand]:
        yield self
        yield from self.left.nodes()
        yield from self.right.nodes()

    @property
    def kind(self) -> EstimateKind:
        if self.contrast != "ratio" or self.is_nonnegative:
            return KINDS[self.contrast]
        # A ratio that may be negative has no log. Its denominator may even pass through zero.
        return "linear" if self.right.is_nonnegative else "quotient"

    @property
    def is_nonnegative(self) -> bool:
        if self.contrast == "difference":
            return False
        return self.left.is_nonnegative and self.right.is_nonnegative

    def powers(self) -> dict[Estimand, int] | None:
        numerator = self.left.powers()
        denominator = self.right.powers()
        if self.kind != "ratio" or numerator is None or denominator is None:
            return None
        powers = {
            base: numerator.get(base, 0) - denominator.get(base, 0)
            for base in numerator | denominator
        }
        return {base: power for base, power in powers.items() if power}


def queries_of(estimands: list[Estimand]) -> list[Query]:
    """Return the mean risks that some estimands need, each listed once."""
    return list(dict.fromkeys(query for estimand in estimands for query in estimand.queries))
