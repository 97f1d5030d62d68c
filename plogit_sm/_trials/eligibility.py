"""Finds the periods that start a trial, and says when that rests on a guess or an accident."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.grid import in_days, is_whole, refuse_timedelta
from .._data.messages import (
    Finding,
    check_option,
    check_totals,
    counted,
    listing,
    note,
    plain,
    text,
)
from .._engine.arrays import Array, run_starts
from .._sums import Range
from ..exceptions import DataWarning
from .calendar import ABOUT_ONE_PERIOD, as_dates
from .clones import Trial
from .history import History
from .periods import Periods
from .source import PREVIOUS
from .timeline import Timeline
from .treatment import MISSING, Levels, Treatment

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
    if not periods.offsets.shifted and not is_whole(np.abs(times) / periods.width):
        raise ValueError(f"trials must be starts of periods: multiples of {text(periods.width)}.")
    return times


def check_eligibility(
    history: History, eligible: str | None, starts: Array, timeline: Timeline
) -> None:
    if eligible is None:
        return
    treatment = history.treatment.name
    if treatment in history.reads(eligible):
        note(
            f"eligible reads {treatment!r}, which in a trial's first period is what the arms "
            f'compare. For those not yet treated, write "{PREVIOUS} == 0": the period before.',
            DataWarning,
        )
    if history.periods.rounded:
        check_totals(_flags_skipped, _count_skipped_flags(history, eligible))
    if timeline.clocks.interval is None:
        lengths = (timeline.end - timeline.begin)[~timeline.people.is_last(len(timeline.order))]
        row_begins = timeline.begin[history.periods.row[starts]]
        n_within = np.count_nonzero(history.periods.starts(starts) > row_begins + timeline.slack)
        check_totals(
            _trials_within_rows, (Range.of(lengths), lengths.sum(), len(lengths), n_within)
        )


def _count_skipped_flags(history: History, eligible: str) -> tuple[int, int]:
    """Among periods that begin with a change, count those eligible at their boundary, and lost."""
    periods = history.periods
    positions, boundary_rows = periods.delayed
    rows = periods.row.copy()
    rows[positions] = boundary_rows
    at_boundaries = replace(history, periods=replace(periods, row=rows, made=dict(periods.made)))
    unneeded = np.zeros(len(periods), dtype=bool)
    before = at_boundaries.holds("eligible", eligible, unneeded) & periods.followed
    skipped = before & ~history.holds("eligible", eligible, unneeded)
    return int(before[positions].sum()), int(skipped.sum())


def _flags_skipped(counts: tuple[int, int]) -> Iterator[Finding]:
    """Spot a flag that is set on one row alone, which a change of treatment soon after it skips."""
    n_before, n_skipped = counts
    if n_skipped > max(n_before / 2, _FEW):
        yield (
            f"{counted(n_skipped, 'person-trial')} are left out because the treatment changes soon "
            "after their start: eligible holds at the boundary, but not in the row of the change, "
            "where it is read. That selects on later treatment. Make it hold in each row until the "
            "next boundary. For one trial from entry, keep its people with subset= and drop "
            "eligible=.",
            DataWarning,
        )


def _trials_within_rows(totals: tuple[Range, float, int, int]) -> Iterator[Finding]:
    """Spot rows that are themselves periods, of which the default length makes several each."""
    lengths, total_length, n_rows, n_within = totals
    if n_within and n_rows and 2 <= lengths.lowest >= lengths.highest / (1 + ABOUT_ONE_PERIOD):
        usual = text(round(total_length / n_rows, 1))
        yield (
            f"Rows last about {usual}, but without interval= a period lasts 1, so "
            f"{counted(n_within, 'person-trial')} start within a row, where nobody can change "
            f"treatment. Pass interval={usual}, or interval=1 if that is meant.",
            DataWarning,
        )


@dataclass(frozen=True)
class GuessedPriors:
    """How often first rows leave a prior treatment that was guessed, and later rows that level."""

    n_guessed: int
    left_first: int
    n_first: int
    left_later: int
    n_later: int

    @classmethod
    def of(cls, treatment: Treatment, bounds: Array) -> "GuessedPriors":
        guessed = bounds[:-1][treatment.prior.guessed]
        known = treatment.taken != MISSING
        later = known & (treatment.previous == 0)
        later[bounds[:-1]] = False
        first = treatment.taken[guessed[known[guessed]]]
        return cls(
            n_guessed=len(guessed),
            left_first=int(np.count_nonzero(first)),
            n_first=len(first),
            left_later=int(np.count_nonzero(treatment.taken[later])),
            n_later=int(np.count_nonzero(later)),
        )

    def doubt(self, levels: Levels) -> str | None:
        """Say why the default prior treatment may be wrong, if there is reason to."""
        if not self.n_guessed or len(levels.labels) < 2:
            return None
        expected = self.n_first * self.left_later / max(self.n_later, 1)
        margin = _MISFIT_ERRORS * np.sqrt(expected + 1)
        if self.n_later and self.left_first > max(_TIMES_AS_OFTEN * expected, expected + margin):
            return (
                f"but {self.left_first / self.n_first:.0%} of first rows have another level, where "
                f"later {self.left_later / self.n_later:.1%} a period switch from it"
            )
        return "which only comes first in the alphabet" if levels.alphabetical else None


def changes_eligibility(history: History, eligible: str | None, trials: Any, starts: Array) -> bool:
    """Whether another guess at the prior treatment would start other trials."""
    if eligible is None or not history.reads_prior(history.reads(eligible)):
        return False
    return not np.array_equal(trial_starts(history.with_another_guess(), eligible, trials), starts)


@dataclass(frozen=True)
class GuessUses:
    """What a guessed prior treatment bears on. IPTW may model first rows, and later ones."""

    eligibility: bool = False
    terms: bool = False
    first_rows: bool = False
    later_rows: bool = False

    @classmethod
    def in_trial(cls, history: History, trial: Trial) -> "GuessUses":
        periods = history.periods
        guessed = periods.bounds[:-1][history.treatment.prior.guessed]
        names = [*periods.source.used, *periods.source.optional]
        for strategy in trial.strategies.values():
            for condition in filter(None, (strategy.when, strategy.excused)):
                names += history.reads(condition)
        later = trial.binding.copy()
        later[guessed] = False
        return cls(
            terms=bool(history.reads_prior(names) and np.isin(trial.clones.start, guessed).any()),
            first_rows=bool(trial.binding[guessed].any()),
            later_rows=bool(later.any()),
        )

    def findings(self, levels: Levels, why: str, has_iptw: bool) -> Iterator[Finding]:
        # A contradiction that only IPTW suffers from is left to the check of its calibration.
        pooled = levels.alphabetical and has_iptw and self.first_rows and self.later_rows
        possible = {
            "who is eligible": self.eligibility,
            "the terms that read the treatment before": self.terms,
            "IPTW": pooled,
        }
        if uses := [use for use, found in possible.items() if found]:
            yield (
                f"Before a person's first row, {levels.name!r} is taken to be "
                f"{plain(levels.labels[0])!r}, {why}. That bears on {listing(uses, quote=False)}. "
                'Say what it was with prior_treatment=: a level, a column, or "unknown".',
                DataWarning,
            )
