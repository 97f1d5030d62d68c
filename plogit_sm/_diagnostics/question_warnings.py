"""Where a curve may answer another question than the one that was asked."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.dependence import is_derived_from, is_recoding
from .._estimands.plans import PlannedPopulation
from .._fitting.analysis import Analysis
from .._formulas.model_spec import ModelSpec
from .._messages.checks import Diagnostic
from .._messages.formatting import format_count, format_list, format_value
from .._weights.models import WeightModel
from ..exceptions import DataWarning, ExtrapolationWarning
from .question_facts import QuestionFacts, given_numbers, rules_in
from .selectors import selector_warnings, weights_only_confounders

# The mean distance beyond a column's fitted range, as a share of that range.
_FAR = 0.1
# Fewer people than this cannot stand for the population at time 0.
_FIRST_ENTRANTS = 20


def compared_columns(analysis: Analysis, plans: list[dict[str, Any]]) -> list[str]:
    """Name the columns that plans set. The natural course instead mixes the arms' risks."""
    planned = list({name: None for plan in plans for name in plan})
    arms = [analysis.spec.strata.by, *(n for m in analysis.weight_models for n in m.treatment)]
    return planned or [name for name in analysis.spec.kinds if name in arms]


def question_warnings(analysis: Analysis, evidence: QuestionFacts) -> Iterator[Diagnostic]:
    confounders = list(weights_only_confounders(analysis)) if any(evidence.plans) else []
    findings = (
        *selector_warnings(analysis, evidence, evidence.selectors, confounders),
        *_late_entrants(evidence, confounders),
        *_omitted_from_weights(analysis, evidence),
        *_copied_strata(evidence),
        *_stale_columns(evidence),
        *extrapolation_warnings(evidence),
    )
    yield from dict.fromkeys(findings)


def _late_entrants(
    evidence: QuestionFacts, confounders: list[tuple[WeightModel, list[str]]]
) -> Iterator[Diagnostic]:
    """Whoever enters late has survived until then, and is healthier than those at time 0."""
    roles = evidence.spec.roles
    if not roles["entry"]:
        return
    (name,) = roles["entry"]
    if confounders and evidence.cohort_sums.n_late:
        model, hidden = confounders[0]
        yield (
            f"{model.name} was fitted with {format_count(evidence.cohort_sums.n_late, 'person', 'people')} "
            f"who survived to enter late ({name!r}), so it does not balance {format_list(hidden)} as "
            "they were at time 0. Fit only those who enter at the start; or adjust in the "
            "outcome's formula, and average over them with subset=.",
            DataWarning,
        )
        return
    entrants = evidence.population_sums.entrants
    if entrants is None or not entrants.n_late:
        return
    if rules_in(evidence.plans) or any(column.varies for column in entrants.kept_columns):
        remedy = "Average over a baseline sample, with data=."
        if entrants.n_early >= max(_FIRST_ENTRANTS, entrants.n_people / 10):
            test = (
                f"{'<=' if entrants.early.varies else '=='} {format_value(entrants.early.highest)}"
            )
            subset = f'subset="{name} {test}"' if name.isidentifier() else "subset="
            remedy = f"{remedy[:-1]}, or over those who enter first, with {subset}."
        if not roles["ids"]:
            remedy += " If some rows are one person's, pass ids=."
        yield (
            f"The average includes {format_count(entrants.n_late, 'person', 'people')} who survived to "
            f"enter late ({name!r}), so it is over healthier people than those at time 0. {remedy}",
            DataWarning,
        )


def _omitted_from_weights(analysis: Analysis, evidence: QuestionFacts) -> Iterator[Diagnostic]:
    """Spot weights over time that ignore a column on which the curves depend."""
    for (weights, name), sample in evidence.cohort_sums.by_planned.items():
        values, *covariates = sample.rows()
        if not any(is_recoding(values, covariate) for covariate in covariates):
            yield (
                f"{weights} leaves out {name!r}, on which the risks depend. If censoring does too, "
                "these weights can be worse than none. Give it to IPCW, as by= or in its formula.",
                DataWarning,
            )
    for model in [] if analysis.protocol is None else analysis.weight_models:
        for name in evidence.compared:
            if name != "arm" and name not in model.specs[0].kinds:
                yield (
                    f"{model.name} leaves out {name!r}, on which the risks depend. If leaving the "
                    "strategy or the study does too, these weights can be worse than none. Add it.",
                    DataWarning,
                )


def _copied_strata(evidence: QuestionFacts) -> Iterator[Diagnostic]:
    """Spot a ``by`` or ``strata`` column that is a planned column under another name."""
    for (name, column), copied in evidence.cohort_sums.copied.items():
        if copied.is_fixed:
            yield (
                f"In the data {name!r} fixes {column!r}, but the plan sets only {column!r}, so "
                f"everyone keeps the hazard of their own {name!r}. If they are one variable, "
                "pass its column's name as by= or strata=.",
                DataWarning,
            )


def _stale_columns(evidence: QuestionFacts) -> Iterator[Diagnostic]:
    """Spot a column, such as a product made by hand, that should have moved with the plan."""
    spec = evidence.spec
    if evidence.cohort_sums.columns is None:
        return
    columns = dict(zip(spec.kinds, evidence.cohort_sums.columns.columns, strict=True))
    for planned in {tuple(plan): None for plan in evidence.plans}:
        left = [n for n in spec.kinds if n not in planned and n not in spec.strata.columns]
        for source, name in ((source, name) for source in planned for name in left):
            others = [columns[other] for other in left if other != name]
            if is_derived_from(columns[name], columns[source], others):
                yield (
                    f"In the data {name!r} is tied to {source!r}, but the plan sets {source!r} and "
                    f"leaves {name!r} as it was. If it is made from {source!r}, write it as a term "
                    "of the formula, or set it in the plan too.",
                    DataWarning,
                )


def extrapolation_warnings(evidence: QuestionFacts) -> Iterator[Diagnostic]:
    """Values beyond the fitted ones take one more pass, to see how far they are on average."""
    given = evidence.population_sums.numbers
    ranges = {
        name: (float(numbers.range.lowest), float(numbers.range.highest))
        for name, numbers in evidence.cohort_sums.numbers.items()
    }
    beyond = {
        key: (ranges[key[1]][0] - numbers.range.lowest, numbers.range.highest - ranges[key[1]][1])
        for key, numbers in given.items()
    }
    distances = dict.fromkeys(given, 0.0)
    if any(max(sides) > 0 for sides in beyond.values()):
        distances = evidence.planned.sum(_distances_beyond, evidence.spec, ranges)
    for (plan, name), numbers in given.items():
        label = f"In data, {name!r}" if plan is None else f"The plan's {name!r}"
        low, high = ranges[name]
        is_binary = (low, high) == (0, 1) and not evidence.cohort_sums.numbers[name].fractional
        if distances[plan, name] / evidence.population_sums.total_weight > _FAR * (high - low):
            below, above = beyond[plan, name]
            farthest = numbers.range.lowest if below > above else numbers.range.highest
            yield (
                f"{label} reaches {format_value(farthest)}, far outside the fitted values, "
                f"{format_value(low)} to {format_value(high)}. The curve rests on the model's form alone, and its "
                "limits do not allow for that. Check the units, or keep within that range.",
                ExtrapolationWarning,
            )
        elif is_binary and numbers.fractional:
            yield (
                f"{label} lies between its only fitted values, 0 and 1. That is a partial "
                "dose, not a share of people: for a share, mix the two values' risks.",
                ExtrapolationWarning,
            )


def _distances_beyond(
    posed: PlannedPopulation, spec: ModelSpec, ranges: dict[str, tuple[float, float]]
) -> dict[tuple[int | None, str], float]:
    distances = {}
    for key, values in given_numbers(posed, spec).items():
        low, high = ranges[key[1]]
        beyond = np.maximum(np.maximum(values - high, low - values), 0)
        distances[key] = float(posed.population.weight @ beyond)
    return distances
