"""Reduces a table of measurements to one value for each person and day."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import clean_column
from .._data.columns.levels import codes_among
from .._messages.checks import note_count
from .day_values import LastValue
from .labels import is_blank
from .tables import DatedRecords

# The code of a label that is missing.
_NO_LABEL = -1


def last_measurement(
    records: DatedRecords, column: str, within: int | None, labels: list[Hashable] | None
) -> LastValue:
    """Return the last known value of a column. ``labels`` are its levels, unless it has numbers."""
    missing = is_blank(records.column(column))
    note_count(
        np.count_nonzero(missing),
        "record",
        f"Left out {{}} of {records.table}, in which {column!r} is missing.",
    )
    records = _last_moment_of_each_day(records.take(~missing))
    series = records.column(column)
    cleaned = clean_column(series)
    values = np.asarray(cleaned, dtype=float) if labels is None else codes_among(cleaned, labels)

    starts_day = records.starts_day
    firsts = starts_day.nonzero()[0]
    day_number = np.cumsum(starts_day) - 1
    has_conflict = np.zeros(len(firsts), dtype=bool)
    has_conflict[day_number[values != values[firsts][day_number]]] = True

    by_day = values[firsts]
    if has_conflict.any():
        if labels is not None or cleaned.dtype == bool:
            _refuse_conflicts(records, column, has_conflict[day_number])
        means = np.bincount(day_number, values) / np.bincount(day_number)
        by_day[has_conflict] = means[has_conflict]
    note_count(
        np.count_nonzero(has_conflict),
        "day",
        f"In {records.table}, a person has different values of {column!r} at the same time on "
        "{}. Their mean is used.",
    )
    if labels is None:
        return LastValue(records.keys[firsts], by_day, np.nan, within)
    is_ordered = getattr(series.dtype, "ordered", False)
    categories = pd.CategoricalDtype(pd.Index(labels, tupleize_cols=False), is_ordered)
    return LastValue(records.keys[firsts], by_day, _NO_LABEL, within, categories)


def _last_moment_of_each_day(records: DatedRecords) -> DatedRecords:
    """If a person's records of one day have times of day, keep only the latest."""
    starts_day = records.starts_day
    if starts_day.all():
        return records
    moments = records.moments[records.row]
    latest = np.maximum.reduceat(moments, starts_day.nonzero()[0])
    return records.take(moments == latest[np.cumsum(starts_day) - 1])


def _refuse_conflicts(records: DatedRecords, column: str, conflicting: Array) -> None:
    raise ValueError(
        f"In {records.table}, a person has different values of {column!r} at the same time, in "
        f"{records.describe(conflicting)}. They are not numbers, so they cannot be averaged. Keep "
        "one for each person and date: sort the table so that the one that you prefer comes last, "
        'and use .drop_duplicates([ids, date], keep="last"). If they are meant to be numbers, '
        "convert them with pd.to_numeric."
    )
