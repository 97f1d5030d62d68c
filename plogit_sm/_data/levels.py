"""The levels of a column, found among some people and joined with those of the others."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .columns import Values, ascending, clean, encode, is_categorical
from .foreign import tidy
from .messages import listing

_MOST_LEVELS = 100_000


@dataclass(frozen=True)
class SeenLevels:
    """The ``labels`` that occur: in the order of any ``declared`` categories, or else ascending."""

    labels: list[Hashable]
    declared: list[Hashable] | None = None

    @classmethod
    def of(cls, column: Values) -> "SeenLevels":
        """Take a clean column. A categorical one has been given everyone's levels."""
        if is_categorical(column):
            return cls(column.categories.tolist(), column.categories.tolist())
        return cls(encode(pd.unique(column))[1])

    @classmethod
    def of_series(cls, series: pd.Series, column: Values | None = None) -> "SeenLevels":
        """Take a column as the user has it, and perhaps what `clean` has made of it."""
        labels = cls.of(clean(series) if column is None else column).labels
        return cls(labels, tidy(series).cat.categories.tolist() if is_categorical(series) else None)

    def __add__(self, other: "SeenLevels") -> "SeenLevels":
        seen = dict.fromkeys(self.labels + other.labels)
        if len(seen) > _MOST_LEVELS:
            raise ValueError(
                f"A column with over {_MOST_LEVELS:,} values, such as {listing(list(seen)[:3])}, "
                "is used as a factor or as a status. Check that it is the right one, or merge its "
                "levels."
            )
        if self.declared is not None and self.declared == other.declared:
            return SeenLevels([label for label in self.declared if label in seen], self.declared)
        return SeenLevels(ascending(list(seen)))


def codes_among(column: Values, labels: list[Hashable]) -> Array:
    """Return the position of each value among some levels; -1 where it is missing."""
    codes, present = encode(column)
    return recoded(codes, present, labels)


def recoded(codes: Array, present: list[Hashable], labels: list[Hashable]) -> Array:
    """Turn positions among the ``present`` levels into positions among all the ``labels``."""
    if present == labels:
        return codes
    position = {label: code for code, label in enumerate(labels)}
    return np.array([*(position.get(label, -1) for label in present), -1], dtype=np.int32)[codes]
