"""Refuses a trial's terms that read other rows, as ``ldl.shift()`` does.

Each of a trial's models sees only the periods that it needs, so such a term would read the wrong
rows. A summary of a whole column, as in ``x - x.mean()``, takes no account of order or of people,
and is allowed. The test itself is `probe_order`, in `_data/expressions/rowwise.py`.
"""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import is_missing
from .._data.columns.table import ColumnTable
from .._data.expressions.expression import Expression
from .._data.expressions.rowwise import ProbeResult, as_rows, probe_order
from .._data.expressions.syntax import parse_expression
from .._data.source import DataSource
from .._types import Namespace

PROBED_ROWS = 2_000
# These are refused by name, since the probed rows may happen not to show their effect.
_METHODS_ACROSS_ROWS = {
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
    """Raise an error if an expression reads other rows. The message has ``shown`` for its code."""
    if expression.known_rowwise or not expression.columns:
        return
    if _calls_method_across_rows(expression) or (
        _probe_first_rows(expression, source, ids) is ProbeResult.CHANGED
    ):
        raise ValueError(
            f"{shown or expression.code!r} reads other rows of the data. A trial's models each "
            "see only some of a person's periods, so it would read the wrong ones. Write lag(x), "
            "cumulative(x), consecutive(condition) or at_entry(x), which read the whole history; "
            "or make it a column first."
        )


def is_row_function(code: str, examples: pd.DataFrame, namespace: Namespace) -> bool:
    """Whether some code can be evaluated on the ``examples``, and ignores their order."""
    source = DataSource(examples.copy())
    try:
        expression = source.register_expression(code, namespace)
        return _probe_first_rows(expression, source, ids=None) is ProbeResult.KEPT
    except ValueError:
        return False


def _calls_method_across_rows(expression: Expression) -> bool:
    nodes = ast.walk(parse_expression(expression.code, expression.columns))
    methods = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    return not methods.isdisjoint(_METHODS_ACROSS_ROWS)


def _probe_first_rows(expression: Expression, source: DataSource, ids: str | None) -> ProbeResult:
    if not set(expression.columns) <= set(source.names):
        return ProbeResult.FAILED
    table = _first_complete_rows(expression, source)
    # The real expression's transforms must not learn from these few rows.
    copy = replace(expression, transforms={})

    def evaluate(rows: Array) -> Array:
        return as_rows(copy.evaluate_unchecked(table.take(rows)), len(rows))

    # A summary by person does not depend on order, but changes when some of their rows are gone.
    return probe_order(evaluate, len(table), also_halve=ids in expression.columns)


def _first_complete_rows(expression: Expression, source: DataSource) -> ColumnTable:
    index = source.frame.index[:PROBED_ROWS]
    columns = {name: source.get_column(name).iloc[:PROBED_ROWS] for name in expression.columns}
    is_complete = np.ones(len(index), dtype=bool)
    for name, series in columns.items():
        if name not in expression.optional_columns:
            is_complete &= ~is_missing(series)
    table = ColumnTable({}, index[is_complete])
    for name, series in columns.items():
        table.add(name, series[is_complete])
    return table
