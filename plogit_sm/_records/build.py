"""Drives the steps from the tables to the person-periods, in memory or on Dask.

There are two passes, besides any that Dask needs to bring people together. The first surveys the
people and the labels, which fixes the calendar. The second refuses an impossible size, and then
reads the records and raises any error about them. On Dask, the rows themselves are made only when
the result is computed.
"""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.dates import Zone
from .._data.columns.levels import ObservedLevels
from .._messages.checks import collect_notes, note, require_any
from .._partitions.tables import partition_tables
from .._progress import working
from .._sums import First, Range
from .._trials.histories.origin import describe_origin
from .._trials.histories.periods import MAX_PERIODS
from .._types import Data
from ..exceptions import DataWarning
from .day_values import DayValues, LastValue
from .days import StudyCalendar, format_day, read_day
from .events import Endings
from .frame import CompactPeriods
from .ids import PersonFinder, shuffle_keys
from .labels import checked_levels, observed_labels
from .people import PEOPLE, StudyPeople
from .request import PEOPLE_TABLE, RecordsRequest, Variable
from .rules import SupplyRule
from .spells import cut_follow_up
from .supply import UNTREATED
from .tables import DatedRecords, column_of

_NEVER_TREATED = LastValue(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int16), UNTREATED)


@working("Making person-periods")
def make_person_periods(tables: list[Data], request: RecordsRequest) -> Any:
    """Return a pandas frame, or a Dask frame if any table is one. The people come first."""
    with collect_notes() as notes:
        _warn_of_treatment_in_covariates(request)
        partitions = partition_tables(tables, partial(_shuffle_keys, request))
        # Nothing is kept between passes, or the result could not outlive a cluster.
        studies = partitions.map(_StudyTables.of, request)
        survey = studies.sum(_StudyTables.survey)
        calendar = _choose_calendar(request, survey)
        levels = _all_levels(request, survey)
        compact = studies.map(_StudyTables.to_periods, calendar, levels)
        blank = compact.sum(_blank_frame).value
    attrs = describe_origin(request.interval, list(dict.fromkeys(notes)))
    blank.attrs = attrs
    return compact.map(CompactPeriods.to_frame, attrs).to_frame(blank)


def _shuffle_keys(request: RecordsRequest, table: int, frame: pd.DataFrame) -> Array:
    return shuffle_keys(column_of(frame, request.ids, request.table_name(table)))


def _blank_frame(compact: CompactPeriods) -> First[pd.DataFrame]:
    return First(compact.without_rows().to_frame({}))


def _warn_of_treatment_in_covariates(request: RecordsRequest) -> None:
    treatment = request.treatment
    for covariate in request.covariates:
        if treatment is not None and covariate.records == treatment.records:
            note(
                f"The covariate {covariate.name!r} reads the same records as the treatment. In a "
                "period that begins with a change of treatment it includes that very record, so it "
                "must not decide eligibility or be adjusted for. For earlier treatment, use a "
                f"trial's history terms, such as cumulative({treatment.name}).",
                DataWarning,
            )


@dataclass(frozen=True)
class _RecordsSurvey:
    """What must be known of everyone, before anyone's periods can be made.

    Attributes
    ----------
    entries, exits : Range
        The days of entry and of exit.
    zone : First
        The time zone of the dates of entry.
    levels : dict
        For each variable that has labels and not numbers, the labels that occur.
    """

    entries: Range
    exits: Range
    zone: First[Zone | None]
    levels: dict[str, ObservedLevels]


def _all_levels(request: RecordsRequest, survey: _RecordsSurvey) -> dict[str, list[Hashable]]:
    return {
        variable.name: checked_levels(survey.levels[variable.name], *_labels_in(request, variable))
        for variable in request.variables
        if variable.name in survey.levels
    }


def _labels_in(request: RecordsRequest, variable: Variable) -> tuple[str, bool]:
    """Name a variable's column of labels for messages, and say whether they are drugs."""
    label = f"In {request.table_name(variable.table)}, {variable.rule.label_column!r}"
    return label, isinstance(variable.rule, SupplyRule)


def _choose_calendar(request: RecordsRequest, survey: _RecordsSurvey) -> StudyCalendar:
    if survey.entries.lowest is None:
        raise ValueError("people has no rows.")
    zone = survey.zone.value
    origin = int(survey.entries.lowest)
    if request.origin is not None:
        origin = read_day("origin", request.origin, zone)
    end = int(survey.exits.highest)
    if request.end is not None:
        end = read_day("end", request.end, zone)
    elif end > read_day("today", datetime.date.today(), None):
        # A date such as 9999-12-31 stands for no exit, as a missing one does.
        raise ValueError(
            "Some people have no date of exit, or one that is yet to come. Pass end=, the last day "
            "for which the records are complete."
        )
    if end < origin:
        raise ValueError(f"end, {format_day(end)}, is before origin, {format_day(origin)}.")
    return StudyCalendar(origin, end, request.interval)


@dataclass(frozen=True)
class _StudyTables:
    """Some people, with their rows of every table. The people's own table is the first."""

    request: RecordsRequest
    people: StudyPeople
    tables: list[pd.DataFrame]

    @classmethod
    def of(cls, tables: list[pd.DataFrame], request: RecordsRequest) -> "_StudyTables":
        people = StudyPeople.read(
            tables[PEOPLE_TABLE], ids=request.ids, entry=request.entry, exit=request.exit
        )
        return cls(request, people, [people.frame, *tables[1:]])

    def survey(self) -> _RecordsSurvey:
        levels = {variable.name: self._labels_of(variable) for variable in self.request.variables}
        return _RecordsSurvey(
            entries=Range.of(self.people.entry),
            exits=Range.of(self.people.exit),
            zone=First(self.people.zone),
            levels={name: labels for name, labels in levels.items() if labels is not None},
        )

    def _labels_of(self, variable: Variable) -> ObservedLevels | None:
        """Return the labels that a variable reads, or None if it reads only measured numbers."""
        name = variable.rule.label_column
        if name is None:
            return None
        table = self.request.table_name(variable.table)
        frame = self.tables[variable.table]
        series = column_of(frame, name, table)
        label, are_drugs = _labels_in(self.request, variable)
        if are_drugs or series.dtype.kind not in "fiub":
            ids = column_of(frame, self.request.ids, table)
            series = series[PersonFinder(self.people.ids).is_known(ids, table)]
            return observed_labels(series, label, are_drugs)
        return None

    def to_periods(
        self, calendar: StudyCalendar, levels: dict[str, list[Hashable]]
    ) -> CompactPeriods:
        request = self.request
        people = self.people
        _refuse_too_many_periods(people, calendar)
        copied = [request.ids, *request.copied_columns(list(people.frame.columns))]
        finder = PersonFinder(people.ids)

        @cache
        def read_records(table: int, date: str) -> DatedRecords:
            if table == PEOPLE_TABLE:
                return people.dated_records(date)
            name = request.table_name(table)
            with working(f"reading {name}"):
                return DatedRecords.read(
                    self.tables[table],
                    name,
                    ids=request.ids,
                    date=date,
                    finder=finder,
                    zone=people.zone,
                )

        events = [(event, read_records(*event.records)) for event in request.events]
        endings = Endings.of(people, events, calendar.end)

        def day_values(variable: Variable) -> DayValues:
            records = read_records(*variable.records).up_to(endings.last_day)
            return variable.rule.apply(records, len(people), levels.get(variable.name))

        treatment = _NEVER_TREATED
        if request.treatment is not None:
            treatment = cast(LastValue, day_values(request.treatment))
        covariates = {covariate.name: day_values(covariate) for covariate in request.covariates}
        spells = cut_follow_up(people.entry, endings, treatment, calendar, request.ties)
        require_any(
            len(spells.person),
            f"Nobody is followed in a period of {calendar.interval:,} days that is over by "
            f"{format_day(calendar.end)}. Check entry=, exit=, end= and interval=.",
        )
        return CompactPeriods(
            request=request,
            people_columns={name: column_of(people.frame, name, PEOPLE) for name in copied},
            endings=endings,
            spells=spells,
            treatment_type=treatment.categories,
            covariates=covariates,
        )


def _refuse_too_many_periods(people: StudyPeople, calendar: StudyCalendar) -> None:
    stop = np.minimum(calendar.first_period(people.exit + 1), calendar.n_complete)
    n_periods = (stop - calendar.first_period(people.entry)).clip(min=0).sum()
    if n_periods > MAX_PERIODS:
        raise ValueError(
            f"The people are observed for {n_periods:,} periods of {calendar.interval:,} days in "
            f"all, from {format_day(people.entry.min())} to {format_day(calendar.end)}; the limit "
            f"is {MAX_PERIODS:,}. Check those dates. Otherwise pass a longer interval=, move the "
            "early dates of entry up to the start of your washout, or give people as a Dask frame."
        )
