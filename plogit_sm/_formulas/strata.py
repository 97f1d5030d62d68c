"""What a model is, apart from its data: enough to name its terms and to code new rows."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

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
    """Each column's levels. Of several, the ``combinations`` of by, arm and strata that occur."""

    levels: dict[str, ObservedLevels]
    combinations: set[tuple[Hashable, ...]] | None

    @classmethod
    def of(
        cls, by: str | None, strata: str | None, by_arm: bool, table: ColumnTable
    ) -> "StrataSums":
        names = (by, "arm" if by_arm else None, strata)
        levels = {}
        for name in filter(None, names):
            check_labels(name, table, as_factor=True)
            levels[name] = ObservedLevels.of(table.columns[name])
        if by is None or (strata is None and not by_arm):
            return cls(levels, None)
        nothing = np.zeros(len(table), dtype=np.int32), [None]
        codes, labels = zip(
            *(nothing if n is None else encode_levels(table.columns[n]) for n in names), strict=True
        )
        sizes = [max(len(found), 1) for found in labels]
        seen = np.unravel_index(pd.unique(np.asarray(np.ravel_multi_index(codes, sizes))), sizes)
        return cls(
            levels, {tuple(map(list.__getitem__, labels, at)) for at in zip(*seen, strict=True)}
        )


@dataclass
class Strata:
    """The ``by`` and ``strata`` columns that are in use, with their levels.

    ``cells`` lists the pairs of (by, strata) codes that occur; each is one stratum. With
    ``arm_levels``, each level of ``by`` is split by a trial's arm, which runs fastest in its code.
    """

    by: str | None
    by_levels: list[Hashable]
    strata: str | None
    strata_levels: list[Hashable]
    code_pairs: Array
    arm_levels: list[Hashable] = field(default_factory=list)

    @classmethod
    def learn(cls, by: str | None, strata: str | None, by_arm: bool, sums: StrataSums) -> "Strata":
        names = (by, "arm" if by_arm else None, strata)
        levels: list[list[Any]] = [[None] if n is None else sums.levels[n].labels for n in names]
        if sums.combinations is None:
            seen = np.arange(math.prod(map(len, levels)))
        else:
            positions = [{label: code for code, label in enumerate(labels)} for labels in levels]
            codes = [list(map(dict.__getitem__, positions, labels)) for labels in sums.combinations]
            seen = np.sort(np.ravel_multi_index(np.transpose(codes), list(map(len, levels))))
        cells = np.column_stack(np.divmod(seen, len(levels[2])))
        return cls(by, levels[0], strata, levels[2], cells, levels[1] if by_arm else [])

    @property
    def factors(self) -> list[tuple[str, list[Hashable]]]:
        arm = "arm" if self.arm_levels else None
        factors = (
            (self.by, self.by_levels),
            (arm, self.arm_levels),
            (self.strata, self.strata_levels),
        )
        return [(name, levels) for name, levels in factors if name is not None]

    @property
    def columns(self) -> list[str]:
        return [name for name, _ in self.factors]

    def codes(self, table: ColumnTable) -> Array:
        pairs = np.zeros(len(table), dtype=np.int64)
        for name, levels in self.factors:
            pairs = pairs * len(levels) + match_levels(
                name, table.columns[name], levels, table.index
            )
        if len(self.columns) < 2:
            return pairs
        seen = self.code_pairs @ [len(self.strata_levels), 1]
        stratum = np.minimum(np.searchsorted(seen, pairs), len(seen) - 1)
        if (unseen := seen[stratum] != pairs).any():
            example = pairs[unseen][0]
            tags = self._tags(*divmod(example, len(self.strata_levels)))
            raise ValueError(
                f"Nobody in the fit had {' with '.join(tags)}, as {format_rows(table.index, unseen)} "
                "would. Merge strata, or standardise to the other rows with subset=."
            )
        return stratum

    def group_tags(self, group: int) -> list[str]:
        group, arm = divmod(group, len(self.arm_levels) or 1)
        tags = [] if self.by is None else [f"{self.by}={format_value(self.by_levels[group])}"]
        return tags + [f"arm={format_value(level)}" for level in self.arm_levels[arm : arm + 1]]

    def _tags(self, group: int, level: int) -> list[str]:
        own = (
            []
            if self.strata is None
            else [f"{self.strata}={format_value(self.strata_levels[level])}"]
        )
        return self.group_tags(group) + own

    def stratum_tags(self, stratum: int) -> list[str]:
        return self._tags(*self.code_pairs[stratum])

    def describe(self, stratum: int) -> str:
        return ", ".join(self.stratum_tags(stratum)) or "the sample"
