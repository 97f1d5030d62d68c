"""The rows in use: who they belong to, their follow-up, and their known weights."""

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

_MAX_REPEATS = 20_000_000
# Up to this many clusters may each lie in several partitions; more are regrouped.
SPANNING_CLUSTERS = 2_000
# After regrouping, this column marks any rows whose cluster is not that of the person's first row.
APART_FROM_CLUSTER = "_plogit_apart"


@dataclass
class Cohort:
    """The rows in use. A person may have several; `is_lead` marks one for each.

    Attributes
    ----------
    frame : DataFrame
        These rows, with all the user's columns as they were given.
    index, rows : Index, (n,) int
        The index of all the data, and these rows' positions in it.
    table : Table
        The columns that the models read, cleaned.
    weight : (n,)
        The product of each row's known weights, its ``frequency`` included.
    frequency : (n,) or None
        How many people each row stands for.
    sampling : (n,) or None
        The part of the weight, frequency aside, which also weights the population.
    matrix : (n, intervals) or None
        Known weights that change over time.
    clusters : (n,) int or None
        If they are numbered alike in all partitions, ``spanning`` counts them.
    leads : (n,) int or None
        In a trial the rows are clones. This is the one that stands for each row's person-trial.
    owner : (n,) int or None
        A model for a trial's weights has periods for rows, and each belongs to a clone.
    total_frequency : float
        That of everyone, where these are only some.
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
    leads: Array | None = None
    owner: Array | None = None
    n_shared_clusters: int = 0
    total_frequency: float = 0

    def lead_rows(self) -> Array:
        """For each row, return the one that stands for it in the population."""
        if self.leads is not None:
            return self.leads
        return self.people.broadcast_to_rows(self.people.at_baseline(np.arange(len(self.rows))))

    def is_lead(self) -> Array:
        if self.leads is None:
            return self.people.is_first(len(self.rows))
        return self.leads == np.arange(len(self.rows))

    def source(self) -> DataSource:
        return DataSource(self.frame.copy(deep=False), self.index, self.rows)

    @property
    def counts(self) -> Array:
        """How many people each row stands for."""
        return np.ones(len(self.rows)) if self.frequency is None else self.frequency

    @property
    def population_weight(self) -> Array:
        return self.counts if self.sampling_weight is None else self.counts * self.sampling_weight

    def repeat_by_frequency(self, rows: Array) -> Array:
        """Repeat rows by their frequencies, scaled down if there would be too many."""
        if self.frequency is None:
            return rows
        counts = self.frequency[rows]
        scale = min(1.0, _MAX_REPEATS / (self.total_frequency or self.frequency.sum()))
        return np.repeat(rows, np.ceil(counts * scale).astype(np.int64))

    def training_rows(self, columns: list[str]) -> tuple[ColumnTable, bool]:
        """Return the rows from which a transform should learn, and whether they are not simply all.

        Knots then do not move when a row is split in two, or stands for several people.
        """
        if self.people.previous_row is None and self.frequency is None and self.leads is None:
            return self.table, False
        fresh = self.is_lead()
        for name in columns:
            fresh |= self.people.changes(self.table.columns[name])
        return self.table.take(self.repeat_by_frequency(fresh.nonzero()[0]), columns), True


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster, as a position among ``labels``.

    Regrouping may have put some rows ``apart`` from the rest of their cluster.
    """

    codes: Array
    labels: Any
    apart: Array | None = None

    @classmethod
    def of(cls, labels: pd.Series, people: People) -> "Clusters":
        if (missing := labels.isna().to_numpy()).any():
            raise ValueError(
                f"groups is missing for {people.describe(missing)}. Pass groups= to the model, which "
                "drops such rows with the other incomplete ones."
            )
        return cls(*pd.factorize(labels))

    @classmethod
    def of_column(cls, source: DataSource, name: str, rows: Rows, people: People) -> "Clusters":
        clusters = cls.of(source.get_column(name).iloc[rows], people)
        if APART_FROM_CLUSTER not in source.frame.columns:
            return clusters
        return replace(clusters, apart=source.frame[APART_FROM_CLUSTER].to_numpy()[rows])

    def distinct_labels(self) -> Distinct:
        return Distinct.of(self.labels[: SPANNING_CLUSTERS + 1].tolist(), SPANNING_CLUSTERS)

    def assign(self, cohort: Cohort, shared: list[Any] | None) -> None:
        """Number the clusters by some ``shared`` labels, if they span partitions."""
        cohort.people.require_constant("groups", self.codes, "A cluster must hold whole people.")
        if self.apart is not None:
            _refuse_apart(self.apart & cohort.people.is_first(len(self.apart)), cohort.people)
        cohort.clusters = self.codes
        if shared is not None:
            cohort.clusters = recode(self.codes, self.labels.tolist(), shared)
            cohort.n_shared_clusters = len(shared)


def _refuse_apart(apart: Array, people: People) -> None:
    if apart.any():
        raise ValueError(
            f"For {people.describe(apart)}, groups has another value in a row that the analysis leaves "
            f"out. With over {SPANNING_CLUSTERS:,} clusters, a Dask frame is regrouped by each "
            "person's first row. Give all of a person's rows the cluster that is analysed, or drop "
            "the unused rows from the frame first."
        )


def require_several_clusters(clusters: Distinct) -> None:
    if clusters.values is not None and len(clusters.values) < 2:
        raise ValueError("groups has a single cluster, from which no variance can be estimated.")
