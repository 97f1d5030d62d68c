"""Plots that set a fitted model against the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .canvas import GREY, Trace, colour, label_axes, legend, literal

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
