"""The arms that a trial compares, and their weighted risk sets over time."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, count_at_risk, stable_order
from .._data.columns.levels import match_levels
from .._data.columns.table import ColumnTable
from .._formulas.model_spec import ModelSpec
from .._formulas.regression import RegressionRows
from .._messages.formatting import format_value
from .._sums import Tally
from .._weights.fitted import Weights


@dataclass(frozen=True)
class ArmRiskSets:
    """An arm's events, its clones at risk, their weight and its square, by interval."""

    sums: Tally

    @property
    def events(self) -> Array:
        return self.sums.sums[0]

    @property
    def at_risk(self) -> Array:
        return self.sums.sums[1]

    @property
    def mean_weight(self) -> Array:
        return self.sums.sums[2] / self.at_risk

    @property
    def effective_size(self) -> Array:
        """Kish's effective size."""
        return self.sums.sums[2] ** 2 / self.sums.sums[3]

    def effective_events(self, n_intervals: int) -> float:
        """Return how many equally weighted events would tell as much as those so far.

        With h_k the crude hazard and m_k the effective size, the cumulative hazard has a variance
        of about sum(h_k / m_k), so its squared ratio to its error is

            (sum h_k)^2 / sum(h_k / m_k).

        The crude hazard is used since it does not depend on whether a heavy clone had an event.
        """
        hazard = (self.events / self.at_risk)[:n_intervals]
        variance = hazard @ (1 / self.effective_size[:n_intervals])
        return float(hazard.sum() ** 2 / variance) if variance else 0.0


def compared_column(stratifying: Iterable[str | None], n_strategies: int) -> str:
    """Name the column that holds the arms. A randomised trial has one strategy, and arms ``by``."""
    others = [name for name in stratifying if name is not None and name != "arm"]
    return others[0] if n_strategies == 1 and others else "arm"


@dataclass(frozen=True)
class ComparedArms:
    """The ``levels`` of the ``column`` that a trial compares, and its ``strategies``.

    Those are the same, unless the trial is randomised.
    """

    column: str
    levels: list[Hashable]
    strategies: list[Hashable]

    @classmethod
    def of(cls, spec: ModelSpec, strategies: list[Hashable]) -> "ComparedArms":
        column = compared_column(spec.strata.columns, len(strategies))
        levels = strategies if column == "arm" else dict(spec.strata.factors)[column]
        return cls(column, levels, strategies)

    def __len__(self) -> int:
        return len(self.levels)

    def codes(self, table: ColumnTable) -> Array:
        return match_levels(self.column, table.columns[self.column], self.levels, table.index)

    @property
    def index(self) -> pd.Index:
        if self.column == "arm":
            return pd.Index(self.levels, name="arm", tupleize_cols=False)
        return pd.MultiIndex.from_product(
            [self.strategies, self.levels], names=["arm", self.column]
        )

    @property
    def names(self) -> list[str]:
        """Name each arm for a sentence, as in "the arm 1" or "the arm assigned = 1"."""
        prefix = "" if self.column == "arm" else f"{self.column} = "
        return [prefix + format_value(level) for level in self.levels]


def weights_by_interval(
    clones: RegressionRows, weights: list[Weights], members: Array
) -> Iterator[tuple[Array, Array]]:
    """For each interval, yield any ``members`` at risk and their estimated weights' product."""
    stop = clones.sample.stop
    rows = members.nonzero()[0]
    rows = rows[stable_order(stop[rows])[::-1]]
    n_intervals = int(stop[rows].max(initial=0))
    factors: list[Any] = weights
    for interval, count in enumerate(count_at_risk(0 * rows, stop[rows], None, n_intervals)):
        product = np.ones(count)
        for factor in factors:
            product *= factor.block(rows[:count], np.array([interval]))[:, 0]
        yield rows[:count], product


def risk_sets(
    clones: RegressionRows, weights: list[Weights], codes: Array
) -> dict[int, ArmRiskSets]:
    """Describe the clones that have each code. Known weights are left out."""
    sample = clones.sample
    counted = (sample.weight > 0) & (sample.stop > 0)
    sets = {}
    for code in np.bincount(codes, counted).nonzero()[0].tolist():
        members = counted & (codes == code)
        stop = sample.stop[members]
        events = np.bincount(stop - 1, sample.cause[members] > 0)
        at_risk = count_at_risk(0 * stop, stop, None, len(events))
        moments = np.array([at_risk, at_risk])
        if weights:
            intervals = weights_by_interval(clones, weights, members)
            moments = np.array([(weight.sum(), weight @ weight) for _, weight in intervals]).T
        sets[code] = ArmRiskSets(
            Tally(np.arange(len(events)), np.vstack([events, at_risk, moments]))
        )
    return sets
