"""One curve with its confidence interval or band, as it is drawn."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._arrays import Array
from ..._inference.estimates import Estimates
from ..._messages.arguments import check_alpha
from ..options import DisplayUnit, percent_level
from .axes import escape_label
from .style import SHADING_ALPHA, LineStyle, grey

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

CurveShape = Literal["step", "line", "points"]

# Marks the lines that show estimates, to tell them from guide lines and error bars.
ESTIMATE_GID = "estimate"
_LEGEND_WIDTH = 64
# The last step runs on by this factor, or its band could not be seen.
_LAST_STEP = 1.015
# How the error bars of the outer and of the inner limits are drawn.
_BARS: tuple[dict[str, Any], ...] = ({"capsize": 3}, {"elinewidth": 3.5})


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
    inner_limits, inner_label
        The same for pointwise intervals that are drawn inside a band.
    """

    label: str
    times: Array
    estimate: Array
    shape: CurveShape = "step"
    value_at_zero: float | None = None
    limits: Array | None = None
    limits_label: str = ""
    inner_limits: Array | None = None
    inner_label: str = ""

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

    def with_inner_intervals(self, estimates: Estimates, alpha: float) -> PlottedCurve:
        """Add the pointwise intervals, which tables report, unless they are the band itself."""
        intervals = estimates.interval(alpha)
        if self.limits is None or np.array_equal(self.limits, intervals, equal_nan=True):
            return self
        label = f"{percent_level(alpha)} pointwise intervals"
        return replace(self, inner_limits=intervals, inner_label=label)

    def in_display_units(self, unit: DisplayUnit, factor: float = 1) -> PlottedCurve:
        """Convert the times to this ``unit``, and multiply the values by ``factor``."""
        return replace(self.scaled(factor), times=self.times / unit.length)

    def scaled(self, factor: float) -> PlottedCurve:
        return replace(
            self,
            estimate=factor * self.estimate,
            value_at_zero=None if self.value_at_zero is None else factor * self.value_at_zero,
            limits=None if self.limits is None else factor * self.limits,
            inner_limits=None if self.inner_limits is None else factor * self.inner_limits,
        )

    def points(self) -> tuple[Array, Array]:
        """Return the times, and the values to draw at them, with NaN for any that is infinite.

        The values have a column for the estimate, and two more for each pair of limits.
        """
        pairs = [limits for limits in (self.limits, self.inner_limits) if limits is not None]
        values = np.column_stack([self.estimate, *pairs])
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
        # The outer limits come first, and then any inner ones: (pairs, 2, times).
        limits = values[:, 1:].T.reshape(-1, 2, len(times))
        coordinates = (estimate, times) if time_upward else (times, estimate)

        label = self.label
        if len(label) > _LEGEND_WIDTH:
            label = textwrap.fill(label, _LEGEND_WIDTH)
        line: dict[str, Any] = {"color": style.color, "label": escape_label(label)}
        if self.shape == "points":
            for pair, pen in zip(limits, _BARS, strict=False):
                bars = {"xerr" if time_upward else "yerr": np.abs(pair - estimate), **pen}
                axis.errorbar(*coordinates, **bars, fmt="none", color=style.color)
            axis.plot(*coordinates, marker=style.marker, linestyle="None", gid=ESTIMATE_GID, **line)
            return
        fill = axis.fill_betweenx if time_upward else axis.fill_between
        # The inner limits are shaded twice, and so are darker.
        for lower, upper in limits:
            fill(times, lower, upper, color=style.color, alpha=SHADING_ALPHA, linewidth=0)
        axis.plot(*coordinates, linestyle=style.linestyle, gid=ESTIMATE_GID, **line)

    def legend_keys(self) -> list[Artist]:
        """Return the keys that explain the shading or the error bars, if there are any."""
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        labels = [label for label in (self.limits_label, self.inner_label) if label]
        if self.shape == "points":
            return [
                Line2D([], [], color=grey(), marker="|", ms=10, mew=width, ls="", label=label)
                for label, width in zip(labels, (1, 3), strict=False)
            ]
        return [
            Patch(color=grey(), alpha=alpha, linewidth=0, label=label)
            for label, alpha in zip(labels, (0.25, 0.5), strict=False)
        ]


def count_curves(axis: Axes) -> int:
    """Count the curves of estimates that are already on some axes."""
    return sum(line.get_gid() == ESTIMATE_GID for line in axis.lines)
