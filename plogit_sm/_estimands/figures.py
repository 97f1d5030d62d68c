"""Works out what the plots that check a model show; `_output` draws it."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from .._fitting.fitted import Fitted
from .._output.canvas import Trace, panels
from .._output.look import Clock
from .._output.model_checks import draw_against_observed, draw_hazards
from .._types import TimeUnit
from .diagnostics import fitted_hazard, risks_beside_observed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_kaplan_meier(
    fitted: Fitted, ax: "Axes | None", by: str | None, cause: Hashable, time_unit: TimeUnit
) -> "Figure":
    clock = Clock.read(time_unit, fitted.spec.follow_up)
    pairs = [
        [Trace(label, times, own).converted(clock) for own in risks]
        for label, times, *risks in risks_beside_observed(fitted, by, cause)
    ]
    figure, (axis,) = panels(ax, 1)
    observed = "Kaplan-Meier" if cause is None else "Aalen-Johansen"
    observed += ", weighted" * bool(fitted.report.weights)
    draw_against_observed(axis, pairs, clock.name, observed)
    return figure


def plot_hazard(
    fitted: Fitted,
    ax: "Axes | None",
    by: str | None,
    bins: int,
    cause: Hashable,
    time_unit: TimeUnit,
) -> "Figure":
    spec, clock = fitted.spec, Clock.read(time_unit, fitted.spec.follow_up)
    coarse = fitted_hazard(fitted, by, bins=bins, cause=cause)
    fine = coarse if spec.time.disjoint else fitted_hazard(fitted, by, bins=400, cause=cause)
    pairs = [
        tuple(
            Trace(
                label, table.loc[label].index.to_numpy(), table.loc[label, column].to_numpy()
            ).converted(clock)
            for table, column in ((fine, "fitted"), (coarse, "observed"))
        )
        for label in coarse.index.unique("group")
    ]
    figure, (axis,) = panels(ax, 1)
    unit = f"unit of {spec.follow_up}" if spec.grid.width is None else "interval"
    draw_hazards(axis, pairs, clock.name, f"Hazard per {unit}")
    return figure
