"""What a trial knows about a frame that `records.person_periods` made.

Such a frame is recognised by its ``attrs``, or by its columns if a merge has lost those. That bears
on the checks, on the wording of the report and on how the flow chart counts people's exits, but
never on an estimate.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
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
# The first level of a treatment that has one for each drug.
NO_DRUG = "none"
# The keys of its ``attrs``.
_DAYS = "days_in_period"
_NOTES = "notes"


def describe_origin(days_in_period: int, notes: list[str]) -> dict[Hashable, Any]:
    """Return the ``attrs`` of a frame of person-periods."""
    return {_DAYS: days_in_period, _NOTES: notes}


def is_from_records(frame: pd.DataFrame) -> bool:
    columns = set(frame.columns)
    is_marked = _DAYS in frame.attrs or {DATE, PRIOR_TREATMENT} <= columns
    return is_marked and {PERIOD, EVENT, LOST} <= columns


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
    if has_other_interval:
        # The user may have put the periods into days.
        has_other_interval = bool((frame[PERIOD].diff() == 1).any())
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


def recorded_exits(frame: pd.DataFrame, last_rows: Array) -> tuple[Array, Array]:
    """Mark those of people's ``last_rows`` that end in a loss, and those that end in any event."""
    is_lost = frame[LOST].iloc[last_rows].isin([1]).to_numpy()
    # Whatever the user has called it, no event is what the rows before a person's last have.
    is_earlier = np.ones(len(frame), dtype=bool)
    is_earlier[last_rows] = False
    no_event = [NO_EVENT, *frame[EVENT][is_earlier].unique()]
    events = frame[EVENT].iloc[last_rows]
    return is_lost, (events.notna() & ~events.isin(no_event)).to_numpy()
