"""Plots that set a fitted model against the data.

Works out what the plots that check a model show; `_output` draws it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._data.reading import WEIGHT_MATRIX_NAME
from ..._diagnostics.kaplan_meier import fitted_hazard, risks_beside_observed
from ..._fitting.fitted import FittedAnalysis
from ..._types import TimeUnit
from ..options import DisplayUnit, grey, pens
from .axes import PlottedCurve, label_axes, legend, literal, make_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A fitted trace and an observed one.
Pairs = Sequence[Sequence[PlottedCurve]]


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


def plot_kaplan_meier(
    fitted: FittedAnalysis, ax: "Axes | None", by: str | None, cause: Hashable, time_unit: TimeUnit
) -> "Figure":
    clock = DisplayUnit.from_argument(time_unit, fitted.spec.follow_up)
    pairs = [
        [PlottedCurve(label, times, own).in_display_units(clock) for own in risks]
        for label, times, *risks in risks_beside_observed(fitted, by, cause)
    ]
    figure, (axis,) = make_panels(ax, 1)
    observed = "Kaplan-Meier" if cause is None else "Aalen-Johansen"
    modelled = "Natural course" if fitted.analysis.protocol is None else "Model"
    draw_against_observed(axis, pairs, clock.name, modelled, observed + _weighting_text(fitted))
    return figure


def _weighting_text(fitted: FittedAnalysis) -> str:
    """Say which weights the observed risks have. Outside a trial, none that changes by interval."""
    names = fitted.report.weight_names
    left_out = []
    if fitted.analysis.protocol is None:
        models = fitted.analysis.require_data("This check").weight_models
        left_out = [model.name for model in models if model.by_interval]
        left_out += [name for name in names if name == WEIGHT_MATRIX_NAME]
    weighted = ", weighted" if len(names) > len(left_out) else ""
    return f"{weighted}, without weights by interval" if weighted and left_out else weighted


def plot_hazard(
    fitted: FittedAnalysis,
    ax: "Axes | None",
    by: str | None,
    bins: int,
    cause: Hashable,
    time_unit: TimeUnit,
) -> "Figure":
    spec, clock = fitted.spec, DisplayUnit.from_argument(time_unit, fitted.spec.follow_up)
    coarse = fitted_hazard(fitted, by, bins=bins, cause=cause)
    fine = coarse if spec.time.disjoint else fitted_hazard(fitted, by, bins=400, cause=cause)
    pairs = [
        tuple(
            PlottedCurve(
                label, table.loc[label].index.to_numpy(), table.loc[label, column].to_numpy()
            ).in_display_units(clock)
            for table, column in ((fine, "fitted"), (coarse, "observed"))
        )
        for label in coarse.index.unique("group")
    ]
    figure, (axis,) = make_panels(ax, 1)
    unit = f"unit of {spec.follow_up}" if spec.grid.width is None else "interval"
    draw_hazards(axis, pairs, clock.name, f"Hazard per {unit}")
    return figure
