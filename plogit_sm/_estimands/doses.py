"""Risk against an exposure: the doses to set, and the risks under them."""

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
from .algebra import Estimand
from .curve_values import CurveValues
from .estimation import estimate_table
from .labels import EstimandLabels
from .plans import check_plan, describe_plan, few_values
from .questions import Question
from .times import require_one_time

_DEFAULT_COUNT = 25
_MAX_COUNT = 200
_RUG = 201


def _seen_doses(analysis: Analysis, column: str) -> Array:
    """Return evenly spaced quantiles of an exposure at baseline, from the least to the most."""
    if not isinstance(column, str):
        raise TypeError(f"dose_response takes a column's name, not {column!r}.")
    if column not in analysis.spec.kinds:
        check_plan(analysis.spec, {column: None})
    if analysis.spec.kinds[column].dtype not in ("f", "i"):
        raise ValueError(f"{column!r} does not hold doses. Compare its levels with risk_table().")
    doses = partial(_doses_at_baseline, column=column)
    found = quantiles(analysis.weighted_partitions, doses, np.linspace(0, 1, _RUG), nearest=True)
    return found[column].astype(float)


def _doses_at_baseline(prepared: AnalysisRows, column: str) -> list[tuple[str, Array]]:
    cohort = prepared.cohort
    rows = cohort.repeat_by_frequency((cohort.is_lead() & (cohort.weight > 0)).nonzero()[0])
    doses = cohort.table.columns[column][rows]
    return [(column, doses[~np.isnan(doses)])]


def _few_doses(prepared: AnalysisRows, column: str) -> Distinct:
    return few_values(prepared.cohort.table.columns[column])


def read_doses(analyses: list[Analysis], column: str, values: Any) -> tuple[Array, Array]:
    """Return the doses to estimate at, and some that were seen in the data."""
    seen = np.mean([_seen_doses(analysis, column) for analysis in analyses], axis=0)
    return _chosen_doses(analyses[0], column, values, seen), seen


def _chosen_doses(analysis: Analysis, column: str, values: Any, seen: Array) -> Array:
    if values is None:
        few = analysis.sum(_few_doses, column).values
        # The tails rest on a few people, and would stretch the plot.
        low, high = seen[5], seen[-6]
        if few is not None:
            return np.sort(np.array([dose for dose in few if dose is not None], dtype=float))
        return np.linspace(*((low, high) if low < high else (seen[0], seen[-1])), _DEFAULT_COUNT)
    doses = np.ravel(list(values) if isinstance(values, set | range) else values)
    if doses.dtype.kind not in "fiu" or not np.isfinite(doses).all():
        raise ValueError(
            f"values must be numbers, in the units of {column!r}; not {format_list(doses)}."
        )
    if not 1 <= len(doses := np.unique(doses)) <= _MAX_COUNT:
        raise ValueError(f"values must hold 1 to {_MAX_COUNT} doses, not {len(doses):,}.")
    return doses.astype(float)


def dose_plans(column: str, doses: Array, others: Plan) -> list[Plan]:
    if not isinstance(others, Mapping | None) or column in (others or {}):
        raise ValueError(f'plan must set columns other than {column!r}, as in {{"treat": 1}}.')
    return [{**(others or {}), column: dose} for dose in doses.tolist()]


def dose_values(
    questions: list[Question], column: str, doses: Array, others: Plan, time: Duration
) -> tuple[CurveValues, float]:
    """Return the risks as a curve along the doses, and their time."""
    asked = [(own.estimator, [list[Estimand](own.estimands)]) for own in questions]
    times, ((risks,),), basis = estimate_table(asked, require_one_time(time))
    plans = [describe_plan(others)] * bool(others) + [column]
    wording, rows = (
        EstimandLabels("risk", None, questions[0].estimands[0].cause, plans),
        np.arange(len(doses)),
    )
    return CurveValues(wording, basis, risks, doses, rows, rows, False), float(times[0])
