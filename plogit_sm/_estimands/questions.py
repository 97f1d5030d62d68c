"""Turns the arguments of a public method into an estimand for each plan.

`pose_question` applies the plans to the population, and lets the estimator warn of or refuse what
the fit cannot answer. It computes no risks: `estimation` does that, once the times are known.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.columns.cleaning import CleanColumn
from .._data.expressions.namespace import caller_namespace
from .._data.source import DataSource
from .._diagnostics.question_facts import QuestionFacts, gather_facts
from .._diagnostics.question_warnings import refuse_natural_course
from .._estimators.interface import Estimator
from .._estimators.queries import Query, QueryRows
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._messages.checks import issue_diagnostics
from .._messages.formatting import format_value
from .._partitions.collection import InMemory, Partitions
from .._partitions.transforms import fit_condition_transforms
from .._types import Data, Namespace, Plan, Subset
from .algebra import Measure, PlanEstimand
from .plans import (
    apply_plans,
    check_plan,
    describe_plan,
    is_rule,
    planned_constant,
)
from .population import Population, external_population, fitted_population


@dataclass(frozen=True)
class Question:
    """One measure, such as the risk, under each of some plans, for one population and one fit.

    Attributes
    ----------
    plans : list of dict
    population : Partitions of Population
        The people to average over, with the plans applied.
    estimands : list of PlanEstimand
        The measure under each plan. A curve needs only these; a table also counts the people.
    facts : QuestionFacts
        For the warnings alone: the summaries of the data by which the question was checked.
    """

    plans: list[dict[str, Any]]
    population: Partitions[Population]
    estimands: list[PlanEstimand]
    facts: QuestionFacts

    @property
    def estimator(self) -> Estimator:
        return self.estimands[0].estimator

    @property
    def analysis(self) -> Analysis:
        return self.estimands[0].analysis

    @property
    def is_new_data(self) -> bool:
        """Whether the population is an independent sample."""
        return self.estimands[0].query.external_sample is not None


def pose_question(
    estimator: Estimator,
    measure: Measure,
    plans: Sequence[Plan],
    subset: Subset,
    data: Data | None,
    cause: Hashable,
) -> Question:
    """Apply plans to a population, check the question, and return an estimand for each plan.

    ``subset``, ``data`` and ``cause`` are the arguments of `risk`. This takes one pass.
    """
    spec = estimator.fitted.spec
    analysis = estimator.fitted.analysis.require_data("A curve")
    cause_number = spec.cause_number(cause, measure)
    time_lost = measure == "rmst"
    checked_plans = [check_plan(spec, plan) for plan in plans]
    for plan in checked_plans:
        refuse_natural_course(analysis, plan)

    # Find the population, and apply each plan to it.
    if data is None:
        sample = None
        population = _apply_to_fit(analysis, checked_plans, subset)
    else:
        always_set = set(checked_plans[0]).intersection(*checked_plans[1:])
        sample = external_population(
            spec, data, subset=subset, planned=always_set, namespace=caller_namespace(0)
        )
        population = InMemory(apply_plans(sample, spec, checked_plans))

    # Summarise it in one pass, and let the estimator refuse the question or warn about it.
    facts = gather_facts(
        analysis, population, checked_plans, subset=subset, is_new_data=sample is not None
    )
    if sample is None:
        population_label = _describe_fitted_population(facts, subset)
    else:
        population_label = str(sample.description)
    notes = _opening_notes(estimator, checked_plans, cause, population_label)
    notes += issue_diagnostics(estimator.question_warnings(facts))

    # Say what the estimator must compute under each plan.
    cause_label = None if cause is None else f"{spec.status} = {format_value(cause)}"
    is_whole_fit = subset is None and data is None
    estimands = []
    for position, plan in enumerate(checked_plans):
        query = Query(
            people=population.map(_people_under_plan, position, cause_number, time_lost),
            strata=sorted(facts.population_sums.strata[position]),
            cause=cause_number,
            external_sample=None if sample is None else sample.external_sample,
            time_lost=time_lost,
            needs_log_survival=measure == "cumulative_hazard" and cause_number is None,
            needs_fit_without_iptw=_needs_fit_without_iptw(analysis, plan),
            constants=_constants(spec, plan),
            has_separate_events=is_whole_fit and _only_picks_disjoint_strata(spec, plan),
        )
        estimands.append(
            PlanEstimand(
                estimated_by=estimator,
                measure=measure,
                query=query,
                cause_label=cause_label,
                plan_label=describe_plan(plan),
                population_label=population_label,
                notes=notes,
            )
        )
    return Question(checked_plans, population, estimands, facts)


def _apply_to_fit(
    analysis: Analysis, plans: list[dict[str, Any]], subset: Subset
) -> Partitions[Population]:
    """Apply the plans to the people of each partition whom the subset selects."""
    partitions = analysis.weighted_partitions
    arguments = {"subset": subset}
    for plan in plans:
        arguments |= {f"The plan's {name!r}": value for name, value in plan.items()}
    partitions.check_arguments(arguments)
    # A subset may use the caller's variables, and summaries of everyone such as a median.
    namespace = partitions.variables(caller_namespace(0), subset)
    namespace = fit_condition_transforms(partitions, _fitted_source, "subset", subset, namespace)
    return partitions.map(_apply_to_partition, subset, namespace, plans)


def _fitted_source(analysis_rows: AnalysisRows) -> DataSource:
    return analysis_rows.cohort.source()


def _apply_to_partition(
    analysis_rows: AnalysisRows, subset: Subset, namespace: Namespace, plans: list[dict[str, Any]]
) -> Population:
    population = fitted_population(analysis_rows, subset, namespace)
    return apply_plans(population, analysis_rows.spec, plans)


def _people_under_plan(
    population: Population, position: int, cause: int | None, time_lost: bool
) -> QueryRows:
    return replace(population.under_plans[position], cause=cause, time_lost=time_lost)


def _constants(spec: ModelSpec, plan: dict[str, Any]) -> dict[str, CleanColumn]:
    """Return the values that a plan gives to everyone alike."""
    return {
        name: planned_constant(spec, name, value)
        for name, value in plan.items()
        if not is_rule(value)
    }


def _needs_fit_without_iptw(analysis: Analysis, plan: dict[str, Any]) -> bool:
    """Whether a plan is the natural course of a cohort that was fitted with IPTW.

    The natural course leaves people on the treatment that they had. IPTW has removed the link
    between that treatment and its confounders, so the model must be fitted again without it.
    """
    if plan or analysis.protocol is not None:
        return False
    return any(model.treatment for model in analysis.weight_models)


def _only_picks_disjoint_strata(spec: ModelSpec, plan: dict[str, Any]) -> bool:
    """Whether a plan only sets strata, each of which has hazards from its own events alone."""
    return spec.time.disjoint and bool(plan) and set(plan) <= set(spec.strata.columns)


def _opening_notes(
    estimator: Estimator, plans: list[dict[str, Any]], cause: Hashable, population_label: str
) -> list[str]:
    """Say which event, which people and which model the estimates are about."""
    fitted = estimator.fitted
    analysis = fitted.analysis.require_data("A curve")
    notes = []
    if cause is None and fitted.spec.causes is not None:
        notes.append("The event is any of the causes; pass cause= for one.")
    notes.append(f"Averaged over {population_label}.")
    if any(_needs_fit_without_iptw(analysis, plan) for plan in plans):
        notes.append("The natural course is from the same model without IPTW.")
        notes += fitted.without_treatment_weights.report.notes
    return notes


def _describe_fitted_population(facts: QuestionFacts, subset: Subset) -> str:
    """Say which of the fitted people a curve is averaged over.

    IPTW may have a target population, such as the treated. A subset must include some of them.
    """
    analysis = facts.analysis
    selected = _describe_subset(facts, subset)
    for position, model in enumerate(analysis.weight_models):
        if model.population is None:
            continue
        if subset is None:
            return model.population
        if not analysis.sum(_includes_target_population, facts.population, position):
            raise ValueError(f"subset selects none of {model.population}.")
        return f"{model.population}, among {selected}"
    return selected


def _describe_subset(facts: QuestionFacts, subset: Subset) -> str:
    is_trial = facts.analysis.protocol is not None
    if subset is None:
        return "all eligible person-trials" if is_trial else "everyone in the fit"
    description = f"those with {subset}" if isinstance(subset, str) else "a subset of the fit"
    if facts.population_sums.has_histories:
        description += ", by each person's first row"
    if is_trial:
        description += " at the start of a trial"
    return description


def _includes_target_population(
    analysis_rows: AnalysisRows, population: Population, model_position: int
) -> bool:
    target_weight = np.asarray(analysis_rows.weights[model_position].target_weight)
    return bool((population.weight * target_weight[population.rows]).any())
