"""Finds the periods that start a trial, and says when that rests on a guess or an accident."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._messages.checks import Diagnostic, check_totals, note
from .._messages.formatting import format_count, format_value
from .._sums import Range
from .._trials.histories.calendar import ABOUT_ONE_PERIOD
from .._trials.histories.history import History
from .._trials.histories.source import PREVIOUS
from .._trials.histories.timeline import Timeline
from ..exceptions import DataWarning

_FEW = 4


def check_eligibility(
    history: History, eligible: str | None, starts: Array, timeline: Timeline
) -> None:
    if eligible is None:
        return
    treatment = history.treatment.name
    if treatment in history.reads(eligible):
        note(
            f"eligible reads {treatment!r}, which in a trial's first period is what the arms "
            f'compare. For those not yet treated, write "{PREVIOUS} == 0": the period before.',
            DataWarning,
        )
    if history.periods.rounded:
        check_totals(_flags_skipped, _count_skipped_flags(history, eligible))
    if timeline.clocks.interval is None:
        lengths = (timeline.end - timeline.begin)[~timeline.people.is_last(len(timeline.order))]
        row_begins = timeline.begin[history.periods.row[starts]]
        n_within = np.count_nonzero(
            history.periods.start_times(starts) > row_begins + timeline.slack
        )
        check_totals(
            _trials_within_rows, (Range.of(lengths), lengths.sum(), len(lengths), n_within)
        )


def _count_skipped_flags(history: History, eligible: str) -> tuple[int, int]:
    """Among periods that begin with a change, count those eligible at their boundary, and lost."""
    periods = history.periods
    positions, boundary_rows = periods.delayed
    rows = periods.row.copy()
    rows[positions] = boundary_rows
    at_boundaries = replace(
        history, periods=replace(periods, row=rows, derived_columns=dict(periods.derived_columns))
    )
    unneeded = np.zeros(len(periods), dtype=bool)
    before = at_boundaries.holds("eligible", eligible, unneeded) & periods.in_follow_up
    skipped = before & ~history.holds("eligible", eligible, unneeded)
    return int(before[positions].sum()), int(skipped.sum())


def _flags_skipped(counts: tuple[int, int]) -> Iterator[Diagnostic]:
    """Spot a flag that is set on one row alone, which a change of treatment soon after it skips."""
    n_before, n_skipped = counts
    if n_skipped > max(n_before / 2, _FEW):
        yield (
            f"{format_count(n_skipped, 'person-trial')} are left out because the treatment changes soon "
            "after their start: eligible holds at the boundary, but not in the row of the change, "
            "where it is read. That selects on later treatment. Make it hold in each row until the "
            "next boundary. For one trial from entry, keep its people with subset= and drop "
            "eligible=.",
            DataWarning,
        )


def _trials_within_rows(totals: tuple[Range, float, int, int]) -> Iterator[Diagnostic]:
    """Spot rows that are themselves periods, of which the default length makes several each."""
    lengths, total_length, n_rows, n_within = totals
    if n_within and n_rows and 2 <= lengths.lowest >= lengths.highest / (1 + ABOUT_ONE_PERIOD):
        usual = format_value(round(total_length / n_rows, 1))
        yield (
            f"Rows last about {usual}, but without interval= a period lasts 1, so "
            f"{format_count(n_within, 'person-trial')} start within a row, where nobody can change "
            f"treatment. Pass interval={usual}, or interval=1 if that is meant.",
            DataWarning,
        )
