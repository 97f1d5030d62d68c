"""Reads a trial's rows into whole histories: who, when, which treatment, and how each ends."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import is_missing
from .._data.messages import counted, rows_text
from .._data.reading import Options
from .._data.zones import in_zone, zone_of
from .._engine.arrays import Array
from .._types import Namespace
from .calendar import as_dates
from .history import History
from .padding import LossColumns, marked_lost
from .periods import Periods, cut_into_periods
from .rows import Outcomes, read_outcomes
from .source import TrialSource
from .timeline import Clocks, Timeline
from .treatment import (
    TREATED,
    Levels,
    Prior,
    Spells,
    read_prior,
    resolve_instants,
    spells_from_time,
    spells_of_column,
)


@dataclass(frozen=True)
class TreatmentColumns:
    """The column of the treatment, or else of the time ``since`` which it is taken.

    ``prior`` is the argument ``prior_treatment``, and ``prior_column`` any column that it names.
    """

    name: str
    since: str | None
    prior: Hashable
    prior_column: str | None
    ties: str | None


def read_endings(
    source: TrialSource, timeline: Timeline, status: str, losses: LossColumns, options: Options
) -> Outcomes:
    """Read each row's outcome, which only a person's last row may have or leave blank."""
    outcomes = read_outcomes(source, status, options)
    people = timeline.people
    last = people.is_last(len(source.rows))
    after_event = (outcomes.cause > 0) & ~last
    if across.anywhere(after_event):
        raise ValueError(
            f"There are rows after the event for {people.name(after_event)}. Mark the event on a "
            "person's last row only, and remove what follows it."
        )
    if not across.anywhere(outcomes.blank):
        return outcomes

    def refuse(rows: Array, why: str) -> None:
        if across.anywhere(rows):
            where = rows_text(source.frame.index, rows)
            raise ValueError(
                f"{status!r} is missing in {where}, {why} If a blank means that the person was "
                "followed and had no event, fill it in with .fillna(0)."
            )

    refuse(
        outcomes.blank & ~last,
        "where follow-up goes on. Rows before follow-up can stay as history: leave them out with "
        "a subset= on the time.",
    )
    if losses.statuses and None not in losses.statuses:
        unmarked = outcomes.blank & ~marked_lost(source, losses)
        # Nobody is marked as lost when the study simply ends.
        unmarked &= timeline.end < across.highest(timeline.end) - timeline.slack
        refuse(unmarked, "which IPCW's status does not mark as a loss. Mark it, if it is one.")
    at_the_end = timeline.end >= across.highest(timeline.end) - timeline.slack
    event_free = source.selected & ~outcomes.blank & (outcomes.cause == 0)
    only_events = not across.anywhere(event_free) or (
        across.anywhere(at_the_end & (outcomes.cause > 0))
        and not across.anywhere(at_the_end & event_free)
    )
    refuse(outcomes.blank & only_events, "and nobody is left at the end without an event.")
    source.notes.append(
        f"{status!r} is blank in the last row of "
        f"{counted(across.count(outcomes.blank), 'person', 'people')}, who are taken to be lost "
        "before that period's outcome."
    )
    return outcomes


def read_history(
    source: TrialSource,
    timeline: Timeline,
    clocks: Clocks,
    columns: TreatmentColumns,
    outcomes: Outcomes,
    *,
    most: int | None,
    namespace: Namespace,
) -> History:
    """Cut everyone's history into periods, of which at ``most`` this many are follow-up."""
    levels, spells, prior = _read_treatment(source, timeline, columns)
    has_event = timeline.people.totals(1.0 * outcomes.cause) > 0
    spells = resolve_instants(spells, timeline, has_event, columns.ties, source.notes)
    periods, treatment = cut_into_periods(
        source, timeline, spells, levels=levels, prior=prior, outcomes=outcomes, most=most
    )
    if columns.since is not None:
        periods.made[TREATED] = treatment.taken.astype(np.int64)
    if clocks.start is not None:
        _restate_starts(periods, timeline, clocks.start)
    return History(periods, treatment, namespace)


def _read_treatment(
    source: TrialSource, timeline: Timeline, columns: TreatmentColumns
) -> tuple[Levels, Spells, Prior]:
    people = timeline.people
    first_rows = people.at_baseline(np.arange(len(source.rows)))
    if columns.since is None:
        levels, spells = spells_of_column(source, columns.name, timeline)
        prior = read_prior(columns.prior, columns.prior_column, source, levels, first_rows)
        return levels, spells, prior

    label = f"treated_from {columns.since!r}"
    series = source.require(columns.since)
    codes = np.where(is_missing(series), -1, series.factorize()[0])
    people.require_constant(label, codes, "It is one time a person: repeat it in each row.")
    since = timeline.times_of(label, series)
    levels, spells = spells_from_time(since, timeline)
    stated = read_prior(columns.prior, columns.prior_column, source, levels, first_rows)
    before_entry = (since < timeline.begin - timeline.slack)[first_rows]
    code = np.where(before_entry, 1, stated.code).astype(np.int8)
    return levels, spells, Prior(code, guessed=np.zeros(len(code), dtype=bool))


def _restate_starts(periods: Periods, timeline: Timeline, name: str) -> None:
    """Let the start column hold the time of each period's boundary, and not that of its row."""
    starts = periods.starts(slice(None))
    series = periods.source.require(name)
    if periods.calendar is None:
        if across.anywhere(starts != timeline.recorded[0][periods.row]):
            periods.made[name] = starts
        return
    within_row = np.abs(starts - timeline.begin[periods.row]) > timeline.slack
    if across.anywhere(within_row) or series.dtype == object:
        dates = as_dates(series)[periods.row]
        dates[within_row] = periods.calendar.dates(starts[within_row])
        periods.made[name] = in_zone(dates, zone_of(series))
        if isinstance(series.dtype, pd.PeriodDtype):
            periods.made[name] = pd.PeriodIndex(dates, dtype=series.dtype).array
