"""Numbers at risk beneath a time axis, which follow its ticks. Import it only to draw."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.text import Annotation
from matplotlib.ticker import AutoLocator

from ..._arrays import Array
from ..._data.follow_up.grid import END_SLACK
from .axes import literal

# The axis runs on past the last time by this factor.
MARGIN = 1.02


class _TicksToTheEnd(AutoLocator):
    """The usual ticks, less those out of sight and any in the margin."""

    def __init__(self, end: float) -> None:
        super().__init__()
        self.set_params(steps=[1, 2, 5, 10])
        self.end = end

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = _within(np.array(super().tick_values(vmin, vmax)), (vmin, vmax))
        return ticks[(ticks <= self.end * (1 + END_SLACK)) | (ticks > self.end * MARGIN)]


def _within(ticks: Array, view: tuple[float, float]) -> Array:
    room = 1e-9 * abs(view[1] - view[0])
    return ticks[(ticks >= min(view) - room) & (ticks <= max(view) + room)]


class NumbersAtRisk(Artist):
    """Draws nothing itself. It comes first in its figure, and rewrites the axes' texts."""

    def __init__(
        self, axis: Axes, rows: list[tuple[str, Any]], count: Callable[[Array], Array], end: float
    ) -> None:
        """``rows`` are names with colours; ``count`` gives rows x ticks, with NaN for unknown."""
        super().__init__()
        self.host, self.rows, self.count = axis, rows, count
        self.ticks: list[float] | None = None
        self.written: list[Annotation] = []
        if type(axis.xaxis.get_major_locator()) is AutoLocator:
            axis.xaxis.set_major_locator(_TicksToTheEnd(end))
        self.set_zorder(-np.inf)
        self.set_in_layout(False)
        axis.figure.add_artist(self)
        self.refresh()

    def draw(self, renderer: Any) -> None:
        self.refresh()

    def refresh(self) -> None:
        ticks = _within(np.asarray(self.host.get_xticks(), dtype=float), self.host.get_xlim())
        present = set(self.host.texts)
        # Whoever has cleared the axes, or removed our texts, does not want them back.
        if ticks.tolist() == self.ticks or not present.issuperset(self.written):
            return
        for text in self.written:
            text.remove()
        self.ticks, self.written, counts = ticks.tolist(), [], self.count(ticks)
        widest = len(f"{np.nan_to_num(counts[:, :1]).max(initial=0):,.0f}")
        margin = {"shift": -0.75 - 0.36 * widest, "ha": "right"}
        self._write("At risk", None, 0, **margin, fontweight="bold")
        for row, ((label, color), own) in enumerate(zip(self.rows, counts, strict=True), start=1):
            self._write(literal(label), None, row, **margin, color=color)
            for tick, count in zip(ticks[~np.isnan(own)], own[~np.isnan(own)], strict=True):
                self._write(f"{count:,.0f}", tick, row, shift=0, ha="center")

    def _write(self, words: str, tick: float | None, row: int, shift: Any, **look: Any) -> None:
        size, time = FontProperties(size="small").get_size_in_points(), self.host.xaxis
        labels = [time.label, *(own.label1 for own in time.get_major_ticks()[:1])]
        top = 11 + 1.2 * sum(float(label.get_fontsize()) for label in labels)
        text = self.host.annotate(
            words,
            (tick or 0, 0),
            (shift * size, -top - size * (1.1 + 1.55 * row)),
            xycoords=("axes fraction" if tick is None else "data", "axes fraction"),
            textcoords="offset points",
            annotation_clip=tick is not None,
            fontsize=size,
            va="center",
            **look,
        )
        self.written.append(text)
