"""Counts the followers of a plan, for the tables and for the numbers at risk beneath a plot.

A follower is someone in the population whose observed values are those that the plan would give
them. The counts use frequencies but no other weights. They play no part in any estimate.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array, count_at_risk, running_total
from .._data.columns.cleaning import CleanColumn, comparable_array
from .._data.follow_up.grid import END_SLACK, TimeGrid
from .._diagnostics.observed_risks import risk_set_changes
from .._fitting.analysis_rows import AnalysisRows
from .._sums import Distinct, Tally
from .plans import apply_plans, few_values, is_rule
from .population import Population, fitted_population
from .questions import Question

# "people" and "events", each with a value for every time. A trial also has "person_trials" and
# "distinct_events", and for a plan's followers "person_time".
Counts = dict[str, Array]
NOT_IN_POPULATION = -1

_Total = TypeVar("_Total")


@dataclass(frozen=True)
class Followers:
    """The fitted rows that follow each of a question's plans.

    Attributes
    ----------
    analysis_rows : AnalysisRows
    position : (rows,)
        The position in the population of each row's person, or `NOT_IN_POPULATION`.
    follows : list of (rows,)
        For each plan, marks the rows that follow it and have a weight.
    has_followers : list of bool
        For each plan, whether anyone follows it, with or without a weight.
    observed : dict of str to Distinct
        The observed values of each column that a plan sets.
    """

    analysis_rows: AnalysisRows
    position: Array
    follows: list[Array]
    has_followers: list[bool]
    observed: dict[str, Distinct]


def sum_over_followers(
    question: Question, function: Callable[..., _Total], *args: Any
) -> tuple[_Total, list[bool]]:
    """Add up ``function(followers, *args)`` in one pass, and say which plans are countable.

    A count means nothing if nobody is known to follow the plan, or if it sets a continuous column.
    """
    partitions = question.analysis.weighted_partitions
    population = question.population
    is_known = [True for _ in question.plans]
    if question.is_new_data:
        # A curve for another sample rests on the whole fit, so everyone in the fit is counted. But
        # a rule was written for that sample, and who would follow it in the fit is not known.
        is_known = [not any(map(is_rule, plan.values())) for plan in question.plans]
        plans = [plan if is_known[i] else {} for i, plan in enumerate(question.plans)]
        population = partitions.map(_apply_to_everyone, plans)

    followers = partitions.map(_find_followers, population)
    total, has_followers, observed = followers.sum(_total_and_checks, function, *args)
    continuous = {name for name, distinct in observed.items() if distinct.values is None}
    countable = [
        is_known[i] and has_followers[i] and continuous.isdisjoint(plan)
        for i, plan in enumerate(question.plans)
    ]
    return total, countable


def _total_and_checks(
    followers: Followers, function: Callable[..., Any], *args: Any
) -> tuple[Any, list[bool], dict[str, Distinct]]:
    return function(followers, *args), followers.has_followers, followers.observed


def _apply_to_everyone(analysis_rows: AnalysisRows, plans: list[dict[str, Any]]) -> Population:
    everyone = fitted_population(analysis_rows, subset=None, namespace={})
    return apply_plans(everyone, analysis_rows.spec, plans)


def _find_followers(analysis_rows: AnalysisRows, population: Population) -> Followers:
    cohort = analysis_rows.cohort
    baseline_rows = population.rows
    position = np.full(len(cohort.rows), NOT_IN_POPULATION)
    position[baseline_rows] = np.arange(len(baseline_rows))
    position = position[cohort.lead_rows()]

    planned_columns = {name for people in population.under_plans for name in people.planned_values}
    observed = {name: few_values(cohort.table.columns[name]) for name in planned_columns}
    matches = [
        _rows_matching_plan(analysis_rows, position, people.planned_values)
        for people in population.under_plans
    ]
    return Followers(
        analysis_rows=analysis_rows,
        position=position,
        follows=[rows & (cohort.weight > 0) for rows in matches],
        has_followers=[bool(rows.any()) for rows in matches],
        observed=observed,
    )


def _rows_matching_plan(
    analysis_rows: AnalysisRows, position: Array, planned_values: Mapping[str, CleanColumn]
) -> Array:
    """Mark the population's rows that have some follow-up, and their person's planned values."""
    cohort = analysis_rows.cohort
    in_population = position != NOT_IN_POPULATION
    rows = np.flatnonzero(in_population)
    matches = in_population & (cohort.follow_up.stop > cohort.follow_up.start)
    for name, planned in planned_values.items():
        observed = comparable_array(cohort.table.columns[name])[rows]
        matches[rows] &= observed == comparable_array(planned)[position[rows]]
    return matches


# People and events, for the tables


def plan_counts(question: Question, times: Array) -> list[Counts]:
    """Count each plan's followers, and their events by each time. NaN means not countable."""
    cause = question.estimands[0].query.cause
    by_plan, countable = sum_over_followers(question, _count_each_plan, cause, times)
    return [
        counts if is_countable else as_unknown(counts)
        for counts, is_countable in zip(by_plan, countable, strict=True)
    ]


def _count_each_plan(followers: Followers, cause: int | None, times: Array) -> list[Counts]:
    analysis_rows = followers.analysis_rows
    by_plan = []
    for follows in followers.follows:
        counts = count_rows(analysis_rows, follows, cause, times)
        if analysis_rows.is_trial:
            counts["person_time"] = _person_time(analysis_rows, follows, times)
        by_plan.append(counts)
    return by_plan


def _person_time(clones: AnalysisRows, is_counted: Array, times: Array) -> Array:
    """Total some clones' time at risk by each time, counting whole periods as the model does."""
    grid = clones.spec.grid
    stop = clones.cohort.follow_up.stop[is_counted]
    at_risk = count_at_risk(np.zeros_like(stop), stop, None, grid.size)
    return (grid.width or 1) * running_total(at_risk)[grid.n_completed(times)]


def count_rows(
    analysis_rows: AnalysisRows, is_counted: Array, cause: int | None, times: Array
) -> Counts:
    """Count the people who have any of some rows, and those rows' events by each time."""
    cohort = analysis_rows.cohort
    follow_up = cohort.follow_up
    frequency = cohort.counts * is_counted

    has_counted_row = cohort.people.totals(frequency) > 0
    counts = {"people": cohort.people.at_baseline(cohort.counts) @ has_counted_row}
    if cohort.trial_lead_rows is not None:
        counts["person_trials"] = np.count_nonzero(np.bincount(cohort.trial_lead_rows, frequency))

    is_event = follow_up.cause > 0 if cause is None else follow_up.cause == cause + 1
    events = np.flatnonzero(is_event & is_counted)
    # The first time by which each event has happened. One more bin takes those after the last.
    first_time = np.searchsorted(analysis_rows.spec.grid.n_completed(times), follow_up.stop[events])
    new_events = np.bincount(first_time, frequency[events], minlength=len(times) + 1)[:-1]
    counts["events"] = new_events.cumsum()
    if analysis_rows.is_trial:
        # A person's one event is counted from the earliest time at which any clone has it.
        person = cohort.people.broadcast_to_rows(np.arange(len(cohort.people)))[events]
        earliest = np.full(len(cohort.people), len(times))
        np.minimum.at(earliest, person, first_time)
        counts["distinct_events"] = np.bincount(earliest, minlength=len(times) + 1)[:-1].cumsum()
    return {name: count * np.ones(len(times)) for name, count in counts.items()}


def as_unknown(counts: Counts) -> Counts:
    return {name: values * np.nan for name, values in counts.items()}


def mean_counts(by_fit: list[list[Counts]]) -> dict[str, Array]:
    """Average the counts of some groups over the imputed data sets, each as (times, groups)."""
    return {
        name: np.mean([[counts[name] for counts in groups] for groups in by_fit], axis=0).T
        for name in by_fit[0][0]
    }


# Numbers at risk, for the plots


def at_risk_counter(questions: list[Question], unit: float) -> Callable[[Array], Array] | None:
    """Return a function that gives the numbers at risk among the followers, as (plans, times).

    The function takes times in multiples of ``unit``, and averages over the imputed data sets. It
    holds no rows of data, since a figure keeps it. Return None if any plan is not countable.
    """
    changes_by_fit = []
    for question in questions:
        changes, countable = sum_over_followers(question, _risk_set_changes)
        if not all(countable):
            return None
        changes_by_fit.append(changes)
    grids = [question.analysis.spec.grid for question in questions]
    return partial(_mean_at_risk, grids, changes_by_fit, unit)


def _risk_set_changes(followers: Followers) -> list[Tally]:
    cohort = followers.analysis_rows.cohort
    return [risk_set_changes(cohort.follow_up, cohort.counts * rows) for rows in followers.follows]


def _mean_at_risk(
    grids: list[TimeGrid], changes_by_fit: list[list[Tally]], unit: float, times_in_units: Array
) -> Array:
    times = times_in_units * unit
    by_fit = []
    for grid, changes_by_plan in zip(grids, changes_by_fit, strict=True):
        intervals = grid.n_started(np.clip(times, 0, grid.max_time)) - 1
        at_risk = np.array([changes.above(intervals)[0] for changes in changes_by_plan])
        outside_follow_up = (times < 0) | (times > grid.max_time * (1 + END_SLACK))
        by_fit.append(np.where(outside_follow_up, np.nan, at_risk))
    return np.mean(by_fit, axis=0)
