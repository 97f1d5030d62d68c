"""Calls a *rule*: a function of a data frame that the user gave as a plan or as a subset.

A rule sees a copy of the user's own frame, changed only where a comparison or some arithmetic
would otherwise go wrong.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._messages.formatting import decode_bytes
from ..columns.file_quirks import has_under_64_bits, tidy_column
from ..columns.frames import as_series, private_copy
from .rowwise import evaluate_rowwise

Rule = Callable[[pd.DataFrame], Any]


def apply_rule(rule: Rule, frame: pd.DataFrame) -> Any:
    """Call a rule on a tidy copy of a frame. On a partition, refuse it if it reads other rows."""
    label = f"The function {getattr(rule, '__name__', rule)!r}"
    return evaluate_rowwise(label, partial(_call_rule, rule), frame)


def _call_rule(rule: Rule, frame: pd.DataFrame) -> Any:
    tidy_frame = _frame_for_rule(frame)
    try:
        values = rule(tidy_frame)
    except (AttributeError, KeyError):
        # Levels of the index become columns only on demand: groupby refuses a name that is both.
        index_levels = {
            name: frame.index.get_level_values(name)
            for name in frame.index.names
            if isinstance(name, str) and name not in frame.columns
        }
        if not index_levels:
            raise
    else:
        # An array that the rule made is in the order of its frame, whatever else has that length.
        if isinstance(values, np.ndarray) and values.shape == (len(frame),):
            return as_series(values).set_axis(frame.index)
        return values
    return _call_rule(rule, frame.assign(**index_levels))


def _frame_for_rule(frame: pd.DataFrame) -> pd.DataFrame:
    copy = private_copy(frame)
    for position, (_, series) in enumerate(frame.items()):
        column = _column_for_rule(series)
        if column is not series:
            copy.isetitem(position, column)  # type: ignore[arg-type]
    return copy


def _column_for_rule(series: pd.Series) -> pd.Series:
    """Return a column as a rule should see it: tidy, and with integers too wide to overflow."""
    tidied = tidy_column(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        if types.infer_dtype(series.cat.categories) != "bytes":
            return tidied
        levels: Any = pd.Index(
            [_DecodedBytes(text) for text in tidied.cat.categories], dtype=object
        )
        return tidied.cat.rename_categories(levels)
    if tidied is not series and tidied.dtype == object:
        if types.infer_dtype(tidied) != "string":
            return tidied.infer_objects()
        values = [_DecodedBytes(value) if isinstance(value, str) else value for value in tidied]
        return pd.Series(values, series.index, dtype=object)
    if _should_be_int64(series):
        return series.astype(np.int64 if isinstance(series.dtype, np.dtype) else "Int64")
    return tidied


def _should_be_int64(series: pd.Series) -> bool:
    if series.dtype.kind == "u":
        return not (series >= 2**63).any()
    return series.dtype.kind == "i" and has_under_64_bits(series)


class _DecodedBytes(str):
    """Text that came as bytes, and still equals them, since a rule may be written for either."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return str.__eq__(self, decode_bytes(other))

    def __ne__(self, other: object) -> bool:
        return str.__ne__(self, decode_bytes(other))

    def decode(self, *_: object) -> str:
        return str(self)
