"""Plots of estimates: several plans' risks, one curve or contrast, and risk against a dose.

A twister plot is a contrast turned on its side, with time running upward.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array
from ..._estimands.curve_values import CurveValues
from ..._estimands.labels import EstimandLabels
from ..._inference.estimates import Estimates
from .axes import (
    TIME_MARGIN,
    add_legend,
    centre_on_null,
    draw_guide_line,
    escape_label,
    label_axes,
    label_favoured_plans,
    use_log_scale,
)
from .plotted_curve import CurveShape, PlottedCurve, count_curves
from .style import next_styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Up to this many chosen times, or doses, are drawn as points with error bars.
_FEW_TIMES = 12
_FEW_DOSES = 3
# Plans' points are set this far apart, as a share of the follow-up, so that their bars all show.
_POINT_SPACING = 0.012
# A label of more characters than this would not fit along the vertical axis.
_LONGEST_LABEL = 50
# These are shares of the height of the axes.
_HEADROOM = 0.12
_RUG_HEIGHT = 0.015
_CORNER = 0.25
# A ratio's axis covers the band only after this share of the follow-up. It then has a margin at
# each end, which is a share of its span or of the smallest span.
_EARLY_FOLLOW_UP = 1 / 5
_RATIO_MARGIN = 0.08
_SMALLEST_RATIO_SPAN = 0.2


def curve_over_time(values: CurveValues, estimates: Estimates, label: str) -> PlottedCurve:
    """Decide how to draw a curve, whose ``estimates`` are in ascending order of time."""
    labels = values.labels
    times = np.unique(values.times[values.curve_rows])
    shape: CurveShape = "line" if labels.measure == "rmst" else "step"
    if not values.has_default_times and len(times) <= _FEW_TIMES:
        shape = "points"
    # A ratio is 0 / 0 at time 0, and a curve made by arithmetic (with a title) may hold one.
    value_at_zero = None
    if values.has_default_times and labels.contrast != "ratio" and labels.title is None:
        is_survival = labels.measure == "survival" and labels.contrast is None
        value_at_zero = float(estimates.reported(1.0 if is_survival else 0.0))
    return PlottedCurve(label, times, estimates.estimate, shape=shape, value_at_zero=value_at_zero)


def curve_over_doses(doses: Array, risks: Array, label: str) -> PlottedCurve:
    return PlottedCurve(label, doses, risks, shape="points" if len(doses) <= _FEW_DOSES else "line")


def draw_risk_curves(
    axis: Axes,
    curves: list[PlottedCurve],
    labels: tuple[str, str, str | None],
    colors: list[Any] | None,
    at_risk: Callable[[Array], Array] | None,
    top: float | None,
    at_risk_heading: str,
) -> None:
    """Draw the risk or the survival under each of several plans.

    Parameters
    ----------
    curves : list of PlottedCurve
        One for each plan.
    labels : (str, str, str or None)
        Those of the time axis and of the vertical axis, and any title.
    at_risk : callable or None
        Takes some times, and returns the numbers at risk: (plans, times).
    top : float or None
        For survival, the value at which it starts: 1 or 100. None for risks.
    at_risk_heading : str
        It says what the numbers at risk count.
    """
    from .at_risk import NumbersAtRisk

    time_label, value_label, title = labels
    styles = next_styles(axis, len(curves), colors)
    for number, (curve, style) in enumerate(zip(curves, styles, strict=True)):
        if curve.shape == "points":
            shift = _POINT_SPACING * curve.times[-1] * (number - (len(curves) - 1) / 2)
            curve = replace(curve, times=curve.times + shift)
        curve.draw(axis, style)
    label_axes(axis, time_label, value_label)
    if title is not None:
        axis.set_title(escape_label(title))
    last_time = max(curve.times[-1] for curve in curves)
    axis.set_xlim(0, last_time * TIME_MARGIN)
    if top is None:
        # Panels may share this axis, so it stays free to grow.
        axis.set_ymargin(_HEADROOM)
        axis.set_ylim(bottom=0, auto=None)
        add_legend(axis, curves[0].legend_keys(), "upper left")
    else:
        axis.set_ylim(0, 1.02 * top)
        add_legend(axis, curves[0].legend_keys())
    if at_risk is not None:
        NumbersAtRisk(
            axis,
            heading=at_risk_heading,
            names=[curve.label for curve in curves],
            colors=[style.color for style in styles],
            count_at_risk=at_risk,
            last_time=last_time,
        )


@dataclass(frozen=True)
class NullLine:
    """The line of no effect on a contrast's plot, and what it implies for the axis.

    Attributes
    ----------
    value : float
        The contrast's value under no effect, in the plotted units.
    favoured_plans : list of str or None
        The plans that lower and higher values favour, if that is clear.
    logarithmic : bool
        True for a ratio, unless it was negated or shifted.
    is_supported : (times,) bool, or None
        For a ratio, the times that rest on enough data to set the range of the axis.
    """

    value: float
    favoured_plans: list[str] | None
    logarithmic: bool
    is_supported: Array | None

    @classmethod
    def of_contrast(
        cls,
        estimates: Estimates,
        labels: EstimandLabels,
        *,
        plans: list[str],
        factor: float,
        is_supported: Array,
    ) -> NullLine | None:
        """Return None unless the curve is a contrast. It will be plotted times ``factor``."""
        if estimates.null_value is None or labels.contrast == "sum":
            return None
        favoured_plans = None
        if labels.title is None and estimates.null_value in (0, 1):
            # The RMST of one cause is the time lost to it.
            is_time_alive = labels.measure == "rmst" and not labels.cause
            more_is_better = labels.measure == "survival" or is_time_alive
            higher_favours_first = more_is_better == (estimates.factor > 0)
            favoured_plans = plans[::-1] if higher_favours_first else plans
        is_ratio = estimates.kind == "ratio"
        return cls(
            value=float(estimates.reported(estimates.null_value)) * factor,
            favoured_plans=favoured_plans,
            logarithmic=is_ratio and estimates.factor > 0 and not estimates.shift,
            is_supported=is_supported if is_ratio else None,
        )


def draw_curve(
    axis: Axes,
    curve: PlottedCurve,
    *,
    time_label: str,
    value_label: str,
    colors: list[Any] | None,
    null: NullLine | None,
    twister: bool,
) -> None:
    """Draw one curve, beside any that are on the axes already."""
    n_drawn = count_curves(axis)
    earlier_range = axis.get_xlim() if twister else axis.get_ylim()
    is_autoscaled = axis.get_autoscalex_on() if twister else axis.get_autoscaley_on()

    (style,) = next_styles(axis, 1, colors, n_drawn)
    curve.draw(axis, style, time_upward=twister)
    if twister:
        label_axes(axis, value_label, time_label)
        axis.set_ylim(0, TIME_MARGIN * axis.dataLim.y1)
    else:
        label_axes(axis, time_label, textwrap.fill(value_label, _LONGEST_LABEL))
        axis.set_xlim(0, TIME_MARGIN * axis.dataLim.x1)

    if null is not None:
        # On empty axes, a range that is not automatic was set by the user, and is left alone.
        ratio_range = None
        if null.is_supported is not None and (n_drawn or is_autoscaled):
            ratio_range = _ratio_range(curve, null, earlier_range if n_drawn else ())
        _scale_around_null(axis, null, ratio_range, twister)

    if twister and null is not None and null.favoured_plans is not None and not n_drawn:
        # The labels at the top name the plans, so the legend needs only a narrow key.
        label_favoured_plans(axis, null.favoured_plans, null.value)
        keys = curve.legend_keys()
        for key in keys:
            key.set_label("\n".join(str(key.get_label()).rsplit(" ", 1)))
        add_legend(axis, keys, _emptiest_corner(axis, curve), list_curves=False)
    else:
        add_legend(axis, curve.legend_keys())


def _emptiest_corner(axis: Axes, curve: PlottedCurve) -> str:
    """Find the corner of a twister plot that its band leaves the most room in."""
    times, values = curve.points()
    to_shares = axis.transData + axis.transAxes.inverted()
    points = np.column_stack([values.ravel(), times.repeat(values.shape[1])])
    across, up = to_shares.transform(points[np.isfinite(points[:, 0])]).T
    room = {}
    for height, is_there in {"upper": up > 1 - _CORNER, "lower": up < _CORNER}.items():
        room[f"{height} right"] = 1 - across[is_there].max(initial=0.5)
        room[f"{height} left"] = across[is_there].min(initial=0.5)
    return max(room, key=room.__getitem__)


def _scale_around_null(
    axis: Axes, null: NullLine, ratio_range: tuple[float, float] | None, twister: bool
) -> None:
    """Draw the null line, and set the scale and the range of the contrast's axis."""
    set_scale = axis.set_xscale if twister else axis.set_yscale
    set_range = axis.set_xlim if twister else axis.set_ylim
    draw_guide_line(axis, null.value, vertical=twister)
    if null.logarithmic:
        set_scale("log")
    if ratio_range is not None:
        set_range(*ratio_range)
    if twister:
        if null.is_supported is None:
            axis.autoscale(axis="x")
        centre_on_null(axis, null.value, logarithmic=null.logarithmic)
    if null.logarithmic:
        # The ticks depend on the final range.
        use_log_scale(axis, horizontal=twister)


def _ratio_range(
    curve: PlottedCurve, null: NullLine, earlier_range: Sequence[float]
) -> tuple[float, float]:
    """Return a range for a ratio's axis, which also holds the ``earlier_range``.

    The first few events give ratios and limits so extreme that they would flatten the rest. So the
    range holds the estimates only at the supported times, and the limits only at the later ones.
    """
    assert null.is_supported is not None
    times, values = replace(curve, value_at_zero=None).points()
    if curve.shape == "points":
        must_show = values.ravel()
    else:
        supported = null.is_supported if null.is_supported.any() else times >= np.median(times)
        end_of_early_times = min(times[-1] * _EARLY_FOLLOW_UP, times[supported][-1])
        later = supported & (times >= end_of_early_times)
        must_show = np.append(values[supported, 0], values[later])
    must_show = np.append(must_show, null.value)

    if null.logarithmic:
        ends = np.exp(_range_with_margins(np.log(must_show[must_show > 0])))
        earlier_range = [end for end in earlier_range if end > 0]
    else:
        ends = _range_with_margins(must_show[~np.isnan(must_show)])
    candidates = [*ends, *earlier_range]
    return min(candidates), max(candidates)


def _range_with_margins(values: Array) -> Array:
    margin = _RATIO_MARGIN * max(np.ptp(values), _SMALLEST_RATIO_SPAN)
    return np.array([values.min() - margin, values.max() + margin])


def draw_dose_response(
    axis: Axes,
    curve: PlottedCurve,
    *,
    dose_label: str,
    risk_label: str,
    colors: list[Any] | None,
    observed_doses: Array,
) -> None:
    """Draw the risk against the dose, over a rug of the doses in the data."""
    (style,) = next_styles(axis, 1, colors, count_curves(axis))
    curve.draw(axis, style)
    lowest, highest = curve.times[[0, -1]]
    rug = observed_doses[(observed_doses >= lowest) & (observed_doses <= highest)]
    axis.plot(
        rug,
        np.full(len(rug), _RUG_HEIGHT),
        transform=axis.get_xaxis_transform(),
        marker="|",
        linestyle="None",
        alpha=0.5,
        color=style.color,
    )
    label_axes(axis, dose_label, risk_label)
    axis.set_ymargin(_HEADROOM)
    axis.autoscale(axis="y")
    axis.set_ylim(bottom=0, auto=None)
    add_legend(axis, curve.legend_keys())
