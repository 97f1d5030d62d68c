"""Runs ordinary code on one partition, when it needs values that depend on all of them.

No partition can wait for the others, since few fit in memory at once. So a run that asks for a
value which is not yet known notes its own part, guesses, and goes on. `_partitions.rounds` merges
the parts, and runs the code again with the answers, until no guess was wrong.
"""

import copy
import hashlib
import pickle
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, TypeVar

from .merging import Merge, added, digest

_Value = TypeVar("_Value")
# Names a request alike in every partition and round: by the calls that led to it.
Key = bytes


class Pause(BaseException):
    """Ends a run that is not worth taking further on guesses."""


class Leave(BaseException):
    """Ends a run whose partition has no rows left."""


@dataclass
class Request:
    """A ``value`` to merge. It is sound if the guesses made for the requests ``after`` were."""

    value: Any
    merge: Merge
    guess: bytes | None
    after: tuple[Key, ...]


@dataclass
class Run:
    """``answers`` are certain and ``hints`` likely; both are pickled. A ``probe`` never guesses.

    A run is ``blind`` once it has made a guess that is almost surely wrong.
    """

    answers: Mapping[Key, bytes]
    hints: Mapping[Key, bytes]
    namespace: Mapping[str, Any]
    position: int
    probe: bool = False
    requests: dict[Key, Request] = field(default_factory=dict)
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)
    latest: tuple[Key, ...] = ()
    blind: bool = False
    branch: tuple[int, ...] = ()
    sealed: bool = False
    apart: bool = False
    visits: Counter[Key] = field(default_factory=Counter)

    def perform(self, function: Callable[[], _Value]) -> _Value:
        token = _run.set(self)
        try:
            return function()
        finally:
            _run.reset(token)

    def key(self) -> Key:
        if self.sealed:
            raise RuntimeError("Costly work cannot ask about other partitions.")
        frame: FrameType | None = sys._getframe(1)
        calls = []
        while frame is not None and frame.f_code is not Run.perform.__code__:
            calls.append((frame.f_code.co_name, frame.f_lineno))
            frame = frame.f_back
        site = hashlib.blake2b(repr((self.branch, calls)).encode(), digest_size=10).digest()
        self.visits[site] += 1
        return b"%b%d" % (site, self.visits[site])

    def note(self, key: Key, value: Any, merge: Merge, guess: bytes | None) -> None:
        self.requests[key], self.latest = Request(value, merge, guess, self.latest), (key,)


_run: ContextVar[Run | None] = ContextVar("run", default=None)


def current() -> Run | None:
    """Return the run in progress, if this is a worker."""
    return _run.get()


def _asking() -> Run | None:
    run = _run.get()
    return None if run is None or run.apart else run


def partitioned() -> bool:
    return _asking() is not None


@contextmanager
def alone() -> Iterator[None]:
    """Treat the rows at hand as all that there are."""
    if (run := _asking()) is None:
        yield
        return
    run.apart = True
    try:
        yield
    finally:
        run.apart = False


def agreed(value: _Value, merge: Merge, likely: bool = True) -> _Value:
    """Merge every partition's value, in their order; ``likely`` says that one often equals that."""
    if (run := _asking()) is None:
        return value
    key = run.key()
    if key in run.answers:
        return pickle.loads(run.answers[key])
    if run.probe:
        raise Pause
    guess = pickle.loads(run.hints[key]) if key in run.hints else value
    run.blind |= not likely and key not in run.hints
    run.note(key, copy.deepcopy(value), merge, digest(guess))
    return guess


def costly(compute: Callable[[], _Value], merge: Merge = added) -> _Value:
    """As `agreed`, for a value worth computing only once. It must need no other partition."""
    if (run := _asking()) is None:
        return compute()
    key = run.key()
    if key in run.answers:
        return pickle.loads(run.answers[key])
    if run.probe or run.blind:
        raise Pause
    run.sealed = True
    try:
        value = compute()
    finally:
        run.sealed = False
    # Going on as far as the next costly value finds hints for what lies between.
    run.note(key, copy.deepcopy(value), merge, None)
    run.blind = True
    return value


def each(function: Callable[[Any], _Value], items: Iterable[Any]) -> list[_Value]:
    """Map a function whose calls do not depend on one another, so that they share their rounds."""
    if (run := _asking()) is None:
        return list(map(function, items))
    ends: list[Key] = []
    results, paused, blind = [], False, False
    before = run.branch, run.latest, run.blind
    try:
        for number, item in enumerate(items):
            run.branch, run.latest, run.blind = (*before[0], number), *before[1:]
            try:
                results.append(function(item))
            except Pause:
                paused = True
            ends, blind = [*ends, *run.latest], blind or run.blind
    finally:
        run.branch = before[0]
        run.latest, run.blind = tuple(dict.fromkeys([*ends, *run.latest])), blind or run.blind
    if paused:
        raise Pause
    return results


def leads(able: bool = True) -> bool:
    """Whether this is the first of the partitions that are ``able``."""
    if (run := _asking()) is None:
        return able
    return agreed(run.position if able else sys.maxsize, min) == run.position


def leave_if(empty: bool) -> None:
    """Take a partition out of the analysis. The caller has checked that some other stays."""
    if empty and partitioned():
        raise Leave
