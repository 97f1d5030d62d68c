"""Pools one analysis of several imputed data sets, by Rubin's rules.

`pool` checks that its items are the same analysis of different data sets. Curves are then pooled at
once. Fits become `ImputedResults`, which pool whatever they are later asked for.

See "Quantiles, subgroups and imputations" in docs/method.md.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd

from ._estimand_methods import EstimandMethods
from ._estimands.arithmetic import same_fit
from ._estimands.curve_values import CurveValues
from ._estimands.estimation import estimate_curve
from ._estimators.interface import Estimator
from ._fitting.analysis import Analysis
from ._fitting.fitted import FittedAnalysis
from ._inference.estimates import Estimates
from ._inference.pooling import pool_estimates
from ._messages.checks import warn
from ._messages.formatting import format_count, format_list
from ._reporting.tables.printed_table import PrintedTable
from ._reporting.tables.summaries import Summary
from ._saving.saveable import Saveable
from .curve import Curve
from .doubly_robust import DoublyRobustResults
from .exceptions import DataWarning
from .results import PooledLogitResults

__all__ = ["ImputedResults", "pool"]

# Imputed eligibility can change the number of people, but seldom by more than this factor.
_MAX_SIZE_RATIO = 1.1

FitResults: TypeAlias = PooledLogitResults | DoublyRobustResults


class ImputedResults(EstimandMethods, Saveable):
    """One model's fits to several imputed data sets, as returned by `pool`.

    They have the curves, tables and plots of `PooledLogitResults`, pooled by Rubin's rules, and the
    pooled coefficients of the covariates. Counts of people and events are means over the data sets.
    To check balance or the model, look at each of the separate fits.

    Examples
    --------
    >>> pool(fits).risk_difference("thiotepa", times=24).estimate.round(1)
    array([-0.1])
    """

    _fits: list[FitResults]
    _saved_as = "imputed"

    def __init__(self) -> None:
        raise TypeError("These come from pool().")

    def __repr__(self) -> str:
        return f"<ImputedResults: {self._title}. See summary().>"

    @property
    def _title(self) -> str:
        first = self._fits[0]
        outcome = first.outcome if isinstance(first, DoublyRobustResults) else first
        return f"{outcome.model._title}; {format_count(len(self._fits), 'imputation')}"

    @property
    def _estimators(self) -> list[Estimator]:
        return [estimator for fit in self._fits for estimator in fit._estimators]

    @property
    def _outcome_fits(self) -> list[FittedAnalysis]:
        return [estimator.fitted for estimator in self._estimators]

    @cached_property
    def _covariate_names(self) -> pd.Index:
        """The names of the covariates' coefficients, which every fit must have."""
        first, *others = [fitted.names[: fitted.n_covariates] for fitted in self._outcome_fits]
        unshared = {name for names in others for name in names.symmetric_difference(first)}
        if unshared:
            raise ValueError(
                f"Only some of the fits have {format_list(unshared)}. Merge rare levels."
            )
        if not len(first):
            raise ValueError("The model has no covariates. Ask for a curve or a risk_table().")
        return first

    @cached_property
    def _coefficients(self) -> Estimates:
        """The covariates' coefficients, pooled."""
        estimates = []
        for fitted in self._outcome_fits:
            positions = fitted.positions(self._covariate_names)
            params = fitted.params[positions]
            estimates.append(Estimates("linear", params, fitted.cov(positions), df=None))
        n_units = min(fitted.cov_options.n_units for fitted in self._outcome_fits)
        return pool_estimates(estimates, n_units)

    @property
    def params(self) -> pd.Series:
        """The covariates' pooled coefficients.

        The time terms are left out, since their number may differ between the data sets.
        """
        return pd.Series(self._coefficients.estimate, self._covariate_names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(self._coefficients.se, self._covariate_names)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, from Student's t with Barnard and Rubin's degrees of freedom."""
        return pd.Series(self._coefficients.pvalues(), self._covariate_names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for `params`, at the level 1 - `alpha`.

        Examples
        --------
        >>> pool(fits).conf_int().shape
        (4, 2)
        """
        return pd.DataFrame(self._coefficients.interval(alpha), self._covariate_names)

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """Summarise the pooled coefficients, or with `exponentiate` the odds or hazard ratios.

        Examples
        --------
        >>> "odds ratio" in pool(fits).summary(exponentiate=True).as_text()
        True
        """
        fits = self._outcome_fits
        intervals = self.conf_int(alpha)
        if exponentiate:
            ratio = "hazard ratio" if fits[0].spec.link == "cloglog" else "odds ratio"
            table = pd.DataFrame({ratio: self.params.transform("exp")})
            intervals = intervals.transform("exp")
        else:
            table = pd.DataFrame({"coef": self.params, "std err": self.bse})
        table["df"] = [f"{df:,.0f}" for df in np.asarray(self._coefficients.df)]
        table["P>|t|"] = self.pvalues
        table[[f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]] = intervals
        notes = ["Pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom."]
        notes += dict.fromkeys(note for fitted in fits for note in fitted.report.notes)
        return Summary([PrintedTable.from_frame(self._title, table)], notes)


@overload
def pool(items: Iterable[Curve]) -> Curve: ...
@overload
def pool(items: Iterable[FitResults]) -> ImputedResults: ...
def pool(items: Iterable[Curve] | Iterable[FitResults]) -> Curve | ImputedResults:
    """Pool one analysis of several imputed data sets by Rubin's rules, as R's ``mice::pool`` does.

    Confidence intervals use Student's t with Barnard and Rubin's degrees of freedom. Ratios are
    pooled on the log scale.

    Parameters
    ----------
    items : list of Curve, or list of results
        The same curve from each data set, or the same model's fit to each.

    Returns
    -------
    Curve or ImputedResults
        A pooled curve has the usual confidence bands, tests and plots. Pooled results can give any
        curve, table or plot.

    Examples
    --------
    >>> from plogit_sm import pool
    >>> curve = pool([fit.risk_difference("thiotepa") for fit in fits])
    >>> table = pool(fits).risk_table("thiotepa", times=24)
    """
    given: list[Any] = list(items) if isinstance(items, Iterable) else [items]
    _check_types(given)
    if len(given) < 2:
        raise ValueError("pool needs two or more items: one from each imputed data set.")
    if isinstance(given[0], Curve):
        return _pool_curves(given)
    return _pool_fits(given)


def _check_types(items: list[Any]) -> None:
    for kind in (Curve, PooledLogitResults, DoublyRobustResults):
        if all(isinstance(item, kind) for item in items):
            return
    kinds = format_list(dict.fromkeys(type(item).__name__ for item in items), quote=False)
    raise TypeError(f"pool takes a list of curves, or of fitted results; not of {kinds}.")


def _pool_fits(fits: list[FitResults]) -> ImputedResults:
    estimators = [estimator for fit in fits for estimator in fit._estimators]
    _check_estimators(estimators)
    _check_sizes([estimator.fitted.cov_options.n_units for estimator in estimators])
    return ImputedResults._from_state(fits=[copy.copy(fit) for fit in fits])


def _pool_curves(curves: list[Curve]) -> Curve:
    all_values = [curve._values for curve in curves]
    if any(values.metadata.n_imputations > 1 for values in all_values):
        raise ValueError("A curve is pooled already. Pool those of all the data sets at once.")
    _require_same([_curve_description(values) for values in all_values])
    # A curve that was loaded from a file no longer knows its estimand, or the fit behind that.
    known_estimands = [estimand for curve in curves for estimand in curve._estimands or []]
    _check_estimators([estimand.estimator for estimand in known_estimands])
    _check_sizes([values.metadata.n_units for values in all_values if values.metadata.n_units])
    estimands = known_estimands if len(known_estimands) == len(curves) else None

    first = all_values[0]
    if all(_have_same_times(values, first) for values in all_values):
        return Curve._from_values(CurveValues.pooled(all_values), estimands)
    if estimands is None or not all(values.has_default_times for values in all_values):
        raise ValueError("The curves are at different times. Give them all the same times=.")
    # Each data set chose its times, so estimate the curves again at times that suit them all.
    pooled = estimate_curve(estimands, None, first.labels.levels)
    estimates = pooled.estimates.rescaled(first.estimates.factor, first.estimates.shift)
    return Curve._from_values(replace(pooled, estimates=estimates), estimands)


def _have_same_times(left: CurveValues, right: CurveValues) -> bool:
    same_times = np.array_equal(left.times, right.times)
    return same_times and np.array_equal(left.curve_rows, right.curve_rows)


def _model_description(estimator: Estimator) -> dict[str, object]:
    """List what two fits must share to be the same analysis, under the names that errors use."""
    fitted = estimator.fitted
    analysis = fitted.analysis
    spec = fitted.spec
    design: dict[str, object] = {"design": "cohort"}
    if analysis.protocol is not None:
        design = {"design": "target trial", **analysis.protocol.choices}
    weight_models = analysis.weight_models if isinstance(analysis, Analysis) else []
    return design | {
        "estimator": estimator.description,
        "outcome": (spec.follow_up, spec.status),
        "terms": [term.name for term in spec.formula.terms],
        "by and strata": spec.strata.columns,
        "time model": spec.time.label,
        "link": spec.link,
        "weights": fitted.report.weight_names,
        "target": [model.population for model in weight_models],
    }


def _curve_description(values: CurveValues) -> dict[str, object]:
    """List what two curves must share to estimate the same thing."""
    description: dict[str, object] = {
        "estimand": values.name,
        "plans": values.labels.plans,
        "population": values.metadata.populations,
    }
    return description | (values.metadata.protocol or {})


def _require_same(descriptions: list[dict[str, object]]) -> None:
    """Compare each pair on the entries that both have. An earlier release saved fewer."""
    for (first, left), (second, right) in combinations(enumerate(descriptions), 2):
        for name in right:
            if name in left and left[name] != right[name]:
                raise ValueError(
                    f"Items {first} and {second} differ in their {name}: {left[name]!r} and "
                    f"{right[name]!r}. pool takes the same analysis of each imputed data set."
                )


def _check_estimators(estimators: list[Estimator]) -> None:
    """Require the same model, fitted separately each time."""
    _require_same([_model_description(estimator) for estimator in estimators])
    if any(same_fit(left, right) for left, right in combinations(estimators, 2)):
        raise ValueError("Two items come from the same fit. Fit each imputed data set in turn.")


def _check_sizes(n_units: list[float]) -> None:
    if n_units and max(n_units) > _MAX_SIZE_RATIO * min(n_units):
        warn(
            f"The fits are of {min(n_units):,.0f} to {max(n_units):,.0f} people or clusters. "
            "Rubin's rules are for imputations of the same people, not for sites or subgroups.",
            DataWarning,
        )
