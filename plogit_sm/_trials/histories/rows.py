"""Sorts a trial's rows into follow-up, earlier history and padding, and reads how people leave."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import is_missing
from ..._data.columns.table import ColumnTable
from ..._data.conditions import select_rows
from ..._data.follow_up.durations import positive_duration
from ..._data.follow_up.status import cause_codes, read_causes, read_indicator, status_levels
from ..._data.missing import MissingDataCounts, drop_incomplete
from ..._data.options import ModelOptions
from ..._data.reading import NO_ROWS_MESSAGE
from ..._messages.arguments import check_option
from ..._messages.checks import Diagnostic, check_totals, note_count, require_any
from ..._messages.formatting import Affected, format_rows
from ..._sums import Range, RowSample
from ..._types import Namespace, Subset
from ...exceptions import DataWarning
from .padding import LossColumns, by_person, find_padding, has_event, marked_lost
from .source import TrialSource
from .timeline import TimeColumns, sort_key

_SAMPLED_ROWS = 20_000


@dataclass(frozen=True)
class RowOutcomes:
    """By row: the ``cause`` that ends it, or 0, and whether a loss left its outcome ``blank``."""

    cause: Array
    blank: Array


def apply_subset(
    source: TrialSource, subset: Subset, clocks: TimeColumns, namespace: Namespace
) -> bool:
    """Drop the people whom a subset leaves out, and mark the rows that it selects.

    Return whether it reads only the time, and so may cut a history.
    """
    cuts_time = False
    if subset is not None:
        selected, missing, reads = select_rows(source, subset, namespace)
        note_count(np.count_nonzero(missing), "row", "Dropped {} where subset is missing.")
        if reads is not None:
            cuts_time = set(reads) <= {clocks.start, clocks.stop}
        source.selection = selected
        of_kept_people = selected
        if clocks.ids is not None:
            labels = source.get_column(clocks.ids)
            of_kept_people = selected | labels.isin(labels[selected].dropna()).to_numpy()
        if reads is not None and cuts_time:
            _warn_of_straddling_rows(source, clocks, of_kept_people, by_stop=clocks.stop in reads)
        source.keep_rows(of_kept_people)
    require_any(len(source.rows), NO_ROWS_MESSAGE)
    return cuts_time


@dataclass(frozen=True)
class MissingOutcomes:
    """Whether anyone's outcome is blank, and whether any such row is not marked as a loss."""

    anyone: bool
    unmarked: bool

    @classmethod
    def of(cls, source: TrialSource, status: str, losses: LossColumns) -> "MissingOutcomes":
        blank = is_missing(source.get_column(status))
        anyone = bool(blank.any())
        return cls(anyone, anyone and not marked_lost(source, losses)[blank].all())


def keep_histories(
    source: TrialSource,
    clocks: TimeColumns,
    *,
    status: str,
    treatment: str | None,
    losses: LossColumns,
    cuts_time: bool,
    blanks: MissingOutcomes,
    changing: set[str],
    options: ModelOptions,
) -> None:
    """Drop padding and the rows after a subset. The rows before a subset stay, as history.

    ``treatment`` is None if it comes from a time, and not from a column.
    """
    check_option("missing", options.missing, ("drop", "raise"))
    blank = is_missing(source.get_column(status))
    if clocks.ids is None:
        if not blanks.unmarked:
            del source.required_columns[status]
        dropped = drop_incomplete(source, options.missing, status, None)
        check_totals(_doubts_of_dropping, (dropped, len(source.rows)))
    elif (blank | ~source.in_follow_up).any():
        person = pd.factorize(source.get_column(clocks.ids))[0]
        time = np.zeros(len(blank))
        if clocks.start is not None:
            time = sort_key(f"start {clocks.start!r}", source.get_column(clocks.start))
        padding = find_padding(source, person, time, status, treatment, losses, changing, options)
        n_padded = np.count_nonzero(padding & source.in_follow_up)
        note_count(n_padded, "row", "Left out {} without an outcome, before entry or after exit.")
        followed = source.in_follow_up & ~padding
        left_out = ~source.in_follow_up & ~padding
        if not cuts_time:
            _refuse_split_people(source.get_column(clocks.ids), followed, left_out)
        entry = by_person("min", time, followed, person)
        history = left_out & (time < entry)
        if clocks.stop is not None:
            history &= ~is_missing(source.get_column(clocks.stop))
            _warn_of_lost_events(source, clocks, left_out & ~history, status, options)
        source.keep_rows(followed | history)
    require_any(len(source.rows), NO_ROWS_MESSAGE)


def _doubts_of_dropping(totals: tuple[MissingDataCounts, int]) -> list[Diagnostic]:
    dropped, n_kept = totals
    return dropped.diagnostics(n_kept)


def known_outcomes(source: TrialSource, status: str) -> tuple[ColumnTable, Array]:
    """Return the outcome where follow-up has one, and mark those rows."""
    series = source.get_column(status)
    known = ~is_missing(series) & source.in_follow_up
    table = ColumnTable({}, series.index[known])
    table.add(status, series if known.all() else series[known])
    return table, known


def trial_causes(
    status: str, levels: list[Hashable], options: ModelOptions
) -> list[Hashable] | None:
    """Return the causes among the levels of everyone's outcomes; None for one kind of event."""
    if not levels:
        raise ValueError(f"There are no events: {status!r} is missing in every row.")
    numbers = [level for level in levels if isinstance(level, int | float)]
    numbered = 0 in levels and len(numbers) == len(levels) and max(numbers) > 1
    if options.censored is None and not numbered:
        return None
    if options.link != "logit":
        raise ValueError(
            f"link={options.link!r} is for one kind of event, but {status!r} has several."
        )
    return read_causes(status, levels, options.censored)


def read_outcomes(
    source: TrialSource, status: str, causes: list[Hashable] | None, options: ModelOptions
) -> RowOutcomes:
    """Read the cause that ends each row of follow-up."""
    table, known = known_outcomes(source, status)
    cause = np.zeros(len(known), dtype=np.int8)
    if known.any() and causes is None:
        cause[known] = read_indicator(
            "The event", status, table, status in source.condition_inputs, trial=True
        )
    elif known.any() and causes is not None:
        status_levels(status, table, options.censored)
        cause[known] = cause_codes(table.columns[status], causes)
    return RowOutcomes(cause, ~known & source.in_follow_up)


def require_complete(source: TrialSource, names: list[str | None]) -> None:
    for name in filter(None, names):
        missing = is_missing(source.get_column(name)) & source.in_follow_up
        if missing.any():
            raise ValueError(
                f"{name!r} is missing in {format_rows(source.frame.index, missing)}. Every row of "
                "follow-up needs it: fill it in."
            )


def _warn_of_straddling_rows(
    source: TrialSource, clocks: TimeColumns, of_kept_people: Array, by_stop: bool
) -> None:
    """A subset keeps or drops whole rows, so long ones make it cut people at different times."""
    if clocks.stop is None:
        return
    end = sort_key(f"stop {clocks.stop!r}", source.get_column(clocks.stop))
    begin = np.zeros(len(end))
    if clocks.start is not None:
        begin = sort_key(f"start {clocks.start!r}", source.get_column(clocks.start))
    kept = source.selection & (end > begin)
    # Whole people may be chosen by when they enter, but not by when they leave.
    dropped = ~source.selection & (end > begin) & (of_kept_people | by_stop)
    spans = np.column_stack([begin, end])
    # The sample is whole until it is added to another.
    sample = RowSample((spans[dropped],), int(dropped.sum()), _SAMPLED_ROWS)
    period = positive_duration("interval", clocks.interval) or 0
    check_totals(_count_straddling_rows, (Range.of(spans[kept]), sample), by_stop, period)


def _count_straddling_rows(totals: tuple[Range, RowSample], by_stop: bool, period: float) -> None:
    """Given the range of the kept rows' (begin, end), and the same of the dropped rows."""
    kept, dropped = totals
    if kept.lowest is None or not dropped.n_rows:
        return
    spans = dropped.columns[0]
    begin, end = spans.T
    key = 1 if by_stop else 0
    straddling = (spans[:, key] < kept.lowest[key]) & (end > kept.lowest[0] + period)
    straddling |= (spans[:, key] > kept.highest[key]) & (begin < kept.highest[1] - period)
    note_count(
        round(straddling.mean() * dropped.n_rows),
        "row",
        "subset drops {} whole, which reach into the time that it keeps. Who is followed then "
        "depends on when rows end, as they do at an event or a change of treatment, and that "
        "biases the risks. Split the rows at the cut; or choose when trials start with eligible=, "
        "and when they end with horizon=.",
        DataWarning,
    )


def _refuse_split_people(labels: pd.Series, followed: Array, left_out: Array) -> None:
    split = labels[left_out & labels.isin(labels[followed])].unique()
    if len(split):
        raise ValueError(
            f"subset keeps only some of the rows of {Affected.ids(split)}, which would cut their "
            "histories. Choose the periods that start a trial with eligible=. To cut at a time, "
            'give subset as text that reads the time alone, such as "month >= 12".'
        )


def _warn_of_lost_events(
    source: TrialSource, clocks: TimeColumns, dropped: Array, status: str, options: ModelOptions
) -> None:
    """An event on a row of no length belongs to the row before, which the subset may have kept."""
    if clocks.start is None or clocks.stop is None or clocks.ids is None:
        return
    begin = sort_key(f"start {clocks.start!r}", source.get_column(clocks.start))
    end = sort_key(f"stop {clocks.stop!r}", source.get_column(clocks.stop))
    person = pd.factorize(source.get_column(clocks.ids))[0]
    at_exit = (begin == end) & (end == by_person("max", end, source.in_follow_up, person))
    note_count(
        np.count_nonzero(dropped & at_exit & has_event(source, status, options)),
        "event",
        "subset drops {} on rows of no length, and keeps the time that led up to them, so the "
        "risks are too low. A trial can use such rows: keep them.",
        DataWarning,
    )
