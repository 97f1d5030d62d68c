"""Tests whether the user's code is *row-wise*: whether each row's value comes from that row alone.

``np.log(x)`` is row-wise, and ``x - x.mean()`` and ``x.shift()`` are not. That cannot be read from
the code, so `probe` tries it: it evaluates the code again on chosen rows, and sees whether they
keep their values. Three parts of the package need different guarantees, and choose their rows
accordingly:

- A plan or new data can be put into a term only if a row keeps its value when it stands alone.
  See `keeps_values_alone`.
- A trial's models each see only some periods, so the order of the rows must not matter. A summary
  of a whole column is allowed there. See `probe_order`.
- A partition is evaluated without the others, so no other row may matter at all. See
  `evaluate_rowwise`.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import check_totals, deferred_checks
from ..._sums import RowSample, evenly_spaced
from ..columns.cleaning import is_numeric

# Gives the code's values on the rows at some positions, when it sees only those, in that order.
EvaluateRows = Callable[[Array], Array]
_EvaluateFrame = Callable[[pd.DataFrame], Any]

_RELATIVE_TOLERANCE = 1e-9
# So many rows of each partition are probed together with the others', up to a limit in all.
_ROWS_PER_PARTITION = 8
_MAX_POOLED_ROWS = 400
# A rule's frame may be wide, so extreme rows are looked for only in its first columns.
_MAX_PROBED_COLUMNS = 12


class ProbeResult(Enum):
    """Whether the probed rows kept their values, changed them, or could not be evaluated."""

    KEPT = auto()
    CHANGED = auto()
    FAILED = auto()


def probe(
    evaluate: EvaluateRows,
    expected: Array,
    selections: Iterable[Array],
    are_equal: Callable[[Array, Array], bool],
) -> ProbeResult:
    """Evaluate some code on each selection of rows, until one does not keep its values.

    Parameters
    ----------
    evaluate : callable
        Gives the values of the rows at some positions.
    expected : (rows, ...)
        The values that the rows had when all were evaluated together.
    selections : iterable of int arrays
        The positions to try.
    are_equal : callable
        Compares the new values of a selection with the expected ones.
    """
    try:
        kept = all(are_equal(evaluate(rows), expected[rows]) for rows in selections)
    except Exception:
        return ProbeResult.FAILED
    return ProbeResult.KEPT if kept else ProbeResult.CHANGED


def as_rows(values: Any, n_rows: int) -> Array:
    """Return a term's values as (rows, columns), with no columns if they are not one to a row."""
    if hasattr(values, "contrast"):
        # This is the box that C() puts around its data.
        values = values.data
    array = np.asarray(values)
    if array.ndim == 0:
        array = np.broadcast_to(array, n_rows)
    return array.reshape(n_rows, -1) if len(array) == n_rows else np.zeros((n_rows, 0))


def _equal_entries(values: Array, expected: Array) -> bool:
    """Compare two results of `as_rows`, which may hold labels and missing values."""
    if values.shape != expected.shape or not values.size:
        return False
    missing = pd.isna(values)
    if (missing != pd.isna(expected)).any():
        return False
    values = values[~missing]
    expected = expected[~missing]
    if values.dtype.kind in "fiu" and expected.dtype.kind in "fiu":
        return bool(np.allclose(values, expected, rtol=_RELATIVE_TOLERANCE, atol=0))
    return bool((values.astype(object) == expected.astype(object)).all())


def _rows_of_extremes(columns: Iterable[Array]) -> set[int]:
    """Find each column's lowest and highest row, on which a summary of the rest shows most."""
    return {int(row) for column in columns for row in (column.argmin(), column.argmax())}


# Terms that must be evaluated for plans and new data.


def keeps_values_alone(evaluate: EvaluateRows, values: Array, inputs: list[Array]) -> bool:
    """Whether each of the `extreme_rows` keeps its ``values`` when it is evaluated alone."""
    single_rows = [np.array([row]) for row in extreme_rows(values, inputs)]
    return probe(evaluate, values, single_rows, _equal_design_rows) is ProbeResult.KEPT


def extreme_rows(values: Array, inputs: list[Array]) -> list[int]:
    """List the rows in which a term's first column, or one of its ``inputs``, is extreme."""
    first_column = values.reshape(len(values), -1)[:, 0]
    return sorted(_rows_of_extremes([first_column, *inputs]))


def _equal_design_rows(values: Array, expected: Array) -> bool:
    """Compare on the scale of a row's largest entry, since a basis may have entries near 0."""
    return bool(np.abs(values - expected).max() <= _RELATIVE_TOLERANCE * np.abs(expected).max())


# Terms of a trial.


def probe_order(evaluate: EvaluateRows, n_rows: int, also_halve: bool) -> ProbeResult:
    """Probe some rows in a shuffled order and, with ``also_halve``, every second row.

    ``evaluate`` must return its values in the form of `as_rows`.
    """
    all_rows = np.arange(n_rows)
    try:
        expected = evaluate(all_rows)
    except Exception:
        return ProbeResult.FAILED
    if not expected.size:
        return ProbeResult.FAILED
    selections = [np.random.default_rng(0).permutation(all_rows)]
    if also_halve:
        selections.append(all_rows[::2])
    return probe(evaluate, expected, selections, _equal_entries)


# Code that is evaluated on partitions.


def evaluate_rowwise(label: str, compute: _EvaluateFrame, frame: pd.DataFrame) -> Any:
    """Return ``compute(frame)``. If the frame is a partition, refuse code that is not row-wise.

    The first, the last and the extreme rows are probed one at a time. A few more are probed at the
    end of the pass, together with those of the other partitions. ``label`` names the code.
    """
    values = compute(frame)
    queue = deferred_checks()
    if queue is None or not queue.enabled or not len(frame):
        return values
    expected = _in_order_of(frame, values)
    for row in _telling_rows(frame, expected):
        _require_rowwise(RowSample.of([frame, expected], 1, np.array([row])), label, compute)
    rows = evenly_spaced(len(frame), _ROWS_PER_PARTITION)
    sample = RowSample.of([frame, expected], _MAX_POOLED_ROWS, rows)
    check_totals(_require_rowwise, sample, label, compute)
    return values


def _telling_rows(frame: pd.DataFrame, values: Array) -> set[int]:
    inputs = [series.to_numpy() for _, series in frame.iloc[:, :_MAX_PROBED_COLUMNS].items()]
    columns = [*values.T[:1], *inputs]
    return {0, len(frame) - 1} | _rows_of_extremes(filter(is_numeric, columns))


def _require_rowwise(sample: RowSample, label: str, compute: _EvaluateFrame) -> None:
    """Probe a sample that holds some rows of a frame, and their expected values."""
    frame, expected = sample.columns
    evaluate = partial(_evaluate_rows, compute, frame)
    rows = np.arange(len(frame))
    if probe(evaluate, expected, [rows], _equal_entries) is ProbeResult.KEPT:
        # Code such as duplicated() agrees on distinct rows, though their copies may lie elsewhere.
        # Failing on copies is no fault, since sound code may need a unique index.
        twice = np.tile(rows, 2)
        if probe(evaluate, expected, [twice], _equal_entries) is not ProbeResult.CHANGED:
            return
    raise ValueError(
        f"{label} depends on other rows, or on random numbers, so it cannot be computed one "
        "partition at a time. Use fixed numbers in it, or make it a column of the Dask data frame "
        "first."
    )


def _evaluate_rows(compute: _EvaluateFrame, frame: pd.DataFrame, rows: Array) -> Array:
    chosen = frame.take(rows)
    values = _in_order_of(chosen, compute(chosen))
    if not values.size:
        raise ValueError("The code does not give one value for each row.")
    return values


def _in_order_of(frame: pd.DataFrame, values: Any) -> Array:
    """Apply `as_rows`, after lining up a Series with the frame's index."""
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        with suppress(ValueError):
            values = values.reindex(frame.index)
    return as_rows(values, len(frame))
