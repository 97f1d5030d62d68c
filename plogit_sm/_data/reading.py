"""The steps by which one partition of a model's data becomes a `Cohort`.

`_fitting/reading.py` takes them in this order:

1. `formula_source` or `array_source` opens the data, and `CohortColumns.register` names the columns
   of the other arguments.
2. Once the incomplete rows have been dropped, `clean_counted_rows` cleans the columns.
3. `TimedRows` reads the people and their times, and sums up what concerns everyone.
4. Everyone's sums decide the `CohortSettings`, such as the grid and the causes.
5. With those, `place_cohort` reads the events and puts the rows on the grid.
6. `with_known_weights` adds the user's weights.
"""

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
from .columns.cleaning import CleanColumn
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
from .known_weights import apply_row_weights, read_frequencies, read_interval_weights
from .missing import LARGE_SHARE
from .options import ModelOptions
from .source import DataSource

NO_ROWS_MESSAGE = "There are no rows to fit. Check the data, and subset= if you gave one."
# What summaries call a matrix of weights, which has no column's name.
WEIGHT_MATRIX_NAME = "by interval"
# The relative rounding error of single precision, which is about 2**-24.
_FLOAT32_NOISE = 6e-8


# Step 1: open the data, and name the columns.


def formula_source(
    formula: str, frame: pd.DataFrame, subset: Subset, namespace: Namespace
) -> tuple[DataSource, Expression, ParsedTerms]:
    """Return the rows in the subset, the formula's follow-up time, and its terms."""
    source = DataSource(frame.copy(deep=False))
    if subset is not None:
        rows = select_rows(source, subset, namespace)
        check_totals(_missing_subset, (np.count_nonzero(rows.missing), len(rows.missing)))
        source.keep_rows(rows.selected)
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
        message = f"Dropped {format_count(n_missing, 'row')} where subset is missing."
        if n_missing > LARGE_SHARE * n_rows:
            remedy = "To keep or exclude them deliberately, use .isna() in the subset."
            warn(f"{message} {remedy}", DataWarning)
        yield message, None


def array_source(endog: Any, exog: Any) -> tuple[DataSource, Expression, ParsedTerms]:
    """Return arrays as a source, with its follow-up time and a term for each covariate."""
    if np.ndim(endog) == 0:
        raise TypeError("endog must be an array of follow-up times; for names, use from_formula.")
    source = DataSource(pd.DataFrame(index=_index_of_arrays(endog, exog)))
    terms: ParsedTerms = []
    for number, (name, values) in enumerate(_columns_of_exog(exog, source.index), start=1):
        if not isinstance(name, str) or not name:
            name = f"x{number}"
        series = source.align("exog", values)
        if name in source.required_columns:
            raise ValueError(f"exog has several columns called {name!r}. Rename one.")
        if series.dtype.kind == "b":
            # A formula would make a factor of booleans, but a column of exog is a number.
            series = series.astype("Int8")
        source.frame[name] = series.array
        source.register_column(name, name)
        terms.append((Expression.of_column(name, quote=name == "Intercept"),))
    follow_up = read_status(source, "y", endog, namespace={})
    return source, Expression.of_column(follow_up), terms


def _index_of_arrays(endog: Any, exog: Any) -> pd.Index:
    for array in (endog, exog):
        if isinstance(array, pd.Series | pd.DataFrame):
            return array.index
    return pd.RangeIndex(len(endog))


def _columns_of_exog(exog: Any, index: pd.Index) -> list[tuple[Hashable, Any]]:
    """Return the name, if there is one, and the values of each covariate."""
    if exog is None:
        return []
    if isinstance(exog, pd.DataFrame):
        return list(exog.items())
    if hasattr(exog, "columns"):
        # Another library's frame has no index, so its rows go by position.
        frame = as_frame(exog)
        if len(frame) == len(index):
            frame.index = index
        return list(frame.items())
    if isinstance(exog, pd.Series):
        return [(exog.name, exog)]
    matrix = np.asanyarray(exog)
    if matrix.ndim <= 1:
        return [(None, matrix)]
    return [(None, column) for column in matrix.T]


@dataclass(frozen=True)
class CohortColumns:
    """The columns in which a model's per-row arguments are found.

    Attributes
    ----------
    follow_up : Expression
        The left of the formula.
    status : str
    computed_status : bool
        Whether the status was computed from a condition, whose code is then the column's name.
    entry, frequency, ids, groups : str or None
    weights : list of str
        The known weights that have one value for each row.
    matrices : list of (rows given, intervals) array_like
        The known weights that have one for each row and interval. These are not columns.
    noise : float
        The relative rounding error of times in single precision, and otherwise 0.
    """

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
        """Register the columns that the ``options`` and the known ``weights`` name or hold."""
        entry = source.register_column("entry", options.entry)
        time_columns = [*follow_up.columns, entry] if entry else follow_up.columns
        has_float32 = any(_is_float32(source.get_column(name)) for name in time_columns)
        row_weights = [given for given in weights if not _is_matrix(given)]
        return cls(
            follow_up=follow_up,
            status=status,
            computed_status=status in source.condition_inputs,
            entry=entry,
            frequency=source.register_column("freq_weights", options.freq_weights),
            ids=source.register_column("ids", options.ids, as_labels=True),
            groups=source.register_column("groups", options.groups, as_labels=True),
            weights=[str(source.register_column("weights", given)) for given in row_weights],
            matrices=[given for given in weights if _is_matrix(given)],
            noise=_FLOAT32_NOISE if has_float32 else 0.0,
        )

    def roles(self, changing_weights: set[str]) -> dict[str, list[str]]:
        """Return `OutcomeDefinition.roles`, which leaves out weights that change within people."""
        roles = {"weights": [name for name in self.weights if name not in changing_weights]}
        single_columns = {
            "freq_weights": self.frequency,
            "groups": self.groups,
            "ids": self.ids,
            "entry": self.entry,
        }
        for role, name in single_columns.items():
            roles[role] = [] if name is None else [name]
        return roles


def _is_float32(series: pd.Series) -> bool:
    # Arrow's name for it is "float[pyarrow]".
    return str(series.dtype).lower().startswith(("float32", "float["))


def _is_matrix(weights: Any) -> bool:
    return np.shape(weights)[1:] not in ((), (1,))


# Step 2: clean the columns.


def clean_counted_rows(source: DataSource, columns: CohortColumns) -> ColumnTable | None:
    """Leave out the rows of frequency 0, and clean the rest. Return None if none are left."""
    if len(source.rows) and columns.frequency is not None:
        table = source.clean_table(only=[columns.frequency])
        frequencies = read_frequencies(columns.frequency, table)
        note_count(np.count_nonzero(frequencies == 0), "row", "Left out {} of frequency 0.")
        source.keep_rows(frequencies > 0)
    return source.clean_table() if len(source.rows) else None


# Step 3: read the people and their times.


@dataclass(frozen=True)
class TimedRowSums:
    """What must be known of everyone before any row can be placed. It adds up over people.

    Attributes
    ----------
    n_people : int
    total_frequency : float
        0 if there are no frequencies.
    types : dict
        The type of each column.
    times : ObservedTimes
    statuses : ObservedLevels or None
        The levels of a status with competing causes.
    clusters : Distinct or None
        The labels of any clusters.
    with_fractional_days, rounded_to_days : set of str
        Which of "time" and "entry" are timedeltas that are not all whole days: by more than
        daylight saving explains, or by no more. If partitions disagree, a name is in both sets,
        and those timedeltas must be read again without rounding.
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
    """The complete rows of one partition, with their people and their times.

    Attributes
    ----------
    source : DataSource
    table : ColumnTable
    time, entry : (rows,)
        When each row ends and begins. Without entry times, ``entry`` is None.
    people : People
    clusters : Clusters or None
    with_fractional_days, rounded_to_days : set of str
        These rows' part of the sets that `TimedRowSums` describes.
    """

    source: DataSource
    table: ColumnTable
    time: Array
    entry: Array | None
    people: People
    clusters: Clusters | None
    with_fractional_days: set[str]
    rounded_to_days: set[str]

    @classmethod
    def of(
        cls, source: DataSource, table: ColumnTable, columns: CohortColumns, exact: set[str]
    ) -> "TimedRows":
        """Read the rows. ``exact`` says which of "time" and "entry" must not be rounded to days."""
        as_given = {"time": evaluate_column(columns.follow_up, table)}
        label = f"The follow-up {columns.follow_up.code!r}"
        time = read_durations(label, as_given["time"], table.index, exact="time" in exact)
        entry = None
        if columns.entry is not None:
            as_given["entry"] = table.columns[columns.entry]
            label = f"entry {columns.entry!r}"
            entry = read_durations(label, as_given["entry"], table.index, exact="entry" in exact)
        not_whole_days = {role for role, column in as_given.items() if _is_not_whole_days(column)}
        fractional = {role for role in not_whole_days if has_fractional_days(as_given[role])}

        ids = None if columns.ids is None else source.get_column(columns.ids)
        people = identify_people(ids, entry, table.index)
        clusters = None
        if columns.groups is not None:
            clusters = Clusters.of_column(source, columns.groups, slice(None), people)
        return cls(
            source=source,
            table=table,
            time=time,
            entry=entry,
            people=people,
            clusters=clusters,
            with_fractional_days=fractional,
            rounded_to_days=not_whole_days - fractional,
        )

    def sums(self, columns: CohortColumns, options: ModelOptions, competing: bool) -> TimedRowSums:
        """Sum up these rows. ``competing`` says that the status may have several causes."""
        width = positive_duration("interval", options.interval)
        horizon = positive_duration("horizon", options.horizon)
        total_frequency = 0
        if columns.frequency is not None:
            total_frequency = read_frequencies(columns.frequency, self.table).sum()
        statuses = None
        if competing:
            statuses = status_levels(columns.status, self.table, options.censored)
        return TimedRowSums(
            n_people=len(self.people),
            total_frequency=total_frequency,
            types=column_types(self.table),
            times=ObservedTimes.of(self.time, width, horizon, columns.noise),
            statuses=statuses,
            clusters=None if self.clusters is None else self.clusters.distinct_labels(),
            with_fractional_days=self.with_fractional_days,
            rounded_to_days=self.rounded_to_days,
        )


def _is_not_whole_days(column: CleanColumn) -> bool:
    """Whether a column holds timedeltas that are not all whole days."""
    return column.dtype.kind == "m" and bool((column % DAY).any())


# Steps 4 and 5: place the rows on the grid.


@dataclass(frozen=True)
class CohortSettings:
    """What everyone's `TimedRowSums` decide, and every partition needs to make its cohort.

    Attributes
    ----------
    columns : CohortColumns
    options : ModelOptions
    types : dict
        The type of each column among all the people.
    placement : GridPlacement
    causes : list or None
        The labels of competing causes. None if there is a single event.
    total_frequency : float
    shared_clusters : list or None
        Everyone's clusters, if they span partitions.
    dropped_without_warning : bool
        Whether rows were dropped for missing values, with no warning about them so far.
    """

    columns: CohortColumns
    options: ModelOptions
    types: dict[str, ColumnType]
    placement: GridPlacement
    causes: list[Hashable] | None
    total_frequency: float
    shared_clusters: list[Any] | None
    dropped_without_warning: bool


def place_cohort(rows: TimedRows, settings: CohortSettings) -> Cohort:
    """Read the events, and put the rows on the grid. The weight of each row is still 1."""
    source = rows.source
    table = conform_table(rows.table, settings.types)
    cause = _read_events(table, rows.people, settings)
    cohort = Cohort(
        frame=source.frame,
        index=source.index,
        rows=source.rows,
        table=table,
        people=rows.people,
        follow_up=settings.placement.place(rows.time, rows.entry, cause, rows.people),
        weight=np.ones(len(table)),
        total_frequency=settings.total_frequency,
    )
    if rows.clusters is not None:
        rows.clusters.assign(cohort, settings.shared_clusters)
    if settings.columns.matrices:
        cohort.interval_weights = read_interval_weights(
            settings.columns.matrices,
            source,
            grid=settings.placement.grid,
            follow_up=cohort.follow_up,
            max_columns=_max_matrix_columns(rows, settings),
        )
    return cohort


def _read_events(table: ColumnTable, people: People, settings: CohortSettings) -> Array:
    """Return each row's cause, with 0 for none, and warn of signs that it is misread."""
    status = settings.columns.status
    if settings.causes is None:
        cause = read_indicator("The status", status, table, settings.columns.computed_status)
    else:
        cause = cause_codes(table.columns[status], settings.causes)
    if settings.dropped_without_warning:
        anyone_censored = not people.totals(cause.astype(float)).all()
        check_totals(_only_events_left, anyone_censored)
    if status.upper() in ("CNSR", "CENSORED"):
        note(
            f"The status {status!r} is read as 0 for censored, though its name suggests "
            f'the opposite. Say which is the event, with status="{status} == 0" or "== 1".',
            DataWarning,
        )
    return cause


def _only_events_left(anyone_censored: bool) -> Iterator[Diagnostic]:
    if not anyone_censored:
        message = (
            "Everyone left after dropping missing values has an event. If values are missing "
            "for the censored alone, the risks are far too high: fill them in."
        )
        yield message, DataWarning


def _max_matrix_columns(rows: TimedRows, settings: CohortSettings) -> float:
    """A matrix of weights may outrun the grid if a horizon or dropped rows have shortened that."""
    grid = settings.placement.grid
    has_all_rows = len(rows.source.rows) == len(rows.source.index)
    if settings.options.horizon is None and has_all_rows:
        return grid.size
    if settings.options.interval is None:
        return np.inf
    # With a chosen width, any more columns probably mean a matrix on another time scale.
    return grid.n_started(rows.time.max(keepdims=True))[0]


# Step 6: add the known weights.


def time_varying_columns(cohort: Cohort, names: list[str]) -> set[str]:
    """Pick the columns that change within some person."""
    return {name for name in names if cohort.people.changes(cohort.table.columns[name]).any()}


def with_known_weights(placed: Cohort, columns: CohortColumns, changing: set[str]) -> Cohort:
    """Return a cohort with its known weights, of which some may be ``changing`` within people."""
    matrix_names = [WEIGHT_MATRIX_NAME for _ in columns.matrices]
    cohort = replace(placed, weight_names=columns.weights + matrix_names)
    apply_row_weights(cohort, columns.frequency, columns.weights, changing)

    weight_at_exit = cohort.weight
    if cohort.interval_weights is not None:
        last_cells = (np.arange(len(cohort.rows)), cohort.follow_up.stop - 1)
        weight_at_exit = weight_at_exit * cohort.interval_weights[last_cells]
    require_any(
        (cohort.follow_up.cause * weight_at_exit).any(),
        f"There are no events: the status {columns.status!r} marks none within follow-up "
        "with a positive weight. Check its coding, and horizon= and subset= if given.",
    )
    return cohort
