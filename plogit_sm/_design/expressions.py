"""Python expressions over columns: the factors of a formula, a status, a subset.

We evaluate them ourselves, not through patsy, to know exactly which columns each one
reads, to let a column share its name with a function, and to keep a state that can be saved.
"""

import ast
import builtins
import types
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from .columns import Table, check_text
from .messages import caller_frame
from .splines import rcs, rqs

DEFAULTS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "rqs": rqs,
    "rcs": rcs,
}
STATEFUL = "__patsy_stateful_transform__"
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_MISSING = object()

# Given a name, and None or the caller's value for it in a list: is it a column?
# Raises if it should be one.
ColumnTest = Callable[[str, Any], bool]


@dataclass(frozen=True)
class Unavailable:
    """Stands for an object of the caller's that could not be saved or found again."""

    description: str


@dataclass
class Expression:
    """Code, with what its names meant and what its stateful transforms have learnt.

    ``plain`` says that it only calls functions known to treat each row alone.
    """

    code: str
    columns: list[str]
    constants: dict[str, Any] = field(default_factory=dict)
    transforms: dict[int, Any] = field(default_factory=dict)
    bare: bool = False
    plain: bool = True

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, [name], bare=True)

    @classmethod
    def parse(cls, code: str, is_column: ColumnTest, namespace: Mapping[str, Any]) -> "Expression":
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError as error:
            raise ValueError(
                f"{code!r} is neither a column nor a Python expression. Write a name with spaces "
                "or symbols as Q('my name')."
            ) from error
        reader = _Reader(is_column, namespace)
        if isinstance(tree.body, ast.Name) and not reader.is_data(tree.body.id):
            # Alone, a name must be a column, even if it is also a function or a number.
            is_column(tree.body.id, None)
        reader.visit(tree)
        bare = isinstance(tree.body, ast.Name) or _quoted(tree.body) is not None
        return cls(code, list(reader.columns), reader.constants, {}, bare, reader.plain)

    @cached_property
    def _compiled(self) -> types.CodeType:
        tree = _Rewriter(self.columns).visit(ast.parse(self.code.strip(), mode="eval"))
        return compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    @property
    def stateful(self) -> bool:
        return not self.plain or any(hasattr(v, STATEFUL) for v in self.constants.values())

    def evaluate(self, table: Table) -> Any:
        """Evaluate on a table. Stateful transforms learn from the first one that they see."""
        if self.bare:
            return table.columns[self.columns[0]]
        for value in self.constants.values():
            if isinstance(value, Unavailable):
                raise ValueError(
                    f"{self.code!r} needs {value.description}, which the saved results could not "
                    "bring back. Define it in a module that can be imported, and fit again."
                )

        def column(name: str) -> pd.Series:
            return pd.Series(table.columns[name], name=name, copy=True)

        names = {**DEFAULTS, **self.constants, "_column": column, "_call": self._call}
        try:
            with np.errstate(all="ignore"):
                return eval(self._compiled, names)
        except Exception as error:
            hint = (
                " Write (a > 1) & (b > 2), with the brackets."
                if "truth value" in str(error)
                else ""
            )
            texts = [name for name in self.columns if name in table.text]
            hint += f" {texts[0]!r} holds text." if texts else ""
            raise ValueError(f"Could not evaluate {self.code!r}: {error}.{hint}") from error

    def _call(self, slot: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not hasattr(function, STATEFUL):
            return function(*args, **kwargs)
        if slot not in self.transforms:
            transform = getattr(function, STATEFUL)()
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            self.transforms[slot] = transform
        return self.transforms[slot].transform(*args, **kwargs)

    def check_text(self, table: Table) -> None:
        """Check the text columns that this reads; C(), or quoted text, says they are meant."""
        for name in self.columns:
            if name in table.text:
                check_text(name, table, as_factor=not self.bare and self._expects_text())

    def _expects_text(self) -> bool:
        nodes = list(ast.walk(ast.parse(self.code.strip(), mode="eval")))
        quoted = sum(_quoted(node) is not None for node in nodes)
        strings = sum(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in nodes)
        return "C" in self.constants or strings > quoted or not self.plain


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the names seen ``eval_env`` frames above the user's call; none for -1."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if not isinstance(eval_env, int):
        raise TypeError("eval_env must be a number of frames, or a patsy.EvalEnvironment.")
    frame = caller_frame()[0]
    for _ in range(eval_env):
        frame = frame and frame.f_back
    return {} if frame is None or eval_env < 0 else ChainMap(dict(frame.f_locals), frame.f_globals)


def _quoted(node: ast.AST) -> str | None:
    """Return the column that a ``Q("...")`` call names."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


class _Reader(ast.NodeVisitor):
    """Sorts an expression's names into columns and constants."""

    def __init__(self, is_column: ColumnTest, namespace: Mapping[str, Any]) -> None:
        self.is_column, self.namespace = is_column, namespace
        self.columns: dict[str, None] = {}
        self.constants: dict[str, Any] = {}
        self.plain = True

    def _lookup(self, name: str) -> Any:
        return self.namespace.get(name, DEFAULTS.get(name, _MISSING))

    def is_data(self, name: str) -> bool:
        value = self._lookup(name)
        return self.is_column(name, None if value is _MISSING else [value])

    def generic_visit(self, node: ast.AST) -> None:
        if isinstance(node, _SCOPES):
            raise ValueError("Formulas take no lambdas or comprehensions; define a function.")
        if isinstance(node, ast.Attribute | ast.Subscript):
            self.plain = False
        super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> None:
        if self.is_data(node.id):
            self.columns[node.id] = None
        else:
            self.constants[node.id] = self._lookup(node.id)

    def visit_Call(self, node: ast.Call) -> None:
        name = _quoted(node)
        if name is not None:
            self.is_column(name, [self.namespace[name]] if name in self.namespace else None)
            self.columns[name] = None
            return
        if isinstance(node.func, ast.Name):
            name = node.func.id
            function = self._lookup(name)
            if not callable(function):
                function = DEFAULTS.get(name)
            if not callable(function):
                raise ValueError(f"The function {name!r} in the formula is not defined.")
            self.constants[name] = function
            known = function in (patsy.builtins.C, patsy.builtins.I) or hasattr(function, STATEFUL)
            self.plain &= known or isinstance(function, np.ufunc)
        else:
            self.visit(node.func)
        for argument in (*node.args, *node.keywords):
            self.visit(argument)


class _Rewriter(ast.NodeTransformer):
    """Routes columns through ``_column``, and calls through ``_call`` with a number each."""

    def __init__(self, columns: list[str]) -> None:
        self.columns, self.calls = columns, 0

    def _column(self, name: str) -> ast.Call:
        return ast.Call(ast.Name("_column", ast.Load()), [ast.Constant(name)], [])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(node.id) if node.id in self.columns else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = _quoted(node)
        if name is not None:
            return self._column(name)
        self.calls += 1
        slot = ast.Constant(self.calls)
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        return ast.Call(
            ast.Name("_call", ast.Load()),
            [slot, function, *map(self.visit, node.args)],
            [self.visit(keyword) for keyword in node.keywords],
        )
