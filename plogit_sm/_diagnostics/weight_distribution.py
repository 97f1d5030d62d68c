"""The spread of estimated weights, and the covariate balance that they achieve."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._messages.checks import Diagnostic
from .._weights.fitted import WeightMoments, Weights
from ..exceptions import ExtremeWeightsWarning

_STATISTICS = ["count", "mean", "sd", "min", "max", "effective_size"]
_LARGEST_WEIGHT = 20
_SMALLEST_EFFECTIVE_SHARE = 0.25


def weight_moments(names: list[str], weights: list[Weights]) -> dict[str, WeightMoments]:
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


def weight_table(moments: dict[str, WeightMoments]) -> pd.DataFrame | None:
    rows = list(map(_describe, moments.values()))
    return pd.DataFrame(rows, list(moments), _STATISTICS, dtype=float) if rows else None


def _describe(own: WeightMoments) -> list[float]:
    mean = own.total / own.count
    spread = max(own.squares / own.count - mean**2, 0) ** 0.5
    return [own.count, mean, spread, own.lowest, own.highest, own.total**2 / own.squares]


def extreme_weight_diagnostics(table: pd.DataFrame, n_people: int) -> Iterator[Diagnostic]:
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
