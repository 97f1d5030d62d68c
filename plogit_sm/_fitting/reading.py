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
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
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
from .._likelihood.links import LINKS
from .._messages.arguments import check_option
from .._messages.checks import collect_notes, note, require_any
from .._partitions.collection import InMemory, Partitions, totals
from .._partitions.frames import read_partitions
from .._sums import Distinct, First
from .._types import Column, Data, Namespace, Subset
from .._weights.planning import WeightBuilder, WeightRequest
from .analysis import Analysis
from .models import learn_with_weights

_ENGINES = ("auto", "interpolate", "blocks")


@dataclass(frozen=True, kw_only=True)
class ModelArguments:
    """A model's arguments, apart from its data. A target trial adds more in a subclass.

    Attributes
    ----------
    formula : str
        It is empty for a model that is given arrays.
    subset : Subset
    options : ModelOptions
    namespace : Namespace
        The caller's variables, which formulas and conditions may read.
    status : Column or None
        The event, or its cause. A trial has this on the left of its formula instead.
    competing : bool
        Whether a pooled logistic model is for several causes.
    """

    formula: str
    subset: Subset
    options: ModelOptions
    namespace: Namespace
    status: Column | None = None
    competing: bool = False

    def check_link_and_engine(self) -> None:
        check_option("link", self.options.link, LINKS)
        check_option("engine", self.options.engine, _ENGINES)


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


def split_weights(weights: Any, n_rows: int) -> tuple[list[Any], list[WeightRequest]]:
    """Split the argument ``weights`` into the known weights, and the requests to estimate some."""
    factors = _weight_factors(weights, n_rows)
    known = [factor for factor in factors if not isinstance(factor, WeightRequest)]
    requests = [factor for factor in factors if isinstance(factor, WeightRequest)]
    return known, requests


def _weight_factors(weights: Any, n_rows: int) -> list[Any]:
    """List the weights to multiply. A list may be several weights, or the values of just one."""
    if weights is None:
        return []
    if isinstance(weights, tuple | list) and len(weights):
        has_names_or_requests = any(isinstance(item, str | WeightRequest) for item in weights)
        # A list with a sequence for each row is one matrix of weights, by row and interval.
        has_arrays = np.ndim(weights[0]) > 0 and len(weights) != n_rows
        if has_names_or_requests or has_arrays:
            return [item for item in weights if item is not None]
    return [weights]


# Pooled logistic models


# Turns one partition of the data into a source, the follow-up time, and the model's terms.
_Opener = Callable[[Any], tuple[DataSource, Expression, ParsedTerms]]


def read_formula(data: Data, arguments: ModelArguments) -> Analysis:
    """Read a model that is given as a formula and a data frame."""
    return read_analysis(data, arguments, _set_up_from_frames)


def _set_up_from_frames(frames: Partitions[pd.DataFrame], arguments: ModelArguments) -> Analysis:
    opener = partial(
        formula_source, arguments.formula, subset=arguments.subset, namespace=arguments.namespace
    )
    return _set_up_model(frames, opener, arguments)


def read_arrays(endog: Any, exog: Any, arguments: ModelArguments) -> Analysis:
    """Read a model that is given as the follow-up times and a matrix of covariates."""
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
    weight_builders: list[WeightBuilder]


def _set_up_model(data: Partitions[Any], opener: _Opener, arguments: ModelArguments) -> Analysis:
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
    data: Partitions[Any], opener: _Opener, arguments: ModelArguments
) -> tuple[Partitions[Cohort], _ModelColumns, CohortSettings]:
    """Place everyone's complete rows in the intervals of follow-up. This usually takes one pass."""
    complete = data.map(_select_complete_rows, opener, arguments)
    timed = complete.map(_read_times, set())
    shared_model: First[_ModelColumns]
    dropped: MissingDataCounts
    sums: TimedRowSums
    shared_model, dropped, sums = totals(
        [
            complete.map(_shared_model),
            complete.map(attrgetter("dropped")),
            timed.map(_time_sums, complete, arguments),
        ]
    )
    if sums.with_fractional_days & sums.rounded_to_days:
        # One partition took a column's odd hours for daylight saving, and rounded them to days.
        # Another shows that they are real, so the column is read again without rounding.
        timed = complete.map(_read_times, sums.with_fractional_days)
        sums = timed.sum(_time_sums, complete, arguments)

    diagnostics = dropped.diagnostics(sums.n_people)
    for message, category in diagnostics:
        note(message, category)
    any_dropped = any(dropped.by_column.values())

    model = shared_model.value
    settings = _cohort_settings(
        data,
        model.cohort,
        arguments.options,
        sums,
        dropped_without_warning=any_dropped and not diagnostics,
    )
    return timed.map(place_cohort, settings), model, settings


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


def _select_complete_rows(data: Any, opener: _Opener, arguments: ModelArguments) -> _CompleteRows:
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
) -> list[WeightBuilder]:
    """Register the columns of the weights to estimate, and put the baseline weights first.

    A column that only baseline weights read may be missing after a person's first row. Those
    weights are registered last, so as to see which columns they add.
    """
    over_time = [request._register(reader) for request in requests if not request._at_baseline]
    read_in_every_row = {*source.required_columns, *source.optional_columns}
    at_baseline = [request._register(reader) for request in requests if request._at_baseline]
    if columns.ids is not None and columns.entry is not None:
        baseline_only = [name for name in source.required_columns if name not in read_in_every_row]
        fill_from_first_row(source, baseline_only, columns.ids, columns.entry)
    return at_baseline + over_time


def _shared_model(complete: _CompleteRows) -> First[_ModelColumns]:
    return First(complete.model)


def _read_times(complete: _CompleteRows, unrounded: set[str]) -> TimedRows | None:
    """``unrounded`` names the times whose timedeltas must not be rounded to whole days."""
    if complete.table is None:
        return None
    return TimedRows.of(complete.source, complete.table, complete.model.cohort, unrounded)


def _time_sums(
    timed: TimedRows, complete: _CompleteRows, arguments: ModelArguments
) -> TimedRowSums:
    return timed.sums(complete.model.cohort, arguments.options, arguments.competing)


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
