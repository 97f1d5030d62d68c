"""Evaluates *conditions*, such as a ``subset`` or a ``status``, in which values may be missing.

A condition is read as ``DataFrame.query`` would read it. It is split at and, or and not into
*operands*, and each operand is evaluated on the rows that have its columns. The operands are then
combined by three-valued logic, so ``a or b`` is true where ``a`` is, even if ``b`` is missing.
"""

import ast
import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages.formatting import format_list
from .._types import Column, Namespace
from .columns.cleaning import clean_column, is_missing, is_numeric
from .columns.file_quirks import tidy_column
from .columns.frames import as_series
from .columns.table import ColumnTable
from .expressions.expression import Expression
from .expressions.rules import apply_rule
from .expressions.syntax import (
    check_operand,
    parse_condition,
    restore_at_signs,
    vectorise_condition,
    with_marked_variables,
)
from .source import DataSource

# Under this key, a namespace may hold the transforms that operands have learnt from all the
# partitions. They are in a dict by (role, the condition's code, the operand's code).
LEARNT_TRANSFORMS = "<learnt>"


def read_condition(
    source: DataSource, role: str, code: str, namespace: Namespace
) -> tuple[pd.Series, list[str]]:
    """Evaluate the code of the argument ``role``. Also return the columns that it reads.

    The code need not be true or false: any expression with a value for each row will do. The result
    is missing where a value that it needs is missing.
    """
    condition = _ParsedCondition(source, code, namespace)
    values = condition.evaluate(role).set_axis(source.frame.index).rename(code)
    return values, [restore_at_signs(name) for name in condition.columns_read]


def condition_operands(
    source: DataSource, code: str, namespace: Namespace
) -> list[tuple[Expression, ColumnTable]]:
    """Return the operands that `read_condition` evaluates, each with the rows that it sees."""
    operands = _ParsedCondition(source, code, namespace).operands()
    return [(operand.expression, operand.source.clean_table()) for operand in operands]


def read_status(source: DataSource, role: str, value: Column | None, namespace: Namespace) -> str:
    """Register a required argument that is a column, an array or a condition. Return its column."""
    inputs = None
    if isinstance(value, str) and value not in source.names:
        value, inputs = read_condition(source, role, value, namespace)
    name = source.register_column(role, value)
    if name is None:
        raise TypeError(f"{role} is required: a column name, an expression or an array.")
    if inputs is not None:
        source.condition_inputs[name] = inputs
    return name


class _Operand(NamedTuple):
    """An operand, a source of the rows that have its columns, and a mask that marks those rows."""

    expression: Expression
    source: DataSource
    is_complete: Array


class _ParsedCondition:
    """A condition, ready to be evaluated once on the rows of a source.

    Attributes
    ----------
    tree : ast.expr or None
        None if the code is a column's name, or is not Python. It is then a single operand.
    columns_read : dict
        The columns of the operands that have been read, as keys.
    """

    def __init__(self, source: DataSource, code: str, namespace: Namespace) -> None:
        self.source = source
        self.code = code
        self.tree = None if code in source.names else parse_condition(code)
        self.namespace = with_marked_variables(self.tree, namespace)
        self.columns_read: dict[str, None] = {}

    def operands(self) -> list[_Operand]:
        if self.tree is None:
            return [self._read_operand(self.code)]
        return [
            self._read_operand(vectorise_condition(node, self.code))
            for node in _operands_of(self.tree)
        ]

    def evaluate(self, role: str) -> pd.Series:
        """Return a value for each row, with a default index."""
        if self.tree is None:
            return self._evaluate_operand(self.code, role)
        return self._evaluate_node(self.tree, role)

    def _evaluate_node(self, node: ast.expr, role: str) -> pd.Series:
        match node:
            case ast.BoolOp(op=word, values=parts):
                combine = operator.and_ if isinstance(word, ast.And) else operator.or_
                return functools.reduce(combine, (self._truth_of(part, role) for part in parts))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=part):
                return ~self._truth_of(part, role)
        return self._evaluate_operand(vectorise_condition(node, self.code), role)

    def _truth_of(self, node: ast.expr, role: str) -> pd.Series:
        """Evaluate a node as pandas' nullable booleans, whose & and | have three-valued logic."""
        check_operand(node, self.code)
        values = self._evaluate_node(node, role)
        if values.dtype in (bool, "boolean"):
            return values.astype("boolean")
        missing = is_missing(values)
        is_true = np.zeros(len(values), dtype=bool)
        is_true[~missing] = _as_booleans(values[~missing], ast.unparse(node))
        return pd.Series(pd.arrays.BooleanArray(is_true, missing))

    def _read_operand(self, code: str) -> _Operand:
        # A fresh source registers only this operand's columns.
        source = DataSource(self.source.frame.copy(deep=False), self.source.index, self.source.rows)
        expression = source.register_expression(code, self.namespace)
        self.columns_read |= dict.fromkeys(expression.columns)
        is_complete = ~source.find_incomplete().mask
        source.keep_rows(is_complete)
        return _Operand(expression, source, is_complete)

    def _evaluate_operand(self, code: str, role: str) -> pd.Series:
        expression, source, is_complete = self._read_operand(code)
        n_rows = len(is_complete)
        if not is_complete.any():
            return pd.Series(np.full(n_rows, np.nan))
        learnt = self.namespace.get(LEARNT_TRANSFORMS, {})
        expression.transforms |= learnt.get((role, self.code, code), {})
        table = source.clean_table()
        expression.check_labels(table, as_term=False)
        _widen_levels(table, source)
        values = expression.evaluate(table)
        if np.shape(values) != (len(table),):
            raise ValueError(f"{self.code!r} must give one value for each row.")
        series = as_series(values).set_axis(is_complete.nonzero()[0])
        return series if is_complete.all() else series.reindex(range(n_rows))


def _operands_of(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BoolOp(values=parts):
            return [operand for part in parts for operand in _operands_of(part)]
        case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=part):
            return _operands_of(part)
    return [node]


def _widen_levels(table: ColumnTable, source: DataSource) -> None:
    """Let a comparison work whichever levels these rows happen to have.

    A categorical gets back its unused levels, and all the columns of text get the same levels.
    """
    text_levels = [table.columns[name].categories for name in table.text_columns]
    for name, column in table.columns.items():
        if name in table.declared_levels:
            table.columns[name] = tidy_column(source.get_column(name)).array
        elif name in table.text_columns and len(text_levels) > 1:
            all_levels = text_levels[0].append(text_levels[1:]).unique()
            table.columns[name] = column.set_categories(all_levels)


def _as_booleans(values: pd.Series, code: str) -> Array:
    """Read an operand of and, or or not. Text is refused, since any would count as true."""
    column = clean_column(values)
    if not is_numeric(column) and len(column):
        column = np.asarray(column, dtype=object)
        if any(isinstance(value, str) for value in column):
            raise ValueError(
                f"{code!r} holds text, which is not true or false. Compare it with ==."
            )
    return column.astype(bool)


class SubsetRows(NamedTuple):
    """The rows that a ``subset`` selects.

    Attributes
    ----------
    selected : (rows,) bool
    missing : (rows,) bool
        Marks the rows for which the subset is missing. They are not selected.
    columns_read : list of str or None
        The columns that it reads, if it is a condition.
    """

    selected: Array
    missing: Array
    columns_read: list[str] | None


def select_rows(source: DataSource, subset: Any, namespace: Namespace) -> SubsetRows:
    """Read a subset: a condition, a mask, labels or a slice of the index, or a rule for those."""
    is_from_rule = callable(subset)
    if is_from_rule:
        subset = apply_rule(subset, source.frame)
    if isinstance(subset, str):
        return _select_by_condition(source, subset, namespace)
    if isinstance(subset, slice):
        return _select_by_slice(source, subset)
    if isinstance(subset, pd.MultiIndex | list | set) and source.index.nlevels > 1:
        # Each tuple is one label, and not a row of a matrix.
        subset = np.fromiter(subset, object)
    if np.ndim(subset) != 1:
        raise TypeError("subset must be a boolean mask, an expression, or index labels.")
    values = tidy_column(as_series(subset))
    if _is_mask(values, len(source.index), is_from_rule):
        return _select_by_mask(source, subset)
    return _select_by_labels(source, values)


def _is_mask(values: pd.Series, n_rows: int, is_from_rule: bool) -> bool:
    known = values.dropna()
    # One or two values of 0 and 1 could be labels, unless a rule gave one for each row.
    could_be_labels = n_rows <= 2 and not is_from_rule
    if 0 < len(values) == n_rows and not could_be_labels and known.isin([0, 1]).all():
        return True
    return pd.api.types.infer_dtype(known) == "boolean" or clean_column(known).dtype == bool


def _select_by_condition(source: DataSource, code: str, namespace: Namespace) -> SubsetRows:
    values, columns_read = read_condition(source, "subset", code, namespace)
    if not values.dropna().isin([0, 1]).all():
        raise ValueError(f"subset={code!r} must be true or false for each row.")
    return _select_by_mask(source, values.astype("boolean"))._replace(columns_read=columns_read)


def _select_by_slice(source: DataSource, labels: slice) -> SubsetRows:
    positions = np.arange(len(source.rows))
    chosen = pd.Series(positions, source.frame.index).loc[labels]
    return _select_by_mask(source, np.isin(positions, chosen.to_numpy()))


def _select_by_mask(source: DataSource, values: Any) -> SubsetRows:
    mask = tidy_column(source.align("subset", values))
    missing = mask.isna().to_numpy()
    selected = np.zeros(len(mask), dtype=bool)
    selected[~missing] = mask[~missing].to_numpy(dtype=bool)
    return SubsetRows(selected, missing, columns_read=None)


def _select_by_labels(source: DataSource, labels: pd.Series) -> SubsetRows:
    if source.index.nlevels == 1:
        is_known = labels.isin(source.index)
    elif all(isinstance(label, tuple) for label in labels):
        is_known = labels.isin(list(source.index))
    else:
        raise ValueError(
            "subset needs a tuple for each label of this index. For one of its levels, give "
            'an expression such as "site in [1, 2]".'
        )
    is_invalid = ~is_known | labels.duplicated()
    if is_invalid.any():
        raise ValueError(
            "subset must be a boolean mask or distinct labels of the data's index, but has "
            f"{format_list(labels[is_invalid])}."
        )
    selected = source.frame.index.isin(labels)
    return SubsetRows(selected, missing=np.zeros_like(selected), columns_read=None)
