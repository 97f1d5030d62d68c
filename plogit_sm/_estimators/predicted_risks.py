"""The terms of g-computation: each person's predicted risk, mu_i(t).

See "G-computation" in docs/method.md.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._arrays import Array, Projector, chunks, lazily
from .._formulas.model_spec import ModelSpec
from .._inference.influence import InfluenceStream
from .._likelihood.likelihood import RowInfluence
from .curves import RiskCurves
from .hazard_model import HazardModel, naming_aliased_coefficients
from .linear_predictors import StratumRows
from .queries import QueryRows
from .totals import RiskTotals

# A Chebyshev term this small in a person's own curve does not show in a variance.
_NEGLIGIBLE = 1e-11
_CHUNK_CELLS = 2**18


class PredictedRisks:
    """The predicted risks of one partition's people. It implements `PersonTerms`.

    Parameters
    ----------
    models : list of HazardModel
        The fitted model, and then any equally likely ones.
    people : QueryRows
    times : (times,)
        In ascending order.
    survival : bool
        Predict survival in place of the risk.
    log_weight_gradients : dict of (people, alpha), optional
        For each weight model on which the people's weights depend, d log w_i / d alpha. The keys
        are positions in `MeanRisk.weight_fits`.
    """

    def __init__(
        self,
        models: list[HazardModel],
        people: QueryRows,
        times: Array,
        *,
        survival: bool = False,
        log_weight_gradients: dict[int, Array] | None = None,
    ) -> None:
        model, *other_models = models
        self._people = people
        self._times = times
        self._of_one_cause = people.cause is not None and model.layout.n_causes > 1
        self._log_weight_gradients = log_weight_gradients or {}
        self._alternatives = [PredictedRisks([other], people, times) for other in other_models]
        self._curves = []
        for rows in model.split_rows(people.design, people.weight.nonzero()[0], times):
            readout = model.readout(
                rows, times, people.cause, time_lost=people.time_lost, survival=survival
            )
            self._curves.append(RiskCurves(rows, readout, model.layout.engine))

    def totals(self, with_gradients: bool) -> RiskTotals:
        """Return sum_i w_i mu_i(t), and its gradients too if ``with_gradients``."""
        weight = self._people.weight
        totals = RiskTotals(
            total_weight=float(weight.sum()),
            predicted=np.zeros(len(self._times)),
            can_survive=self._can_survive(),
            time_lost=self._people.time_lost,
            of_one_cause=self._of_one_cause,
        )
        gradient = totals.gradient if with_gradients else None
        for curves in self._curves:
            totals.predicted += curves.total(weight[curves.people.rows], gradient)
        totals.alternatives = [other.totals(with_gradients=False) for other in self._alternatives]
        if with_gradients:
            # The gradient of w_i is w_i times that of its log.
            for model, log_gradient in self._log_weight_gradients.items():
                totals.weight_gradients[model] = sum_of_products(
                    self._curves, weight, log_gradient, len(self._times)
                )
                totals.total_weight_gradients[model] = weight @ log_gradient
        return totals

    def influence(self, stream: InfluenceStream, scale: Array, centre: Array) -> list[RowInfluence]:
        """Return w_i (mu_i(t) - centre(t)) scale(t), to be computed a batch at a time."""
        return streamed_terms(
            self._curves,
            stream,
            rows=self._people.rows,
            weight=self._people.weight,
            scale=scale,
            centre=centre,
        )

    def _can_survive(self) -> Array:
        can_survive = np.zeros(len(self._times), dtype=bool)
        for curves in self._curves:
            has_ended = np.append(False, np.logical_or.accumulate(curves.people.eta.certain))
            can_survive |= ~has_ended[curves.readout.steps_by_time]
        return can_survive


def predicted_risks(
    people: QueryRows,
    spec: ModelSpec,
    models: list[HazardModel],
    times: Array,
    survival: bool = False,
    log_weight_gradients: dict[int, Array] | None = None,
) -> PredictedRisks:
    """Return `PredictedRisks`, or raise an error that names any aliased coefficient they need."""
    with naming_aliased_coefficients(spec):
        return PredictedRisks(
            models, people, times, survival=survival, log_weight_gradients=log_weight_gradients
        )


# The two functions below serve the AIPW correction as well.


class RowCurves(Protocol):
    """A curve for each of some ``people``, as in `RiskCurves`, which documents `reader`."""

    people: StratumRows

    def reader(
        self, order: Array, weight: Array, scale: Array, centre: Array, tolerance: float
    ) -> Projector: ...


def streamed_terms(
    parts: Sequence[RowCurves],
    stream: InfluenceStream,
    *,
    rows: Array,
    weight: Array,
    scale: Array,
    centre: Array,
) -> list[RowInfluence]:
    """Return weight_i (curve_i(t) - centre(t)) scale(t), in the order that suits the stream.

    ``rows`` and ``weight`` have an entry for each of the query's people.
    """
    influence = []
    for curves in parts:
        members = curves.people.rows
        order = stream.reading_order(rows[members])
        members = members[order]
        values_at = lazily(curves.reader, order, weight[members], scale, centre, _NEGLIGIBLE)
        influence.append((rows[members], values_at))
    return influence


def sum_of_products(
    parts: Sequence[RowCurves], weight: Array, columns: Array, n_times: int
) -> Array:
    """Return sum_i weight_i columns_i curve_i(t): (columns, times).

    ``weight`` and ``columns`` have a row for each of the query's people.
    """
    total = np.zeros((columns.shape[1], n_times))
    for curves in parts:
        members = curves.people.rows
        order = np.arange(len(members))
        read = curves.reader(
            order, weight[members], np.ones(n_times), np.zeros(n_times), _NEGLIGIBLE
        )
        for chunk in chunks(len(members), max(_CHUNK_CELLS // n_times, 512)):
            total += columns[members[chunk]].T @ read(order[chunk])
    return total
