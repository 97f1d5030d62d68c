"""The joint influence of several mean risks, and from it the covariance of any estimands."""

from collections.abc import Hashable
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np

from .._arrays import Array
from .._estimators.interface import Estimator
from .._estimators.predicted_risks import PredictedRisks
from .._estimators.queries import Query
from .._estimators.support import ExtremeTimes, effective_size_caps, weights_by_entry
from .._inference.estimates import Estimates
from .._inference.influence import InfluenceStream, Meat
from .._inference.mover import PlanRisks
from .._inference.sandwich import directions_for
from .._inference.scores import StackedScores
from .._likelihood.likelihood import RowInfluence, SampleLikelihood
from .._partitions.collection import InMemory, Partitions, totals
from .._partitions.likelihood import TotalLikelihood
from .algebra import Estimand, MeanRisks


class JointEstimates:
    """The mean risks that some estimands need, at ascending times.

    It serves one call of `along_time`, or any number of `side_by_side`. The means take one pass,
    and their covariance another; estimated weights take one between those.
    """

    def __init__(self, estimator: Estimator, estimands: list[Estimand], times: Array) -> None:
        self.fitted = estimator.fitted
        self.analysis = self.fitted.analysis.require_data("A curve")
        self.times = times
        queries = list(dict.fromkeys(query for estimand in estimands for query in estimand.queries))
        self.position = {query: number for number, query in enumerate(queries)}
        capped = {query for e in estimands if _has_mover_form(e) for query in e.queries}
        rows = {query: estimator.risk_rows(query, times) for query in queries}
        wanted: dict[Hashable, Partitions[Any]] = {}
        self._keys = {}
        unit = (
            self.analysis.likelihood.total_event_weight / self.analysis.counts.events_by_cause.sum()
        )
        for query in queries:
            wanted["risk", query] = rows[query].map(methodcaller("totals", derive=True))
            key, informants = estimator.informants(query)
            self._keys[query] = key
            if ("extent", key, query.cause) not in wanted:
                wanted["extent", key, query.cause] = informants.map(ExtremeTimes.of, query.cause)
            if query in capped and ("entrants", key) not in wanted:
                wanted["entrants", key] = informants.map(weights_by_entry, unit, {})
            if query in capped and not set(query.constants) <= set(self.fitted.spec.strata.columns):
                wanted["followers", query] = informants.map(weights_by_entry, unit, query.constants)
        self._sums = dict(zip(wanted, totals(list(wanted.values())), strict=True))
        self.means = {
            query: estimator.mean_risk(query, times, rows[query], self._sums["risk", query])
            for query in queries
        }
        self.values = np.array([mean.value for mean in self.means.values()])
        self.fixed = np.array([mean.fixed for mean in self.means.values()])

    @property
    def supported_span(self) -> tuple[float, float]:
        """The times between which every mean rests on enough events and people."""
        extents = [self._sums["extent", key, query.cause] for query, key in self._keys.items()]
        spans = [extent.supported_span(self.fitted.spec.grid) for extent in extents]
        return max(start for start, _ in spans), min(stop for _, stop in spans)

    @property
    def undetermined(self) -> Array:
        return np.logical_or.reduce([mean.undetermined for mean in self.means.values()])

    @property
    def notes(self) -> list[str]:
        return [note for mean in self.means.values() for note in mean.notes]

    def _products(self, scales: Array) -> tuple[Array, Array]:
        """Return the covariance over time of the scaled means' sum, and theirs at each time."""
        sandwich = self.fitted.sandwich
        fitted_stream = sandwich.scores.map(attrgetter("stream"))
        other = next(
            (query.external_sample for query in self.means if query.external_sample is not None),
            None,
        )
        other_stream = InMemory(None if other is None else InfluenceStream(other.units, []))
        fitted = self._by_way_of_models(scales)
        sampled: list[list[Partitions[list[RowInfluence]]]] = [[] for _ in fitted]
        for number, (query, mean) in enumerate(self.means.items()):
            assert mean.origins is not None
            terms = fitted if query.external_sample is None else sampled
            stream = fitted_stream if query.external_sample is None else other_stream
            scale = mean.sign * scales[number] / mean.sums.mass
            terms[number].append(
                mean.origins.rows.map(PredictedRisks.influence, stream, scale, mean.centre)
            )
        cov, between = _meat(fitted_stream, fitted, len(self.times))
        cov *= sandwich.factor
        between *= sandwich.factor
        if other is not None:
            cov, between = map(
                np.add, (cov, between), _meat(other_stream, sampled, len(self.times))
            )
        scales = np.where(scales == 0, np.inf, scales)
        return cov, between / (scales * scales[:, None])

    def _by_way_of_models(self, scales: Array) -> list[list[Partitions[list[RowInfluence]]]]:
        """Return, for each scaled mean, the rows' influence through the models' coefficients."""
        means = list(self.means.values())
        origins = [mean.origins for mean in means if mean.origins is not None]
        directions = directions_for(
            (origin.sandwich, mean.take_gradient(origin.sandwich.point.layout.size, scale))
            for mean, origin, scale in zip(means, origins, scales, strict=True)
        )
        terms = []
        for number, (mean, origin) in enumerate(zip(means, origins, strict=True)):
            terms.append([origin.sandwich.scores.map(StackedScores.influence, directions[number])])
            for model, gradient in mean.weight_gradients(scales[number]):
                fit = origin.weight_fits[model]
                assert isinstance(fit.likelihood, TotalLikelihood)
                towards = fit.point.solve(gradient)
                terms[-1].append(fit.likelihood.parts.map(_scores_at, fit.point.theta, towards))
        return terms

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

    def over_time(self, estimand: Estimand) -> Estimates:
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
        form = mover_terms(estimand, self.means, self.times)
        if form is None:
            return None
        queries, signs, divisors = form
        at = [self.position[query] for query in queries]
        entered = []
        for query in queries:
            informants = self._sums["entrants", self._keys[query]]
            entered.append((informants, self._sums.get(("followers", query), informants)))
        ratio = divisors is not None
        caps = effective_size_caps(
            self.analysis, queries, entered, self.values[at], self.times, ratio
        )
        return PlanRisks(self.values[at], between[np.ix_(at, at)], *caps, signs, divisors)


def _scores_at(likelihood: SampleLikelihood, theta: Array, directions: Array) -> list[RowInfluence]:
    return likelihood.at(theta).scores(directions)


def _meat(
    stream: Partitions[InfluenceStream],
    terms: list[list[Partitions[list[RowInfluence]]]],
    width: int,
) -> tuple[Array, Array]:
    """Total the cross-products of some terms, each of which is a sum of influences."""
    influences = [influence for term in terms for influence in term]
    return stream.sum(_cross_products, list(map(len, terms)), width, *influences).totals()


def _cross_products(
    stream: InfluenceStream, sizes: list[int], width: int, *influences: list[RowInfluence]
) -> Meat:
    remaining = iter(influences)
    terms = [[source for _ in range(size) for source in next(remaining)] for size in sizes]
    return stream.cross_products(terms, width)


def _has_mover_form(estimand: Estimand) -> bool:
    if estimand.kind == "ratio":
        return bool(estimand.powers())
    return estimand.kind == "linear" and estimand.is_linear


def mover_terms(
    estimand: Estimand, means: MeanRisks, times: Array
) -> tuple[list[Query], Array, Array | None] | None:
    """Return the means, signs and divisors of `PlanRisks`, if the estimand can be so written."""
    if not _has_mover_form(estimand):
        return None
    if estimand.kind == "linear":
        slopes = estimand.evaluate(means, times)[1]
        return list(slopes), np.array(list(slopes.values())), None
    powers = estimand.powers() or {}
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
