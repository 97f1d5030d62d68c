"""Counts those whose data follow a plan: people, events and numbers at risk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.columns.cleaning import CleanColumn, comparable_array
from .._data.follow_up.grid import END_SLACK, TimeGrid
from .._diagnostics.observed_risks import risk_set_changes
from .._fitting.analysis_rows import AnalysisRows
from .._partitions.collection import Partitions
from .._sums import Distinct, Tally
from .plans import PlannedPopulation, few_values, is_rule
from .questions import Question, pose_to_fitted


@dataclass(frozen=True)
class FollowerCheck:
    """Whether ``anyone`` follows a plan, and the fitted ``values`` of each column that it sets."""

    anyone: bool
    values: dict[str, Distinct]

    def __bool__(self) -> bool:
        """A count means nothing if the plan sets a continuous column."""
        return self.anyone and all(few.values is not None for few in self.values.values())


@dataclass(frozen=True)
class Followers:
    """For each plan, marks the fitted rows that follow it.

    ``position`` places each row's person in the population, or is -1.
    """

    prepared: AnalysisRows
    position: Array
    follows: list[Array]
    countable: list[FollowerCheck]


def followers(question: Question) -> Partitions[Followers]:
    """Curves for another sample rest on the whole fit, in which its rules cannot be followed."""
    parts = question.analysis.weighted_partitions
    posed = question.facts.planned
    unknown = [False] * len(question.plans)
    if question.facts.is_new_data:
        unknown = [any(map(is_rule, plan.values())) for plan in question.plans]
        plans = [{} if ruled else plan for plan, ruled in zip(question.plans, unknown, strict=True)]
        posed = parts.map(pose_to_fitted, None, {}, plans, None, False)
    return parts.map(_followers, posed, unknown)


def _followers(prepared: AnalysisRows, posed: PlannedPopulation, unknown: list[bool]) -> Followers:
    cohort = prepared.cohort
    position = np.full(len(cohort.rows), -1)
    position[posed.population.rows] = np.arange(len(posed.population.rows))
    position = position[cohort.lead_rows()]
    values = {
        name: few_values(cohort.table.columns[name])
        for name in {name for query in posed.under_plans for name in query.planned_values}
    }
    masks = []
    countable = []
    for query, is_unknown in zip(posed.under_plans, unknown, strict=True):
        follows = _following(prepared, position, query.planned_values)
        masks.append(follows & (cohort.weight > 0))
        anyone = bool(follows.any()) and not is_unknown
        countable.append(
            FollowerCheck(anyone, {name: values[name] for name in query.planned_values})
        )
    return Followers(prepared, position, masks, countable)


def _following(
    prepared: AnalysisRows, position: Array, columns: Mapping[str, CleanColumn]
) -> Array:
    cohort = prepared.cohort
    inside = (position >= 0).nonzero()[0]
    follows = (position >= 0) & (cohort.follow_up.stop > cohort.follow_up.start)
    for name, planned in columns.items():
        taken = comparable_array(cohort.table.columns[name])[inside]
        follows[inside] &= taken == comparable_array(planned)[position[inside]]
    return follows


def tally(
    prepared: AnalysisRows, follows: Array, cause: int | None, times: Array
) -> dict[str, Array]:
    """Count the people of some rows, and their events by each time."""
    cohort = prepared.cohort
    follow_up = cohort.follow_up
    counts = cohort.counts * follows
    totals = {
        "people": cohort.people.at_baseline(cohort.counts) @ (cohort.people.totals(counts) > 0)
    }
    if cohort.leads is not None:
        totals["person_trials"] = np.count_nonzero(np.bincount(cohort.leads, counts))
    events = (follow_up.cause > 0 if cause is None else follow_up.cause == cause + 1).nonzero()[0]
    first = np.searchsorted(prepared.spec.grid.n_completed(times), follow_up.stop[events])
    totals["events"] = np.bincount(first, counts[events], len(times) + 1)[:-1].cumsum()
    return {name: total * np.ones(len(times)) for name, total in totals.items()}


def unless_meaningless(counts: dict[str, Array], countable: object) -> dict[str, Array]:
    return counts if countable else {name: values * np.nan for name, values in counts.items()}


def plan_counts(question: Question, times: Array) -> list[dict[str, Array]]:
    """Return the `tally` of each plan's followers, with NaN where it would mean nothing."""
    cause = question.estimands[0].query.cause
    counts, countable = followers(question).sum(_tallies, cause, times)
    return list(map(unless_meaningless, counts, countable))


def _tallies(
    rows: Followers, cause: int | None, times: Array
) -> tuple[list[Any], list[FollowerCheck]]:
    return [tally(rows.prepared, follows, cause, times) for follows in rows.follows], rows.countable


def at_risk_counter(questions: list[Question], length: float) -> Callable[[Array], Array] | None:
    """Return what counts each plan's followers at times in units of ``length``, if all have some.

    It averages over imputed data sets, and holds no rows, since a figure keeps it.
    """
    fits = []
    for question in questions:
        changes, countable = followers(question).sum(_changes_in_risk_sets)
        if not all(countable):
            return None
        fits.append((question.analysis.spec.grid, changes))
    return partial(_mean_at_risk, fits, length)


def _changes_in_risk_sets(rows: Followers) -> tuple[list[Tally], list[FollowerCheck]]:
    cohort = rows.prepared.cohort
    changes = [risk_set_changes(cohort.follow_up, cohort.counts * mask) for mask in rows.follows]
    return changes, rows.countable


def _mean_at_risk(fits: list[tuple[TimeGrid, list[Tally]]], length: float, shown: Array) -> Array:
    times = shown * length
    counts = []
    for grid, plans in fits:
        intervals = grid.n_started(np.clip(times, 0, grid.max_time)) - 1
        at_risk = np.array([changes.above(intervals)[0] for changes in plans])
        counts.append(
            np.where((times < 0) | (times > grid.max_time * (1 + END_SLACK)), np.nan, at_risk)
        )
    return np.mean(counts, axis=0)
