"""The time terms s_k of the hazard: a named form, the user's array, or a formula in time.

`TimeModelRequest` is the ``time_model`` argument as read. `learn_time_model` places its knots and
codes its terms, which gives a `TimeModel`. That builds the time terms for any rows.

See "Time models and splines" in docs/method.md.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.table import ColumnTable
from .._data.expressions.expression import Expression
from .._data.expressions.terms import ParsedTerms
from .._data.follow_up.grid import TimeGrid
from .._data.source import DataSource
from .._data.splines import knot_quantile_levels, rcs, rqs
from .._likelihood.sample import TimeTerms
from .._messages.formatting import did_you_mean
from .._partitions.quantiles import quantiles_of_tally
from .._sums import Tally
from .._types import Namespace
from .factors import FactorSums
from .formula import Formula, learn_formula, term_name
from .time_formula import TimeFormulaRows, uses_time

_NAMED_FORMS = ("disjoint", "constant", "linear", "log", "spline", "log_spline")
_N_KNOTS = 4
# Tied knots are merged, and each spline needs this many to remain.
_FEWEST_KNOTS = {"spline": 2, "log_spline": 3}
# Knots that agree to this many decimals are tied.
_KNOT_DECIMALS = 12


@dataclass
class TimeModelRequest:
    """A ``time_model`` argument, before anything has been learnt from the data.

    Attributes
    ----------
    value : str or array_like
        The argument as it was given.
    time_names : tuple of str
        The names by which a formula may refer to time.
    terms : ParsedTerms or None
        The terms, if the argument is a formula.
    """

    value: Any
    time_names: tuple[str, ...]
    terms: ParsedTerms | None = None

    @classmethod
    def read(
        cls, value: Any, source: DataSource, namespace: Namespace, time_names: tuple[str, ...]
    ) -> "TimeModelRequest":
        if not isinstance(value, str) or value in _NAMED_FORMS:
            return cls(value, time_names)
        if value.isidentifier() and value not in time_names:
            forms = ", ".join(repr(form) for form in _NAMED_FORMS)
            raise ValueError(
                f"time_model={value!r} is not one of {forms}, an array, or a formula in time."
                f"{did_you_mean(value, _NAMED_FORMS)}"
            )
        left, terms = source.register_formula(value, namespace, time_names)
        if left or not terms:
            raise ValueError(f"time_model={value!r} must be the right-hand side of a formula.")
        return cls(value, time_names, terms)

    @property
    def is_disjoint(self) -> bool:
        return isinstance(self.value, str) and self.value == "disjoint"

    def uses_time(self, expression: Expression) -> bool:
        return uses_time(expression, self.time_names)

    def without_covariates(self) -> "TimeModelRequest":
        """Keep an intercept and the terms in time alone, as the numerator of a weight does."""
        if self.terms is None:
            return self
        time_terms = []
        for term in self.terms:
            columns = {name for expression in term for name in expression.columns}
            if term and columns.issubset(self.time_names):
                time_terms.append(term)
        label = " + ".join(term_name(term) for term in time_terms)
        intercept = ()
        return TimeModelRequest(label or "1", self.time_names, [intercept, *time_terms])


@dataclass
class TimeModel:
    """A time model whose knots and coding are fixed.

    It has a ``basis`` or a ``formula``. With neither it is disjoint, and the likelihood gives each
    step a coefficient.

    Attributes
    ----------
    label : str
        The name of the form, the text of the formula, or "array".
    names : list of str
        The name of each column.
    terms : list of (str, int, int)
        Each term's name, and the start and stop of its columns.
    basis : (intervals, columns) or None
        The time terms s_k of a named form or of an array.
    formula : Formula or None
    time_names : tuple of str
        The names by which the formula refers to time.
    knots : list of float or None
        The knots of a named spline, in units of time.
    """

    label: str
    names: list[str] = field(default_factory=list)
    terms: list[tuple[str, int, int]] = field(default_factory=list)
    basis: Array | None = None
    formula: Formula | None = None
    time_names: tuple[str, ...] = ()
    knots: list[float] | None = None

    @property
    def disjoint(self) -> bool:
        return self.basis is None and self.formula is None

    @property
    def columns(self) -> list[str]:
        """The baseline columns that the time model reads."""
        if self.formula is None:
            return []
        return [name for name in self.formula.columns if name not in self.time_names]

    def build(self, table: ColumnTable, grid: TimeGrid) -> TimeTerms | None:
        """Return the time terms of some rows, or None under disjoint time."""
        if self.formula is not None:
            factors = self.formula.factors
            expressions = [factor.expression for factor in factors]
            rows = TimeFormulaRows(expressions, self.time_names, table, grid)
            values = [factor.values(rows.table_for(factor.expression)) for factor in factors]
            return rows.time_terms(self.formula, dict(enumerate(values)))
        if self.basis is not None:
            # Everyone has the same pattern, and no column is multiplied by a covariate.
            return TimeTerms(self.basis[None], np.zeros(len(self.names), dtype=int))
        return None

    def anonymised(self) -> "TimeModel":
        if self.formula is None:
            return self
        return replace(self, formula=self.formula.anonymised())


def learn_time_model(
    request: TimeModelRequest,
    grid: TimeGrid,
    covariates: Formula,
    events: Tally,
    sums: list[FactorSums],
) -> TimeModel:
    """Fix a time model, given everyone's ``events`` by interval and ``sums`` for any factors."""
    if request.is_disjoint:
        return TimeModel("disjoint")
    interval_ends = grid.all_ends("a smooth time model")
    if request.terms is not None:
        return _from_formula(request, request.terms, covariates, sums)
    if not isinstance(request.value, str):
        return _from_array(request.value, len(interval_ends))
    # If a covariate is itself called time, the coefficients take the follow-up column's name.
    time_name = request.time_names[-1] if "time" in covariates.columns else "time"
    event_times = Tally(interval_ends[events.keys], events.sums)
    return _from_name(request.value, time_name, interval_ends, event_times)


def _from_name(form: str, time_name: str, times: Array, event_times: Tally) -> TimeModel:
    """Evaluate a named form at ``times``, the ends t_k of the intervals.

    See "Time models and splines" in docs/method.md.
    """
    intercept = np.ones((len(times), 1))
    intercept_term = ("Intercept", 0, 1)
    if form == "constant":
        return TimeModel(form, ["Intercept"], [intercept_term], intercept)

    knots = None
    if form == "linear":
        term = time_name
        columns = times
    elif form == "log":
        term = f"np.log({time_name})"
        columns = np.log(times)
    elif form == "spline":
        knots = _spline_knots(form, event_times)
        term = f"rqs({time_name})"
        columns = rqs(times, knots)
    else:
        knots = _spline_knots(form, event_times)
        term = f"rcs(np.log({time_name}))"
        columns = rcs(np.log(times), np.log(knots))

    names = [term] if knots is None else [f"{term}[{c}]" for c in range(columns.shape[1])]
    return TimeModel(
        label=form,
        names=["Intercept", *names],
        terms=[intercept_term, (term, 1, 1 + len(names))],
        basis=np.column_stack([intercept, columns]),
        knots=knots,
    )


def _spline_knots(form: str, event_times: Tally) -> list[float]:
    quantiles = quantiles_of_tally(event_times, knot_quantile_levels(_N_KNOTS))
    knots: list[float] = np.unique(np.round(quantiles, _KNOT_DECIMALS)).tolist()
    if len(knots) < _FEWEST_KNOTS[form]:
        raise ValueError(
            f'The events fall on too few different times for time_model="{form}". Use '
            '"disjoint" or "linear".'
        )
    return knots


def _from_array(value: Any, n_intervals: int) -> TimeModel:
    try:
        basis = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError("time_model must be a name, a formula or an array of numbers.") from error
    if basis.ndim == 1:
        basis = basis[:, None]
    has_right_shape = basis.ndim == 2 and len(basis) == n_intervals and basis.size > 0
    if not has_right_shape or not np.isfinite(basis).all():
        raise ValueError(
            f"time_model must have one row of finite numbers for each of the {n_intervals:,} "
            f"intervals, but has shape {basis.shape}."
        )
    if isinstance(value, pd.DataFrame):
        names = [str(name) for name in value.columns]
    else:
        names = [f"time[{column}]" for column in range(basis.shape[1])]
    return TimeModel("array", names, [("time", 0, len(names))], basis)


def _from_formula(
    request: TimeModelRequest, terms: ParsedTerms, covariates: Formula, sums: list[FactorSums]
) -> TimeModel:
    """Code a time formula, less the terms without time that the ``covariates`` already have."""
    formula = learn_formula(terms, sums)
    without_time = {term_name(term) for term in terms if not any(map(request.uses_time, term))}
    covariate_names = {term.name: covariates.names_of(term) for term in covariates.terms}
    # The columns must match too: without an intercept a factor has one more here, and must stay.
    repeated = {
        term.name
        for term in formula.terms
        if term.name in without_time and covariate_names.get(term.name) == formula.names_of(term)
    }
    formula = formula.without_terms(repeated)
    return TimeModel(
        label=request.value,
        names=formula.names,
        terms=[(term.name, term.start, term.stop) for term in formula.terms],
        formula=formula,
        time_names=request.time_names,
    )
