"""Covariate balance before and after weighting, as standardised mean differences."""

import numpy as np
import pandas as pd

from .._arrays import Array
from .._sums import MeanAndSpread
from .._weights.models import BalanceComparison, CovariateBalance, WeightModel

# A difference or a standard deviation below this share of a covariate's mean is rounding error.
_ROUNDING = 1e-11


def balance_table(
    models: list[WeightModel], balances: list[dict[BalanceComparison, CovariateBalance]]
) -> pd.DataFrame:
    """Tabulate what `WeightRows.balance` gave for each weight."""
    frames = []
    for model, by_comparison in zip(models, balances, strict=True):
        covariates = model.specs[0].formula.names
        is_for_switching = model.by_interval and bool(model.treatment)
        for comparison, balance in sorted(by_comparison.items()):
            # A trial's model may have levels that nobody switches between.
            if is_for_switching and not balance.before.total_weight[1]:
                continue
            differences = standardised_differences(balance.before, balance.after)
            frames.append(balance_frame(model.name, [comparison.label], covariates, differences))
    return pd.concat(frames)


def balance_frame(
    name: str, comparisons: list[str], columns: list[str], differences: Array
) -> pd.DataFrame:
    """Label the `standardised_differences` under the weights that have this ``name``."""
    index = pd.MultiIndex.from_product(
        [[name], comparisons, columns], names=["weights", "comparison", "covariate"]
    )
    return pd.DataFrame(differences.reshape(-1, 2), index=index, columns=["before", "after"])


def standardised_differences(before: MeanAndSpread, after: MeanAndSpread, first: int = 0) -> Array:
    """Compare each later arm with the arm ``first``, before and after weighting.

    The difference of two arms' means is divided by the root of the mean of their variances. Those
    are the unweighted variances both times, so that only the means can change the result.

    Returns
    -------
    (later arms, covariates, 2)
    """
    later = slice(first + 1, None)
    differences = np.array([stage.means[later] - stage.means[first] for stage in (before, after)])
    pooled_sd = np.sqrt((before.variances[later] + before.variances[first]) / 2)
    # A column that is the same for everyone would give one rounding error over another.
    noise = _ROUNDING * np.abs(before.means[first:]).max(axis=0)
    differences[np.abs(differences) <= noise] = 0
    pooled_sd[pooled_sd <= noise] = 0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.moveaxis(differences / pooled_sd, 0, 2)
