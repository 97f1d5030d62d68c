"""The history terms: lag, cumulative, consecutive and at_entry.

Each takes a value for every period, person by person and in order of time. Below, x_k is that
value in a person's period k, counted from 0.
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
from ..._data.expressions.syntax import is_history_term, parse_or_none, shown
from ..._types import Namespace

# The signatures as users write them.
_SIGNATURES: dict[str, Callable[..., None]] = {
    "lag": lambda x, periods=1, fill=None: None,
    "cumulative": lambda x, periods=None: None,
    "consecutive": lambda condition: None,
    "at_entry": lambda x: None,
}


@dataclass(frozen=True)
class HistoryTerm:
    """A call of a history ``function`` on the code ``argument``."""

    code: str
    function: str
    argument: str
    periods: int | None
    fill: Any

    @classmethod
    def read(cls, call: ast.Call, namespace: Namespace) -> "HistoryTerm":
        code = shown(ast.unparse(call))
        function = ast.unparse(call.func)
        signature = inspect.signature(_SIGNATURES[function])
        try:
            keywords = {str(keyword.arg): keyword.value for keyword in call.keywords}
            given = signature.bind(*call.args, **keywords)
        except TypeError as error:
            raise ValueError(f"{code!r} must have the form {function}{signature}.") from error
        given.apply_defaults()
        argument, *_ = given.arguments.values()
        periods = _constant(given.arguments.get("periods"), code, namespace)
        whole = isinstance(periods, int | np.integer) and not isinstance(periods, bool)
        if (periods is not None or function == "lag") and not (whole and periods >= 1):
            raise ValueError(
                f"In {code!r}, periods must be a whole number, 1 or more: a history term looks "
                "only at earlier periods."
            )
        fill = _constant(given.arguments.get("fill"), code, namespace)
        return cls(code, function, ast.unparse(argument), periods, fill)

    def constant(self, namespace: Namespace) -> Any:
        """Evaluate an argument that reads no column, as in ``cumulative(1)``."""
        return _constant(parse_or_none(self.argument), self.code, namespace)

    def values(self, x: pd.Series, before_entry: pd.Series, bounds: Array) -> pd.Series:
        """Evaluate the term in every period.

        Parameters
        ----------
        x : (periods,) Series
        before_entry : (people,) Series
            What ``lag`` gives before a person's first period, unless it has a fill.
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
            return pd.Series(_cumulative(self._numbers(x), person, k, self.periods))
        flags = self._numbers(x)
        if not (np.isin(flags, [0, 1]) | np.isnan(flags)).all():
            raise ValueError(
                f"{self.code!r} needs a condition that is true or false. Compare the column with "
                "something, as in consecutive(dose > 0)."
            )
        return pd.Series(_consecutive(flags, k))

    def _lag(self, x: pd.Series, before_entry: pd.Series, person: Array, k: Array) -> pd.Series:
        """Return x_{k - periods}."""
        assert self.periods is not None
        if self.fill is not None:
            if is_categorical(x) and self.fill not in x.cat.categories:
                x = _with_level(x, self.fill)
            elif isinstance(self.fill, str) and x.dtype.kind in "fiub":
                raise ValueError(f"In {self.code!r}, fill must be a number, as the values are.")
            keeps_type = is_categorical(x) or (x.dtype.kind == "b" and self.fill in (0, 1))
            if x.dtype.kind == "b" and not keeps_type:
                x = x.astype(float)
            before_entry = pd.Series([self.fill] * len(before_entry))
            before_entry = before_entry.astype(x.dtype) if keeps_type else before_entry
        earlier = np.arange(len(x)) - self.periods
        positions = np.where(k >= self.periods, earlier, len(x) + person)
        return pd.concat([x, before_entry]).take(positions)

    def _numbers(self, x: pd.Series) -> Array:
        known = ~is_missing(x)
        column = clean_column(x[known])
        if is_categorical(column) and column.categories.inferred_type in _NUMERIC:
            column = np.asarray(column, dtype=float)
        if column.dtype.kind not in "fiub":
            raise ValueError(
                f"{self.code!r} needs numbers or a condition, but {self.argument!r} holds neither. "
                "Compare it with one of its values, using ==."
            )
        values = np.full(len(x), np.nan)
        values[known] = column
        return values


_NUMERIC = ("integer", "floating", "boolean")


def history_calls(tree: ast.AST | None) -> Iterator[ast.Call]:
    """Yield the calls of history terms in some code, the innermost first."""
    if tree is None:
        return
    for child in ast.iter_child_nodes(tree):
        yield from history_calls(child)
    if isinstance(tree, ast.Call) and is_history_term(tree):
        yield tree


def _constant(node: Any, code: str, namespace: Namespace) -> Any:
    if not isinstance(node, ast.expr):
        return node
    try:
        value = eval(ast.unparse(node), {"np": np}, namespace)
    except Exception as error:
        raise ValueError(f"In {code!r}, a constant could not be read: {error}.") from error
    if not pd.api.types.is_scalar(value):
        raise ValueError(f"In {code!r}, a constant must be a single value.")
    return value


def _with_level(x: pd.Series, level: Any) -> pd.Series:
    """Add a level to a factor. Text stays sorted, whichever of its levels these people have."""
    levels = x.cat.categories.tolist()
    is_sorted = not x.cat.ordered and levels == sort_levels(levels)
    x = x.cat.add_categories([level])
    return x.cat.reorder_categories(sort_levels([*levels, level])) if is_sorted else x


def _cumulative(x: Array, person: Array, k: Array, periods: int | None) -> Array:
    """Return the sum of x_j over max(k - periods, 0) <= j < k; NaN if one of them is missing."""
    here = np.arange(len(x))
    window_opens = here - (k if periods is None else np.minimum(k, periods))

    def over_window(values: Array) -> Array:
        # Totals run within a person, so that other people's values cost no digits.
        totals = pd.Series(values).groupby(person).cumsum().to_numpy()
        earlier = np.where(k > 0, np.roll(totals, 1), 0)
        return earlier - earlier[window_opens]

    sums = over_window(np.nan_to_num(x))
    # A window of zeros must equal 0, and not a rounding error.
    sums[over_window(1.0 * (x != 0)) == 0] = 0
    return np.where(over_window(1.0 * np.isnan(x)) > 0, np.nan, sums)


def _consecutive(holds: Array, k: Array) -> Array:
    """Return the largest m <= k for which x_{k - m}, ..., x_{k - 1} all hold.

    It is NaN if the run goes back to a period in which the condition is missing.
    """
    here = np.arange(len(holds))
    held_before = np.where(k > 0, np.roll(holds, 1), 0)
    run_begins = np.maximum.accumulate(np.where(held_before == 1, 0, here))
    return np.where(np.isnan(held_before[run_begins]), np.nan, here - run_begins)
