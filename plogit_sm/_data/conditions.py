"""Evaluates a ``subset`` or a ``status``, in which values may be missing."""

import ast
import functools
import operator
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._engine.arrays import Array
from .._types import Column, Namespace
from . import syntax
from .columns import apply_rule, as_series, clean, is_missing
from .foreign import tidy
from .messages import listing
from .source import Source, refuse_outside_values


def read_condition(source: Source, code: str, namespace: Namespace) -> tuple[pd.Series, list[str]]:
    """Evaluate code as ``DataFrame.query`` reads it; also return the columns that it reads.

    It is missing where a value that it needs is: ``a or b`` needs no ``b`` where ``a`` holds.
    """
    tree = None if code in source.names else syntax.parse_condition(code)
    variables = syntax.with_locals(tree, namespace)
    reads: dict[str, None] = {}

    def value(text: str) -> pd.Series:
        inner = Source(source.frame.copy(deep=False), source.index, source.rows)
        expression = inner.expression(text, variables)
        reads.update(dict.fromkeys(expression.columns))
        complete = ~inner.incomplete()[0]
        inner.keep(complete)
        table = inner.table()
        expression.check(table, as_term=False)
        result = expression.evaluate(table)
        if np.shape(result) != (len(table),):
            raise ValueError(f"{code!r} must give one value for each row.")
        result = as_series(result).set_axis(complete.nonzero()[0])
        return result if complete.all() else result.reindex(range(len(complete)))

    def truth(node: ast.expr) -> pd.Series:
        syntax.check_operand(node, code)
        values = logic(node)
        if across.everywhere(values.dtype in (bool, "boolean")):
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


def read_status(source: Source, role: str, value: Column | None, namespace: Namespace) -> str:
    """Register an argument that may also be a condition; return its column."""
    reads = None
    if isinstance(value, str) and value not in source.names:
        value, reads = read_condition(source, value, namespace)
    name = source.column(role, value, from_frame=reads is not None)
    if name is None:
        raise TypeError(f"{role} is required: a column name, an expression or an array.")
    if reads is not None:
        source.made_from[name] = reads
    return name


def select_rows(source: Source, subset: Any, namespace: Namespace) -> tuple[Array, Array]:
    """Return which rows a subset selects, and for which it is missing."""
    if callable(subset):
        subset = apply_rule(subset, source.frame)
    elif not isinstance(subset, str):
        refuse_outside_values("subset")
    if isinstance(subset, str):
        code, subset = subset, read_condition(source, subset, namespace)[0]
        if not across.everywhere(subset.dropna().isin([0, 1])):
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
    zero_one = len(values) == len(source.index) > 2 and bool(known.isin([0, 1]).all())
    if across.partitioned() and not (zero_one := across.everywhere(known.isin([0, 1]))):
        raise ValueError("subset must be true or false for each row.")
    if zero_one or pd.api.types.infer_dtype(known) == "boolean" or clean(known).dtype == bool:
        mask = tidy(source.aligned("subset", subset, from_frame=True))
        missing = mask.isna().to_numpy()
        selected = np.zeros(len(mask), dtype=bool)
        selected[~missing] = mask[~missing].to_numpy(dtype=bool)
        return selected, missing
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
    return source.frame.index.isin(values), np.zeros(len(source.rows), dtype=bool)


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
