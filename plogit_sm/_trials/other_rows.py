"""Refuses a trial's terms that read other rows, as ``ldl.shift()`` does.

Each model sees only the periods that it needs, so such a term would read the wrong rows. A summary
of a whole column, as in ``x - x.mean()``, takes no account of order or of people, and is allowed.
"""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import is_missing
from .._data.columns.table import ColumnTable
from .._data.expressions.expression import Expression
from .._data.expressions.rowwise import as_rows, same_rows
from .._data.expressions.syntax import parse
from .._data.source import DataSource
from .._types import Namespace

PROBED_ROWS = 2_000
_ACROSS_ROWS = {
    "groupby",
    "shift",
    "diff",
    "pct_change",
    "roll",
    "rolling",
    "expanding",
    "ewm",
    "cumsum",
    "cumprod",
    "cummax",
    "cummin",
    "accumulate",
    "ffill",
    "bfill",
    "interpolate",
    "duplicated",
}


def refuse_other_rows(
    expression: Expression, source: DataSource, ids: str | None, shown: str | None = None
) -> None:
    if expression.known_rowwise or not expression.columns:
        return
    nodes = ast.walk(parse(expression.code, expression.columns))
    named = any(isinstance(node, ast.Attribute) and node.attr in _ACROSS_ROWS for node in nodes)
    if named or _reads_other_rows(expression, source, ids):
        raise ValueError(
            f"{shown or expression.code!r} reads other rows than its own. A trial's models each "
            "see only some of a person's periods, so it would read the wrong ones. Write lag(x), "
            "cumulative(x), consecutive(condition) or at_entry(x), which read the whole history; "
            "or make it a column first."
        )


def is_row_function(code: str, examples: pd.DataFrame, namespace: Namespace) -> bool:
    """Whether some code can be evaluated, and gives each row a value from that row alone."""
    source = DataSource(examples.copy())
    try:
        return _reads_other_rows(source.register_expression(code, namespace), source, None) is False
    except ValueError:
        return False


def _reads_other_rows(expression: Expression, source: DataSource, ids: str | None) -> bool | None:
    """Evaluate on some rows, and then on the same ones rearranged. None says that it failed."""
    if not set(expression.columns) <= set(source.names):
        return None
    table = _first_complete_rows(expression, source)
    probe = replace(expression, transforms={})

    def values(rows: Array) -> Array:
        return as_rows(probe.evaluate_unchecked(table.take(rows)), len(rows))

    everyone = np.arange(len(table))
    arrangements = [np.random.default_rng(0).permutation(everyone)]
    if ids in expression.columns:
        arrangements.append(everyone[::2])
    try:
        expected = values(everyone)
        if not expected.size:
            return None
        return not all(same_rows(values(rows), expected[rows]) for rows in arrangements)
    except (ValueError, TypeError, IndexError):
        return None


def _first_complete_rows(expression: Expression, source: DataSource) -> ColumnTable:
    columns = {name: source.get_column(name).iloc[:PROBED_ROWS] for name in expression.columns}
    complete = np.ones(min(len(source.rows), PROBED_ROWS), dtype=bool)
    for name, series in columns.items():
        if name not in expression.optional_columns:
            complete &= ~is_missing(series)
    table = ColumnTable({}, source.frame.index[:PROBED_ROWS][complete])
    for name, series in columns.items():
        table.add(name, series[complete])
    return table
