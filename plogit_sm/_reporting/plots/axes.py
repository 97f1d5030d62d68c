"""What all the plots share: a figure with its labels, legend and scales, and drawing one curve."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._arrays import Array
from ..._inference.estimates import Estimates
from ..._messages.arguments import check_alpha
from ..options import DisplayUnit, percent_level
from .style import SHADING_ALPHA, LineStyle, grey

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CurveShape = Literal["step", "line", "points"]

# Marks the lines that show estimates, to tell them from guide lines and error bars.
ESTIMATE_GID = "estimate"
_LEGEND_WIDTH = 64
# The last step runs on by this factor, or its band could not be seen.
_LAST_STEP = 1.015
# A time axis runs on past the last time by this factor.
TIME_MARGIN = 1.02
# Each of several panels has this share of the default width of a figure.
_PANEL_WIDTH = 0.8125
_ZERO_WIDTH_SPACE = "\u200b"


def make_panels(
    ax: Axes | Sequence[Axes] | None,
    count: int,
    sharey: bool = True,
    inches: tuple[float, float] | None = None,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and ``count`` axes: the user's ``ax``, or else new ones side by side."""
    if ax is None:
        import matplotlib.pyplot as plt

        width, height = plt.rcParams["figure.figsize"]
        if count > 1:
            width = _PANEL_WIDTH * width * count
        size = inches or (width, height)
        _, ax = plt.subplots(1, count, figsize=size, sharey=sharey, layout="constrained")
    axes = list(np.array(ax, dtype=object).ravel())
    if len(axes) != count:
        raise ValueError(f"The plot needs {count} axes, one for each cause or arm. Pass that many.")
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    figure = axes[0].figure
    if _in_notebook():
        figure._repr_mimebundle_ = partial(_close_when_shown, figure)
    return figure, axes


def _in_notebook() -> bool:
    pyplot = sys.modules.get("matplotlib.pyplot")
    return pyplot is not None and "inline" in pyplot.get_backend()


def _close_when_shown(figure: Figure, **_: object) -> None:
    """A notebook shows a cell's value and then every open figure, so it would show this twice."""
    if _in_notebook():
        sys.modules["matplotlib.pyplot"].close(figure.figure)


def escape_label(label: str) -> str:
    """Keep matplotlib from reading a user's label as mathematics, or hiding it from a legend."""
    escaped = label.replace("$", r"\$")
    return _ZERO_WIDTH_SPACE + escaped if label.startswith("_") else escaped


def label_axes(axis: Axes, x: str, y: str) -> None:
    axis.set_xlabel(escape_label(x))
    axis.set_ylabel(escape_label(y))


def add_legend(
    axis: Axes,
    keys: Sequence[Artist] = (),
    location: str = "best",
    *,
    list_curves: bool = True,
    columns: int = 1,
) -> None:
    """List the labelled curves, and then ``keys`` that explain the other marks."""
    from matplotlib import rcParams, rcParamsDefault

    curves = axis.get_legend_handles_labels()[0] if list_curves else []
    if not curves and not keys:
        return
    # Our choices give way to any that the user has made in rcParams.
    current: Any = rcParams
    default: Any = rcParamsDefault
    preferred: dict[str, Any] = {"frameon": False, "fontsize": "small", "loc": location}
    options = {
        name: value
        for name, value in preferred.items()
        if current[f"legend.{name}"] == default[f"legend.{name}"]
    }
    axis.legend(handles=[*curves, *keys], ncols=columns, **options)


def draw_guide_line(axis: Axes, value: float, *, vertical: bool) -> None:
    draw_line = axis.axvline if vertical else axis.axhline
    draw_line(value, color=grey(), linewidth=0.9, linestyle=":")


def use_log_scale(axis: Axes, *, horizontal: bool) -> None:
    """Make one axis logarithmic, and tick it at round numbers that suit its present range."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    if horizontal:
        axis.set_xscale("log")
        low, high = axis.get_xlim()
    else:
        axis.set_yscale("log")
        low, high = axis.get_ylim()
    ticked = axis.xaxis if horizontal else axis.yaxis
    ticked.set_major_locator(LogLocator(subs=_ticks_in_a_decade(max(high, 1) / min(low, 1))))
    ticked.set_major_formatter(StrMethodFormatter("{x:g}"))
    ticked.set_minor_formatter(NullFormatter())


def _ticks_in_a_decade(fold_range: float) -> tuple[float, ...]:
    if fold_range > 1000:
        return (1,)
    if fold_range > 6:
        return (1, 2, 5)
    if fold_range > 2.5:
        return (1, 1.5, 2, 3, 5, 7)
    return (1, 1.25, 1.5, 2, 4, 6, 8)


def label_favoured_plans(axis: Axes, plans: Sequence[str], null: float) -> None:
    """Say, above the axes, which plans are favoured to the left and the right of ``null``."""
    left_plan, right_plan = plans
    for text, shift, alignment in (
        (f"\u2190 Favours {left_plan}", -6, "right"),
        (f"Favours {right_plan} \u2192", 6, "left"),
    ):
        axis.annotate(
            escape_label(text),
            xy=(null, 1),
            xytext=(shift, 4),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha=alignment,
            fontsize="small",
        )


def centre_on_null(axis: Axes, null: float, *, logarithmic: bool) -> None:
    """Widen the horizontal axis until it is symmetric about ``null``."""
    ends = np.array(axis.get_xlim())
    if logarithmic:
        reach = np.abs(np.log(ends / null)).max()
        axis.set_xlim(null * np.exp(-reach), null * np.exp(reach))
    else:
        reach = np.abs(ends - null).max()
        axis.set_xlim(null - reach, null + reach)


@dataclass(frozen=True)
class PlottedCurve:
    """The numbers that are drawn for one curve.

    Attributes
    ----------
    label : str
        Its name in the legend.
    times, estimate : (times,)
        For a dose-response curve, the doses take the place of the times.
    shape : {"step", "line", "points"}
        Steps and lines have a shaded band, and points have error bars.
    value_at_zero : float or None
        If it is given, the curve is drawn from time 0.
    limits : (times, 2) or None
        The lower and upper confidence limits.
    limits_label : str
        What those are, such as "95% simultaneous band".
    """

    label: str
    times: Array
    estimate: Array
    shape: CurveShape = "step"
    value_at_zero: float | None = None
    limits: Array | None = None
    limits_label: str = ""

    def with_limits(
        self, estimates: Estimates, *, alpha: float, band: bool, shade: bool
    ) -> PlottedCurve:
        """Add the band, or else pointwise intervals. Points get bars even without ``shade``."""
        check_alpha(alpha)
        if not shade and self.shape != "points":
            return self
        if band:
            limits = estimates.band(alpha, estimates.critical_value(alpha))
            kind = "simultaneous band"
        else:
            limits = estimates.interval(alpha)
            kind = "pointwise intervals"
        return replace(self, limits=limits, limits_label=f"{percent_level(alpha)} {kind}")

    def in_display_units(self, unit: DisplayUnit, factor: float = 1) -> PlottedCurve:
        """Convert the times to this ``unit``, and multiply the values by ``factor``."""
        return replace(self.scaled(factor), times=self.times / unit.length)

    def scaled(self, factor: float) -> PlottedCurve:
        return replace(
            self,
            estimate=factor * self.estimate,
            value_at_zero=None if self.value_at_zero is None else factor * self.value_at_zero,
            limits=None if self.limits is None else factor * self.limits,
        )

    def points(self) -> tuple[Array, Array]:
        """Return the times, and the values to draw at them, with NaN for any that is infinite.

        The values have a column for the estimate, and two more if there are limits.
        """
        values = self.estimate[:, None]
        if self.limits is not None:
            values = np.column_stack([values, self.limits])
        values = np.where(np.isfinite(values), values, np.nan)
        if self.value_at_zero is None:
            return self.times, values
        first_row = np.full(values.shape[1], self.value_at_zero)
        return np.append(0, self.times), np.vstack([first_row, values])

    def draw(self, axis: Axes, style: LineStyle, *, time_upward: bool = False) -> None:
        times, values = self.points()
        if self.shape == "step":
            times = np.append(np.repeat(times, 2)[1:], times[-1] * _LAST_STEP)
            values = np.repeat(values, 2, axis=0)
        estimate = values[:, 0]
        limits = values[:, 1:].T
        coordinates = (estimate, times) if time_upward else (times, estimate)

        label = self.label
        if len(label) > _LEGEND_WIDTH:
            label = textwrap.fill(label, _LEGEND_WIDTH)
        line: dict[str, Any] = {"color": style.color, "label": escape_label(label)}
        if self.shape == "points":
            bars: dict[str, Any] = {"xerr" if time_upward else "yerr": np.abs(limits - estimate)}
            axis.errorbar(*coordinates, **bars, fmt="none", capsize=3, color=style.color)
            axis.plot(*coordinates, marker=style.marker, linestyle="None", gid=ESTIMATE_GID, **line)
            return
        if self.limits is not None:
            lower, upper = limits
            fill = axis.fill_betweenx if time_upward else axis.fill_between
            fill(times, lower, upper, color=style.color, alpha=SHADING_ALPHA, linewidth=0)
        axis.plot(*coordinates, linestyle=style.linestyle, gid=ESTIMATE_GID, **line)

    def legend_keys(self) -> list[Artist]:
        """Return the key that explains the shading or the error bars, if there are any."""
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        if self.limits is None:
            return []
        label = self.limits_label
        if self.shape == "points":
            return [Line2D([], [], color=grey(), marker="|", markersize=10, ls="", label=label)]
        return [Patch(color=grey(), alpha=0.25, linewidth=0, label=label)]


def count_curves(axis: Axes) -> int:
    """Count the curves of estimates that are already on some axes."""
    return sum(line.get_gid() == ESTIMATE_GID for line in axis.lines)
