"""What a trial knows about a frame that `records.person_periods` made.

Such a frame is recognised by its columns. That bears on the checks and on how the flow chart counts
people's exits, but never on an estimate. The frame's ``attrs``, which a merge loses, hold only
words for the summary and the protocol.
"""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from ..._arrays import Array
from ..._messages.checks import note
from ...exceptions import DataWarning
from .outcomes import OutcomeColumns
from .time_columns import TimeColumns

# The columns that such a frame has, and the value of "event" in a period without one.
PERIOD = "period"
DATE = "date"
EVENT = "event"
LOST = "lost"
PRIOR_TREATMENT = "prior_treatment"
NO_EVENT = "none"
# The keys of its ``attrs``.
_DAYS = "days_in_period"
_NOTES = "notes"


def describe_origin(days_in_period: int, notes: list[str]) -> dict[Hashable, Any]:
    """Return the ``attrs`` of a frame of person-periods."""
    return {_DAYS: days_in_period, _NOTES: notes}


def is_from_records(frame: pd.DataFrame) -> bool:
    return {PERIOD, DATE, EVENT, LOST, PRIOR_TREATMENT} <= set(frame.columns)


def days_in_period(frame: pd.DataFrame, start: str | None) -> int | None:
    """Return the days in one unit of the column ``start``, if it numbers periods from records."""
    return frame.attrs.get(_DAYS) if start == PERIOD else None


def check_use_of_records(frame: pd.DataFrame, times: TimeColumns, outcome: OutcomeColumns) -> None:
    """Repeat the notes on how a frame was made from records, and check the trial's arguments."""
    if _DAYS in frame.attrs:
        for message in frame.attrs.get(_NOTES, []):
            note(f"Records: {message}")
    if not is_from_records(frame):
        return
    has_other_interval = times.start == PERIOD and times.interval not in (None, 1)
    if times.stop is None and (times.start == DATE or has_other_interval):
        raise ValueError(
            f'Each row from records.person_periods is one period. Pass start="{PERIOD}" and no '
            "interval=, and count horizon= in periods."
        )
    if outcome.has_ipcw_without_status:
        note(
            "IPCW has no status, so it takes every exit before the very last period for a loss. "
            "In periods from dated records, the study ends a period sooner for some people. Pass "
            f'status="{LOST}".',
            DataWarning,
        )


def recorded_exits(frame: pd.DataFrame, rows: Array) -> tuple[Array, Array]:
    """Mark those of some rows that end in a loss, and those that end in any event."""
    is_lost = frame[LOST].iloc[rows].isin([1]).to_numpy()
    events = frame[EVENT].iloc[rows]
    return is_lost, (events.notna() & ~events.isin([NO_EVENT, 0])).to_numpy()
