"""The input to the likelihood: one entry for each row of data, never one for each person-interval.

A `Sample` has the rows' follow-up and weights, and their `Design`. That has the covariates, and
for a smooth time model the `TimeTerms`. Weights that change over time are `CellWeights`, which are
computed as they are needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array, split_by
from .._chebyshev.expansion import ChebyshevExpansion

# Modifiers with few distinct values get a time table for each value, which spares an axis of
# interpolation. Few is at most this many, or one value for each so many rows.
_FEW_VALUES = 32
_ROWS_PER_VALUE = 500
# A modifier is constant if its standard deviation is below this share of its mean.
_ROUNDING = 1e-13


class RowsWithTimeTable(NamedTuple):
    """Rows whose time terms at interval k are ``sum_d modifiers[i, d] * time_table[k, d]``.

    Attributes
    ----------
    rows : (rows,)
    modifiers : (rows, modifiers) or None
        The modifiers m, whose first column is ones. None stands for that column alone.
    time_table : (intervals, modifiers, time terms) or None
        The time terms s_kd. It is None under disjoint time.
    """

    rows: Array
    modifiers: Array | None
    time_table: Array | None


@dataclass(frozen=True)
class TimeTerms:
    """The columns of a smooth time model. Row i has, at interval k and in column c, the value::

        tables[pattern[i], k, c] * modifiers[i, interaction[c]]

    Attributes
    ----------
    tables : (patterns, intervals, time terms)
    interaction : (time terms,)
        For each column, the modifier that multiplies it. It is 0 for a term in time alone.
    pattern : (rows,) or None
        Which table each row uses. None means that there is only one.
    modifiers : (rows, modifiers) or None
        A column of ones, and then the covariates that interact with time. None stands for the
        column of ones alone.
    """

    tables: Array
    interaction: Array
    pattern: Array | None = None
    modifiers: Array | None = None

    def take(self, rows: Array) -> "TimeTerms":
        return replace(
            self, pattern=_take(self.pattern, rows), modifiers=_take(self.modifiers, rows)
        )

    def split(self, rows: Array, size: int) -> Iterator[RowsWithTimeTable]:
        """Split rows into sets that share a time table for the first ``size`` intervals.

        Each set keeps the order of ``rows``.
        """
        if self.pattern is None:
            yield from self._split_by_modifiers(rows, self.tables[0, :size])
            return
        for pattern, positions in split_by(self.pattern[rows]):
            yield from self._split_by_modifiers(rows[positions], self.tables[pattern, :size])

    def _split_by_modifiers(self, rows: Array, table: Array) -> Iterator[RowsWithTimeTable]:
        if self.modifiers is None:
            yield RowsWithTimeTable(rows, None, table[:, None, :])
            return
        modifiers = self.modifiers[rows]
        codes = _number_distinct_rows(modifiers)
        if codes is None:
            yield self._with_standardised_modifiers(rows, modifiers, table)
            return
        for _, alike in split_by(codes):
            # These rows have the same modifiers, which can therefore go into their table.
            multipliers = modifiers[alike[0], self.interaction]
            yield RowsWithTimeTable(rows[alike], None, (table * multipliers)[:, None, :])

    def _with_standardised_modifiers(
        self, rows: Array, modifiers: Array, table: Array
    ) -> RowsWithTimeTable:
        """Write each modifier as ``mean + sd * standardised``, and put mean and sd in the table."""
        mean = modifiers.mean(axis=0)
        sd = modifiers.std(axis=0)
        sd[sd <= _ROUNDING * np.abs(mean)] = 0
        standardised = (modifiers - mean) / np.where(sd > 0, sd, np.inf)
        standardised[:, 0] = 1
        # modifiers = standardised @ loadings
        loadings = np.diag(sd)
        loadings[0] = mean
        time_table = table[:, None, :] * loadings[:, self.interaction]
        return RowsWithTimeTable(rows, standardised, time_table)


def _number_distinct_rows(modifiers: Array) -> Array | None:
    """Give equal rows equal codes, or return None if there are more than a few distinct rows."""
    limit = max(_FEW_VALUES, len(modifiers) // _ROWS_PER_VALUE)
    codes = np.zeros(len(modifiers), dtype=np.intp)
    for column in modifiers.T[1:]:
        values, value_codes = np.unique(column, return_inverse=True)
        distinct, codes = np.unique(codes * len(values) + value_codes, return_inverse=True)
        if len(distinct) > limit:
            return None
    return codes


def _take(values: Array | None, rows: Array) -> Array | None:
    return None if values is None else values[rows]


@dataclass(frozen=True)
class Design:
    """Some rows coded as numbers: all that a model needs in order to give their hazards.

    Attributes
    ----------
    exog : (rows, covariates)
        The covariates x_i, without an intercept.
    stratum : (rows,)
        The code of each row's stratum.
    offset : (rows,) or None
    time : TimeTerms or None
        It is None under disjoint time.
    """

    exog: Array
    stratum: Array
    offset: Array | None = None
    time: TimeTerms | None = None

    def take(self, rows: Array) -> "Design":
        time = None if self.time is None else self.time.take(rows)
        return Design(self.exog[rows], self.stratum[rows], _take(self.offset, rows), time)

    def split(self, rows: Array, size: int) -> Iterator[RowsWithTimeTable]:
        """Split rows of one stratum as `TimeTerms.split` does. Disjoint time keeps them whole."""
        if self.time is None:
            yield RowsWithTimeTable(rows, None, None)
        else:
            yield from self.time.split(rows, size)


class CellWeights(Protocol):
    """A factor of the weights w_ik that changes from one interval to the next.

    The ``rows`` that its methods take are positions in the `Sample`.
    """

    @property
    def smooth(self) -> bool:
        """Whether these are also `SmoothWeights`, so that they can be interpolated."""

    def block(self, rows: Array, intervals: Array) -> Array:
        """Return the weights as (rows, intervals). A cell not at risk may have any finite value."""

    def at_event(self, rows: Array) -> Array:
        """Return the weight of each row in the interval of its event."""


class SmoothWeights(CellWeights, Protocol):
    """Cell weights that are smooth functions of a few numbers for each row."""

    def expansions(
        self, rows: Array, intervals: Array, ends: Array, only_if_cheaper: bool
    ) -> Iterator[tuple[Array, ChebyshevExpansion | None]]:
        """Divide the rows into sets, and yield each with the expansion of its weights.

        A set is given as ascending positions within ``rows``. Its expansion is None if it must be
        evaluated directly, or with ``only_if_cheaper`` if that is cheaper. Row i needs its weights
        in only the first ``ends[i]`` of the ``intervals``.
        """


@dataclass(frozen=True)
class WeightMatrix:
    """The `CellWeights` that a user gave as a matrix.

    Attributes
    ----------
    values : (rows, intervals)
    stop : (rows,)
        The same as `Sample.stop`.
    """

    values: Array
    stop: Array
    smooth = False

    def block(self, rows: Array, intervals: Array) -> Array:
        return self.values[np.ix_(rows, intervals)]

    def at_event(self, rows: Array) -> Array:
        return self.values[rows, self.stop[rows] - 1]


@dataclass(frozen=True)
class Sample:
    """The rows to which one model is fitted, with their follow-up and their weights.

    Attributes
    ----------
    design : Design
    start, stop : (rows,)
        A row is at risk in the intervals ``start <= k < stop``, which are counted from zero.
    cause : (rows,)
        Zero for no event. Otherwise the row has an event of this cause in its last interval.
    weight : (rows,)
        The part of the weight w_ik that is the same in every interval.
    group_of_stratum : (strata,)
        For each stratum, the group of strata with which it shares the covariates' coefficients.
    n_causes : int
    link : {"logit", "cloglog"}
    engine : {"auto", "blocks", "interpolate"}
    weight_matrix : WeightMatrix or None
        Known weights that change by interval.
    outcome_row : (rows,) or None
        For each row, a row of the same person in the outcome model. It is None if these are the
        outcome model's own rows.
    cell_weights
        Estimated weights that change by interval.
    """

    design: Design
    start: Array
    stop: Array
    cause: Array
    weight: Array
    group_of_stratum: Array
    n_causes: int = 1
    link: str = "logit"
    engine: str = "auto"
    weight_matrix: WeightMatrix | None = None
    outcome_row: Array | None = None
    cell_weights: tuple[CellWeights, ...] = ()

    def scaled(self, factor: Array | None) -> "Sample":
        """Multiply the weights by a factor for each outcome row, as the bootstrap does."""
        if factor is None:
            return self
        if self.outcome_row is not None:
            factor = factor[self.outcome_row]
        return replace(self, weight=self.weight * factor)

    def survived_until(self, rows: Array) -> Array:
        """Return the interval of each row's event, or its ``stop`` if it has none."""
        return self.stop[rows] - (self.cause[rows] > 0)

    def counted_causes(self, rows: Array) -> Array:
        """Return the rows' causes, with zero for an event whose cell has a known weight of zero."""
        if self.weight_matrix is None:
            return self.cause[rows]
        return np.where(self.weight_matrix.at_event(rows) > 0, self.cause[rows], 0)
