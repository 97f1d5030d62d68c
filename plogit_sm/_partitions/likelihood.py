"""The log-likelihood of everyone: coefficients go to the partitions, and sums come back."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._arrays import Array
from .._likelihood.assembly import (
    conditioned_layout,
    crude_rates,
    cut_into_pieces,
    sort_into_strata,
    steps_of,
    sum_events,
    sum_pieces,
)
from .._likelihood.conditioning import find_aliased
from .._likelihood.layout import ParameterLayout
from .._likelihood.likelihood import LikelihoodPoint, SampleLikelihood
from .._likelihood.sample import Sample
from .collection import Partitions, totals


@dataclass
class TotalLikelihood:
    """``initial`` is the point without covariate effects. ``event_total`` weighs the events."""

    parts: Partitions[SampleLikelihood]
    layout: ParameterLayout
    initial: LikelihoodPoint
    total_event_weight: float

    def evaluate(self, theta: Array) -> LikelihoodPoint:
        return LikelihoodPoint(self.layout, theta, self.parts.sum(SampleLikelihood.sums, theta))


def total_likelihoods(samples: Sequence[Partitions[Sample]]) -> list[TotalLikelihood]:
    """Set up the likelihoods of some models on the same people, in three passes for them all."""
    # 1. Where the events are, and so which hazards are parameters.
    rows = [sample.map(sort_into_strata) for sample in samples]
    steps = list(map(steps_of, totals([model.map(sum_events) for model in rows])))

    # 2. The columns' scales, and the crude rates to start from.
    pieces = [model.map(cut_into_pieces, plan) for model, plan in zip(rows, steps, strict=True)]
    del rows
    sums = totals([model.map(sum_pieces) for model in pieces])
    conditioned = list(map(conditioned_layout, steps, sums))
    layouts = [model.layout for model in conditioned]
    starts = list(map(crude_rates, layouts, sums))

    # 3. The information at those rates, which shows the columns that add nothing.
    parts = [
        model.map(SampleLikelihood, scales)
        for model, scales in zip(pieces, conditioned, strict=True)
    ]
    initial = totals(
        [p.map(SampleLikelihood.sums, theta) for p, theta in zip(parts, starts, strict=True)]
    )
    likelihoods = []
    for number, layout in enumerate(layouts):
        for group, at_start in zip(layout.groups, initial[number], strict=True):
            group.free, group.null_vectors = find_aliased(at_start.information, group.present())
        point = LikelihoodPoint(layout, starts[number], initial[number])
        likelihoods.append(TotalLikelihood(parts[number], layout, point, sums[number].event_total))
    return likelihoods
