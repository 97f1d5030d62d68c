"""What is asked of an estimator: the weighted mean risk of some people under a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array
from .._data.columns.cleaning import CleanColumn
from .._inference.influence import Units
from .._likelihood.sample import Design
from .._partitions.collection import Partitions


@dataclass(frozen=True)
class ExternalSample:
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
    time_lost: bool = False
    planned_values: Mapping[str, CleanColumn] = field(default_factory=dict)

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
    external_sample: ExternalSample | None = None
    time_lost: bool = False
    needs_log_survival: bool = False
    natural_course: bool = False
    constants: Mapping[str, CleanColumn] = field(default_factory=dict)
    has_separate_events: bool = False
