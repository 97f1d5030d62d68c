"""Values that add up over people: the value for two sets of people is the sum of their values.

Numbers and arrays add, flags and sets are joined, and None is zero. So do tuples, lists, dicts and
dataclasses of those, part by part: lists are not joined, and a key that a dict lacks is zero. The
classes here make other summaries add as well. A maximum needs `Range`, or maxima would be added.
"""

import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import numpy.typing as npt
import pandas as pd

_Array = npt.NDArray[Any]
_Value = TypeVar("_Value")


def add(left: Any, right: Any) -> Any:
    """Return the value for two sets of people together."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, set):
        return left | right
    if isinstance(left, bool | np.bool_) and isinstance(right, bool | np.bool_):
        return left or right
    if isinstance(left, dict):
        return {key: add(left.get(key), right.get(key)) for key in left | right}
    if type(left) in (tuple, list):
        return type(left)(add(a, b) for a, b in zip(left, right, strict=True))
    if isinstance(left, np.ndarray) and left.shape != right.shape:
        raise ValueError(f"Sums of the shapes {left.shape} and {right.shape} differ.")
    if isinstance(left, numbers.Number | np.bool_ | np.ndarray):
        return left + right
    if not is_dataclass(left):
        raise TypeError(
            f"A {type(left).__name__} does not add up over people. Return numbers in an array, a "
            "dict or a Tally. Use First only for a value that is the same for all people."
        )
    if hasattr(left, "__add__"):
        return left + right
    sums = {f.name: add(getattr(left, f.name), getattr(right, f.name)) for f in fields(left)}
    return replace(left, **sums)  # type: ignore[type-var]


@dataclass(frozen=True)
class First(Generic[_Value]):
    """A value of which one is enough: it is the same for all people, or any example will do."""

    value: _Value

    def __add__(self, other: "First[_Value]") -> "First[_Value]":
        return self


@dataclass(frozen=True)
class Range:
    """The extremes of some values along their first axis. Both are None if there are none."""

    lowest: Any = None
    highest: Any = None

    @classmethod
    def of(cls, values: _Array) -> "Range":
        return cls(values.min(axis=0), values.max(axis=0)) if len(values) else cls()

    def __add__(self, other: "Range") -> "Range":
        if self.lowest is None or other.lowest is None:
            return other if self.lowest is None else self
        return Range(np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest))

    @property
    def varies(self) -> bool:
        return bool(self.lowest != self.highest)


@dataclass(frozen=True)
class Distinct:
    """The distinct ``values`` in order of appearance, or None if there are more than ``most``."""

    values: list[Any] | None
    most: int

    @classmethod
    def of(cls, values: Iterable[Hashable], most: int) -> "Distinct":
        distinct = list(dict.fromkeys(values))
        return cls(distinct if len(distinct) <= most else None, most)

    def __add__(self, other: "Distinct") -> "Distinct":
        if self.values is None or other.values is None:
            return Distinct(None, self.most)
        return Distinct.of(self.values + other.values, self.most)


@dataclass(frozen=True)
class Lowest:
    """The ``size`` lowest of some values, in ascending order."""

    values: _Array
    size: int

    @classmethod
    def of(cls, values: _Array, counts: _Array, size: int) -> "Lowest":
        """Take each value as often as its count, which is at least 1."""
        rows = np.argpartition(values, size)[:size] if len(values) > size else slice(None)
        repeated = np.repeat(values[rows], np.minimum(counts[rows], size).astype(np.intp))
        return cls(np.sort(repeated)[:size], size)

    def __add__(self, other: "Lowest") -> "Lowest":
        return Lowest(np.sort(np.append(self.values, other.values))[: self.size], self.size)


@dataclass(frozen=True)
class Tally:
    """Sums for each of some keys, such as times or labels, which may differ between people.

    Attributes
    ----------
    keys : (k,)
        Ascending and distinct.
    sums : (columns, k) float
    """

    keys: _Array
    sums: _Array

    @classmethod
    def of(cls, keys: _Array, *columns: _Array | None) -> "Tally":
        """Total each column by key. A column of None counts the rows."""
        if keys.dtype.kind == "i" and len(keys) and 0 <= keys.min() <= keys.max() < 8 * len(keys):
            # Small whole numbers need no sorting.
            present = np.bincount(keys).nonzero()[0]
            sums = [np.bincount(keys, column)[present] for column in columns]
            return cls(present, np.array(sums, dtype=float))
        present, position = np.unique(keys, return_inverse=True)
        sums = [np.bincount(position, column, len(present)) for column in columns]
        return cls(present, np.array(sums, dtype=float))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally.of(np.append(self.keys, other.keys), *np.hstack([self.sums, other.sums]))

    def up_to(self, keys: _Array) -> _Array:
        """Total the sums whose key is at most each of these: (columns, len(keys))."""
        running = np.hstack([np.zeros((len(self.sums), 1)), self.sums.cumsum(axis=1)])
        return running[:, np.searchsorted(self.keys, keys, side="right")]

    def above(self, keys: _Array) -> _Array:
        """Total the sums whose key exceeds each of these, from the end so as to keep digits."""
        running = np.hstack([np.zeros((len(self.sums), 1)), self.sums[:, ::-1].cumsum(axis=1)])
        return running[:, len(self.keys) - np.searchsorted(self.keys, keys, side="right")]

    def dense(self, size: int) -> _Array:
        """Return the sums for the keys 0 to ``size - 1``: (columns, size)."""
        inside = self.keys < size
        sums = np.zeros((len(self.sums), size))
        sums[:, self.keys[inside]] = self.sums[:, inside]
        return sums


@dataclass(frozen=True)
class MeanAndSpread:
    """Weighted means, and sums of squares about them.

    Two sets with total weights W1 and W2, means m1 and m2, and sums of squares Q1 and Q2 add by
    Chan's formula::

        m = m1 + (m2 - m1) W2 / (W1 + W2)
        Q = Q1 + Q2 + (m2 - m1)^2 W1 W2 / (W1 + W2)

    Attributes
    ----------
    mass : (groups, 1)
    mean, squares : (groups, columns)
        Zero for a group of no mass.
    """

    total_weight: _Array
    mean: _Array
    squares: _Array

    @classmethod
    def of(cls, values: _Array, weights: _Array) -> "MeanAndSpread":
        """``values`` has the shape (rows, columns), and ``weights`` (groups, rows)."""
        mass = weights.sum(axis=1, keepdims=True)
        mean = weights @ values / np.where(mass > 0, mass, 1)
        squares = np.zeros(mean.shape)
        for start in range(0, len(values), 16_384):
            rows = slice(start, start + 16_384)
            squares += np.einsum(
                "gn,gnc->gc", weights[:, rows], (values[rows] - mean[:, None]) ** 2
            )
        return cls(mass, mean, squares)

    def __add__(self, other: "MeanAndSpread") -> "MeanAndSpread":
        mass = self.total_weight + other.total_weight
        share = other.total_weight / np.where(mass > 0, mass, 1)
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.total_weight * share
        return MeanAndSpread(mass, self.mean + gap * share, squares)

    @property
    def means(self) -> _Array:
        """The means, with NaN for a group of no mass."""
        return np.where(self.total_weight > 0, self.mean, np.nan)

    @property
    def variances(self) -> _Array:
        return self.squares / np.where(self.total_weight > 0, self.total_weight, np.nan)


@dataclass(frozen=True)
class RowSample:
    """An evenly spread sample of about ``most`` rows, out of ``n_rows``.

    Each of the ``columns`` is an array or a data frame.
    """

    columns: tuple[Any, ...]
    n_rows: int
    most: int

    @classmethod
    def of(cls, columns: Iterable[Any], most: int, rows: _Array | None = None) -> "RowSample":
        """Sample all the columns' rows, or those at some positions."""
        columns = tuple(columns)
        n_rows = len(columns[0] if rows is None else rows)
        chosen = evenly_spaced(n_rows, most) if rows is None else rows[evenly_spaced(n_rows, most)]
        return cls(tuple(_rows_of(column, chosen) for column in columns), n_rows, most)

    def __add__(self, other: "RowSample") -> "RowSample":
        n_rows = self.n_rows + other.n_rows
        share = min(self.most / max(n_rows, 1), 1)
        thinned = [RowSample.of(s.columns, int(np.ceil(share * s.n_rows))) for s in (self, other)]
        return RowSample(stacked(thinned), n_rows, self.most)


def evenly_spaced(size: int, most: int) -> _Array:
    """Return at most ``most`` positions, spread over ``range(size)``."""
    return np.linspace(0, size - 1, min(size, most)).astype(np.intp)


def stacked(samples: Iterable[RowSample]) -> tuple[Any, ...]:
    """Put the rows of several samples together, column by column."""
    return tuple(map(_concatenated, zip(*(sample.columns for sample in samples), strict=True)))


def _rows_of(column: Any, positions: _Array) -> Any:
    return column.take(positions) if isinstance(column, pd.DataFrame) else column[positions]


def _concatenated(pieces: tuple[Any, ...]) -> Any:
    first, *others = [piece for piece in pieces if len(piece)] or pieces[:1]
    if not others:
        return first
    if isinstance(first, pd.DataFrame):
        return pd.concat([first, *others])
    if isinstance(first, np.ndarray):
        return np.concatenate([first, *others])
    return pd.concat(map(pd.Series, [first, *others])).array
