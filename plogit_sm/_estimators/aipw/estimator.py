"""The doubly robust estimator, as an implementation of the `Estimator` interface.

See "Doubly robust curves" in docs/method.md.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._arrays import Array
from ..._data.columns.cleaning import CleanColumn
from ..._diagnostics.aipw import aipw_question_warnings, aipw_selector_warnings, describe_aipw
from ..._diagnostics.question_facts import QuestionFacts, Selector
from ..._fitting.analysis import Analysis
from ..._fitting.analysis_rows import AnalysisRows
from ..._fitting.fitted import FittedAnalysis
from ..._formulas.model_spec import ModelSpec
from ..._messages.checks import Diagnostic
from ..._messages.formatting import format_rows
from ..._partitions.collection import Partitions
from ..hazard_model import HazardModel, hazard_models, naming_aliased_coefficients
from ..interface import Resampler
from ..mean_risk import MeanRisk, PersonTerms, RiskTotals
from ..queries import Query, QueryRows
from ..refitting import FailedReplicate, Refitter, require_drawn
from ..support import InformativeRows
from .terms import AIPWTerms, ImpossibleSurvival, ObservedFollowUp


@dataclass(frozen=True)
class AIPWEstimator:
    """The AIPW estimator for a treatment given at time 0. `Estimator` documents its methods.

    Attributes
    ----------
    fitted : FittedAnalysis
        The outcome model, which is fitted without estimated weights.
    weighted : Analysis
        An analysis of the same rows. Its weight models are that of the treatment, and then those of
        censoring. Its own outcome model is not used.
    """

    fitted: FittedAnalysis
    weighted: Analysis
    needs_followers = True
    standard_error_note = ", with the outcome, treatment and censoring models"

    @property
    def treatment(self) -> str:
        """The name of the treatment's column."""
        return self.weighted.weight_models[0].treatment[0]

    @property
    def description(self) -> str:
        """A sentence that names the treatment and censoring models."""
        return describe_aipw(self.weighted)

    def person_terms(self, query: Query, times: Array) -> Partitions[AIPWTerms]:
        return query.people.map(
            _checked_terms,
            self.weighted.weighted_partitions,
            self._observed,
            self.fitted.spec,
            hazard_models(self.fitted),
            times,
        )

    def mean_risk(
        self, query: Query, times: Array, terms: Partitions[PersonTerms], totals: RiskTotals
    ) -> MeanRisk:
        if not totals.n_followers:
            raise ValueError(
                "Nobody in this population followed the plan. Widen it, or change the plan."
            )
        mean = MeanRisk.from_totals(totals, hazard_models(self.fitted)[0], times)
        nuisance_fits = [fit for kind in self.weighted.weighting.weight_fits for fit in kind]
        return mean.with_models(terms, self.fitted.sandwich, nuisance_fits)

    def resampler(self, queries: list[Query]) -> Resampler:
        rows = self.weighted.require_in_memory("The bootstrap")
        return partial(
            _replicate,
            Refitter.of(self.fitted),
            Refitter.of_weights(self.weighted),
            rows.cohort.table.columns[self.treatment],
        )

    @property
    def identity(self) -> tuple[object, ...]:
        return self.fitted.params, self.weighted

    def informants(self, query: Query) -> tuple[Hashable, Partitions[InformativeRows]]:
        """Only the people who followed a query's plan inform it, so no two queries share a key."""
        rows = self.weighted.weighted_partitions
        return query, query.people.map(_rows_of_followers, rows, self._observed)

    def question_warnings(self, facts: QuestionFacts) -> Iterable[Diagnostic]:
        return aipw_question_warnings(self.weighted, facts)

    def selector_warnings(self, facts: QuestionFacts, selector: Selector) -> Iterable[Diagnostic]:
        return aipw_selector_warnings(self.fitted.spec, self.weighted, selector)

    @cached_property
    def _observed(self) -> Partitions[ObservedFollowUp]:
        return self.weighted.weighted_partitions.map(_observed_follow_up, self.treatment)


def _observed_follow_up(rows: AnalysisRows, treatment: str) -> ObservedFollowUp:
    return ObservedFollowUp(rows.sample, rows.cohort.table.columns[treatment], rows.weights)


def _rows_of_followers(
    people: QueryRows, rows: AnalysisRows, observed: ObservedFollowUp
) -> InformativeRows:
    follows = np.zeros(len(rows.sample.stop), dtype=bool)
    follows[people.rows[observed.followers(people)]] = True
    weight = rows.sample.weight
    if people.planned_values:
        weight = weight * observed.inverse_probability
    return InformativeRows(rows, follows, weight)


def _checked_terms(
    people: QueryRows,
    rows: AnalysisRows,
    observed: ObservedFollowUp,
    spec: ModelSpec,
    models: list[HazardModel],
    times: Array,
) -> AIPWTerms:
    """Return `AIPWTerms`, or raise an error that names the coefficient or the rows at fault."""
    try:
        with naming_aliased_coefficients(spec):
            return AIPWTerms(observed, models, people, times)
    except ImpossibleSurvival as error:
        index = rows.cohort.table.index
        where = format_rows(index, np.isin(np.arange(len(index)), error.rows))
        raise ValueError(
            f"The outcome model gives {where} almost no probability of surviving as long as they "
            "did. Check those rows for an outlier, or make the model more flexible."
        ) from None


def _replicate(
    outcome_refitter: Refitter,
    weight_refitter: Refitter,
    treatment_taken: CleanColumn,
    multiplier: Array,
    queries: list[tuple[Query, QueryRows]],
    times: Array,
) -> list[MeanRisk]:
    """Compute one bootstrap replicate. With the first three given, this is a `Resampler`."""
    model, _ = outcome_refitter.model_and_weights(multiplier)
    sample = weight_refitter.samples.sample.scaled(multiplier)
    observed = ObservedFollowUp(sample, treatment_taken, weight_refitter.weights(multiplier))
    means = []
    for _, people in queries:
        require_drawn(model, people)
        try:
            terms = AIPWTerms(observed, [model], people, times)
        except ImpossibleSurvival:
            raise FailedReplicate("someone's predicted survival was almost zero") from None
        means.append(MeanRisk.from_totals(terms.totals(with_gradients=False), model, times))
    return means
