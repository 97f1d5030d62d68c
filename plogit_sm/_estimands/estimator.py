"""The interface behind every estimand.

An `Estimator` answers a `Query` with a `MeanRisk`: a value and each unit's influence on it. It
works out `RiskRows` for the people of each partition, and makes the answer from their sums.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Protocol

from .._data.messages import Finding
from .._engine.arrays import Array
from .._fitting.fitted import Fitted
from .._partitions.collection import Partitions
from .evidence import Choice, QuestionEvidence
from .means import MeanRisk
from .modelled import RiskRows, RiskSums
from .queries import Query, QueryRows
from .support import Informants


class Estimator(Protocol):
    @property
    def fitted(self) -> Fitted:
        """The outcome's fit, whose people, terms and units every mean shares."""

    @property
    def identity(self) -> tuple[object, ...]:
        """Objects that only copies of this estimator share."""

    @property
    def parametric(self) -> bool:
        """Whether effects can vary only as the outcome model lets them."""

    @property
    def allowance(self) -> str:
        """What else the errors allow for, as the end of a sentence."""

    def findings(self, evidence: QuestionEvidence) -> Iterable[Finding]:
        """Say whom the curves are about, doubt a question, or refuse it."""

    def choice_findings(self, evidence: QuestionEvidence, choice: Choice) -> Iterable[Finding]:
        """Do so for one more way to choose people."""

    def informants(self, query: Query) -> tuple[Hashable, Partitions[Informants]]:
        """Mark the fitted rows whose events bear on a query. Equal keys mean the same rows."""

    def risk_rows(self, query: Query, times: Array) -> Partitions[RiskRows]:
        """Work out each person's term in the mean, at ascending times."""

    def mean_risk(
        self, query: Query, times: Array, rows: Partitions[RiskRows], sums: RiskSums
    ) -> MeanRisk:
        """Answer from the sums of those terms."""

    def resampler(self, queries: list[Query]) -> "Resampler": ...


# Answers queries for some people at some times, with each fitted row counted so many times. It is
# sent to workers, so holds no frame.
Resampler = Callable[[Array, list[tuple[Query, QueryRows]], Array], list[MeanRisk]]
