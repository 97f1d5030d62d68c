"""Estimands: functions of mean risks, whose influence is those means', scaled and added."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._arrays import Array
from .._estimators.mean_risk import MeanRisk
from .._estimators.queries import Query
from .._inference.estimates import EstimateKind

Measure = Literal["risk", "survival", "cumulative_hazard", "rmst"]
Contrast = Literal["difference", "sum", "ratio"]
MeanRisks = Mapping[Query, MeanRisk]
# A value at each time, and its derivative in each mean risk.
Linearised = tuple[Array, dict[Query, Array]]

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
    @abstractmethod
    def linearised(self, means: MeanRisks, times: Array) -> Linearised: ...

    @abstractmethod
    def nodes(self) -> Iterator["Estimand"]:
        """Yield this, and all that it is made of."""

    @property
    @abstractmethod
    def kind(self) -> EstimateKind: ...

    @property
    @abstractmethod
    def is_nonnegative(self) -> bool:
        """Whether it cannot be below zero."""

    @property
    def leaves(self) -> list["PlanEstimand"]:
        return [node for node in self.nodes() if isinstance(node, PlanEstimand)]

    @property
    def queries(self) -> list[Query]:
        return list(dict.fromkeys(leaf.query for leaf in self.leaves))

    @property
    def is_linear(self) -> bool:
        """Whether it only adds up multiples of mean risks, and constants."""
        return not any(
            node.kind == "hazard"
            or (isinstance(node, CombinedEstimand) and node.contrast == "ratio")
            for node in self.nodes()
        )

    def powers(self) -> dict["Estimand", int] | None:
        """Write it as a product of powers, each linear in one mean risk, if that can be done."""
        return {self: 1} if self.is_linear and len(self.queries) == 1 else None

    def evaluate(self, means: MeanRisks, times: Array) -> Linearised:
        with np.errstate(divide="ignore", invalid="ignore"):
            value, slopes = self.linearised(means, times)
        lost = np.logical_or.reduce([means[query].undetermined for query in slopes])
        return np.where(lost, np.nan, value), slopes


@dataclass(frozen=True, eq=False)
class PlanEstimand(Estimand):
    """A measure under one plan. For one cause, "rmst" is time lost. The rest describes it."""

    measure: Measure
    query: Query
    cause: str | None
    plan: str
    population: str
    notes: list[str]

    def linearised(self, means: MeanRisks, times: Array) -> Linearised:
        mean = means[self.query]
        value, slope = mean.value, np.ones(len(times))
        if self.measure == "cumulative_hazard":
            slope = 1 / (value if mean.is_survival else 1 - value)
            value = -np.log(value) + 0.0 if mean.is_survival else -np.log1p(-value)
        elif self.measure == "survival":
            value, slope = 1 - value, -slope
        elif self.measure == "rmst" and self.query.cause is None:
            value, slope = times - value, -slope
        return value, {self.query: slope}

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
    """Another estimand times ``factor``, plus ``shift``."""

    inner: Estimand
    factor: float
    shift: float

    def linearised(self, means: MeanRisks, times: Array) -> Linearised:
        value, slopes = self.inner.linearised(means, times)
        return self.factor * value + self.shift, {q: self.factor * s for q, s in slopes.items()}

    def nodes(self) -> Iterator[Estimand]:
        yield self
        yield from self.inner.nodes()

    @property
    def kind(self) -> EstimateKind:
        return self.inner.kind

    @property
    def is_nonnegative(self) -> bool:
        lowest = self.shift + (self.factor if self.kind == "share" else self.factor * np.inf)
        return self.inner.is_nonnegative and min(self.shift, lowest) >= 0

    def powers(self) -> dict[Estimand, int] | None:
        return self.inner.powers() if self.factor > 0 and not self.shift else super().powers()


@dataclass(frozen=True, eq=False)
class CombinedEstimand(Estimand):
    contrast: Contrast
    left: Estimand
    right: Estimand

    def linearised(self, means: MeanRisks, times: Array) -> Linearised:
        (left, first), (right, second) = (
            side.linearised(means, times) for side in (self.left, self.right)
        )
        signs: tuple[Array | int, Array | int] = 1, -1 if self.contrast == "difference" else 1
        value = left + signs[1] * right
        if self.contrast == "ratio":
            value = np.where(right != 0, left / right, np.nan)
            signs = 1 / right, -value / right
        slopes = {query: signs[0] * slope for query, slope in first.items()}
        for query, slope in second.items():
            slopes[query] = slopes.get(query, 0) + signs[1] * slope
        return value, slopes

    def nodes(self) -> Iterator[Estimand]:
        yield self
        yield from self.left.nodes()
        yield from self.right.nodes()

    @property
    def kind(self) -> EstimateKind:
        if self.contrast != "ratio" or self.is_nonnegative:
            return KINDS[self.contrast]
        return "linear" if self.right.is_nonnegative else "quotient"

    @property
    def is_nonnegative(self) -> bool:
        return (
            self.contrast != "difference" and self.left.is_nonnegative and self.right.is_nonnegative
        )

    def powers(self) -> dict[Estimand, int] | None:
        above, below = self.left.powers(), self.right.powers()
        if self.kind != "ratio" or above is None or below is None:
            return None
        powers = {own: above.get(own, 0) - below.get(own, 0) for own in above | below}
        return {own: power for own, power in powers.items() if power}
