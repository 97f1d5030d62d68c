"""Follow-up times, events, entries and people, checked and placed on the grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.formatting import Affected
from ..columns.cleaning import CleanColumn, comparable_array


@dataclass
class People:
    """Who each row belongs to.

    ``previous`` is the same person's row before it, or -1; ``baseline`` is each person's
    first row. Without ids every row is a person, and the arrays are None. ``late`` marks the
    rows that begin after the horizon, whose values do not matter.
    """

    labels: pd.Index
    codes: Array | None = None
    previous_row: Array | None = None
    first_row: Array | None = None
    after_horizon: Array | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def at_baseline(self, values: Any) -> Any:
        return values if self.first_row is None else values[self.first_row]

    def totals(self, values: Array) -> Array:
        return values if self.codes is None else np.bincount(self.codes, values, len(self))

    def broadcast_to_rows(self, values: Array) -> Array:
        """Give each row its person's value."""
        return values if self.codes is None else values[self.codes]

    def is_first(self, size: int) -> Array:
        return np.ones(size, dtype=bool) if self.previous_row is None else self.previous_row < 0

    def changes(self, column: CleanColumn) -> Array:
        """Mark the rows whose value differs from that in the person's row before."""
        if self.previous_row is None:
            return np.zeros(len(column), dtype=bool)
        values = comparable_array(column)
        changed = (self.previous_row >= 0) & (values != values[self.previous_row])
        if values.dtype.kind in "fmM":
            changed &= ~(pd.isna(values) & pd.isna(values[self.previous_row]))
        return changed if self.after_horizon is None else changed & ~self.after_horizon

    def is_last(self, size: int) -> Array:
        last = np.ones(size, dtype=bool)
        if self.previous_row is not None:
            last[self.previous_row[self.previous_row >= 0]] = False
        return last

    def affected(self, bad: Array) -> Affected:
        """Take the people, or failing ids the rows, that a mask over rows marks."""
        if self.codes is None:
            return Affected.rows(self.labels, bad)
        return Affected.ids(self.labels[np.unique(self.codes[bad])])

    def describe(self, bad: Array) -> str:
        return str(self.affected(bad))

    def require_constant(self, label: str, column: CleanColumn, remedy: str) -> None:
        changes = self.changes(column)
        if changes.any():
            raise ValueError(
                f"{label} changes within a person, for {self.describe(changes)}. {remedy}"
            )


def identify_people(ids: pd.Series | None, entry: Array | None, index: pd.Index) -> People:
    if ids is None:
        return People(index)
    codes, distinct = pd.factorize(ids)
    labels = pd.Index(distinct, name=ids.name)
    order = np.argsort(codes, kind="stable") if entry is None else np.lexsort([entry, codes])
    continues = np.append(False, codes[order[1:]] == codes[order[:-1]])[: len(codes)]
    previous = np.full(len(codes), -1)
    previous[order[continues]] = order[continues.nonzero()[0] - 1]
    people = People(labels, codes, previous, order[~continues])
    if entry is None and continues.any():
        raise ValueError(
            f"There are several rows for {people.describe(previous >= 0)}. Pass entry= to say when "
            "each row starts, or groups= if they are different people in one cluster."
        )
    return people
