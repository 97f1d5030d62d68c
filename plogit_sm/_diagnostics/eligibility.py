"""Warns when a trial's ``eligible`` does not choose the person-trials that the user meant it to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._messages.checks import Diagnostic, check_totals, note
from .._messages.formatting import format_count, format_value
from .._sums import Range
from .._trials.eligibility import Criteria, columns_in_criteria, criteria_met
from .._trials.histories.calendar import MONTH_LENGTH_TOLERANCE
from .._trials.histories.history import History
from .._trials.histories.periods import Periods
from .._trials.histories.source import PREVIOUS
from .._trials.histories.timeline import Timeline
from ..exceptions import DataWarning
from ..strategy import Strategy

# Up to this many person-trials may be skipped by accident, without showing a pattern.
_FEW_SKIPPED = 4


def check_eligibility(
    history: History,
    criteria: Criteria,
    strategies: list[Strategy],
    time_zeros: Array,
    timeline: Timeline,
) -> None:
    """``time_zeros`` has the position of each person-trial's first period."""
    treatment = history.treatment.name
    reads_treatment = treatment in columns_in_criteria(history, criteria)
    if reads_treatment and not _treats_arms_alike(history, criteria, strategies):
        note(
            f"eligible reads {treatment!r}, but the treatment at time zero is what the arms "
            f'compare. For a new-user design, write "{PREVIOUS} == 0", which reads the treatment '
            "in the period before.",
            DataWarning,
        )
    if history.periods.has_rounded_changes:
        check_totals(_skipped_trial_diagnostics, _SkippedTrials.of(history, criteria))
    if timeline.columns.interval is None:
        counts = _TrialsWithinRows.of(history.periods, time_zeros, timeline)
        check_totals(_trials_within_rows_diagnostics, counts)


def _treats_arms_alike(history: History, criteria: Criteria, strategies: list[Strategy]) -> bool:
    """Whether eligibility is the same whichever arm's treatment is taken at time zero.

    It is with an active comparator, where only those who start one of the drugs are eligible.
    """
    levels = history.treatment.levels
    values = {strategy.value for strategy in strategies}
    start_at_once = not any(strategy.grace or strategy.when for strategy in strategies)
    if not start_at_once or len(values) < 2 or not values <= set(levels.labels):
        return False
    periods = history.periods
    by_arm = []
    for value in values:
        taken = levels.decode(np.full(len(periods), levels.labels.index(value)))
        columns = periods.derived_columns | {levels.name: taken.array}
        as_if_taken = replace(history, periods=replace(periods, derived_columns=columns))
        by_arm.append(_is_eligible(as_if_taken, criteria))
    return all(np.array_equal(is_eligible, by_arm[0]) for is_eligible in by_arm)


@dataclass(frozen=True)
class _SkippedTrials:
    """Counts that show whether a change of treatment soon after a boundary hides eligibility.

    Such a period is read at the time of the change. So a flag that is set only on the row at the
    boundary, such as a baseline row, is missed for precisely those who start treatment soon.

    Attributes
    ----------
    n_eligible_at_boundary : int
        The number of such periods that would be eligible if they were read at their boundary.
    n_skipped : int
        The number of periods that would be eligible in that case, but are not.
    """

    n_eligible_at_boundary: int
    n_skipped: int

    @classmethod
    def of(cls, history: History, criteria: Criteria) -> "_SkippedTrials":
        periods = history.periods
        delayed = periods.delayed
        rows = periods.row.copy()
        rows[delayed.positions] = delayed.row_at_boundary
        at_boundaries = replace(periods, row=rows, derived_columns=dict(periods.derived_columns))

        would_be_eligible = _is_eligible(replace(history, periods=at_boundaries), criteria)
        would_be_eligible &= periods.in_follow_up
        skipped = would_be_eligible & ~_is_eligible(history, criteria)
        return cls(
            n_eligible_at_boundary=int(would_be_eligible[delayed.positions].sum()),
            n_skipped=int(skipped.sum()),
        )


def _is_eligible(history: History, criteria: Criteria) -> Array:
    """Evaluate the criteria, and count a missing value as false."""
    nowhere = np.zeros(len(history.periods), dtype=bool)
    return np.logical_and.reduce(criteria_met(history, criteria, needed=nowhere))


def _skipped_trial_diagnostics(counts: _SkippedTrials) -> Iterator[Diagnostic]:
    if counts.n_skipped > max(counts.n_eligible_at_boundary / 2, _FEW_SKIPPED):
        yield (
            f"{format_count(counts.n_skipped, 'person-trial')} are left out because the treatment "
            "changes soon after their time zero. eligible holds as the period starts, but it is "
            "read in the row of the change, where it does not hold. Eligibility then depends on "
            "later treatment, which causes selection bias. Make eligible hold in every row until "
            "the next period starts. For a single trial from entry, choose its people with subset= "
            "and drop eligible=.",
            DataWarning,
        )


@dataclass(frozen=True)
class _TrialsWithinRows:
    """Counts that show whether each row was meant as one period, but is cut into several.

    That happens if all rows last about 30 days, say, and the user forgot ``interval=30``.

    Attributes
    ----------
    lengths : Range
        The lengths of the rows, apart from each person's last.
    total_length : float
    n_rows : int
        The total length and the number of the same rows.
    n_trials_within : int
        The number of person-trials whose time zero is after the start of its row.
    """

    lengths: Range
    total_length: float
    n_rows: int
    n_trials_within: int

    @classmethod
    def of(cls, periods: Periods, time_zeros: Array, timeline: Timeline) -> "_TrialsWithinRows":
        lengths = timeline.lengths[~timeline.is_last_row]
        row_begins = timeline.begin[periods.row[time_zeros]]
        is_within = periods.start_times(time_zeros) > row_begins + timeline.tolerance
        return cls(
            lengths=Range.of(lengths),
            total_length=lengths.sum(),
            n_rows=len(lengths),
            n_trials_within=int(np.count_nonzero(is_within)),
        )


def _trials_within_rows_diagnostics(counts: _TrialsWithinRows) -> Iterator[Diagnostic]:
    if not counts.n_trials_within or not counts.n_rows:
        return
    lengths = counts.lengths
    all_span_several_periods = lengths.lowest >= 2
    all_alike = lengths.lowest >= lengths.highest / (1 + MONTH_LENGTH_TOLERANCE)
    if all_span_several_periods and all_alike:
        usual = format_value(round(counts.total_length / counts.n_rows, 1))
        yield (
            f"Rows last about {usual}, but without interval= a period lasts 1, so "
            f"{format_count(counts.n_trials_within, 'person-trial')} start within a row, where "
            f"nobody can change treatment. Pass interval={usual}, or interval=1 if that is meant.",
            DataWarning,
        )
