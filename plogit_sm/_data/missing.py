"""Drops the rows that have missing values, and says when that may well bias the fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._messages.arguments import check_option
from .._messages.checks import Diagnostic, warn
from .._messages.formatting import Affected, format_count, format_list
from ..exceptions import DataWarning
from .columns.cleaning import is_missing
from .columns.file_quirks import tidy_column
from .source import DataSource, counts_by_column

# Dropping more than this share of people deserves a warning.
LARGE_SHARE = 0.2
# A status that is missing in more than this share of rows was probably left blank on purpose.
_BLANK_SHARE = 0.05


def fill_from_first_row(source: DataSource, columns: list[str], ids: str, entry: str) -> None:
    """Fill the gaps of columns that only a person's first row needs, from that row."""
    if gapped := [name for name in columns if is_missing(source.get_column(name)).any()]:
        person = pd.factorize(source.get_column(ids))[0]
        order = (
            tidy_column(source.get_column(entry))
            .reset_index(drop=True)
            .sort_values()
            .index.to_numpy()
        )
        first = pd.Series(order).groupby(person[order]).first().reindex(person).to_numpy()
        source.fill_from(first, gapped)


@dataclass(frozen=True)
class _UnknownStatus:
    """How often a status is unknown, and which of its columns are missing then, or are labels."""

    count: int
    columns: dict[str, bool]
    labelled: set[str]
    is_computed: bool


@dataclass(frozen=True)
class MissingDataCounts:
    """What missing values took of ``n_rows``: whole people, and some rows of others."""

    n_rows: int
    by_column: dict[str, int]
    n_people: int
    partly: Affected
    statuses: dict[str, _UnknownStatus]

    def diagnostics(self, n_kept: int) -> list[Diagnostic]:
        """Say what may bias a fit of the people who are left."""
        if self.partly:
            warn(
                f"Missing values removed only some of the rows of {self.partly}, and with "
                "them that time at risk and any event. Fill the values in, or drop whole people.",
                DataWarning,
            )
        doubts = list(self._blank_statuses())
        lost = self.n_people / max(self.n_people + n_kept, 1)
        if lost > LARGE_SHARE and not doubts:
            doubts.append(
                f"Missing values removed {lost:.0%} of people "
                f"({counts_by_column(self.by_column)}), and the rest may differ from them. Fill "
                "the values in, or leave those rows out with subset=."
            )
        return [(doubt, DataWarning) for doubt in doubts]

    def _blank_statuses(self) -> Iterator[str]:
        """A status is often left blank for those to whom nothing happened."""
        for name, blanks in self.statuses.items():
            blank = [column for column, missing in blanks.columns.items() if missing]
            labelled = blanks.is_computed and not blanks.labelled.isdisjoint(blank)
            if blank and (blanks.count > _BLANK_SHARE * self.n_rows or labelled):
                yield (
                    f"The status {name!r} is unknown in {format_count(blanks.count, 'row')}, where "
                    f"{format_list(blank)} is missing, and they are dropped. If a blank means that "
                    f'nothing happened, they belong: say so, as in "{blank[0]}.notna() and ..." or '
                    "with .fillna(). If it is truly unknown, leave them out with subset=."
                )


def drop_incomplete(
    source: DataSource, missing: str, status: str, ids: str | None
) -> MissingDataCounts:
    check_option("missing", missing, ("drop", "raise", "none"))
    bad, counts = source.find_incomplete()
    losses = MissingDataCounts(len(bad), counts, 0, Affected.ids([]), {})
    if bad.any():
        people = np.arange(len(bad)) if ids is None else pd.factorize(source.get_column(ids))[0]
        partly = bad & (people >= 0) & np.isin(people, people[~bad])
        losses = MissingDataCounts(
            n_rows=len(bad),
            by_column=counts,
            n_people=len(np.unique(people)) - len(np.unique(people[~bad])),
            partly=Affected.ids([] if ids is None else source.get_column(ids)[partly].unique()),
            statuses={name: _blanks(source, name) for name in [status, *source.condition_inputs]},
        )
    source.drop_incomplete(missing, (bad, counts))
    return losses


def _blanks(source: DataSource, status: str) -> _UnknownStatus:
    unknown = is_missing(source.get_column(status))
    names = [name for name in source.condition_inputs.get(status, [status]) if name in source.names]
    return _UnknownStatus(
        count=int(np.count_nonzero(unknown)),
        columns={name: bool(is_missing(source.get_column(name))[unknown].any()) for name in names},
        labelled={name for name in names if source.get_column(name).dtype.kind not in "fiub"},
        is_computed=status in source.condition_inputs,
    )
