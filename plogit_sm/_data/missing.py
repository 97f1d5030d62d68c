"""Drops the rows that have missing values, and warns if that may well bias the fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages.arguments import check_option
from .._messages.checks import Diagnostic, warn
from .._messages.formatting import Affected, format_count, format_list
from ..exceptions import DataWarning
from .columns.cleaning import is_missing, is_numeric
from .columns.file_quirks import tidy_column
from .source import DataSource, counts_by_column

# Dropping more than this share of people deserves a warning.
LARGE_SHARE = 0.2
# A status that is missing in more than this share of rows was probably left blank on purpose.
_BLANK_SHARE = 0.05


def fill_from_first_row(source: DataSource, columns: list[str], ids: str, entry: str) -> None:
    """Fill the missing values of baseline ``columns`` from each person's first row in time."""
    incomplete_columns = [name for name in columns if is_missing(source.get_column(name)).any()]
    if not incomplete_columns:
        return
    person, _ = pd.factorize(source.get_column(ids))
    entry_times = tidy_column(source.get_column(entry)).reset_index(drop=True)
    rows_by_time = entry_times.sort_values().index.to_numpy()
    first_row_by_person = pd.Series(rows_by_time).groupby(person[rows_by_time]).first()
    source.fill_from(first_row_by_person.reindex(person).to_numpy(), incomplete_columns)


@dataclass(frozen=True)
class _UnknownStatus:
    """Where a status is unknown, and why. It adds up over people.

    Attributes
    ----------
    n_rows : int
        The number of rows in which it is unknown.
    is_blank : dict
        For each column that it reads, whether that is missing in any of those rows.
    label_columns : set of str
        Those of its columns that do not hold numbers.
    is_condition : bool
        Whether it is computed by a condition, and is not itself a column of the data.
    """

    n_rows: int
    is_blank: dict[str, bool]
    label_columns: set[str]
    is_condition: bool

    @classmethod
    def of(cls, source: DataSource, status: str) -> "_UnknownStatus":
        is_unknown = is_missing(source.get_column(status))
        names = source.condition_inputs.get(status, [status])
        columns = {name: source.get_column(name) for name in names if name in source.names}
        return cls(
            n_rows=int(np.count_nonzero(is_unknown)),
            is_blank={
                name: bool(is_missing(series)[is_unknown].any()) for name, series in columns.items()
            },
            label_columns={name for name, series in columns.items() if not is_numeric(series)},
            is_condition=status in source.condition_inputs,
        )


@dataclass(frozen=True)
class MissingDataCounts:
    """What was dropped for missing values. It adds up over people.

    Attributes
    ----------
    n_rows : int
        The number of rows before any were dropped.
    by_column : dict
        The number of rows that lack each column.
    partly_dropped : Affected
        The people who lost some of their rows, but not all.
    n_people_dropped : int
        The number who lost all of them.
    statuses : dict
        Where each status is unknown, by the name of its column.
    """

    n_rows: int
    by_column: dict[str, int]
    partly_dropped: Affected
    n_people_dropped: int = 0
    statuses: dict[str, _UnknownStatus] = field(default_factory=dict)

    def diagnostics(self, n_kept: int) -> list[Diagnostic]:
        """Say what may bias a fit of the ``n_kept`` people who are left."""
        if self.partly_dropped:
            # This names people, so it is only a warning, and does not stay on as a note.
            warn(
                f"Missing values removed only some of the rows of {self.partly_dropped}, so the "
                "time at risk and any events in those rows are lost. Fill the values in, or drop "
                "all the rows of those people.",
                DataWarning,
            )
        blank_statuses = list(self._blank_statuses())
        if blank_statuses:
            return blank_statuses
        share_dropped = self.n_people_dropped / max(self.n_people_dropped + n_kept, 1)
        if share_dropped <= LARGE_SHARE:
            return []
        message = (
            f"Missing values removed {share_dropped:.0%} of people "
            f"({counts_by_column(self.by_column)}), and the rest may differ from them. Fill "
            "the values in, or leave those rows out with subset=."
        )
        return [(message, DataWarning)]

    def _blank_statuses(self) -> Iterator[Diagnostic]:
        """A status, such as a cause of death, is often left blank when nothing happened."""
        for name, unknown in self.statuses.items():
            blank_columns = [column for column, is_blank in unknown.is_blank.items() if is_blank]
            is_common = unknown.n_rows > _BLANK_SHARE * self.n_rows
            has_blank_label = not unknown.label_columns.isdisjoint(blank_columns)
            if blank_columns and (is_common or (unknown.is_condition and has_blank_label)):
                message = (
                    f"The status {name!r} is unknown in {format_count(unknown.n_rows, 'row')}, "
                    f"where {format_list(blank_columns)} is missing, and they are dropped. If a "
                    "blank means that there was no event, keep those rows by writing "
                    f'"{blank_columns[0]}.notna() and ..." or by using .fillna(). If the status '
                    "is truly unknown, leave them out with subset=."
                )
                yield message, DataWarning


def drop_incomplete(
    source: DataSource, missing: str, status: str, ids: str | None
) -> MissingDataCounts:
    """Drop or refuse a source's incomplete rows, as ``missing`` says, and count what was lost."""
    check_option("missing", missing, ("drop", "raise", "none"))
    incomplete = source.find_incomplete()
    if incomplete.mask.any():
        partly_dropped, n_people_dropped = _people_dropped(source, ids, incomplete.mask)
        statuses = [status, *source.condition_inputs]
        counts = MissingDataCounts(
            n_rows=len(source.rows),
            by_column=incomplete.by_column,
            partly_dropped=partly_dropped,
            n_people_dropped=n_people_dropped,
            statuses={name: _UnknownStatus.of(source, name) for name in statuses},
        )
    else:
        counts = MissingDataCounts(len(source.rows), incomplete.by_column, Affected.ids([]))
    source.drop_incomplete(missing, incomplete)
    return counts


def _people_dropped(source: DataSource, ids: str | None, dropped: Array) -> tuple[Affected, int]:
    """Return the people who lose only some of their rows, and the number who lose all."""
    if ids is None:
        return Affected.ids([]), int(np.count_nonzero(dropped))
    labels = source.get_column(ids)
    person, _ = pd.factorize(labels)
    kept_people = np.unique(person[~dropped])
    is_of_kept_person = np.isin(person, kept_people)
    partly_dropped = Affected.ids(labels[dropped & is_of_kept_person].unique())
    return partly_dropped, len(np.unique(person)) - len(kept_people)
