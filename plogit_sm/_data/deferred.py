"""Holds the checks that some rows ask for, until their counts can be added to all the others'."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

from .._sums import add


@dataclass(frozen=True)
class Check:
    """A call ``judge(counts, *context)`` that waits for the counts of everyone."""

    judge: Callable[..., Any]
    counts: Any
    context: tuple[Any, ...]

    def __add__(self, other: "Check") -> "Check":
        return replace(self, counts=add(self.counts, other.counts))


@dataclass
class DeferredChecks:
    """One partition's checks. They are not ``wanted`` from a step that has been checked before."""

    wanted: bool
    checks: dict[Hashable, Check] = field(default_factory=dict)
    _repeats: Counter[Hashable] = field(default_factory=Counter)

    def append(self, check: Check) -> None:
        """File a check under its function and the words in its context, as other partitions do."""
        if self.wanted:
            words = tuple(item for item in check.context if isinstance(item, str))
            name = check.judge.__module__, check.judge.__name__, words
            self._repeats[name] += 1
            self.checks[name, self._repeats[name]] = check


def joined(left: dict[Hashable, Check], right: dict[Hashable, Check]) -> dict[Hashable, Check]:
    """Add up two partitions' checks. One that only the second has keeps its place in the order."""
    order = list(left)
    place = 0
    for key in right:
        if key in left:
            place = order.index(key)
        else:
            order.insert(place, key)
        place += 1
    return {key: add(left.get(key), right.get(key)) for key in order}


_deferred: ContextVar[DeferredChecks | None] = ContextVar("deferred", default=None)


def deferred_checks() -> DeferredChecks | None:
    """Return where checks wait, or None if the rows at hand are all that there are."""
    return _deferred.get()


@contextmanager
def deferring(checks: DeferredChecks | None) -> Iterator[None]:
    token = _deferred.set(checks)
    try:
        yield
    finally:
        _deferred.reset(token)
