"""Adds the weighted residuals of a plan's followers to a modelled mean, with their gradients."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .._data.columns import Values, comparable
from .._engine.arrays import Array, stable_order
from .._engine.augmentation import LARGEST_LOSS, Augmentation, Staying
from .._engine.evaluation import Evaluation
from .._engine.piece import Piece
from .._engine.sample import Sample
from .._engine.trajectories import Course
from ..weights._base import Weights, row_losses
from ..weights._coupling import Side
from ..weights._treatment import TreatmentWeights
from .modelled import Part, RiskRows, RiskSums, Sums
from .prediction import Predictor, Target
from .queries import QueryRows

# One cause's incidence is a difference over survival, so it loses digits sooner.
_LARGEST_CAUSE_LOSS = 20.0


class ImpossibleSurvival(Exception):
    """Holds the rows whose own survival is too unlikely to divide by."""


class WeightedResiduals:
    """The outcome's rows, with the treatment ``taken`` and the weights' denominators."""

    def __init__(self, sample: Sample, taken: Values, weights: list[Weights]) -> None:
        treatment, *censoring = weights
        assert isinstance(treatment, TreatmentWeights)
        self.sample, self.taken, self.treatment = sample, taken, treatment
        # A numerator is taken out again: it matters only to where the weights are capped.
        above = sum(row_losses(fit, with_events=True) for fit in treatment.fits[1:])
        self.inverse = treatment.row_weight * np.exp(above)
        self.censoring = [Side(kind.fits[0], len(sample.stop)) for kind in censoring]
        # Where each kind's denominator comes among all the models for weights.
        self.positions = np.cumsum([0, *(len(kind.fits) for kind in weights)]).tolist()

    @cached_property
    def derivatives(self) -> Array:
        return self.treatment.log_derivatives(1)

    def followers(self, query: QueryRows) -> Array:
        """Return positions among the query's people. Everyone follows the natural course."""
        follows = query.weight > 0
        for planned in query.settings.values():
            follows &= comparable(self.taken)[query.rows] == comparable(planned)
        return follows.nonzero()[0]

    def alike(
        self, rows: Array, target: Target, gradients: list[Array]
    ) -> list[tuple[Array, list[Staying]]]:
        """Split rows by their censoring models' pieces. A row in none has a weight of 1."""
        groups: list[tuple[Array, list[Callable[[Array], Staying]]]] = [(np.arange(len(rows)), [])]
        for side, gradient in zip(self.censoring, gradients, strict=True):
            earlier, groups = groups, []
            for members, makers in earlier:
                outside = np.ones(len(members), dtype=bool)
                for *entry, found, positions in side.pieces(rows[members]):
                    outside[found], places = False, np.zeros(len(rows), dtype=np.intp)
                    places[members[found]] = positions
                    maker = partial(_staying, entry, places, target.intervals, gradient)
                    groups.append((members[found], [*makers, maker]))
                groups += [(members[outside], makers)] if outside.any() else []
        return [(members, [make(members) for make in makers]) for members, makers in groups]


class AugmentedRows(RiskRows):
    """People's predicted risks, and the weighted residuals of those who follow the plan."""

    def __init__(
        self,
        residuals: WeightedResiduals,
        predictors: list[Predictor],
        query: QueryRows,
        times: Array,
        derive: bool,
    ) -> None:
        super().__init__(predictors, query, times)
        predictor = predictors[0]
        sample = residuals.sample
        self.residuals = residuals
        self.gradients = [
            np.zeros((side.size, len(times) * derive)) for side in residuals.censoring
        ]
        self.weight = query.weight * (residuals.inverse[query.rows] if query.settings else 1)
        survived = sample.stop - (sample.cause > 0)
        people = residuals.followers(query)
        people = people[stable_order(survived[query.rows[people]])]
        self.n_followers = len(people)
        self.corrections = []
        self.correction_parts = []
        impossible = [people[:0]]
        horizon = int(predictor.grid.completed(times[-1:])[0])
        for whole in predictor.targets(query.design, people, horizon):
            course = predictor.course(whole, times, query.cause, query.area)
            for members, models in residuals.alike(query.rows[whole.rows], whole, self.gradients):
                target = whole.take(members)
                rows = query.rows[target.rows]
                last = np.searchsorted(target.intervals, survived[rows])
                impossible.append(_too_unlikely(course, target, last, rows))
                cause = sample.cause[rows] * (last < len(target.intervals))
                linear = target.row, target.modifiers
                made = cache(
                    partial(Augmentation, course, linear, last, cause, models, sample.engine)
                )
                self.corrections.append((target, made))
                reader = partial(_uncentred, made)
                self.correction_parts.append(Part(target.rows, self.weight[target.rows], reader))
        if len(rows := np.concatenate(impossible)):
            raise ImpossibleSurvival(rows)
        self.parts += self.correction_parts

    def sums(self, derive: bool) -> RiskSums:
        sums = super().sums(derive)
        sums.n_followers = self.n_followers
        sums.correction = Sums(np.zeros(len(self.open_ended)))
        for target, augmentation in self.corrections:
            exog = target.columns.take(np.arange(len(target.rows))) if derive else None
            total = partial(augmentation().total, self.weight[target.rows], exog)
            sums.correction.add(target, total, derive)
        if derive:
            treatment, *censoring = self.residuals.positions
            sums.weight_gradients = dict(zip(censoring, self.gradients, strict=False))
            if self.query.settings:
                derivatives = self.residuals.derivatives[self.query.rows]
                sums.weight_gradients[treatment] = self.products(derivatives, self.correction_parts)
        return sums


def _uncentred(
    sums: Callable[[], Augmentation], order: Array, weight: Array, scale: Array, _: Array
) -> Callable[[Array], Array]:
    return sums().reader(order, weight, scale)


def _staying(
    entry: list[Any], places: Array, intervals: Array, gradient: Array, members: Array
) -> Staying:
    (evaluation, shared, local), own = entry, places[members]
    piece = evaluation.piece
    count = int(np.searchsorted(piece.intervals, intervals[-1])) if len(intervals) else 0
    blocks = len(evaluation.step) if piece.table is None else 1
    return Staying(
        evaluation.row[:, own],
        None if piece.modifiers is None else piece.modifiers[own],
        evaluation.step[:count],
        piece.table,
        piece.exog[own, 1:],
        earlier=np.searchsorted(piece.intervals, intervals),
        starts=np.searchsorted(intervals, piece.intervals[:count], side="right"),
        shared_gradient=gradient[shared],
        local_gradient=gradient[local].reshape(blocks, (local.stop - local.start) // blocks, -1)
        if gradient.size
        else None,
    )


def _too_unlikely(course: Course, target: Target, last: Array, rows: Array) -> Array:
    zeros = np.zeros(len(rows), dtype=np.intp)
    piece = Piece(
        0, rows, np.zeros((len(rows), 0)), None, zeros, last, zeros, np.ones(len(rows)),
        target.modifiers, target.table, target.intervals, target.certain,
    )  # fmt: skip
    losses = Evaluation(piece, course.link, target.row, target.step, "auto").survival_loss()
    limit = LARGEST_LOSS if course.readout.cause is None else _LARGEST_CAUSE_LOSS
    return rows[losses >= limit]
