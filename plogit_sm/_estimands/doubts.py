"""Where a curve may answer another question than the one that was asked."""

from collections.abc import Iterator
from operator import or_
from typing import Any

import numpy as np

from .. import _across as across
from .._data.columns import Values, comparable
from .._data.dependence import is_made_from, sample_of
from .._data.grid import is_whole
from .._data.messages import Finding, counted, listing, text
from .._engine.arrays import Array
from .._engine.layout import Stratum
from .._fitting.analysis import Analysis
from ..exceptions import DataWarning, ExtrapolationWarning
from ..weights._base import WeightModel
from .choices import hidden_confounders, unseen_differences
from .plans import is_rule
from .population import Choice, Population

# The mean distance beyond a column's fitted range, as a share of that range.
_FAR = 0.1
# A share of follow-up that is large enough for its rounding to show in a risk.
_COARSE = 0.02
# After this many intervals, a part of one does not show in a risk.
_FINE = 200
# Fewer people than this cannot stand for the population at time 0.
_FIRST_ENTRANTS = 20


def question_findings(
    analysis: Analysis,
    population: Population,
    plans: list[dict[str, Any]],
    settings: list[dict[str, Values]],
) -> Iterator[Finding]:
    """``settings`` holds the values that each plan gives its columns."""
    planned = list({name: None for plan in plans for name in plan})
    confounders = list(hidden_confounders(analysis)) if planned else []
    if not planned:
        # The natural course mixes the arms' risks, so it needs each of them to be right.
        arms = [analysis.spec.strata.by, *(n for m in analysis.weight_models for n in m.treatment)]
        planned = [name for name in analysis.spec.kinds if name in arms]
    choices = choices_made(population, plans, settings)
    findings = (
        *unseen_differences(analysis, population, choices, confounders),
        *_late_entrants(analysis, population, plans, confounders),
        *(f for model in analysis.weight_models for f in model.plan_findings(analysis, planned)),
        *_copied_strata(analysis, plans),
        *_stale_columns(analysis, plans),
        *extrapolation(analysis, population, settings),
    )
    yield from dict.fromkeys(findings)


def choices_made(
    population: Population, plans: list[dict[str, Any]], settings: list[dict[str, Values]]
) -> list[Choice]:
    """List a question's subset and its rules."""
    return [*filter(None, [population.choice])] + [
        Choice(f"The plan for {name!r}", value, columns[name], population.source, population.known)
        for plan, columns in zip(plans, settings, strict=True)
        for name, value in plan.items()
        if is_rule(value)
    ]


def _late_entrants(
    analysis: Analysis,
    population: Population,
    plans: list[dict[str, Any]],
    confounders: list[tuple[WeightModel, list[str]]],
) -> Iterator[Finding]:
    """Whoever enters late has survived until then, and is healthier than those at time 0."""
    sample, cohort = analysis.sample, analysis.cohort
    if cohort.follow_up.entry is None:
        return
    (name,), first_event = (
        analysis.spec.roles["entry"],
        across.lowest(sample.stop[sample.cause > 0]),
    )

    def late(entry: Array, weight: Array) -> int:
        return across.count((analysis.spec.grid.completed(entry) >= first_event) & (weight > 0))

    baseline = cohort.people.at_baseline
    if confounders and (count := late(baseline(cohort.follow_up.entry), baseline(sample.weight))):
        model, hidden = confounders[0]
        yield (
            f"{model.name} was fitted with {counted(count, 'person', 'people')} who survived to "
            f"enter late ({name!r}), so it does not balance {listing(hidden)} as they were at time "
            "0. Fit only those who enter at the start; or adjust in the outcome's formula, and "
            "average over them with subset=.",
            DataWarning,
        )
        return
    columns = [
        comparable(c) for n, c in population.table.columns.items() if _own(analysis, n, plans)
    ]
    ruled = any(is_rule(value) for plan in plans for value in plan.values())
    if name not in population.known or not (ruled or any(map(across.varies, columns))):
        return
    if count := late(population.known[name], population.weight):
        entry = population.known[name]
        early = entry[analysis.spec.grid.completed(entry) < first_event]
        remedy = "Average over a baseline sample, with data=."
        if across.total(len(early)) >= max(_FIRST_ENTRANTS, across.total(len(entry)) / 10):
            test = f"{'<=' if across.varies(early) else '=='} {text(across.highest(early))}"
            subset = f'subset="{name} {test}"' if name.isidentifier() else "subset="
            remedy = f"{remedy[:-1]}, or over those who enter first, with {subset}."
        remedy += " If some rows are one person's, pass ids=." * (cohort.people.codes is None)
        yield (
            f"The average includes {counted(count, 'person', 'people')} who survived to enter late "
            f"({name!r}), so it is over healthier people than those at time 0. {remedy}",
            DataWarning,
        )


def _own(analysis: Analysis, name: str, plans: list[dict[str, Any]]) -> bool:
    """Whether people keep their own value of one of the model's columns under some plan."""
    return name in analysis.spec.kinds and any(name not in plan for plan in plans)


def _copied_strata(analysis: Analysis, plans: list[dict[str, Any]]) -> Iterator[Finding]:
    """Spot a ``by`` or ``strata`` column that is a planned column under another name."""
    strata = analysis.spec.strata
    for side, name in enumerate((strata.by, strata.strata)):
        planned = {column: None for plan in plans if name not in plan for column in plan}
        if name is None or not planned or strata.arm_levels:
            continue
        level = strata.cells[analysis.design.stratum, side]
        example = np.full(strata.cells[:, side].max() + 1, -1)
        example[level] = np.arange(len(level))
        for column in planned:
            values = comparable(analysis.cohort.table.columns[column])
            seen = {code: values[row] for code, row in enumerate(example) if row >= 0}
            fixed = np.array([own for _, own in sorted(across.agreed(seen, or_).items())])
            if across.everywhere(values == fixed[np.minimum(level, len(fixed) - 1)]):
                yield (
                    f"In the data {name!r} fixes {column!r}, but the plan sets only {column!r}, so "
                    f"everyone keeps the hazard of their own {name!r}. If they are one variable, "
                    "pass its column's name as by= or strata=.",
                    DataWarning,
                )


def _stale_columns(analysis: Analysis, plans: list[dict[str, Any]]) -> Iterator[Finding]:
    """Spot a column, such as a product made by hand, that should have moved with the plan."""
    spec = analysis.spec
    if not any(plans) or len(spec.kinds) < 2:
        return
    columns = sample_of({name: analysis.cohort.table.columns[name] for name in spec.kinds})
    for planned in {tuple(plan): None for plan in plans}:
        left = [n for n in spec.kinds if n not in planned and n not in spec.strata.columns]
        for source, name in ((source, name) for source in planned for name in left):
            others = [columns[other] for other in left if other != name]
            if is_made_from(columns[name], columns[source], others):
                yield (
                    f"In the data {name!r} is tied to {source!r}, but the plan sets {source!r} and "
                    f"leaves {name!r} as it was. If it is made from {source!r}, write it as a term "
                    "of the formula, or set it in the plan too.",
                    DataWarning,
                )


def extrapolation(
    analysis: Analysis, population: Population, settings: list[dict[str, Values]]
) -> Iterator[Finding]:
    spec = analysis.spec
    given = [(f"The plan's {n!r}", n, c) for columns in settings for n, c in columns.items()]
    if population.sample is not None:
        kept = (n for n in population.table.columns if _own(analysis, n, settings))
        given += [(f"In data, {n!r}", n, population.table.columns[n]) for n in kept]
    for label, name, values in given:
        fitted = analysis.cohort.table.columns[name]
        if fitted.dtype.kind not in "fi" or name not in (*spec.formula.columns, *spec.time.columns):
            continue
        low, high = float(across.lowest(fitted)), float(across.highest(fitted))
        beyond = np.maximum(np.maximum(values - high, low - values), 0)
        if across.anywhere(beyond) and across.mean(beyond, population.weight) > _FAR * (high - low):
            farthest = across.first(next(iter(values[beyond == across.highest(beyond)]), None))
            yield (
                f"{label} reaches {text(farthest)}, far outside the fitted values, "
                f"{text(low)} to {text(high)}. The curve rests on the model's form alone, and its "
                "limits do not allow for that. Check the units, or keep within that range.",
                ExtrapolationWarning,
            )
        elif (
            (low, high) == (0, 1)
            and across.anywhere(values % 1)
            and not across.anywhere(fitted % 1)
        ):
            yield (
                f"{label} lies between its only fitted values, 0 and 1. That is a partial dose, "
                "not a share of people: for a share, mix the two values' risks.",
                ExtrapolationWarning,
            )


def certain_endings(
    analysis: Analysis, thin: list[Stratum], strata: list[Stratum], times: Array, default: bool
) -> Iterator[Finding]:
    """Explain the ``thin`` strata, whose last few people all have the event."""
    spec = analysis.spec
    for stratum in thin:
        end = spec.grid.ends(np.array([stratum.end - 1]))[0]
        why = (
            f"the last few at risk in {spec.strata.describe(stratum.code)} all have the event "
            f"at {text(end)}, which makes everyone's risk there 1, with no error"
        )
        if default and stratum.end == min(other.end for other in strata):
            yield f"The curve stops at {text(times.max())}: {why}.", None
        elif spec.grid.completed(times.max(keepdims=True))[0] >= stratum.end:
            # Without covariates this is Kaplan-Meier's own answer.
            category = ExtrapolationWarning if spec.formula.columns else None
            yield f"Do not rely on the end of the curve: {why}. Ask for earlier times.", category


def interval_notes(analysis: Analysis, times: Array, area: bool) -> Iterator[str]:
    """Say what rounding to whole intervals does to the curve."""
    grid, follow_up, weight = analysis.spec.grid, analysis.cohort.follow_up, analysis.sample.weight
    if times.max() > grid.limit * (1 + 1e-9 + 5 * grid.noise):
        yield f"Follow-up ends at {grid.limit:.6g}; the curve is held flat to {text(times.max())}."
    if grid.width is None:
        return
    width = text(grid.width)
    if not is_whole(times[times < _FINE * grid.width] / grid.width, grid.noise):
        yield (
            f"Risks step at multiples of {width}; a time in between has the risk of the step "
            "before."
        )
    end = np.where(follow_up.cause > 0, follow_up.stop * grid.width, follow_up.time)
    seen = end if follow_up.entry is None else np.maximum(end - follow_up.entry, 0)
    observed, modelled = across.total((weight @ seen, weight @ (follow_up.stop - follow_up.start)))
    unseen = 1 - observed / (grid.width * modelled)
    if unseen > _COARSE:
        what = "Censoring counts" if follow_up.entry is None else "Entry and censoring count"
        yield (
            f"{what} as a whole interval of width {width} at risk, so {unseen:.0%} of the time at "
            "risk was never observed, and risks are too low. Use a narrower interval=."
        )
    if area and grid.width > _COARSE * times.max():
        yield (
            f"An event counts at the end of its interval, of width {width}. If events can come "
            f"sooner, RMST is too long, and time lost too short, by about {text(grid.width / 2)} "
            "times the risk. A narrower interval= lessens that."
        )
