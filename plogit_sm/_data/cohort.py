"""The `Cohort`, which is what reading the data results in, and the clusters of its rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, Rows
from .._sums import Distinct
from .columns.levels import recode
from .columns.table import ColumnTable
from .follow_up.people import People
from .follow_up.placement import FollowUp
from .source import DataSource

# Repeating rows by their frequencies gives about this many rows at most, over all partitions.
_MAX_REPEATED_ROWS = 20_000_000
# Up to this many clusters may each lie in several partitions. With more, the data are regrouped.
SPANNING_CLUSTERS = 2_000
# After regrouping, this column marks any rows whose cluster is not that of the person's first row.
APART_FROM_CLUSTER = "_plogit_apart"


@dataclass
class Cohort:
    """The rows of one regression: whose they are, their follow-up, and their known weights.

    If the data are partitioned, a cohort holds the people of one partition.

    A person may have several rows. One of them, the *lead* row, stands for them in the population
    that curves average over. It is their first row or, in a trial, one clone of each person-trial.

    Attributes
    ----------
    frame : DataFrame
        These rows, with all the user's columns as they were given.
    index : Index
        The index of all the rows that the user gave.
    rows : (rows,) int
        The positions of these rows within ``index``.
    table : ColumnTable
        The columns that the models read, cleaned.
    people : People
    follow_up : FollowUp
    weight : (rows,)
        The product of each row's known weights, its ``frequency`` included.
    frequency : (rows,) or None
        How many people each row stands for.
    sampling_weight : (rows,) or None
        The part of ``weight``, frequency aside, that also weights the population.
    interval_weights : (rows, intervals) or None
        Known weights that change over time. They multiply ``weight``.
    weight_names : list of str
        The names of the known weights, for the summary.
    clusters : (rows,) int or None
        Each row's cluster.
    trial_lead_rows : (rows,) int or None
        In a trial, whose rows are clones, each row's lead row.
    outcome_row : (rows,) int or None
        In a model for a trial's weights, whose rows are periods, a row of the same person in the
        outcome model. It is that person's `Trial.first_clone`.
    n_shared_clusters : int
        The number of clusters, if they are numbered alike in all partitions, and otherwise 0.
    total_frequency : float
        The sum of everyone's frequencies, or 0 if that is not known.
    """

    frame: pd.DataFrame
    index: pd.Index
    rows: Array
    table: ColumnTable
    people: People
    follow_up: FollowUp
    weight: Array
    frequency: Array | None = None
    sampling_weight: Array | None = None
    interval_weights: Array | None = None
    weight_names: list[str] = field(default_factory=list)
    clusters: Array | None = None
    trial_lead_rows: Array | None = None
    outcome_row: Array | None = None
    n_shared_clusters: int = 0
    total_frequency: float = 0

    def lead_rows(self) -> Array:
        """For each row, return the position of its lead row."""
        if self.trial_lead_rows is not None:
            return self.trial_lead_rows
        first_rows = self.people.at_baseline(np.arange(len(self.rows)))
        return self.people.broadcast_to_rows(first_rows)

    def is_lead(self) -> Array:
        if self.trial_lead_rows is not None:
            return self.trial_lead_rows == np.arange(len(self.rows))
        return self.people.is_first(len(self.rows))

    def source(self) -> DataSource:
        """Return these rows as a new source, from which further columns can be read."""
        return DataSource(self.frame.copy(deep=False), self.index, self.rows)

    @property
    def counts(self) -> Array:
        """How many people each row stands for."""
        return np.ones(len(self.rows)) if self.frequency is None else self.frequency

    @property
    def population_weight(self) -> Array:
        """Each row's weight in an average over people."""
        return self.counts if self.sampling_weight is None else self.counts * self.sampling_weight

    def repeat_by_frequency(self, rows: Array) -> Array:
        """Repeat some positions by their frequencies, scaled down if there would be too many."""
        if self.frequency is None:
            return rows
        total = self.total_frequency or self.frequency.sum()
        scale = min(1.0, _MAX_REPEATED_ROWS / total)
        return np.repeat(rows, np.ceil(self.frequency[rows] * scale).astype(np.int64))

    def training_rows(self, columns: list[str]) -> tuple[ColumnTable, bool]:
        """Return the rows from which a stateful transform of some columns should learn.

        Those are the lead rows and the rows in which a column changes, repeated by frequency. So a
        spline's knots do not move when a row is split in two, or stands for several people. The
        flag that is also returned says whether these differ from the cohort's own rows.
        """
        if (
            self.people.previous_row is None
            and self.frequency is None
            and self.trial_lead_rows is None
        ):
            return self.table, False
        has_new_values = self.is_lead()
        for name in columns:
            has_new_values |= self.people.changes(self.table.columns[name])
        rows = self.repeat_by_frequency(has_new_values.nonzero()[0])
        return self.table.take(rows, columns), True


@dataclass(frozen=True)
class Clusters:
    """The clusters that the argument ``groups`` defines, as one partition sees them.

    Attributes
    ----------
    codes : (rows,) int
        Each row's cluster, as a position in ``labels``.
    labels : Index
        The clusters that occur in these rows.
    apart : (rows,) bool or None
        Marks the rows that regrouping has put in another partition than the rest of their cluster.
    """

    codes: Array
    labels: pd.Index
    apart: Array | None = None

    @classmethod
    def of(cls, labels: pd.Series, people: People) -> "Clusters":
        missing = labels.isna().to_numpy()
        if missing.any():
            raise ValueError(
                f"groups is missing for {people.describe(missing)}. Pass groups= to the model, "
                "which drops such rows with the other incomplete ones."
            )
        codes, distinct_labels = pd.factorize(labels)
        return cls(codes, distinct_labels)

    @classmethod
    def of_column(cls, source: DataSource, name: str, rows: Rows, people: People) -> "Clusters":
        """Read the clusters of some ``rows`` of a source, which belong to these ``people``."""
        clusters = cls.of(source.get_column(name).iloc[rows], people)
        if APART_FROM_CLUSTER not in source.frame.columns:
            return clusters
        return replace(clusters, apart=source.frame[APART_FROM_CLUSTER].to_numpy()[rows])

    def distinct_labels(self) -> Distinct:
        """Return the labels in a form that adds up, and that gives up if there are too many."""
        return Distinct.of(self.labels[: SPANNING_CLUSTERS + 1].tolist(), SPANNING_CLUSTERS)

    def assign(self, cohort: Cohort, shared: list[Any] | None) -> None:
        """Check the clusters, and set them in a cohort.

        If clusters span partitions, ``shared`` has everyone's labels, by which they are numbered.
        """
        remedy = "All of a person's rows must be in the same cluster."
        cohort.people.require_constant("groups", self.codes, remedy)
        self._refuse_people_apart(cohort.people)
        if shared is None:
            cohort.clusters = self.codes
        else:
            cohort.clusters = recode(self.codes, self.labels.tolist(), shared)
            cohort.n_shared_clusters = len(shared)

    def _refuse_people_apart(self, people: People) -> None:
        if self.apart is None:
            return
        is_apart = self.apart & people.is_first(len(self.apart))
        if is_apart.any():
            raise ValueError(
                f"For {people.describe(is_apart)}, groups has another value in a row that the "
                f"analysis leaves out. With over {SPANNING_CLUSTERS:,} clusters, a Dask frame is "
                "regrouped by each person's first row. Give all of a person's rows the cluster "
                "that is analysed, or drop the unused rows from the frame first."
            )


def require_several_clusters(clusters: Distinct) -> None:
    if clusters.values is not None and len(clusters.values) < 2:
        raise ValueError("groups has a single cluster, from which no variance can be estimated.")
