"""Estimates several estimands together, from the mean risks that they share.

An estimand is a function f of mean risks F_a(t). By the delta method, its influence function is

    sum_a (df / dF_a) IF_a(t),

so its covariance is that of a weighted sum of the means, which `joint_covariance` gives. A contrast
also keeps the means themselves, as `PlanRisks`, from which its MOVER band is built.

See "Contrasts and the delta method" in docs/method.md.
"""

from collections.abc import Hashable, Mapping
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from .._arrays import Array
from .._estimators.interface import Estimator
from .._estimators.joint_covariance import joint_covariance
from .._estimators.queries import Query
from .._estimators.support import ExtremeTimes, capped_plan_risks, weights_by_entry
from .._inference.estimates import Estimates
from .._inference.mover import PlanRisks
from .._partitions.collection import Partitions, totals
from .algebra import Estimand, queries_of

# Means that cancel leave rounding error, which is no variance. A standard error is taken to be 0
# if it is below this share of the means' own size,
_ROUNDING_OF_VALUES = 1e-12
# or, if it is found from their covariances, below this share of their own standard errors.
_ROUNDING_OF_STANDARD_ERRORS = 1e-7


class JointEstimates:
    """The mean risks that some estimands of one fit need, from which they can be estimated.

    Making it takes one pass over the data. It then serves either one call of `over_time`, or any
    number of calls of `side_by_side`. The covariance takes another pass, or two if there are
    estimated weights.

    Attributes
    ----------
    estimands : list of Estimand
    times : (times,)
        In ascending order.
    means : dict of MeanRisk
        The mean risk of each query. Arrays with an axis for the means are in this order.
    """

    def __init__(self, estimands: list[Estimand], times: Array) -> None:
        estimator = estimands[0].estimator
        self.estimands = estimands
        self.times = times
        self._fitted = estimator.fitted
        self._analysis = estimands[0].analysis
        queries = queries_of(estimands)
        self._position = {query: number for number, query in enumerate(queries)}

        terms = {query: estimator.person_terms(query, times) for query in queries}
        total_with_gradients = methodcaller("totals", with_gradients=True)
        risk_totals, self._extreme_times, self._entrants, self._followers = _sum_in_one_pass(
            {query: terms[query].map(total_with_gradients) for query in queries},
            *self._support_by_partition(estimator, estimands),
        )
        self.means = {
            query: estimator.mean_risk(query, times, terms[query], risk_totals[query])
            for query in queries
        }
        self._values = np.array([mean.value for mean in self.means.values()])
        self._fixed = np.array([mean.fixed for mean in self.means.values()])
        self._pairwise: Array | None = None

    def _support_by_partition(
        self, estimator: Estimator, estimands: list[Estimand]
    ) -> list[dict[Query, Partitions[Any]]]:
        """Return three measures of the data behind each query, to be summed over partitions.

        They are the `ExtremeTimes` of its informants, those informants' weights by time of entry,
        and the same weights for only those of them who followed its plan. The last two are needed
        only for a MOVER band. Queries with the same informants share one collection.
        """
        analysis = self._analysis
        # Weights are measured in a unit of their own size, so that their squares stay in range.
        unit = analysis.likelihood.total_event_weight / analysis.counts.events_by_cause.sum()
        stratifying_columns = set(self._fitted.spec.strata.columns)
        in_mover_band = queries_of([estimand for estimand in estimands if estimand.mover_queries])
        extremes_by_key: dict[Hashable, Partitions[Any]] = {}
        entrants_by_key: dict[Hashable, Partitions[Any]] = {}
        extreme_times = {}
        entrants = {}
        followers = {}
        for query in self._position:
            key, informants = estimator.informants(query)
            if (key, query.cause) not in extremes_by_key:
                extremes_by_key[key, query.cause] = informants.map(ExtremeTimes.of, query.cause)
            extreme_times[query] = extremes_by_key[key, query.cause]
            if query not in in_mover_band:
                continue
            if key not in entrants_by_key:
                entrants_by_key[key] = informants.map(weights_by_entry, unit, {})
            entrants[query] = entrants_by_key[key]
            if set(query.constants) <= stratifying_columns:
                # Everyone in the plan's strata followed it.
                followers[query] = entrants[query]
            else:
                followers[query] = informants.map(weights_by_entry, unit, query.constants)
        return [extreme_times, entrants, followers]

    @property
    def supported_span(self) -> tuple[float, float]:
        """The times between which every mean rests on enough events and people."""
        grid = self._fitted.spec.grid
        spans = [extremes.supported_span(grid) for extremes in self._extreme_times.values()]
        return max(start for start, _ in spans), min(stop for _, stop in spans)

    @property
    def undetermined(self) -> Array:
        """Marks the times at which separation leaves any mean undetermined."""
        return np.logical_or.reduce([mean.undetermined for mean in self.means.values()])

    @property
    def notes(self) -> list[str]:
        return [note for mean in self.means.values() for note in mean.notes]

    def over_time(self, estimand: Estimand) -> Estimates:
        """Return one estimand at all the times, with its covariance between times."""
        value, delta_derivatives = self._value_and_derivatives(estimand)
        covariances = joint_covariance(self._fitted.sandwich, self.means, delta_derivatives)
        cov = covariances.of_sum
        rounding = _ROUNDING_OF_VALUES * np.abs(delta_derivatives * self._values).sum(axis=0)
        _tidy_covariance(cov, rounding, _lacks_standard_error(estimand, value))
        plan_risks = self._plan_risks(estimand, covariances.pairwise)
        return Estimates(estimand.kind, value, cov, self._df(len(value)), plan_risks)

    def side_by_side(self, estimands: list[Estimand]) -> list[Estimates]:
        """Return, for each time, several estimands of one form with their covariance."""
        evaluated = [self._value_and_derivatives(estimand) for estimand in estimands]
        values = np.array([value for value, _ in evaluated])
        all_derivatives = np.array([derivatives for _, derivatives in evaluated])
        is_undefined = _lacks_standard_error(estimands[0], values)
        pairwise = self._covariance_of_means()
        all_risks = [self._plan_risks(estimand, pairwise) for estimand in estimands]
        plan_risks = [risks for risks in all_risks if risks is not None]

        by_time = []
        for time in range(len(self.times)):
            delta_derivatives = all_derivatives[..., time]
            cov_of_means = pairwise[..., time]
            cov = delta_derivatives @ cov_of_means @ delta_derivatives.T
            se_of_means = np.sqrt(np.diag(cov_of_means))
            rounding = _ROUNDING_OF_STANDARD_ERRORS * np.abs(delta_derivatives) @ se_of_means
            rounding += _ROUNDING_OF_VALUES * np.abs(delta_derivatives) @ self._values[:, time]
            _tidy_covariance(cov, rounding, is_undefined[:, time])
            estimates = Estimates(
                kind=estimands[0].kind,
                value=values[:, time],
                cov=cov,
                df=self._df(len(estimands)),
                plan_risks=_risks_side_by_side(plan_risks, time),
            )
            by_time.append(estimates)
        return by_time

    def _covariance_of_means(self) -> Array:
        """Return (means, means, times), which is computed at the first call."""
        if self._pairwise is None:
            derivatives = np.where(self._fixed, 0.0, 1.0)
            covariances = joint_covariance(self._fitted.sandwich, self.means, derivatives)
            self._pairwise = covariances.pairwise
        return self._pairwise

    def _value_and_derivatives(self, estimand: Estimand) -> tuple[Array, Array]:
        """Return f, as (times,), and df / dF_a, as (means, times).

        A derivative is 0 where the mean has no variance, or the estimand no standard error.
        """
        value, derivatives = estimand.evaluate(self.means, self.times)
        delta_derivatives = np.zeros(self._values.shape)
        for query, derivative in derivatives.items():
            delta_derivatives[self._position[query]] = derivative
        delta_derivatives[_lacks_standard_error(estimand, value) | self._fixed] = 0
        return value, delta_derivatives

    def _df(self, n_values: int) -> Array | None:
        df = self._fitted.df
        return None if df is None else np.full(n_values, df)

    def _plan_risks(self, estimand: Estimand, pairwise: Array) -> PlanRisks | None:
        """Return what the estimand's MOVER band needs, if it has one.

        See "A contrast's band" in docs/method.md.
        """
        queries = estimand.mover_queries
        if not queries:
            return None
        if estimand.kind == "linear":
            _, derivatives = estimand.evaluate(self.means, self.times)
            signs = np.array([derivatives[query] for query in queries])
            divisors = None
        else:
            powers = estimand.powers()
            assert powers is not None
            signs = np.outer(list(powers.values()), np.ones(len(self.times)))
            divisors = np.array([self._divisor(factor) for factor in powers])
        positions = [self._position[query] for query in queries]
        return capped_plan_risks(
            self._analysis,
            queries,
            entered=[(self._entrants[query], self._followers[query]) for query in queries],
            times=self.times,
            means=self._values[positions],
            cov=pairwise[np.ix_(positions, positions)],
            signs=signs,
            divisors=divisors,
        )

    def _divisor(self, factor: Estimand) -> Array:
        """Scale a ratio's factor, which is linear in one mean, to change one for one with it."""
        value, derivatives = factor.evaluate(self.means, self.times)
        return value / derivatives[factor.queries[0]]


def _lacks_standard_error(estimand: Estimand, value: Array) -> Array:
    is_undefined: Array = ~np.isfinite(value)
    if estimand.kind == "ratio":
        # The log of a ratio of zero has no standard error.
        is_undefined |= value == 0
    return is_undefined


def _sum_in_one_pass(*by_query: Mapping[Query, Partitions[Any]]) -> list[dict[Query, Any]]:
    """Replace every collection by its sum over partitions. One that is shared is summed once."""
    distinct = {id(parts): parts for mapping in by_query for parts in mapping.values()}
    sums = dict(zip(distinct, totals(list(distinct.values())), strict=True))
    return [{query: sums[id(parts)] for query, parts in mapping.items()} for mapping in by_query]


def _tidy_covariance(cov: Array, rounding: Array, is_undefined: Array) -> None:
    """Set standard errors no larger than ``rounding`` to 0, and undefined ones to NaN, in place."""
    is_rounding = np.diag(cov) <= rounding**2
    cov[is_rounding, :] = 0
    cov[:, is_rounding] = 0
    cov[is_undefined, :] = np.nan
    cov[:, is_undefined] = np.nan


def _risks_side_by_side(plan_risks: list[PlanRisks], time: int) -> PlanRisks | None:
    """Join the risks behind several estimands at one time, as one contrast for each estimand."""
    if not plan_risks:
        return None
    at_time = [risks.take(np.array([time])) for risks in plan_risks]
    return PlanRisks.merged(at_time, partial(np.concatenate, axis=-1))
