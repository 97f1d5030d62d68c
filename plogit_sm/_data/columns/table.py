"""The one place where users' columns become NumPy arrays and categoricals."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..._arrays import Array
from ..._messages.formatting import decode_bytes
from .cleaning import CleanColumn, clean_column, holds_periods, is_categorical


@dataclass
class ColumnTable:
    """Clean columns, of which only the ``optional`` ones may have missing values.

    ``text`` names those that arrived as strings. ``declared`` holds each categorical's levels,
    unused ones included.
    """

    columns: dict[str, CleanColumn]
    index: pd.Index
    text_columns: set[str] = field(default_factory=set)
    declared_levels: dict[str, list[Any]] = field(default_factory=dict)
    optional_columns: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array, names: Iterable[str] | None = None) -> "ColumnTable":
        names = self.columns if names is None else names
        columns = {name: self.columns[name][rows] for name in names}
        return replace(self, columns=columns, index=self.index[rows])

    def add(self, name: str, series: pd.Series) -> None:
        self.columns[name] = clean_column(series)
        if is_categorical(series):
            self.declared_levels[name] = list(map(decode_bytes, series.cat.categories))
        elif is_categorical(self.columns[name]) and not holds_periods(self.columns[name]):
            self.text_columns.add(name)
