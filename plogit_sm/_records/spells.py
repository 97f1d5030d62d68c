"""Cuts each person's follow-up into periods, in spells of constant treatment.

Day d is the span of time (d, d + 1]. A change of treatment on day d happens as that day begins, and
follow-up stops as the last day ends. `place_spells` then applies the nearest-boundary rule, exactly
as it does for a trial's start-stop rows.

See "From dated records to periods" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Rows, run_starts
from .._messages.checks import Diagnostic, check_totals, note_count
from .._trials.histories.boundaries import (
    RoundedChanges,
    place_spells,
    rounding_diagnostics,
    tie_diagnostics,
)
from ..exceptions import DataWarning
from .day_values import LastValue, PeriodDays
from .days import StudyCalendar
from .events import Endings
from .tables import day_keys, split_keys

# Whole days are exact, so this only absorbs the rounding of their division by the interval.
_TOLERANCE = 1e-9
_TOO_MANY_CHANGES = "Allow for late refills with supply(gap=), or else pass a shorter interval=."


@dataclass(frozen=True)
class TreatmentSpells:
    """Runs of consecutive periods with one treatment, in order of person and then of time.

    All the attributes have the shape (spells,).

    Attributes
    ----------
    person : int
    first_day : int
        The day on which its first period begins. The others follow at intervals.
    first_period, n_periods : int
    taken, prior : int
        The code of its treatment, and of the person's treatment before their first period.
    is_change : bool
        Whether it begins with a change of treatment.
    holds_last_day : bool
        Whether the person's follow-up ends in its last period.
    """

    person: Array
    first_day: Array
    first_period: Array
    n_periods: Array
    taken: Array
    prior: Array
    is_change: Array
    holds_last_day: Array

    def take(self, chosen: Rows) -> "TreatmentSpells":
        return TreatmentSpells(**{name: values[chosen] for name, values in vars(self).items()})


def cut_follow_up(
    entry: Array, endings: Endings, treatment: LastValue, calendar: StudyCalendar, ties: str | None
) -> TreatmentSpells:
    """Return the spells that have a period. ``entry`` has each person's day of entry."""
    start_day = calendar.first_day(calendar.first_period(entry))
    followed = (start_day <= endings.last_day).nonzero()[0]
    day_before = start_day[followed] - 1
    prior = np.zeros(len(entry), dtype=treatment.values.dtype)
    prior[followed] = treatment.at(PeriodDays(followed, day_before, day_before))

    _check_starts_at_entry(treatment, entry, start_day)
    change_keys, new_treatment = _changes_in_follow_up(treatment, start_day, endings, ties)
    # Each person's first spell has the prior treatment, unless that changes on the very first day.
    # Of two equal keys, np.unique keeps the earlier, which is the change.
    keys, position = np.unique(
        np.append(change_keys, day_keys(followed, start_day[followed])), return_index=True
    )
    person, begin = split_keys(keys)
    taken = np.append(new_treatment, prior[followed])[position]
    is_change = position < len(change_keys)

    is_first = np.diff(person, prepend=-1) != 0
    is_last = np.roll(is_first, -1)
    end = np.where(is_last, endings.last_day[person] + 1, np.roll(begin, -1))
    first_period, stop = _place(begin, end, is_first, is_change, calendar)

    complete_stop = _stop_at_end_of_study(begin, first_period, stop, is_last, calendar)
    spells = TreatmentSpells(
        person=person,
        first_day=begin,
        first_period=first_period,
        n_periods=complete_stop - first_period,
        taken=taken,
        prior=prior[person],
        is_change=is_change,
        holds_last_day=is_last & (complete_stop == stop),
    )
    spells = spells.take(spells.n_periods > 0)
    _note_what_is_left_out(spells, endings, before_start=endings.last_day < start_day)
    return spells


def _check_starts_at_entry(treatment: LastValue, entry: Array, start_day: Array) -> None:
    """Count those whose very first treatment is on the day of entry, before their first period."""
    person, day = split_keys(treatment.keys)
    firsts = run_starts(person)
    first_day = day[firsts]
    is_missed = (first_day == entry[person[firsts]]) & (first_day < start_day[person[firsts]])
    check_totals(_judge_starts_at_entry, (np.count_nonzero(is_missed), len(entry)))


def _judge_starts_at_entry(counts: tuple[int, int]) -> Iterator[Diagnostic]:
    n_missed, n_people = counts
    if n_missed > n_people / 2:
        yield (
            f"Treatment starts on the day of entry for {n_missed:,} of {n_people:,} people. That "
            "is before their first period, so they will look like prevalent users, and their first "
            "events are lost. entry is the date from which records are complete, and not the index "
            "date. Pass an earlier one, and choose new users with the trial's eligible=.",
            DataWarning,
        )


def _changes_in_follow_up(
    treatment: LastValue, start_day: Array, endings: Endings, ties: str | None
) -> tuple[Array, Array]:
    """Return the key of each change of treatment during follow-up, and the new treatment."""
    person, day = split_keys(treatment.keys)
    is_persons_first = np.diff(person, prepend=-1) != 0
    before = np.where(is_persons_first, treatment.default, np.roll(treatment.values, 1))
    last_day = endings.last_day[person]
    is_change = (treatment.values != before) & (day >= start_day[person]) & (day <= last_day)

    is_tie = is_change & (day == last_day) & (endings.cause[person] > 0)
    check_totals(tie_diagnostics, np.count_nonzero(is_tie), ties)
    if ties != "treatment":
        is_change &= ~is_tie
    return treatment.keys[is_change], treatment.values[is_change]


def _place(
    begin: Array, end: Array, is_first: Array, is_change: Array, calendar: StudyCalendar
) -> tuple[Array, Array]:
    """Return ``first`` and ``stop``: a spell has the periods ``first <= k < stop``."""
    if not len(begin):
        return begin, end
    placed = place_spells(
        calendar.in_periods(begin),
        calendar.in_periods(end),
        is_entry=is_first,
        is_change=is_change,
        tolerance=_TOLERANCE,
    )
    counts = RoundedChanges(int(np.count_nonzero(is_change)), placed.n_rounded, placed.n_postponed)
    check_totals(rounding_diagnostics, counts, _TOO_MANY_CHANGES)
    return placed.first, placed.stop


def _stop_at_end_of_study(
    begin: Array, first_period: Array, stop: Array, is_last: Array, calendar: StudyCalendar
) -> Array:
    """Lower each spell's ``stop``, to leave out the periods that the study's end cuts short."""
    # Only a person's last spell can run past the end, since a change ends each of the others.
    n_complete = (calendar.end + 1 - begin) // calendar.interval
    stop = np.where(is_last, np.minimum(stop, first_period + n_complete), stop)

    # Nobody has a period that is cut short on the common grid, where only those who had just
    # changed treatment would have one. But postponed changes put a person's numbers far ahead of
    # the grid, and such a person keeps all that was observed of them.
    is_postponed = first_period - calendar.in_periods(begin) > 0.5 + _TOLERANCE
    person_number = np.cumsum(is_last) - is_last
    ends_ahead = is_postponed[is_last][person_number]
    return np.where(ends_ahead, stop, np.minimum(stop, calendar.n_complete))


def _note_what_is_left_out(spells: TreatmentSpells, endings: Endings, before_start: Array) -> None:
    n_people = len(endings.cause)
    has_event = endings.cause > 0
    has_periods = np.bincount(spells.person, minlength=n_people) > 0
    ends_in_a_period = np.bincount(spells.person[spells.holds_last_day], minlength=n_people) > 0
    note_count(
        np.count_nonzero(~has_periods),
        ("person", "people"),
        "Left out {} who would have no period, because follow-up or the study ends too soon after "
        "entry.",
    )
    note_count(
        np.count_nonzero(has_event & before_start),
        "event",
        "Left out {} between entry and the start of the person's first period.",
    )
    note_count(
        np.count_nonzero(has_event & ~before_start & ~ends_in_a_period),
        "event",
        "Left out {} in a last period that the end of the study cuts short.",
    )
