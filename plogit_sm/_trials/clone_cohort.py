"""Makes one row of the outcome model from each clone.

The row has the covariates of the clone's time zero, and its time runs from then. It ends with the
person's event, or is censored: artificially at a deviation, or else where the person-trial ends.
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
from .._messages.checks import require_any
from .._sums import Distinct, Range
from .arguments import TrialColumns
from .clones import Trial
from .cloning import ArmCloner, make_trial
from .histories.history import History
from .histories.source import CLONE_COLUMNS


@dataclass(frozen=True)
class CloneSums:
    """What must be known of everyone's clones, before the outcome model can be set up.

    Attributes
    ----------
    types : dict
        The type of each of the model's columns.
    periods_at_risk : Range
        The numbers of periods for which the clones are at risk.
    clusters : Distinct or None
        The labels of the clusters, if the model has ``groups``.
    """

    types: dict[str, ColumnType]
    periods_at_risk: Range
    clusters: Distinct | None


@dataclass(frozen=True)
class CloneCohort:
    """Some people's clones, both as a trial and as the rows of the outcome model.

    Attributes
    ----------
    history : History
    trial : Trial
    cohort : Cohort
        It has a row for each of the trial's clones, in the same order.
    clusters : Clusters or None
        The clones' clusters, which `final_cohort` puts into the cohort.
    """

    history: History
    trial: Trial
    cohort: Cohort
    clusters: Clusters | None

    @classmethod
    def of(
        cls,
        arms: list[ArmCloner],
        probabilities_by_arm: list[Array | None],
        columns: TrialColumns,
        covariates: list[str],
        weight_baseline: bool,
    ) -> "CloneCohort":
        """Clone the person-trials. ``covariates`` names the columns of the outcome model."""
        trial = make_trial(
            arms,
            probabilities_by_arm,
            start_column=columns.times.start,
            weight_baseline=weight_baseline,
        )
        cohort = _cohort_of_clones(trial, covariates, columns.sampling_weights)
        status = columns.outcome.status
        require_any(
            (cohort.follow_up.cause * cohort.weight).any(),
            f"There are no events: {status!r} marks none while any clone is uncensored.",
        )
        clusters = None
        if columns.groups is not None:
            periods = trial.periods
            rows = periods.exits.row[periods.person[trial.clones.start]]
            clusters = Clusters.of_column(periods.source, columns.groups, rows, cohort.people)
        return cls(arms[0].history, trial, cohort, clusters)

    def has_outcome_in_final_period(self) -> bool:
        """Whether any of these clones has a known outcome in the study's last period."""
        periods = self.trial.periods
        has_outcome = self.trial.followed & ~periods.at_exit(periods.exits.outcome_missing)
        return bool((has_outcome & ~periods.before_final_period(slice(None))).any())

    def sums(self) -> CloneSums:
        return CloneSums(
            types=column_types(self.cohort.table),
            periods_at_risk=Range.of(self.cohort.follow_up.stop),
            clusters=None if self.clusters is None else self.clusters.distinct_labels(),
        )

    def final_cohort(
        self, types: dict[str, ColumnType], shared_clusters: list[object] | None
    ) -> Cohort:
        """Return the cohort with the column types and the clusters that everyone's sums decide."""
        cohort = replace(self.cohort, table=conform_table(self.cohort.table, types))
        if self.clusters is not None:
            self.clusters.assign(cohort, shared_clusters)
        return cohort


def _cohort_of_clones(trial: Trial, covariates: list[str], sampling_weights: list[str]) -> Cohort:
    periods = trial.periods
    clones = trial.clones
    source = periods.rows_at(clones.start)
    source.frame["trial"] = periods.start_times(clones.start)
    source.frame["arm"] = _arm_column(trial)
    names = dict.fromkeys([*CLONE_COLUMNS, *covariates, *sampling_weights])
    table = periods.complete_table(source, clones.start, names, "periods that start a trial")

    person = periods.person[clones.start]
    cohort = Cohort(
        frame=source.frame,
        index=source.index,
        rows=source.rows,
        table=table,
        people=_people_of_clones(person, periods.people),
        follow_up=_follow_up_of_clones(trial, person, time_zero=table.columns["trial"]),
        weight=np.ones(len(clones)),
        # A person-trial's first clone stands for it in the population that curves average over.
        trial_lead_rows=run_starts(clones.person_trial)[clones.person_trial],
        weight_names=sampling_weights,
    )
    apply_row_weights(cohort, None, sampling_weights)
    return cohort


def _arm_column(trial: Trial) -> CleanColumn:
    """Arms called 0 and 1 are numbers, as a treatment would be. Any others are a factor."""
    names = list(trial.strategies)
    if names == [0, 1]:
        return trial.clones.arm.astype(np.int64)
    return pd.Categorical.from_codes(trial.clones.arm, pd.Index(names, tupleize_cols=False))


def _people_of_clones(person: Array, all_people: People) -> People:
    """Renumber the people who have clones. ``person`` has each clone's number among all people."""
    first_clones = run_starts(person)
    n_clones = np.diff(first_clones, append=len(person))
    return People(
        labels=all_people.labels[person[first_clones]],
        codes=np.repeat(np.arange(len(first_clones)), n_clones),
        first_row=first_clones,
    )


def _follow_up_of_clones(trial: Trial, person: Array, time_zero: CleanColumn) -> FollowUp:
    periods = trial.periods
    n_at_risk = trial.periods_at_risk
    # A clone has its person's event only if it is still followed in the period of that event.
    cause_in_last_period = periods.at_exit(periods.exits.cause)[trial.clones.stop - 1]
    cause = np.where(n_at_risk > 0, cause_in_last_period, 0)
    return FollowUp(
        time=np.minimum(n_at_risk * periods.width, periods.exits.time[person] - time_zero),
        entry=None,
        start=np.zeros_like(n_at_risk),
        stop=n_at_risk,
        cause=cause.astype(np.int8),
    )
