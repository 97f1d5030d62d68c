"""The parts that errors and warnings have in common."""

import difflib
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from types import FrameType
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .._progress import clear
from .deferred import Check, deferred_checks
from .foreign import as_text

# A note, and the class of the warning that goes with it, if any.
Finding = tuple[str, type[Warning] | None]
_Function = TypeVar("_Function", bound=Callable[..., Any])
# Our decorators and cached properties put frames of the standard library between ours.
_OURS = (__name__.partition(".")[0], "contextlib", "functools")
# The index of the one value that a plan gives to everyone.
PLAN = pd.Index([0])
# Keywords that people bring from other packages.
_MEANT = {
    **dict.fromkeys(["event", "event_col", "delta"], " The event goes in status=."),
    **dict.fromkeys(["cluster", "cluster_col", "groups"], " Clusters go in the model's groups=."),
}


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
    judge: Callable[..., Iterable[Finding] | None], counts: Any, *context: Any
) -> None:
    """Call ``judge(counts, *context)``, with the counts added up over all the people.

    It may raise, warn, or yield findings, which go to the list that `noting` made. Nothing comes
    back, since on Dask the call waits until the end of the pass. Calls are matched across
    partitions by the judge and any text in the context, so that text must not describe the rows.
    """
    if (deferred := deferred_checks()) is not None:
        deferred.append(Check(judge, counts, context))
        return
    found = announce(judge(counts, *context) or ())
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
) -> Iterator[Finding]:
    if count:
        amount = counted(count, noun) if isinstance(noun, str) else counted(count, *noun)
        yield message.replace("{}", amount, 1), category


def note(message: str, category: type[Warning] | None = None) -> None:
    """Note something that holds no count of rows, and warn of it if it has a category."""
    check_totals(_repeat_note, None, message, category)


def _repeat_note(_: None, message: str, category: type[Warning] | None) -> Iterator[Finding]:
    yield message, category


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect the notes of the checks that are made meanwhile."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def announce(findings: Iterable[Finding]) -> list[str]:
    """Warn of each finding, and return them as notes."""
    notes = []
    for message, category in findings:
        if category is not None:
            warn(message, category)
        notes.append(message)
    return notes


def plain(value: object) -> Any:
    """Unwrap a NumPy scalar, so that it prints as users would type it."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def text(value: object) -> str:
    """Format a level or a time; whole numbers have no decimal point."""
    value = plain(value)
    if isinstance(value, pd.Timestamp):
        value = value.tz_localize(None)
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.14g}" if isinstance(value, float) else str(as_text(value))


def listing(values: Iterable[object], most: int = 5, quote: bool = True, count: int = 0) -> str:
    """Show the first of some values, which may themselves be only the first of ``count``."""
    items = list(values)
    count = max(count, len(items))
    shown = ", ".join(repr(plain(item)) if quote else text(item) for item in items[:most])
    return shown if count <= most else f"{shown} and {count - most:,} more"


@dataclass(frozen=True)
class Marked:
    """How many rows or people something concerns, and the labels of the first few."""

    count: int
    labels: list[Any]
    people: bool = False

    @classmethod
    def rows(cls, index: pd.Index, mask: Array) -> "Marked":
        positions = mask.nonzero()[0]
        return cls(len(positions), list(index[positions[:5]]))

    @classmethod
    def ids(cls, labels: Any) -> "Marked":
        return cls(len(labels), list(labels[:5]), people=True)

    def __add__(self, other: "Marked") -> "Marked":
        return Marked(self.count + other.count, (self.labels + other.labels)[:5], self.people)

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        if self.people:
            return f"ids {listing(self.labels, count=self.count)}"
        more = ", ..." if self.count > len(self.labels) else ""
        return f"{counted(self.count, 'row')} (index {listing(self.labels)}{more})"


def counted(count: float | np.number, noun: str, plural: str | None = None) -> str:
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"


def rows_text(index: pd.Index, bad: Array) -> str:
    """Say how many rows a mask marks, and give the first few labels."""
    return "the plan" if index is PLAN else str(Marked.rows(index, bad))


def suggestion(name: object, options: Iterable[object]) -> str:
    """Return " Did you mean ...?" if one of the options is close to the name."""
    known = {str(option).strip().lower(): option for option in options}
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    return f" Did you mean {known[close[0]]!r}?" if close else ""


def check_option(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name}={value!r} is not one of {listing(options, 20)}.{suggestion(value, options)}"
        )


def check_keywords(where: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            hint = _MEANT.get(name) or suggestion(name, known)
            raise TypeError(f"{where} got an unknown keyword {name!r}.{hint}")


def suggesting_keywords(method: _Function) -> _Function:
    """Make a method of a class answer an unknown keyword with the one that was meant."""
    known = inspect.signature(method).parameters

    @wraps(method)
    def checked(owner: object, *args: object, **keywords: object) -> object:
        check_keywords(getattr(owner, "__name__", type(owner).__name__), keywords, known)
        return method(owner, *args, **keywords)

    return cast(_Function, checked)


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha={alpha!r} must lie between 0 and 1; use 0.05 for 95% limits.")
