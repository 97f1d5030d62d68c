"""The joint influence of several mean risks, and from it the covariance of any estimands."""

from functools import cached_property, partial

import numpy as np

from .. import _across as across
from .._engine.arrays import Array
from .._engine.likelihood import RowTerms
from .._inference.estimates import Estimates
from .._inference.influence import Stream
from .._inference.mover import PlanRisks
from .algebra import Estimand, Means
from .estimator import Estimator, Query
from .support import size_caps


class Joint:
    """The mean risks that some estimands need, at ascending times.

    It serves one call of `along_time`, or any number of `side_by_side`.
    """

    def __init__(self, estimator: Estimator, estimands: list[Estimand], times: Array) -> None:
        self.estimator, self.fitted, self.times = estimator, estimator.fitted, times
        queries = dict.fromkeys(query for own in estimands for query in own.queries)
        self.position = {query: number for number, query in enumerate(queries)}
        means = across.each(lambda query: estimator.mean_risk(query, times), queries)
        self.means = dict(zip(queries, means, strict=True))
        self.values = np.array([mean.value for mean in self.means.values()])
        self.fixed = np.array([mean.fixed for mean in self.means.values()])

    @property
    def undetermined(self) -> Array:
        return np.logical_or.reduce([mean.undetermined for mean in self.means.values()])

    @property
    def notes(self) -> list[str]:
        return [note for mean in self.means.values() for note in mean.notes]

    def _products(self, scales: Array) -> tuple[Array, Array]:
        """Return the covariance over time of the scaled means' sum, and theirs at each time."""
        sandwich, width = self.fitted.sandwich, len(self.times)
        other = next((query.sample for query in self.means if query.sample is not None), None)
        stream = sandwich.stream if other is None else Stream(other.units, [])
        fitted = across.each(
            lambda own: own[0].model_terms(own[1]), zip(self.means.values(), scales, strict=True)
        )
        sampled: list[list[RowTerms]] = [[] for _ in fitted]
        for number, (query, mean) in enumerate(self.means.items()):
            terms, own = (fitted, sandwich.stream) if query.sample is None else (sampled, stream)
            terms[number] += mean.own_terms(scales[number], query.rows, own)
        cov, between = (sandwich.factor * part for part in sandwich.stream.joint(fitted, width))
        if other is not None:
            cov, between = map(np.add, (cov, between), stream.joint(sampled, width))
        scales = np.where(scales == 0, np.inf, scales)
        return cov, between / (scales * scales[:, None])

    @cached_property
    def _between(self) -> Array:
        return self._products(1.0 * ~self.fixed)[1]

    def _linearised(self, estimand: Estimand) -> tuple[Array, Array, Array]:
        """Return the values, their gradient as means x times, and where they have no error."""
        value, slopes = estimand.evaluate(self.means, self.times)
        # The log of a ratio of zero has no standard error.
        undefined = ~np.isfinite(value) | ((value == 0) & (estimand.kind == "ratio"))
        gradient = np.zeros(self.values.shape)
        gradient[[self.position[query] for query in slopes]] = list(slopes.values())
        return value, np.where(undefined | self.fixed, 0, gradient), undefined

    def _df(self, size: int) -> Array | None:
        return None if self.fitted.df is None else np.full(size, self.fitted.df)

    def along_time(self, estimand: Estimand) -> Estimates:
        value, gradient, undefined = self._linearised(estimand)
        cov, between = self._products(gradient)
        _tidy(cov, 1e-12 * np.abs(gradient * self.values).sum(axis=0), undefined)
        risks = self._risks(estimand, between)
        return Estimates(estimand.kind, value, cov, self._df(len(value)), risks)

    def side_by_side(self, estimands: list[Estimand]) -> list[Estimates]:
        """Return, for each time, the joint estimates of several estimands of one form."""
        values, gradients, undefined = map(
            np.array, zip(*map(self._linearised, estimands), strict=True)
        )
        risks = [own for e in estimands if (own := self._risks(e, self._between)) is not None]
        answers = []
        for time in range(len(self.times)):
            gradient, between = gradients[..., time], self._between[..., time]
            cov = gradient @ between @ gradient.T
            noise = 1e-7 * np.abs(gradient) @ np.sqrt(np.diag(between))
            _tidy(cov, noise + 1e-12 * np.abs(gradient) @ self.values[:, time], undefined[:, time])
            now = [own.take(np.array([time])) for own in risks]
            merged = PlanRisks.merged(now, partial(np.concatenate, axis=-1)) if now else None
            df = self._df(len(cov))
            answers.append(Estimates(estimands[0].kind, values[:, time], cov, df, merged))
        return answers

    def _risks(self, estimand: Estimand, between: Array) -> PlanRisks | None:
        form = mover_form(estimand, self.means, self.times)
        if form is None:
            return None
        queries, signs, divisors = form
        at = [self.position[query] for query in queries]
        caps = size_caps(self.estimator, queries, self.values[at], self.times, divisors is not None)
        return PlanRisks(self.values[at], between[np.ix_(at, at)], *caps, signs, divisors)


def mover_form(
    estimand: Estimand, means: Means, times: Array
) -> tuple[list[Query], Array, Array | None] | None:
    """Return the means, signs and divisors of `PlanRisks`, if the estimand can be so written."""
    if estimand.kind == "linear" and estimand.linear:
        slopes = estimand.evaluate(means, times)[1]
        return list(slopes), np.array(list(slopes.values())), None
    if estimand.kind != "ratio" or not (powers := estimand.powers()):
        return None
    queries, divisors = [own.queries[0] for own in powers], []
    for own, query in zip(powers, queries, strict=True):
        value, slopes = own.evaluate(means, times)
        divisors.append(value / slopes[query])
    return queries, np.outer(list(powers.values()), np.ones(len(times))), np.array(divisors)


def _tidy(cov: Array, rounding: Array, undefined: Array) -> None:
    """Terms that cancel leave ``rounding``, which is no variance."""
    noise = np.diag(cov) <= rounding**2
    cov[noise], cov[:, noise] = 0, 0
    cov[undefined], cov[:, undefined] = np.nan, np.nan
