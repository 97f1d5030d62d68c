"""How much data stand behind a curve, and where they are too few for Wald limits."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._data.columns.cleaning import CleanColumn, comparable_array
from .._data.follow_up.grid import TimeGrid
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._likelihood.layout import Stratum
from .._sums import Lowest, Range, Tally
from .queries import Query

MIN_EVENTS = 5
MIN_AT_RISK = 10
# More than the events that can come once so few are at risk.
_LAST_EVENTS = 100


@dataclass(frozen=True)
class InformativeRows:
    """Marks the fitted ``rows`` whose events bear on a query, and gives every row's ``weight``."""

    prepared: AnalysisRows
    rows: Array
    weight: Array


def rows_in_strata(prepared: AnalysisRows, strata: list[int]) -> Array:
    """Mark the rows that count in these strata."""
    inside = np.zeros(len(prepared.spec.strata.code_pairs), dtype=bool)
    inside[strata] = True
    sample = prepared.sample
    return inside[sample.design.stratum] & (sample.weight > 0) & (sample.stop > 0)


@dataclass(frozen=True)
class ExtremeTimes:
    """The numbers of intervals up to some rows' first events, last events and last exits.

    The last two are negated.
    """

    first_events: Lowest
    last_events: Lowest
    last_exits: Lowest

    @classmethod
    def of(cls, informants: InformativeRows, cause: int | None) -> "ExtremeTimes":
        sample = informants.prepared.sample
        cohort = informants.prepared.cohort
        happened = sample.cause > 0 if cause is None else sample.cause == cause + 1
        events = (informants.rows & happened).nonzero()[0]
        last = informants.rows & cohort.people.is_last(len(happened))
        counts = cohort.counts
        return cls(
            Lowest.of(sample.stop[events], counts[events], MIN_EVENTS),
            Lowest.of(-sample.stop[events], np.ones(len(events)), _LAST_EVENTS),
            Lowest.of(-sample.stop[last], counts[last], MIN_AT_RISK),
        )

    def supported_span(self, grid: TimeGrid) -> tuple[float, float]:
        """Return when there have been enough events, and when one next comes with few left.

        Either is infinite if it never happens.
        """
        if len(self.first_events.values) < MIN_EVENTS:
            return np.inf, np.inf
        exits = -self.last_exits.values
        events = -self.last_events.values
        thin = events[events > (exits[-1] if len(exits) == MIN_AT_RISK else 0)]
        ends = grid.ends(np.append(self.first_events.values[-1], thin[-1:]) - 1)
        return float(ends[0]), float(ends[1]) if len(thin) else np.inf


def last_stop(informants: InformativeRows) -> Range:
    return Range.of(informants.prepared.sample.stop[informants.rows])


def weights_by_entry(
    informants: InformativeRows, unit: float, constants: Mapping[str, CleanColumn]
) -> Tally:
    """Total, by their first interval, the weights and the squares of people with these values.

    The weights are in a ``unit`` of their own size, so that the squares stay within range.
    """
    cohort = informants.prepared.cohort
    rows = informants.rows
    for name, value in constants.items():
        rows = rows & (comparable_array(cohort.table.columns[name]) == comparable_array(value))
    previous = cohort.people.previous_row
    if previous is not None:
        rows = rows & ~((previous >= 0) & rows[previous])
    rows = rows.nonzero()[0]
    weight = informants.weight[rows] / unit
    return Tally.of(informants.prepared.sample.start[rows], weight, weight**2 / cohort.counts[rows])


def _effective_size(entered: Tally, grid: TimeGrid, times: Array) -> Array:
    """Return Kish's size for the people who have entered by each time."""
    if not len(entered.keys):
        return np.full(len(times), np.inf)
    total, squares = entered.up_to(np.maximum(grid.n_started(times) - 1, entered.keys[0]))
    return total**2 / squares


def effective_size_caps(
    analysis: Analysis,
    queries: list[Query],
    entered: list[tuple[Tally, Tally]],
    values: Array,
    times: Array,
    ratio: bool,
) -> tuple[Array, Array, Array, Array]:
    """Set how large a sample each mean may claim to rest on; see docs/method.md.

    Each query has the `weights_by_entry` among all its informants, and among its plan's followers. Return
    the ``span``, ``cap``, ``cap_per_event`` and ``slack`` of `PlanRisks`.
    """
    grid = analysis.spec.grid
    trial = analysis.counts.trial
    growth = 1 / 4 if not all(q.has_separate_events for q in queries) else 1 / 20 if ratio else 0
    begun = times > 0 if grid.width is None else grid.n_completed(times) > 0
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
        if query.time_lost:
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
    assert protocol is not None and analysis.counts.trial is not None
    if "arm" not in query.constants or not protocol.flow["deviations"].any():
        return np.inf
    arm = protocol.strategies.tolist().index(query.constants["arm"][0])
    sets = analysis.counts.trial.risk_sets_by_strategy[arm]
    alive = np.append(1, np.cumprod(1 - sets.events / sets.at_risk)[:-1])
    harmonic = np.arange(1, len(alive) + 1) / np.cumsum(alive / sets.effective_size)
    return np.asarray(harmonic[np.clip(analysis.spec.grid.n_completed(times), 1, len(alive)) - 1])


def thinly_certain(analysis: Analysis, stratum: Stratum) -> bool:
    """Whether a stratum ends with a handful of people, who all have the event."""
    if not stratum.certain[-1:].any() or not 1 < stratum.end == stratum.intervals[-1] + 1:
        return False
    return analysis.counts.final_events[stratum.code] < MIN_AT_RISK
