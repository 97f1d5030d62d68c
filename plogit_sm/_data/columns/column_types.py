"""Makes a column have the same type and levels wherever it is read.

Cleaning looks at the values: text gets the levels that occur, and integers become floats if one is
missing. So the same column may be cleaned to different types in different places. `ColumnType`
reconciles the partitions of the fitted data, and `FittedColumnType` later converts plans and new
data to what the fit saw.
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
class ColumnType:
    """The type of a column among some people. Adding two gives the type that holds both.

    Attributes
    ----------
    name : str
    example : clean column or None
        A column of this type with no rows. None if these people have no value in it.
    levels : ObservedLevels or None
        The levels of a categorical.
    blank_somewhere : bool
        Whether the column is missing in every row of some partition.
    is_text : bool
        Whether it arrived as strings.
    """

    name: str
    example: CleanColumn | None
    levels: ObservedLevels | None = None
    blank_somewhere: bool = False
    is_text: bool = False

    @classmethod
    def of(cls, name: str, table: ColumnTable) -> "ColumnType":
        column = table.columns[name]
        if not len(column):
            return cls(name, example=None)
        if name in table.optional_columns and pd.isna(column).all():
            return cls(name, example=None, blank_somewhere=True)
        levels = None
        if is_categorical(column):
            levels = ObservedLevels(column.categories.tolist(), table.declared_levels.get(name))
        return cls(name, column[:0].copy(), levels, is_text=name in table.text_columns)

    def __add__(self, other: "ColumnType") -> "ColumnType":
        blank_somewhere = self.blank_somewhere or other.blank_somewhere
        return replace(self._common_type(other), blank_somewhere=blank_somewhere)

    def _common_type(self, other: "ColumnType") -> "ColumnType":
        if self.example is None:
            return other
        if other.example is None:
            return self
        if self.levels is not None and other.levels is not None:
            return replace(self, levels=self.levels + other.levels)
        kinds = {self.example.dtype.kind, other.example.dtype.kind}
        if len(kinds) == 1 and str(zone_of(self.example)) == str(zone_of(other.example)):
            return self
        if kinds <= {"b", "i", "f"}:
            return replace(self, example=np.zeros(0, dtype=float))
        raise ValueError(
            f"{self.name!r} holds different kinds of value in different partitions, such as "
            "numbers and text, or dates in two zones. Give it one type, with .astype()."
        )

    def conform(self, column: CleanColumn) -> CleanColumn:
        """Convert one partition's column to this type.

        A column of quite another type can only be one in which every value is missing.
        """
        if self.example is None:
            return column
        if self.levels is not None:
            return _with_levels(column, self.levels.labels, self.example)
        if self.example.dtype.kind in "bif":
            values = np.full(len(column), np.nan) if is_categorical(column) else column
            dtype = float if self.blank_somewhere else self.example.dtype
            return values.astype(dtype, copy=False)
        if column.dtype.kind == self.example.dtype.kind and not pd.isna(column).all():
            return column
        missing_times = pd.Series(self.example).reindex(range(len(column)))
        if isinstance(self.example, np.ndarray):
            return missing_times.to_numpy()
        return missing_times.array


def _with_levels(
    column: CleanColumn, labels: list[Hashable], example: pd.Categorical
) -> pd.Categorical:
    if is_categorical(column) and column.categories.tolist() == labels:
        return column
    levels = pd.Index(labels, dtype=example.categories.dtype, tupleize_cols=False)
    if is_categorical(column):
        return column.set_categories(levels)
    all_missing = np.full(len(column), -1)
    return pd.Categorical.from_codes(all_missing, levels, example.ordered)


def column_types(table: ColumnTable) -> dict[str, ColumnType]:
    return {name: ColumnType.of(name, table) for name in table.columns}


def conform_table(table: ColumnTable, types: dict[str, ColumnType]) -> ColumnTable:
    """Give one partition's columns the types that they have among all the people."""
    columns = {name: types[name].conform(column) for name, column in table.columns.items()}
    text_columns = {name for name in columns if types[name].is_text}
    return replace(table, columns=columns, text_columns=text_columns)


@dataclass(frozen=True)
class FittedColumnType:
    """The type that a column had in the fit, to which plans and new data are converted.

    Attributes
    ----------
    dtype : str
        "category", or else NumPy's ``dtype.kind``.
    levels : list or None
        The levels of a categorical.
    ordered : bool
        Whether those levels are ordered.
    optional : bool
        Whether values may be missing.
    float32_as_decimals : bool
        Whether the fit read single precision by `widen_to_decimals`. Some saved fits did not.
    zone : tzinfo or None
        The time zone of dates.
    in_utc : bool
        Whether dates were moved to UTC and then had no zone, as in some saved fits.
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
            levels = column.categories.tolist()
            return cls("category", levels, ordered=bool(column.ordered), optional=optional)
        return cls(column.dtype.kind, optional=optional, zone=zone_of(column))

    def read(self, name: str, series: pd.Series, index: pd.Index) -> CleanColumn:
        """Clean a column of new data, and convert it to this type. Errors show the ``index``."""
        column = clean_column(series)
        is_single_precision = series.dtype.kind == "f" and has_under_64_bits(series)
        if is_single_precision and not self.float32_as_decimals:
            column = column.astype(np.float32).astype(float)
        if not self.optional or not pd.isna(column).any():
            return self._convert(name, column, index)

        # Convert the known values, and put the missing ones back among them.
        is_known = ~np.asarray(pd.isna(column))
        known = pd.Series(self._convert(name, column[is_known], index[is_known]))
        with_gaps = known.set_axis(is_known.nonzero()[0]).reindex(range(len(column)))
        return with_gaps.array if is_categorical(with_gaps) else clean_column(with_gaps)

    def _convert(self, name: str, column: CleanColumn, index: pd.Index) -> CleanColumn:
        if self.levels is not None:
            codes = match_levels(name, column, self.levels, index)
            levels = pd.Index(self.levels, tupleize_cols=False)
            return pd.Categorical.from_codes(codes, levels, self.ordered)
        if self.dtype == "b":
            return match_levels(name, column, [False, True], index).astype(bool)
        if self.dtype in "mM":
            return self._convert_times(name, column)
        if self.dtype == column.dtype.kind and self.dtype != "f":
            return column
        values = as_finite_floats(repr(name), column, index)
        if self.dtype == "i" and (values == np.rint(values)).all():
            return values.astype(np.int64)
        return values

    def _convert_times(self, name: str, column: CleanColumn) -> CleanColumn:
        if column.dtype.kind != self.dtype:
            column = self._parse_times(name, column)
        if self.dtype == "m":
            return column
        if self.in_utc:
            column = in_zone(column, datetime.timezone.utc)
        return in_zone(column, self.zone)

    def _parse_times(self, name: str, column: CleanColumn) -> CleanColumn:
        """Read text as dates or as timedeltas."""
        if is_categorical(column) or not len(column):
            text = np.asarray(column, dtype=object)
            if self.dtype == "M":
                times = dates_from_text(text)
            else:
                times = pd.Series(pd.to_timedelta(text, errors="coerce"))
            if not times.hasnans:
                return clean_column(times)
        raise ValueError(f"{name!r} held dates or durations in the fit, and must do so here.")
