"""Gathers the facts of a finished trial into its `TrialProtocol`.

`_reporting.tables.protocol` puts them into sentences.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._fitting.analysis import Analysis
from .._messages.formatting import format_value
from .._sums import Range
from .._types import Subset
from .._weights.planning import WeightPlan
from ..strategy import Strategy
from .arguments import TrialColumns, TrialOptions
from .eligibility import Criteria, flat_list_of_times
from .flow import FlowCounts
from .histories.calendar import Calendar
from .histories.treatment import TreatmentColumns
from .risk_sets import ComparedArms
from .trial_protocol import TrialDesign, TrialProtocol, WeightDescription
from .weights.period_models import PeriodModelPlan

_UNITS = ("day", "week", "month", "year")


def describe_trial(
    analysis: Analysis,
    sums: FlowCounts,
    *,
    weight_plans: list[WeightPlan],
    attrition: pd.DataFrame,
    strategies: dict[Hashable, Strategy],
    columns: TrialColumns,
    options: TrialOptions,
    subset: Subset,
    horizon: int | None,
    days_in_period: int | None,
) -> TrialProtocol:
    """Return the protocol of a trial. Its ``horizon`` is in periods."""
    calendar = sums.calendar.value
    levels = sums.treatment_levels.value
    time_unit, time_unit_length = _time_unit(
        columns, calendar, days_in_period if sums.period_width.value == 1 else None
    )
    trials = "all"
    if options.trials is not None:
        trials = "first" if isinstance(options.trials, str) else "chosen"
    arms = ComparedArms.of(analysis.spec, list(strategies))
    design = TrialDesign(
        subset=subset if isinstance(subset, str | None) else "",
        criteria=columns.criteria,
        trials=trials,
        starts=_starts_text(sums.starts, calendar, columns.times.start),
        attrition=attrition,
        treatment=columns.treatment.name,
        levels=levels,
        strategies=list(strategies.values()),
        prior_treatment=_prior_treatment_text(levels, columns.treatment),
        period=sums.period_width.value,
        horizon=horizon,
        time_unit=time_unit,
        time_unit_length=time_unit_length,
        confounders=_confounders(analysis, leave_out={"arm", arms.column}),
        weights=[
            WeightDescription(
                name=model.name,
                formula=model.formula,
                time_model=model.specs[0].time.label,
                is_for_treatment=bool(model.treatment),
                is_stabilised=isinstance(plan, PeriodModelPlan) and plan.is_stabilised,
                truncate=model.truncate,
            )
            for model, plan in zip(analysis.weight_models, weight_plans, strict=True)
        ],
        sampling_weights=columns.sampling_weights,
        weight_baseline=bool(options.weight_baseline),
    )
    return TrialProtocol([], sums.table(arms), _choices(design, list(strategies), options), design)


def _choices(design: TrialDesign, arms: list[Hashable], options: TrialOptions) -> dict[str, object]:
    """List what pooled trials must share. Saved files have these texts, so they must not change."""
    chosen_starts = None
    if design.trials == "chosen":
        chosen_starts = sorted(map(format_value, np.ravel(flat_list_of_times(options.trials))))
    return {
        "strategies": [
            f"Arm {format_value(arm)}: for {design.treatment}, {strategy}."
            for arm, strategy in zip(arms, design.strategies, strict=True)
        ],
        "eligibility": _eligibility_text(design.criteria, design.trials),
        "trials": chosen_starts,
        "period": design.period,
        "horizon": design.horizon,
        "prior treatment": design.prior_treatment,
        "ties": options.ties or "event",
        "weight models": [weight.formula.replace(" ", "") for weight in design.weights],
        "weight_baseline": design.weight_baseline,
    }


def _eligibility_text(criteria: Criteria, trials: str) -> str:
    conditions = " and ".join(criteria.values())
    if not criteria:
        periods = "each person's first period"
    elif trials == "first":
        periods = f"each person's first period in which {conditions}"
    else:
        periods = f"each period in which {conditions}"
    return f"{periods}, at the chosen starts" if trials == "chosen" else periods


def _time_unit(
    columns: TrialColumns, calendar: Calendar | None, days_in_period: int | None
) -> tuple[str | None, float]:
    """Return the name of a unit of time if one is known, and its length in the data's units."""
    if days_in_period is not None:
        return "days", 1 / days_in_period
    if calendar is not None:
        return "months" if calendar.in_months else "days", 1 / calendar.length
    for column in (columns.times.start, columns.times.stop):
        singular = str(column).lower().removesuffix("s")
        if singular in _UNITS:
            return f"{singular}s", 1.0
    return None, 1.0


def _confounders(analysis: Analysis, leave_out: set[str]) -> list[str]:
    specs = [
        analysis.spec,
        *(model.specs[0] for model in analysis.weight_models if model.treatment),
    ]
    names = [
        name
        for spec in specs
        for factor in spec.formula.factors
        for name in factor.expression.columns
    ]
    names += analysis.spec.strata.columns
    return [name for name in dict.fromkeys(names) if name not in leave_out]


def _starts_text(starts: Range, calendar: Calendar | None, start_column: str | None) -> str:
    earliest, latest = (format_value(round(time, 2)) for time in (starts.lowest, starts.highest))
    if calendar is None:
        noun = start_column if start_column in ("period", "visit", *_UNITS) else "time"
        return f"from {noun} {earliest} to {latest}" if starts.varies else f"at {noun} {latest}"
    when = f"from {earliest} to {latest}" if starts.varies else f"at {latest}"
    time_zero = pd.Timestamp(calendar.to_dates(np.zeros(1))[0])
    return f"{when}, in {calendar.unit}s from {format_value(time_zero)}"


def _prior_treatment_text(levels: list[Hashable], treatment: TreatmentColumns) -> str:
    if treatment.prior_column is not None and treatment.prior not in levels:
        return f"as in {treatment.prior_column}"
    return format_value(levels[0] if treatment.prior is None else treatment.prior)
