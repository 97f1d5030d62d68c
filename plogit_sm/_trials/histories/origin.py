"""What `records.person_periods` tells a trial about the frame that it made.

It travels in the frame's ``attrs``, which many operations lose. So it bears only on notes,
warnings and the protocol's wording, and never on a number.
"""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from ..._messages.checks import note

_DAYS = "days_in_period"
_NOTES = "notes"


def describe_origin(days_in_period: int, notes: list[str]) -> dict[Hashable, Any]:
    """Return the ``attrs`` of a frame of person-periods."""
    return {_DAYS: days_in_period, _NOTES: notes}


def is_from_records(frame: pd.DataFrame) -> bool:
    return _DAYS in frame.attrs


def repeat_notes(frame: pd.DataFrame) -> None:
    """Add the notes on how a frame was made from records to those of the trial."""
    if is_from_records(frame):
        for message in frame.attrs.get(_NOTES, []):
            note(f"Records: {message}")


def days_in_period(frame: pd.DataFrame, start: str | None) -> int | None:
    """Return the days in one unit of the column ``start``, if it numbers periods from records."""
    return frame.attrs.get(_DAYS) if start == "period" else None
