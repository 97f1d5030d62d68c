"""Makes the data frame, with a row for each period. Nothing before this step is as large."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, chunks
from .._progress import working
from .._trials.histories.origin import DATE, EVENT, LOST, NO_EVENT, PERIOD, PRIOR_TREATMENT
from .day_values import DayValues, PeriodDays
from .days import dates_of
from .events import Endings
from .request import RecordsRequest
from .spells import TreatmentSpells

# The covariates are looked up for this many periods at a time, to keep the work in the cache.
_PERIODS_IN_CHUNK = 2**16


@dataclass(frozen=True)
class CompactPeriods:
    """All that some people's periods are made from, in about as much memory as their records.

    Attributes
    ----------
    request : RecordsRequest
    people_columns : dict
        The ids and the other columns that are copied, with a value for each person.
    endings : Endings
    spells : TreatmentSpells
    treatment_labels : list or None
        The treatment's levels, or None if it is 0 or 1.
    covariates : dict of DayValues
    """

    request: RecordsRequest
    people_columns: dict[Hashable, pd.Series]
    endings: Endings
    spells: TreatmentSpells
    treatment_labels: list[Hashable] | None
    covariates: dict[str, DayValues]

    def without_rows(self) -> "CompactPeriods":
        return replace(self, spells=self.spells.take(np.arange(0)))

    def to_frame(self, attrs: dict[Hashable, Any]) -> pd.DataFrame:
        request = self.request
        spells = self.spells
        number, periods = _expand(spells, request.interval)
        columns: dict[Hashable, Any] = {PERIOD: number, DATE: dates_of(periods.first_day)}
        for name, values in self.covariates.items():
            with working(f"looking up {name}"):
                columns[name] = _as_column(_look_up(values, periods), values.labels)
        if request.treatment is not None:
            treatments = {request.treatment.name: spells.taken, PRIOR_TREATMENT: spells.prior}
            for name, codes in treatments.items():
                columns[name] = _as_column(codes.repeat(spells.n_periods), self.treatment_labels)
        columns |= self._outcome_columns(len(number))
        for label, series in self.people_columns.items():
            with working(f"copying {label}"):
                columns[label] = pd.Series(
                    series.array.take(periods.person), dtype=series.dtype, copy=False
                )

        order = dict.fromkeys([*request.made_columns, *self.people_columns])
        frame = pd.DataFrame({name: columns[name] for name in order}, copy=False)
        frame.attrs = attrs
        return frame

    def _outcome_columns(self, n_rows: int) -> dict[Hashable, Any]:
        spells = self.spells
        last_rows = (np.cumsum(spells.n_periods) - 1)[spells.holds_last_day]
        person = spells.person[spells.holds_last_day]
        cause = np.zeros(n_rows, dtype=np.int8)
        cause[last_rows] = self.endings.cause[person]
        is_lost = np.zeros(n_rows, dtype=np.int8)
        is_lost[last_rows] = self.endings.is_lost[person]

        names: list[Hashable] = [event.name for event in self.request.events]
        columns: dict[Hashable, Any] = {
            name: (cause == code).astype(np.int8) for code, name in enumerate(names, start=1)
        }
        return columns | {EVENT: _as_column(cause, [NO_EVENT, *names]), LOST: is_lost}


def _expand(spells: TreatmentSpells, interval: int) -> tuple[Array, PeriodDays]:
    """Return the number of each period, and its days."""
    n_periods = spells.n_periods
    first_rows = np.cumsum(n_periods) - n_periods
    number = np.arange(n_periods.sum())
    number += (spells.first_period - first_rows).repeat(n_periods)

    # Period k of a spell begins (k - first_period) intervals after the spell does.
    day_of_period_0 = spells.first_day - spells.first_period * interval
    first_day = day_of_period_0.astype(np.int32).repeat(n_periods)
    first_day += number.astype(np.int32) * interval
    last_known_day = first_day - 1
    last_known_day[first_rows[spells.is_change]] += 1
    person = spells.person.astype(np.int32).repeat(n_periods)
    return number, PeriodDays(person, first_day, last_known_day)


def _look_up(values: DayValues, periods: PeriodDays) -> Array:
    def of_rows(rows: slice) -> Array:
        return values.at(PeriodDays(*(column[rows] for column in vars(periods).values())))

    column = np.empty(len(periods.person), dtype=of_rows(slice(0)).dtype)
    for rows in chunks(len(column), _PERIODS_IN_CHUNK):
        column[rows] = of_rows(rows)
    return column


def _as_column(values: Array, labels: list[Hashable] | None) -> Any:
    if labels is None:
        return values
    return pd.Categorical.from_codes(values, pd.Index(labels, tupleize_cols=False))
