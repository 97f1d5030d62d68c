"""Merges what the partitions' runs asked for, and decides which answers are certain."""

import pickle
from dataclasses import dataclass, field, replace
from functools import reduce

from .._across.merging import digest
from .._across.run import Key, Request

_DISAGREE = (
    "The partitions disagree on something that must be the same in all. Check that the data frame "
    "and your functions give the same values each time, and that each column has one type."
)


@dataclass
class Result:
    """A pickled return value, with the warnings that came with it."""

    value: bytes
    digest: bytes
    warnings: list[tuple[str, type[Warning]]]


@dataclass
class Report:
    """What some partitions' runs came to. Those that have ``left`` take no further part.

    Not all of them made the ``uneven`` requests. Each failure comes with the requests on whose
    guesses it rests. ``nbytes`` is the size of the rows that they made.
    """

    requests: dict[Key, Request]
    left: list[int] = field(default_factory=list)
    absent: bool = False
    uneven: set[Key] = field(default_factory=set)
    failures: dict[tuple[Key, ...], Exception] = field(default_factory=dict)
    result: Result | None = None
    nbytes: int = 0


def merged(*reports: Report) -> Report:
    return reduce(_merged, reports)


def _merged(a: Report, b: Report) -> Report:
    requests, uneven = a.requests | b.requests, a.uneven | b.uneven
    for key in requests:
        own, other = a.requests.get(key), b.requests.get(key)
        if own is None or other is None:
            uneven |= set() if (a if own is None else b).absent else {key}
            continue
        try:
            value = own.merge(own.value, other.value)
        except Exception:
            # Wrong guesses can give parts that do not fit together.
            uneven.add(key)
            continue
        guess = own.guess if own.guess == other.guess else None
        after = tuple(dict.fromkeys(own.after + other.after))
        requests[key] = replace(own, value=value, guess=guess, after=after)
    result = b.result if a.absent else a.result
    if not (a.absent or b.absent or result and b.result and result.digest == b.result.digest):
        result = None
    failures = b.failures | a.failures
    left, absent = a.left + b.left, a.absent and b.absent
    return Report(requests, left, absent, uneven, failures, result, a.nbytes + b.nbytes)


@dataclass
class Ledger:
    """What the rounds so far have shown: ``answers`` for certain, and likely ``hints``."""

    answers: dict[Key, bytes] = field(default_factory=dict)
    hints: dict[Key, bytes] = field(default_factory=dict)

    def enter(self, report: Report) -> Result | None:
        """Learn from a round. Return its result or raise its error, if no wrong guess led there."""
        known, right, odd = len(self.answers), set[Key](), set[Key]()
        self.hints = {}
        for key, request in report.requests.items():
            if key in report.uneven:
                if (right | odd).issuperset(request.after):
                    odd.add(key)
                continue
            value = pickle.dumps(request.value, pickle.HIGHEST_PROTOCOL)
            if not right.issuperset(request.after):
                self.hints[key] = value
                continue
            self.answers[key] = value
            if request.guess is not None and request.guess == digest(request.value):
                right.add(key)
        stuck = len(self.answers) == known
        for after, error in report.failures.items():
            # A fault that only some partitions see leaves them asking alone about it.
            if (right | odd if stuck else right).issuperset(after):
                raise error
        if report.result is not None and len(right) == len(report.requests):
            return report.result
        if stuck:
            raise RuntimeError(_DISAGREE)
        return None
