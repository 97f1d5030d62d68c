"""Adds up influence functions within independent units, holding only a batch at a time.

An array of units by times may not fit in memory. So an influence function is passed around as a
list of `RowInfluence`: each names some rows, and has a function that computes their values on
demand. A unit's influence function is the sum of all the values for all its rows.

See "The stacked sandwich" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, add_rows, chunks, stable_order
from .._likelihood.likelihood import RowInfluence

# Values are computed about this many at a time, so that they stay in the cache.
_CHUNK_CELLS = 2**18
# The rows of a cluster may lie far apart, so it takes a larger batch of clusters to fill a chunk.
_BATCH_CELLS = 2**22


@dataclass(frozen=True)
class Units:
    """The independent unit, a person or a cluster, to which each row belongs.

    Attributes
    ----------
    n_rows : int
    codes : (rows,) int or None
        Each row's unit. None means that every row is a unit.
    frequency : (rows,) or None
        How many identical units the row's unit stands for. Clusters have none.
    n_spanning : int
        The number of clusters, if each may have rows in any partition. Otherwise 0.
    """

    n_rows: int
    codes: Array | None = None
    frequency: Array | None = None
    n_spanning: int = 0

    @property
    def size(self) -> int:
        """The number of codes."""
        if self.codes is None:
            return self.n_rows
        return self.n_spanning or int(self.codes.max(initial=-1)) + 1

    @property
    def row_codes(self) -> Array:
        return np.arange(self.n_rows) if self.codes is None else self.codes

    @property
    def copies(self) -> Array:
        """How many independent units each code stands for."""
        copies = np.ones(self.size)
        if self.frequency is not None:
            copies[self.row_codes] = self.frequency
        return copies

    @property
    def count(self) -> float:
        """The number of independent units, with their copies."""
        return self.size if self.frequency is None else float(self.copies.sum())


class InfluenceStream:
    """A fixed order of the units, in which their influence functions are computed in batches.

    Parameters
    ----------
    units : Units
    preferred_order : list of arrays of rows
        Units are visited in the order in which these list their rows. If they are the rows of the
        likelihood's pieces, the scores are read from end to end, which is quickest.

    Attributes
    ----------
    n_units : int
    spans_partitions : bool
        A unit may have more rows in another partition, so its influence here is only a part.
    """

    def __init__(self, units: Units, preferred_order: list[Array]) -> None:
        self.n_units = units.size
        self.spans_partitions = bool(units.n_spanning)
        self._one_row_each = units.codes is None
        self._codes = _visiting_order(units, preferred_order)
        # A unit's rank is its place in that order.
        rank = np.empty(self.n_units, dtype=np.int32)
        rank[self._codes] = np.arange(self.n_units)
        self._rank_of_row = rank if units.codes is None else rank[units.codes]
        # A row with frequency f holds f times the influence of each of its f copies. Their squares
        # add up to its own square over f.
        self._scale = None if units.frequency is None else units.copies[self._codes] ** -0.5

    def reading_order(self, rows: Array) -> Array:
        """Return the order in which these rows, each of a different person, will be asked for."""
        if not self._one_row_each:
            return stable_order(self._rank_of_row[rows])
        # The ranks are distinct, so placing each row at its rank sorts them.
        slots = np.full(self.n_units, -1, dtype=np.int32)
        slots[self._rank_of_row[rows]] = np.arange(len(rows), dtype=np.int32)
        return slots if len(rows) == self.n_units else slots[slots >= 0]

    def batches(self, influence: list[RowInfluence], width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the codes of a batch of units, and their influence functions: (units, width)."""
        chunk_size = _rows_within(_CHUNK_CELLS, width)
        batch_size = chunk_size if self._one_row_each else _rows_within(_BATCH_CELLS, width)
        n_batches = -(-self.n_units // batch_size)
        parts = [
            _BatchedInfluence(part, self._rank_of_row, batch_size, n_batches) for part in influence
        ]
        for number, batch in enumerate(chunks(self.n_units, batch_size)):
            values = (chunk for part in parts for chunk in part.read(number, chunk_size))
            total = _add_by_unit(values, batch, width)
            if self._scale is not None:
                total *= self._scale[batch, None]
            yield self._codes[batch], total

    def by_unit(self, influence: list[RowInfluence], width: int) -> Array:
        """Return every unit's influence function, in the order of their codes: (units, width)."""
        result = np.empty((self.n_units, width))
        for codes, values in self.batches(influence, width):
            result[codes] = values
        return result


def _visiting_order(units: Units, preferred_order: list[Array]) -> Array:
    """Return the codes of the units whose rows are listed, in that order, and then the others."""
    codes = units.row_codes
    listed = np.concatenate([codes[:0], *preferred_order])
    if units.codes is None:
        is_unlisted = np.ones(units.size, dtype=bool)
        is_unlisted[listed] = False
        return np.concatenate([listed, is_unlisted.nonzero()[0]])
    place_in_list = np.full(units.size, len(listed))
    place_in_list[codes[listed]] = np.arange(len(listed))
    return np.argsort(place_in_list, kind="stable")


def _rows_within(n_cells: int, width: int) -> int:
    """Return how many rows of this width make about so many cells."""
    return max(n_cells // max(width, 32), 512)


class _BatchedInfluence:
    """One `RowInfluence`, with its rows sorted by the batch that holds their unit."""

    def __init__(
        self, influence: RowInfluence, rank_of_row: Array, batch_size: int, n_batches: int
    ) -> None:
        rows, self._values_at = influence
        self._ranks = rank_of_row[rows]
        batch_of_row = self._ranks // batch_size
        self._order = None
        if (batch_of_row[1:] < batch_of_row[:-1]).any():
            self._order = stable_order(batch_of_row)
            batch_of_row = batch_of_row[self._order]
        batches = np.arange(n_batches + 1, dtype=np.int32)
        self._starts: list[int] = np.searchsorted(batch_of_row, batches).tolist()

    def read(self, batch: int, chunk_size: int) -> Iterator[tuple[Array, Array]]:
        """Yield a batch's rows in chunks: the ranks of their units, and their values."""
        end = self._starts[batch + 1]
        for start in range(self._starts[batch], end, chunk_size):
            stop = min(start + chunk_size, end)
            positions = np.arange(start, stop) if self._order is None else self._order[start:stop]
            yield self._ranks[positions], self._values_at(positions)


def _add_by_unit(row_values: Iterator[tuple[Array, Array]], batch: slice, width: int) -> Array:
    """Add up chunks of values by the rank of their unit, which lies in ``batch``."""
    n_units = batch.stop - batch.start
    total = None
    for ranks, values in row_values:
        places = ranks - batch.start
        if total is None and np.array_equal(places, np.arange(n_units)):
            # This chunk has one row for each unit, in order, so it needs no copying.
            total = values
            continue
        if total is None:
            total = np.zeros((n_units, width))
        add_rows(total, places, values, distinct=np.bincount(places).max() == 1)
    return np.zeros((n_units, width)) if total is None else total


def influence_chunks(influence: list[RowInfluence], width: int) -> Iterator[tuple[Array, Array]]:
    """Yield chunks of rows with their values, (rows, width), without adding them by unit."""
    for rows, values_at in influence:
        for chunk in chunks(len(rows), _rows_within(_CHUNK_CELLS, width)):
            yield rows[chunk], values_at(np.arange(chunk.start, chunk.stop))


class RowLocator:
    """An index from rows to the pieces that hold them. A piece is any list of rows.

    Attributes
    ----------
    piece : (rows,) int
        The number of each row's piece, counted from 1. It is 0 for a row that is in none.
    position : (rows,) int
        Each row's position within its piece.
    """

    def __init__(self, pieces: list[Array], n_rows: int) -> None:
        self.piece = np.zeros(n_rows, dtype=np.int32)
        self.position = np.zeros(n_rows, dtype=np.int32)
        for number, rows in enumerate(pieces, start=1):
            self.piece[rows] = number
            self.position[rows] = np.arange(len(rows))

    def find(self, rows: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield a piece's index, which of ``rows`` it holds, and their positions in it."""
        piece = self.piece[rows]
        for index in np.bincount(piece)[1:].nonzero()[0].tolist():
            members = (piece == index + 1).nonzero()[0]
            yield index, members, self.position[rows[members]]

    def outside(self, rows: Array) -> Array:
        """Return which of ``rows`` are in no piece."""
        return (self.piece[rows] == 0).nonzero()[0]
