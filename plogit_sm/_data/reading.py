"""Reads a model's data and per-row arguments into a cohort."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .._sums import Distinct
from .._types import Column, Duration, Namespace, Subset
from ..exceptions import DataWarning
from .cohort import Clusters, Cohort
from .column_types import ColumnType, column_types, conformed
from .columns import Table, as_frame
from .conditions import read_status, select_rows
from .expressions import Expression, ParsedTerms
from .followup import (
    People,
    cause_codes,
    column_of,
    durations,
    identify,
    indicator,
    positive,
    status_levels,
)
from .gaps import LARGE_SHARE
from .grid import DAY, Grid
from .known_weights import apply_row_weights, frequencies, weight_matrix
from .levels import SeenLevels
from .messages import Finding, check_totals, counted, note, note_count, require_any, warn
from .placement import Placement, SeenTimes
from .source import Source
from .zones import has_part_days

NO_ROWS = "There are no rows to fit. Check the data, and subset= if you gave one."
# The name that a matrix of weights goes by.
BY_INTERVAL = "by interval"


@dataclass(frozen=True)
class Options:
    """The keywords of a model, as the user gave them."""

    time_model: Column = "disjoint"
    interval: Duration | None = None
    horizon: Duration | None = None
    by: Column | None = None
    strata: Column | None = None
    groups: Column | None = None
    weights: Any = None
    freq_weights: Column | None = None
    entry: Column | None = None
    ids: Column | None = None
    offset: Column | None = None
    link: str = "logit"
    engine: str = "auto"
    missing: str = "drop"
    censored: Hashable = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


@dataclass
class Outcome:
    """A model's left-hand side. ``causes`` is None for a single event.

    ``roles`` maps "weights", "groups", "ids" and so on to the columns that new data may also have.
    """

    follow_up: str
    status: str
    causes: list[Hashable] | None
    grid: Grid
    roles: dict[str, list[str]]
    link: str
    engine: str
    cause_name: str = "cause"


@dataclass(frozen=True)
class CohortColumns:
    """The columns of a model's per-row arguments. ``noise`` is the times' own rounding error."""

    follow_up: Expression
    status: str
    computed_status: bool
    entry: str | None
    frequency: str | None
    ids: str | None
    groups: str | None
    weights: list[str]
    matrices: list[Any]
    noise: float

    @classmethod
    def register(
        cls,
        source: Source,
        follow_up: Expression,
        status: str,
        weights: list[Any],
        options: Options,
    ) -> "CohortColumns":
        entry = source.column("entry", options.entry)
        clocks = [*follow_up.columns, *filter(None, [entry])]
        dtypes = [str(source.require(name).dtype).lower() for name in clocks]
        per_row = [given for given in weights if np.shape(given)[1:] in ((), (1,))]
        return cls(
            follow_up=follow_up,
            status=status,
            computed_status=status in source.made_from,
            entry=entry,
            frequency=source.column("freq_weights", options.freq_weights),
            ids=source.column("ids", options.ids, as_labels=True),
            groups=source.column("groups", options.groups, as_labels=True),
            weights=[str(source.column("weights", given)) for given in per_row],
            matrices=[given for given in weights if np.shape(given)[1:] not in ((), (1,))],
            noise=6e-8 if any(d.startswith(("float32", "float[")) for d in dtypes) else 0.0,
        )

    def roles(self, changing_weights: set[str]) -> dict[str, list[str]]:
        named: dict[str, list[Any]] = {
            "weights": [name for name in self.weights if name not in changing_weights],
            "freq_weights": [self.frequency],
            "groups": [self.groups],
            "ids": [self.ids],
            "entry": [self.entry],
        }
        return {role: [n for n in names if n is not None] for role, names in named.items()}


def counted_rows(source: Source, columns: CohortColumns) -> Table | None:
    """Leave out the rows of frequency 0, and clean the columns of any that remain."""
    if len(source.rows) and columns.frequency is not None:
        counts = frequencies(columns.frequency, source.table(only=[columns.frequency]))
        note_count(np.count_nonzero(counts == 0), "row", "Left out {} of frequency 0.")
        source.keep(counts > 0)
    return source.table() if len(source.rows) else None


@dataclass(frozen=True)
class RowSums:
    """What must be known of everyone, before any row can be placed in a cohort.

    Among the columns of timedeltas, some have ``part_days``, and some were ``rounded`` to days.
    """

    n_people: int
    total_frequency: float
    types: dict[str, ColumnType]
    times: SeenTimes
    statuses: SeenLevels | None
    clusters: Distinct | None
    part_days: set[str]
    rounded: set[str]


@dataclass(frozen=True)
class TimedRows:
    """Complete rows, with their people and their times."""

    source: Source
    table: Table
    time: Array
    entry: Array | None
    people: People
    clusters: Clusters | None
    part_days: dict[str, bool]

    @classmethod
    def of(
        cls, source: Source, table: Table, columns: CohortColumns, exact: set[str]
    ) -> "TimedRows":
        """``exact`` names the columns of timedeltas that must not be rounded to days."""
        labels = {"time": f"The follow-up {columns.follow_up.code!r}"}
        clocks = {"time": column_of(columns.follow_up, table)}
        if columns.entry is not None:
            labels["entry"] = f"entry {columns.entry!r}"
            clocks["entry"] = table.columns[columns.entry]
        times = {
            role: durations(labels[role], column, table.index, role in exact)
            for role, column in clocks.items()
        }
        part_days = {
            role: has_part_days(column)
            for role, column in clocks.items()
            if column.dtype.kind == "m" and (column % DAY).any()
        }
        ids = None if columns.ids is None else source.require(columns.ids)
        people = identify(ids, times.get("entry"), table.index)
        groups = columns.groups
        clusters = None
        if groups is not None:
            clusters = Clusters.of_column(source, groups, slice(None), people)
        return cls(source, table, times["time"], times.get("entry"), people, clusters, part_days)

    def sums(self, columns: CohortColumns, options: Options, competing: bool) -> RowSums:
        width = positive("interval", options.interval)
        horizon = positive("horizon", options.horizon)
        frequency = columns.frequency
        return RowSums(
            n_people=len(self.people),
            total_frequency=0 if frequency is None else frequencies(frequency, self.table).sum(),
            types=column_types(self.table),
            times=SeenTimes.of(self.time, width, horizon, columns.noise),
            statuses=status_levels(columns.status, self.table, options.censored)
            if competing
            else None,
            clusters=None if self.clusters is None else self.clusters.few(),
            part_days={role for role, found in self.part_days.items() if found},
            rounded={role for role, found in self.part_days.items() if not found},
        )


@dataclass(frozen=True)
class CohortPlan:
    """What everyone's `RowSums` decide. ``unexplained_losses`` marks rows dropped with no doubt."""

    columns: CohortColumns
    options: Options
    types: dict[str, ColumnType]
    placement: Placement
    causes: list[Hashable] | None
    total_frequency: float
    shared_clusters: list[Any] | None
    unexplained_losses: bool


def placed_cohort(rows: TimedRows, plan: CohortPlan) -> Cohort:
    """Read the events, and put the rows on the grid. They have no weights yet."""
    status = plan.columns.status
    source = rows.source
    table = conformed(rows.table, plan.types)
    if plan.causes is None:
        cause = indicator("The status", status, table, plan.columns.computed_status)
    else:
        cause = cause_codes(table.columns[status], plan.causes)
    if plan.unexplained_losses:
        check_totals(_only_events_left, not rows.people.totals(1.0 * cause).all())
    if status.upper() in ("CNSR", "CENSORED"):
        note(
            f"The status {status!r} is read as 0 for censored, though its name suggests "
            f'the opposite. Say which is the event, with status="{status} == 0" or "== 1".',
            DataWarning,
        )
    follow_up = plan.placement.place(rows.time, rows.entry, cause, rows.people)
    ones = np.ones(len(cause))
    cohort = Cohort(source.frame, source.index, source.rows, table, rows.people, follow_up, ones)
    cohort.total_frequency = plan.total_frequency
    if rows.clusters is not None:
        rows.clusters.assign(cohort, plan.shared_clusters)
    grid = plan.placement.grid
    shortened = plan.options.horizon is not None or len(source.rows) < len(source.index)
    # With a chosen width, spare columns more likely mean a matrix on another time scale.
    widest = (
        np.inf if plan.options.interval is None else grid.started(rows.time.max(keepdims=True))[0]
    )
    matrices = plan.columns.matrices
    cohort.matrix = weight_matrix(matrices, source, grid, follow_up, widest if shortened else 0)
    return cohort


def _only_events_left(anyone_censored: bool) -> Iterator[Finding]:
    if not anyone_censored:
        yield (
            "Everyone left after dropping missing values has an event. If values are missing "
            "for the censored alone, the risks are far too high: fill them in.",
            DataWarning,
        )


def changing_columns(cohort: Cohort, names: list[str]) -> set[str]:
    """Pick the columns that change within someone."""
    return {name for name in names if cohort.people.changes(cohort.table.columns[name]).any()}


def weighted_cohort(placed: Cohort, columns: CohortColumns, changing: set[str]) -> Cohort:
    """Give the rows their known weights, of which some may be ``changing`` within people."""
    cohort = replace(placed, weight_names=columns.weights + [BY_INTERVAL] * len(columns.matrices))
    apply_row_weights(cohort, columns.frequency, columns.weights, changing)
    follow_up = cohort.follow_up
    weight = cohort.weight
    if cohort.matrix is not None:
        weight = weight * cohort.matrix[np.arange(len(weight)), follow_up.stop - 1]
    require_any(
        (follow_up.cause * weight).any(),
        f"There are no events: the status {columns.status!r} marks none within follow-up "
        "with a positive weight. Check its coding, and horizon= and subset= if given.",
    )
    return cohort


def formula_source(
    formula: str, frame: pd.DataFrame, subset: Subset, namespace: Namespace
) -> tuple[Source, Expression, ParsedTerms]:
    """Return the rows in the subset, the formula's follow-up, and its terms."""
    source = Source(frame.copy(deep=False))
    if subset is not None:
        selected, missing, _ = select_rows(source, subset, namespace)
        check_totals(_missing_subset, (np.count_nonzero(missing), len(missing)))
        source.keep(selected)
    left, terms = source.formula(formula, namespace)
    if len(left) != 1 or left[0].startswith("Surv("):
        raise ValueError(
            f'The formula must be "follow_up ~ covariates", not {formula!r}. The event goes in '
            "status=, and arithmetic on the follow-up inside I()."
        )
    return source, source.expression(left[0], namespace), terms


def _missing_subset(counts: tuple[int, int]) -> Iterator[Finding]:
    n_missing, n_rows = counts
    if n_missing:
        dropped = f"Dropped {counted(n_missing, 'row')} where subset is missing."
        if n_missing > LARGE_SHARE * n_rows:
            warn(f"{dropped} To say where they belong, use .isna() in it.", DataWarning)
        yield dropped, None


def array_source(endog: Any, exog: Any) -> tuple[Source, Expression, ParsedTerms]:
    """Return arrays as a source, with its follow-up and a term for each covariate."""
    if np.ndim(endog) == 0:
        raise TypeError("endog must be an array of follow-up times; for names, use from_formula.")
    labelled = [part for part in (endog, exog) if isinstance(part, pd.Series | pd.DataFrame)]
    source = Source(pd.DataFrame(index=labelled[0].index if labelled else range(len(endog))))
    columns: list[tuple[str, Any]] = []
    if hasattr(exog, "columns"):
        frame = exog if isinstance(exog, pd.DataFrame) else as_frame(exog)
        if not isinstance(exog, pd.DataFrame) and len(frame) == len(source.index):
            frame.index = source.index
        columns = [(name if isinstance(name, str) else "", own) for name, own in frame.items()]
    elif isinstance(exog, pd.Series):
        columns = [(exog.name if isinstance(exog.name, str) else "", exog)]
    elif exog is not None:
        matrix = np.asanyarray(exog)
        columns = [("", own) for own in (matrix.T if matrix.ndim > 1 else [matrix])]
    for position, (name, values) in enumerate(columns, start=1):
        name, series = name or f"x{position}", source.aligned("exog", values)
        if name in source.used:
            raise ValueError(f"exog has several columns called {name!r}. Rename one.")
        source.frame[name] = (series.astype("Int8") if series.dtype.kind == "b" else series).array
        source.column(name, name)
    terms: ParsedTerms = [(Expression.of_column(n, quote=n == "Intercept"),) for n in source.used]
    return source, Expression.of_column(read_status(source, "y", endog, {})), terms
