"""Where a trial's curve, at the times asked for, may mislead."""

from collections.abc import Iterator

import numpy as np

from .. import _across as across
from .._data.columns import encode
from .._data.messages import Finding, text
from .._engine.residuals import weighted_residuals
from .._fitting.analysis import Analysis
from .._fitting.fitted import Fitted
from .._fitting.trial_arms import arm_codes, arm_names, compared_column
from .._fitting.trial_audit import cell_weights
from .._fitting.trial_warnings import few_effective_events
from ..exceptions import DataWarning
from .estimator import Query

# A smaller share of the person-trials than this cannot move a curve much.
_MATERIAL_SHARE = 0.05
# A trend in the hazard counts if it is this many standard errors, and this large on the log scale
# over one standard deviation of the trials' starts.
_TREND_ERRORS = 4
_TREND_SIZE = 0.05


def trial_curve_findings(fitted: Fitted, queries: list[Query], time: float) -> Iterator[Finding]:
    """``time`` is the latest that was asked for."""
    analysis = fitted.analysis.require("A curve")
    yield from _one_hazard_ratio(analysis)
    yield from _short_late_trials(fitted, time)
    yield from _few_events_so_far(analysis, queries, time)


def _one_hazard_ratio(analysis: Analysis) -> Iterator[Finding]:
    """Arms that share their first periods have a hazard ratio of 1 then, and another later."""
    spec = analysis.spec
    if "arm" in spec.strata.columns or "arm" not in spec.kinds:
        return
    if spec.time.formula is not None:
        for term in spec.time.formula.terms:
            factors = [spec.time.formula.factors[i] for part in term.parts for i, _ in part]
            columns = {name for factor in factors for name in factor.expression.columns}
            if "arm" in columns and not columns.isdisjoint(spec.time.clocks):
                return
    cohort = analysis.cohort
    n_arms = np.bincount(cohort.lead_rows(), analysis.sample.stop > 0, len(cohort.rows))
    if across.mean(n_arms[cohort.is_lead()] > 1) > _MATERIAL_SHARE:
        yield (
            "The model gives the arms one hazard ratio at all times, but they share their early "
            "follow-up, in which they can hardly differ. Its curves part too soon, and too little "
            'later. Leave arm out of the formula, or pass strata="arm".',
            DataWarning,
        )


def _short_late_trials(fitted: Fitted, time: float) -> Iterator[Finding]:
    """Later periods are seen only in early trials, which must then stand for the late ones."""
    analysis = fitted.analysis.require("A curve")
    cohort = analysis.cohort
    if "trial" in analysis.spec.kinds:
        return
    start = cohort.table.columns["trial"]
    width = analysis.spec.grid.width or 1
    last_start = across.highest(start + analysis.sample.stop * width) - time
    is_lead = cohort.is_lead()
    late_share = across.mean(start[is_lead] > last_start + width / 2, cohort.weight[is_lead])
    if late_share <= _MATERIAL_SHARE:
        return
    errors, size = _calendar_trend(fitted)
    if abs(errors) > _TREND_ERRORS and abs(size) > _TREND_SIZE:
        yield (
            f"{late_share:.0%} of the person-trials start too late to reach time {text(time)}, so "
            f"earlier ones stand in for them; but the risk {'rises' if size > 0 else 'falls'} "
            "from early trials to late ones. Put trial in the formula, as rcs(trial), or keep to "
            "the early trials with trials=.",
            DataWarning,
        )


def _calendar_trend(fitted: Fitted) -> tuple[float, float]:
    """Test, by the score, whether the hazard depends on a trial's start.

    With O_i and E_i the observed and expected events of clone i under all its weights, and s_i
    its trial's start, the score is the sum of (O_i - E_i) (s_i - mean s), and its variance is
    taken over people. Return it in standard errors, and as a log hazard ratio for one standard
    deviation of s.
    """
    analysis = fitted.analysis.require("A curve")
    sample = analysis.sample
    ended = (sample.cause > 0).nonzero()[0]
    observed = np.zeros(len(sample.stop))
    observed[ended] = (
        sample.weight[ended] * cell_weights(analysis, ended, sample.stop[ended, None] - 1)[:, 0]
    )
    residual = weighted_residuals(fitted.fit)
    expected = observed - residual
    start = analysis.cohort.table.columns["trial"]
    centred = start - across.mean(start, expected)
    scores = analysis.cohort.people.totals(residual * centred)
    sums = scores.sum(), scores @ scores, expected @ centred**2, expected.sum()
    score, variance, information, n_events = across.total(sums)
    if variance <= 0 or information <= 0:
        return 0.0, 0.0
    return score / np.sqrt(variance), score / np.sqrt(information * n_events)


def _few_events_so_far(analysis: Analysis, queries: list[Query], time: float) -> Iterator[Finding]:
    """The fit has judged each arm's whole follow-up; this does so for a shorter curve."""
    if not analysis.weights:
        return
    column = compared_column(analysis)
    levels = encode(analysis.cohort.table.columns[column])[1]
    planned = [query.constants[column][0] for query in queries if column in query.constants]
    names = arm_names(arm_codes(analysis)[1])
    n_intervals = int(analysis.spec.grid.completed(np.array([time]))[0])
    for code, sets in analysis.arm_sizes.items():
        whole = len(sets.at_risk)
        warned = any(few_effective_events(analysis, names[code], sets, whole))
        if levels[code] in planned and n_intervals < whole and not warned:
            yield from few_effective_events(analysis, names[code], sets, n_intervals)
