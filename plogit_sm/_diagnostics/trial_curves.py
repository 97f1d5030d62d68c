"""Warnings that a trial's curves may mislead, up to the times that were asked for.

See "Checks of a trial" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._estimators.queries import Query
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._fitting.fitted import FittedAnalysis
from .._formulas.model_spec import ModelSpec
from .._likelihood.residuals import weighted_residuals
from .._messages.checks import Diagnostic
from .._messages.formatting import format_value
from .._trials.risk_sets import estimated_cell_weights
from ..exceptions import DataWarning
from .trial_weights import few_events_diagnostic, has_few_effective_events

# A smaller share of the person-trials than this cannot move a curve much.
_MATERIAL_SHARE = 0.05
# A trend in the hazard counts if it is this many standard errors, and has this log hazard ratio
# for one standard deviation of the trials' starts.
_TREND_STANDARD_ERRORS = 4
_TREND_LOG_HAZARD_RATIO = 0.05


def trial_curve_diagnostics(
    fitted: FittedAnalysis, queries: list[Query], time: float
) -> Iterator[Diagnostic]:
    """Check the curves for some ``queries``, up to the latest ``time`` that was asked for."""
    analysis = fitted.analysis.require_data("A curve")
    yield from _constant_hazard_ratio_diagnostics(analysis)
    yield from _late_trial_diagnostics(analysis, fitted.theta, time)
    yield from _early_effective_event_diagnostics(analysis, queries, time)


def _constant_hazard_ratio_diagnostics(analysis: Analysis) -> Iterator[Diagnostic]:
    """Arms that share their first periods have a hazard ratio of 1 then, and another one later."""
    if not _has_constant_arm_effect(analysis.spec):
        return
    counts = analysis.counts.trial
    assert counts is not None
    if counts.n_in_several_arms > _MATERIAL_SHARE * counts.n_person_trials:
        yield (
            "The model gives the arms one hazard ratio at all times. But their clones share their "
            "early follow-up, in which the hazards can hardly differ. So the curves separate too "
            'early, and too little later on. Leave arm out of the formula, or pass strata="arm".',
            DataWarning,
        )


def _has_constant_arm_effect(spec: ModelSpec) -> bool:
    """Say whether the arm is a covariate that neither stratifies nor interacts with time."""
    if "arm" in spec.strata.columns or "arm" not in spec.column_types:
        return False
    time_formula = spec.time.formula
    if time_formula is None:
        return True
    for term in time_formula.terms:
        factors = [time_formula.factors[index] for subterm in term.subterms for index, _ in subterm]
        columns = {name for factor in factors for name in factor.expression.columns}
        if "arm" in columns and not columns.isdisjoint(spec.time.time_names):
            return False
    return True


def _late_trial_diagnostics(analysis: Analysis, theta: Array, time: float) -> Iterator[Diagnostic]:
    """Only early trials reach late times, which biases a curve if the hazard differs by trial."""
    if "trial" in analysis.spec.column_types:
        return
    counts = analysis.counts.trial
    assert counts is not None
    starts = counts.starts
    half_period = (analysis.spec.grid.width or 1) / 2
    latest_start = counts.ends.highest - time + half_period
    late_share = starts.above(np.array([latest_start]))[0, 0] / starts.sums.sum()
    if late_share <= _MATERIAL_SHARE:
        return
    mean_start = np.average(starts.keys, weights=starts.sums[0])
    z_score, log_hazard_ratio = analysis.sum(_TrendSums.of, theta, mean_start).score_test()
    if abs(z_score) > _TREND_STANDARD_ERRORS and abs(log_hazard_ratio) > _TREND_LOG_HAZARD_RATIO:
        direction = "rises" if log_hazard_ratio > 0 else "falls"
        yield (
            f"{late_share:.0%} of the person-trials start too late to reach time "
            f"{format_value(time)}, so their risk is extrapolated from earlier trials. But the "
            f"risk {direction} from early trials to late ones, which biases the curve. Put trial "
            "in the formula, as rcs(trial), or keep to the early trials with trials=.",
            DataWarning,
        )


@dataclass(frozen=True)
class _TrendSums:
    """The sums for a score test of whether the hazard depends on when a trial starts.

    Clone c has O_c observed and E_c expected events under all its weights. Its trial starts at s_c,
    and u_c = (1, s_c - origin) for some origin near the mean.

    Attributes
    ----------
    score : (2,)
        The sum of (O_c - E_c) u_c.
    variance : (2, 2)
        The cross-products of people's parts of that sum.
    information : (2, 2)
        The sum of E_c u_c u_c'.
    """

    score: Array
    variance: Array
    information: Array

    @classmethod
    def of(cls, clones: AnalysisRows, theta: Array, origin: float) -> "_TrendSums":
        sample = clones.sample
        with_event = (sample.cause > 0).nonzero()[0]
        event_interval = sample.stop[with_event, None] - 1
        weight_at_event = estimated_cell_weights(clones.weights, with_event, event_interval)[:, 0]
        observed = np.zeros(len(sample.stop))
        observed[with_event] = sample.weight[with_event] * weight_at_event
        residual = weighted_residuals(clones.likelihood.at(theta))
        expected = observed - residual

        columns = np.array([np.ones(len(residual)), clones.cohort.table.columns["trial"] - origin])
        by_person = np.array([clones.cohort.people.totals(residual * row) for row in columns])
        return cls(
            score=by_person.sum(axis=1),
            variance=by_person @ by_person.T,
            information=(columns * expected) @ columns.T,
        )

    def score_test(self) -> tuple[float, float]:
        """Return the trend in standard errors, and as a log hazard ratio for one SD of the starts.

        The test's score is the sum of (O_c - E_c) (s_c - mean s), where the mean is weighted by E.
        """
        n_expected = self.information[0, 0]
        centring = np.array([-self.information[0, 1] / n_expected, 1])
        score = centring @ self.score
        variance = centring @ self.variance @ centring
        information = centring @ self.information @ centring
        if variance <= 0 or information <= 0:
            return 0.0, 0.0
        # One Newton step gives the slope score / information, and s has the variance
        # information / n_expected.
        return score / np.sqrt(variance), score / np.sqrt(information * n_expected)


def _early_effective_event_diagnostics(
    analysis: Analysis, queries: list[Query], time: float
) -> Iterator[Diagnostic]:
    """The fit has judged each arm's whole follow-up. This judges the part that a curve uses."""
    arms = analysis.arms
    assert arms is not None and analysis.counts.trial is not None
    if not analysis.weight_models:
        return
    arms_asked_for = [
        query.constants[arms.column][0] for query in queries if arms.column in query.constants
    ]
    grid = analysis.spec.grid
    n_intervals = int(grid.n_completed(np.array([time]))[0])
    for code, risk_sets in sorted(analysis.counts.trial.risk_sets_by_arm.items()):
        n_followed = len(risk_sets.at_risk)
        if arms.levels[code] not in arms_asked_for or n_intervals >= n_followed:
            continue
        already_warned = has_few_effective_events(risk_sets, n_followed)
        if not already_warned and has_few_effective_events(risk_sets, n_intervals):
            yield few_events_diagnostic(arms.names[code], risk_sets, n_intervals, grid)
