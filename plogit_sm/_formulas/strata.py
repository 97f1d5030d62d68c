"""Divides the rows into groups and strata.

A group has coefficients that no other group shares. It is a level of ``by``, and in a trial whose
arms each have a model it is one arm within that level. A stratum is a level of ``strata`` within a
group. It has separate time terms, and shares the group's covariate coefficients.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import encode_levels
from .._data.columns.label_checks import check_labels
from .._data.columns.levels import ObservedLevels, match_levels
from .._data.columns.table import ColumnTable
from .._messages.formatting import format_rows, format_value


@dataclass(frozen=True)
class StrataSums:
    """What some rows show about the strata. It adds up over partitions.

    Attributes
    ----------
    levels : dict of ObservedLevels
        The levels of each of the by, arm and strata columns that is in use.
    combinations : set of tuple, or None
        If ``by`` is crossed with another of those columns, the combinations of their levels that
        occur. Otherwise every combination is a stratum.
    """

    levels: dict[str, ObservedLevels]
    combinations: set[tuple[Hashable, ...]] | None

    @classmethod
    def of(
        cls, by: str | None, strata: str | None, by_arm: bool, table: ColumnTable
    ) -> "StrataSums":
        names = _columns_in_use(by, strata, by_arm)
        levels = {}
        for name in names:
            check_labels(name, table, as_factor=True)
            levels[name] = ObservedLevels.of(table.columns[name])
        if by is None or len(names) == 1:
            return cls(levels, None)
        return cls(levels, _observed_combinations(table, names))


def _columns_in_use(by: str | None, strata: str | None, by_arm: bool) -> list[str]:
    arm = "arm" if by_arm else None
    return [name for name in (by, arm, strata) if name is not None]


def _observed_combinations(table: ColumnTable, names: list[str]) -> set[tuple[Hashable, ...]]:
    codes, levels = zip(*(encode_levels(table.columns[name]) for name in names), strict=True)
    shape = [max(len(labels), 1) for labels in levels]
    observed = pd.unique(np.asarray(np.ravel_multi_index(codes, shape)))
    label_columns = [
        [labels[code] for code in observed_codes]
        for labels, observed_codes in zip(levels, np.unravel_index(observed, shape), strict=True)
    ]
    return set(zip(*label_columns, strict=True))


def _combined_codes(combinations: set[tuple[Hashable, ...]], levels: list[list[Hashable]]) -> Array:
    """Number combinations of levels, with the last column changing fastest, and sort them."""
    codes = []
    for column, labels in enumerate(levels):
        code_of = {label: code for code, label in enumerate(labels)}
        codes.append([code_of[combination[column]] for combination in combinations])
    return np.sort(np.ravel_multi_index(codes, [len(labels) for labels in levels]))


@dataclass
class Strata:
    """The groups and strata of a model, with the columns that define them.

    Attributes
    ----------
    by, strata : str or None
        The names of the columns.
    by_levels, strata_levels : list
        Their levels. A column that is not in use has the one level None.
    code_pairs : (strata, 2) int
        For each stratum, the code of its group and that of its level of ``strata``.
    arm_levels : list
        A trial's arms if each has a separate model, or else empty. The arm changes fastest in the
        code of a group.
    """

    by: str | None
    by_levels: list[Hashable]
    strata: str | None
    strata_levels: list[Hashable]
    code_pairs: Array
    arm_levels: list[Hashable] = field(default_factory=list)

    @classmethod
    def learn(cls, by: str | None, strata: str | None, by_arm: bool, sums: StrataSums) -> "Strata":
        levels = [sums.levels[name].labels for name in _columns_in_use(by, strata, by_arm)]
        if sums.combinations is None:
            combined = np.arange(math.prod(len(labels) for labels in levels))
        else:
            combined = _combined_codes(sums.combinations, levels)
        strata_levels: list[Hashable] = [None] if strata is None else sums.levels[strata].labels
        return cls(
            by=by,
            by_levels=[None] if by is None else sums.levels[by].labels,
            strata=strata,
            strata_levels=strata_levels,
            code_pairs=np.column_stack(np.divmod(combined, len(strata_levels))),
            arm_levels=sums.levels["arm"].labels if by_arm else [],
        )

    @property
    def levels_by_column(self) -> list[tuple[str, list[Hashable]]]:
        """The name and the levels of each column that is in use."""
        factors = []
        if self.by is not None:
            factors.append((self.by, self.by_levels))
        if self.arm_levels:
            factors.append(("arm", self.arm_levels))
        if self.strata is not None:
            factors.append((self.strata, self.strata_levels))
        return factors

    @property
    def columns(self) -> list[str]:
        return [name for name, _ in self.levels_by_column]

    def codes(self, table: ColumnTable) -> Array:
        """Return each row's stratum, as a position in ``code_pairs``."""
        combined = np.zeros(len(table), dtype=np.int64)
        for name, levels in self.levels_by_column:
            level_codes = match_levels(name, table.columns[name], levels, table.index)
            combined = combined * len(levels) + level_codes
        if len(self.columns) < 2:
            return combined

        n_levels = len(self.strata_levels)
        fitted = self.code_pairs @ [n_levels, 1]
        stratum = np.minimum(np.searchsorted(fitted, combined), len(fitted) - 1)
        unseen = fitted[stratum] != combined
        if unseen.any():
            group, level = divmod(combined[unseen][0], n_levels)
            example = " with ".join(self._tags(group, level))
            raise ValueError(
                f"Nobody in the fit had {example}, so there is no baseline hazard for "
                f"{format_rows(table.index, unseen)}. Merge strata, or standardise to the other "
                "rows with subset=."
            )
        return stratum

    def group_tags(self, group: int) -> list[str]:
        """Name a group, as in ``["sex=F", "arm=1"]``."""
        by_code, arm_code = divmod(group, len(self.arm_levels) or 1)
        tags = []
        if self.by is not None:
            tags.append(f"{self.by}={format_value(self.by_levels[by_code])}")
        if self.arm_levels:
            tags.append(f"arm={format_value(self.arm_levels[arm_code])}")
        return tags

    def stratum_tags(self, stratum: int) -> list[str]:
        group, level = self.code_pairs[stratum]
        return self._tags(group, level)

    def _tags(self, group: int, level: int) -> list[str]:
        tags = self.group_tags(group)
        if self.strata is not None:
            tags.append(f"{self.strata}={format_value(self.strata_levels[level])}")
        return tags

    def describe(self, stratum: int) -> str:
        """Name a stratum within a sentence."""
        return ", ".join(self.stratum_tags(stratum)) or "the sample"
