"""The interface behind every estimand.

An `Estimator` answers a `Query` with a `MeanRisk`: a value and each unit's influence on it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from .._data.columns import Values
from .._data.messages import Finding
from .._engine.arrays import Array
from .._engine.likelihood import RowTerms
from .._engine.sample import Design
from .._fitting.fitted import Fitted
from .._inference.influence import Stream, Units

if TYPE_CHECKING:
    from .population import Choice, Population


@dataclass(frozen=True)
class OtherSample:
    """People who are independent of the fit. The ``digest`` tells one such sample from another."""

    units: Units = field(compare=False)
    digest: bytes


@dataclass(frozen=True, eq=False)
class Query:
    """Asks for the weighted mean risk of some people under a plan, which ``design`` has coded.

    They are ``rows`` of the fit, or of another ``sample``. With ``area`` it is the time lost.
    ``logged`` asks that survival keep its digits. A ``natural`` plan leaves people on their own
    treatment. ``settings`` are the plan's columns, and ``constants`` those that it gives to all
    alike. It has ``own_events`` if it only picks strata, each with steps of its own.
    """

    design: Design
    weight: Array
    cause: int | None
    rows: Array
    sample: OtherSample | None = None
    area: bool = False
    logged: bool = False
    natural: bool = False
    settings: Mapping[str, Values] = field(default_factory=dict)
    constants: Mapping[str, Values] = field(default_factory=dict)
    own_events: bool = False
    _common: ClassVar[tuple[str, ...]] = ("cause", "sample")


class MeanRisk(Protocol):
    """A ``value`` at each time; of survival, if ``complement``.

    It has no error where it is ``fixed``, and means nothing where it is ``undetermined``.
    """

    value: Array
    complement: bool
    fixed: Array
    undetermined: Array
    notes: list[str]

    def model_terms(self, scale: Array) -> list[RowTerms]:
        """Return the influence of the fitted rows on the risk, by way of the coefficients.

        It is called once, and may free what it held for that.
        """

    def own_terms(self, scale: Array, rows: Array, stream: Stream) -> list[RowTerms]:
        """Return the influence of each person in the average, whom ``rows`` number."""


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

    def findings(
        self,
        population: "Population",
        plans: list[dict[str, Any]],
        settings: list[dict[str, Values]],
    ) -> Iterable[Finding]:
        """Say whom the curves are about, doubt a question, or refuse it."""

    def choice_findings(self, population: "Population", choice: "Choice") -> Iterable[Finding]:
        """Do so for one more way to choose people."""

    def informants(self, query: Query) -> tuple[Array, Array]:
        """Mark the fitted rows whose events bear on a query; also return each row's weight."""

    def mean_risk(self, query: Query, times: Array) -> MeanRisk:
        """Answer at ascending times."""

    def resampler(self, queries: list[Query]) -> "Resampler": ...


# Answers queries at some times, with each row counted so many times. It is sent to workers, so
# holds no frame.
Resampler = Callable[[Array, list[Query], Array], list[MeanRisk]]
