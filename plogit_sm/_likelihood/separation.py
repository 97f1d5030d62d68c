"""Finds the predictions that a separated fit leaves open.

Such a fit has many coefficient vectors with the same likelihood. We collect some that lie far
apart; a prediction on which they disagree is not determined by the data.
"""

import numpy as np

from .._arrays import Array
from .._inference.sandwich import unit_vectors
from .newton import LikelihoodFit

# Risks that differ by more than this between equally good fits are undetermined.
RISK_DISAGREEMENT = 1e-4
_DIRECTIONS = 8
_LENGTHS = (0.5, 2, 8, 32, 128)


def equally_likely_thetas(fit: LikelihoodFit) -> list[Array]:
    """Push some diverging coefficients both ways, as far as the likelihood does not mind."""
    likelihood, point, diverging = fit.likelihood, fit.point, fit.diverging.nonzero()[0]
    chosen = diverging[np.unique(np.linspace(0, len(diverging) - 1, _DIRECTIONS).astype(int))]
    gradients = likelihood.layout.gradient_in_theta(unit_vectors(len(fit.diverging), chosen))
    directions = point.solve(gradients)
    directions /= np.abs(directions).max(axis=0)
    floor, found = point.loglike - 1e-9 * likelihood.total_event_weight, []
    for direction in (*directions.T, *-directions.T):
        farthest = []
        for length in _LENGTHS:
            theta = point.theta + length * direction
            if not likelihood.evaluate(theta).loglike >= floor:
                break
            farthest = [theta]
        found += farthest
    return found
