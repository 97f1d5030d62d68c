"""Finds out which columns a subset, a rule or another column depends on.

Warnings need this. For example, a plan that sets ``dose`` but not a column ``dose_squared`` gives a
wrong answer, and only the data can show that the two are related. The tests look for a few exact
patterns in a sample of rows. True is good evidence, but False means only that none was found.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._sums import RowSample, evenly_spaced, stacked
from .columns.cleaning import (
    CleanColumn,
    clean_column,
    comparable_array,
    is_categorical,
    is_numeric,
)
from .expressions.rules import Rule, apply_rule

# Values with at most this many levels are sampled, and examined, level by level.
FEW_LEVELS = 10
SAMPLED_ROWS = 4_000
# A numeric column with at most this many values can serve as a factor.
_MAX_FACTOR_LEVELS = 100
# A rule is called many times, so it gets few rows.
_ROWS_FOR_RULE = 500
# A pattern counts only if, by chance alone, at least this many rows would break it.
_MIN_CHANCE_VIOLATIONS = 5
# A regression fits exactly if its residuals have less than this share of the column's spread.
_EXACT_FIT = 1e-6
# The only key of a `SampleByLevel` whose values have many levels.
_ALL_LEVELS = None
# What ``infer_dtype`` says of a column of labels.
_LABEL_TYPES = ("string", "categorical")


@dataclass(frozen=True)
class SampleByLevel:
    """A sample of some values and columns, in which even a rare level of the values shows.

    It adds up over people.

    Attributes
    ----------
    by_level : dict
        A few thousand rows for each level, or for all together if there are many levels.
    """

    by_level: dict[Hashable, RowSample]

    @classmethod
    def of(cls, values: CleanColumn, columns: list[Any]) -> "SampleByLevel":
        keys = comparable_array(values)
        levels = _few_levels(keys)
        sampled = [values, *columns]
        if levels is None:
            return cls({_ALL_LEVELS: RowSample.of(sampled, SAMPLED_ROWS)})
        by_level = {
            level.item(): RowSample.of(sampled, SAMPLED_ROWS, rows=(keys == level).nonzero()[0])
            for level in levels
        }
        return cls(by_level)

    def rows(self) -> tuple[Any, ...]:
        """Return the sampled values, and then each of the sampled columns."""
        return stacked(self.by_level.values())


def _few_levels(values: Array) -> Array | None:
    """Return the sorted levels other than NaN, unless there are none or many."""
    # The first rows are usually enough to show that there are many. One level may be NaN.
    if len(pd.unique(values[:SAMPLED_ROWS])) > FEW_LEVELS + 1:
        return None
    levels = pd.unique(values)
    levels = np.sort(levels[~pd.isna(levels)])
    return levels if 0 < len(levels) <= FEW_LEVELS else None


def varies(column: CleanColumn) -> bool:
    """Whether any two values differ. NaN differs from itself."""
    values = comparable_array(column)
    return bool((values != values[:1]).any())


# The columns that a rule reads.


def columns_read_by_rule(rule: Rule, frame: pd.DataFrame) -> list[Hashable] | None:
    """Find the columns that a rule needs, by calling it without them.

    Return None if its values also come from elsewhere: the index, chance, or other data.
    """
    frame = frame.iloc[evenly_spaced(len(frame), _ROWS_FOR_RULE)]
    index_levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    if index_levels:
        frame = frame.reset_index(index_levels)
    expected = _try_rule(rule, frame)
    if not isinstance(expected, list) or len(expected) != len(frame):
        return None
    # If the values come from the columns alone, they follow the rows and not the index.
    reversed_rows = frame[::-1].set_axis(frame.index)
    if _try_rule(rule, reversed_rows) != expected[::-1]:
        return None
    return _needed_columns(rule, frame, expected, candidates=list(dict.fromkeys(frame.columns)))


def _needed_columns(
    rule: Rule, frame: pd.DataFrame, expected: list[Any], candidates: list[Any]
) -> list[Any]:
    """Find by bisection the candidates without which a rule does not give the expected values."""
    if _try_rule(rule, frame.drop(columns=candidates)) == expected:
        return []
    if len(candidates) <= 1:
        return candidates
    half = len(candidates) // 2
    in_first_half = _needed_columns(rule, frame, expected, candidates[:half])
    in_second_half = _needed_columns(rule, frame, expected, candidates[half:])
    return in_first_half + in_second_half


def _try_rule(rule: Rule, frame: pd.DataFrame) -> Any:
    """Return a rule's values as Python objects, or None if it fails."""
    try:
        return np.asarray(apply_rule(rule, frame)).tolist()
    except Exception:
        return None


# Whether some values are a function of some columns.


def find_determining_column(values: CleanColumn, frame: pd.DataFrame) -> list[Hashable] | None:
    """Find a column of which some varying values are a function. Return its name in a list."""
    if not varies(values):
        return None
    for name, series in frame.items():
        is_usable = is_numeric(series) or pd.api.types.infer_dtype(series) in _LABEL_TYPES
        if is_usable and not series.hasnans and is_function_of(values, [clean_column(series)]):
            return [name]
    return None


def is_recoding(first: CleanColumn, second: CleanColumn) -> bool:
    """Whether both columns vary, and either is a function of the other."""
    if not (varies(first) and varies(second)):
        return False
    return is_function_of(first, [second]) or is_function_of(second, [first])


def is_function_of(values: CleanColumn, columns: list[CleanColumn]) -> bool:
    """Whether the data show that ``values`` are a function of these columns.

    It sees any function of a few factors. Beyond those, it sees values with few levels that are
    defined by ranges of the columns, and values with many that rise or fall with one column.
    """
    sample = SampleByLevel.of(values, columns)
    has_few_levels = _ALL_LEVELS not in sample.by_level
    if has_few_levels and len(sample.by_level) == 1:
        return True
    if not columns:
        return False
    values, *columns = sample.rows()
    values = comparable_array(values)
    if _pattern_holds(_violations_of_factors, values, columns):
        return True
    count_violations = _violations_of_ranges if has_few_levels else _violations_of_trend
    return _pattern_holds(count_violations, values, columns)


def _pattern_holds(
    count_violations: Callable[[Array, list[CleanColumn]], int],
    values: Array,
    columns: list[CleanColumn],
) -> bool:
    """Whether no row breaks a pattern, although several do once the values are shuffled."""
    if count_violations(values, columns) > 0:
        return False
    shuffled = np.random.default_rng(0).permutation(values)
    return count_violations(shuffled, columns) >= _MIN_CHANCE_VIOLATIONS


def _violations_of_factors(values: Array, columns: list[CleanColumn]) -> int:
    """Count the rows whose value differs from another's with the same level of every factor."""
    combination = np.zeros(len(values), dtype=np.int64)
    for column in columns:
        codes, levels = pd.factorize(comparable_array(column))
        if len(levels) <= _MAX_FACTOR_LEVELS or is_categorical(column):
            # Renumbering after each factor keeps the codes below the number of rows.
            combination = pd.factorize(combination * len(levels) + codes)[0].astype(np.int64)
    example_row = np.empty(len(values), dtype=np.intp)
    example_row[combination] = np.arange(len(values))
    return int((values != values[example_row[combination]]).sum())


def _violations_of_ranges(values: Array, columns: list[CleanColumn]) -> int:
    """Count the rows that lie within the ranges, in every column, of another level's rows.

    The level with the most such rows is let off, since it may mean "everyone else".
    """
    counts = []
    for level in pd.unique(values):
        has_level = values == level
        intrudes = ~has_level
        for column in columns:
            x = comparable_array(column)
            if is_categorical(column):
                intrudes &= np.isin(x, x[has_level])
            else:
                intrudes &= (x >= x[has_level].min()) & (x <= x[has_level].max())
        counts.append(int(intrudes.sum()))
    return sum(counts) - max(counts)


def _violations_of_trend(values: Array, columns: list[CleanColumn]) -> int:
    """Count the steps against a rising or falling trend, along the column that has the fewest."""
    counts = []
    for column in columns:
        x = comparable_array(column)
        order = np.argsort(x)
        before = values[order[:-1]]
        after = values[order[1:]]
        n_against = min((after > before).sum(), (after < before).sum())
        is_tied = x[order[:-1]] == x[order[1:]]
        n_split_ties = (is_tied & (after != before)).sum()
        counts.append(int(n_against + n_split_ties))
    return min(counts)


# Whether one column was computed from another.


def is_derived_from(column: CleanColumn, source: CleanColumn, others: list[CleanColumn]) -> bool:
    """Whether, in a sample of rows, a column is a recoding, a power or a product of ``source``.

    A product may have any of the ``others`` as its second factor.
    """
    y = comparable_array(column)
    x = comparable_array(source)
    if not varies(y) or pd.isna(y).any() or pd.isna(x).any():
        return False
    levels = pd.unique(x)
    if len(levels) <= FEW_LEVELS:
        # A product with an indicator is 0 wherever the indicator is.
        return any(_is_constant_within(y, x == level) for level in levels)
    if is_function_of(column, [source]):
        return True
    if column.dtype.kind not in "fi" or source.dtype.kind not in "fi":
        return False
    multipliers = [other for other in others if is_numeric(other) and not pd.isna(other).any()]
    return _is_polynomial_or_product(y, x, multipliers)


def _is_constant_within(values: Array, is_inside: Array) -> bool:
    """Whether some rows all share a value, where chance would have given many of them another."""
    differs = values != values[is_inside][0]
    expected_by_chance = is_inside.sum() * differs.mean()
    return not differs[is_inside].any() and expected_by_chance >= 2 * _MIN_CHANCE_VIOLATIONS


def _is_polynomial_or_product(y: Array, x: Array, multipliers: list[Array]) -> bool:
    """Whether y = a cubic in x + sum_m b_m * x * multiplier_m exactly, by least squares."""
    standardised = (x - x.mean()) / x.std()
    cubic = np.vander(standardised, 4)
    products = [x * multiplier.astype(float) for multiplier in multipliers]
    design = np.column_stack([cubic, *products])
    if len(np.unique(x)) < 2 * design.shape[1]:
        # So many terms could fit anything.
        return False
    coefficients = np.linalg.lstsq(design, y, rcond=None)[0]
    residual = y - design @ coefficients
    return bool(residual.std() < _EXACT_FIT * y.std())
