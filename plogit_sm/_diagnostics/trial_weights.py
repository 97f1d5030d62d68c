"""Warnings about a trial's estimated weights: too few effective events, and heavy truncation.

See "Checks of a trial" in docs/method.md.
"""

from collections.abc import Iterator

import numpy as np

from .._data.follow_up.grid import TimeGrid
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.checks import Diagnostic, check_totals
from .._messages.formatting import format_count, format_value
from .._trials.risk_sets import ArmRiskSets, ComparedArms
from .._trials.weights.clone_weights import CloneWeights, TruncationTotals
from .._weights.fitted import Weights
from .._weights.models import WeightModel
from ..exceptions import ExtremeWeightsWarning

# Wald intervals fail below this many effective events, if those are also less than this share of
# the actual ones. The figure lies between the designs of docs/validation.md that cover well and
# those that do not.
_MIN_EFFECTIVE_EVENTS = 22
_MIN_EFFECTIVE_SHARE = 1 / 3
# Truncation is heavy if it caps this many times the share that was asked for in some arm, unless
# that is still a harmless share. It is also heavy if it changes this share of an arm's weight.
_TIMES_THE_SHARE_ASKED = 4
_HARMLESS_CAPPED_SHARE = 0.03
_MAX_CHANGED_SHARE = 0.1


def effective_event_diagnostics(analysis: Analysis) -> Iterator[Diagnostic]:
    """Warn of each arm that the weights leave with few effective events over all follow-up."""
    assert analysis.arms is not None and analysis.counts.trial is not None
    if not analysis.weight_models:
        return
    for code, risk_sets in sorted(analysis.counts.trial.risk_sets_by_arm.items()):
        n_intervals = len(risk_sets.at_risk)
        if has_few_effective_events(risk_sets, n_intervals):
            arm = analysis.arms.names[code]
            yield few_events_diagnostic(arm, risk_sets, n_intervals, analysis.spec.grid)


def has_few_effective_events(risk_sets: ArmRiskSets, n_intervals: int) -> bool:
    """Judge an arm's first ``n_intervals``."""
    n_events = risk_sets.events[:n_intervals].sum()
    needed = min(_MIN_EFFECTIVE_EVENTS, _MIN_EFFECTIVE_SHARE * n_events)
    return bool(risk_sets.effective_events(n_intervals) < needed)


def few_events_diagnostic(
    arm: str, risk_sets: ArmRiskSets, n_intervals: int, grid: TimeGrid
) -> Diagnostic:
    events = format_count(risk_sets.events[:n_intervals].sum(), "event")
    effective_events = risk_sets.effective_events(n_intervals)
    smallest = risk_sets.effective_size[:n_intervals].argmin()
    clones = format_count(risk_sets.at_risk[smallest], "clone")
    effective_size = risk_sets.effective_size[smallest]
    last_time, time_of_smallest = map(
        format_value, grid.ends(np.array([n_intervals - 1, smallest]))
    )
    return (
        f"Few people represent the arm {arm} after weighting. Its {events} by time {last_time} "
        f"are only as informative as {effective_events:.1f} equally weighted events. At time "
        f"{time_of_smallest}, its {clones} at risk have an effective sample size of "
        f"{effective_size:.0f}. The default confidence intervals are then too narrow. Pass "
        'limits="mover" to a table, or scale="mover" to conf_int, and check positivity.',
        ExtremeWeightsWarning,
    )


def check_truncation(
    clones: AnalysisRows, model: WeightModel, weights: Weights, arms: ComparedArms
) -> None:
    """Note how much of each arm is capped, and warn if that is heavy.

    The caps are quantiles of all arms together, so they can fall mostly on a small one.
    """
    assert isinstance(weights, CloneWeights)
    totals = weights.truncation_totals(arms.codes(clones.cohort.table), len(arms))
    check_totals(_truncation_diagnostics, totals, model, arms)


def _truncation_diagnostics(
    totals: TruncationTotals, model: WeightModel, arms: ComparedArms
) -> Iterator[Diagnostic]:
    assert model.truncate is not None
    capped_share = totals.n_capped / np.maximum(totals.n_cells, 1)
    changed_share = np.zeros(len(arms))
    has_weight = totals.total_weight > 0
    np.divide(totals.total_change, totals.total_weight, out=changed_share, where=has_weight)
    by_arm = [
        f"{capped_share[code]:.1%} in the arm {name}, with changes that amount to "
        f"{changed_share[code]:.0%} of its total weight"
        for code, name in enumerate(arms.names)
    ]
    message = (
        f"Shares of {model.name}'s weights that are capped by truncation: {'; '.join(by_arm)}."
    )

    lower_quantile, upper_quantile = model.truncate
    share_asked = lower_quantile + 1 - upper_quantile
    max_capped_share = max(_TIMES_THE_SHARE_ASKED * share_asked, _HARMLESS_CAPPED_SHARE)
    if capped_share.max() > max_capped_share or changed_share.max() > _MAX_CHANGED_SHARE:
        yield (
            f"{message} That is far more than the {share_asked:.1%} that truncate suggests. Capped "
            "weights no longer fully correct for censoring, which biases that arm. Truncate less, "
            "or not at all.",
            ExtremeWeightsWarning,
        )
    else:
        yield message, None
