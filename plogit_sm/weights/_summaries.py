"""The spread of estimated weights, and the covariate balance that they achieve."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.messages import Finding
from .._engine.arrays import Array, chunks
from ..exceptions import ExtremeWeightsWarning
from ._base import Moments, WeightModel, Weights

_STATISTICS = ["count", "mean", "sd", "min", "max", "effective_size"]
_LARGEST_WEIGHT = 20
_SMALLEST_EFFECTIVE_SHARE = 0.25


def weight_table(models: list[WeightModel], weights: list[Weights]) -> pd.DataFrame:
    """Describe each set of weights, and their product, over people or person-intervals."""

    def moments() -> dict[str, Moments]:
        ones = np.ones(len(weights[0].outcome.stop))
        rows = {model.name: own.moments(ones) for model, own in zip(models, weights, strict=True)}
        if len(rows) > 1:
            first, *others = sorted(weights, key=lambda own: not own.by_interval)
            by_row = np.asarray(math.prod((own.row_weight for own in others), start=ones))
            rows["product"] = first.moments(by_row, *(own for own in others if own.by_interval))
        return rows

    rows = across.costly(moments)
    return pd.DataFrame(list(map(_describe, rows.values())), list(rows), _STATISTICS, dtype=float)


def _describe(own: Moments) -> list[float]:
    mean = own.total / own.count
    spread = max(own.squares / own.count - mean**2, 0) ** 0.5
    return [own.count, mean, spread, own.lowest, own.highest, own.total**2 / own.squares]


def extreme_weights(table: pd.DataFrame, n_people: int) -> Iterator[Finding]:
    weights = table.iloc[-1]
    largest, share = weights["max"] / weights["mean"], weights["effective_size"] / weights["count"]
    # Among many people, one matters only if they carry about a hundredth of the variance.
    if largest > max(_LARGEST_WEIGHT, n_people**0.5 / 10) or share < _SMALLEST_EFFECTIVE_SHARE:
        yield (
            f"The estimated weights are extreme: the largest is {largest:,.0f} times the mean, "
            f"and the effective sample size is {share:.0%} of the actual one. Check positivity "
            "and the weight models, or pass truncate=.",
            ExtremeWeightsWarning,
        )


def balance_table(models: list[WeightModel], weights: list[Weights]) -> pd.DataFrame:
    frames = []
    for model, fitted in zip(models, weights, strict=True):
        regression = model.regressions[0]
        columns = regression.spec.formula.names
        for label, before, after in model.comparisons(fitted):
            differences = standardised_differences(regression.design.exog, before, after)
            frames.append(balance_frame(model.name, [label], columns, differences))
    return pd.concat(frames)


def balance_frame(
    name: str, comparisons: list[str], columns: list[str], differences: Array
) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [[name], comparisons, columns], names=["weights", "comparison", "covariate"]
    )
    return pd.DataFrame(differences.reshape(-1, 2), index, ["before", "after"])


def standardised_differences(exog: Array, before: Array, after: Array) -> Array:
    """Return standardised differences from the first arm: arms x covariates x (before, after)."""
    sums = across.total([(masses @ exog, masses.sum(axis=1)) for masses in (before, after)])
    means = [total / mass[:, None] for total, mass in sums]
    variance = np.zeros(means[0].shape)
    for rows in chunks(len(exog), 16384):
        variance += np.einsum("an,anp->ap", before[:, rows], (exog[rows] - means[0][:, None]) ** 2)
    variance = across.total(variance) / sums[0][1][:, None]
    gaps = np.array([mean[1:] - mean[0] for mean in means])
    spread = np.sqrt((variance[1:] + variance[0]) / 2)
    # A column that is the same for everyone would give one rounding error over another.
    for own in (gaps, spread):
        own[np.abs(own) <= 1e-11 * np.abs(means[0]).max(axis=0)] = 0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.moveaxis(gaps / spread, 0, 2)
