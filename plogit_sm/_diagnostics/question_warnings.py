"""Warnings that a curve may answer another question than the one that was asked.

`question_warnings` runs every check for g-computation on the `QuestionFacts`, before anything is
estimated. Each check is one function below; those about subsets and rules are in `selectors`.
`refuse_natural_course` alone comes earlier, since it needs nothing of the data.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from .._data.dependence import is_derived_from, is_recoding
from .._estimands.population import Population
from .._fitting.analysis import Analysis
from .._formulas.model_spec import ModelSpec
from .._messages.checks import Diagnostic
from .._messages.formatting import format_count, format_list, format_value
from .._sums import Range
from ..exceptions import DataWarning, ExtrapolationWarning
from .question_facts import EntryCounts, QuestionFacts, SuppliedColumn, supplied_numbers
from .selectors import (
    WeightsOnlyConfounders,
    selector_warnings,
    treatment_columns,
    weights_only_confounders,
)

# Values are far outside a column's fitted range if their mean distance from it is over this share
# of the range.
_FAR_SHARE = 0.1
# The early entrants can stand for the population at time 0 if there are at least this many, and
# they are at least one in this many of the people.
_MIN_EARLY_ENTRANTS = 20
_PEOPLE_PER_EARLY_ENTRANT = 10


def refuse_natural_course(analysis: Analysis, plan: dict[str, Any]) -> None:
    """Refuse a plan that leaves people on their own treatment, if the fit has no such risk."""
    protocol = analysis.protocol
    if protocol is not None:
        if "arm" not in plan and len(protocol.strategies) > 1:
            raise ValueError(
                "A trial has no natural course: every plan must set 'arm', to one of "
                f"{format_list(protocol.strategies, most=12)}."
            )
    elif not plan:
        for model, confounders in weights_only_confounders(analysis):
            if model.target == "overlap":
                raise ValueError(
                    "The natural course in the overlap population needs "
                    f"{format_list(confounders)} in the outcome's formula. Add that, or set the "
                    "treatment in the plan."
                )


def question_warnings(facts: QuestionFacts) -> list[Diagnostic]:
    """Refuse a question that g-computation cannot answer, or return its warnings, each once."""
    _refuse_unset_treatment(facts)
    # The natural course comes from a fit without IPTW.
    confounders = list(weights_only_confounders(facts.analysis)) if facts.planned_columns else []
    warnings = [
        *selector_warnings(facts, facts.selectors, confounders),
        *_late_entry_warnings(facts, confounders),
        *_omitted_from_ipcw_warnings(facts),
        *_omitted_from_trial_weights_warnings(facts),
        *_duplicated_stratum_warnings(facts),
        *_derived_column_warnings(facts),
        *extrapolation_warnings(facts),
    ]
    return list(dict.fromkeys(warnings))


def _refuse_unset_treatment(facts: QuestionFacts) -> None:
    """Refuse a plan that sets other columns, but not a treatment that only IPTW adjusts."""
    analysis = facts.analysis
    if analysis.protocol is not None:
        return
    for plan, (model, confounders) in product(facts.plans, weights_only_confounders(analysis)):
        if plan and not treatment_columns(facts, model, list(plan)):
            raise ValueError(
                f"The plan sets {format_list(plan)} but not {format_list(model.treatment)}. "
                f"{model.name} has removed the association between that treatment and "
                f"{format_list(confounders)}, so this fit cannot give the risk with people left on "
                "their observed treatment. Set the treatment in the plan too, or put "
                f"{format_list(confounders)} in the outcome's formula."
            )


def _late_entry_warnings(
    facts: QuestionFacts, confounders: list[WeightsOnlyConfounders]
) -> Iterator[Diagnostic]:
    """Warn of survivor bias: whoever enters late is healthier than the people at time 0."""
    if not facts.spec.roles["entry"]:
        return
    (entry_column,) = facts.spec.roles["entry"]
    if confounders and facts.cohort_sums.n_late:
        model, columns = confounders[0]
        people = format_count(facts.cohort_sums.n_late, "person", "people")
        yield (
            f"{model.name} was fitted with {people} who survived to enter late "
            f"({entry_column!r}), so it does not balance {format_list(columns)} as they were at "
            "time 0. Fit only those who enter at the start; or adjust in the outcome's formula, "
            "and average over them with subset=.",
            DataWarning,
        )
        return

    entries = facts.population_sums.entries
    if entries is None or not entries.n_late:
        return
    # If everyone has the same risk under each plan, it does not matter who is averaged over.
    if facts.has_rules or any(column.varies for column in entries.unplanned_columns):
        people = format_count(entries.n_late, "person", "people")
        yield (
            f"The average includes {people} who survived to enter late ({entry_column!r}), so it "
            "is over healthier people than those at time 0. "
            f"{_late_entry_remedy(facts.spec, entry_column, entries)}",
            DataWarning,
        )


def _late_entry_remedy(spec: ModelSpec, entry_column: str, entries: EntryCounts) -> str:
    remedy = "Average over a baseline sample, with data="
    if entries.n_early >= max(_MIN_EARLY_ENTRANTS, entries.n_people / _PEOPLE_PER_EARLY_ENTRANT):
        remedy += ", or over those who enter first, with subset="
        if entry_column.isidentifier():
            comparison = "<=" if entries.early_times.varies else "=="
            remedy += f'"{entry_column} {comparison} {format_value(entries.early_times.highest)}"'
    remedy += "."
    if not spec.roles["ids"]:
        remedy += " If a person can have several rows, pass ids=."
    return remedy


def _omitted_from_ipcw_warnings(facts: QuestionFacts) -> Iterator[Diagnostic]:
    """Warn of a censoring model that lacks, under any name, a column that the curves compare."""
    for (model_name, name), sample in facts.cohort_sums.omitted_samples.items():
        values, *covariates = sample.rows()
        if not any(is_recoding(values, covariate) for covariate in covariates):
            yield (
                f"{model_name} leaves out {name!r}, on which the risks depend. If censoring "
                "depends on it too, these weights can give more bias than no weights. Add it to "
                "IPCW, as by= or in its formula.",
                DataWarning,
            )


def _omitted_from_trial_weights_warnings(facts: QuestionFacts) -> Iterator[Diagnostic]:
    """Warn of a trial's weight model that lacks a column, other than the arm, which a plan sets."""
    if facts.analysis.protocol is None:
        return
    for model, name in product(facts.analysis.weight_models, facts.compared_columns):
        if name != "arm" and name not in model.specs[0].column_types:
            yield (
                f"{model.name} leaves out {name!r}, on which the risks depend. If deviation from "
                "the strategy or loss to follow-up depends on it too, these weights can give more "
                "bias than no weights. Add it to that model's formula.",
                DataWarning,
            )


def _duplicated_stratum_warnings(facts: QuestionFacts) -> Iterator[Diagnostic]:
    """Warn of a ``by`` or ``strata`` column that is a planned column under another name."""
    for (stratifier, name), values in facts.cohort_sums.values_by_stratum.items():
        if values.is_fixed:
            yield (
                f"In the data {stratifier!r} determines {name!r}, but the plan sets only {name!r}, "
                f"so everyone keeps the hazard of their observed {stratifier!r}. If the two are "
                f"the same variable, pass {name!r} itself as by= or strata=.",
                DataWarning,
            )


def _derived_column_warnings(facts: QuestionFacts) -> Iterator[Diagnostic]:
    """Warn of a column, such as a product made by hand, that should change with a planned one."""
    spec = facts.spec
    sample = facts.cohort_sums.model_sample
    if sample is None:
        return
    columns = dict(zip(spec.column_types, sample.columns, strict=True))
    for planned in dict.fromkeys(tuple(plan) for plan in facts.plans):
        unplanned = [
            name
            for name in spec.column_types
            if name not in planned and name not in spec.strata.columns
        ]
        for source, name in product(planned, unplanned):
            others = [columns[other] for other in unplanned if other != name]
            if is_derived_from(columns[name], columns[source], others):
                yield (
                    f"In the data {name!r} is tied to {source!r}, but the plan sets {source!r} and "
                    f"leaves {name!r} as it was. If it is made from {source!r}, write it as a term "
                    "of the formula, or set it in the plan too.",
                    DataWarning,
                )


def extrapolation_warnings(facts: QuestionFacts) -> Iterator[Diagnostic]:
    """Warn of numbers, from a plan or an independent sample, unlike any that were fitted."""
    mean_distances = _mean_distances_outside(facts)
    for column, supplied in facts.population_sums.supplied_ranges.items():
        fitted = facts.cohort_sums.fitted_ranges[column.name]
        low, high = _float_limits(fitted.range)
        is_binary = low == 0 and high == 1 and not fitted.has_fractions
        origin = "In data," if column.plan is None else "The plan's"
        label = f"{origin} {column.name!r}"
        if mean_distances[column] > _FAR_SHARE * (high - low):
            lowest = supplied.range.lowest
            highest = supplied.range.highest
            farthest = lowest if low - lowest > highest - high else highest
            yield (
                f"{label} reaches {format_value(farthest)}, far outside the fitted values, "
                f"{format_value(low)} to {format_value(high)}. The curve rests on the model's form "
                "alone, and its limits do not allow for that. Check the units, or keep within "
                "that range.",
                ExtrapolationWarning,
            )
        elif is_binary and supplied.has_fractions:
            yield (
                f"{label} lies between its only fitted values, 0 and 1. That is a partial "
                "dose for everyone. For the risk if only a proportion of people were exposed, take "
                "a weighted average of the risks at 0 and at 1.",
                ExtrapolationWarning,
            )


def _float_limits(extremes: Range) -> tuple[float, float]:
    return float(extremes.lowest), float(extremes.highest)


def _mean_distances_outside(facts: QuestionFacts) -> dict[SuppliedColumn, float]:
    """Return how far each supplied column lies outside its fitted range, on average.

    This takes one more pass, but only if some value does lie outside.
    """
    supplied_ranges = facts.population_sums.supplied_ranges
    fitted_limits = {
        name: _float_limits(fitted.range)
        for name, fitted in facts.cohort_sums.fitted_ranges.items()
    }
    is_any_outside = False
    for column, supplied in supplied_ranges.items():
        low, high = fitted_limits[column.name]
        if supplied.range.lowest < low or supplied.range.highest > high:
            is_any_outside = True
    if not is_any_outside:
        return dict.fromkeys(supplied_ranges, 0.0)
    distances = facts.population.sum(_total_distances_outside, facts.spec, fitted_limits)
    total_weight = facts.population_sums.total_weight
    return {column: distance / total_weight for column, distance in distances.items()}


def _total_distances_outside(
    population: Population, spec: ModelSpec, fitted_limits: dict[str, tuple[float, float]]
) -> dict[SuppliedColumn, float]:
    distances = {}
    for column, values in supplied_numbers(population, spec).items():
        low, high = fitted_limits[column.name]
        outside = np.maximum(np.maximum(values - high, low - values), 0)
        distances[column] = float(population.weight @ outside)
    return distances
