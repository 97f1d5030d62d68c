"""Follow-up times, events, entries and people, checked and placed on the grid."""

import numbers as number_types
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .._sums import Range
from .columns import Table, Values, as_series, clean, comparable, encode, numbers
from .expressions import Expression
from .foreign import as_text
from .grid import in_days
from .labels import check_labels
from .levels import SeenLevels, recoded
from .messages import (
    Marked,
    check_totals,
    listing,
    plain,
    rows_text,
)
from .zones import days_of

MAX_CAUSES = 20
# A time is negative if it is further below zero than this share of the longest.
_ROUNDING = 1e-12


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

    def marked(self, bad: Array) -> Marked:
        """Take the people, or failing ids the rows, that a mask over rows marks."""
        if self.codes is None:
            return Marked.rows(self.labels, bad)
        return Marked.ids(self.labels[np.unique(self.codes[bad])])

    def name(self, bad: Array) -> str:
        return str(self.marked(bad))

    def require_constant(self, label: str, column: Values, remedy: str) -> None:
        changes = self.changes(column)
        if changes.any():
            raise ValueError(f"{label} changes within a person, for {self.name(changes)}. {remedy}")


@dataclass
class FollowUp:
    """Each row is at risk in the intervals ``start <= k < stop``; see `Sample`.

    It ends at ``time``, the horizon at the latest, by a ``cause``: 0 if censored, or else 1, 2, ...
    """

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
    if series.hasnans:
        bad = series.isna().to_numpy()
        raise ValueError(f"{expression.code!r} is undefined in {rows_text(table.index, bad)}.")
    return clean(series)


def durations(label: str, column: Values, index: pd.Index, exact: bool = False) -> Array:
    """Read times from the start of follow-up. ``exact`` is as in `days_of`."""
    if column.dtype.kind == "M":
        raise ValueError(
            f"{label} holds dates, not durations. Subtract the date at which follow-up starts; "
            "the difference is read in days."
        )
    if column.dtype == bool:
        raise ValueError(
            f"{label} is boolean. The time goes on the left, and the event in status=."
        )
    values = days_of(column, exact) if column.dtype.kind == "m" else numbers(label, column, index)
    extremes = Range.of(values)
    negative = values < -_ROUNDING * np.abs(values).max(initial=0)
    check_totals(_refuse_negative, (Marked.rows(index, negative), extremes), label)
    return np.maximum(values, 0)


def _refuse_negative(totals: tuple[Marked, Range], label: str) -> None:
    rows, extremes = totals
    if rows and extremes.lowest < -_ROUNDING * extremes.highest:
        raise ValueError(
            f"{label} is negative in {rows}. Times count from the start of follow-up; correct "
            "those rows, or leave them out with subset=."
        )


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


def read_causes(status: str, levels: list[Any], censored: Hashable) -> list[Hashable]:
    """Return the causes among all of the `status_levels`."""
    censored = as_text(censored)
    if censored is None:
        levels = [int(level) for level in levels]
        censored = 0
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
    return causes


def _is_cause_number(level: Any) -> bool:
    return isinstance(level, number_types.Real) and 0 <= float(level) == np.floor(float(level))


def status_levels(status: str, table: Table, censored: Hashable) -> SeenLevels:
    """Check a status with several causes, and return its levels."""
    if status in table.text:
        check_labels(status, table, as_factor=False)
    codes, levels = encode(table.columns[status])
    valid = np.array([censored is not None or _is_cause_number(v) for v in levels], dtype=bool)
    if not valid.all():
        raise ValueError(
            f"The status {status!r} must be 0 for censored and 1, 2, ... for the causes, "
            f"but is {listing(levels)} in {rows_text(table.index, ~valid[codes])}. For labels, "
            "name the one that means censored with censored=."
        )
    return SeenLevels(levels, table.declared.get(status))


def cause_codes(column: Values, causes: list[Hashable]) -> Array:
    """Number the causes from 1, with 0 for anything else."""
    return (recoded(*encode(column), causes) + 1).astype(np.int8)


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
    if entry is None and continues.any():
        raise ValueError(
            f"There are several rows for {people.name(previous >= 0)}. Pass entry= to say when "
            "each row starts, or groups= if they are different people in one cluster."
        )
    return people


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


def share_intervals(
    start: Array, stop: Array, cause: Array, previous: Array
) -> tuple[Array, Array]:
    """Give an interval that several of a person's rows touch, and its event, to the first."""
    start = np.where(previous >= 0, np.maximum(start, stop[previous]), start)
    cause = cause.copy()
    while len(stranded := ((cause > 0) & (start >= stop)).nonzero()[0]):
        cause[previous[stranded]], cause[stranded] = cause[stranded], 0
    return start, cause
