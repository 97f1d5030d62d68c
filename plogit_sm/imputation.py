"""Pooling over imputed data sets, by Rubin's rules."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, overload

import numpy as np
import pandas as pd

from ._estimand_methods import EstimandMethods
from ._estimands.arithmetic import same_fit
from ._estimands.curve_values import CurveValues
from ._estimands.estimation import estimate_curve
from ._estimands.questions import AVERAGED_OVER
from ._estimators.interface import Estimator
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

# Imputed eligibility can move the number of people, but seldom by this factor.
_UNEVEN = 1.1
_Results = PooledLogitResults | DoublyRobustResults


class ImputedResults(EstimandMethods, Saveable):
    """One model's fits to several imputed data sets, from `pool`.

    It has the estimands of `PooledLogitResults`, with their tables and plots, pooled by Rubin's
    rules; and the covariates' pooled coefficients. Counts of people and events are means over the
    data sets. Check balance and the model in each fit.

    Examples
    --------
    >>> pool(fits).risk_difference("thiotepa", times=24).estimate.round(1)
    array([-0.1])
    """

    _fits: list[_Results]
    _saved_as = "imputed"

    def __init__(self) -> None:
        raise TypeError("These come from pool().")

    @property
    def _estimators(self) -> list[Estimator]:
        return [estimator for fit in self._fits for estimator in fit._estimators]

    @cached_property
    def _coefficients(self) -> tuple[pd.Index, Estimates]:
        fits = [own.fitted for own in self._estimators]
        names = [own.names[: own.n_covariates] for own in fits]
        if odd := {name for own in names for name in own.symmetric_difference(names[0])}:
            raise ValueError(f"Only some of the fits have {format_list(odd)}. Merge rare levels.")
        if not len(names[0]):
            raise ValueError("The model has no covariates. Ask for a curve or a risk_table().")
        at = [own.positions(names[0]) for own in fits]
        parts = [
            Estimates("linear", own.params[rows], own.cov(rows), None)
            for own, rows in zip(fits, at, strict=True)
        ]
        return names[0], pool_estimates(parts, min(own.cov_options.n_units for own in fits))

    @property
    def params(self) -> pd.Series:
        """The covariates' coefficients. Those of time may differ in number, and are left out."""
        return pd.Series(self._coefficients[1].estimate, self._coefficients[0])

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(self._coefficients[1].se, self._coefficients[0])

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t with Barnard and Rubin's degrees of freedom."""
        return pd.Series(self._coefficients[1].pvalues(), self._coefficients[0])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return limits for `params`.

        Examples
        --------
        >>> pool(fits).conf_int().shape
        (4, 2)
        """
        return pd.DataFrame(self._coefficients[1].interval(alpha), self._coefficients[0])

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """Summarise the pooled coefficients; with `exponentiate`, as odds or hazard ratios.

        Examples
        --------
        >>> "odds ratio" in pool(fits).summary(exponentiate=True).as_text()
        True
        """
        fits, limits = [own.fitted for own in self._estimators], self.conf_int(alpha)
        columns = {"coef": self.params, "std err": self.bse}
        if exponentiate:
            ratio = "hazard ratio" if fits[0].spec.link == "cloglog" else "odds ratio"
            columns, limits = {ratio: self.params.transform("exp")}, limits.transform("exp")
        table = pd.DataFrame(columns)
        table["df"] = [f"{own:,.0f}" for own in np.asarray(self._coefficients[1].df)]
        table["P>|t|"] = self.pvalues
        table[[f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]] = limits
        notes = ["Pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom."]
        notes += dict.fromkeys(note for own in fits for note in own.report.notes)
        return Summary([PrintedTable.from_frame(self._title, table)], notes)

    @property
    def _title(self) -> str:
        first = self._fits[0]
        outcome = first.outcome if isinstance(first, DoublyRobustResults) else first
        formula = outcome.model.formula or outcome._fitted.spec.status
        return f"{formula}; {format_count(len(self._fits), 'imputation')}"

    def __repr__(self) -> str:
        return f"<ImputedResults: {self._title}. See summary().>"


@overload
def pool(items: Iterable[Curve]) -> Curve: ...
@overload
def pool(items: Iterable[_Results]) -> ImputedResults: ...
def pool(items: Iterable[Curve] | Iterable[_Results]) -> Curve | ImputedResults:
    """Pool one analysis of several imputed data sets, by Rubin's rules.

    Limits use t with Barnard and Rubin's degrees of freedom, and ratios are pooled as logs.

    Parameters
    ----------
    items : list of Curve, or list of results
        The same curve, or the same model's fit, from each data set.

    Returns
    -------
    Curve or ImputedResults
        A curve has the usual bands, tests and plots. Results give any curve, table or plot.

    Examples
    --------
    >>> from plogit_sm import pool
    >>> curve = pool([fit.risk_difference("thiotepa") for fit in fits])
    >>> table = pool(fits).risk_table("thiotepa", times=24)
    """
    given: list[Any] = list(items) if isinstance(items, Iterable) else [items]
    if not any(
        all(isinstance(own, kind) for own in given)
        for kind in (Curve, PooledLogitResults, DoublyRobustResults)
    ):
        kinds = format_list(dict.fromkeys(type(own).__name__ for own in given), quote=False)
        raise TypeError(f"pool takes a list of curves, or of fitted results; not of {kinds}.")
    if len(given) < 2:
        raise ValueError("pool needs two or more items: one from each imputed data set.")
    if isinstance(given[0], Curve):
        return _pooled_curve(given)
    _check_fits([estimator for fit in given for estimator in fit._estimators])
    _check_sizes([fit._estimators[0].fitted.cov_options.n_units for fit in given])
    return ImputedResults._from_state(fits=[copy.copy(fit) for fit in given])


def _model_facts(estimator: Estimator) -> dict[str, object]:
    fitted, spec = estimator.fitted, estimator.fitted.spec
    protocol = fitted.analysis.protocol
    return {
        "design": "cohort" if protocol is None else "target trial",
        **({} if protocol is None else protocol.choices),
        "estimator": getattr(estimator, "description", "g-computation"),
        "outcome": (spec.follow_up, spec.status),
        "terms": [term.name for term in spec.formula.terms],
        "by and strata": spec.strata.columns,
        "time model": spec.time.label,
        "link": spec.link,
        "weights": fitted.report.weight_names,
        "target": [own.population for own in getattr(fitted.analysis, "weight_models", [])],
    }


def _curve_facts(values: CurveValues) -> dict[str, object]:
    population = [note for note in values.metadata.notes if note.startswith(AVERAGED_OVER)]
    facts = {"estimand": values.name, "plans": values.labels.plans, "population": population}
    return facts | (values.metadata.protocol or {})


def _require_alike(facts: list[dict[str, object]]) -> None:
    """Items saved by an earlier release have fewer facts, and are compared on those."""
    for (first, expected), (second, found) in combinations(enumerate(facts), 2):
        differing = [name for name in found if found[name] != expected.get(name, found[name])]
        if differing:
            name = differing[0]
            raise ValueError(
                f"Items {first} and {second} differ in their {name}: {expected[name]!r} and "
                f"{found[name]!r}. pool takes the same analysis of each imputed data set."
            )


def _check_fits(estimators: list[Estimator]) -> None:
    _require_alike([_model_facts(own) for own in estimators])
    if any(same_fit(*pair) for pair in combinations(estimators, 2)):
        raise ValueError("Two items come from the same fit. Fit each imputed data set in turn.")


def _check_sizes(sizes: list[float]) -> None:
    if sizes and max(sizes) > _UNEVEN * min(sizes):
        warn(
            f"The fits are of {min(sizes):,.0f} to {max(sizes):,.0f} people or clusters. Rubin's "
            "rules are for imputations of the same people, not for sites or subgroups.",
            DataWarning,
        )


def _pooled_curve(curves: list[Curve]) -> Curve:
    parts = [curve._values for curve in curves]
    if any(own.metadata.n_imputations > 1 for own in parts):
        raise ValueError("A curve is pooled already. Pool those of all the data sets at once.")
    _require_alike(list(map(_curve_facts, parts)))
    known = [origin for curve in curves for origin in curve._origins or []]
    _check_fits([origin.estimator for origin in known])
    _check_sizes([own.metadata.n_units for own in parts if own.metadata.n_units])
    origins, first = known if len(known) == len(curves) else None, parts[0]
    if all(
        np.array_equal(o.times, first.times) and np.array_equal(o.curve_rows, first.curve_rows)
        for o in parts
    ):
        return Curve._from_values(CurveValues.pooled(parts), origins)
    if origins is None or not all(own.has_default_times for own in parts):
        raise ValueError("The curves are at different times. Give them all the same times=.")
    values = estimate_curve(origins, None, first.labels.levels)
    estimates = values.estimates.rescaled(first.estimates.factor, first.estimates.shift)
    return Curve._from_values(replace(values, estimates=estimates), origins)
