"""Fits a formula's stateful transforms, such as splines, to the rows of every partition.

Patsy's transforms learn their means or knots from whole arrays. Where there are several partitions,
we give each transform the sums or the quantiles that it would have found in one array.
"""

import ast
import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.columns.table import ColumnTable
from .._data.conditions import LEARNT_TRANSFORMS, condition_operands
from .._data.expressions.expression import Expression
from .._data.expressions.namespace import FORMULA_BUILTINS, STATEFUL
from .._data.expressions.syntax import reads_columns
from .._data.source import DataSource
from .._sums import Distinct, First, MeanAndSpread, Range
from .._types import Namespace
from .collection import Partitions
from .quantiles import quantiles

_MOST_DISTINCT = 100_000
_Arguments = dict[str, Any]
_TransformFitter = Callable[[Any, Partitions[Array], _Arguments], None]


class _TransformError(Exception):
    """A transform's own complaint, as against an error that a pass over the data has found."""


def fit_transforms(expression: Expression, training: Partitions[tuple[ColumnTable, bool]]) -> None:
    """Fit an expression's transforms to some training rows.

    Each part of ``training`` is a table, and a flag for whether it differs from the model's own
    rows. In memory, the transforms otherwise learn when the model's rows are first evaluated.
    """
    if training.whole is not None:
        table, differs = training.whole
        if differs:
            expression.evaluate(table)
        return
    for slot, kind, positional, keywords in expression.stateful_calls():
        if slot in expression.transforms:
            continue
        transform = kind()
        fit_transform = _FITTERS.get(kind.__name__)
        if fit_transform is None or not kind.__module__.startswith(("patsy", "plogit_sm")):
            raise ValueError(
                f"In {expression.code!r}, {kind.__name__} cannot learn from partitions. Use rcs(), "
                "rqs(), bs(), cr(), cc(), center() or standardize(), or make it a column first."
            )
        x, arguments = _read_call(expression, transform, positional, keywords)
        try:
            fit_transform(transform, training.map(_values, expression, x), arguments)
        except _TransformError as error:
            raise ValueError(f"Could not evaluate {expression.code!r}: {error}") from error
        expression.transforms[slot] = transform


def fit_condition_transforms(
    parts: Partitions[Any],
    source_of: Callable[[Any], DataSource],
    role: str,
    code: Any,
    namespace: Namespace,
) -> Namespace:
    """Return a namespace in which a condition's transforms have learnt from everyone's rows."""
    if parts.whole is not None or not isinstance(code, str):
        return namespace
    called = re.findall(r"(\w+)\s*\(", code)
    if not any(
        hasattr(namespace.get(name, FORMULA_BUILTINS.get(name)), STATEFUL) for name in called
    ):
        return namespace
    operands = parts.map(source_of).map(condition_operands, code, namespace)
    learnt = dict(namespace.get(LEARNT_TRANSFORMS, {}))
    for number, expression in enumerate(operands.sum(_expressions).value):
        fit_transforms(expression, operands.map(_training_rows, number))
        learnt[role, code, expression.code] = expression.transforms
    return {**namespace, LEARNT_TRANSFORMS: learnt}


def _expressions(operands: list[tuple[Expression, ColumnTable]]) -> First[list[Expression]]:
    return First([expression for expression, _ in operands])


def _training_rows(
    operands: list[tuple[Expression, ColumnTable]], number: int
) -> tuple[ColumnTable, bool]:
    return operands[number][1], False


def _read_call(
    expression: Expression, transform: Any, positional: list[ast.expr], keywords: list[ast.keyword]
) -> tuple[ast.expr, _Arguments]:
    """Return the code for a transform's data, and the values of its other arguments."""
    named = {keyword.arg or "": keyword.value for keyword in keywords}
    try:
        call = inspect.signature(transform.memorize_chunk).bind(*positional, **named)
    except TypeError as error:
        raise ValueError(f"Could not evaluate {expression.code!r}: {error}.") from error
    call.apply_defaults()
    x = call.arguments.pop("x")
    arguments = {}
    for name, value in call.arguments.items():
        if isinstance(value, ast.expr) and reads_columns(value):
            raise ValueError(
                f"In {expression.code!r}, {name} depends on other rows than its own, so it cannot "
                "be worked out one partition at a time. Use fixed numbers for it."
            )
        is_code = isinstance(value, ast.expr)
        arguments[name] = expression.evaluate_unchecked(None, value) if is_code else value
    return x, arguments


def _values(
    training: tuple[ColumnTable, bool], expression: Expression, x: ast.expr
) -> Array | None:
    table = training[0]
    return np.asarray(expression.evaluate_unchecked(table, x), dtype=float) if len(table) else None


def _memorise(transform: Any, x: Any, arguments: _Arguments) -> None:
    try:
        transform.memorize_chunk(x, **arguments)
        transform.memorize_finish()
    except (TypeError, ValueError) as error:
        raise _TransformError(str(error)) from error


def _without_missing(x: Array) -> list[tuple[str, Array]]:
    return [("x", x[~np.isnan(x)])]


def _fit_restricted_spline(transform: Any, x: Partitions[Array], arguments: _Arguments) -> None:
    if (probabilities := transform.shares(**arguments)) is not None:
        arguments = {"knots": quantiles(x, _without_missing, probabilities)["x"]}
    _memorise(transform, None, arguments)


def _column_sums(x: Array) -> tuple[Array, int]:
    return x.astype(np.longdouble).reshape(len(x), -1).sum(axis=0), len(x)


def _fit_center(transform: Any, x: Partitions[Array], _: _Arguments) -> None:
    transform._sum, transform._count = x.sum(_column_sums)


def _moments(x: Array) -> MeanAndSpread:
    return MeanAndSpread.of(x.reshape(len(x), -1), np.ones((1, len(x))))


def _fit_standardize(transform: Any, x: Partitions[Array], _: _Arguments) -> None:
    moments = x.sum(_moments)
    transform.current_n = int(moments.total_weight[0, 0])
    transform.current_mean = moments.mean[0]
    transform.current_M2 = moments.squares[0]


def _fit_b_spline(transform: Any, x: Partitions[Array], arguments: _Arguments) -> None:
    needs_knots = arguments["knots"] is None and arguments["df"] is not None
    n_inner = 0
    if needs_knots:
        n_intercepts = int(bool(arguments["include_intercept"]))
        n_inner = max(arguments["df"] - arguments["degree"] - n_intercepts, 0)
    points = quantiles(x, _without_missing, np.linspace(0, 1, n_inner + 2))["x"]
    if needs_knots:
        arguments["knots"] = points[1:-1]
    _memorise(transform, points[[0, -1]], arguments)


def _range_and_distinct(x: Array) -> tuple[Range, Distinct]:
    values = np.unique(x)[: _MOST_DISTINCT + 1].tolist()
    return Range.of(x.ravel()), Distinct.of(values, _MOST_DISTINCT)


def _basis_sums(x: Array, transform: Any) -> tuple[Array, int]:
    return _column_sums(transform.transform(x))


def _fit_cubic_spline(transform: Any, x: Partitions[Array], arguments: _Arguments) -> None:
    """Patsy places these knots among the distinct values, and centres over all the rows."""
    extremes, distinct = x.sum(_range_and_distinct)
    values = distinct.values if arguments["knots"] is None else [extremes.lowest, extremes.highest]
    if values is None:
        raise ValueError(
            f"On partitions, cr() and cc() find knots among {_MOST_DISTINCT:,} distinct values at "
            "most. Give knots=, or use rcs()."
        )
    _memorise(transform, np.array(values), arguments)
    if isinstance(arguments["constraints"], str):
        transform._constraints = None
        total, count = x.sum(_basis_sums, transform)
        transform._constraints = (total / count).astype(float)[None]


_FITTERS: dict[str, _TransformFitter] = {
    "_Quadratic": _fit_restricted_spline,
    "_Cubic": _fit_restricted_spline,
    "Center": _fit_center,
    "Standardize": _fit_standardize,
    "BS": _fit_b_spline,
    "CR": _fit_cubic_spline,
    "CC": _fit_cubic_spline,
}
