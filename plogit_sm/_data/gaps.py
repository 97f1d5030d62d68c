"""Drops the rows that have missing values, and says when that may well bias the fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..exceptions import DataWarning
from .columns import is_missing
from .foreign import tidy
from .messages import Finding, Marked, check_option, counted, listing, warn
from .source import Source, counts_by_column

# Dropping more than this share of people deserves a warning.
LARGE_SHARE = 0.2
# A status that is missing in more than this share of rows was probably left blank on purpose.
_BLANK_SHARE = 0.05


def carry_forward(source: Source, columns: list[str], ids: str, entry: str) -> None:
    """Fill the gaps of columns that only a person's first row needs, from that row."""
    if gapped := [name for name in columns if is_missing(source.require(name)).any()]:
        person = pd.factorize(source.require(ids))[0]
        order = tidy(source.require(entry)).reset_index(drop=True).sort_values().index.to_numpy()
        first = pd.Series(order).groupby(person[order]).first().reindex(person).to_numpy()
        source.fill_from(first, gapped)


@dataclass(frozen=True)
class _Blanks:
    """How often a status is unknown, and which of its columns are missing then, or are labels."""

    count: int
    columns: dict[str, bool]
    labelled: set[str]
    is_computed: bool


@dataclass(frozen=True)
class Losses:
    """What missing values took of ``n_rows``: whole people, and some rows of others."""

    n_rows: int
    by_column: dict[str, int]
    n_people: int
    partly: Marked
    statuses: dict[str, _Blanks]

    def doubts(self, n_kept: int) -> list[Finding]:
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
                    f"The status {name!r} is unknown in {counted(blanks.count, 'row')}, where "
                    f"{listing(blank)} is missing, and they are dropped. If a blank means that "
                    f'nothing happened, they belong: say so, as in "{blank[0]}.notna() and ..." or '
                    "with .fillna(). If it is truly unknown, leave them out with subset=."
                )


def drop_incomplete(source: Source, missing: str, status: str, ids: str | None) -> Losses:
    check_option("missing", missing, ("drop", "raise", "none"))
    bad, counts = source.incomplete()
    losses = Losses(len(bad), counts, 0, Marked.ids([]), {})
    if bad.any():
        people = np.arange(len(bad)) if ids is None else pd.factorize(source.require(ids))[0]
        partly = bad & (people >= 0) & np.isin(people, people[~bad])
        losses = Losses(
            n_rows=len(bad),
            by_column=counts,
            n_people=len(np.unique(people)) - len(np.unique(people[~bad])),
            partly=Marked.ids([] if ids is None else source.require(ids)[partly].unique()),
            statuses={name: _blanks(source, name) for name in [status, *source.made_from]},
        )
    source.drop_incomplete(missing, (bad, counts))
    return losses


def _blanks(source: Source, status: str) -> _Blanks:
    unknown = is_missing(source.require(status))
    names = [name for name in source.made_from.get(status, [status]) if name in source.names]
    return _Blanks(
        count=int(np.count_nonzero(unknown)),
        columns={name: bool(is_missing(source.require(name))[unknown].any()) for name in names},
        labelled={name for name in names if source.require(name).dtype.kind not in "fiub"},
        is_computed=status in source.made_from,
    )
