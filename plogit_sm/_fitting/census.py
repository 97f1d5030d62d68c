"""The counts of an analysis that its fits report."""

from dataclasses import dataclass

import numpy as np

from .. import _across as across
from .._data.cohort import Cohort
from .._engine.arrays import Array
from .._engine.likelihood import Likelihood
from .._engine.sample import Sample
from .._inference.influence import Units


@dataclass(frozen=True)
class Census:
    """Counts are of people, with frequencies. ``cells`` are the likelihood's person-intervals."""

    people: float
    events: list[float]
    person_intervals: float
    cells: float
    n_units: float
    clustered: bool
    engines: list[str]
    known_weights: list[str]

    @classmethod
    def of(cls, cohort: Cohort, sample: Sample, likelihood: Likelihood) -> "Census":
        counts = happened = cohort.counts * (sample.weight > 0)
        if cohort.leads is not None:
            # One event may end several of a person's clones.
            ended = np.asarray(cohort.people.totals(1.0 * (sample.cause > 0)))
            happened = counts / np.maximum(cohort.people.spread(ended), 1)
        cells = (
            float((cohort.counts[p.rows] * (p.last - p.first + (p.cause > 0))).sum())
            for p in likelihood.all_pieces()
        )
        sums = (
            float(cohort.people.at_baseline(cohort.counts).sum()),
            np.bincount(sample.cause, happened, sample.n_causes + 1)[1:].tolist(),
            float((counts * (sample.stop - sample.start).clip(0)).sum()),
            sum(cells),
        )
        return cls(
            *across.total(sums),
            units_of(cohort, None).count,
            cohort.clusters is not None,
            likelihood.engines_used(),
            cohort.weight_names,
        )


def units_of(cohort: Cohort, clusters: Array | None) -> Units:
    """Return the independent units: these clusters, or else the cohort's, or else its people."""
    if (clusters := cohort.clusters if clusters is None else clusters) is not None:
        return Units(len(cohort.rows), clusters, spanning=cohort.spanning)
    return Units(len(cohort.rows), cohort.people.codes, cohort.frequency)
