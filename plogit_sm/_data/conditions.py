"""Evaluates a ``subset`` or a ``status``, in which values may be missing."""

import ast
import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages.formatting import format_list
from .._types import Column, Namespace
from .columns.cleaning import clean_column, is_missing
from .columns.file_quirks import tidy_column
from .columns.frames import as_series
from .columns.table import ColumnTable
from .expressions.expression import Expression
from .expressions.rules import apply_rule
from .expressions.syntax import check_operand, parse_condition, shown, vectorised, with_locals
from .source import DataSource

# Under this key, a namespace may hold learnt transforms, by a condition's role, code and operand.
LEARNT_TRANSFORMS = "<learnt>"


def read_condition(
    source: DataSource, role: str, code: str, namespace: Namespace
) -> tuple[pd.Series, list[str]]:
    """Evaluate code as ``DataFrame.query`` reads it; also return the columns that it reads.

    It is missing where a value that it needs is: ``a or b`` needs no ``b`` where ``a`` holds.
    """
    tree = None if code in source.names else parse_condition(code)
    variables = with_locals(tree, namespace)
    reads: dict[str, None] = {}

    def value(text: str) -> pd.Series:
        expression, inner, complete = _operand(source, text, variables)
        expression.transforms |= namespace.get(LEARNT_TRANSFORMS, {}).get((role, code, text), {})
        reads.update(dict.fromkeys(expression.columns))
        if not complete.any():
            return pd.Series(np.full(len(complete), np.nan))
        table = inner.clean_table()
        expression.check_labels(table, as_term=False)
        _widen_levels(table, inner)
        result = expression.evaluate(table)
        if np.shape(result) != (len(table),):
            raise ValueError(f"{code!r} must give one value for each row.")
        result = as_series(result).set_axis(complete.nonzero()[0])
        return result if complete.all() else result.reindex(range(len(complete)))

    def truth(node: ast.expr) -> pd.Series:
        check_operand(node, code)
        values = logic(node)
        if values.dtype in (bool, "boolean"):
            return values.astype("boolean")
        known = ~is_missing(values)
        flags = np.zeros(len(values), dtype=bool)
        flags[known] = _flags(values[known], ast.unparse(node))
        return pd.Series(pd.arrays.BooleanArray(flags, ~known))

    def logic(node: ast.expr) -> pd.Series:
        match node:
            case ast.BoolOp(op=word, values=parts):
                joint = operator.and_ if isinstance(word, ast.And) else operator.or_
                return functools.reduce(joint, map(truth, parts))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=part):
                return ~truth(part)
        return value(vectorised(node, code))

    values = value(code) if tree is None else logic(tree)
    return values.set_axis(source.frame.index).rename(code), [shown(name) for name in reads]


def _operand(
    source: DataSource, code: str, namespace: Namespace
) -> tuple[Expression, DataSource, Array]:
    """Read an operand of a condition; also return the rows that have its columns, and mark them."""
    inner = DataSource(source.frame.copy(deep=False), source.index, source.rows)
    expression = inner.register_expression(code, namespace)
    complete = ~inner.find_incomplete()[0]
    inner.keep_rows(complete)
    return expression, inner, complete


def condition_operands(
    source: DataSource, code: str, namespace: Namespace
) -> list[tuple[Expression, ColumnTable]]:
    """Return the expressions that `read_condition` evaluates, each with its rows."""
    tree = None if code in source.names else parse_condition(code)
    variables = with_locals(tree, namespace)

    def codes(node: ast.expr) -> list[str]:
        match node:
            case ast.BoolOp(values=parts):
                return [text for part in parts for text in codes(part)]
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=part):
                return codes(part)
        return [vectorised(node, code)]

    found = [
        _operand(source, text, variables) for text in ([code] if tree is None else codes(tree))
    ]
    return [(expression, inner.clean_table()) for expression, inner, _ in found]


def _widen_levels(table: ColumnTable, source: DataSource) -> None:
    """Let a comparison work whichever levels these rows happen to have."""
    text = [table.columns[name].categories for name in table.text_columns]
    for name, column in table.columns.items():
        if name in table.declared_levels:
            table.columns[name] = tidy_column(source.get_column(name)).array
        elif name in table.text_columns and len(text) > 1:
            table.columns[name] = column.set_categories(text[0].append(text[1:]).unique())


def read_status(source: DataSource, role: str, value: Column | None, namespace: Namespace) -> str:
    """Register an argument that may also be a condition; return its column."""
    reads = None
    if isinstance(value, str) and value not in source.names:
        value, reads = read_condition(source, role, value, namespace)
    name = source.register_column(role, value)
    if name is None:
        raise TypeError(f"{role} is required: a column name, an expression or an array.")
    if reads is not None:
        source.condition_inputs[name] = reads
    return name


class SubsetRows(NamedTuple):
    """Which rows a subset selects, for which it is missing, and the columns of an expression."""

    selected: Array
    missing: Array
    columns_read: list[str] | None


def select_rows(source: DataSource, subset: Any, namespace: Namespace) -> SubsetRows:
    reads = None
    ruled = callable(subset)
    if ruled:
        subset = apply_rule(subset, source.frame)
    if isinstance(subset, str):
        code = subset
        subset, reads = read_condition(source, "subset", code, namespace)
        if not subset.dropna().isin([0, 1]).all():
            raise ValueError(f"subset={code!r} must be true or false for each row.")
        subset = subset.astype("boolean")
    if isinstance(subset, slice):
        chosen = pd.Series(np.arange(len(source.rows)), source.frame.index).loc[subset]
        subset = np.isin(np.arange(len(source.rows)), chosen.to_numpy())
    if isinstance(subset, pd.MultiIndex | list | set) and source.index.nlevels > 1:
        subset = np.fromiter(subset, object)
    if np.ndim(subset) != 1:
        raise TypeError("subset must be a boolean mask, an expression, or index labels.")
    values = tidy_column(as_series(subset))
    known = values.dropna()
    # Two values of 0 or 1 could be labels, unless a function gave one for each row.
    zero_one = len(values) == len(source.index) > (0 if ruled else 2) and known.isin([0, 1]).all()
    if (
        zero_one
        or pd.api.types.infer_dtype(known) == "boolean"
        or clean_column(known).dtype == bool
    ):
        mask = tidy_column(source.align("subset", subset))
        missing = mask.isna().to_numpy()
        selected = np.zeros(len(mask), dtype=bool)
        selected[~missing] = mask[~missing].to_numpy(dtype=bool)
        return SubsetRows(selected, missing, reads)
    if source.index.nlevels > 1 and not all(isinstance(label, tuple) for label in values):
        raise ValueError(
            "subset needs a tuple for each label of this index. For one of its levels, give "
            'an expression such as "site in [1, 2]".'
        )
    unknown = ~values.isin(list(source.index) if source.index.nlevels > 1 else source.index)
    if unknown.any() or values.duplicated().any():
        raise ValueError(
            "subset must be a boolean mask or distinct labels of the data's index, but has "
            f"{format_list(values[unknown | values.duplicated()])}."
        )
    return SubsetRows(source.frame.index.isin(values), np.zeros(len(source.rows), dtype=bool), None)


def _flags(values: pd.Series, code: str) -> Array:
    """Read the operand of and, or and not. Any text would count as true."""
    column = clean_column(values)
    if column.dtype.kind not in "fiub" and len(column):
        column = np.asarray(column, dtype=object)
        if any(isinstance(value, str) for value in column):
            raise ValueError(
                f"{code!r} holds text, which is not true or false. Compare it with ==."
            )
    return column.astype(bool)
