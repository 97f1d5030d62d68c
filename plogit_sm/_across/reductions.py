"""Counts, extremes, levels, samples and exact quantiles of all partitions' rows."""

import operator
from functools import partial
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

from .merging import added, stacked, thinned
from .run import agreed, partitioned

_Value = TypeVar("_Value")
_Array = npt.NDArray[Any]
_OFFERED_PIVOTS = 8_192
_MOST_PIVOTS = 200_000


def anywhere(mask: Any) -> bool:
    return agreed(bool(np.any(mask)), operator.or_)


def everywhere(mask: Any) -> bool:
    return agreed(bool(np.all(mask)), operator.and_)


def total(value: _Value) -> _Value:
    return agreed(value, added, likely=False)


def count(mask: Any) -> int:
    return total(int(np.count_nonzero(mask)))


def mean(values: _Array, weights: _Array | None = None) -> float:
    sums = (values.sum(), len(values)) if weights is None else (weights @ values, weights.sum())
    return float(np.divide(*total(sums)))


def first(value: _Value | None) -> _Value:
    """Return the first partition's value that is not None."""
    return agreed(value, _earlier)  # type: ignore[return-value]


def _earlier(left: Any, right: Any) -> Any:
    return right if left is None else left


def highest(values: _Array, initial: Any = None) -> Any:
    """Return the maximum along the first axis; ``initial`` if nobody has any values."""
    found = agreed(values.max(axis=0) if len(values) else None, partial(_extreme, np.maximum))
    return initial if found is None else found


def lowest(values: _Array, initial: Any = None) -> Any:
    found = agreed(values.min(axis=0) if len(values) else None, partial(_extreme, np.minimum))
    return initial if found is None else found


def _extreme(pick: np.ufunc, left: Any, right: Any) -> Any:
    return _earlier(left, right) if left is None or right is None else pick(left, right)


def varies(values: _Array) -> bool:
    """Whether any two values differ; NaN differs from itself."""
    return anywhere(values != first(values[0] if len(values) else None))


def union(values: _Array) -> _Array:
    """Return the ascending distinct values, of which there must be few."""
    return agreed(np.unique(values), np.union1d)


def distinct(values: list[Any], most: int) -> list[Any] | None:
    """Merge lists of distinct values in their order; None if there are too many."""
    return agreed(values if len(values) <= most else None, partial(_few_distinct, most))


def _few_distinct(most: int, left: list[Any] | None, right: list[Any] | None) -> list[Any] | None:
    both = None if left is None or right is None else list(dict.fromkeys(left + right))
    return both if both is not None and len(both) <= most else None


def joined(rows: _Value) -> _Value:
    """Put every partition's few rows together."""
    return agreed(rows, stacked, likely=False)


def sampled(rows: _Value, most: int) -> _Value:
    """Return at ``most`` this many rows, spread over the data. A tuple holds several columns."""
    return agreed(thinned(rows, most), partial(_sample, most), likely=False)


def _sample(most: int, left: Any, right: Any) -> Any:
    return thinned(stacked(left, right), most)


def ranked(values: _Array, ranks: Any) -> _Array:
    """Return the values that sorting would put at these positions."""
    ranks = np.asarray(ranks, dtype=np.int64)
    if not partitioned():
        return np.partition(values, ranks)[ranks]
    own, counts = np.unique(values, return_counts=True)
    before, found = np.append(0, np.cumsum(counts)), np.zeros(len(ranks), values.dtype)
    pending, spans = np.arange(len(ranks)), {(0, len(own))}
    # Each pass counts the values below some pivots, and leaves a far narrower span for each rank.
    for _ in range(64):
        offered = [thinned(own[slice(*span)], _OFFERED_PIVOTS // len(spans) + 8) for span in spans]
        pivots = agreed(np.unique(np.concatenate(offered)), _some_pivots, likely=False)
        starts, stops = np.searchsorted(own, pivots), np.searchsorted(own, pivots, "right")
        below, through = total((before[starts], before[stops]))
        at = np.searchsorted(through, ranks[pending], "right")
        hit = np.append(below, np.inf)[at] <= ranks[pending]
        found[pending[hit]], pending, at = pivots[at[hit]], pending[~hit], at[~hit]
        if not len(pending):
            return found
        spans = set(zip(np.append(0, stops)[at], np.append(starts, len(own))[at], strict=True))
    raise IndexError("There are fewer values than these ranks need.")


def _some_pivots(left: _Array, right: _Array) -> _Array:
    return thinned(np.union1d(left, right), _MOST_PIVOTS)


def quantiles(values: _Array, shares: Any, nearest: bool = False) -> _Array:
    """Return NumPy's quantiles, to the last bit: interpolated, or else the ``nearest`` values."""
    if not partitioned():
        return np.quantile(values, shares, method="nearest" if nearest else "linear")
    positions = (total(len(values)) - 1) * np.asarray(shares, dtype=float)
    if nearest:
        return ranked(values, np.around(positions))
    pairs = ranked(values, np.append(np.floor(positions), np.ceil(positions))).reshape(2, -1).T
    return np.array(list(map(np.quantile, pairs, positions % 1)))
