"""What a trial's models for adherence and for loss share.

Both have one row for each modelled period of each person, and both are stabilised by the share of
each arm's clones that stay. A "position" is the index of a period in the trial's `Periods`.
See "A trial's weights" in docs/method.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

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
from ..._weights.fitted import SMALLEST_PROBABILITY
from ..._weights.planning import WeightPlan
from ..clones import Trial


def refuse_clone_columns(weight_name: str, columns: list[str], treatment: str) -> None:
    """Refuse the columns that only clones have."""
    clone_columns = [column for column in columns if column in ("arm", "trial")]
    if clone_columns:
        raise ValueError(
            f"{weight_name} is fitted before cloning, so it has no {clone_columns[0]!r} column. "
            f"In place of arm, an IPCW can use the treatment {treatment!r}. In place of trial, use "
            "time_model= or the start column."
        )


def first_modelled_period(period_numbers: Range) -> int:
    """Return the number of the period that is a model's first interval.

    A model is on the data's own time, so that is period 0, unless some periods come before time 0.
    """
    return min(int(period_numbers.lowest), 0)


def period_outcome(
    trial_outcome: OutcomeDefinition,
    event_name: str,
    *,
    period_grid: TimeGrid,
    period_numbers: Range,
    predictors: list[Predictors],
) -> OutcomeDefinition:
    """Return the left-hand side of a model for an event in the periods with these numbers."""
    width = period_grid.width or 1.0
    first_period = first_modelled_period(period_numbers)
    grid = replace(
        period_grid,
        size=max(period_grid.size, int(period_numbers.highest) + 1) - first_period,
        max_time=period_grid.max_time - first_period * width,
    )
    if first_period < 0 and any(side.time.terms for side in predictors):
        origin = format_value(first_period * width)
        note(f"In the model for {event_name!r}, time counts from {origin}.")
    return OutcomeDefinition(
        follow_up="time",
        status=event_name,
        causes=None,
        grid=grid,
        roles={role: [] for role in trial_outcome.roles},
        link="logit",
        engine=trial_outcome.engine,
    )


@dataclass(frozen=True, kw_only=True)
class PeriodModelPlan(WeightPlan):
    """The plan of a model whose rows are periods.

    Attributes
    ----------
    first_period : int
        The number of the period that is the model's first interval.
    log_stabiliser : (arms, intervals) or None
        log N_k, if the weight is stabilised by the shares of clones that stay.
    """

    first_period: int
    log_stabiliser: Array | None

    @property
    def is_stabilised(self) -> bool:
        """Whether the weight has a numerator: the shares that stay, or a second regression."""
        return self.log_stabiliser is not None or len(self.predictors) > 1

    def period_cohort(
        self,
        trial: Trial,
        positions: Array,
        cause: Array,
        extra_columns: Mapping[str, CleanColumn] = {},
    ) -> Cohort:
        """Make a row of each of these periods, at risk for one interval and ending in ``cause``."""
        periods = trial.periods
        needed = (name for side in self.predictors for name in side.columns)
        names = dict.fromkeys(name for name in needed if name not in extra_columns)
        source = periods.rows_at(positions, names)
        table = periods.complete_table(
            source, positions, names, "periods that a weight model needs"
        )
        for name, values in extra_columns.items():
            table.add(name, pd.Series(values))

        interval = periods.number[positions].astype(np.int64) - self.first_period
        follow_up = FollowUp(
            time=self.outcome.grid.ends(interval),
            entry=None,
            start=interval,
            stop=interval + 1,
            cause=cause,
        )
        # The sandwich and the bootstrap find a row's person through that person's first clone.
        # It becomes the model's `Sample.outcome_row`.
        person = periods.person[positions]
        clone = trial.first_clone[person]
        return Cohort(
            frame=source.frame,
            index=source.index,
            rows=source.rows,
            table=table,
            people=_people_of(person, periods.people.labels),
            follow_up=follow_up,
            weight=trial.sampling_weight[clone],
            outcome_row=clone,
        )


def _people_of(person: Array, labels: pd.Index) -> People:
    """Return the people of some rows that are sorted by ``person``."""
    first_row = run_starts(person)
    previous_row = np.arange(-1, len(person) - 1, dtype=np.int32)
    previous_row[first_row] = -1
    codes = np.cumsum(previous_row < 0, dtype=np.int32) - 1
    return People(labels[person[first_row]], codes, previous_row, first_row)


def tally_stays(trial: Trial, n_stayed: Array, leaves: Array) -> list[Tally]:
    """Tally each arm's clones by how long they stay.

    Parameters
    ----------
    n_stayed : (clones,) int
        The number of intervals that each clone stays for. For IPTW, those are all the periods in
        which it is followed. For IPCW, they leave out a last period whose outcome is blank.
    leaves : (clones,) bool
        Whether it then deviates, for IPTW, or is lost, for IPCW.

    Returns
    -------
    list of Tally
        For each arm, by ``n_stayed``: the sampling weight of all clones, and of those that leave.
    """
    tallies = []
    for arm in range(len(trial.strategies)):
        weight = trial.sampling_weight * (trial.clones.arm == arm)
        tallies.append(Tally.of(n_stayed, weight, weight * leaves))
    return tallies


def staying_shares(stays: list[Tally], n_intervals: int) -> Array:
    """Return n_k = stay_k / (stay_k + leave_k), as (arms, intervals).

    stay_k is the sampling weight of an arm's clones that stay for interval k. leave_k is that of
    those which leave just before it, by deviating for IPTW or by being lost for IPCW.

    For IPCW, a clone stays if it is at risk. For IPTW, it also stays in a period in which it
    adheres and its outcome is blank, since a period's treatment comes before any loss in it.
    """
    shares = np.ones((len(stays), n_intervals))
    for arm, tally in enumerate(stays):
        staying = tally.above(np.arange(n_intervals))[0]
        leaving = tally.dense(n_intervals)[1]
        np.divide(staying, staying + leaving, out=shares[arm], where=staying > 0)
    return shares


def log_stabiliser(shares: Array) -> Array:
    """Return ``log N_k = log n_0 + ... + log n_k``, as (arms, intervals)."""
    return np.log(np.maximum(shares, SMALLEST_PROBABILITY)).cumsum(axis=1)
