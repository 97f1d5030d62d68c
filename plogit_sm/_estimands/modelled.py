"""The mean of each person's predicted risk.

A person's influence is their own curve's distance from the mean, plus the gradient of the
mean times their influence on the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from .. import _across as across
from .._engine.arrays import Array, chunks, lazily
from .._engine.averaging import Curves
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
    """Some of the people in a mean, with their ``weight``.

    ``reader`` takes an order of the rows, weights in that order, a scale and a centre.
    """

    rows: Array
    weight: Array
    reader: Callable[[Array, Array, Array, Array], Callable[[Array], Array]]


@dataclass
class Sums:
    """A weighted total of curves, and its gradient in each span of the coefficients."""

    value: Array
    gradients: dict[tuple[int, int], Array] = field(default_factory=dict)

    def add(
        self, target: Target, total: Callable[[Array | None], tuple[Array, Array]], derive: bool
    ) -> None:
        """Add a target's ``total``, which adds to the time gradient that it is given."""
        group, size, width = target.group, target.group.local_shape[1], len(self.value)
        if not derive:
            self.value += total(None)[0]
            return
        n_blocks = 1 if group.smooth else len(target.step)
        middle = target.span.start + group.n_shared
        first = middle + target.stratum.first_block * size
        value, raw = total(self._gradient(first, n_blocks * size).reshape(n_blocks, size, width))
        self.value += value
        shared = self._gradient(target.span.start, group.n_shared)
        shared += (group.basis[:, 1:].T @ raw).reshape(shared.shape)

    def _gradient(self, start: int, size: int) -> Array:
        return self.gradients.setdefault((start, start + size), np.zeros((size, len(self.value))))


class ModelledMean:
    """A `MeanRisk`. Without a sandwich it has a value alone.

    Sums are of the query's weights, which total ``mass``. ``other_gradients`` are its derivatives
    in other fits' coefficients, beyond their weights'.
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
        self.undetermined = np.zeros(len(times), dtype=bool)
        self.other_gradients: list[tuple[Fit, Array]] = []
        self.notes: list[str] = []
        self.parts: list[Part] = []

        horizon = int(predictor.grid.completed(times[-1:])[0])
        totals, engine = [], predictor.layout.engine
        # From here on, everyone has had an event for certain.
        fixed = np.ones(len(times), dtype=bool)
        for target in predictor.targets(query.design, query.weight.nonzero()[0], horizon):
            course = predictor.course(target, times, query.cause, query.area, complement)
            curves = cache(partial(Curves, course, target.row, target.modifiers, engine))
            weight = query.weight[target.rows]
            self.parts.append(Part(target.rows, weight, partial(_reader, curves)))
            totals.append((target, curves, weight))
            certain = np.append(False, np.logical_or.accumulate(target.certain))
            fixed &= certain[course.readout.positions]

        def summed() -> tuple[float, Sums]:
            sums = Sums(np.zeros(len(times)))
            for target, curves, weight in totals:
                sums.add(target, partial(curves().total, weight, target.columns), bool(sandwich))
            return float(query.weight.sum()), sums

        self.fixed = across.agreed(fixed, np.logical_and)
        self.mass, sums = across.costly(summed)
        self.value, self.gradients = sums.value / self.mass, [sums.gradients]

        self.fixed &= (query.cause is None or predictor.layout.n_causes == 1) and not query.area
        if not query.area and not complement:
            self.value = np.maximum.accumulate(np.clip(self.value, 0, 1))
        self.value[self.fixed] = 0 if complement else 1
        # Before anyone can have had an event, any variance would be rounding alone.
        self.fixed |= self.value == 0
        self.centre = self.value

    def products(self, columns: Array, parts: list[Part] | None = None) -> Array:
        """Total people's own terms of the risk times their rows of ``columns``: columns x times."""
        total = np.zeros((columns.shape[1], len(self.value)))
        scale = np.full(len(self.value), (-1 if self.complement else 1) / self.mass)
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
        # These are the largest arrays of a curve, and are needed only once.
        while self.gradients:
            for span, own in self.gradients.pop().items():
                own *= scale / self.mass
                gradient[slice(*span)] += own
        sources = self.sandwich.sources(gradient)
        for fit, own in self.other_gradients:
            sources += fit.point.scores(fit.point.solve(own * scale))
        self.other_gradients = []
        return sources

    def own_terms(self, scale: Array, rows: Array, stream: Stream) -> list[RowTerms]:
        scale = (-scale if self.complement else scale) / self.mass

        def source(part: Part) -> RowTerms:
            own = rows[part.rows]
            order = stream.ordered(own)
            return own[order], lazily(part.reader, order, part.weight[order], scale, self.centre)

        return [source(part) for part in self.parts]


def _reader(curves: Callable[[], Curves], *args: Array) -> Callable[[Array], Array]:
    order, weight, scale, centre = args
    return curves().reader(order, weight, scale, centre, _NEGLIGIBLE)
