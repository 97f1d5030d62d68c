"""Tells the blank rows that pad a history from the row in which someone is lost."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import is_missing
from ..._data.options import ModelOptions
from ..._data.source import DataSource
from .source import TrialSource


@dataclass(frozen=True)
class LossColumns:
    """What a trial's IPCWs read. A status of None stands for everyone who leaves early.

    ``others`` are the columns of the trial's other models.
    """

    statuses: list[str | None]
    covariates: list[str]
    others: list[str]

    @property
    def markers(self) -> list[str]:
        return [name for name in self.statuses if name is not None]


def by_person(extreme: Literal["min", "max"], time: Array, among: Array, person: Array) -> Array:
    """Give each row its person's first or last time ``among`` some rows; NaN if there is none."""
    times = pd.Series(np.where(among, time, np.nan))
    return times.groupby(person).transform(extreme).to_numpy()


def marked_lost(source: DataSource, losses: LossColumns) -> Array:
    marked = np.zeros(len(source.rows), dtype=bool)
    for name in losses.markers:
        marked |= source.get_column(name).astype(object).isin([1, "1"]).to_numpy()
    return marked


def has_event(source: DataSource, status: str, options: ModelOptions) -> Array:
    series = source.get_column(status)
    no_event = [0, "0"] if options.censored is None else [options.censored]
    return ~is_missing(series) & ~series.astype(object).isin(no_event).to_numpy()


def find_padding(
    source: TrialSource,
    person: Array,
    time: Array,
    status: str,
    treatment: str | None,
    losses: LossColumns,
    changing: set[str],
    options: ModelOptions,
) -> Array:
    """Mark the rows without an outcome that lie before a person's entry or after their exit.

    The first such row after follow-up is no padding if the person was seen in it: they were lost
    there, before the outcome was known. If it only marks a loss, that mark moves to the row before.
    ``changing`` holds everyone's `changing_covariates`.
    """
    blank = is_missing(source.get_column(status))
    marked = marked_lost(source, losses)
    measured = marked & bool(changing) & _complete(source, list(changing))
    if treatment is None:
        seen = measured | _complete(source, [*losses.covariates, *losses.others])
    else:
        seen = measured | ~is_missing(source.get_column(treatment))

    recorded = ~blank | seen | marked
    before_entry = ~(time >= by_person("min", time, recorded, person))
    # Comparisons with NaN are false, so this holds for people who have no outcome at all.
    trailing = blank & ~before_entry & ~(time <= by_person("max", time, ~blank, person))
    gone = ~blank & (has_event(source, status, options) | marked)
    has_left = ~np.isnan(by_person("max", time, gone, person))
    first_trailing = by_person("min", time, trailing & ~has_left, person)
    next_row = trailing & (time == first_trailing)

    # A later row that marks the loss leaves a hole before it, which is kept so as to be refused.
    first_mark = by_person("min", time, marked & trailing, person)
    hole = (first_mark > first_trailing) & (time <= first_mark)
    kept = (next_row & seen) | hole
    _move_marks_back(source, losses, next_row & marked & ~seen, person, time)
    return blank & (before_entry | (trailing & ~kept))


def _complete(source: DataSource, names: list[str]) -> Array:
    complete = np.ones(len(source.rows), dtype=bool)
    for name in names:
        complete &= ~is_missing(source.get_column(name))
    return complete


def changing_covariates(source: TrialSource, losses: LossColumns, ids: str) -> set[str]:
    """Pick the IPCWs' columns that change within someone, as a history term is taken to."""
    person = pd.factorize(source.get_column(ids))[0]
    return {
        name
        for name in losses.covariates
        if name in source.supplied or (source.get_column(name).groupby(person).nunique() > 1).any()
    }


def _move_marks_back(
    source: DataSource, losses: LossColumns, unseen: Array, person: Array, time: Array
) -> None:
    """Someone who is lost before anything of a period is recorded left as the one before ended."""
    earlier = time < by_person("min", time, unseen, person)
    last_seen = earlier & (time == by_person("max", time, earlier, person))
    marking_row = np.zeros(person.max() + 2, dtype=np.intp)
    marking_row[person[unseen]] = unseen.nonzero()[0]
    rows = np.where(last_seen, marking_row[person], np.arange(len(person)))
    for name in losses.markers:
        source.frame[name] = source.get_column(name).array.take(rows)
