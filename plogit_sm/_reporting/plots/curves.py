"""Risk curves with numbers at risk, contrasts, twister plots, and risk against a dose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array
from ..options import pens
from .axes import (
    PlottedCurve,
    centre,
    draw,
    favours,
    label_axes,
    legend,
    limits_key,
    literal,
    log_axis,
    null_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class NullLine:
    """A contrast's ``value`` under no effect. ``sides`` name the plans that less and more favour.

    A ratio's axis is ``logarithmic`` unless shifted. Its range is set by the ``trusted`` times.
    """

    value: float
    sides: Sequence[str] | None
    logarithmic: bool
    trusted: Array | None


def draw_risk_curves(
    axis: "Axes",
    traces: list[PlottedCurve],
    labels: tuple[str, str, str | None],
    colors: list[Any] | None,
    at_risk: Callable[[Array], Array] | None,
    top: float | None,
) -> None:
    """``labels`` are those of time, the risk and the panel. Survival falls from a ``top``."""
    from .at_risk import MARGIN, NumbersAtRisk

    chosen = pens(axis, len(traces), colors)
    for number, (trace, pen) in enumerate(zip(traces, chosen, strict=True)):
        if trace.style == "points":
            # Side by side, so that one plan's bars do not hide another's.
            shift = 0.012 * trace.times[-1] * (number - (len(traces) - 1) / 2)
            trace = replace(trace, times=trace.times + shift)
        draw(axis, trace, pen)
    label_axes(axis, *labels[:2])
    if labels[2] is not None:
        axis.set_title(literal(labels[2]))
    end = max(trace.times[-1] for trace in traces)
    axis.set_xlim(0, end * MARGIN)
    if top is None:
        # Panels may share this axis, so it stays free to grow.
        axis.set_ymargin(0.12)
        axis.set_ylim(bottom=0, auto=None)
    else:
        axis.set_ylim(0, 1.02 * top)
    legend(axis, limits_key(traces[0]), "upper left" if top is None else "best")
    if at_risk is not None:
        rows = [(trace.label, pen.color) for trace, pen in zip(traces, chosen, strict=True)]
        NumbersAtRisk(axis, rows, at_risk, end)


def draw_curve(
    axis: "Axes",
    trace: PlottedCurve,
    labels: tuple[str, str],
    colors: list[Any] | None,
    null: NullLine | None,
    twister: bool,
) -> None:
    earlier = sum(line.get_gid() == "estimate" for line in axis.lines)
    before = axis.get_xlim() if twister else axis.get_ylim()
    free = axis.get_autoscalex_on() if twister else axis.get_autoscaley_on()
    draw(axis, trace, pens(axis, 1, colors, earlier)[0], upward=twister)
    label_axes(axis, *(labels[::-1] if twister else labels))
    time_limits, value_limits = (axis.set_ylim, axis.set_xlim)[:: 1 if twister else -1]
    time_limits(0, 1.02 * (axis.dataLim.y1 if twister else axis.dataLim.x1))
    if null is not None:
        null_line(axis, null.value, upright=twister)
        if null.logarithmic:
            (axis.set_xscale if twister else axis.set_yscale)("log")
        if null.trusted is not None and (earlier or free):
            value_limits(*_ratio_range(trace, null, null.trusted, before if earlier else ()))
        elif twister and null.trusted is None:
            axis.autoscale(axis="x")
        if twister:
            centre(axis, null.value, null.logarithmic)
        if null.logarithmic:
            log_axis(axis, twister)
    # On a lone twister, the labels at the top name the plans.
    if twister and null is not None and null.sides is not None and not earlier:
        favours(axis, null.sides, null.value)
        trace = replace(trace, meaning="\n".join(trace.meaning.rsplit(" ", 1)))
        side = "upper right" if trace.estimate[-1] < null.value else "upper left"
        legend(axis, limits_key(trace), side, curves=False)
    else:
        legend(axis, limits_key(trace))


def _ratio_range(
    trace: PlottedCurve, null: NullLine, trusted: Array, kept: Sequence[float]
) -> tuple[float, float]:
    """The first few events give ratios and limits that would flatten the rest."""
    times, values = replace(trace, origin=None).path()
    trusted = trusted if trusted.any() else times >= np.median(times)
    settled = trusted & (times >= min(times[-1] / 5, times[trusted][-1]))
    if trace.style == "points":
        trusted = settled = times >= 0
    shown = np.concatenate([[null.value], values[trusted, 0], values[settled].ravel()])
    shown = np.log(shown[shown > 0]) if null.logarithmic else shown[~np.isnan(shown)]
    ends = np.array([shown.min(), shown.max()]) + np.array([-0.08, 0.08]) * max(np.ptp(shown), 0.2)
    if null.logarithmic:
        ends, kept = np.exp(ends), [end for end in kept if end > 0]
    return min([*ends, *kept]), max([*ends, *kept])


def draw_doses(
    axis: "Axes",
    trace: PlottedCurve,
    labels: tuple[str, str],
    colors: list[Any] | None,
    seen: Array,
) -> None:
    """Draw risk against a dose, over a rug of the doses ``seen`` in the data."""
    earlier = sum(line.get_gid() == "estimate" for line in axis.lines)
    (pen,) = pens(axis, 1, colors, earlier)
    draw(axis, trace, pen)
    inside = seen[(seen >= trace.times[0]) & (seen <= trace.times[-1])]
    rug: dict[str, Any] = {"marker": "|", "linestyle": "None", "alpha": 0.5, "color": pen.color}
    axis.plot(inside, np.full(len(inside), 0.015), transform=axis.get_xaxis_transform(), **rug)
    label_axes(axis, *labels)
    axis.set_ymargin(0.12)
    axis.autoscale(axis="y")
    axis.set_ylim(bottom=0, auto=None)
    legend(axis, limits_key(trace))
