"""Where a curve may answer another question than the one that was asked."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.dependence import is_made_from, linked
from .._data.grid import is_whole
from .._data.messages import Finding, counted, listing, text
from .._engine.arrays import Array
from .._engine.layout import Stratum
from .._fitting.analysis import Analysis
from .._terms.specification import Specification
from ..exceptions import DataWarning, ExtrapolationWarning
from ..weights._base import WeightModel
from .choices import hidden_confounders, unseen_differences
from .evidence import QuestionEvidence, given_numbers, rules_in
from .plans import Posed

# The mean distance beyond a column's fitted range, as a share of that range.
_FAR = 0.1
# A share of follow-up that is large enough for its rounding to show in a risk.
_COARSE = 0.02
# After this many intervals, a part of one does not show in a risk.
_FINE = 200
# Fewer people than this cannot stand for the population at time 0.
_FIRST_ENTRANTS = 20


def compared_columns(analysis: Analysis, plans: list[dict[str, Any]]) -> list[str]:
    """Name the columns that plans set. The natural course instead mixes the arms' risks."""
    planned = list({name: None for plan in plans for name in plan})
    arms = [analysis.spec.strata.by, *(n for m in analysis.weight_models for n in m.treatment)]
    return planned or [name for name in analysis.spec.kinds if name in arms]


def question_findings(analysis: Analysis, evidence: QuestionEvidence) -> Iterator[Finding]:
    confounders = list(hidden_confounders(analysis)) if any(evidence.plans) else []
    findings = (
        *unseen_differences(analysis, evidence, evidence.choices, confounders),
        *_late_entrants(evidence, confounders),
        *_omitted_from_weights(analysis, evidence),
        *_copied_strata(evidence),
        *_stale_columns(evidence),
        *extrapolation(evidence),
    )
    yield from dict.fromkeys(findings)


def _late_entrants(
    evidence: QuestionEvidence, confounders: list[tuple[WeightModel, list[str]]]
) -> Iterator[Finding]:
    """Whoever enters late has survived until then, and is healthier than those at time 0."""
    roles = evidence.spec.roles
    if not roles["entry"]:
        return
    (name,) = roles["entry"]
    if confounders and evidence.cohort.n_late:
        model, hidden = confounders[0]
        yield (
            f"{model.name} was fitted with {counted(evidence.cohort.n_late, 'person', 'people')} "
            f"who survived to enter late ({name!r}), so it does not balance {listing(hidden)} as "
            "they were at time 0. Fit only those who enter at the start; or adjust in the "
            "outcome's formula, and average over them with subset=.",
            DataWarning,
        )
        return
    entrants = evidence.population.entrants
    if entrants is None or not entrants.n_late:
        return
    if rules_in(evidence.plans) or any(column.varies for column in entrants.kept_columns):
        remedy = "Average over a baseline sample, with data=."
        if entrants.n_early >= max(_FIRST_ENTRANTS, entrants.n_people / 10):
            test = f"{'<=' if entrants.early.varies else '=='} {text(entrants.early.highest)}"
            subset = f'subset="{name} {test}"' if name.isidentifier() else "subset="
            remedy = f"{remedy[:-1]}, or over those who enter first, with {subset}."
        if not roles["ids"]:
            remedy += " If some rows are one person's, pass ids=."
        yield (
            f"The average includes {counted(entrants.n_late, 'person', 'people')} who survived to "
            f"enter late ({name!r}), so it is over healthier people than those at time 0. {remedy}",
            DataWarning,
        )


def _omitted_from_weights(analysis: Analysis, evidence: QuestionEvidence) -> Iterator[Finding]:
    """Spot weights over time that ignore a column on which the curves depend."""
    for (weights, name), sample in evidence.cohort.by_planned.items():
        values, *covariates = sample.rows()
        if not any(linked(values, covariate) for covariate in covariates):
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


def _copied_strata(evidence: QuestionEvidence) -> Iterator[Finding]:
    """Spot a ``by`` or ``strata`` column that is a planned column under another name."""
    for (name, column), copied in evidence.cohort.copied.items():
        if copied.is_fixed:
            yield (
                f"In the data {name!r} fixes {column!r}, but the plan sets only {column!r}, so "
                f"everyone keeps the hazard of their own {name!r}. If they are one variable, "
                "pass its column's name as by= or strata=.",
                DataWarning,
            )


def _stale_columns(evidence: QuestionEvidence) -> Iterator[Finding]:
    """Spot a column, such as a product made by hand, that should have moved with the plan."""
    spec = evidence.spec
    if evidence.cohort.columns is None:
        return
    columns = dict(zip(spec.kinds, evidence.cohort.columns.columns, strict=True))
    for planned in {tuple(plan): None for plan in evidence.plans}:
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


def extrapolation(evidence: QuestionEvidence) -> Iterator[Finding]:
    """Values beyond the fitted ones take one more pass, to see how far they are on average."""
    given = evidence.population.numbers
    ranges = {
        name: (float(numbers.range.lowest), float(numbers.range.highest))
        for name, numbers in evidence.cohort.numbers.items()
    }
    beyond = {
        key: (ranges[key[1]][0] - numbers.range.lowest, numbers.range.highest - ranges[key[1]][1])
        for key, numbers in given.items()
    }
    distances = dict.fromkeys(given, 0.0)
    if any(max(sides) > 0 for sides in beyond.values()):
        distances = evidence.posed.sum(_distances_beyond, evidence.spec, ranges)
    for (plan, name), numbers in given.items():
        label = f"In data, {name!r}" if plan is None else f"The plan's {name!r}"
        low, high = ranges[name]
        is_binary = (low, high) == (0, 1) and not evidence.cohort.numbers[name].fractional
        if distances[plan, name] / evidence.population.mass > _FAR * (high - low):
            below, above = beyond[plan, name]
            farthest = numbers.range.lowest if below > above else numbers.range.highest
            yield (
                f"{label} reaches {text(farthest)}, far outside the fitted values, "
                f"{text(low)} to {text(high)}. The curve rests on the model's form alone, and its "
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
    posed: Posed, spec: Specification, ranges: dict[str, tuple[float, float]]
) -> dict[tuple[int | None, str], float]:
    distances = {}
    for key, values in given_numbers(posed, spec).items():
        low, high = ranges[key[1]]
        beyond = np.maximum(np.maximum(values - high, low - values), 0)
        distances[key] = float(posed.population.weight @ beyond)
    return distances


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
    grid = analysis.spec.grid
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
    census = analysis.census
    unseen = 1 - census.observed_time / (grid.width * census.modelled_intervals)
    if unseen > _COARSE:
        what = "Entry and censoring count" if analysis.spec.roles["entry"] else "Censoring counts"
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
