"""Turns an ``IPCW`` into pooled logistic models whose event is being censored.

The models have the outcome's rows and grid, with another follow-up. The weights that they give are
in `censoring_weights`. See "Inverse probability weights" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.cohort import Cohort
from .._data.columns.table import ColumnTable
from .._data.conditions import read_status
from .._data.follow_up.grid import TimeGrid
from .._data.follow_up.people import People
from .._data.follow_up.placement import FollowUp, assign_shared_intervals
from .._data.follow_up.status import read_indicator
from .._data.options import OutcomeDefinition
from .._diagnostics.weight_inputs import check_gaps_in_follow_up
from .._formulas.regression import PredictorReader, Predictors, RegressionRows
from .._messages.checks import note
from .._types import Column
from ..exceptions import DataWarning
from .censoring_weights import CensoringWeights
from .fitted import Weights
from .models import WeightModel, WeightRows
from .planning import WeightBuilder, WeightPlan, with_outcome

# The two groups that an IPCW balances.
CENSORING_GROUPS = ("uncensored", "censored")


@dataclass(frozen=True)
class _CensoringDraft:
    """Some people's rows in a censoring model.

    Attributes
    ----------
    cohort : Cohort
        Its event is this kind of censoring.
    has_left : (rows,) bool
        The rows that end in the outcome's event, in this kind of censoring or in an earlier kind.
        A later ``IPCW`` cannot censor them again.
    """

    cohort: Cohort
    has_left: Array


@dataclass(frozen=True)
class CensoringBuilder(WeightBuilder):
    """An ``IPCW`` with its columns registered. It must know whether anyone at all is censored.

    Attributes
    ----------
    formula : str
        As the user wrote it.
    predictors : Predictors
        The right-hand side of the denominator.
    status : str or None
        The column that marks this kind of censoring. None stands for all censoring.
    status_is_condition : bool
        Whether that column was computed from a condition, such as ``"reason == 2"``.
    stabilize : bool
    truncate : (float, float) or None
    quiet : bool
        Whether the user did not ask for this weight, and so is not warned if nobody is censored.
    """

    formula: str
    predictors: Predictors
    status: str | None
    status_is_condition: bool
    stabilize: bool
    truncate: tuple[float, float] | None
    quiet: bool = False
    label = "IPCW"

    @classmethod
    def register(
        cls,
        reader: PredictorReader,
        formula: str,
        *,
        status: Column | None,
        time_model: Column,
        by: Column | None,
        stabilize: bool,
        truncate: tuple[float, float] | None,
        quiet: bool = False,
    ) -> "CensoringBuilder":
        left, terms = reader.source.register_formula(formula, reader.namespace)
        if left:
            raise ValueError(
                f"IPCW takes only the right-hand side of a formula, not {formula!r}. "
                "Mark the kind of censoring with status=."
            )
        status_name = None
        if status is not None:
            status_name = read_status(reader.source, "censoring", status, reader.namespace)
        status_is_condition = status_name in reader.source.condition_inputs
        return cls(
            formula=formula,
            predictors=reader.predictors(terms, time_model, by),
            status=status_name,
            status_is_condition=status_is_condition,
            stabilize=stabilize,
            truncate=truncate,
            quiet=quiet,
        )

    @property
    def event_name(self) -> str:
        """The name of the censoring model's event."""
        return self.status or "censored"

    def marked_rows(self, table: ColumnTable, people: People) -> Array:
        """Mark the rows that end in this kind of censoring, provided that they have no event."""
        is_last = people.is_last(len(table))
        if self.status is None:
            return is_last
        marked = read_indicator("IPCW's status", self.status, table, self.status_is_condition) > 0
        too_early = marked & ~is_last
        if too_early.any():
            remedy = "Remove the rows that follow censoring."
            if (marked | is_last).all():
                remedy = f'If 1 means still observed, pass status="{self.status} == 0".'
            raise ValueError(
                f"IPCW's status {self.status!r} marks a row that is not the last for "
                f"{people.describe(too_early)}. {remedy}"
            )
        return marked

    def draft(self, rows: Cohort, grid: TimeGrid, earlier: list[Any]) -> _CensoringDraft:
        outcome = rows.follow_up
        censored = self._censored_rows(rows, grid)
        has_left = outcome.cause > 0
        for draft in earlier:
            if isinstance(draft, _CensoringDraft):
                has_left = draft.has_left
        # Whoever leaves in another way is not at risk of this censoring in that interval. Nor is
        # anyone in the study's last interval, where censoring would affect no weight.
        stop = np.minimum(outcome.stop - has_left, grid.size - 1)
        follow_up = FollowUp(
            time=outcome.time,
            entry=outcome.entry,
            start=np.minimum(outcome.start, stop),
            stop=stop,
            cause=censored * ~has_left,
        )
        return _CensoringDraft(with_outcome(rows, follow_up), has_left | (censored > 0))

    def _censored_rows(self, rows: Cohort, grid: TimeGrid) -> Array:
        """Return 1 for each row that ends in this kind of censoring before the last interval."""
        outcome = rows.follow_up
        people = rows.people
        marked = self.marked_rows(rows.table, people)
        has_no_event = people.broadcast_to_rows(people.totals(outcome.cause.astype(float))) == 0
        censored = (marked & has_no_event & (outcome.stop < grid.size)).astype(np.int8)
        if people.previous_row is None:
            return censored
        # If several of a person's rows touch one interval, the first takes the censoring.
        _, censored = assign_shared_intervals(
            outcome.start, outcome.stop, censored, people.previous_row
        )
        return censored

    def sums(self, draft: _CensoringDraft) -> bool:
        return bool((draft.cohort.follow_up.cause * draft.cohort.weight).any())

    def plans(
        self,
        name: str,
        totals: bool,
        *,
        outcome: OutcomeDefinition,
        adjusted_for: set[str],
        earlier: list[WeightBuilder],
    ) -> list[WeightPlan]:
        anyone_censored = totals
        if not anyone_censored:
            if not self.quiet:
                follows_ipcw = any(isinstance(builder, CensoringBuilder) for builder in earlier)
                note_nobody_censored(name, follows_ipcw)
            return []
        denominator = self.predictors
        predictors = [denominator]
        if self.stabilize:
            # A numerator may only depend on what the outcome model conditions on.
            by = denominator.by if denominator.by in adjusted_for else None
            predictors.append(Predictors([], denominator.time.without_covariates(), by))
        plan = _CensoringPlan(
            model=CensoringRows.describe(
                name, self.formula, truncate=self.truncate, arms=CENSORING_GROUPS
            ),
            predictors=predictors,
            outcome=replace(outcome, status=self.event_name, causes=None, link="logit"),
        )
        return [plan]


def note_nobody_censored(weight_name: str, follows_ipcw: bool = False) -> None:
    """Warn that an IPCW has nothing to do, perhaps because an earlier one has done it all."""
    whom = " who is not yet weighted for" if follows_ipcw else ""
    message = f"{weight_name} found nobody censored before the end{whom}; its weights are 1."
    note(message, DataWarning)


class _CensoringPlan(WeightPlan):
    """The plan of a censoring model, whose rows the draft already has."""

    def make_cohort(self, draft: _CensoringDraft) -> Cohort:
        return draft.cohort

    def make_rows(
        self, draft: _CensoringDraft, model: WeightModel, regressions: list[RegressionRows]
    ) -> WeightRows:
        return CensoringRows(model, regressions)


class CensoringRows(WeightRows):
    """Some people's rows in the models of an ``IPCW``."""

    weights_class = CensoringWeights

    def check(self, outcome: RegressionRows, weights: Weights, converged: bool) -> None:
        check_gaps_in_follow_up(outcome)
