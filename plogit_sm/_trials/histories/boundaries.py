"""The nearest-boundary rule, which decides the periods that begin within each spell of treatment.

Time is measured here in periods, on a scale on which the person enters at a whole number, so that
boundary k lies at time k. The person's j-th change of treatment, at time c_j, goes to the boundary

    k_j = max(floor(c_j + 1/2), k_{j-1} + 1).

Period k_j + l then begins at time c_j + l, for l = 0, 1, ... as long as k_j + l < k_{j+1}. The time
from one change to the next is called a *run* below. A person's first run begins at their entry.

See "Changes within a period" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._messages.checks import Diagnostic
from ..._messages.formatting import format_count
from ...exceptions import DataWarning

# If more than this fraction of the changes is postponed, the periods are too long.
_MANY_POSTPONED = 0.1


@dataclass(frozen=True)
class SpellPeriods:
    """The periods that begin within each spell.

    Attributes
    ----------
    first, stop : (spells,) int
        The periods numbered ``first <= k < stop`` begin within the spell. There may be none.
    offset : (spells,) float
        How long after their boundaries those periods begin: c_j - k_j, for the spell's run.
    n_rounded : int
        The number of changes that were not on their boundary.
    n_postponed : int
        The number that went to a later boundary, because the nearest already had a change.
    """

    first: Array
    stop: Array
    offset: Array
    n_rounded: int
    n_postponed: int

    @property
    def n_periods(self) -> Array:
        return self.stop - self.first


def place_spells(
    begin: Array, end: Array, *, is_entry: Array, is_change: Array, tolerance: float
) -> SpellPeriods:
    """Number the periods that begin within each spell.

    In the module's symbols, ``run_begin`` is c_j, ``boundary`` is k_j and ``run_stop`` is k_{j+1}.

    Parameters
    ----------
    begin, end : (spells,) float
        Each spell covers ``(begin, end]``. They come person by person, in order of time.
    is_entry : (spells,) bool
        Marks the spells with which the rule starts afresh, such as each person's first.
    is_change : (spells,) bool
        Marks the spells whose treatment differs from the one before, or from the prior treatment.
    tolerance : float
        Times that differ by less than this are equal.
    """
    starts_run = is_entry | is_change
    run_of_spell = np.cumsum(starts_run) - 1
    run_begin = begin[starts_run]
    is_first_run = is_entry[starts_run]

    # A change goes to the nearest boundary, but a first run to the one at or before its start.
    rounding = np.where(is_first_run, 0, 0.5)
    nearest = np.floor(run_begin + rounding + tolerance).astype(np.int64)
    boundary = _postpone_clashes(nearest, is_first_run, is_change[starts_run])
    offset = np.where(is_first_run, 0, run_begin - boundary)
    offset[np.abs(offset) <= tolerance] = 0

    # A run stops at the next run's boundary. A person's last run stops at their exit, and has at
    # least one period even if it has no length.
    is_last_spell = np.append(is_entry[1:], True)
    is_last_run = np.append(is_first_run[1:], True)
    run_stop = np.roll(boundary, -1)
    stop_at_exit = np.ceil(end[is_last_spell] - offset[is_last_run] - tolerance)
    run_stop[is_last_run] = np.maximum(stop_at_exit, boundary[is_last_run] + 1)

    # Period k of a run begins at time k + offset, and belongs to the spell in force at that time.
    first = np.ceil(begin - offset[run_of_spell] - tolerance).astype(np.int64)
    first[starts_run] = boundary
    first = np.minimum(first, run_stop[run_of_spell])
    stop = np.roll(first, -1)
    stop[is_last_spell] = run_stop[is_last_run]
    return SpellPeriods(
        first=first,
        stop=stop,
        offset=offset[run_of_spell],
        n_rounded=int(np.count_nonzero(offset)),
        n_postponed=int(np.count_nonzero(boundary != nearest)),
    )


def _postpone_clashes(nearest: Array, is_first_run: Array, is_change: Array) -> Array:
    """Solve k_j = max(nearest_j, k_{j-1} + 1) within each person, without a loop.

    Subtracting j from both sides gives k_j - j = max(nearest_j - j, k_{j-1} - (j - 1)). So k_j - j
    is the running maximum of nearest_j - j. All the arrays have the shape (runs,).
    """
    j = np.arange(len(nearest))
    # An entry that is not a change leaves its boundary free, as if it had taken the one before.
    occupied = np.where(is_change, nearest, nearest - 1)
    shifted = occupied - j
    # Lifting each person's values above all earlier ones restarts the running maximum.
    lift = np.cumsum(is_first_run) * (np.ptp(shifted) + 1)
    boundary = np.maximum.accumulate(shifted + lift) - lift + j
    return np.where(is_first_run, nearest, boundary)


# What the user is told about the rule.


@dataclass(frozen=True)
class RoundedChanges:
    """The number of changes of treatment, of those moved to a boundary, and of those postponed."""

    n_changes: int
    n_rounded: int
    n_postponed: int


def rounding_diagnostics(counts: RoundedChanges, remedy: str) -> Iterator[Diagnostic]:
    """Count the changes that were moved. The ``remedy`` is for when too many were postponed."""
    if not counts.n_rounded:
        return
    message = (
        f"Of {format_count(counts.n_changes, 'change')} of treatment, {counts.n_rounded:,} fell "
        "inside a period, and went to the nearest boundary between periods."
    )
    if counts.n_postponed:
        message += (
            f" {counts.n_postponed:,} went to a later boundary, because the nearest already had a "
            "change."
        )
    if counts.n_postponed > _MANY_POSTPONED * counts.n_changes:
        problem = "The treatment changes too often for periods this long."
        yield f"{message} {problem} {remedy}", DataWarning
    else:
        yield message, None


def tie_diagnostics(n_tied: int, ties: str | None) -> Iterator[Diagnostic]:
    if not n_tied:
        return
    people = format_count(n_tied, "person", "people")
    message = f"For {people} the treatment changes at the very time of the event."
    if ties is not None:
        yield f"{message} The {ties} is taken to have come first.", None
    else:
        yield (
            f"{message} The event is taken to have come first, as when it prompts a prescription. "
            'Pass ties="event" if that is so, or ties="treatment" if the treatment came first, as '
            "for a death in surgery.",
            DataWarning,
        )
