"""The doubly robust estimator: g-computation, plus the weighted residuals of a plan's followers."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _across as across
from .._data.columns import Values, comparable
from .._data.dependence import linked
from .._data.messages import Finding, listing, rows_text
from .._engine.arrays import Array
from .._engine.residuals import row_residuals
from .._fitting.analysis import Analysis
from .._fitting.fitted import Fitted
from ..exceptions import DataWarning, ExtremeWeightsWarning
from ..weights._base import Recipe, WeightModel, Weights
from .bootstrap import FailedReplicate
from .choices import columns_of, refuse_outcome
from .doubts import choices_made, extrapolation
from .estimator import MeanRisk, Query, Resampler
from .gcomputation import GComputation
from .plans import describe_plan
from .population import Choice, Population
from .prediction import explaining, predictors
from .refitting import Refitter, require_converged, resampled_mean
from .residuals import ImpossibleSurvival, WeightedResiduals

# Overlap is poor if this share of a population has under this fraction of a plan's mean chance.
_MANY, _UNLIKELY = 0.05, 0.05
# A count this many errors from what a model expects is not chance.
_MISFIT = 4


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
    def _residuals(self) -> WeightedResiduals:
        return WeightedResiduals(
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
        staying = (
            f"censoring is modelled {', and the rest '.join(parts)}"
            if parts
            else "nobody is censored"
        )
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
        choices = choices_made(population, plans, settings)
        analysis = self.fitted.analysis.require("A curve")
        return [
            (self.description, None),
            *((note, None) for note in self.weighted.notes),
            *(f for choice in choices for f in self.choice_findings(population, choice)),
            *extrapolation(analysis, population, settings),
            *(
                f
                for p, s in zip(plans, settings, strict=True)
                for f in self._overlap(population, p, s)
            ),
        ]

    def choice_findings(self, population: Population, choice: Choice) -> Iterable[Finding]:
        """A baseline column may choose people, if one of the two sides still holds within them."""
        reads = columns_of(choice)
        refuse_outcome(self.fitted.spec, choice.label, reads)
        if self.treatment in reads or linked(choice.values, choice.known[self.treatment]):
            raise ValueError(
                f"{choice.label} reads the treatment {self.treatment!r}, which a doubly robust "
                "curve cannot allow for. For the effect in the treated, fit a model with "
                'weights=IPTW(..., target="treated").'
            )
        pairs = zip(self.weighted.weight_models, self.weighted.weights, strict=True)
        return [
            finding
            for model, weights in pairs
            if not reads or not set(reads) <= set(model.regressions[0].spec.kinds)
            for finding in self._misfit_within(choice, reads, model, weights)
        ]

    def _misfit_within(
        self, choice: Choice, reads: Sequence[Hashable], model: WeightModel, weights: Weights
    ) -> Iterator[Finding]:
        """Weights that are right for everyone need not be for people chosen by another column."""
        cohort = self.weighted.cohort
        rows = np.searchsorted(cohort.rows, choice.source.rows)
        residuals = np.nan_to_num(row_residuals(weights.fits[0])[rows])
        residuals *= self.weighted.sample.weight[rows, None]
        squares = residuals**2 / np.maximum(cohort.counts[rows, None], 1)
        values = comparable(choice.values)
        groups = [values == value for value in across.union(values)]
        sums = np.array([(residuals[inside].sum(0), squares[inside].sum(0)) for inside in groups])
        total, variance = across.total(sums.reshape(len(groups), 2, -1)).transpose(1, 0, 2)
        if (np.abs(total) > _MISFIT * np.sqrt(variance)).any():
            what = repr(self.treatment) if model.treatment else "censoring"
            kind = "IPTW" if model.treatment else "IPCW"
            cause = "the treatment" if model.treatment else "censoring"
            remedy = f"It must not depend on {cause}; put what it does depend on in the {kind}."
            if reads:
                remedy = f"Put {listing(reads)} in the {kind}."
            yield (
                f"{choice.label} picks people whose {what} its model does not predict, so this "
                f"curve rests on the outcome model alone. {remedy}",
                DataWarning,
            )

    def _overlap(
        self, population: Population, plan: dict[str, Any], settings: dict[str, Values]
    ) -> Iterator[Finding]:
        if not plan:
            return
        model, rows, weight = self.weighted.weight_models[0], population.rows, population.weight
        planned = np.array([settings[self.treatment] == arm for arm in model.arms]).T
        if not across.everywhere(planned.any(axis=1)):
            raise ValueError(
                f"The plan must set {self.treatment!r} to one of {listing(model.arms)}."
            )
        chances = np.nan_to_num(model.propensities(self.weighted.weights[0]).chances[rows])[planned]
        limit = _UNLIKELY * across.mean(chances, weight)
        if (share := across.mean(chances < limit, weight)) > _MANY:
            yield (
                f"Overlap is poor: {share:.0%} of the people have a chance under {limit:.2g} of "
                f"following {describe_plan(plan)}. For them the curve rests on the outcome model "
                "alone, and its limits may be too narrow. See plot_overlap(), and narrow the "
                "population with subset=.",
                ExtremeWeightsWarning,
            )

    def informants(self, query: Query) -> tuple[Array, Array]:
        rows, weight = (
            np.zeros(len(self._residuals.sample.stop), dtype=bool),
            self._residuals.sample.weight,
        )
        rows[query.rows[self._residuals.followers(query)]] = True
        return rows, weight * self._residuals.inverse if query.settings else weight

    def mean_risk(self, query: Query, times: Array) -> MeanRisk:
        query = replace(query, logged=False)
        if not across.anywhere(len(self._residuals.followers(query))):
            raise ValueError(
                "Nobody in this population followed the plan. Widen it, or change the plan."
            )
        mean = GComputation(self.fitted).modelled(query, times, derive=True)
        try:
            with explaining(self.fitted.spec):
                self._residuals.augment(mean, predictors(self.fitted)[0], query, times)
        except ImpossibleSurvival as error:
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
        return partial(_resampled, Refitter.of(self.fitted), recipes, self._residuals.taken)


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
    models, means = WeightedResiduals(sample, taken, weights), []
    for query in (replace(own, logged=False) for own in queries):
        means.append(resampled_mean(predictor, query, times))
        try:
            models.augment(means[-1], predictor, query, times)
        except ImpossibleSurvival:
            raise FailedReplicate("someone's survival had next to no chance") from None
    return [*means]
