"""Issues the errors, warnings and notes that concern all the people.

A *note* is a sentence for the foot of a summary. A `Diagnostic` is a note together with the class
of warning, if any, that is also to be issued for it.

Code that handles rows may see only one partition of the data, yet "Dropped 12 rows" must count
everyone's rows, and be said once. So such code calls `check_totals` with its own counts and a
function that judges the totals. In memory, the judge is called at once. On Dask, the call waits in
a `CheckQueue` as a `DeferredCheck`. At the end of the pass, `merge_checks` adds up the partitions'
counts, and the judge is called in the user's process. `warn`, `note`, `note_count` and
`require_any` are `check_totals` with a ready-made judge.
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

Diagnostic = tuple[str, type[Warning] | None]

# Our decorators and cached properties put frames of the standard library between ours.
_INTERNAL_PACKAGES = (__name__.partition(".")[0], "contextlib", "functools")
# Where notes and deferred checks go at present. See `collect_notes` and `deferring`.
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_queue: ContextVar["CheckQueue | None"] = ContextVar("check_queue", default=None)


def check_totals(
    judge: Callable[..., Iterable[Diagnostic] | None], counts: Any, *context: Any
) -> None:
    """Call ``judge(counts, *context)``, with the counts added up over all the people.

    Nothing is returned, since on Dask the call waits until the end of the pass.

    Parameters
    ----------
    judge : callable
        It may raise, warn, or yield diagnostics, whose notes go to `collect_notes`.
    counts
        Anything that adds up over people, as `_sums.add` describes.
    *context
        Values that are the same for all the people. Calls are matched across partitions by the
        judge and by the strings among these, so those strings must not describe the rows.
    """
    queue = deferred_checks()
    if queue is not None:
        queue.append(DeferredCheck(judge, counts, context))
        return
    new_notes = issue_diagnostics(judge(counts, *context) or ())
    notes = _notes.get()
    if notes is not None:
        notes.extend(new_notes)


# Warnings and notes.


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's own line, however deep in the package we are."""
    check_totals(_issue_warning, None, message, category)


def _issue_warning(_: None, message: str, category: type[Warning]) -> None:
    clear()
    _frame, stack_level = caller_frame()
    try:
        warnings.warn(message, category, stacklevel=stack_level)
    except ValueError:
        # Python raises this when it prints to a closed stream.
        if not getattr(sys.stderr, "closed", False):
            raise


def caller_frame() -> tuple[FrameType | None, int]:
    """Return the nearest frame outside the package, and its stack level as our caller sees it."""
    frame = inspect.currentframe()
    stack_level = 0
    while frame is not None and _package_of(frame) in _INTERNAL_PACKAGES:
        frame = frame.f_back
        stack_level += 1
    return frame, stack_level


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def issue_diagnostics(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Issue the warnings of some diagnostics, and return their notes."""
    notes = []
    for message, category in diagnostics:
        if category is not None:
            warn(message, category)
        notes.append(message)
    return notes


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Collect, in a list, the notes of the checks that are made within the block."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def note(message: str, category: type[Warning] | None = None) -> None:
    """Make a note that holds no count of rows. With a ``category``, it is also a warning."""
    check_totals(_fixed_note, None, message, category)


def _fixed_note(_: None, message: str, category: type[Warning] | None) -> Iterator[Diagnostic]:
    yield message, category


def note_count(
    count: Any, noun: str | tuple[str, str], message: str, category: type[Warning] | None = None
) -> None:
    """Make a note of everyone's total ``count``, unless that is 0.

    The total and its noun replace the {} in the message. An irregular noun is given as a pair,
    such as ``("person", "people")``. With a ``category``, the note is also a warning.
    """
    check_totals(_counted_note, int(count), message, noun, category)


def _counted_note(
    count: int, message: str, noun: str | tuple[str, str], category: type[Warning] | None
) -> Iterator[Diagnostic]:
    if count:
        amount = format_count(count, noun) if isinstance(noun, str) else format_count(count, *noun)
        yield message.replace("{}", amount, 1), category


def require_any(condition: Any, message: str) -> None:
    """Raise a ValueError unless the condition holds in at least one partition."""
    check_totals(_raise_unless, bool(condition), message)


def _raise_unless(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


# Checks that wait for the other partitions.


@dataclass(frozen=True)
class DeferredCheck:
    """A call of `check_totals` that waits for everyone's counts. It holds the call's arguments."""

    judge: Callable[..., Any]
    counts: Any
    context: tuple[Any, ...]

    def __add__(self, other: "DeferredCheck") -> "DeferredCheck":
        return replace(self, counts=add(self.counts, other.counts))


@dataclass
class CheckQueue:
    """The checks that one step of the work on one partition has asked for.

    Attributes
    ----------
    enabled : bool
        False if the step is being run again in a later pass, so that its checks were made before.
    checks : dict
        The checks in order, each under a key that the same call gets in every partition.
    """

    enabled: bool
    checks: dict[Hashable, DeferredCheck] = field(default_factory=dict)
    _n_calls: Counter[Hashable] = field(default_factory=Counter)

    def append(self, check: DeferredCheck) -> None:
        """File a check by its judge, the strings in its context, and how often those have come."""
        if not self.enabled:
            return
        strings = tuple(item for item in check.context if isinstance(item, str))
        call = (check.judge.__module__, check.judge.__name__, strings)
        self._n_calls[call] += 1
        self.checks[call, self._n_calls[call]] = check


def merge_checks(
    left: dict[Hashable, DeferredCheck], right: dict[Hashable, DeferredCheck]
) -> dict[Hashable, DeferredCheck]:
    """Add up two partitions' checks. One that only the second has keeps its place in the order."""
    order = list(left)
    position = 0
    for key in right:
        if key in left:
            position = order.index(key)
        else:
            order.insert(position, key)
        position += 1
    return {key: add(left.get(key), right.get(key)) for key in order}


def deferred_checks() -> CheckQueue | None:
    """Return the queue in which checks wait, or None if the rows at hand are all that there are."""
    return _queue.get()


@contextmanager
def deferring(checks: CheckQueue | None) -> Iterator[None]:
    """Put the checks that are asked for within the block in a queue. None makes them at once."""
    token = _queue.set(checks)
    try:
        yield
    finally:
        _queue.reset(token)
