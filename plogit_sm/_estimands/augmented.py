"""The doubly robust estimator: g-computation, plus the weighted residuals of a plan's followers."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._data.columns import Values, comparable
from .._data.dependence import linked
from .._data.messages import Finding, counted, listing, rows_text, text
from .._engine.arrays import Array, stable_order
from .._engine.augmentation import LARGEST_LOSS, Augmentation, Staying
from .._engine.evaluation import Evaluation
from .._engine.piece import Piece
from .._engine.sample import Sample
from .._engine.trajectories import Course
from .._fitting.analysis import Analysis
from .._fitting.fitted import Fitted
from ..exceptions import ExtremeWeightsWarning
from ..weights._base import Recipe, Weights, row_losses
from ..weights._coupling import Side
from ..weights._treatment import TreatmentWeights
from .bootstrap import FailedReplicate
from .choices import columns_of, refuse_outcome
from .doubts import choices_made, extrapolation
from .estimator import MeanRisk, Query, Resampler
from .gcomputation import GComputation
from .modelled import ModelledMean, Part
from .plans import describe_plan
from .population import Choice, Population
from .prediction import Predictor, Target, explaining, predictors
from .refitting import Refitter, require_converged, resampled_mean

# Overlap is poor if this share of a population has under this fraction of a plan's mean chance.
_MANY, _UNLIKELY = 0.05, 0.05
# One cause's incidence is a difference over survival, so it loses digits sooner.
_LARGEST_CAUSE_LOSS = 20.0


@dataclass(frozen=True)
class DoublyRobust:
    """``weighted`` has the model for the treatment, and then those for censoring."""

    fitted: Fitted
    weighted: Analysis
    parametric = False
    allowance = ", with the outcome, treatment and censoring models"

    @property
    def identity(self) -> tuple[object, ...]:
        return self.fitted.params, self.weighted

    @property
    def treatment(self) -> str:
        return self.weighted.weight_models[0].treatment[0]

    @cached_property
    def _models(self) -> "_Models":
        return _Models(
            self.weighted.sample,
            self.weighted.cohort.table.columns[self.treatment],
            self.weighted.weights,
        )

    @property
    def description(self) -> str:
        treatment, *censoring = self.weighted.weight_models
        parts = []
        for model in censoring:
            by = model.regressions[0].spec.strata.by
            plain = by == self.treatment and list(model.regressions[0].spec.kinds) == [by]
            own = f"on {model.formula}" + f", by {by}" * bool(by)
            parts.append("by time and arm alone" if plain else own)
        staying = f"censoring is modelled {' and '.join(parts)}" if parts else "nobody is censored"
        return f"Doubly robust: the treatment's model is {treatment.formula}, and {staying}."

    def findings(
        self, population: Population, plans: list[dict[str, Any]], settings: list[dict[str, Values]]
    ) -> Iterable[Finding]:
        if population.sample is not None:
            raise ValueError(
                "A doubly robust curve needs each person's outcome, so it takes no data=. Choose "
                "among the fitted people with subset=."
            )
        for plan in (plan for plan in plans if set(plan) - {self.treatment}):
            raise ValueError(
                f"The plan sets {listing(set(plan) - {self.treatment})}, but only "
                f"{self.treatment!r} has a model for who gets it. Set that alone."
            )
        for choice in choices_made(population, plans, settings):
            self.choice_findings(population, choice)
        analysis = self.fitted.analysis.require("A curve")
        return [
            (self.description, None),
            *((note, None) for note in self.weighted.notes),
            *extrapolation(analysis, population, settings),
            *(
                f
                for p, s in zip(plans, settings, strict=True)
                for f in self._overlap(population, p, s)
            ),
        ]

    def choice_findings(self, population: Population, choice: Choice) -> Iterable[Finding]:
        """Any baseline column may choose people: one of the two sides then holds within them."""
        reads = columns_of(choice)
        refuse_outcome(self.fitted.spec, choice.label, reads)
        if self.treatment in reads or linked(choice.values, choice.known[self.treatment]):
            raise ValueError(
                f"{choice.label} reads the treatment {self.treatment!r}, which a doubly robust "
                "curve cannot allow for. For the effect in the treated, fit with "
                'IPTW(target="treated").'
            )
        return []

    def _overlap(
        self, population: Population, plan: dict[str, Any], settings: dict[str, Values]
    ) -> Iterator[Finding]:
        if not plan:
            return
        model, rows, weight = self.weighted.weight_models[0], population.rows, population.weight
        planned = np.array([settings[self.treatment] == arm for arm in model.arms]).T
        if not planned.any(axis=1).all():
            raise ValueError(
                f"The plan must set {self.treatment!r} to one of {listing(model.arms)}."
            )
        chances = np.nan_to_num(model.propensities(self.weighted.weights[0]).chances[rows])[planned]
        limit = _UNLIKELY * np.average(chances, weights=weight)
        if (share := np.average(chances < limit, weights=weight)) > _MANY:
            yield (
                f"Overlap is poor: {share:.0%} of the people have a chance under {limit:.2g} of "
                f"following {describe_plan(plan)}. For them the curve rests on the outcome model "
                "alone, and its limits may be too narrow. See plot_overlap(), and narrow the "
                "population with subset=.",
                ExtremeWeightsWarning,
            )

    def informants(self, query: Query) -> tuple[Array, Array]:
        rows, weight = (
            np.zeros(len(self._models.sample.stop), dtype=bool),
            self._models.sample.weight,
        )
        rows[query.rows[self._models.followers(query)]] = True
        return rows, weight * self._models.inverse if query.settings else weight

    def mean_risk(self, query: Query, times: Array) -> MeanRisk:
        query = replace(query, logged=False)
        if not len(self._models.followers(query)):
            raise ValueError(
                "Nobody in this population followed the plan. Widen it, or change the plan."
            )
        mean = GComputation(self.fitted).modelled(query, times, derive=True)
        try:
            with explaining(self.fitted.spec):
                self._models.augment(mean, predictors(self.fitted)[0], query, times)
        except _Impossible as error:
            cohort = self.weighted.cohort
            where = rows_text(
                cohort.table.index, np.isin(np.arange(len(cohort.rows)), error.args[0])
            )
            raise ValueError(
                f"The outcome model gives {where} next to no chance of lasting as long as they "
                "did. Look there for an outlier, or give the model a better form."
            ) from None
        return mean

    def resampler(self, queries: list[Query]) -> Resampler:
        weighted = self.weighted
        pairs = zip(weighted.weight_models, weighted.weights, strict=True)
        recipes = [model.recipe(weighted.cohort, weights) for model, weights in pairs]
        return partial(_resampled, Refitter.of(self.fitted), recipes, self._models.taken)


def _resampled(
    refitter: Refitter,
    recipes: list[Recipe],
    taken: Values,
    multiplier: Array,
    queries: list[Query],
    times: Array,
) -> list[MeanRisk]:
    predictor, sample = refitter.refitted(multiplier)[0], refitter.sample.scaled(multiplier)
    weights = [recipe(sample, multiplier) for recipe in recipes]
    require_converged([], weights)
    models, means = _Models(sample, taken, weights), []
    for query in (replace(own, logged=False) for own in queries):
        means.append(resampled_mean(predictor, query, times))
        try:
            models.augment(means[-1], predictor, query, times)
        except _Impossible:
            raise FailedReplicate("someone's survival had next to no chance") from None
    return [*means]


class _Impossible(Exception):
    """Holds the rows whose own survival is too unlikely to divide by."""


class _Models:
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
        weight = mean.weight * (self.inverse[query.rows] if query.settings else 1)
        people = self.followers(query)
        people = people[stable_order((sample.stop - (sample.cause > 0))[query.rows[people]])]
        added, parts = np.zeros(len(times)), []
        for target in predictor.targets(
            query.design, people, int(predictor.grid.completed(times[-1:])[0])
        ):
            course = predictor.course(target, times, query.cause, query.area)
            for members, models in self._alike(query.rows[target.rows], target, gradients):
                own, rows = target.take(members), query.rows[target.rows[members]]
                survived, cause = sample.stop[rows] - (sample.cause[rows] > 0), sample.cause[rows]
                last = np.searchsorted(own.intervals, survived)
                _check_survival(course, own, last, rows)
                cause = cause * (last < len(own.intervals))
                sums = Augmentation(
                    course, (own.row, own.modifiers), last, cause, models, sample.engine
                )
                exog = own.columns.take(np.arange(len(rows))) if derive else None
                total = partial(sums.total, weight[own.rows], exog)
                value, part = Part.summed(
                    own,
                    weight[own.rows],
                    partial(_uncentred, sums),
                    total,
                    len(times) if derive else None,
                )
                added += value
                parts.append(part)
        if derive:
            mean.other_gradients += [
                (fit, own) for (fit, _), own in zip(self.censoring, gradients, strict=True)
            ]
            if query.settings:
                moved = mean.products(self.derivatives[query.rows], parts)
                mean.other_gradients.append((self.treatment.fits[0], moved))
        mean.parts += parts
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
    sums: Augmentation, order: Array, weight: Array, scale: Array, _: Array
) -> Callable[[Array], Array]:
    return sums.reader(order, weight, scale)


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


def _check_survival(course: Course, target: Target, last: Array, rows: Array) -> None:
    zeros = np.zeros(len(rows), dtype=np.intp)
    piece = Piece(
        0, rows, np.zeros((len(rows), 0)), None, zeros, last, zeros, np.ones(len(rows)),
        target.modifiers, target.table, target.intervals, target.certain,
    )  # fmt: skip
    losses = Evaluation(piece, course.link, target.row, target.step, "auto").survival_loss()
    limit = LARGEST_LOSS if course.readout.cause is None else _LARGEST_CAUSE_LOSS
    if (losses >= limit).any():
        raise _Impossible(rows[losses >= limit])


def _shape_notes(raw: Array, kept: Array, times: Array) -> Iterator[str]:
    if len(outside := times[np.abs(raw - kept) > 1e-12]):
        yield (
            f"An estimate is impossible at {counted(len(outside), 'time')}, first at "
            f"{text(outside[0])}. It is moved to the nearest bound, and keeps its error."
        )
    if (np.diff(kept) < -1e-12).any():
        yield "A risk dips in places, by chance. It is left so: each time is estimated on its own."
