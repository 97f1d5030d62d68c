"""A model's arguments become an analysis: the outcome's regression with its weight models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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
from .._messages.checks import collect_notes, issue_diagnostics, require_any
from .._partitions.collection import InMemory, Partitions, totals
from .._partitions.frames import read_partitions
from .._sums import First
from .._types import Column, Data, Namespace, Subset
from .._weights.planning import WeightRequest
from .analysis import Analysis
from .models import WeightBuilders, learn_with_weights, listed_weights

ENGINES = ("auto", "interpolate", "blocks")
# Gives some rows, the follow-up and the formula's terms.
_Opener = Callable[[Any], tuple[DataSource, Expression, ParsedTerms]]


@dataclass(frozen=True)
class _ModelArguments:
    status: Column | None
    options: ModelOptions
    namespace: Namespace
    competing: bool


@dataclass(frozen=True)
class _ModelColumns:
    """A model's arguments, once their columns have been named."""

    columns: CohortColumns
    predictors: Predictors
    builders: WeightBuilders


@dataclass(frozen=True)
class _CompleteRows:
    """The complete rows of the subset, with their clean columns if there are any."""

    model: _ModelColumns
    source: DataSource
    table: ColumnTable | None
    losses: MissingDataCounts


def read_formula(
    formula: str,
    data: Data,
    status: Column | None,
    subset: Subset,
    options: ModelOptions,
    namespace: Namespace,
    competing: bool,
) -> Analysis:
    given: dict[str, Any] = {
        "formula": formula,
        "status": status,
        "subset": subset,
        "options": options,
    }
    frames, given, namespace = read_partitions(data, given, namespace)
    opener = partial(formula_source, formula, subset=given["subset"], namespace=namespace)
    arguments = _ModelArguments(given["status"], given["options"], namespace, competing)
    analysis = _read(frames, opener, arguments)
    # Kept frames would crowd out the prepared rows.
    del frames
    return check_analysis(analysis)


def read_arrays(
    endog: Any,
    exog: Any,
    status: Column,
    options: ModelOptions,
    namespace: Namespace,
    competing: bool,
) -> Analysis:
    arguments = _ModelArguments(status, options, namespace, competing)
    analysis = _read(InMemory((endog, exog)), lambda arrays: array_source(*arrays), arguments)
    return check_analysis(analysis)


def _read(frames: Partitions[Any], opener: _Opener, arguments: _ModelArguments) -> Analysis:
    """Find the types and the times in one pass, place the rows, and learn the models."""
    options = arguments.options
    check_option("link", options.link, LINKS)
    check_option("engine", options.engine, ENGINES)
    with collect_notes() as notes:
        selected = frames.map(_select, opener, arguments)
        timed = selected.map(_timed, set())
        (registered, losses), sums = totals(
            [selected.map(_selection_sums), timed.map(_row_sums, arguments)]
        )
        model: _ModelColumns = registered.value
        columns = model.columns
        if sums.with_fractional_days & sums.rounded_to_days:
            # An hour that daylight saving would explain in one partition does not in another.
            timed = selected.map(_timed, sums.with_fractional_days)
            sums = timed.sum(_row_sums, arguments)
        doubts = issue_diagnostics(losses.diagnostics(sums.n_people))
        notes += doubts
        plan = _cohort_plan(columns, options, sums, any(losses.by_column.values()) and not doubts)
        if sums.clusters is not None:
            plan = replace(plan, shared_clusters=frames.shared_clusters(sums.clusters.values))
        grid = plan.placement.grid
        placed = timed.map(_placed, plan)
        del selected, timed

        changing: set[str] = set()
        if columns.ids is not None and columns.weights:
            changing = placed.sum(time_varying_columns, columns.weights)
        cohorts = placed.map(with_known_weights, columns, changing)
        outcome = OutcomeDefinition(
            follow_up=columns.follow_up.code,
            status=columns.status,
            causes=plan.causes,
            grid=grid,
            roles=columns.roles(changing),
            link=options.link,
            engine=options.engine,
        )
        analysis = learn_with_weights(
            RegressionRequest(cohorts, model.predictors, outcome), model.builders
        )
    analysis.notes = notes
    return analysis


def _select(frame: pd.DataFrame, opener: _Opener, arguments: _ModelArguments) -> _CompleteRows:
    """Name every column that will be read, so that incomplete rows are dropped only once."""
    options = arguments.options
    namespace = arguments.namespace
    source, follow_up, terms = opener(frame)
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
    given = listed_weights(options.weights, len(source.index))
    known = [weights for weights in given if not isinstance(weights, WeightRequest)]
    requests = [weights for weights in given if isinstance(weights, WeightRequest)]
    columns = CohortColumns.register(source, follow_up, status, known, options)

    # Columns that only baseline weights read may have gaps after a person's first row.
    later = [(r._label, r._register(reader)) for r in requests if not r._at_baseline]
    on_every_row = {*source.required_columns, *source.optional_columns}
    builders = [(r._label, r._register(reader)) for r in requests if r._at_baseline] + later
    if columns.ids is not None and columns.entry is not None:
        at_baseline = [name for name in source.required_columns if name not in on_every_row]
        fill_from_first_row(source, at_baseline, columns.ids, columns.entry)

    require_any(len(source.rows), NO_ROWS_MESSAGE)
    losses = drop_incomplete(source, options.missing, status, columns.ids)
    model = _ModelColumns(columns, predictors, WeightBuilders(builders))
    return _CompleteRows(model, source, clean_counted_rows(source, columns), losses)


def _selection_sums(selected: _CompleteRows) -> tuple[First[_ModelColumns], MissingDataCounts]:
    return First(selected.model), selected.losses


def _timed(selected: _CompleteRows, exact: set[str]) -> tuple[TimedRows, CohortColumns] | None:
    columns = selected.model.columns
    if selected.table is None:
        return None
    return TimedRows.of(selected.source, selected.table, columns, exact), columns


def _row_sums(timed: tuple[TimedRows, CohortColumns], arguments: _ModelArguments) -> TimedRowSums:
    rows, columns = timed
    return rows.sums(columns, arguments.options, arguments.competing)


def _placed(timed: tuple[TimedRows, CohortColumns], plan: CohortSettings) -> Cohort:
    return place_cohort(timed[0], plan)


def _cohort_plan(
    columns: CohortColumns, options: ModelOptions, sums: TimedRowSums, unexplained_losses: bool
) -> CohortSettings:
    causes = None
    if sums.statuses is not None:
        causes = read_causes(columns.status, sums.statuses.labels, options.censored)
    if sums.clusters is not None:
        require_several_clusters(sums.clusters)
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
        shared_clusters=None,
        dropped_without_warning=unexplained_losses,
    )
