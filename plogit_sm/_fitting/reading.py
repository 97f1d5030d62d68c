"""A model's arguments become an analysis: the outcome's regression with its weight models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from .._data.cohort import Cohort, require_several_clusters
from .._data.columns import Table
from .._data.conditions import read_status
from .._data.expressions import Expression, ParsedTerms
from .._data.followup import positive, read_causes
from .._data.gaps import Losses, carry_forward, drop_incomplete
from .._data.grid import Grid
from .._data.messages import announce, check_option, noting, require_any
from .._data.placement import Placement
from .._data.reading import (
    NO_ROWS,
    CohortColumns,
    CohortPlan,
    Options,
    Outcome,
    RowSums,
    TimedRows,
    array_source,
    changing_columns,
    counted_rows,
    formula_source,
    placed_cohort,
    weighted_cohort,
)
from .._data.source import Source
from .._engine.links import LINKS
from .._partitions.collection import InMemory, Partitions, totals
from .._partitions.frames import read_partitions
from .._partitions.transforms import teach
from .._sums import First
from .._terms.learning import ModelRequest
from .._terms.regression import Predictors, TermReader
from .._types import Column, Data, Namespace, Subset
from ..weights._base import OnGrid, OutcomeTerms, Request
from .analysis import Analysis
from .checks import check_analysis
from .models import Builders, learn_models, listed_weights

ENGINES = ("auto", "interpolate", "blocks")
# Gives some rows, the follow-up and the formula's terms.
_Opener = Callable[[Any], tuple[Source, Expression, ParsedTerms]]


@dataclass(frozen=True)
class _Arguments:
    status: Column | None
    options: Options
    namespace: Namespace
    competing: bool


@dataclass(frozen=True)
class _Registered:
    """A model's arguments, once their columns have been named."""

    columns: CohortColumns
    predictors: Predictors
    builders: Builders


@dataclass(frozen=True)
class _Selected:
    """The complete rows of the subset, with their clean columns if there are any."""

    model: _Registered
    source: Source
    table: Table | None
    losses: Losses


def read_formula(
    formula: str,
    data: Data,
    status: Column | None,
    subset: Subset,
    options: Options,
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
    arguments = _Arguments(given["status"], given["options"], namespace, competing)
    analysis = _read(frames, opener, arguments)
    # Kept frames would crowd out the prepared rows.
    del frames
    return check_analysis(analysis)


def read_arrays(
    endog: Any, exog: Any, status: Column, options: Options, namespace: Namespace, competing: bool
) -> Analysis:
    arguments = _Arguments(status, options, namespace, competing)
    analysis = _read(InMemory((endog, exog)), lambda arrays: array_source(*arrays), arguments)
    return check_analysis(analysis)


def _read(frames: Partitions[Any], opener: _Opener, arguments: _Arguments) -> Analysis:
    """Find the types and the times in one pass, place the rows, and learn the models."""
    options = arguments.options
    check_option("link", options.link, LINKS)
    check_option("engine", options.engine, ENGINES)
    with noting() as notes:
        selected = frames.map(_select, opener, arguments)
        timed = selected.map(_timed, set())
        (registered, losses), sums = totals(
            [selected.map(_selection_sums), timed.map(_row_sums, arguments)]
        )
        model: _Registered = registered.value
        columns = model.columns
        if sums.part_days & sums.rounded:
            # An hour that daylight saving would explain in one partition does not in another.
            timed = selected.map(_timed, sums.part_days)
            sums = timed.sum(_row_sums, arguments)
        doubts = announce(losses.doubts(sums.n_people))
        notes += doubts
        plan = _cohort_plan(columns, options, sums, any(losses.by_column.values()) and not doubts)
        if sums.clusters is not None:
            plan = replace(plan, shared_clusters=frames.shared_clusters(sums.clusters.values))
        grid = plan.placement.grid
        placed = timed.map(_placed, plan)
        del selected, timed

        changing: set[str] = set()
        if columns.ids is not None and columns.weights:
            changing = placed.sum(changing_columns, columns.weights)
        cohorts = placed.map(weighted_cohort, columns, changing)
        outcome = Outcome(
            follow_up=columns.follow_up.code,
            status=columns.status,
            causes=plan.causes,
            grid=grid,
            roles=columns.roles(changing),
            link=options.link,
            engine=options.engine,
        )
        analysis = learn_with_weights(
            ModelRequest(cohorts, model.predictors, outcome), model.builders
        )
    analysis.notes = notes
    return analysis


def learn_with_weights(outcome: ModelRequest, builders: Builders) -> Analysis:
    """Any weights take one pass to plan their models, before all are learnt."""
    for _, builder in builders.labelled:
        for expression in builder.expressions:
            teach(expression, outcome.cohorts.map(_all_rows))
    drafts = outcome.cohorts.map(_drafts, builders, outcome.outcome.grid)
    plans = []
    if builders.labelled:
        columns = outcome.predictors.columns
        sums, varying = totals(
            [drafts.map(builders.sums), outcome.cohorts.map(changing_columns, columns)]
        )
        plans = builders.plans(sums, OutcomeTerms(outcome.outcome, columns, varying))
    return learn_models(outcome, drafts, plans)


def _all_rows(cohort: Cohort) -> tuple[Table, bool]:
    return cohort.table, False


def _drafts(cohort: Cohort, builders: Builders, grid: Grid) -> list[Any]:
    return builders.drafts(OnGrid(cohort, grid))


def _select(frame: pd.DataFrame, opener: _Opener, arguments: _Arguments) -> _Selected:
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
    reader = TermReader(source, namespace, follow_up, status)
    predictors = reader.predictors(
        terms, options.time_model, options.by, options.strata, options.offset
    )
    given = listed_weights(options.weights, len(source.index))
    known = [weights for weights in given if not isinstance(weights, Request)]
    requests = [weights for weights in given if isinstance(weights, Request)]
    columns = CohortColumns.register(source, follow_up, status, known, options)

    # Columns that only baseline weights read may have gaps after a person's first row.
    later = [(r._label, r._register(reader)) for r in requests if not r._at_baseline]
    on_every_row = {*source.used, *source.optional}
    builders = [(r._label, r._register(reader)) for r in requests if r._at_baseline] + later
    if columns.ids is not None and columns.entry is not None:
        at_baseline = [name for name in source.used if name not in on_every_row]
        carry_forward(source, at_baseline, columns.ids, columns.entry)

    require_any(len(source.rows), NO_ROWS)
    losses = drop_incomplete(source, options.missing, status, columns.ids)
    model = _Registered(columns, predictors, Builders(builders))
    return _Selected(model, source, counted_rows(source, columns), losses)


def _selection_sums(selected: _Selected) -> tuple[First[_Registered], Losses]:
    return First(selected.model), selected.losses


def _timed(selected: _Selected, exact: set[str]) -> tuple[TimedRows, CohortColumns] | None:
    columns = selected.model.columns
    if selected.table is None:
        return None
    return TimedRows.of(selected.source, selected.table, columns, exact), columns


def _row_sums(timed: tuple[TimedRows, CohortColumns], arguments: _Arguments) -> RowSums:
    rows, columns = timed
    return rows.sums(columns, arguments.options, arguments.competing)


def _placed(timed: tuple[TimedRows, CohortColumns], plan: CohortPlan) -> Cohort:
    return placed_cohort(timed[0], plan)


def _cohort_plan(
    columns: CohortColumns, options: Options, sums: RowSums, unexplained_losses: bool
) -> CohortPlan:
    causes = None
    if sums.statuses is not None:
        causes = read_causes(columns.status, sums.statuses.labels, options.censored)
    if sums.clusters is not None:
        require_several_clusters(sums.clusters)
    placement = Placement.of(
        sums.times,
        width=positive("interval", options.interval),
        horizon=positive("horizon", options.horizon),
        noise=columns.noise,
        has_entry=columns.entry is not None,
    )
    return CohortPlan(
        columns=columns,
        options=options,
        types=sums.types,
        placement=placement,
        causes=causes,
        total_frequency=sums.total_frequency,
        shared_clusters=None,
        unexplained_losses=unexplained_losses,
    )
