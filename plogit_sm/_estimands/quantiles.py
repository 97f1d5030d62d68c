"""Quantiles of the time to the event, with Brookmeyer and Crowley's confidence limits.

The q-quantile is t_q = min {t : F(t) >= q}. Its lower limit is the first time at which the risk's
upper limit reaches q, and its upper limit is the first at which the risk's lower limit does.

See "Quantiles, subgroups and imputations" in docs/method.md.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, chunks
from .._inference.pooling import pool_estimates
from .._messages.formatting import format_list, format_value
from .._progress import working
from .algebra import Estimand
from .estimation import end_of_followers
from .joint_estimates import JointEstimates
from .times import MAX_DEFAULT_TIMES, common_steps

# The rows of an array of risks, whose shape is (3, steps).
_LOWER = 0
_ESTIMATE = 1
_UPPER = 2
# The risk is first estimated at this many steps, to find where the quantiles lie.
_N_COARSE_STEPS = 64
# Kaplan-Meier often lands on a half exactly, which a fit may miss by its own rounding.
_ROUNDING = 1e-9


def read_probabilities(q: Any) -> Array:
    """Check the user's ``q``, and return it as a flat array."""
    values = np.ravel(q)
    if values.dtype.kind not in "fiu" or not len(values) or not ((values > 0) & (values < 1)).all():
        raise ValueError(
            f"q has {format_list(values)}, but must lie between 0 and 1; 0.5 is the median."
        )
    return values.astype(float)


@working("Estimating quantiles")
def estimate_quantiles(risks: list[Estimand], q: Array, alpha: float) -> pd.DataFrame:
    """Return a table of the quantiles ``q`` of one plan's risk, which is given for each fit."""
    by_fit = [[risk] for risk in risks]
    followers_ends = [end_of_followers(of_fit) for of_fit in by_fit]
    # Without covariates, the last few people's events are Kaplan-Meier's own answer.
    has_covariates = bool(risks[0].analysis.spec.formula.columns)
    steps = common_steps(by_fit, followers_ends, include_certain_event=not has_covariates)
    thresholds = q - _ROUNDING
    curves = _risks_near_quantiles(risks, steps, thresholds, alpha)

    estimate = _first_time_reached(curves[_ESTIMATE], steps, thresholds)
    lower = _first_time_reached(curves[_UPPER], steps, thresholds)
    upper = _first_time_reached(curves[_LOWER], steps, thresholds)
    not_reached = f"not reached by time {format_value(steps[-1])}"
    notes = np.select(
        [np.isnan(estimate), np.isnan(upper)], [not_reached, f"upper limit {not_reached}"], ""
    )

    undetermined = steps[np.isnan(curves[_ESTIMATE])]
    if len(undetermined):
        # Only a time before the first undetermined risk is known to be the first to reach q.
        start = undetermined[0]
        is_known = estimate < start
        lower[~is_known] = np.nan
        estimate[~is_known] = np.nan
        upper[~(upper < start)] = np.nan
        reason = f"separation leaves the risk undetermined from time {format_value(start)}"
        notes = np.where(np.isnan(upper), reason, notes)
    columns = {"estimate": estimate, "ci_lower": lower, "ci_upper": upper, "note": notes.tolist()}
    return pd.DataFrame(columns, pd.Index(q, name="q"))


def _first_time_reached(curve: Array, steps: Array, thresholds: Array) -> Array:
    """Return the first step at which a curve reaches each threshold, or NaN if it never does."""
    reached = curve >= thresholds[:, None]
    return np.where(reached.any(axis=1), steps[reached.argmax(axis=1)], np.nan)


def _risks_near_quantiles(
    risks: list[Estimand], steps: Array, thresholds: Array, alpha: float
) -> Array:
    """Estimate the risk and its limits at every step where a quantile or its limits may lie.

    There may be too many steps to estimate at all of them. So this starts with a coarse grid, and
    then fills in the steps from just before the upper limit reaches a threshold until the lower
    limit has reached it.

    Returns
    -------
    (3, steps)
        The lower limit, the estimate and the upper limit. They are zero at the steps left out.
    """
    coarse = np.unique(np.linspace(0, len(steps) - 1, _N_COARSE_STEPS).round().astype(int))
    curves = np.zeros((3, len(steps)))
    curves[:, coarse] = _risk_and_limits(risks, steps[coarse], alpha)

    is_needed = np.zeros(len(steps), dtype=bool)
    for threshold in thresholds:
        upper_reached = np.flatnonzero(curves[_UPPER, coarse] >= threshold)
        lower_reached = np.flatnonzero(curves[_LOWER, coarse] >= threshold)
        if len(upper_reached):
            start = coarse[max(upper_reached[0] - 1, 0)]
            stop = coarse[lower_reached[0]] if len(lower_reached) else len(steps)
            is_needed[start:stop] = True
    is_needed[coarse] = False

    fine = np.flatnonzero(is_needed)
    for batch in chunks(len(fine), MAX_DEFAULT_TIMES):
        curves[:, fine[batch]] = _risk_and_limits(risks, steps[fine[batch]], alpha)
    return curves


def _risk_and_limits(risks: list[Estimand], times: Array, alpha: float) -> Array:
    """Return the lower limit, the pooled estimate and the upper limit, as (3, times)."""
    by_fit = [JointEstimates([risk], times).over_time(risk) for risk in risks]
    n_units = min(risk.estimator.fitted.cov_options.n_units for risk in risks)
    pooled = pool_estimates(by_fit, n_units)
    lower, upper = pooled.interval(alpha).T
    # A risk of 1 has no standard error only because nobody is left, so it bounds nothing.
    lower = np.where(pooled.se > 0, lower, 0)
    return np.array([lower, pooled.value, upper])
