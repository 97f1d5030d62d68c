"""Warnings and notes about an estimated curve, which depend on the times that it covers.

They say where the data are too sparse for Wald limits, where the curve rests on the model alone,
and what counting time in whole intervals does to it. `curve_warnings` runs the checks that every
curve and table gets.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array
from .._data.follow_up.grid import END_SLACK, is_whole
from .._estimands.algebra import CombinedEstimand, Estimand, queries_of
from .._estimands.joint_estimates import JointEstimates
from .._estimands.times import strata_of_estimands
from .._estimators.support import MIN_AT_RISK, MIN_EVENTS, ends_with_few_who_all_fail
from .._fitting.analysis import Analysis
from .._likelihood.layout import Stratum
from .._messages.checks import Diagnostic
from .._messages.formatting import format_count, format_list, format_value
from ..exceptions import DataWarning, ExtrapolationWarning
from .trial_curves import trial_curve_diagnostics

# Rounding shows in a risk if it affects more than this share of the follow-up.
_NOTICEABLE_SHARE = 0.02
# After this many intervals, a part of one does not show in a risk.
_MANY_INTERVALS = 200
# Dividing by an estimate within this many standard errors of zero gives limits that mean little.
_CLEAR_OF_ZERO = 3
_SEE_SUPPORTED_TIMES = "see supported_times"


def _describe_time(time: float) -> str:
    return f"time {format_value(time)}"


def sparse_data_note(
    span: tuple[float, float],
    earliest: float,
    latest: float,
    remedy: str | None = _SEE_SUPPORTED_TIMES,
    moment: Callable[[float], str] = _describe_time,
) -> str:
    """Say why Wald limits are too narrow at some of the reported times, or return "".

    Parameters
    ----------
    span : (float, float)
        The times between which the data support Wald limits.
    earliest, latest : float
        The range of the reported times. ``earliest`` is infinite if the limits allow for few
        events, so that only late times matter.
    remedy : str or None
        The advice for times that are too early. With None, there is no advice for any.
    moment : callable
        Writes a time.
    """
    start, stop = span
    if start == np.inf and earliest < np.inf:
        return f"An arm has fewer than {MIN_EVENTS} events, so Wald limits are too narrow."
    is_too_early = earliest < start
    reasons = []
    if is_too_early:
        reasons.append(f"before {moment(start)} (an arm has had under {MIN_EVENTS} events)")
    if latest >= stop:
        reasons.append(f"from {moment(stop)} (an arm has under {MIN_AT_RISK} at risk)")
    if not reasons:
        return ""
    note = f"Limits may be too narrow {' and '.join(reasons)}"
    if not remedy:
        return f"{note}."
    return f"{note}; {remedy if is_too_early else _SEE_SUPPORTED_TIMES}."


def curve_warnings(
    joint: JointEstimates, times: Array, followers_end: float, is_default: bool
) -> Iterator[Diagnostic]:
    """Yield the warnings and notes about one fit's estimates, which are reported at ``times``."""
    estimands = joint.estimands
    analysis = estimands[0].analysis
    queries = queries_of(estimands)
    last_time = float(times.max())
    strata = strata_of_estimands(estimands)
    yield from _certain_event_warnings(analysis, strata, last_time, is_default)
    has_time_lost = any(query.time_lost for query in queries)
    for note in [*_interval_notes(analysis, times, has_time_lost), *joint.notes]:
        yield note, None
    if analysis.protocol is not None:
        yield from trial_curve_diagnostics(estimands[0].estimator.fitted, queries, last_time)
    yield from _no_followers_warnings(followers_end, last_time)
    yield from _separation_warnings(joint.times[joint.undetermined])


def _certain_event_warnings(
    analysis: Analysis, strata: list[Stratum], last_time: float, is_default: bool
) -> Iterator[Diagnostic]:
    """Explain the strata whose last few people all have the event.

    Default times stop just before such a step. The user's own times may run past it.
    """
    spec = analysis.spec
    for stratum in strata:
        if not ends_with_few_who_all_fail(analysis, stratum):
            continue
        end = spec.grid.ends(np.array([stratum.end - 1]))[0]
        reason = (
            f"the last few at risk in {spec.strata.describe(stratum.code)} all have the event "
            f"at {format_value(end)}, which makes everyone's risk there 1, with a standard "
            "error of 0"
        )
        ends_first = stratum.end == min(other.end for other in strata)
        if is_default and ends_first:
            yield f"The curve stops at {format_value(last_time)}: {reason}.", None
        elif spec.grid.n_completed(np.array([last_time]))[0] >= stratum.end:
            # Without covariates this is Kaplan-Meier's own answer, so a note is enough.
            category = ExtrapolationWarning if spec.formula.columns else None
            yield f"Do not rely on the end of the curve: {reason}. Ask for earlier times.", category


def _no_followers_warnings(followers_end: float, last_time: float) -> Iterator[Diagnostic]:
    """Warn if a doubly robust curve runs on after some plan's followers have run out."""
    if last_time > followers_end * (1 + END_SLACK):
        yield (
            f"Nobody who follows a plan is at risk after {format_value(followers_end)}, so from "
            "then on the curve rests on the outcome model alone.",
            ExtrapolationWarning,
        )


def _separation_warnings(undetermined_times: Array) -> Iterator[Diagnostic]:
    if len(undetermined_times):
        times = format_list(undetermined_times, quote=False)
        yield f"Separation leaves the curve undetermined (NaN) at {times}.", ExtrapolationWarning


def zero_denominator_warnings(estimand: Estimand, times: Array) -> Iterator[Diagnostic]:
    """Estimate each denominator that may change sign, and warn where it is not clear of zero."""
    times = np.unique(times)
    for node in estimand.nodes():
        if not isinstance(node, CombinedEstimand) or node.kind != "quotient":
            continue
        denominator = JointEstimates([node.right], times).over_time(node.right)
        near_zero = times[np.abs(denominator.value) < _CLEAR_OF_ZERO * denominator.se]
        if len(near_zero):
            yield (
                f"The denominator may be zero at {format_count(len(near_zero), 'time')}, up to "
                f"{format_value(near_zero[-1])}, so the confidence limits there cannot be trusted. "
                "Subtract the curves instead.",
                DataWarning,
            )


def _interval_notes(analysis: Analysis, times: Array, has_time_lost: bool) -> Iterator[str]:
    """Say what counting time in whole intervals does to a curve at these times."""
    grid = analysis.spec.grid
    last_time = times.max()
    # The tolerance allows for rounding, and for the noise in times that were given as decimals.
    if last_time > grid.max_time * (1 + 1e-9 + 5 * grid.noise):
        yield (
            f"Follow-up ends at {grid.max_time:.6g}; the curve is held flat to "
            f"{format_value(last_time)}."
        )
    if grid.width is None:
        return

    width = format_value(grid.width)
    early_times = times[times < _MANY_INTERVALS * grid.width]
    if not is_whole(early_times / grid.width, grid.noise):
        yield (
            f"Risks step at multiples of {width}; a time in between has the risk of the step "
            "before."
        )

    modelled_time = grid.width * analysis.counts.modelled_intervals
    unobserved_share = 1 - analysis.counts.observed_time / modelled_time
    if unobserved_share > _NOTICEABLE_SHARE:
        what = "Entry and censoring count" if analysis.spec.roles["entry"] else "Censoring counts"
        yield (
            f"{what} as a whole interval of width {width} at risk, so {unobserved_share:.0%} of "
            "the time at risk was never observed, and risks are too low. Use a narrower interval=."
        )

    if has_time_lost and grid.width > _NOTICEABLE_SHARE * last_time:
        yield (
            f"An event counts at the end of its interval, of width {width}. If events can come "
            "sooner, RMST is too long, and time lost too short, by about "
            f"{format_value(grid.width / 2)} times the risk. A narrower interval= lessens that."
        )
