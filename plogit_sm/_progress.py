"""Shows that long work is alive. Loops call `tick`; `working` says what they are part of."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

_PATIENCE = 3.0
_REFRESH = 0.5
# What standard error raises if it is closed, absent, or a logger's stand-in for a stream.
_BROKEN_STREAM = (AttributeError, OSError, TypeError, ValueError)
_shown: bool | None = None


def show_progress(shown: bool | None = True) -> None:
    """Choose whether a call that runs for more than a few seconds reports what it is doing.

    Parameters
    ----------
    shown : bool or None
        None, the default at import, shows progress in a terminal or a notebook, but not in a log.

    Examples
    --------
    >>> show_progress(False)
    >>> show_progress(None)
    """
    global _shown
    _shown = shown


def _wanted() -> bool:
    if _shown is not None:
        return _shown
    with suppress(*_BROKEN_STREAM):
        return "ipykernel" in type(sys.stderr).__module__ or sys.stderr.isatty()
    return False


@dataclass
class _Line:
    """One line on standard error, written over itself."""

    started: float
    due: float
    stages: list[str] = field(default_factory=list)
    width: int = 0

    def write(self, words: str, end: str = "") -> None:
        with suppress(*_BROKEN_STREAM):
            sys.stderr.write(f"\r{words:{self.width}}{end}")
            sys.stderr.flush()
        self.width = len(words)


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def working(stage: str, shown: bool = True) -> Iterator[None]:
    """Name a stage of work; it also serves as a decorator."""
    now = time.monotonic()
    line = _line.get() or _Line(now, now + _PATIENCE if shown and _wanted() else math.inf)
    token = _line.set(line)
    line.stages.append(stage)
    try:
        tick()
        yield
    finally:
        line.stages.pop()
        _line.reset(token)
        if not line.stages:
            clear(line)


@contextmanager
def silenced() -> Iterator[None]:
    """Show nothing of a worker's tasks; whoever waits for them does."""
    token = _line.set(_Line(0, math.inf))
    try:
        yield
    finally:
        _line.reset(token)


def tick(detail: str = "") -> None:
    line = _line.get()
    if line is not None and (now := time.monotonic()) >= line.due:
        line.due = now + _REFRESH
        parts = dict.fromkeys(filter(None, [*line.stages, detail]))
        line.write(f"{', '.join(parts)}: {now - line.started:.0f} s")


def clear(line: _Line | None = None) -> None:
    """Rub the line out, so that what is printed next has its own."""
    if (line := line or _line.get()) is not None and line.width:
        line.write("", end="\r")
