"""Reads an IPCW into its regressions, and doubts what they may miss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.cohort import Cohort
from .._data.columns.table import ColumnTable
from .._data.conditions import read_status
from .._data.follow_up.people import People
from .._data.follow_up.placement import FollowUp, assign_shared_intervals
from .._data.follow_up.status import read_indicator
from .._formulas.regression import PredictorReader, Predictors, RegressionRows
from .._messages.checks import Diagnostic, check_totals, note
from .._messages.formatting import format_count, format_list
from .._types import Column
from ..exceptions import DataWarning
from .censoring_weights import CensoringWeights
from .fitted import Weights
from .models import WeightModel, WeightRows
from .planning import CohortOnGrid, OutcomeTerms, WeightBuilder, WeightPlan, with_outcome


@dataclass
class CensoringTerms:
    """An ``IPCW`` with its columns registered. ``status`` may be ``computed`` from a condition."""

    formula: str
    predictors: Predictors
    status: str | None
    computed: bool

    def marked(self, table: ColumnTable, people: People) -> Array:
        """Mark the rows that end in this kind of censoring, unless they end in an event."""
        last = people.is_last(len(table))
        if self.status is None:
            return last
        marked = read_indicator("IPCW's status", self.status, table, self.computed) > 0
        if (marked & ~last).any():
            remedy = "Remove the rows that follow censoring."
            if (marked | last).all():
                remedy = f'If 1 means still observed, pass status="{self.status} == 0".'
            raise ValueError(
                f"IPCW's status {self.status!r} marks a row that is not the last for "
                f"{people.describe(marked & ~last)}. {remedy}"
            )
        return marked


def read_censoring_terms(
    reader: PredictorReader,
    formula: str,
    status: Column | None,
    time_model: Column,
    by: Column | None,
) -> CensoringTerms:
    left, terms = reader.source.register_formula(formula, reader.namespace)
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
    computed = marker in reader.source.condition_inputs
    return CensoringTerms(formula, reader.predictors(terms, time_model, by), marker, computed)


@dataclass(frozen=True)
class _Censored:
    """The rows of a model for censoring. Those who have ``left`` cannot leave in another way."""

    cohort: Cohort
    left: Array


@dataclass(frozen=True)
class CensoringBuilder(WeightBuilder):
    """It is ``quiet`` if the user did not ask for it, and need not hear that it found nobody."""

    censoring: CensoringTerms
    stabilize: bool
    truncate: tuple[float, float] | None
    quiet: bool = False

    def draft(self, rows: CohortOnGrid, earlier: list[Any]) -> _Censored:
        cohort = rows.cohort
        last_interval = rows.grid.size
        outcome = cohort.follow_up
        people = cohort.people
        marked = self.censoring.marked(cohort.table, people)
        marked = marked & (people.broadcast_to_rows(people.totals(1.0 * outcome.cause)) == 0)
        marked = (marked & (outcome.stop < last_interval)).astype(np.int8)
        if people.previous_row is not None:
            marked = assign_shared_intervals(
                outcome.start, outcome.stop, marked, people.previous_row
            )[1]
        before = [draft.left for draft in earlier if isinstance(draft, _Censored)]
        left = before[-1] if before else outcome.cause > 0
        stop = np.minimum(outcome.stop - left, last_interval - 1)
        start = np.minimum(outcome.start, stop)
        follow_up = FollowUp(outcome.time, outcome.entry, start, stop, marked * ~left)
        return _Censored(with_outcome(cohort, follow_up), left | (marked > 0))

    def sums(self, draft: _Censored) -> bool:
        return bool((draft.cohort.follow_up.cause * draft.cohort.weight).any())

    def plans(
        self, name: str, totals: bool, terms: OutcomeTerms, earlier: list[WeightBuilder]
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
            sides.append(Predictors([], sides[0].time.without_covariates(), by))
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


def _rows(_: _Censored, model: WeightModel, regressions: list[RegressionRows]) -> WeightRows:
    return CensoringRows(model, regressions)


class CensoringRows(WeightRows):
    weights = CensoringWeights

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        cohort = outcome.cohort
        follow_up = cohort.follow_up
        previous = cohort.people.previous_row
        if previous is None:
            return
        returns = (previous >= 0) & (follow_up.start > follow_up.stop[previous])
        returns &= follow_up.start < follow_up.stop
        n_people = np.count_nonzero(cohort.people.totals(1.0 * returns))
        check_totals(_warn_of_gaps, n_people, format_list(outcome.spec.roles["entry"]))


def _warn_of_gaps(n_people: int, entry: str) -> Iterator[Diagnostic]:
    if n_people:
        # The note outlives remove_data(), so it names nobody.
        yield (
            f"There are gaps between the rows of {format_count(n_people, 'person', 'people')} ({entry} "
            "is after the end of the row before), and IPCW does not weight for time missed. If "
            "missing it depends on health, censor people at their first gap.",
            DataWarning,
        )
