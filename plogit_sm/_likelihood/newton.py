"""Newton's method with step-halving, which tells a maximum from separation.

`newton` maximises a likelihood. `refit` does so from a `WarmStart`, as the bootstrap does. Since
"step" means an interval in this package, a change in the coefficients is called a *move* here.

See "Newton's method" in docs/method.md.
See "Separation" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._arrays import Array
from .layout import NO_STRATUM, CoefficientLabels
from .likelihood import LikelihoodPoint, Objective

FitStatus = Literal["converged", "separated", "singular", "stopped"]

DEFAULT_MAXITER = 100

# These apply to the Newton decrement per event, which is about the square of a move in the linear
# predictor. It has stalled if it is still this share of the one before.
_STALLED = 0.05
# Below this, a stalled decrement may mean separation.
_FLAT = 1e-11
# Below this, it means that only rounding error is left.
_ROUNDING = 1e-17

# Under separation, the information along a move falls below this share of its initial value.
_COLLAPSED_INFORMATION = 1e-3
# A diverging coefficient's variance grows to this many times its initial value.
_DIVERGING_VARIANCE = 1e4

# No coefficient moves at once by more than this, or than the largest coefficient if that is more.
_LONGEST_MOVE = 5.0
_MAX_HALVINGS = 60
# A fall in the log-likelihood by less than this share of it is rounding error.
_LOGLIKE_ROUNDING = 1e-12

# The room that `_sort_keys` leaves for the causes.
_CAUSES_PER_KEY = 64


@dataclass
class LikelihoodFit:
    """Where an optimiser ended, and why.

    Attributes
    ----------
    likelihood : Objective
    point : LikelihoodPoint
        The last point, with the estimates and the information there.
    status : {"converged", "separated", "singular", "stopped"}
        "separated" means that the maximum is at infinity, and "singular" that the information at
        the maximum cannot be inverted. "stopped" means that the optimiser gave up.
    iterations : int
    diverging : (params,) bool
        Marks the ``params`` that have no finite estimate.
    """

    likelihood: Objective
    point: LikelihoodPoint
    status: FitStatus
    iterations: int
    diverging: Array


def newton(
    likelihood: Objective,
    start: Array | None = None,
    maxiter: int = DEFAULT_MAXITER,
    tol: float = 1e-10,
    callback: Callable[[int, LikelihoodPoint], None] | None = None,
) -> LikelihoodFit:
    """Maximise the log-likelihood L, from the ``theta`` at ``start`` or from the crude rates.

    Each iteration has three parts:

    1. Solve for the move, ``delta = H^-1 gradient``.
    2. Stop if the decrement ``delta' gradient``, per event, is below ``tol**2``. The move would
       then change the linear predictor by less than about ``tol``. Also stop on separation.
    3. Move by delta, halved as often as it takes for L not to fall.

    ``callback`` is given the number of each iteration, and the point that it reached.
    """
    point = likelihood.initial if start is None else likelihood.evaluate(start)
    if not point.finite:
        point = likelihood.initial
    n_events = likelihood.total_event_weight or 1.0
    previous_decrement = np.inf
    iterations = 0
    status: FitStatus
    while True:
        delta = point.solve(point.gradient)
        decrement = float(delta @ point.gradient) / n_events

        # Near a maximum the decrement is squared each time. It falls slowly only if the maximum
        # is at infinity, or if rounding has taken over.
        stalled = decrement > _STALLED * previous_decrement
        if decrement < tol**2 or (stalled and decrement < _ROUNDING):
            singular = any(inverse.singular for inverse in point.inverses)
            status = "singular" if singular else "converged"
            break
        if stalled and decrement < _FLAT and _information_collapsed(likelihood, point, delta):
            status = "separated"
            break

        next_point = _line_search(likelihood, point, delta) if iterations < maxiter else None
        if next_point is None:
            status = "stopped"
            break
        point = next_point
        previous_decrement = decrement
        iterations += 1
        if callback is not None:
            callback(iterations, point)
    return conclude(likelihood, point, status, iterations)


def _information_collapsed(likelihood: Objective, point: LikelihoodPoint, delta: Array) -> bool:
    """Compare ``delta' H delta``, which is ``delta' gradient``, with that at the crude rates."""
    initial_information = delta @ likelihood.initial.times(delta)
    return bool(delta @ point.gradient < _COLLAPSED_INFORMATION * initial_information)


def _line_search(
    likelihood: Objective, point: LikelihoodPoint, delta: Array
) -> LikelihoodPoint | None:
    """Return the first point along ``delta`` that is no worse, or None if halving finds none."""
    # Without a limit, one coefficient could leap to where its information underflows, while the
    # others improve the total.
    longest = max(_LONGEST_MOVE, float(np.abs(point.theta).max()))
    fraction = min(1.0, longest / float(np.abs(delta).max()))
    slack = _LOGLIKE_ROUNDING * (abs(point.loglike) + likelihood.total_event_weight)
    for _ in range(_MAX_HALVINGS):
        candidate = likelihood.evaluate(point.theta + fraction * delta)
        if candidate.finite and candidate.loglike >= point.loglike - slack:
            return candidate
        fraction /= 2
    return None


def conclude(
    likelihood: Objective, point: LikelihoodPoint, status: FitStatus, iterations: int
) -> LikelihoodFit:
    """Record where an optimiser ended, and which ``params`` have lost nearly all information."""
    if status in ("separated", "singular"):
        initial_variances = likelihood.initial.model_variances()
        diverging = point.model_variances() > _DIVERGING_VARIANCE * initial_variances
    else:
        diverging = np.zeros(len(likelihood.layout.order), dtype=bool)
    return LikelihoodFit(
        likelihood=likelihood,
        point=point,
        status=status,
        iterations=iterations,
        diverging=diverging,
    )


@dataclass(frozen=True)
class WarmStart:
    """How far a fit moved from its crude rates, as a start for the same model on reweighted rows.

    Keeping the moves, and not the estimates, lets each time term follow its reweighted events. The
    coefficients are matched by their labels, since a resample may have fewer steps.

    Attributes
    ----------
    keys : (params,)
        The coefficients' labels as `_sort_keys`, in ascending order.
    moves : (params,)
        Their estimates less their values at the crude rates, in the columns' own units.
    """

    keys: Array
    moves: Array

    @classmethod
    def of(cls, fit: LikelihoodFit) -> "WarmStart | None":
        """Return None if the fit did not converge, or if it has no coefficients."""
        layout = fit.likelihood.layout
        if fit.status != "converged" or not len(layout.order):
            return None
        keys = _sort_keys(layout.labels)
        moves = layout.params(fit.point.theta - fit.likelihood.initial.theta)
        order = np.argsort(keys)
        return cls(keys[order], moves[order])

    def theta(self, likelihood: Objective) -> Array | None:
        """Return a start for another likelihood, or None if that has a new coefficient."""
        keys = _sort_keys(likelihood.layout.labels)
        positions = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        if (self.keys[positions] != keys).any():
            return None
        return likelihood.initial.theta + likelihood.layout.theta(self.moves[positions])


def _sort_keys(labels: CoefficientLabels) -> Array:
    """Make each label one complex number, which NumPy sorts by its real and then imaginary part."""
    group_or_stratum = np.where(labels.stratum == NO_STRATUM, -1 - labels.group, labels.stratum)
    return (group_or_stratum * _CAUSES_PER_KEY + labels.cause) + 1j * labels.column


def refit(likelihood: Objective, warm: WarmStart | None) -> LikelihoodFit:
    """Maximise from a warm start. If there is none, or that fails, start from the crude rates."""
    if warm is not None:
        fit = newton(likelihood, warm.theta(likelihood))
        if fit.status == "converged":
            return fit
    return newton(likelihood)
