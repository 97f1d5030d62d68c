"""Checks on text and categorical columns, which may not hold what the user thinks."""

import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._engine.arrays import Array
from ..exceptions import DataWarning
from .columns import Table, Values, holds_periods, is_categorical
from .messages import listing, rows_text, suggestion, warn

_LOOKS_NUMERIC = re.compile(
    r"""[\s'"(<>=$€£+\-\u2212]*[.,]?\d[\d\s.,'\u2019_]*([eE][+-]?\d+)?[\s%$€£)"]*-?"""
)
# A rating scale may have labels on its ends alone; a measurement has more values than this.
_SCALE_POINTS = 11


def check_labels(name: str, table: Table, as_factor: bool) -> None:
    """Refuse a factor that is really numbers or labels of rows, unless it is ``as_factor``."""
    if name in table.text:
        _check_text(name, table, as_factor)
    elif name in table.declared and not as_factor:
        _check_value_labels(name, table)


def _spelling(level: str) -> str:
    words = unicodedata.normalize("NFKC", level).casefold().split()
    return "".join(filter(str.isprintable, " ".join(words)))


def _check_text(name: str, table: Table, as_factor: bool) -> None:
    column = table.columns[name]
    levels = [str(level) for level in column.categories]
    if not as_factor:
        _refuse_disguised(name, levels, column.codes, table.index)
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(_spelling(level), []).append(level)
    doubtful = [
        level for key, alike in spellings.items() if len(alike) > 1 or not key for level in alike
    ]
    if doubtful:
        rows = np.isin(np.array(levels, dtype=object), doubtful)[column.codes]
        warn(
            f"{name!r} has levels that are blank or differ only in spaces, case or encoding: "
            f"{listing(doubtful)}, in {rows_text(table.index, rows)}. They are kept apart. Tidy "
            "them with .str.strip(), or make the column categorical if this is intended.",
            DataWarning,
        )


def _refuse_disguised(name: str, levels: list[str], codes: Array, index: pd.Index) -> None:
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
            f"{name!r} holds numbers as text, such as {listing(np.array(levels)[shown], 3)} in "
            f"{rows_text(index, shown[codes])}. Convert it with pd.to_numeric, or read the file "
            f"with the right decimal=, thousands= and na_values=. For a factor, write C({name})."
        )
    if len(levels) > 30 and len(levels) > (size := across.total(len(codes))) / 2:
        raise ValueError(
            f"{name!r} is text with {len(levels):,} different values in {size:,} rows, such "
            f"as {listing(levels[:3])}. Convert it to numbers, or write C({name}) for a factor."
        )


def _check_value_labels(name: str, table: Table) -> None:
    """Stata and SPSS make a categorical of any numbers that have a value label."""
    column, levels = table.columns[name], table.declared[name]
    labels = [level for level in levels if isinstance(level, str)]
    count = sum(isinstance(level, numbers.Real) for level in levels)
    remedy = (
        "For a number, read the file with convert_categoricals=False, and set any codes for "
        f"missing values to NaN. For a factor, write C({name})."
    )
    if labels and count >= max(2, len(labels)):
        rows = np.asarray(column.isin(labels))
        found = (
            f"{name!r} mixes {count} numbers with the labels {listing(labels, 3)}, in "
            f"{rows_text(table.index, rows)}, so each value would be a level. {remedy}"
        )
        if count > _SCALE_POINTS:
            raise ValueError(found)
        warn(found, DataWarning)
    elif count > 2 * _SCALE_POINTS and (column.ordered or column.categories.dtype.kind == "f"):
        warn(f"{name!r} is a categorical of {count} numbers, each a level. {remedy}", DataWarning)


def _kind(value: object) -> str:
    if isinstance(value, str):
        return "text"
    return "numbers" if isinstance(value, numbers.Number | np.bool_) else "other"


def _kinds(column: Values) -> set[str]:
    if is_categorical(column) and not holds_periods(column):
        return set(map(_kind, column.categories))
    # pandas itself reads text as a date or a duration.
    return {"numbers"} if column.dtype.kind in "fiub" else {"other", "text"}


def check_comparison(code: str, name: str, other: Any, table: Table) -> None:
    """Refuse a test of a column against a value, values or column that it could never equal."""
    column = table.columns[name]
    if not across.anywhere(len(column)) or (is_categorical(column) and not len(column.categories)):
        return
    array = isinstance(other, np.ndarray | pd.Categorical | pd.arrays.DatetimeArray)
    if array and across.everywhere(len(other) == len(column)):
        values, unmet = [], not _kinds(other) & _kinds(column)
    else:
        values = list(other) if pd.api.types.is_list_like(other) else [other]
        unmet = any(_kind(value) not in {"other", *_kinds(column)} for value in values)
    levels = (
        table.declared.get(name, column.categories)
        if is_categorical(column)
        else across.first(pd.unique(column[:99])[:3] if len(column) else None)
        if unmet
        else []
    )
    if unmet:
        raise ValueError(
            f"{code!r} compares {name!r} with {listing(values) or 'a column of another type'}, "
            f"which it can never equal: it holds {listing(levels, 8)}. Compare it with values of "
            "that kind, or convert the column."
        )
    if not is_categorical(column) or holds_periods(column):
        return
    hidden = [v for v in values if _kind(v) == "numbers" and v not in levels]
    if hidden and (labels := [level for level in levels if isinstance(level, str)]):
        raise ValueError(
            f"{code!r} compares {name!r} with {listing(hidden)}, which one of its value labels "
            f"may stand for: {listing(labels)}. Compare it with the label, or read the file with "
            "convert_categoricals=False."
        )
    absent = [value for value in values if isinstance(value, str) and value not in levels]
    spellings = {_spelling(level) for level in levels if isinstance(level, str)}
    misspelt = [value for value in absent if value and _spelling(value) in spellings]
    if misspelt or (any(absent) and len(absent) == len(values)):
        value = (misspelt or absent)[0]
        found = (
            f"{code!r} compares {name!r} with {value!r}, which is not among its values "
            f"{listing(levels, 8)}.{suggestion(value, levels) or ' Check the spelling.'}"
        )
        if misspelt or name in table.declared:
            raise ValueError(found)
        warn(found, DataWarning)
