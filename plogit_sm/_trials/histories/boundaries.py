"""The nearest-boundary rule, which cuts spells of constant treatment into periods.

Times are in periods on each person's own grid, so that boundary k is at time k. See "Changes
within a period" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array


@dataclass(frozen=True)
class SpellPeriods:
    """Where spells fall among the periods.

    Attributes
    ----------
    first, stop : (spells,) int
        The periods numbered ``first <= k < stop`` begin within the spell.
    offset : (spells,) float
        How long after their boundaries those periods begin.
    n_moved : int
        The changes that were not on a boundary.
    n_postponed : int
        The changes that went to a later boundary, because the nearest had one already.
    """

    first: Array
    stop: Array
    offset: Array
    n_moved: int
    n_postponed: int


def place_spells(
    begin: Array, end: Array, *, opens: Array, changes: Array, slack: float
) -> SpellPeriods:
    """Number the periods that begin in each spell.

    A person's clock is set at their first boundary, and again at each change of treatment. The
    change at time c_j goes to the boundary

        k_j = max(floor(c_j + 1/2), k_{j-1} + 1),

    and period k_j + m then begins at time c_j + m, until the next change or the person's exit.

    Parameters
    ----------
    begin, end : (spells,) float
        Each spell covers ``(begin, end]``. They come person by person, in order of time.
    opens : (spells,) bool
        Marks each person's first spell.
    changes : (spells,) bool
        Marks the spells whose treatment differs from that before, first spells included.
    slack : float
        Times that differ by less than this are equal.
    """
    # A run is the time from one setting of the clock to the next.
    sets_clock = opens | changes
    run = np.cumsum(sets_clock) - 1
    run_opens = opens[sets_clock]
    run_begin = begin[sets_clock]
    nearest = np.floor(run_begin + np.where(run_opens, 0, 0.5) + slack).astype(np.int64)
    boundary = _one_change_each(nearest, run_opens, changes[sets_clock])
    offset = np.where(run_opens, 0, run_begin - boundary)
    offset[np.abs(offset) <= slack] = 0

    # A run ends at the next one's boundary. A person's last has a period even if it has no length.
    closes = np.append(opens[1:], True)
    run_closes = np.append(run_opens[1:], True)
    run_stop = np.roll(boundary, -1)
    periods_to_exit = np.ceil(end[closes] - offset[run_closes] - slack)
    run_stop[run_closes] = np.maximum(periods_to_exit, boundary[run_closes] + 1)

    first = np.ceil(begin - offset[run] - slack).astype(np.int64)
    first[sets_clock] = boundary
    first = np.minimum(first, run_stop[run])
    stop = np.roll(first, -1)
    stop[closes] = run_stop[run_closes]
    return SpellPeriods(
        first,
        stop,
        offset[run],
        n_moved=int(np.count_nonzero(offset)),
        n_postponed=int(np.count_nonzero(boundary != nearest)),
    )


def _one_change_each(nearest: Array, opens: Array, is_change: Array) -> Array:
    """Solve k_j = max(nearest_j, k_{j-1} + 1) within each person.

    That makes k_j - j a running maximum. An entry that is no change leaves its boundary free.
    """
    position = np.arange(len(nearest))
    excess = nearest - ~is_change - position
    # Lifting each person above the one before starts the maximum afresh.
    lift = np.cumsum(opens) * (np.ptp(excess) + 1)
    boundary = np.maximum.accumulate(excess + lift) - lift + position
    return np.where(opens, nearest, boundary)
