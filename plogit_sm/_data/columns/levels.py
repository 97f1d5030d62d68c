"""The levels of a column, found among some people and joined with those of the others."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.formatting import decode_bytes, format_list, format_rows
from .cleaning import CleanColumn, clean_column, encode_levels, is_categorical, sort_levels
from .file_quirks import tidy_column


def match_levels(name: str, column: CleanColumn, levels: list[Hashable], index: pd.Index) -> Array:
    """Code a column by the levels seen in the fit. True matches 1, and 1 matches 1.0."""
    codes, own = encode_levels(column)
    if not len(codes):
        return codes
    if (codes < 0).any():
        raise ValueError(
            f"{name!r} has no value in {format_rows(index, codes < 0)}, as happens outside the bins "
            "of pd.cut or the keys of a map. Widen those, with -np.inf and np.inf at the ends."
        )
    position = {_level_key(level): code for code, level in enumerate(levels)}
    if isinstance(levels[0], pd.Timestamp) and not isinstance(own[0], pd.Timestamp):
        own = [
            pd.to_datetime(level, errors="coerce") if isinstance(level, str) else level
            for level in own
        ]
    matched = np.array([position.get(_level_key(level), -1) for level in own], np.int32)[codes]
    if (matched < 0).any():
        unseen = [own[code] for code in np.unique(codes[matched < 0])]
        raise ValueError(
            f"{name!r} is {format_list(unseen)} in {format_rows(index, matched < 0)}, a level that the "
            f"model has not seen. Use one of {format_list(levels, 12)}."
        )
    return matched


def _level_key(level: object) -> Any:
    """Let a time match in any unit, and text match the bytes that it came as."""
    if isinstance(level, datetime.date | np.datetime64):
        return pd.Timestamp(level).value
    if isinstance(level, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(level).value
    return decode_bytes(level)


_MOST_LEVELS = 100_000


@dataclass(frozen=True)
class ObservedLevels:
    """The ``labels`` that occur: in the order of any ``declared`` categories, or else ascending."""

    labels: list[Hashable]
    declared: list[Hashable] | None = None

    @classmethod
    def of(cls, column: CleanColumn) -> "ObservedLevels":
        """Take a clean column. A categorical one has been given everyone's levels."""
        if is_categorical(column):
            return cls(column.categories.tolist(), column.categories.tolist())
        return cls(encode_levels(pd.unique(column))[1])

    @classmethod
    def of_series(cls, series: pd.Series, column: CleanColumn | None = None) -> "ObservedLevels":
        """Take a column as the user has it, and perhaps what `clean_column` has made of it."""
        labels = cls.of(clean_column(series) if column is None else column).labels
        return cls(
            labels, tidy_column(series).cat.categories.tolist() if is_categorical(series) else None
        )

    def __add__(self, other: "ObservedLevels") -> "ObservedLevels":
        seen = dict.fromkeys(self.labels + other.labels)
        if len(seen) > _MOST_LEVELS:
            raise ValueError(
                f"A column with over {_MOST_LEVELS:,} values, such as {format_list(list(seen)[:3])}, "
                "is used as a factor or as a status. Check that it is the right one, or merge its "
                "levels."
            )
        if self.declared is not None and self.declared == other.declared:
            return ObservedLevels(
                [label for label in self.declared if label in seen], self.declared
            )
        return ObservedLevels(sort_levels(list(seen)))


def codes_among(column: CleanColumn, labels: list[Hashable]) -> Array:
    """Return the position of each value among some levels; -1 where it is missing."""
    codes, present = encode_levels(column)
    return recode(codes, present, labels)


def recode(codes: Array, present: list[Hashable], labels: list[Hashable]) -> Array:
    """Turn positions among the ``present`` levels into positions among all the ``labels``."""
    if present == labels:
        return codes
    position = {label: code for code, label in enumerate(labels)}
    return np.array([*(position.get(label, -1) for label in present), -1], dtype=np.int32)[codes]
