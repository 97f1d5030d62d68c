"""Reads an IPCW into its regressions, and doubts what they may miss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from .._data.cohort import Cohort
from .._data.columns import Table
from .._data.conditions import read_status
from .._data.followup import FollowUp, People, indicator, share_intervals
from .._data.messages import Finding, check_totals, counted, listing, note
from .._engine.arrays import Array
from .._terms.regression import Predictors, Regression, TermReader
from .._types import Column
from ..exceptions import DataWarning
from ._base import (
    Builder,
    OnGrid,
    OutcomeTerms,
    WeightModel,
    WeightPlan,
    WeightRows,
    Weights,
    with_outcome,
)
from ._staying import CensoringWeights


@dataclass
class Censoring:
    """An ``IPCW`` with its columns registered. ``status`` may be ``computed`` from a condition."""

    formula: str
    predictors: Predictors
    status: str | None
    computed: bool

    def marked(self, table: Table, people: People) -> Array:
        """Mark the rows that end in this kind of censoring, unless they end in an event."""
        last = people.is_last(len(table))
        if self.status is None:
            return last
        marked = indicator("IPCW's status", self.status, table, self.computed) > 0
        if (marked & ~last).any():
            remedy = "Remove the rows that follow censoring."
            if (marked | last).all():
                remedy = f'If 1 means still observed, pass status="{self.status} == 0".'
            raise ValueError(
                f"IPCW's status {self.status!r} marks a row that is not the last for "
                f"{people.name(marked & ~last)}. {remedy}"
            )
        return marked


def read_model(
    reader: TermReader, formula: str, status: Column | None, time_model: Column, by: Column | None
) -> Censoring:
    left, terms = reader.source.formula(formula, reader.namespace)
    if left:
        raise ValueError(
            f"IPCW takes only the right-hand side of a formula, not {formula!r}. "
            "Mark the kind of censoring with status=."
        )
    marker = (
        None
        if status is None
        else read_status(reader.source, "censoring", status, reader.namespace)
    )
    computed = marker in reader.source.made_from
    return Censoring(formula, reader.predictors(terms, time_model, by), marker, computed)


@dataclass(frozen=True)
class _Censored:
    """The rows of a model for censoring. Those who have ``left`` cannot leave in another way."""

    cohort: Cohort
    left: Array


@dataclass(frozen=True)
class CensoringBuilder(Builder):
    """It is ``quiet`` if the user did not ask for it, and need not hear that it found nobody."""

    censoring: Censoring
    stabilize: bool
    truncate: tuple[float, float] | None
    quiet: bool = False

    def draft(self, rows: OnGrid, earlier: list[Any]) -> _Censored:
        cohort = rows.cohort
        last_interval = rows.grid.size
        outcome = cohort.follow_up
        people = cohort.people
        marked = self.censoring.marked(cohort.table, people)
        marked = marked & (people.spread(people.totals(1.0 * outcome.cause)) == 0)
        marked = (marked & (outcome.stop < last_interval)).astype(np.int8)
        if people.previous is not None:
            marked = share_intervals(outcome.start, outcome.stop, marked, people.previous)[1]
        before = [draft.left for draft in earlier if isinstance(draft, _Censored)]
        left = before[-1] if before else outcome.cause > 0
        stop = np.minimum(outcome.stop - left, last_interval - 1)
        start = np.minimum(outcome.start, stop)
        follow_up = FollowUp(outcome.time, outcome.entry, start, stop, marked * ~left)
        return _Censored(with_outcome(cohort, follow_up), left | (marked > 0))

    def sums(self, draft: _Censored) -> bool:
        return bool((draft.cohort.follow_up.cause * draft.cohort.weight).any())

    def plans(
        self, name: str, totals: bool, terms: OutcomeTerms, earlier: list[Builder]
    ) -> list[WeightPlan]:
        if not totals:
            others = any(isinstance(builder, CensoringBuilder) for builder in earlier)
            whom = " who is not yet weighted for" if others else ""
            if not self.quiet:
                message = f"{name} found nobody censored before the end{whom}; its weights are 1."
                note(message, DataWarning)
            return []
        sides = [self.censoring.predictors]
        if self.stabilize:
            # A numerator may only depend on what the outcome model conditions on.
            by = sides[0].by if terms.conditions_on(sides[0].by) else None
            sides.append(Predictors([], sides[0].time.marginal(), by))
        status = self.censoring.status or "censored"
        outcome = replace(terms.outcome, status=status, causes=None, link="logit")
        describe = partial(
            CensoringRows.describe,
            name,
            self.censoring.formula,
            truncate=self.truncate,
            arms=["uncensored", "censored"],
        )
        return [WeightPlan(sides, outcome, attrgetter("cohort"), describe, _rows)]


def _rows(_: _Censored, model: WeightModel, regressions: list[Regression]) -> WeightRows:
    return CensoringRows(model, regressions)


class CensoringRows(WeightRows):
    weights = CensoringWeights

    def check(self, outcome: Regression, weights: Weights, converged: bool) -> None:
        cohort = outcome.cohort
        follow_up = cohort.follow_up
        previous = cohort.people.previous
        if previous is None:
            return
        returns = (previous >= 0) & (follow_up.start > follow_up.stop[previous])
        returns &= follow_up.start < follow_up.stop
        n_people = np.count_nonzero(cohort.people.totals(1.0 * returns))
        check_totals(_warn_of_gaps, n_people, listing(outcome.spec.roles["entry"]))


def _warn_of_gaps(n_people: int, entry: str) -> Iterator[Finding]:
    if n_people:
        # The note outlives remove_data(), so it names nobody.
        yield (
            f"There are gaps between the rows of {counted(n_people, 'person', 'people')} ({entry} "
            "is after the end of the row before), and IPCW does not weight for time missed. If "
            "missing it depends on health, censor people at their first gap.",
            DataWarning,
        )
