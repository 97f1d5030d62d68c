"""Chooses the rows of a trial's data that make up people's histories.

Dropping a row from the middle of a history would change it, so this goes in two steps:

1. `apply_subset` drops only the people of whom ``subset`` selects no row.
2. `keep_whole_histories` drops padding, and the rows after the subset. The rows before the subset
   stay as history: they start no trial and are not at risk, but lags and washouts read them.

Data without ``ids`` have one row for each person, so `drop_incomplete_people` replaces step 2.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import is_missing
from ..._data.conditions import select_rows
from ..._data.follow_up.durations import positive_duration
from ..._data.missing import MissingDataCounts, drop_incomplete
from ..._data.reading import NO_ROWS_MESSAGE
from ..._messages.checks import Diagnostic, check_totals, note_count, require_any
from ..._messages.formatting import Affected, format_rows
from ..._sums import Range, RowSample
from ..._types import Namespace, Subset
from ...exceptions import DataWarning
from .outcomes import MissingOutcomes, OutcomeColumns
from .padding import PersonTimes, PresenceColumns, find_padding
from .source import TrialSource
from .time_columns import TimeColumns, provisional_times

# The number of rows that a subset cuts through is estimated from a sample of at most this size.
_SAMPLED_ROWS = 20_000


def apply_subset(
    source: TrialSource, subset: Subset, times: TimeColumns, namespace: Namespace
) -> bool:
    """Drop the people whom a subset leaves out, and mark the rows that it selects.

    Return whether the subset reads only the time, in which case it may cut a history in two.
    """
    is_on_time = False
    if subset is not None:
        selected, missing, columns_read = select_rows(source, subset, namespace)
        note_count(np.count_nonzero(missing), "row", "Dropped {} where subset is missing.")
        source.in_subset = selected
        of_selected_people = selected
        if times.ids is not None:
            ids = source.get_column(times.ids)
            of_selected_people = selected | ids.isin(ids[selected].dropna()).to_numpy()
        if columns_read is not None and set(columns_read) <= {times.start, times.stop}:
            is_on_time = True
            reads_stop = times.stop in columns_read
            _warn_of_straddling_rows(source, times, of_selected_people, reads_stop)
        source.keep_rows(of_selected_people)
    require_any(len(source.rows), NO_ROWS_MESSAGE)
    return is_on_time


@dataclass(frozen=True)
class _SubsetSpans:
    """When the rows that a subset on the time keeps, and those that it drops, begin and end.

    Attributes
    ----------
    kept_begins, kept_ends : Range
    dropped : RowSample
        Its two columns are the dropped rows' begins and ends.
    """

    kept_begins: Range
    kept_ends: Range
    dropped: RowSample


def _warn_of_straddling_rows(
    source: TrialSource, times: TimeColumns, of_selected_people: Array, reads_stop: bool
) -> None:
    """A subset keeps or drops whole rows, so long rows make it cut people at different times."""
    if times.stop is None:
        return
    end = provisional_times(source, "stop", times.stop)
    begin = provisional_times(source, "start", times.start)
    kept = source.in_subset & (end > begin)
    dropped = ~source.in_subset & (end > begin)
    if not reads_stop:
        # It does no harm to choose whole people by when they enter, as against when they leave.
        dropped &= of_selected_people
    spans = _SubsetSpans(
        kept_begins=Range.of(begin[kept]),
        kept_ends=Range.of(end[kept]),
        # The sample has all the rows until it is added to another.
        dropped=RowSample((begin[dropped], end[dropped]), int(dropped.sum()), _SAMPLED_ROWS),
    )
    allowance = positive_duration("interval", times.interval) or 0
    check_totals(_count_straddling_rows, spans, reads_stop, allowance)


def _count_straddling_rows(spans: _SubsetSpans, reads_stop: bool, allowance: float) -> None:
    """Warn of the dropped rows that reach more than ``allowance`` into the time that is kept."""
    if spans.kept_begins.lowest is None or not spans.dropped.n_rows:
        return
    begin, end = spans.dropped.columns
    # Which side of the cut a row lies on is judged by the column that the subset reads.
    time_read = end if reads_stop else begin
    kept_times = spans.kept_ends if reads_stop else spans.kept_begins
    from_before = (time_read < kept_times.lowest) & (end > spans.kept_begins.lowest + allowance)
    from_after = (time_read > kept_times.highest) & (begin < spans.kept_ends.highest - allowance)
    note_count(
        round((from_before | from_after).mean() * spans.dropped.n_rows),
        "row",
        "subset drops {} whole, although part of each lies in the time that it keeps. Rows end at "
        "events and at changes of treatment, so follow-up then depends on those, which biases the "
        "risks. Split the rows at the cut-off time. Or use eligible= to choose when trials start, "
        "and horizon= to choose when they end.",
        DataWarning,
    )


def drop_incomplete_people(
    source: TrialSource, status: str, missing_outcomes: MissingOutcomes, missing: str
) -> None:
    """Drop or refuse the rows with missing values, where each row is a person.

    ``missing`` is the argument of that name.
    """
    if not missing_outcomes.in_any_unmarked_row:
        # Every missing outcome is a loss to follow-up, and those people stay in the trial.
        del source.required_columns[status]
    dropped = drop_incomplete(source, missing, status, None)
    check_totals(_dropped_people_diagnostics, (dropped, len(source.rows)))


def _dropped_people_diagnostics(totals: tuple[MissingDataCounts, int]) -> list[Diagnostic]:
    dropped, n_kept = totals
    return dropped.diagnostics(n_kept)


def keep_whole_histories(
    source: TrialSource,
    times: TimeColumns,
    *,
    outcome: OutcomeColumns,
    presence: PresenceColumns,
    time_varying: set[str],
    subset_is_on_time: bool,
) -> None:
    """Drop padding and the rows after a subset, and keep the rows before it as history.

    ``outcome``, ``presence`` and ``time_varying`` are passed to `find_padding`.
    """
    assert times.ids is not None
    in_subset = source.in_follow_up
    if in_subset.all() and not outcome.is_missing(source).any():
        return
    ids = source.get_column(times.ids)
    rows = PersonTimes(pd.factorize(ids)[0], provisional_times(source, "start", times.start))
    padding = find_padding(
        source, rows, outcome=outcome, presence=presence, time_varying=time_varying
    )
    note_count(
        np.count_nonzero(padding & in_subset),
        "row",
        "Left out {} without an outcome, before entry or after exit.",
    )

    follow_up = in_subset & ~padding
    left_out = ~in_subset & ~padding
    if not subset_is_on_time:
        _refuse_split_people(ids, follow_up, left_out)
    history = left_out & (rows.time < rows.first(follow_up))
    if times.stop is not None:
        history &= ~is_missing(source.get_column(times.stop))
        _warn_of_dropped_events(source, times, outcome, rows, left_out & ~history)
    source.keep_rows(follow_up | history)


def _refuse_split_people(ids: pd.Series, follow_up: Array, left_out: Array) -> None:
    split = ids[left_out & ids.isin(ids[follow_up])].unique()
    if len(split):
        raise ValueError(
            f"subset keeps only some of the rows of {Affected.ids(split)}, which would cut their "
            "histories. Choose the periods that start a trial with eligible=. To cut at a time, "
            'give subset as text that reads the time alone, such as "month >= 12".'
        )


def _warn_of_dropped_events(
    source: TrialSource,
    times: TimeColumns,
    outcome: OutcomeColumns,
    rows: PersonTimes,
    dropped: Array,
) -> None:
    """An event on a row of no length belongs to the row before, which the subset may have kept."""
    if times.start is None:
        return
    end = provisional_times(source, "stop", times.stop)
    end_of_follow_up = PersonTimes(rows.person, end).last(source.in_follow_up)
    instant_at_exit = (rows.time == end) & (end == end_of_follow_up)
    note_count(
        np.count_nonzero(dropped & instant_at_exit & outcome.has_event(source)),
        "event",
        "subset drops {} on rows of no length (start equals stop), but keeps the follow-up that "
        "led up to them, so the risks are too low. A trial can use such rows: keep them.",
        DataWarning,
    )


def require_complete(source: TrialSource, names: list[str | None]) -> None:
    """Refuse a missing value during follow-up in any of these columns. None is skipped."""
    for name in names:
        if name is None:
            continue
        missing = is_missing(source.get_column(name)) & source.in_follow_up
        if missing.any():
            raise ValueError(
                f"{name!r} is missing in {format_rows(source.frame.index, missing)}. Every row of "
                "follow-up needs it: fill it in."
            )
