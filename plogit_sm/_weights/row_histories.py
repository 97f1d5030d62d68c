"""What every kind of estimated weight is made of.

A kind has three classes. Its `WeightRequest` is what the user writes. That reads some `WeightRows`, which
hold regressions and are saved. Fitting those gives its `Weights`, which hold arrays alone. A
`WeightModel` describes any kind, without its rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array


@dataclass(frozen=True)
class RowHistories:
    """Each row's previous row (None without ids), and the people that it stands for."""

    previous: Array | None
    counts: Array

    @cached_property
    def generations(self) -> list[Array]:
        """The rows that are second in their person's history, then third, and so on."""
        if self.previous is None:
            return []
        later = (self.previous >= 0).nonzero()[0]
        following = np.full(len(self.previous), -1)
        following[self.previous[later]] = later
        generations, rows = [], following[self.previous < 0]
        while len(rows := rows[rows >= 0]):
            generations.append(rows)
            rows = following[rows]
        return generations

    @cached_property
    def baseline(self) -> Array:
        """The first row of each row's person."""
        baseline = np.arange(len(self.counts))
        for rows in self.generations:
            baseline[rows] = baseline[np.asarray(self.previous)[rows]]
        return baseline

    def carried(self, values: Array) -> Array:
        """Total, for each row, the values of its person's earlier rows."""
        total = np.zeros(len(values))
        for rows in self.generations:
            before = np.asarray(self.previous)[rows]
            total[rows] = total[before] + values[before]
        return total

    def ahead(self, values: Array) -> Array:
        """Total, for each row, the values of its person's later rows."""
        total = np.zeros(values.shape)
        for rows in reversed(self.generations):
            total[np.asarray(self.previous)[rows]] = total[rows] + values[rows]
        return total
