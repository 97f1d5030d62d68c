"""Where a trial's curve, at the times asked for, may mislead."""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._estimators.queries import Query
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._fitting.fitted import FittedAnalysis
from .._likelihood.residuals import weighted_residuals
from .._messages.checks import Diagnostic
from .._messages.formatting import format_value
from .._trials.audit import estimated_cell_weights
from ..exceptions import DataWarning
from .trial_weights import few_effective_events

# A smaller share of the person-trials than this cannot move a curve much.
_MATERIAL_SHARE = 0.05
# A trend in the hazard counts if it is this many standard errors, and this large on the log scale
# over one standard deviation of the trials' starts.
_TREND_ERRORS = 4
_TREND_SIZE = 0.05


def trial_curve_diagnostics(
    fitted: FittedAnalysis, queries: list[Query], time: float
) -> Iterator[Diagnostic]:
    """``time`` is the latest that was asked for."""
    analysis = fitted.analysis.require_data("A curve")
    yield from _one_hazard_ratio(analysis)
    yield from _short_late_trials(fitted, time)
    yield from _few_events_so_far(analysis, queries, time)


def _one_hazard_ratio(analysis: Analysis) -> Iterator[Diagnostic]:
    """Arms that share their first periods have a hazard ratio of 1 then, and another later."""
    spec = analysis.spec
    if "arm" in spec.strata.columns or "arm" not in spec.kinds:
        return
    if spec.time.formula is not None:
        for term in spec.time.formula.terms:
            factors = [spec.time.formula.factors[i] for part in term.subterms for i, _ in part]
            columns = {name for factor in factors for name in factor.expression.columns}
            if "arm" in columns and not columns.isdisjoint(spec.time.time_names):
                return
    trial = analysis.counts.trial
    assert trial is not None
    if trial.n_in_several_arms > _MATERIAL_SHARE * trial.n_person_trials:
        yield (
            "The model gives the arms one hazard ratio at all times, but they share their early "
            "follow-up, in which they can hardly differ. Its curves part too soon, and too little "
            'later. Leave arm out of the formula, or pass strata="arm".',
            DataWarning,
        )


def _short_late_trials(fitted: FittedAnalysis, time: float) -> Iterator[Diagnostic]:
    """Later periods are seen only in early trials, which must then stand for the late ones."""
    analysis = fitted.analysis.require_data("A curve")
    trial = analysis.counts.trial
    assert trial is not None
    if "trial" in analysis.spec.kinds:
        return
    last_start = trial.ends.highest - time + (analysis.spec.grid.width or 1) / 2
    late_share = trial.starts.above(np.array([last_start]))[0, 0] / trial.starts.sums.sum()
    if late_share <= _MATERIAL_SHARE:
        return
    origin = np.average(trial.starts.keys, weights=trial.starts.sums[0])
    errors, size = _calendar_trend(analysis.sum(_trend_sums, fitted.theta, origin))
    if abs(errors) > _TREND_ERRORS and abs(size) > _TREND_SIZE:
        yield (
            f"{late_share:.0%} of the person-trials start too late to reach time {format_value(time)}, so "
            f"earlier ones stand in for them; but the risk {'rises' if size > 0 else 'falls'} "
            "from early trials to late ones. Put trial in the formula, as rcs(trial), or keep to "
            "the early trials with trials=.",
            DataWarning,
        )


def _trend_sums(prepared: AnalysisRows, theta: Array, origin: float) -> tuple[Array, Array, Array]:
    """With u = (1, s - origin), total the scores (O - E) u, their squares by person, and E u u'."""
    sample = prepared.sample
    ended = (sample.cause > 0).nonzero()[0]
    observed = np.zeros(len(sample.stop))
    at_event = estimated_cell_weights(prepared, ended, sample.stop[ended, None] - 1)[:, 0]
    observed[ended] = sample.weight[ended] * at_event
    residual = weighted_residuals(prepared.likelihood.at(theta))
    terms = np.array([np.ones(len(residual)), prepared.cohort.table.columns["trial"] - origin])
    scores = np.array([prepared.cohort.people.totals(residual * term) for term in terms])
    return scores.sum(axis=1), scores @ scores.T, terms * (observed - residual) @ terms.T


def _calendar_trend(sums: tuple[Array, Array, Array]) -> tuple[float, float]:
    """Test, by the score, whether the hazard depends on a trial's start.

    With O_i and E_i the observed and expected events of clone i under all its weights, and s_i
    its trial's start, the score is the sum of (O_i - E_i) (s_i - mean s), and its variance is
    taken over people. Return it in standard errors, and as a log hazard ratio for one standard
    deviation of s.
    """
    scores, squares, expected = sums
    n_events = expected[0, 0]
    centring = np.array([-expected[0, 1] / n_events, 1])
    score = centring @ scores
    variance = centring @ squares @ centring
    information = centring @ expected @ centring
    if variance <= 0 or information <= 0:
        return 0.0, 0.0
    return score / np.sqrt(variance), score / np.sqrt(information * n_events)


def _few_events_so_far(
    analysis: Analysis, queries: list[Query], time: float
) -> Iterator[Diagnostic]:
    """The fit has judged each arm's whole follow-up; this does so for a shorter curve."""
    arms = analysis.arms
    assert arms is not None and analysis.counts.trial is not None
    if not analysis.weight_models:
        return
    planned = [q.constants[arms.column][0] for q in queries if arms.column in q.constants]
    names = arms.names
    n_intervals = int(analysis.spec.grid.n_completed(np.array([time]))[0])
    for code, sets in sorted(analysis.counts.trial.risk_sets_by_arm.items()):
        whole = len(sets.at_risk)
        warned = any(few_effective_events(analysis, names[code], sets, whole))
        if arms.levels[code] in planned and n_intervals < whole and not warned:
            yield from few_effective_events(analysis, names[code], sets, n_intervals)
