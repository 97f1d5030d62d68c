"""Finds the predictions that a separated fit leaves undetermined.

Such a fit has many vectors of coefficients with the same likelihood. We collect some that lie far
apart. A prediction on which they disagree is not determined by the data.

See "Separation" in docs/method.md.
"""

import numpy as np

from .._arrays import Array
from .newton import LikelihoodFit

# Risks that differ by more than this between equally likely coefficients are undetermined.
RISK_DISAGREEMENT = 1e-4
_MAX_DIRECTIONS = 8
_DISTANCES = (0.5, 2, 8, 32, 128)
# Log-likelihoods are the same if they differ by less than this for each event.
_SAME_LOGLIKE = 1e-9


def find_equally_likely_thetas(fit: LikelihoodFit) -> list[Array]:
    """Push some diverging coefficients both ways, as far as the likelihood stays the same."""
    directions = _flat_directions(fit).T
    farthest = [_farthest_theta(fit, direction) for direction in (*directions, *-directions)]
    return [theta for theta in farthest if theta is not None]


def _flat_directions(fit: LikelihoodFit) -> Array:
    """Return a direction in ``theta`` for each of some diverging ``params``, as columns.

    If a coefficient has the gradient y in ``theta``, then ``H^-1 y`` is the direction that changes
    it at the least cost in likelihood. Each is scaled so that its largest entry is 1.
    """
    diverging = fit.diverging.nonzero()[0]
    evenly_spaced = np.linspace(0, len(diverging) - 1, _MAX_DIRECTIONS).astype(int)
    chosen = diverging[np.unique(evenly_spaced)]
    unit_vectors = np.zeros((len(fit.diverging), len(chosen)))
    unit_vectors[chosen, np.arange(len(chosen))] = 1
    directions = fit.point.solve(fit.likelihood.layout.gradient_in_theta(unit_vectors))
    return directions / np.abs(directions).max(axis=0)


def _farthest_theta(fit: LikelihoodFit, direction: Array) -> Array | None:
    """Go along a direction until the likelihood falls. Return None if it does so at once."""
    lowest = fit.point.loglike - _SAME_LOGLIKE * fit.likelihood.total_event_weight
    farthest = None
    for distance in _DISTANCES:
        theta = fit.point.theta + distance * direction
        loglike = fit.likelihood.evaluate(theta).loglike
        if np.isnan(loglike) or loglike < lowest:
            break
        farthest = theta
    return farthest
