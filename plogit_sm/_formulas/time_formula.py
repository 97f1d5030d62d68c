"""Evaluates a time formula without a row for each person and interval.

Column c of the time terms, for person i in interval k, is kept as the product

    s_ikc = B[g(i), k, c] * M[i, v(c)].

The basis B multiplies the column's factors that involve time, and the multiplier M those that do
not. g(i) is the person's covariate pattern, and v(c) is the column's time interaction.

See "Time models and splines" in docs/method.md.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import is_categorical
from .._data.columns.table import ColumnTable
from .._data.expressions.expression import Expression
from .._data.follow_up.grid import TimeGrid
from .._likelihood.sample import TimeTerms
from .formula import FactorColumn, FactorValues, Formula

# The limit on patterns x intervals.
_MAX_BASIS_ROWS = 5_000_000


def uses_time(expression: Expression, time_names: Iterable[str]) -> bool:
    return not set(time_names).isdisjoint(expression.columns)


class TimeFormulaRows:
    """The rows on which the factors of a time formula are evaluated.

    A factor of baseline columns is evaluated on the people, and a factor of time on the intervals.
    One that mixes the two, such as ``np.log(age + time)``, is evaluated on the intervals once for
    each distinct pattern of the mixed columns.

    Attributes
    ----------
    time_names : tuple of str
        The names by which the formula may refer to time.
    people : ColumnTable
        The rows of the data.
    interval_ends : (intervals,)
        The times t_k.
    mixed_columns : list of str
        The baseline columns that share a factor with time.
    pattern : (rows,) int or None
        Each row's pattern g(i), or None if there are no mixed columns and so one pattern.
    basis_rows : ColumnTable
        A row for each pattern and interval, with the interval changing fastest.
    """

    def __init__(
        self,
        expressions: list[Expression],
        time_names: tuple[str, ...],
        people: ColumnTable,
        grid: TimeGrid,
    ) -> None:
        self.time_names = time_names
        self.people = people
        self.interval_ends = grid.all_ends("a smooth time model")
        self.mixed_columns = _mixed_columns(expressions, time_names)
        self.pattern: Array | None = None
        example_rows = np.zeros(1, dtype=int)
        if self.mixed_columns:
            example_rows, self.pattern = _patterns(people, self.mixed_columns)
            self._check_size(len(example_rows))
        self.basis_rows = self._rows_at(
            np.repeat(example_rows, len(self.interval_ends)),
            np.tile(self.interval_ends, len(example_rows)),
        )

    def _check_size(self, n_patterns: int) -> None:
        n_intervals = len(self.interval_ends)
        if n_patterns * n_intervals > _MAX_BASIS_ROWS:
            raise ValueError(
                f"time_model mixes time with {', '.join(self.mixed_columns)} inside one function, "
                f"and their {n_patterns:,} patterns over {n_intervals:,} intervals exceed "
                f"{_MAX_BASIS_ROWS:,} cells. Write a product as time:x, or round the column."
            )

    def _rows_at(self, rows: Array, times: Array) -> ColumnTable:
        """Return the mixed columns of some people's ``rows``, each with one of the ``times``."""
        columns = {name: self.people.columns[name][rows] for name in self.mixed_columns}
        for name in self.time_names:
            columns[name] = times
        index = pd.Index(times, name="time")
        return ColumnTable(columns, index, self.people.text_columns, self.people.declared_levels)

    def table_for(self, expression: Expression) -> ColumnTable:
        """Return the rows on which to evaluate one factor."""
        return self.basis_rows if uses_time(expression, self.time_names) else self.people

    def training_rows(self, rows: Array, event_times: Array, with_ends: bool) -> ColumnTable:
        """Return the events' rows at their times, from which a spline in time takes its knots.

        ``with_ends`` adds the first and last intervals, so that boundary knots enclose all times.
        """
        ends = self.interval_ends[[0, -1] if with_ends else []]
        rows_for_ends = rows[:1].repeat(len(ends))
        return self._rows_at(np.append(rows, rows_for_ends), np.append(event_times, ends))

    def time_terms(self, formula: Formula, values: FactorValues) -> TimeTerms:
        """Multiply out the factors' ``values``, each of which is on the rows of `table_for`.

        The result holds these arrays, where M[:, 0] is 1::

            basis : (patterns, intervals, columns)    B
            interaction : (columns,) int              v
            pattern : (rows,) int or None             g
            multipliers : (rows, modifiers)           M, or None if there is only M[:, 0]
        """
        time_values = {}
        baseline_values = {}
        for position, factor in enumerate(formula.factors):
            if uses_time(factor.expression, self.time_names):
                time_values[position] = values[position]
            else:
                baseline_values[position] = values[position]

        n_intervals = len(self.interval_ends)
        n_patterns = len(self.basis_rows) // n_intervals
        basis = formula.matrix(time_values, len(self.basis_rows))
        basis = basis.reshape(n_patterns, n_intervals, len(formula.names))

        # Columns with the same baseline factors share a multiplier. Number 0 has no such factors.
        numbers: dict[tuple[FactorColumn, ...], int] = {(): 0}
        interaction_of_column = []
        for column_factors in formula.column_factors():
            baseline = tuple(part for part in column_factors if part.factor in baseline_values)
            interaction_of_column.append(numbers.setdefault(baseline, len(numbers)))
        interaction = np.array(interaction_of_column)
        if len(numbers) == 1:
            return TimeTerms(basis, interaction, self.pattern)

        multipliers = np.ones((len(self.people), len(numbers)))
        multipliers[:, interaction] = formula.matrix(baseline_values, len(self.people))
        return TimeTerms(basis, interaction, self.pattern, multipliers)


def _mixed_columns(expressions: list[Expression], time_names: tuple[str, ...]) -> list[str]:
    names = []
    for expression in expressions:
        if uses_time(expression, time_names):
            names += [name for name in expression.columns if name not in time_names]
    return list(dict.fromkeys(names))


def _patterns(people: ColumnTable, names: list[str]) -> tuple[Array, Array]:
    """Return one row for each distinct combination of some columns, and each row's combination."""
    codes = []
    for name in names:
        column = people.columns[name]
        codes.append(column.codes if is_categorical(column) else pd.factorize(column)[0])
    _, example_rows, pattern = np.unique(
        np.column_stack(codes), axis=0, return_index=True, return_inverse=True
    )
    return example_rows, pattern.ravel()
