"""Each person's predicted risk, and its sums over some people.

A person's influence is their own curve's distance from the mean, plus the gradient of the
mean times their influence on the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from .._arrays import Array, chunks, lazily
from .._formulas.model_spec import ModelSpec
from .._inference.influence import InfluenceStream
from .._likelihood.likelihood import RowInfluence
from .curves import RiskCurves
from .hazard_model import HazardModel, explaining
from .queries import QueryRows
from .totals import CurveTotal, RiskTotals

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


class PredictedRisks:
    """Some people's predicted risks at ascending times; their survival, if ``complement``.

    The first of the ``predictors`` is the fit's own. ``tilts`` has, for any model that weights the
    population, the derivative of each person's log weight in its coefficients.
    """

    def __init__(
        self,
        predictors: list[HazardModel],
        query: QueryRows,
        times: Array,
        complement: bool = False,
        tilts: dict[int, Array] | None = None,
    ) -> None:
        predictor, *others = predictors
        self.query = query
        self.of_one_cause = query.cause is not None and predictor.layout.n_causes > 1
        self.tilts = tilts or {}
        self.alternatives = [PredictedRisks([other], query, times) for other in others]
        self.open_ended = np.zeros(len(times), dtype=bool)
        self.parts: list[Part] = []
        self._targets = []
        horizon = int(predictor.grid.n_completed(times[-1:])[0])
        engine = predictor.layout.engine
        for target in predictor.targets(query.design, query.weight.nonzero()[0], horizon):
            course = predictor.course(target, times, query.cause, query.time_lost, complement)
            curves = cache(partial(RiskCurves, course, target.row, target.modifiers, engine))
            weight = query.weight[target.rows]
            self.parts.append(Part(target.rows, weight, partial(_reader, curves)))
            self._targets.append((target, curves, weight))
            certain = np.append(False, np.logical_or.accumulate(target.certain))
            self.open_ended |= ~certain[course.readout.positions]

    def totals(self, derive: bool) -> RiskTotals:
        """Total the curves, and if asked to ``derive``, their gradients."""
        modelled = CurveTotal(np.zeros(len(self.open_ended)))
        for target, curves, weight in self._targets:
            modelled.add(target, partial(curves().total, weight, target.columns), derive)
        alternatives = [rows.totals(derive=False) for rows in self.alternatives]
        mass = float(self.query.weight.sum())
        area = self.query.time_lost
        sums = RiskTotals(mass, modelled, self.open_ended, area, self.of_one_cause, alternatives)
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

    def influence(self, stream: InfluenceStream, scale: Array, centre: Array) -> list[RowInfluence]:
        """Return each person's weight times ``scale`` times their term's distance from a centre."""

        def source(part: Part) -> RowInfluence:
            rows = self.query.rows[part.rows]
            order = stream.ordered(rows)
            return rows[order], lazily(part.reader, order, part.weight[order], scale, centre)

        return [source(part) for part in self.parts]


def _reader(curves: Callable[[], RiskCurves], *args: Array) -> Callable[[Array], Array]:
    order, weight, scale, centre = args
    return curves().reader(order, weight, scale, centre, _NEGLIGIBLE)


def predicted_risks(
    people: QueryRows,
    spec: ModelSpec,
    models: list[HazardModel],
    times: Array,
    complement: bool = False,
    tilts: dict[int, Array] | None = None,
) -> PredictedRisks:
    """Predict for people as they are weighted in the query."""
    with explaining(spec):
        return PredictedRisks(models, people, times, complement, tilts)
