"""Gathers every column that a model will read, lines them up, and drops incomplete rows once."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages.checks import Diagnostic, check_totals
from .._messages.formatting import Affected, did_you_mean, format_count, format_list, format_rows
from .._types import Column, Namespace
from .columns.cleaning import check_exact_labels, is_missing
from .columns.frames import as_series, library_of, native_series, private_copy
from .columns.table import ColumnTable
from .expressions.expression import Expression
from .expressions.namespace import ConstantArray, UnavailableObject
from .expressions.syntax import HISTORY_FUNCTIONS
from .expressions.terms import ParsedTerms, parse_formula


class DataSource:
    """A data frame, with the arrays passed beside it attached as further columns.

    ``rows`` are the positions in use among the ``index`` that the user gave. A row is
    incomplete if it lacks a ``used`` column or one of the ``labels``, but not an ``optional`` one.
    """

    def __init__(
        self, frame: pd.DataFrame, index: pd.Index | None = None, rows: Array | None = None
    ) -> None:
        self.frame = frame
        self.index = frame.index if index is None else index
        self.rows = np.arange(len(frame)) if rows is None else rows
        self.required_columns: dict[str, None] = {}
        self.label_columns: dict[str, None] = {}
        self.optional_columns: dict[str, None] = {}
        # The columns behind each column that a condition made.
        self.condition_inputs: dict[str, list[str]] = {}

    def keep_rows(self, mask: Array) -> None:
        if not mask.all():
            self.frame, self.rows = private_copy(self.frame[mask]), self.rows[mask]

    def where(self, mask: Array | None) -> "DataSource":
        """Return a copy with only these rows, or with all."""
        other = DataSource(self.frame.copy(deep=False), self.index, self.rows)
        other.required_columns, other.label_columns = (
            dict(self.required_columns),
            dict(self.label_columns),
        )
        other.optional_columns = dict(self.optional_columns)
        if mask is not None:
            other.keep_rows(mask)
        return other

    def fill_from(self, rows: Array, names: list[str]) -> None:
        """Fill each gap in these columns with the value in the given row."""
        for name in names:
            if (missing := is_missing(series := self.get_column(name))).any():
                self.frame[name] = series.array.take(np.where(missing, rows, np.arange(len(rows))))

    @property
    def names(self) -> list[Any]:
        """The columns, and the named levels of the index."""
        return [*self.frame.columns, *(name for name in self.frame.index.names if name is not None)]

    def get_column(self, name: str) -> pd.Series:
        if name not in self.frame.columns and name in self.frame.index.names:
            level = self.frame.index.get_level_values(name)
            return native_series(pd.Series(level, self.frame.index))
        if name not in self.frame.columns:
            hint = did_you_mean(name, self.frame.columns)
            if len(self.frame.columns) == 1 and str(name) in str(self.frame.columns[0]):
                hint += " Was the file read with the right sep=?"
            if str(name).partition("(")[0] in HISTORY_FUNCTIONS:
                hint = " New data give a history term's values in a column of that name."
            raise ValueError(
                f"The data have no column {name!r}.{hint} "
                f"They have {format_list(self.frame.columns, 12)}."
            )
        series = self.frame[name]
        if series.ndim > 1:
            raise ValueError(f"The data have several columns called {name!r}. Rename one.")
        return series

    def positions(self, label: str, values: Any) -> Array:
        """Find the rows in use within an array, or by index within a Series or a frame."""
        own = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
        if own is None:
            if len(values) == len(self.index):
                return self.rows
            if len(values) == len(self.rows):
                return np.arange(len(values))
            raise ValueError(f"{label} has {len(values):,} values for {len(self.index):,} rows.")
        if own.equals(self.index):
            return self.rows
        if own.equals(self.frame.index):
            return np.arange(len(own))
        if not (own.is_unique and self.index.is_unique):
            raise ValueError(
                f"{label} has another index than the data, and repeated labels keep them from "
                "being matched. Pass a column name, or .to_numpy() if the order is the same."
            )
        positions = own.get_indexer(self.frame.index)
        if (positions < 0).any():
            lacking = format_rows(self.frame.index, positions < 0)
            raise ValueError(
                f"{label} is matched by index, and lacks {lacking}. Pass a column name, or "
                ".to_numpy() if the order is the same."
            )
        return positions

    def align(self, label: str, values: Any) -> pd.Series:
        """Return one value per row in use."""
        if self._names_columns(values):
            raise ValueError(f"{label} takes one column's name; combine several into one first.")
        if library_of(values) in ("polars", "pyarrow") and not hasattr(values, "columns"):
            values = as_series(values).array
        if np.shape(values)[1:] == (1,):
            values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
        if len(np.shape(values)) != 1:
            raise ValueError(
                f"{label} must be a column name or hold one value per row; it has shape "
                f"{np.shape(values)}."
            )
        positions = self.positions(label, values)
        return as_series(values).iloc[positions].set_axis(self.frame.index)

    def _names_columns(self, values: Any) -> bool:
        if not isinstance(values, list | tuple) or not values:
            return False
        named = all(isinstance(own, str) and own in self.frame.columns for own in values)
        return named and len(set(values)) == len(values)

    def register_column(
        self, role: str, value: Column | None, as_labels: bool = False
    ) -> str | None:
        """Register an argument that is a column's name or an array; return its column."""
        if value is None:
            return None
        name = value if isinstance(value, str) else self._attach(role, self.align(role, value))
        series = self.get_column(name)
        if as_labels:
            check_exact_labels(role, name, series)
        (self.label_columns if as_labels else self.required_columns)[name] = None
        return name

    def _attach(self, role: str, series: pd.Series) -> str:
        name = series.name if isinstance(series.name, str) else role
        if name in self.names:
            if self.get_column(name).equals(series):
                return name
            name = role
        while name in self.names:
            name += "_"
        self.frame[name] = series.array
        return name

    def register_expression(
        self, code: str, namespace: Namespace, reserved: tuple[str, ...] = ()
    ) -> Expression:
        """Register a column or an expression. ``reserved`` names are columns supplied later."""

        def is_column(name: str, defined: list[Any] | None) -> bool:
            if name in reserved:
                return True
            if name not in self.names and defined is not None:
                value = defined[0]
                if isinstance(value, UnavailableObject):
                    raise ValueError(value.description)
                several = isinstance(value, pd.DataFrame) or np.shape(_array(value))[1:] > (1,)
                if several and len(value) == len(self.index):
                    raise ValueError(
                        f"{code!r} reads {name!r} from outside the data, where plans and "
                        "dropped rows cannot reach it. Put its columns in the data."
                    )
                if not isinstance(value, pd.Series) and np.shape(_array(value)) != self.index.shape:
                    return False
                self.frame[name] = self.align(repr(name), value).array
            self.get_column(name)
            return True

        if code in self.names or code in reserved:
            is_column(code, None)
            expression = Expression.of_column(code)
        else:
            expression = Expression.parse(code, self.names, is_column, namespace)
        for name in expression.columns:
            if name not in reserved:
                (
                    self.optional_columns
                    if name in expression.optional_columns
                    else self.required_columns
                )[name] = None
        return expression

    def register_formula(
        self, formula: str, namespace: Namespace, reserved: tuple[str, ...] = ()
    ) -> tuple[list[str], ParsedTerms]:
        return parse_formula(
            formula, lambda code: self.register_expression(code, namespace, reserved)
        )

    def find_incomplete(self) -> tuple[Array, dict[str, int]]:
        """Mark the rows with a missing value in a column in use, and count them by column."""
        bad = np.zeros(len(self.rows), dtype=bool)
        counts = {}
        for name in {**self.required_columns, **self.label_columns}:
            missing = is_missing(self.get_column(name))
            counts[name] = int(np.count_nonzero(missing))
            if counts[name]:
                bad |= missing
        return bad, counts

    def drop_incomplete(
        self, missing: str, found: tuple[Array, dict[str, int]] | None = None
    ) -> None:
        """Drop and note the rows that `incomplete` has ``found``, or refuse them."""
        bad, counts = found or self.find_incomplete()
        check_totals(
            _dropped_rows, (Affected.rows(self.frame.index, bad), counts, len(bad)), missing
        )
        self.keep_rows(~bad)

    def clean_table(
        self, without: Collection[str] = (), only: list[str] | None = None
    ) -> ColumnTable:
        table = ColumnTable(
            {},
            self.frame.index,
            optional_columns=self.optional_columns.keys() - self.required_columns.keys(),
        )
        for name in only or {**self.required_columns, **self.optional_columns}:
            if name not in without:
                table.add(name, self.get_column(name))
        return table


def counts_by_column(counts: dict[str, int]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count)


def _dropped_rows(
    totals: tuple[Affected, dict[str, int], int], missing: str
) -> Iterator[Diagnostic]:
    rows, counts, n_rows = totals
    if not rows:
        return
    by_column = counts_by_column(counts)
    if rows.count == n_rows or missing != "drop":
        remedy = "Fill them in" + ("." if rows.count == n_rows else ', or pass missing="drop".')
        raise ValueError(f"Values are missing in {rows}; by column, {by_column}. {remedy}")
    yield f"Dropped {format_count(rows.count, 'row')} with missing values ({by_column}).", None


def _array(value: object) -> Any:
    """Only arrays count as data from the caller; a list is more likely to be knots."""
    if isinstance(value, ConstantArray):
        return None
    return value if isinstance(value, np.ndarray | pd.DataFrame | pd.Categorical) else None
