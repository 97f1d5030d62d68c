"""One contrast within each level of some columns."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import clean, encode, is_missing
from .._data.conditions import read_condition
from .._data.dependence import follows
from .._data.expressions import caller_namespace
from .._data.messages import Finding, announce, listing, rows_text
from .._engine.arrays import Array
from .._inference.bands import Scale
from .._terms.formula import Formula
from .._terms.specification import Specification
from ..exceptions import DataWarning
from .algebra import Combined, Contrast, Estimand, Measured
from .answers import side_by_side
from .choices import refuse_outcome
from .followers import followers, tally
from .population import Choice
from .questions import Question
from .risk_table import mean_counts
from .values import Basis

_MAX_LEVELS = 30


@dataclass(frozen=True)
class _Split:
    """A column or a condition, its ``codes`` for the population, and what it ``reads``."""

    name: str
    codes: Array
    levels: list[Hashable]
    reads: list[str]


def _split(question: Question, name: str) -> _Split:
    population = question.population
    if not isinstance(name, str):
        raise TypeError(
            f"by must be a column's name, a condition, or a list of them; not {name!r}."
        )
    if name in population.source.names or name.isidentifier():
        series, reads = population.source.require(name), [name]
    else:
        series, reads = read_condition(population.source, name, caller_namespace(0))
    refuse_outcome(question.analysis.spec, f"by={name!r}", reads)
    if across.anywhere(missing := is_missing(series)):
        raise ValueError(
            f"by={name!r} is missing in {rows_text(series.index, missing)}. Give those rows a "
            "level of their own, here and in the model; or impute them, and pool the fits."
        )
    counted = population.weight > 0
    own, levels = encode(clean(series[counted]))
    if not 2 <= len(levels) <= _MAX_LEVELS:
        raise ValueError(
            f"by={name!r} must have 2 to {_MAX_LEVELS} levels, not {len(levels):,}. Give a "
            'condition such as "age >= 65", or a column made with pd.cut.'
        )
    codes = np.zeros(len(series), dtype=np.int32)
    codes[counted] = own
    return _Split(name, codes, levels, reads)


def _term_columns(formula: Formula | None) -> Iterator[set[str]]:
    for term in [] if formula is None else formula.terms:
        assert formula is not None
        factors = (formula.factors[index] for part in term.parts for index, _ in part)
        yield {name for factor in factors for name in factor.expression.columns}


def modifiers(spec: Specification, treatment: set[str]) -> set[str]:
    """Return the columns with which the model lets the treatment's hazard ratio vary."""
    grouped = {name for name in spec.strata.columns if name != spec.strata.strata}
    products = [own | grouped for own in _term_columns(spec.formula)]
    products += [own | {*spec.strata.columns} for own in (set(), *_term_columns(spec.time.formula))]
    return {name for own in products if own & treatment for name in own} & set(spec.kinds)


def _can_modify(question: Question, split: _Split) -> bool:
    if not question.estimator.parametric:
        return True
    treatment, known = {name for plan in question.plans for name in plan}, question.population.known
    able = modifiers(question.analysis.spec, treatment) - treatment
    return bool(able & set(split.reads)) or follows(
        split.codes, [known[n] for n in able if n in known]
    )


def _findings(question: Question, split: _Split) -> Iterator[Finding]:
    population, treatment = question.population, {name for plan in question.plans for name in plan}
    label = f"by={split.name!r}"
    choice = Choice(label, None, split.codes, population.source, population.known, split.reads)
    unseen = list(question.estimator.choice_findings(population, choice))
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
        f"{listing(sorted(treatment))}. {consequence}, and the test of heterogeneity says nothing "
        "about that. Put their product in the formula, or fit by= the treatment with it there.",
        DataWarning,
    )


def _within(risk: Measured, mask: Array, notes: list[str]) -> Measured:
    query = replace(risk.query, weight=risk.query.weight * mask, own_events=False)
    return replace(risk, query=query, notes=risk.notes + notes)


def subgroup_frames(
    questions: list[Question],
    names: list[str],
    time: Any,
    contrast: Contrast,
    alpha: float,
    scale: Scale | None,
) -> tuple[pd.DataFrame, pd.DataFrame, float, Basis]:
    """Return the effects, with everyone's first; the tests of heterogeneity; and the time."""
    splits = [[_split(question, name) for name in names] for question in questions]
    for own in (
        s
        for others in splits[1:]
        for s, t in zip(others, splits[0], strict=True)
        if s.levels != t.levels
    ):
        raise ValueError(f"by={own.name!r} has other levels in some imputed data. Merge rare ones.")
    asked, masks = [], []
    for question, its in zip(questions, splits, strict=True):
        notes = announce(dict.fromkeys(f for split in its for f in _findings(question, split)))
        masks.append([split.codes == code for split in its for code in range(len(split.levels))])
        pairs = [question.measures]
        pairs += [[_within(risk, mask, notes) for risk in question.measures] for mask in masks[-1]]
        families: list[list[Estimand]] = [[Combined(contrast, *pair) for pair in pairs]]
        families.append([risk for pair in pairs for risk in pair])
        asked.append((question.estimator, families))
    times, ((effects,), (risks,)), basis = side_by_side(asked, time)

    cause, counts = questions[0].measures[0].query.cause, []
    for question, its_masks in zip(questions, masks, strict=True):
        following = [followers(question, mask) for mask in (None, *its_masks)]
        either = [None if a is None or b is None else a | b for a, b in following]
        counts.append([tally(question.analysis, rows, cause, times) for rows in either])
    columns = {name: values[0] for name, values in mean_counts(counts).items()}
    columns |= {"risk": risks.estimate[::2], "reference_risk": risks.estimate[1::2]}
    columns |= {"estimate": effects.estimate, "se": effects.se}
    columns["ci_lower"], columns["ci_upper"] = effects.interval(alpha, scale).T
    rows = [(split.name, level) for split in splits[0] for level in split.levels]
    frame = pd.DataFrame([("", ""), *rows], columns=["by", "level"], dtype=object).assign(**columns)
    tests = [effects.take(np.flatnonzero(frame["by"] == name)).homogeneity() for name in names]
    heterogeneity = pd.DataFrame(tests, pd.Index(names, name="by"), ["statistic", "df", "pvalue"])
    heterogeneity["modifiable"] = [_can_modify(questions[0], split) for split in splits[0]]
    return frame, heterogeneity, float(times[0]), basis
