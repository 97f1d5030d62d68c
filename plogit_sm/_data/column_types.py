"""Gives a table's columns the types and the levels that they have among all the people.

Cleaning looks at the values: text has the levels that occur, and integers with a gap are floats.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .columns import Table, Values, is_categorical
from .levels import SeenLevels
from .zones import zone_of


@dataclass(frozen=True)
class ColumnType:
    """``example`` is a column of no rows, or None if no value is known. Some may be ``missing``."""

    name: str
    example: Values | None
    levels: SeenLevels | None
    missing: bool
    is_text: bool

    @classmethod
    def of(cls, name: str, table: Table) -> "ColumnType":
        column = table.columns[name]
        if not len(column) or (name in table.optional and pd.isna(column).all()):
            return cls(name, None, None, len(column) > 0, False)
        levels = None
        if is_categorical(column):
            levels = SeenLevels(column.categories.tolist(), table.declared.get(name))
        return cls(name, column[:0].copy(), levels, False, name in table.text)

    def __add__(self, other: "ColumnType") -> "ColumnType":
        missing = self.missing or other.missing
        if self.example is None or other.example is None:
            return replace(other if self.example is None else self, missing=missing)
        if self.levels is not None and other.levels is not None:
            return replace(self, levels=self.levels + other.levels, missing=missing)
        kinds = {self.example.dtype.kind, other.example.dtype.kind}
        if len(kinds) == 1 and str(zone_of(self.example)) == str(zone_of(other.example)):
            return replace(self, missing=missing)
        if not kinds <= {"b", "i", "f"}:
            raise ValueError(
                f"{self.name!r} holds different kinds of value in different partitions, such as "
                "numbers and text, or dates in two zones. Give it one type, with .astype()."
            )
        return replace(self, example=np.zeros(0), missing=missing)

    def conformed(self, column: Values) -> Values:
        if self.example is None:
            return column
        if self.levels is not None:
            labels = self.levels.labels
            if is_categorical(column) and column.categories.tolist() == labels:
                return column
            levels = pd.Index(labels, dtype=self.example.categories.dtype, tupleize_cols=False)
            if is_categorical(column):
                return column.set_categories(levels)
            return pd.Categorical.from_codes(np.full(len(column), -1), levels, self.example.ordered)
        if self.example.dtype.kind in "bif":
            values = np.full(len(column), np.nan) if is_categorical(column) else column
            return values.astype(float if self.missing else self.example.dtype, copy=False)
        if column.dtype.kind == self.example.dtype.kind and not pd.isna(column).all():
            return column
        blank = pd.Series(self.example).reindex(range(len(column)))
        return blank.to_numpy() if isinstance(self.example, np.ndarray) else blank.array


def column_types(table: Table) -> dict[str, ColumnType]:
    return {name: ColumnType.of(name, table) for name in table.columns}


def conformed(table: Table, types: dict[str, ColumnType]) -> Table:
    columns = {name: types[name].conformed(column) for name, column in table.columns.items()}
    return replace(table, columns=columns, text={name for name in columns if types[name].is_text})
