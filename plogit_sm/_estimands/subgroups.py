"""One contrast within each level of some columns."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import clean_column, is_missing
from .._data.columns.levels import ObservedLevels, codes_among
from .._data.conditions import read_condition
from .._data.dependence import is_function_of
from .._data.expressions.namespace import caller_namespace
from .._diagnostics.question_facts import Selector, SelectorSample
from .._diagnostics.selectors import refuse_outcome_columns
from .._estimators.queries import QueryRows
from .._formulas.formula import Formula
from .._formulas.model_spec import ModelSpec
from .._inference.bands import Scale
from .._messages.checks import Diagnostic, issue_diagnostics
from .._messages.formatting import format_list, format_rows
from .._partitions.collection import totals
from .._partitions.transforms import teach_condition
from .._types import Namespace
from ..exceptions import DataWarning
from .algebra import CombinedEstimand, Contrast, Estimand, PlanEstimand
from .curve_values import EstimateMetadata
from .estimation import estimate_table
from .followers import FollowerCheck, Followers, followers, tally, unless_meaningless
from .plans import PlannedPopulation
from .population import SelectorRows
from .questions import Question
from .risk_table import mean_counts

_MAX_LEVELS = 30


@dataclass(frozen=True)
class _Split:
    """A column or a condition, its ``levels``, and the choice among their codes.

    ``strata`` has, for each level and then each plan, those in which that puts anyone.
    """

    name: str
    levels: list[Hashable]
    choice: Selector
    strata: list[list[set[int]]]


def _splits(question: Question, names: list[str]) -> list[_Split]:
    """Take one pass for the columns' levels, and one for what lies within them."""
    for name in names:
        if not isinstance(name, str):
            raise TypeError(
                f"by must be a column's name, a condition, or a list of them; not {name!r}."
            )
    posed = question.facts.planned
    variables = posed.variables(caller_namespace(0), names)
    for name in names:
        variables = teach_condition(posed, attrgetter("population.source"), "by", name, variables)
    columns = [posed.map(_read_column, name, question.analysis.spec, variables) for name in names]
    seen = [found.labels for found in totals([column.map(_levels) for column in columns])]
    for name, levels in zip(names, seen, strict=True):
        if not 2 <= len(levels) <= _MAX_LEVELS:
            raise ValueError(
                f"by={name!r} must have 2 to {_MAX_LEVELS} levels, not {len(levels):,}. Give a "
                'condition such as "age >= 65", or a column made with pd.cut.'
            )
    coded = [column.map(_coded, levels) for column, levels in zip(columns, seen, strict=True)]
    sums = totals([c.map(_within_levels, posed, len(s)) for c, s in zip(coded, seen, strict=True)])
    return [
        _Split(name, levels, Selector.of(f"by={name!r}", None, sample, rows), strata)
        for name, levels, rows, (sample, strata) in zip(names, seen, coded, sums, strict=True)
    ]


@dataclass(frozen=True)
class _Column:
    """The values of the people who are ``counted``, as they have a weight."""

    series: pd.Series
    counted: Array
    rows: SelectorRows


def _read_column(
    posed: PlannedPopulation, name: str, spec: ModelSpec, namespace: Namespace
) -> _Column:
    population = posed.population
    if name in population.source.names or name.isidentifier():
        series, reads = population.source.get_column(name), [name]
    else:
        series, reads = read_condition(population.source, "by", name, namespace)
    refuse_outcome_columns(spec, f"by={name!r}", reads)
    if (missing := is_missing(series)).any():
        raise ValueError(
            f"by={name!r} is missing in {format_rows(series.index, missing)}. Give those rows a "
            "level of their own, here and in the model; or impute them, and pool the fits."
        )
    counted = population.weight > 0
    return _Column(
        series[counted],
        counted,
        SelectorRows(None, population.source, population.model_columns, reads),
    )


def _levels(column: _Column) -> ObservedLevels | None:
    return ObservedLevels.of_series(column.series) if len(column.series) else None


def _coded(column: _Column, levels: list[Hashable]) -> SelectorRows:
    codes = np.zeros(len(column.counted), dtype=np.int32)
    codes[column.counted] = codes_among(clean_column(column.series), levels)
    return replace(column.rows, values=codes)


def _within_levels(
    choice: SelectorRows, posed: PlannedPopulation, n_levels: int
) -> tuple[Any, list[list[set[int]]]]:
    strata = [
        [_rows_within(query, choice, code).strata() for query in posed.under_plans]
        for code in range(n_levels)
    ]
    return SelectorSample.of(choice), strata


def _rows_within(people: QueryRows, choice: SelectorRows, code: int) -> QueryRows:
    return replace(people, weight=people.weight * (choice.values == code))


def _term_columns(formula: Formula | None) -> Iterator[set[str]]:
    for term in [] if formula is None else formula.terms:
        assert formula is not None
        factors = (formula.factors[index] for part in term.subterms for index, _ in part)
        yield {name for factor in factors for name in factor.expression.columns}


def modifiers(spec: ModelSpec, treatment: set[str]) -> set[str]:
    """Return the columns with which the model lets the treatment's hazard ratio vary."""
    grouped = {name for name in spec.strata.columns if name != spec.strata.strata}
    products = [own | grouped for own in _term_columns(spec.formula)]
    products += [own | {*spec.strata.columns} for own in (set(), *_term_columns(spec.time.formula))]
    return {name for own in products if own & treatment for name in own} & set(spec.kinds)


def _can_modify(question: Question, split: _Split) -> bool:
    if not question.estimator.parametric:
        return True
    treatment = {name for plan in question.plans for name in plan}
    choice = split.choice
    able = modifiers(question.analysis.spec, treatment) - treatment
    columns = [choice.model_columns[name] for name in able if name in choice.model_columns]
    return bool(able & set(choice.columns_read or [])) or is_function_of(choice.values, columns)


def _findings(question: Question, split: _Split) -> Iterator[Diagnostic]:
    treatment = {name for plan in question.plans for name in plan}
    unseen = list(question.estimator.choice_warnings(question.facts, split.choice))
    if _can_modify(question, split):
        yield from unseen
        return
    consequence = (
        "The subgroups' effects miss how it changes the risk or the effect"
        if unseen
        else "The subgroups' effects differ only through their risks and their other columns"
    )
    yield (
        f"The model gives {split.name!r} no way to modify the hazard ratio of "
        f"{format_list(sorted(treatment))}. {consequence}, and the test of heterogeneity says nothing "
        "about that. Put their product in the formula, or fit by= the treatment with it there.",
        DataWarning,
    )


def _within(question: Question, split: _Split, code: int, notes: list[str]) -> list[PlanEstimand]:
    """Return the question's measures for the people of one level."""
    measures = []
    for risk, strata in zip(question.estimands, split.strata[code], strict=True):
        people = risk.query.people.map(_rows_within, split.choice.all_rows, code)
        query = replace(risk.query, people=people, strata=sorted(strata), has_separate_events=False)
        measures.append(replace(risk, query=query, notes=risk.notes + notes))
    return measures


def _counts(question: Question, splits: list[_Split], times: Array) -> list[dict[str, Array]]:
    """Count those who follow either plan: everyone, and then within each level."""
    cause = question.estimands[0].query.cause
    sizes = [len(split.levels) for split in splits]
    choices = [] if question.facts.is_new_data else [s.choice.all_rows for s in splits]
    counts, countable = followers(question).sum(_tallies, sizes, cause, times, *choices)
    counts = [unless_meaningless(tallied, all(countable)) for tallied in counts]
    # The fitted people are not in the subgroups of another sample.
    return counts + [unless_meaningless(counts[0], False)] * (1 + sum(sizes) - len(counts))


def _tallies(
    rows: Followers, sizes: list[int], cause: int | None, times: Array, *choices: SelectorRows
) -> tuple[list[dict[str, Array]], list[FollowerCheck]]:
    either = np.logical_or(*rows.follows)
    masks = [either]
    for choice, size in zip(choices, sizes, strict=False):
        level = np.append(choice.values, -1)[rows.position]
        masks += [either & (level == code) for code in range(size)]
    return [tally(rows.prepared, mask, cause, times) for mask in masks], rows.countable


def subgroup_frames(
    questions: list[Question],
    names: list[str],
    time: Any,
    contrast: Contrast,
    alpha: float,
    scale: Scale | None,
) -> tuple[pd.DataFrame, pd.DataFrame, float, EstimateMetadata]:
    """Return the effects, with everyone's first; the tests of heterogeneity; and the time."""
    splits = [_splits(question, names) for question in questions]
    for own in (
        s
        for others in splits[1:]
        for s, t in zip(others, splits[0], strict=True)
        if s.levels != t.levels
    ):
        raise ValueError(f"by={own.name!r} has other levels in some imputed data. Merge rare ones.")
    asked = []
    for question, its in zip(questions, splits, strict=True):
        notes = issue_diagnostics(
            dict.fromkeys(f for split in its for f in _findings(question, split))
        )
        pairs = [question.estimands]
        pairs += [_within(question, s, code, notes) for s in its for code in range(len(s.levels))]
        families: list[list[Estimand]] = [[CombinedEstimand(contrast, *pair) for pair in pairs]]
        families.append([risk for pair in pairs for risk in pair])
        asked.append((question.estimator, families))
    times, ((effects,), (risks,)), basis = estimate_table(asked, time)

    counts = [
        _counts(question, its, times) for question, its in zip(questions, splits, strict=True)
    ]
    columns = {name: values[0] for name, values in mean_counts(counts).items()}
    columns |= {"risk": risks.estimate[::2], "reference_risk": risks.estimate[1::2]}
    columns |= {"estimate": effects.estimate, "se": effects.se}
    columns["ci_lower"], columns["ci_upper"] = effects.interval(alpha, scale).T
    rows = [(split.name, level) for split in splits[0] for level in split.levels]
    frame = pd.DataFrame([("", ""), *rows], columns=["by", "level"], dtype=object).assign(**columns)
    tests = [effects.take(np.flatnonzero(frame["by"] == name)).homogeneity_test() for name in names]
    heterogeneity = pd.DataFrame(tests, pd.Index(names, name="by"), ["statistic", "df", "pvalue"])
    heterogeneity["modifiable"] = [_can_modify(questions[0], split) for split in splits[0]]
    return frame, heterogeneity, float(times[0]), basis
