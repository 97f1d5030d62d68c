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

# About this many periods are made at a time, so that only the result needs much memory.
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
    treatment_type : CategoricalDtype or None
        The treatment's levels, or None if it is 0 or 1.
    covariates : dict of DayValues
    """

    request: RecordsRequest
    people_columns: dict[Hashable, pd.Series]
    endings: Endings
    spells: TreatmentSpells
    treatment_type: pd.CategoricalDtype | None
    covariates: dict[str, DayValues]

    def without_rows(self) -> "CompactPeriods":
        return replace(self, spells=self.spells.take(np.arange(0)))

    def to_frame(self, attrs: dict[Hashable, Any]) -> pd.DataFrame:
        request = self.request
        spells = self.spells
        columns = self._columns_by_day()
        if request.treatment is not None:
            treatments = {request.treatment.name: spells.taken, PRIOR_TREATMENT: spells.prior}
            for name, codes in treatments.items():
                columns[name] = _as_column(codes.repeat(spells.n_periods), self.treatment_type)
        columns |= self._outcome_columns(spells.n_periods.sum())
        n_periods = np.bincount(spells.person, spells.n_periods, len(self.endings.cause))
        for label, series in self.people_columns.items():
            with working(f"copying {label}"):
                repeated = series.array.repeat(n_periods.astype(np.int64))
                columns[label] = pd.Series(repeated, dtype=series.dtype, copy=False)

        order = dict.fromkeys([*request.made_columns, *self.people_columns])
        frame = pd.DataFrame({name: columns[name] for name in order}, copy=False)
        frame.attrs = attrs
        return frame

    @working("looking up the covariates")
    def _columns_by_day(self) -> dict[Hashable, Any]:
        """Make the periods' numbers, dates and covariates, a few people at a time."""
        first_rows = np.append(0, np.cumsum(self.spells.n_periods))
        n_rows = first_rows[-1]
        types = {name: values.dtype for name, values in self._values_in(slice(0)).items()}
        columns = {name: np.empty(n_rows, dtype) for name, dtype in types.items()}
        n_spells = len(self.spells.person)
        spells_in_chunk = max(_PERIODS_IN_CHUNK * n_spells // max(n_rows, 1), 1)
        for chunk in chunks(n_spells, spells_in_chunk):
            rows = slice(first_rows[chunk.start], first_rows[chunk.stop])
            for name, values in self._values_in(chunk).items():
                columns[name][rows] = values
        categories = {name: values.categories for name, values in self.covariates.items()}
        return {name: _as_column(values, categories.get(name)) for name, values in columns.items()}

    def _values_in(self, chunk: slice) -> dict[str, Array]:
        number, periods = _expand(self.spells.take(chunk), self.request.interval)
        covariates = {name: values.at(periods) for name, values in self.covariates.items()}
        return {PERIOD: number, DATE: dates_of(periods.first_day), **covariates}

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
            name: (cause == code).view(np.int8) for code, name in enumerate(names, start=1)
        }
        return columns | {
            EVENT: pd.Categorical.from_codes(cause, pd.Index([NO_EVENT, *names])),
            LOST: is_lost,
        }


def _expand(spells: TreatmentSpells, interval: int) -> tuple[Array, PeriodDays]:
    """Return the number of each period, and its days."""
    n_periods = spells.n_periods
    first_rows = np.cumsum(n_periods) - n_periods
    place_in_spell = np.arange(n_periods.sum()) - first_rows.repeat(n_periods)
    number = spells.first_period.repeat(n_periods) + place_in_spell
    first_day = spells.first_day.repeat(n_periods) + place_in_spell * interval
    last_known_day = first_day - 1
    last_known_day[first_rows[spells.is_change]] += 1
    return number, PeriodDays(spells.person.repeat(n_periods), first_day, last_known_day)


def _as_column(values: Array, categories: pd.CategoricalDtype | None) -> Any:
    return values if categories is None else pd.Categorical.from_codes(values, dtype=categories)
