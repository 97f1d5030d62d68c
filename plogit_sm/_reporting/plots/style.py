"""Chooses the colours, line styles and markers of curves, within the user's matplotlib style."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colour-blind-safe palette. Line styles keep curves apart in greyscale.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINESTYLES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "D", "^")
# The opacity of a shaded band or histogram.
SHADING_ALPHA = 0.16


@dataclass(frozen=True)
class LineStyle:
    """The ``color``, ``linestyle`` and ``marker`` of one curve, in matplotlib's terms."""

    color: Any
    linestyle: Any
    marker: str


def next_styles(
    axis: Axes, count: int, colors: list[Any] | None = None, n_drawn: int = 0
) -> list[LineStyle]:
    """Return styles for ``count`` more curves, on axes that already have ``n_drawn``.

    The user's ``colors`` come first, then any property cycle that they have set. Our palette and
    line styles replace only matplotlib's defaults.
    """
    from matplotlib import rcParams, rcParamsDefault

    cycle = rcParams["axes.prop_cycle"]
    is_default_cycle = cycle == rcParamsDefault["axes.prop_cycle"]
    default_colors = cycle.by_key()["color"] if is_default_cycle else []
    # Drawing empty lines is the only public way to advance the axes' cycle and read it.
    probes = [axis.plot([], [])[0] for _ in range(count)]
    user_sets_linestyles = "linestyle" in cycle.keys or any(
        probe.get_linestyle() != "-" for probe in probes
    )
    styles = []
    for number, probe in enumerate(probes):
        color = probe.get_color()
        if colors is not None:
            color = colors[number]
        elif isinstance(color, str | tuple) and color in default_colors:
            color = _PALETTE[default_colors.index(color) % len(_PALETTE)]
        position = (n_drawn + number) % len(_LINESTYLES)
        linestyle = probe.get_linestyle() if user_sets_linestyles else _LINESTYLES[position]
        styles.append(LineStyle(color, linestyle, _MARKERS[position]))
        probe.remove()
    return styles


def grey() -> tuple[float, float, float]:
    """Return the colour of guide lines and legend keys: a grey that suits light and dark styles."""
    from matplotlib import rcParams
    from matplotlib.colors import to_rgb

    red, green, blue = (0.3 * channel + 0.35 for channel in to_rgb(rcParams["text.color"]))
    return red, green, blue


def small_font_size() -> float:
    """Return the size in points of the text beside and beneath a plot."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size="small").get_size_in_points()
