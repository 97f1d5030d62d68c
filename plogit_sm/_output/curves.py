"""Risk curves with numbers at risk, contrasts, and twister plots."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._engine.arrays import Array
from .canvas import GREY, Trace, colour, draw, label_axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_ROW_POINTS = 13


def draw_risks(
    axis: "Axes",
    traces: list[Trace],
    labels: tuple[str, str, str | None],
    at_risk: Callable[[Array], list[tuple[str, Array]]] | None,
) -> None:
    """``labels`` are those of time, of the risk, and of the panel."""
    for number, trace in enumerate(traces):
        if trace.style == "points":
            # Side by side, so that one plan's bars do not hide another's.
            shift = 0.012 * trace.times[-1] * (number - (len(traces) - 1) / 2)
            trace = replace(trace, times=trace.times + shift)
        draw(axis, trace, number)
    label_axes(axis, *labels[:2])
    if labels[2] is not None:
        axis.set_title(literal(labels[2]))
    end = max(trace.times[-1] for trace in traces)
    axis.set_xlim(0, end * 1.02)
    # Panels may share this axis, so it stays free to grow.
    axis.set_ymargin(0.12)
    axis.set_ylim(bottom=0, auto=None)
    legend(axis, [_limits_key(traces[0])], "upper left")
    if at_risk is not None:
        ticks = axis.get_xticks()
        ticks = ticks[(ticks >= 0) & (ticks <= end)]
        axis.set_xticks(ticks)
        _numbers_beneath(axis, ticks, at_risk(ticks))


def _numbers_beneath(axis: "Axes", ticks: Array, rows: list[tuple[str, Array]]) -> None:
    def write(words: str, x: float, shift: float, row: int, **look: Any) -> None:
        axis.annotate(
            words,
            (x, 0),
            (shift, -44 - _ROW_POINTS * row),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            annotation_clip=False,
            fontsize="small",
            va="center",
            **look,
        )

    margin = -6 - 3 * max(len(f"{counts[0]:,.0f}") for _, counts in rows)
    write("At risk", 0, margin, 0, ha="right", fontweight="bold")
    for number, (label, counts) in enumerate(rows):
        write(literal(label), 0, margin, number + 1, ha="right", color=colour(number))
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", tick, 0, number + 1, ha="center")


def draw_curve(
    axis: "Axes",
    trace: Trace,
    labels: tuple[str, str],
    contrast: str | None,
    twister: bool,
    sides: list[str],
) -> None:
    """``sides`` names the plans that low and high values of a contrast favour."""
    earlier = sum(line.get_gid() == "estimate" for line in axis.lines)
    draw(axis, trace, earlier, upward=twister)
    label_axes(axis, *(labels[::-1] if twister else labels))
    time_limits = axis.set_ylim if twister else axis.set_xlim
    time_limits(0, 1.02 * (axis.dataLim.y1 if twister else axis.dataLim.x1))
    if contrast is not None:
        null = float(contrast == "ratio")
        (axis.axvline if twister else axis.axhline)(null, color=GREY, linewidth=0.9, linestyle=":")
        if contrast == "ratio":
            log_axis(axis, twister)
        if twister:
            _centre(axis, contrast == "ratio")
            if not earlier:
                _favours(axis, sides)
    # On a lone twister, the labels at the top already name the plans.
    named = twister and contrast is not None and not earlier
    if named:
        trace = replace(trace, meaning="\n".join(trace.meaning.rsplit(" ", 1)))
    free_side = "upper right" if trace.estimate[-1] < (contrast == "ratio") else "upper left"
    legend(axis, [_limits_key(trace)], free_side if named else "best", curves=not named)


def _limits_key(trace: Trace) -> "Artist":
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if trace.style == "points":
        return Line2D([], [], color=GREY, marker="|", markersize=10, ls="", label=trace.meaning)
    return Patch(color=GREY, alpha=0.25, linewidth=0, label=trace.meaning)


def log_axis(axis: "Axes", horizontal: bool) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    (axis.set_xscale if horizontal else axis.set_yscale)("log")
    low, high = axis.get_xlim() if horizontal else axis.get_ylim()
    span = max(high, 1) / min(low, 1)
    multiples = (1.0,) if span > 1000 else (1.0, 2.0, 5.0) if span > 6 else (1, 1.5, 2, 3, 5, 7)
    own = axis.xaxis if horizontal else axis.yaxis
    own.set_major_locator(LogLocator(subs=multiples))
    own.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    own.set_minor_formatter(NullFormatter())


def _centre(axis: "Axes", logarithmic: bool) -> None:
    axis.autoscale(axis="x")
    limits = np.array(axis.get_xlim())
    reach = np.abs(np.log(limits) if logarithmic else limits).max() * np.array([-1, 1])
    axis.set_xlim(np.exp(reach) if logarithmic else reach)


def _favours(axis: "Axes", sides: list[str]) -> None:
    texts = (f"\u2190 Favours {sides[0]}", f"Favours {sides[1]} \u2192")
    for words, shift, side in zip(texts, (-6, 6), ("right", "left"), strict=True):
        axis.annotate(
            literal(words),
            (0.5, 1),
            (shift, 4),
            xycoords="axes fraction",
            textcoords="offset points",
            ha=side,
            fontsize="small",
        )
