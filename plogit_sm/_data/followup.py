"""Follow-up times, events, entries and people, checked and placed on the grid."""

import numbers as number_types
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._engine.arrays import Array
from .._types import Duration
from ..exceptions import DataWarning
from .columns import Table, Values, as_series, clean, comparable, encode, numbers
from .expressions import Expression
from .foreign import as_text
from .grid import ROUGH, Grid, in_days, is_whole
from .labels import check_labels
from .messages import counted, ids_text, listing, plain, rows_text, text, warn
from .zones import days_of

MAX_CAUSES = 20


@dataclass
class People:
    """Who each row belongs to.

    ``previous`` is the same person's row before it, or -1; ``baseline`` is each person's
    first row. Without ids every row is a person, and the arrays are None. ``late`` marks the
    rows that begin after the horizon, whose values do not matter.
    """

    labels: pd.Index
    codes: Array | None = None
    previous: Array | None = None
    baseline: Array | None = None
    late: Array | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def at_baseline(self, values: Any) -> Any:
        return values if self.baseline is None else values[self.baseline]

    def totals(self, values: Array) -> Array:
        return values if self.codes is None else np.bincount(self.codes, values, len(self))

    def spread(self, values: Array) -> Array:
        """Give each row its person's value."""
        return values if self.codes is None else values[self.codes]

    def is_first(self, size: int) -> Array:
        return np.ones(size, dtype=bool) if self.previous is None else self.previous < 0

    def changes(self, column: Values) -> Array:
        """Mark the rows whose value differs from that in the person's row before."""
        if self.previous is None:
            return np.zeros(len(column), dtype=bool)
        values = comparable(column)
        changed = (self.previous >= 0) & (values != values[self.previous])
        if values.dtype.kind in "fmM":
            changed &= ~(pd.isna(values) & pd.isna(values[self.previous]))
        return changed if self.late is None else changed & ~self.late

    def is_last(self, size: int) -> Array:
        last = np.ones(size, dtype=bool)
        if self.previous is not None:
            last[self.previous[self.previous >= 0]] = False
        return last

    def name(self, bad: Array) -> str:
        """Name the people, or failing ids the rows, that a mask over rows marks."""
        if self.codes is None:
            return rows_text(self.labels, bad)
        return ids_text(self.labels[np.unique(self.codes[bad])])

    def require_constant(self, label: str, column: Values, remedy: str) -> None:
        changes = self.changes(column)
        if across.anywhere(changes):
            raise ValueError(f"{label} changes within a person, for {self.name(changes)}. {remedy}")


@dataclass
class FollowUp:
    """Each row is at risk in the intervals ``start <= k < stop``; see `Sample`."""

    time: Array
    entry: Array | None
    start: Array
    stop: Array
    cause: Array


def column_of(expression: Expression, table: Table) -> Values:
    """Evaluate an expression that must give one clean value per row."""
    if expression.bare:
        return expression.evaluate(table)
    expression.check(table, as_term=False)
    value = expression.evaluate(table)
    if np.shape(value) != (len(table),):
        raise ValueError(f"{expression.code!r} must give one value for each row.")
    series = as_series(value)
    if across.anywhere(series.hasnans):
        bad = series.isna().to_numpy()
        raise ValueError(f"{expression.code!r} is undefined in {rows_text(table.index, bad)}.")
    return clean(series)


def durations(label: str, column: Values, index: pd.Index) -> Array:
    if column.dtype.kind == "M":
        raise ValueError(
            f"{label} holds dates, not durations. Subtract the date at which follow-up starts; "
            "the difference is read in days."
        )
    if column.dtype == bool:
        raise ValueError(
            f"{label} is boolean. The time goes on the left, and the event in status=."
        )
    values = days_of(column) if column.dtype.kind == "m" else numbers(label, column, index)
    negative = values < -1e-12 * across.highest(np.abs(values), 0)
    if across.anywhere(negative):
        raise ValueError(
            f"{label} is negative in {rows_text(index, negative)}. Times count from the start of "
            "follow-up; correct those rows, or leave them out with subset=."
        )
    return np.maximum(values, 0)


def indicator(label: str, name: str, table: Table, computed: bool, trial: bool = False) -> Array:
    """Read a status that must be 0 or 1. If ``computed``, its name is an expression.

    A ``trial`` has it on the left of its formula.
    """
    column = table.columns[name]
    if column.dtype == bool:
        return column.astype(np.int8)
    codes, levels = encode(column)
    valid = np.array([level in (0, 1, "0", "1") for level in levels])
    if valid.all():
        return np.array([int(level) for level in levels], dtype=np.int8)[codes]
    code = name if name.isidentifier() else f"({name})" if computed else f"Q({name!r})"
    form = 'the formula "{} == {!r} ~ ..."' if trial else 'status="{} == {!r}"'
    choices = [form.format(code, plain(level)) for level in levels]
    if name.upper() == "CNSR":
        remedy = f"If this is CDISC's coding, 0 for an event, pass {form.format(code, 0)}."
    elif levels == [1, 2]:
        remedy = (
            f"If this is R's coding, 1 for censored and 2 for an event, pass {choices[1]}; if 1 "
            f"is the event, {choices[0]}."
        )
    else:
        remedy = (
            f"Codings differ, so say which value is the event: {listing(choices, quote=False)}. "
            "The others then count as censored. For competing causes, "
            + ("name the value for no event as censored=." if trial else "use PooledMNLogit.")
        )
    raise ValueError(
        f"{label} {name!r} must be 0 or 1, but is "
        f"{listing(level for level, ok in zip(levels, valid, strict=True) if not ok)} in "
        f"{rows_text(table.index, ~valid[codes])}. {remedy}"
    )


def competing_causes(status: str, table: Table, censored: Hashable) -> tuple[Array, list[Hashable]]:
    """Read a status with several causes; return codes from 1, and the causes' labels."""
    column, censored = table.columns[status], as_text(censored)
    if status in table.text:
        check_labels(status, table, as_factor=False)
    codes, levels = encode(column)
    if censored is None:
        valid = np.array(
            [
                isinstance(v, number_types.Real) and 0 <= float(v) == np.floor(float(v))
                for v in levels
            ]
        )
        if not valid.all():
            raise ValueError(
                f"The status {status!r} must be 0 for censored and 1, 2, ... for the causes, "
                f"but is {listing(levels)} in {rows_text(table.index, ~valid[codes])}. For labels, "
                "name the one that means censored with censored=."
            )
        levels, censored = [int(level) for level in levels], 0
    elif censored not in levels:
        raise ValueError(
            f"censored={censored!r} is not a value of the status {status!r}, which has "
            f"{listing(levels, 12)}. If nobody is censored, code the causes 1, 2, ..."
        )
    causes = [level for level in levels if level != censored]
    if len(causes) > MAX_CAUSES:
        raise ValueError(
            f"The status {status!r} has {len(causes):,} causes; the limit is {MAX_CAUSES}. "
            "Merge some, or check that this is the right column."
        )
    numbered = [0 if level == censored else causes.index(level) + 1 for level in levels]
    return np.array(numbered, dtype=np.int8)[codes], causes


def identify(ids: pd.Series | None, entry: Array | None, index: pd.Index) -> People:
    if ids is None:
        return People(index)
    codes, distinct = pd.factorize(ids)
    labels = pd.Index(distinct, name=ids.name)
    order = np.argsort(codes, kind="stable") if entry is None else np.lexsort([entry, codes])
    continues = np.append(False, codes[order[1:]] == codes[order[:-1]])[: len(codes)]
    previous = np.full(len(codes), -1)
    previous[order[continues]] = order[continues.nonzero()[0] - 1]
    people = People(labels, codes, previous, order[~continues])
    if entry is None and across.anywhere(continues):
        raise ValueError(
            f"There are several rows for {people.name(previous >= 0)}. Pass entry= to say when "
            "each row starts, or groups= if they are different people in one cluster."
        )
    return people


def place(
    time: Array,
    entry: Array | None,
    cause: Array,
    people: People,
    *,
    interval: Duration | None,
    horizon: Duration | None,
    noise: float,
    notes: list[str],
) -> tuple[Grid, FollowUp]:
    """Censor each row at the horizon, and put it on a grid."""
    width, limit = positive("interval", interval), positive("horizon", horizon)
    if not across.anywhere(time):
        raise ValueError("Every follow-up time is 0. Check the column on the left of the formula.")
    tolerance, longest = max(noise, 2e-12), across.highest(time)
    whole = across.everywhere(is_whole(time, tolerance))
    # Fractional times are often differences of far larger numbers, such as years.
    rough = max(noise, ROUGH) if not whole else tolerance
    if entry is not None:
        check_rows(time, entry, cause, people, rough)
    elif across.anywhere(zeros := time <= 1e-15 * longest):
        time = np.where(zeros, 0, time)
        # The note outlives remove_data(), so it names nobody.
        count = counted(across.count(zeros), "row")
        notes.append(f"A time of 0 counts in the first interval: {count}.")
        warn(
            f"A time of 0 counts in the first interval: {people.name(zeros)}. If they were never "
            "at risk, leave them out with subset=. That is biased for clones who deviate at once: "
            "add one interval to everyone's time instead, so that IPCW can weight for them.",
            DataWarning,
        )

    if limit is None or limit * (1 + rough) >= longest:
        limit = None
    else:
        end = limit
        if width is None and limit >= 1 and whole:
            # No whole-number time lies between a fractional horizon and its floor.
            end = float(np.floor(limit + 1e-9))
        late = time > end * (1 + rough)
        lost = counted(across.count(cause[late]), "later event")
        notes.append(f"Everyone is censored at {text(limit)}, which leaves out {lost}.")
        time, cause = np.where(late, end, time), np.where(late, 0, cause).astype(np.int8)
        if width is not None and not is_whole(np.array([end / width]), tolerance):
            warn(
                f"horizon={text(end)} falls inside an interval of width {text(width)}, so the "
                "last interval lacks its later events. Use a multiple of the width.",
                DataWarning,
            )

    grid = Grid.covering(time, width, noise)
    grid = replace(grid, limit=max(grid.limit, limit or 0))
    stop = np.minimum(grid.started(time), grid.size)
    start = np.zeros(len(time), dtype=np.int64)
    if entry is not None:
        start = np.where(entry < time * (1 - rough), grid.completed(entry), stop)
        start = np.minimum(start, stop - (cause > 0))
        if people.previous is not None:
            start, cause = share_intervals(start, stop, cause, people.previous)
        idle = across.count(start >= stop)
        if idle:
            notes.append(
                f"No interval belongs to {counted(idle, 'row')}, which begin after the horizon or "
                "within an interval that the person's earlier row holds; any event is kept."
            )
    if people.previous is not None:
        people.late = start >= grid.size
    return grid, FollowUp(time, entry, start, stop, cause)


def positive(name: str, value: object) -> float | None:
    value = in_days(value)
    if value is None:
        return None
    if (
        isinstance(value, bool)
        or not isinstance(value, number_types.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name}={value!r} must be a positive number, in the follow-up's units.")
    return float(value)


def check_rows(time: Array, entry: Array, cause: Array, people: People, tolerance: float) -> None:
    backwards = entry >= time * (1 - tolerance)
    if across.anywhere(backwards):
        raise ValueError(
            f"Entry is at or after the follow-up time for {people.name(backwards)}. A row covers "
            "(entry, time]; correct those rows, or leave them out with subset=."
        )
    if people.previous is None:
        return
    follows = people.previous >= 0
    overlapping = follows & (entry < time[people.previous] * (1 - tolerance))
    if across.anywhere(overlapping):
        raise ValueError(
            f"Rows overlap in time for {people.name(overlapping)}. Start each row at or after the "
            "end of the one before."
        )
    after_event = follows & (cause[people.previous] > 0)
    if across.anywhere(after_event):
        raise ValueError(
            f"There are rows after the event for {people.name(after_event)}. Mark the event on a "
            "person's last row only, and remove what follows it."
        )


def share_intervals(
    start: Array, stop: Array, cause: Array, previous: Array
) -> tuple[Array, Array]:
    """Give an interval that several of a person's rows touch, and its event, to the first."""
    start = np.where(previous >= 0, np.maximum(start, stop[previous]), start)
    cause = cause.copy()
    while len(stranded := ((cause > 0) & (start >= stop)).nonzero()[0]):
        cause[previous[stranded]], cause[stranded] = cause[stranded], 0
    return start, cause
