"""Reads the arguments that say how a table or a plot looks: time_unit, labels and colors."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.follow_up.durations import in_days
from .._messages.formatting import format_value
from .._types import Colors, PlanLabels, TimeUnit

_UNIT_NAMES = ("hours", "days", "weeks", "months", "years")
# A time this close to a whole number of units, as a share of itself, is printed as that number.
# So day 365 is the end of year 1, although a year has 365.25 days.
_WHOLE_UNIT_TOLERANCE = 2e-3


@dataclass(frozen=True)
class DisplayUnit:
    """The unit in which a table or a plot shows time.

    Attributes
    ----------
    name : str
        A unit such as "Years", or else the name of the follow-up column.
    length : float
        The length of one such unit, in the units of the data.
    """

    name: str
    length: float = 1.0

    @classmethod
    def from_argument(cls, unit: TimeUnit, default: str) -> "DisplayUnit":
        """Read ``time_unit``. If it is None, keep the data's units, under the name ``default``."""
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

    @property
    def is_unit_of_time(self) -> bool:
        """Whether the name is one such as "Years", and not just that of a column."""
        return self.name.lower() in _UNIT_NAMES

    def format_time(self, time: float) -> str:
        """Convert a time in the data's units to this unit, and write it as a bare number."""
        if self.length == 1 or np.isinf(time):
            return format_value(time)
        converted = time / self.length
        nearest_whole = round(converted)
        if abs(nearest_whole - converted) < _WHOLE_UNIT_TOLERANCE * converted:
            return format_value(nearest_whole)
        return format_value(float(f"{converted:.3g}"))

    def describe_time(self, time: float) -> str:
        """Write "5 years" if the name is that of a unit, and otherwise "futime = 5"."""
        unit = self.name.lower()
        number = self.format_time(time)
        if self.is_unit_of_time:
            singular = unit[:-1]
            return f"1 {singular}" if number == "1" else f"{number} {unit}"
        if unit == "time":
            return f"time {number}"
        return f"{self.name} = {number}"


def plan_names(labels: PlanLabels, defaults: list[str], levels: list[str] | None) -> list[str]:
    """Return the name to show for each plan: the user's ``labels``, or else the ``defaults``.

    If the plans are the levels of a column, ``levels`` lists them, and ``labels`` must be a dict.
    A list could mislead there, because risk plots and contrasts order the levels oppositely.
    """
    if labels is None:
        return defaults
    if levels is None:
        names = _one_per_plan(labels, defaults, argument="labels", noun="name")
    else:
        names = _one_per_level(labels, levels, argument="labels", noun="name")
    return [str(name) for name in names]


def plan_colors(colors: Colors, plans: list[str], levels: list[str] | None) -> list[Any] | None:
    """Return the user's colour for each plan, or None if they chose none.

    ``colors`` is one colour for all, a dict by level, or a list of which the first few are used.
    """
    from matplotlib.colors import is_color_like

    if colors is None:
        return None
    if isinstance(colors, str) or (isinstance(colors, tuple) and is_color_like(colors)):
        chosen = [colors] * len(plans)
    elif not isinstance(colors, Mapping):
        chosen = _one_per_plan(list(colors)[: len(plans)], plans, argument="colors", noun="colour")
    elif levels is None:
        chosen = _one_per_plan(colors, plans, argument="colors", noun="colour")
    else:
        chosen = _one_per_level(colors, levels, argument="colors", noun="colour")
    invalid = [color for color in chosen if not is_color_like(color)]
    if invalid:
        raise ValueError(
            f'colors has {invalid[0]!r}, which is not a colour. For greyscale, pass "black".'
        )
    return chosen


def _one_per_level(given: Any, levels: list[str], *, argument: str, noun: str) -> list[Any]:
    if isinstance(given, Mapping):
        by_level = {format_value(level): value for level, value in given.items()}
        if all(level in by_level for level in levels):
            return [by_level[level] for level in levels]
    raise ValueError(f"{argument} must be a dict with a {noun} for each of {', '.join(levels)}.")


def _one_per_plan(given: Any, plans: list[str], *, argument: str, noun: str) -> list[Any]:
    values = [given] if isinstance(given, str) else list(given)
    if isinstance(given, Mapping) or len(values) != len(plans):
        raise ValueError(f"{argument} must be a list with a {noun} for each of {'; '.join(plans)}.")
    return values


def percent_level(alpha: float) -> str:
    """Write the confidence level, such as "95%" for an ``alpha`` of 0.05."""
    return f"{100 * (1 - alpha):g}%"
