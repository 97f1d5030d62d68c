"""Sorts a trial's rows into follow-up, earlier history and padding, and reads how people leave."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import Table, encode, is_missing
from .._data.conditions import read_condition, select_rows
from .._data.followup import competing_causes, indicator, positive
from .._data.gaps import drop_incomplete
from .._data.messages import announce, check_option, counted, ids_text, rows_text
from .._data.reading import Options
from .._data.source import Source
from .._engine.arrays import Array
from .._types import Namespace, Subset
from ..exceptions import DataWarning
from .padding import LossColumns, by_person, find_padding, has_event, marked_lost
from .source import TrialSource
from .timeline import Clocks, sort_key


@dataclass(frozen=True)
class Outcomes:
    """By row: the ``cause`` that ends it, or 0, and whether a loss left its outcome ``blank``."""

    cause: Array
    blank: Array
    causes: list[Hashable] | None


def apply_subset(source: TrialSource, subset: Subset, clocks: Clocks, namespace: Namespace) -> bool:
    """Drop the people whom a subset leaves out, and mark the rows that it selects.

    Return whether it reads only the time, and so may cut a history.
    """
    cuts_time = False
    if subset is not None:
        selected, missing = select_rows(source, subset, namespace)
        if n_missing := across.count(missing):
            source.notes.append(f"Dropped {counted(n_missing, 'row')} where subset is missing.")
        if isinstance(subset, str):
            reads = read_condition(source, subset, namespace)[1]
            cuts_time = set(reads) <= {clocks.start, clocks.stop}
        source.selection = selected
        of_kept_people = selected
        if clocks.ids is not None:
            labels = source.require(clocks.ids)
            of_kept_people = selected | labels.isin(labels[selected].dropna()).to_numpy()
        if cuts_time:
            _warn_of_straddling_rows(source, clocks, of_kept_people, by_stop=clocks.stop in reads)
        source.keep(of_kept_people)
    _require_rows(source)
    return cuts_time


def keep_histories(
    source: TrialSource,
    clocks: Clocks,
    *,
    status: str,
    treatment: str | None,
    losses: LossColumns,
    cuts_time: bool,
    options: Options,
) -> None:
    """Drop padding and the rows after a subset. The rows before a subset stay, as history.

    ``treatment`` is None if it comes from a time, and not from a column.
    """
    check_option("missing", options.missing, ("drop", "raise"))
    blank = is_missing(source.require(status))
    if clocks.ids is None:
        if across.everywhere(marked_lost(source, losses)[blank]):
            del source.used[status]
        doubts = drop_incomplete(source, options.missing, status, None)
        source.notes += announce((doubt, DataWarning) for doubt in doubts)
    elif across.anywhere(blank | ~source.selected):
        person = pd.factorize(source.require(clocks.ids))[0]
        time = np.zeros(len(blank))
        if clocks.start is not None:
            time = sort_key(f"start {clocks.start!r}", source.require(clocks.start))
        padding = find_padding(source, person, time, status, treatment, losses, options)
        if n_padded := across.count(padding & source.selected):
            source.notes.append(
                f"Left out {counted(n_padded, 'row')} without an outcome, before entry or after "
                "exit."
            )
        followed = source.selected & ~padding
        left_out = ~source.selected & ~padding
        if not cuts_time:
            _refuse_split_people(source.require(clocks.ids), followed, left_out)
        entry = by_person("min", time, followed, person)
        history = left_out & (time < entry)
        if clocks.stop is not None:
            history &= ~is_missing(source.require(clocks.stop))
            _warn_of_lost_events(source, clocks, left_out & ~history, status, options)
        source.keep(followed | history)
    _require_rows(source)


def read_outcomes(source: TrialSource, status: str, options: Options) -> Outcomes:
    """Read the cause that ends each row of follow-up."""
    series = source.require(status)
    blank = is_missing(series) & source.selected
    known = ~blank & source.selected
    if not across.anywhere(known):
        raise ValueError(f"There are no events: {status!r} is missing in every row.")
    table = Table({}, series.index[known])
    table.add(status, series if known.all() else series[known])
    levels = encode(table.columns[status])[1]
    numbered = 0 in levels and all(isinstance(level, int | float) for level in levels)
    cause = np.zeros(len(series), dtype=np.int8)
    if options.censored is None and not (numbered and max(levels) > 1):
        computed = status in source.made_from
        cause[known] = indicator("The event", status, table, computed, trial=True)
        return Outcomes(cause, blank, None)
    if options.link != "logit":
        raise ValueError(
            f"link={options.link!r} is for one kind of event, but {status!r} has several."
        )
    cause[known], causes = competing_causes(status, table, options.censored)
    return Outcomes(cause, blank, causes)


def require_complete(source: TrialSource, names: list[str | None]) -> None:
    for name in filter(None, names):
        missing = is_missing(source.require(name)) & source.selected
        if across.anywhere(missing):
            raise ValueError(
                f"{name!r} is missing in {rows_text(source.frame.index, missing)}. Every row of "
                "follow-up needs it: fill it in."
            )


def _warn_of_straddling_rows(
    source: TrialSource, clocks: Clocks, of_kept_people: Array, by_stop: bool
) -> None:
    """A subset keeps or drops whole rows, so long ones make it cut people at different times."""
    if clocks.stop is None:
        return
    end = sort_key(f"stop {clocks.stop!r}", source.require(clocks.stop))
    begin = np.zeros(len(end))
    if clocks.start is not None:
        begin = sort_key(f"start {clocks.start!r}", source.require(clocks.start))
    kept = source.selection & (end > begin)
    # Whole people may be chosen by when they enter, but not by when they leave.
    dropped = ~source.selection & (end > begin) & (of_kept_people | by_stop)
    if not across.anywhere(kept):
        return
    key = end if by_stop else begin
    period = positive("interval", clocks.interval) or 0
    earlier = dropped & (key < across.lowest(key[kept]))
    later = dropped & (key > across.highest(key[kept]))
    straddling = earlier & (end > across.lowest(begin[kept]) + period)
    straddling |= later & (begin < across.highest(end[kept]) - period)
    if n_straddling := across.count(straddling):
        message = (
            f"subset drops {counted(n_straddling, 'row')} whole, which reach into the time that it "
            "keeps. Who is followed then depends on when rows end, as they do at an event or a "
            "change of treatment, and that biases the risks. Split the rows at the cut; or choose "
            "when trials start with eligible=, and when they end with horizon=."
        )
        source.notes += announce([(message, DataWarning)])


def _require_rows(source: Source) -> None:
    if not across.anywhere(len(source.rows)):
        raise ValueError("There are no rows to fit. Check the data, and subset= if you gave one.")
    across.leave_if(not len(source.rows))


def _refuse_split_people(labels: pd.Series, followed: Array, left_out: Array) -> None:
    split = labels[left_out & labels.isin(labels[followed])].unique()
    if across.anywhere(len(split)):
        raise ValueError(
            f"subset keeps only some of the rows of {ids_text(split)}, which would cut their "
            "histories. Choose the periods that start a trial with eligible=. To cut at a time, "
            'give subset as text that reads the time alone, such as "month >= 12".'
        )


def _warn_of_lost_events(
    source: TrialSource, clocks: Clocks, dropped: Array, status: str, options: Options
) -> None:
    """An event on a row of no length belongs to the row before, which the subset may have kept."""
    if clocks.start is None or clocks.stop is None or clocks.ids is None:
        return
    begin = sort_key(f"start {clocks.start!r}", source.require(clocks.start))
    end = sort_key(f"stop {clocks.stop!r}", source.require(clocks.stop))
    person = pd.factorize(source.require(clocks.ids))[0]
    at_exit = (begin == end) & (end == by_person("max", end, source.selected, person))
    if n_lost := across.count(dropped & at_exit & has_event(source, status, options)):
        message = (
            f"subset drops {counted(n_lost, 'event')} on rows of no length, and keeps the time "
            "that led up to them, so the risks are too low. A trial can use such rows: keep them."
        )
        source.notes += announce([(message, DataWarning)])
