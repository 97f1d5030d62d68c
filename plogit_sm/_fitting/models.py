"""Sets up the outcome model and its weight models, and codes everyone's rows for them.

To *learn* a regression is to fix what its formula takes from the data, such as the knots of a
spline and the levels of a factor. No coefficient is estimated here. The steps are:

1. Each kind of weight reads a partition's people into a *draft* (`WeightBuilders.drafts`).
2. Sums of the drafts decide which weight models are needed (`WeightBuilders.plans`).
3. `learn_models` learns those and the outcome model together, so that they share their passes.

`learn_with_weights` takes all three steps. A target trial takes the first two itself, because its
weights read periods and not the outcome model's rows.
"""

from collections import Counter
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

from .._data.cohort import Cohort
from .._data.columns.column_types import ColumnType, column_types, conform_table
from .._data.columns.table import ColumnTable
from .._data.follow_up.grid import TimeGrid
from .._data.reading import time_varying_columns
from .._formulas.learning import RegressionRequest, learn_regressions
from .._formulas.regression import RegressionRows
from .._partitions.collection import Partitions, totals
from .._partitions.transforms import fit_transforms
from .._weights.models import WeightModel, WeightRows
from .._weights.planning import CohortOnGrid, OutcomeTerms, WeightBuilder, WeightPlan
from .analysis import Analysis
from .analysis_rows import AnalysisRows


@dataclass(frozen=True)
class PlannedWeightModel:
    """The ``plan`` of a weight model, and the position of the builder whose draft it reads."""

    plan: WeightPlan
    builder_number: int


@dataclass(frozen=True)
class WeightBuilders:
    """The weights that a model must estimate.

    Attributes
    ----------
    labelled : list of (str, WeightBuilder)
        The name of each weight's kind, such as "IPCW", and its builder. Their order matters,
        because someone who is lost in one way cannot then be lost in a later one.
    """

    labelled: list[tuple[str, WeightBuilder]]

    @property
    def in_order(self) -> list[WeightBuilder]:
        return [builder for _, builder in self.labelled]

    def drafts(self, people: Any) -> list[Any]:
        """Let each builder read some people: a `CohortOnGrid`, or a `Trial`."""
        drafts: list[Any] = []
        for builder in self.in_order:
            drafts.append(builder.draft(people, drafts))
        return drafts

    def sums(self, drafts: list[Any]) -> list[Any]:
        return [builder.sums(draft) for builder, draft in zip(self.in_order, drafts, strict=True)]

    def plans(self, sums: list[Any], terms: OutcomeTerms) -> list[PlannedWeightModel]:
        """Plan the weight models from everyone's sums. A builder may plan none, one or several."""
        builders = self.in_order
        n_of_kind: Counter[str] = Counter()
        planned: list[PlannedWeightModel] = []
        for number, (label, builder) in enumerate(self.labelled):
            # Weights of one kind are called "IPCW", "IPCW 2" and so on.
            n_of_kind[label] += 1
            name = label if n_of_kind[label] == 1 else f"{label} {n_of_kind[label]}"
            earlier = [builders[model.builder_number] for model in planned]
            for plan in builder.plans(name, sums[number], terms, earlier):
                planned.append(PlannedWeightModel(plan, number))
        return planned


def learn_with_weights(outcome: RegressionRequest, builders: WeightBuilders) -> Analysis:
    """Learn an outcome model with weights that are modelled on its rows.

    If there are any weights, planning their models takes one pass.
    """
    cohorts = outcome.cohorts
    for builder in builders.in_order:
        for expression in builder.expressions:
            fit_transforms(expression, cohorts.map(_training_rows))
    drafts = cohorts.map(_drafts, builders, outcome.outcome.grid)
    planned = []
    if builders.labelled:
        columns = outcome.predictors.columns
        sums, time_varying = totals(
            [drafts.map(builders.sums), cohorts.map(time_varying_columns, columns)]
        )
        planned = builders.plans(sums, OutcomeTerms(outcome.outcome, columns, time_varying))
    return learn_models(outcome, drafts, planned)


def _training_rows(cohort: Cohort) -> tuple[ColumnTable, bool]:
    """Give `fit_transforms` a cohort's rows. False says that they are the model's own rows."""
    return cohort.table, False


def _drafts(cohort: Cohort, builders: WeightBuilders, grid: TimeGrid) -> list[Any]:
    return builders.drafts(CohortOnGrid(cohort, grid))


def learn_models(
    outcome: RegressionRequest,
    drafts: Partitions[list[Any]],
    planned: list[PlannedWeightModel],
    weights_have_new_rows: bool = False,
) -> Analysis:
    """Learn the outcome's regression and those of the planned weight models, all together.

    Parameters
    ----------
    drafts : Partitions of list
        Each builder's draft, from `WeightBuilders.drafts`.
    weights_have_new_rows : bool
        Whether the weight models have other rows than the outcome model, as a trial's do. The
        types of their columns are then not yet known, and take a pass.
    """
    plans = [model.plan for model in planned]
    model_drafts = [drafts.map(itemgetter(model.builder_number)) for model in planned]
    cohorts = [draft.map(plan.make_cohort) for plan, draft in zip(plans, model_drafts, strict=True)]
    if weights_have_new_rows and planned:
        cohorts = _with_common_types(cohorts)

    # A weight model has a regression for its denominator, and may have one for its numerator.
    requests = [outcome]
    for plan, cohort in zip(plans, cohorts, strict=True):
        for predictors in plan.predictors:
            requests.append(RegressionRequest(cohort, predictors, plan.outcome))
    learnt = iter(learn_regressions(requests))
    outcome_spec, outcome_rows = next(learnt)

    weight_models = []
    weight_rows = []
    for plan, draft in zip(plans, model_drafts, strict=True):
        specs, regressions = zip(*[next(learnt) for _ in plan.predictors], strict=True)
        model = plan.describe(list(specs))
        weight_models.append(model)
        weight_rows.append(draft.map(_weight_rows, plan, model, *regressions))
    partitions = outcome_rows.map(_analysis_rows, *weight_rows).keep()
    return Analysis(partitions, outcome_spec, weight_models, notes=[])


def _with_common_types(cohorts: list[Partitions[Cohort]]) -> list[Partitions[Cohort]]:
    """Give each model's columns the same types in all partitions."""
    types_by_model = totals([cohort.map(_column_types) for cohort in cohorts])
    return [
        cohort.map(with_column_types, types)
        for cohort, types in zip(cohorts, types_by_model, strict=True)
    ]


def _column_types(cohort: Cohort) -> dict[str, ColumnType]:
    return column_types(cohort.table)


def with_column_types(cohort: Cohort, types: dict[str, ColumnType]) -> Cohort:
    return replace(cohort, table=conform_table(cohort.table, types))


def _weight_rows(
    draft: Any, plan: WeightPlan, model: WeightModel, *regressions: RegressionRows
) -> WeightRows:
    return plan.make_rows(draft, model, list(regressions))


def _analysis_rows(outcome: RegressionRows, *weight_rows: WeightRows) -> AnalysisRows:
    return AnalysisRows(outcome.spec, outcome.cohort, outcome.design, list(weight_rows))
