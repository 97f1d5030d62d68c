"""Writes values, lists and counts of rows as they appear in messages and labels."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array

# A message gives the labels of at most this many rows or people.
LABELS_SHOWN = 5
# The index of the one value that a plan gives to everyone. It is recognised by its identity, and a
# message then speaks of "the plan", and not of row 0.
PLAN_INDEX = pd.Index([0])


def decode_bytes(value: object) -> Any:
    """Read bytes as text, and leave anything else as it is."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def python_scalar(value: object) -> Any:
    """Unwrap a NumPy scalar, so that it prints as users would type it."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def format_value(value: object) -> str:
    """Format a level or a time. A whole number has no decimal point, and a date no midnight."""
    value = python_scalar(value)
    if isinstance(value, pd.Timestamp):
        value = value.tz_localize(None)
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:.14g}"
    return str(decode_bytes(value))


def format_list(
    values: Iterable[object], most: int = LABELS_SHOWN, quote: bool = True, count: int = 0
) -> str:
    """List the first ``most`` values, as in "'a', 'b' and 3 more".

    If the values are themselves only the first few, ``count`` says how many there are in all.
    """
    items = list(values)
    count = max(count, len(items))
    if quote:
        shown = ", ".join(repr(python_scalar(item)) for item in items[:most])
    else:
        shown = ", ".join(format_value(item) for item in items[:most])
    return shown if count <= most else f"{shown} and {count - most:,} more"


def format_count(count: float | np.number, noun: str, plural: str | None = None) -> str:
    """Put a count before its noun, as in "1 row" and "1,200 rows"."""
    if count != 1:
        noun = plural or f"{noun}s"
    return f"{count:,.0f} {noun}"


def format_rows(index: pd.Index, bad: Array) -> str:
    """Describe the rows that a mask marks, as in "2 rows (index 4, 7)"."""
    return "the plan" if index is PLAN_INDEX else str(Affected.rows(index, bad))


@dataclass(frozen=True)
class Affected:
    """The rows or people that a message is about.

    It adds up over partitions, is false if there are none, and prints as "2 rows (index 4, 7)" or
    as "ids 4, 7".

    Attributes
    ----------
    count : int
        How many there are.
    labels : list
        The index labels, or the ids, of the first few.
    are_people : bool
        Whether they are people, and not rows.
    """

    count: int
    labels: list[Any]
    are_people: bool = False

    @classmethod
    def rows(cls, index: pd.Index, mask: Array) -> "Affected":
        positions = mask.nonzero()[0]
        return cls(len(positions), list(index[positions[:LABELS_SHOWN]]))

    @classmethod
    def ids(cls, labels: Any) -> "Affected":
        return cls(len(labels), list(labels[:LABELS_SHOWN]), are_people=True)

    def __add__(self, other: "Affected") -> "Affected":
        labels = self.labels + other.labels
        return Affected(self.count + other.count, labels[:LABELS_SHOWN], self.are_people)

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        if self.are_people:
            return f"ids {format_list(self.labels, count=self.count)}"
        more = ", ..." if self.count > len(self.labels) else ""
        return f"{format_count(self.count, 'row')} (index {format_list(self.labels)}{more})"


def did_you_mean(name: object, options: Iterable[object]) -> str:
    """Return " Did you mean ...?" if one of the options is close to the name, and otherwise ""."""
    by_spelling = {str(option).strip().lower(): option for option in options}
    closest = difflib.get_close_matches(str(name).lower(), by_spelling, n=1)
    return f" Did you mean {by_spelling[closest[0]]!r}?" if closest else ""
