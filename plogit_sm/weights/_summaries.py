"""The spread of estimated weights, and the covariate balance that they achieve."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._data.messages import Finding
from .._engine.arrays import Array
from .._sums import MeanAndSpread
from ..exceptions import ExtremeWeightsWarning
from ._base import Balance, Moments, WeightModel, Weights

_STATISTICS = ["count", "mean", "sd", "min", "max", "effective_size"]
_LARGEST_WEIGHT = 20
_SMALLEST_EFFECTIVE_SHARE = 0.25


def weight_moments(names: list[str], weights: list[Weights]) -> dict[str, Moments]:
    """Sum up each set of weights, and their product, over people or person-intervals."""
    if not weights:
        return {}
    ones = np.ones(len(weights[0].outcome.stop))
    moments = {name: kind.moments(ones) for name, kind in zip(names, weights, strict=True)}
    if len(moments) > 1:
        first, *others = sorted(weights, key=lambda kind: not kind.by_interval)
        by_row = np.asarray(math.prod((kind.row_weight for kind in others), start=ones))
        moments["product"] = first.moments(by_row, *(kind for kind in others if kind.by_interval))
    return moments


def weight_table(moments: dict[str, Moments]) -> pd.DataFrame | None:
    rows = list(map(_describe, moments.values()))
    return pd.DataFrame(rows, list(moments), _STATISTICS, dtype=float) if rows else None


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


def balance_table(
    models: list[WeightModel], balances: list[dict[tuple[int, int, str], Balance]]
) -> pd.DataFrame:
    """Tabulate what `WeightRows.balance` gave for each model, where anyone is to be compared."""
    frames = []
    for model, comparisons in zip(models, balances, strict=True):
        columns = model.specs[0].formula.names
        for (*_, label), (before, after) in sorted(comparisons.items()):
            if before.mass[1] or not (model.by_interval and model.treatment):
                differences = standardised_differences(before, after)
                frames.append(balance_frame(model.name, [label], columns, differences))
    return pd.concat(frames)


def balance_frame(
    name: str, comparisons: list[str], columns: list[str], differences: Array
) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [[name], comparisons, columns], names=["weights", "comparison", "covariate"]
    )
    return pd.DataFrame(differences.reshape(-1, 2), index, ["before", "after"])


def standardised_differences(before: MeanAndSpread, after: MeanAndSpread, first: int = 0) -> Array:
    """Compare each later arm with the ``first``: arms x covariates x (before, after)."""
    gaps = np.array([stage.means[first + 1 :] - stage.means[first] for stage in (before, after)])
    spread = np.sqrt((before.variances[first + 1 :] + before.variances[first]) / 2)
    # A column that is the same for everyone would give one rounding error over another.
    noise = 1e-11 * np.abs(before.means[first:]).max(axis=0)
    for values in (gaps, spread):
        values[np.abs(values) <= noise] = 0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.moveaxis(gaps / spread, 0, 2)
