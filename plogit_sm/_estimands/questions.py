"""Turns plans and a population into estimands, with the doubts about them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.expressions.namespace import caller_namespace
from .._data.source import DataSource
from .._diagnostics.question_facts import (
    CohortSums,
    PopulationSums,
    QuestionFacts,
    Selector,
    choice_rows,
    rules_in,
)
from .._diagnostics.question_warnings import compared_columns
from .._diagnostics.selectors import needs_natural_fit, refuse_unset_treatment
from .._estimators.interface import Estimator
from .._estimators.queries import Query, QueryRows
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.checks import issue_diagnostics
from .._messages.formatting import format_value
from .._partitions.collection import InMemory, Partitions, totals
from .._partitions.transforms import teach_condition
from .._types import Data, Namespace, Plan, Subset
from .algebra import Measure, PlanEstimand
from .plans import PlannedPopulation, check_plan, describe_plan, is_rule, planned_constant
from .population import SelectorRows, fitted_population, new_population

AVERAGED_OVER = "Averaged over"


@dataclass(frozen=True)
class Question:
    """A measure under each of some plans, for one population."""

    estimator: Estimator
    analysis: Analysis
    facts: QuestionFacts
    estimands: list[PlanEstimand]

    @property
    def plans(self) -> list[dict[str, Any]]:
        return self.facts.plans


def pose_question(
    estimator: Estimator,
    measure: Measure,
    given: Sequence[Plan],
    subset: Subset,
    data: Data | None,
    cause: Hashable,
) -> Question:
    """Apply plans to a population, and judge the question. This takes one pass."""
    fitted = estimator.fitted
    spec = fitted.spec
    analysis = fitted.analysis.require_data("A curve")
    number = spec.cause_number(cause, measure)
    plans = [check_plan(spec, plan) for plan in given]
    natural = [needs_natural_fit(analysis, plan) for plan in plans]
    area = measure == "rmst"
    sample = description = None
    posed: Partitions[PlannedPopulation]
    if data is None:
        parts = analysis.weighted_partitions
        values = {f"The plan's {name!r}": plan[name] for plan in plans for name in plan}
        parts.check_arguments({"subset": subset, **values})
        variables = parts.variables(caller_namespace(0), subset)
        variables = teach_condition(parts, _fitted_rows, "subset", subset, variables)
        posed = parts.map(pose_to_fitted, subset, variables, plans, number, area)
    else:
        planned = set(plans[0]).intersection(*plans[1:])
        people, sample, description = new_population(
            spec, data, subset, planned, caller_namespace(0)
        )
        posed = InMemory(PlannedPopulation.of(people, spec, plans, number, area))
    evidence = _evidence(analysis, posed, plans, subset, sample is not None)
    description = description or _described(analysis, evidence, subset)
    refuse_unset_treatment(analysis, evidence)

    notes = [f"{AVERAGED_OVER} {description}."]
    if cause is None and spec.causes is not None:
        notes.insert(0, "The event is any of the causes; pass cause= for one.")
    if any(natural):
        notes.append("The natural course is from the same model without IPTW.")
        notes += fitted.without_treatment_weights.report.notes
    notes += issue_diagnostics(estimator.question_warnings(evidence))
    named = None if cause is None else f"{spec.status} = {format_value(cause)}"
    whole = spec.time.disjoint and subset is None and sample is None
    measures = []
    for position, plan in enumerate(plans):
        query = Query(
            people=posed.map(_query_rows, position),
            strata=sorted(evidence.population_sums.strata[position]),
            cause=number,
            external_sample=sample,
            time_lost=area,
            needs_log_survival=measure == "cumulative_hazard" and number is None,
            natural_course=natural[position],
            constants={n: planned_constant(spec, n, v) for n, v in plan.items() if not is_rule(v)},
            has_separate_events=whole and bool(plan) and set(plan) <= set(spec.strata.columns),
        )
        measures.append(
            PlanEstimand(measure, query, named, describe_plan(plan), description, notes)
        )
    return Question(estimator, analysis, evidence, measures)


def pose_to_fitted(
    prepared: AnalysisRows,
    subset: Subset,
    namespace: Namespace,
    plans: list[dict[str, Any]],
    cause: int | None,
    area: bool,
) -> PlannedPopulation:
    population = fitted_population(prepared, subset, namespace)
    return PlannedPopulation.of(population, prepared.spec, plans, cause, area)


def _fitted_rows(prepared: AnalysisRows) -> DataSource:
    return prepared.cohort.source()


def _query_rows(posed: PlannedPopulation, position: int) -> QueryRows:
    return posed.under_plans[position]


def _choice_rows(
    posed: PlannedPopulation, rules: list[tuple[int, str]], position: int
) -> SelectorRows:
    return choice_rows(posed, rules)[position]


def _evidence(
    analysis: Analysis,
    posed: Partitions[PlannedPopulation],
    plans: list[dict[str, Any]],
    subset: Subset,
    of_another_sample: bool,
) -> QuestionFacts:
    spec = analysis.spec
    first_event = analysis.counts.event_stops.lowest
    compared = compared_columns(analysis, plans)
    names = list(map(list, plans))
    population, cohort = totals(
        [
            posed.map(PopulationSums.of, spec, plans, first_event),
            analysis.weighted_partitions.map(
                CohortSums.of, names, compared, of_another_sample, first_event
            ),
        ]
    )
    if not population.total_weight:
        raise ValueError("subset selects nobody with a positive weight.")
    rules = rules_in(plans)
    given = [] if subset is None else [("subset", subset)]
    given += [(f"The plan for {name!r}", plans[plan][name]) for plan, name in rules]
    choices = [
        Selector.of(*given[position], sample, posed.map(_choice_rows, rules, position))
        for position, sample in enumerate(population.choices)
    ]
    return QuestionFacts(
        spec, plans, compared, posed, of_another_sample, population, cohort, choices
    )


def _described(analysis: Analysis, evidence: QuestionFacts, subset: Subset) -> str:
    """Say which of the fitted people a curve is about."""
    is_trial = analysis.protocol is not None
    description = "all eligible person-trials" if is_trial else "everyone in the fit"
    if subset is not None:
        description = f"those with {subset}" if isinstance(subset, str) else "a subset of the fit"
        if evidence.population_sums.has_histories:
            description += ", by each person's first row"
        if is_trial:
            description += " at the start of a trial"
    for number, model in enumerate(analysis.weight_models):
        if model.population is None:
            continue
        if subset is None:
            return model.population
        if not analysis.sum(_has_target, evidence.planned, number):
            raise ValueError(f"subset selects none of {model.population}.")
        return f"{model.population}, among {description}"
    return description


def _has_target(prepared: AnalysisRows, posed: PlannedPopulation, number: int) -> bool:
    population = posed.population
    tilt = np.asarray(prepared.weights[number].target_weight)
    return bool((population.weight * tilt[population.rows]).any())
