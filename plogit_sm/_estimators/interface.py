"""The interface behind every estimand.

An `Estimator` answers a `Query` with a `MeanRisk`: a value and each unit's influence on it. It
works out `PredictedRisks` for the people of each partition, and makes the answer from their sums.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Protocol

from .._arrays import Array
from .._diagnostics.question_facts import QuestionFacts, Selector
from .._fitting.fitted import FittedAnalysis
from .._messages.checks import Diagnostic
from .._partitions.collection import Partitions
from .mean_risk import MeanRisk
from .predicted_risks import PredictedRisks
from .queries import Query, QueryRows
from .support import InformativeRows
from .totals import RiskTotals


class Estimator(Protocol):
    @property
    def fitted(self) -> FittedAnalysis:
        """The outcome's fit, whose people, terms and units every mean shares."""

    @property
    def identity(self) -> tuple[object, ...]:
        """Objects that only copies of this estimator share."""

    @property
    def parametric(self) -> bool:
        """Whether effects can vary only as the outcome model lets them."""

    @property
    def standard_error_note(self) -> str:
        """What else the errors allow for, as the end of a sentence."""

    def question_warnings(self, evidence: QuestionFacts) -> Iterable[Diagnostic]:
        """Say whom the curves are about, doubt a question, or refuse it."""

    def choice_warnings(self, evidence: QuestionFacts, choice: Selector) -> Iterable[Diagnostic]:
        """Do so for one more way to choose people."""

    def informants(self, query: Query) -> tuple[Hashable, Partitions[InformativeRows]]:
        """Mark the fitted rows whose events bear on a query. Equal keys mean the same rows."""

    def risk_rows(self, query: Query, times: Array) -> Partitions[PredictedRisks]:
        """Work out each person's term in the mean, at ascending times."""

    def mean_risk(
        self, query: Query, times: Array, rows: Partitions[PredictedRisks], sums: RiskTotals
    ) -> MeanRisk:
        """Answer from the sums of those terms."""

    def resampler(self, queries: list[Query]) -> "Resampler": ...


# Answers queries for some people at some times, with each fitted row counted so many times. It is
# sent to workers, so holds no frame.
Resampler = Callable[[Array, list[tuple[Query, QueryRows]], Array], list[MeanRisk]]
