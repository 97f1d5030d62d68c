"""What a model is, apart from its data: enough to name its terms and to code new rows."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Kind, Table, encode, match_levels, numbers
from .._data.foreign import as_text
from .._data.labels import check_labels
from .._data.levels import SeenLevels
from .._data.messages import listing, rows_text, text
from .._data.reading import Outcome
from .._engine.arrays import Array
from .._engine.layout import Labels, Layout
from .._engine.sample import Design
from .formula import Formula
from .time_models import TimeModel


@dataclass(frozen=True)
class StrataSums:
    """Each column's levels. Of several, the ``combinations`` of by, arm and strata that occur."""

    levels: dict[str, SeenLevels]
    combinations: set[tuple[Hashable, ...]] | None

    @classmethod
    def of(cls, by: str | None, strata: str | None, by_arm: bool, table: Table) -> "StrataSums":
        names = (by, "arm" if by_arm else None, strata)
        levels = {}
        for name in filter(None, names):
            check_labels(name, table, as_factor=True)
            levels[name] = SeenLevels.of(table.columns[name])
        if by is None or (strata is None and not by_arm):
            return cls(levels, None)
        nothing = np.zeros(len(table), dtype=np.int32), [None]
        codes, labels = zip(
            *(nothing if n is None else encode(table.columns[n]) for n in names), strict=True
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
    cells: Array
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

    def codes(self, table: Table) -> Array:
        pairs = np.zeros(len(table), dtype=np.int64)
        for name, levels in self.factors:
            pairs = pairs * len(levels) + match_levels(
                name, table.columns[name], levels, table.index
            )
        if len(self.columns) < 2:
            return pairs
        seen = self.cells @ [len(self.strata_levels), 1]
        stratum = np.minimum(np.searchsorted(seen, pairs), len(seen) - 1)
        if (unseen := seen[stratum] != pairs).any():
            example = pairs[unseen][0]
            tags = self._tags(*divmod(example, len(self.strata_levels)))
            raise ValueError(
                f"Nobody in the fit had {' with '.join(tags)}, as {rows_text(table.index, unseen)} "
                "would. Merge strata, or standardise to the other rows with subset=."
            )
        return stratum

    def group_tags(self, group: int) -> list[str]:
        group, arm = divmod(group, len(self.arm_levels) or 1)
        tags = [] if self.by is None else [f"{self.by}={text(self.by_levels[group])}"]
        return tags + [f"arm={text(level)}" for level in self.arm_levels[arm : arm + 1]]

    def _tags(self, group: int, level: int) -> list[str]:
        own = [] if self.strata is None else [f"{self.strata}={text(self.strata_levels[level])}"]
        return self.group_tags(group) + own

    def stratum_tags(self, stratum: int) -> list[str]:
        return self._tags(*self.cells[stratum])

    def describe(self, stratum: int) -> str:
        return ", ".join(self.stratum_tags(stratum)) or "the sample"


@dataclass(kw_only=True)
class Specification(Outcome):
    """An outcome with its learnt right-hand side. ``varying`` columns change within a person."""

    formula: Formula
    time: TimeModel
    strata: Strata
    offset: str | None
    kinds: dict[str, Kind]
    varying: list[str]

    def cause_number(self, cause: Hashable, measure: str) -> int | None:
        """Find a cause among the model's, counting from zero; None stands for any cause."""
        if cause is None:
            return None
        if self.causes is None:
            raise ValueError("cause= is for competing events; fit them with PooledMNLogit.")
        if measure == "survival":
            raise ValueError("Survival is free of all events, and takes no cause=. Use the risk.")
        causes = list(map(as_text, self.causes))
        if not isinstance(cause, Hashable) or as_text(cause) not in causes:
            raise ValueError(f"cause={cause!r} is not one of {listing(self.causes, 20)}.")
        return causes.index(as_text(cause))

    def anonymous(self, layout: Layout) -> "Specification":
        """Forget the witnesses' rows, and the grid's points that are only times of censoring."""
        time = replace(self.time, formula=self.time.formula and self.time.formula.anonymous())
        spec = replace(self, formula=self.formula.anonymous(), time=time)
        if self.grid.points is None:
            return spec
        kept = np.zeros(self.grid.size)
        for _, _, stratum in layout.strata.values():
            own = np.append(stratum.intervals, max(stratum.end - 1, 0))
            kept[own] = self.grid.points[own]
        return replace(spec, grid=replace(self.grid, points=np.maximum.accumulate(kept)))

    def design(self, table: Table, fitted: Design | None, changed: set[str]) -> Design:
        """Code rows, reusing what the ``changed`` columns leave valid of a ``fitted`` design."""

        def stale(columns: list[Any]) -> bool:
            return fitted is None or not changed.isdisjoint(columns)

        if fitted is None:
            exog, stratum, offset, time = self.formula.build(table), np.zeros(0), None, None
        else:
            exog = self.formula.rebuild(table, fitted.exog, changed)
            stratum, offset, time = fitted.stratum, fitted.offset, fitted.time
        if stale(self.strata.columns):
            stratum = self.strata.codes(table)
        if stale([self.offset]):
            offset = self.offsets(table)
        if stale(self.time.columns):
            time = self.time.build(table, self.grid)
        return Design(exog, stratum, offset, time)

    def offsets(self, table: Table) -> Array | None:
        if self.offset is None:
            return None
        return numbers(f"The offset {self.offset!r}", table.columns[self.offset], table.index)

    def tags(self, cause: int, group: int, stratum: int) -> list[str]:
        """Say to which cause, group and stratum a coefficient belongs."""
        tags = self.strata.group_tags(group) if stratum < 0 else self.strata.stratum_tags(stratum)
        if self.causes is None:
            return tags
        return [f"{self.cause_name}={text(self.causes[cause])}", *tags]

    def names(self, labels: Labels) -> list[str]:
        """Name coefficients, as in ``age[arm=1]`` and ``time[arm=1, 12]``."""
        stepwise = self.time.disjoint
        ends = self.grid.ends(np.where(labels.stratum < 0, 0, labels.column)) if stepwise else None
        names, prefixes = [], {}
        columns = (
            labels.column if ends is None else np.where(labels.stratum < 0, labels.column, ends)
        ).tolist()
        keys = zip(
            labels.cause.tolist(), labels.group.tolist(), labels.stratum.tolist(), strict=True
        )
        for key, column in zip(keys, columns, strict=True):
            if key not in prefixes:
                prefixes[key] = ", ".join(self.tags(*key))
            tags = prefixes[key]
            if key[2] >= 0 and stepwise:
                names.append(f"time[{tags}, {column:.14g}]" if tags else f"time[{column:.14g}]")
            else:
                name = (self.formula if key[2] < 0 else self.time).names[int(column)]
                names.append(f"{name}[{tags}]" if tags else name)
        return _distinct(names)


def _distinct(names: list[str]) -> list[str]:
    """Keep names apart where, say, a baseline column called time meets the time model."""
    if len(set(names)) == len(names):
        return names
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name += "_"
        seen[name] = None
    return list(seen)
