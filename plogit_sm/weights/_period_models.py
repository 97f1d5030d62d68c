"""What a trial's models for adherence and for loss share. Both are fitted before any cloning."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.cohort import Cohort
from .._data.columns import Values
from .._data.followup import FollowUp, People
from .._data.messages import Finding, text
from .._data.reading import Outcome
from .._engine.arrays import Array, count_at_risk, run_starts
from .._terms.regression import Predictors, Regression
from .._trials.clones import Trial
from ..exceptions import DataWarning
from ._base import WeightModel
from ._running import RunningWeights


class PeriodModel(WeightModel):
    weights = RunningWeights

    def plan_findings(self, outcome: Regression, planned: list[str]) -> Iterator[Finding]:
        used = self.regressions[0].spec.kinds
        for name in planned:
            if name != "arm" and name not in used:
                yield (
                    f"{self.name} leaves out {name!r}, on which the risks depend. If leaving the "
                    "strategy or the study does too, these weights can be worse than none. Add it.",
                    DataWarning,
                )


def refuse_trial_columns(name: str, columns: list[str], treatment: str) -> None:
    if found := [column for column in columns if column in ("arm", "trial")]:
        raise ValueError(
            f"{name} is fitted before cloning, so it has no {found[0]!r}. Use the treatment "
            f"{treatment!r} in an IPCW, and time_model= or the start column for the period."
        )


def regress_on_periods(
    sides: list[Predictors],
    parent: Regression,
    trial: Trial,
    positions: Array,
    cause: Array,
    *,
    status: str,
    causes: list[Hashable] | None = None,
    cause_name: str = "cause",
    extra: Mapping[str, Values] = {},
) -> list[Regression]:
    """Learn models for an event in each of these periods, on the data's own time.

    If some periods come before time 0, the models count time from the first of them.
    """
    periods = trial.periods
    names = {name: None for side in sides for name in side.columns if name not in extra}
    source = periods.rows_at(positions, names)
    table = periods.table(source, positions, names, "periods that a weight model needs")
    for name, values in extra.items():
        table.add(name, pd.Series(values))

    number = periods.number[positions].astype(np.int64)
    earliest = min(int(across.lowest(number)), 0)
    number -= earliest
    size = max(periods.grid.size - earliest, int(across.highest(number)) + 1)
    grid = replace(periods.grid, size=size, limit=periods.grid.limit - earliest * periods.width)
    if earliest and any(side.time.terms for side in sides):
        periods.source.notes.append(
            f"In the model for {status!r}, time counts from {text(earliest * periods.width)}."
        )
    follow_up = FollowUp(grid.ends(number), None, number, number + 1, cause)

    person = periods.person[positions]
    owner = trial.owner[person]
    people = _people_of(person, periods.people.labels)
    weight = parent.cohort.weight[owner]
    cohort = Cohort(source.frame, source.index, source.rows, table, people, follow_up, weight)
    cohort.owner = owner
    roles: dict[str, list[str]] = {role: [] for role in parent.spec.roles}
    outcome = Outcome("time", status, causes, grid, roles, "logit", parent.spec.engine, cause_name)
    return [Regression.learn(side, outcome, cohort) for side in sides]


def _people_of(person: Array, labels: pd.Index) -> People:
    opening = run_starts(person)
    previous = np.arange(-1, len(person) - 1, dtype=np.int32)
    previous[opening] = -1
    codes = np.cumsum(previous < 0, dtype=np.int32) - 1
    return People(labels[person[opening]], codes, previous, opening)


def schedule(
    trial: Trial, positions: Array, spans: list[tuple[Array, Array]], lag: int, groups: Array
) -> dict[str, Any]:
    """Return the keywords of `RunningWeights`, which has a spare slot after each person."""
    periods = trial.periods
    clones = trial.clones
    shift = periods.person[clones.start]
    return {
        "slots": (positions + periods.person[positions]).astype(np.int32),
        "bounds": periods.bounds + np.arange(len(periods.bounds)),
        "origin": clones.start + shift,
        "spans": [
            (low + shift, high + shift) for low, high in spans if across.anywhere(low < high)
        ],
        "lag": lag,
        "arm": clones.arm,
        "groups": groups,
    }


def staying_shares(trial: Trial, parent: Regression, n_stayed: Array, leaves: Array) -> Array:
    """Return the share of each arm's clones that stay on into each interval, of those that could.

    Parameters
    ----------
    n_stayed : (clones,) int
        The intervals that each clone stays for.
    leaves : (clones,) bool
        Whether it then leaves in the way that is weighted for.

    Returns
    -------
    (arms, intervals) float
    """
    size = parent.spec.grid.size
    n_stayed = n_stayed.astype(np.intp)
    shares = np.ones((len(trial.strategies), size))
    for arm, share in enumerate(shares):
        weight = parent.cohort.weight * (trial.clones.arm == arm)
        staying = count_at_risk(np.zeros_like(n_stayed), n_stayed, weight, size)
        leaving = np.bincount(n_stayed, weight * leaves, size + 1)[:size]
        staying, leaving = across.total((staying, leaving))
        np.divide(staying, staying + leaving, out=share, where=staying > 0)
    return shares


def log_products(shares: Array) -> Array:
    return np.log(np.maximum(shares, 1e-300)).cumsum(axis=1)
