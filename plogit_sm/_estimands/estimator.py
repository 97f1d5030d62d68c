"""The interface behind every estimand.

An `Estimator` answers a `Query` with a `MeanRisk`: a value and each unit's influence on it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from .._data.columns import Values
from .._engine.arrays import Array
from .._engine.likelihood import RowTerms
from .._engine.sample import Design
from .._fitting.fitted import Fitted
from .._inference.influence import Stream, Units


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
    treatment. ``constants`` are the values that the plan gives to everyone. It has ``own_events``
    if it only picks strata, each with steps of its own.
    """

    design: Design
    weight: Array
    cause: int | None
    rows: Array
    sample: OtherSample | None = None
    area: bool = False
    logged: bool = False
    natural: bool = False
    constants: Mapping[str, Values] = field(default_factory=dict)
    own_events: bool = False


class MeanRisk(Protocol):
    """A ``value`` at each time; of survival, if ``complement``.

    It has no error where it is ``fixed``, and means nothing where it is ``undetermined``.
    """

    value: Array
    complement: bool
    fixed: Array
    undetermined: Array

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

    def mean_risk(self, query: Query, times: Array) -> MeanRisk:
        """Answer at ascending times."""

    def resampler(self, queries: list[Query]) -> "Resampler": ...


# Answers queries at some times, with each row counted so many times. It is sent to workers, so
# holds no frame.
Resampler = Callable[[Array, list[Query], Array], list[MeanRisk]]
