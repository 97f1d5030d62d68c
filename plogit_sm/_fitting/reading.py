"""Turns a model's data and arguments into an `Analysis`: the outcome model with its weight models.

`read_analysis` has the steps that all models share, target trials included. For a pooled logistic
model, `read_formula` and `read_arrays` then go on as follows.

1. Name every column that will be read, and drop the incomplete rows (`_select_complete_rows`).
2. Read the times. One pass sums what must be known of everyone, such as the types of the columns.
3. Choose the intervals, and place each row in them (`_cohort_settings`).
4. Apply the known weights, and learn the models (`models`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from .._data.cohort import Cohort, require_several_clusters
from .._data.columns.table import ColumnTable
from .._data.conditions import read_status
from .._data.expressions.expression import Expression
from .._data.expressions.terms import ParsedTerms
from .._data.follow_up.durations import positive_duration
from .._data.follow_up.placement import GridPlacement
from .._data.follow_up.status import read_causes
from .._data.missing import MissingDataCounts, drop_incomplete, fill_from_first_row
from .._data.options import ModelOptions, OutcomeDefinition
from .._data.reading import (
    NO_ROWS_MESSAGE,
    CohortColumns,
    CohortSettings,
    TimedRows,
    TimedRowSums,
    array_source,
    clean_counted_rows,
    formula_source,
    place_cohort,
    time_varying_columns,
    with_known_weights,
)
from .._data.source import DataSource
from .._diagnostics.fit_checks import check_analysis
from .._formulas.learning import RegressionRequest
from .._formulas.regression import PredictorReader, Predictors
from .._messages.checks import collect_notes, note, require_any
from .._partitions.collection import InMemory, Partitions, totals
from .._partitions.frames import read_partitions
from .._sums import Distinct, First
from .._types import Column, Data, Namespace, Subset
from .._weights.planning import WeightRequest
from .analysis import Analysis
from .arguments import ModelArguments, split_weights
from .models import WeightBuilders, learn_with_weights

_Arguments = TypeVar("_Arguments", bound=ModelArguments)


# The steps that all models share


def read_analysis(
    data: Data,
    arguments: _Arguments,
    set_up: Callable[[Partitions[pd.DataFrame], _Arguments], Analysis],
    memory_per_row: int = 1,
) -> Analysis:
    """Split a data frame into partitions, set up a model on them, and check it.

    Parameters
    ----------
    set_up : callable
        Makes the analysis from the partitions and the arguments.
    memory_per_row : int
        How many times the usual memory a row of the data will need.
    """
    arguments.check_link_and_engine()
    # On Dask, a series among the arguments becomes a column, and only some variables are sent.
    given = {name: value for name, value in vars(arguments).items() if name != "namespace"}
    frames, given, namespace = read_partitions(data, given, arguments.namespace, memory_per_row)
    arguments = replace(arguments, **given, namespace=namespace)
    analysis = _with_notes(partial(set_up, frames, arguments))
    # If the frames were kept, they would crowd the analysis' rows out of the workers' memory.
    del frames
    return check_analysis(analysis)


def _with_notes(set_up: Callable[[], Analysis]) -> Analysis:
    """Set up an analysis, and give it the notes that the checks of the data make meanwhile."""
    with collect_notes() as notes:
        analysis = set_up()
    analysis.notes = notes + analysis.notes
    return analysis


def shared_cluster_labels(
    partitions: Partitions[Any], clusters: Distinct | None
) -> list[Any] | None:
    """Refuse a single cluster. Return the clusters' labels if they may span several partitions."""
    if clusters is None:
        return None
    require_several_clusters(clusters)
    return partitions.shared_clusters(clusters.values)


# Pooled logistic models


@dataclass(frozen=True)
class _PooledArguments(ModelArguments):
    """The arguments of a pooled logistic model.

    Attributes
    ----------
    status : Column or None
        The event, or its cause.
    competing : bool
        Whether the model is for several causes.
    """

    status: Column | None
    competing: bool


# Turns one partition of the data into a source, the follow-up time, and the model's terms.
_Opener = Callable[[Any], tuple[DataSource, Expression, ParsedTerms]]


def read_formula(
    formula: str,
    data: Data,
    status: Column | None,
    subset: Subset,
    options: ModelOptions,
    namespace: Namespace,
    competing: bool,
) -> Analysis:
    """Read a model that is given as a formula and a data frame."""
    arguments = _PooledArguments(
        formula=formula,
        subset=subset,
        options=options,
        namespace=namespace,
        status=status,
        competing=competing,
    )
    return read_analysis(data, arguments, _set_up_from_frames)


def _set_up_from_frames(frames: Partitions[pd.DataFrame], arguments: _PooledArguments) -> Analysis:
    opener = partial(
        formula_source, arguments.formula, subset=arguments.subset, namespace=arguments.namespace
    )
    return _set_up_model(frames, opener, arguments)


def read_arrays(
    endog: Any,
    exog: Any,
    status: Column,
    options: ModelOptions,
    namespace: Namespace,
    competing: bool,
) -> Analysis:
    """Read a model that is given as the follow-up times and a matrix of covariates."""
    arguments = _PooledArguments(
        formula="",
        subset=None,
        options=options,
        namespace=namespace,
        status=status,
        competing=competing,
    )
    arguments.check_link_and_engine()
    arrays = InMemory((endog, exog))
    analysis = _with_notes(partial(_set_up_model, arrays, _open_arrays, arguments))
    return check_analysis(analysis)


def _open_arrays(arrays: tuple[Any, Any]) -> tuple[DataSource, Expression, ParsedTerms]:
    endog, exog = arrays
    return array_source(endog, exog)


@dataclass(frozen=True)
class _ModelColumns:
    """A model's arguments, once each has been resolved to the columns that it reads."""

    cohort: CohortColumns
    predictors: Predictors
    weight_builders: WeightBuilders


def _set_up_model(data: Partitions[Any], opener: _Opener, arguments: _PooledArguments) -> Analysis:
    options = arguments.options
    placed, model, settings = _place_rows(data, opener, arguments)
    columns = model.cohort

    # A known weight that changes within a person is not a sampling weight.
    time_varying_weights: set[str] = set()
    if columns.ids is not None and columns.weights:
        time_varying_weights = placed.sum(time_varying_columns, columns.weights)
    cohorts = placed.map(with_known_weights, columns, time_varying_weights)

    outcome = OutcomeDefinition(
        follow_up=columns.follow_up.code,
        status=columns.status,
        causes=settings.causes,
        grid=settings.placement.grid,
        roles=columns.roles(time_varying_weights),
        link=options.link,
        engine=options.engine,
    )
    request = RegressionRequest(cohorts, model.predictors, outcome)
    return learn_with_weights(request, model.weight_builders)


def _place_rows(
    data: Partitions[Any], opener: _Opener, arguments: _PooledArguments
) -> tuple[Partitions[Cohort], _ModelColumns, CohortSettings]:
    """Place everyone's complete rows in the intervals of follow-up. This usually takes one pass."""
    complete = data.map(_select_complete_rows, opener, arguments)
    timed = complete.map(_read_times, set())
    selection: _SelectionSums
    sums: TimedRowSums
    selection, sums = totals([complete.map(_SelectionSums.of), timed.map(_time_sums, arguments)])
    if sums.with_fractional_days & sums.rounded_to_days:
        # One partition took a column's odd hours for daylight saving, and rounded them to days.
        # Another shows that they are real, so the column is read again without rounding.
        timed = complete.map(_read_times, sums.with_fractional_days)
        sums = timed.sum(_time_sums, arguments)

    diagnostics = selection.dropped.diagnostics(sums.n_people)
    for message, category in diagnostics:
        note(message, category)
    any_dropped = any(selection.dropped.by_column.values())

    model = selection.model.value
    settings = _cohort_settings(
        data,
        model.cohort,
        arguments.options,
        sums,
        dropped_without_warning=any_dropped and not diagnostics,
    )
    return timed.map(_place, settings), model, settings


@dataclass(frozen=True)
class _CompleteRows:
    """The rows of one partition that ``subset`` selects and that have no missing value.

    Attributes
    ----------
    model : _ModelColumns
    source : DataSource
    table : ColumnTable or None
        The rows' cleaned columns, or None if no row is left.
    dropped : MissingDataCounts
        Counts of the incomplete rows.
    """

    model: _ModelColumns
    source: DataSource
    table: ColumnTable | None
    dropped: MissingDataCounts


def _select_complete_rows(data: Any, opener: _Opener, arguments: _PooledArguments) -> _CompleteRows:
    """Name every column that will be read, so that incomplete rows need be dropped only once."""
    options = arguments.options
    namespace = arguments.namespace
    source, follow_up, terms = opener(data)
    status = read_status(source, "status", arguments.status, namespace)
    if [status] == follow_up.columns:
        raise ValueError(
            f"{status!r} is both the follow-up and the status. The left of the formula is the "
            "time to the event or censoring."
        )
    reader = PredictorReader(source, namespace, follow_up, status)
    predictors = reader.predictors(
        terms, options.time_model, options.by, options.strata, options.offset
    )
    known_weights, requests = split_weights(options.weights, len(source.index))
    columns = CohortColumns.register(source, follow_up, status, known_weights, options)
    builders = _register_weight_models(requests, source, reader, columns)

    require_any(len(source.rows), NO_ROWS_MESSAGE)
    dropped = drop_incomplete(source, options.missing, status, columns.ids)
    table = clean_counted_rows(source, columns)
    return _CompleteRows(_ModelColumns(columns, predictors, builders), source, table, dropped)


def _register_weight_models(
    requests: list[WeightRequest],
    source: DataSource,
    reader: PredictorReader,
    columns: CohortColumns,
) -> WeightBuilders:
    """Register the columns of the weights to estimate, and put the baseline weights first.

    A column that only baseline weights read may be missing after a person's first row. Those
    weights are registered last, so as to see which columns they add.
    """
    over_time = [
        (request._label, request._register(reader))
        for request in requests
        if not request._at_baseline
    ]
    read_in_every_row = {*source.required_columns, *source.optional_columns}
    at_baseline = [
        (request._label, request._register(reader)) for request in requests if request._at_baseline
    ]
    if columns.ids is not None and columns.entry is not None:
        baseline_only = [name for name in source.required_columns if name not in read_in_every_row]
        fill_from_first_row(source, baseline_only, columns.ids, columns.entry)
    return WeightBuilders(at_baseline + over_time)


@dataclass(frozen=True)
class _SelectionSums:
    """The model's columns, which all partitions share, and the counts of the dropped rows."""

    model: First[_ModelColumns]
    dropped: MissingDataCounts

    @classmethod
    def of(cls, rows: _CompleteRows) -> "_SelectionSums":
        return cls(First(rows.model), rows.dropped)


@dataclass(frozen=True)
class _TimedPartition:
    """One partition's complete rows with their times, and the names of their columns."""

    rows: TimedRows
    columns: CohortColumns


def _read_times(complete: _CompleteRows, unrounded: set[str]) -> _TimedPartition | None:
    """``unrounded`` names the times whose timedeltas must not be rounded to whole days."""
    if complete.table is None:
        return None
    columns = complete.model.cohort
    rows = TimedRows.of(complete.source, complete.table, columns, unrounded)
    return _TimedPartition(rows, columns)


def _time_sums(timed: _TimedPartition, arguments: _PooledArguments) -> TimedRowSums:
    return timed.rows.sums(timed.columns, arguments.options, arguments.competing)


def _place(timed: _TimedPartition, settings: CohortSettings) -> Cohort:
    return place_cohort(timed.rows, settings)


def _cohort_settings(
    data: Partitions[Any],
    columns: CohortColumns,
    options: ModelOptions,
    sums: TimedRowSums,
    dropped_without_warning: bool,
) -> CohortSettings:
    """Decide the causes, the clusters and the intervals, from everyone's sums."""
    causes = None
    if sums.statuses is not None:
        causes = read_causes(columns.status, sums.statuses.labels, options.censored)
    shared_clusters = shared_cluster_labels(data, sums.clusters)
    placement = GridPlacement.of(
        sums.times,
        width=positive_duration("interval", options.interval),
        horizon=positive_duration("horizon", options.horizon),
        noise=columns.noise,
        has_entry=columns.entry is not None,
    )
    return CohortSettings(
        columns=columns,
        options=options,
        types=sums.types,
        placement=placement,
        causes=causes,
        total_frequency=sums.total_frequency,
        shared_clusters=shared_clusters,
        dropped_without_warning=dropped_without_warning,
    )
