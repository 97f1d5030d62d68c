"""Learns the specifications of hazard models from everyone, and codes each partition by them.

`learn_regressions` does this for several models at once, so that they share a pass over the data.

1. Stateful transforms, such as splines, learn their knots. Each takes passes for itself.
2. Each partition evaluates the factors on its rows.
3. One pass adds up the levels, strata and event times, from which each `ModelSpec` is made.
4. Each partition multiplies its factors out into a design.
"""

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
from .._partitions.transforms import fit_transforms
from .._sums import First, Range, Tally
from .factors import FactorRows, evaluate_factor
from .formula import distinct_expressions, learn_covariates, recoded_values
from .model_spec import ModelSpec
from .regression import Predictors, RegressionRows
from .strata import Strata, StrataSums
from .time_formula import TimeFormulaRows
from .time_models import TimeModelRequest, learn_time_model


@dataclass(frozen=True)
class RegressionRequest:
    """A hazard model that is to be learnt.

    Attributes
    ----------
    cohorts : Partitions of Cohort
        Its rows.
    predictors : Predictors
        Its right-hand side.
    outcome : OutcomeDefinition
        Its left-hand side.
    """

    cohorts: Partitions[Cohort]
    predictors: Predictors
    outcome: OutcomeDefinition


def learn_regressions(
    requests: Sequence[RegressionRequest],
) -> list[tuple[ModelSpec, Partitions[RegressionRows]]]:
    """Return each model's specification, with its coded rows."""
    evaluated = []
    partition_sums = []
    for request in requests:
        grid = request.outcome.grid
        if not request.predictors.time.is_disjoint:
            # This refuses a grid that cannot take a smooth model, before any pass is spent.
            grid.all_ends("a smooth time model")
        _learn_transforms(request)
        evaluated.append(request.cohorts.map(_EvaluatedFactors.of, request.predictors, grid))
    for request, factors in zip(requests, evaluated, strict=True):
        partition_sums.append(factors.map(_EvaluatedFactors.sums, request.predictors))

    specs = [
        _learn_spec(request, sums)
        for request, sums in zip(requests, totals(partition_sums), strict=True)
    ]
    return [
        (spec, factors.map(_EvaluatedFactors.coded_rows, spec))
        for spec, factors in zip(specs, evaluated, strict=True)
    ]


def _learn_transforms(request: RegressionRequest) -> None:
    """Teach transforms of covariates on the people, and transforms of time on the event times."""
    cohorts = request.cohorts
    time = request.predictors.time
    of_covariates = distinct_expressions(request.predictors.terms)
    of_time = []
    for expression in distinct_expressions(time.terms or []):
        if not time.uses_time(expression):
            of_covariates.append(expression)
        elif expression.may_read_other_rows:
            of_time.append(expression)

    for expression in of_covariates:
        if expression.may_read_other_rows:
            fit_transforms(expression, cohorts.map(Cohort.training_rows, expression.columns))
    if of_time:
        positions = cohorts.positions()
        first_with_events = cohorts.sum(_position_if_events, positions).lowest
        events = cohorts.map(_event_rows, time, request.outcome.grid, positions, first_with_events)
        for expression in of_time:
            fit_transforms(expression, events)


def _position_if_events(cohort: Cohort, position: int) -> Range:
    return Range(position, position) if cohort.follow_up.cause.any() else Range()


def _event_rows(
    cohort: Cohort, time: TimeModelRequest, grid: TimeGrid, position: int, first_with_events: int
) -> tuple[ColumnTable, bool]:
    """Return a row for each event at its time, in the form of `Cohort.training_rows`."""
    events = cohort.repeat_by_frequency(cohort.follow_up.cause.nonzero()[0])
    expressions = distinct_expressions(time.terms or [])
    time_rows = TimeFormulaRows(expressions, time.time_names, cohort.table, grid)
    event_times = grid.ends(cohort.follow_up.stop[events] - 1)
    # Only one partition adds the ends of follow-up, so that they count once.
    table = time_rows.training_rows(events, event_times, with_ends=position == first_with_events)
    return table, True


@dataclass(frozen=True)
class _PredictorSums:
    """All that a specification needs to know of the rows. It adds up over partitions.

    Attributes
    ----------
    covariate_factors, time_factors : list of FactorSums
        An entry is None for a partition with no rows, but never in everyone's total.
    strata : StrataSums
    events : Tally
        The number of events in each interval. It is empty under disjoint time, which has no knots.
    column_types : First[dict of FittedColumnType]
    varying_columns : set of str
        The columns that change between the rows of some person.
    """

    covariate_factors: list[Any]
    time_factors: list[Any]
    strata: StrataSums
    events: Tally
    column_types: First[dict[str, FittedColumnType]]
    varying_columns: set[str]


@dataclass(frozen=True)
class _EvaluatedFactors:
    """One partition's rows, with the values of a model's factors on them.

    Attributes
    ----------
    cohort : Cohort
    covariate_factors, time_factors : list of FactorRows
        The factors of the two formulas. An entry is None if there are no rows.
    time_rows : TimeFormulaRows or None
        The rows on which the time factors were evaluated, if the time model is a formula.
    """

    cohort: Cohort
    covariate_factors: list[FactorRows | None]
    time_factors: list[FactorRows | None]
    time_rows: TimeFormulaRows | None

    @classmethod
    def of(cls, cohort: Cohort, predictors: Predictors, grid: TimeGrid) -> "_EvaluatedFactors":
        covariate_factors = [
            evaluate_factor(expression, cohort.table)
            for expression in distinct_expressions(predictors.terms)
        ]
        time = predictors.time
        if time.terms is None:
            return cls(cohort, covariate_factors, time_factors=[], time_rows=None)
        expressions = distinct_expressions(time.terms)
        time_rows = TimeFormulaRows(expressions, time.time_names, cohort.table, grid)
        time_factors = [
            evaluate_factor(expression, time_rows.table_for(expression))
            for expression in expressions
        ]
        return cls(cohort, covariate_factors, time_factors, time_rows)

    def sums(self, predictors: Predictors) -> _PredictorSums:
        cohort = self.cohort
        table = cohort.table
        if predictors.time.is_disjoint:
            events = np.zeros(0, dtype=np.intp)
        else:
            events = cohort.follow_up.cause.nonzero()[0]
        frequency = None if cohort.frequency is None else cohort.frequency[events]
        column_types = {
            name: FittedColumnType.of(table.columns[name], name in table.optional_columns)
            for name in predictors.columns
        }
        return _PredictorSums(
            covariate_factors=_factor_sums(self.covariate_factors),
            time_factors=_factor_sums(self.time_factors),
            strata=StrataSums.of(predictors.by, predictors.strata, predictors.by_arm, table),
            events=Tally.of(cohort.follow_up.stop[events] - 1, frequency),
            column_types=First(column_types),
            varying_columns=time_varying_columns(cohort, predictors.columns),
        )

    def coded_rows(self, spec: ModelSpec) -> RegressionRows:
        """Build the design from the values in hand, without evaluating the factors again."""
        table = self.cohort.table
        exog = spec.formula.matrix(recoded_values(spec.formula, self.covariate_factors), len(table))
        if self.time_rows is None or spec.time.formula is None:
            time = spec.time.build(table, spec.grid)
        else:
            values = recoded_values(spec.time.formula, self.time_factors)
            time = self.time_rows.time_terms(spec.time.formula, values)
        stratum = spec.strata.codes(table).astype(np.int32)
        return RegressionRows(spec, self.cohort, Design(exog, stratum, spec.offsets(table), time))


def _factor_sums(factors: list[FactorRows | None]) -> list[Any]:
    return [None if rows is None else rows.sums for rows in factors]


def _learn_spec(request: RegressionRequest, sums: _PredictorSums) -> ModelSpec:
    predictors = request.predictors
    formula = learn_covariates(predictors.terms, sums.covariate_factors)
    time = learn_time_model(
        predictors.time,
        grid=request.outcome.grid,
        covariates=formula,
        events=sums.events,
        sums=sums.time_factors,
    )
    return ModelSpec(
        **vars(request.outcome),
        formula=formula,
        time=time,
        strata=Strata.learn(predictors.by, predictors.strata, predictors.by_arm, sums.strata),
        offset=predictors.offset,
        column_types=sums.column_types.value,
        varying_columns=[name for name in predictors.columns if name in sums.varying_columns],
    )
