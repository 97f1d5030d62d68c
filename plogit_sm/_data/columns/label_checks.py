"""Checks on text and categorical columns, which may not hold what the user thinks."""

import numbers
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import check_totals, warn
from ..._messages.formatting import Affected, did_you_mean, format_list
from ..._sums import First
from ...exceptions import DataWarning
from .cleaning import CleanColumn, holds_periods, is_categorical
from .levels import ObservedLevels, recode
from .table import ColumnTable

_LOOKS_NUMERIC = re.compile(
    r"""[\s'"(<>=$€£+\-\u2212]*[.,]?\d[\d\s.,'\u2019_]*([eE][+-]?\d+)?[\s%$€£)"]*-?"""
)
# A rating scale may have labels on its ends alone; a measurement has more values than this.
_SCALE_POINTS = 11


@dataclass(frozen=True)
class _LevelCounts:
    """A column's levels with their ``counts``, and the ``codes`` and labels of some rows.

    Those include the first few rows of every level.
    """

    levels: ObservedLevels
    counts: Array
    codes: Array
    index: pd.Index

    @classmethod
    def of(cls, column: CleanColumn, index: pd.Index) -> "_LevelCounts":
        counts = np.bincount(column.codes + np.intp(1), minlength=len(column.categories) + 1)[1:]
        return cls(ObservedLevels.of(column), counts, column.codes, index)

    def _first_rows(self) -> "_LevelCounts":
        rows = pd.Series(self.codes).groupby(self.codes).head(5).index
        return _LevelCounts(self.levels, self.counts, self.codes[rows], self.index[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        return _LevelCounts, tuple(vars(self._first_rows()).values())

    def __add__(self, other: "_LevelCounts") -> "_LevelCounts":
        levels = self.levels + other.levels
        counts = np.zeros(len(levels.labels), dtype=np.int64)
        codes = []
        left, right = sides = self._first_rows(), other._first_rows()
        for side in sides:
            positions = recode(np.arange(len(side.counts)), side.levels.labels, levels.labels)
            counts[positions] += side.counts
            codes.append(np.append(positions, -1)[side.codes])
        return _LevelCounts(levels, counts, np.concatenate(codes), left.index.append(right.index))

    def rows(self, chosen: Any) -> Affected:
        """Describe the rows that have the levels which a mask marks."""
        labels = Affected.rows(self.index, np.append(chosen, False)[self.codes]).labels
        return Affected(int(self.counts[chosen].sum()), labels)


def check_labels(name: str, table: ColumnTable, as_factor: bool) -> None:
    """Refuse a factor that is really numbers or labels of rows, unless it is ``as_factor``."""
    column = table.columns[name]
    if name in table.text_columns:
        check_totals(_check_text, _LevelCounts.of(column, table.index), name, as_factor)
    elif name in table.declared_levels and not as_factor:
        scale = column.ordered or column.categories.dtype.kind == "f"
        rows = _LevelCounts.of(column, table.index)
        check_totals(_check_value_labels, rows, name, table.declared_levels[name], scale)


def _spelling(level: str) -> str:
    words = unicodedata.normalize("NFKC", level).casefold().split()
    return "".join(filter(str.isprintable, " ".join(words)))


def _check_text(column: _LevelCounts, name: str, as_factor: bool) -> None:
    levels = [str(level) for level in column.levels.labels]
    if not as_factor:
        _refuse_disguised(name, levels, column)
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(_spelling(level), []).append(level)
    doubtful = [
        level for key, alike in spellings.items() if len(alike) > 1 or not key for level in alike
    ]
    if doubtful:
        rows = column.rows(np.isin(np.array(levels, dtype=object), doubtful))
        warn(
            f"{name!r} has levels that are blank or differ only in spaces, case or encoding: "
            f"{format_list(doubtful)}, in {rows}. They are kept apart. Tidy "
            "them with .str.strip(), or make the column categorical if this is intended.",
            DataWarning,
        )


def _refuse_disguised(name: str, levels: list[str], column: _LevelCounts) -> None:
    numeric = np.array([_LOOKS_NUMERIC.fullmatch(level) is not None for level in levels])
    # Two codes such as "0" and "1" give the same fit as a factor and as a number.
    binary = len(levels) <= 2 and all(level.isdigit() for level in levels)
    # Bounds alone, such as "<=20" and ">50", are the labels of classes.
    exact = any(
        own and not re.search("[<>]", level) for own, level in zip(numeric, levels, strict=True)
    )
    if numeric.sum() >= max(2, len(levels) / 2) and exact and not binary:
        unread = np.isnan(pd.to_numeric(np.array(levels, dtype=object), errors="coerce") * 1.0)
        shown = unread if unread.any() else numeric
        raise ValueError(
            f"{name!r} holds numbers as text, such as {format_list(np.array(levels)[shown], 3)} in "
            f"{column.rows(shown)}. Convert it with pd.to_numeric, or read the file "
            f"with the right decimal=, thousands= and na_values=. For a factor, write C({name})."
        )
    if len(levels) > 30 and len(levels) > (size := column.counts.sum()) / 2:
        raise ValueError(
            f"{name!r} is text with {len(levels):,} different values in {size:,} rows, such "
            f"as {format_list(levels[:3])}. Convert it to numbers, or write C({name}) for a factor."
        )


def _check_value_labels(column: _LevelCounts, name: str, levels: list[Any], scale: bool) -> None:
    """Stata and SPSS make a categorical of any numbers that have a value label."""
    labels = [level for level in levels if isinstance(level, str)]
    count = sum(isinstance(level, numbers.Real) for level in levels)
    remedy = (
        "For a number, read the file with convert_categoricals=False, and set any codes for "
        f"missing values to NaN. For a factor, write C({name})."
    )
    if labels and count >= max(2, len(labels)):
        rows = column.rows(np.array([level in labels for level in column.levels.labels], bool))
        found = (
            f"{name!r} mixes {count} numbers with the labels {format_list(labels, 3)}, in "
            f"{rows}, so each value would be a level. {remedy}"
        )
        if count > _SCALE_POINTS:
            raise ValueError(found)
        warn(found, DataWarning)
    elif count > 2 * _SCALE_POINTS and scale:
        warn(f"{name!r} is a categorical of {count} numbers, each a level. {remedy}", DataWarning)


def _kind(value: object) -> str:
    if isinstance(value, str):
        return "text"
    return "numbers" if isinstance(value, numbers.Number | np.bool_) else "other"


def _kinds(column: CleanColumn) -> set[str]:
    if is_categorical(column) and not holds_periods(column):
        return set(map(_kind, column.categories))
    # pandas itself reads text as a date or a duration.
    return {"numbers"} if column.dtype.kind in "fiub" else {"other", "text"}


def check_comparison(code: str, name: str, other: Any, table: ColumnTable) -> None:
    """Refuse a test of a column against a value, values or column that it could never equal."""
    column = table.columns[name]
    if not len(column) or (is_categorical(column) and not len(column.categories)):
        return
    array = isinstance(other, np.ndarray | pd.Categorical | pd.arrays.DatetimeArray)
    values: list[Any] = []
    other_kinds = None
    if array and len(other) == len(column):
        other_kinds = _kinds(other)
    else:
        values = list(other) if pd.api.types.is_list_like(other) else [other]
    has_levels = is_categorical(column) and not holds_periods(column)
    compared = _ComparedColumn(
        kinds=_kinds(column),
        other_kinds=other_kinds,
        levels=ObservedLevels.of(column)
        if has_levels and name not in table.declared_levels
        else None,
        examples=First(list(pd.unique(column[:99])[:3])),
    )
    declared = table.declared_levels.get(name) if has_levels else None
    check_totals(_check_comparison, compared, code, name, values, declared)


@dataclass(frozen=True)
class _ComparedColumn:
    """The kinds of value in a column and in any other, and its ``levels`` if it is text."""

    kinds: set[str]
    other_kinds: set[str] | None
    levels: ObservedLevels | None
    examples: First[list[Any]]


def _check_comparison(
    column: _ComparedColumn, code: str, name: str, values: list[Any], declared: list[Any] | None
) -> None:
    unmet = any(_kind(value) not in {"other", *column.kinds} for value in values)
    if column.other_kinds is not None:
        unmet = not column.other_kinds & column.kinds
    levels = declared if column.levels is None else column.levels.labels
    if unmet:
        raise ValueError(
            f"{code!r} compares {name!r} with {format_list(values) or 'a column of another type'}, "
            f"which it can never equal: it holds {format_list(levels or column.examples.value, 8)}. "
            "Compare it with values of that kind, or convert the column."
        )
    if levels is None:
        return
    hidden = [v for v in values if _kind(v) == "numbers" and v not in levels]
    if hidden and (labels := [level for level in levels if isinstance(level, str)]):
        raise ValueError(
            f"{code!r} compares {name!r} with {format_list(hidden)}, which one of its value labels "
            f"may stand for: {format_list(labels)}. Compare it with the label, or read the file with "
            "convert_categoricals=False."
        )
    absent = [value for value in values if isinstance(value, str) and value not in levels]
    spellings = {_spelling(level) for level in levels if isinstance(level, str)}
    misspelt = [value for value in absent if value and _spelling(value) in spellings]
    if misspelt or (any(absent) and len(absent) == len(values)):
        value = (misspelt or absent)[0]
        found = (
            f"{code!r} compares {name!r} with {value!r}, which is not among its values "
            f"{format_list(levels, 8)}.{did_you_mean(value, levels) or ' Check the spelling.'}"
        )
        if misspelt or declared is not None:
            raise ValueError(found)
        warn(found, DataWarning)
