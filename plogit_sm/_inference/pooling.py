"""Rubin's rules for multiply imputed data, with Barnard and Rubin's degrees of freedom.

See "Quantiles, subgroups and imputations" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .estimates import Estimates
from .mover import PlanRisks

_MAX_DF = 1e12


def pool_estimates(parts: list[Estimates], n_units: float | None) -> Estimates:
    """Pool the estimates from m imputed data sets. Ratios are pooled as logs.

    The pooled value is the mean of the m values. Its covariance is the mean of their covariances
    (within imputations), plus 1 + 1/m times the covariance of the values (between imputations).
    ``n_units`` is the number of independent units in each data set, if it is known.
    """
    first = parts[0]
    if len(parts) == 1:
        return first
    with np.errstate(divide="ignore", invalid="ignore"):
        if first.kind == "ratio":
            values = np.array([np.log(part.value) for part in parts])
            within = sum(part.cov / np.outer(part.value, part.value) for part in parts) / len(parts)
        else:
            values = np.array([part.value for part in parts])
            within = sum(part.cov for part in parts) / len(parts)
        deviations = _scaled_deviations(values)
        between = deviations.T @ deviations
        value = values.mean(axis=0)
        cov = within + between
        missing_information = np.nan_to_num(np.diag(between) / np.diag(cov))
        df = _barnard_rubin_df(missing_information, len(parts), n_units)
        if first.kind == "ratio":
            value = np.exp(value)
            cov = cov * np.outer(value, value)
    return replace(first, value=value, cov=cov, df=df, plan_risks=_pool_plan_risks(parts))


def _scaled_deviations(values: Array) -> Array:
    """Centre (m, ...) values, and scale them so that their products sum to the between variance."""
    m = len(values)
    # Subtracting the first gives exact zeros where the imputations agree.
    differences = values - values[0]
    return (differences - differences.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))


def _barnard_rubin_df(missing_information: Array, m: int, n_units: float | None) -> Array:
    """Return the degrees of freedom, which are at least 1.

    With r the share of the variance that lies between imputations, and n = n_units - 1,

        1 / df = r^2 / (m - 1) + (n + 3) / ((n + 1) n (1 - r)).
    """
    inverse_df = missing_information**2 / (m - 1)
    if n_units is not None:
        n = n_units - 1
        inverse_df += (n + 3) / ((n + 1) * n * (1 - missing_information))
    return 1 / np.clip(inverse_df, 1 / _MAX_DF, 1)


def _pool_plan_risks(parts: list[Estimates]) -> PlanRisks | None:
    """Pool the risks behind a contrast, if every imputation has them for the same plans."""
    risks = [part.plan_risks for part in parts if part.plan_risks is not None]
    if len(risks) < len(parts) or len({each.means.shape for each in risks}) > 1:
        return None
    average = PlanRisks.merged(risks, lambda arrays: np.mean(arrays, axis=0))
    deviations = _scaled_deviations(np.array([each.means for each in risks]))
    between = np.einsum("mat,mbt->abt", deviations, deviations)
    return replace(average, cov=average.cov + between)
