"""Tells the empty rows that pad a history from the row in which someone is lost to follow-up.

Wide data that were reshaped to long have a row for every person and period, with a missing outcome
before the person's entry and after their exit. Those rows are padding. But the first row after the
last known outcome may be a real one, in which the person was seen and then lost before the outcome
was known. "Blank values" in docs/histories.md lists the cases.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import is_missing
from .outcomes import OutcomeColumns
from .source import TrialSource


@dataclass(frozen=True)
class PersonTimes:
    """Whose each row is and when it begins, for finding people's first and last rows of a kind.

    Attributes
    ----------
    person : (rows,) int
    time : (rows,) float
    """

    person: Array
    time: Array

    def first(self, marked: Array) -> Array:
        """Give each row the time of its person's first marked row, or NaN if there is none."""
        return self._marked_times(marked).groupby(self.person).transform("min").to_numpy()

    def last(self, marked: Array) -> Array:
        """Give each row the time of its person's last marked row, or NaN if there is none."""
        return self._marked_times(marked).groupby(self.person).transform("max").to_numpy()

    def _marked_times(self, marked: Array) -> pd.Series:
        return pd.Series(np.where(marked, self.time, np.nan))


@dataclass(frozen=True)
class PresenceColumns:
    """The columns whose values show that a person was seen in a row that has no outcome.

    Attributes
    ----------
    treatment : str or None
        The treatment's column. It is None if the treatment comes from ``treated_from``.
    ipcw_covariates : list of str
        The covariates of the models for loss to follow-up.
    other_columns : list of str
        The other columns that the trial needs, apart from those of the event and the losses.
    """

    treatment: str | None
    ipcw_covariates: list[str]
    other_columns: list[str]


def time_varying_covariates(source: TrialSource, names: list[str], ids: str) -> set[str]:
    """Pick the columns that change within some person. A history term is assumed to."""
    person = pd.factorize(source.get_column(ids))[0]
    return {
        name
        for name in names
        if name in source.supplied or (source.get_column(name).groupby(person).nunique() > 1).any()
    }


def find_padding(
    source: TrialSource,
    rows: PersonTimes,
    *,
    outcome: OutcomeColumns,
    presence: PresenceColumns,
    time_varying: set[str],
) -> Array:
    """Mark the rows without an outcome that lie before a person's entry or after their exit.

    The first such row after follow-up is not padding if the person was seen in it. If it only marks
    a loss then it is padding, and the mark is copied in the source to the row before.

    Parameters
    ----------
    time_varying : set of str
        The covariates of the IPCWs that change within anyone; see `time_varying_covariates`.
    """
    time = rows.time
    no_outcome = outcome.is_missing(source)
    has_outcome = ~no_outcome
    marked_lost = outcome.is_marked_lost(source)
    seen = _was_seen(source, presence, marked_lost, time_varying)

    # A comparison with NaN is false, so these negations are true for a person with no such row.
    before_entry = ~(time >= rows.first(has_outcome | seen | marked_lost))
    after_last_outcome = ~(time <= rows.last(has_outcome))
    trailing = no_outcome & ~before_entry & after_last_outcome

    # Only someone whose last known outcome was neither an event nor a loss can still be lost.
    exit_row = has_outcome & (outcome.has_event(source) | marked_lost)
    has_exited = ~np.isnan(rows.last(exit_row))
    first_trailing_time = rows.first(trailing & ~has_exited)
    first_trailing = trailing & (time == first_trailing_time)

    # If a still later row marks the loss, the rows up to it are kept, so that they raise an error.
    mark_time = rows.first(marked_lost & trailing)
    up_to_late_mark = (mark_time > first_trailing_time) & (time <= mark_time)
    is_real = (first_trailing & seen) | up_to_late_mark

    only_marks_loss = first_trailing & marked_lost & ~seen
    _copy_marks_to_row_before(source, outcome.loss_indicators, rows, only_marks_loss)
    return no_outcome & (before_entry | (trailing & ~is_real))


def _was_seen(
    source: TrialSource, presence: PresenceColumns, marked_lost: Array, time_varying: set[str]
) -> Array:
    """Mark the rows that record the treatment, or a loss with the measurements that predict it."""
    if presence.treatment is None:
        seen = _is_complete(source, [*presence.ipcw_covariates, *presence.other_columns])
    else:
        seen = _is_complete(source, [presence.treatment])
    if time_varying:
        seen |= marked_lost & _is_complete(source, time_varying)
    return seen


def _is_complete(source: TrialSource, names: Iterable[str]) -> Array:
    complete = np.ones(len(source.rows), dtype=bool)
    for name in names:
        complete &= ~is_missing(source.get_column(name))
    return complete


def _copy_marks_to_row_before(
    source: TrialSource, loss_indicators: list[str], rows: PersonTimes, only_marks_loss: Array
) -> None:
    """Someone of whom a period records nothing but a loss was lost as the period before ended."""
    person = rows.person
    earlier = rows.time < rows.first(only_marks_loss)
    is_row_before = earlier & (rows.time == rows.last(earlier))
    # The spare entry is for the code -1, of a missing id.
    marking_row = np.zeros(person.max() + 2, dtype=np.intp)
    marking_row[person[only_marks_loss]] = only_marks_loss.nonzero()[0]
    copy_from = np.where(is_row_before, marking_row[person], np.arange(len(person)))
    for name in loss_indicators:
        source.frame[name] = source.get_column(name).array.take(copy_from)
