"""Reads how each person's history ends: in an event, in a loss to follow-up, or in neither.

Only a person's last row may have an event. It may also leave the outcome missing, which means that
the person was lost before that period's outcome was known.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._data.columns.cleaning import is_missing
from ..._data.columns.levels import ObservedLevels
from ..._data.columns.table import ColumnTable
from ..._data.follow_up.status import cause_codes, read_causes, read_indicator, status_levels
from ..._data.options import ModelOptions
from ..._messages.checks import check_totals, note_count
from ..._messages.formatting import Affected
from .source import TrialSource
from .timeline import Timeline


@dataclass(frozen=True)
class OutcomeColumns:
    """The columns that say how each row ends.

    Attributes
    ----------
    status : str
        The column of the event.
    censored : object or None
        Its value for no event, if the user gave one.
    loss_indicators : list of str
        The ``status`` of each IPCW that has one. These columns mark losses to follow-up.
    has_ipcw_without_status : bool
        Whether some IPCW has no ``status``, and so counts everyone who leaves early as lost.
    """

    status: str
    censored: Hashable
    loss_indicators: list[str]
    has_ipcw_without_status: bool

    def is_missing(self, source: TrialSource) -> Array:
        return is_missing(source.get_column(self.status))

    def has_event(self, source: TrialSource) -> Array:
        """Mark the rows with an event of any cause, before the outcome has been checked."""
        series = source.get_column(self.status)
        no_event = [0, "0"] if self.censored is None else [self.censored]
        return ~is_missing(series) & ~series.astype(object).isin(no_event).to_numpy()

    def is_marked_lost(self, source: TrialSource) -> Array:
        marked = np.zeros(len(source.rows), dtype=bool)
        for name in self.loss_indicators:
            marked |= source.get_column(name).astype(object).isin([1, "1"]).to_numpy()
        return marked


@dataclass(frozen=True)
class MissingOutcomes:
    """Whether the outcome is missing in any row, and in any that is not marked as a loss."""

    in_any_row: bool
    in_any_unmarked_row: bool

    @classmethod
    def of(cls, source: TrialSource, columns: OutcomeColumns) -> "MissingOutcomes":
        missing = columns.is_missing(source)
        if not missing.any():
            return cls(in_any_row=False, in_any_unmarked_row=False)
        all_marked = columns.is_marked_lost(source)[missing].all()
        return cls(in_any_row=True, in_any_unmarked_row=not all_marked)


@dataclass(frozen=True)
class RowOutcomes:
    """How each row of the source ends.

    Attributes
    ----------
    cause : (rows,) int
        The cause of the row's event, numbered from 1, or 0 if it has none.
    missing : (rows,) bool
        Whether the row is follow-up, but has no outcome.
    """

    cause: Array
    missing: Array


def observed_outcome_levels(source: TrialSource, status: str) -> ObservedLevels | None:
    """Return the values of the outcome during follow-up; None if it is always missing."""
    table, known = _known_outcomes(source, status)
    if not known.any():
        return None
    labels = ObservedLevels.of(table.columns[status]).labels
    return ObservedLevels(labels, table.declared_levels.get(status))


def trial_causes(
    status: str, observed: ObservedLevels | None, options: ModelOptions
) -> list[Hashable] | None:
    """Return the causes among everyone's outcomes, or None if there is one kind of event."""
    if observed is None:
        raise ValueError(f"There are no events: {status!r} is missing in every row.")
    labels = observed.labels
    numbers = [label for label in labels if isinstance(label, int | float)]
    are_numbered_causes = len(numbers) == len(labels) and 0 in numbers and max(numbers) > 1
    if options.censored is None and not are_numbered_causes:
        return None
    if options.link != "logit":
        raise ValueError(
            f"link={options.link!r} is for one kind of event, but {status!r} has several."
        )
    return read_causes(status, labels, options.censored)


def read_outcomes(
    source: TrialSource, columns: OutcomeColumns, causes: list[Hashable] | None
) -> RowOutcomes:
    status = columns.status
    table, known = _known_outcomes(source, status)
    cause = np.zeros(len(known), dtype=np.int8)
    if known.any():
        if causes is None:
            is_computed = status in source.condition_inputs
            cause[known] = read_indicator("The event", status, table, is_computed, trial=True)
        else:
            # This is called for its checks of the column; the levels are already known.
            status_levels(status, table, columns.censored)
            cause[known] = cause_codes(table.columns[status], causes)
    return RowOutcomes(cause, missing=~known & source.in_follow_up)


def _known_outcomes(source: TrialSource, status: str) -> tuple[ColumnTable, Array]:
    """Return a table of the outcome in the rows of follow-up that have one, and mark those rows."""
    series = source.get_column(status)
    known = ~is_missing(series) & source.in_follow_up
    table = ColumnTable({}, series.index[known])
    table.add(status, series if known.all() else series[known])
    return table, known


@dataclass(frozen=True)
class _EndingSums:
    """The rows with a missing outcome, and which kinds of known outcome the other rows have."""

    missing: Affected
    any_event_free: bool
    any_event_free_at_study_end: bool
    any_event_at_study_end: bool


def check_outcomes(
    source: TrialSource,
    columns: OutcomeColumns,
    outcomes: RowOutcomes,
    timeline: Timeline,
    study_end: float,
) -> None:
    """Refuse an event before a person's last row, and a missing outcome that cannot be a loss."""
    status = columns.status
    index = source.frame.index
    is_last = timeline.is_last_row
    has_event = outcomes.cause > 0

    early_event = has_event & ~is_last
    if early_event.any():
        raise ValueError(
            f"There are rows after the event for {timeline.people.describe(early_event)}. Mark the "
            "event on a person's last row only, and remove what follows it."
        )
    _refuse_missing(
        Affected.rows(index, outcomes.missing & ~is_last),
        status,
        "where follow-up goes on. If those rows only record the history before follow-up, keep "
        "them in the data, and exclude them with a subset= on the time.",
    )

    at_study_end = timeline.end >= study_end - timeline.tolerance
    if outcomes.missing.any() and columns.loss_indicators and not columns.has_ipcw_without_status:
        # Nobody is marked as lost when the study simply ends.
        unmarked = outcomes.missing & ~columns.is_marked_lost(source) & ~at_study_end
        _refuse_missing(
            Affected.rows(index, unmarked),
            status,
            "which IPCW's status does not mark as a loss. Mark it, if it is one.",
        )

    event_free = source.in_follow_up & ~outcomes.missing & ~has_event
    sums = _EndingSums(
        missing=Affected.rows(index, outcomes.missing),
        any_event_free=bool(event_free.any()),
        any_event_free_at_study_end=bool((at_study_end & event_free).any()),
        any_event_at_study_end=bool((at_study_end & has_event).any()),
    )
    check_totals(_refuse_missing_for_no_event, sums, status)
    note_count(
        sums.missing.count,
        ("person", "people"),
        f"{status!r} is blank in the last row of {{}}, who are taken to be lost to follow-up "
        "before that period's outcome was known.",
    )


def _refuse_missing_for_no_event(sums: _EndingSums, status: str) -> None:
    """If nobody is recorded as surviving, then the data use a missing value to mean no event."""
    only_events_at_study_end = sums.any_event_at_study_end and not sums.any_event_free_at_study_end
    if only_events_at_study_end or not sums.any_event_free:
        _refuse_missing(sums.missing, status, "and nobody is left at the end without an event.")


def _refuse_missing(rows: Affected, status: str, reason: str) -> None:
    if rows:
        raise ValueError(
            f"{status!r} is missing in {rows}, {reason} If a blank means that the person was "
            "followed and had no event, fill it in with .fillna(0)."
        )
