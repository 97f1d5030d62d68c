"""Takes some people from their rows to their clones, in steps.

Between two steps lies a sum over everyone, which `trial_analysis` makes and hands to the next.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Array, run_starts
from .._data.cohort import Clusters, Cohort
from .._data.columns.cleaning import CleanColumn
from .._data.columns.column_types import ColumnType, column_types, conform_table
from .._data.follow_up.people import People
from .._data.follow_up.placement import FollowUp
from .._data.known_weights import apply_row_weights
from .._diagnostics.prior_treatment import PriorGuessUses
from .._messages.checks import require_any
from .._sums import Distinct, First, Range
from .arguments import TrialColumns, TrialModels
from .clones import ArmCloner, Trial, make_trial
from .histories.calendar import Calendar
from .histories.history import History


@dataclass(frozen=True)
class CloneSums:
    """``lengths`` are the numbers of periods for which clones are at risk."""

    types: dict[str, ColumnType]
    lengths: Range
    clusters: Distinct | None
    periods: First[tuple[float, Calendar | None]]


@dataclass(frozen=True)
class CloneCohort:
    """A trial, with a row of the ``cohort`` for each clone."""

    history: History
    trial: Trial
    cohort: Cohort
    clusters: Clusters | None

    @classmethod
    def of(
        cls,
        arms: list[ArmCloner],
        probabilities: list[Array | None],
        columns: TrialColumns,
        predictors: list[str],
        weight_baseline: bool,
    ) -> "CloneCohort":
        models = columns.models
        trial = make_trial(
            arms, probabilities, start_column=columns.clocks.start, weight_baseline=weight_baseline
        )
        cohort = _clone_cohort(trial, predictors, models)
        require_any(
            (cohort.follow_up.cause * cohort.weight).any(),
            f"There are no events: {models.status!r} marks none while a clone is followed.",
        )
        clusters = None
        if models.groups is not None:
            periods = trial.periods
            rows = periods.exits.row[periods.person[trial.clones.start]]
            clusters = Clusters.of_column(periods.source, models.groups, rows, cohort.people)
        return cls(arms[0].history, trial, cohort, clusters)

    def has_outcome_at_the_end(self) -> bool:
        return self.trial.has_outcome_at_the_end()

    def drafts(self, models: TrialModels, seen_at_the_end: bool) -> list[object]:
        return models.builders.drafts(
            replace(self.trial, any_outcome_in_final_period=seen_at_the_end)
        )

    def sums(self) -> CloneSums:
        periods = self.trial.periods
        return CloneSums(
            types=column_types(self.cohort.table),
            lengths=Range.of(self.cohort.follow_up.stop),
            clusters=None if self.clusters is None else self.clusters.distinct_labels(),
            periods=First((periods.width, periods.calendar)),
        )

    def guess_uses(self) -> PriorGuessUses:
        return PriorGuessUses.in_trial(self.history, self.trial)

    def typed_cohort(
        self, types: dict[str, ColumnType], shared_clusters: list[object] | None
    ) -> Cohort:
        cohort = replace(self.cohort, table=conform_table(self.cohort.table, types))
        if self.clusters is not None:
            self.clusters.assign(cohort, shared_clusters)
        return cohort


def _arm_column(trial: Trial) -> CleanColumn:
    """Arms called 0 and 1 are numbers, as a treatment would be; any others are a factor."""
    names = list(trial.strategies)
    if names == [0, 1]:
        return trial.clones.arm.astype(np.int64)
    return pd.Categorical.from_codes(trial.clones.arm, pd.Index(names, tupleize_cols=False))


def _clone_cohort(trial: Trial, columns: list[str], models: TrialModels) -> Cohort:
    """Freeze the columns at each clone's start."""
    periods = trial.periods
    clones = trial.clones
    source = periods.rows_at(clones.start)
    source.frame["trial"] = periods.start_times(clones.start)
    source.frame["arm"] = _arm_column(trial)
    names = dict.fromkeys(["arm", "trial", *columns, *models.sampling])
    table = periods.complete_table(source, clones.start, names, "periods that start a trial")

    person = periods.person[clones.start]
    opening = run_starts(person)
    codes = np.repeat(np.arange(len(opening)), np.diff(opening, append=len(person)))
    people = People(periods.people.labels[person[opening]], codes, None, opening)

    length = trial.periods_at_risk
    cause = periods.at_exit(periods.exits.cause)[clones.stop - 1] * (length > 0)
    time = np.minimum(length * periods.width, periods.exits.time[person] - table.columns["trial"])
    follow_up = FollowUp(time, None, np.zeros_like(length), length, cause.astype(np.int8))
    cohort = Cohort(
        source.frame, source.index, source.rows, table, people, follow_up, np.ones(len(length))
    )
    cohort.leads = run_starts(clones.person_trial)[clones.person_trial]
    cohort.weight_names = models.sampling
    apply_row_weights(cohort, None, models.sampling)
    return cohort
