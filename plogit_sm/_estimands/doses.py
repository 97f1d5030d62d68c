"""The dose-response curve: the risk by one time, if everyone had each dose of an exposure.

Each dose is a plan. This module chooses the doses, writes their plans, and arranges the risks
under those plans as a curve along the doses.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.formatting import format_list
from .._partitions.quantiles import quantiles
from .._sums import Distinct
from .._types import Duration, Plan
from .curve_values import CurveValues
from .estimation import estimate_table
from .labels import EstimandLabels
from .plans import describe_plan, few_values, require_model_column
from .questions import Question
from .times import require_one_time

_N_DEFAULT_DOSES = 25
_MAX_DOSES = 200
# The observed doses are summarised by their quantiles at 0%, 0.5%, ..., 100%.
_N_QUANTILES = 201
# The default doses leave out this many of those steps, or 2.5% of the people, at each end.
_N_TRIMMED = 5


def observed_dose_quantiles(analyses: list[Analysis], column: str) -> Array:
    """Return evenly spaced quantiles of an exposure at baseline, averaged over the imputations."""
    if not isinstance(column, str):
        raise TypeError(f"dose_response takes a column's name, not {column!r}.")
    return np.mean([_dose_quantiles(analysis, column) for analysis in analyses], axis=0)


def _dose_quantiles(analysis: Analysis, column: str) -> Array:
    require_model_column(analysis.spec, column)
    if analysis.spec.column_types[column].dtype not in ("f", "i"):
        raise ValueError(f"{column!r} does not hold doses. Compare its levels with risk_table().")
    by_column = quantiles(
        analysis.weighted_partitions,
        partial(_doses_at_baseline, column=column),
        np.linspace(0, 1, _N_QUANTILES),
        nearest=True,
    )
    return by_column[column].astype(float)


def _doses_at_baseline(analysis_rows: AnalysisRows, column: str) -> list[tuple[str, Array]]:
    cohort = analysis_rows.cohort
    baseline_rows = np.flatnonzero(cohort.is_lead() & (cohort.weight > 0))
    doses = cohort.table.columns[column][cohort.repeat_by_frequency(baseline_rows)]
    return [(column, doses[~np.isnan(doses)])]


def default_doses(analysis: Analysis, column: str, observed: Array) -> Array:
    """Return every dose in the data if there are few, or else an even grid.

    ``observed`` holds the `observed_dose_quantiles`.
    """
    distinct = analysis.sum(_distinct_doses, column).values
    if distinct is not None:
        return np.sort(np.array([dose for dose in distinct if dose is not None], dtype=float))
    # The tails rest on a few people, and would stretch the plot.
    middle = observed[_N_TRIMMED:-_N_TRIMMED]
    covered = middle if middle[0] < middle[-1] else observed
    return np.linspace(covered[0], covered[-1], _N_DEFAULT_DOSES)


def _distinct_doses(analysis_rows: AnalysisRows, column: str) -> Distinct:
    return few_values(analysis_rows.cohort.table.columns[column])


def read_doses(column: str, values: Any) -> Array:
    """Check the doses that a user asked for, and return them in ascending order."""
    doses = np.ravel(list(values) if isinstance(values, set | range) else values)
    if doses.dtype.kind not in "fiu" or not np.isfinite(doses).all():
        raise ValueError(
            f"values must be numbers, in the units of {column!r}; not {format_list(doses)}."
        )
    doses = np.unique(doses)
    if not 1 <= len(doses) <= _MAX_DOSES:
        raise ValueError(f"values must hold 1 to {_MAX_DOSES} doses, not {len(doses):,}.")
    return doses.astype(float)


def dose_plans(column: str, doses: Array, other_settings: Plan) -> list[Plan]:
    """Return a plan for each dose. Each also sets the other columns that the user named."""
    if other_settings is None:
        other_settings = {}
    if not isinstance(other_settings, Mapping) or column in other_settings:
        raise ValueError(f'plan must set columns other than {column!r}, as in {{"treat": 1}}.')
    return [{**other_settings, column: dose} for dose in doses.tolist()]


def estimate_dose_response(
    questions: list[Question], *, column: str, doses: Array, other_settings: Plan, time: Duration
) -> tuple[CurveValues, float]:
    """Return the risks under the `dose_plans` as a curve along the doses, and ``time`` as read."""
    table = estimate_table(
        [{"risk": question.estimands} for question in questions],
        require_one_time(time),
    )
    # `DoseResponse` takes the last of these labels to be the exposure's name.
    plan_labels = [describe_plan(other_settings), column] if other_settings else [column]
    every_row = np.arange(len(doses))
    values = CurveValues(
        labels=EstimandLabels("risk", None, questions[0].estimands[0].cause_label, plan_labels),
        metadata=table.metadata,
        estimates=table.estimates["risk"][0],
        times=doses,
        curve_rows=every_row,
        summary_rows=every_row,
        has_default_times=False,
    )
    return values, float(table.times[0])
