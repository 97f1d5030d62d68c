"""Design matrices from formulas. Patsy parses the terms and picks their coding."""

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
from .._sums import First, spaced

MAX_COLUMNS = 5_000
_WITNESSES = 2_000
_BOX = type(C(0))


@dataclass
class Factor:
    """An expression that gives numbers, or one of ``levels``.

    It is not ``rowwise`` if a row's value depends on the other rows, as ``x - x.mean()`` does.
    If it calls the user's own code, ``witness`` holds some rows and what it gave for them.
    """

    expression: Expression
    levels: list[Hashable] | None
    width: int
    rowwise: bool = True
    recorded_values: tuple[ColumnTable, Array] | None = None

    def values(self, table: ColumnTable) -> Array:
        if not self.rowwise:
            raise ValueError(
                f"The term {self.expression.code!r} depends on all the rows together, so it "
                "cannot be worked out for a plan or for new data. Use center(), standardize() or "
                "fixed numbers in it, or make it a column first."
            )
        if not len(table):
            return self.blank()
        if self.recorded_values is not None and not self._unchanged(*self.recorded_values):
            raise ValueError(
                f"The term {self.expression.code!r} no longer gives the values that it gave in "
                f"the fit, so {format_list(self.expression.user_objects)}, or something that it reads, has "
                "changed. Restore it, or fit again."
            )
        return self.checked(_unboxed(self.expression.evaluate(table))[0], table)

    def blank(self) -> Array:
        """Return the values of no rows."""
        return np.zeros((0, self.width)) if self.levels is None else np.zeros(0, dtype=np.int32)

    def _alone(self, table: ColumnTable) -> Array:
        return self.checked(_unboxed(self.expression.evaluate_unchecked(table))[0], table)

    def _unchanged(self, table: ColumnTable, expected: Array) -> bool:
        self.expression.require_available()
        try:
            values = self._alone(table)
        except ValueError:
            return False
        margin = 1e-9 * np.abs(expected).max(axis=0)
        return values.shape == expected.shape and bool((np.abs(values - expected) <= margin).all())

    def anonymous(self) -> "Factor":
        """Replace the witness's rows by made-up ones, on which the same check can be made."""
        if self.recorded_values is None:
            return self
        try:
            table = _made_up(self.recorded_values[0])
            return replace(self, recorded_values=(table, self.values(table)))
        except ValueError:
            lost = {name: UnavailableObject(repr(name)) for name in self.expression.user_objects}
            constants = {**self.expression.constants, **lost}
            return replace(
                self, expression=replace(self.expression, constants=constants), recorded_values=None
            )

    def checked(self, value: Any, table: ColumnTable) -> Array:
        code = self.expression.code
        if len(value) != len(table):
            raise ValueError(f"The term {code!r} gives {len(value)} values for {len(table)} rows.")
        if self.levels is not None:
            return match_levels(code, value, self.levels, table.index)
        if _holds_numbers(value):
            value = np.asarray(value, dtype=float)
        if value.dtype.kind not in "fiub":
            raise ValueError(
                f"The term {code!r} does not give numbers. Convert dates and durations first, "
                "for example with .dt.days or .dt.year."
            )
        matrix = value.astype(float, copy=False).reshape(len(value), math.prod(value.shape[1:]))
        if not np.isfinite(matrix).all():
            bad = ~np.isfinite(matrix).all(axis=1)
            raise ValueError(
                f"The term {code!r} is infinite or undefined in {format_rows(table.index, bad)}. "
                "Correct those rows, change the term, or leave them out with subset=."
            )
        return matrix


@dataclass(frozen=True)
class FactorSums:
    """What some rows show of a factor: its form on the ``first`` of them, and any ``levels``."""

    first: First[tuple[Factor, Any]]
    levels: ObservedLevels | None
    has_numbers: bool
    reads_other_rows: bool

    def merged(self) -> tuple[Factor, Any]:
        """Return the factor for everyone, and a one-row example from which patsy can code it."""
        factor, contrast = self.first.value
        factor = replace(factor, rowwise=not self.reads_other_rows)
        if self.levels is None:
            return factor, np.zeros((1, factor.width))
        if self.has_numbers:
            raise ValueError(
                f"The term {factor.expression.code!r} gives numbers in some partitions and labels "
                "in others. Make it a column of one type first."
            )
        labels = self.levels.labels
        _check_width(len(labels), f"The factor {factor.expression.code!r}")
        if factor.recorded_values is not None:
            table, codes = factor.recorded_values
            factor.recorded_values = table, recode(codes, factor.levels or [], labels)
        return replace(factor, levels=labels), C([labels[0]], contrast, labels)


@dataclass(frozen=True)
class FactorRows:
    """A factor's ``values`` on some rows, with any levels coded as those rows alone have them."""

    values: Array
    sums: FactorSums

    def coded(self, factor: Factor) -> Array:
        if self.sums.levels is None:
            return self.values
        return recode(self.values, self.sums.levels.labels, factor.levels or [])


def evaluate_factor(expression: Expression, table: ColumnTable) -> FactorRows | None:
    """Check and evaluate a factor on some rows, if there are any."""
    if not len(table):
        return None
    expression.check_labels(table)
    raw = expression.evaluate(table)
    value, contrast, given_levels = _unboxed(raw)
    if value.ndim == 0:
        raise ValueError(f"The term {expression.code!r} gives one value, not one for each row.")
    # Text is handed over as a categorical, and so comes back as one when it is mapped to numbers.
    scored = _holds_numbers(value) and table.text_columns.issuperset(expression.columns)
    is_flag = value.dtype == bool and value.ndim == 1
    levels = None
    if isinstance(raw, _BOX) or (is_categorical(value) and not scored) or is_flag:
        levels = _levels_of(raw, value, given_levels)
        _check_width(len(levels.labels), f"The factor {expression.code!r}")
        factor = Factor(expression, levels.labels, 0)
    else:
        factor = Factor(expression, None, 1 if value.ndim == 1 else value.shape[1])
    values = factor.checked(value, table)
    rowwise = expression.known_rowwise or keeps_values_alone(
        lambda rows: factor._alone(table.take(rows, expression.columns)),
        values,
        _inputs(expression, table),
    )
    if rowwise and expression.user_objects:
        extremes = extreme_rows(values, _inputs(expression, table))
        rows = np.union1d(spaced(len(table), _WITNESSES), extremes).astype(np.intp)
        columns = table.take(rows, expression.columns).columns
        factor.recorded_values = ColumnTable(columns, pd.RangeIndex(len(rows))), values[rows]
    return FactorRows(
        values, FactorSums(First((factor, contrast)), levels, levels is None, not rowwise)
    )


def _levels_of(raw: Any, value: CleanColumn, given: list[Hashable] | None) -> ObservedLevels:
    if given is None and value.dtype == bool:
        given = [False, True]
    if given is not None:
        return ObservedLevels(given, given)
    data = raw.data if isinstance(raw, _BOX) else raw
    if isinstance(data, pd.Series | pd.Categorical):
        return ObservedLevels.of_series(pd.Series(data), value)
    return ObservedLevels(encode_levels(value)[1])


def _holds_numbers(value: CleanColumn) -> bool:
    return is_categorical(value) and value.categories.dtype.kind in "fi"


def _made_up(table: ColumnTable) -> ColumnTable:
    """Return rows like these that are nobody's: each column rounded, and shuffled on its own."""
    # With a known seed, the shuffle could be undone.
    generator, columns = np.random.default_rng(), {}
    for name, column in table.columns.items():
        columns[name] = column[generator.permutation(len(table))]
        if column.dtype.kind == "f" and (spread := np.nanstd(column)) > 0:
            rounded = columns[name].round(2 - int(np.floor(np.log10(spread))))
            # Rounding must not leave the range on which the function is known to work.
            inside = ~((rounded < np.nanmin(column)) | (rounded > np.nanmax(column)))
            columns[name] = np.resize(rounded[inside], len(table))
    return ColumnTable(columns, table.index)


def _unboxed(value: Any) -> tuple[Any, Any, Any]:
    """Return a clean array, with the contrast and levels that ``C()`` may have put on it."""
    contrast = levels = None
    if isinstance(value, _BOX):
        value, contrast, levels = value.data, value.contrast, value.levels
    if isinstance(value, pd.Series | pd.Categorical) or (
        np.ndim(value) == 1 and np.asarray(value).dtype.kind in "OUS"
    ):
        series = value if isinstance(value, pd.Series) else as_series(value)
        # Values that the expression itself made missing are reported by the caller.
        gaps = series.dtype.kind != "f" and series.hasnans
        value = pd.Categorical(series) if gaps else clean_column(series)
    else:
        value = np.asarray(value)
    return value, contrast, None if levels is None else list(levels)


def _inputs(expression: Expression, table: ColumnTable) -> list[Array]:
    return [comparable_array(table.columns[name]) for name in expression.columns]


def _check_width(width: int, what: str, bound: str = "") -> None:
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{what} needs {bound}{width:,} columns; the limit is {MAX_COLUMNS:,}. Treat it as "
            "a number, merge levels, or pass it as strata=."
        )
