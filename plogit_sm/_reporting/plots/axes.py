"""What all the plots share: a figure with its labels, legend and scales."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .style import grey

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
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


def label_favoured_plans(
    axis: Axes, plans: Sequence[str], null: float, *, below: float | None = None
) -> None:
    """Say which plans are favoured to the left and the right of ``null``.

    The labels are above the axes, or else that many points ``below`` them.
    """
    left_plan, right_plan = plans
    for text, shift, alignment in (
        (f"\u2190 Favours {left_plan}", -6, "right"),
        (f"Favours {right_plan} \u2192", 6, "left"),
    ):
        axis.annotate(
            escape_label(text),
            xy=(null, 1 if below is None else 0),
            xytext=(shift, 4 if below is None else -below),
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
