"""Calls a function on every partition, when its arguments stand for rows that are there."""

import pickle
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

from .. import _across as across
from .._data.expressions import caller_namespace
from .._data.messages import warn
from .._progress import working
from .._types import Namespace
from . import cluster, tasks
from .rounds import Ledger, Report, Result, merged
from .shipping import dumps, loads, variables_named
from .tasks import Call

_Function = TypeVar("_Function", bound=Callable[..., Any])
# With more partitions than this, two of them first find out whether a round is needed.
_PROBED_BEYOND = 4
# The attributes by which an argument leads to an analysis.
_LINKS = ("estimator", "fitted", "analysis", "query")


@dataclass(eq=False)
class Held:
    """An object for each partition, as Dask's tasks or futures."""

    parts: list[Any]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)


class StandIn:
    """Stands for an object of rows that a call made, and that repeating the call makes again.

    It has the attributes that the object's class lists as ``_common`` to all partitions.
    """

    def __init__(self, job: "Job", number: int, common: dict[str, Any]) -> None:
        self._job, self._number = job, number
        vars(self).update(common)


def _is_remote(value: Any) -> bool:
    if isinstance(value, Held | StandIn) or hasattr(value, "held"):
        return True
    if isinstance(value, list | tuple | dict):
        first = next(iter(value.values() if isinstance(value, dict) else value), None)
        return _is_remote(first)
    return any(_is_remote(getattr(value, name)) for name in _LINKS if hasattr(value, name))


def spread(function: _Function) -> _Function:
    """Run a function where the rows are, if its first argument leads to partitioned data.

    What it returns must be the same in every partition, apart from objects that get a `StandIn`.
    """

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if not _is_remote(args[0]):
            return function(*args, **keywords)
        return Job(partial(call, *args, **keywords)).result()

    return cast(_Function, call)


class Job:
    """A function of no arguments, to be run on each partition of the data that it refers to."""

    def __init__(self, function: "partial[Any]", namespace: Namespace | None = None) -> None:
        self.held: dict[str, Held] = {}
        inputs: dict[int, str | tuple[Call, int]] = {}

        def refer(value: Any) -> int | None:
            if isinstance(value, Held):
                self.held[value.name], inputs[id(value)] = value, value.name
            elif isinstance(value, StandIn):
                self.held |= value._job.held
                inputs[id(value)] = value._job.call, value._number
            else:
                return None
            return id(value)

        namespace = caller_namespace(0) if namespace is None else namespace
        variables = variables_named(function, namespace)
        pickled = dumps((function, variables), refer)
        self.call = Call(pickled, inputs, Ledger(), list(range(self.size)))

    @property
    def size(self) -> int:
        (size,) = {len(own.parts) for own in self.held.values()}
        return size

    def _tasks(self, perform: Callable[..., Any], positions: Iterable[int]) -> list[Any]:
        call = cluster.constant(pickle.dumps((self.call, list(self.held))))
        return [
            cluster.task(perform, call, at, *(own.parts[at] for own in self.held.values()))
            for at in positions
        ]

    def _round(self, perform: Callable[..., Report] = tasks.report) -> Report:
        return cluster.reduced(self._tasks(perform, range(self.size)), merged)

    @working("")
    def result(self) -> Any:
        """Return the function's value, and give its warnings."""
        result, ledger = None, self.call.ledger
        while result is None:
            if self.size > _PROBED_BEYOND and not ledger.hints:
                probes = self._tasks(tasks.probe, [0, self.size - 1])
                result = cluster.reduced(probes, merged).result
            result = result or ledger.enter(self._round())
        return self._value(result)

    def _value(self, result: Result) -> Any:
        for message, category in result.warnings:
            warn(message, category)
        stand_ins: dict[int, StandIn] = {}
        return loads(result.value, lambda own: stand_ins.setdefault(own[0], StandIn(self, *own)))

    @working("")
    def prepared(self) -> tuple[Any, Any]:
        """As `result`, for a function that returns rows and facts. Partitions may leave it.

        The rows are kept if they fit in memory. Otherwise they are made again for each pass, which
        is quicker than reading them back from disk.
        """
        result = None
        while result is None:
            result = self.call.ledger.enter(report := self._round(tasks.sized_report))
        staying = self.call.positions = sorted(set(range(self.size)) - set(report.left))
        for name, own in self.held.items():
            self.held[name] = replace(own, parts=[own.parts[at] for at in staying])
        rows, facts = self._value(result)
        if report.nbytes <= cluster.memory():
            rows = Held(cluster.kept(self._tasks(tasks.parcel, range(self.size))))
        return rows, facts


@working("")
def summed(function: Callable[..., Any], *args: Any) -> Any:
    """Add up what a function gives in each partition, in a single round."""
    report = Job(partial(across.costly, partial(function, *args)), {})._round()
    for error in report.failures.values():
        raise error
    (request,) = report.requests.values()
    return request.value
