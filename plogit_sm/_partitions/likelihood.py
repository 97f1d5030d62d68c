"""Everyone's log-likelihood: the coefficients go to the partitions, and their sums come back."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._arrays import Array
from .._likelihood.assembly import conditioned_layout, crude_rates, cut_into_pieces, sum_pieces
from .._likelihood.conditioning import find_aliased
from .._likelihood.layout import ParameterLayout
from .._likelihood.likelihood import LikelihoodPoint, SampleLikelihood
from .._likelihood.sample import Sample
from .._likelihood.steps import choose_steps, sort_into_strata, sum_events
from .collection import Partitions, totals


@dataclass
class TotalLikelihood:
    """The log-likelihood of one model over all partitions, which is the `Objective` of its fit.

    Attributes
    ----------
    parts : Partitions of SampleLikelihood
    layout : ParameterLayout
    initial : LikelihoodPoint
        The point at which each stratum has its crude rates, and covariates have no effect.
    total_event_weight : float
        The weighted number of events.
    """

    parts: Partitions[SampleLikelihood]
    layout: ParameterLayout
    initial: LikelihoodPoint
    total_event_weight: float

    def evaluate(self, theta: Array) -> LikelihoodPoint:
        """Return the log-likelihood and its derivatives at ``theta``, in one pass."""
        return LikelihoodPoint(self.layout, theta, self.parts.sum(SampleLikelihood.sums, theta))


def total_likelihoods(samples: Sequence[Partitions[Sample]]) -> list[TotalLikelihood]:
    """Set up the likelihoods of some models on the same people, in three passes for them all.

    Each list below has one entry for each model, and each call of `totals` is one pass.
    """
    models = range(len(samples))

    # 1. Find where the events are, and so which hazards are parameters.
    stratified = [sample.map(sort_into_strata) for sample in samples]
    event_sums = totals([rows.map(sum_events) for rows in stratified])
    centred = [choose_steps(sums) for sums in event_sums]

    # 2. Find the columns' scales, and the crude rates to start from.
    pieces = [stratified[model].map(cut_into_pieces, centred[model]) for model in models]
    del stratified, event_sums
    piece_sums = totals([pieces[model].map(sum_pieces) for model in models])
    conditioned = [conditioned_layout(centred[model], piece_sums[model]) for model in models]
    starts = [crude_rates(conditioned[model].layout, piece_sums[model]) for model in models]

    # 3. Find the information at those rates, which shows the columns that add nothing.
    parts = [pieces[model].map(SampleLikelihood, conditioned[model]) for model in models]
    at_start = totals([parts[model].map(SampleLikelihood.sums, starts[model]) for model in models])

    likelihoods = []
    for model in models:
        layout = conditioned[model].layout
        for group, derivatives in zip(layout.groups, at_start[model], strict=True):
            group.free, group.null_vectors = find_aliased(derivatives.information, group.present())
        likelihood = TotalLikelihood(
            parts=parts[model],
            layout=layout,
            initial=LikelihoodPoint(layout, starts[model], at_start[model]),
            total_event_weight=piece_sums[model].total_event_weight,
        )
        likelihoods.append(likelihood)
    return likelihoods
