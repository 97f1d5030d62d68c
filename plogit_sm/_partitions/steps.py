"""What one task does: it takes a partition through some steps, and reports the last one's value."""

import pickle
import sys
import traceback
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._messages.checks import CheckQueue, DeferredCheck, deferring, merge_checks
from .._progress import silenced
from .._sums import add
from .shipping import Parcel, dumps


@dataclass(frozen=True)
class MapStep:
    """One mapped function: a pickled ``call`` on some earlier values.

    The last step of a pass has no call, and just lists its inputs.

    ``inputs`` count the task's stored parts, and then its steps. A step is run again in every pass
    that needs it, but its checks count only the first time.
    """

    call: bytes | None
    inputs: list[int]
    check: bool
    keep: bool


@dataclass
class PassReport:
    """What one pass gave on some partitions. Reports add up.

    Attributes
    ----------
    total
        The sum of the last step's values.
    checks : list of dict
        For each step, the checks that wait for the counts of all the partitions.
    kept_bytes : list of float
        The size of each step that is to be kept; infinite if it is too large.
    error : Exception or None
        The first error. With one, the fields above are empty.
    position : int
        The partition in which the error arose.
    """

    total: Any
    checks: list[dict[Hashable, DeferredCheck]]
    kept_bytes: list[float]
    error: Exception | None = None
    position: int = 0

    def __add__(self, other: "PassReport") -> "PassReport":
        if self.error is not None or other.error is not None:
            return other if self.error is None else self
        return PassReport(
            add(self.total, other.total),
            list(map(merge_checks, self.checks, other.checks)),
            add(self.kept_bytes, other.kept_bytes),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Sums may hold a formula's functions, which only our pickler can send.
        return _unpickled_report, (dumps(vars(self)),)

    def raise_any_error(self, n_partitions: int) -> None:
        if self.error is None:
            return
        if isinstance(self.error, ValueError) and len(self.error.args) == 1 and n_partitions > 1:
            self.error.args = (
                f"{self.error} (Found in partition {self.position + 1:,} of {n_partitions:,}. Any "
                "count of rows or people is for that partition alone.)",
            )
        raise self.error


def _unpickled_report(pickled: bytes) -> PassReport:
    return PassReport(**pickle.loads(pickled))


def run_steps(program: bytes, position: int, allowance: float, *parts: Any) -> tuple[Any, ...]:
    """Return a report, and then a parcel for each step to keep: None if it exceeds the allowance.

    An error is reported and not raised, so that the first partition's is the one that users see.
    """
    steps: list[MapStep] = pickle.loads(program)
    last_use = {source: number for number, step in enumerate(steps) for source in step.inputs}
    values = [part.open() if isinstance(part, Parcel) else part for part in parts]
    report = PassReport(None, [], [])
    parcels: list[Parcel | None] = []
    try:
        for number, step in enumerate(steps):
            deferred = CheckQueue(enabled=step.check)
            with silenced(), deferring(deferred), np.errstate(all="ignore"):
                values.append(_run_step(step, [values[source] for source in step.inputs]))
            report.checks.append(deferred.checks)
            for source in step.inputs:
                if last_use[source] == number:
                    values[source] = None
            if step.keep:
                parcel = Parcel.of(values[-1])
                fits = sys.getsizeof(parcel) <= allowance
                report.kept_bytes.append(sys.getsizeof(parcel) if fits else np.inf)
                parcels.append(parcel if fits else None)
                if fits:
                    values[-1] = parcel.open()
                del parcel
    except Exception as error:
        # Its frames would keep the partition's rows alive.
        traceback.clear_frames(error.__traceback__)
        return PassReport(None, [], [], error, position), *(None for step in steps if step.keep)
    report.total = values[-1]
    return report, *parcels


def _run_step(step: MapStep, inputs: list[Any]) -> Any:
    part, *others = inputs
    if step.call is None:
        return inputs
    if part is None:
        return None
    function, args, places = pickle.loads(step.call)
    for place, other in zip(places, others, strict=True):
        args[place] = other
    return function(part, *args)
