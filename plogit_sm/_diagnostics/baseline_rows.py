"""Chooses the rows of a Table 1 from what each column holds: a mean, or some percentages."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from .._data.columns.cleaning import clean_column, is_categorical, is_missing, sort_levels
from .._data.columns.levels import ObservedLevels
from .._formulas.model_spec import ModelSpec
from .._messages.formatting import format_value
from .._sums import Distinct

# A column with more levels than this is left out of the table.
_MAX_LEVELS = 100


@dataclass(frozen=True)
class CovariateContents:
    """What one column holds, in a form that adds up over partitions.

    Attributes
    ----------
    has_values, has_missing : bool
        Whether any value is known, and whether any is missing.
    has_dates : bool
        Whether it holds dates or durations.
    not_binary : bool
        Whether it holds anything but the numbers 0 and 1.
    levels : ObservedLevels or None
        The levels of a column of labels, or of one that stratifies a model.
    few_numbers : Distinct or None
        The values of a column of numbers that a model treats as a factor, as in ``C(x)``.
    """

    has_values: bool = False
    has_missing: bool = False
    has_dates: bool = False
    not_binary: bool = False
    levels: ObservedLevels | None = None
    few_numbers: Distinct | None = None


def column_contents(series: pd.Series, name: str, specs: list[ModelSpec]) -> CovariateContents:
    missing = is_missing(series)
    if missing.all():
        return CovariateContents(has_missing=True)
    series = series[~missing]
    column = clean_column(series)
    holds_labels = is_categorical(column)
    holds_numbers = not holds_labels and column.dtype.kind in "fib"
    factor_sizes = _factor_sizes(specs, name)
    levels = None
    few_numbers = None
    if holds_labels or any(name in spec.strata.columns for spec in specs):
        levels = ObservedLevels.of_series(series, column)
    elif holds_numbers and factor_sizes:
        most = max(factor_sizes)
        few_numbers = Distinct.of(pd.unique(column)[: most + 1].tolist(), most)
    return CovariateContents(
        has_values=True,
        has_missing=bool(missing.any()),
        has_dates=not holds_labels and not holds_numbers,
        not_binary=not holds_numbers or not np.isin(column, (0, 1)).all(),
        levels=levels,
        few_numbers=few_numbers,
    )


def _factor_sizes(specs: list[ModelSpec], name: str) -> set[int]:
    """Return the number of levels of each factor in the models that reads this column alone."""
    return {
        len(factor.levels)
        for spec in specs
        for factor in spec.formula.factors
        if factor.levels and factor.expression.columns == [name]
    }


@dataclass(frozen=True)
class Characteristic:
    """One row of the table.

    Attributes
    ----------
    column : str
    statistic : {"mean", "binary", "level", "missing"}
        The column's mean; or else the proportion of its values that are 1, that are one ``level``,
        or that are missing.
    level : object
    """

    column: str
    statistic: Literal["mean", "binary", "level", "missing"]
    level: Hashable = None

    @property
    def key(self) -> str:
        """Its label among the table's numbers, which is written as a coefficient's would be."""
        if self.statistic == "level":
            return f"{self.column}[{format_value(self.level)}]"
        return self.label(self.column)

    def label(self, name: str) -> str:
        """Its label for a reader, if its column is called ``name``."""
        if self.statistic == "level":
            return f"{name}: {format_value(self.level)}"
        return f"{name} missing" if self.statistic == "missing" else name


def characteristics_of(
    name: str, contents: CovariateContents, specs: list[ModelSpec], user_chose: bool
) -> list[Characteristic]:
    """Return the rows that describe one column. Dates, and very many levels, get none."""
    levels = _levels_to_list(name, contents, specs)
    characteristics = []
    if contents.has_dates:
        if user_chose:
            raise ValueError(
                f"{name!r} holds dates or durations. Make it a number, such as a year."
            )
    elif levels is None:
        if contents.has_values:
            characteristics = [Characteristic(name, "mean" if contents.not_binary else "binary")]
    elif len(levels) <= _MAX_LEVELS:
        characteristics = [Characteristic(name, "level", level) for level in levels]
    elif user_chose:
        raise ValueError(f"{name!r} has {len(levels):,} levels. Merge them, or leave it out.")
    if contents.has_missing:
        characteristics.append(Characteristic(name, "missing"))
    return characteristics


def _levels_to_list(
    name: str, contents: CovariateContents, specs: list[ModelSpec]
) -> list[Hashable] | None:
    """Return a column's levels if each is to have a row, or None if one row will describe it."""
    if contents.has_dates or not contents.not_binary:
        return None
    if contents.levels is not None:
        return contents.levels.labels
    if contents.few_numbers is not None:
        # A factor such as C(x > 2) has fewer levels than x has values, so x is still a number.
        numbers = contents.few_numbers.values or []
        if len(numbers) in _factor_sizes(specs, name):
            return sort_levels(numbers)
    return None
