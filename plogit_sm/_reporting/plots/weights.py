"""Plots that check weights: covariate balance, overlap of propensities, and spread over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._diagnostics.propensity import PropensityHistogram, propensity_overlap
from ..._fitting.analysis import Analysis
from ..._messages.formatting import format_value
from ..._types import Colors, PlanLabels
from ..options import plan_colors, plan_names
from .axes import (
    TIME_MARGIN,
    add_legend,
    draw_guide_line,
    escape_label,
    label_axes,
    make_panels,
    use_log_scale,
)
from .style import SHADING_ALPHA, grey, next_styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The usual bound on a standardised mean difference that is too small to matter.
_BALANCED = 0.1
# The ranges of a trial's weights that are shaded: two percentiles, and the opacity.
_SHADED_PERCENTILES = (("1%", "99%", 0.15), ("25%", "75%", 0.35))
# The size of a Love plot, in inches.
_LOVE_WIDTH = 6.4
_LOVE_MIN_HEIGHT = 3
_LOVE_MARGINS = 1.2
_LOVE_ROW_HEIGHT = 0.24


def plot_balance(differences: pd.DataFrame, ax: Axes | None, colors: Colors) -> Figure:
    """Draw a Love plot: a row for each covariate, the worst balanced before weighting at the top.

    ``differences`` has the standardised mean differences "before" and perhaps "after" weighting.
    """
    stage_colors = plan_colors(colors, list(differences.columns), None)
    height = max(_LOVE_MIN_HEIGHT, _LOVE_MARGINS + _LOVE_ROW_HEIGHT * len(differences))
    figure, (axis,) = make_panels(ax, 1, inches=(_LOVE_WIDTH, height))

    # The two levels of a factor tie, and rounding error must not order them.
    sizes = differences.abs().sort_values(
        "before", na_position="first", kind="stable", key=lambda column: column.round(10)
    )
    positions = np.arange(len(sizes))
    axis.hlines(positions, 0, sizes.max(axis=1), color=grey(), linewidth=0.5, alpha=0.4)
    styles = next_styles(axis, len(sizes.columns), stage_colors)
    for stage, style in zip(sizes.columns, styles, strict=True):
        (markers,) = axis.plot(
            sizes[stage],
            positions,
            label=f"{stage.capitalize()} weighting",
            color=style.color,
            marker=style.marker,
            linestyle="None",
            clip_on=False,
        )
        if stage == "before":
            markers.set_markerfacecolor("none")
    draw_guide_line(axis, _BALANCED, vertical=True)
    axis.set_yticks(positions, [escape_label(name) for name in sizes.index])
    axis.set_ylim(-0.7, len(positions) - 0.3)
    largest_finite = float(np.nan_to_num(sizes.to_numpy(), posinf=0).max())
    axis.set_xlim(0, 1.08 * max(largest_finite, 2 * _BALANCED))
    axis.set_xlabel("Absolute standardised mean difference")
    add_legend(axis, location="lower right")
    return figure


def plot_overlap(
    analysis: Analysis, ax: Axes | Sequence[Axes] | None, labels: PlanLabels, colors: Colors
) -> Figure:
    """Draw the distribution of the propensity in each arm, with a panel for each histogram."""
    overlap = propensity_overlap(analysis)
    default_names = [f"{overlap.treatment} = {level}" for level in overlap.levels]
    arms = plan_names(labels, default_names, overlap.levels)
    arm_colors = plan_colors(colors, arms, overlap.levels)
    figure, axes = make_panels(ax, len(overlap.histograms), sharey=False)
    for axis, histogram in zip(axes, overlap.histograms, strict=True):
        _draw_histogram(axis, histogram, arms, arm_colors)
    return figure


def _draw_histogram(
    axis: Axes, histogram: PropensityHistogram, arms: list[str], colors: list[Any] | None
) -> None:
    edges = histogram.edges
    styles = next_styles(axis, len(arms), colors)
    groups = _group_names(arms, histogram.previous_level)
    for group, weights, style in zip(groups, histogram.weights, styles, strict=True):
        if not weights.any():
            continue
        percentages = 100 * weights / weights.sum()
        axis.stairs(percentages, edges, fill=True, color=style.color, alpha=SHADING_ALPHA)
        axis.stairs(
            percentages,
            edges,
            color=style.color,
            linestyle=style.linestyle,
            label=escape_label(group),
        )
    is_trial = histogram.previous_level is not None
    share = "Share of the group's periods (%)" if is_trial else "Share of the arm (%)"
    label_axes(axis, f"Probability of {arms[histogram.level]}", share)
    titles = [*(f"After {arm}" for arm in arms), "At entry"]
    title = "" if histogram.previous_level is None else titles[histogram.previous_level]
    axis.set_title(escape_label(title))
    axis.set_xlim(edges[0], edges[-1])
    axis.set_ymargin(0.25 if is_trial else 0.15)
    add_legend(axis)


def _group_names(levels: list[str], previous_level: int | None) -> list[str]:
    """Name those who took each level. In a trial they are periods, and not the trial's arms."""
    if previous_level is None or previous_level == len(levels):
        return levels
    return [
        f"Stayed on {level}" if position == previous_level else f"Switched to {level}"
        for position, level in enumerate(levels)
    ]


def plot_weights(
    weights: pd.DataFrame, ax: Axes | Sequence[Axes] | None, time_label: str, labels: PlanLabels
) -> Figure:
    """Draw a trial's ``weights_over_time()``, with a panel for each arm."""
    # The last two levels of the index are the arm and the time.
    arm_column = weights.index.names[-2]
    arms = list(weights.groupby(level=-2, sort=False))
    levels = [format_value(arm) for arm, _ in arms]
    titles = plan_names(labels, [f"{arm_column} = {level}" for level in levels], levels)
    figure, axes = make_panels(ax, len(arms))
    for number, (_, table) in enumerate(arms):
        _draw_weights_of_arm(
            axes[number], table, number, time_label=time_label, title=titles[number]
        )
    return figure


def _draw_weights_of_arm(
    axis: Axes, table: pd.DataFrame, number: int, *, time_label: str, title: str
) -> None:
    """Draw the spread of one arm's weights. Its ``number`` gives it its colour in other plots."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    color = next_styles(axis, number + 1)[-1].color
    times = table.index.get_level_values(-1).to_numpy()
    shading_keys = []
    for low, high, alpha in _SHADED_PERCENTILES:
        axis.fill_between(times, table[low], table[high], color=color, alpha=alpha, linewidth=0)
        shading_keys.append(Patch(color=grey(), alpha=alpha, linewidth=0, label=f"{low} to {high}"))
    axis.plot(times, table["mean"], color=color, linestyle="-")
    axis.plot(times, table[["min", "max"]], color=color, linewidth=0.9, linestyle=":")
    line_keys = [
        Line2D([], [], color=grey(), linestyle="-", label="Mean"),
        Line2D([], [], color=grey(), linestyle=":", label="Range"),
    ]
    # The legend needs room above the largest weight.
    axis.set_ymargin(0.2)
    use_log_scale(axis, horizontal=False)
    axis.set_xlim(0, times[-1] * TIME_MARGIN)
    axis.set_title(escape_label(title))
    label_axes(axis, time_label, "Weight")
    add_legend(axis, [*line_keys, *shading_keys], "upper left", columns=2)
