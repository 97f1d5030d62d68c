"""Counts those whose data follow a plan: people, events and numbers at risk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import _across as across
from .._data.columns import Values, comparable
from .._data.grid import SLACK, Grid
from .._engine.arrays import Array, count_at_risk
from .._fitting.analysis import Analysis
from .._partitions.remote import spread
from .plans import is_continuous, is_rule, planned_columns
from .population import Population, read_population
from .questions import Question


def followers(question: Question, among: Array | None = None) -> list[Array | None]:
    """Mark, for each plan, the fitted rows that follow it; None where a count would mean nothing.

    ``among`` picks some of the population. Curves for another sample rest on the whole fit.
    """
    analysis, population = question.analysis, question.population
    if population.sample is None:
        return [_following(analysis, population, own, among) for own in question.settings]
    if among is not None:
        return [None] * len(question.plans)
    population = read_population(analysis, [], None, None)
    return [
        None
        if any(map(is_rule, plan.values()))
        else _following(
            analysis, population, planned_columns(analysis.spec, population, plan), None
        )
        for plan in question.plans
    ]


def _following(
    analysis: Analysis, population: Population, columns: Mapping[str, Values], among: Array | None
) -> Array | None:
    cohort = analysis.cohort
    position = np.full(len(cohort.rows), -1)
    position[population.rows] = np.arange(len(population.rows))
    position = position[cohort.lead_rows()]
    inside = (position >= 0).nonzero()[0]
    follows = (position >= 0) & (cohort.follow_up.stop > cohort.follow_up.start)
    for name, planned in columns.items():
        if is_continuous(cohort.table.columns[name]):
            return None
        own = comparable(cohort.table.columns[name])[inside]
        follows[inside] &= own == comparable(planned)[position[inside]]
    if not across.anywhere(follows):
        return None
    if among is not None:
        follows[inside] &= among[position[inside]]
    return follows & (cohort.weight > 0)


def tally(
    analysis: Analysis, follows: Array | None, cause: int | None, times: Array
) -> dict[str, Array]:
    """Count the people of some rows, and their events by each time."""
    cohort, follow_up = analysis.cohort, analysis.cohort.follow_up
    counts = np.zeros(len(cohort.rows)) if follows is None else cohort.counts * follows
    totals = {
        "people": cohort.people.at_baseline(cohort.counts) @ (cohort.people.totals(counts) > 0)
    }
    if cohort.leads is not None:
        totals["person_trials"] = np.count_nonzero(np.bincount(cohort.leads, counts))
    events = (follow_up.cause > 0 if cause is None else follow_up.cause == cause + 1).nonzero()[0]
    first = np.searchsorted(analysis.spec.grid.completed(times), follow_up.stop[events])
    totals["events"] = np.bincount(first, counts[events], len(times) + 1)[:-1].cumsum()
    known = np.full(len(times), np.nan if follows is None else 1.0)
    return {name: own * known for name, own in across.total(totals).items()}


@dataclass(frozen=True)
class _Steps:
    """Numbers at risk, as plans x ``edges``: the intervals from which they hold."""

    grid: Grid
    edges: Array
    counts: Array

    def at(self, times: Array) -> Array:
        inside = np.clip(times, 0, self.grid.limit)
        counts = self.counts[:, np.searchsorted(self.edges, self.grid.started(inside)) - 1]
        return np.where((times < 0) | (times > self.grid.limit * (1 + SLACK)), np.nan, counts)


@spread
def at_risk_counter(questions: list[Question], length: float) -> Callable[[Array], Array] | None:
    """Return what counts each plan's followers at times in units of ``length``, if all have some.

    It averages over imputed data sets, and holds no rows, since a figure keeps it.
    """
    steps = []
    for question in questions:
        cohort, masks = question.analysis.cohort, followers(question)
        if any(mask is None for mask in masks):
            return None
        ends = cohort.follow_up.start, cohort.follow_up.stop
        edges = across.union(np.concatenate([[0], *ends]))
        first, last = (np.searchsorted(edges, own) for own in ends)
        counts = [count_at_risk(first, last, cohort.counts * mask, len(edges)) for mask in masks]
        steps.append(_Steps(question.analysis.spec.grid, edges, across.total(np.array(counts))))
    return partial(_mean_at_risk, steps, length)


def _mean_at_risk(steps: list[_Steps], length: float, times: Array) -> Array:
    return np.mean([own.at(times * length) for own in steps], axis=0)
