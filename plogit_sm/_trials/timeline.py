"""Reads when each row begins and ends, and refuses rows that do not join up into histories."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import clean, is_missing, numbers
from .._data.followup import People, identify, positive
from .._data.foreign import is_narrow
from .._data.grid import ROUGH, is_whole, refuse_timedelta
from .._data.messages import counted, text, warn
from .._data.source import Source
from .._data.zones import days_of, zone_of
from .._engine.arrays import Array
from .._types import Duration
from ..exceptions import DataWarning
from .calendar import (
    ABOUT_ONE_PERIOD,
    Calendar,
    as_dates,
    calendar_of_periods,
    calendar_of_rows,
    holds_dates,
)


@dataclass(frozen=True)
class Clocks:
    """The columns that say whose a row is and when, and the ``interval`` as it was given."""

    ids: str | None
    start: str | None
    stop: str | None
    interval: Duration | None


@dataclass
class Timeline:
    """Each row of the source covers ``(begin, end]``.

    Attributes
    ----------
    order : (rows,) int
        The rows, person by person and in order of time.
    begin, end : (rows,) float
    recorded : (2, rows) float
        Those two as the data have them. They differ where rows were evened out into periods.
    width : float
        The length of a period.
    slack : float
        Times that differ by less than this are equal.
    calendar : Calendar or None
        How dates became times.
    """

    people: People
    order: Array
    begin: Array
    end: Array
    recorded: tuple[Array, Array]
    width: float
    slack: float
    calendar: Calendar | None

    @property
    def unit(self) -> str | None:
        return None if self.calendar is None else self.calendar.unit

    def times_of(self, label: str, series: pd.Series) -> Array:
        """Read another time for each row, such as that of surgery; infinite if it is missing."""
        known = ~is_missing(series)
        if series.dtype.kind == "f":
            known &= series.to_numpy(float, na_value=np.nan) != np.inf
        times = np.full(len(series), np.inf)
        if across.anywhere(known):
            times[known] = _read_times(label, series[known], self.calendar)
        begin, end = self.recorded
        if begin is self.begin:
            return times
        stretch = np.ones(len(series))
        np.divide(self.end - self.begin, end - begin, out=stretch, where=end > begin)
        return self.begin + (times - begin) * stretch


def sort_key(label: str, series: pd.Series) -> Array:
    """Return numbers in the order of some times or dates, with NaN for a missing one."""
    known = ~is_missing(series)
    calendar = Calendar(1, in_months=False, zone=zone_of(series)) if holds_dates(series) else None
    key = np.full(len(series), np.nan)
    key[known] = _read_times(label, series[known], calendar)
    return key


def read_timeline(source: Source, clocks: Clocks, followed: Array) -> Timeline:
    """Place the rows in time. Those that are not ``followed`` are only history."""
    labels = None if clocks.ids is None else source.require(clocks.ids)
    if clocks.start is None and labels is not None and across.anywhere(labels.duplicated()):
        raise ValueError(
            f"There are several rows for some {clocks.ids!r}. Pass start= to order them."
        )
    if clocks.ids is None and clocks.stop is None and clocks.start is not None:
        raise ValueError("Each row would be a person, followed for one period. Pass ids= or stop=.")
    calendar = _read_calendar(source, clocks)
    width = positive("interval", clocks.interval) or 1.0
    begin = np.zeros(len(source.rows))
    if clocks.start is not None:
        begin = _read_times(f"start {clocks.start!r}", source.require(clocks.start), calendar)
    end = begin + width
    if clocks.stop is not None:
        end = _read_times(f"stop {clocks.stop!r}", source.require(clocks.stop), calendar)

    whole = across.everywhere(is_whole(np.abs(begin[followed])) and is_whole(np.abs(end[followed])))
    slack = 1e-9 * width + _relative_noise(source, clocks, whole) * _largest(begin, end)
    # A row of no length comes before another that begins at the same time.
    key = begin - slack * (end - begin <= slack)
    people = identify(labels, key, source.frame.index)
    order = np.lexsort([key, people.spread(np.arange(len(people)))])
    timeline = Timeline(people, order, begin, end, (begin, end), width, slack, calendar)

    if calendar is not None and clocks.stop is None and clocks.interval is None:
        timeline.begin = np.floor(begin + slack)
        timeline.end = timeline.begin + 1
        if people.previous is not None:
            # Months differ in length, so a row lasts until the next one's date.
            continues = people.previous >= 0
            end[people.previous[continues]] = begin[continues]
    elif not whole and clocks.interval is None and (calendar is None or calendar.unit == "day"):
        raise ValueError(
            "The times are not whole numbers, so a trial needs the length of a period. Pass "
            "interval=, in their units."
        )
    _check_joins(timeline, clocks, followed, source.notes)
    if clocks.stop is not None and _rows_are_uneven_periods(timeline):
        _even_out(timeline)
        if calendar is None or not calendar.in_months:
            source.notes.append("Each row lasts about one period, and is read as exactly one.")
    return timeline


def _read_calendar(source: Source, clocks: Clocks) -> Calendar | None:
    if clocks.start is None or not holds_dates(series := source.require(clocks.start)):
        return None
    starts = as_dates(series)
    calendar = calendar_of_periods(series.dtype)
    if calendar is None and clocks.interval is None:
        labels = None if clocks.ids is None else source.require(clocks.ids)
        stops = None
        if clocks.stop is not None and holds_dates(source.require(clocks.stop)):
            stops = as_dates(source.require(clocks.stop), zone_of(series))
        previous = identify(labels, starts, series.index).previous
        calendar = calendar_of_rows(starts, stops, previous)
    calendar = calendar or Calendar(1, in_months=False)
    refuse_timedelta("interval", clocks.interval, calendar.unit)
    first_day = across.lowest(starts).astype("datetime64[D]")
    origin = calendar.numbers(np.array([first_day], dtype="datetime64[s]"))[0]
    origin = np.floor(origin) if calendar.in_months else origin
    return replace(calendar, origin=origin, zone=zone_of(series))


def _read_times(label: str, series: pd.Series, calendar: Calendar | None) -> Array:
    if holds_dates(series) != (calendar is not None):
        kinds = "dates, but start does not" if calendar is None else "no dates, but start does"
        raise ValueError(
            f"{label} holds {kinds}. Give start, stop and treated_from all as dates, or all as "
            "numbers."
        )
    if calendar is not None:
        return calendar.numbers(as_dates(series, calendar.zone))
    column = clean(series)
    if column.dtype.kind == "m":
        return days_of(column)
    if column.dtype == bool:
        raise ValueError(f"{label} is boolean, but must be a time.")
    if isinstance(column, pd.Categorical):
        like_dates = column.categories.astype(str).str.match(r"\d+[-/]\d+|\d{4}Q\d")
        if len(like_dates) and like_dates.all():
            raise ValueError(
                f"{label} holds dates as text, such as {column.categories[0]!r}. Convert it with "
                "pd.to_datetime."
            )
    return numbers(label, column, series.index)


def _relative_noise(source: Source, clocks: Clocks, whole: bool) -> float:
    if whole:
        return 2e-12
    names = [name for name in (clocks.start, clocks.stop) if name is not None]
    return 1e-6 if any(is_narrow(source.require(name)) for name in names) else ROUGH


def _largest(begin: Array, end: Array) -> float:
    return float(across.highest(np.maximum(np.abs(begin), np.abs(end))))


def _check_joins(timeline: Timeline, clocks: Clocks, followed: Array, notes: list[str]) -> None:
    people = timeline.people
    backwards = followed & (timeline.end < timeline.begin - timeline.slack)
    if across.anywhere(backwards):
        raise ValueError(
            f"A row ends before it starts for {people.name(backwards)}: stop {clocks.stop!r} is "
            f"less than {'0' if clocks.start is None else repr(clocks.start)}. Correct those times."
        )
    if people.previous is None:
        return
    continues = people.previous >= 0
    in_follow_up = continues & followed[people.previous]
    pause = timeline.begin - timeline.end[people.previous]
    overlaps = in_follow_up & (pause < -timeline.slack)
    if across.anywhere(overlaps):
        raise ValueError(
            f"Rows overlap in time for {people.name(overlaps)}. Start each row at the end of the "
            f"one before.{_default_length(clocks)}"
        )
    gaps = continues & (pause > timeline.slack)
    if across.anywhere(gaps & in_follow_up):
        raise ValueError(
            f"There are gaps between the rows of {people.name(gaps & in_follow_up)}. "
            + _remedy_for_gaps(timeline, clocks, gaps & in_follow_up)
        )
    if n_gaps := across.count(gaps):
        notes.append(
            f"The history that subset leaves out has {counted(n_gaps, 'gap')}, through which the "
            "row before is taken to hold."
        )
        warn(f"{notes[-1]} See {people.name(gaps)}.", DataWarning)


def _default_length(clocks: Clocks) -> str:
    return " Without stop=, a row lasts one interval=." if clocks.stop is None else ""


def _remedy_for_gaps(timeline: Timeline, clocks: Clocks, gaps: Array) -> str:
    """Recognise the ways of writing time that only look like gaps."""
    begin, end = timeline.recorded
    previous = np.asarray(timeline.people.previous)
    steps = (begin - begin[previous])[previous >= 0]
    if timeline.calendar is None:
        for form, pattern, months in (
            ("YYYYMM", "%Y%m", begin),
            ("YYYYMMDD", "%Y%m%d", begin // 100),
        ):
            in_range = (months > 190_000) & (months < 220_000)
            if across.everywhere(in_range & (months % 100 >= 1) & (months % 100 <= 12)):
                digits = f"data[{clocks.start!r}].astype(int).astype(str)"
                return (
                    f"{clocks.start!r} looks like {form} numbers, which jump at a new year. Make "
                    f'them dates, with pd.to_datetime({digits}, format="{pattern}").'
                )
    if clocks.stop is None and across.everywhere((steps >= 28) & (steps <= 31)):
        if across.varies(steps):
            return (
                "They look like calendar months, counted in days. Pass the months' dates as "
                "start=, without interval=, and count horizon= in months."
            )
    elif clocks.stop is not None and across.everywhere(gaps == (previous >= 0)):
        day = 1.0
        if timeline.calendar is not None:
            day = (28 if timeline.calendar.in_months else 1) ** -1 / timeline.calendar.length
        if across.everywhere((begin - end[previous])[gaps] <= day + timeline.slack):
            return (
                f"A row covers (start, stop]. If {clocks.stop!r} is the last day or period that it "
                "includes, add one to it."
            )
    if clocks.stop is None and not across.varies(steps):
        return f"All rows are {text(across.highest(steps))} apart. Pass that as interval=."
    return (
        "A trial needs the treatment in every period. Add the missing rows, or end each history "
        f"at its first gap and weight for that loss with IPCW.{_default_length(clocks)}"
    )


def _rows_are_uneven_periods(timeline: Timeline) -> bool:
    """Whether rows last about one period, as calendar months do. Last ones may be shorter."""
    length = (timeline.end - timeline.begin) / timeline.width
    inner = length[~timeline.people.is_last(len(length))]
    near = np.all(np.abs(inner - 1) <= ABOUT_ONE_PERIOD) and np.all(length <= 1 + ABOUT_ONE_PERIOD)
    spread = across.highest(inner, 1) - across.lowest(inner, 1)
    return across.everywhere(near) and spread > timeline.slack / timeline.width


def _even_out(timeline: Timeline) -> None:
    """Make each row exactly one period, so that none is skipped and none is read twice."""
    people = timeline.people
    width = timeline.width
    entry = people.at_baseline(timeline.begin) / width
    if across.everywhere(np.abs(entry - np.rint(entry)) <= ABOUT_ONE_PERIOD):
        entry = np.rint(entry)
    position = np.empty(len(timeline.order))
    position[timeline.order] = np.arange(len(position))
    row_number = position - people.spread(people.at_baseline(position))
    length = timeline.end - timeline.begin
    is_whole_period = length >= (1 - ABOUT_ONE_PERIOD) * width
    timeline.begin = (people.spread(entry) + row_number) * width
    timeline.end = timeline.begin + np.where(is_whole_period, width, length)
