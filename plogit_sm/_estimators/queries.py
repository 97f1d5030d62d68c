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
    """A sample to average over that is independent of the fitted people, given as ``data=``.

    Attributes
    ----------
    units : Units
        The independent unit of each of its rows.
    digest : bytes
        A hash of its contents. Two samples are equal if these are.
    """

    units: Units = field(compare=False)
    digest: bytes


@dataclass(frozen=True, eq=False)
class QueryRows:
    """The people of a query who are in one partition, with one row for each.

    Attributes
    ----------
    design : Design
        Their covariates, with the plan applied.
    weight : (people,)
        Each person's weight in the mean, omega_i.
    rows : (people,) int
        Their positions among the fitted rows, or in the external sample.
    cause, time_lost
        The same as in the `Query`.
    planned_values : dict of (people,)
        For each column that the plan sets, the value that it gives to each person. It is empty
        for the natural course.
    """

    design: Design
    weight: Array
    rows: Array
    cause: int | None = None
    time_lost: bool = False
    planned_values: Mapping[str, CleanColumn] = field(default_factory=dict)

    def strata(self) -> set[int]:
        """Return the strata in which anyone has a weight."""
        return set(np.bincount(self.design.stratum, self.weight).nonzero()[0].tolist())


@dataclass(frozen=True, eq=False)
class Query:
    """A request for the mean risk of one population under one plan.

    A query is equal only to itself. Estimands that share one share its mean risk.

    Attributes
    ----------
    people : Partitions of QueryRows
    strata : list of int
        The strata in which the plan puts anyone.
    cause : int or None
        The cause whose risk is wanted, counted from 0. None means any event.
    external_sample : ExternalSample or None
        Where the people are from, if they are not the fitted people.
    time_lost : bool
        The area under the risk is wanted, in place of the risk.
    needs_log_survival : bool
        The log of one minus the risk will be taken, so a small survival must keep its digits.
    needs_fit_without_iptw : bool
        The plan is the natural course, and the outcome model is that of a cohort fitted with IPTW.
        It is False for the natural course of any other fit. To recognise the natural course
        itself, look for an empty `QueryRows.planned_values`.
    constants : dict
        The columns that the plan sets to one value for everyone, with those values.
    has_separate_events : bool
        The plan only chooses a stratum, whose hazards are estimated from its own events alone.
    """

    people: Partitions[QueryRows]
    strata: list[int]
    cause: int | None
    external_sample: ExternalSample | None = None
    time_lost: bool = False
    needs_log_survival: bool = False
    needs_fit_without_iptw: bool = False
    constants: Mapping[str, CleanColumn] = field(default_factory=dict)
    has_separate_events: bool = False
