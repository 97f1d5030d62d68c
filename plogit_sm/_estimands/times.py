"""The times at which a curve is reported."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.follow_up.durations import in_days, refuse_timedelta
from .._data.follow_up.grid import END_SLACK, TimeGrid
from .._formulas.model_spec import ModelSpec
from .._likelihood.layout import ParameterLayout, Stratum
from .._likelihood.sample import Design
from .._messages.checks import warn
from .._messages.formatting import format_list, format_value
from ..exceptions import ExtrapolationWarning

DEFAULT_COUNT = 500
MAX_TIMES = 10_000
_LISTED = 12


def strata_of_design(
    layout: ParameterLayout, design: Design, weight: Array | None = None
) -> list[Stratum]:
    """Return the strata in which a design puts anyone."""
    return strata_of(layout, np.bincount(design.stratum, weight).nonzero()[0].tolist())


def strata_of(layout: ParameterLayout, codes: Iterable[int]) -> list[Stratum]:
    return [layout.strata[code][2] for code in codes]


def step_times(spec: ModelSpec, strata: list[Stratum], most: int | None = None) -> Array:
    """Return each time at which the curve can step, and the end, while all strata are followed.

    They span at ``most`` this many intervals.
    """
    end = min(stratum.end for stratum in strata)
    if not end:
        empty = next(stratum for stratum in strata if not stratum.end)
        raise ValueError(f"Nobody is at risk in {spec.strata.describe(empty.code)}.")
    end = min(end, most or end)
    steps = np.arange(0 if spec.time.disjoint else end)
    if spec.time.disjoint:
        steps = np.unique(np.concatenate([[end - 1], *(stratum.intervals for stratum in strata)]))
        steps = steps[steps < end]
    return spec.grid.ends(steps)


def thin_times(times: Array) -> Array:
    if len(times) <= DEFAULT_COUNT:
        return times
    return times[np.linspace(0, len(times) - 1, DEFAULT_COUNT).round().astype(int)]


def read_times(spec: ModelSpec, strata: list[Stratum], times: Any) -> Array:
    """Check the times that a user asked for; they keep their order."""
    values = np.ravel(list(times) if isinstance(times, set | range) else times)
    for value in values:
        refuse_timedelta("times", value, spec.grid.unit)
    try:
        values = np.array([in_days(value) for value in values], dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError("times must be numbers, in the units of the follow-up time.") from error
    bad = ~np.isfinite(values) | (values < 0)
    if bad.any() or not len(values):
        raise ValueError(
            f"times must be one or more times of 0 or later, not [{format_list(values[bad])}]."
        )
    if len(values) > MAX_TIMES:
        raise ValueError(f"A curve can have at most {MAX_TIMES:,} times. Thin times=.")
    grid = spec.grid
    if values.max() > grid.max_time * (1 + END_SLACK):
        raise ValueError(
            f"times has {format_list(values[values > grid.max_time], quote=False)}, after all follow-up "
            f"has ended at {format_value(grid.max_time)}. Ask for earlier times."
        )
    last = values.max(keepdims=True)
    needed = min((grid.n_started if grid.width is None else grid.n_completed)(last)[0], grid.size)
    short = [s for s in strata if s.end < needed and _end_time(grid, s) * (1 + END_SLACK) < last]
    if short:
        ends = [
            f"{spec.strata.describe(s.code)} ({format_value(_end_time(grid, s))})" for s in short
        ]
        how = "held flat" if spec.time.disjoint else "extrapolated"
        warn(
            f"Time {format_value(values.max())} is past the follow-up of {format_list(ends, quote=False)}, so "
            f"the curve there is {how}.",
            ExtrapolationWarning,
        )
    return values


def _end_time(grid: TimeGrid, stratum: Stratum) -> float:
    return float(grid.ends(np.array([stratum.end - 1]))[0]) if stratum.end else 0.0


def summary_times(times: Array, width: float | None, chosen: bool) -> Array:
    """Return the times for a short table: round ones, or the nearest among those ``chosen``."""
    if chosen and len(times) <= _LISTED:
        return times
    wanted = _round_times(float(times.max()), width)
    if not chosen:
        return wanted
    nearest = np.unique(times[np.abs(times - wanted[:, None]).argmin(axis=1)])
    return (
        nearest
        if len(nearest) > 3
        else np.unique(np.quantile(times, np.linspace(0, 1, 6), method="nearest"))
    )


def even_times(end: float, width: float | None, count: int) -> Array:
    """Cut follow-up into at most ``count`` equal spans of whole intervals, and a remainder."""
    step = end / count if width is None else width * np.ceil(round(end / width) / count)
    times = step * np.arange(1, count + 1)
    return np.append(times[times < end * (1 - 1e-9)], end)


def _round_times(end: float, width: float | None) -> Array:
    """Return up to eight round times, and then ``end``. None lies inside an interval."""
    unit = 10.0 ** np.floor(np.log10(end / 8))
    step = next(unit * factor for factor in (1, 2, 5, 10) if end / (unit * factor) <= 8)
    if width is not None and abs(step / width - round(step / width)) > 1e-9:
        step = width * np.ceil(step / width)
    times = np.array([float(f"{step * count:.14g}") for count in range(1, 9)])
    return np.append(times[times < end - 0.2 * step], end)


def require_one_time(time: Any) -> Any:
    if time is None or np.size(time) != 1:
        raise ValueError(f"time must be one time, in the units of the follow-up; not {time!r}.")
    return time
