"""Sums over a person's earlier or later rows, for data with several rows for each person."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array


@dataclass(frozen=True)
class RowHistories:
    """The links between the rows of each person, in the outcome's model.

    Attributes
    ----------
    previous_row : (rows,) int or None
        The same person's row before this one, or -1. It is None if every row is a person.
    counts : (rows,)
        How many people each row represents: its frequency, times its draws in a bootstrap.
    """

    previous_row: Array | None
    counts: Array

    @cached_property
    def later_rows(self) -> list[Array]:
        """The rows that come second in their person's history, then those that come third, etc."""
        previous_row = self.previous_row
        if previous_row is None:
            return []
        has_previous = (previous_row >= 0).nonzero()[0]
        next_row = np.full(len(previous_row), -1)
        next_row[previous_row[has_previous]] = has_previous
        by_rank: list[Array] = []
        rows = (previous_row < 0).nonzero()[0]
        while True:
            rows = next_row[rows]
            rows = rows[rows >= 0]
            if not len(rows):
                return by_rank
            by_rank.append(rows)

    @cached_property
    def first_row(self) -> Array:
        """The first row of each row's person."""
        first_row = np.arange(len(self.counts))
        for rows in self.later_rows:
            first_row[rows] = first_row[self._before(rows)]
        return first_row

    def total_of_earlier_rows(self, values: Array) -> Array:
        """Total, for each row, the ``values`` of its person's earlier rows."""
        total = np.zeros(values.shape)
        for rows in self.later_rows:
            before = self._before(rows)
            total[rows] = total[before] + values[before]
        return total

    def total_of_later_rows(self, values: Array) -> Array:
        """Total, for each row, the ``values`` of its person's later rows."""
        total = np.zeros(values.shape)
        for rows in reversed(self.later_rows):
            total[self._before(rows)] = total[rows] + values[rows]
        return total

    def _before(self, rows: Array) -> Array:
        assert self.previous_row is not None
        return self.previous_row[rows]
