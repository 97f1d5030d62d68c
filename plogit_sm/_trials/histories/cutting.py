"""Cuts people's spells of treatment into `Periods`.

`boundaries` has the nearest-boundary rule itself. `cut_into_periods` puts each person's times on
the scale that the rule needs, applies it, and then makes an entry for each period. It also reports
what the cutting cost: changes of treatment that were moved, and rows in which no period begins.

See "Changes within a period" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.dates import in_zone, zone_of
from ..._data.follow_up.grid import TimeGrid
from ..._messages.checks import Diagnostic, check_totals
from ..._messages.formatting import format_count, format_value
from ...exceptions import DataWarning
from .boundaries import RoundedChanges, SpellPeriods, place_spells, rounding_diagnostics
from .calendar import MONTH_LENGTH_TOLERANCE, as_dates
from .outcomes import RowOutcomes
from .periods import MAX_PERIODS, BoundaryOffsets, DelayedPeriods, Exits, Periods
from .source import TrialSource
from .spells import Spells
from .timeline import Timeline
from .treatment import MISSING_TREATMENT, PriorTreatment, TreatmentHistory, TreatmentLevels


@dataclass(frozen=True)
class _ScaledSpells:
    """Spells as the nearest-boundary rule sees them, with boundary k of each person at time k.

    Attributes
    ----------
    spells : Spells
    begin, end : (spells,) float
        Their times, in periods.
    tolerance : float
        Such times are equal if they differ by less than this.
    is_change : (spells,) bool
        Whether the treatment differs from that of the spell before, or from the prior treatment.
    is_history : (spells,) bool
        Whether the spell lies before follow-up, in a row that ``subset`` does not select.
    entry, phase : (people,)
        Each person enters follow-up at the time ``entry * width + phase``, where `entry` is a
        whole number and `phase` is less than the width of a period.
    """

    spells: Spells
    begin: Array
    end: Array
    tolerance: float
    is_change: Array
    is_history: Array
    entry: Array
    phase: Array


def cut_into_periods(
    source: TrialSource,
    timeline: Timeline,
    spells: Spells,
    *,
    levels: TreatmentLevels,
    prior: PriorTreatment,
    outcomes: RowOutcomes,
    max_periods: int | None,
    study_end: float,
) -> tuple[Periods, TreatmentHistory]:
    """Return people's periods, and the treatment in each.

    Parameters
    ----------
    max_periods : int or None
        Keep at most this many periods of each person's follow-up.
    study_end : float
        The last time in everyone's data.
    """
    scaled = _scale_to_periods(source, timeline, spells, prior)
    placed = _apply_nearest_boundary_rule(scaled)
    n_changes = int(np.count_nonzero(scaled.is_change & ~spells.is_first))
    rounded = RoundedChanges(n_changes, placed.n_rounded, placed.n_postponed)
    check_totals(rounding_diagnostics, rounded, "Pass a shorter interval=.")
    skipped = _SkippedRows.of(source, timeline, spells, placed)
    check_totals(_skipped_row_diagnostics, skipped, timeline.width)

    past_horizon = np.zeros(len(scaled.entry), dtype=bool)
    if max_periods is not None:
        limit = (scaled.entry + max_periods)[spells.person]
        past_horizon = (placed.stop > limit)[spells.is_last]
        placed = replace(
            placed, first=np.minimum(placed.first, limit), stop=np.minimum(placed.stop, limit)
        )

    n_periods = placed.n_periods
    _refuse_too_many_periods(n_periods.sum())
    # Each spell's periods have the positions end_position - n_periods <= position < end_position.
    end_position = np.cumsum(n_periods)
    position_minus_number = (end_position - placed.stop).astype(np.int32)
    number = np.arange(end_position[-1], dtype=np.int32)
    number -= np.repeat(position_minus_number, n_periods)

    periods = Periods(
        source=source,
        people=timeline.people,
        grid=_study_grid(timeline, study_end),
        calendar=timeline.calendar,
        row=np.repeat(spells.row, n_periods),
        person=np.repeat(spells.person, n_periods),
        number=number,
        bounds=np.append(0, end_position[spells.is_last]),
        entry=scaled.entry,
        phase=scaled.phase,
        offsets=BoundaryOffsets(
            any_phase=bool(scaled.phase.any()),
            any_fractional_phase=bool((scaled.phase % 1).any()),
            any_rounded_change=placed.n_rounded > 0,
        ),
        exits=_exits(
            timeline, scaled, placed, outcomes, past_horizon=past_horizon, study_end=study_end
        ),
        study_end=study_end,
        delayed=_delayed_periods(scaled, placed, end_position - n_periods),
    )
    taken = np.repeat(spells.taken, n_periods)
    prior = _prior_after_rounding(
        prior,
        at_entry=spells.taken[spells.is_first],
        in_first_period=taken[periods.first_positions],
    )
    return periods, TreatmentHistory.of(levels, taken, prior, periods.first_positions)


def _scale_to_periods(
    source: TrialSource, timeline: Timeline, spells: Spells, prior: PriorTreatment
) -> _ScaledSpells:
    """Let each person's boundaries run from their entry.

    On boundaries that everyone shared, a first period could begin before the person entered, and
    would give them immortal time.
    """
    width = timeline.width
    tolerance = timeline.tolerance / width
    order = timeline.order
    follow_up_begins = np.where(source.in_follow_up, timeline.begin, np.inf)[order]
    first_rows = timeline.people.is_first(len(order))[order].nonzero()[0]
    entry_time = np.minimum.reduceat(follow_up_begins, first_rows)
    entry = np.floor(entry_time / width + tolerance).astype(np.int64)
    phase = entry_time - entry * width
    phase[phase <= timeline.tolerance] = 0

    is_first = spells.is_first
    is_change = spells.is_change
    is_change[is_first] = spells.taken[is_first] != prior.code
    return _ScaledSpells(
        spells=spells,
        begin=(spells.begin - phase[spells.person]) / width,
        end=(spells.end - phase[spells.person]) / width,
        tolerance=tolerance,
        is_change=is_change,
        is_history=~source.in_follow_up[spells.row],
        entry=entry,
        phase=phase,
    )


def _apply_nearest_boundary_rule(scaled: _ScaledSpells) -> SpellPeriods:
    """Apply the rule to each person's history and to their follow-up separately.

    Whoever changed treatment just before follow-up had to survive until it began. They are a
    prevalent user, so their change must not be moved forward into follow-up.
    """
    is_history = scaled.is_history
    starts_follow_up = ~is_history & np.roll(is_history, 1)
    placed = place_spells(
        scaled.begin,
        scaled.end,
        is_entry=scaled.spells.is_first | starts_follow_up,
        is_change=scaled.is_change,
        tolerance=scaled.tolerance,
    )
    return _end_history_at_entry(scaled, placed) if is_history.any() else placed


def _end_history_at_entry(scaled: _ScaledSpells, placed: SpellPeriods) -> SpellPeriods:
    """Make the periods of history stop at entry, with the last of them on the latest treatment."""
    spells = scaled.spells
    is_history = scaled.is_history
    index = np.arange(len(is_history))
    starts_run = is_history & (spells.is_first | spells.is_change)
    last_run_start = np.full(len(scaled.entry), -1)
    np.maximum.at(last_run_start, spells.person[starts_run], index[starts_run])

    # The last change in the history must have a period before entry. Later spells need none.
    entry = scaled.entry[spells.person]
    latest_first = np.where(index <= last_run_start[spells.person], entry - 1, entry)
    first = np.where(is_history, np.minimum(placed.first, latest_first), placed.first)
    next_first = np.where(spells.is_last, entry, np.roll(first, -1))
    return replace(placed, first=first, stop=np.where(is_history, next_first, placed.stop))


def _refuse_too_many_periods(n_periods: int) -> None:
    if n_periods > MAX_PERIODS:
        raise ValueError(
            f"The data span {n_periods:,} person-periods; the limit is {MAX_PERIODS:,}. Pass a "
            "wider interval=, or a horizon=."
        )


def _study_grid(timeline: Timeline, study_end: float) -> TimeGrid:
    last_time = max(study_end, timeline.width)
    grid = TimeGrid.covering(np.array([last_time]), timeline.width, 0.0)
    return replace(grid, unit=None if timeline.calendar is None else timeline.calendar.unit)


def _exits(
    timeline: Timeline,
    scaled: _ScaledSpells,
    placed: SpellPeriods,
    outcomes: RowOutcomes,
    *,
    past_horizon: Array,
    study_end: float,
) -> Exits:
    spells = scaled.spells
    is_last_spell = spells.is_last
    # The last row may have no length, and then has the event but no spell.
    last_row = timeline.order[timeline.is_last_row[timeline.order]]
    # The periods of a person's last run begin this long after their boundaries.
    delay = placed.offset[is_last_spell] * timeline.width
    periods_to_study_end = (study_end - (scaled.phase + delay)) / timeline.width
    return Exits(
        row=last_row,
        cause=outcomes.cause[last_row],
        time=spells.end[is_last_spell] - delay,
        outcome_missing=outcomes.missing[spells.row[is_last_spell]],
        past_horizon=past_horizon,
        final_period=np.ceil(periods_to_study_end - scaled.tolerance).astype(np.int64) - 1,
    )


def _delayed_periods(
    scaled: _ScaledSpells, placed: SpellPeriods, first_position: Array
) -> DelayedPeriods:
    """``first_position`` has the position of each spell's first period."""
    is_delayed = scaled.is_change & ~scaled.is_history & (placed.offset > 0)
    delayed = (is_delayed & (placed.n_periods > 0)).nonzero()[0]
    boundary = placed.first[delayed] + scaled.tolerance

    # Step back from each change to the spell that had begun by its boundary.
    spell = delayed.copy()
    begins_later = scaled.begin[spell] > boundary
    while begins_later.any():
        spell[begins_later] -= 1
        begins_later = scaled.begin[spell] > boundary
    return DelayedPeriods(first_position[delayed], scaled.spells.row[spell])


def _prior_after_rounding(
    prior: PriorTreatment, at_entry: Array, in_first_period: Array
) -> PriorTreatment:
    """If a change soon after entry opens the first period, the data show what came before it."""
    is_shown = (at_entry != in_first_period) & (at_entry != MISSING_TREATMENT)
    return PriorTreatment(np.where(is_shown, at_entry, prior.code), prior.guessed & ~is_shown)


@dataclass(frozen=True)
class _SkippedRows:
    """Counts of the rows in which no period begins, and whose covariates are therefore never read.

    Attributes
    ----------
    n_skipped : int
        The number of such rows.
    n_skipped_nearly_whole : int
        The number of them that are only a little shorter than a period, as February is.
    n_inner : int
        The number of all rows other than people's last.
    n_inner_like_a_period : int
        The number of those that last about one period.
    """

    n_skipped: int
    n_skipped_nearly_whole: int
    n_inner: int
    n_inner_like_a_period: int

    @classmethod
    def of(
        cls, source: TrialSource, timeline: Timeline, spells: Spells, placed: SpellPeriods
    ) -> "_SkippedRows":
        periods_in_row = np.bincount(spells.row, placed.n_periods, len(source.rows))
        width = timeline.width
        lengths = timeline.lengths
        is_inner = ~timeline.is_last_row
        skipped = (periods_in_row == 0) & source.in_follow_up & (lengths > timeline.tolerance)
        nearly_whole = is_inner & (lengths >= (1 - MONTH_LENGTH_TOLERANCE) * width)
        nearly_whole &= lengths < width - timeline.tolerance
        like_a_period = np.abs(lengths / width - 1) <= MONTH_LENGTH_TOLERANCE
        return cls(
            n_skipped=int(np.count_nonzero(skipped)),
            n_skipped_nearly_whole=int(np.count_nonzero(skipped & nearly_whole)),
            n_inner=int(np.count_nonzero(is_inner)),
            n_inner_like_a_period=int(np.count_nonzero(is_inner & like_a_period)),
        )

    @property
    def look_like_months(self) -> bool:
        """Whether most rows last about a period, and many skipped ones fall just short of it."""
        most_like_a_period = self.n_inner_like_a_period > self.n_inner / 2
        return most_like_a_period and self.n_skipped_nearly_whole > self.n_skipped / 4


def _skipped_row_diagnostics(rows: _SkippedRows, width: float) -> Iterator[Diagnostic]:
    if not rows.n_skipped:
        return
    message = (
        f"No period of length {format_value(width)} begins in "
        f"{format_count(rows.n_skipped, 'row')}, so only their treatment and event are read, and "
        "not their covariates."
    )
    if rows.look_like_months:
        remedy = "If rows are calendar months, number them, and drop interval= and stop=."
        yield f"{message} {remedy}", DataWarning
    else:
        yield message, None


def start_column_is_stale(periods: Periods, timeline: Timeline) -> bool:
    """Whether the start column fails to give the time of some period's boundary.

    A period takes its columns from the row in force, so it would have the start of that row.
    """
    name = timeline.columns.start
    if name is None:
        return False
    starts = periods.start_times(slice(None))
    if periods.calendar is None:
        return bool((starts != timeline.recorded.begin[periods.row]).any())
    holds_objects = periods.source.get_column(name).dtype == object
    return holds_objects or bool(_begins_within_row(starts, periods, timeline).any())


def derive_start_column(periods: Periods, timeline: Timeline) -> None:
    """Give the start column the time of each period's boundary, as a number or as a date."""
    name = timeline.columns.start
    assert name is not None
    starts = periods.start_times(slice(None))
    if periods.calendar is None:
        periods.derived_columns[name] = starts
        return
    series = periods.source.get_column(name)
    within_row = _begins_within_row(starts, periods, timeline)
    dates = as_dates(series)[periods.row]
    dates[within_row] = periods.calendar.to_dates(starts[within_row])
    if isinstance(series.dtype, pd.PeriodDtype):
        periods.derived_columns[name] = pd.PeriodIndex(dates, dtype=series.dtype).array
    else:
        periods.derived_columns[name] = in_zone(dates, zone_of(series))


def _begins_within_row(starts: Array, periods: Periods, timeline: Timeline) -> Array:
    return np.abs(starts - timeline.begin[periods.row]) > timeline.tolerance
