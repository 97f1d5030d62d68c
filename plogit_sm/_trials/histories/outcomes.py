"""Reads a trial's rows into whole histories: who, when, which treatment, and how each ends."""

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import is_missing
from ..._data.columns.dates import in_zone, zone_of
from ..._messages.checks import check_totals, note_count
from ..._messages.formatting import Affected
from ..._types import Namespace
from .calendar import as_dates
from .history import History
from .padding import LossColumns, marked_lost
from .periods import Periods, cut_into_periods
from .rows import RowOutcomes
from .source import TrialSource
from .timeline import Timeline
from .treatment import (
    TREATED,
    PriorTreatment,
    Spells,
    TreatmentColumns,
    TreatmentLevels,
    read_prior,
    resolve_instants,
    spells_from_time,
    spells_of_column,
)


def check_endings(
    source: TrialSource,
    timeline: Timeline,
    outcomes: RowOutcomes,
    *,
    status: str,
    losses: LossColumns,
    study_end: float,
) -> None:
    """Check each row's outcome, which only a person's last row may have or leave blank."""
    people = timeline.people
    last = people.is_last(len(source.rows))
    after_event = (outcomes.cause > 0) & ~last
    if after_event.any():
        raise ValueError(
            f"There are rows after the event for {people.describe(after_event)}. Mark the event on a "
            "person's last row only, and remove what follows it."
        )
    index = source.frame.index
    _refuse_blanks(
        Affected.rows(index, outcomes.blank & ~last),
        status,
        "where follow-up goes on. Rows before follow-up can stay as history: leave them out with "
        "a subset= on the time.",
    )
    at_the_end = timeline.end >= study_end - timeline.slack
    if outcomes.blank.any() and losses.statuses and None not in losses.statuses:
        # Nobody is marked as lost when the study simply ends.
        unmarked = outcomes.blank & ~marked_lost(source, losses) & ~at_the_end
        why = "which IPCW's status does not mark as a loss. Mark it, if it is one."
        _refuse_blanks(Affected.rows(index, unmarked), status, why)
    event_free = source.in_follow_up & ~outcomes.blank & (outcomes.cause == 0)
    flags = [event_free, at_the_end & event_free, at_the_end & (outcomes.cause > 0)]
    blank = Affected.rows(index, outcomes.blank)
    check_totals(_require_survivors, (blank, [rows.any() for rows in flags]), status)
    note_count(
        blank.count,
        ("person", "people"),
        f"{status!r} is blank in the last row of {{}}, who are taken to be lost before that "
        "period's outcome.",
    )


def _require_survivors(totals: tuple[Affected, list[bool]], status: str) -> None:
    blank, (event_free, event_free_at_the_end, event_at_the_end) = totals
    if not event_free or (event_at_the_end and not event_free_at_the_end):
        _refuse_blanks(blank, status, "and nobody is left at the end without an event.")


def _refuse_blanks(rows: Affected, status: str, why: str) -> None:
    if rows:
        raise ValueError(
            f"{status!r} is missing in {rows}, {why} If a blank means that the person was "
            "followed and had no event, fill it in with .fillna(0)."
        )


def read_history(
    source: TrialSource,
    timeline: Timeline,
    columns: TreatmentColumns,
    levels: TreatmentLevels,
    outcomes: RowOutcomes,
    *,
    most: int | None,
    study_end: float,
    namespace: Namespace,
) -> History:
    """Cut people's histories into periods, of which at ``most`` this many are follow-up."""
    spells, prior = _read_treatment(source, timeline, columns, levels)
    has_event = timeline.people.totals(1.0 * outcomes.cause) > 0
    spells = resolve_instants(spells, timeline, has_event, columns.ties)
    periods, treatment = cut_into_periods(
        source,
        timeline,
        spells,
        levels=levels,
        prior=prior,
        outcomes=outcomes,
        most=most,
        study_end=study_end,
    )
    if columns.since is not None:
        periods.derived_columns[TREATED] = treatment.taken.astype(np.int64)
    return History(periods, treatment, namespace)


def _read_treatment(
    source: TrialSource, timeline: Timeline, columns: TreatmentColumns, levels: TreatmentLevels
) -> tuple[Spells, PriorTreatment]:
    people = timeline.people
    first_rows = people.at_baseline(np.arange(len(source.rows)))
    if columns.since is None:
        spells = spells_of_column(source, levels, timeline)
        prior = read_prior(columns.prior, columns.prior_column, source, levels, first_rows)
        return spells, prior

    label = f"treated_from {columns.since!r}"
    series = source.get_column(columns.since)
    codes = np.where(is_missing(series), -1, series.factorize()[0])
    people.require_constant(label, codes, "It is one time a person: repeat it in each row.")
    since = timeline.times_of(label, series)
    spells = spells_from_time(since, timeline)
    stated = read_prior(columns.prior, columns.prior_column, source, levels, first_rows)
    before_entry = (since < timeline.begin - timeline.slack)[first_rows]
    code = np.where(before_entry, 1, stated.code).astype(np.int8)
    return spells, PriorTreatment(code, guessed=np.zeros(len(code), dtype=bool))


def starts_differ(periods: Periods, timeline: Timeline, name: str) -> bool:
    """Whether the start column fails to give some period's boundary, as a number or a date."""
    starts = periods.start_times(slice(None))
    if periods.calendar is None:
        return bool((starts != timeline.recorded[0][periods.row]).any())
    is_object = periods.source.get_column(name).dtype == object
    return is_object or bool(_within_row(starts, periods, timeline).any())


def restate_starts(periods: Periods, timeline: Timeline, name: str) -> None:
    """Let the start column hold the time of each period's boundary, and not that of its row."""
    starts = periods.start_times(slice(None))
    if periods.calendar is None:
        periods.derived_columns[name] = starts
        return
    series = periods.source.get_column(name)
    within_row = _within_row(starts, periods, timeline)
    dates = as_dates(series)[periods.row]
    dates[within_row] = periods.calendar.to_dates(starts[within_row])
    periods.derived_columns[name] = in_zone(dates, zone_of(series))
    if isinstance(series.dtype, pd.PeriodDtype):
        periods.derived_columns[name] = pd.PeriodIndex(dates, dtype=series.dtype).array


def _within_row(starts: Array, periods: Periods, timeline: Timeline) -> Array:
    return np.abs(starts - timeline.begin[periods.row]) > timeline.slack
