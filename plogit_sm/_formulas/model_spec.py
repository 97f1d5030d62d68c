"""What a model is, apart from its data: enough to name its coefficients and to code new rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._data.columns.cleaning import as_finite_floats
from .._data.columns.column_types import FittedColumnType
from .._data.columns.table import ColumnTable
from .._data.follow_up.grid import TimeGrid
from .._data.options import OutcomeDefinition
from .._likelihood.layout import CoefficientLabels, ParameterLayout
from .._likelihood.sample import Design
from .._messages.formatting import decode_bytes, format_list, format_value
from .formula import Formula
from .strata import Strata
from .time_models import TimeModel

# `CoefficientLabels` gives this as the stratum of a covariate's coefficient.
NO_STRATUM = -1


@dataclass(kw_only=True)
class ModelSpec(OutcomeDefinition):
    """The specification of one hazard model: its outcome, and its learnt right-hand side.

    All partitions share it, and it outlives the data.

    Attributes
    ----------
    formula : Formula
        The covariates x_i, without an intercept.
    time : TimeModel
        The time terms s_k.
    strata : Strata
    offset : str or None
        The column that is added to the linear predictor.
    kinds : dict of FittedColumnType
        The type in the fit of each column that the right-hand side reads.
    varying : list of str
        Those of the columns that change between the rows of some person.
    """

    formula: Formula
    time: TimeModel
    strata: Strata
    offset: str | None
    column_types: dict[str, FittedColumnType]
    varying_columns: list[str]

    def cause_number(self, cause: Hashable, measure: str) -> int | None:
        """Find a cause among the model's, counting from zero. None stands for any cause."""
        if cause is None:
            return None
        if self.causes is None:
            raise ValueError("cause= is for competing events; fit them with PooledMNLogit.")
        if measure == "survival":
            raise ValueError(
                "Survival means being free of all events, so it takes no cause=. For one cause, "
                "ask for the risk."
            )
        causes = [decode_bytes(label) for label in self.causes]
        if not isinstance(cause, Hashable) or decode_bytes(cause) not in causes:
            raise ValueError(f"cause={cause!r} is not one of {format_list(self.causes, 20)}.")
        return causes.index(decode_bytes(cause))

    def design(self, table: ColumnTable, fitted: Design | None, changed: set[str]) -> Design:
        """Code some rows as numbers.

        If they are the rows of a ``fitted`` design with some columns ``changed``, as under a plan,
        only the parts that read those columns are built again.
        """
        if fitted is None:
            return Design(
                exog=self.formula.build(table),
                stratum=self.strata.codes(table),
                offset=self.offsets(table),
                time=self.time.build(table, self.grid),
            )
        design = replace(fitted, exog=self.formula.rebuild(table, fitted.exog, changed))
        if changed.intersection(self.strata.columns):
            design = replace(design, stratum=self.strata.codes(table))
        if self.offset in changed:
            design = replace(design, offset=self.offsets(table))
        if changed.intersection(self.time.columns):
            design = replace(design, time=self.time.build(table, self.grid))
        return design

    def offsets(self, table: ColumnTable) -> Array | None:
        if self.offset is None:
            return None
        column = table.columns[self.offset]
        return as_finite_floats(f"The offset {self.offset!r}", column, table.index)

    def coefficient_tags(self, cause: int, group: int, stratum: int = NO_STRATUM) -> str:
        """Say to which cause, group and stratum a coefficient belongs: ``cause=2, sex=F``."""
        if stratum == NO_STRATUM:
            tags = self.strata.group_tags(group)
        else:
            tags = self.strata.stratum_tags(stratum)
        if self.causes is not None:
            tags = [f"{self.cause_name}={format_value(self.causes[cause])}", *tags]
        return ", ".join(tags)

    @property
    def event_names(self) -> list[str]:
        """A name for each cause, or for the one event, that makes sense on its own."""
        causes = self.causes or []
        if len(causes) < 2 and not any(isinstance(cause, str) for cause in causes):
            return [self.status]
        return [
            cause if isinstance(cause, str) else f"{self.status} = {format_value(cause)}"
            for cause in causes
        ]

    def coefficient_names(self, labels: CoefficientLabels) -> list[str]:
        """Name coefficients, as in ``age[arm=1]`` and ``time[arm=1, 12]``."""
        disjoint = self.time.disjoint
        end_times = []
        if disjoint:
            # The column of a disjoint time term is its interval, which is named by its end.
            intervals = np.where(labels.stratum == NO_STRATUM, 0, labels.column)
            end_times = self.grid.ends(intervals).tolist()

        # There may be 100,000 coefficients, but they share few tags.
        blocks = list(
            zip(labels.cause.tolist(), labels.group.tolist(), labels.stratum.tolist(), strict=True)
        )
        tags_of = {block: self.coefficient_tags(*block) for block in set(blocks)}

        names = []
        for position, column in enumerate(labels.column.tolist()):
            _, _, stratum = blocks[position]
            tags = tags_of[blocks[position]]
            if stratum == NO_STRATUM:
                names.append(with_tags(self.formula.names[column], tags))
            elif disjoint:
                end = f"{end_times[position]:.14g}"
                names.append(f"time[{tags}, {end}]" if tags else f"time[{end}]")
            else:
                names.append(with_tags(self.time.names[column], tags))
        return _deduplicated(names)

    def anonymised(self, layout: ParameterLayout) -> "ModelSpec":
        """Return the specification without the people's values that predictions do not need."""
        return replace(
            self,
            time=self.time.anonymised(),
            formula=self.formula.anonymised(),
            grid=_without_censoring_times(self.grid, layout),
        )


def with_tags(name: str, tags: str) -> str:
    return f"{name}[{tags}]" if tags else name


def _deduplicated(names: list[str]) -> list[str]:
    """Add underscores to repeated names, as when a baseline column is itself called time."""
    if len(set(names)) == len(names):
        return names
    distinct: dict[str, None] = {}
    for name in names:
        while name in distinct:
            name += "_"
        distinct[name] = None
    return list(distinct)


def _without_censoring_times(grid: TimeGrid, layout: ParameterLayout) -> TimeGrid:
    """Keep only the ends of the steps and of each stratum's follow-up, in a grid of people's times.

    Any other interval takes the end of the one before it, so that all keep their numbers.
    """
    if grid.points is None:
        return grid
    points = np.zeros(grid.size)
    for _, _, stratum in layout.strata.values():
        needed = np.append(stratum.intervals, max(stratum.end - 1, 0))
        points[needed] = grid.points[needed]
    return replace(grid, points=np.maximum.accumulate(points))
