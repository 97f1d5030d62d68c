"""Gives a table's columns the types and the levels that they have among all the people.

Cleaning looks at the values: text has the levels that occur, and integers with a gap are floats.
"""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .cleaning import CleanColumn, as_finite_floats, clean_column, is_categorical
from .dates import dates_from_text, in_zone, zone_of
from .file_quirks import has_under_64_bits
from .levels import ObservedLevels, match_levels
from .table import ColumnTable


@dataclass(frozen=True)
class FittedColumnType:
    """What a column held in the fit, so that plans and new data can be made to match.

    Unless ``as_typed``, the fit took single precision as it stood, and not as decimals. Dates
    were in the time ``zone``; or, if ``in_utc``, were moved to UTC and then had none.
    """

    dtype: str
    levels: list[Hashable] | None = None
    ordered: bool = False
    optional: bool = False
    float32_as_decimals: bool = True
    zone: datetime.tzinfo | None = None
    in_utc: bool = False

    @classmethod
    def of(cls, column: CleanColumn, optional: bool) -> "FittedColumnType":
        if is_categorical(column):
            return cls("category", column.categories.tolist(), bool(column.ordered), optional)
        return cls(column.dtype.kind, optional=optional, zone=zone_of(column))

    def read(self, name: str, series: pd.Series, index: pd.Index) -> CleanColumn:
        column = clean_column(series)
        if not self.float32_as_decimals and series.dtype.kind == "f" and has_under_64_bits(series):
            column = column.astype(np.float32).astype(float)
        return self._conform(name, column, index)

    def _conform(self, name: str, column: CleanColumn, index: pd.Index) -> CleanColumn:
        if self.optional and (missing := np.asarray(pd.isna(column))).any():
            known = pd.Series(self._conform(name, column[~missing], index[~missing]))
            gapped = known.set_axis((~missing).nonzero()[0]).reindex(range(len(missing)))
            return gapped.array if is_categorical(gapped) else clean_column(gapped)
        if self.levels is not None:
            codes = match_levels(name, column, self.levels, index)
            levels = pd.Index(self.levels, tupleize_cols=False)
            return pd.Categorical.from_codes(codes, levels, self.ordered)
        if self.dtype == "b":
            return match_levels(name, column, [False, True], index).astype(bool)
        if self.dtype == column.dtype.kind == "M":
            if self.in_utc:
                column = in_zone(column, datetime.timezone.utc)
            return in_zone(column, self.zone)
        if self.dtype == column.dtype.kind and self.dtype != "f":
            return column
        if self.dtype in "mM":
            if is_categorical(column) or not len(column):
                written = np.asarray(column, dtype=object)
                if self.dtype == "M":
                    times = dates_from_text(written)
                else:
                    times = pd.Series(pd.to_timedelta(written, errors="coerce"))
                if not times.hasnans:
                    return self._conform(name, clean_column(times), index)
            raise ValueError(f"{name!r} held dates or durations in the fit, and must do so here.")
        values = as_finite_floats(repr(name), column, index)
        whole = self.dtype == "i" and (values == np.rint(values)).all()
        return values.astype(np.int64) if whole else values


@dataclass(frozen=True)
class ColumnType:
    """``example`` is a column of no rows, or None if no value is known. Some may be ``missing``."""

    name: str
    example: CleanColumn | None
    levels: ObservedLevels | None
    missing: bool
    is_text: bool

    @classmethod
    def of(cls, name: str, table: ColumnTable) -> "ColumnType":
        column = table.columns[name]
        if not len(column) or (name in table.optional_columns and pd.isna(column).all()):
            return cls(name, None, None, len(column) > 0, False)
        levels = None
        if is_categorical(column):
            levels = ObservedLevels(column.categories.tolist(), table.declared_levels.get(name))
        return cls(name, column[:0].copy(), levels, False, name in table.text_columns)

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

    def conformed(self, column: CleanColumn) -> CleanColumn:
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


def column_types(table: ColumnTable) -> dict[str, ColumnType]:
    return {name: ColumnType.of(name, table) for name in table.columns}


def conform_table(table: ColumnTable, types: dict[str, ColumnType]) -> ColumnTable:
    columns = {name: types[name].conformed(column) for name, column in table.columns.items()}
    return replace(
        table, columns=columns, text_columns={name for name in columns if types[name].is_text}
    )
