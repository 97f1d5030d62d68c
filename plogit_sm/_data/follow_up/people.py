"""Links the rows that belong to one person, in order of time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.formatting import Affected
from ..columns.cleaning import CleanColumn, comparable_array


@dataclass
class People:
    """The person to whom each row belongs.

    Without ids every row is a person, and all the arrays are None.

    Attributes
    ----------
    labels : Index
        Each person's id, or failing ids each row's label in the data.
    codes : (rows,) int or None
        Each row's person, as a position in ``labels``.
    previous_row : (rows,) int or None
        The same person's row before this one in time, or -1 if there is none.
    first_row : (people,) int or None
        Each person's first row in time, which holds their baseline values.
    after_horizon : (rows,) bool or None
        Marks the rows that begin after the horizon, whose values do not matter.
    """

    labels: pd.Index
    codes: Array | None = None
    previous_row: Array | None = None
    first_row: Array | None = None
    after_horizon: Array | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def at_baseline(self, values: Any) -> Any:
        """Take each person's value from their first row: (rows,) to (people,)."""
        return values if self.first_row is None else values[self.first_row]

    def totals(self, values: Array) -> Array:
        """Add up each person's rows: (rows,) to (people,)."""
        return values if self.codes is None else np.bincount(self.codes, values, len(self))

    def broadcast_to_rows(self, values: Array) -> Array:
        """Give each row its person's value: (people,) to (rows,)."""
        return values if self.codes is None else values[self.codes]

    def is_first(self, size: int) -> Array:
        """Mark each person's first row, among ``size`` rows."""
        if self.previous_row is None:
            return np.ones(size, dtype=bool)
        return self.previous_row < 0

    def is_last(self, size: int) -> Array:
        """Mark each person's last row, among ``size`` rows."""
        is_last = np.ones(size, dtype=bool)
        if self.previous_row is not None:
            is_last[self.previous_row[self.previous_row >= 0]] = False
        return is_last

    def changes(self, column: CleanColumn) -> Array:
        """Mark the rows, up to the horizon, whose value differs from the person's row before."""
        if self.previous_row is None:
            return np.zeros(len(column), dtype=bool)
        values = comparable_array(column)
        previous_values = values[self.previous_row]
        changed = (self.previous_row >= 0) & (values != previous_values)
        if values.dtype.kind in "fmM":
            # NaN and NaT differ from themselves.
            changed &= ~(pd.isna(values) & pd.isna(previous_values))
        if self.after_horizon is not None:
            changed &= ~self.after_horizon
        return changed

    def require_constant(self, label: str, column: CleanColumn, remedy: str) -> None:
        """Refuse a column that changes within a person. ``label`` names it in the error."""
        changed = self.changes(column)
        if changed.any():
            raise ValueError(
                f"{label} changes within a person, for {self.describe(changed)}. {remedy}"
            )

    def affected(self, bad: Array) -> Affected:
        """Return the people, or failing ids the rows, that a mask over the rows marks."""
        if self.codes is None:
            return Affected.rows(self.labels, bad)
        return Affected.ids(self.labels[np.unique(self.codes[bad])])

    def describe(self, bad: Array) -> str:
        """Name those who are `affected`, for a message."""
        return str(self.affected(bad))


def identify_people(ids: pd.Series | None, entry: Array | None, index: pd.Index) -> People:
    """Group rows by their ``ids``, and order each person's rows by their ``entry`` times."""
    if ids is None:
        return People(index)
    codes, distinct_ids = pd.factorize(ids)
    # Sort by person, and within a person by time.
    order = np.argsort(codes, kind="stable") if entry is None else np.lexsort([entry, codes])
    continues_person = np.zeros(len(codes), dtype=bool)
    continues_person[1:] = codes[order[1:]] == codes[order[:-1]]
    later_positions = continues_person.nonzero()[0]
    previous_row = np.full(len(codes), -1)
    previous_row[order[later_positions]] = order[later_positions - 1]
    people = People(
        labels=pd.Index(distinct_ids, name=ids.name),
        codes=codes,
        previous_row=previous_row,
        first_row=order[~continues_person],
    )
    if entry is None and continues_person.any():
        raise ValueError(
            f"There are several rows for {people.describe(previous_row >= 0)}. Pass entry= to say "
            "when each row starts, or groups= if they are different people in one cluster."
        )
    return people
