"""Cuts people's rows into periods, and refuses histories that are not whole."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import Table, clean, is_missing
from .._data.conditions import read_condition
from .._data.followup import People, check_rows, durations, identify, positive
from .._data.foreign import is_narrow
from .._data.grid import ROUGH, Grid, is_whole
from .._data.messages import counted, warn
from .._data.source import Source
from .._engine.arrays import Array, Rows
from .._types import Duration, Namespace
from ..exceptions import DataWarning

_MAX_PERIODS = 100_000_000


@dataclass
class Periods:
    """One entry for each person and period, person by person and in order of time.

    ``row`` is the row of the ``source`` that holds a period's start, and ``number`` counts periods
    from time 0. By person: their periods are ``bounds[i]:bounds[i + 1]`` and run from their entry,
    so lie ``lag`` after those of the ``grid``; the study ends in the one numbered ``final``; they
    leave at ``exit`` with the ``cause`` of ``last_row``, unless ``cut`` short by the horizon.
    ``made`` holds the columns that change within a row.
    """

    source: Source
    people: People
    grid: Grid
    row: Array
    person: Array
    number: Array
    bounds: Array
    exit: Array
    last_row: Array
    cause: Array
    cut: Array
    final: Array
    lag: Array
    whole_lags: bool
    made: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row)

    @property
    def width(self) -> float:
        return self.grid.width or 1.0

    def starts(self, positions: Rows) -> Array:
        """Return the times at which periods start; whole ones as integers."""
        lag = self.lag[self.person[positions]] if self.lag.any() else np.zeros(1)
        if self.width == int(self.width) and self.whole_lags:
            return self.number[positions].astype(np.int64) * int(self.width) + lag.astype(np.int64)
        return self.grid.ends(self.number[positions] - 1) + lag

    def before_the_end(self, positions: Rows) -> Array:
        """Mark the periods after which the study goes on."""
        return self.number[positions] < self.final[self.person[positions]]

    def at_exit(self, by_person: Array) -> Array:
        """Put each person's value in their last period, unless the horizon comes first."""
        values = np.zeros(len(self), dtype=by_person.dtype)
        values[self.bounds[1:] - 1] = by_person * ~self.cut
        return values

    def rows_at(self, positions: Array, names: Collection[str] | None = None) -> Source:
        """Return these periods as rows, with the named columns or with all."""
        frame, rows = self.source.frame, self.row[positions]
        if names is not None:
            frame = frame[[name for name in frame.columns if name in names]]
        frame = frame.take(rows)
        made = {n: v[positions] for n, v in self.made.items() if names is None or n in names}
        return Source(frame.assign(**made), self.source.index, self.source.rows[rows])

    def table(self, source: Source, positions: Array, names: Collection[str], use: str) -> Table:
        """Clean the columns of `rows_at` these periods, none of which may be missing."""
        for name in names:
            optional = name in self.source.optional and name not in self.source.used
            (source.optional if optional else source.used)[name] = None
            if not optional:
                self.require_known(name, is_missing(source.require(name)), positions, use)
        return source.table()

    def require_known(self, name: str, missing: Array, positions: Array, use: str) -> None:
        if across.anywhere(missing):
            bad = np.zeros(len(self.source.rows), dtype=bool)
            bad[self.row[positions[missing]]] = True
            raise ValueError(
                f"{name!r} is missing for {self.people.name(bad)}, in {use}. A history cannot have "
                f"holes: fill them in, as with .groupby(ids)[{name!r}].ffill(), or leave those "
                "people out."
            )

    def holds(self, role: str, code: str, namespace: Namespace) -> tuple[Array, list[str]]:
        """Evaluate a column or a condition in every period; also return the columns read."""
        source, rows = self.source, self.row
        if any(re.search(rf"\b{re.escape(name)}\b", code) for name in self.made):
            written = unicodedata.normalize("NFKC", code)
            names = [n for n in source.names if unicodedata.normalize("NFKC", str(n)) in written]
            source, rows = self.rows_at(np.arange(len(self)), names), np.arange(len(self))
        values, reads = read_condition(source, code, namespace)
        if made := [name for name in reads if name in ("arm", "trial")]:
            raise ValueError(f"{role}={code!r} is read before any trial, so has no {made[0]!r}.")
        missing = is_missing(values)
        gapped = across.anywhere(missing)
        for name in [*(n for n in reads if n in source.names), code] if gapped else []:
            gaps = missing if name == code else missing & is_missing(source.require(name))
            self.require_known(
                name, gaps[rows], np.arange(len(self)), f"the rows that {role} reads"
            )
        flags = clean(values.astype(object).mask(missing, False) if gapped else values)
        if flags.dtype.kind not in "biuf" or not across.everywhere(np.isin(flags, [0, 1])):
            raise ValueError(f"{role}={code!r} must be true or false for each row.")
        return flags.astype(bool)[rows], reads


def read_periods(
    source: Source,
    cause: Array,
    *,
    ids: str | None,
    start: str | None,
    stop: str | None,
    interval: Duration | None,
    most: int | None,
) -> Periods:
    """Keep at ``most`` this many periods of each person."""
    index, width = source.frame.index, positive("interval", interval)

    def times(role: str, name: str) -> Array:
        series = source.require(name)
        if series.dtype.kind == "M" or isinstance(series.dtype, pd.PeriodDtype):
            raise ValueError(
                f"{role} {name!r} holds dates. Number calendar months, as 12 * year + month less "
                "the study's first; or subtract the study's first date, which gives days."
            )
        return durations(f"{role} {name!r}", clean(series), index)

    begin = np.zeros(len(index)) if start is None else times("start", start)
    end = begin + (width or 1) if stop is None else times("stop", stop)
    if width is None and not across.everywhere(is_whole(begin) and is_whole(end)):
        raise ValueError(
            "The times are not whole numbers, so a trial needs the length of a period. Pass "
            "interval=, in their units."
        )
    labels = None if ids is None else source.require(ids)
    if start is None and labels is not None and across.anywhere(labels.duplicated()):
        raise ValueError(f"There are several rows for some {ids!r}. Pass start= to order them.")
    if ids is None and stop is None and start is not None:
        raise ValueError("Each row would be a person, followed for one period. Pass ids= or stop=.")
    people = identify(labels, begin, index)
    if start is None and across.anywhere(zeros := end == 0):
        source.notes.append(
            f"A time of 0 counts in the first period: {counted(across.count(zeros), 'row')}."
        )
        warn(f"A time of 0 counts in the first period: {people.name(zeros)}.", DataWarning)
        end = np.where(zeros, 1e-6 * (width or 1), end)
    tolerance = (
        2e-12
        if across.everywhere(is_whole(end))
        else 1e-6
        if any(is_narrow(source.require(n)) for n in (start, stop) if n)
        else ROUGH
    )
    check_rows(end, begin, cause, people, tolerance)
    if people.previous is not None:
        gaps = (people.previous >= 0) & (begin > end[people.previous] * (1 + tolerance))
        if across.anywhere(gaps):
            raise ValueError(
                f"There are gaps between the rows of {people.name(gaps)}. A trial needs the "
                "treatment in every period: fill the gaps, or end each history at its first one."
                + " Without stop=, a row lasts one interval=."
                * (stop is None)
            )

    grid = Grid.covering(end, width or 1.0, tolerance / 10)
    person, entry = people.spread(np.arange(len(people))), people.at_baseline(begin)
    # A period that began before someone entered would give them time in which they cannot die.
    lag = entry - grid.completed(entry) * (width or 1.0)
    lag[lag <= 1e-9 * (width or 1.0) + tolerance * entry] = 0
    order = np.lexsort([begin, person])
    opening = people.is_first(len(index))[order]
    high = grid.started(end - lag[person])[order]
    low = np.where(opening, grid.completed(begin[order]), np.roll(high, 1))
    last = np.append(opening[1:], True)
    final, cut = grid.started(across.highest(end) - lag) - 1, np.zeros(len(people), dtype=bool)
    if most is not None:
        limit = (low[opening] + most)[person[order]]
        cut, low, high = (high > limit)[last], np.minimum(low, limit), np.minimum(high, limit)
    counts = high - low
    if counts.sum() > _MAX_PERIODS:
        raise ValueError(
            f"The data span {counts.sum():,} person-periods; the limit is {_MAX_PERIODS:,}. Pass a "
            "wider interval=, or a horizon=."
        )
    ends = np.cumsum(counts)
    row = np.repeat(order.astype(np.int32), counts)
    number = np.arange(len(row), dtype=np.int32) - np.repeat((ends - high).astype(np.int32), counts)
    periods = Periods(
        source, people, grid, row, person.astype(np.int32)[row], number,
        bounds=np.append(0, ends[last]), exit=end[order[last]], last_row=order[last],
        cause=cause[order[last]], cut=cut, final=final, lag=lag,
        whole_lags=not across.anywhere(lag % 1),
    )  # fmt: skip
    if start is not None and across.anywhere((starts := periods.starts(slice(None))) != begin[row]):
        periods.made[start] = starts
    return periods


def mark_treated(periods: Periods, name: str) -> None:
    """Make the column "treated": 1 in each period that starts at or after the time in ``name``."""
    series, column = periods.source.require(name), clean(periods.source.require(name))
    periods.people.require_constant(f"treated_from {name!r}", column, "It is one time a person.")
    known, first = ~is_missing(series), np.full(len(series), np.inf)
    if column.dtype.kind in "fi":
        known &= column != np.inf
    if across.anywhere(known):
        since = durations(f"treated_from {name!r}", column[known], series.index[known])
        since = since - periods.people.spread(periods.lag)[known]
        first[known] = np.where(since > 0, periods.grid.started(since), 0)
    periods.made["treated"] = (periods.number >= first[periods.row]).astype(np.int64)
