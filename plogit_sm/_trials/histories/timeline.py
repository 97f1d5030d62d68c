"""Reads when each row begins and ends, and refuses rows that do not join up into histories."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import as_finite_floats, clean_column, is_missing
from ..._data.columns.dates import zone_of
from ..._data.columns.file_quirks import has_under_64_bits
from ..._data.follow_up.durations import has_fractional_days, positive_duration, timedeltas_in_days
from ..._data.follow_up.grid import DECIMAL_YEAR_NOISE, is_whole
from ..._data.follow_up.people import People, identify_people
from ..._data.source import DataSource
from ..._messages.checks import Diagnostic, check_totals, note, warn
from ..._messages.formatting import Affected, format_count, format_value
from ..._sums import First, Range
from ..._types import Duration
from ...exceptions import DataWarning
from .calendar import ABOUT_ONE_PERIOD, Calendar, DatedRows, as_dates, holds_dates


@dataclass(frozen=True)
class TimeColumns:
    """The columns that say whose a row is and when, and the ``interval`` as it was given.

    Dates are read by the ``calendar``, and the ``exact`` timedeltas are not rounded to days.
    """

    ids: str | None
    start: str | None
    stop: str | None
    interval: Duration | None
    calendar: Calendar | None = None
    exact: frozenset[str] = frozenset()

    def times(self, label: str, series: pd.Series) -> Array:
        return _read_times(label, series, self.calendar, series.name in self.exact)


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
    clocks : Clocks
        How the data became times.
    """

    people: People
    order: Array
    begin: Array
    end: Array
    recorded: tuple[Array, Array]
    width: float
    slack: float
    clocks: TimeColumns

    @property
    def calendar(self) -> Calendar | None:
        return self.clocks.calendar

    @property
    def unit(self) -> str | None:
        return None if self.calendar is None else self.calendar.unit

    def times_of(self, label: str, series: pd.Series) -> Array:
        """Read another time for each row, such as that of surgery; infinite if it is missing."""
        known = ~is_missing(series)
        if series.dtype.kind == "f":
            known &= series.to_numpy(float, na_value=np.nan) != np.inf
        times = np.full(len(series), np.inf)
        if known.any():
            times[known] = self.clocks.times(label, series[known])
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
    if known.any():
        key[known] = _read_times(label, series[known], calendar)
    return key


@dataclass(frozen=True)
class RowTimeSums:
    """Whether any time of follow-up is ``fractional``, and the sizes of all the times."""

    fractional: bool
    sizes: Range


@dataclass(frozen=True)
class RowTimes:
    """Each row's ``begin`` and ``end``, as the data have them."""

    begin: Array
    end: Array

    @classmethod
    def read(cls, source: DataSource, clocks: TimeColumns) -> "RowTimes":
        labels = None if clocks.ids is None else source.get_column(clocks.ids)
        if clocks.start is None and labels is not None and labels.duplicated().any():
            raise ValueError(
                f"There are several rows for some {clocks.ids!r}. Pass start= to order them."
            )
        begin = np.zeros(len(source.rows))
        if clocks.start is not None:
            begin = clocks.times(f"start {clocks.start!r}", source.get_column(clocks.start))
        if clocks.stop is None:
            return cls(begin, begin + (positive_duration("interval", clocks.interval) or 1.0))
        return cls(begin, clocks.times(f"stop {clocks.stop!r}", source.get_column(clocks.stop)))

    def sums(self, followed: Array) -> RowTimeSums:
        whole = is_whole(np.abs(self.begin[followed])) and is_whole(np.abs(self.end[followed]))
        return RowTimeSums(not whole, Range.of(np.maximum(np.abs(self.begin), np.abs(self.end))))


def read_timeline(
    source: DataSource, clocks: TimeColumns, times: RowTimes, totals: RowTimeSums, followed: Array
) -> Timeline:
    """Place the rows in time. Those that are not ``followed`` are only history."""
    labels = None if clocks.ids is None else source.get_column(clocks.ids)
    calendar = clocks.calendar
    width = positive_duration("interval", clocks.interval) or 1.0
    begin = times.begin
    end = times.end
    whole = not totals.fractional
    slack = 1e-9 * width + _relative_noise(source, clocks, whole) * float(totals.sizes.highest)
    # A row of no length comes before another that begins at the same time.
    key = begin - slack * (end - begin <= slack)
    people = identify_people(labels, key, source.frame.index)
    order = np.lexsort([key, people.broadcast_to_rows(np.arange(len(people)))])
    timeline = Timeline(people, order, begin, end, (begin, end), width, slack, clocks)

    if calendar is not None and clocks.stop is None and clocks.interval is None:
        timeline.begin = np.floor(begin + slack)
        timeline.end = timeline.begin + 1
        if people.previous_row is not None:
            # Months differ in length, so a row lasts until the next one's date.
            continues = people.previous_row >= 0
            end[people.previous_row[continues]] = begin[continues]
    elif not whole and clocks.interval is None and (calendar is None or calendar.unit == "day"):
        raise ValueError(
            "The times are not whole numbers, so a trial needs the length of a period. Pass "
            "interval=, in their units."
        )
    _check_joins(timeline, clocks, followed)
    return timeline


def part_day_columns(source: DataSource, names: list[str]) -> set[str]:
    """Pick the columns of timedeltas that daylight saving does not make whole days."""
    known = {name: clean_column(source.get_column(name).dropna()) for name in names}
    return {
        name
        for name, column in known.items()
        if column.dtype.kind == "m" and has_fractional_days(column)
    }


def dated_rows(source: DataSource, clocks: TimeColumns) -> DatedRows:
    assert clocks.start is not None
    series = source.get_column(clocks.start)
    _require_dates(f"start {clocks.start!r}", series, True)
    starts = as_dates(series)
    stops = None
    if clocks.stop is not None and holds_dates(source.get_column(clocks.stop)):
        stops = as_dates(source.get_column(clocks.stop), zone_of(series))
    if clocks.ids is None or clocks.interval is not None:
        return DatedRows(starts, stops, starts[:0], starts[:0])
    previous = np.asarray(
        identify_people(source.get_column(clocks.ids), starts, series.index).previous_row
    )
    return DatedRows(starts, stops, starts[previous[previous >= 0]], starts[previous >= 0])


def anchored(unit: Calendar, first_date: np.datetime64, zone: Any) -> Calendar:
    """Count a calendar's time from the day, or the month, of the first date."""
    first_day = np.array([first_date.astype("datetime64[D]")], dtype="datetime64[s]")
    origin = unit.to_times(first_day)[0]
    return replace(unit, origin=np.floor(origin) if unit.in_months else origin, zone=zone)


def _require_dates(label: str, series: pd.Series, expected: bool) -> None:
    if holds_dates(series) != expected:
        kinds = "no dates, but start does" if expected else "dates, but start does not"
        raise ValueError(
            f"{label} holds {kinds}. Give start, stop and treated_from all as dates, or all as "
            "numbers."
        )


def _read_times(
    label: str, series: pd.Series, calendar: Calendar | None, exact: bool = False
) -> Array:
    _require_dates(label, series, calendar is not None)
    if calendar is not None:
        return calendar.to_times(as_dates(series, calendar.zone))
    column = clean_column(series)
    if column.dtype.kind == "m":
        return timedeltas_in_days(column, exact)
    if column.dtype == bool:
        raise ValueError(f"{label} is boolean, but must be a time.")
    if isinstance(column, pd.Categorical):
        like_dates = column.categories.astype(str).str.match(r"\d+[-/]\d+|\d{4}Q\d")
        if len(like_dates) and like_dates.all():
            raise ValueError(
                f"{label} holds dates as text, such as {column.categories[0]!r}. Convert it with "
                "pd.to_datetime."
            )
    return as_finite_floats(label, column, series.index)


def _relative_noise(source: DataSource, clocks: TimeColumns, whole: bool) -> float:
    if whole:
        return 2e-12
    names = [name for name in (clocks.start, clocks.stop) if name is not None]
    return (
        1e-6
        if any(has_under_64_bits(source.get_column(name)) for name in names)
        else DECIMAL_YEAR_NOISE
    )


def _check_joins(timeline: Timeline, clocks: TimeColumns, followed: Array) -> None:
    people = timeline.people
    backwards = followed & (timeline.end < timeline.begin - timeline.slack)
    if backwards.any():
        raise ValueError(
            f"A row ends before it starts for {people.describe(backwards)}: stop {clocks.stop!r} is "
            f"less than {'0' if clocks.start is None else repr(clocks.start)}. Correct those times."
        )
    if people.previous_row is None:
        return
    continues = people.previous_row >= 0
    in_follow_up = continues & followed[people.previous_row]
    pause = timeline.begin - timeline.end[people.previous_row]
    overlaps = in_follow_up & (pause < -timeline.slack)
    if overlaps.any():
        raise ValueError(
            f"Rows overlap in time for {people.describe(overlaps)}. Start each row at the end of the "
            f"one before.{_default_length(clocks)}"
        )
    gaps = continues & (pause > timeline.slack)
    if (gaps & in_follow_up).any():
        raise ValueError(
            f"There are gaps between the rows of {people.describe(gaps & in_follow_up)}. "
            + _remedy_for_gaps(timeline, clocks, gaps & in_follow_up)
        )
    check_totals(_gaps_in_history, (np.count_nonzero(gaps), people.affected(gaps)))


def _gaps_in_history(totals: tuple[int, Affected]) -> Iterator[Diagnostic]:
    n_gaps, people = totals
    if n_gaps:
        found = (
            f"The history that subset leaves out has {format_count(n_gaps, 'gap')}, through which the "
            "row before is taken to hold."
        )
        warn(f"{found} See {people}.", DataWarning)
        yield found, None


def _default_length(clocks: TimeColumns) -> str:
    return " Without stop=, a row lasts one interval=." if clocks.stop is None else ""


def _remedy_for_gaps(timeline: Timeline, clocks: TimeColumns, gaps: Array) -> str:
    """Recognise the ways of writing time that only look like gaps."""
    begin, end = timeline.recorded
    previous = np.asarray(timeline.people.previous_row)
    steps = (begin - begin[previous])[previous >= 0]
    if timeline.calendar is None:
        for form, pattern, months in (
            ("YYYYMM", "%Y%m", begin),
            ("YYYYMMDD", "%Y%m%d", begin // 100),
        ):
            in_range = (months > 190_000) & (months < 220_000)
            if (in_range & (months % 100 >= 1) & (months % 100 <= 12)).all():
                digits = f"data[{clocks.start!r}].astype(int).astype(str)"
                return (
                    f"{clocks.start!r} looks like {form} numbers, which jump at a new year. Make "
                    f'them dates, with pd.to_datetime({digits}, format="{pattern}").'
                )
    if clocks.stop is None and ((steps >= 28) & (steps <= 31)).all():
        if np.ptp(steps):
            return (
                "They look like calendar months, counted in days. Pass the months' dates as "
                "start=, without interval=, and count horizon= in months."
            )
    elif clocks.stop is not None and (gaps == (previous >= 0)).all():
        day = 1.0
        if timeline.calendar is not None:
            day = (28 if timeline.calendar.in_months else 1) ** -1 / timeline.calendar.length
        if ((begin - end[previous])[gaps] <= day + timeline.slack).all():
            return (
                f"A row covers (start, stop]. If {clocks.stop!r} is the last day or period that it "
                "includes, add one to it."
            )
    if clocks.stop is None and not np.ptp(steps):
        return f"All rows are {format_value(steps[0])} apart. Pass that as interval=."
    return (
        "A trial needs the treatment in every period. Add the missing rows, or end each history "
        f"at its first gap and weight for that loss with IPCW.{_default_length(clocks)}"
    )


@dataclass(frozen=True)
class RowLengths:
    """Shows whether rows last about one period, as calendar months do. Last ones may be shorter.

    ``inner`` is the length of the others, in periods. Some people may enter ``off_boundary``.
    """

    any_unlike_a_period: bool
    inner: Range
    off_boundary: bool
    tolerance: First[float]

    @classmethod
    def of(cls, timeline: Timeline) -> "RowLengths":
        length = (timeline.end - timeline.begin) / timeline.width
        inner = length[~timeline.people.is_last(len(length))]
        near = np.all(np.abs(inner - 1) <= ABOUT_ONE_PERIOD) and np.all(
            length <= 1 + ABOUT_ONE_PERIOD
        )
        entry = timeline.people.at_baseline(timeline.begin) / timeline.width
        off_boundary = (np.abs(entry - np.rint(entry)) > ABOUT_ONE_PERIOD).any()
        return cls(not near, Range.of(inner), off_boundary, First(timeline.slack / timeline.width))

    @property
    def are_uneven_periods(self) -> bool:
        if self.any_unlike_a_period or self.inner.lowest is None:
            return False
        return bool(self.inner.highest - self.inner.lowest > self.tolerance.value)


def even_out(timeline: Timeline, lengths: RowLengths) -> None:
    """Make each row exactly one period, so that none is skipped and none is read twice."""
    people = timeline.people
    width = timeline.width
    entry = people.at_baseline(timeline.begin) / width
    if not lengths.off_boundary:
        entry = np.rint(entry)
    position = np.empty(len(timeline.order))
    position[timeline.order] = np.arange(len(position))
    row_number = position - people.broadcast_to_rows(people.at_baseline(position))
    length = timeline.end - timeline.begin
    is_whole_period = length >= (1 - ABOUT_ONE_PERIOD) * width
    timeline.begin = (people.broadcast_to_rows(entry) + row_number) * width
    timeline.end = timeline.begin + np.where(is_whole_period, width, length)
    if timeline.calendar is None or not timeline.calendar.in_months:
        note("Each row lasts about one period, and is read as exactly one.")
