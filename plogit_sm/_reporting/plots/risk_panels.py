"""The figure of `plot_risk`: a panel for each cause, with a curve for each plan."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._arrays import Array
from ..options import DisplayUnit
from .axes import make_panels
from .curves import draw_risk_curves
from .plotted_curve import PlottedCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RiskPanel(NamedTuple):
    """The ``curves`` under each plan for one ``cause``, which is None for any event."""

    cause: str | None
    curves: list[PlottedCurve]


def plot_risk_panels(
    ax: "Axes | Sequence[Axes] | None",
    panels: list[RiskPanel],
    *,
    time_unit: DisplayUnit,
    colors: list[Any] | None,
    count_at_risk: Callable[[Array], Array] | None,
    is_trial: bool,
    percent: bool,
    survival: bool,
) -> "Figure":
    """Draw the panels side by side. Their curves are in the data's units, and are proportions."""
    scale = 100 if percent else 1
    # Survival is drawn on its whole range, and a risk on as much of it as is needed.
    top = scale if survival else None
    heading = "Person-trials at risk" if is_trial else "At risk"
    figure, axes = make_panels(ax, len(panels), sharey=False)
    for axis, panel in zip(axes, panels, strict=True):
        curves = [curve.in_display_units(time_unit, scale) for curve in panel.curves]
        labels = (time_unit.name, _quantity_label(panel, percent, survival), panel.cause)
        draw_risk_curves(axis, curves, labels, colors, count_at_risk, top, heading)
    return figure


def _quantity_label(panel: RiskPanel, percent: bool, survival: bool) -> str:
    if survival:
        quantity = "Survival"
    elif panel.cause is None:
        quantity = "Risk"
    else:
        quantity = "Cumulative incidence"
    return f"{quantity} (%)" if percent else quantity
