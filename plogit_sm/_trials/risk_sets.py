"""The arms that a trial compares, their weighted risk sets over time, and its other counts."""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Array, count_at_risk, stable_order
from .._data.columns.levels import match_levels
from .._data.columns.table import ColumnTable
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._formulas.regression import RegressionRows
from .._messages.formatting import format_value
from .._sums import Range, Tally
from .._weights.fitted import Weights, interval_weights_among


@dataclass(frozen=True)
class ComparedArms:
    """The arms whose risks a trial compares.

    They are usually its strategies. But a randomised trial has one strategy, and its arms are the
    levels of the column that its model is fitted ``by``.

    Attributes
    ----------
    column : str
        The clones' column that holds the arms. It is "arm" if they are the strategies.
    levels : list
        The arms' labels, in the order of their codes.
    strategies : list
        The strategies' labels.
    """

    column: str
    levels: list[Hashable]
    strategies: list[Hashable]

    @classmethod
    def of(cls, spec: ModelSpec, strategies: list[Hashable]) -> "ComparedArms":
        column = compared_column(spec.strata.columns, len(strategies))
        levels = strategies if column == "arm" else dict(spec.strata.levels_by_column)[column]
        return cls(column, levels, strategies)

    def __len__(self) -> int:
        return len(self.levels)

    def codes(self, table: ColumnTable) -> Array:
        """Return the code of each clone's arm."""
        return match_levels(self.column, table.columns[self.column], self.levels, table.index)

    @property
    def index(self) -> pd.Index:
        """The index of a table with a row for each arm."""
        if self.column == "arm":
            return pd.Index(self.levels, name="arm", tupleize_cols=False)
        return pd.MultiIndex.from_product(
            [self.strategies, self.levels], names=["arm", self.column]
        )

    @property
    def headings(self) -> list[str]:
        """Each arm's name in a table or a plot, such as "arm = 1"."""
        return [f"{self.column} = {format_value(level)}" for level in self.levels]

    @property
    def names(self) -> list[str]:
        """Each arm's name for a sentence: what follows "arm" in "arm 1" or "arm assigned = 1"."""
        prefix = "" if self.column == "arm" else f"{self.column} = "
        return [prefix + format_value(level) for level in self.levels]


def compared_column(stratifying_columns: Iterable[str | None], n_strategies: int) -> str:
    """Return `ComparedArms.column`, given the columns of the model's ``by`` and ``strata``."""
    others = [name for name in stratifying_columns if name is not None and name != "arm"]
    return others[0] if n_strategies == 1 and others else "arm"


@dataclass(frozen=True)
class ArmRiskSets:
    """One arm's risk set in each interval, from the first to the last that it reaches.

    Its properties have the shape (intervals,), and use only the estimated weights.

    Attributes
    ----------
    by_interval : Tally
        The events, the clones at risk, their total weight, and their total squared weight.
    """

    by_interval: Tally

    @property
    def events(self) -> Array:
        return self.by_interval.sums[0]

    @property
    def at_risk(self) -> Array:
        return self.by_interval.sums[1]

    @property
    def total_weight(self) -> Array:
        return self.by_interval.sums[2]

    @property
    def total_squared_weight(self) -> Array:
        return self.by_interval.sums[3]

    @property
    def mean_weight(self) -> Array:
        return self.total_weight / self.at_risk

    @property
    def effective_size(self) -> Array:
        """Kish's effective sample size."""
        return self.total_weight**2 / self.total_squared_weight

    def effective_events(self, n_intervals: int) -> float:
        """Return how many equally weighted events would be as informative as those so far.

        With h_k the crude hazard and m_k the effective sample size, the cumulative hazard has a
        variance of about sum(h_k / m_k). Its squared ratio to its standard error is then

            (sum h_k)^2 / sum(h_k / m_k),

        which without weights is about the number of events. The crude hazard is used because it
        does not depend on whether a heavily weighted clone had an event.
        See "Checks of a trial" in docs/method.md.
        """
        hazard = (self.events / self.at_risk)[:n_intervals]
        variance = hazard @ (1 / self.effective_size[:n_intervals])
        return float(hazard.sum() ** 2 / variance) if variance else 0.0


def risk_sets(
    clones: RegressionRows, weights: list[Weights], codes: Array
) -> dict[int, ArmRiskSets]:
    """Return the risk sets of the clones that have each of the ``codes``."""
    sample = clones.sample
    is_followed = (sample.weight > 0) & (sample.stop > 0)
    by_code = {}
    for code in np.bincount(codes, is_followed).nonzero()[0].tolist():
        members = is_followed & (codes == code)
        stop = sample.stop[members]
        events = np.bincount(stop - 1, sample.cause[members] > 0)
        n_intervals = len(events)
        at_risk = count_at_risk(np.zeros_like(stop), stop, None, n_intervals)
        total_weight = at_risk.astype(float)
        total_squared_weight = at_risk.astype(float)
        if weights:
            for interval, (_, weight) in enumerate(weights_by_interval(clones, weights, members)):
                total_weight[interval] = weight.sum()
                total_squared_weight[interval] = weight @ weight
        sums = np.vstack([events, at_risk, total_weight, total_squared_weight])
        by_code[code] = ArmRiskSets(Tally(np.arange(n_intervals), sums))
    return by_code


def weights_by_interval(
    clones: RegressionRows, weights: list[Weights], members: Array
) -> Iterator[tuple[Array, Array]]:
    """For each interval, yield the rows at risk among ``members``, and their estimated weights."""
    stop = clones.sample.stop
    rows = members.nonzero()[0]
    # With the longest follow-up first, those at risk are always the first rows.
    rows = rows[stable_order(stop[rows])[::-1]]
    n_intervals = int(stop[rows].max(initial=0))
    n_at_risk = count_at_risk(np.zeros_like(rows), stop[rows], None, n_intervals)
    for interval, count in enumerate(n_at_risk):
        at_risk = rows[:count]
        yield at_risk, estimated_cell_weights(weights, at_risk, np.array([interval]))[:, 0]


def estimated_cell_weights(weights: list[Weights], rows: Array, intervals: Array) -> Array:
    """Return the product of a trial's estimated weights, for the clones at ``rows``.

    ``intervals`` is either (intervals,), for them all, or (rows, 1), with one for each clone.
    """
    ones = np.ones(np.broadcast_shapes((len(rows), 1), intervals.shape))
    factors = (weight.block(rows, intervals) for weight in interval_weights_among(weights))
    return math.prod(factors, start=ones)


@dataclass(frozen=True)
class TrialCounts:
    """The part of `SampleCounts` that only a trial has. It adds up over partitions.

    Attributes
    ----------
    risk_sets_by_arm : dict of ArmRiskSets
        The clones at risk in each of the `ComparedArms`, by its code.
    risk_sets_by_strategy : dict of ArmRiskSets
        The same by strategy. It differs if the trial has one strategy, and compares levels of
        another column.
    n_person_trials : int
    n_in_several_arms : int
        The person-trials that follow more than one strategy for at least one period.
    starts : Tally
        The total weight of the person-trials that start at each time.
    ends : Range
        The earliest and latest ends of the clones' follow-up, on the same time scale as ``starts``.
    """

    risk_sets_by_arm: dict[int, ArmRiskSets]
    risk_sets_by_strategy: dict[int, ArmRiskSets]
    n_person_trials: int
    n_in_several_arms: int
    starts: Tally
    ends: Range

    @classmethod
    def of(cls, clones: AnalysisRows, arms: ComparedArms) -> "TrialCounts":
        cohort = clones.cohort
        periods_followed = clones.sample.stop
        by_arm = risk_sets(clones, clones.weights, arms.codes(cohort.table))
        if arms.column == "arm":
            by_strategy = by_arm
        else:
            only_strategy = np.zeros(len(periods_followed), dtype=int)
            by_strategy = risk_sets(clones, clones.weights, only_strategy)

        # One lead clone stands for each person-trial.
        is_lead = cohort.is_lead()
        arms_followed = np.bincount(cohort.lead_rows(), weights=periods_followed > 0)
        trial_start = cohort.table.columns["trial"]
        period_length = clones.spec.grid.width or 1
        return cls(
            risk_sets_by_arm=by_arm,
            risk_sets_by_strategy=by_strategy,
            n_person_trials=int(np.count_nonzero(is_lead)),
            n_in_several_arms=int(np.count_nonzero(arms_followed > 1)),
            starts=Tally.of(trial_start[is_lead], cohort.weight[is_lead]),
            ends=Range.of(trial_start + periods_followed * period_length),
        )


def clones_sharing_event(clones: AnalysisRows) -> Array:
    """Return, for each clone, how many of its person's clones end in the event, or 1 if none."""
    people = clones.cohort.people
    clones_ended = np.asarray(people.totals((clones.sample.cause > 0).astype(float)))
    return np.maximum(people.broadcast_to_rows(clones_ended), 1)
