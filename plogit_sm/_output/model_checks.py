"""Plots that set a fitted model against the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .canvas import Trace, label_axes, legend, literal, log_axis
from .look import grey, pens

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A fitted trace and an observed one.
Pairs = Sequence[Sequence[Trace]]


def draw_against_observed(
    axis: "Axes", pairs: Pairs, time_name: str, fitted_name: str, observed_name: str
) -> None:
    for (fitted, observed), pen in zip(pairs, pens(axis, len(pairs)), strict=True):
        look: dict[str, Any] = {"where": "post", "color": pen.color}
        path = replace(fitted, origin=0.0).path()
        axis.step(*path, label=literal(fitted.label), alpha=0.6, linestyle="-", **look)
        axis.step(*replace(observed, origin=0.0).path(), linestyle=":", **look)
    keys = [(fitted_name, {}), (observed_name, {"linestyle": ":"})]
    _finish(axis, (time_name, "Risk"), keys)


def draw_hazards(axis: "Axes", pairs: Pairs, time_name: str, hazard_name: str) -> None:
    for (fitted, observed), pen in zip(pairs, pens(axis, len(pairs)), strict=True):
        edges, label = np.append(0, fitted.times), literal(fitted.label)
        axis.stairs(fitted.estimate, edges, baseline=None, color=pen.color, lw=1.6, label=label)
        middles = observed.times - np.diff(observed.times, prepend=0) / 2
        look: dict[str, Any] = {"marker": pen.marker, "color": pen.color, "linestyle": "None"}
        axis.plot(middles, observed.estimate, ms=4, clip_on=False, **look)
    keys = [("Fitted", {}), ("Observed", {"linestyle": "", "marker": "o", "markersize": 4})]
    _finish(axis, (time_name, hazard_name), keys)


def _finish(axis: "Axes", labels: tuple[str, str], keys: list[Any]) -> None:
    from matplotlib.lines import Line2D

    label_axes(axis, *labels)
    axis.set_xlim(left=0)
    axis.set_ylim(bottom=0)
    legend(axis, [Line2D([], [], color=grey(), label=label, **look) for label, look in keys])


def draw_weights(axis: "Axes", table: pd.DataFrame, number: int, labels: tuple[str, str]) -> None:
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
