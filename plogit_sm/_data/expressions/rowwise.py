"""Refuses a user's code that would give other values on a partition than on all the rows."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import check_totals, deferred_checks
from ..._sums import RowSample, spaced

_POOLED_ROWS = 400
_ROWS_OF_EACH = 8
_PROBED_COLUMNS = 12


def by_rows(label: str, compute: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
    """Compute a value for each row, and check that no other row had a say in it.

    Some rows must keep their values when they stand alone, when they are repeated, and among other
    partitions' rows.
    """
    values = compute(frame)
    deferred = deferred_checks()
    if deferred is not None and deferred.enabled and len(frame):
        seen = _aligned_rows(values, frame)
        for row in _telling_rows(frame, seen):
            _require_agreement(RowSample.of([frame, seen], 1, np.array([row])), label, compute)
        sample = RowSample.of([frame, seen], _POOLED_ROWS, spaced(len(frame), _ROWS_OF_EACH))
        check_totals(_require_agreement, sample, label, compute)
    return values


def _require_agreement(
    sample: RowSample, label: str, compute: Callable[[pd.DataFrame], Any]
) -> None:
    if not _agrees(compute, *sample.columns) or _notices_copies(compute, *sample.columns):
        raise ValueError(
            f"{label} depends on other rows than its own, or on chance, so it cannot be worked out "
            "one partition at a time. Use fixed numbers in it, or make it a column of the Dask "
            "data frame first."
        )


def _bare(values: Any) -> Any:
    """Take values out of what ``C()`` puts around them."""
    return values.data if hasattr(values, "contrast") else values


def _aligned_rows(values: Any, frame: pd.DataFrame) -> Any:
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        with suppress(ValueError):
            values = values.reindex(frame.index)
    return as_rows(values, len(frame))


def as_rows(values: Any, n_rows: int) -> Any:
    """Return a term's values as (rows, columns), with no columns if they are not one to a row."""
    array = np.asarray(_bare(values))
    array = np.broadcast_to(array, n_rows) if not array.ndim else array
    return array.reshape(n_rows, -1) if len(array) == n_rows else np.zeros((n_rows, 0))


def _agrees(compute: Callable[[pd.DataFrame], Any], frame: pd.DataFrame, expected: Any) -> bool:
    try:
        found = _aligned_rows(compute(frame), frame)
    except Exception:
        return False
    return same_rows(found, expected)


def _notices_copies(
    compute: Callable[[pd.DataFrame], Any], frame: pd.DataFrame, expected: Any
) -> bool:
    """Code such as ``duplicated()`` agrees on distinct rows, though copies may lie elsewhere."""
    twice = pd.concat([frame, frame])
    try:
        found = _aligned_rows(compute(twice), twice)
    except Exception:
        # Sound code may need a unique index.
        return False
    return bool(found.size) and not same_rows(found, np.concatenate([expected, expected]))


def same_rows(found: Any, expected: Any) -> bool:
    if found.shape != expected.shape or not found.size:
        return False
    missing = pd.isna(found)
    if (missing != pd.isna(expected)).any():
        return False
    found, expected = found[~missing], expected[~missing]
    if found.dtype.kind in "fiu" and expected.dtype.kind in "fiu":
        return bool(np.allclose(found, expected, rtol=1e-9, atol=0))
    return bool((found.astype(object) == expected.astype(object)).all())


def _telling_rows(frame: pd.DataFrame, values: Any) -> set[int]:
    """Pick both ends, and the rows with extreme values or inputs."""
    inputs = [own.to_numpy() for _, own in frame.iloc[:, :_PROBED_COLUMNS].items()]
    numeric = [own for own in (*values.T[:1], *inputs) if own.dtype.kind in "fiub"]
    extremes = (int(row) for own in numeric for row in (own.argmin(), own.argmax()))
    return {0, len(frame) - 1, *extremes}


def extreme_rows(values: Array, inputs: list[Array]) -> list[int]:
    probed = [values.reshape(len(values), -1)[:, 0], *inputs]
    return sorted({int(row) for column in probed for row in (column.argmin(), column.argmax())})


def keeps_values_alone(
    evaluate: Callable[[Array], Array], values: Array, inputs: list[Array]
) -> bool:
    """Test whether rows with extreme inputs or values keep their values when they stand alone."""
    for row in extreme_rows(values, inputs):
        try:
            alone = evaluate(np.array([row]))
        except ValueError:
            return False
        if np.abs(alone[0] - values[row]).max() > 1e-9 * np.abs(values[row]).max():
            return False
    return True
