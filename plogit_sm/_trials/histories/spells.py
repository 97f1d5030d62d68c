"""Reads the treatment as spells: spans of time in which it is constant.

If the treatment is a column, each row is one spell. If it comes from ``treated_from``, the row in
which treatment begins is split into two. `drop_instants` then deals with the spells of no length,
and so with a treatment that changes at the very time of the event.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._data.columns.cleaning import clean_column, is_missing
from ..._data.columns.levels import codes_among
from ..._data.source import DataSource
from ..._messages.checks import check_totals, note_count
from ...exceptions import DataWarning
from .boundaries import tie_diagnostics
from .timeline import Timeline
from .treatment import (
    MISSING_TREATMENT,
    PriorTreatment,
    TreatmentColumns,
    TreatmentLevels,
    read_prior_treatment,
)

# The code of the treatment from the time in treated_from= on. Before that it is 0.
_TREATED_CODE = 1


@dataclass
class Spells:
    """Spans of time with a constant treatment, person by person and in order of time.

    Attributes
    ----------
    row : (spells,) int
        The row of the source within which the spell lies.
    person : (spells,) int
    begin, end : (spells,) float
        The spell covers ``(begin, end]``.
    taken : (spells,) int
        The code of the treatment.
    """

    row: Array
    person: Array
    begin: Array
    end: Array
    taken: Array

    def take(self, chosen: Array) -> "Spells":
        return Spells(**{name: values[chosen] for name, values in vars(self).items()})

    @property
    def is_first(self) -> Array:
        """Mark each person's first spell."""
        return np.append(True, self.person[1:] != self.person[:-1])

    @property
    def is_last(self) -> Array:
        """Mark each person's last spell."""
        return np.roll(self.is_first, -1)

    @property
    def is_change(self) -> Array:
        """Mark the spells whose treatment is known to differ from that of the spell before."""
        before = np.roll(self.taken, 1)
        both_known = (self.taken != MISSING_TREATMENT) & (before != MISSING_TREATMENT)
        return ~self.is_first & both_known & (self.taken != before)


def read_spells(
    source: DataSource, timeline: Timeline, columns: TreatmentColumns, levels: TreatmentLevels
) -> tuple[Spells, PriorTreatment]:
    """Return people's spells, and their treatment before the first of those."""
    first_rows = timeline.people.at_baseline(np.arange(len(source.rows)))
    if columns.treated_from is None:
        spells = _spell_for_each_row(timeline, _treatment_codes(source, levels))
        return spells, read_prior_treatment(source, columns, levels, first_rows)

    treated_from = _read_treated_from(source, timeline, columns.treated_from)
    spells = _split_at_initiation(timeline, treated_from)
    # Someone who began treatment before entry is a prevalent user, whatever prior_treatment= says.
    is_prevalent_user = (treated_from < timeline.begin - timeline.tolerance)[first_rows]
    stated = read_prior_treatment(source, columns, levels, first_rows)
    prior_code = np.where(is_prevalent_user, _TREATED_CODE, stated.code).astype(np.int8)
    return spells, PriorTreatment.stated(prior_code)


def _treatment_codes(source: DataSource, levels: TreatmentLevels) -> Array:
    series = source.get_column(levels.name)
    known = ~is_missing(series)
    column = clean_column(series if known.all() else series[known])
    codes = np.full(len(series), MISSING_TREATMENT, dtype=np.int8)
    codes[known] = codes_among(column, levels.labels)
    return codes


def _spell_for_each_row(timeline: Timeline, taken: Array) -> Spells:
    people = timeline.people
    row = timeline.order.astype(np.int32)
    person = people.broadcast_to_rows(np.arange(len(people), dtype=np.int32))
    return Spells(
        row=row,
        person=person[row],
        begin=timeline.begin[row],
        end=timeline.end[row],
        taken=taken[row],
    )


def _read_treated_from(source: DataSource, timeline: Timeline, name: str) -> Array:
    """Give each row the time at which its person began treatment, which is infinite if never."""
    label = f"treated_from {name!r}"
    series = source.get_column(name)
    value_codes = np.where(is_missing(series), -1, series.factorize()[0])
    timeline.people.require_constant(
        label, value_codes, "Each person has one such time: repeat it in all of their rows."
    )
    return timeline.read_other_time(label, series)


def _split_at_initiation(timeline: Timeline, treated_from: Array) -> Spells:
    """Make a spell of each row, and two of the row in which treatment begins.

    If it begins just as the person's last row ends, the treated spell has no length.
    """
    tolerance = timeline.tolerance
    begins_at_exit = timeline.is_last_row & (np.abs(treated_from - timeline.end) <= tolerance)
    treated_throughout = (treated_from <= timeline.begin + tolerance) & ~begins_at_exit
    begins_within = ~treated_throughout & (treated_from < timeline.end - tolerance)
    is_split = begins_at_exit | begins_within

    unsplit = _spell_for_each_row(timeline, treated_throughout.astype(np.int8))
    n_parts = 1 + is_split[unsplit.row]
    spells = unsplit.take(np.repeat(np.arange(len(n_parts)), n_parts))
    second_parts = (np.cumsum(n_parts) - 1)[n_parts > 1]
    initiation = treated_from[spells.row[second_parts]]
    spells.end[second_parts - 1] = initiation
    spells.begin[second_parts] = initiation
    spells.taken[second_parts] = _TREATED_CODE
    return spells


def drop_instants(spells: Spells, tolerance: float, has_event: Array, ties: str | None) -> Spells:
    """Drop the spells of no length, with two exceptions.

    A change of treatment at the very time of the event stays if ``ties`` is "treatment". And a
    person whose spells all have no length keeps the last one that is not such a tie.

    Parameters
    ----------
    has_event : (people,) bool
        Whether each person's history ends in an event.
    """
    is_instant = spells.end - spells.begin <= tolerance
    if not is_instant.any():
        return spells
    is_tie = is_instant & spells.is_last & spells.is_change & has_event[spells.person]
    check_totals(tie_diagnostics, np.count_nonzero(is_tie), ties)
    kept = ~is_instant
    if ties == "treatment":
        kept |= is_tie

    has_no_spell = np.bincount(spells.person, kept) == 0
    candidates = (has_no_spell[spells.person] & ~is_tie).nonzero()[0]
    is_persons_last = np.diff(spells.person[candidates], append=-1) != 0
    kept[candidates[is_persons_last]] = True
    note_count(
        np.count_nonzero(has_no_spell),
        "row",
        "A follow-up time of 0, in {}, is counted in the first period.",
        DataWarning,
    )
    return spells.take(kept)
