"""Runs the code of an expression on clean columns.

The code is first rewritten, so that we see every column that it fetches and every call that it
makes. For example, ``np.log(center(age))`` becomes::

    _call(1, np.log, _call(2, center, _column("age")))

The number of a call is its *slot*, under which a stateful transform keeps what it has learnt. A
`Runtime` supplies ``_column`` and ``_call``.
"""

import ast
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..._messages.checks import deferred_checks
from ..columns.cleaning import CleanColumn, holds_periods, is_categorical
from ..columns.dates import Zone, in_zone, with_default_zone, zone_of
from .namespace import FORMULA_BUILTINS, STATEFUL
from .syntax import GET_COLUMN, function_call, parse_expression, quoted_column

_CALL = "_call"
_XOR = "_xor"


def compile_tree(tree: ast.expr) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")


class CodeRewriter(ast.NodeTransformer):
    """Rewrites the tree that it visits, as the module's docstring shows.

    Attributes
    ----------
    columns : list of str
        The names that are columns.
    calls : dict
        Each call by its slot, with its function and arguments rewritten. Outer calls have lower
        slots than those within them.
    """

    def __init__(self, columns: list[str]) -> None:
        self.columns = columns
        self.calls: dict[int, ast.Call] = {}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.columns:
            return function_call(GET_COLUMN, ast.Constant(node.id))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            return function_call(_XOR, self.visit(node.left), self.visit(node.right))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        column = quoted_column(node)
        if column is not None:
            return function_call(GET_COLUMN, ast.Constant(column))
        slot = len(self.calls) + 1
        self.calls[slot] = node
        # A name that is called is a function, even if a column has the same name.
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        routed = function_call(_CALL, ast.Constant(slot), node.func, *node.args)
        routed.keywords = node.keywords
        return routed


@dataclass(frozen=True)
class Runtime:
    """All that rewritten code can reach while it runs.

    Attributes
    ----------
    code, constants, transforms, optional_columns
        Those of the `Expression`. A transform that learns is added to ``transforms``.
    columns : dict
        The clean columns, by name.
    zone : tzinfo or None
        The time zone, if any, to give to the dates that have none.
    """

    code: str
    constants: dict[str, Any]
    transforms: dict[int, Any]
    optional_columns: list[str]
    columns: dict[str, CleanColumn]
    zone: Zone | None

    def run(self, compiled: CodeType) -> Any:
        names = dict(FORMULA_BUILTINS)
        for name, value in self.constants.items():
            names[name] = with_default_zone(value, self.zone)
        names |= {GET_COLUMN: self._column, _CALL: self._call, _XOR: _exclusive_or}
        with np.errstate(all="ignore"):
            return eval(compiled, names)

    def _column(self, name: str) -> pd.Series:
        """Hand a column to the code as a Series, which is a copy."""
        values = self.columns[name]
        if holds_periods(values):
            values = pd.PeriodIndex(values.categories).array.take(values.codes, allow_fill=True)
        elif name in self.optional_columns and is_categorical(values):
            values = self._fillable(values)
        elif self.zone is not None and values.dtype.kind == "M" and zone_of(values) is None:
            values = in_zone(values, self.zone)
        # Without this, pandas would infer another type for objects.
        dtype = object if values.dtype == object else None
        return pd.Series(values, dtype=dtype, name=name, copy=True)

    def _fillable(self, values: pd.Categorical) -> CleanColumn:
        """Let ``fillna`` use a new label, which a categorical would refuse.

        An ordered categorical gets that label as its last level.
        """
        if not values.ordered:
            return values.astype(object)
        for node in ast.walk(parse_expression(self.code, self.columns)):
            match node:
                case ast.Call(func=ast.Attribute(attr="fillna"), args=[ast.Constant(value=label)]):
                    if label not in values.categories:
                        values = values.add_categories([label])
        return values

    def _call(self, slot: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if getattr(function, "__name__", None) == "isin" and len(args) == 1:
            column = getattr(function, "__self__", None)
            result = function(_text_as_times(args[0], column), **kwargs)
        elif hasattr(function, STATEFUL):
            if slot not in self.transforms:
                self.transforms[slot] = _learn_transform(function, args, kwargs)
            result = self.transforms[slot].transform(*args, **kwargs)
        else:
            result = function(*args, **kwargs)
        return with_default_zone(result, self.zone)


def _learn_transform(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Let a stateful transform learn from the rows at hand, which must be all that there are."""
    if deferred_checks() is not None:
        # The caller puts "Could not evaluate ...:" before this.
        raise ValueError(
            "a transform such as center() needs all the rows, which a Dask data frame cannot give "
            "it here. Use a fixed number, or make it a column first"
        )
    transform = getattr(function, STATEFUL)()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return transform


def _text_as_times(values: Any, column: Any) -> Any:
    """Read text as the dates or periods that a column holds, as == does and isin does not."""
    is_text = type(values) in (list, tuple, set) and all(isinstance(v, str) for v in values)
    dtype = getattr(column, "dtype", np.dtype(object))
    if is_text and (dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)):
        return pd.Index(list(values)).astype(dtype)
    return values


def _exclusive_or(left: Any, right: Any) -> Any:
    """Allow ^ only between columns of 0 and 1, since users of R write it for a power."""
    if not all(np.ndim(side) and np.isin(side, [0, 1]).all() for side in (left, right)):
        raise ValueError("^ is Python's exclusive or. For a power, write **, as in I(age**2)")
    return left ^ right
