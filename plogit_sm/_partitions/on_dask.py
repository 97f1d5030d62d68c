"""Partitions that Dask holds.

`OnDask.map` only records a step. A sum then runs all the recorded steps, in one task for each
partition, and adds up what the tasks report.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import pandas as pd

from .._messages.checks import check_totals
from .._progress import working
from .._sums import add
from .._types import Namespace
from .arguments import formulas_in, refuse_arrays, variables_named
from .collection import Partitions
from .hive import warn_of_possible_keys
from .scheduler import Scheduler, task
from .shipping import dumps
from .steps import MapStep, PassReport, run_steps

_Part = TypeVar("_Part", covariant=True)
_Value = TypeVar("_Value")
# A kept part has this much room beyond its share, for what does not grow with its rows.
_OVERHEAD_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class DaskData:
    """What all the collections that are made from one Dask frame share.

    Attributes
    ----------
    scheduler : Scheduler
        Where the partitions are computed.
    sizes : list of int
        About how many rows each partition has.
    possible_keys : list
        The columns that may be the keys of Hive partitions.
    kept_bytes : dict
        The memory taken by each collection that is kept between passes.
    """

    scheduler: Scheduler
    sizes: list[int]
    possible_keys: list[Any] = field(default_factory=list)
    kept_bytes: WeakKeyDictionary[Any, float] = field(default_factory=WeakKeyDictionary)

    def allowances(self, n_collections: int, inputs: list[Any]) -> list[float]:
        """Return the bytes that each of some new collections may keep, for each partition.

        Their ``inputs`` do not count, since those share arrays with them, or are let go.
        """
        taken = sum(size for kept, size in self.kept_bytes.items() if kept not in inputs)
        memory = (self.scheduler.memory() - taken) / n_collections
        overhead = _OVERHEAD_SHARE / len(self.sizes)
        n_rows = max(sum(self.sizes), 1)
        return [memory * ((1 - _OVERHEAD_SHARE) * size / n_rows + overhead) for size in self.sizes]


class OnDask(Partitions[_Part]):
    """Parts that Dask holds or can compute.

    Either they are ``stored``, as Dask's tasks or futures, or they are the result of a pickled
    ``call`` on the parts of other collections, the ``inputs``.
    """

    def __init__(
        self,
        data: DaskData,
        stored: list[Any] | None = None,
        call: bytes | None = None,
        inputs: Sequence["OnDask[Any]"] = (),
    ) -> None:
        self._data = data
        self._stored = stored
        self._call = call
        self._inputs = list(inputs)
        self._checked = False
        self._to_keep = False

    def __reduce__(self) -> Any:
        raise TypeError("Partitions can be an argument of a mapped function, but not part of one.")

    def map(self, function: Callable[..., _Value | None], *args: Any) -> "OnDask[_Value]":
        others = {index: arg for index, arg in enumerate(args) if isinstance(arg, OnDask)}
        constants = [None if index in others else arg for index, arg in enumerate(args)]
        call = dumps((function, constants, list(others)))
        return OnDask(self._data, call=call, inputs=[self, *others.values()])

    def keep(self) -> "OnDask[_Part]":
        self._to_keep = self._stored is None
        return self

    def to_frame(self, blank: pd.DataFrame) -> Any:
        import dask
        import dask.dataframe as dd

        runs = _runs(*self._lineage(), allowances=[0.0] * len(self._data.sizes))
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_delayed([task(_value, run) for run in runs], blank, verify_meta=False)

    def positions(self) -> "OnDask[int]":
        return OnDask(self._data, [task(int, index) for index in range(len(self._data.sizes))])

    def shared_clusters(self, labels: list[Any] | None) -> list[Any] | None:
        return labels

    @property
    def whole(self) -> None:
        return None

    @property
    def can_vanish(self) -> bool:
        return self._data.scheduler.client is not None

    @property
    def has_vanished(self) -> bool:
        return self._data.scheduler.is_gone

    def variables(self, namespace: Namespace, arguments: Any) -> Namespace:
        return variables_named(arguments, namespace, sum(self._data.sizes))

    def check_arguments(self, arguments: dict[str, Any]) -> None:
        refuse_arrays(arguments)
        warn_of_possible_keys(self._data.possible_keys, formulas_in(arguments))

    @classmethod
    @working("")
    def _totals(cls, collections: Sequence[Any]) -> list[Any]:
        """Make one pass: run the steps on each partition, add up, and judge the checks."""
        (data,) = {collection._data for collection in collections}
        # A last step without a call lists the collections' parts.
        stored, computed = OnDask(data, inputs=collections)._lineage()
        keeping = [collection for collection in computed if collection._to_keep]
        allowances = data.allowances(len(keeping), stored) if keeping else [0.0] * len(data.sizes)
        runs = _runs(stored, computed, allowances)
        reports = [task(_item, run, 0) for run in runs]
        parcels = [[task(_item, run, 1 + k) for run in runs] for k in range(len(keeping))]
        report: PassReport
        report, parcels = data.scheduler.run(reports, _added, parcels)
        report.raise_any_error(len(runs))

        for collection, kept, size in zip(keeping, parcels, report.kept_bytes, strict=True):
            collection._store_if_small(kept, size)
        for collection in computed:
            collection._checked = True
        for checks in report.checks:
            for check in checks.values():
                check_totals(check.judge, check.counts, *check.context)
        return report.total

    def _store_if_small(self, parcels: list[Any], n_bytes: float) -> None:
        """Keep the parts that a pass computed. ``n_bytes`` is infinite if they did not fit."""
        self._to_keep = False
        if n_bytes < math.inf:
            self._data.kept_bytes[self] = n_bytes
            self._stored = parcels
            self._inputs = []

    def _lineage(self) -> tuple[list[Any], list[Any]]:
        """List the stored collections that this one needs, and then the others in order."""
        ordered: dict[OnDask[Any], None] = {}
        self._list_after_inputs(ordered)
        stored = [collection for collection in ordered if collection._stored is not None]
        return stored, [collection for collection in ordered if collection._stored is None]

    def _list_after_inputs(self, ordered: dict["OnDask[Any]", None]) -> None:
        if self not in ordered:
            for source in self._inputs:
                source._list_after_inputs(ordered)
            ordered[self] = None


def _runs(stored: list[Any], computed: list[Any], allowances: list[float]) -> list[Any]:
    """Return a task for each partition, which takes its stored parts through the computed steps."""
    position = {collection: index for index, collection in enumerate(stored + computed)}
    steps = [
        MapStep(
            collection._call,
            [position[source] for source in collection._inputs],
            check=not collection._checked,
            keep=collection._to_keep,
        )
        for collection in computed
    ]
    program = task(bytes, dumps(steps))
    return [
        task(run_steps, program, index, allowance, *(source._stored[index] for source in stored))
        for index, allowance in enumerate(allowances)
    ]


def _value(outputs: tuple[Any, ...]) -> Any:
    report: PassReport = outputs[0]
    if report.error is not None:
        raise report.error
    return report.total


def _item(outputs: tuple[Any, ...], position: int) -> Any:
    return outputs[position]


def _added(first: PassReport, *others: PassReport) -> PassReport:
    for other in others:
        first = add(first, other)
    return first
