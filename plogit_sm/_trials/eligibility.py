"""Finds the periods that start a trial, and says when that rests on a guess or an accident."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.grid import in_days, is_whole, refuse_timedelta
from .._data.messages import Finding, check_option, counted, listing, plain, text
from .._engine.arrays import Array, run_starts
from ..exceptions import DataWarning
from .calendar import ABOUT_ONE_PERIOD, as_dates
from .clones import Trial
from .history import History
from .periods import Periods
from .source import PREVIOUS
from .timeline import Timeline
from .treatment import MISSING

# First rows contradict a guess if they leave it this many times as often as later rows do, and
# by this many standard errors more.
_TIMES_AS_OFTEN = 2
_MISFIT_ERRORS = 5
_FEW = 4


def trial_starts(history: History, eligible: str | None, trials: Any) -> Array:
    """Return the position of each person-trial's first period."""
    periods = history.periods
    candidates = periods.followed
    if eligible is None:
        candidates &= periods.number == periods.entry[periods.person]
    if isinstance(trials, str):
        check_option("trials", trials, ("first",))
    elif trials is not None:
        starts = np.round(periods.starts(slice(None)) / periods.width, 6)
        candidates &= np.isin(starts, np.round(_listed_starts(trials, periods) / periods.width, 6))
    if eligible is not None:
        candidates &= history.holds("eligible", eligible, needed=candidates)
    positions = candidates.nonzero()[0].astype(np.int32)
    if isinstance(trials, str):
        return positions[run_starts(periods.person[positions])]
    return positions


def _listed_starts(trials: Any, periods: Periods) -> Array:
    listed = list(trials) if np.iterable(trials) else [trials]
    listed = [start for item in listed for start in (item if np.ndim(item) else [item])]
    for start in listed:
        refuse_timedelta("trials", start, periods.grid.unit)
    starts = pd.Series([in_days(start) for start in listed], dtype=object)
    if periods.calendar is not None and not all(map(pd.api.types.is_number, starts)):
        return np.floor(periods.calendar.numbers(as_dates(starts, periods.calendar.zone)) + 1e-9)
    times = starts.to_numpy(dtype=float)
    if not across.anywhere(periods.phase) and not is_whole(np.abs(times) / periods.width):
        raise ValueError(f"trials must be starts of periods: multiples of {text(periods.width)}.")
    return times


def eligibility_findings(
    history: History, eligible: str | None, starts: Array, timeline: Timeline, interval_given: bool
) -> Iterator[Finding]:
    if eligible is None:
        return
    treatment = history.treatment.name
    if treatment in history.reads(eligible):
        yield (
            f"eligible reads {treatment!r}, which in a trial's first period is what the arms "
            f'compare. For those not yet treated, write "{PREVIOUS} == 0": the period before.',
            DataWarning,
        )
    if history.periods.rounded:
        yield from _flags_skipped(history, eligible)
    if not interval_given:
        yield from _trials_within_rows(history.periods, starts, timeline)


def _flags_skipped(history: History, eligible: str) -> Iterator[Finding]:
    """Spot a flag that is set on one row alone, which a change of treatment soon after it skips."""
    periods = history.periods
    positions, boundary_rows = periods.delayed
    rows = periods.row.copy()
    rows[positions] = boundary_rows
    at_boundaries = replace(history, periods=replace(periods, row=rows, made=dict(periods.made)))
    unneeded = np.zeros(len(periods), dtype=bool)
    before = at_boundaries.holds("eligible", eligible, unneeded) & periods.followed
    skipped = before & ~history.holds("eligible", eligible, unneeded)
    n_before, n_skipped = across.total((int(before[positions].sum()), int(skipped.sum())))
    if n_skipped > max(n_before / 2, _FEW):
        yield (
            f"{counted(n_skipped, 'person-trial')} are left out because the treatment changes soon "
            "after their start: eligible holds at the boundary, but not in the row of the change, "
            "where it is read. That selects on later treatment. Make it hold in each row until the "
            "next boundary. For one trial from entry, keep its people with subset= and drop "
            "eligible=.",
            DataWarning,
        )


def _trials_within_rows(periods: Periods, starts: Array, timeline: Timeline) -> Iterator[Finding]:
    """Spot rows that are themselves periods, of which the default length makes several each."""
    lengths = (timeline.end - timeline.begin)[~timeline.people.is_last(len(timeline.order))]
    shortest = across.lowest(lengths, 0)
    if shortest < 2 or across.highest(lengths) > shortest * (1 + ABOUT_ONE_PERIOD):
        return
    within = periods.starts(starts) > timeline.begin[periods.row[starts]] + timeline.slack
    if n_within := across.count(within):
        usual = text(round(across.mean(lengths), 1))
        yield (
            f"Rows last about {usual}, but without interval= a period lasts 1, so "
            f"{counted(n_within, 'person-trial')} start within a row, where nobody can change "
            f"treatment. Pass interval={usual}, or interval=1 if that is meant.",
            DataWarning,
        )


def guess_findings(
    history: History, trial: Trial, eligible: str | None, trials: Any, *, has_iptw: bool
) -> Iterator[Finding]:
    """Doubt the default prior treatment, if it matters and there is reason to."""
    treatment = history.treatment
    levels = treatment.levels
    guessed = history.periods.bounds[:-1][treatment.prior.guessed]
    if not across.anywhere(len(guessed)) or len(levels.labels) < 2:
        return
    contradiction = _contradiction(history, guessed)
    if not levels.alphabetical and not contradiction:
        return
    uses = list(_uses_in_code(history, trial, eligible, trials))
    # A contradiction that only IPTW suffers from is left to the check of its calibration.
    if levels.alphabetical and has_iptw and _pools_first_rows(trial, guessed):
        uses.append("IPTW")
    if uses:
        why = contradiction or "which only comes first in the alphabet"
        yield (
            f"Before a person's first row, {levels.name!r} is taken to be "
            f"{plain(levels.labels[0])!r}, {why}. That bears on {listing(uses, quote=False)}. Say "
            'what it was with prior_treatment=: a level, a column, or "unknown".',
            DataWarning,
        )


def _contradiction(history: History, guessed: Array) -> str:
    """Say how much more often first rows leave the guessed level than later ones do, if they do."""
    treatment = history.treatment
    known = treatment.taken != MISSING
    later = known & (treatment.previous == 0)
    later[history.periods.bounds[:-1]] = False
    first = treatment.taken[guessed[known[guessed]]]
    counts = (first > 0).sum(), len(first), (treatment.taken[later] > 0).sum(), later.sum()
    left_first, n_first, left_later, n_later = across.total(tuple(map(int, counts)))
    if not n_later:
        return ""
    expected = n_first * left_later / n_later
    margin = _MISFIT_ERRORS * np.sqrt(expected + 1)
    if left_first <= max(_TIMES_AS_OFTEN * expected, expected + margin):
        return ""
    return (
        f"but {left_first / n_first:.0%} of first rows have another level, where later "
        f"{left_later / n_later:.1%} a period switch from it"
    )


def _uses_in_code(
    history: History, trial: Trial, eligible: str | None, trials: Any
) -> Iterator[str]:
    periods = history.periods
    starts = np.unique(trial.clones.start)
    if eligible is not None and history.reads_prior(history.reads(eligible)):
        otherwise = trial_starts(history.with_another_guess(), eligible, trials)
        if across.anywhere(not np.array_equal(otherwise, starts)):
            yield "who is eligible"
    names = [*periods.source.used, *periods.source.optional]
    for strategy in trial.strategies.values():
        for condition in filter(None, (strategy.when, strategy.excused)):
            names += history.reads(condition)
    in_first_rows = np.isin(starts, periods.bounds[:-1][history.treatment.prior.guessed])
    if history.reads_prior(names) and across.anywhere(in_first_rows):
        yield "the terms that read the treatment before"


def _pools_first_rows(trial: Trial, guessed: Array) -> bool:
    """Whether the treatment model has both guessed first rows and later ones."""
    later = trial.binding.copy()
    later[guessed] = False
    return across.anywhere(trial.binding[guessed]) and across.anywhere(later)
