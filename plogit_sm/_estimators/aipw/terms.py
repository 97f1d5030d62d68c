"""Adds the weighted residuals of a plan's followers to a modelled mean, with their gradients."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ..._arrays import Array, stable_order
from ..._data.columns.cleaning import CleanColumn, comparable_array
from ..._likelihood.evaluation import EvaluatedPiece
from ..._likelihood.piece import Piece
from ..._likelihood.sample import Sample
from ..._weights.fitted import Weights, minus_log_probabilities
from ..._weights.piece_locator import PieceLocator
from ..._weights.treatment import TreatmentWeights
from ..exact_curves import Course
from ..hazard_model import HazardModel, StratumRows
from ..predicted_risks import Part, PredictedRisks
from ..queries import QueryRows
from ..totals import CurveTotal, RiskTotals
from .correction import LARGEST_LOSS, AIPWCorrection, CensoringPredictors

# One cause's incidence is a difference over survival, so it loses digits sooner.
_LARGEST_CAUSE_LOSS = 20.0


class ImpossibleSurvival(Exception):
    """Holds the rows whose own survival is too unlikely to divide by."""


class ObservedFollowUp:
    """The outcome's rows, with the treatment ``taken`` and the weights' denominators."""

    def __init__(self, sample: Sample, taken: CleanColumn, weights: list[Weights]) -> None:
        treatment, *censoring = weights
        assert isinstance(treatment, TreatmentWeights)
        self.sample, self.taken, self.treatment = sample, taken, treatment
        # A numerator is taken out again: it matters only to where the weights are capped.
        above = sum(minus_log_probabilities(fit, with_events=True) for fit in treatment.fits[1:])
        self.inverse = treatment.row_weight * np.exp(above)
        self.censoring = [PieceLocator(kind.fits[0], len(sample.stop)) for kind in censoring]
        # Where each kind's denominator comes among all the models for weights.
        self.positions = np.cumsum([0, *(len(kind.fits) for kind in weights)]).tolist()

    @cached_property
    def derivatives(self) -> Array:
        return self.treatment.log_weight_gradients(1)

    def followers(self, query: QueryRows) -> Array:
        """Return positions among the query's people. Everyone follows the natural course."""
        follows = query.weight > 0
        for planned in query.planned_values.values():
            follows &= comparable_array(self.taken)[query.rows] == comparable_array(planned)
        return follows.nonzero()[0]

    def alike(
        self, rows: Array, target: StratumRows, gradients: list[Array]
    ) -> list[tuple[Array, list[CensoringPredictors]]]:
        """Split rows by their censoring models' pieces. A row in none has a weight of 1."""
        groups: list[tuple[Array, list[Callable[[Array], CensoringPredictors]]]] = [
            (np.arange(len(rows)), [])
        ]
        for side, gradient in zip(self.censoring, gradients, strict=True):
            earlier, groups = groups, []
            for members, makers in earlier:
                outside = np.ones(len(members), dtype=bool)
                for *entry, found, positions in side.find(rows[members]):
                    outside[found], places = False, np.zeros(len(rows), dtype=np.intp)
                    places[members[found]] = positions
                    maker = partial(_staying, entry, places, target.intervals, gradient)
                    groups.append((members[found], [*makers, maker]))
                groups += [(members[outside], makers)] if outside.any() else []
        return [(members, [make(members) for make in makers]) for members, makers in groups]


class AIPWTerms(PredictedRisks):
    """People's predicted risks, and the weighted residuals of those who follow the plan."""

    def __init__(
        self,
        residuals: ObservedFollowUp,
        predictors: list[HazardModel],
        query: QueryRows,
        times: Array,
        derive: bool,
    ) -> None:
        super().__init__(predictors, query, times)
        predictor = predictors[0]
        sample = residuals.sample
        self.residuals = residuals
        self.gradients = [
            np.zeros((side.n_coefficients, len(times) * derive)) for side in residuals.censoring
        ]
        self.weight = query.weight * (residuals.inverse[query.rows] if query.planned_values else 1)
        survived = sample.stop - (sample.cause > 0)
        people = residuals.followers(query)
        people = people[stable_order(survived[query.rows[people]])]
        self.n_followers = len(people)
        self.corrections = []
        self.correction_parts = []
        impossible = [people[:0]]
        horizon = int(predictor.grid.n_completed(times[-1:])[0])
        for whole in predictor.targets(query.design, people, horizon):
            course = predictor.course(whole, times, query.cause, query.time_lost)
            for members, models in residuals.alike(query.rows[whole.rows], whole, self.gradients):
                target = whole.take(members)
                rows = query.rows[target.rows]
                last = np.searchsorted(target.intervals, survived[rows])
                impossible.append(_too_unlikely(course, target, last, rows))
                cause = sample.cause[rows] * (last < len(target.intervals))
                linear = target.row, target.modifiers
                made = cache(
                    partial(AIPWCorrection, course, linear, last, cause, models, sample.engine)
                )
                self.corrections.append((target, made))
                reader = partial(_uncentred, made)
                self.correction_parts.append(Part(target.rows, self.weight[target.rows], reader))
        if len(rows := np.concatenate(impossible)):
            raise ImpossibleSurvival(rows)
        self.parts += self.correction_parts

    def totals(self, derive: bool) -> RiskTotals:
        sums = super().totals(derive)
        sums.n_followers = self.n_followers
        sums.correction = CurveTotal(np.zeros(len(self.open_ended)))
        for target, augmentation in self.corrections:
            exog = target.columns.take(np.arange(len(target.rows))) if derive else None
            total = partial(augmentation().total, self.weight[target.rows], exog)
            sums.correction.add(target, total, derive)
        if derive:
            treatment, *censoring = self.residuals.positions
            sums.weight_gradients = dict(zip(censoring, self.gradients, strict=False))
            if self.query.planned_values:
                derivatives = self.residuals.derivatives[self.query.rows]
                sums.weight_gradients[treatment] = self.products(derivatives, self.correction_parts)
        return sums


def _uncentred(
    sums: Callable[[], AIPWCorrection], order: Array, weight: Array, scale: Array, _: Array
) -> Callable[[Array], Array]:
    return sums().reader(order, weight, scale)


def _staying(
    entry: list[Any], places: Array, intervals: Array, gradient: Array, members: Array
) -> CensoringPredictors:
    (evaluation, shared, local), own = entry, places[members]
    piece = evaluation.piece
    count = int(np.searchsorted(piece.intervals, intervals[-1])) if len(intervals) else 0
    blocks = len(evaluation.step_predictor) if piece.time_table is None else 1
    return CensoringPredictors(
        evaluation.row_predictor[:, own],
        None if piece.modifiers is None else piece.modifiers[own],
        evaluation.step_predictor[:count],
        piece.time_table,
        piece.exog[own, 1:],
        earlier=np.searchsorted(piece.intervals, intervals),
        starts=np.searchsorted(intervals, piece.intervals[:count], side="right"),
        shared_gradient=gradient[shared],
        local_gradient=gradient[local].reshape(blocks, (local.stop - local.start) // blocks, -1)
        if gradient.size
        else None,
    )


def _too_unlikely(course: Course, target: StratumRows, last: Array, rows: Array) -> Array:
    zeros = np.zeros(len(rows), dtype=np.intp)
    piece = Piece(
        0, rows, np.zeros((len(rows), 0)), None, zeros, last, zeros, np.ones(len(rows)),
        target.modifiers, target.table, target.intervals, target.certain,
    )  # fmt: skip
    losses = EvaluatedPiece(piece, course.link, target.row, target.step, "auto").survival_loss()
    limit = LARGEST_LOSS if course.readout.cause is None else _LARGEST_CAUSE_LOSS
    return rows[losses >= limit]
