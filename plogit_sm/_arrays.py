"""Array helpers and type aliases that every layer shares."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.sparse import csr_matrix

from ._progress import tick

Array = npt.NDArray[Any]
# Some rows of an array, as their positions or as a slice.
Rows = Array | slice

# These two stand for matrices with a row for each row of data, which may be too large to hold.
# Each takes some rows and returns that part of its matrix. A projector's positions must ascend.
ColumnsOfRows = Callable[[Rows], Array]
Projector = Callable[[Array], Array]

# With fewer products than this, a sparse matrix takes longer to build than it saves.
_MIN_SPARSE_PRODUCTS = 8_000


class RowAndStepTotals(NamedTuple):
    """The two margins of some functions f_ik of row i and step k.

    Attributes
    ----------
    by_row : (functions, rows)
        ``sum_k f_ik``.
    by_step : (steps, functions, columns)
        ``sum_i f_ik q_i``, where q_i holds any columns of row i.
    """

    by_row: Array
    by_step: Array


def chunks(size: int, length: int) -> Iterator[slice]:
    """Cut ``range(size)`` into slices of at most ``length``."""
    for start in range(0, size, length):
        tick()
        yield slice(start, min(start + length, size))


def lazily(make: Callable[..., Projector], *args: Any) -> Projector:
    """Put off ``make(*args)`` until its result is first called, since it may hold large tables."""
    make_once = cache(lambda: make(*args))
    return lambda positions: make_once()(positions)


def stable_order(codes: Array) -> Array:
    """Argsort non-negative integers, keeping ties in their order."""
    if codes.size and codes.max() < 2**16:
        # NumPy sorts 16-bit integers by radix sort, which is much faster.
        codes = codes.astype(np.uint16)
    return np.argsort(codes, kind="stable")


def order_of_positive(codes: Array) -> Array:
    """Return the positions of the codes that are above zero, in ascending order of the codes."""
    return stable_order(codes)[np.count_nonzero(codes == 0) :]


def run_starts(values: Array) -> Array:
    """Return the positions at which a new run of equal values begins."""
    changed = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed.nonzero()[0]


def runs(values: Array) -> Iterator[tuple[int, slice]]:
    """Yield the value of each run of equal integers, with the slice that the run fills."""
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
    """Return ``total[..., k] = values[..., :k].sum()``, which has one more column than values."""
    total = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=total[..., 1:])
    return total


def precise_running_total(values: Array) -> Array:
    """Return the `running_total` of a matrix, with less rounding error.

    It adds within spans of about the square root of the length, and then across those spans.
    A Chebyshev expansion needs this, or it would add nodes in order to fit the rounding error.
    """
    n_rows, length = values.shape
    span = int(np.sqrt(length)) + 1
    by_span = np.zeros((n_rows, length // span + 1, span))
    by_span.reshape(n_rows, -1)[:, 1 : length + 1] = values
    np.cumsum(by_span, axis=2, out=by_span)
    span_totals = by_span[:, :-1, -1]
    by_span += running_total(span_totals)[:, :, None]
    return by_span.reshape(n_rows, -1)[:, : length + 1]


def row_products(*factors: Array | None) -> Array:
    """Return the Kronecker product of some matrices, row by row. A factor of None is skipped.

    Factors of the shapes (rows, A) and (rows, B) give (rows, A * B), with B's index the faster.
    """
    product, *others = (factor for factor in factors if factor is not None)
    for factor in others:
        product = np.einsum("na,nb->nab", product, factor).reshape(len(product), -1)
    return product


def add_rows(total: Array, positions: Array, values: Array, distinct: bool = False) -> None:
    """Add row i of ``values`` to row ``positions[i]`` of ``total``, as a faster ``np.add.at``.

    Positions may repeat. A caller who knows that they are ``distinct`` saves a sort.
    """
    if not len(positions):
        return
    is_ascending = (positions[1:] > positions[:-1]).all()
    if is_ascending and positions[-1] - positions[0] == len(positions) - 1:
        # Consecutive rows need no copy.
        total[positions[0] : positions[-1] + 1] += values
        return
    if distinct and len(positions) == len(total):
        total += values.take(np.argsort(positions), axis=0)
        return
    if distinct or is_ascending:
        total[positions] = total.take(positions, axis=0) + values
        return
    order = stable_order(positions)
    starts = run_starts(positions[order])
    ones = np.ones((1, len(positions)))
    total[positions[order[starts]]] += segment_sums(ones, order, starts, values)[0]


def segment_sums(weights: Array, order: Array, starts: Array, values: Array) -> Array:
    """Sum ``weights[r, i] * values[order[i]]`` over each segment of consecutive i.

    Parameters
    ----------
    weights : (sets, n)
        Each row r is one set of weights.
    order : (n,)
    starts : (segments,)
        The first i of each segment.
    values : (rows, columns)

    Returns
    -------
    (sets, segments, columns)
    """
    n_sets, n = weights.shape
    n_columns = values.shape[1]
    if n_sets * n * n_columns < _MIN_SPARSE_PRODUCTS:
        return np.add.reduceat(weights[:, :, None] * values[order], starts, axis=1)

    # The same sums, as the product with a sparse matrix that has a row for each set and segment.
    n_sums = n_sets * len(starts)
    row_pointers = np.full(n_sums + 1, n_sets * n, dtype=np.int32)
    row_pointers[:-1] = (n * np.arange(n_sets)[:, None] + starts).ravel()
    column_indices = np.empty((n_sets, n), dtype=np.int32)
    column_indices[:] = order
    matrix = csr_matrix(
        (weights.ravel(), column_indices.ravel(), row_pointers), shape=(n_sums, len(values))
    )
    return (matrix @ values).reshape(n_sets, len(starts), n_columns)


def count_at_risk(first: Array, last: Array, weight: Array | None, size: int) -> Array:
    """Total the weight of the rows with ``first <= k < last``, for each ``k`` below ``size``."""
    net_exits = np.bincount(last, weight, size + 1) - np.bincount(first, weight, size + 1)
    # Adding from the end keeps the digits of the small risk sets there.
    return np.cumsum(net_exits[:0:-1])[::-1][:size]


def unit_vectors(size: int, positions: Array) -> Array:
    """Return the columns of an identity matrix at these positions."""
    vectors = np.zeros((size, len(positions)))
    vectors[positions, np.arange(len(positions))] = 1
    return vectors
