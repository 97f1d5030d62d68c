"""The mean of each person's predicted risk.

A person's influence is their own curve's distance from the mean, plus the gradient of the
mean times their influence on the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._engine.arrays import Array, chunks
from .._engine.likelihood import RowTerms
from .._engine.newton import Fit
from .._inference.covariance import Sandwich
from .._inference.influence import Stream
from .estimator import Query
from .prediction import Predictor, Target

# Below this, one minus an interpolated risk has too few digits for its logarithm.
_SMALL_SURVIVAL = 1e-3
# A risk on its way to 0 or 1 is within this of it when a separated fit stops.
_AT_LIMIT = 1e-7
# A term this small in a person's own curve does not show in a variance.
_NEGLIGIBLE = 1e-11


def modelled_mean(
    predictor: Predictor, query: Query, times: Array, sandwich: Sandwich | None
) -> "ModelledMean":
    mean = ModelledMean(predictor, query, times, sandwich, complement=False)
    if predictor.separated:
        mean.settle(times if query.area else 1.0)
    elif query.logged and (1 - mean.value[~mean.fixed] < _SMALL_SURVIVAL).any():
        return ModelledMean(predictor, query, times, sandwich, complement=True)
    return mean


@dataclass
class Part:
    """Some of the people, who have their ``weight`` in the mean, and their part of its gradient.

    ``reader`` takes an order of the rows, weights in that order, a scale and a centre.
    """

    rows: Array
    weight: Array
    reader: Callable[[Array, Array, Array, Array], Callable[[Array], Array]]
    shared: slice
    local: slice
    shared_gradient: Array
    local_gradient: Array | None

    @classmethod
    def summed(
        cls,
        target: Target,
        weight: Array,
        reader: Callable[[Array, Array, Array, Array], Callable[[Array], Array]],
        total: Callable[[Array | None], tuple[Array, Array]],
        width: int | None,
    ) -> "tuple[Array, Part]":
        """Return a target's ``total`` and its part. Gradients are for ``width`` times, if given."""
        group, size = target.group, target.group.local_shape[1]
        n_blocks = 1 if group.smooth else len(target.step)
        local = None if width is None else np.zeros((n_blocks, size, width))
        value, raw = total(local)
        shared = (group.basis[:, 1:].T @ raw).reshape(group.n_shared, len(value)) if width else raw
        middle = target.span.start + group.n_shared
        first = middle + target.stratum.first_block * size
        spans = slice(target.span.start, middle), slice(first, first + n_blocks * size)
        return value, cls(target.rows, weight, reader, *spans, shared, local)


class ModelledMean:
    """A `MeanRisk`. Without a sandwich it has a value alone.

    ``other_gradients`` are its derivatives in other fits' coefficients, beyond their weights'.
    """

    def __init__(
        self,
        predictor: Predictor,
        query: Query,
        times: Array,
        sandwich: Sandwich | None,
        complement: bool,
    ) -> None:
        self.complement, self.sandwich = complement, sandwich
        self.weight = query.weight / query.weight.sum()
        self.value, self.undetermined = np.zeros(len(times)), np.zeros(len(times), dtype=bool)
        self.parts: list[Part] = []
        self.other_gradients: list[tuple[Fit, Array]] = []
        self.notes: list[str] = []
        # From here on, everyone has had an event for certain.
        self.fixed = np.ones(len(times), dtype=bool)
        horizon = int(predictor.grid.completed(times[-1:])[0])
        for target in predictor.targets(query.design, self.weight.nonzero()[0], horizon):
            curves = predictor.curves(target, times, query.cause, query.area, complement)
            weight, reader = self.weight[target.rows], partial(curves.reader, tolerance=_NEGLIGIBLE)
            total = partial(curves.total, weight, target.columns)
            width = None if sandwich is None else len(times)
            value, part = Part.summed(target, weight, reader, total, width)
            self.parts.append(part)
            self.value += value
            certain = np.append(False, np.logical_or.accumulate(target.certain))
            self.fixed &= certain[curves.course.readout.positions]
        self.fixed &= (query.cause is None or predictor.layout.n_causes == 1) and not query.area
        if not query.area and not complement:
            self.value = np.maximum.accumulate(np.clip(self.value, 0, 1))
        self.value[self.fixed] = 0 if complement else 1
        self.centre = self.value

    def products(self, columns: Array, parts: list[Part] | None = None) -> Array:
        """Total people's own terms of the risk times their rows of ``columns``: columns x times."""
        total = np.zeros((columns.shape[1], len(self.value)))
        scale = np.full(len(self.value), -1.0 if self.complement else 1.0)
        for part in self.parts if parts is None else parts:
            read = part.reader(np.arange(len(part.rows)), part.weight, scale, self.centre)
            for rows in chunks(len(part.rows), max(2**18 // len(scale), 512)):
                total += columns[part.rows[rows]].T @ read(np.arange(rows.start, rows.stop))
        return total

    def settle(self, top: Array | float) -> None:
        """Move values that are on their way to a limit onto it."""
        for limit in (0 * top, top):
            near = np.abs(self.value - limit) <= _AT_LIMIT * top
            self.centre = self.value = np.where(near, limit, self.value)
            self.fixed |= near

    def model_terms(self, scale: Array) -> list[RowTerms]:
        assert self.sandwich is not None
        gradient = np.zeros((self.sandwich.layout.size, len(scale)))
        for part in self.parts:
            assert part.local_gradient is not None
            gradient[part.shared] += part.shared_gradient * scale
            part.local_gradient *= scale
            gradient[part.local] += part.local_gradient.reshape(-1, len(scale))
            # This is the largest array of a curve, and is needed only once.
            part.local_gradient = None
        sources = self.sandwich.sources(gradient)
        for fit, own in self.other_gradients:
            sources += fit.point.scores(fit.point.solve(own * scale))
        self.other_gradients = []
        return sources

    def own_terms(self, scale: Array, rows: Array, stream: Stream) -> list[RowTerms]:
        scale = -scale if self.complement else scale

        def source(part: Part) -> RowTerms:
            own = rows[part.rows]
            order = stream.ordered(own)
            return own[order], part.reader(order, part.weight[order], scale, self.centre)

        return [source(part) for part in self.parts]
