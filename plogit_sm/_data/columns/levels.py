"""The levels of a factor, and the integer codes that stand for them.

A partition may lack some levels, so `ObservedLevels` are added up over the partitions, and each
then recodes its rows by everyone's levels. `match_levels` codes new data by the levels of a fit.
The code of a level is its position in the list of levels, and that of a missing value is -1.
"""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.formatting import decode_bytes, format_list, format_rows
from .cleaning import (
    CleanColumn,
    clean_column,
    encode_levels,
    is_categorical,
    map_codes,
    sort_levels,
)
from .file_quirks import tidy_column

_MAX_LEVELS = 100_000


@dataclass(frozen=True)
class ObservedLevels:
    """The levels of a column that occur among some people. They add up over people.

    Attributes
    ----------
    labels : list
        The levels that occur: in the declared order if there is one, and otherwise sorted.
    declared : list or None
        All the levels of a categorical, in order, whether they occur or not.
    """

    labels: list[Hashable]
    declared: list[Hashable] | None = None

    @classmethod
    def of(cls, column: CleanColumn) -> "ObservedLevels":
        """Read a clean column. A categorical one is taken to have everyone's levels already."""
        if is_categorical(column):
            return cls(labels=column.categories.tolist(), declared=column.categories.tolist())
        _, labels = encode_levels(pd.unique(column))
        return cls(labels)

    @classmethod
    def of_series(cls, series: pd.Series, column: CleanColumn | None = None) -> "ObservedLevels":
        """Read a column as the user has it. Pass the clean ``column`` too if it is at hand."""
        if column is None:
            column = clean_column(series)
        labels = cls.of(column).labels
        if is_categorical(series):
            return cls(labels, declared=tidy_column(series).cat.categories.tolist())
        return cls(labels)

    def __add__(self, other: "ObservedLevels") -> "ObservedLevels":
        observed = dict.fromkeys(self.labels + other.labels)
        if len(observed) > _MAX_LEVELS:
            examples = format_list(list(observed)[:3])
            raise ValueError(
                f"A column with over {_MAX_LEVELS:,} values, such as {examples}, is used as a "
                "factor or as a status. Check that it is the right one, or merge its levels."
            )
        if self.declared is not None and self.declared == other.declared:
            labels = [label for label in self.declared if label in observed]
            return ObservedLevels(labels, self.declared)
        return ObservedLevels(sort_levels(list(observed)))


def codes_among(column: CleanColumn, labels: list[Hashable]) -> Array:
    """Return the position of each value among some levels, or -1 if it is not among them."""
    codes, present = encode_levels(column)
    return recode(codes, present, labels)


def recode(codes: Array, present: list[Hashable], labels: list[Hashable]) -> Array:
    """Turn positions among the ``present`` levels into positions among all the ``labels``."""
    return codes if present == labels else map_codes(codes, present, labels)


def match_levels(name: str, column: CleanColumn, levels: list[Hashable], index: pd.Index) -> Array:
    """Code a column by the ``levels`` of a fit, and refuse any other value.

    True matches 1, 1 matches 1.0, and text matches the date that it spells.
    """
    codes, present = encode_levels(column)
    if not len(codes):
        return codes
    if (codes < 0).any():
        raise ValueError(
            f"{name!r} has no value in {format_rows(index, codes < 0)}, as happens outside the "
            "bins of pd.cut or the keys of a map. Widen those, with -np.inf and np.inf at the ends."
        )
    if isinstance(levels[0], pd.Timestamp) and not isinstance(present[0], pd.Timestamp):
        present = [_text_as_date(level) for level in present]
    matched = map_codes(codes, _matching_keys(present), _matching_keys(levels))
    is_unseen = matched < 0
    if is_unseen.any():
        unseen = [present[code] for code in np.unique(codes[is_unseen])]
        raise ValueError(
            f"{name!r} is {format_list(unseen)} in {format_rows(index, is_unseen)}, a level that "
            f"the model has not seen. Use one of {format_list(levels, most=12)}."
        )
    return matched


def _text_as_date(level: Any) -> Any:
    return pd.to_datetime(level, errors="coerce") if isinstance(level, str) else level


def _matching_keys(levels: list[Any]) -> list[Any]:
    """Let a time match in any unit, and text match the bytes that it came as."""
    keys = []
    for level in levels:
        if isinstance(level, datetime.date | np.datetime64):
            keys.append(pd.Timestamp(level).value)
        elif isinstance(level, datetime.timedelta | np.timedelta64):
            keys.append(pd.Timedelta(level).value)
        else:
            keys.append(decode_bytes(level))
    return keys
