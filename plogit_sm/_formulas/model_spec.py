"""What a model is, apart from its data: enough to name its terms and to code new rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.columns.cleaning import as_finite_floats
from .._data.columns.column_types import FittedColumnType
from .._data.columns.table import ColumnTable
from .._data.options import OutcomeDefinition
from .._likelihood.layout import CoefficientLabels, ParameterLayout
from .._likelihood.sample import Design
from .._messages.formatting import decode_bytes, format_list, format_value
from .formula import Formula
from .strata import Strata
from .time_models import TimeModel


@dataclass(kw_only=True)
class ModelSpec(OutcomeDefinition):
    """An outcome with its learnt right-hand side. ``varying`` columns change within a person."""

    formula: Formula
    time: TimeModel
    strata: Strata
    offset: str | None
    kinds: dict[str, FittedColumnType]
    varying: list[str]

    def cause_number(self, cause: Hashable, measure: str) -> int | None:
        """Find a cause among the model's, counting from zero; None stands for any cause."""
        if cause is None:
            return None
        if self.causes is None:
            raise ValueError("cause= is for competing events; fit them with PooledMNLogit.")
        if measure == "survival":
            raise ValueError("Survival is free of all events, and takes no cause=. Use the risk.")
        causes = list(map(decode_bytes, self.causes))
        if not isinstance(cause, Hashable) or decode_bytes(cause) not in causes:
            raise ValueError(f"cause={cause!r} is not one of {format_list(self.causes, 20)}.")
        return causes.index(decode_bytes(cause))

    def anonymous(self, layout: ParameterLayout) -> "ModelSpec":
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

    def design(self, table: ColumnTable, fitted: Design | None, changed: set[str]) -> Design:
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

    def offsets(self, table: ColumnTable) -> Array | None:
        if self.offset is None:
            return None
        return as_finite_floats(
            f"The offset {self.offset!r}", table.columns[self.offset], table.index
        )

    def tags(self, cause: int, group: int, stratum: int) -> list[str]:
        """Say to which cause, group and stratum a coefficient belongs."""
        tags = self.strata.group_tags(group) if stratum < 0 else self.strata.stratum_tags(stratum)
        if self.causes is None:
            return tags
        return [f"{self.cause_name}={format_value(self.causes[cause])}", *tags]

    def names(self, labels: CoefficientLabels) -> list[str]:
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
