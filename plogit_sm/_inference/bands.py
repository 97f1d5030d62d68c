"""Critical values and Wald limits, for an interval at one time or a band for a whole curve.

A band's sup-t critical value is a quantile of the largest absolute t-statistic over the curve's
times. That maximum has no closed form, so `simulate_maxima` draws it. Throughout, ``df`` is
Student's degrees of freedom, or None for the normal distribution.

See "Confidence intervals and bands" in docs/method.md.
"""

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from .._arrays import Array, chunks

Scale = Literal["linear", "log", "arcsine", "mover"]
DEFAULT_SEED = 0

# The 95% quantile of the maximum then has a Monte Carlo error of at most 0.01.
_N_DRAWS = 40_960
_DRAWS_PER_BATCH = 2_048
_TIMES_PER_BATCH = 128
# Curves with up to this many times share one cached set of draws.
_CACHED_TIMES = 64
# A tail with fewer draws than this is too thin to measure.
_MIN_TAIL_DRAWS = 10
# Added to the diagonal of a correlation matrix, which may be singular.
_RIDGE = 1e-8


def pointwise_critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value for one estimate."""
    lower_quantile = special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2)
    return -float(lower_quantile)


def two_sided_pvalue(statistic: Array, df: Array | float | None) -> Array:
    negative = -np.abs(statistic)
    return 2 * (special.ndtr(negative) if df is None else special.stdtr(df, negative))


def simulate_maxima(cov: Array, df: float | None, seed: int | np.random.Generator) -> Array:
    """Draw max_t |Z_t|, where Z is normal with the correlation of ``cov``: (times, times).

    With ``df``, each draw is divided by sqrt(chi2_df / df), which makes Z multivariate t.
    """
    n_times = len(cov)
    cholesky = _cholesky_of_correlation(cov)
    if isinstance(seed, int | np.integer) and n_times <= _CACHED_TIMES:
        cached = _cached_normals(int(seed))
        generator = np.random.default_rng([seed, 1])
    else:
        cached = None
        generator = np.random.default_rng(seed)

    maxima = np.zeros(_N_DRAWS)
    for batch in chunks(_N_DRAWS, _DRAWS_PER_BATCH):
        if cached is None:
            normals = _standard_normals(generator, n_times, _DRAWS_PER_BATCH)
        else:
            normals = cached[:n_times, batch]
        for times in chunks(n_times, _TIMES_PER_BATCH):
            # The factor is lower triangular, so later times' draws play no part.
            z = cholesky[times, : times.stop] @ normals[: times.stop]
            np.maximum(maxima[batch], np.abs(z, out=z).max(axis=0), out=maxima[batch])
    if df is not None:
        maxima /= np.sqrt(generator.chisquare(df, _N_DRAWS) / df)
    return maxima


def _cholesky_of_correlation(cov: Array) -> Array:
    # Unlike eigenvectors, a Cholesky factor moves little when the covariance does, so
    # equivalent fits give the same band.
    se = np.sqrt(np.diag(cov))
    correlation = cov / se / se[:, None] + _RIDGE * np.eye(len(cov))
    try:
        return np.linalg.cholesky(correlation).astype(np.float32)
    except np.linalg.LinAlgError:
        # Variances that are close to underflow have too few digits to be a covariance.
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        repaired = (eigenvectors * np.maximum(eigenvalues, _RIDGE)) @ eigenvectors.T
        return np.linalg.cholesky(repaired).astype(np.float32)


@lru_cache(maxsize=1)
def _cached_normals(seed: int) -> Array:
    return _standard_normals(np.random.default_rng(seed), _CACHED_TIMES, _N_DRAWS)


def _standard_normals(generator: np.random.Generator, n_times: int, n_draws: int) -> Array:
    """Draw (times, draws) normals by Box and Muller's method, which vectorises well."""
    uniform, angle = generator.random((2, n_times, n_draws // 2), dtype=np.float32)
    radius = np.sqrt(-2 * np.log(1 - uniform))
    angle *= np.float32(2 * np.pi)
    return np.hstack([radius * np.cos(angle), radius * np.sin(angle)])


def supt_critical_value(maxima: Array, n_times: int, alpha: float, df: float | None) -> float:
    """Return the 1 - alpha quantile of the maxima, within bounds that hold for any correlation."""
    pointwise = pointwise_critical_value(alpha, df)
    bonferroni = pointwise_critical_value(alpha / n_times, df)
    if alpha * len(maxima) < _MIN_TAIL_DRAWS:
        return bonferroni
    rank = min(int(np.ceil((1 - alpha) * len(maxima))) - 1, len(maxima) - 1)
    quantile = np.partition(maxima, rank)[rank]
    return float(np.clip(quantile, pointwise, bonferroni))


def supt_pvalues(maxima: Array, n_times: int, statistics: Array, df: float | None) -> Array:
    """Return the share of the maxima that reach each statistic, within the same bounds."""
    pointwise = two_sided_pvalue(statistics, df)
    bonferroni = np.minimum(1.0, n_times * pointwise)
    n_larger = len(maxima) - np.searchsorted(np.sort(maxima), statistics)
    # Far out in the tail this is an upper bound, of which Bonferroni's may be the sharper.
    simulated = np.maximum(n_larger, _MIN_TAIL_DRAWS) / len(maxima)
    return np.clip(simulated, pointwise, bonferroni)


def wald_limits(
    estimate: Array, se: Array, critical: Array | float, scale: Scale
) -> tuple[Array, Array]:
    """Return the lower and upper limits, built on a scale by the delta method and brought back.

    For an estimate F with standard error s, and the critical value c, they are

        linear     F +- c s
        log        F exp(+- c s / F)
        arcsine    sin^2(arcsin(sqrt(F)) +- c s / (2 sqrt(F (1 - F))))

    Where s is 0, both limits are the estimate.
    """
    margin = critical * se
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if scale == "linear":
            return estimate - margin, estimate + margin
        if scale == "log":
            factor = np.exp(margin / estimate)
            lower = estimate / factor
            upper = estimate * factor
        else:
            lower, upper = _arcsine_limits(estimate, margin)
    return np.where(se == 0, estimate, lower), np.where(se == 0, estimate, upper)


def _arcsine_limits(estimate: Array, margin: Array) -> tuple[Array, Array]:
    angle = np.arcsin(np.sqrt(estimate))
    # A doubly robust estimate may have been moved to 0 or 1, where the delta method fails. Its
    # limit then lies one margin from that bound.
    is_at_bound = estimate % 1 == 0
    angle_margin = np.where(
        is_at_bound,
        np.arcsin(np.minimum(margin, 1) ** 0.5),
        margin / (2 * np.sqrt(estimate * (1 - estimate))),
    )
    lower = np.sin(np.clip(angle - angle_margin, 0, np.pi / 2)) ** 2
    upper = np.sin(np.clip(angle + angle_margin, 0, np.pi / 2)) ** 2
    return lower, upper
