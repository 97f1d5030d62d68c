"""Plots that set a fitted model's risks or hazards against those observed.

The numbers come from `_diagnostics.kaplan_meier`.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from ..._data.reading import WEIGHT_MATRIX_NAME
from ..._diagnostics.kaplan_meier import fitted_and_observed_risks, fitted_hazard
from ..._fitting.fitted import FittedAnalysis
from ..._types import TimeUnit
from ..options import DisplayUnit
from .axes import add_legend, escape_label, label_axes, make_panels
from .style import grey, next_styles

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A smooth fitted hazard is drawn over this many spans of time, however few the observed one has.
_SMOOTH_BINS = 400
_MARKER_SIZE = 4


def plot_kaplan_meier(
    fitted: FittedAnalysis, ax: Axes | None, by: str | None, cause: Hashable, time_unit: TimeUnit
) -> Figure:
    """Draw each group's fitted risk as a solid line, and its observed risk as a dotted one."""
    from matplotlib.lines import Line2D

    unit = DisplayUnit.from_argument(time_unit, fitted.spec.follow_up)
    groups = fitted_and_observed_risks(fitted, by, cause)
    figure, (axis,) = make_panels(ax, 1)
    for group, style in zip(groups, next_styles(axis, len(groups)), strict=True):
        times = np.append(0, group.times / unit.length)
        axis.step(
            times,
            np.append(0, group.fitted),
            where="post",
            color=style.color,
            linestyle="-",
            alpha=0.6,
            label=escape_label(group.label),
        )
        axis.step(times, np.append(0, group.observed), where="post", color=style.color, ls=":")
    fitted_name = "Natural course" if fitted.analysis.protocol is None else "Model"
    observed_name = "Kaplan-Meier" if cause is None else "Aalen-Johansen"
    keys: list[Artist] = [
        Line2D([], [], color=grey(), label=fitted_name),
        Line2D([], [], color=grey(), label=observed_name + _weighting_text(fitted), linestyle=":"),
    ]
    _finish_axes(axis, unit.name, "Risk", keys)
    return figure


def _weighting_text(fitted: FittedAnalysis) -> str:
    """Say which weights the observed risks have. Outside a trial, none that changes by interval."""
    names = fitted.report.weight_names
    n_left_out = 0
    if fitted.analysis.protocol is None:
        models = fitted.analysis.require_data("This check").weight_models
        n_left_out = sum(model.by_interval for model in models) + names.count(WEIGHT_MATRIX_NAME)
    if n_left_out >= len(names):
        return ""
    return ", weighted, without weights by interval" if n_left_out else ", weighted"


def plot_hazard(
    fitted: FittedAnalysis,
    ax: Axes | None,
    by: str | None,
    bins: int,
    cause: Hashable,
    time_unit: TimeUnit,
) -> Figure:
    """Draw each group's fitted hazard as steps, and its observed hazard in each bin as a point."""
    from matplotlib.lines import Line2D

    spec = fitted.spec
    unit = DisplayUnit.from_argument(time_unit, spec.follow_up)
    coarse = fitted_hazard(fitted, by, bins=bins, cause=cause)
    fine = coarse
    if not spec.time.disjoint:
        fine = fitted_hazard(fitted, by, bins=_SMOOTH_BINS, cause=cause)

    figure, (axis,) = make_panels(ax, 1)
    groups = coarse.index.unique("group")
    for group, style in zip(groups, next_styles(axis, len(groups)), strict=True):
        modelled = fine.loc[group]["fitted"]
        axis.stairs(
            modelled.to_numpy(),
            np.append(0, modelled.index.to_numpy() / unit.length),
            baseline=None,
            color=style.color,
            linewidth=1.6,
            label=escape_label(group),
        )
        observed = coarse.loc[group]["observed"]
        bin_ends = observed.index.to_numpy() / unit.length
        axis.plot(
            bin_ends - np.diff(bin_ends, prepend=0) / 2,
            observed.to_numpy(),
            color=style.color,
            linestyle="None",
            marker=style.marker,
            markersize=_MARKER_SIZE,
            clip_on=False,
        )
    keys: list[Artist] = [
        Line2D([], [], color=grey(), label="Fitted"),
        Line2D([], [], color=grey(), label="Observed", ls="", marker="o", ms=_MARKER_SIZE),
    ]
    span = f"unit of {spec.follow_up}" if spec.grid.width is None else "interval"
    _finish_axes(axis, unit.name, f"Hazard per {span}", keys)
    return figure


def _finish_axes(axis: Axes, time_label: str, value_label: str, keys: list[Artist]) -> None:
    label_axes(axis, time_label, value_label)
    axis.set_xlim(left=0)
    axis.set_ylim(bottom=0)
    add_legend(axis, keys)
