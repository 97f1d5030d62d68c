"""The history terms, with which formulas and conditions read a person's earlier periods.

With x_k the value of the argument in a person's period k = 0, 1, ..., the terms in period k are:

    lag(x, periods)          x_{k - periods}
    cumulative(x, periods)   the sum of x_j over max(k - periods, 0) <= j < k
    consecutive(x)           the largest n <= k for which x_{k - n}, ..., x_{k - 1} are all true
    at_entry(x)              x_0

A washout of a year, for example, is ``consecutive(statin == 0) >= 12``. This module parses the
terms and does their arithmetic, and `history` evaluates their arguments.
"""

import ast
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import clean_column, is_categorical, is_missing, sort_levels
from ..._data.expressions.syntax import is_history_term, parse_or_none, restore_at_signs
from ..._types import Namespace

# These functions are never called. They give the signatures that users' calls must match.
_SIGNATURES: dict[str, Callable[..., None]] = {
    "lag": lambda x, periods=1, fill=None: None,
    "cumulative": lambda x, periods=None: None,
    "consecutive": lambda condition: None,
    "at_entry": lambda x: None,
}
_NUMERIC_CATEGORIES = ("integer", "floating", "boolean")


def history_calls(tree: ast.AST | None) -> Iterator[ast.Call]:
    """Yield the calls of history terms in some parsed code, the innermost first."""
    if tree is None:
        return
    for child in ast.iter_child_nodes(tree):
        yield from history_calls(child)
    if isinstance(tree, ast.Call) and is_history_term(tree):
        yield tree


@dataclass(frozen=True)
class HistoryTerm:
    """One call of a history function, such as ``lag(ldl, 2)``.

    Attributes
    ----------
    code : str
        The whole call, for messages.
    function : {"lag", "cumulative", "consecutive", "at_entry"}
    argument : str
        The code of its first argument, x.
    periods : int or None
        How far back ``lag`` or ``cumulative`` looks.
    fill : object
        What ``lag`` gives before a person's first period, or None for the default.
    """

    code: str
    function: str
    argument: str
    periods: int | None
    fill: Any

    @classmethod
    def from_call(cls, call: ast.Call, namespace: Namespace) -> "HistoryTerm":
        code = restore_at_signs(ast.unparse(call))
        function = ast.unparse(call.func)
        signature = inspect.signature(_SIGNATURES[function])
        keywords = {str(keyword.arg): keyword.value for keyword in call.keywords}
        try:
            bound = signature.bind(*call.args, **keywords)
        except TypeError as error:
            raise ValueError(f"{code!r} must have the form {function}{signature}.") from error
        bound.apply_defaults()

        periods = _evaluate_constant(bound.arguments.get("periods"), code, namespace)
        if periods is not None or function == "lag":
            _check_periods(periods, code)
        return cls(
            code=code,
            function=function,
            argument=ast.unparse(bound.args[0]),
            periods=periods,
            fill=_evaluate_constant(bound.arguments.get("fill"), code, namespace),
        )

    def constant_argument(self, namespace: Namespace) -> Any:
        """Evaluate an argument that reads no column, as in ``cumulative(1)``."""
        return _evaluate_constant(parse_or_none(self.argument), self.code, namespace)

    def evaluate(self, x: pd.Series, before_entry: pd.Series, bounds: Array) -> pd.Series:
        """Return the term's value in every period.

        Parameters
        ----------
        x : (periods,) Series
            The argument in every period, person by person and in order of time.
        before_entry : (people,) Series
            What ``lag`` gives before each person's first period, unless it has a `fill`.
        bounds : (people + 1,) int
            Person i has the positions ``bounds[i]:bounds[i + 1]``.
        """
        person = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        k = np.arange(len(x)) - bounds[person]
        if self.function == "at_entry":
            return x.take(bounds[person])
        if self.function == "lag":
            return self._lag(x, before_entry, person, k)
        if self.function == "cumulative":
            return pd.Series(_cumulative(self._as_numbers(x), person, k, self.periods))
        return pd.Series(_consecutive(self._as_zero_one(x), k))

    def _lag(self, x: pd.Series, before_entry: pd.Series, person: Array, k: Array) -> pd.Series:
        assert self.periods is not None
        if self.fill is not None:
            x = self._able_to_hold_fill(x)
            before_entry = pd.Series([self.fill] * len(before_entry))
            if is_categorical(x) or x.dtype.kind == "b":
                before_entry = before_entry.astype(x.dtype)
        # The values before entry are appended to x, so that one `take` can fetch either kind.
        earlier = np.arange(len(x)) - self.periods
        positions = np.where(k >= self.periods, earlier, len(x) + person)
        return pd.concat([x, before_entry]).take(positions)

    def _able_to_hold_fill(self, x: pd.Series) -> pd.Series:
        """Give x a type that can also hold the value `fill`."""
        if is_categorical(x):
            return x if self.fill in x.cat.categories else _with_level(x, self.fill)
        if isinstance(self.fill, str) and x.dtype.kind in "fiub":
            raise ValueError(f"In {self.code!r}, fill must be a number, as the values are.")
        if x.dtype.kind == "b" and self.fill not in (0, 1):
            return x.astype(float)
        return x

    def _as_numbers(self, x: pd.Series) -> Array:
        """Convert the argument to floats, with NaN where it is missing."""
        known = ~is_missing(x)
        column = clean_column(x[known])
        if is_categorical(column) and column.categories.inferred_type in _NUMERIC_CATEGORIES:
            column = np.asarray(column, dtype=float)
        if column.dtype.kind not in "fiub":
            raise ValueError(
                f"{self.code!r} needs numbers or a condition, but {self.argument!r} holds neither. "
                "Compare it with one of its values, using ==."
            )
        values = np.full(len(x), np.nan)
        values[known] = column
        return values

    def _as_zero_one(self, x: pd.Series) -> Array:
        values = self._as_numbers(x)
        if not (np.isin(values, [0, 1]) | np.isnan(values)).all():
            raise ValueError(
                f"{self.code!r} needs a condition that is true or false. Compare the column with "
                "something, as in consecutive(dose > 0)."
            )
        return values


def _evaluate_constant(node: Any, code: str, namespace: Namespace) -> Any:
    """Evaluate an argument that must be one value. A default is a value already."""
    if not isinstance(node, ast.expr):
        return node
    try:
        value = eval(ast.unparse(node), {"np": np}, namespace)
    except Exception as error:
        raise ValueError(f"In {code!r}, a constant could not be read: {error}.") from error
    if not pd.api.types.is_scalar(value):
        raise ValueError(f"In {code!r}, a constant must be a single value.")
    return value


def _check_periods(periods: Any, code: str) -> None:
    is_integer = isinstance(periods, int | np.integer) and not isinstance(periods, bool)
    if not is_integer or periods < 1:
        raise ValueError(
            f"In {code!r}, periods must be a whole number, 1 or more: a history term looks "
            "only at earlier periods."
        )


def _with_level(x: pd.Series, level: Any) -> pd.Series:
    """Add a level to a factor. Sorted levels stay sorted, whichever of them these people have."""
    levels = x.cat.categories.tolist()
    was_sorted = not x.cat.ordered and levels == sort_levels(levels)
    x = x.cat.add_categories([level])
    return x.cat.reorder_categories(sort_levels([*levels, level])) if was_sorted else x


def _cumulative(x: Array, person: Array, k: Array, periods: int | None) -> Array:
    """Return the sum of x_j over max(k - periods, 0) <= j < k, or NaN if any of them is missing.

    Without ``periods`` the sum is over all j < k. The arrays all have the shape (periods,).
    """
    window_length = k if periods is None else np.minimum(k, periods)
    window_start = np.arange(len(x)) - window_length

    sums = _window_sums(np.nan_to_num(x), person, k, window_start)
    # A window of zeros must sum to exactly 0, and not to a rounding error.
    all_zero = _window_sums((x != 0).astype(float), person, k, window_start) == 0
    sums[all_zero] = 0
    any_missing = _window_sums(np.isnan(x).astype(float), person, k, window_start) > 0
    sums[any_missing] = np.nan
    return sums


def _window_sums(values: Array, person: Array, k: Array, window_start: Array) -> Array:
    """Sum the values from each window's start up to, but not including, the present period."""
    # The running totals restart for each person, so that other people's values cost no precision.
    running_total = pd.Series(values).groupby(person).cumsum().to_numpy()
    total_before = np.where(k > 0, np.roll(running_total, 1), 0)
    return total_before - total_before[window_start]


def _consecutive(x: Array, k: Array) -> Array:
    """Return the largest n <= k for which x_{k - n}, ..., x_{k - 1} are all 1.

    It is NaN if that run of periods follows one in which x is missing.
    """
    position = np.arange(len(x))
    x_before = np.where(k > 0, np.roll(x, 1), 0)
    run_start = np.maximum.accumulate(np.where(x_before == 1, 0, position))
    return np.where(np.isnan(x_before[run_start]), np.nan, position - run_start)
