"""The progress display: one line on standard error, which shows that long work is alive.

A long piece of work names itself with `working`, or with `counting` if it has a known number of
items. Inner loops call `tick`, which redraws the line when that is due. The line lists the stages
that are open, from the outermost, and the time that has passed.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

# Seconds before the line first appears, and between redrawings.
_PATIENCE = 3.0
_REFRESH = 0.5
# What standard error raises if it is closed, absent, or a logger's stand-in for a stream.
_BROKEN_STREAM = (AttributeError, OSError, TypeError, ValueError)
# The user's choice, from `show_progress`.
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


def _is_progress_wanted() -> bool:
    if _shown is not None:
        return _shown
    with suppress(*_BROKEN_STREAM):
        in_notebook = "ipykernel" in type(sys.stderr).__module__
        return in_notebook or sys.stderr.isatty()
    return False


@dataclass
class _ProgressLine:
    """One line on standard error, which is written over itself.

    Attributes
    ----------
    started : float
        When the outermost stage began, by `time.monotonic`.
    due : float
        When the line should next be drawn. It is infinite if the line is hidden.
    stages : list of str
        The names of the open stages, from the outermost.
    width : int
        The length of the text now on the screen, which the next text must cover.
    """

    started: float
    due: float
    stages: list[str] = field(default_factory=list)
    width: int = 0

    def draw(self, detail: str = "") -> None:
        now = time.monotonic()
        self.due = now + _REFRESH
        parts = dict.fromkeys(part for part in [*self.stages, detail] if part)
        self._write(f"{', '.join(parts)}: {now - self.started:.0f} s")

    def erase(self) -> None:
        if self.width:
            self._write("", end="\r")

    def leave_on_screen(self) -> None:
        """End the line, so that what it says is not erased."""
        _write_to_stderr("\n")
        self.width = 0

    def _write(self, text: str, end: str = "") -> None:
        _write_to_stderr(f"\r{text:{self.width}}{end}")
        self.width = len(text)


def _write_to_stderr(text: str) -> None:
    with suppress(*_BROKEN_STREAM):
        sys.stderr.write(text)
        sys.stderr.flush()


_current_line: ContextVar[_ProgressLine | None] = ContextVar("current_line", default=None)


def _new_line() -> _ProgressLine:
    now = time.monotonic()
    due = now + _PATIENCE if _is_progress_wanted() else math.inf
    return _ProgressLine(started=now, due=due)


@contextmanager
def working(stage: str) -> Iterator[None]:
    """Name a stage of work for as long as it lasts. This also serves as a decorator."""
    line = _current_line.get() or _new_line()
    token = _current_line.set(line)
    line.stages.append(stage)
    try:
        tick()
        yield
    finally:
        line.stages.pop()
        _current_line.reset(token)
        if not line.stages:
            line.erase()


@contextmanager
def counting(stage: str, total: int, always_shown: bool) -> Iterator[Callable[[int], None]]:
    """Name a stage that has ``total`` items, and yield a function to report how many are done.

    With ``always_shown`` the line appears at once, whatever `show_progress` says, and its final
    count stays on the screen.
    """

    def label(n_done: int) -> str:
        return f"{stage}, {n_done:,} of {total:,}"

    with working(label(0)):
        line = _current_line.get()
        assert line is not None
        position = len(line.stages) - 1

        def report_done(n_done: int) -> None:
            line.stages[position] = label(n_done)
            tick()

        if always_shown:
            line.draw()
        yield report_done
        if always_shown:
            line.draw()
            line.leave_on_screen()


@contextmanager
def silenced() -> Iterator[None]:
    """Show nothing of a worker's tasks. The process that waits for them shows the progress."""
    token = _current_line.set(_ProgressLine(started=0, due=math.inf))
    try:
        yield
    finally:
        _current_line.reset(token)


def tick(detail: str = "") -> None:
    """Redraw the line if that is due, with ``detail`` after the names of the stages."""
    line = _current_line.get()
    if line is not None and time.monotonic() >= line.due:
        line.draw(detail)


def clear() -> None:
    """Erase the line, so that what is printed next starts on a clean one."""
    line = _current_line.get()
    if line is not None:
        line.erase()
