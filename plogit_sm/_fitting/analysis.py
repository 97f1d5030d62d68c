"""The analysis of everyone: what was learnt from the data, and the means to sum over its people."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from .._engine.layout import Layout
from .._engine.likelihood import Likelihood
from .._engine.newton import Fit
from .._partitions.collection import Partitions
from .._partitions.likelihood import TotalLikelihood
from .._progress import working
from .._terms.specification import Specification
from ..weights._base import WeightModel, Weights
from ..weights._estimation import Recipe, weigh
from .census import Census
from .prepared import Prepared
from .trial_arms import Arms

_Total = TypeVar("_Total")
LEFT_IN_DASK = "These results hold none of their data, which stayed in Dask's partitions."
_REMEDY_ON_DASK = "Fit some of the people in memory, after .compute()."


@dataclass(frozen=True)
class TrialProtocol:
    """What a trial did: in words, and as counts by arm. It outlives the data.

    ``choices`` holds what the user specified, which fits must share if they are to be pooled.
    """

    lines: list[str]
    flow: pd.DataFrame
    choices: dict[str, object]

    @property
    def strategies(self) -> pd.Index:
        return self.flow.index.unique("arm")


@dataclass(frozen=True)
class Weighted:
    """The rows with their weights, the outcome's likelihood, and the ``fits`` of each weight."""

    parts: Partitions[Prepared]
    likelihood: TotalLikelihood
    fits: list[list[Fit]]


@dataclass
class Analysis:
    """An outcome's model with its weight models. The weights are estimated when first needed."""

    prepared: Partitions[Prepared]
    spec: Specification
    weight_models: list[WeightModel]
    notes: list[str]
    protocol: TrialProtocol | None = None

    @cached_property
    @working("Weighting")
    def weighted(self) -> Weighted:
        recipes = list(map(Recipe.of, self.weight_models))
        likelihood, estimated = weigh(self.prepared.map(Prepared.unweighted), recipes)
        parts = self.prepared.map(with_weights, likelihood.parts, estimated.weights).keep()
        # The earlier collections are let go.
        self.prepared = parts
        likelihood.parts = parts.map(_likelihood_of)
        return Weighted(parts, likelihood, estimated.fits)

    @property
    def parts(self) -> Partitions[Prepared]:
        """The rows, with their weights."""
        return self.weighted.parts

    def sum(self, function: Callable[..., _Total], *args: Any) -> _Total:
        """Add up ``function(prepared, *args)`` over all the people, in one pass."""
        return self.weighted.parts.sum(function, *args)

    def derived(self, weight_models: list[WeightModel]) -> "Analysis":
        """Return the same analysis with only some of its weights."""
        parts = self.prepared.map(_with_only, [model.name for model in weight_models])
        return Analysis(parts, self.spec, weight_models, [], self.protocol)

    @property
    def likelihood(self) -> TotalLikelihood:
        return self.weighted.likelihood

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @cached_property
    def census(self) -> Census:
        return self.sum(Census.of, self.arms)

    @cached_property
    def arms(self) -> Arms | None:
        """The arms that a trial compares."""
        if self.protocol is None:
            return None
        return Arms.of(self.spec, self.protocol.strategies.tolist())

    @property
    def specs(self) -> list[Specification]:
        """The outcome's specification, and that of each weight's denominator."""
        return [self.spec, *(model.specs[0] for model in self.weight_models)]

    def require(self, purpose: str) -> "Analysis":
        """Return the analysis, if its rows are still somewhere."""
        return self

    @property
    def rows_at_hand(self) -> Prepared | None:
        """All the rows, if they are in this process. They may not have their weights yet."""
        return self.prepared.whole

    def in_memory(self, purpose: str, remedy: str = _REMEDY_ON_DASK) -> Prepared:
        """Return all the rows with their weights, or refuse if they are not in this process."""
        if self.rows_at_hand is None:
            raise ValueError(
                f"{purpose} is not available for a Dask data frame, whose rows stay in their "
                f"partitions. {remedy}"
            )
        _ = self.weighted
        return self.rows_at_hand

    def without_data(self) -> "Remains":
        notes = self.notes if self.rows_at_hand is not None else [*self.notes, LEFT_IN_DASK]
        return Remains(self.spec.anonymous(self.layout), self.layout, notes, self.protocol)


def with_weights(unweighted: Prepared, likelihood: Likelihood, weights: list[Weights]) -> Prepared:
    prepared = copy.copy(unweighted)
    prepared.likelihood = likelihood
    prepared.weights = weights
    return prepared


def _likelihood_of(prepared: Prepared) -> Likelihood:
    return prepared.likelihood


def _with_only(prepared: Prepared, names: list[str]) -> Prepared:
    weight_rows = [rows for rows in prepared.weight_rows if rows.model.name in names]
    return Prepared(prepared.spec, prepared.cohort, prepared.design, weight_rows)


@dataclass
class Remains:
    """What remove_data() leaves of an analysis."""

    spec: Specification
    layout: Layout
    notes: list[str]
    protocol: TrialProtocol | None

    def require(self, purpose: str) -> Analysis:
        why = "stayed in Dask" if LEFT_IN_DASK in self.notes else "remove_data() took out"
        raise ValueError(f"{purpose} needs the data, which {why}. Fit the model again.")

    def in_memory(self, purpose: str, remedy: str = "") -> Prepared:
        return self.require(purpose).in_memory(purpose)

    @property
    def rows_at_hand(self) -> None:
        return None
