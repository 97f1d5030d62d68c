"""Checks text and categorical columns, which may not hold what the user thinks.

`check_labels` looks for numbers that were read as text, for levels that differ only in spelling,
and for numbers that Stata or SPSS has mixed with value labels. `check_comparison` looks for tests
such as ``sex == 1`` that can never be true. Each gathers facts from the rows at hand, and judges
them once everyone's have been added up.
"""

import numbers
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.checks import check_totals, warn
from ..._messages.formatting import LABELS_SHOWN, Affected, did_you_mean, format_list
from ..._sums import First
from ...exceptions import DataWarning
from .cleaning import CleanColumn, holds_periods, is_categorical, is_numeric
from .levels import ObservedLevels, recode
from .table import ColumnTable

# A number as people write it, such as "1,234.5", "<0.01", "(12)", "$5" or "40%".
LOOKS_NUMERIC = re.compile(
    r"""[\s'"(<>=$€£+\-\u2212]*[.,]?\d[\d\s.,'\u2019_]*([eE][+-]?\d+)?[\s%$€£)"]*-?"""
)
# A rating scale may have labels on its ends alone; a measurement has more values than this.
_MAX_SCALE_POINTS = 11
# Text with more levels than this, and fewer than two rows for each, is hardly meant as a factor.
_MANY_LEVELS = 30
# A message takes its examples of a column's values from this many rows.
_EXAMPLE_ROWS = 99

_ValueKind = Literal["text", "numbers", "other"]


@dataclass(frozen=True)
class _LevelCounts:
    """How many rows have each level of a column, and which rows. It adds up over people.

    Attributes
    ----------
    levels : ObservedLevels
    counts : (levels,) int
    codes : (some rows,) int
        The levels of some rows, which include the first few of every level.
    index : Index
        The labels of those rows.
    """

    levels: ObservedLevels
    counts: Array
    codes: Array
    index: pd.Index

    @classmethod
    def of(cls, column: CleanColumn, index: pd.Index) -> "_LevelCounts":
        # The first bin takes the code -1.
        bins = np.bincount(column.codes + np.intp(1), minlength=len(column.categories) + 1)
        return cls(ObservedLevels.of(column), bins[1:], column.codes, index)

    def rows_with(self, is_chosen: Array) -> Affected:
        """Describe the rows that have the levels which a mask over the levels marks."""
        examples = Affected.rows(self.index, np.append(is_chosen, False)[self.codes])
        return Affected(int(self.counts[is_chosen].sum()), examples.labels)

    def _shortened(self) -> "_LevelCounts":
        """Keep only as many rows of each level as a message can show."""
        rows = pd.Series(self.codes).groupby(self.codes).head(LABELS_SHOWN).index
        return _LevelCounts(self.levels, self.counts, self.codes[rows], self.index[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        # Shortening takes time, so it waits until the rows would be sent to another process.
        short = self._shortened()
        return _LevelCounts, (short.levels, short.counts, short.codes, short.index)

    def __add__(self, other: "_LevelCounts") -> "_LevelCounts":
        levels = self.levels + other.levels
        left = self._shortened()
        right = other._shortened()
        counts = np.zeros(len(levels.labels), dtype=np.int64)
        codes = []
        for side in (left, right):
            new_codes = recode(np.arange(len(side.counts)), side.levels.labels, levels.labels)
            counts[new_codes] += side.counts
            codes.append(np.append(new_codes, -1)[side.codes])
        return _LevelCounts(levels, counts, np.concatenate(codes), left.index.append(right.index))


def check_labels(name: str, table: ColumnTable, as_factor: bool) -> None:
    """Check the levels of a column that arrived as text or as a categorical.

    ``as_factor`` says that the user plainly means a factor, as by writing ``C(name)``. Otherwise
    levels that look like numbers, or like the names of rows, are refused.
    """
    column = table.columns[name]
    if name in table.text_columns:
        check_totals(_judge_text, _LevelCounts.of(column, table.index), name, as_factor)
    elif name in table.declared_levels and not as_factor:
        counts = _LevelCounts.of(column, table.index)
        may_be_measurement = column.ordered or column.categories.dtype.kind == "f"
        declared = table.declared_levels[name]
        check_totals(_judge_value_labels, counts, name, declared, may_be_measurement)


def _judge_text(counts: _LevelCounts, name: str, as_factor: bool) -> None:
    levels = [str(level) for level in counts.levels.labels]
    if not as_factor:
        _refuse_numbers_as_text(name, levels, counts)
        _refuse_row_names(name, levels, counts)
    _warn_of_similar_levels(name, levels, counts)


def _refuse_numbers_as_text(name: str, levels: list[str], counts: _LevelCounts) -> None:
    numeric_levels = [level for level in levels if LOOKS_NUMERIC.fullmatch(level)]
    if len(numeric_levels) < max(2, len(levels) / 2):
        return
    # Two codes such as "0" and "1" give the same fit as a factor and as a number.
    if len(levels) <= 2 and all(level.isdigit() for level in levels):
        return
    # Bounds alone, such as "<=20" and ">50", are the labels of classes.
    if all(re.search("[<>]", level) for level in numeric_levels):
        return
    # Show the levels that kept the column from being read as numbers, or else all of them.
    is_shown = np.isnan(pd.to_numeric(np.array(levels, dtype=object), errors="coerce") * 1.0)
    if not is_shown.any():
        is_shown = np.array([LOOKS_NUMERIC.fullmatch(level) is not None for level in levels])
    examples = format_list(np.array(levels)[is_shown], most=3)
    raise ValueError(
        f"{name!r} holds numbers as text, such as {examples} in {counts.rows_with(is_shown)}. "
        "Convert it with pd.to_numeric, or read the file with the right decimal=, thousands= and "
        f"na_values=. For a factor, write C({name})."
    )


def _refuse_row_names(name: str, levels: list[str], counts: _LevelCounts) -> None:
    n_rows = counts.counts.sum()
    if len(levels) > max(_MANY_LEVELS, n_rows / 2):
        raise ValueError(
            f"{name!r} is text with {len(levels):,} different values in {n_rows:,} rows, such "
            f"as {format_list(levels[:3])}. Convert it to numbers, or write C({name}) for a factor."
        )


def _warn_of_similar_levels(name: str, levels: list[str], counts: _LevelCounts) -> None:
    by_spelling: dict[str, list[str]] = {}
    for level in levels:
        by_spelling.setdefault(plain_spelling(level), []).append(level)
    suspect = []
    for spelling, similar_levels in by_spelling.items():
        if len(similar_levels) > 1 or spelling == "":
            suspect += similar_levels
    if suspect:
        rows = counts.rows_with(np.isin(np.array(levels, dtype=object), suspect))
        warn(
            f"{name!r} has levels that are blank or differ only in spaces, case or encoding: "
            f"{format_list(suspect)}, in {rows}. They are kept apart. Tidy "
            "them with .str.strip(), or make the column categorical if this is intended.",
            DataWarning,
        )


def plain_spelling(level: str) -> str:
    """Remove differences of case, spacing and encoding, and any invisible characters."""
    words = unicodedata.normalize("NFKC", level).casefold().split()
    return "".join(filter(str.isprintable, " ".join(words)))


def _judge_value_labels(
    counts: _LevelCounts, name: str, declared: list[Any], may_be_measurement: bool
) -> None:
    """Stata and SPSS make a categorical of any numeric column in which some value has a label."""
    labels = [level for level in declared if isinstance(level, str)]
    n_numbers = sum(isinstance(level, numbers.Real) for level in declared)
    remedy = (
        "For a number, read the file with convert_categoricals=False, and set any codes for "
        f"missing values to NaN. For a factor, write C({name})."
    )
    if labels and n_numbers >= max(2, len(labels)):
        is_label = np.array([level in labels for level in counts.levels.labels], dtype=bool)
        message = (
            f"{name!r} mixes {n_numbers} numbers with the labels {format_list(labels, most=3)}, in "
            f"{counts.rows_with(is_label)}, so each value would be a level. {remedy}"
        )
        if n_numbers > _MAX_SCALE_POINTS:
            raise ValueError(message)
        warn(message, DataWarning)
    elif may_be_measurement and n_numbers > 2 * _MAX_SCALE_POINTS:
        message = f"{name!r} is a categorical of {n_numbers} numbers, each a level. {remedy}"
        warn(message, DataWarning)


@dataclass(frozen=True)
class _ComparedColumn:
    """What is known of a column that some code tests for equality. It adds up over people.

    Attributes
    ----------
    kinds : set
        The kinds of value that it can equal.
    other_kinds : set or None
        The same for the other side of the test, if that is a column too.
    levels : ObservedLevels or None
        Its levels, if it arrived as text.
    examples : First
        A few of its values.
    """

    kinds: set[_ValueKind]
    other_kinds: set[_ValueKind] | None
    levels: ObservedLevels | None
    examples: First[list[Any]]


def check_comparison(code: str, name: str, other: Any, table: ColumnTable) -> None:
    """Refuse ``code`` that tests a column against something that it can never equal.

    The ``other`` side of the test is a value, a collection of values, or a second column.
    """
    column = table.columns[name]
    if not len(column) or (is_categorical(column) and not len(column.categories)):
        return

    values = []
    other_kinds = None
    is_array = isinstance(other, np.ndarray | pd.Categorical | pd.arrays.DatetimeArray)
    if is_array and len(other) == len(column):
        other_kinds = _kinds_of_column(other)
    elif pd.api.types.is_list_like(other):
        values = list(other)
    else:
        values = [other]

    observed = declared = None
    if _holds_labels(column):
        declared = table.declared_levels.get(name)
        if declared is None:
            observed = ObservedLevels.of(column)
    compared = _ComparedColumn(
        kinds=_kinds_of_column(column),
        other_kinds=other_kinds,
        levels=observed,
        examples=First(list(pd.unique(column[:_EXAMPLE_ROWS])[:3])),
    )
    check_totals(_judge_comparison, compared, code, name, values, declared)


def _holds_labels(column: CleanColumn) -> bool:
    return is_categorical(column) and not holds_periods(column)


def _kind_of_value(value: object) -> _ValueKind:
    if isinstance(value, str):
        return "text"
    return "numbers" if isinstance(value, numbers.Number | np.bool_) else "other"


def _kinds_of_column(column: CleanColumn) -> set[_ValueKind]:
    if _holds_labels(column):
        return {_kind_of_value(level) for level in column.categories}
    if is_numeric(column):
        return {"numbers"}
    # Pandas itself reads text as a date or a duration.
    return {"other", "text"}


def _judge_comparison(
    column: _ComparedColumn, code: str, name: str, values: list[Any], declared: list[Any] | None
) -> None:
    levels = declared if column.levels is None else column.levels.labels
    comparison = f"{code!r} compares {name!r} with"
    if column.other_kinds is None:
        value_kinds = {_kind_of_value(value) for value in values}
        kinds_match = value_kinds <= {"other", *column.kinds}
    else:
        kinds_match = not column.kinds.isdisjoint(column.other_kinds)
    if not kinds_match:
        other = format_list(values) or "a column of another type"
        contents = format_list(levels or column.examples.value, most=8)
        raise ValueError(
            f"{comparison} {other}, which it can never equal: it holds {contents}. "
            "Compare it with values of that kind, or convert the column."
        )
    if levels is not None:
        _refuse_labelled_numbers(comparison, values, levels)
        _check_spelling(comparison, values, levels, are_declared=declared is not None)


def _refuse_labelled_numbers(comparison: str, values: list[Any], levels: list[Any]) -> None:
    """Refuse a test for a number that a value label may have replaced."""
    labels = [level for level in levels if isinstance(level, str)]
    absent = [
        value for value in values if _kind_of_value(value) == "numbers" and value not in levels
    ]
    if absent and labels:
        raise ValueError(
            f"{comparison} {format_list(absent)}, which one of its value labels may stand for: "
            f"{format_list(labels)}. Compare it with the label, or read the file with "
            "convert_categoricals=False."
        )


def _check_spelling(
    comparison: str, values: list[Any], levels: list[Any], are_declared: bool
) -> None:
    """Object to text that is nearly a level, or to a test in which no value is a level."""
    absent = [value for value in values if isinstance(value, str) and value not in levels]
    spellings = {plain_spelling(level) for level in levels if isinstance(level, str)}
    misspelt = [value for value in absent if value and plain_spelling(value) in spellings]
    # A test for the empty string alone is sound, even if no row is blank.
    matches_nothing = any(absent) and len(absent) == len(values)
    if not misspelt and not matches_nothing:
        return
    value = misspelt[0] if misspelt else absent[0]
    hint = did_you_mean(value, levels) or " Check the spelling."
    message = (
        f"{comparison} {value!r}, which is not among its values {format_list(levels, most=8)}."
        f"{hint}"
    )
    if misspelt or are_declared:
        raise ValueError(message)
    warn(message, DataWarning)
