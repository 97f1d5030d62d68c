"""Puts each person's rows in order of time, and refuses rows that do not join up.

`read_timeline` makes the `Timeline`. Rows that each last about one period, as calendar months do
when they are counted in days, are recognised by `RowLengths`. `even_out` then makes each of them
exactly one period.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import is_missing
from ..._data.columns.file_quirks import has_under_64_bits
from ..._data.follow_up.grid import DECIMAL_YEAR_NOISE
from ..._data.follow_up.people import People, identify_people
from ..._messages.checks import Diagnostic, check_totals, note, warn
from ..._messages.formatting import Affected, format_count, format_value
from ..._sums import First, Range
from ...exceptions import DataWarning
from .calendar import MONTH_LENGTH_TOLERANCE, Calendar
from .source import TrialSource
from .time_columns import RowTimes, RowTimeSums, TimeColumns

# Two times are equal if they differ by less than this fraction of a period, plus a rounding error
# that is relative to the largest time and depends on how the times were stored.
_PERIOD_TOLERANCE = 1e-9
_WHOLE_NUMBER_NOISE = 2e-12
_FLOAT32_NOISE = 1e-6

_SHORTEST_MONTH = 28
_LONGEST_MONTH = 31


@dataclass
class Timeline:
    """When each row of the source begins and ends, and whose it is.

    Attributes
    ----------
    people : People
    order : (rows,) int
        The rows, person by person and in order of time.
    begin, end : (rows,) float
        Each row covers ``(begin, end]``.
    recorded : RowTimes
        The same times as the data record them. They differ if rows were made whole periods.
    width : float
        The length of a period.
    tolerance : float
        Times that differ by less than this are equal.
    columns : TimeColumns
        How the data were converted to times.
    """

    people: People
    order: Array
    begin: Array
    end: Array
    recorded: RowTimes
    width: float
    tolerance: float
    columns: TimeColumns

    @property
    def calendar(self) -> Calendar | None:
        return self.columns.calendar

    @property
    def lengths(self) -> Array:
        return self.end - self.begin

    @property
    def is_last_row(self) -> Array:
        """Mark each person's last row."""
        return self.people.is_last(len(self.order))

    def read_other_time(self, label: str, series: pd.Series) -> Array:
        """Read a further time for each row, such as that of surgery. A missing one is infinite.

        If the rows were made whole periods, the time keeps its relative place within its row.
        """
        known = ~is_missing(series)
        if series.dtype.kind == "f":
            known &= series.to_numpy(float, na_value=np.nan) != np.inf
        times = np.full(len(series), np.inf)
        if known.any():
            times[known] = self.columns.read(label, series[known])

        recorded = self.recorded
        if recorded.begin is self.begin:
            return times
        recorded_lengths = recorded.end - recorded.begin
        stretch = np.ones(len(series))
        np.divide(self.lengths, recorded_lengths, out=stretch, where=recorded_lengths > 0)
        return self.begin + (times - recorded.begin) * stretch


def read_timeline(
    source: TrialSource, columns: TimeColumns, times: RowTimes, sums: RowTimeSums
) -> Timeline:
    """Place the rows in time, given the ``sums`` of everyone's times."""
    width = columns.period_width
    noise = _relative_noise(source, columns, sums.any_fractional)
    tolerance = _PERIOD_TOLERANCE * width + noise * float(sums.magnitudes.highest)

    # A row of no length comes before another that begins at the same time.
    sort_key = times.begin - tolerance * (times.end - times.begin <= tolerance)
    ids = None if columns.ids is None else source.get_column(columns.ids)
    people = identify_people(ids, sort_key, source.frame.index)
    person = people.broadcast_to_rows(np.arange(len(people)))
    timeline = Timeline(
        people=people,
        order=np.lexsort([sort_key, person]),
        begin=times.begin,
        end=times.end,
        recorded=times,
        width=width,
        tolerance=tolerance,
        columns=columns,
    )

    calendar = columns.calendar
    in_days_or_numbers = calendar is None or calendar.unit == "day"
    if calendar is not None and columns.stop is None and columns.interval is None:
        _make_rows_calendar_units(timeline)
    elif sums.any_fractional and columns.interval is None and in_days_or_numbers:
        raise ValueError(
            "The times are not whole numbers, so a trial needs the length of a period. Pass "
            "interval=, in their units."
        )
    _check_rows_join_up(timeline, source.in_follow_up)
    return timeline


def _relative_noise(source: TrialSource, columns: TimeColumns, any_fractional: bool) -> float:
    if not any_fractional:
        return _WHOLE_NUMBER_NOISE
    names = [name for name in (columns.start, columns.stop) if name is not None]
    if any(has_under_64_bits(source.get_column(name)) for name in names):
        return _FLOAT32_NOISE
    return DECIMAL_YEAR_NOISE


def _make_rows_calendar_units(timeline: Timeline) -> None:
    """Let a row with only a start date cover the whole unit, such as the month, of that date."""
    recorded = timeline.recorded
    timeline.begin = np.floor(recorded.begin + timeline.tolerance)
    timeline.end = timeline.begin + 1
    previous_row = timeline.people.previous_row
    if previous_row is not None:
        # Months differ in length, so as recorded a row lasts until the date of the next.
        has_previous = previous_row >= 0
        recorded.end[previous_row[has_previous]] = recorded.begin[has_previous]


def _check_rows_join_up(timeline: Timeline, in_follow_up: Array) -> None:
    """Refuse overlaps and gaps during follow-up. A gap in the earlier history only warns."""
    people = timeline.people
    columns = timeline.columns
    backwards = in_follow_up & (timeline.end < timeline.begin - timeline.tolerance)
    if backwards.any():
        start = "0" if columns.start is None else repr(columns.start)
        raise ValueError(
            f"A row ends before it starts for {people.describe(backwards)}: stop {columns.stop!r} "
            f"is less than {start}. Correct those times."
        )
    if people.previous_row is None:
        return

    has_previous = people.previous_row >= 0
    continues_follow_up = has_previous & in_follow_up[people.previous_row]
    time_since_previous = timeline.begin - timeline.end[people.previous_row]
    overlaps = continues_follow_up & (time_since_previous < -timeline.tolerance)
    if overlaps.any():
        raise ValueError(
            f"Rows overlap in time for {people.describe(overlaps)}. Start each row at the end of "
            f"the one before.{_default_length_hint(columns)}"
        )

    after_gap = has_previous & (time_since_previous > timeline.tolerance)
    after_gap_in_follow_up = after_gap & continues_follow_up
    if after_gap_in_follow_up.any():
        raise ValueError(
            f"There are gaps between the rows of {people.describe(after_gap_in_follow_up)}. "
            + _remedy_for_gaps(timeline, after_gap_in_follow_up)
        )
    check_totals(
        _history_gap_diagnostics, (np.count_nonzero(after_gap), people.affected(after_gap))
    )


def _history_gap_diagnostics(totals: tuple[int, Affected]) -> Iterator[Diagnostic]:
    n_gaps, people = totals
    if n_gaps:
        message = (
            f"The history that subset leaves out has {format_count(n_gaps, 'gap')}. The values "
            "of the row before a gap are carried forward through it."
        )
        # The note is saved with the fit, so only the warning names the people.
        warn(f"{message} See {people}.", DataWarning)
        yield message, None


def _default_length_hint(columns: TimeColumns) -> str:
    return " Without stop=, a row lasts one interval=." if columns.stop is None else ""


def _remedy_for_gaps(timeline: Timeline, after_gap: Array) -> str:
    """Say what to do about gaps. Some ways of writing time only look like gaps."""
    columns = timeline.columns
    begin = timeline.recorded.begin
    previous_row = np.asarray(timeline.people.previous_row)
    spacing = (begin - begin[previous_row])[previous_row >= 0]

    if timeline.calendar is None:
        if _are_year_months(begin):
            return _remedy_for_digits(columns, "YYYYMM", "%Y%m")
        if _are_year_months(begin // 100):
            return _remedy_for_digits(columns, "YYYYMMDD", "%Y%m%d")
    if columns.stop is None:
        if not np.ptp(spacing):
            return f"All rows are {format_value(spacing[0])} apart. Pass that as interval=."
        if ((spacing >= _SHORTEST_MONTH) & (spacing <= _LONGEST_MONTH)).all():
            return (
                "They look like calendar months, counted in days. Pass the months' dates as "
                "start=, without interval=, and count horizon= in months."
            )
    elif _stop_looks_inclusive(timeline, after_gap):
        return (
            f"A row covers (start, stop]. If {columns.stop!r} is the last day or period that it "
            "includes, add one to it."
        )
    return (
        "A trial needs the treatment in every period. Add the missing rows, or end each history "
        f"at its first gap and weight for that loss with IPCW.{_default_length_hint(columns)}"
    )


def _are_year_months(numbers: Array) -> bool:
    """Whether all the numbers read as YYYYMM, in the years 1900 to 2199."""
    month = numbers % 100
    return bool(((numbers > 1900_00) & (numbers < 2200_00) & (month >= 1) & (month <= 12)).all())


def _remedy_for_digits(columns: TimeColumns, form: str, date_format: str) -> str:
    digits = f"data[{columns.start!r}].astype(int).astype(str)"
    return (
        f"{columns.start!r} looks like {form} numbers, which jump at a new year. Make them dates, "
        f'with pd.to_datetime({digits}, format="{date_format}").'
    )


def _stop_looks_inclusive(timeline: Timeline, after_gap: Array) -> bool:
    """Whether every later row begins after a gap of at most one day, or of 1 without dates."""
    previous_row = np.asarray(timeline.people.previous_row)
    if not np.array_equal(after_gap, previous_row >= 0):
        return False
    calendar = timeline.calendar
    if calendar is None:
        longest_gap = 1.0
    elif calendar.in_months:
        longest_gap = 1 / _SHORTEST_MONTH / calendar.length
    else:
        longest_gap = 1 / calendar.length
    gaps = (timeline.recorded.begin - timeline.recorded.end[previous_row])[after_gap]
    return bool((gaps <= longest_gap + timeline.tolerance).all())


@dataclass(frozen=True)
class RowLengths:
    """The sums that show whether everyone's rows last about one period, but not exactly one.

    Attributes
    ----------
    any_unlike_a_period : bool
        Whether any row is far from one period long. A person's last row may be shorter.
    inner_lengths : Range
        The lengths, in periods, of the rows other than people's last.
    any_entry_off_boundary : bool
        Whether anyone enters far from a boundary between periods.
    tolerance : First of float
        Lengths that differ by less than this many periods are equal.
    """

    any_unlike_a_period: bool
    inner_lengths: Range
    any_entry_off_boundary: bool
    tolerance: First[float]

    @classmethod
    def of(cls, timeline: Timeline) -> "RowLengths":
        lengths = timeline.lengths / timeline.width
        inner_lengths = lengths[~timeline.is_last_row]
        inner_like_a_period = np.all(np.abs(inner_lengths - 1) <= MONTH_LENGTH_TOLERANCE)
        none_much_longer = np.all(lengths <= 1 + MONTH_LENGTH_TOLERANCE)
        entry = timeline.people.at_baseline(timeline.begin) / timeline.width
        return cls(
            any_unlike_a_period=not (inner_like_a_period and none_much_longer),
            inner_lengths=Range.of(inner_lengths),
            any_entry_off_boundary=(np.abs(entry - np.rint(entry)) > MONTH_LENGTH_TOLERANCE).any(),
            tolerance=First(timeline.tolerance / timeline.width),
        )

    @property
    def are_uneven_periods(self) -> bool:
        lengths = self.inner_lengths
        if self.any_unlike_a_period or lengths.lowest is None:
            return False
        return bool(lengths.highest - lengths.lowest > self.tolerance.value)


def even_out(timeline: Timeline, row_lengths: RowLengths) -> None:
    """Make each row exactly one period, so that none is skipped and none is read twice.

    A last row that is much shorter than a period keeps its length.
    """
    people = timeline.people
    width = timeline.width
    entry = people.at_baseline(timeline.begin) / width
    if not row_lengths.any_entry_off_boundary:
        entry = np.rint(entry)
    rank = np.empty(len(timeline.order))
    rank[timeline.order] = np.arange(len(rank))
    rows_since_entry = rank - people.broadcast_to_rows(people.at_baseline(rank))

    lengths = timeline.lengths
    is_whole_period = lengths >= (1 - MONTH_LENGTH_TOLERANCE) * width
    timeline.begin = (people.broadcast_to_rows(entry) + rows_since_entry) * width
    timeline.end = timeline.begin + np.where(is_whole_period, width, lengths)
    if timeline.calendar is None or not timeline.calendar.in_months:
        note("Each row lasts about one period, and is read as exactly one.")
