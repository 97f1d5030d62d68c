"""The distribution of the estimated weights, and a warning if it is extreme."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._messages.checks import Diagnostic
from .._weights.fitted import WeightMoments, Weights, interval_weights_among
from ..exceptions import ExtremeWeightsWarning

_STATISTICS = ["count", "mean", "sd", "min", "max", "effective_size"]
# Weights are extreme if the largest is this many times their mean, or if their effective sample
# size is less than this share of the actual one.
_LARGEST_RELATIVE_WEIGHT = 20
_SMALLEST_EFFECTIVE_SHARE = 0.25


def weight_moments(names: list[str], weights: list[Weights]) -> dict[str, WeightMoments]:
    """Summarise each weight, and then their product, over some people or their person-intervals."""
    if not weights:
        return {}
    ones = np.ones(len(weights[0].outcome_sample.stop))
    moments = {name: weight.moments(ones) for name, weight in zip(names, weights, strict=True)}
    if len(moments) > 1:
        # The product is over person-intervals if any weight changes over time, so that one leads.
        leading, *others = sorted(weights, key=lambda weight: not weight.by_interval)
        row_factor = np.asarray(math.prod((other.row_weight for other in others), start=ones))
        moments["product"] = leading.moments(row_factor, interval_weights_among(others))
    return moments


def weight_table(moments: dict[str, WeightMoments]) -> pd.DataFrame | None:
    """Return the table of ``weight_summary()``, or None if there are no estimated weights."""
    if not moments:
        return None
    rows = [_statistics(weight) for weight in moments.values()]
    return pd.DataFrame(rows, index=list(moments), columns=_STATISTICS, dtype=float)


def _statistics(moments: WeightMoments) -> list[float]:
    mean = moments.total / moments.count
    standard_deviation = max(moments.squares / moments.count - mean**2, 0) ** 0.5
    effective_size = moments.total**2 / moments.squares
    return [
        moments.count,
        mean,
        standard_deviation,
        moments.lowest,
        moments.highest,
        effective_size,
    ]


def extreme_weight_diagnostics(table: pd.DataFrame, n_people: int) -> Iterator[Diagnostic]:
    """Judge the last row of a `weight_table`, which is the product of all the weights."""
    product = table.iloc[-1]
    largest = product["max"] / product["mean"]
    effective_share = product["effective_size"] / product["count"]
    # Among many people, one matters only if they carry about a hundredth of the variance.
    largest_allowed = max(_LARGEST_RELATIVE_WEIGHT, n_people**0.5 / 10)
    if largest > largest_allowed or effective_share < _SMALLEST_EFFECTIVE_SHARE:
        yield (
            f"The estimated weights are extreme: the largest is {largest:,.0f} times the mean, "
            f"and the effective sample size is {effective_share:.0%} of the actual one. Check "
            "positivity and the weight models, or pass truncate=.",
            ExtremeWeightsWarning,
        )
