"""How much data stand behind a mean risk.

An estimator marks the fitted rows whose events bear on a query, as `InformativeRows`. Two things
are worked out from them:

- `ExtremeTimes` gives the span of time in which there are enough events, and enough people at
  risk, to trust Wald limits.
- `capped_plan_risks` bounds the sample size that MOVER limits may credit to each plan.

See "A contrast's band" in docs/method.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._data.columns.cleaning import CleanColumn, comparable_array
from .._data.follow_up.grid import TimeGrid
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._inference.mover import PlanRisks
from .._likelihood.layout import Stratum
from .._sums import Lowest, Range, Tally
from .queries import Query

# Wald limits need this many events so far, and this many people at risk.
MIN_EVENTS = 5
MIN_AT_RISK = 10
# This is more than the events that can come once so few are at risk.
_N_LAST_EVENTS = 100

# The cap on a plan's effective size is M (base + growth * e), where e is its effective number of
# events. These constants were chosen by simulation.
_GROWTH = 1 / 4
# Plans whose risks each rest on their own events earn less, and for a difference nothing.
_GROWTH_OF_SEPARATE_RATIO = 1 / 20
# Under a steady hazard, time lost has two thirds of the binomial variance.
_BASE_OF_TIME_LOST = 3 / 2
_GROWTH_OF_TIME_LOST = 1 / 2


@dataclass(frozen=True)
class InformativeRows:
    """The fitted rows whose events bear on a query.

    Attributes
    ----------
    analysis_rows : AnalysisRows
        All the fitted rows.
    is_informative : (rows,) bool
        Marks the informative ones.
    weight : (rows,)
        Every row's weight at baseline.
    """

    analysis_rows: AnalysisRows
    is_informative: Array
    weight: Array


def rows_in_strata(analysis_rows: AnalysisRows, strata: list[int]) -> Array:
    """Mark the rows of these strata that have a weight and some follow-up."""
    is_wanted = np.zeros(len(analysis_rows.spec.strata.code_pairs), dtype=bool)
    is_wanted[strata] = True
    sample = analysis_rows.sample
    return is_wanted[sample.design.stratum] & (sample.weight > 0) & (sample.stop > 0)


# The times that the data support


@dataclass(frozen=True)
class ExtremeTimes:
    """The first events, the last events and the last exits among some rows.

    Each is a number of intervals from time 0. `Lowest` keeps the lowest values, in a way that adds
    up over people, so the last events and exits are held as their negatives.

    Attributes
    ----------
    first_events : Lowest
        The first `MIN_EVENTS` events.
    negated_last_events : Lowest
        Enough of the last events.
    negated_last_exits : Lowest
        The exits of the last `MIN_AT_RISK` people.
    """

    first_events: Lowest
    negated_last_events: Lowest
    negated_last_exits: Lowest

    @classmethod
    def of(cls, informative: InformativeRows, cause: int | None) -> "ExtremeTimes":
        sample = informative.analysis_rows.sample
        cohort = informative.analysis_rows.cohort
        is_event = sample.cause > 0 if cause is None else sample.cause == cause + 1
        events = np.flatnonzero(informative.is_informative & is_event)
        exits = informative.is_informative & cohort.people.is_last(len(is_event))
        frequency = cohort.counts
        event_stops = sample.stop[events]
        return cls(
            first_events=Lowest.of(event_stops, frequency[events], MIN_EVENTS),
            negated_last_events=Lowest.of(-event_stops, np.ones(len(events)), _N_LAST_EVENTS),
            negated_last_exits=Lowest.of(-sample.stop[exits], frequency[exits], MIN_AT_RISK),
        )

    def supported_span(self, grid: TimeGrid) -> tuple[float, float]:
        """Return the times between which Wald limits can be trusted.

        The span starts when there have been enough events, and stops at the first event with too
        few people left. Either time is infinite if it never comes.
        """
        if len(self.first_events.values) < MIN_EVENTS:
            return np.inf, np.inf
        start = _end_time(grid, self.first_events.values[-1])

        # Both are in descending order.
        last_exits = -self.negated_last_exits.values
        last_events = -self.negated_last_events.values
        enough_until = last_exits[-1] if len(last_exits) == MIN_AT_RISK else 0
        sparse_events = last_events[last_events > enough_until]
        if not len(sparse_events):
            return start, np.inf
        return start, _end_time(grid, sparse_events[-1])


def _end_time(grid: TimeGrid, n_intervals: int) -> float:
    return float(grid.ends(np.array([n_intervals - 1]))[0])


def exit_range(informative: InformativeRows) -> Range:
    """Return the least and the most intervals from time 0 to the end of an informative row."""
    return Range.of(informative.analysis_rows.sample.stop[informative.is_informative])


def ends_with_few_who_all_fail(analysis: Analysis, stratum: Stratum) -> bool:
    """Whether a stratum's last interval, if not its first, has a few people and all their events.

    The hazard there is 1, so everyone's risk becomes 1 on the evidence of those few.
    """
    if not stratum.certain[-1:].any():
        return False
    last_step_ends_follow_up = stratum.intervals[-1] + 1 == stratum.end
    if not last_step_ends_follow_up or stratum.end <= 1:
        return False
    return analysis.counts.final_events[stratum.code] < MIN_AT_RISK


# The caps on effective sample sizes


def weights_by_entry(
    informative: InformativeRows, unit: float, constants: Mapping[str, CleanColumn]
) -> Tally:
    """Total the weights w_i and their squares, by the interval in which people enter.

    This counts the informative people whose columns have the values in ``constants``. The weights
    are divided by a ``unit`` of their own size, so that the squares neither overflow nor vanish.
    """
    cohort = informative.analysis_rows.cohort
    is_counted = informative.is_informative
    for name, value in constants.items():
        has_value = comparable_array(cohort.table.columns[name]) == comparable_array(value)
        is_counted = is_counted & has_value
    previous = cohort.people.previous_row
    if previous is not None:
        continues_counted_row = (previous >= 0) & is_counted[previous]
        is_counted = is_counted & ~continues_counted_row
    rows = np.flatnonzero(is_counted)
    weight = informative.weight[rows] / unit
    # A row of frequency f is f people of weight w / f, whose squares add up to w^2 / f.
    squares = weight**2 / cohort.counts[rows]
    return Tally.of(informative.analysis_rows.sample.start[rows], weight, squares)


def capped_plan_risks(
    analysis: Analysis,
    queries: list[Query],
    *,
    entered: list[tuple[Tally, Tally]],
    times: Array,
    means: Array,
    cov: Array,
    signs: Array,
    divisors: Array | None,
) -> PlanRisks:
    """Return a contrast's `PlanRisks`, with a cap on the sample size credited to each plan.

    The cap is M (base + growth * e). M is Kish's effective size of the people behind the mean, and
    e is the effective number of events, which `PlanRisks` supplies. So ``size_cap`` is M * base,
    and ``size_cap_per_event`` is M * growth.

    See "A contrast's band" in docs/method.md.

    Parameters
    ----------
    analysis : Analysis
    queries : list of Query
        One for each plan.
    entered : list of (Tally, Tally)
        For each plan, the `weights_by_entry` of all its informative people, and of its followers.
    times : (times,)
    means, cov, signs, divisors
        As in `PlanRisks`. There are ``divisors`` only for a ratio.
    """
    grid = analysis.spec.grid
    trial = analysis.counts.trial
    growth = _GROWTH
    if all(query.has_separate_events for query in queries):
        growth = 0 if divisors is None else _GROWTH_OF_SEPARATE_RATIO
    any_plan_has_events = means.any(axis=0)

    upper_bound, size_cap, size_cap_per_event, extra_margin = np.zeros((4, *means.shape))
    for plan, (query, (informative, followers)) in enumerate(zip(queries, entered, strict=True)):
        size = _kish_size(informative, grid, times)
        if trial is not None:
            if trial.n_in_several_arms:
                # Arms that share person-time differ by a few events, so allow for one more.
                extra_margin[plan] = 1 / size
            size = np.minimum(size, _harmonic_size_of_arm(analysis, query, times))
        # Only those who followed a plan can show that it has no events, when another has some.
        alone_without_events = (means[plan] == 0) & any_plan_has_events
        size_of_followers = np.minimum(_kish_size(followers, grid, times), size)
        size = np.where(alone_without_events, size_of_followers, size)

        if query.time_lost:
            # An event counts at the end of its interval, so the first interval is never lost.
            upper_bound[plan] = np.maximum(times - (grid.width or 0), 0)
            size_cap[plan] = _BASE_OF_TIME_LOST * size
            size_cap_per_event[plan] = _GROWTH_OF_TIME_LOST * size
        else:
            upper_bound[plan] = _events_are_possible(grid, times)
            size_cap[plan] = size
            size_cap_per_event[plan] = growth * size
    return PlanRisks(
        means=means,
        cov=cov,
        upper_bound=upper_bound,
        size_cap=size_cap,
        size_cap_per_event=size_cap_per_event,
        extra_margin=extra_margin,
        signs=signs,
        divisors=divisors,
    )


def _events_are_possible(grid: TimeGrid, times: Array) -> Array:
    """Mark the times by which someone could have had an event."""
    if grid.width is None:
        return times > 0
    return grid.n_completed(times) > 0


def _kish_size(entered: Tally, grid: TimeGrid, times: Array) -> Array:
    """Return M = (sum w_i)^2 / sum w_i^2, over the people who have entered by each time.

    Before anyone has entered, it is the size of the first to do so.
    """
    if not len(entered.keys):
        return np.full(len(times), np.inf)
    interval = np.maximum(grid.n_started(times) - 1, entered.keys[0])
    total, squares = entered.up_to(interval)
    return total**2 / squares


def _harmonic_size_of_arm(analysis: Analysis, query: Query, times: Array) -> Array | float:
    """Return the harmonic mean, up to each time, of a trial arm's size had nobody had the event.

    With m_k the arm's Kish size in interval k, and S_k its crude survival to the start of that
    interval, the mean over K intervals is K / sum_k (S_k / m_k). After a grace period a few clones
    stand in for many, which the baseline weights do not show. It is infinite if no clone is
    artificially censored.
    """
    protocol = analysis.protocol
    assert protocol is not None and analysis.counts.trial is not None
    if "arm" not in query.constants or not protocol.flow["deviations"].any():
        return np.inf
    arm = protocol.strategies.tolist().index(query.constants["arm"][0])
    risk_sets = analysis.counts.trial.risk_sets_by_strategy[arm]
    survival = np.append(1, np.cumprod(1 - risk_sets.events / risk_sets.at_risk)[:-1])
    n_intervals = np.arange(1, len(survival) + 1)
    harmonic_mean = n_intervals / np.cumsum(survival / risk_sets.effective_size)
    n_completed = np.clip(analysis.spec.grid.n_completed(times), 1, len(survival))
    return np.asarray(harmonic_mean[n_completed - 1])
