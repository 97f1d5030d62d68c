"""A user's choices about how a plot or a table looks: names, colours and units."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.follow_up.durations import in_days
from .._messages.formatting import format_value
from .._types import Colors, PlanLabels, TimeUnit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colour-blind-safe palette. Line styles keep curves apart in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
_MARKERS = "osD^"
_UNITS = ("hours", "days", "weeks", "months", "years")


@dataclass(frozen=True)
class DisplayUnit:
    """Shows times under a ``name``, in units that are ``length`` of the data's."""

    name: str
    length: float = 1.0

    @classmethod
    def from_argument(cls, unit: TimeUnit, default: str) -> "DisplayUnit":
        if unit is None:
            return cls(default)
        if isinstance(unit, tuple | list) and len(unit) == 2 and isinstance(unit[0], str):
            length = in_days(unit[1])
            if isinstance(length, numbers.Real) and 0 < float(length) < np.inf:
                return cls(unit[0], float(length))
        raise ValueError(
            f"time_unit={unit!r} must be a name and its length in the data's units, such as "
            '("Years", 365.25) for data in days.'
        )

    def format_time(self, time: float) -> str:
        if self.length == 1 or np.isinf(time):
            return format_value(time)
        shown = time / self.length
        # Day 365 is the first year's end.
        return format_value(
            round(shown) if abs(round(shown) - shown) < 2e-3 * shown else float(f"{shown:.3g}")
        )

    def describe_time(self, time: float) -> str:
        """Write "5 years" if the name is that of a unit, and otherwise "futime = 5"."""
        unit, shown = self.name.lower(), self.format_time(time)
        if unit in _UNITS:
            return f"{shown} {unit[:-1] if shown == '1' else unit}"
        return f"time {shown}" if unit == "time" else f"{self.name} = {shown}"


@dataclass(frozen=True)
class LineStyle:
    color: Any
    line: Any
    marker: str


def plan_names(labels: PlanLabels, defaults: list[str], levels: list[str] | None) -> list[str]:
    if labels is None:
        return defaults
    return list(map(str, _for_each("labels", "name", labels, defaults, levels)))


def plan_colors(colors: Colors, plans: list[str], levels: list[str] | None) -> list[Any] | None:
    from matplotlib.colors import is_color_like

    if colors is None:
        return None
    if isinstance(colors, str) or (isinstance(colors, tuple) and is_color_like(colors)):
        chosen = [colors] * len(plans)
    elif isinstance(colors, Mapping):
        chosen = _for_each("colors", "colour", colors, plans, levels)
    else:
        chosen = _for_each("colors", "colour", list(colors)[: len(plans)], plans, None)
    for own in (own for own in chosen if not is_color_like(own)):
        raise ValueError(f'colors has {own!r}, which is no colour. For greyscale, pass "black".')
    return chosen


def _for_each(
    argument: str, noun: str, given: Any, plans: list[str], levels: list[str] | None
) -> list[Any]:
    """Read a dict by level for a column's plans, and otherwise a list."""
    if levels is not None:
        # Risk plots and contrasts order a column's levels oppositely, so a list could mislead.
        named = {format_value(k): v for k, v in given.items()} if isinstance(given, Mapping) else {}
        if not named.keys() >= set(levels):
            raise ValueError(
                f"{argument} must be a dict with a {noun} for each of {', '.join(levels)}."
            )
        return [named[level] for level in levels]
    values = [given] if isinstance(given, str) else list(given)
    if isinstance(given, Mapping) or len(values) != len(plans):
        raise ValueError(f"{argument} must be a list with a {noun} for each of {'; '.join(plans)}.")
    return values


def pens(
    axis: "Axes", count: int, colors: list[Any] | None = None, first: int = 0
) -> list[LineStyle]:
    """Take the next styles of the axes' own cycle. Ours replace only matplotlib's defaults."""
    from matplotlib import rcParams, rcParamsDefault

    cycle, default = rcParams["axes.prop_cycle"], rcParamsDefault["axes.prop_cycle"]
    replaced = default.by_key()["color"] if cycle == default else []
    probes = [axis.plot([], [])[0] for _ in range(count)]
    styled = "linestyle" in cycle.keys or any(own.get_linestyle() != "-" for own in probes)
    chosen = []
    for number, probe in enumerate(probes):
        color, line = probe.get_color(), probe.get_linestyle()
        if colors is not None:
            color = colors[number]
        elif isinstance(color, str | tuple) and color in replaced:
            color = _COLOURS[replaced.index(color) % len(_COLOURS)]
        place = (first + number) % len(_LINES)
        chosen.append(LineStyle(color, line if styled else _LINES[place], _MARKERS[place]))
        probe.remove()
    return chosen


def grey() -> tuple[float, float, float]:
    """Return the colour of guides and keys, between the style's ink and its paper."""
    from matplotlib import rcParams
    from matplotlib.colors import to_rgb

    red, green, blue = (0.3 * own + 0.35 for own in to_rgb(rcParams["text.color"]))
    return red, green, blue
