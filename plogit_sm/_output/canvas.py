"""What all the plots share: axes, colours, labels and the drawing of one curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.messages import text
from .._engine.arrays import Array
from .._types import PlanLabels

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe palette. Line styles keep curves apart in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
GREY = "0.35"


@dataclass(frozen=True)
class Trace:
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


def plan_names(labels: PlanLabels, defaults: list[str], levels: list[str] | None) -> list[str]:
    """Name plans by the user's labels: a dict by level for a column, otherwise a list."""
    if labels is None:
        return defaults
    if levels is not None:
        # Risk plots and contrasts order a column's levels oppositely, so a list could mislead.
        named = {text(k): str(v) for k, v in labels.items()} if isinstance(labels, Mapping) else {}
        if not named.keys() >= set(levels):
            raise ValueError(f"labels must be a dict with a name for each of {', '.join(levels)}.")
        return [named[level] for level in levels]
    names = [labels] if isinstance(labels, str) else list(map(str, labels))
    if isinstance(labels, Mapping) or len(names) != len(defaults):
        raise ValueError(f"labels must be a list with a name for each of {'; '.join(defaults)}.")
    return names


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def literal(label: str) -> str:
    """Keep matplotlib from reading a user's label as mathematics, or hiding it from a legend."""
    return ("\u200b" if label.startswith("_") else "") + label.replace("$", r"\$")


def panels(ax: "Axes | Sequence[Axes] | None", count: int) -> "tuple[Figure, list[Axes]]":
    """Return a figure and ``count`` axes: the user's, or new ones side by side."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (6.4 if count == 1 else 5.2 * count, 4.8)
        ax = plt.subplots(1, count, figsize=size, sharey=True, layout="constrained")[1]
    axes = list(np.array(ax, dtype=object).ravel())
    if len(axes) != count:
        raise ValueError(f"The plot needs {count} axes, one for each cause or arm. Pass that many.")
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return axes[0].figure, axes


def label_axes(axis: "Axes", x: str, y: str) -> None:
    axis.set_xlabel(literal(x))
    axis.set_ylabel(literal(y))


def draw(axis: "Axes", trace: Trace, number: int, upward: bool = False) -> None:
    """Draw a trace and its limits in the style with this number; time may run ``upward``."""
    times, values = trace.path()
    look: dict[str, Any] = {
        "color": colour(number),
        "label": literal(trace.label),
        "gid": "estimate",
    }
    if trace.style == "points":
        errors = {"xerr" if upward else "yerr": np.abs(values[:, 1:] - values[:, :1]).T}
        points = (values[:, 0], times) if upward else (times, values[:, 0])
        axis.errorbar(*points, **errors, fmt="none", capsize=3, color=colour(number))
        axis.plot(*points, "osD^"[number % 4], **look)
        return
    if trace.style == "step":
        # The last step gets a little width, or its limits could not be seen.
        times = np.append(np.repeat(times, 2)[1:], times[-1] * 1.015)
        values = np.repeat(values, 2, axis=0)
    shade = axis.fill_betweenx if upward else axis.fill_between
    shade(times, values[:, 1], values[:, 2], color=colour(number), alpha=0.18, linewidth=0)
    points = (values[:, 0], times) if upward else (times, values[:, 0])
    axis.plot(*points, linestyle=_LINES[number % len(_LINES)], linewidth=1.6, **look)


def legend(
    axis: "Axes", keys: "Sequence[Artist]", location: Any = "best", curves: bool = True
) -> None:
    """Show the labelled curves, then ``keys`` that explain the marks."""
    handles = axis.get_legend_handles_labels()[0] if curves else []
    axis.legend(handles=[*handles, *keys], loc=location, frameon=False, fontsize="small")
