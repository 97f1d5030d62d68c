"""Reads a model's data and per-row arguments into a cohort."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages.checks import Diagnostic, check_totals, note, note_count, require_any, warn
from .._messages.formatting import format_count
from .._sums import Distinct
from .._types import Namespace, Subset
from ..exceptions import DataWarning
from .cohort import Clusters, Cohort
from .columns.column_types import ColumnType, column_types, conform_table
from .columns.dates import DAY
from .columns.frames import as_frame
from .columns.levels import ObservedLevels
from .columns.table import ColumnTable
from .conditions import read_status, select_rows
from .expressions.expression import Expression, evaluate_column
from .expressions.terms import ParsedTerms
from .follow_up.durations import has_fractional_days, positive_duration, read_durations
from .follow_up.people import People, identify_people
from .follow_up.placement import GridPlacement, ObservedTimes
from .follow_up.status import cause_codes, read_indicator, status_levels
from .known_weights import apply_row_weights, read_frequencies, weight_matrix
from .missing import LARGE_SHARE
from .options import ModelOptions
from .source import DataSource

NO_ROWS_MESSAGE = "There are no rows to fit. Check the data, and subset= if you gave one."
# The name that a matrix of weights goes by.
WEIGHT_MATRIX_NAME = "by interval"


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
        source: DataSource,
        follow_up: Expression,
        status: str,
        weights: list[Any],
        options: ModelOptions,
    ) -> "CohortColumns":
        entry = source.register_column("entry", options.entry)
        clocks = [*follow_up.columns, *filter(None, [entry])]
        dtypes = [str(source.get_column(name).dtype).lower() for name in clocks]
        per_row = [given for given in weights if np.shape(given)[1:] in ((), (1,))]
        return cls(
            follow_up=follow_up,
            status=status,
            computed_status=status in source.condition_inputs,
            entry=entry,
            frequency=source.register_column("freq_weights", options.freq_weights),
            ids=source.register_column("ids", options.ids, as_labels=True),
            groups=source.register_column("groups", options.groups, as_labels=True),
            weights=[str(source.register_column("weights", given)) for given in per_row],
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


def clean_counted_rows(source: DataSource, columns: CohortColumns) -> ColumnTable | None:
    """Leave out the rows of frequency 0, and clean the columns of any that remain."""
    if len(source.rows) and columns.frequency is not None:
        counts = read_frequencies(columns.frequency, source.clean_table(only=[columns.frequency]))
        note_count(np.count_nonzero(counts == 0), "row", "Left out {} of frequency 0.")
        source.keep_rows(counts > 0)
    return source.clean_table() if len(source.rows) else None


@dataclass(frozen=True)
class TimedRowSums:
    """What must be known of everyone, before any row can be placed in a cohort.

    Among the columns of timedeltas, some have ``part_days``, and some were ``rounded`` to days.
    """

    n_people: int
    total_frequency: float
    types: dict[str, ColumnType]
    times: ObservedTimes
    statuses: ObservedLevels | None
    clusters: Distinct | None
    with_fractional_days: set[str]
    rounded_to_days: set[str]


@dataclass(frozen=True)
class TimedRows:
    """Complete rows, with their people and their times."""

    source: DataSource
    table: ColumnTable
    time: Array
    entry: Array | None
    people: People
    clusters: Clusters | None
    part_days: dict[str, bool]

    @classmethod
    def of(
        cls, source: DataSource, table: ColumnTable, columns: CohortColumns, exact: set[str]
    ) -> "TimedRows":
        """``exact`` names the columns of timedeltas that must not be rounded to days."""
        labels = {"time": f"The follow-up {columns.follow_up.code!r}"}
        clocks = {"time": evaluate_column(columns.follow_up, table)}
        if columns.entry is not None:
            labels["entry"] = f"entry {columns.entry!r}"
            clocks["entry"] = table.columns[columns.entry]
        times = {
            role: read_durations(labels[role], column, table.index, role in exact)
            for role, column in clocks.items()
        }
        part_days = {
            role: has_fractional_days(column)
            for role, column in clocks.items()
            if column.dtype.kind == "m" and (column % DAY).any()
        }
        ids = None if columns.ids is None else source.get_column(columns.ids)
        people = identify_people(ids, times.get("entry"), table.index)
        groups = columns.groups
        clusters = None
        if groups is not None:
            clusters = Clusters.of_column(source, groups, slice(None), people)
        return cls(source, table, times["time"], times.get("entry"), people, clusters, part_days)

    def sums(self, columns: CohortColumns, options: ModelOptions, competing: bool) -> TimedRowSums:
        width = positive_duration("interval", options.interval)
        horizon = positive_duration("horizon", options.horizon)
        frequency = columns.frequency
        return TimedRowSums(
            n_people=len(self.people),
            total_frequency=0
            if frequency is None
            else read_frequencies(frequency, self.table).sum(),
            types=column_types(self.table),
            times=ObservedTimes.of(self.time, width, horizon, columns.noise),
            statuses=status_levels(columns.status, self.table, options.censored)
            if competing
            else None,
            clusters=None if self.clusters is None else self.clusters.distinct_labels(),
            with_fractional_days={role for role, found in self.part_days.items() if found},
            rounded_to_days={role for role, found in self.part_days.items() if not found},
        )


@dataclass(frozen=True)
class CohortSettings:
    """What everyone's `TimedRowSums` decide. ``unexplained_losses`` marks rows dropped with no doubt."""

    columns: CohortColumns
    options: ModelOptions
    types: dict[str, ColumnType]
    placement: GridPlacement
    causes: list[Hashable] | None
    total_frequency: float
    shared_clusters: list[Any] | None
    dropped_without_warning: bool


def place_cohort(rows: TimedRows, plan: CohortSettings) -> Cohort:
    """Read the events, and put the rows on the grid. They have no weights yet."""
    status = plan.columns.status
    source = rows.source
    table = conform_table(rows.table, plan.types)
    if plan.causes is None:
        cause = read_indicator("The status", status, table, plan.columns.computed_status)
    else:
        cause = cause_codes(table.columns[status], plan.causes)
    if plan.dropped_without_warning:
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
        np.inf if plan.options.interval is None else grid.n_started(rows.time.max(keepdims=True))[0]
    )
    matrices = plan.columns.matrices
    cohort.interval_weights = weight_matrix(
        matrices, source, grid, follow_up, widest if shortened else 0
    )
    return cohort


def _only_events_left(anyone_censored: bool) -> Iterator[Diagnostic]:
    if not anyone_censored:
        yield (
            "Everyone left after dropping missing values has an event. If values are missing "
            "for the censored alone, the risks are far too high: fill them in.",
            DataWarning,
        )


def time_varying_columns(cohort: Cohort, names: list[str]) -> set[str]:
    """Pick the columns that change within someone."""
    return {name for name in names if cohort.people.changes(cohort.table.columns[name]).any()}


def with_known_weights(placed: Cohort, columns: CohortColumns, changing: set[str]) -> Cohort:
    """Give the rows their known weights, of which some may be ``changing`` within people."""
    cohort = replace(
        placed, weight_names=columns.weights + [WEIGHT_MATRIX_NAME] * len(columns.matrices)
    )
    apply_row_weights(cohort, columns.frequency, columns.weights, changing)
    follow_up = cohort.follow_up
    weight = cohort.weight
    if cohort.interval_weights is not None:
        weight = weight * cohort.interval_weights[np.arange(len(weight)), follow_up.stop - 1]
    require_any(
        (follow_up.cause * weight).any(),
        f"There are no events: the status {columns.status!r} marks none within follow-up "
        "with a positive weight. Check its coding, and horizon= and subset= if given.",
    )
    return cohort


def formula_source(
    formula: str, frame: pd.DataFrame, subset: Subset, namespace: Namespace
) -> tuple[DataSource, Expression, ParsedTerms]:
    """Return the rows in the subset, the formula's follow-up, and its terms."""
    source = DataSource(frame.copy(deep=False))
    if subset is not None:
        selected, missing, _ = select_rows(source, subset, namespace)
        check_totals(_missing_subset, (np.count_nonzero(missing), len(missing)))
        source.keep_rows(selected)
    left, terms = source.register_formula(formula, namespace)
    if len(left) != 1 or left[0].startswith("Surv("):
        raise ValueError(
            f'The formula must be "follow_up ~ covariates", not {formula!r}. The event goes in '
            "status=, and arithmetic on the follow-up inside I()."
        )
    return source, source.register_expression(left[0], namespace), terms


def _missing_subset(counts: tuple[int, int]) -> Iterator[Diagnostic]:
    n_missing, n_rows = counts
    if n_missing:
        dropped = f"Dropped {format_count(n_missing, 'row')} where subset is missing."
        if n_missing > LARGE_SHARE * n_rows:
            warn(f"{dropped} To say where they belong, use .isna() in it.", DataWarning)
        yield dropped, None


def array_source(endog: Any, exog: Any) -> tuple[DataSource, Expression, ParsedTerms]:
    """Return arrays as a source, with its follow-up and a term for each covariate."""
    if np.ndim(endog) == 0:
        raise TypeError("endog must be an array of follow-up times; for names, use from_formula.")
    labelled = [part for part in (endog, exog) if isinstance(part, pd.Series | pd.DataFrame)]
    source = DataSource(pd.DataFrame(index=labelled[0].index if labelled else range(len(endog))))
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
        name, series = name or f"x{position}", source.align("exog", values)
        if name in source.required_columns:
            raise ValueError(f"exog has several columns called {name!r}. Rename one.")
        source.frame[name] = (series.astype("Int8") if series.dtype.kind == "b" else series).array
        source.register_column(name, name)
    terms: ParsedTerms = [
        (Expression.of_column(n, quote=n == "Intercept"),) for n in source.required_columns
    ]
    return source, Expression.of_column(read_status(source, "y", endog, {})), terms
