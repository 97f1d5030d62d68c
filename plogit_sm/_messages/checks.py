"""Holds the checks that some rows ask for, until their counts can be added to all the others'.

The parts that errors and warnings have in common.
"""

import inspect
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from types import FrameType
from typing import Any

from .._progress import clear
from .._sums import add
from .formatting import format_count


@dataclass(frozen=True)
class DeferredCheck:
    """A call ``judge(counts, *context)`` that waits for the counts of everyone."""

    judge: Callable[..., Any]
    counts: Any
    context: tuple[Any, ...]

    def __add__(self, other: "DeferredCheck") -> "DeferredCheck":
        return replace(self, counts=add(self.counts, other.counts))


@dataclass
class CheckQueue:
    """One partition's checks. They are not ``wanted`` from a step that has been checked before."""

    enabled: bool
    checks: dict[Hashable, DeferredCheck] = field(default_factory=dict)
    _repeats: Counter[Hashable] = field(default_factory=Counter)

    def append(self, check: DeferredCheck) -> None:
        """File a check under its function and the words in its context, as other partitions do."""
        if self.enabled:
            words = tuple(item for item in check.context if isinstance(item, str))
            name = check.judge.__module__, check.judge.__name__, words
            self._repeats[name] += 1
            self.checks[name, self._repeats[name]] = check


def merge_checks(
    left: dict[Hashable, DeferredCheck], right: dict[Hashable, DeferredCheck]
) -> dict[Hashable, DeferredCheck]:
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


_deferred: ContextVar[CheckQueue | None] = ContextVar("deferred", default=None)


def deferred_checks() -> CheckQueue | None:
    """Return where checks wait, or None if the rows at hand are all that there are."""
    return _deferred.get()


@contextmanager
def deferring(checks: CheckQueue | None) -> Iterator[None]:
    token = _deferred.set(checks)
    try:
        yield
    finally:
        _deferred.reset(token)


# A note, and the class of the warning that goes with it, if any.
Diagnostic = tuple[str, type[Warning] | None]
# Our decorators and cached properties put frames of the standard library between ours.
_OURS = (__name__.partition(".")[0], "contextlib", "functools")


_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def caller_frame() -> tuple[FrameType | None, int]:
    """Return the nearest frame outside the package, and its stack level for our caller."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's own line, however deep in the package we are."""
    check_totals(_issue_warning, None, message, category)


def _issue_warning(_: None, message: str, category: type[Warning]) -> None:
    clear()
    try:
        warnings.warn(message, category, stacklevel=caller_frame()[1])
    except ValueError:
        # Python raises this when it prints to a closed stream.
        if not getattr(sys.stderr, "closed", False):
            raise


def check_totals(
    judge: Callable[..., Iterable[Diagnostic] | None], counts: Any, *context: Any
) -> None:
    """Call ``judge(counts, *context)``, with the counts added up over all the people.

    It may raise, warn, or yield findings, which go to the list that `collect_notes` made. Nothing comes
    back, since on Dask the call waits until the end of the pass. Calls are matched across
    partitions by the judge and any text in the context, so that text must not describe the rows.
    """
    if (deferred := deferred_checks()) is not None:
        deferred.append(DeferredCheck(judge, counts, context))
        return
    found = issue_diagnostics(judge(counts, *context) or ())
    if (notes := _notes.get()) is not None:
        notes += found


def require_any(found: Any, message: str) -> None:
    """Raise an error unless ``found`` holds for some of the people."""
    check_totals(_raise_unless, bool(found), message)


def _raise_unless(found: bool, message: str) -> None:
    if not found:
        raise ValueError(message)


def note_count(
    count: Any, noun: str | tuple[str, str], message: str, category: type[Warning] | None = None
) -> None:
    """Note a count of everyone, unless it is 0. It goes with its noun where the message has {}."""
    check_totals(_counted_note, int(count), message, noun, category)


def _counted_note(
    count: int, message: str, noun: str | tuple[str, str], category: type[Warning] | None
) -> Iterator[Diagnostic]:
    if count:
        amount = format_count(count, noun) if isinstance(noun, str) else format_count(count, *noun)
        yield message.replace("{}", amount, 1), category


def note(message: str, category: type[Warning] | None = None) -> None:
    """Note something that holds no count of rows, and warn of it if it has a category."""
    check_totals(_repeat_note, None, message, category)


def _repeat_note(_: None, message: str, category: type[Warning] | None) -> Iterator[Diagnostic]:
    yield message, category


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Collect the notes of the checks that are made meanwhile."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def issue_diagnostics(findings: Iterable[Diagnostic]) -> list[str]:
    """Warn of each finding, and return them as notes."""
    notes = []
    for message, category in findings:
        if category is not None:
            warn(message, category)
        notes.append(message)
    return notes
