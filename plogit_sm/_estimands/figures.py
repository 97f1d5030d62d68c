"""Works out what the plots that check a model show; `_output` draws it."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from .._data.reading import BY_INTERVAL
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
    modelled = "Natural course" if fitted.analysis.protocol is None else "Model"
    draw_against_observed(axis, pairs, clock.name, modelled, observed + _weighting_text(fitted))
    return figure


def _weighting_text(fitted: Fitted) -> str:
    """Say which weights the observed risks have. Outside a trial, none that changes by interval."""
    names = fitted.report.weights
    left_out = []
    if fitted.analysis.protocol is None:
        models = fitted.analysis.require("This check").weight_models
        left_out = [model.name for model in models if model.by_interval]
        left_out += [name for name in names if name == BY_INTERVAL]
    weighted = ", weighted" if len(names) > len(left_out) else ""
    return f"{weighted}, without weights by interval" if weighted and left_out else weighted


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
