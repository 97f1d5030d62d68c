"""Evaluates the factors of a formula.

As in patsy, a factor is one expression, whether it gives numbers or categories: the term
``age:C(site)`` has the factors ``age`` and ``C(site)``. A factor is learnt in three steps.

1. `evaluate_factor` evaluates it on each partition's rows, which gives `FactorRows`.
2. Their `FactorSums` add up over the partitions, and give the `Factor` with everyone's levels.
3. `FactorRows.recoded` numbers each partition's values by those levels.

`Factor.values` later evaluates it on other rows, such as those of a plan or of new data.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import C

from .._arrays import Array
from .._data.columns.cleaning import (
    CleanColumn,
    clean_column,
    comparable_array,
    encode_levels,
    is_categorical,
)
from .._data.columns.frames import as_series
from .._data.columns.levels import ObservedLevels, match_levels, recode
from .._data.columns.table import ColumnTable
from .._data.expressions.expression import Expression
from .._data.expressions.namespace import UnavailableObject
from .._data.expressions.rowwise import extreme_rows, keeps_values_alone
from .._messages.formatting import format_list, format_rows
from .._sums import First, evenly_spaced

_MAX_COLUMNS = 5_000
# A factor that calls the user's code records its values on about this many rows.
_RECORDED_ROWS = 2_000
# It counts as changed if a value moves by more than this share of its column's largest.
_CHANGE_TOLERANCE = 1e-9
# Patsy's C() returns its argument in an object of this private class.
_CATEGORICAL_BOX = type(C(0))


@dataclass
class Factor:
    """One expression of a formula, with what was learnt about it from the fitted data.

    Attributes
    ----------
    expression : Expression
    levels : list or None
        The categories, or None if the factor gives numbers.
    width : int
        The number of columns that a numerical factor gives. It is 0 for a categorical one.
    rowwise : bool
        False if a row's value depends on the other rows, as that of ``x - x.mean()`` does.
    recorded_values : (ColumnTable, array) or None
        If the expression calls the user's code, some fitted rows and its values on them. They
        show whether that code has changed since the fit.
    """

    expression: Expression
    levels: list[Hashable] | None
    width: int
    rowwise: bool = True
    recorded_values: tuple[ColumnTable, Array] | None = None

    def values(self, table: ColumnTable) -> Array:
        """Evaluate the factor, as (rows, width) numbers or as (rows,) positions in ``levels``."""
        if not self.rowwise:
            raise ValueError(
                f"The term {self.expression.code!r} depends on all the rows together, so it "
                "cannot be worked out for a plan or for new data. Use center(), standardize() or "
                "fixed numbers in it, or make it a column first."
            )
        if not len(table):
            return self.empty_values()
        if self._has_changed():
            user_objects = format_list(self.expression.user_objects)
            raise ValueError(
                f"The term {self.expression.code!r} no longer gives the values that it gave in "
                f"the fit, so {user_objects}, or something that it reads, has changed. Restore it, "
                "or fit again."
            )
        return self.convert(_clean_result(self.expression.evaluate(table)), table)

    def empty_values(self) -> Array:
        """Return what `values` gives for no rows."""
        if self.levels is None:
            return np.zeros((0, self.width))
        return np.zeros(0, dtype=np.int32)

    def unchecked_values(self, table: ColumnTable) -> Array:
        """Evaluate the factor without asking whether it is row-wise and unchanged."""
        return self.convert(_clean_result(self.expression.evaluate_unchecked(table)), table)

    def convert(self, result: Any, table: ColumnTable) -> Array:
        """Convert the expression's result on ``table`` to finite numbers, or to levels' codes."""
        code = self.expression.code
        if len(result) != len(table):
            raise ValueError(f"The term {code!r} gives {len(result)} values for {len(table)} rows.")
        if self.levels is not None:
            return match_levels(code, result, self.levels, table.index)
        if _has_numeric_categories(result):
            result = np.asarray(result, dtype=float)
        if result.dtype.kind not in "fiub":
            raise ValueError(
                f"The term {code!r} does not give numbers. Convert dates and durations first, "
                "for example with .dt.days or .dt.year."
            )
        matrix = result.astype(float, copy=False).reshape(len(result), math.prod(result.shape[1:]))
        if not np.isfinite(matrix).all():
            bad = ~np.isfinite(matrix).all(axis=1)
            raise ValueError(
                f"The term {code!r} is infinite or undefined in {format_rows(table.index, bad)}. "
                "Correct those rows, change the term, or leave them out with subset=."
            )
        return matrix

    def _has_changed(self) -> bool:
        """Whether the user's code no longer gives the ``recorded_values``."""
        if self.recorded_values is None:
            return False
        table, expected = self.recorded_values
        self.expression.require_available()
        try:
            values = self.unchecked_values(table)
        except ValueError:
            return True
        if values.shape != expected.shape:
            return True
        margin = _CHANGE_TOLERANCE * np.abs(expected).max(axis=0)
        return not (np.abs(values - expected) <= margin).all()

    def anonymised(self) -> "Factor":
        """Return the factor with its values recorded on scrambled rows, which are nobody's."""
        if self.recorded_values is None:
            return self
        fitted_rows, _ = self.recorded_values
        try:
            table = _scrambled(fitted_rows)
            return replace(self, recorded_values=(table, self.values(table)))
        except ValueError:
            # Without a record, a change in the user's code would go unnoticed. So forget the code.
            lost = {name: UnavailableObject(repr(name)) for name in self.expression.user_objects}
            expression = replace(self.expression, constants={**self.expression.constants, **lost})
            return replace(self, expression=expression, recorded_values=None)


@dataclass(frozen=True)
class FactorSums:
    """What some rows show about a factor. It adds up over partitions.

    Attributes
    ----------
    factor : First[Factor]
        The factor as one partition's rows alone would define it.
    contrast : First
        The contrast that was given to ``C()``, or None.
    levels : ObservedLevels or None
        The categories that occur, if the factor gave categories.
    has_numbers : bool
        Whether it gave numbers.
    reads_other_rows : bool
        Whether some row's value depended on the other rows.
    """

    factor: First[Factor]
    contrast: First[Any]
    levels: ObservedLevels | None
    has_numbers: bool
    reads_other_rows: bool

    def learn(self) -> Factor:
        """Return the factor for everyone, given everyone's sums."""
        factor = replace(self.factor.value, rowwise=not self.reads_other_rows)
        if self.levels is None:
            return factor
        if self.has_numbers:
            raise ValueError(
                f"The term {factor.expression.code!r} gives numbers in some partitions and labels "
                "in others. Make it a column of one type first."
            )
        levels = self.levels.labels
        check_width(len(levels), f"The factor {factor.expression.code!r}")
        if factor.recorded_values is not None:
            table, codes = factor.recorded_values
            factor.recorded_values = (table, recode(codes, factor.levels or [], levels))
        return replace(factor, levels=levels)

    def patsy_example(self) -> Any:
        """Return one row of values, from which patsy can choose the factor's coding."""
        if self.levels is None:
            return np.zeros((1, self.factor.value.width))
        levels = self.levels.labels
        return C([levels[0]], self.contrast.value, levels)


@dataclass(frozen=True)
class FactorRows:
    """A factor's values on one partition's rows, before everyone's levels are known.

    Attributes
    ----------
    values : (rows, width) float or (rows,) int
        Numbers, or positions among the levels that these rows have.
    sums : FactorSums
    """

    values: Array
    sums: FactorSums

    def recoded(self, factor: Factor) -> Array:
        """Return the values, with categories as positions among the levels of ``factor``."""
        if self.sums.levels is None:
            return self.values
        return recode(self.values, self.sums.levels.labels, factor.levels or [])


def evaluate_factor(expression: Expression, table: ColumnTable) -> FactorRows | None:
    """Check and evaluate a factor on the rows to be fitted. Return None if there are none."""
    if not len(table):
        return None
    expression.check_labels(table)
    raw = expression.evaluate(table)
    result = _clean_result(raw)
    if result.ndim == 0:
        raise ValueError(f"The term {expression.code!r} gives one value, not one for each row.")

    if isinstance(raw, _CATEGORICAL_BOX) or _gives_categories(expression, result, table):
        levels = _observed_levels(raw, result)
        check_width(len(levels.labels), f"The factor {expression.code!r}")
        factor = Factor(expression, levels.labels, width=0)
    else:
        levels = None
        factor = Factor(expression, None, width=1 if result.ndim == 1 else result.shape[1])
    values = factor.convert(result, table)

    rowwise = expression.known_rowwise or _is_rowwise(factor, values, table)
    if rowwise and expression.user_objects:
        factor.recorded_values = _record_values(expression, values, table)
    sums = FactorSums(
        factor=First(factor),
        contrast=First(raw.contrast if isinstance(raw, _CATEGORICAL_BOX) else None),
        levels=levels,
        has_numbers=levels is None,
        reads_other_rows=not rowwise,
    )
    return FactorRows(values, sums)


def check_width(n_columns: int, subject: str, at_least: bool = False) -> None:
    """Refuse a factor, a term or a formula that needs too many columns."""
    if n_columns > _MAX_COLUMNS:
        amount = f"at least {n_columns:,}" if at_least else f"{n_columns:,}"
        raise ValueError(
            f"{subject} needs {amount} columns; the limit is {_MAX_COLUMNS:,}. Treat it as "
            "a number, merge levels, or pass it as strata=."
        )


def _without_box(raw: Any) -> Any:
    return raw.data if isinstance(raw, _CATEGORICAL_BOX) else raw


def _clean_result(raw: Any) -> Any:
    """Return what an expression gave as a NumPy array or a pandas categorical."""
    data = _without_box(raw)
    if isinstance(data, pd.Series):
        series = data
    elif isinstance(data, pd.Categorical) or _is_text_or_object_vector(data):
        series = as_series(data)
    else:
        return np.asarray(data)
    if series.dtype.kind != "f" and series.hasnans:
        # The expression itself made these missing. `Factor.convert` reports their rows.
        return pd.Categorical(series)
    return clean_column(series)


def _is_text_or_object_vector(data: Any) -> bool:
    return np.ndim(data) == 1 and np.asarray(data).dtype.kind in "OUS"


def _has_numeric_categories(result: CleanColumn) -> bool:
    return is_categorical(result) and result.categories.dtype.kind in "fi"


def _gives_categories(expression: Expression, result: CleanColumn, table: ColumnTable) -> bool:
    """Whether a result is categorical even without ``C()``."""
    if _has_numeric_categories(result) and table.text_columns.issuperset(expression.columns):
        # Text reaches an expression as a categorical, and stays one when it is mapped to scores.
        return False
    return is_categorical(result) or (result.dtype == bool and result.ndim == 1)


def _observed_levels(raw: Any, result: CleanColumn) -> ObservedLevels:
    """Return the levels that were given to ``C()``, or else those that occur."""
    if isinstance(raw, _CATEGORICAL_BOX) and raw.levels is not None:
        given = list(raw.levels)
        return ObservedLevels(given, given)
    if result.dtype == bool:
        return ObservedLevels([False, True], [False, True])
    data = _without_box(raw)
    if isinstance(data, pd.Series | pd.Categorical):
        return ObservedLevels.of_series(pd.Series(data), result)
    _, labels = encode_levels(result)
    return ObservedLevels(labels)


def _input_columns(expression: Expression, table: ColumnTable) -> list[Array]:
    return [comparable_array(table.columns[name]) for name in expression.columns]


def _is_rowwise(factor: Factor, values: Array, table: ColumnTable) -> bool:
    def evaluate(rows: Array) -> Array:
        return factor.unchecked_values(table.take(rows, factor.expression.columns))

    return keeps_values_alone(evaluate, values, _input_columns(factor.expression, table))


def _record_values(
    expression: Expression, values: Array, table: ColumnTable
) -> tuple[ColumnTable, Array]:
    """Return evenly spaced rows and the extreme ones, with the factor's values on them."""
    extremes = extreme_rows(values, _input_columns(expression, table))
    rows = np.union1d(evenly_spaced(len(table), _RECORDED_ROWS), extremes).astype(np.intp)
    columns = table.take(rows, expression.columns).columns
    return ColumnTable(columns, pd.RangeIndex(len(rows))), values[rows]


def _scrambled(table: ColumnTable) -> ColumnTable:
    """Return rows like these that are nobody's: each column is shuffled separately, and rounded."""
    # With a known seed, the shuffle could be undone.
    generator = np.random.default_rng()
    columns = {}
    for name, column in table.columns.items():
        shuffled = column[generator.permutation(len(table))]
        columns[name] = _coarsened(shuffled) if column.dtype.kind == "f" else shuffled
    return ColumnTable(columns, table.index)


def _coarsened(column: Array) -> Array:
    """Round numbers to the third significant digit of their standard deviation."""
    sd = np.nanstd(column)
    if not sd > 0:
        return column
    rounded = column.round(2 - int(np.floor(np.log10(sd))))
    # Rounding must not leave the range on which the user's function is known to work.
    outside = (rounded < np.nanmin(column)) | (rounded > np.nanmax(column))
    return np.resize(rounded[~outside], len(column))
