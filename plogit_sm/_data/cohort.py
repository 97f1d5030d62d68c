"""The rows in use: who they belong to, their follow-up, and their known weights."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .. import _across as across
from .._engine.arrays import Array
from .columns import Table
from .expressions import Expression
from .followup import FollowUp, People
from .source import Source

_MAX_REPEATS = 20_000_000
# Up to this many clusters may each lie in several partitions; more are regrouped.
SPANNING_CLUSTERS = 2_000


@dataclass
class Cohort:
    """The rows in use, which are positions ``rows`` of the ``index`` that the user gave.

    ``weight`` is the product of each row's known weights, its ``frequency`` included.
    ``sampling`` is the part of that, frequency aside, which also weights the population.

    In a trial the rows are clones, and ``leads`` gives the one that stands for each row's
    person-trial. A model for a trial's weights has periods for rows, each with an ``owner`` clone.
    If ``clusters`` are numbered alike in all partitions, ``spanning`` counts them.
    """

    frame: pd.DataFrame
    index: pd.Index
    rows: Array
    table: Table
    people: People
    follow_up: FollowUp
    weight: Array
    frequency: Array | None = None
    sampling: Array | None = None
    matrix: Array | None = None
    weight_names: list[str] = field(default_factory=list)
    clusters: Array | None = None
    leads: Array | None = None
    owner: Array | None = None
    spanning: int = 0

    def lead_rows(self) -> Array:
        """For each row, return the one that stands for it in the population."""
        if self.leads is not None:
            return self.leads
        return self.people.spread(self.people.at_baseline(np.arange(len(self.rows))))

    def is_lead(self) -> Array:
        if self.leads is None:
            return self.people.is_first(len(self.rows))
        return self.leads == np.arange(len(self.rows))

    def source(self) -> Source:
        return Source(self.frame.copy(deep=False), self.index, self.rows)

    @property
    def counts(self) -> Array:
        """How many people each row stands for."""
        return np.ones(len(self.rows)) if self.frequency is None else self.frequency

    @property
    def population_weight(self) -> Array:
        return self.counts if self.sampling is None else self.counts * self.sampling

    def repeated(self, rows: Array) -> Array:
        """Repeat rows by their frequencies, scaled down if there would be too many."""
        if self.frequency is None:
            return rows
        counts = self.frequency[rows]
        scale = min(1.0, _MAX_REPEATS / max(across.total(counts.sum()), 1))
        return np.repeat(rows, np.ceil(counts * scale).astype(np.int64))

    def lesson(self, expression: Expression) -> Table | None:
        """Return the rows from which a transform should learn, if not simply all of them.

        Knots then do not move when a row is split in two, or stands for several people.
        """
        previous = self.people.previous
        if not expression.stateful or (
            previous is None and self.frequency is None and self.leads is None
        ):
            return None
        fresh = self.is_lead()
        for name in expression.columns:
            fresh |= self.people.changes(self.table.columns[name])
        return self.table.take(self.repeated(fresh.nonzero()[0]), expression.columns)


def cluster_codes(labels: pd.Series, people: People) -> tuple[Array, int]:
    """Return a cohort's ``clusters`` and ``spanning``."""
    if across.anywhere(missing := labels.isna().to_numpy()):
        raise ValueError(
            f"groups is missing for {people.name(missing)}. Pass groups= to the model, which "
            "drops such rows with the other incomplete ones."
        )
    codes, spanning = numbered_clusters(labels)
    if (spanning or across.total(int(codes.max()) + 1)) < 2:
        raise ValueError("groups has a single cluster, from which no variance can be estimated.")
    people.require_constant("groups", codes, "A cluster must hold whole people.")
    return codes, spanning


def numbered_clusters(labels: pd.Series | Array) -> tuple[Array, int]:
    codes, own = pd.factorize(labels)
    if across.partitioned():
        shared = across.distinct(own[: SPANNING_CLUSTERS + 1].tolist(), SPANNING_CLUSTERS)
        if shared is not None:
            return pd.Index(shared).get_indexer(pd.Index(own.tolist()))[codes], len(shared)
    return codes, 0
