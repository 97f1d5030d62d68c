"""A love plot of standardised differences, and the overlap of propensities."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._diagnostics.propensity import overlap_histograms
from ..._fitting.analysis import Analysis
from ..._types import Colors, PlanLabels
from ..options import grey, pens, plan_colors, plan_names
from .axes import label_axes, legend, literal, log_axis, make_panels, null_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The usual bound on a standardised difference that is too small to matter.
_BALANCED = 0.1


def draw_love_plot(axis: "Axes", differences: pd.DataFrame, colors: list[Any] | None) -> None:
    """Draw a row for each covariate, with the worst before weighting at the top."""
    # A factor's two levels tie, and rounding error must not order them.
    sizes = differences.abs().sort_values(
        "before", na_position="first", kind="stable", key=lambda own: own.round(10)
    )
    rows = np.arange(len(sizes))
    axis.hlines(rows, 0, sizes.max(axis=1), color=grey(), linewidth=0.5, alpha=0.4)
    for stage, pen in zip(sizes.columns, pens(axis, sizes.shape[1], colors), strict=True):
        look: dict[str, Any] = {"marker": pen.marker, "color": pen.color, "linestyle": "None"}
        look |= {"markerfacecolor": "none"} if stage == "before" else {}
        axis.plot(
            sizes[stage], rows, label=f"{stage.capitalize()} weighting", clip_on=False, **look
        )
    null_line(axis, _BALANCED, upright=True)
    axis.set_yticks(rows, list(map(literal, sizes.index)))
    axis.set_ylim(-0.7, len(rows) - 0.3)
    axis.set_xlim(0, 1.08 * max(float(np.nan_to_num(sizes.to_numpy(), posinf=0).max()), 0.2))
    axis.set_xlabel("Absolute standardised mean difference")
    legend(axis, [], "lower right")


def draw_overlap(
    axis: "Axes",
    arms: Sequence[tuple[str, Array]],
    edges: Array,
    labels: tuple[str, str],
    colors: list[Any] | None,
) -> None:
    """Draw each arm's weight in each bin of the propensity, as a share of the arm."""
    for (name, masses), pen in zip(arms, pens(axis, len(arms), colors), strict=True):
        if masses.any():
            shares = 100 * masses / masses.sum()
            axis.stairs(shares, edges, fill=True, color=pen.color, alpha=0.16)
            axis.stairs(shares, edges, color=pen.color, linestyle=pen.line, label=literal(name))
    label_axes(axis, labels[0], "Share of the arm (%)")
    axis.set_title(literal(labels[1]))
    axis.set_xlim(edges[0], edges[-1])
    axis.set_ymargin(0.15)
    legend(axis, [])


def draw_weights_over_time(
    axis: "Axes", table: pd.DataFrame, number: int, labels: tuple[str, str]
) -> None:
    """Draw one arm's weights over time. ``labels`` are those of time and of the panel."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    own, times, keys = pens(axis, number + 1)[-1].color, table.index.to_numpy(), []
    for low, high, alpha in (("1%", "99%", 0.15), ("25%", "75%", 0.35)):
        axis.fill_between(times, table[low], table[high], color=own, alpha=alpha, linewidth=0)
        keys.append(Patch(color=grey(), alpha=alpha, linewidth=0, label=f"{low} to {high}"))
    axis.plot(times, table["mean"], color=own, linestyle="-")
    axis.plot(times, table[["min", "max"]], color=own, linewidth=0.9, linestyle=":")
    lines = [
        Line2D([], [], color=grey(), ls=style, label=name)
        for name, style in (("Mean", "-"), ("Range", ":"))
    ]
    # The legend needs room above the largest weight.
    axis.set_ymargin(0.2)
    log_axis(axis, horizontal=False)
    axis.set_xlim(0, times[-1] * 1.02)
    axis.set_title(literal(labels[1]))
    label_axes(axis, labels[0], "Weight")
    legend(axis, [*lines, *keys], "upper left", columns=2)


def plot_overlap(
    analysis: Analysis, ax: "Axes | Sequence[Axes] | None", labels: PlanLabels, colors: Colors
) -> "Figure":
    name, levels, views = overlap_histograms(analysis)
    names = plan_names(labels, [f"{name} = {level}" for level in levels], levels)
    chosen = plan_colors(colors, names, levels)
    figure, axes = make_panels(ax, len(views), sharey=False)
    for axis, (previous, level, edges, masses) in zip(axes, views, strict=True):
        titles = [*(f"After {name}" for name in names), "At entry"]
        title = "" if previous is None else titles[previous]
        arms = list(zip(names, masses, strict=True))
        draw_overlap(axis, arms, edges, (f"Probability of {names[level]}", title), chosen)
    return figure
