"""Reads the table of people: who is in the study, and from when until when."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.dates import Zone, zone_of
from .._messages.checks import note_count
from .._messages.formatting import Affected, format_rows
from .days import NEVER, days_of, read_moments
from .ids import read_ids
from .tables import DatedRecords, column_of, is_repeated_row

# The name of this table in messages, which is that of its argument.
PEOPLE = "people"


@dataclass(frozen=True)
class StudyPeople:
    """The people, in the order of their ids.

    Attributes
    ----------
    frame : DataFrame
        A row for each person.
    ids : Index
    zone : tzinfo or None
        The time zone of the dates of entry, on whose calendar all dates are read.
    entry, exit : (people,) int
        The first and the last day on which each is observed. `exit` may be `NEVER`.
    """

    frame: pd.DataFrame
    ids: pd.Index
    zone: Zone | None
    entry: Array
    exit: Array

    @classmethod
    def read(cls, frame: pd.DataFrame, *, ids: str, entry: str, exit: str | None) -> "StudyPeople":
        frame, labels = _one_row_each(frame, ids)
        zone = zone_of(column_of(frame, entry, PEOPLE))
        entry_day = days_of(_moments(frame, entry, zone))
        if (entry_day == NEVER).any():
            raise ValueError(
                f"In people, {entry!r} is missing in {format_rows(frame.index, entry_day == NEVER)}"
                ". Give the date from which each person's records are complete, or leave them out."
            )
        exit_day = np.full(len(frame), NEVER)
        if exit is not None:
            exit_day = days_of(_moments(frame, exit, zone))
        exits_first = exit_day < entry_day
        if exits_first.any():
            raise ValueError(
                f"In people, {exit!r} is before {entry!r} in "
                f"{format_rows(frame.index, exits_first)}, for {Affected.ids(labels[exits_first])}."
                " Correct the dates, or leave those people out."
            )
        return cls(frame, labels, zone, entry_day, exit_day)

    def __len__(self) -> int:
        return len(self.frame)

    def dated_records(self, column: str) -> DatedRecords:
        """Read a column of dates as a table, with a record for each person who has a date."""
        try:
            moments = _moments(self.frame, column, self.zone)
        except ValueError as error:
            raise ValueError(
                f"{error} Only a column of dates can be a source. The other columns of people are "
                "copied into the result as they are."
            ) from None
        day = days_of(moments)
        person = (day != NEVER).nonzero()[0]
        return DatedRecords(self.frame, PEOPLE, moments, row=person, person=person, day=day[person])


def _moments(frame: pd.DataFrame, column: str, zone: Zone | None) -> Array:
    return read_moments(column_of(frame, column, PEOPLE), f"In people, {column!r}", zone)


def _one_row_each(frame: pd.DataFrame, ids: str) -> tuple[pd.DataFrame, pd.Index]:
    """Drop duplicate rows and sort by id, so that the order of the rows cannot matter."""
    codes, labels = read_ids(column_of(frame, ids, PEOPLE), PEOPLE)
    shares_id = np.bincount(codes)[codes] > 1
    is_duplicate = np.zeros(len(frame), dtype=bool)
    is_duplicate[shares_id] = is_repeated_row(frame[shares_id])
    note_count(
        np.count_nonzero(is_duplicate),
        "duplicate",
        "Left out {} from people: rows that agree in every column count once.",
    )
    has_several_rows = np.bincount(codes[~is_duplicate]) > 1
    if has_several_rows.any():
        raise ValueError(
            f"In people, {Affected.ids(labels[has_several_rows])} have several rows that differ: "
            f"{format_rows(frame.index, has_several_rows[codes])}. Give each person one row. If "
            "the rows are spells of enrolment, join those that touch, and keep the first."
        )
    row_of_id = np.empty(len(labels), dtype=np.intp)
    row_of_id[codes[~is_duplicate]] = (~is_duplicate).nonzero()[0]
    try:
        order = labels.argsort()
    except TypeError:
        # Numbers and text cannot be compared.
        order = labels.astype(str).argsort()
    return frame.iloc[row_of_id[order]], labels[order]
