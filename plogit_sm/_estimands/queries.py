"""What is asked of an estimator: the weighted mean risk of some people under a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._data.columns import Values
from .._engine.arrays import Array
from .._engine.sample import Design
from .._inference.influence import Units
from .._partitions.collection import Partitions


@dataclass(frozen=True)
class OtherSample:
    """People who are independent of the fit. The ``digest`` tells one such sample from another."""

    units: Units = field(compare=False)
    digest: bytes


@dataclass(frozen=True, eq=False)
class QueryRows:
    """Some of a query's people, coded under its plan, whose columns take the ``settings``.

    They are ``rows`` of the fit, or of another sample. ``cause`` and ``area`` are the query's.
    """

    design: Design
    weight: Array
    rows: Array
    cause: int | None
    area: bool = False
    settings: Mapping[str, Values] = field(default_factory=dict)

    def strata(self) -> set[int]:
        """Return the strata in which anyone has a weight."""
        return set(np.bincount(self.design.stratum, self.weight).nonzero()[0].tolist())


@dataclass(frozen=True, eq=False)
class Query:
    """Asks for the mean risk of some ``people``, of the fit or of another ``sample``.

    Attributes
    ----------
    strata : list of int
        Those in which the plan puts anyone.
    area : bool
        Ask for the time lost instead.
    logged : bool
        Survival must keep its digits.
    natural : bool
        The plan leaves people on their own treatment.
    constants : dict
        The columns that the plan gives to all alike.
    own_events : bool
        The plan only picks strata, each with steps of its own.
    """

    people: Partitions[QueryRows]
    strata: list[int]
    cause: int | None
    sample: OtherSample | None = None
    area: bool = False
    logged: bool = False
    natural: bool = False
    constants: Mapping[str, Values] = field(default_factory=dict)
    own_events: bool = False
