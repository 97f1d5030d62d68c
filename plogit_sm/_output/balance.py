"""A love plot of standardised differences, and the overlap of propensities."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .canvas import label_axes, legend, literal, null_line
from .look import grey, pens

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The usual bound on a standardised difference that is too small to matter.
_BALANCED = 0.1
_BINS = 40


def draw_love(axis: "Axes", differences: pd.DataFrame, colors: list[Any] | None) -> None:
    """Draw a row for each covariate, with the worst before weighting at the top."""
    # A factor's two levels tie, and rounding error must not order them.
    sizes = differences.abs().sort_values(
        "before", na_position="first", kind="stable", key=lambda own: own.round(10)
    )
    rows = np.arange(len(sizes))
    axis.hlines(rows, 0, sizes.max(axis=1), color=grey(), linewidth=0.5, alpha=0.4)
    for stage, pen in zip(sizes.columns, pens(axis, sizes.shape[1], colors), strict=True):
        look: dict[str, Any] = {"marker": pen.marker, "color": pen.color, "linestyle": "None"}
        look |= {"markerfacecolor": "none"} if stage == "before" else {}
        axis.plot(
            sizes[stage], rows, label=f"{stage.capitalize()} weighting", clip_on=False, **look
        )
    null_line(axis, _BALANCED, upright=True)
    axis.set_yticks(rows, list(map(literal, sizes.index)))
    axis.set_ylim(-0.7, len(rows) - 0.3)
    axis.set_xlim(0, 1.08 * max(float(np.nan_to_num(sizes.to_numpy(), posinf=0).max()), 0.2))
    axis.set_xlabel("Absolute standardised mean difference")
    legend(axis, [], "lower right")


def overlap_edges(lowest: float, highest: float) -> Array:
    """Return bins that hold these propensities. Rare choices would fill one end of a whole axis."""
    low = 0 if lowest < 0.6 else 1 - 1.05 * (1 - lowest)
    return np.linspace(low, 1 if highest > 0.4 else 1.05 * highest, _BINS + 1)


def draw_overlap(
    axis: "Axes",
    arms: Sequence[tuple[str, Array]],
    edges: Array,
    labels: tuple[str, str],
    colors: list[Any] | None,
) -> None:
    """Draw each arm's weight in each bin of the propensity, as a share of the arm."""
    for (name, masses), pen in zip(arms, pens(axis, len(arms), colors), strict=True):
        if masses.any():
            shares = 100 * masses / masses.sum()
            axis.stairs(shares, edges, fill=True, color=pen.color, alpha=0.16)
            axis.stairs(shares, edges, color=pen.color, linestyle=pen.line, label=literal(name))
    label_axes(axis, labels[0], "Share of the arm (%)")
    axis.set_title(literal(labels[1]))
    axis.set_xlim(edges[0], edges[-1])
    axis.set_ymargin(0.15)
    legend(axis, [])
