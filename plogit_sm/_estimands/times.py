"""The times at which a curve is reported: the user's, the default ones, and those of a summary."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.follow_up.durations import in_days, refuse_timedelta
from .._data.follow_up.grid import END_SLACK, TimeGrid
from .._estimators.support import ends_with_few_who_all_fail
from .._formulas.model_spec import ModelSpec
from .._likelihood.layout import ParameterLayout, Stratum
from .._likelihood.sample import Design
from .._messages.checks import warn
from .._messages.formatting import format_list, format_value
from ..exceptions import ExtrapolationWarning
from .algebra import Estimand, queries_of

# The most times that a curve has by default, and that a user may ask for.
MAX_DEFAULT_TIMES = 500
MAX_TIMES = 10_000
# A summary prints all of the user's times if there are no more than this.
_MAX_PRINTED_TIMES = 12
# Otherwise it prints those nearest to round times, or some quantiles if that gives too few.
_MAX_ROUND_TIMES = 8
_MIN_NEAREST_TIMES = 4
_N_QUANTILE_TIMES = 6
# A round time is dropped if it lies within this share of the spacing from the end.
_TOO_NEAR_THE_END = 0.2
_ROUNDING = 1e-9


def strata_of(layout: ParameterLayout, codes: Iterable[int]) -> list[Stratum]:
    """Return the strata that have these codes."""
    return [layout.strata[code].stratum for code in codes]


def strata_of_design(layout: ParameterLayout, design: Design) -> list[Stratum]:
    """Return the strata in which a design puts anyone."""
    return strata_of(layout, np.bincount(design.stratum).nonzero()[0].tolist())


def strata_of_estimands(estimands: list[Estimand]) -> list[Stratum]:
    """Return the strata in which the plans of one fit's estimands put anyone."""
    codes = dict.fromkeys(code for query in queries_of(estimands) for code in query.strata)
    return strata_of(estimands[0].estimator.fitted.layout, codes)


def common_steps(
    by_fit: list[list[Estimand]], followers_ends: list[float], include_certain_event: bool = False
) -> Array:
    """Return the times at which any fit's estimands can step, until the first of them ends.

    A fit's estimands end with the first of their strata, or at its `end_of_followers`. By default
    they also end just before a step at which the last few people all have the event.
    """
    steps_by_fit = []
    for estimands, followers_end in zip(by_fit, followers_ends, strict=True):
        analysis = estimands[0].analysis
        strata = strata_of_estimands(estimands)
        certain = [stratum for stratum in strata if ends_with_few_who_all_fail(analysis, stratum)]
        max_intervals = None
        if certain and not include_certain_event:
            max_intervals = min(stratum.end - 1 for stratum in certain)
        steps = step_times(analysis.spec, strata, max_intervals)
        if followers_end < steps[-1]:
            steps = np.append(steps[steps < followers_end], followers_end)
        steps_by_fit.append(steps)
    all_steps = reduce(np.union1d, steps_by_fit)
    end = min(steps[-1] for steps in steps_by_fit)
    return all_steps[all_steps <= end]


def step_times(spec: ModelSpec, strata: list[Stratum], max_intervals: int | None = None) -> Array:
    """Return each time at which a curve can step, and the time at which it ends.

    It ends when the first of the strata has nobody left at risk, or after ``max_intervals``.
    """
    for stratum in strata:
        if not stratum.end:
            raise ValueError(f"Nobody is at risk in {spec.strata.describe(stratum.code)}.")
    n_intervals = min(stratum.end for stratum in strata)
    if max_intervals:
        n_intervals = min(n_intervals, max_intervals)
    if not spec.time.disjoint:
        return spec.grid.ends(np.arange(n_intervals))
    # Under disjoint time, the hazard is zero in an interval without events.
    with_events = [stratum.intervals for stratum in strata]
    intervals = np.unique(np.concatenate([[n_intervals - 1], *with_events]))
    return spec.grid.ends(intervals[intervals < n_intervals])


def thin_times(times: Array) -> Array:
    """Keep at most `MAX_DEFAULT_TIMES` of the times, with the first and the last among them."""
    if len(times) <= MAX_DEFAULT_TIMES:
        return times
    return times[np.linspace(0, len(times) - 1, MAX_DEFAULT_TIMES).round().astype(int)]


def read_common_times(by_fit: list[list[Estimand]], times: Any) -> Array:
    """Check the user's times against every fit's estimands. Each reads them as the same numbers."""
    readings = [
        read_times(estimands[0].analysis.spec, strata_of_estimands(estimands), times)
        for estimands in by_fit
    ]
    return readings[0]


def read_times(spec: ModelSpec, strata: list[Stratum], times: Any) -> Array:
    """Check the times that a user asked for, and return them as floats in the same order."""
    values = _as_floats(times, spec.grid)
    invalid = ~np.isfinite(values) | (values < 0)
    if invalid.any() or not len(values):
        raise ValueError(
            f"times must be one or more times of 0 or later, not [{format_list(values[invalid])}]."
        )
    if len(values) > MAX_TIMES:
        raise ValueError(f"A curve can have at most {MAX_TIMES:,} times. Give fewer in times=.")
    end = spec.grid.max_time
    if values.max() > end * (1 + END_SLACK):
        raise ValueError(
            f"times has {format_list(values[values > end], quote=False)}, after all follow-up "
            f"has ended at {format_value(end)}. Ask for earlier times."
        )
    _warn_past_follow_up(spec, strata, float(values.max()))
    return values


def _as_floats(times: Any, grid: TimeGrid) -> Array:
    values = np.ravel(list(times) if isinstance(times, set | range) else times)
    for value in values:
        refuse_timedelta("times", value, grid.unit)
    try:
        return np.array([in_days(value) for value in values], dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError("times must be numbers, in the units of the follow-up time.") from error


def _warn_past_follow_up(spec: ModelSpec, strata: list[Stratum], last_time: float) -> None:
    """Warn of the strata whose own follow-up ends before the last time that was asked for."""
    grid = spec.grid
    count_intervals = grid.n_started if grid.width is None else grid.n_completed
    n_needed = min(count_intervals(np.array([last_time]))[0], grid.size)
    too_short = []
    for stratum in strata:
        end = _end_of_follow_up(grid, stratum)
        if stratum.end < n_needed and end * (1 + END_SLACK) < last_time:
            too_short.append(f"{spec.strata.describe(stratum.code)} ({format_value(end)})")
    if too_short:
        how = "held flat" if spec.time.disjoint else "extrapolated"
        warn(
            f"Time {format_value(last_time)} is past the follow-up of "
            f"{format_list(too_short, quote=False)}, so the curve there is {how}.",
            ExtrapolationWarning,
        )


def _end_of_follow_up(grid: TimeGrid, stratum: Stratum) -> float:
    if not stratum.end:
        return 0.0
    return float(grid.ends(np.array([stratum.end - 1]))[0])


def require_one_time(time: Any) -> Any:
    if time is None or np.size(time) != 1:
        raise ValueError(f"time must be one time, in the units of the follow-up; not {time!r}.")
    return time


def summary_times(times: Array, width: float | None, chosen: bool) -> Array:
    """Return the few times at which to print a curve that has these ``times``.

    They are round numbers, unless the user has ``chosen`` the times: then they are some of those.
    ``width`` is that of the intervals, if they are all equal.
    """
    if chosen and len(times) <= _MAX_PRINTED_TIMES:
        return times
    round_times = _round_times(float(times.max()), width)
    if not chosen:
        return round_times
    distances = np.abs(times - round_times[:, None])
    nearest = np.unique(times[distances.argmin(axis=1)])
    if len(nearest) >= _MIN_NEAREST_TIMES:
        return nearest
    return np.unique(np.quantile(times, np.linspace(0, 1, _N_QUANTILE_TIMES), method="nearest"))


def round_table_times(steps: Array, width: float | None, unit: float) -> Array:
    """Return a few round multiples of ``unit``, and then the last of the ``steps``."""
    # In another unit of time, round numbers matter more than the ends of intervals.
    times = unit * summary_times(steps / unit, width if unit == 1 else None, chosen=False)
    # Undo the rounding of the change of unit.
    times[-1] = steps[-1]
    return times


def _round_times(end: float, width: float | None) -> Array:
    """Return a few evenly spaced round times, and then ``end``. None lies inside an interval."""
    power_of_ten = 10.0 ** np.floor(np.log10(end / _MAX_ROUND_TIMES))
    candidates = (power_of_ten * factor for factor in (1, 2, 5, 10))
    spacing = next(candidate for candidate in candidates if end / candidate <= _MAX_ROUND_TIMES)
    if width is not None and abs(spacing / width - round(spacing / width)) > _ROUNDING:
        spacing = width * np.ceil(spacing / width)
    # Printing to 14 digits turns 3 * 0.1 into 0.3.
    multiples = range(1, _MAX_ROUND_TIMES + 1)
    times = np.array([float(f"{spacing * multiple:.14g}") for multiple in multiples])
    return np.append(times[times < end - _TOO_NEAR_THE_END * spacing], end)


def even_times(end: float, width: float | None, count: int) -> Array:
    """Cut follow-up into at most ``count`` spans, and return the time at which each ends.

    The spans hold equal numbers of whole intervals, except that the last may be shorter.
    """
    if width is None:
        spacing = end / count
    else:
        n_intervals = round(end / width)
        spacing = width * np.ceil(n_intervals / count)
    times = spacing * np.arange(1, count + 1)
    return np.append(times[times < end * (1 - _ROUNDING)], end)
