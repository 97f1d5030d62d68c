"""Streams influence functions over independent units, holding only a batch at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, add_rows, chunks, stable_order
from .._likelihood.likelihood import RowInfluence

_CHUNK_CELLS = 2**18
_BATCH_CELLS = 2**22


@dataclass(frozen=True)
class Units:
    """The independent unit, a person or a cluster, of each row.

    Without ``codes`` every row is one. Without clusters, a row's ``frequency`` makes it
    that many identical units. If ``spanning``, there are that many, and each may have rows in
    any partition.
    """

    n_rows: int
    codes: Array | None = None
    frequency: Array | None = None
    n_spanning: int = 0

    @property
    def size(self) -> int:
        return (
            self.n_rows
            if self.codes is None
            else self.n_spanning or int(self.codes.max(initial=-1)) + 1
        )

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
        """The number of independent units."""
        return self.size if self.frequency is None else float(self.copies.sum())


class InfluenceStream:
    """Adds up, for each unit, what several sources give for its rows.

    Units are visited in the order in which ``preferred`` lists their rows, so that with
    one row each a source is read from end to end.
    """

    def __init__(self, units: Units, preferred: list[Array]) -> None:
        self.size, codes = units.size, units.row_codes
        self.single, self.spanning = units.codes is None, bool(units.n_spanning)
        listed = np.concatenate([codes[:0], *preferred])
        if self.single:
            unlisted = np.ones(self.size, dtype=bool)
            unlisted[listed] = False
            self.codes = np.concatenate([listed, unlisted.nonzero()[0]])
        else:
            position = np.full(self.size, len(listed))
            position[codes[listed]] = np.arange(len(listed))
            self.codes = np.argsort(position, kind="stable")
        rank = np.empty(self.size, dtype=np.int32)
        rank[self.codes] = np.arange(self.size)
        self.rank = rank if self.single else rank[codes]
        # The copies' influences add up to the row's, and it is their squares that we want.
        self.scale = None if units.frequency is None else units.copies[self.codes] ** -0.5

    def ordered(self, rows: Array) -> Array:
        """Return the order in which to read these rows, each of a different person."""
        if not self.single:
            return stable_order(self.rank[rows])
        slots = np.full(self.size, -1, dtype=np.int32)
        slots[self.rank[rows]] = np.arange(len(rows), dtype=np.int32)
        return slots if len(rows) == self.size else slots[slots >= 0]

    def batches(self, sources: list[RowInfluence], width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the codes of some units, and their units x width influences."""
        length = max(_CHUNK_CELLS // max(width, 32), 512)
        batch = length if self.single else max(_BATCH_CELLS // max(width, 32), 512)
        edges = np.arange(-(-self.size // batch) + 1, dtype=np.int32)
        plans = []
        for rows, project in sources:
            rank = self.rank[rows]
            owner = rank // batch
            order = None if (owner[1:] >= owner[:-1]).all() else stable_order(owner)
            bounds = np.searchsorted(owner if order is None else owner[order], edges)
            plans.append((project, rank, order, bounds.tolist()))
        for index, units in enumerate(chunks(self.size, batch)):
            total, count = None, units.stop - units.start
            for project, rank, order, bounds in plans:
                for start in range(bounds[index], bounds[index + 1], length):
                    stop = min(start + length, bounds[index + 1])
                    positions = np.arange(start, stop) if order is None else order[start:stop]
                    places, values = rank[positions] - units.start, project(positions)
                    if total is None and np.array_equal(places, np.arange(count)):
                        total = values
                        continue
                    total = np.zeros((count, width)) if total is None else total
                    distinct = np.bincount(places).max() == 1
                    add_rows(total, places, values, distinct)
            total = np.zeros((count, width)) if total is None else total
            if self.scale is not None:
                total *= self.scale[units, None]
            yield self.codes[units], total

    def cross_products(self, terms: list[list[RowInfluence]], width: int) -> "Meat":
        """Total the products of the units' influences, each of which is a sum of some terms."""
        if self.spanning:
            return Meat(by_cluster=[self.by_unit(sources, width) for sources in terms])
        batches = zip(*(self.batches(sources, width) for sources in terms), strict=True)
        influences = ([influence for _, influence in batch] for batch in batches)
        return Meat(_products(len(terms), width, influences))

    def squares(self, sources: list[RowInfluence], width: int) -> "MeatDiagonal":
        """Total the squares of the units' influences."""
        if self.spanning:
            return MeatDiagonal(np.zeros(width), self.by_unit(sources, width))
        total = np.zeros(width)
        for _, influence in self.batches(sources, width):
            total += np.einsum("nm,nm->m", influence, influence)
        return MeatDiagonal(total)

    def by_unit(self, sources: list[RowInfluence], width: int) -> Array:
        """Return every unit's influence, in the order of their codes."""
        result = np.empty((self.size, width))
        for codes, influence in self.batches(sources, width):
            result[codes] = influence
        return result


@dataclass(frozen=True)
class Meat:
    """The meat of a sandwich. A unit's influence must be whole before it is multiplied.

    So clusters that span partitions keep theirs ``by_cluster``: (clusters, width) for each term.
    """

    of_whole_units: tuple[Array, Array] | None = None
    by_cluster: list[Array] | None = None

    def totals(self) -> tuple[Array, Array]:
        """Return those of the terms' sum (width, width), and of pairs (terms, terms, width)."""
        if self.by_cluster is None:
            assert self.of_whole_units is not None
            return self.of_whole_units
        influences = [term.copy() for term in self.by_cluster]
        return _products(len(influences), influences[0].shape[1], [influences])


@dataclass(frozen=True)
class MeatDiagonal:
    """The diagonal of `Meat`, for one term."""

    of_whole_units: Array
    by_cluster: Array | None = None

    def totals(self) -> Array:
        if self.by_cluster is None:
            return self.of_whole_units
        return np.einsum("nm,nm->m", self.by_cluster, self.by_cluster)


def _products(n_terms: int, width: int, batches: Iterable[list[Array]]) -> tuple[Array, Array]:
    result, between = np.zeros((width, width)), np.zeros((n_terms, n_terms, width))
    for influences in batches:
        total, *others = influences
        if width < n_terms:
            stacked = np.array([own.T for own in influences]).transpose(1, 0, 2)
            between += (stacked @ stacked.transpose(0, 2, 1)).transpose(1, 2, 0)
        else:
            for a, b in zip(*np.triu_indices(n_terms), strict=True):
                between[a, b] += np.einsum("nm,nm->m", influences[a], influences[b])
                between[b, a] = between[a, b]
        for influence in others:
            total += influence
        result += total.T @ total
    return result, between


def influence_chunks(sources: list[RowInfluence], width: int) -> Iterator[tuple[Array, Array]]:
    """Yield rows of the sample with what a source gives for them, in chunks."""
    for rows, project in sources:
        for part in chunks(len(rows), max(_CHUNK_CELLS // max(width, 32), 512)):
            yield rows[part], project(np.arange(part.start, part.stop))


class RowLocator:
    """Finds rows of the sample within the pieces that hold them."""

    def __init__(self, pieces: list[Array], n_rows: int) -> None:
        self.piece, self.position = np.zeros((2, n_rows), dtype=np.int32)
        for index, rows in enumerate(pieces, start=1):
            self.piece[rows], self.position[rows] = index, np.arange(len(rows))

    def find(self, rows: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield a piece, which of ``rows`` it holds, and their positions in it."""
        piece = self.piece[rows]
        for index in np.bincount(piece)[1:].nonzero()[0].tolist():
            members = (piece == index + 1).nonzero()[0]
            yield index, members, self.position[rows[members]]
