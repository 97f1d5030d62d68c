"""Some people's rows, ready for an analysis. Every sum over people is a function of these."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._engine.arrays import Array
from .._engine.likelihood import Likelihood
from .._inference.influence import Units
from .._terms.regression import Regression
from ..weights._base import WeightRows, Weights
from ..weights._estimation import Unweighted


@dataclass
class Prepared(Regression):
    """Rows of the outcome's regression, with the same people's rows for each estimated weight.

    The data are in ``cohort``. The ``likelihood`` and the ``weights`` are there once the weights
    have been estimated.
    """

    weight_rows: list[WeightRows] = field(default_factory=list)
    likelihood: Likelihood = field(init=False, repr=False)
    weights: list[Weights] = field(init=False, repr=False)

    @property
    def is_trial(self) -> bool:
        return self.cohort.leads is not None

    def unweighted(self) -> Unweighted:
        return Unweighted(self.sample, [rows.samples(self.cohort) for rows in self.weight_rows])

    def units(self, clusters: Array | None = None) -> Units:
        """Return the independent units: these clusters, or else the cohort's, or else people."""
        cohort = self.cohort
        clusters = cohort.clusters if clusters is None else clusters
        if clusters is not None:
            return Units(len(cohort.rows), clusters, spanning=cohort.spanning)
        return Units(len(cohort.rows), cohort.people.codes, cohort.frequency)

    @cached_property
    def first_weights(self) -> Array:
        """Each row's weight at baseline, estimated weights included."""
        factors = [kind.at_start() for kind in self.weights]
        return reduce(np.multiply, factors, self.likelihood.sample.weight)

    def weights_at(self, rows: Array, interval: Array | None) -> Array:
        """Return all these rows' weights together, in an interval or else in their first."""
        if interval is None:
            weight = self.first_weights[rows]
            interval = np.minimum(self.sample.start[rows], self.spec.grid.size - 1)
        else:
            weight = self.likelihood.sample.weight[rows]
            factors: list[Any] = [kind for kind in self.weights if kind.by_interval]
            for factor in factors:
                weight = weight * factor.block(rows, interval)[:, 0]
        matrix = self.cohort.matrix
        return weight if matrix is None else weight * matrix[rows, interval]
