"""A whole analysis on arrays: fit the weight models, then weight the outcome's likelihood."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._engine.arrays import Array
from .._engine.layout import Labels
from .._engine.likelihood import Likelihood
from .._engine.newton import Fit, newton
from .._engine.sample import Sample
from .censoring import CensoringWeights
from .coupling import MAX_ENTRIES
from .weighting import Histories, TreatmentWeights, Weighting

EstimatedWeights = TreatmentWeights | CensoringWeights


@dataclass(frozen=True)
class WarmStart:
    """How far a fit moved from its crude rates, to start one whose coefficients are among its own.

    Keeping the move, not the estimates, lets each time term follow its reweighted events.
    """

    keys: Array
    moves: Array

    @classmethod
    def of(cls, fit: Fit) -> "WarmStart | None":
        if fit.outcome != "converged" or not len(fit.diverging):
            return None
        layout = fit.likelihood.layout
        keys = _keys(layout.labels)
        order = np.argsort(keys)
        return cls(
            keys[order], layout.params(fit.point.theta - fit.likelihood.initial.theta)[order]
        )

    def theta(self, likelihood: Likelihood) -> Array | None:
        keys = _keys(likelihood.layout.labels)
        positions = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        if (self.keys[positions] != keys).any():
            return None
        return likelihood.initial.theta + likelihood.layout.theta(self.moves[positions])


def _keys(labels: Labels) -> Array:
    """Make each label one sortable number: what it belongs to, then its column."""
    owner = np.where(labels.stratum < 0, -1 - labels.group, labels.stratum)
    return (owner * 64 + labels.cause) + 1j * labels.column


def refit(likelihood: Likelihood, warm: WarmStart | None) -> Fit:
    fit = newton(likelihood, None if warm is None else warm.theta(likelihood))
    return newton(likelihood) if warm is not None and fit.outcome != "converged" else fit


@dataclass
class Weighted:
    """The outcome's likelihood, with the estimated weights that are in it."""

    likelihood: Likelihood
    weights: list[EstimatedWeights]

    @property
    def weight_fits(self) -> list[Fit]:
        return [fit for weights in self.weights for fit in weights.fits]


@dataclass(frozen=True)
class Analysis:
    sample: Sample
    histories: Histories
    weightings: list[Weighting] = field(default_factory=list)

    def prepare(
        self, multiplier: Array | None = None, warm: list[WarmStart | None] | None = None
    ) -> Weighted:
        """Fit the weight models, with every row counted ``multiplier`` times if given."""

        def scaled(sample: Sample) -> Sample:
            return (
                sample if multiplier is None else replace(sample, weight=sample.weight * multiplier)
            )

        sample, histories, starts = scaled(self.sample), self.histories, iter(warm or [])
        if multiplier is not None and self.weightings:
            histories = replace(histories, counts=histories.counts * multiplier)
        estimated: list[EstimatedWeights] = []
        for recipe in self.weightings:
            fits = [refit(Likelihood(scaled(s)), next(starts, None)) for s in recipe.samples]
            if recipe.kind == "treatment":
                treatment = TreatmentWeights(recipe, fits, histories)
                sample = replace(sample, weight=sample.weight * treatment.row_weight)
                estimated.append(treatment)
            else:
                _check_size(sample, fits[0])
                estimated.append(CensoringWeights(recipe, fits, histories, sample))
        cell_weights = tuple(w for w in estimated if isinstance(w, CensoringWeights))
        return Weighted(Likelihood(sample, cell_weights), estimated)


def _check_size(outcome: Sample, censoring: Fit) -> None:
    layout = censoring.likelihood.layout
    if layout.groups[0].smooth:
        return
    steps = len(np.unique(outcome.stop[outcome.cause > 0]))
    if outcome.design.time is not None:
        steps = int(outcome.stop.max())
    if steps * layout.size > MAX_ENTRIES:
        raise ValueError(
            f"The stacked sandwich would pair {steps:,} outcome times with {layout.size:,} "
            f"censoring terms; the limit is {MAX_ENTRIES:,} pairs. Pass a wider interval=, or give "
            'IPCW a smooth time_model such as "spline".'
        )
