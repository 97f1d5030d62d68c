"""Refuses a user's code that would give other values on a partition than on all the rows."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._engine.arrays import spaced

_POOLED_ROWS = 400
_ROWS_OF_EACH = 8
_PROBED_COLUMNS = 12


def by_rows(label: str, compute: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
    """Compute a value for each row, and check that no other row had a say in it."""
    if not across.partitioned():
        return compute(frame)
    own = spaced(len(frame), _ROWS_OF_EACH)
    if not len(frame):
        values, seen = None, np.zeros((0, 1), dtype=object)
    else:
        values = compute(frame)
        seen = _aligned_rows(values, frame)
    sample = frame.iloc[own], seen[own] if len(seen) else seen
    pooled, expected = across.sampled(sample, _POOLED_ROWS)
    if not len(pooled):
        return compute(frame)
    with across.alone():
        agrees = _agrees(compute, pooled, expected) and all(
            _agrees(compute, frame.iloc[[row]], seen[[row]]) for row in _telling_rows(frame, seen)
        )
        if not len(frame):
            values = _emptied(compute(pooled))
    if not across.everywhere(agrees):
        raise ValueError(
            f"{label} depends on other rows than its own, or on chance, so it cannot be worked out "
            "one partition at a time. Use fixed numbers in it, or make it a column of the Dask "
            "data frame first."
        )
    return values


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


def _emptied(values: Any) -> Any:
    if hasattr(values, "contrast"):
        return type(values)(values.data[:0], values.contrast, values.levels)
    return values[:0] if np.ndim(values) else values


def _agrees(compute: Callable[[pd.DataFrame], Any], frame: pd.DataFrame, expected: Any) -> bool:
    try:
        found = _aligned_rows(compute(frame), frame)
    except Exception:
        return False
    return same_rows(found, expected)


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
    if not len(frame):
        return set()
    inputs = [own.to_numpy() for _, own in frame.iloc[:, :_PROBED_COLUMNS].items()]
    numeric = [own for own in (*values.T[:1], *inputs) if own.dtype.kind in "fiub"]
    extremes = (int(row) for own in numeric for row in (own.argmin(), own.argmax()))
    return {0, len(frame) - 1, *extremes}
