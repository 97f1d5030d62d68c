"""Finds out what a subset, a rule or a column depends on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._sums import RowSample, spaced, stacked
from .columns.cleaning import CleanColumn, clean_column, comparable_array, is_categorical
from .expressions.rules import apply_rule

FEW_LEVELS = 10
_CELL_LEVELS = 100
_PROBED_ROWS = 500
SAMPLED_ROWS = 4_000
_MANY_LEVELS = None
# A pattern counts only if shuffling the values breaks it in this many rows.
_EVIDENCE = 5
_LABELS = ("string", "categorical")


@dataclass(frozen=True)
class SampleByLevel:
    """A few thousand rows for each level of some values, or in all if they have many levels.

    The tests below run on such a sample, in which a rare level still shows.
    """

    by_level: dict[Hashable, RowSample]

    @classmethod
    def of(cls, values: CleanColumn, columns: list[Any]) -> "SampleByLevel":
        keys = comparable_array(values)
        levels = pd.unique(keys[:SAMPLED_ROWS])
        if len(levels) <= FEW_LEVELS + 1:
            levels = pd.unique(keys)
        levels = np.sort(levels[levels == levels])
        if not 0 < len(levels) <= FEW_LEVELS:
            return cls({_MANY_LEVELS: RowSample.of([values, *columns], SAMPLED_ROWS)})
        return cls(
            {
                level.item(): RowSample.of(
                    [values, *columns], SAMPLED_ROWS, (keys == level).nonzero()[0]
                )
                for level in levels
            }
        )

    def rows(self) -> tuple[Any, ...]:
        """Return the values, and then the columns."""
        return stacked(self.by_level.values())


def columns_read_by_rule(
    rule: Callable[[pd.DataFrame], Any], frame: pd.DataFrame
) -> list[Hashable] | None:
    """Find the columns that a function needs, by calling it without them.

    None says that its values also come from elsewhere: the index, chance, or other data.
    """
    frame = frame.iloc[spaced(len(frame), _PROBED_ROWS)]
    if levels := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(levels)

    def values(rows: pd.DataFrame) -> list[Hashable] | None:
        try:
            return np.asarray(apply_rule(rule, rows)).tolist()
        except Exception:
            return None

    expected = values(frame)
    if not isinstance(expected, list) or len(expected) != len(frame):
        return None
    if values(frame[::-1].set_axis(frame.index)) != expected[::-1]:
        return None

    def needed(names: list[Any]) -> list[Any]:
        if values(frame.drop(columns=names)) == expected:
            return []
        half = len(names) // 2
        return needed(names[:half]) + needed(names[half:]) if half else names

    return needed(list(dict.fromkeys(frame.columns)))


def find_determining_column(values: CleanColumn, frame: pd.DataFrame) -> list[Hashable] | None:
    """Name a column that alone accounts for the values, if there is one."""
    for name, series in frame.items():
        plain = series.dtype.kind in "fiub" or pd.api.types.infer_dtype(series) in _LABELS
        if plain and not series.hasnans and is_function_of(values, [clean_column(series)]):
            return [name] if varies(values) else None
    return None


def varies(column: CleanColumn) -> bool:
    """Whether any two values differ; NaN differs from itself."""
    values = comparable_array(column)
    return bool((values != values[:1]).any())


def is_recoding(first: CleanColumn, second: CleanColumn) -> bool:
    """Whether either column is a recoding of the other."""
    varying = varies(first) and varies(second)
    return varying and (is_function_of(first, [second]) or is_function_of(second, [first]))


def is_function_of(values: CleanColumn, columns: list[CleanColumn]) -> bool:
    """Whether the data show that ``values`` are a function of these columns.

    It sees any function of a few factors, ranges of several columns, and a rising or falling
    function of one. False means only that none was found.
    """
    sample = SampleByLevel.of(values, columns)
    if len(sample.by_level) == 1 and _MANY_LEVELS not in sample.by_level:
        return True
    if not columns:
        return False
    few = _MANY_LEVELS not in sample.by_level
    values, *columns = sample.rows()
    own = comparable_array(values)
    shuffled = np.random.default_rng(0).permutation(own)
    return any(
        not breaks(own, columns) and breaks(shuffled, columns) >= _EVIDENCE
        for breaks in (_mixed_cells, _box_intruders if few else _turns)
    )


def _mixed_cells(values: Array, columns: list[CleanColumn]) -> int:
    """Count the rows that differ from another with the same levels of every factor."""
    cell = np.zeros(len(values), dtype=np.int64)
    for column in columns:
        codes, distinct = pd.factorize(comparable_array(column))
        if len(distinct) <= _CELL_LEVELS or is_categorical(column):
            cell = pd.factorize(cell * len(distinct) + codes)[0].astype(np.int64)
    example = np.empty(len(values), dtype=np.intp)
    example[cell] = np.arange(len(values))
    return int((values != values[example[cell]]).sum())


def _box_intruders(values: Array, columns: list[CleanColumn]) -> int:
    """Count the rows within the ranges of another value's; one value may take what is left."""
    counts = []
    for value in pd.unique(values):
        own = values == value
        inside = ~own
        for column in columns:
            x = comparable_array(column)
            if is_categorical(column):
                inside &= np.isin(x, x[own])
            else:
                inside &= (x >= x[own].min()) & (x <= x[own].max())
        counts.append(int(inside.sum()))
    return sum(counts) - max(counts)


def _turns(values: Array, columns: list[CleanColumn]) -> int:
    """Count the steps against the trend, along the column that has the fewest."""
    counts = []
    for x in map(comparable_array, columns):
        order = np.argsort(x)
        before, after, tied = values[order[:-1]], values[order[1:]], x[order[:-1]] == x[order[1:]]
        against = min((after > before).sum(), (after < before).sum())
        counts.append(int(against + (tied & (after != before)).sum()))
    return min(counts)


def is_derived_from(column: CleanColumn, source: CleanColumn, others: list[CleanColumn]) -> bool:
    """Whether, in a sample of rows, a column is a recoding, power or product of ``source``."""
    own, base = comparable_array(column), comparable_array(source)
    if not varies(own) or pd.isna(own).any() or pd.isna(base).any():
        return False
    levels = pd.unique(base)
    if len(levels) <= FEW_LEVELS:
        return any(_is_pinned(own, base == level) for level in levels)
    if is_function_of(column, [source]):
        return True
    factors = [other for other in others if other.dtype.kind in "fiub"]
    factors = [factor for factor in factors if not pd.isna(factor).any()]
    if column.dtype.kind not in "fi" or source.dtype.kind not in "fi":
        return False
    scaled = (base - base.mean()) / base.std()
    terms = np.column_stack([np.vander(scaled, 4), *(base * (1.0 * f) for f in factors)])
    if len(np.unique(base)) < 2 * terms.shape[1]:
        return False
    residual = own - terms @ np.linalg.lstsq(terms, own, rcond=None)[0]
    return bool(residual.std() < 1e-6 * own.std())


def _is_pinned(values: Array, inside: Array) -> bool:
    """Whether some rows all share a value, where chance would have given many another."""
    differs = values != values[inside][0]
    return not differs[inside].any() and inside.sum() * differs.mean() >= 2 * _EVIDENCE
