"""The spread of estimated weights, and the covariate balance that they achieve."""

import numpy as np
import pandas as pd

from .._arrays import Array
from .._sums import MeanAndSpread
from .._weights.models import CovariateBalance, WeightModel


def balance_table(
    models: list[WeightModel], balances: list[dict[tuple[int, int, str], CovariateBalance]]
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
