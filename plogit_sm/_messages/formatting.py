"""Undoes what Stata, SAS and SPSS files leave in a column.

The parts that errors and warnings have in common.
"""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array


def decode_bytes(value: object) -> Any:
    """Read bytes as text, and leave anything else."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


# The index of the one value that a plan gives to everyone.
PLAN_INDEX = pd.Index([0])


def python_scalar(value: object) -> Any:
    """Unwrap a NumPy scalar, so that it prints as users would type it."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def format_value(value: object) -> str:
    """Format a level or a time; whole numbers have no decimal point."""
    value = python_scalar(value)
    if isinstance(value, pd.Timestamp):
        value = value.tz_localize(None)
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.14g}" if isinstance(value, float) else str(decode_bytes(value))


def format_list(values: Iterable[object], most: int = 5, quote: bool = True, count: int = 0) -> str:
    """Show the first of some values, which may themselves be only the first of ``count``."""
    items = list(values)
    count = max(count, len(items))
    shown = ", ".join(
        repr(python_scalar(item)) if quote else format_value(item) for item in items[:most]
    )
    return shown if count <= most else f"{shown} and {count - most:,} more"


@dataclass(frozen=True)
class Affected:
    """How many rows or people something concerns, and the labels of the first few."""

    count: int
    labels: list[Any]
    people: bool = False

    @classmethod
    def rows(cls, index: pd.Index, mask: Array) -> "Affected":
        positions = mask.nonzero()[0]
        return cls(len(positions), list(index[positions[:5]]))

    @classmethod
    def ids(cls, labels: Any) -> "Affected":
        return cls(len(labels), list(labels[:5]), people=True)

    def __add__(self, other: "Affected") -> "Affected":
        return Affected(self.count + other.count, (self.labels + other.labels)[:5], self.people)

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        if self.people:
            return f"ids {format_list(self.labels, count=self.count)}"
        more = ", ..." if self.count > len(self.labels) else ""
        return f"{format_count(self.count, 'row')} (index {format_list(self.labels)}{more})"


def format_count(count: float | np.number, noun: str, plural: str | None = None) -> str:
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"


def format_rows(index: pd.Index, bad: Array) -> str:
    """Say how many rows a mask marks, and give the first few labels."""
    return "the plan" if index is PLAN_INDEX else str(Affected.rows(index, bad))


def did_you_mean(name: object, options: Iterable[object]) -> str:
    """Return " Did you mean ...?" if one of the options is close to the name."""
    known = {str(option).strip().lower(): option for option in options}
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    return f" Did you mean {known[close[0]]!r}?" if close else ""
