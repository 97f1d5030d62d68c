"""Array helpers shared by every layer."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy.sparse import csr_matrix

from ._progress import tick

Array = npt.NDArray[Any]
Rows = Array | slice
_SPARSE_PAYS = 8_000


def chunks(size: int, length: int) -> Iterator[slice]:
    """Cut ``range(size)`` into slices of at most ``length``."""
    for start in range(0, size, length):
        tick()
        yield slice(start, min(start + length, size))


def lazily(make: Callable[..., Callable[[Array], Array]], *args: Any) -> Callable[[Array], Array]:
    """Put off making a function until it is first called, since it may hold large tables."""
    made = cache(lambda: make(*args))
    return lambda positions: made()(positions)


def stable_order(codes: Array) -> Array:
    """Argsort non-negative integers, by radix sort where they are small enough."""
    if codes.size and codes.max() < 2**16:
        codes = codes.astype(np.uint16)
    return np.argsort(codes, kind="stable")


def run_starts(values: Array) -> Array:
    """Return the positions at which a new run of equal values begins."""
    changed = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed.nonzero()[0]


def runs(values: Array) -> Iterator[tuple[int, slice]]:
    """Yield each run of equal integers, with the slice that it fills."""
    bounds = [*run_starts(values).tolist(), len(values)]
    for start, stop in zip(bounds, bounds[1:], strict=False):
        yield int(values[start]), slice(start, stop)


def split_by(codes: Array) -> Iterator[tuple[int, Array]]:
    """Yield each non-negative code in ascending order, with its ascending positions."""
    if codes.size and codes.min() == codes.max():
        yield int(codes[0]), np.arange(len(codes))
        return
    order = stable_order(codes)
    for code, run in runs(codes[order]):
        yield code, order[run]


def running_total(values: Array) -> Array:
    """Cumulate along the last axis, starting from a column of zeros."""
    total = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=total[..., 1:])
    return total


def precise_running_total(values: Array) -> Array:
    """As `running_total`, by spans, so that rounding does not pass for a want of terms."""
    (n_rows, size), span = values.shape, int(np.sqrt(values.shape[1])) + 1
    padded = np.zeros((n_rows, size // span + 1, span))
    padded.reshape(n_rows, -1)[:, 1 : size + 1] = values
    np.cumsum(padded, axis=2, out=padded)
    padded += running_total(padded[:, :-1, -1])[:, :, None]
    return padded.reshape(n_rows, -1)[:, : size + 1]


def row_products(*factors: Array | None) -> Array:
    """Multiply rows x columns arrays into every product of their columns, the last fastest."""
    first, *others = (own for own in factors if own is not None)
    for own in others:
        first = np.einsum("na,nb->nab", first, own).reshape(len(first), -1)
    return first


def add_rows(total: Array, positions: Array, values: Array, distinct: bool = False) -> None:
    """Add each row of ``values`` to row ``positions[i]`` of ``total``; positions may repeat."""
    size = len(positions)
    if not size:
        return
    ascending = (positions[1:] > positions[:-1]).all()
    if ascending and positions[-1] - positions[0] == size - 1:
        total[positions[0] : positions[-1] + 1] += values
        return
    if ascending or distinct:
        if size == len(total):
            total += values.take(np.argsort(positions), axis=0)
        else:
            total[positions] = total.take(positions, axis=0) + values
        return
    order = stable_order(positions)
    starts = run_starts(positions[order])
    total[positions[order[starts]]] += segment_sums(np.ones((1, size)), order, starts, values)[0]


def segment_sums(weights: Array, order: Array, starts: Array, values: Array) -> Array:
    """Sum ``weights[r, i] * values[order[i]]`` over the segments of ``i`` that open at ``starts``.

    On large arrays a sparse product does this several times faster than ``np.add.reduceat``.
    """
    depth, size = weights.shape
    if depth * size * values.shape[1] < _SPARSE_PAYS:
        return np.add.reduceat(weights[:, :, None] * values[order], starts, axis=1)
    pointers = np.full(depth * len(starts) + 1, depth * size, dtype=np.int32)
    pointers[:-1] = (size * np.arange(depth)[:, None] + starts).ravel()
    columns = np.empty((depth, size), dtype=np.int32)
    columns[:] = order
    matrix = csr_matrix(
        (weights.ravel(), columns.ravel(), pointers), shape=(len(pointers) - 1, len(values))
    )
    return (matrix @ values).reshape(depth, len(starts), values.shape[1])


def count_at_risk(first: Array, last: Array, weight: Array | None, size: int) -> Array:
    """Total the weight of rows with ``first <= k < last``, for each ``k`` below ``size``."""
    leaving = np.bincount(last, weight, size + 1) - np.bincount(first, weight, size + 1)
    return np.cumsum(leaving[:0:-1])[::-1][:size]


Projector = Callable[[Array], Array]
# Gives rows x width for some of a piece's rows.
ColumnsOfRows = Callable[[Rows], Array]
