"""How much data stand behind a curve, and where they are too few for Wald limits.

Where a curve may answer another question than the one that was asked.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array
from .._data.follow_up.grid import is_whole
from .._estimators.support import MIN_AT_RISK, MIN_EVENTS
from .._fitting.analysis import Analysis
from .._likelihood.layout import Stratum
from .._messages.checks import Diagnostic
from .._messages.formatting import format_value
from ..exceptions import ExtrapolationWarning


def sparse_data_note(
    span: tuple[float, float],
    earliest: float,
    latest: float,
    remedy: str | None = "see supported_times",
    moment: Callable[[float], str] = lambda time: f"time {format_value(time)}",
) -> str:
    """Say why Wald limits between two times are too narrow; empty if they are not."""
    if span[0] == np.inf and earliest < np.inf:
        return f"An arm has fewer than {MIN_EVENTS} events, so Wald limits are too narrow."
    early = f"before {moment(span[0])} (an arm has had under {MIN_EVENTS} events)"
    late = f"from {moment(span[1])} (an arm has under {MIN_AT_RISK} at risk)"
    reasons = [early] * bool(earliest < span[0]) + [late] * bool(latest >= span[1])
    if not reasons:
        return ""
    remedy = remedy if earliest < span[0] or not remedy else "see supported_times"
    return f"Limits may be too narrow {' and '.join(reasons)}{f'; {remedy}' if remedy else ''}."


# A share of follow-up that is large enough for its rounding to show in a risk.
_COARSE = 0.02
# After this many intervals, a part of one does not show in a risk.
_FINE = 200


def certain_endings(
    analysis: Analysis, thin: list[Stratum], strata: list[Stratum], times: Array, default: bool
) -> Iterator[Diagnostic]:
    """Explain the ``thin`` strata, whose last few people all have the event."""
    spec = analysis.spec
    for stratum in thin:
        end = spec.grid.ends(np.array([stratum.end - 1]))[0]
        why = (
            f"the last few at risk in {spec.strata.describe(stratum.code)} all have the event "
            f"at {format_value(end)}, which makes everyone's risk there 1, with no error"
        )
        if default and stratum.end == min(other.end for other in strata):
            yield f"The curve stops at {format_value(times.max())}: {why}.", None
        elif spec.grid.n_completed(times.max(keepdims=True))[0] >= stratum.end:
            # Without covariates this is Kaplan-Meier's own answer.
            category = ExtrapolationWarning if spec.formula.columns else None
            yield f"Do not rely on the end of the curve: {why}. Ask for earlier times.", category


def interval_notes(analysis: Analysis, times: Array, area: bool) -> Iterator[str]:
    """Say what rounding to whole intervals does to the curve."""
    grid = analysis.spec.grid
    if times.max() > grid.max_time * (1 + 1e-9 + 5 * grid.noise):
        yield f"Follow-up ends at {grid.max_time:.6g}; the curve is held flat to {format_value(times.max())}."
    if grid.width is None:
        return
    width = format_value(grid.width)
    if not is_whole(times[times < _FINE * grid.width] / grid.width, grid.noise):
        yield (
            f"Risks step at multiples of {width}; a time in between has the risk of the step "
            "before."
        )
    census = analysis.counts
    unseen = 1 - census.observed_time / (grid.width * census.modelled_intervals)
    if unseen > _COARSE:
        what = "Entry and censoring count" if analysis.spec.roles["entry"] else "Censoring counts"
        yield (
            f"{what} as a whole interval of width {width} at risk, so {unseen:.0%} of the time at "
            "risk was never observed, and risks are too low. Use a narrower interval=."
        )
    if area and grid.width > _COARSE * times.max():
        yield (
            f"An event counts at the end of its interval, of width {width}. If events can come "
            f"sooner, RMST is too long, and time lost too short, by about {format_value(grid.width / 2)} "
            "times the risk. A narrower interval= lessens that."
        )
