"""What the engine is given: one entry per row of data, never one per person-interval."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._arrays import Array, split_by
from .._chebyshev.expansion import ChebyshevExpansion

# A covariate x time term with at most this many distinct values separates within each.
_FEW_VALUES = 32


@dataclass(frozen=True)
class TimeTerms:
    """Smooth time columns: ``tables[pattern[i], k, c] * modifiers[i, track[c]]``.

    The first column of ``modifiers`` is all ones. None stands for that column alone,
    and for a single pattern.
    """

    tables: Array
    interaction: Array
    pattern: Array | None = None
    modifiers: Array | None = None

    def take(self, rows: Array) -> "TimeTerms":
        return TimeTerms(
            self.tables, self.interaction, _take(self.pattern, rows), _take(self.modifiers, rows)
        )

    def split(self, rows: Array, size: int) -> Iterator[tuple[Array, Array | None, Array]]:
        """Yield rows that share a steps x tracks x columns table, their modifiers, and it."""
        patterns = [(0, slice(None))] if self.pattern is None else split_by(self.pattern[rows])
        for pattern, positions in patterns:
            members, table = rows[positions], self.tables[pattern, :size]
            if self.modifiers is None:
                yield members, None, table[:, None, :]
                continue
            modifiers = self.modifiers[members]
            codes = _few_distinct_rows(modifiers)
            if codes is None:
                yield members, *self._standardised(modifiers, table)
                continue
            for _, alike in split_by(codes):
                yield (
                    members[alike],
                    None,
                    (table * modifiers[alike[0], self.interaction])[:, None, :],
                )

    def _standardised(self, modifiers: Array, table: Array) -> tuple[Array, Array]:
        centre, spread = modifiers.mean(axis=0), modifiers.std(axis=0)
        spread[spread <= 1e-13 * np.abs(centre)] = 0
        scaled = (modifiers - centre) / np.where(spread > 0, spread, np.inf)
        scaled[:, 0] = 1
        loadings = np.diag(spread)
        loadings[0] = centre
        return scaled, table[:, None, :] * loadings[:, self.interaction]


@dataclass(frozen=True)
class Design:
    """All that fixes a row's hazards. ``time`` is None for disjoint time."""

    exog: Array
    stratum: Array
    offset: Array | None = None
    time: TimeTerms | None = None

    def take(self, rows: Array) -> "Design":
        time = None if self.time is None else self.time.take(rows)
        return Design(self.exog[rows], self.stratum[rows], _take(self.offset, rows), time)

    def split(self, rows: Array, size: int) -> Iterator[tuple[Array, Array | None, Array | None]]:
        """Split rows of one stratum as ``TimeTerms.split`` does; disjoint time has no table."""
        if self.time is None:
            yield rows, None, None
        else:
            yield from self.time.split(rows, size)


class CellWeights(Protocol):
    """Weights that change from one interval to the next."""

    @property
    def smooth(self) -> bool:
        """Whether they are also `SmoothWeights`."""

    def block(self, rows: Array, intervals: Array) -> Array:
        """Return rows x intervals; cells that are not at risk may hold any finite value."""

    def at_event(self, rows: Array) -> Array:
        """Return the weight of each row in the interval of its event."""


class SmoothWeights(CellWeights, Protocol):
    """Cell weights that are smooth functions of a few numbers for each row."""

    def expansions(
        self, rows: Array, intervals: Array, ends: Array, only_if_cheaper: bool
    ) -> Iterator[tuple[Array, ChebyshevExpansion | None]]:
        """Share out ascending positions among the rows, with their weights' expansion if any.

        Each row needs it in the first ``ends`` of the intervals.
        """


@dataclass(frozen=True)
class WeightMatrix:
    """Cell weights that the user gave as rows x intervals."""

    values: Array
    stop: Array
    smooth = False

    def block(self, rows: Array, intervals: Array) -> Array:
        return self.values[np.ix_(rows, intervals)]

    def at_event(self, rows: Array) -> Array:
        return self.values[rows, self.stop[rows] - 1]


@dataclass(frozen=True)
class Sample:
    """Rows at risk in the intervals ``start <= k < stop``, counted from zero.

    A ``cause`` above zero is an event in the last of them. ``groups`` gives, for each
    stratum, the group of strata with which it shares covariate coefficients. If these
    are not the cohort's own rows, ``owner`` gives a row of the same person there.
    ``cell_weights`` are estimated weights that change by interval, and ``matrix`` known ones.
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
    cohort_row: Array | None = None
    cell_weights: tuple[CellWeights, ...] = ()

    def scaled(self, factor: Array | None) -> "Sample":
        """Multiply the weights by a factor for each row of the cohort."""
        if factor is None:
            return self
        return replace(
            self,
            weight=self.weight * (factor if self.cohort_row is None else factor[self.cohort_row]),
        )


def _take(values: Array | None, rows: Array) -> Array | None:
    return None if values is None else values[rows]


def _few_distinct_rows(matrix: Array) -> Array | None:
    """Number the distinct rows of a matrix, or return None if there are many."""
    limit = max(_FEW_VALUES, len(matrix) // 500)
    codes = np.zeros(len(matrix), dtype=np.intp)
    for column in matrix.T[1:]:
        values, position = np.unique(column, return_inverse=True)
        distinct, codes = np.unique(codes * len(values) + position, return_inverse=True)
        if len(distinct) > limit:
            return None
    return codes
