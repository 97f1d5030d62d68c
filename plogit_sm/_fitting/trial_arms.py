"""The arms that a trial compares, and their weighted risk sets over time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import encode
from .._data.messages import text
from .._engine.arrays import Array, count_at_risk, stable_order
from .._terms.regression import Regression
from ..weights._base import Weights


@dataclass(frozen=True)
class RiskSets:
    """An arm's clones at risk, their events and Kish's effective size: each (intervals,)."""

    at_risk: Array
    events: Array
    effective_size: Array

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


def compared_column(clones: Regression) -> str:
    """Name the column that holds the arms. A randomised trial has one strategy, and arms ``by``."""
    others = [name for name in clones.spec.strata.columns if name != "arm"]
    one_strategy = len(encode(clones.cohort.table.columns["arm"])[1]) == 1
    return others[0] if one_strategy and others else "arm"


def arm_codes(clones: Regression) -> tuple[Array, pd.Index]:
    """Return each clone's arm, and an index with a label for each arm."""
    columns = clones.cohort.table.columns
    name = compared_column(clones)
    codes, levels = encode(columns[name])
    if name == "arm":
        return codes, pd.Index(levels, name="arm", tupleize_cols=False)
    strategy = encode(columns["arm"])[1]
    return codes, pd.MultiIndex.from_product([strategy, levels], names=["arm", name])


def arm_names(arms: pd.Index) -> list[str]:
    """Name each arm for a sentence, as in "the arm 1" or "the arm assigned = 1"."""
    if arms.nlevels == 1:
        return [text(arm) for arm in arms]
    return [f"{arms.names[1]} = {text(level)}" for level in arms.get_level_values(1)]


def weights_by_interval(
    clones: Regression, weights: list[Weights], members: Array, n_intervals: int
) -> Iterator[tuple[Array, Array]]:
    """For each interval, yield the ``members`` at risk and their estimated weights' product."""
    stop = clones.sample.stop
    rows = members.nonzero()[0]
    rows = rows[stable_order(stop[rows])[::-1]]
    factors: list[Any] = weights
    for interval, count in enumerate(count_at_risk(0 * rows, stop[rows], None, n_intervals)):
        product = np.ones(count)
        for factor in factors:
            product *= factor.block(rows[:count], np.array([interval]))[:, 0]
        yield rows[:count], product


def risk_sets(clones: Regression, weights: list[Weights], column: str) -> dict[int, RiskSets]:
    """Describe the clones at each level of a column, by its code. Known weights are left out."""
    sample = clones.sample
    codes, levels = encode(clones.cohort.table.columns[column])
    members = [(codes == code) & (sample.weight > 0) for code in range(len(levels))]
    lengths = [int(across.highest(sample.stop[rows], 0)) for rows in members]

    def sums_for(code: int) -> Array:
        ended = members[code] & (sample.cause > 0)
        events = np.bincount(sample.stop[ended] - 1, minlength=lengths[code])
        intervals = weights_by_interval(clones, weights, members[code], lengths[code])
        moments = [(len(w), w.sum(), w @ w) for _, w in intervals]
        return np.vstack([events, np.array(moments).T])

    sums = across.costly(lambda: {code: sums_for(code) for code, n in enumerate(lengths) if n})
    return {
        code: RiskSets(at_risk, events, total**2 / squares)
        for code, (events, at_risk, total, squares) in sums.items()
    }
