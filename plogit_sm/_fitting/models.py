"""Sets up the outcome model and its weight models, and codes everyone's rows for them.

To *learn* a regression is to fix what its formula takes from the data, such as the knots of a
spline and the levels of a factor. No coefficient is estimated here. The steps are:

1. Each kind of weight reads a partition's people into a *draft* (`draft_weights`).
2. Sums of the drafts decide which weight models are needed (`plan_weights`).
3. `learn_models` learns those and the outcome model together, so that they share their passes.

`learn_with_weights` takes all three steps. A target trial takes the first two itself, because its
weights read periods and not the outcome model's rows.
"""

from dataclasses import replace
from operator import itemgetter
from typing import Any

from .._data.cohort import Cohort
from .._data.columns.table import ColumnTable
from .._data.reading import time_varying_columns
from .._formulas.learning import RegressionRequest, learn_regressions
from .._formulas.regression import RegressionRows
from .._partitions.collection import Partitions, totals
from .._partitions.transforms import fit_transforms
from .._weights.models import WeightModel, WeightRows
from .._weights.planning import WeightBuilder, WeightPlan, draft_weights, plan_weights, sum_drafts
from .analysis import Analysis
from .analysis_rows import AnalysisRows


def learn_with_weights(outcome: RegressionRequest, builders: list[WeightBuilder]) -> Analysis:
    """Learn an outcome model with weights that are modelled on its rows.

    If there are any weights, planning their models takes one pass.
    """
    cohorts = outcome.cohorts
    for builder in builders:
        for expression in builder.expressions:
            fit_transforms(expression, cohorts.map(_training_rows))
    drafts = cohorts.map(draft_weights, outcome.outcome.grid, builders)
    plans = []
    if builders:
        columns = outcome.predictors.columns
        sums, time_varying = totals(
            [drafts.map(sum_drafts, builders), cohorts.map(time_varying_columns, columns)]
        )
        plans = plan_weights(builders, sums, outcome.outcome, set(columns) - time_varying)
    return learn_models(outcome, plans, drafts, weight_cohorts(plans, drafts))


def _training_rows(cohort: Cohort) -> tuple[ColumnTable, bool]:
    """Give `fit_transforms` a cohort's rows. False says that they are the model's own rows."""
    return cohort.table, False


def weight_cohorts(
    plans: list[WeightPlan], drafts: Partitions[list[Any]]
) -> list[Partitions[Cohort]]:
    """Return the rows of each planned weight model."""
    return [drafts.map(itemgetter(plan.draft_number)).map(plan.make_cohort) for plan in plans]


def learn_models(
    outcome: RegressionRequest,
    plans: list[WeightPlan],
    drafts: Partitions[list[Any]],
    cohorts: list[Partitions[Cohort]],
) -> Analysis:
    """Learn the outcome's regression and those of the planned weight models, all together.

    ``drafts`` are from `draft_weights`, and ``cohorts`` from `weight_cohorts`.
    """
    # A weight model has a regression for its denominator, and may have one for its numerator.
    requests = [outcome]
    for plan, cohort in zip(plans, cohorts, strict=True):
        for predictors in plan.predictors:
            requests.append(RegressionRequest(cohort, predictors, plan.outcome))
    learnt = iter(learn_regressions(requests))
    outcome_spec, outcome_rows = next(learnt)

    weight_models = []
    weight_rows = []
    for plan in plans:
        specs, regressions = zip(*[next(learnt) for _ in plan.predictors], strict=True)
        model = replace(plan.model, specs=list(specs))
        weight_models.append(model)
        weight_rows.append(drafts.map(_weight_rows, plan, model, *regressions))
    partitions = outcome_rows.map(_analysis_rows, *weight_rows).keep()
    return Analysis(partitions, outcome_spec, weight_models, notes=[])


def _weight_rows(
    drafts: list[Any], plan: WeightPlan, model: WeightModel, *regressions: RegressionRows
) -> WeightRows:
    return plan.make_rows(drafts[plan.draft_number], model, list(regressions))


def _analysis_rows(outcome: RegressionRows, *weight_rows: WeightRows) -> AnalysisRows:
    return AnalysisRows(outcome.spec, outcome.cohort, outcome.design, list(weight_rows))
