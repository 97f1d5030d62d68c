"""One partition's rows in an analysis. Every sum over people is a function of these."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from .._arrays import Array
from .._formulas.regression import RegressionRows
from .._inference.influence import Units
from .._likelihood.likelihood import SampleLikelihood
from .._likelihood.sample import CellWeights
from .._weights.estimation import UnweightedSamples
from .._weights.fitted import Weights
from .._weights.models import WeightRows


@dataclass
class AnalysisRows(RegressionRows):
    """Some people's rows in the outcome's regression, and in each model for a weight.

    Attributes
    ----------
    spec, cohort, design
        The outcome's regression, as in `RegressionRows`.
    weight_rows : list of WeightRows
        The same people's rows in each weight model.
    weights : list of Weights
        The estimated weights from each of those models. It is set by `with_weights`.
    likelihood : SampleLikelihood
        These rows' share of the outcome's weighted likelihood. It is set by `with_weights`.
    """

    weight_rows: list[WeightRows] = field(default_factory=list)
    likelihood: SampleLikelihood = field(init=False, repr=False)
    weights: list[Weights] = field(init=False, repr=False)

    @property
    def is_trial(self) -> bool:
        return self.cohort.trial_lead_rows is not None

    def unweighted(self) -> UnweightedSamples:
        """Return the samples of the outcome and of the weight models, for estimating weights."""
        return UnweightedSamples.of(self, self.weight_rows)

    def with_weights(self, likelihood: SampleLikelihood, weights: list[Weights]) -> "AnalysisRows":
        weighted = copy.copy(self)
        weighted.likelihood = likelihood
        weighted.weights = weights
        return weighted

    def with_weight_models(self, names: list[str]) -> "AnalysisRows":
        """Return these rows with only the named weight models, and no weights yet."""
        weight_rows = [rows for rows in self.weight_rows if rows.model.name in names]
        return AnalysisRows(self.spec, self.cohort, self.design, weight_rows)

    def units(self, clusters: Array | None = None) -> Units:
        """Return the independent units: these clusters, or else the cohort's, or else people."""
        cohort = self.cohort
        if clusters is None:
            clusters = cohort.clusters
        if clusters is None:
            return Units(len(cohort.rows), cohort.people.codes, cohort.frequency)
        return Units(len(cohort.rows), clusters, n_spanning=cohort.n_shared_clusters)

    @cached_property
    def baseline_weights(self) -> Array:
        """Each row's weight in its first interval, apart from known weights by interval."""
        product = self.likelihood.sample.weight
        for weights in self.weights:
            product = product * weights.first_interval_factor()
        return product

    def weights_at(self, rows: Array, interval: Array | None) -> Array:
        """Return w_ik, the product of all weights, as (len(rows),).

        ``interval`` has the shape (1,) and holds k. If it is None, each row takes its first.
        """
        if interval is None:
            product = self.baseline_weights[rows]
            interval = np.minimum(self.sample.start[rows], self.spec.grid.size - 1)
        else:
            product = self.likelihood.sample.weight[rows]
            for weights in self.weights:
                if weights.by_interval:
                    product = product * cast(CellWeights, weights).block(rows, interval)[:, 0]
        if self.cohort.interval_weights is not None:
            product = product * self.cohort.interval_weights[rows, interval]
        return product
