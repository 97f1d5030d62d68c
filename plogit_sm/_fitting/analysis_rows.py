"""Some people's rows, ready for an analysis. Every sum over people is a function of these."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._arrays import Array
from .._formulas.regression import RegressionRows
from .._inference.influence import Units
from .._likelihood.likelihood import SampleLikelihood
from .._weights.estimation import UnweightedSamples
from .._weights.fitted import Weights
from .._weights.models import WeightRows


@dataclass
class AnalysisRows(RegressionRows):
    """Rows of the outcome's regression, with the same people's rows for each estimated weight.

    The data are in ``cohort``. The ``likelihood`` and the ``weights`` are there once the weights
    have been estimated.
    """

    weight_rows: list[WeightRows] = field(default_factory=list)
    likelihood: SampleLikelihood = field(init=False, repr=False)
    weights: list[Weights] = field(init=False, repr=False)

    @property
    def is_trial(self) -> bool:
        return self.cohort.leads is not None

    def unweighted(self) -> UnweightedSamples:
        return UnweightedSamples(
            self.sample, [rows.samples(self.cohort) for rows in self.weight_rows]
        )

    def units(self, clusters: Array | None = None) -> Units:
        """Return the independent units: these clusters, or else the cohort's, or else people."""
        cohort = self.cohort
        clusters = cohort.clusters if clusters is None else clusters
        if clusters is not None:
            return Units(len(cohort.rows), clusters, n_spanning=cohort.n_shared_clusters)
        return Units(len(cohort.rows), cohort.people.codes, cohort.frequency)

    @cached_property
    def baseline_weights(self) -> Array:
        """Each row's weight at baseline, estimated weights included."""
        factors = [kind.first_interval_factor() for kind in self.weights]
        return reduce(np.multiply, factors, self.likelihood.sample.weight)

    def weights_at(self, rows: Array, interval: Array | None) -> Array:
        """Return all these rows' weights together, in an interval or else in their first."""
        if interval is None:
            weight = self.baseline_weights[rows]
            interval = np.minimum(self.sample.start[rows], self.spec.grid.size - 1)
        else:
            weight = self.likelihood.sample.weight[rows]
            factors: list[Any] = [kind for kind in self.weights if kind.by_interval]
            for factor in factors:
                weight = weight * factor.block(rows, interval)[:, 0]
        matrix = self.cohort.interval_weights
        return weight if matrix is None else weight * matrix[rows, interval]
