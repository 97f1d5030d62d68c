"""Newton's method with step-halving, which tells a maximum from separation.

Starts a fit near an earlier one, as the bootstrap does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._arrays import Array
from .layout import CoefficientLabels
from .likelihood import LikelihoodPoint, Objective

FitStatus = Literal["converged", "separated", "singular", "stopped"]

# Thresholds for the Newton decrement per event: about the square of a step in the predictor.
_FLAT = 1e-11
_ROUNDING = 1e-17


@dataclass
class LikelihoodFit:
    """Where an optimiser ended. ``diverging`` marks the ``params`` with no finite estimate."""

    likelihood: Objective
    point: LikelihoodPoint
    status: FitStatus
    iterations: int
    diverging: Array


def newton(
    likelihood: Objective,
    start: Array | None = None,
    maxiter: int = 100,
    tol: float = 1e-10,
    callback: Callable[[int, LikelihoodPoint], None] | None = None,
) -> LikelihoodFit:
    """Maximise the likelihood, until a step would move the predictor by less than ``tol``."""
    point = likelihood.initial if start is None else likelihood.evaluate(start)
    if not point.finite:
        point = likelihood.initial
    scale = likelihood.total_event_weight or 1.0
    outcome: FitStatus = "stopped"
    previous, iteration = np.inf, 0
    while True:
        step = point.solve(point.gradient)
        decrement = float(step @ point.gradient) / scale
        # Near a maximum the decrement is squared each time; it falls slowly only if the
        # maximum is at infinity, or if rounding has taken over.
        slow = decrement > 0.05 * previous
        if decrement < tol**2 or (slow and decrement < _ROUNDING):
            outcome = "converged"
            break
        if slow and decrement < _FLAT and _collapsed(likelihood, point, step):
            outcome = "separated"
            break
        if iteration >= maxiter:
            break
        following = _line_search(likelihood, point, step)
        if following is None:
            break
        point, previous, iteration = following, decrement, iteration + 1
        if callback is not None:
            callback(iteration, point)
    if outcome == "converged" and any(inverse.singular for inverse in point.inverses):
        outcome = "singular"
    return conclude(likelihood, point, outcome, iteration)


def conclude(
    likelihood: Objective, point: LikelihoodPoint, outcome: FitStatus, iterations: int
) -> LikelihoodFit:
    """Record an end point, and which coefficients it leaves undetermined."""
    lost = np.zeros(len(likelihood.layout.order), dtype=bool)
    if outcome in ("separated", "singular"):
        lost = diverging(likelihood, point)
    return LikelihoodFit(likelihood, point, outcome, iterations, lost)


def diverging(likelihood: Objective, point: LikelihoodPoint) -> Array:
    """Mark the ``params`` about which the data have lost nearly all information."""
    return point.model_variances() > 1e4 * likelihood.initial.model_variances()


def _collapsed(likelihood: Objective, point: LikelihoodPoint, step: Array) -> bool:
    return bool(step @ point.gradient < 1e-3 * (step @ likelihood.initial.times(step)))


def _line_search(
    likelihood: Objective, point: LikelihoodPoint, step: Array
) -> LikelihoodPoint | None:
    # One coefficient can leap to where its curvature underflows while the total improves.
    longest = max(5.0, float(np.abs(point.theta).max()))
    length = min(1.0, longest / float(np.abs(step).max()))
    slack = 1e-12 * (abs(point.loglike) + likelihood.total_event_weight)
    for _ in range(60):
        trial = likelihood.evaluate(point.theta + length * step)
        if trial.finite and trial.loglike >= point.loglike - slack:
            return trial
        length /= 2
    return None


@dataclass(frozen=True)
class WarmStart:
    """How far a fit moved from its crude rates, to start one whose coefficients are among its own.

    Keeping the move, not the estimates, lets each time term follow its reweighted events.
    """

    keys: Array
    moves: Array

    @classmethod
    def of(cls, fit: LikelihoodFit) -> "WarmStart | None":
        if fit.status != "converged" or not len(fit.diverging):
            return None
        layout = fit.likelihood.layout
        keys = _keys(layout.labels)
        order = np.argsort(keys)
        return cls(
            keys[order], layout.params(fit.point.theta - fit.likelihood.initial.theta)[order]
        )

    def theta(self, likelihood: Objective) -> Array | None:
        keys = _keys(likelihood.layout.labels)
        positions = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        if (self.keys[positions] != keys).any():
            return None
        return likelihood.initial.theta + likelihood.layout.theta(self.moves[positions])


def _keys(labels: CoefficientLabels) -> Array:
    """Make each label one sortable number: what it belongs to, then its column."""
    owner = np.where(labels.stratum < 0, -1 - labels.group, labels.stratum)
    return (owner * 64 + labels.cause) + 1j * labels.column


def refit(likelihood: Objective, warm: WarmStart | None) -> LikelihoodFit:
    fit = newton(likelihood, None if warm is None else warm.theta(likelihood))
    return newton(likelihood) if warm is not None and fit.status != "converged" else fit
