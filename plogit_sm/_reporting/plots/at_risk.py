"""The table of numbers at risk beneath a time axis, which follows the axis's ticks.

This module subclasses matplotlib's classes, so import it only when about to draw.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.ticker import AutoLocator

from ..._arrays import Array
from ..._data.follow_up.grid import END_SLACK
from .axes import TIME_MARGIN, escape_label
from .style import small_font_size

# The room, in points, that the tick marks and the padding of their labels take beneath the axis.
_AXIS_PADDING = 11
# These are multiples of the size of the font.
_LINE_HEIGHT = 1.2
_FIRST_ROW = 1.1
_ROW_SPACING = 1.55
_NAME_GAP = 0.75
_HALF_DIGIT = 0.36
_CHARACTER_WIDTH = 0.6
_USUAL_HEADING = "At risk"


class _FollowUpLocator(AutoLocator):
    """Matplotlib's usual ticks, less any that are out of sight or just past the last time."""

    def __init__(self, last_time: float) -> None:
        super().__init__()
        self.set_params(steps=[1, 2, 5, 10])
        self.last_time = last_time

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = _visible(np.array(super().tick_values(vmin, vmax)), (vmin, vmax))
        after_last_time = ticks > self.last_time * (1 + END_SLACK)
        in_margin = after_last_time & (ticks <= self.last_time * TIME_MARGIN)
        return ticks[~in_margin]


def _visible(ticks: Array, view: tuple[float, float]) -> Array:
    rounding = 1e-9 * abs(view[1] - view[0])
    return ticks[(ticks >= min(view) - rounding) & (ticks <= max(view) + rounding)]


class NumbersAtRisk(Artist):
    """An invisible artist that keeps the numbers at risk in step with the ticks.

    It adds itself to the figure, to be drawn before everything else. Each time, it checks whether
    the ticks have changed, and if so writes the numbers again as annotations of the axes.

    Attributes
    ----------
    host : Axes
    heading : str
    names, colors : list
        The name and the colour of each plan.
    count_at_risk : callable
        Takes some times, and returns the numbers at risk, with NaN where unknown: (plans, times).
    ticks : list of float or None
        The times for which the numbers were last written.
    annotations : list of Annotation
        What was written then.
    """

    def __init__(
        self,
        axis: Axes,
        *,
        heading: str,
        names: list[str],
        colors: list[Any],
        count_at_risk: Callable[[Array], Array],
        last_time: float,
    ) -> None:
        super().__init__()
        self.host = axis
        self.heading = heading
        self.names = names
        self.colors = colors
        self.count_at_risk = count_at_risk
        self.ticks: list[float] | None = None
        self.annotations: list[Annotation] = []
        if type(axis.xaxis.get_major_locator()) is AutoLocator:
            axis.xaxis.set_major_locator(_FollowUpLocator(last_time))
        self.set_zorder(-np.inf)
        self.set_in_layout(False)
        axis.figure.add_artist(self)
        self._refresh()

    def draw(self, renderer: Any) -> None:
        self._refresh()

    def _refresh(self) -> None:
        ticks = _visible(np.asarray(self.host.get_xticks(), dtype=float), self.host.get_xlim())
        # A user who has cleared the axes, or removed our text, does not want it back.
        was_removed = not set(self.host.texts).issuperset(self.annotations)
        if ticks.tolist() == self.ticks or was_removed:
            return
        for annotation in self.annotations:
            annotation.remove()
        self.annotations = []
        self.ticks = ticks.tolist()
        self._write_table(ticks)

    def _write_table(self, ticks: Array) -> None:
        counts = self.count_at_risk(ticks)
        # The first counts are centred on the edge of the axes, and the names must clear them.
        n_digits = len(f"{np.nan_to_num(counts[:, :1]).max(initial=0):,.0f}")
        name_shift = -_NAME_GAP - _HALF_DIGIT * n_digits
        # A long heading runs on above the counts, and so takes no more room on the left.
        longest_name = max(len(_USUAL_HEADING), *map(len, self.names))
        overhang = _CHARACTER_WIDTH * max(len(self.heading) - longest_name, 0)
        self._write(self.heading, row=0, shift=name_shift + overhang, ha="right", fontweight="bold")
        plans = zip(self.names, self.colors, counts, strict=True)
        for row, (name, color, plan_counts) in enumerate(plans, start=1):
            self._write(escape_label(name), row=row, shift=name_shift, ha="right", color=color)
            for tick, count in zip(ticks, plan_counts, strict=True):
                if not np.isnan(count):
                    self._write(f"{count:,.0f}", row=row, tick=tick, ha="center")

    def _write(
        self, text: str, *, row: int, tick: float | None = None, shift: float = 0, **options: Any
    ) -> None:
        """Write under a ``tick``, or else ``shift`` font sizes from the left of the axes."""
        font_size = small_font_size()
        depth = self._axis_depth() + font_size * (_FIRST_ROW + _ROW_SPACING * row)
        annotation = self.host.annotate(
            text,
            xy=(tick or 0, 0),
            xytext=(shift * font_size, -depth),
            xycoords=("axes fraction" if tick is None else "data", "axes fraction"),
            textcoords="offset points",
            annotation_clip=tick is not None,
            fontsize=font_size,
            va="center",
            **options,
        )
        self.annotations.append(annotation)

    def _axis_depth(self) -> float:
        """Return the height, in points, of the time axis's ticks and labels."""
        time_axis = self.host.xaxis
        labels = [time_axis.label, *(tick.label1 for tick in time_axis.get_major_ticks()[:1])]
        return _AXIS_PADDING + _LINE_HEIGHT * sum(float(label.get_fontsize()) for label in labels)
