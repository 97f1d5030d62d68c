"""Critical values and limits, for one time at a time or for a whole curve."""

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from .._arrays import Array, chunks

Scale = Literal["linear", "log", "arcsine", "mover"]
DEFAULT_SEED = 0

# The 95% quantile of the maximum then has a Monte Carlo error of at most 0.01.
_DRAWS = 40_960
_BATCH = 2_048
_CACHED_TIMES = 64


def pointwise_critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value: normal, or Student's with ``df``."""
    return -float(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def two_sided_pvalue(statistic: Array, df: Array | float | None) -> Array:
    size = -np.abs(statistic)
    return 2 * (special.ndtr(size) if df is None else special.stdtr(df, size))


def simulate_maxima(cov: Array, df: float | None, seed: int | np.random.Generator) -> Array:
    """Draw the largest absolute t-statistic over a curve with this covariance."""
    size, spread = len(cov), np.sqrt(np.diag(cov))
    # Unlike eigenvectors, a Cholesky factor moves little when the covariance does, so
    # equivalent fits give the same band. The ridge lets it through a singular matrix.
    correlation = cov / spread / spread[:, None] + 1e-8 * np.eye(size)
    try:
        factor = np.linalg.cholesky(correlation).astype(np.float32)
    except np.linalg.LinAlgError:
        # Variances that are close to underflow have too few digits to be a covariance.
        values, vectors = np.linalg.eigh(correlation)
        correlation = (vectors * np.maximum(values, 1e-8)) @ vectors.T
        factor = np.linalg.cholesky(correlation).astype(np.float32)
    if isinstance(seed, int | np.integer) and size <= _CACHED_TIMES:
        normals, generator = _cached_normals(int(seed)), np.random.default_rng([seed, 1])
    else:
        normals, generator = None, np.random.default_rng(seed)
    maxima = np.zeros(_DRAWS)
    for batch in chunks(_DRAWS, _BATCH):
        draws = _normals(generator, size, _BATCH) if normals is None else normals[:size, batch]
        for times in chunks(size, 128):
            values = factor[times, : times.stop] @ draws[: times.stop]
            np.maximum(maxima[batch], np.abs(values, out=values).max(axis=0), out=maxima[batch])
    if df is not None:
        maxima /= np.sqrt(generator.chisquare(df, _DRAWS) / df)
    return maxima


@lru_cache(maxsize=1)
def _cached_normals(seed: int) -> Array:
    return _normals(np.random.default_rng(seed), _CACHED_TIMES, _DRAWS)


def _normals(generator: np.random.Generator, size: int, count: int) -> Array:
    """Draw size x count normals by Box and Muller's method, which vectorises well."""
    radius, angle = generator.random((2, size, count // 2), dtype=np.float32)
    radius = np.sqrt(-2 * np.log(1 - radius))
    angle *= np.float32(2 * np.pi)
    return np.hstack([radius * np.cos(angle), radius * np.sin(angle)])


def supt_critical_value(maxima: Array, size: int, alpha: float, df: float | None) -> float:
    """Return a quantile of the maxima, within the bounds that hold for any correlation."""
    lowest, highest = (
        pointwise_critical_value(alpha, df),
        pointwise_critical_value(alpha / size, df),
    )
    if alpha * len(maxima) < 10:
        return highest
    position = min(int(np.ceil((1 - alpha) * len(maxima))) - 1, len(maxima) - 1)
    return float(np.clip(np.partition(maxima, position)[position], lowest, highest))


def supt_pvalues(maxima: Array, size: int, statistics: Array, df: float | None) -> Array:
    single = two_sided_pvalue(statistics, df)
    above = len(maxima) - np.searchsorted(np.sort(maxima), statistics)
    # Too far out for the draws, Bonferroni's bound is the safe figure.
    return np.clip(np.maximum(above, 10) / len(maxima), single, np.minimum(1.0, size * single))


def limits(
    estimate: Array, se: Array, critical: Array | float, scale: Scale
) -> tuple[Array, Array]:
    """Build Wald limits on a scale, and bring them back. Without variance they collapse."""
    margin = critical * se
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if scale == "linear":
            return estimate - margin, estimate + margin
        if scale == "log":
            factor = np.exp(margin / estimate)
            lower, upper = estimate / factor, estimate * factor
        else:
            angle = np.arcsin(np.sqrt(estimate))
            # An estimate that was moved onto a bound reaches its margin from there.
            turn = np.where(
                estimate % 1 == 0,
                np.arcsin(np.minimum(margin, 1) ** 0.5),
                margin / (2 * np.sqrt(estimate * (1 - estimate))),
            )
            lower, upper = (np.sin(np.clip(angle + s * turn, 0, np.pi / 2)) ** 2 for s in (-1, 1))
    return np.where(se == 0, estimate, lower), np.where(se == 0, estimate, upper)
