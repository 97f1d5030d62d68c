"""Adds the weighted residuals of a plan's followers to a modelled mean, with their gradients."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .. import _across as across
from .._data.columns import Values, comparable
from .._data.messages import counted, text
from .._engine.arrays import Array, stable_order
from .._engine.augmentation import LARGEST_LOSS, Augmentation, Staying
from .._engine.evaluation import Evaluation
from .._engine.piece import Piece
from .._engine.sample import Sample
from .._engine.trajectories import Course
from ..weights._base import Weights, row_losses
from ..weights._coupling import Side
from ..weights._treatment import TreatmentWeights
from .estimator import Query
from .modelled import ModelledMean, Part, Sums
from .prediction import Predictor, Target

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
        self.censoring = [
            (own.fits[0], Side(own.fits[0].point, len(sample.stop))) for own in censoring
        ]

    @cached_property
    def derivatives(self) -> Array:
        return self.treatment.log_derivatives(1)

    def followers(self, query: Query) -> Array:
        """Return positions among the query's people. Everyone follows the natural course."""
        follows = query.weight > 0
        for planned in query.settings.values():
            follows &= comparable(self.taken)[query.rows] == comparable(planned)
        return follows.nonzero()[0]

    def augment(self, mean: ModelledMean, predictor: Predictor, query: Query, times: Array) -> None:
        derive, sample = mean.sandwich is not None, self.sample
        gradients = [np.zeros((side.size, len(times) * derive)) for _, side in self.censoring]
        weight = query.weight * (self.inverse[query.rows] if query.settings else 1)
        people = self.followers(query)
        people = people[stable_order((sample.stop - (sample.cause > 0))[query.rows[people]])]
        horizon, made, parts = int(predictor.grid.completed(times[-1:])[0]), [], []
        impossible = [people[:0]]
        for target in predictor.targets(query.design, people, horizon):
            course = predictor.course(target, times, query.cause, query.area)
            for members, models in self._alike(query.rows[target.rows], target, gradients):
                own, rows = target.take(members), query.rows[target.rows[members]]
                survived, cause = sample.stop[rows] - (sample.cause[rows] > 0), sample.cause[rows]
                last = np.searchsorted(own.intervals, survived)
                impossible.append(_too_unlikely(course, own, last, rows))
                cause, predictors = cause * (last < len(own.intervals)), (own.row, own.modifiers)
                make = partial(Augmentation, course, predictors, last, cause, models, sample.engine)
                made.append((own, cache(make)))
                parts.append(Part(own.rows, weight[own.rows], partial(_uncentred, made[-1][1])))
        if across.anywhere(len(rows := np.concatenate(impossible))):
            raise ImpossibleSurvival(rows)

        def summed() -> tuple[Sums, list[Array], Array | None]:
            sums, moved = Sums(np.zeros(len(times))), None
            for own, augmentation in made:
                exog = own.columns.take(np.arange(len(own.rows))) if derive else None
                sums.add(own, partial(augmentation().total, weight[own.rows], exog), derive)
            if derive and query.settings:
                moved = mean.products(self.derivatives[query.rows], parts)
            return sums, gradients, moved

        sums, totals, moved = across.costly(summed)
        if derive:
            pairs = zip(self.censoring, totals, strict=True)
            mean.other_gradients += [(fit, own / mean.mass) for (fit, _), own in pairs]
        if moved is not None:
            mean.other_gradients.append((self.treatment.fits[0], moved))
        mean.parts += parts
        mean.gradients.append(sums.gradients)
        added = sums.value / mean.mass
        mean.fixed &= np.abs(added) < 1e-7
        mean.centre = np.where(mean.fixed, mean.value, mean.value + added)
        mean.value = np.clip(mean.centre, 0, times if query.area else 1)
        mean.notes += _shape_notes(mean.centre, mean.value, times)

    def _alike(
        self, rows: Array, target: Target, gradients: list[Array]
    ) -> list[tuple[Array, list[Staying]]]:
        """Split rows by their censoring models' pieces. A row in none has a weight of 1."""
        groups: list[tuple[Array, list[Callable[[Array], Staying]]]] = [(np.arange(len(rows)), [])]
        for (_, side), gradient in zip(self.censoring, gradients, strict=True):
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


def _shape_notes(raw: Array, kept: Array, times: Array) -> Iterator[str]:
    if len(outside := times[np.abs(raw - kept) > 1e-12]):
        yield (
            f"One plan's estimate is impossible at {counted(len(outside), 'time')}, first at "
            f"{text(outside[0])}. It is moved to the nearest bound, and keeps its error."
        )
    if (np.diff(kept) < -1e-12).any():
        yield "A risk dips in places, by chance. It is left so: each time is estimated on its own."
