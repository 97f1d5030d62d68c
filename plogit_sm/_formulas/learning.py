"""Learns hazard models' specifications from everyone, and codes each person's rows by them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.cohort import Cohort
from .._data.columns.column_types import FittedColumnType
from .._data.columns.table import ColumnTable
from .._data.follow_up.grid import TimeGrid
from .._data.options import OutcomeDefinition
from .._data.reading import time_varying_columns
from .._likelihood.sample import Design
from .._partitions.collection import Partitions, totals
from .._partitions.transforms import teach
from .._sums import First, Range, Tally
from .factors import FactorRows, FactorSums, evaluate_factor
from .formula import coded_values, distinct_expressions, learn_covariates
from .model_spec import ModelSpec
from .regression import Predictors, RegressionRows
from .strata import Strata, StrataSums
from .time_models import TimeFormulaRows, TimeModelRequest, learn_time_model


@dataclass(frozen=True)
class RegressionRequest:
    """A hazard model to learn: its rows, its right-hand side and its left."""

    cohorts: Partitions[Cohort]
    predictors: Predictors
    outcome: OutcomeDefinition


def learn_regressions(
    requests: Sequence[RegressionRequest],
) -> list[tuple[ModelSpec, Partitions[RegressionRows]]]:
    """Each transform takes its own passes, such as those for knots. The levels then take one."""
    evaluated = []
    for request in requests:
        predictors = request.predictors
        time = predictors.time
        grid = request.outcome.grid
        if not time.is_disjoint:
            grid.all_ends("a smooth time model")
        in_time = distinct_expressions(time.terms or [])
        for expression in distinct_expressions(predictors.terms):
            if expression.may_read_other_rows:
                teach(expression, request.cohorts.map(Cohort.training_rows, expression.columns))
        for expression in in_time:
            if expression.may_read_other_rows and not time.uses_time(expression):
                teach(expression, request.cohorts.map(Cohort.training_rows, expression.columns))
        if timed := [e for e in in_time if e.may_read_other_rows and time.uses_time(e)]:
            positions = request.cohorts.positions()
            first = request.cohorts.sum(_has_events, positions).lowest
            lessons = request.cohorts.map(_event_times, time, grid, positions, first)
            for expression in timed:
                teach(expression, lessons)
        evaluated.append(request.cohorts.map(_Evaluated.of, predictors, grid))
    pairs = zip(evaluated, requests, strict=True)
    sums = totals([rows.map(_Evaluated.sums, request.predictors) for rows, request in pairs])
    specs = list(map(_specification, requests, sums))
    return [
        (spec, rows.map(_Evaluated.coded, spec))
        for spec, rows in zip(specs, evaluated, strict=True)
    ]


def _has_events(cohort: Cohort, position: int) -> Range:
    return Range(position, position) if cohort.follow_up.cause.any() else Range()


def _event_times(
    cohort: Cohort, time: TimeModelRequest, grid: TimeGrid, position: int, first: int
) -> tuple[ColumnTable, bool]:
    """The ``first`` partition with an event adds the ends of follow-up."""
    events = cohort.repeat_by_frequency(cohort.follow_up.cause.nonzero()[0])
    cells = TimeFormulaRows(
        distinct_expressions(time.terms or []), time.time_names, cohort.table, grid
    )
    times = grid.ends(cohort.follow_up.stop[events] - 1)
    return cells.lesson(events, times, with_ends=position == first), True


@dataclass(frozen=True)
class _TermSums:
    """``events`` counts people by interval. ``varying`` columns change within someone."""

    covariates: list[Any]
    time: list[Any]
    strata: StrataSums
    events: Tally
    kinds: First[dict[str, FittedColumnType]]
    varying: set[str]


@dataclass(frozen=True)
class _Evaluated:
    """Some rows with the values of a model's factors, which are None if there are no rows."""

    cohort: Cohort
    covariates: list[FactorRows | None]
    time: list[FactorRows | None]
    cells: TimeFormulaRows | None

    @classmethod
    def of(cls, cohort: Cohort, predictors: Predictors, grid: TimeGrid) -> "_Evaluated":
        expressions = distinct_expressions(predictors.terms)
        covariates = [evaluate_factor(expression, cohort.table) for expression in expressions]
        if predictors.time.terms is None:
            return cls(cohort, covariates, [], None)
        expressions = distinct_expressions(predictors.time.terms)
        cells = TimeFormulaRows(expressions, predictors.time.time_names, cohort.table, grid)
        time = [
            evaluate_factor(expression, cells.table_for(expression)) for expression in expressions
        ]
        return cls(cohort, covariates, time, cells)

    def sums(self, predictors: Predictors) -> _TermSums:
        cohort = self.cohort
        table = cohort.table
        events = cohort.follow_up.cause.nonzero()[0]
        if predictors.time.is_disjoint:
            events = events[:0]
        counts = None if cohort.frequency is None else cohort.frequency[events]
        kinds = {
            n: FittedColumnType.of(table.columns[n], n in table.optional_columns)
            for n in predictors.columns
        }
        return _TermSums(
            covariates=list(map(_sums_of, self.covariates)),
            time=list(map(_sums_of, self.time)),
            strata=StrataSums.of(predictors.by, predictors.strata, predictors.by_arm, table),
            events=Tally.of(cohort.follow_up.stop[events] - 1, counts),
            kinds=First(kinds),
            varying=time_varying_columns(cohort, predictors.columns),
        )

    def coded(self, spec: ModelSpec) -> RegressionRows:
        table = self.cohort.table
        exog = spec.formula.matrix(coded_values(spec.formula, self.covariates), len(table))
        if self.cells is None or spec.time.formula is None:
            time = spec.time.build(table, spec.grid)
        else:
            formula = spec.time.formula
            time = self.cells.time_terms(formula, coded_values(formula, self.time))
        stratum = spec.strata.codes(table).astype(np.int32)
        return RegressionRows(spec, self.cohort, Design(exog, stratum, spec.offsets(table), time))


def _sums_of(rows: FactorRows | None) -> FactorSums | None:
    return None if rows is None else rows.sums


def _specification(request: RegressionRequest, sums: _TermSums) -> ModelSpec:
    predictors = request.predictors
    formula = learn_covariates(predictors.terms, sums.covariates)
    return ModelSpec(
        **vars(request.outcome),
        formula=formula,
        time=learn_time_model(
            predictors.time, request.outcome.grid, formula, sums.events, sums.time
        ),
        strata=Strata.learn(predictors.by, predictors.strata, predictors.by_arm, sums.strata),
        offset=predictors.offset,
        kinds=sums.kinds.value,
        varying=[name for name in predictors.columns if name in sums.varying],
    )
