"""Turns plans and a population into estimands, with the doubts about them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._data.columns import Values
from .._data.messages import announce, text
from .._fitting.analysis import Analysis
from .._partitions.remote import spread
from .._types import Data, Plan, Subset
from .algebra import Measure, Measured
from .choices import needs_natural_fit
from .estimator import Estimator, Query
from .plans import apply_plan, check_plan, describe_plan, is_rule, planned_columns, planned_constant
from .population import Population, read_population

AVERAGED_OVER = "Averaged over"


@dataclass(frozen=True)
class Question:
    """A measure under each of some ``plans``, whose columns take the values of ``settings``."""

    estimator: Estimator
    analysis: Analysis
    plans: list[dict[str, Any]]
    population: Population
    measures: list[Measured]

    @property
    def settings(self) -> list[Mapping[str, Values]]:
        return [own.query.settings for own in self.measures]


def pose(
    estimator: Estimator,
    measure: Measure,
    given: Sequence[Plan],
    subset: Subset,
    data: Data | None,
    cause: Hashable,
) -> Question:
    fitted = estimator.fitted
    spec, analysis = fitted.spec, fitted.analysis.require("A curve")
    spec.cause_number(cause, measure)
    plans = [check_plan(spec, plan) for plan in given]
    natural = [needs_natural_fit(analysis, plan) for plan in plans]
    # What is worked out here is kept; on a worker, it would be lost with its task.
    _ = [(fitted.natural if own else fitted).equally_good for own in natural]
    posed = _posed(estimator, measure, plans, natural, subset, data, cause)
    return Question(estimator, analysis, plans, *posed)


@spread
def _posed(
    estimator: Estimator,
    measure: Measure,
    plans: list[dict[str, Any]],
    natural: list[bool],
    subset: Subset,
    data: Data | None,
    cause: Hashable,
) -> tuple[Population, list[Measured]]:
    fitted = estimator.fitted
    spec, analysis = fitted.spec, fitted.analysis.require("A curve")
    number = spec.cause_number(cause, measure)
    population = read_population(analysis, plans, subset, data)
    settings = [planned_columns(spec, population, plan) for plan in plans]
    whole = spec.time.disjoint and population.choice is None and population.sample is None
    queries = [
        Query(
            apply_plan(spec, population, columns),
            population.weight,
            number,
            population.rows,
            population.sample,
            area=measure == "rmst",
            logged=measure == "cumulative_hazard" and number is None,
            natural=own_treatment,
            settings=columns,
            constants={n: planned_constant(spec, n, v) for n, v in plan.items() if not is_rule(v)},
            own_events=whole and bool(plan) and set(plan) <= set(spec.strata.columns),
        )
        for plan, columns, own_treatment in zip(plans, settings, natural, strict=True)
    ]

    notes = [f"{AVERAGED_OVER} {population.description}."]
    if cause is None and spec.causes is not None:
        notes.insert(0, "The event is any of the causes; pass cause= for one.")
    if any(natural):
        notes.append("The natural course is from the same model without IPTW.")
        notes += fitted.natural.report.notes
    notes += announce(estimator.findings(population, plans, settings))
    named = None if cause is None else f"{spec.status} = {text(cause)}"
    measures = [
        Measured(measure, query, named, describe_plan(plan), population.description, notes)
        for query, plan in zip(queries, plans, strict=True)
    ]
    return population, measures
