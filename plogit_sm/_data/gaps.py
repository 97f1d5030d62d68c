"""Drops the rows that have missing values, and says when that may well bias the fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .. import _across as across
from ..exceptions import DataWarning
from .columns import is_missing
from .foreign import tidy
from .messages import check_option, counted, ids_text, listing, warn
from .source import Source

# Dropping more than this share of people deserves a warning.
LARGE_SHARE = 0.2
# A status that is missing in more than this share of rows was probably left blank on purpose.
_BLANK_SHARE = 0.05


def carry_forward(source: Source, columns: list[str], ids: str, entry: str) -> None:
    """Fill the gaps of columns that only a person's first row needs, from that row."""
    if gapped := [name for name in columns if across.anywhere(is_missing(source.require(name)))]:
        person = pd.factorize(source.require(ids))[0]
        order = tidy(source.require(entry)).reset_index(drop=True).sort_values().index.to_numpy()
        first = pd.Series(order).groupby(person[order]).first().reindex(person).to_numpy()
        source.fill_from(first, gapped)


def drop_incomplete(source: Source, missing: str, status: str, ids: str | None) -> list[str]:
    """Drop incomplete rows; return the doubts that this raises."""
    check_option("missing", missing, ("drop", "raise", "none"))
    bad, counts = source.incomplete()
    if not counts:
        return []
    people = np.arange(len(bad)) if ids is None else pd.factorize(source.require(ids))[0]
    partly = bad & (people >= 0) & np.isin(people, people[~bad])
    labels = [] if ids is None else source.require(ids)[partly].unique()
    doubts = list(_blank_conditions(source, status))
    source.drop_incomplete(missing)
    if across.anywhere(len(labels)):
        warn(
            f"Missing values removed only some of the rows of {ids_text(labels)}, and with "
            "them that time at risk and any event. Fill the values in, or drop whole people.",
            DataWarning,
        )
    kept, everyone = across.total((len(np.unique(people[~bad])), len(np.unique(people))))
    lost = 1 - kept / everyone
    if lost > LARGE_SHARE and not doubts:
        doubts.append(
            f"Missing values removed {lost:.0%} of people ({counts}), and the rest may differ "
            "from them. Fill the values in, or leave those rows out with subset=."
        )
    return doubts


def _blank_conditions(source: Source, status: str) -> Iterator[str]:
    """A status is often left blank for those to whom nothing happened."""
    for name in dict.fromkeys([status, *source.made_from]):
        missing = is_missing(source.require(name))
        blank = [n for n in source.made_from.get(name, [name]) if n in source.names]
        blank = [n for n in blank if across.anywhere(is_missing(source.require(n))[missing])]
        labelled = any(source.require(n).dtype.kind not in "fiub" for n in blank)
        if blank and (across.mean(missing) > _BLANK_SHARE or labelled and name in source.made_from):
            yield (
                f"The status {name!r} is unknown in {counted(across.count(missing), 'row')}, where "
                f"{listing(blank)} is missing, and they are dropped. If a blank means that "
                f'nothing happened, they belong: say so, as in "{blank[0]}.notna() and ..." or '
                "with .fillna(). If it is truly unknown, leave them out with subset=."
            )
