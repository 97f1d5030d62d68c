"""Decides what each name in an expression means: a column, or a *constant*.

A constant is any function or value that does not come from the data. It is looked for among the
variables of the user's calling code, and then among `FORMULA_BUILTINS`. A column hides a constant
of the same name, except where the name is called as a function.
"""

import ast
import builtins
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins

from ..._messages.checks import caller_frame
from ..._messages.formatting import decode_bytes
from ..._types import Namespace
from ..columns.file_quirks import widen_to_decimals
from ..splines import rcs, rqs
from .syntax import HISTORY_FUNCTIONS, quoted_column

# The names that a formula may use without importing them.
FORMULA_BUILTINS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "rqs": rqs,
    "rcs": rcs,
}
# A function with this attribute is a *stateful transform*, as center() and rcs() are. The attribute
# is a class whose objects learn from the fitted data, and then treat any new data alike.
STATEFUL = "__patsy_stateful_transform__"
# The value of a name that the caller has not defined.
UNDEFINED = object()

# ``is_column(name, value)`` says whether a name is a column, given the caller's value for it. If
# that is `UNDEFINED`, the name has to be a column, and the test raises an error if it is not.
ColumnTest = Callable[[str, Any], bool]

_NESTED_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# What takes the place of the functions that people bring from R.
_R_FUNCTIONS = {"factor": "C", "ns": "rcs"}


@dataclass(frozen=True)
class UnavailableObject:
    """Stands in for an object of the caller's that could not be saved, restored or sent."""

    description: str


class ConstantArray(np.ndarray):
    """An array of the caller's that is known not to be a column, whatever its length."""


def caller_namespace(eval_env: int | patsy.EvalEnvironment) -> Mapping[str, Any]:
    """Return the variables that are visible ``eval_env`` frames above the user's call.

    As in statsmodels, -1 gives none.
    """
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if not isinstance(eval_env, int):
        raise TypeError("eval_env must be a number of frames, or a patsy.EvalEnvironment.")
    frame, _ = caller_frame()
    for _ in range(eval_env):
        if frame is not None:
            frame = frame.f_back
    if frame is None or eval_env < 0:
        return {}
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class NameSorter(ast.NodeVisitor):
    """Visits an expression, and sorts its names into columns and constants.

    Attributes
    ----------
    columns : dict
        The columns, as keys in order of appearance.
    constants : dict
        The value of each other name.
    known_rowwise : bool
        Whether the code only uses operations that are known to treat each row alone.
    """

    def __init__(self, is_column: ColumnTest, namespace: Namespace) -> None:
        self._is_column = is_column
        self._namespace = namespace
        self.columns: dict[str, None] = {}
        self.constants: dict[str, Any] = {}
        self.known_rowwise = True

    def sort(self, tree: ast.expr) -> None:
        self.visit(tree)
        if isinstance(tree, ast.Name) and not self.columns:
            # A name that stands alone has to be a column, even if it is a function or a number.
            self._is_column(tree.id, UNDEFINED)

    def _look_up(self, name: str) -> Any:
        return self._namespace.get(name, FORMULA_BUILTINS.get(name, UNDEFINED))

    def generic_visit(self, node: ast.AST) -> None:
        if isinstance(node, _NESTED_SCOPES):
            raise ValueError("Formulas take no lambdas or comprehensions; define a function.")
        if isinstance(node, ast.Attribute | ast.Subscript):
            self.known_rowwise = False
        super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> None:
        value = self._look_up(node.id)
        if self._is_column(node.id, value):
            self.columns[node.id] = None
        else:
            self.constants[node.id] = _clean_constant(value)

    def visit_Call(self, node: ast.Call) -> None:
        column = quoted_column(node)
        if column is not None:
            self._is_column(column, self._namespace.get(column, UNDEFINED))
            self.columns[column] = None
            return
        if isinstance(node.func, ast.Name):
            function = self._look_up_function(node.func.id)
            self.constants[node.func.id] = function
            self.known_rowwise &= _is_known_rowwise(function)
        else:
            self.visit(node.func)
        for argument in (*node.args, *node.keywords):
            self.visit(argument)

    def _look_up_function(self, name: str) -> Callable[..., Any]:
        # A variable that cannot be called, such as C = 1, does not hide the builtin function.
        for function in (self._look_up(name), FORMULA_BUILTINS.get(name)):
            if callable(function):
                return function
        if name in HISTORY_FUNCTIONS:
            raise ValueError(
                f"{name}() reads a history, so it works only in a TargetTrial's formulas, and "
                "in eligible, when and excused. A curve's subset may repeat one of those terms."
            )
        hint = f" Use {_R_FUNCTIONS[name]}() in its place." if name in _R_FUNCTIONS else ""
        raise ValueError(f"The function {name!r} in the formula is not defined.{hint}")


def _is_known_rowwise(function: Callable[..., Any]) -> bool:
    return (
        function in (patsy.builtins.C, patsy.builtins.I)
        or hasattr(function, STATEFUL)
        or isinstance(function, np.ufunc)
    )


def _clean_constant(value: Any) -> Any:
    """Read a value of the caller's as a column of such values would be read."""
    if isinstance(value, ConstantArray):
        return np.asarray(value)
    if type(value) in (list, tuple, set):
        return type(value)(map(_clean_constant, value))
    if isinstance(value, np.float32):
        return float(widen_to_decimals(np.array(value)))
    return decode_bytes(value)
