"""Holds clean columns side by side. Formulas and conditions are evaluated on such a table."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..._arrays import Array
from ..._messages.formatting import decode_bytes
from .cleaning import CleanColumn, clean_column, holds_periods, is_categorical


@dataclass
class ColumnTable:
    """Some clean columns of equal length, and what cleaning would otherwise hide about them.

    Attributes
    ----------
    columns : dict
        The clean columns, by name.
    index : Index
        The rows' labels in the user's data, which messages show.
    text_columns : set of str
        The columns that arrived as strings, and that cleaning made categorical.
    declared_levels : dict
        For each column that arrived as a categorical, its levels, the unused ones included.
    optional_columns : set of str
        The columns that may have missing values. No others do.
    """

    columns: dict[str, CleanColumn]
    index: pd.Index
    text_columns: set[str] = field(default_factory=set)
    declared_levels: dict[str, list[Any]] = field(default_factory=dict)
    optional_columns: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array, names: Iterable[str] | None = None) -> "ColumnTable":
        """Return some rows of the named columns, or of all the columns."""
        if names is None:
            names = self.columns
        columns = {name: self.columns[name][rows] for name in names}
        return replace(self, columns=columns, index=self.index[rows])

    def add(self, name: str, series: pd.Series) -> None:
        """Clean a column of the user's, and add it."""
        column = clean_column(series)
        self.columns[name] = column
        if is_categorical(series):
            self.declared_levels[name] = [decode_bytes(level) for level in series.cat.categories]
        elif is_categorical(column) and not holds_periods(column):
            self.text_columns.add(name)
