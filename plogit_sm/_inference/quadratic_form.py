"""The statistic of Wald and score tests, for a covariance that may be singular."""

import numpy as np

from .._arrays import Array


def quadratic_form(vector: Array, covariance: Array, tolerance: float) -> tuple[float, int]:
    """Return u' V^- u and the rank of V, for a vector u (q,) with covariance V (q, q).

    V is scaled to a correlation matrix, so the scale of a covariate affects neither. Entries with
    no variance are left out, as are eigenvalues below ``tolerance`` times the largest.

    See "Tests of coefficients" in docs/method.md.
    """
    variances = np.diag(covariance)
    se = np.sqrt(np.where(variances > 0, variances, np.inf))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(se, se))
    kept = eigenvalues > tolerance * eigenvalues[-1]
    components = (vector / se) @ eigenvectors[:, kept]
    return float((components**2 / eigenvalues[kept]).sum()), int(kept.sum())
