"""Stands, on the client, for an analysis whose rows are in the partitions of a Dask data frame."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, wraps
from typing import Any, TypeVar, cast

import pandas as pd

from .._data.columns import is_dask
from .._data.expressions import caller_namespace
from .._data.messages import announce
from .._engine.arrays import Array
from .._engine.likelihood import GroupPoint, Likelihood, Point
from .._engine.newton import Fit
from .._partitions.frames import partitions, with_columns
from .._partitions.remote import Held, Job, StandIn, summed
from .._progress import working
from .._terms.regression import Regression
from .._types import Data, Namespace
from ..weights._base import WeightModel
from .analysis import LEFT_IN_DASK, Analysis, Remains
from .census import Census
from .checks import analysis_findings

_Derivation = TypeVar("_Derivation", bound=Callable[..., Analysis])
_MOST_ROWS = 500_000
_REMEDIES = {
    "predict": "Pass the Dask data frame as data=, and the predictions stay partitioned.",
    "bootstrap": "The sandwich's limits need no resampling, and are as good at this size.",
    "bias": 'Use cov_type="cluster", with use_correction and use_t if the clusters are few.',
    "Saving": "Save their curves and tables, which hold no rows.",
    "groups": "Pass groups= to the model.",
}


@dataclass
class Scattered(Remains):
    """What all partitions have in common. Sent to a worker, it becomes that worker's `Analysis`.

    The ``weight_models`` have no rows, and their ``fits`` no likelihood.
    """

    weight_models: list[WeightModel]
    fits: list[Fit]
    weight_table: pd.DataFrame | None
    census: Census
    initial: Point
    event_total: float
    held: Held | StandIn | None = None
    n_partitions: int = 0

    @classmethod
    def of(cls, analysis: Analysis) -> "Scattered":
        nothing: Any = None
        models = [
            replace(
                model,
                regressions=[Regression(own.spec, nothing, nothing) for own in model.regressions],
                details={k: v for k, v in model.details.items() if isinstance(v, str)},
            )
            for model in analysis.weight_models
        ]
        fits = [
            replace(fit, likelihood=nothing, point=fit.point.bare())
            for *_, fit in analysis.weight_fits()
        ]
        likelihood = analysis.likelihood
        return cls(
            analysis.spec, analysis.layout, analysis.notes, analysis.protocol, models, fits,
            analysis.weight_table, analysis.census, likelihood.initial.bare(),
            likelihood.event_total,
        )  # fmt: skip

    @cached_property
    def likelihood(self) -> "_Likelihood":
        return _Likelihood(self)

    def weight_fits(self) -> Iterator[tuple[str, Regression, Fit]]:
        named = (own for model in self.weight_models for own in model.named_regressions)
        return ((*own, fit) for own, fit in zip(named, self.fits, strict=True))

    def require(self, purpose: str) -> Analysis:
        return cast(Analysis, self)

    def in_memory(self, purpose: str) -> Analysis:
        remedy = next((text for word, text in _REMEDIES.items() if word in purpose), None)
        raise ValueError(
            f"{purpose} is not available for a Dask data frame, whose rows stay in their "
            f"partitions. {remedy or 'Fit some of the people in memory, after .compute().'}"
        )

    def _shipped(self) -> tuple[Any, ...]:
        if self.held is None:
            return type(self), tuple(vars(self).values())
        return _itself, (self.held,)


def remains_of(analysis: Analysis | Remains) -> Remains:
    notes = analysis.notes + [LEFT_IN_DASK] * isinstance(analysis, Scattered)
    layout = analysis.layout
    return Remains(analysis.spec.anonymous(layout), layout, notes, analysis.protocol)


def _itself(analysis: Analysis) -> Analysis:
    return analysis


@dataclass
class _Point(Point):
    likelihood: "_Likelihood"

    def _shipped(self) -> tuple[Any, ...]:
        return Likelihood.at, (self.likelihood, self.theta, self.parts)


class _Likelihood:
    """What the optimisers need of a `Likelihood`: coefficients go out, and sums come back."""

    def __init__(self, analysis: Scattered) -> None:
        self.held, self.layout = analysis.held, analysis.layout
        self.event_total = analysis.event_total
        self.initial = self.at(analysis.initial.theta, analysis.initial.parts)

    def at(self, theta: Array, totals: list[GroupPoint]) -> Point:
        return _Point(self.layout, theta, totals, self)

    def evaluate(self, theta: Array) -> Point:
        return self.at(theta, summed(Likelihood.totals, self, theta))

    def _shipped(self) -> tuple[Any, ...]:
        return getattr, (self.held, "likelihood")


def _outlined(derive: Callable[[], Analysis]) -> tuple[Analysis, Scattered]:
    analysis = derive()
    return analysis, Scattered.of(analysis)


def _kept(derive: "partial[Analysis]", namespace: Namespace | None = None) -> Analysis:
    job = Job(partial(_outlined, derive), namespace)
    rows, analysis = job.prepared()
    return cast(Analysis, replace(analysis, held=rows, n_partitions=job.size))


def derived(function: _Derivation) -> _Derivation:
    """Let a function that makes one analysis of another take a `Scattered` one, and give one."""

    @wraps(function)
    def call(analysis: Any, *args: Any) -> Analysis:
        if isinstance(analysis, Scattered):
            return _kept(partial(call, analysis, *args))
        return function(analysis, *args)

    return cast(_Derivation, call)


def _checked(analysis: Analysis) -> Analysis:
    analysis.notes += announce(analysis_findings(analysis))
    return analysis


def _read(read: Callable[..., Analysis], frame: Any, **arguments: Any) -> tuple[Analysis, None]:
    return read(frame, **arguments, namespace=caller_namespace(0)), None


def prepare(
    read: Callable[..., Analysis],
    data: Data,
    arguments: dict[str, Any],
    namespace: Namespace,
    weight_of_row: int = 1,
) -> Analysis:
    """Read data in memory or in partitions, and check the analysis.

    The arguments include the ``options``. A row takes ``weight_of_row`` times the usual memory.
    """
    if not is_dask(data):
        return _checked(read(data, **arguments, namespace=namespace))
    data, arguments = with_columns(data, arguments)
    labels = arguments["options"].ids, arguments["options"].groups
    ids, groups = (own if isinstance(own, str) else None for own in labels)
    with working("Reading the data"):
        frames = partitions(data, ids, groups, _MOST_ROWS // weight_of_row)
        unweighted, _ = Job(partial(_read, read, frames, **arguments), namespace).prepared()
        del frames
        with working("preparing"):
            return _kept(partial(_checked, unweighted), {})
