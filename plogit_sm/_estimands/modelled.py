"""Each person's predicted risk, and its sums over some people.

A person's influence is their own curve's distance from the mean, plus the gradient of the
mean times their influence on the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from .._engine.arrays import Array, chunks, lazily
from .._engine.averaging import Curves
from .._engine.likelihood import RowTerms
from .._inference.influence import Stream
from .prediction import Predictor, Target
from .queries import QueryRows

# A term this small in a person's own curve does not show in a variance.
_NEGLIGIBLE = 1e-11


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


@dataclass
class RiskSums:
    """What some people add to a mean risk. Their weights total ``mass``.

    Attributes
    ----------
    modelled : Sums
        Their predicted curves.
    open_ended : (times,) bool
        Someone's risk is not yet 1 for certain.
    area, of_one_cause : bool
        The curves are of time lost; and of one among several causes.
    alternatives : list of RiskSums
        The same at a separated fit's other maxima.
    correction : Sums or None
        A doubly robust estimator's weighted residuals, of ``n_followers`` people.
    weight_gradients : dict of (coefficients, times)
        The derivative of the total in each model for a weight, by its position among them.
    mass_gradients : dict of (coefficients,)
        The derivative of the mass, where those models also weight the population.
    """

    mass: float
    modelled: Sums
    open_ended: Array
    area: bool
    of_one_cause: bool
    alternatives: list["RiskSums"] = field(default_factory=list)
    correction: Sums | None = None
    n_followers: int = 0
    weight_gradients: dict[int, Array] = field(default_factory=dict)
    mass_gradients: dict[int, Array] = field(default_factory=dict)


class RiskRows:
    """Some people's predicted risks at ascending times; their survival, if ``complement``.

    The first of the ``predictors`` is the fit's own. ``tilts`` has, for any model that weights the
    population, the derivative of each person's log weight in its coefficients.
    """

    def __init__(
        self,
        predictors: list[Predictor],
        query: QueryRows,
        times: Array,
        complement: bool = False,
        tilts: dict[int, Array] | None = None,
    ) -> None:
        predictor, *others = predictors
        self.query = query
        self.of_one_cause = query.cause is not None and predictor.layout.n_causes > 1
        self.tilts = tilts or {}
        self.alternatives = [RiskRows([other], query, times) for other in others]
        self.open_ended = np.zeros(len(times), dtype=bool)
        self.parts: list[Part] = []
        self._targets = []
        horizon = int(predictor.grid.completed(times[-1:])[0])
        engine = predictor.layout.engine
        for target in predictor.targets(query.design, query.weight.nonzero()[0], horizon):
            course = predictor.course(target, times, query.cause, query.area, complement)
            curves = cache(partial(Curves, course, target.row, target.modifiers, engine))
            weight = query.weight[target.rows]
            self.parts.append(Part(target.rows, weight, partial(_reader, curves)))
            self._targets.append((target, curves, weight))
            certain = np.append(False, np.logical_or.accumulate(target.certain))
            self.open_ended |= ~certain[course.readout.positions]

    def sums(self, derive: bool) -> RiskSums:
        """Total the curves, and if asked to ``derive``, their gradients."""
        modelled = Sums(np.zeros(len(self.open_ended)))
        for target, curves, weight in self._targets:
            modelled.add(target, partial(curves().total, weight, target.columns), derive)
        alternatives = [rows.sums(derive=False) for rows in self.alternatives]
        mass = float(self.query.weight.sum())
        area = self.query.area
        sums = RiskSums(mass, modelled, self.open_ended, area, self.of_one_cause, alternatives)
        for model, derivatives in self.tilts.items() if derive else ():
            sums.weight_gradients[model] = self.products(derivatives, self.parts)
            sums.mass_gradients[model] = self.query.weight @ derivatives
        return sums

    def products(self, columns: Array, parts: list[Part]) -> Array:
        """Total people's weighted terms times their rows of ``columns``: columns x times."""
        n_times = len(self.open_ended)
        total = np.zeros((columns.shape[1], n_times))
        for part in parts:
            everyone = np.arange(len(part.rows))
            read = part.reader(everyone, part.weight, np.ones(n_times), np.zeros(n_times))
            for rows in chunks(len(part.rows), max(2**18 // n_times, 512)):
                total += columns[part.rows[rows]].T @ read(everyone[rows])
        return total

    def influence(self, stream: Stream, scale: Array, centre: Array) -> list[RowTerms]:
        """Return each person's weight times ``scale`` times their term's distance from a centre."""

        def source(part: Part) -> RowTerms:
            rows = self.query.rows[part.rows]
            order = stream.ordered(rows)
            return rows[order], lazily(part.reader, order, part.weight[order], scale, centre)

        return [source(part) for part in self.parts]


def _reader(curves: Callable[[], Curves], *args: Array) -> Callable[[Array], Array]:
    order, weight, scale, centre = args
    return curves().reader(order, weight, scale, centre, _NEGLIGIBLE)
