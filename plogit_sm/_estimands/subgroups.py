"""One contrast within each level of some columns, with tests of heterogeneity.

Each column or condition of ``by=`` is read as a `_Grouping` of the population. A subgroup's risk
is the question's own risk, with the weights of everyone outside the subgroup set to zero. All the
subgroups are estimated together, so the tests use their joint covariance.

See "Quantiles, subgroups and imputations" in docs/method.md.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import clean_column, is_missing
from .._data.columns.levels import ObservedLevels, codes_among
from .._data.conditions import read_condition
from .._data.expressions.namespace import caller_namespace
from .._diagnostics.question_facts import Selector, SelectorSample
from .._diagnostics.selectors import (
    can_modify_effect,
    no_modification_warning,
    refuse_outcome_columns,
)
from .._estimators.queries import QueryRows
from .._formulas.model_spec import ModelSpec
from .._inference.bands import Scale
from .._inference.estimates import Estimates
from .._messages.checks import Diagnostic, issue_diagnostics
from .._messages.formatting import format_rows
from .._partitions.collection import totals
from .._partitions.transforms import fit_condition_transforms
from .._types import Duration, Namespace
from .algebra import CombinedEstimand, Contrast, Estimand, PlanEstimand
from .curve_values import EstimateMetadata
from .estimation import estimate_table
from .followers import (
    NOT_IN_POPULATION,
    Counts,
    Followers,
    as_unknown,
    count_rows,
    mean_counts,
    sum_over_followers,
)
from .population import Population, SelectorRows
from .questions import Question

_MAX_LEVELS = 30


class SubgroupEstimates(NamedTuple):
    """The numbers of a table of subgroups.

    Attributes
    ----------
    effects : DataFrame
        The counts, the two risks and their contrast. The first row is for everyone, and then each
        subgroup has a row, with its ``by`` and ``level``.
    heterogeneity : DataFrame
        For each column, the test that its subgroups' effects are equal. ``modifiable`` says whether
        the model lets the column modify the hazard ratio.
    time : float
        The time by which the risks are compared.
    metadata : EstimateMetadata
    """

    effects: pd.DataFrame
    heterogeneity: pd.DataFrame
    time: float
    metadata: EstimateMetadata


@dataclass(frozen=True)
class _Grouping:
    """A division of the population into subgroups, by one column or condition.

    Attributes
    ----------
    name : str
        The column or condition, as the user gave it.
    levels : list
        Its values, one for each subgroup.
    selector : Selector
        Its values are each person's position in ``levels``, which is called their code.
    strata : list of list of set
        For each subgroup and then each plan, the strata in which the plan puts its people.
    """

    name: str
    levels: list[Hashable]
    selector: Selector
    strata: list[list[set[int]]]


def estimate_subgroups(
    questions: list[Question],
    names: list[str],
    time: Duration,
    contrast: Contrast,
    alpha: float,
    scale: Scale | None,
) -> SubgroupEstimates:
    """Contrast a question's two risks within each level of the columns or conditions ``names``."""
    groupings_by_fit = [_read_groupings(question, names) for question in questions]
    _require_same_levels(groupings_by_fit)
    fits = list(zip(questions, groupings_by_fit, strict=True))
    table = estimate_table(
        [_effects_and_risks(question, groupings, contrast) for question, groupings in fits], time
    )
    (effects,) = table.estimates["effect"]
    (risks,) = table.estimates["risk"]
    counts = mean_counts([_count(question, groupings, table.times) for question, groupings in fits])

    groupings = groupings_by_fit[0]
    everyone = ("", "")
    subgroups = [(grouping.name, level) for grouping in groupings for level in grouping.levels]
    frame = pd.DataFrame([everyone, *subgroups], columns=["by", "level"], dtype=object)
    for name, by_time in counts.items():
        frame[name] = by_time[0]
    # The risks come in pairs: under the plan, and then under the reference.
    frame["risk"] = risks.estimate[::2]
    frame["reference_risk"] = risks.estimate[1::2]
    frame["estimate"] = effects.estimate
    frame["se"] = effects.se
    frame[["ci_lower", "ci_upper"]] = effects.interval(alpha, scale)

    heterogeneity = _heterogeneity_tests(effects, frame["by"], names)
    heterogeneity["modifiable"] = [_can_modify(questions[0], grouping) for grouping in groupings]
    return SubgroupEstimates(frame, heterogeneity, float(table.times[0]), table.metadata)


def _heterogeneity_tests(effects: Estimates, by: pd.Series, names: list[str]) -> pd.DataFrame:
    tests = [effects.take(np.flatnonzero(by == name)).homogeneity_test() for name in names]
    return pd.DataFrame(tests, pd.Index(names, name="by"), columns=["statistic", "df", "pvalue"])


# Reading the columns


def _read_groupings(question: Question, names: list[str]) -> list[_Grouping]:
    """Take one pass to find the columns' levels, and one for what lies within each level."""
    for name in names:
        if not isinstance(name, str):
            raise TypeError(
                f"by must be a column's name, a condition, or a list of them; not {name!r}."
            )
    population = question.population
    # A condition may use the caller's variables, and summaries of everyone such as a median.
    namespace = population.variables(caller_namespace(0), names)
    for name in names:
        namespace = fit_condition_transforms(
            population, attrgetter("source"), "by", name, namespace
        )
    columns = [
        population.map(_read_column, name, question.analysis.spec, namespace) for name in names
    ]

    observed = totals([column.map(_observed_levels) for column in columns])
    levels = [of_column.labels for of_column in observed]
    for name, of_column in zip(names, levels, strict=True):
        if not 2 <= len(of_column) <= _MAX_LEVELS:
            raise ValueError(
                f"by={name!r} must have 2 to {_MAX_LEVELS} levels, not {len(of_column):,}. Give a "
                'condition such as "age >= 65", or a column made with pd.cut.'
            )

    codes = [column.map(_as_codes, levels[i]) for i, column in enumerate(columns)]
    sums = totals(
        [coded.map(_sample_and_strata, population, len(levels[i])) for i, coded in enumerate(codes)]
    )
    groupings = []
    for i, name in enumerate(names):
        sample, strata = sums[i]
        selector = Selector.from_sample(f"by={name!r}", None, sample, codes[i])
        groupings.append(_Grouping(name, levels[i], selector, strata))
    return groupings


@dataclass(frozen=True)
class _SubgroupColumn:
    """A column or condition of ``by=``, evaluated for a population.

    Attributes
    ----------
    population : Population
    values : Series
        The values of the people who have a weight. Nobody else's can make a level.
    columns_read : list of str
        The columns of the data that it names.
    """

    population: Population
    values: pd.Series
    columns_read: list[str]


def _read_column(
    population: Population, name: str, spec: ModelSpec, namespace: Namespace
) -> _SubgroupColumn:
    if name in population.source.names or name.isidentifier():
        values = population.source.get_column(name)
        columns_read = [name]
    else:
        values, columns_read = read_condition(population.source, "by", name, namespace)
    refuse_outcome_columns(spec, f"by={name!r}", columns_read)
    missing = is_missing(values)
    if missing.any():
        raise ValueError(
            f"by={name!r} is missing in {format_rows(values.index, missing)}. Give those rows a "
            "level of their own, here and in the model; or impute them, and pool the fits."
        )
    return _SubgroupColumn(population, values[population.weight > 0], columns_read)


def _observed_levels(column: _SubgroupColumn) -> ObservedLevels | None:
    return ObservedLevels.of_series(column.values) if len(column.values) else None


def _as_codes(column: _SubgroupColumn, levels: list[Hashable]) -> SelectorRows:
    """Give each person the position of their level. Those without weight are put in the first."""
    population = column.population
    codes = np.zeros(len(population.weight), dtype=np.int32)
    codes[population.weight > 0] = codes_among(clean_column(column.values), levels)
    return SelectorRows(codes, population.source, population.model_columns, column.columns_read)


def _sample_and_strata(
    codes: SelectorRows, population: Population, n_levels: int
) -> tuple[SelectorSample | None, list[list[set[int]]]]:
    """Return what a `_Grouping` needs from these people: a sample of them, and their strata."""
    strata = [
        [_within_subgroup(people, codes, code).strata() for people in population.under_plans]
        for code in range(n_levels)
    ]
    return SelectorSample.of(codes), strata


def _within_subgroup(people: QueryRows, codes: SelectorRows, code: int) -> QueryRows:
    return replace(people, weight=people.weight * (codes.values == code))


def _require_same_levels(groupings_by_fit: list[list[_Grouping]]) -> None:
    first_fit, *other_fits = groupings_by_fit
    for groupings in other_fits:
        for expected, grouping in zip(first_fit, groupings, strict=True):
            if grouping.levels != expected.levels:
                raise ValueError(
                    f"by={grouping.name!r} has other levels in some imputed data sets. Merge its "
                    "rare levels."
                )


# The estimands


def _effects_and_risks(
    question: Question, groupings: list[_Grouping], contrast: Contrast
) -> dict[str, list[Estimand]]:
    """Warn about the groupings, and return the estimands for everyone and then each subgroup."""
    warnings = [warning for grouping in groupings for warning in _warnings(question, grouping)]
    notes = issue_diagnostics(dict.fromkeys(warnings))
    pairs = [question.estimands]
    for grouping in groupings:
        for code in range(len(grouping.levels)):
            pairs.append(_subgroup_risks(question, grouping, code, notes))
    return {
        "effect": [CombinedEstimand(contrast, risk, reference) for risk, reference in pairs],
        "risk": [risk for pair in pairs for risk in pair],
    }


def _subgroup_risks(
    question: Question, grouping: _Grouping, code: int, notes: list[str]
) -> list[PlanEstimand]:
    """Return the question's risks for the people of one subgroup, with some more notes."""
    risks = []
    for risk, strata in zip(question.estimands, grouping.strata[code], strict=True):
        people = risk.query.people.map(_within_subgroup, grouping.selector.all_rows, code)
        query = replace(risk.query, people=people, strata=sorted(strata), has_separate_events=False)
        risks.append(replace(risk, query=query, notes=risk.notes + notes))
    return risks


def _can_modify(question: Question, grouping: _Grouping) -> bool:
    """Whether the estimator lets the treatment's hazard ratio differ between the subgroups."""
    if question.estimator.needs_followers:
        return True
    return can_modify_effect(question.facts, grouping.selector)


def _warnings(question: Question, grouping: _Grouping) -> list[Diagnostic]:
    about_selector = list(question.estimator.selector_warnings(question.facts, grouping.selector))
    if _can_modify(question, grouping):
        return about_selector
    # One warning then covers both faults.
    is_unmodelled = bool(about_selector)
    return [no_modification_warning(question.facts, grouping.name, is_unmodelled)]


# The counts


def _count(question: Question, groupings: list[_Grouping], times: Array) -> list[Counts]:
    """Count those who follow either plan: in all, and then within each subgroup."""
    cause = question.estimands[0].query.cause
    n_subgroups = sum(len(grouping.levels) for grouping in groupings)
    if question.is_new_data:
        # The followers are people of the fit, who are not in the subgroups of another sample.
        groupings = []
    n_levels = [len(grouping.levels) for grouping in groupings]
    codes = [grouping.selector.all_rows for grouping in groupings]
    counts, countable = sum_over_followers(
        question, _count_within_subgroups, cause, times, n_levels, *codes
    )
    if question.is_new_data:
        counts += [as_unknown(counts[0]) for _ in range(n_subgroups)]
    if not all(countable):
        return [as_unknown(of_group) for of_group in counts]
    return counts


def _count_within_subgroups(
    followers: Followers,
    cause: int | None,
    times: Array,
    n_levels: list[int],
    *codes_by_grouping: SelectorRows,
) -> list[Counts]:
    follows_plan, follows_reference = followers.follows
    follows_either = follows_plan | follows_reference
    groups = [follows_either]
    for codes, size in zip(codes_by_grouping, n_levels, strict=True):
        # A position of `NOT_IN_POPULATION` picks the last entry, which is in no subgroup.
        code_of_row = np.append(codes.values, NOT_IN_POPULATION)[followers.position]
        groups += [follows_either & (code_of_row == code) for code in range(size)]
    return [count_rows(followers.analysis_rows, rows, cause, times) for rows in groups]
