"""How much data stand behind a curve, and where they are too few for Wald limits."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import _across as across
from .._data.columns import comparable, encode
from .._data.messages import text
from .._engine.arrays import Array
from .._engine.layout import Stratum
from .._fitting.analysis import Analysis
from .estimator import Estimator, Query

_EVENTS = 5
_AT_RISK = 10


def members(analysis: Analysis, strata: list[Stratum]) -> Array:
    """Mark the rows that count in these strata."""
    inside = np.zeros(len(analysis.spec.strata.cells), dtype=bool)
    inside[[stratum.code for stratum in strata]] = True
    sample = analysis.sample
    return inside[sample.design.stratum] & (sample.weight > 0) & (sample.stop > 0)


def effective_size(analysis: Analysis, rows: Array, weight: Array, times: Array) -> Array:
    """Return Kish's size for the people of these rows who have entered by each time."""
    previous, start = analysis.cohort.people.previous, analysis.sample.start
    rows = (rows if previous is None else rows & ~((previous >= 0) & rows[previous])).nonzero()[0]
    if not across.anywhere(len(rows)):
        return np.full(len(times), np.inf)
    weight = weight[rows] / across.highest(weight[rows])
    reached = np.maximum(analysis.spec.grid.started(times), across.lowest(start[rows]) + 1)
    joins = np.searchsorted(reached, start[rows], side="right")
    sums = [
        np.bincount(joins, own, len(times) + 1)[:-1].cumsum()
        for own in (weight, weight**2 / analysis.cohort.counts[rows])
    ]
    total, squares = across.total(sums)
    return total**2 / squares


def size_caps(
    estimator: Estimator, queries: list[Query], values: Array, times: Array, ratio: bool
) -> tuple[Array, Array, Array, Array]:
    """Set how large a sample each mean may claim to rest on; see docs/method.md.

    Return the ``span``, ``cap``, ``cap_per_event`` and ``slack`` of `PlanRisks`.
    """
    analysis, grid = estimator.fitted.analysis.require("A curve"), estimator.fitted.spec.grid
    growth = 1 / 4 if not all(q.own_events for q in queries) else 1 / 20 if ratio else 0
    begun = times > 0 if grid.width is None else grid.completed(times) > 0
    caps = []
    for query, own in zip(queries, values, strict=True):
        rows, weight = estimator.informants(query)
        cap = effective_size(analysis, rows, weight, times)
        slack = np.zeros(len(times))
        if analysis.protocol is not None:
            # One event's worth, if some person-trial follows two arms at once.
            arms = np.bincount(analysis.cohort.lead_rows(), analysis.sample.stop > 0)
            slack = across.anywhere(arms > 1) / cap
            cap = np.minimum(cap, _size_over_time(analysis, query, times))
        if (alone := (own == 0) & values.any(axis=0)).any():
            # Only those who followed a plan can show that it has no events.
            for name, value in query.constants.items():
                rows = rows & (comparable(analysis.cohort.table.columns[name]) == comparable(value))
            cap = np.where(
                alone, np.minimum(effective_size(analysis, rows, weight, times), cap), cap
            )
        if query.area:
            # Under a steady hazard, time lost has two thirds of the binomial variance.
            caps.append([np.maximum(times - (grid.width or 0), 0), 1.5 * cap, cap / 2, slack])
        else:
            caps.append([1.0 * begun, cap, growth * cap, slack])
    span, cap, cap_per_event, slack = np.array(caps).transpose(1, 0, 2)
    return span, cap, cap_per_event, slack


def _size_over_time(analysis: Analysis, query: Query, times: Array) -> Array | float:
    """Return the harmonic mean, up to each time, of an arm's effective size had nobody died.

    After a grace period a few clones stand in for many, which the first weights do not show.
    """
    assert analysis.protocol is not None
    flow = analysis.protocol.flow
    if "arm" not in query.constants or not flow["deviations"].any():
        return np.inf
    arm = encode(analysis.cohort.table.columns["arm"])[1].index(query.constants["arm"][0])
    sets = analysis.strategy_sizes[arm]
    alive = np.append(1, np.cumprod(1 - sets.events / sets.at_risk)[:-1])
    harmonic = np.arange(1, len(alive) + 1) / np.cumsum(alive / sets.effective_size)
    return np.asarray(harmonic[np.clip(analysis.spec.grid.completed(times), 1, len(alive)) - 1])


def thinly_certain(analysis: Analysis, stratum: Stratum) -> bool:
    """Whether a stratum ends with a handful of people, who all have the event."""
    if not stratum.certain[-1:].any() or not 1 < stratum.end == stratum.intervals[-1] + 1:
        return False
    last = members(analysis, [stratum]) & (analysis.sample.stop >= stratum.end)
    return bool(
        across.total(analysis.cohort.counts[last & (analysis.sample.cause > 0)].sum()) < _AT_RISK
    )


def supported_span(analysis: Analysis, present: Array, cause: int | None) -> tuple[float, float]:
    """Return when these rows have had enough events, and when one next comes with few left.

    Either is infinite if it never happens.
    """
    sample, cohort = analysis.sample, analysis.cohort
    happened = sample.cause > 0 if cause is None else sample.cause == cause + 1
    events, last = present & happened, present & cohort.people.is_last(len(present))
    earliest = _least(sample.stop[events], cohort.counts[events], _EVENTS)
    if len(earliest) < _EVENTS:
        return np.inf, np.inf
    stops = -_least(-sample.stop[last], cohort.counts[last], _AT_RISK)
    stop = sample.stop[events]
    thin = across.lowest(stop[stop > (stops[-1] if len(stops) == _AT_RISK else 0)])
    ends = analysis.spec.grid.ends(np.array([earliest[-1], thin or earliest[-1]]) - 1)
    return float(ends[0]), np.inf if thin is None else float(ends[1])


def _least(values: Array, counts: Array, size: int) -> Array:
    """Return the ``size`` lowest values in order, each as often as its row counts."""
    rows = np.argpartition(values, size)[:size] if len(values) > size else slice(None)
    own = np.repeat(values[rows], np.minimum(counts[rows], size).astype(np.intp))
    return across.agreed(np.sort(own)[:size], partial(_both_least, size))


def _both_least(size: int, left: Array, right: Array) -> Array:
    return np.sort(np.append(left, right))[:size]


def unsupported_text(
    span: tuple[float, float],
    earliest: float,
    latest: float,
    remedy: str | None = "see supported_times",
    moment: Callable[[float], str] = lambda time: f"time {text(time)}",
) -> str:
    """Say why Wald limits between two times are too narrow; empty if they are not."""
    if span[0] == np.inf and earliest < np.inf:
        return f"An arm has fewer than {_EVENTS} events, so Wald limits are too narrow."
    early = f"before {moment(span[0])} (an arm has had under {_EVENTS} events)"
    late = f"from {moment(span[1])} (an arm has under {_AT_RISK} at risk)"
    reasons = [early] * bool(earliest < span[0]) + [late] * bool(latest >= span[1])
    if not reasons:
        return ""
    remedy = remedy if earliest < span[0] or not remedy else "see supported_times"
    return f"Limits may be too narrow {' and '.join(reasons)}{f'; {remedy}' if remedy else ''}."
