"""Plots that set a fitted model against the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .canvas import GREY, Trace, colour, label_axes, legend, literal
from .curves import log_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A fitted trace and an observed one.
Pairs = Sequence[Sequence[Trace]]


def draw_against_observed(axis: "Axes", pairs: Pairs, time_name: str, observed_name: str) -> None:
    for number, (fitted, observed) in enumerate(pairs):
        look: dict[str, Any] = {"where": "post", "color": colour(number)}
        axis.step(
            *replace(fitted, origin=0.0).path(), label=literal(fitted.label), alpha=0.6, **look
        )
        axis.step(*replace(observed, origin=0.0).path(), linestyle=":", **look)
    keys = [("Natural course", {}), (observed_name, {"linestyle": ":"})]
    _finish(axis, (time_name, "Risk"), keys)


def draw_hazards(axis: "Axes", pairs: Pairs, time_name: str, hazard_name: str) -> None:
    for number, (fitted, observed) in enumerate(pairs):
        edges, own = np.append(0, fitted.times), colour(number)
        axis.stairs(
            fitted.estimate, edges, baseline=None, color=own, lw=1.6, label=literal(fitted.label)
        )
        middles = observed.times - np.diff(observed.times, prepend=0) / 2
        axis.plot(middles, observed.estimate, "osD^"[number % 4], color=own, ms=4, clip_on=False)
    keys = [("Fitted", {}), ("Observed", {"linestyle": "", "marker": "o", "markersize": 4})]
    _finish(axis, (time_name, hazard_name), keys)


def _finish(axis: "Axes", labels: tuple[str, str], keys: list[Any]) -> None:
    from matplotlib.lines import Line2D

    label_axes(axis, *labels)
    axis.set_xlim(left=0)
    axis.set_ylim(bottom=0)
    legend(axis, [Line2D([], [], color=GREY, label=label, **look) for label, look in keys])


def draw_weights(axis: "Axes", table: pd.DataFrame, number: int, labels: tuple[str, str]) -> None:
    """Draw one arm's weights over time. ``labels`` are those of time and of the panel."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    own, times, keys = colour(number), table.index.to_numpy(), []
    for low, high, alpha in (("1%", "99%", 0.15), ("25%", "75%", 0.35)):
        axis.fill_between(times, table[low], table[high], color=own, alpha=alpha, linewidth=0)
        keys.append(Patch(color=GREY, alpha=alpha, linewidth=0, label=f"{low} to {high}"))
    axis.plot(times, table["mean"], color=own, linewidth=1.6)
    axis.plot(times, table[["min", "max"]], color=own, linewidth=0.9, linestyle=":")
    lines = [
        Line2D([], [], color=GREY, ls=style, label=name)
        for name, style in (("Mean", "-"), ("Range", ":"))
    ]
    # The legend needs room above the largest weight.
    axis.set_ymargin(0.2)
    log_axis(axis, horizontal=False)
    axis.set_xlim(0, times[-1] * 1.02)
    axis.set_title(literal(labels[1]))
    label_axes(axis, labels[0], "Weight")
    axis.legend(handles=[*lines, *keys], loc="upper left", ncols=2, frameon=False, fontsize="small")
