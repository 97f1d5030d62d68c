"""Turns dispensings into treatment episodes.

A person's dispensing j of one drug is on day d_j, and supplies s_j days. The supply runs out at the
start of day r_j, where

    r_j = max(r_{j-1}, d_j) + s_j    if an early refill is stockpiled, and
    r_j = max(r_{j-1}, d_j + s_j)    if it is not.

The person is treated from d_j until the day before r_j + gap. A dispensing of another drug starts
the recursion afresh. See "From dated records to periods" in docs/method.md.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import clean_column
from .._data.columns.dates import DAY
from .._data.columns.levels import codes_among
from .._messages.checks import note_count
from .._messages.formatting import format_value
from .._trials.histories.origin import NO_DRUG
from .day_values import LastValue
from .labels import is_blank
from .tables import DatedRecords, day_keys

UNTREATED = 0
TREATED = 1
# A supply of more days than this never runs out, and capping it keeps the sums exact.
_LONGEST_SUPPLY = 1_000_000


def treatment_episodes(
    records: DatedRecords,
    *,
    days: str,
    gap: int,
    drug: str | None,
    drugs: list[Hashable] | None,
    stockpile: bool,
) -> LastValue:
    """Return the treatment on each day. ``drugs`` lists the values of the column ``drug``."""
    supply = _days_of_supply(records, days)
    categories = None
    taken = np.full(len(records), TREATED, dtype=np.int16)
    if drug is not None:
        drugs = [level for level in drugs or [] if level != NO_DRUG]
        categories = pd.CategoricalDtype([NO_DRUG, *map(format_value, drugs)])
        taken = _drug_codes(records, drug, drugs)

    starts_person = np.diff(records.person, prepend=-1) != 0
    is_switch = ~starts_person & (taken != np.roll(taken, 1))
    if drug is not None:
        _refuse_two_drugs_in_one_day(records, drug, is_switch)
    runs_out = _run_out_days(records.day, supply, starts_person | is_switch, stockpile)
    note_count(
        np.count_nonzero(is_switch & (records.day < np.roll(runs_out, 1))),
        "dispensing",
        f"In {records.table}, the supply of another drug had not run out at {{}}. Each is taken as "
        "a switch, which ends the earlier drug.",
    )

    # Each dispensing sets the treatment. A stop follows, unless another dispensing comes in time.
    stop_day = runs_out + gap
    is_persons_last = np.roll(starts_person, -1)
    stops = is_persons_last | (stop_day < np.roll(records.day, -1))
    is_days_last = np.roll(records.starts_day, -1)
    keys = np.column_stack([records.keys, day_keys(records.person, stop_day)])
    values = np.column_stack([taken, np.full_like(taken, UNTREATED)])
    is_used = np.column_stack([is_days_last, stops])
    return LastValue(keys[is_used], values[is_used], default=UNTREATED, categories=categories)


def _run_out_days(day: Array, supply: Array, starts_afresh: Array, stockpile: bool) -> Array:
    """Solve the module's recursion for r_j, without a loop. All arrays are (dispensings,).

    With S_j = s_1 + ... + s_j, a stockpile gives r_j - S_j = max(r_{j-1} - S_{j-1}, d_j - S_{j-1}).
    So r_j - S_j is the running maximum of d_j - S_{j-1}.
    """
    if not stockpile:
        return _running_maximum(day + supply, starts_afresh)
    total_supply = np.cumsum(supply)
    return total_supply + _running_maximum(day - (total_supply - supply), starts_afresh)


def _running_maximum(values: Array, starts_afresh: Array) -> Array:
    return pd.Series(values).groupby(np.cumsum(starts_afresh), sort=False).cummax().to_numpy()


def _days_of_supply(records: DatedRecords, column: str) -> Array:
    series = records.column(column)
    if series.dtype.kind == "m":
        series = pd.Series(clean_column(series) / DAY)
    elif series.dtype.kind in "Mb":
        raise ValueError(
            f"In {records.table}, {column!r} must be the number of days that a dispensing lasts. "
            "If it is the last day of the supply, subtract the date of dispensing and add 1 day."
        )
    elif series.dtype.kind not in "iuf":
        series = pd.to_numeric(series.astype(object), errors="coerce")
    supply = np.asarray(clean_column(series), dtype=float)
    is_invalid = ~(supply > 0)
    if is_invalid.any():
        raise ValueError(
            f"In {records.table}, {column!r} is missing, zero, negative or not a number in "
            f"{records.describe(is_invalid)}. If those were dispensed, give them a usual length, "
            f"as with table[{column!r}].where(table[{column!r}] > 0, 30). If they were cancelled, "
            "leave them out, with any dispensing that they reverse."
        )
    whole_days = np.ceil(supply.clip(max=_LONGEST_SUPPLY).round(6))
    note_count(
        np.count_nonzero(whole_days > supply.round(6)),
        "dispensing",
        f"In {records.table}, {column!r} was rounded up to whole days for {{}}.",
    )
    return whole_days.astype(np.int64).clip(min=1)


def _drug_codes(records: DatedRecords, column: str, drugs: list[Hashable]) -> Array:
    series = records.column(column)
    is_invalid = is_blank(series) | series.isin([NO_DRUG]).to_numpy()
    if is_invalid.any():
        raise ValueError(
            f"In {records.table}, {column!r} is missing or {NO_DRUG!r} in "
            f"{records.describe(is_invalid)}. Name the drug, or leave those dispensings out."
        )
    return (1 + codes_among(clean_column(series), drugs)).astype(np.int16)


def _refuse_two_drugs_in_one_day(records: DatedRecords, column: str, is_switch: Array) -> None:
    starts_day = records.starts_day
    day_number = np.cumsum(starts_day)
    days_with_two = day_number[is_switch & ~starts_day]
    if len(days_with_two):
        raise ValueError(
            f"In {records.table}, a person gets different values of {column!r} on one day, in "
            f"{records.describe(np.isin(day_number, days_with_two))}, but a period has only one "
            "treatment. Make the combination a drug of its own, with one row for the day: "
            f"table.groupby([ids, date], as_index=False).agg({{{column!r}: lambda drugs: "
            "' + '.join(sorted(set(drugs))), days: 'max'})."
        )
