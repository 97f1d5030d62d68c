"""Puts a journal's tables together: their numbers, their printed cells, titles and notes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._diagnostics.baseline import BaselineCharacteristics
from ..._diagnostics.curve_warnings import sparse_data_note
from ..._estimands.algebra import Contrast
from ..._estimands.curve_values import EstimateMetadata
from ..._estimands.labels import EstimandLabels
from ..._estimands.plans import distinct_plan_names
from ..._estimands.questions import Question
from ..._estimands.risk_table import e_values, number_needed_to_treat, risk_frame
from ..._estimands.subgroups import subgroup_frames
from ..._estimands.times import require_one_time
from ..._inference.bands import Scale
from ..._messages.arguments import check_alpha, check_option
from ..._messages.formatting import format_value
from ..._types import Duration, PlanLabels, Times, TimeUnit
from ..options import DisplayUnit, plan_names
from ..plots.forest import forest_parts
from .journal_columns import (
    FIXED_RATIO,
    baseline_strings,
    effect_columns,
    level_text,
    risk_strings,
    subgroup_strings,
)

# What a `JournalTable` is made of.
Parts = dict[str, Any]


def _shared_notes(
    frame: pd.DataFrame,
    basis: EstimateMetadata,
    times: Any,
    clock: DisplayUnit,
    limits: Scale | None,
) -> list[str]:
    notes = ["An event counts in each person-trial that it ends."] * ("person_trials" in frame)
    notes += ["Limits for contrasts are built from each plan's own (MOVER)."] * (limits == "mover")
    earliest = np.inf if limits == "mover" else times.min()
    if doubt := sparse_data_note(
        basis.supported_span, earliest, times.max(), None, clock.describe_time
    ):
        early = earliest < basis.supported_span[0]
        notes.append(
            doubt
            + ' Pass limits="mover" to allow for few events.' * bool(early and "people" in frame)
        )
    return notes + basis.footnotes


def _read_limits(limits: str, alpha: float) -> Scale | None:
    check_alpha(alpha)
    check_option("limits", limits, ("wald", "mover"))
    return "mover" if limits == "mover" else None


def risk_table_parts(
    questions: list[Question],
    levels: list[Hashable] | None,
    reference: int,
    times: Times,
    *,
    alpha: float,
    limits: str,
    nnt: bool,
    e_value: bool,
    pvalues: bool,
    labels: PlanLabels,
    time_unit: TimeUnit,
    decimals: int | None,
) -> Parts:
    first, scale = questions[0], _read_limits(limits, alpha)
    clock, described = (
        DisplayUnit.from_argument(time_unit, first.analysis.spec.follow_up),
        distinct_plan_names(first.plans),
    )
    names = plan_names(
        labels, described, None if levels is None else list(map(format_value, levels))
    )
    if len(first.plans) < 2 and (nnt or e_value or pvalues):
        raise ValueError("nnt, e_value and pvalues are for contrasts. Give two or more plans.")
    frame, basis = risk_frame(
        questions,
        times,
        levels or [*names],
        reference,
        alpha=alpha,
        scale=scale,
        pvalues=pvalues,
        unit=clock.length,
    )
    notes = []
    if frame["people"].count():
        notes.append("People and events are unadjusted counts of those who followed each plan.")
    if nnt:
        frame = frame.join(number_needed_to_treat(frame))
        notes.append("NNTB and NNTH: the number to treat for one event fewer, or one more.")
    if e_value:
        frame = frame.join(e_values(frame))
    notes += _shared_notes(frame, basis, frame.index.unique("time"), clock, scale)
    outcome = EstimandLabels.of(first.estimands[0]).name
    if first.analysis.spec.causes is None:
        outcome += f" of {first.analysis.spec.status}"
    return {
        "title": f"{outcome} under each plan",
        "numbers": frame,
        "strings": risk_strings(frame, names, reference, clock, alpha, decimals),
        "footnotes": notes,
    }


def subgroup_table_parts(
    questions: list[Question],
    levels: list[str] | None,
    by: str | Sequence[str],
    time: Duration,
    contrast: Contrast,
    *,
    alpha: float,
    limits: str,
    labels: PlanLabels,
    time_unit: TimeUnit,
    decimals: int | None,
) -> Parts:
    check_option("scale", contrast, ("difference", "ratio"))
    first, scale, ratio = questions[0], _read_limits(limits, alpha), contrast == "ratio"
    columns: list[Any] = list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]
    if not columns:
        raise ValueError("Give by= at least one column.")
    clock = DisplayUnit.from_argument(time_unit, first.analysis.spec.follow_up)
    names = plan_names(labels, distinct_plan_names(first.plans), levels)
    frame, tests, at, basis = subgroup_frames(
        questions, columns, require_one_time(time), contrast, alpha, scale
    )
    effect = EstimandLabels("risk", contrast, first.estimands[0].cause, names).name
    effect += f" by {clock.describe_time(at)}"
    how = "ratios, on the log scale" if ratio else "differences"
    notes = [f"Heterogeneity: Wald's test of equal {how}, with their joint covariance."]
    notes += [FIXED_RATIO] * (not tests["modifiable"].all())
    numbers, found = frame.drop(columns=["by", "level"]), list(frame["level"][1:])
    index = pd.Index(found, name=columns[0], tupleize_cols=False)
    if not isinstance(by, str):
        # An index cannot hold both True and 1.
        found = [int(level) if isinstance(level, bool) else level for level in found]
        index = pd.MultiIndex.from_arrays([list(frame["by"][1:]), found], names=["by", "level"])
    label = f"{effect}{'' if ratio else ', %'} ({level_text(alpha)})"
    strings = subgroup_strings(frame, tests, names, ratio, alpha, decimals)
    return {
        "title": f"{effect}: {' against '.join(names)}",
        "numbers": numbers.iloc[1:].set_axis(index),
        "strings": strings,
        "footnotes": notes + _shared_notes(frame, basis, np.array([at]), clock, scale),
        "everyone": numbers.iloc[:1],
        "tests": tests.drop(columns="modifiable"),
        "forest": forest_parts(strings, frame, label, names, ratio),
    }


def comparison_table_parts(
    questions: dict[str, Question],
    levels: list[str] | None,
    times: Times,
    contrast: Contrast,
    *,
    alpha: float,
    labels: PlanLabels,
    time_unit: TimeUnit,
    decimals: int | None,
) -> Parts:
    """Set one contrast, as several estimators give it, side by side."""
    check_option("scale", contrast, ("difference", "ratio"))
    check_alpha(alpha)
    first, ratio, frames = next(iter(questions.values())), contrast == "ratio", {}
    clock = DisplayUnit.from_argument(time_unit, first.analysis.spec.follow_up)
    names = plan_names(labels, distinct_plan_names(first.plans), levels)
    bases: list[EstimateMetadata] = []
    # The last estimator sets the default times, and has the last word.
    for name, question in reversed(questions.items()):
        frame, basis = risk_frame(
            [question], times, [0, 1], 1, alpha=alpha, scale=None, pvalues=False, unit=clock.length
        )
        times, bases = frame.index.unique("time").to_numpy(), [*bases, basis]
        own, reference = (frame.xs(plan, level="plan") for plan in (0, 1))
        columns = {
            "risk": own["risk"],
            "reference_risk": reference["risk"],
            "estimate": own[contrast],
        }
        ends = {"se": "se", "ci_lower": "lower", "ci_upper": "upper"}
        frames[name] = pd.DataFrame(columns | {k: own[f"{contrast}_{v}"] for k, v in ends.items()})
    numbers = pd.concat({name: frames[name] for name in questions}, names=["estimator"]).swaplevel()
    numbers = numbers.iloc[np.argsort(numbers.index.get_level_values("time"), kind="stable")]
    stubs = [(clock.describe_time(time), name.capitalize()) for time, name in numbers.index]
    strings = pd.DataFrame(
        effect_columns(numbers, names, ratio, alpha, decimals),
        pd.MultiIndex.from_tuples(stubs, names=["By", "Estimator"]),
    )
    effect = EstimandLabels("risk", contrast, first.estimands[0].cause, names).name
    label = f"{effect}{'' if ratio else ', %'} ({level_text(alpha)})"
    plain = "Kaplan-Meier" if first.analysis.spec.causes is None else "Aalen-Johansen"
    notes = [f"Crude and weighted: {plain} in each arm, without and with the weights."]
    return {
        "title": f"{effect}: {' against '.join(names)}",
        "numbers": numbers,
        "strings": strings,
        "footnotes": notes
        + _shared_notes(numbers, bases[0], numbers.index.unique("time"), clock, None),
        "forest": forest_parts(strings, numbers, label, names, ratio),
    }


def baseline_table_parts(baseline: BaselineCharacteristics, labels: PlanLabels) -> Parts:
    levels = list(map(format_value, baseline.arms))
    names = plan_names(labels, [f"{baseline.treatment} = {own}" for own in levels], levels)
    which = f"the difference from {names[0]}" if len(levels) == 2 else "the largest difference"
    notes = [f"SMD: {which} in means, over the pooled standard deviation before weighting."]
    notes += ["The weighted number is Kish's effective size."] * ("after" in baseline.sizes)
    return {
        "title": f"Baseline characteristics by {baseline.treatment}",
        "numbers": baseline.means,
        "strings": baseline_strings(baseline.means, baseline.spreads, names, baseline.sizes),
        "footnotes": notes + baseline.notes,
    }
