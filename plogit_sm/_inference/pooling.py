"""Rubin's rules, with Barnard and Rubin's degrees of freedom."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .estimates import Estimates
from .mover import PlanRisks


def pool_estimates(parts: list[Estimates], n_units: float | None) -> Estimates:
    """Pool estimates from imputed data sets, each of ``n_units``. Ratios are pooled as logs."""
    first, count = parts[0], len(parts)
    if count == 1:
        return first
    logged = first.kind == "ratio"
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.array([np.log(own.value) if logged else own.value for own in parts])
        within = sum(own.cov / (np.outer(own.value, own.value) if logged else 1) for own in parts)
        spread = _spread(values)
        between = spread.T @ spread
        value, cov = values.mean(axis=0), within / count + between
        missing = np.nan_to_num(np.diag(between) / np.diag(cov))
        inverse_df = missing**2 / (count - 1)
        if n_units is not None:
            complete = n_units - 1
            inverse_df += (complete + 3) / ((complete + 1) * complete * (1 - missing))
        if logged:
            value = np.exp(value)
            cov = cov * np.outer(value, value)
    df = 1 / np.clip(inverse_df, 1e-12, 1)
    return replace(first, value=value, cov=cov, df=df, plan_risks=_pooled_risks(parts))


def _spread(values: Array) -> Array:
    """Centre and scale draws, so that their cross-product is what imputation adds to a variance."""
    count, moved = len(values), values - values[0]
    return (moved - moved.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))


def _pooled_risks(parts: list[Estimates]) -> PlanRisks | None:
    risks = [own.plan_risks for own in parts if own.plan_risks is not None]
    if len(risks) < len(parts) or len({own.means.shape for own in risks}) > 1:
        return None
    mean = PlanRisks.merged(risks, lambda arrays: np.mean(arrays, axis=0))
    spread = _spread(np.array([own.means for own in risks]))
    return replace(mean, cov=mean.cov + np.einsum("mat,mbt->abt", spread, spread))
