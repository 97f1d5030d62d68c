"""Finds how and when each person's follow-up ends."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, run_starts
from .._messages.checks import Diagnostic, check_totals, note_count
from .._messages.formatting import Affected, format_count
from ..exceptions import DataWarning
from .days import NEVER
from .people import StudyPeople
from .request import PEOPLE_TABLE, Variable
from .tables import DatedRecords


@dataclass(frozen=True)
class Endings:
    """How each person's follow-up ends.

    Attributes
    ----------
    last_day : (people,) int
        The day of the first event, the exit or the end of the study, whichever comes first.
    cause : (people,) int
        The position of that event among the events, counted from 1, or 0 if there is none.
    is_lost : (people,) bool
        Whether they exit before the end of the study, without an event.
    """

    last_day: Array
    cause: Array
    is_lost: Array

    @classmethod
    def of(
        cls, people: StudyPeople, events: list[tuple[Variable, DatedRecords]], end: int
    ) -> "Endings":
        """Of two events on one day, the one that is listed first counts."""
        observed_until = np.minimum(people.exit, end)
        # The first row stands for no event, so an event on the last observed day comes before it.
        days = np.vstack([observed_until + 1, *(_first_event(people, *pair) for pair in events)])
        cause = days.argmin(axis=0)
        first_day = days.min(axis=0)
        has_event = cause > 0

        for (event, _), event_day in zip(events, days[1:], strict=True):
            note_count(
                np.count_nonzero(~has_event & (event_day != NEVER)),
                ("person", "people"),
                f"For {{}}, {event.name!r} is dated after their exit or after the end of the "
                "study, and is not counted.",
            )
        note_count(
            np.count_nonzero(has_event & ((days == first_day).sum(axis=0) > 1)),
            ("person", "people"),
            "For {}, two events fall on one day. The one that is listed first in events= counts.",
        )
        return cls(
            last_day=np.minimum(first_day, observed_until),
            cause=cause.astype(np.int8),
            is_lost=~has_event & (people.exit < end),
        )


def _first_event(people: StudyPeople, event: Variable, records: DatedRecords) -> Array:
    """Return the day of each person's first record on or after entry, or `NEVER`."""
    before_entry = records.day < people.entry[records.person]
    earlier = Affected.ids(people.ids[np.unique(records.person[before_entry])])
    check_totals(_judge_earlier_events, earlier, event.name, event.table == PEOPLE_TABLE)

    records = records.take(~before_entry)
    firsts = run_starts(records.person)
    day = np.full(len(people), NEVER)
    day[records.person[firsts]] = records.day[firsts]
    return day


def _judge_earlier_events(people: Affected, name: str, is_only_date: bool) -> list[Diagnostic]:
    if not people:
        return []
    count = format_count(people.count, "person", "people")
    if not is_only_date:
        return [(f"For {count}, {name!r} has a record before entry, which is no event.", None)]
    return [
        (
            f"For {count} ({people}), the date of {name!r} is before entry. It is no event, so "
            "they are followed as if they could never have one. Correct the date, or leave those "
            "people out.",
            DataWarning,
        )
    ]
