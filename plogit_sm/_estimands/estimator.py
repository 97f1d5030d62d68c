"""The interface behind every estimand, and the algebra on it.

An `Estimator` answers a `Query` with a `MeanRisk`: a value and each unit's influence on it.
An `Estimand` is a function of such means, so its influence is theirs, scaled and added.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from .._engine.arrays import Array
from .._engine.likelihood import RowTerms
from .._engine.sample import Design
from .._fitting.fitted import Fitted
from .._inference.covariance import Sandwich
from .._inference.influence import Stream, Units

Measure = Literal["risk", "survival", "cumulative_hazard", "rmst"]
Contrast = Literal["difference", "ratio"]


@dataclass(frozen=True)
class Query:
    """Asks for the weighted mean risk of some people under a plan, which ``design`` has coded.

    They are ``rows`` of the fit, or an independent sample with its own ``units``. With ``area`` it
    is the time lost. ``logged`` asks that survival keep its digits. A ``natural`` plan leaves
    people on their own treatment.
    """

    design: Design
    weight: Array
    times: Array
    cause: int | None
    rows: Array | None
    units: Units | None = None
    area: bool = False
    logged: bool = False
    natural: bool = False


class MeanRisk(Protocol):
    """A ``value`` at each time; of survival, if ``complement``.

    It has no error where it is ``fixed``, and means nothing where it is ``undetermined``.
    """

    value: Array
    complement: bool
    fixed: Array
    undetermined: Array

    def model_terms(self, scale: Array) -> list[RowTerms]:
        """Return the influence of the fitted rows on the risk, by way of the coefficients.

        It is called once, and may free what it held for that.
        """

    def own_terms(self, scale: Array, rows: Array, stream: Stream) -> list[RowTerms]:
        """Return the influence of each person in the average, whom ``rows`` number."""


class Estimator(Protocol):
    @property
    def fitted(self) -> Fitted:
        """The outcome's fit, whose people, terms and units every mean shares."""

    def mean_risk(self, query: Query) -> MeanRisk: ...

    def resampler(self, queries: list[Query]) -> "Resampler": ...


# Answers queries with each row counted so many times. It is sent to workers, so holds no frame.
Resampler = Callable[[Array, list[Query]], list[MeanRisk]]


@dataclass(frozen=True)
class Estimand:
    """A measure under each query's plan, and their contrast. For one cause, "rmst" is time lost."""

    measure: Measure
    contrast: Contrast | None
    queries: list[Query]

    def combine(self, means: list[MeanRisk]) -> tuple[Array, list[Array]]:
        """Return the estimate, and its derivative in each mean risk."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values, slopes = zip(*map(self._measure, self.queries, means), strict=True)
            if self.contrast is None:
                estimate, signs = values[0], [1]
            elif self.contrast == "difference":
                estimate, signs = values[0] - values[1], [1, -1]
            else:
                assert self.contrast == "ratio"
                estimate = np.where(values[1] > 0, values[0] / values[1], np.nan)
                signs = [1 / values[1], -estimate / values[1]]
            estimate = np.where(undetermined(means), np.nan, estimate)
            return estimate, list(map(np.multiply, signs, slopes))

    def _measure(self, query: Query, mean: MeanRisk) -> tuple[Array, Array]:
        value, slope = mean.value, np.ones(len(mean.value))
        if self.measure == "cumulative_hazard":
            slope = 1 / (value if mean.complement else 1 - value)
            value = -np.log(value) + 0.0 if mean.complement else -np.log1p(-value)
        elif self.measure == "survival":
            value, slope = 1 - value, -slope
        elif self.measure == "rmst" and query.cause is None:
            value, slope = query.times - value, -slope
        else:
            assert self.measure in ("risk", "rmst")
        return value, np.where(mean.fixed, 0, slope)

    def covariance(self, means: list[MeanRisk], sandwich: Sandwich) -> tuple[Array, Array]:
        """Return the estimate's covariance, which is NaN where it is not finite.

        Also return that of the means at each time, as means x means x times.
        """
        estimate, slopes = self.combine(means)
        # The log of a ratio of zero has no standard error.
        undefined = ~np.isfinite(estimate) | ((estimate == 0) & (self.contrast == "ratio"))
        scales, width = np.where(undefined, 0, slopes), len(estimate)
        fitted, sampled = [], []
        units = self.queries[0].units
        sample = sandwich.stream if units is None else Stream(units, [])
        for query, mean, scale in zip(self.queries, means, scales, strict=True):
            rows = np.arange(len(query.weight)) if query.rows is None else query.rows
            own = mean.own_terms(scale, rows, sample)
            fitted.append(mean.model_terms(scale) + (own if units is None else []))
            sampled.append(own)
        cov, between = (sandwich.factor * part for part in sandwich.stream.joint(fitted, width))
        if units is not None:
            cov, between = map(np.add, (cov, between), sample.joint(sampled, width))
        # Terms that cancel leave rounding, which is no variance.
        size = np.abs(scales * [mean.value for mean in means]).sum(axis=0)
        noise = np.sqrt(np.diag(cov)) <= 1e-12 * size
        cov[noise], cov[:, noise] = 0, 0
        cov[undefined], cov[:, undefined] = np.nan, np.nan
        scales = np.where(scales == 0, np.inf, scales)
        return cov, between / (scales * scales[:, None])


def undetermined(means: list[MeanRisk]) -> Array:
    return np.logical_or.reduce([mean.undetermined for mean in means])
