"""What may be wrong with a trial's design, and with the weights that carry its arms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.checks import Diagnostic, check_totals
from .._messages.formatting import format_count, format_value
from .._trials.risk_sets import ArmRiskSets, ComparedArms
from .._weights.models import WeightModel
from ..exceptions import ExtremeWeightsWarning

# Wald limits fail below this many effective events, if the weights cost most of the actual ones.
# The figure lies between the designs of docs/validation.md that cover well and those that do not.
_FEW_EVENTS = 22
_EFFECTIVE_SHARE = 1 / 3
# Truncation is lopsided if it caps this many times the share asked for, or this much of the weight.
_LOPSIDED = 4
_HARMLESS_SHARE = 0.03
_CAPPED_WEIGHT = 0.1


def effective_event_diagnostics(analysis: Analysis) -> Iterator[Diagnostic]:
    assert analysis.arms is not None and analysis.counts.trial is not None
    if analysis.weight_models:
        for code, sets in sorted(analysis.counts.trial.risk_sets_by_arm.items()):
            name = analysis.arms.names[code]
            yield from few_effective_events(analysis, name, sets, len(sets.at_risk))


def few_effective_events(
    analysis: Analysis, arm: str, sets: ArmRiskSets, n_intervals: int
) -> Iterator[Diagnostic]:
    """Warn if the weights leave an arm few events in its first intervals."""
    n_events = sets.events[:n_intervals].sum()
    effective = sets.effective_events(n_intervals)
    if effective < min(_FEW_EVENTS, _EFFECTIVE_SHARE * n_events):
        thinnest = sets.effective_size[:n_intervals].argmin()
        times = analysis.spec.grid.ends(np.array([n_intervals - 1, thinnest]))
        yield (
            f"Few people carry the arm {arm}: its {format_count(n_events, 'event')} by time "
            f"{format_value(times[0])} tell as much as {effective:.1f} of equal weight, and at time "
            f"{format_value(times[1])} its {format_count(sets.at_risk[thinnest], 'clone')} have the weight of "
            f"{sets.effective_size[thinnest]:.0f}. The default intervals are too narrow. Pass "
            'limits="mover" to a table, or scale="mover" to conf_int; and check positivity.',
            ExtremeWeightsWarning,
        )


def check_truncation(
    prepared: AnalysisRows, model: WeightModel, weights: Any, arms: ComparedArms
) -> None:
    """The caps are quantiles of all arms together, so they can fall mostly on a small one."""
    totals = weights.truncation_totals(arms.codes(prepared.cohort.table), len(arms))
    check_totals(_truncation_findings, totals, model, arms)


def _truncation_findings(
    totals: Array, model: WeightModel, arms: ComparedArms
) -> Iterator[Diagnostic]:
    assert model.truncate is not None
    cells, capped, weight, removed = totals
    capped_share = capped / np.maximum(cells, 1)
    removed_share = np.divide(removed, weight, out=np.zeros(len(arms)), where=weight > 0)
    shares = [
        f"{capped_share[arm]:.1%} in the arm {name} ({removed_share[arm]:.0%} of its weight)"
        for arm, name in enumerate(arms.names)
    ]
    message = f"{model.name}'s weights that are capped: {', '.join(shares)}."
    asked = model.truncate[0] + 1 - model.truncate[1]
    lopsided = capped_share.max() > max(_LOPSIDED * asked, _HARMLESS_SHARE)
    if lopsided or removed_share.max() > _CAPPED_WEIGHT:
        yield (
            f"{message} That is far more than the {asked:.1%} that truncate suggests, and the "
            "clones that stand in for others no longer do so in full, which biases that arm. "
            "Truncate less, or not at all.",
            ExtremeWeightsWarning,
        )
    else:
        yield message, None
