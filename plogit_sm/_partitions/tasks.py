"""What a worker does with one partition: run a call, and report on it or keep what it made."""

import pickle
import sys
import traceback
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._across.merging import digest
from .._across.run import Leave, Pause, Run
from .._progress import silenced
from .rounds import Ledger, Report, Result
from .shipping import Parcel, dumps, loads


@dataclass(eq=False)
class Call:
    """A pickled function with its arguments, and what is known about all partitions.

    Each of the ``inputs`` is the name of a `Held`, or an earlier call with the number of an object
    that it made. ``positions`` are those that the remaining partitions had when it was first run.
    """

    pickled: bytes
    inputs: dict[int, "str | tuple[Call, int]"]
    ledger: Ledger
    positions: list[int]


class _Partition:
    def __init__(self, sent: bytes, position: int, parts: tuple[Any, ...]) -> None:
        self.call, names = pickle.loads(sent)
        self.position, self.parts = position, dict(zip(names, parts, strict=True))
        self.made: dict[Call, list[Any]] = {}

    def run(self, call: Call, probe: bool) -> Run:
        return Run(call.ledger.answers, call.ledger.hints, {}, call.positions[self.position], probe)

    def perform(self, call: Call, run: Run) -> Any:
        @cache
        def resolve(number: int) -> Any:
            source = call.inputs[number]
            if not isinstance(source, str):
                return self.objects_of(source[0])[source[1]]
            part = self.parts[source]
            return part.open() if isinstance(part, Parcel) else part

        function, run.namespace = loads(call.pickled, resolve)
        # A wrong guess may well divide by zero.
        with silenced(), np.errstate(all="ignore"):
            return run.perform(function)

    def objects_of(self, call: Call) -> list[Any]:
        """Repeat a finished call, for the objects of rows in its value."""
        if call not in self.made:
            try:
                self.made[call] = _packed(self.perform(call, self.run(call, probe=True)))[1]
            except (Pause, Leave):
                raise RuntimeError(
                    "A partition's rows have changed since they were first read. Make sure that "
                    "the data frame gives the same rows each time, and fit again."
                ) from None
        return self.made[call]

    def report(self, probe: bool = False, sized: bool = False) -> Report:
        run = self.run(self.call, probe)
        report = Report(run.requests)
        try:
            value, objects = _packed(self.perform(self.call, run))
        except Pause:
            pass
        except Leave:
            report.left, report.absent = [self.position], True
        except Exception as error:
            # Its frames would keep the partition's rows alive.
            traceback.clear_frames(error.__traceback__)
            report.failures[run.latest] = error
        else:
            contents = digest([loads(value, lambda own: own), run.warnings], exact=False)
            report.result = Result(value, contents, run.warnings)
            report.nbytes = sys.getsizeof(Parcel.of(objects[0])) if sized else 0
        return report


def _packed(value: Any) -> tuple[bytes, list[Any]]:
    """Pickle a value without its objects of rows, and list those."""
    objects: dict[int, tuple[int, Any]] = {}

    def refer(own: Any) -> tuple[int, dict[str, Any]] | None:
        if (common := getattr(type(own), "_common", None)) is None:
            return None
        number = objects.setdefault(id(own), (len(objects), own))[0]
        return number, {name: getattr(own, name) for name in common}

    return dumps(value, refer), [own for _, own in objects.values()]


def report(sent: bytes, position: int, *parts: Any) -> Report:
    return _Partition(sent, position, parts).report()


def sized_report(sent: bytes, position: int, *parts: Any) -> Report:
    return _Partition(sent, position, parts).report(sized=True)


def probe(sent: bytes, position: int, *parts: Any) -> Report:
    return _Partition(sent, position, parts).report(probe=True)


def parcel(sent: bytes, position: int, *parts: Any) -> Parcel:
    partition = _Partition(sent, position, parts)
    return Parcel.of(partition.objects_of(partition.call)[0])
