"""What a trial's models for adherence and for loss share. Both are fitted before any cloning."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, run_starts
from ..._data.cohort import Cohort
from ..._data.columns.cleaning import CleanColumn
from ..._data.follow_up.grid import TimeGrid
from ..._data.follow_up.people import People
from ..._data.follow_up.placement import FollowUp
from ..._data.options import OutcomeDefinition
from ..._formulas.regression import Predictors
from ..._messages.checks import note
from ..._messages.formatting import format_value
from ..._sums import Range, Tally
from ..clones import Trial


def refuse_trial_columns(name: str, columns: list[str], treatment: str) -> None:
    if found := [column for column in columns if column in ("arm", "trial")]:
        raise ValueError(
            f"{name} is fitted before cloning, so it has no {found[0]!r}. Use the treatment "
            f"{treatment!r} in an IPCW, and time_model= or the start column for the period."
        )


def period_outcome(
    parent: OutcomeDefinition,
    periods: TimeGrid,
    numbers: Range,
    sides: list[Predictors],
    status: str,
) -> tuple[OutcomeDefinition, int]:
    """Return the left side of a model for an event in periods with these numbers.

    It is on the data's own time. If some periods come before time 0, it counts time from the first
    of them, whose number is also returned.
    """
    width = periods.width or 1.0
    earliest = min(int(numbers.lowest), 0)
    size = max(periods.size, int(numbers.highest) + 1) - earliest
    grid = replace(periods, size=size, max_time=periods.max_time - earliest * width)
    if earliest and any(side.time.terms for side in sides):
        note(f"In the model for {status!r}, time counts from {format_value(earliest * width)}.")
    roles: dict[str, list[str]] = {role: [] for role in parent.roles}
    return OutcomeDefinition("time", status, None, grid, roles, "logit", parent.engine), earliest


def period_cohort(
    trial: Trial,
    positions: Array,
    cause: Array,
    *,
    sides: list[Predictors],
    grid: TimeGrid,
    earliest: int,
    extra: Mapping[str, CleanColumn] = {},
) -> Cohort:
    """Make a row of each of these periods, with the columns that the models need."""
    periods = trial.periods
    names = {name: None for side in sides for name in side.columns if name not in extra}
    source = periods.rows_at(positions, names)
    table = periods.complete_table(source, positions, names, "periods that a weight model needs")
    for name, values in extra.items():
        table.add(name, pd.Series(values))
    number = periods.number[positions].astype(np.int64) - earliest
    follow_up = FollowUp(grid.ends(number), None, number, number + 1, cause)
    person = periods.person[positions]
    owner = trial.first_clone[person]
    people = _people_of(person, periods.people.labels)
    cohort = Cohort(
        source.frame,
        source.index,
        source.rows,
        table,
        people,
        follow_up,
        trial.sampling_weight[owner],
    )
    cohort.owner = owner
    return cohort


def _people_of(person: Array, labels: pd.Index) -> People:
    opening = run_starts(person)
    previous = np.arange(-1, len(person) - 1, dtype=np.int32)
    previous[opening] = -1
    codes = np.cumsum(previous < 0, dtype=np.int32) - 1
    return People(labels[person[opening]], codes, previous, opening)


def schedule(
    trial: Trial, positions: Array, spans: list[tuple[Array, Array]], lag: int, groups: Array
) -> dict[str, Any]:
    """Return the keywords of `CloneWeights`, which has a spare slot after each person."""
    periods = trial.periods
    clones = trial.clones
    shift = periods.person[clones.start]
    return {
        "slots": (positions + periods.person[positions]).astype(np.int32),
        "bounds": periods.bounds + np.arange(len(periods.bounds)),
        "origin": clones.start + shift,
        "spans": [(low + shift, high + shift) for low, high in spans if (low < high).any()],
        "lag": lag,
        "arm": clones.arm,
        "groups": groups,
    }


def stays_by_arm(trial: Trial, n_stayed: Array, leaves: Array) -> list[Tally]:
    """Total each arm's weight, and that of the clones that leave, by how long they stay.

    Parameters
    ----------
    n_stayed : (clones,) int
        The intervals that each clone stays for.
    leaves : (clones,) bool
        Whether it then leaves in the way that is weighted for.
    """
    weights = (
        trial.sampling_weight * (trial.clones.arm == arm) for arm in range(len(trial.strategies))
    )
    return [Tally.of(n_stayed, weight, weight * leaves) for weight in weights]


def staying_shares(stays: list[Tally], size: int) -> Array:
    """Return the share of each arm's clones that stay on into each interval, of those that could.

    The result has the shape (arms, intervals).
    """
    shares = np.ones((len(stays), size))
    for share, tally in zip(shares, stays, strict=True):
        staying = tally.above(np.arange(size))[0]
        leaving = tally.dense(size)[1]
        np.divide(staying, staying + leaving, out=share, where=staying > 0)
    return shares


def log_products(shares: Array) -> Array:
    return np.log(np.maximum(shares, 1e-300)).cumsum(axis=1)
