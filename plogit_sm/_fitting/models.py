"""Learns the outcome's model and the weights' models, and prepares everyone's rows for them."""

from collections import Counter
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from .._data.cohort import Cohort
from .._data.columns.column_types import ColumnType, column_types, conform_table
from .._data.columns.table import ColumnTable
from .._data.follow_up.grid import TimeGrid
from .._data.reading import time_varying_columns
from .._formulas.learning import RegressionRequest, learn_regressions
from .._formulas.regression import RegressionRows
from .._partitions.collection import Partitions, totals
from .._partitions.transforms import teach
from .._weights.models import WeightModel, WeightRows
from .._weights.planning import CohortOnGrid, OutcomeTerms, WeightBuilder, WeightPlan, WeightRequest
from .analysis import Analysis
from .analysis_rows import AnalysisRows


@dataclass(frozen=True)
class WeightBuilders:
    """The estimated weights that a model asks for, in order, each with its kind's label."""

    labelled: list[tuple[str, WeightBuilder]]

    def drafts(self, rows: Any) -> list[Any]:
        drafts: list[Any] = []
        for _, builder in self.labelled:
            drafts.append(builder.draft(rows, drafts))
        return drafts

    def sums(self, drafts: list[Any]) -> list[Any]:
        return [
            builder.sums(draft) for (_, builder), draft in zip(self.labelled, drafts, strict=True)
        ]

    def plans(self, sums: list[Any], terms: OutcomeTerms) -> list[tuple[int, WeightPlan]]:
        """Plan each kind's models, numbering those of one kind. Each comes with its builder's."""
        counts: Counter[str] = Counter()
        plans: list[tuple[int, WeightPlan]] = []
        for number, (label, builder) in enumerate(self.labelled):
            counts[label] += 1
            name = label if counts[label] == 1 else f"{label} {counts[label]}"
            earlier = [self.labelled[other][1] for other, _ in plans]
            plans += [(number, plan) for plan in builder.plans(name, sums[number], terms, earlier)]
        return plans


def learn_models(
    outcome: RegressionRequest,
    drafts: Partitions[list[Any]],
    plans: list[tuple[int, WeightPlan]],
    new_columns: bool = False,
) -> Analysis:
    """Learn all the regressions together.

    If the weights' rows have ``new_columns``, and not the outcome's, their types take a pass.
    """
    sources = [drafts.map(itemgetter(builder)) for builder, _ in plans]
    cohorts = [
        source.map(plan.make_cohort) for source, (_, plan) in zip(sources, plans, strict=True)
    ]
    if new_columns and plans:
        types = totals([cohort.map(_column_types) for cohort in cohorts])
        cohorts = [
            cohort.map(with_column_types, found)
            for cohort, found in zip(cohorts, types, strict=True)
        ]
    requests = [
        RegressionRequest(cohort, side, plan.outcome)
        for cohort, (_, plan) in zip(cohorts, plans, strict=True)
        for side in plan.predictors
    ]
    (spec, regression), *learnt = learn_regressions([outcome, *requests])
    models = []
    weight_rows = []
    for source, (_, plan) in zip(sources, plans, strict=True):
        specs, regressions = zip(*(learnt.pop(0) for _ in plan.predictors), strict=True)
        models.append(plan.describe(list(specs)))
        weight_rows.append(source.map(_weight_rows, plan, models[-1], *regressions))
    return Analysis(regression.map(_prepared, *weight_rows).keep(), spec, models, [])


def _column_types(cohort: Cohort) -> dict[str, ColumnType]:
    return column_types(cohort.table)


def with_column_types(cohort: Cohort, types: dict[str, ColumnType]) -> Cohort:
    return replace(cohort, table=conform_table(cohort.table, types))


def _weight_rows(
    draft: Any, plan: WeightPlan, model: WeightModel, *regressions: RegressionRows
) -> WeightRows:
    return plan.make_rows(draft, model, list(regressions))


def _prepared(outcome: RegressionRows, *weight_rows: WeightRows) -> AnalysisRows:
    return AnalysisRows(outcome.spec, outcome.cohort, outcome.design, list(weight_rows))


def listed_weights(weights: Any, n_rows: int) -> list[Any]:
    """Tell several weights to multiply from one sequence of numbers."""
    if weights is None:
        return []
    if isinstance(weights, tuple | list) and len(weights):
        named = any(isinstance(item, str | WeightRequest) for item in weights)
        arrays = np.ndim(weights[0]) > 0 and len(weights) != n_rows
        if named or arrays:
            return [item for item in weights if item is not None]
    return [weights]


def learn_with_weights(outcome: RegressionRequest, builders: WeightBuilders) -> Analysis:
    """Any weights take one pass to plan their models, before all are learnt."""
    for _, builder in builders.labelled:
        for expression in builder.expressions:
            teach(expression, outcome.cohorts.map(_all_rows))
    drafts = outcome.cohorts.map(_drafts, builders, outcome.outcome.grid)
    plans = []
    if builders.labelled:
        columns = outcome.predictors.columns
        sums, varying = totals(
            [drafts.map(builders.sums), outcome.cohorts.map(time_varying_columns, columns)]
        )
        plans = builders.plans(sums, OutcomeTerms(outcome.outcome, columns, varying))
    return learn_models(outcome, drafts, plans)


def _all_rows(cohort: Cohort) -> tuple[ColumnTable, bool]:
    return cohort.table, False


def _drafts(cohort: Cohort, builders: WeightBuilders, grid: TimeGrid) -> list[Any]:
    return builders.drafts(CohortOnGrid(cohort, grid))
