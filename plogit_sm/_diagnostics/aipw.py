"""The notes, warnings and refusals for a question that is put to the doubly robust estimator.

Throughout, ``weighted`` is the analysis that holds its weight models: that of the treatment, and
then those of censoring. See "Doubly robust curves" in docs/method.md.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import comparable_array
from .._data.dependence import is_recoding
from .._estimands.plans import describe_plan
from .._estimands.population import Population, SelectorRows
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._likelihood.residuals import row_residuals
from .._messages.checks import Diagnostic
from .._messages.formatting import format_list
from .._weights.models import WeightModel
from ..exceptions import DataWarning, ExtremeWeightsWarning
from .question_facts import QuestionFacts, Selector
from .question_warnings import extrapolation_warnings
from .selectors import refuse_outcome_columns, selector_columns

# Someone is unlikely to follow a plan if their probability is under this fraction of the mean.
_UNLIKELY = 0.05
# Overlap is poor if more than this share of a population is unlikely to follow a plan.
_MAX_UNLIKELY_SHARE = 0.05
# A count that is this many standard errors from what a model expects is not due to chance.
_MISFIT_STANDARD_ERRORS = 4


def describe_aipw(weighted: Analysis) -> str:
    """Return a sentence that names the treatment and censoring models."""
    treatment_model, *censoring_models = weighted.weight_models
    censoring = "nobody is censored"
    if censoring_models:
        phrases = [_describe_censoring(model, _treatment(weighted)) for model in censoring_models]
        censoring = f"censoring is modelled {', and the rest '.join(phrases)}"
    return f"Doubly robust: the treatment's model is {treatment_model.formula}, and {censoring}."


def _describe_censoring(model: WeightModel, treatment: str) -> str:
    spec = model.specs[0]
    by = spec.strata.by
    if by == treatment and list(spec.column_types) == [by]:
        return "by time and arm alone"
    return f"on {model.formula}, by {by}" if by else f"on {model.formula}"


def _treatment(weighted: Analysis) -> str:
    return weighted.weight_models[0].treatment[0]


def aipw_question_warnings(weighted: Analysis, facts: QuestionFacts) -> list[Diagnostic]:
    """Refuse a question that the estimator cannot answer, or return its notes and warnings."""
    if facts.is_new_data:
        raise ValueError(
            "A doubly robust curve needs each person's outcome, so it takes no data=. Choose "
            "among the fitted people with subset=."
        )
    treatment = _treatment(weighted)
    other_columns = {name for plan in facts.plans for name in plan} - {treatment}
    if other_columns:
        raise ValueError(
            f"The plan sets {format_list(other_columns)}, but only {treatment!r} has a propensity "
            "model. Set that alone."
        )
    notes = [describe_aipw(weighted), *weighted.notes]
    diagnostics: list[Diagnostic] = [(note, None) for note in notes]
    for selector in facts.selectors:
        diagnostics += aipw_selector_warnings(facts.spec, weighted, selector)
    diagnostics += extrapolation_warnings(facts)
    diagnostics += _overlap_warnings(weighted, facts)
    return diagnostics


# Subsets, rules and subgroups


def aipw_selector_warnings(
    spec: ModelSpec, weighted: Analysis, selector: Selector
) -> list[Diagnostic]:
    """Check a way of selecting people, which may use baseline columns other than the treatment.

    Weight models that are right for everyone need not be right among people who are selected by a
    column that those models lack. The curve is then no longer doubly robust.
    """
    columns = selector_columns(selector)
    refuse_outcome_columns(spec, selector.label, columns)
    treatment = _treatment(weighted)
    if treatment in columns or is_recoding(selector.values, selector.model_columns[treatment]):
        raise ValueError(
            f"{selector.label} reads the treatment {treatment!r}, which a doubly robust "
            "curve cannot allow for. For the effect in the treated, fit a model with "
            'weights=IPTW(..., target="treated").'
        )
    diagnostics = []
    for number, model in enumerate(weighted.weight_models):
        has_every_column = bool(columns) and set(columns) <= set(model.specs[0].column_types)
        if not has_every_column and _misfits_among_selected(weighted, number, selector):
            diagnostics.append(_misfit_warning(model, treatment, selector, columns))
    return diagnostics


def _misfits_among_selected(weighted: Analysis, number: int, selector: Selector) -> bool:
    """Whether a weight model's residuals have a sum far from 0, at any value of the selector."""
    by_value = weighted.sum(_residual_sums, selector.all_rows, number)
    return any(
        (np.abs(total) > _MISFIT_STANDARD_ERRORS * np.sqrt(variance)).any()
        for total, variance in by_value.values()
    )


def _residual_sums(rows: AnalysisRows, selector: SelectorRows, number: int) -> dict[Any, Array]:
    """Return the sum of a weight model's residuals, and its variance, for each selector value.

    Each entry is (2, the model's causes).
    """
    cohort = rows.cohort
    people = np.searchsorted(cohort.rows, selector.source.rows)
    residuals = np.nan_to_num(row_residuals(rows.weights[number].fits[0])[people])
    residuals *= rows.sample.weight[people, None]
    variances = residuals**2 / np.maximum(cohort.counts[people, None], 1)
    terms = np.array([residuals, variances])
    values = comparable_array(selector.values)
    return {value: terms[:, values == value].sum(axis=1) for value in pd.unique(values)}


def _misfit_warning(
    model: WeightModel, treatment: str, selector: Selector, columns: Sequence[Hashable]
) -> Diagnostic:
    response = repr(treatment) if model.treatment else "censoring"
    weight_name = "IPTW" if model.treatment else "IPCW"
    if columns:
        remedy = f"Put {format_list(columns)} in the {weight_name}."
    else:
        forbidden = "the treatment" if model.treatment else "censoring"
        remedy = (
            f"It must not depend on {forbidden}; put what it does depend on in the {weight_name}."
        )
    message = (
        f"{selector.label} selects people among whom the model for {response} fits poorly, so "
        f"this curve rests on the outcome model alone. {remedy}"
    )
    return message, DataWarning


# Overlap


class _PlanProbabilities(NamedTuple):
    """The probability that each of one partition's people would follow each plan.

    Attributes
    ----------
    probabilities : (plans, people)
    weight : (people,)
        Their weights in the population.
    """

    probabilities: Array
    weight: Array


def _overlap_warnings(weighted: Analysis, facts: QuestionFacts) -> Iterator[Diagnostic]:
    """Warn of each plan that many people are unlikely to follow. This takes two passes."""
    if not any(facts.plans):
        return
    total_weight = facts.population_sums.total_weight
    by_partition = weighted.weighted_partitions.map(_plan_probabilities, facts.population)
    mean_probabilities = by_partition.sum(_total_probabilities) / total_weight
    thresholds = _UNLIKELY * mean_probabilities
    shares = by_partition.sum(_weight_below, thresholds) / total_weight
    for plan, threshold, share in zip(facts.plans, thresholds, shares, strict=True):
        if share > _MAX_UNLIKELY_SHARE:
            yield (
                f"Overlap is poor: {share:.0%} of the people have a probability under "
                f"{threshold:.2g} of following {describe_plan(plan)}. For them the curve rests on "
                "the outcome model alone, and its confidence intervals may be too narrow. See "
                "plot_overlap(), and narrow the population with subset=.",
                ExtremeWeightsWarning,
            )


def _plan_probabilities(rows: AnalysisRows, population: Population) -> _PlanProbabilities:
    treatment_rows = rows.weight_rows[0]
    arms = treatment_rows.model.arms
    propensities = treatment_rows.propensities(rows.weights[0])
    by_arm = np.nan_to_num(propensities.probabilities[population.rows])
    probabilities = np.ones((len(population.under_plans), len(by_arm)))
    for number, people in enumerate(population.under_plans):
        # A plan sets only the treatment, or nothing at all.
        for name, values in people.planned_values.items():
            is_planned_arm = np.array([values == arm for arm in arms]).T
            if not is_planned_arm.any(axis=1).all():
                raise ValueError(f"The plan must set {name!r} to one of {format_list(arms)}.")
            probabilities[number] = by_arm[is_planned_arm]
    return _PlanProbabilities(probabilities, population.weight)


def _total_probabilities(people: _PlanProbabilities) -> Array:
    return people.probabilities @ people.weight


def _weight_below(people: _PlanProbabilities, thresholds: Array) -> Array:
    return (people.probabilities < thresholds[:, None]) @ people.weight
