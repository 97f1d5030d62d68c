"""An `Expression` is one piece of the user's code over columns, such as ``rcs(age, df=4)``.

It is parsed once, against the fitted data. It can then be evaluated on any table that has its
columns, and can be saved.
"""

import ast
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages.checks import deferred_checks
from ..._messages.formatting import format_rows
from ..._types import Namespace
from ..columns.cleaning import CleanColumn, clean_column, is_categorical
from ..columns.dates import Zone, first_zone, in_zone, zone_of
from ..columns.frames import as_series
from ..columns.label_checks import check_comparison, check_labels
from ..columns.table import ColumnTable
from .namespace import (
    FORMULA_BUILTINS,
    STATEFUL,
    UNDEFINED,
    ColumnTest,
    NameSorter,
    UnavailableObject,
)
from .rowwise import evaluate_rowwise
from .runtime import CodeRewriter, Runtime, compile_tree
from .syntax import column_named_by, parse_expression, quoted_column, reads_columns

# A column that passes through one of these may have missing values.
_MISSING_VALUE_FUNCTIONS = {
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "isnat",
    "isfinite",
    "fillna",
    "nan_to_num",
    "combine_first",
    "fmax",
    "fmin",
}
# A hint for each phrase that may occur in an error of pandas, NumPy or patsy.
_HINTS = {
    "truth value": " Write (a > 1) & (b > 2), with the brackets.",
    "Unordered Categoricals": " If it holds numbers, write x.astype(float).",
    "'Categorical' and": " If it holds numbers, write x.astype(float).",
    "Categorical cannot perform": " If it holds numbers, write x.astype(float).",
    "outermost knots": " bs() stops at the fitted range. Give it lower_bound= and upper_bound=, or "
    "use rcs(), which goes on as a straight line.",
}


class StatefulCall(NamedTuple):
    """A call of a stateful transform, whose arguments `evaluate_unchecked` can evaluate."""

    slot: int
    transform_class: Any
    args: list[ast.expr]
    keywords: list[ast.keyword]


@dataclass
class Expression:
    """Some code over columns, with what its names meant and what its transforms have learnt.

    Attributes
    ----------
    code : str
        The code as the user wrote it, or the name of a column.
    columns : list of str
        The columns that it reads.
    constants : dict
        The functions and values that its other names stood for when it was parsed.
    transforms : dict
        Its stateful transforms that have learnt, each under the slot of its call (see `runtime`).
    is_bare_column : bool
        Whether it only names a column, so that there is nothing to compute.
    known_rowwise : bool
        Whether it only uses operations that are known to treat each row alone. Other code may
        well do so too, which the probes in `rowwise` find out.
    optional_columns : list of str
        The columns whose missing values it deals with itself, as ``x.fillna(0)`` does.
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
        cls,
        code: str,
        column_names: Iterable[Hashable],
        is_column: ColumnTest,
        namespace: Namespace,
    ) -> "Expression":
        """Parse code, given the data's ``column_names`` and the caller's variables."""
        try:
            tree = parse_expression(code, column_names)
        except SyntaxError as error:
            raise ValueError(
                f"{code!r} is neither a column nor a Python expression. Write a name with spaces "
                "or symbols as Q('my name')."
            ) from error
        names = NameSorter(is_column, namespace)
        names.sort(tree)
        columns = list(names.columns)
        return cls(
            code=code,
            columns=columns,
            constants=names.constants,
            is_bare_column=column_named_by(tree, columns) is not None,
            known_rowwise=names.known_rowwise,
            optional_columns=_columns_that_may_be_missing(tree, columns),
        )

    @property
    def user_objects(self) -> list[str]:
        """The names of the user's functions and objects, which may behave otherwise later."""
        return [name for name, value in self.constants.items() if _is_user_object(name, value)]

    @property
    def may_read_other_rows(self) -> bool:
        """Whether other rows may bear on a row's value, if only by what a transform learns."""
        has_transform = any(hasattr(value, STATEFUL) for value in self.constants.values())
        return has_transform or not self.known_rowwise

    def require_available(self) -> None:
        """Raise an error if a constant was lost in saving."""
        lost = [value for value in self.constants.values() if isinstance(value, UnavailableObject)]
        if lost:
            raise ValueError(
                f"{self.code!r} needs {lost[0].description}, which the saved results could not "
                "bring back. Define it in a module that can be imported, and fit again."
            )

    def stateful_calls(self) -> Iterator[StatefulCall]:
        """Yield each call of a stateful transform, the innermost first."""
        rewriter = CodeRewriter(self.columns)
        rewriter.visit(self._tree())
        for slot, call in reversed(rewriter.calls.items()):
            if reads_columns(call.func):
                continue
            function = self.evaluate_unchecked(None, call.func)
            transform_class = getattr(function, STATEFUL, None)
            if transform_class is not None:
                yield StatefulCall(slot, transform_class, call.args, call.keywords)

    def _tree(self) -> ast.expr:
        return parse_expression(self.code, self.columns)

    @cached_property
    def _compiled(self) -> CodeType:
        return compile_tree(CodeRewriter(self.columns).visit(self._tree()))

    # Evaluation.

    def evaluate(self, table: ColumnTable) -> Any:
        """Evaluate the code. Stateful transforms learn from the first table that they see.

        If the table is only one partition of the data, code that reads other rows is refused.
        """
        if self.is_bare_column:
            return table.columns[self.columns[0]]
        self.require_available()
        is_partition = deferred_checks() is not None
        if self.known_rowwise or not self.columns or not is_partition:
            return self.evaluate_unchecked(table)
        columns = {name: pd.Series(table.columns[name], copy=False) for name in self.columns}
        frame = pd.DataFrame(columns, copy=False)
        compute = partial(self._evaluate_on_frame, table.text_columns)
        return evaluate_rowwise(repr(self.code), compute, frame)

    def _evaluate_on_frame(self, text_columns: set[str], frame: pd.DataFrame) -> Any:
        # Rows that are pooled from several partitions have lost their common categories.
        columns = {
            str(name): series.array if is_categorical(series) else clean_column(series)
            for name, series in frame.items()
        }
        values = self.evaluate_unchecked(ColumnTable(columns, frame.index, text_columns))
        # A term's values count by their position, whatever their index.
        if isinstance(values, pd.Series) and len(values) == len(frame):
            return values.set_axis(frame.index)
        return values

    def evaluate_unchecked(self, table: ColumnTable | None, part: ast.expr | None = None) -> Any:
        """Evaluate the code, without testing whether it reads other rows.

        With a ``part`` of a `StatefulCall`, evaluate only that. If it reads no column, it needs no
        table.
        """
        if table is None:
            table = ColumnTable({}, pd.RangeIndex(0))
        compiled = self._compiled if part is None else compile_tree(part)
        columns = {name: table.columns[name] for name in self.columns if name in table.columns}
        zone = first_zone([*columns.values(), *self.constants.values()])
        # Code that sets zones itself gets the dates as they are.
        sets_zones = "tz_localize" in self.code or "tz_convert(None" in self.code
        try:
            return self._run(compiled, columns, zone=None if sets_zones else zone)
        except Exception as error:
            if first_zone(columns.values()) is not None and not sets_zones:
                # NumPy, and functions that hold dates of their own, may know nothing of zones.
                with suppress(Exception):
                    return self._run(compiled, _in_local_time(columns, zone), zone=None)
            raise ValueError(self._explain(error, table)) from error

    def _run(self, compiled: CodeType, columns: dict[str, CleanColumn], zone: Zone | None) -> Any:
        runtime = Runtime(
            code=self.code,
            constants=self.constants,
            transforms=self.transforms,
            optional_columns=self.optional_columns,
            columns=columns,
            zone=zone,
        )
        return runtime.run(compiled)

    def _explain(self, error: Exception, table: ColumnTable) -> str:
        reason = str(error)
        message = f"Could not evaluate {self.code!r}: {reason.removesuffix('.')}."
        message += "".join(hint for phrase, hint in _HINTS.items() if phrase in reason)
        text_columns = [name for name in self.columns if name in table.text_columns]
        if text_columns:
            message += f" {text_columns[0]!r} holds text."
        return message

    # Checks of text and labels.

    def check_labels(self, table: ColumnTable, as_term: bool = True) -> None:
        """Check the labels that the code reads, and those that it compares columns with.

        Unless it is read ``as_term`` of a formula, a categorical column may have any levels.
        """
        nodes = [] if self.is_bare_column else list(ast.walk(self._tree()))
        as_factor = self._expects_labels(nodes)
        for name in self.columns:
            if as_term or name in table.text_columns:
                check_labels(name, table, as_factor)
        for left, right in _equality_tests(nodes):
            self._check_equality_test(left, right, table)
            self._check_equality_test(right, left, table)

    def _expects_labels(self, nodes: list[ast.AST]) -> bool:
        """Whether the code shows, by C(), a string or a method, that labels are no surprise."""
        n_strings = sum(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in nodes)
        n_quoted_columns = sum(quoted_column(node) is not None for node in nodes)
        return (
            "C" in self.constants
            or n_strings > n_quoted_columns
            or any(isinstance(value, str) for value in self.constants.values())
            or not self.known_rowwise
        )

    def _check_equality_test(self, side: ast.expr, other: ast.expr, table: ColumnTable) -> None:
        """Check a test in which one ``side`` gives a column, and the ``other`` needs no work."""
        other_value = self._simple_value(other, table)
        if other_value is UNDEFINED:
            return
        column = self._column_value(side, table)
        if column is not None:
            name = column_named_by(side, self.columns) or ast.unparse(side)
            check_comparison(self.code, name, other_value, replace(table, columns={name: column}))

    def _simple_value(self, node: ast.expr, table: ColumnTable) -> Any:
        """Return the column, constant or literal that a node is, or else `UNDEFINED`."""
        name = column_named_by(node, self.columns)
        if name is not None:
            return table.columns[name]
        if isinstance(node, ast.Name):
            value = self.constants[node.id]
            return value.tolist() if isinstance(value, np.ndarray) else value
        try:
            return ast.literal_eval(node)
        except ValueError:
            return UNDEFINED

    def _column_value(self, node: ast.expr, table: ColumnTable) -> CleanColumn | None:
        """Evaluate a node, and return None unless it gives a column."""
        name = column_named_by(node, self.columns)
        if name is not None:
            return table.columns[name]
        try:
            value = replace(self, code=ast.unparse(node), transforms={}).evaluate_unchecked(table)
        except ValueError:
            return None
        return clean_column(value) if isinstance(value, pd.Series) else None


def evaluate_column(expression: Expression, table: ColumnTable) -> CleanColumn:
    """Evaluate an expression that must give one value for each row, and clean the result."""
    if expression.is_bare_column:
        return expression.evaluate(table)
    expression.check_labels(table, as_term=False)
    values = expression.evaluate(table)
    if np.shape(values) != (len(table),):
        raise ValueError(f"{expression.code!r} must give one value for each row.")
    series = as_series(values)
    if series.hasnans:
        rows = format_rows(table.index, series.isna().to_numpy())
        raise ValueError(f"{expression.code!r} is undefined in {rows}.")
    return clean_column(series)


def _is_user_object(name: str, value: Any) -> bool:
    is_from_library = (
        value is FORMULA_BUILTINS.get(name)
        or value is np
        or value is pd
        or isinstance(value, np.ufunc | np.ndarray)
        or hasattr(value, STATEFUL)
    )
    return not is_from_library and (callable(value) or hasattr(value, "__dict__"))


def _in_local_time(columns: dict[str, CleanColumn], zone: Zone | None) -> dict[str, CleanColumn]:
    """Turn the dates that have a zone into the local time of this one, with no zone."""
    return {
        name: column if zone_of(column) is None else in_zone(in_zone(column, zone), None)
        for name, column in columns.items()
    }


def _equality_tests(nodes: list[ast.AST]) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Yield the two sides of each ==, != and isin."""
    for node in nodes:
        match node:
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                yield left, right
            case ast.Call(func=ast.Attribute(value=left, attr="isin" | "eq" | "ne"), args=[right]):
                yield left, right


def _columns_that_may_be_missing(tree: ast.expr, columns: list[str]) -> list[str]:
    """List the columns whose missing values the code deals with itself."""
    handled: set[str | None] = set()
    for node in ast.walk(tree):
        match node:
            case ast.Call() if _handles_missing_values(node):
                handled.update(column_named_by(part, columns) for part in ast.walk(node))
            case ast.Compare(left=left, comparators=[right]) if ast.dump(left) == ast.dump(right):
                # x == x is a common test for NaN.
                handled.add(column_named_by(left, columns))
    return [name for name in columns if name in handled]


def _handles_missing_values(call: ast.Call) -> bool:
    match call.func:
        case ast.Attribute(attr=name) | ast.Name(id=name) if name in _MISSING_VALUE_FUNCTIONS:
            return True
    # Pandas' string methods take the value for missing text as na=.
    return any(keyword.arg == "na" for keyword in call.keywords)
