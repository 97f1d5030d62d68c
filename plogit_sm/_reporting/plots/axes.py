"""What all the plots share: axes, labels and the drawing of one curve."""

import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array
from ..options import DisplayUnit, LineStyle, grey

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABEL_WIDTH = 64


@dataclass(frozen=True)
class PlottedCurve:
    """A curve, with ``limits`` as times x 2 and what they mean. ``origin`` is its value at 0."""

    label: str
    times: Array
    estimate: Array
    limits: Array | None = None
    meaning: str = ""
    style: str = "step"
    origin: float | None = None

    def path(self) -> tuple[Array, Array]:
        """Return times, and the estimate and any limits as columns, from the origin on."""
        values = self.estimate[:, None]
        if self.limits is not None:
            values = np.column_stack([values, self.limits])
        values = np.where(np.isfinite(values), values, np.nan)
        if self.origin is None:
            return self.times, values
        return np.append(0, self.times), np.vstack([np.full(values.shape[1], self.origin), values])

    def in_display_units(self, clock: DisplayUnit, factor: float = 1) -> "PlottedCurve":
        return replace(
            self,
            times=self.times / clock.length,
            estimate=factor * self.estimate,
            limits=None if self.limits is None else factor * self.limits,
            origin=self.origin and factor * self.origin,
        )


def literal(label: str) -> str:
    """Keep matplotlib from reading a user's label as mathematics, or hiding it from a legend."""
    return ("\u200b" if label.startswith("_") else "") + label.replace("$", r"\$")


def make_panels(
    ax: "Axes | Sequence[Axes] | None",
    count: int,
    sharey: bool = True,
    inches: tuple[float, float] | None = None,
) -> "tuple[Figure, list[Axes]]":
    """Return a figure and ``count`` axes: the user's, or new ones side by side."""
    if ax is None:
        import matplotlib.pyplot as plt

        width, height = plt.rcParams["figure.figsize"]
        size = inches or (width if count == 1 else 0.8125 * width * count, height)
        ax = plt.subplots(1, count, figsize=size, sharey=sharey, layout="constrained")[1]
    axes = list(np.array(ax, dtype=object).ravel())
    if len(axes) != count:
        raise ValueError(f"The plot needs {count} axes, one for each cause or arm. Pass that many.")
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    figure = axes[0].figure
    if "inline" in _backend():
        figure._repr_mimebundle_ = partial(_shown_once, figure)
    return figure, axes


def _backend() -> str:
    pyplot = sys.modules.get("matplotlib.pyplot")
    return "" if pyplot is None else pyplot.get_backend()


def _shown_once(figure: "Figure", **_: object) -> None:
    """A notebook shows a cell's value, and then every open figure. So close one that it shows."""
    if "inline" in _backend():
        sys.modules["matplotlib.pyplot"].close(figure.figure)


def label_axes(axis: "Axes", x: str, y: str) -> None:
    axis.set_xlabel(literal(x))
    axis.set_ylabel(literal(y))


def draw(axis: "Axes", trace: PlottedCurve, pen: LineStyle, upward: bool = False) -> None:
    """Draw a trace and its limits; time may run ``upward``."""
    times, values = trace.path()
    label = literal(
        textwrap.fill(trace.label, _LABEL_WIDTH) if len(trace.label) > _LABEL_WIDTH else trace.label
    )
    look: dict[str, Any] = {"color": pen.color, "label": label, "gid": "estimate"}
    if trace.style == "points":
        errors = {"xerr" if upward else "yerr": np.abs(values[:, 1:] - values[:, :1]).T}
        points = (values[:, 0], times) if upward else (times, values[:, 0])
        axis.errorbar(*points, **errors, fmt="none", capsize=3, color=pen.color)
        axis.plot(*points, marker=pen.marker, linestyle="None", **look)
        return
    if trace.style == "step":
        # The last step gets a little width, or its limits could not be seen.
        times = np.append(np.repeat(times, 2)[1:], times[-1] * 1.015)
        values = np.repeat(values, 2, axis=0)
    if trace.limits is not None:
        shade = axis.fill_betweenx if upward else axis.fill_between
        shade(times, values[:, 1], values[:, 2], color=pen.color, alpha=0.16, linewidth=0)
    points = (values[:, 0], times) if upward else (times, values[:, 0])
    axis.plot(*points, linestyle=pen.line, **look)


def limits_key(trace: PlottedCurve) -> "list[Artist]":
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if trace.limits is None:
        return []
    if trace.style == "points":
        return [Line2D([], [], color=grey(), marker="|", markersize=10, ls="", label=trace.meaning)]
    return [Patch(color=grey(), alpha=0.25, linewidth=0, label=trace.meaning)]


def legend(
    axis: "Axes",
    keys: "Sequence[Artist]",
    location: Any = "best",
    curves: bool = True,
    columns: int = 1,
) -> None:
    """Show the labelled curves, then ``keys`` that explain the marks."""
    from matplotlib import rcParams, rcParamsDefault

    ours: dict[str, Any] = {"frameon": False, "fontsize": "small", "loc": location}
    settings: Any = rcParams, rcParamsDefault
    look = {
        k: v for k, v in ours.items() if settings[0][f"legend.{k}"] == settings[1][f"legend.{k}"]
    }
    if handles := [*(axis.get_legend_handles_labels()[0] if curves else []), *keys]:
        axis.legend(handles=handles, ncols=columns, **look)


def null_line(axis: "Axes", value: float, upright: bool) -> None:
    (axis.axvline if upright else axis.axhline)(value, color=grey(), linewidth=0.9, linestyle=":")


def log_axis(axis: "Axes", horizontal: bool) -> None:
    """Tick a log axis at round numbers, as many as suit its present range."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    (axis.set_xscale if horizontal else axis.set_yscale)("log")
    low, high = axis.get_xlim() if horizontal else axis.get_ylim()
    span = max(high, 1) / min(low, 1)
    multiples = (1.0,) if span > 1000 else (1.0, 2.0, 5.0) if span > 6 else (1, 1.5, 2, 3, 5, 7)
    own = axis.xaxis if horizontal else axis.yaxis
    own.set_major_locator(LogLocator(subs=multiples if span > 2.5 else (1, 1.25, 1.5, 2, 4, 6, 8)))
    own.set_major_formatter(StrMethodFormatter("{x:g}"))
    own.set_minor_formatter(NullFormatter())


def favours(axis: "Axes", sides: Sequence[str], null: float) -> None:
    """Say, above the axes, which plans the values below and above the ``null`` favour."""
    texts = (f"\u2190 Favours {sides[0]}", f"Favours {sides[1]} \u2192")
    for words, shift, side in zip(texts, (-6, 6), ("right", "left"), strict=True):
        axis.annotate(
            literal(words),
            (null, 1),
            (shift, 4),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha=side,
            fontsize="small",
        )


def centre(axis: "Axes", null: float, logarithmic: bool) -> None:
    limits = np.array(axis.get_xlim())
    reach = np.abs(np.log(limits / null) if logarithmic else limits - null).max() * np.array(
        [-1, 1]
    )
    axis.set_xlim(null * np.exp(reach) if logarithmic else null + reach)
