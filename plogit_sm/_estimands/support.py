"""How much data stand behind a curve, and where they are too few for Wald limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._data.columns import Values, comparable
from .._data.grid import Grid
from .._data.messages import text
from .._engine.arrays import Array
from .._engine.layout import Stratum
from .._fitting.analysis import Analysis
from .._fitting.prepared import Prepared
from .._sums import Lowest, Range, Tally
from .queries import Query

_EVENTS = 5
_AT_RISK = 10
# More than the events that can come once so few are at risk.
_LAST_EVENTS = 100


@dataclass(frozen=True)
class Informants:
    """Marks the fitted ``rows`` whose events bear on a query, and gives every row's ``weight``."""

    prepared: Prepared
    rows: Array
    weight: Array


def members(prepared: Prepared, strata: list[int]) -> Array:
    """Mark the rows that count in these strata."""
    inside = np.zeros(len(prepared.spec.strata.cells), dtype=bool)
    inside[strata] = True
    sample = prepared.sample
    return inside[sample.design.stratum] & (sample.weight > 0) & (sample.stop > 0)


@dataclass(frozen=True)
class Extent:
    """The numbers of intervals up to some rows' first events, last events and last exits.

    The last two are negated.
    """

    first_events: Lowest
    last_events: Lowest
    last_exits: Lowest

    @classmethod
    def of(cls, informants: Informants, cause: int | None) -> "Extent":
        sample = informants.prepared.sample
        cohort = informants.prepared.cohort
        happened = sample.cause > 0 if cause is None else sample.cause == cause + 1
        events = (informants.rows & happened).nonzero()[0]
        last = informants.rows & cohort.people.is_last(len(happened))
        counts = cohort.counts
        return cls(
            Lowest.of(sample.stop[events], counts[events], _EVENTS),
            Lowest.of(-sample.stop[events], np.ones(len(events)), _LAST_EVENTS),
            Lowest.of(-sample.stop[last], counts[last], _AT_RISK),
        )

    def supported_span(self, grid: Grid) -> tuple[float, float]:
        """Return when there have been enough events, and when one next comes with few left.

        Either is infinite if it never happens.
        """
        if len(self.first_events.values) < _EVENTS:
            return np.inf, np.inf
        exits = -self.last_exits.values
        events = -self.last_events.values
        thin = events[events > (exits[-1] if len(exits) == _AT_RISK else 0)]
        ends = grid.ends(np.append(self.first_events.values[-1], thin[-1:]) - 1)
        return float(ends[0]), float(ends[1]) if len(thin) else np.inf


def last_stop(informants: Informants) -> Range:
    return Range.of(informants.prepared.sample.stop[informants.rows])


def entrants(informants: Informants, unit: float, constants: Mapping[str, Values]) -> Tally:
    """Total, by their first interval, the weights and the squares of people with these values.

    The weights are in a ``unit`` of their own size, so that the squares stay within range.
    """
    cohort = informants.prepared.cohort
    rows = informants.rows
    for name, value in constants.items():
        rows = rows & (comparable(cohort.table.columns[name]) == comparable(value))
    previous = cohort.people.previous
    if previous is not None:
        rows = rows & ~((previous >= 0) & rows[previous])
    rows = rows.nonzero()[0]
    weight = informants.weight[rows] / unit
    return Tally.of(informants.prepared.sample.start[rows], weight, weight**2 / cohort.counts[rows])


def _effective_size(entered: Tally, grid: Grid, times: Array) -> Array:
    """Return Kish's size for the people who have entered by each time."""
    if not len(entered.keys):
        return np.full(len(times), np.inf)
    total, squares = entered.up_to(np.maximum(grid.started(times) - 1, entered.keys[0]))
    return total**2 / squares


def size_caps(
    analysis: Analysis,
    queries: list[Query],
    entered: list[tuple[Tally, Tally]],
    values: Array,
    times: Array,
    ratio: bool,
) -> tuple[Array, Array, Array, Array]:
    """Set how large a sample each mean may claim to rest on; see docs/method.md.

    Each query has the `entrants` among all its informants, and among its plan's followers. Return
    the ``span``, ``cap``, ``cap_per_event`` and ``slack`` of `PlanRisks`.
    """
    grid = analysis.spec.grid
    trial = analysis.census.trial
    growth = 1 / 4 if not all(q.own_events for q in queries) else 1 / 20 if ratio else 0
    begun = times > 0 if grid.width is None else grid.completed(times) > 0
    caps = []
    for query, (informants, followers), risks in zip(queries, entered, values, strict=True):
        cap = _effective_size(informants, grid, times)
        slack = np.zeros(len(times))
        if trial is not None:
            # One event's worth, if some person-trial follows two arms at once.
            slack = bool(trial.n_in_several_arms) / cap
            cap = np.minimum(cap, _size_over_time(analysis, query, times))
        # Only those who followed a plan can show that it has no events.
        alone = (risks == 0) & values.any(axis=0)
        cap = np.where(alone, np.minimum(_effective_size(followers, grid, times), cap), cap)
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
    protocol = analysis.protocol
    assert protocol is not None and analysis.census.trial is not None
    if "arm" not in query.constants or not protocol.flow["deviations"].any():
        return np.inf
    arm = protocol.strategies.tolist().index(query.constants["arm"][0])
    sets = analysis.census.trial.strategies[arm]
    alive = np.append(1, np.cumprod(1 - sets.events / sets.at_risk)[:-1])
    harmonic = np.arange(1, len(alive) + 1) / np.cumsum(alive / sets.effective_size)
    return np.asarray(harmonic[np.clip(analysis.spec.grid.completed(times), 1, len(alive)) - 1])


def thinly_certain(analysis: Analysis, stratum: Stratum) -> bool:
    """Whether a stratum ends with a handful of people, who all have the event."""
    if not stratum.certain[-1:].any() or not 1 < stratum.end == stratum.intervals[-1] + 1:
        return False
    return analysis.census.final_events[stratum.code] < _AT_RISK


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
