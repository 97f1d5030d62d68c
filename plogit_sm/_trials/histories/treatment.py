"""Reads the treatment: its levels, the spells for which it is constant, and what came before."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import clean_column, encode_levels, is_categorical, is_missing
from ..._data.columns.label_checks import check_labels
from ..._data.columns.levels import ObservedLevels, codes_among
from ..._data.columns.table import ColumnTable
from ..._data.follow_up.status import MAX_CAUSES
from ..._data.source import DataSource
from ..._messages.checks import Diagnostic, check_totals, note_count
from ..._messages.formatting import (
    decode_bytes,
    did_you_mean,
    format_count,
    format_list,
    format_rows,
    python_scalar,
)
from ...exceptions import DataWarning
from .timeline import Timeline


@dataclass(frozen=True)
class TreatmentColumns:
    """The column of the treatment, or else of the time ``since`` which it is taken.

    ``prior`` is the argument ``prior_treatment``, and ``prior_column`` any column that it names.
    """

    name: str
    since: str | None
    prior: Hashable
    prior_column: str | None
    ties: str | None


# The code of a treatment that the data leave blank.
MISSING = -1
UNKNOWN = "unknown"
# The column that treated_from makes.
TREATED = "treated"


@dataclass(frozen=True)
class TreatmentLevels:
    """The values of the treatment ``name``, whose codes are their positions.

    One more code, ``unknown``, stands for a treatment before entry that nobody knows.
    Text is ``alphabetical``, and a categorical is in its own order, which may be ``ordered``.
    """

    name: str
    labels: list[Hashable]
    alphabetical: bool = False
    ordered: bool = False

    @property
    def unknown(self) -> int:
        return len(self.labels)

    @property
    def previous_labels(self) -> list[Hashable]:
        """A label for each code that the previous treatment can have."""
        return [*self.labels, f"({UNKNOWN})" if UNKNOWN in self.labels else UNKNOWN]

    def values(self, codes: Array) -> pd.Series:
        """Return a column of the treatment, which is missing where it is blank or unknown."""
        known = (codes != MISSING) & (codes != self.unknown)
        labels = pd.Index(self.labels, tupleize_cols=False)
        if labels.dtype.kind in "fi" and known.all():
            return pd.Series(labels.to_numpy()[codes])
        if labels.dtype.kind in "fi":
            return pd.Series(np.append(labels.to_numpy(), np.nan)[codes])
        codes = np.where(known, codes, MISSING)
        if self.alphabetical:
            return pd.Series(np.append(labels.to_numpy(), np.array([None]))[codes], dtype=object)
        return pd.Series(pd.Categorical.from_codes(codes, labels, self.ordered))


@dataclass
class Spells:
    """Spans ``(begin, end]`` within a ``row``, in each of which one treatment is ``taken``.

    They come person by person, in order of time. All arrays have the shape (spells,).
    """

    row: Array
    person: Array
    begin: Array
    end: Array
    taken: Array

    def take(self, chosen: Array) -> "Spells":
        return Spells(*(values[chosen] for values in vars(self).values()))

    @property
    def opens(self) -> Array:
        return np.append(True, self.person[1:] != self.person[:-1])

    @property
    def closes(self) -> Array:
        return np.roll(self.opens, -1)

    @property
    def changes(self) -> Array:
        """Mark the spells whose treatment is known to differ from that of the one before."""
        before = np.roll(self.taken, 1)
        known = (self.taken != MISSING) & (before != MISSING)
        return ~self.opens & known & (self.taken != before)


@dataclass(frozen=True)
class PriorTreatment:
    """By person: the ``code`` of the treatment before their first row, and if it is a guess."""

    code: Array
    guessed: Array


@dataclass
class TreatmentHistory:
    """By period: the code of the level ``taken``, and of the ``previous`` period's.

    ``prior`` is what `previous` holds in each person's first period.
    """

    levels: TreatmentLevels
    taken: Array
    previous: Array
    prior: PriorTreatment

    @classmethod
    def by_period(
        cls, levels: TreatmentLevels, taken: Array, prior: PriorTreatment, bounds: Array
    ) -> "TreatmentHistory":
        previous = np.roll(taken, 1)
        previous[bounds[:-1]] = prior.code
        return cls(levels, taken, previous, prior)

    @property
    def name(self) -> str:
        return self.levels.name

    def code_of(self, level: Hashable, arm: Hashable, role: str) -> int:
        labels = self.levels.labels
        if decode_bytes(level) not in labels:
            raise ValueError(
                f"Nobody follows the strategy {arm!r}: it needs {self.name!r} to be {level!r}, but "
                f"that is only ever {format_list(labels, 12)}. Set the Strategy's {role}."
            )
        return labels.index(decode_bytes(level))

    def with_another_guess(self, bounds: Array) -> "TreatmentHistory":
        """Take the second level, and not the first, as the treatment that was guessed."""
        code = np.where(self.prior.guessed, 1, self.prior.code)
        return self.by_period(self.levels, self.taken, replace(self.prior, code=code), bounds)


@dataclass(frozen=True)
class SeenTreatments:
    """The levels of a column of treatments, and whether they are text or ordered."""

    levels: ObservedLevels
    alphabetical: bool
    ordered: bool

    @classmethod
    def of(cls, source: DataSource, name: str) -> "SeenTreatments | None":
        series = source.get_column(name)
        known = ~is_missing(series)
        if not known.any():
            return None
        table = ColumnTable({}, series.index[known])
        table.add(name, series if known.all() else series[known])
        check_labels(name, table, as_factor=True)
        levels = ObservedLevels(
            ObservedLevels.of(table.columns[name]).labels, table.declared_levels.get(name)
        )
        return cls(
            levels, name in table.text_columns, is_categorical(series) and bool(series.cat.ordered)
        )


def treatment_levels(name: str, seen: SeenTreatments | None) -> TreatmentLevels:
    if seen is None:
        raise ValueError(f"The treatment {name!r} is missing in every row.")
    labels = seen.levels.labels
    if len(labels) > MAX_CAUSES:
        raise ValueError(
            f"The treatment {name!r} has {len(labels):,} values; the limit is {MAX_CAUSES}. "
            "Merge some, or check that this is the right column."
        )
    if all(label in (0, 1) for label in labels):
        labels = [0, 1]
    return TreatmentLevels(name, labels, seen.alphabetical, seen.ordered)


def spells_of_column(source: DataSource, levels: TreatmentLevels, timeline: Timeline) -> Spells:
    """Make a spell of each row."""
    series = source.get_column(levels.name)
    known = ~is_missing(series)
    taken = np.full(len(series), MISSING, dtype=np.int8)
    taken[known] = codes_among(
        clean_column(series if known.all() else series[known]), levels.labels
    )
    return _row_spells(timeline, taken)


def spells_from_time(since: Array, timeline: Timeline) -> Spells:
    """Make a spell of each row, and split the one in which treatment begins.

    ``since`` has that time for each row. At the end of the last row, it makes a spell of no length.
    """
    slack = timeline.slack
    at_exit = timeline.people.is_last(len(since)) & (np.abs(since - timeline.end) <= slack)
    treated = (since <= timeline.begin + slack) & ~at_exit
    splits = at_exit | (~treated & (since < timeline.end - slack))
    rows = _row_spells(timeline, treated.astype(np.int8))
    copies = 1 + splits[rows.row]
    spells = rows.take(np.repeat(np.arange(len(copies)), copies))
    second = (np.cumsum(copies) - 1)[copies > 1]
    spells.begin[second] = spells.end[second - 1] = since[spells.row[second]]
    spells.taken[second] = 1
    return spells


def _row_spells(timeline: Timeline, taken: Array) -> Spells:
    people = timeline.people
    row = timeline.order.astype(np.int32)
    person = people.broadcast_to_rows(np.arange(len(people), dtype=np.int32))[row]
    return Spells(row, person, timeline.begin[row], timeline.end[row], taken[row])


def resolve_instants(
    spells: Spells, timeline: Timeline, has_event: Array, ties: str | None
) -> Spells:
    """Drop the spells of no length, apart from a treatment that came just before the event.

    ``has_event`` is by person. Someone who has no other spell keeps their last.
    """
    instant = spells.end - spells.begin <= timeline.slack
    if not instant.any():
        return spells
    tied = instant & spells.closes & spells.changes & has_event[spells.person]
    check_totals(_tie_findings, np.count_nonzero(tied), ties)
    kept = ~instant | (tied & (ties == "treatment"))
    has_spell = np.bincount(spells.person, kept) > 0
    candidates = (~tied & ~has_spell[spells.person]).nonzero()[0]
    last_candidate = np.diff(spells.person[candidates], append=-1) != 0
    kept[candidates[last_candidate]] = True
    n_momentary = np.count_nonzero(~has_spell)
    note_count(n_momentary, "row", "A time of 0 counts in the first period: {}.", DataWarning)
    return spells.take(kept)


def _tie_findings(n_tied: int, ties: str | None) -> Iterator[Diagnostic]:
    found = (
        f"For {format_count(n_tied, 'person', 'people')} the treatment changes at the very time of the "
        "event."
    )
    if n_tied and ties is not None:
        yield f"{found} The {ties} is taken to have come first.", None
    elif n_tied:
        yield (
            f"{found} The event is taken to have come first, as when it prompts a prescription. "
            'Pass ties="event" if that is so, or ties="treatment" if it followed, as a death in '
            "surgery does.",
            DataWarning,
        )


def read_prior(
    given: Hashable,
    column: str | None,
    source: DataSource,
    levels: TreatmentLevels,
    first_rows: Array,
) -> PriorTreatment:
    """Read ``prior_treatment``: a level, or else a ``column``, or else "unknown"."""
    n_people = len(first_rows)
    given = decode_bytes(python_scalar(given))
    if given is None and column is None:
        return PriorTreatment(np.zeros(n_people, dtype=np.int8), np.ones(n_people, dtype=bool))
    if given in levels.labels:
        code = np.full(n_people, levels.labels.index(given), dtype=np.int8)
    elif column is not None:
        code = _prior_from_column(source.get_column(column).iloc[first_rows], column, levels)
    elif given == UNKNOWN:
        code = np.full(n_people, levels.unknown, dtype=np.int8)
    else:
        raise ValueError(
            f"prior_treatment={given!r} is not a column, nor one of the levels of "
            f"{levels.name!r}, {format_list(levels.labels, 12)}."
            f"{did_you_mean(given, [*levels.labels, *source.names])} If people had none of those, "
            f'as when they choose between two drugs at entry, pass "{UNKNOWN}".'
        )
    return PriorTreatment(code, np.zeros(n_people, dtype=bool))


def _prior_from_column(series: pd.Series, name: str, levels: TreatmentLevels) -> Array:
    known = ~is_missing(series)
    codes, labels = encode_levels(clean_column(series[known]))
    positions = {label: code for code, label in enumerate(levels.previous_labels)}
    strange = np.array([label not in positions for label in labels], dtype=bool)
    if strange.any():
        raise ValueError(
            f"prior_treatment {name!r} is "
            f"{format_list(label for label in labels if label not in positions)} in "
            f"{format_rows(series.index[known], strange[codes])}, but the levels of {levels.name!r} "
            f"are {format_list(levels.labels, 12)}. Use those, or leave it missing where it is unknown."
        )
    code = np.full(len(series), levels.unknown, dtype=np.int8)
    code[known] = np.array([positions[label] for label in labels], dtype=np.int8)[codes]
    return code
