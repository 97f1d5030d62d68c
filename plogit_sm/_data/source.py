"""Gathers every column that a model will read, so that incomplete rows can be dropped once.

An argument such as ``weights`` may name a column or be an array, and a formula may name an array of
the caller's. A `DataSource` lines each array up with the frame and attaches it as a column, and so
all later code deals with names alone.
"""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages.checks import Diagnostic, check_totals
from .._messages.formatting import Affected, did_you_mean, format_count, format_list, format_rows
from .._types import Column, Namespace
from .columns.cleaning import check_exact_labels, is_missing
from .columns.frames import ARROW_LIBRARIES, as_series, library_of, native_series, private_copy
from .columns.table import ColumnTable
from .expressions.expression import Expression
from .expressions.namespace import UNDEFINED, ConstantArray, UnavailableObject
from .expressions.syntax import HISTORY_FUNCTIONS
from .expressions.terms import ParsedTerms, parse_formula


class IncompleteRows(NamedTuple):
    """A mask of the rows that lack a value which is needed, and how many lack each column."""

    mask: Array
    by_column: dict[str, int]


class DataSource:
    """The rows of a data frame that are in use, and a register of the columns that will be read.

    The registers are dicts that serve as ordered sets. A row is *incomplete* if it lacks one of the
    ``required_columns`` or ``label_columns``.

    Attributes
    ----------
    frame : DataFrame
        The rows in use, with the arrays that were passed beside them as further columns.
    index : Index
        The index of all the rows that the user gave.
    rows : (rows in use,) int
        The positions of the rows in use within ``index``.
    required_columns : dict
        The columns that will be cleaned, and that every row must have.
    optional_columns : dict
        The columns that will be cleaned, and whose missing values some expression deals with.
    label_columns : dict
        The ids and clusters, which every row must have, but which are not cleaned.
    condition_inputs : dict
        For each column that was computed from a condition, the columns that the condition reads.
    """

    def __init__(
        self, frame: pd.DataFrame, index: pd.Index | None = None, rows: Array | None = None
    ) -> None:
        self.frame = frame
        self.index = frame.index if index is None else index
        self.rows = np.arange(len(frame)) if rows is None else rows
        self.required_columns: dict[str, None] = {}
        self.optional_columns: dict[str, None] = {}
        self.label_columns: dict[str, None] = {}
        self.condition_inputs: dict[str, list[str]] = {}

    # Columns.

    @property
    def names(self) -> list[Any]:
        """The columns, and the named levels of the index, which count as columns."""
        index_levels = [name for name in self.frame.index.names if name is not None]
        return [*self.frame.columns, *index_levels]

    def get_column(self, name: str) -> pd.Series:
        """Return a column, or a level of the index, as the user gave it."""
        if name in self.frame.columns:
            series = self.frame[name]
            if series.ndim > 1:
                raise ValueError(f"The data have several columns called {name!r}. Rename one.")
            return series
        if name in self.frame.index.names:
            level = self.frame.index.get_level_values(name)
            return native_series(pd.Series(level, self.frame.index))
        raise ValueError(
            f"The data have no column {name!r}.{_missing_column_hint(name, self.frame.columns)} "
            f"They have {format_list(self.frame.columns, most=12)}."
        )

    def clean_table(
        self, without: Collection[str] = (), only: list[str] | None = None
    ) -> ColumnTable:
        """Clean the required and optional columns, or ``only`` some, leaving out ``without``."""
        may_be_missing = self.optional_columns.keys() - self.required_columns.keys()
        table = ColumnTable({}, self.frame.index, optional_columns=may_be_missing)
        for name in only or (self.required_columns | self.optional_columns):
            if name not in without:
                table.add(name, self.get_column(name))
        return table

    # Rows.

    def keep_rows(self, mask: Array) -> None:
        if not mask.all():
            self.frame = private_copy(self.frame[mask])
            self.rows = self.rows[mask]

    def where(self, mask: Array | None) -> "DataSource":
        """Return a copy with only the rows that a mask marks, or with all of them for None."""
        copy = DataSource(self.frame.copy(deep=False), self.index, self.rows)
        copy.required_columns = dict(self.required_columns)
        copy.optional_columns = dict(self.optional_columns)
        copy.label_columns = dict(self.label_columns)
        if mask is not None:
            copy.keep_rows(mask)
        return copy

    def find_incomplete(self) -> IncompleteRows:
        mask = np.zeros(len(self.rows), dtype=bool)
        by_column = {}
        for name in self.required_columns | self.label_columns:
            missing = is_missing(self.get_column(name))
            by_column[name] = int(np.count_nonzero(missing))
            if by_column[name]:
                mask |= missing
        return IncompleteRows(mask, by_column)

    def drop_incomplete(self, missing: str, incomplete: IncompleteRows | None = None) -> None:
        """Drop the incomplete rows with a note or, unless ``missing`` is "drop", refuse them.

        Pass the result of `find_incomplete` if it is at hand.
        """
        if incomplete is None:
            incomplete = self.find_incomplete()
        rows = Affected.rows(self.frame.index, incomplete.mask)
        check_totals(_judge_incomplete, (rows, incomplete.by_column, len(self.rows)), missing)
        self.keep_rows(~incomplete.mask)

    def fill_from(self, rows: Array, names: list[str]) -> None:
        """In the named columns, fill a missing value in row i with the value in row ``rows[i]``."""
        for name in names:
            series = self.get_column(name)
            missing = is_missing(series)
            if missing.any():
                self.frame[name] = series.array.take(np.where(missing, rows, np.arange(len(rows))))

    # Arrays that are passed beside the frame. In each method, ``label`` names the array in errors.

    def align(self, label: str, values: Any) -> pd.Series:
        """Return an array's values for the rows in use, with the frame's index."""
        if self._is_list_of_names(values):
            raise ValueError(f"{label} takes one column's name; combine several into one first.")
        if library_of(values) in ARROW_LIBRARIES and not hasattr(values, "columns"):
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

    def _is_list_of_names(self, values: Any) -> bool:
        if not isinstance(values, list | tuple) or not values:
            return False
        are_names = all(isinstance(item, str) and item in self.frame.columns for item in values)
        return are_names and len(set(values)) == len(values)

    def positions(self, label: str, values: Any) -> Array:
        """Find the rows in use within an array: by its index if it has one, or else by position.

        An array may have a value for each row that the user gave, or for each row in use.
        """
        if isinstance(values, pd.Series | pd.DataFrame):
            return self._positions_in_index(label, values.index)
        if len(values) == len(self.index):
            return self.rows
        if len(values) == len(self.rows):
            return np.arange(len(values))
        raise ValueError(f"{label} has {len(values):,} values for {len(self.index):,} rows.")

    def _positions_in_index(self, label: str, index: pd.Index) -> Array:
        if index.equals(self.index):
            return self.rows
        if index.equals(self.frame.index):
            return np.arange(len(index))
        remedy = "Pass a column name, or .to_numpy() if the order is the same."
        if not (index.is_unique and self.index.is_unique):
            raise ValueError(
                f"{label} has a different index from the data, and the rows cannot be matched "
                f"because of repeated labels. {remedy}"
            )
        positions = index.get_indexer(self.frame.index)
        if (positions < 0).any():
            lacking = format_rows(self.frame.index, positions < 0)
            raise ValueError(f"{label} is matched by index, and lacks {lacking}. {remedy}")
        return positions

    # Registering what will be read.

    def register_column(
        self, role: str, value: Column | None, as_labels: bool = False
    ) -> str | None:
        """Register the argument ``role``, which is a column's name or an array, or else None.

        Return the name of its column. Ids and clusters are registered ``as_labels``.
        """
        if value is None:
            return None
        name = value if isinstance(value, str) else self._attach(role, self.align(role, value))
        series = self.get_column(name)
        if as_labels:
            check_exact_labels(role, name, series)
            self.label_columns[name] = None
        else:
            self.required_columns[name] = None
        return name

    def _attach(self, role: str, series: pd.Series) -> str:
        """Add a column under its own name or, if that is taken, its role's. Return the name."""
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
        """Parse a column's name or some code, and register the columns that it reads.

        The ``reserved`` names count as columns, but are supplied later, as time is.
        """
        is_column = partial(self._is_column, code=code, reserved=reserved)
        if code in self.names or code in reserved:
            is_column(code, UNDEFINED)
            expression = Expression.of_column(code)
        else:
            expression = Expression.parse(code, self.names, is_column, namespace)
        for name in expression.columns:
            if name in reserved:
                continue
            if name in expression.optional_columns:
                self.optional_columns[name] = None
            else:
                self.required_columns[name] = None
        return expression

    def register_formula(
        self, formula: str, namespace: Namespace, reserved: tuple[str, ...] = ()
    ) -> tuple[list[str], ParsedTerms]:
        """Register the right side of a formula. Return what `parse_formula` does."""
        return parse_formula(
            formula, lambda code: self.register_expression(code, namespace, reserved)
        )

    def _is_column(self, name: str, value: Any, *, code: str, reserved: tuple[str, ...]) -> bool:
        """The `ColumnTest` for a name in some code.

        If the caller's ``value`` for it has an entry for each row, that is attached as a column.
        """
        if name in reserved:
            return True
        if name not in self.names and value is not UNDEFINED:
            if isinstance(value, UnavailableObject):
                raise ValueError(value.description)
            shape = _shape_as_data(value)
            has_several_columns = isinstance(value, pd.DataFrame) or shape[1:] > (1,)
            if has_several_columns and len(value) == len(self.index):
                raise ValueError(
                    f"{code!r} reads {name!r} from outside the data, so a plan could not change "
                    "it, and rows could not be dropped from it. Put its columns in the data."
                )
            if not isinstance(value, pd.Series) and shape != self.index.shape:
                return False
            self.frame[name] = self.align(repr(name), value).array
        # This raises an error if there is no such column, or if there are several.
        self.get_column(name)
        return True


def _shape_as_data(value: object) -> tuple[int, ...]:
    """Return the shape of an array, and () for anything else. A list is more likely to be knots."""
    if isinstance(value, ConstantArray):
        return ()
    return value.shape if isinstance(value, np.ndarray | pd.DataFrame | pd.Categorical) else ()


def _missing_column_hint(name: str, columns: pd.Index) -> str:
    function = str(name).partition("(")[0]
    if function in HISTORY_FUNCTIONS:
        return " New data give a history term's values in a column of that name."
    hint = did_you_mean(name, columns)
    if len(columns) == 1 and str(name) in str(columns[0]):
        hint += " Was the file read with the right sep=?"
    return hint


def counts_by_column(counts: dict[str, int]) -> str:
    """Format the counts that are not 0, as in "age: 3, bmi: 12"."""
    return ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count)


def _judge_incomplete(
    totals: tuple[Affected, dict[str, int], int], missing: str
) -> Iterator[Diagnostic]:
    incomplete, counts, n_rows = totals
    if not incomplete:
        return
    by_column = counts_by_column(counts)
    problem = f"Values are missing in {incomplete}; by column, {by_column}."
    if incomplete.count == n_rows:
        raise ValueError(f"{problem} Fill them in.")
    if missing != "drop":
        raise ValueError(f'{problem} Fill them in, or pass missing="drop".')
    dropped = format_count(incomplete.count, "row")
    yield f"Dropped {dropped} with missing values ({by_column}).", None
