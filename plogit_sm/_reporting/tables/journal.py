"""Builds the tables for a paper: of risks, of subgroups, of estimators, and of baseline covariates.

Each ``*_table_parts`` function reads the user's options, asks for the estimates, and returns the
parts of a public class in ``plogit_sm.tables``. Every class has ``numbers`` (the unrounded frame),
``table`` (a `PrintedTable`) and ``footnotes``. In a list of questions, there is one for each
imputed data set.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._diagnostics.baseline import BaselineCharacteristics
from ..._diagnostics.curve_warnings import sparse_data_note
from ..._estimands.algebra import Contrast
from ..._estimands.curve_values import EstimateMetadata
from ..._estimands.labels import EstimandLabels
from ..._estimands.plans import distinct_plan_names
from ..._estimands.questions import Question
from ..._estimands.risk_table import e_values, estimate_risk_table, number_needed_to_treat
from ..._estimands.subgroups import estimate_subgroups
from ..._estimands.times import require_one_time
from ..._inference.bands import Scale
from ..._messages.arguments import check_alpha, check_option
from ..._messages.formatting import format_value
from ..._types import Duration, PlanLabels, Times, TimeUnit
from ..options import DisplayUnit, plan_names
from ..plots.forest import ForestPlot
from .journal_columns import (
    FIXED_RATIO_NOTE,
    REPEATED_EVENTS_NOTE,
    baseline_columns,
    ci_label,
    effect_columns,
    heterogeneity_column,
    risk_columns,
    subgroup_label_columns,
)
from .printed_table import PrintedTable, TableColumn

# The keywords from which `Saveable._from_state` makes a public table.
TableParts = dict[str, Any]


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
) -> TableParts:
    """Tabulate each plan's risk at some times, with its contrasts against the plan ``reference``.

    ``levels`` are those of the treatment, if the plans were given by its name.
    """
    question = questions[0]
    spec = question.analysis.spec
    check_alpha(alpha)
    scale = _contrast_scale(limits)
    unit = DisplayUnit.from_argument(time_unit, spec.follow_up)
    level_names = None if levels is None else [format_value(level) for level in levels]
    plans = plan_names(labels, distinct_plan_names(question.plans), level_names)
    if len(plans) < 2 and (nnt or e_value or pvalues):
        raise ValueError("nnt, e_value and pvalues are for contrasts. Give two or more plans.")

    estimates = estimate_risk_table(questions, times, reference=reference, unit=unit.length)
    frame = estimates.frame(levels or [*plans], alpha=alpha, scale=scale, pvalues=pvalues)
    metadata = estimates.metadata
    notes = []
    if frame["people"].count():
        notes.append("People and events are unadjusted counts of those who followed each plan.")
    if nnt:
        frame = frame.join(number_needed_to_treat(frame))
        notes.append("NNTB and NNTH: the number to treat for one event fewer, or one more.")
    if e_value:
        frame = frame.join(e_values(frame))
    table_times = frame.index.unique("time")
    notes += _estimate_notes(frame, metadata, times=table_times.to_numpy(), unit=unit, scale=scale)

    outcome = EstimandLabels.of(question.estimands[0]).name
    if spec.causes is None:
        outcome += f" of {spec.status}"
    row_times = [unit.format_time(time) for time in frame.index.get_level_values("time")]
    columns = [
        TableColumn.from_labels(unit.name, row_times),
        TableColumn.from_labels("Plan", plans * len(table_times)),
        *risk_columns(
            frame,
            n_plans=len(plans),
            reference=reference,
            alpha=alpha,
            decimals=decimals,
            unit=unit,
        ),
    ]
    table = PrintedTable(f"{outcome} under each plan", columns)
    return {"numbers": frame, "table": table, "footnotes": notes}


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
) -> TableParts:
    """Tabulate the contrast of two plans at one time, overall and within each subgroup."""
    question = questions[0]
    check_option("scale", contrast, ("difference", "ratio"))
    check_alpha(alpha)
    scale = _contrast_scale(limits)
    variables: list[Any] = list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]
    if not variables:
        raise ValueError("Give by= at least one column.")
    unit = DisplayUnit.from_argument(time_unit, question.analysis.spec.follow_up)
    plans = plan_names(labels, distinct_plan_names(question.plans), levels)

    # The frame's first row is for everyone.
    frame, tests, at_time, metadata = estimate_subgroups(
        questions, variables, require_one_time(time), contrast, alpha, scale
    )
    is_ratio = contrast == "ratio"
    compared = "ratios, on the log scale" if is_ratio else "differences"
    notes = [f"Heterogeneity: Wald's test of equal {compared}, with their joint covariance."]
    if not tests["modifiable"].all():
        notes.append(FIXED_RATIO_NOTE)
    notes += _estimate_notes(frame, metadata, times=np.array([at_time]), unit=unit, scale=scale)

    effect = f"{_effect_name(question, contrast, plans)} by {unit.describe_time(at_time)}"
    columns = [
        *subgroup_label_columns(frame),
        *effect_columns(frame, plans, is_ratio=is_ratio, alpha=alpha, decimals=decimals),
        heterogeneity_column(frame, tests),
    ]
    numbers = frame.drop(columns=["by", "level"])
    return {
        "numbers": numbers.iloc[1:].set_axis(_subgroup_index(frame.iloc[1:], by)),
        "overall": numbers.iloc[:1],
        "heterogeneity": tests.drop(columns="modifiable"),
        "footnotes": notes,
        **_table_and_forest(columns, effect=effect, plans=plans, is_ratio=is_ratio, alpha=alpha),
    }


def _subgroup_index(subgroups: pd.DataFrame, by: str | Sequence[str]) -> pd.Index:
    """Index the subgroups by level if ``by`` is one name, and otherwise by variable and level."""
    if isinstance(by, str):
        return pd.Index(list(subgroups["level"]), name=by, tupleize_cols=False)
    # An index cannot hold both True and 1.
    levels = [int(level) if isinstance(level, bool) else level for level in subgroups["level"]]
    return pd.MultiIndex.from_arrays([list(subgroups["by"]), levels], names=["by", "level"])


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
) -> TableParts:
    """Tabulate one contrast as several estimators give it. ``questions`` are keyed by estimator."""
    question = next(iter(questions.values()))
    spec = question.analysis.spec
    check_option("scale", contrast, ("difference", "ratio"))
    check_alpha(alpha)
    unit = DisplayUnit.from_argument(time_unit, spec.follow_up)
    plans = plan_names(labels, distinct_plan_names(question.plans), levels)

    numbers, metadata = _contrast_by_estimator(
        questions, times, contrast, alpha=alpha, unit_length=unit.length
    )
    nonparametric = "Kaplan-Meier" if spec.causes is None else "Aalen-Johansen"
    table_times = numbers.index.unique("time").to_numpy()
    notes = [
        f"Crude and weighted: {nonparametric} in each arm, without and with the weights.",
        *_estimate_notes(numbers, metadata, times=table_times, unit=unit, scale=None),
    ]

    is_ratio = contrast == "ratio"
    effect = _effect_name(question, contrast, plans)
    columns = [
        TableColumn.from_labels("By", [unit.describe_time(time) for time, _ in numbers.index]),
        TableColumn.from_labels("Estimator", [name.capitalize() for _, name in numbers.index]),
        *effect_columns(numbers, plans, is_ratio=is_ratio, alpha=alpha, decimals=decimals),
    ]
    return {
        "numbers": numbers,
        "footnotes": notes,
        **_table_and_forest(columns, effect=effect, plans=plans, is_ratio=is_ratio, alpha=alpha),
    }


def _contrast_by_estimator(
    questions: dict[str, Question],
    times: Times,
    contrast: Contrast,
    *,
    alpha: float,
    unit_length: float,
) -> tuple[pd.DataFrame, EstimateMetadata]:
    """Return a frame indexed by time and estimator, and the last estimator's metadata.

    The last estimator is the main one. It goes first here, so that it chooses any default times.
    """
    plan, reference = range(2)
    frames = {}
    metadata = {}
    for estimator, question in reversed(questions.items()):
        estimates = estimate_risk_table([question], times, reference=reference, unit=unit_length)
        risks = estimates.frame([plan, reference], alpha=alpha)
        metadata[estimator] = estimates.metadata
        times = risks.index.unique("time").to_numpy()
        under_plan = risks.xs(plan, level="plan")
        frames[estimator] = pd.DataFrame(
            {
                "risk": under_plan["risk"],
                "reference_risk": risks.xs(reference, level="plan")["risk"],
                "estimate": under_plan[contrast],
                "se": under_plan[f"{contrast}_se"],
                "ci_lower": under_plan[f"{contrast}_lower"],
                "ci_upper": under_plan[f"{contrast}_upper"],
            }
        )
    in_order = {estimator: frames[estimator] for estimator in questions}
    numbers = pd.concat(in_order, names=["estimator"]).swaplevel()
    by_time = np.argsort(numbers.index.get_level_values("time"), kind="stable")
    main_estimator = list(questions)[-1]
    return numbers.iloc[by_time], metadata[main_estimator]


def baseline_table_parts(baseline: BaselineCharacteristics, labels: PlanLabels) -> TableParts:
    """Tabulate the arms' baseline characteristics: a paper's Table 1."""
    levels = [format_value(arm) for arm in baseline.arms]
    arms = plan_names(labels, [f"{baseline.treatment} = {level}" for level in levels], levels)
    difference = f"the difference from {arms[0]}" if len(arms) == 2 else "the largest difference"
    notes = [f"SMD: {difference} in means, over the pooled standard deviation before weighting."]
    if "after" in baseline.sizes:
        notes.append("The weighted number is Kish's effective size.")
    if any(row.statistic == "missing" for row in baseline.rows):
        notes.append("A characteristic is described among those for whom it is known.")
    if baseline.quartiles:
        notes.append("IQR: the interquartile range, from the lower to the upper quartile.")
    title = f"Baseline characteristics by {baseline.treatment}"
    return {
        "numbers": baseline.numbers,
        "table": PrintedTable(title, baseline_columns(baseline, arms)),
        "footnotes": notes + baseline.notes,
    }


def _contrast_scale(limits: str) -> Scale | None:
    """Read the argument ``limits``. None stands for each contrast's default Wald scale."""
    check_option("limits", limits, ("wald", "mover"))
    return "mover" if limits == "mover" else None


def _effect_name(question: Question, contrast: Contrast, plans: list[str]) -> str:
    return EstimandLabels("risk", contrast, question.estimands[0].cause_label, plans).name


def _table_and_forest(
    columns: list[TableColumn], *, effect: str, plans: list[str], is_ratio: bool, alpha: float
) -> TableParts:
    table = PrintedTable(f"{effect}: {' against '.join(plans)}", columns)
    quantity = effect if is_ratio else f"{effect}, %"
    forest = ForestPlot.from_table(
        table, axis_label=f"{quantity} {ci_label(alpha)}", plans=plans, is_ratio=is_ratio
    )
    return {"table": table, "forest": forest}


def _estimate_notes(
    frame: pd.DataFrame,
    metadata: EstimateMetadata,
    *,
    times: Array,
    unit: DisplayUnit,
    scale: Scale | None,
) -> list[str]:
    """Return the notes that end every table of risks: on its counts, limits and population."""
    notes = []
    if "person_trials" in frame:
        notes.append(REPEATED_EVENTS_NOTE)
    if "person_time" in frame:
        notes.append("Person-time is summed over the person-trials, up to the time of each row.")
    if scale == "mover":
        notes.append("Limits for contrasts are built from each plan's own (MOVER).")

    # MOVER allows for few events, so with it no time is too early.
    earliest = np.inf if scale == "mover" else times.min()
    span = metadata.supported_span
    caution = sparse_data_note(span, earliest, times.max(), None, unit.describe_time)
    if caution:
        # The comparison of estimators, which has no counts, has no argument for MOVER either.
        if earliest < span[0] and "people" in frame:
            caution += ' Pass limits="mover" to allow for few events.'
        notes.append(caution)
    return notes + metadata.footnotes
