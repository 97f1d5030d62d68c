"""How the hazard depends on time: the named forms, a user's array, or a formula."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import is_categorical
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
from .formula import FactorValues, Formula, learn_formula

NAMED = ("disjoint", "constant", "linear", "log", "spline", "log_spline")
_SPLINE_KNOTS = 4
_MAX_PATTERN_CELLS = 5_000_000


@dataclass
class TimeModelRequest:
    """A ``time_model`` argument, read but not yet fitted. ``clocks`` are the names of time."""

    value: Any
    time_names: tuple[str, ...]
    terms: ParsedTerms | None = None

    @classmethod
    def read(
        cls, value: Any, source: DataSource, namespace: Namespace, clocks: tuple[str, ...]
    ) -> "TimeModelRequest":
        if not isinstance(value, str) or value in NAMED:
            return cls(value, clocks)
        if value.isidentifier() and value not in clocks:
            raise ValueError(
                f"time_model={value!r} is not one of {', '.join(map(repr, NAMED))}, an array, or a "
                f"formula in time.{did_you_mean(value, NAMED)}"
            )
        left, terms = source.register_formula(value, namespace, clocks)
        if left or not terms:
            raise ValueError(f"time_model={value!r} must be the right-hand side of a formula.")
        return cls(value, clocks, terms)

    @property
    def is_disjoint(self) -> bool:
        return isinstance(self.value, str) and self.value == "disjoint"

    def uses_time(self, expression: Expression) -> bool:
        return any(name in self.time_names for name in expression.columns)

    def without_covariates(self) -> "TimeModelRequest":
        """Keep only the terms in time alone."""
        if self.terms is None:
            return self
        clocks = set(self.time_names)
        terms = [t for t in self.terms if t and all(clocks.issuperset(e.columns) for e in t)]
        label = " + ".join(":".join(e.code for e in term) for term in terms)
        return TimeModelRequest(label or "1", self.time_names, [(), *terms])


@dataclass
class TimeModel:
    """A fitted form for time: disjoint, a fixed ``table`` by interval, or a ``formula``."""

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
        """The baseline columns that it reads."""
        names = [] if self.formula is None else self.formula.columns
        return [name for name in names if name not in self.time_names]

    def build(self, table: ColumnTable, grid: TimeGrid) -> TimeTerms | None:
        if self.formula is None:
            if self.basis is None:
                return None
            return TimeTerms(self.basis[None], np.zeros(len(self.names), dtype=int))
        expressions = [factor.expression for factor in self.formula.factors]
        cells = TimeFormulaRows(expressions, self.time_names, table, grid)
        values = [
            factor.values(cells.table_for(factor.expression)) for factor in self.formula.factors
        ]
        return cells.time_terms(self.formula, dict(enumerate(values)))


def learn_time_model(
    request: TimeModelRequest,
    grid: TimeGrid,
    covariates: Formula,
    events: Tally,
    sums: list[FactorSums],
) -> TimeModel:
    """Fit a form to the ``events`` by interval, or a formula to its factors' sums.

    A term that ``covariates`` already has is left to it.
    """
    if request.is_disjoint:
        return TimeModel("disjoint")
    ends = grid.all_ends("a smooth time model")
    if request.terms is None and isinstance(request.value, str):
        clock = request.time_names[-1] if "time" in covariates.columns else "time"
        return _named(request.value, clock, ends, Tally(ends[events.keys], events.sums))
    if request.terms is None:
        return _from_array(request.value, len(ends))
    formula = learn_formula(request.terms, sums)
    # Without an intercept a factor has a column more here, and must then stay.
    shared = {t.name: covariates.names[t.start : t.stop] for t in covariates.terms}
    untimed = {
        ":".join(e.code for e in t) for t in request.terms if not any(map(request.uses_time, t))
    }
    alike = {t.name for t in formula.terms if shared.get(t.name) == formula.names[t.start : t.stop]}
    formula = formula.without(untimed & alike)
    terms = [(term.name, term.start, term.stop) for term in formula.terms]
    return TimeModel(request.value, formula.names, terms, None, formula, request.time_names)


def _named(name: str, clock: str, ends: Array, event_times: Tally) -> TimeModel:
    knots = None
    if name == "constant":
        return TimeModel(name, ["Intercept"], [("Intercept", 0, 1)], np.ones((len(ends), 1)))
    if name in ("spline", "log_spline"):
        points = quantiles_of_tally(event_times, knot_quantile_levels(_SPLINE_KNOTS))
        knots = np.unique(np.round(points, 12)).tolist()
        if len(knots) < (2 if name == "spline" else 3):
            raise ValueError(
                f'The events fall on too few different times for time_model="{name}". Use '
                '"disjoint" or "linear".'
            )
        if name == "spline":
            term, columns = f"rqs({clock})", rqs(ends, knots)
        else:
            term, columns = f"rcs(np.log({clock}))", rcs(np.log(ends), np.log(knots))
        names = [f"{term}[{column}]" for column in range(columns.shape[1])]
    else:
        term, columns = (clock, ends) if name == "linear" else (f"np.log({clock})", np.log(ends))
        names = [term]
    terms = [("Intercept", 0, 1), (term, 1, 1 + len(names))]
    table = np.column_stack([np.ones(len(ends)), columns])
    return TimeModel(name, ["Intercept", *names], terms, table, knots=knots)


def _from_array(value: Any, size: int) -> TimeModel:
    try:
        table = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError("time_model must be a name, a formula or an array of numbers.") from error
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or len(table) != size or not table.size or not np.isfinite(table).all():
        raise ValueError(
            f"time_model must have one row of finite numbers for each of the {size:,} intervals, "
            f"but has shape {table.shape}."
        )
    names = [f"time[{column}]" for column in range(table.shape[1])]
    if isinstance(value, pd.DataFrame):
        names = [str(name) for name in value.columns]
    return TimeModel("array", names, [("time", 0, len(names))], table)


class TimeFormulaRows:
    """Evaluates a time formula without a row for each person and interval.

    A factor of baseline columns is evaluated on the people, and one of time on the grid. A
    factor that mixes the two, such as ``np.log(age + time)``, gets a grid for each pattern
    of its columns.
    """

    def __init__(
        self,
        expressions: list[Expression],
        clocks: tuple[str, ...],
        people: ColumnTable,
        grid: TimeGrid,
    ) -> None:
        self.clocks, self.people = clocks, people
        self.ends = grid.all_ends("a smooth time model")
        mixed = {
            name: None
            for expression in filter(self.uses_time, expressions)
            for name in expression.columns
            if name not in clocks
        }
        self.mixed = list(mixed)
        self.pattern, examples = None, np.zeros(1, dtype=int)
        if mixed:
            columns = [people.columns[name] for name in mixed]
            keys = np.column_stack(
                [c.codes if is_categorical(c) else pd.factorize(c)[0] for c in columns]
            )
            _, examples, pattern = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            self.pattern = pattern.ravel()
            if len(examples) * len(self.ends) > _MAX_PATTERN_CELLS:
                raise ValueError(
                    f"time_model mixes time with {', '.join(mixed)} inside one function, and their "
                    f"{len(examples):,} patterns over {len(self.ends):,} intervals exceed "
                    f"{_MAX_PATTERN_CELLS:,} cells. Write a product as time:x, or round the column."
                )
        self.grid = self._with_time(
            np.repeat(examples, len(self.ends)), np.tile(self.ends, len(examples))
        )

    def uses_time(self, expression: Expression) -> bool:
        return any(name in self.clocks for name in expression.columns)

    def _with_time(self, rows: Array, times: Array) -> ColumnTable:
        columns = {name: self.people.columns[name][rows] for name in self.mixed}
        index = pd.Index(times, name="time")
        return ColumnTable(
            {**columns, **dict.fromkeys(self.clocks, times)},
            index,
            self.people.text_columns,
            self.people.declared_levels,
        )

    def table_for(self, expression: Expression) -> ColumnTable:
        return self.grid if self.uses_time(expression) else self.people

    def lesson(self, rows: Array, times: Array, with_ends: bool) -> ColumnTable:
        """Let knots follow the events. Both ends of follow-up are added once, as boundaries."""
        ends = self.ends[[0, -1] if with_ends else []]
        return self._with_time(np.append(rows, rows[:1].repeat(len(ends))), np.append(times, ends))

    def time_terms(self, formula: Formula, values: FactorValues) -> TimeTerms:
        timed = {i for i, factor in enumerate(formula.factors) if self.uses_time(factor.expression)}
        tables = formula.matrix({i: values[i] for i in timed}, len(self.grid))
        tables = tables.reshape(len(tables) // len(self.ends), len(self.ends), len(formula.names))
        tracks: dict[tuple[Any, ...], int] = {(): 0}
        keys = [tuple(p for p in parts if p[0] not in timed) for parts in formula.ingredients()]
        track = np.array([tracks.setdefault(key, len(tracks)) for key in keys])
        if len(tracks) == 1:
            return TimeTerms(tables, track, self.pattern)
        personal = {index: value for index, value in values.items() if index not in timed}
        modifiers = np.ones((len(self.people), len(tracks)))
        modifiers[:, track] = formula.matrix(personal, len(self.people))
        return TimeTerms(tables, track, self.pattern, modifiers)
