"""Python expressions over columns: the factors of a formula, a status, a subset.

We evaluate them ourselves, not through patsy, to know exactly which columns each one
reads, to let a column share its name with a function, and to keep a state that can be saved.
"""

import ast
import types
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ..._messages.checks import deferred_checks
from ..._messages.formatting import decode_bytes, format_rows
from ..._types import Namespace
from ..columns.cleaning import CleanColumn, clean_column, holds_periods, is_categorical
from ..columns.dates import Zone, first_zone, in_zone, localised, zone_of
from ..columns.file_quirks import as_typed
from ..columns.frames import as_series
from ..columns.label_checks import check_comparison, check_labels
from ..columns.table import ColumnTable
from . import syntax
from .namespace import FORMULA_BUILTINS, STATEFUL, ConstantArray, UnavailableObject
from .rowwise import by_rows
from .syntax import HISTORY_FUNCTIONS, quoted, reads_columns

_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_MISSING = object()
# A column that passes through one of these may have missing values.
_ABOUT_MISSING = {
    "isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "fillna", "nan_to_num",
    "combine_first", "fmax", "fmin",
}  # fmt: skip

_HINTS = {
    "truth value": " Write (a > 1) & (b > 2), with the brackets.",
    "Unordered Categoricals": " If it holds numbers, write x.astype(float).",
    "'Categorical' and": " If it holds numbers, write x.astype(float).",
    "Categorical cannot perform": " If it holds numbers, write x.astype(float).",
    "outermost knots": " bs() stops at the fitted range. Give it lower_bound= and upper_bound=, or "
    "use rcs(), which goes on as a straight line.",
}

# Given a name, and None or the caller's value for it in a list: is it a column?
# Raises if it should be one.
ColumnTest = Callable[[str, Any], bool]


@dataclass
class Expression:
    """Code, with what its names meant and what its stateful transforms have learnt.

    ``plain`` says that it only calls functions known to treat each row alone. It deals with
    missing values in its ``optional`` columns itself.
    """

    code: str
    columns: list[str]
    constants: dict[str, Any] = field(default_factory=dict)
    transforms: dict[int, Any] = field(default_factory=dict)
    is_bare_column: bool = False
    known_rowwise: bool = True
    optional_columns: list[str] = field(default_factory=list)

    @classmethod
    def of_column(cls, name: str, quote: bool = False) -> "Expression":
        return cls(f"Q({name!r})" if quote else name, [name], is_bare_column=True)

    @classmethod
    def parse(
        cls, code: str, names: Iterable[Hashable], is_column: ColumnTest, namespace: Namespace
    ) -> "Expression":
        """``names`` are the data's columns."""
        try:
            tree = syntax.parse(code, names)
        except SyntaxError as error:
            raise ValueError(
                f"{code!r} is neither a column nor a Python expression. Write a name with spaces "
                "or symbols as Q('my name')."
            ) from error
        reader = _NameSorter(is_column, namespace)
        if isinstance(tree, ast.Name) and not reader.is_data(tree.id):
            # Alone, a name must be a column, even if it is also a function or a number.
            is_column(tree.id, None)
        reader.visit(tree)
        columns = list(reader.columns)
        bare = _column_named(tree, columns) is not None
        optional = [name for name in columns if name in set(_about_missing(tree, columns))]
        return cls(code, columns, reader.constants, {}, bare, reader.plain, optional)

    @cached_property
    def _compiled(self) -> types.CodeType:
        return _compile(_CallRouter(self.columns).visit(syntax.parse(self.code, self.columns)))

    @property
    def user_objects(self) -> list[str]:
        """The caller's functions and objects in it, which may behave otherwise at another time."""
        return [
            name
            for name, value in self.constants.items()
            if value is not FORMULA_BUILTINS.get(name)
            and value is not np
            and value is not pd
            and not isinstance(value, np.ufunc | np.ndarray)
            and not hasattr(value, STATEFUL)
            and (callable(value) or hasattr(value, "__dict__"))
        ]

    @property
    def may_read_other_rows(self) -> bool:
        return not self.known_rowwise or any(hasattr(v, STATEFUL) for v in self.constants.values())

    def require_available(self) -> None:
        for value in self.constants.values():
            if isinstance(value, UnavailableObject):
                raise ValueError(
                    f"{self.code!r} needs {value.description}, which the saved results could not "
                    "bring back. Define it in a module that can be imported, and fit again."
                )

    def evaluate(self, table: ColumnTable) -> Any:
        """Evaluate on a table. Stateful transforms learn from the first one that they see."""
        if self.is_bare_column:
            return table.columns[self.columns[0]]
        self.require_available()
        if self.known_rowwise or not self.columns or deferred_checks() is None:
            return self.evaluate_unchecked(table)
        columns = {name: pd.Series(table.columns[name], copy=False) for name in self.columns}
        on_frame = partial(self._on_frame, table.text_columns)
        return by_rows(repr(self.code), on_frame, pd.DataFrame(columns, copy=False))

    def _on_frame(self, text: set[str], frame: pd.DataFrame) -> Any:
        # Rows that are pooled from several partitions have lost their common categories.
        columns = {
            str(name): series.array if is_categorical(series) else clean_column(series)
            for name, series in frame.items()
        }
        value = self.evaluate_unchecked(ColumnTable(columns, frame.index, text))
        # A term's values count by their position, whatever their index.
        return value.set_axis(frame.index) if _is_column(value, len(frame)) else value

    def stateful_calls(self) -> Iterator[tuple[int, Any, list[ast.expr], list[ast.keyword]]]:
        """Yield each call of a transform, the innermost first: its slot, class and arguments."""
        rewriter = _CallRouter(self.columns)
        rewriter.visit(syntax.parse(self.code, self.columns))
        for slot, call in sorted(rewriter.calls.items(), reverse=True):
            function, *arguments = call.args[1:]
            if not reads_columns(function):
                kind = getattr(self.evaluate_unchecked(None, function), STATEFUL, None)
                if kind is not None:
                    yield slot, kind, arguments, call.keywords

    def evaluate_unchecked(self, table: ColumnTable | None, part: ast.expr | None = None) -> Any:
        """Evaluate with no regard to other rows: the code, or a ``part`` from `stateful_calls`."""
        table = ColumnTable({}, pd.RangeIndex(0)) if table is None else table
        code = self._compiled if part is None else _compile(part)
        columns = {name: table.columns[name] for name in self.columns if name in table.columns}
        zone = first_zone([*columns.values(), *self.constants.values()])
        # Code that sets zones itself gets the dates as they are.
        sets_zones = "tz_localize" in self.code or "tz_convert(None" in self.code
        try:
            return self._run(code, columns, None if sets_zones else zone)
        except Exception as error:
            if first_zone(columns.values()) is not None and not sets_zones:
                # NumPy, and functions that hold dates of their own, may know no zones.
                with suppress(Exception):
                    return self._run(code, _on_local_clock(columns, zone), None)
            hint = "".join(text for sign, text in _HINTS.items() if sign in str(error))
            texts = [name for name in self.columns if name in table.text_columns]
            hint += f" {texts[0]!r} holds text." if texts else ""
            reason = str(error).removesuffix(".")
            raise ValueError(f"Could not evaluate {self.code!r}: {reason}.{hint}") from error

    def _run(self, code: types.CodeType, columns: dict[str, CleanColumn], zone: Zone | None) -> Any:
        """Evaluate the code, in which dates without a zone are local to any that is given."""

        def column(name: str) -> pd.Series:
            values = columns[name]
            if holds_periods(values):
                values = pd.PeriodIndex(values.categories).array.take(values.codes, allow_fill=True)
            elif name in self.optional_columns and is_categorical(values):
                values = self._fillable(values)
            elif zone is not None and values.dtype.kind == "M" and zone_of(values) is None:
                values = in_zone(values, zone)
            dtype = object if values.dtype == object else None
            return pd.Series(values, dtype=dtype, name=name, copy=True)

        def local(value: Any) -> Any:
            return value if zone is None else localised(value, zone)

        def call(*args: Any, **keywords: Any) -> Any:
            return local(self._call(*args, **keywords))

        constants = {name: local(value) for name, value in self.constants.items()}
        names = {**FORMULA_BUILTINS, **constants, "_column": column, "_call": call, "_xor": _xor}
        with np.errstate(all="ignore"):
            return eval(code, names)

    def _fillable(self, values: pd.Categorical) -> CleanColumn:
        """A categorical cannot be filled with a new label. An ordered one gets it as its last."""
        if not values.ordered:
            return values.astype(object)
        for node in ast.walk(syntax.parse(self.code, self.columns)):
            match node:
                case ast.Call(func=ast.Attribute(attr="fillna"), args=[ast.Constant(value=label)]):
                    if label not in values.categories:
                        values = values.add_categories([label])
        return values

    def _call(self, slot: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if getattr(function, "__name__", None) == "isin" and len(args) == 1:
            return function(_like_column(args[0], getattr(function, "__self__", None)), **kwargs)
        if not hasattr(function, STATEFUL):
            return function(*args, **kwargs)
        if slot not in self.transforms:
            if deferred_checks() is not None:
                raise ValueError(
                    "on a Dask data frame it cannot learn from all the rows here. Use a fixed "
                    "number, or make it a column first"
                )
            transform = getattr(function, STATEFUL)()
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            self.transforms[slot] = transform
        return self.transforms[slot].transform(*args, **kwargs)

    def check_labels(self, table: ColumnTable, as_term: bool = True) -> None:
        """Check the labels that this reads and compares; C(), or quoted text, means a factor."""
        nodes = [] if self.is_bare_column else list(ast.walk(syntax.parse(self.code, self.columns)))
        quoted = sum(syntax.quoted(node) is not None for node in nodes)
        strings = sum(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in nodes)
        meant = "C" in self.constants or strings > quoted or not self.known_rowwise
        meant |= any(isinstance(value, str) for value in self.constants.values())
        for name in self.columns:
            if as_term or name in table.text_columns:
                check_labels(name, table, as_factor=meant)
        for first, second in _equalities(nodes):
            for side, other in ((first, second), (second, first)):
                value = self._fixed(other, table)
                if value is not _MISSING and (column := self._part(side, table)) is not None:
                    name = _column_named(side, self.columns) or ast.unparse(side)
                    own = replace(table, columns={name: column})
                    check_comparison(self.code, name, value, own)

    def _part(self, node: ast.expr, table: ColumnTable) -> CleanColumn | None:
        """Evaluate one side of a comparison, if it gives a column."""
        if (name := _column_named(node, self.columns)) is not None:
            return table.columns[name]
        try:
            value = replace(self, code=ast.unparse(node), transforms={}).evaluate_unchecked(table)
        except ValueError:
            return None
        return clean_column(value) if isinstance(value, pd.Series) else None

    def _fixed(self, node: ast.expr, table: ColumnTable) -> Any:
        """Return the column or the constants that a node stands for, if it is no more than that."""
        if (name := _column_named(node, self.columns)) is not None:
            return table.columns[name]
        if isinstance(node, ast.Name):
            value = self.constants[node.id]
            return value.tolist() if isinstance(value, np.ndarray) else value
        try:
            return ast.literal_eval(node)
        except ValueError:
            return _MISSING


def _compile(node: ast.expr) -> types.CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def _on_local_clock(columns: dict[str, CleanColumn], zone: Zone | None) -> dict[str, CleanColumn]:
    return {
        name: values if zone_of(values) is None else in_zone(in_zone(values, zone), None)
        for name, values in columns.items()
    }


def _like_column(values: Any, column: Any) -> Any:
    """Read text as the dates or periods that a column holds, as == does and isin does not."""
    dtype = getattr(column, "dtype", np.dtype(object))
    if type(values) not in (list, tuple, set) or not all(isinstance(v, str) for v in values):
        return values
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
        return pd.Index(list(values)).astype(dtype)
    return values


def _is_column(value: Any, size: int) -> bool:
    return isinstance(value, pd.Series) and len(value) == size


def _equalities(nodes: list[ast.AST]) -> Iterator[tuple[ast.expr, ast.expr]]:
    for node in nodes:
        match node:
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                yield left, right
            case ast.Call(func=ast.Attribute(value=left, attr="isin" | "eq" | "ne"), args=[right]):
                yield left, right


def _column_named(node: ast.AST, columns: list[str]) -> str | None:
    name = node.id if isinstance(node, ast.Name) else quoted(node)
    return name if name in columns else None


def _about_missing(tree: ast.expr, columns: list[str]) -> Iterator[str | None]:
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Attribute(attr=name) | ast.Name(id=name)) if (
                name in _ABOUT_MISSING
            ):
                yield from (_column_named(part, columns) for part in ast.walk(node))
            case ast.Call(keywords=keywords) if any(word.arg == "na" for word in keywords):
                yield from (_column_named(part, columns) for part in ast.walk(node))
            case ast.Compare(left=left, comparators=[right]) if ast.dump(left) == ast.dump(right):
                yield _column_named(left, columns)


def _xor(left: Any, right: Any) -> Any:
    if not all(np.ndim(side) and np.isin(side, [0, 1]).all() for side in (left, right)):
        raise ValueError("^ is Python's exclusive or. For a power, write **, as in I(age**2)")
    return left ^ right


def _constant(value: Any) -> Any:
    """Read a value of the caller's as a column of such values would be read."""
    if isinstance(value, ConstantArray):
        return np.asarray(value)
    if type(value) in (list, tuple, set):
        return type(value)(map(_constant, value))
    return (
        float(as_typed(np.array(value))) if isinstance(value, np.float32) else decode_bytes(value)
    )


class _NameSorter(ast.NodeVisitor):
    """Sorts an expression's names into columns and constants."""

    def __init__(self, is_column: ColumnTest, namespace: Namespace) -> None:
        self.is_column, self.namespace = is_column, namespace
        self.columns: dict[str, None] = {}
        self.constants: dict[str, Any] = {}
        self.plain = True

    def _lookup(self, name: str) -> Any:
        return self.namespace.get(name, FORMULA_BUILTINS.get(name, _MISSING))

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
            self.constants[node.id] = _constant(self._lookup(node.id))

    def visit_Call(self, node: ast.Call) -> None:
        name = quoted(node)
        if name is not None:
            self.is_column(name, [self.namespace[name]] if name in self.namespace else None)
            self.columns[name] = None
            return
        if isinstance(node.func, ast.Name):
            name = node.func.id
            function = self._lookup(name)
            if not callable(function):
                function = FORMULA_BUILTINS.get(name)
            if not callable(function) and name in HISTORY_FUNCTIONS:
                raise ValueError(
                    f"{name}() reads a history, so it works only in a TargetTrial's formulas, and "
                    "in eligible, when and excused. A curve's subset may repeat one of those terms."
                )
            if not callable(function):
                raise ValueError(f"The function {name!r} in the formula is not defined.")
            self.constants[name] = function
            known = function in (patsy.builtins.C, patsy.builtins.I) or hasattr(function, STATEFUL)
            self.plain &= known or isinstance(function, np.ufunc)
        else:
            self.visit(node.func)
        for argument in (*node.args, *node.keywords):
            self.visit(argument)


class _CallRouter(ast.NodeTransformer):
    """Routes columns through ``_column``, and calls through ``_call`` with a number each."""

    def __init__(self, columns: list[str]) -> None:
        self.columns = columns
        self.n_calls = 0
        self.calls: dict[int, ast.Call] = {}

    def _column(self, name: str) -> ast.Call:
        return ast.Call(ast.Name("_column", ast.Load()), [ast.Constant(name)], [])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(node.id) if node.id in self.columns else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not isinstance(node.op, ast.BitXor):
            return self.generic_visit(node)
        sides = [self.visit(node.left), self.visit(node.right)]
        return ast.Call(ast.Name("_xor", ast.Load()), sides, [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = quoted(node)
        if name is not None:
            return self._column(name)
        self.n_calls += 1
        slot = self.n_calls
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        self.calls[slot] = ast.Call(
            ast.Name("_call", ast.Load()),
            [ast.Constant(slot), function, *map(self.visit, node.args)],
            [self.visit(keyword) for keyword in node.keywords],
        )
        return self.calls[slot]


def evaluate_column(expression: Expression, table: ColumnTable) -> CleanColumn:
    """Evaluate an expression that must give one clean value per row."""
    if expression.is_bare_column:
        return expression.evaluate(table)
    expression.check_labels(table, as_term=False)
    value = expression.evaluate(table)
    if np.shape(value) != (len(table),):
        raise ValueError(f"{expression.code!r} must give one value for each row.")
    series = as_series(value)
    if series.hasnans:
        bad = series.isna().to_numpy()
        raise ValueError(f"{expression.code!r} is undefined in {format_rows(table.index, bad)}.")
    return clean_column(series)
