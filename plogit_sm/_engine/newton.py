"""Newton's method with step-halving, which tells a maximum from separation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .arrays import Array
from .likelihood import Objective, Point

Ending = Literal["converged", "separated", "singular", "stopped"]

# Thresholds for the Newton decrement per event: about the square of a step in the predictor.
_FLAT = 1e-11
_ROUNDING = 1e-17


@dataclass
class Fit:
    """Where an optimiser ended. ``diverging`` marks the ``params`` with no finite estimate."""

    likelihood: Objective
    point: Point
    outcome: Ending
    iterations: int
    diverging: Array


def newton(
    likelihood: Objective,
    start: Array | None = None,
    maxiter: int = 100,
    tol: float = 1e-10,
    callback: Callable[[int, Point], None] | None = None,
) -> Fit:
    """Maximise the likelihood, until a step would move the predictor by less than ``tol``."""
    point = likelihood.initial if start is None else likelihood.evaluate(start)
    if not point.finite:
        point = likelihood.initial
    scale = likelihood.event_total or 1.0
    outcome: Ending = "stopped"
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


def conclude(likelihood: Objective, point: Point, outcome: Ending, iterations: int) -> Fit:
    """Record an end point, and which coefficients it leaves undetermined."""
    lost = np.zeros(len(likelihood.layout.order), dtype=bool)
    if outcome in ("separated", "singular"):
        lost = diverging(likelihood, point)
    return Fit(likelihood, point, outcome, iterations, lost)


def diverging(likelihood: Objective, point: Point) -> Array:
    """Mark the ``params`` about which the data have lost nearly all information."""
    return point.model_variances() > 1e4 * likelihood.initial.model_variances()


def _collapsed(likelihood: Objective, point: Point, step: Array) -> bool:
    return bool(step @ point.gradient < 1e-3 * (step @ likelihood.initial.times(step)))


def _line_search(likelihood: Objective, point: Point, step: Array) -> Point | None:
    # One coefficient can leap to where its curvature underflows while the total improves.
    longest = max(5.0, float(np.abs(point.theta).max()))
    length = min(1.0, longest / float(np.abs(step).max()))
    slack = 1e-12 * (abs(point.loglike) + likelihood.event_total)
    for _ in range(60):
        trial = likelihood.evaluate(point.theta + length * step)
        if trial.finite and trial.loglike >= point.loglike - slack:
            return trial
        length /= 2
    return None
