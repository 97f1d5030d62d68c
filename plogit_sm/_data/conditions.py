"""Evaluates a ``subset`` or a ``status``, in which values may be missing."""

import ast
import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .._types import Column, Namespace
from . import syntax
from .columns import Table, apply_rule, as_series, clean, is_missing
from .expressions import Expression
from .foreign import tidy
from .messages import listing
from .source import Source

# Under this key, a namespace may hold learnt transforms, by a condition's role, code and operand.
LEARNT = "<learnt>"


def read_condition(
    source: Source, role: str, code: str, namespace: Namespace
) -> tuple[pd.Series, list[str]]:
    """Evaluate code as ``DataFrame.query`` reads it; also return the columns that it reads.

    It is missing where a value that it needs is: ``a or b`` needs no ``b`` where ``a`` holds.
    """
    tree = None if code in source.names else syntax.parse_condition(code)
    variables = syntax.with_locals(tree, namespace)
    reads: dict[str, None] = {}

    def value(text: str) -> pd.Series:
        expression, inner, complete = _operand(source, text, variables)
        expression.transforms |= namespace.get(LEARNT, {}).get((role, code, text), {})
        reads.update(dict.fromkeys(expression.columns))
        if not complete.any():
            return pd.Series(np.full(len(complete), np.nan))
        table = inner.table()
        expression.check(table, as_term=False)
        _widen_levels(table, inner)
        result = expression.evaluate(table)
        if np.shape(result) != (len(table),):
            raise ValueError(f"{code!r} must give one value for each row.")
        result = as_series(result).set_axis(complete.nonzero()[0])
        return result if complete.all() else result.reindex(range(len(complete)))

    def truth(node: ast.expr) -> pd.Series:
        syntax.check_operand(node, code)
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
        return value(syntax.vectorised(node, code))

    values = value(code) if tree is None else logic(tree)
    return values.set_axis(source.frame.index).rename(code), [syntax.shown(name) for name in reads]


def _operand(source: Source, code: str, namespace: Namespace) -> tuple[Expression, Source, Array]:
    """Read an operand of a condition; also return the rows that have its columns, and mark them."""
    inner = Source(source.frame.copy(deep=False), source.index, source.rows)
    expression = inner.expression(code, namespace)
    complete = ~inner.incomplete()[0]
    inner.keep(complete)
    return expression, inner, complete


def operands(source: Source, code: str, namespace: Namespace) -> list[tuple[Expression, Table]]:
    """Return the expressions that `read_condition` evaluates, each with its rows."""
    tree = None if code in source.names else syntax.parse_condition(code)
    variables = syntax.with_locals(tree, namespace)

    def codes(node: ast.expr) -> list[str]:
        match node:
            case ast.BoolOp(values=parts):
                return [text for part in parts for text in codes(part)]
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=part):
                return codes(part)
        return [syntax.vectorised(node, code)]

    found = [
        _operand(source, text, variables) for text in ([code] if tree is None else codes(tree))
    ]
    return [(expression, inner.table()) for expression, inner, _ in found]


def _widen_levels(table: Table, source: Source) -> None:
    """Let a comparison work whichever levels these rows happen to have."""
    text = [table.columns[name].categories for name in table.text]
    for name, column in table.columns.items():
        if name in table.declared:
            table.columns[name] = tidy(source.require(name)).array
        elif name in table.text and len(text) > 1:
            table.columns[name] = column.set_categories(text[0].append(text[1:]).unique())


def read_status(source: Source, role: str, value: Column | None, namespace: Namespace) -> str:
    """Register an argument that may also be a condition; return its column."""
    reads = None
    if isinstance(value, str) and value not in source.names:
        value, reads = read_condition(source, role, value, namespace)
    name = source.column(role, value)
    if name is None:
        raise TypeError(f"{role} is required: a column name, an expression or an array.")
    if reads is not None:
        source.made_from[name] = reads
    return name


class Selection(NamedTuple):
    """Which rows a subset selects, for which it is missing, and the columns of an expression."""

    selected: Array
    missing: Array
    reads: list[str] | None


def select_rows(source: Source, subset: Any, namespace: Namespace) -> Selection:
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
    values = tidy(as_series(subset))
    known = values.dropna()
    # Two values of 0 or 1 could be labels, unless a function gave one for each row.
    zero_one = len(values) == len(source.index) > (0 if ruled else 2) and known.isin([0, 1]).all()
    if zero_one or pd.api.types.infer_dtype(known) == "boolean" or clean(known).dtype == bool:
        mask = tidy(source.aligned("subset", subset))
        missing = mask.isna().to_numpy()
        selected = np.zeros(len(mask), dtype=bool)
        selected[~missing] = mask[~missing].to_numpy(dtype=bool)
        return Selection(selected, missing, reads)
    if source.index.nlevels > 1 and not all(isinstance(label, tuple) for label in values):
        raise ValueError(
            "subset needs a tuple for each label of this index. For one of its levels, give "
            'an expression such as "site in [1, 2]".'
        )
    unknown = ~values.isin(list(source.index) if source.index.nlevels > 1 else source.index)
    if unknown.any() or values.duplicated().any():
        raise ValueError(
            "subset must be a boolean mask or distinct labels of the data's index, but has "
            f"{listing(values[unknown | values.duplicated()])}."
        )
    return Selection(source.frame.index.isin(values), np.zeros(len(source.rows), dtype=bool), None)


def _flags(values: pd.Series, code: str) -> Array:
    """Read the operand of and, or and not. Any text would count as true."""
    column = clean(values)
    if column.dtype.kind not in "fiub" and len(column):
        column = np.asarray(column, dtype=object)
        if any(isinstance(value, str) for value in column):
            raise ValueError(
                f"{code!r} holds text, which is not true or false. Compare it with ==."
            )
    return column.astype(bool)
