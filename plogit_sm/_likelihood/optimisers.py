"""Maximises a likelihood, by Newton's method or by one of statsmodels' optimisers."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .._arrays import Array
from .._messages.arguments import check_keywords, check_option
from .._progress import clear, working
from .block_arrow import diagonals
from .likelihood import LikelihoodPoint, Objective
from .newton import LikelihoodFit, conclude, newton

_SCIPY_OPTIONS = {
    "bfgs": ("gtol", "norm", "epsilon"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun"),
    "cg": ("gtol", "norm", "epsilon"),
    "ncg": ("avextol", "epsilon"),
    "nm": ("xtol", "ftol", "maxfun"),
    "powell": ("xtol", "ftol", "maxfun", "start_direc"),
    "basinhopping": ("niter", "niter_success", "T", "stepsize", "interval", "minimizer", "seed"),
    "minimize": ("min_method", "options"),
}
# An optimiser has arrived if Newton's next step is within a tenth of a standard error.
_ARRIVED = 0.01


@working("Fitting")
def maximise(
    likelihood: Objective,
    start: Array | None,
    method: str,
    *,
    maxiter: int | None,
    tol: float,
    disp: bool,
    callback: Callable[[Array], object] | None,
    options: dict[str, Any],
) -> LikelihoodFit:
    """``callback`` takes the params after each iteration."""
    check_option("method", method, ("newton", *_SCIPY_OPTIONS))
    check_keywords("fit", options, _SCIPY_OPTIONS.get(method, ("cov_type", "cov_kwds", "use_t")))
    started = time.perf_counter()

    def progress(iteration: int, point: LikelihoodPoint) -> None:
        if disp:
            clear()
            elapsed = time.perf_counter() - started
            line = f"Iteration {iteration}: log-likelihood {point.loglike:.6f} ({elapsed:.1f} s)"
            print(line, flush=True)
        if callback is not None:
            callback(likelihood.layout.params(point.theta))

    if method == "newton":
        fit = newton(likelihood, start, 100 if maxiter is None else maxiter, tol, progress)
    else:
        fit = _by_statsmodels(likelihood, start, method, maxiter, progress, options)
        if fit.point.gradient @ fit.point.solve(fit.point.gradient) < _ARRIVED:
            # Finishing by Newton gives every method the same digits and the same checks.
            polished = newton(likelihood, fit.point.theta, tol=tol)
            fit = conclude(likelihood, polished.point, polished.status, fit.iterations)
    if disp:
        print(f"Optimisation {fit.status} after {fit.iterations} iterations.")
    return fit


class _ScaledLikelihood(LikelihoodModel):
    """The free internal coordinates, each scaled to unit information, from a starting point."""

    def __init__(self, likelihood: Objective, origin: LikelihoodPoint) -> None:
        super().__init__(np.zeros(1))
        self.likelihood, self.origin, self.latest = likelihood, origin, origin
        self.free = likelihood.layout.free
        information = [
            diagonals(matrix).ravel()
            for part in likelihood.initial.by_group
            for matrix in (part.information.shared, part.information.local)
        ]
        self.scale = np.concatenate(information)[self.free] ** -0.5

    def point(self, params: Array) -> LikelihoodPoint:
        theta = self.origin.theta.copy()
        theta[self.free] += params * self.scale
        if not np.array_equal(theta, self.latest.theta):
            self.latest = self.likelihood.evaluate(theta)
        return self.latest

    def loglike(self, params: Array) -> float:
        point = self.point(params)
        return point.loglike - self.origin.loglike if point.finite else -np.inf

    def score(self, params: Array) -> Array:
        return self.point(params).gradient[self.free] * self.scale

    def hessian(self, params: Array) -> Array:
        directions = np.eye(len(self.free))[:, self.free] * self.scale
        return -directions.T @ self.point(params).times(directions)


def _by_statsmodels(
    likelihood: Objective,
    start: Array | None,
    method: str,
    maxiter: int | None,
    progress: Callable[[int, LikelihoodPoint], None],
    options: dict[str, Any],
) -> LikelihoodFit:
    scaled = _ScaledLikelihood(
        likelihood, likelihood.initial if start is None else likelihood.evaluate(start)
    )
    iterations = 0

    def step(params: Array, *_: Any) -> None:
        nonlocal iterations
        iterations += 1
        progress(iterations, scaled.point(params))

    # statsmodels makes SciPy's options out of its own keywords.
    options = {"maxiter": 20_000 if maxiter is None else maxiter, **options}
    options |= options.pop("options", None) or {}
    found = scaled.fit(
        # A simplex built around exact zeros would be far too small.
        start_params=np.full(len(scaled.scale), 1.0 if method == "nm" else 0.0),
        method=method,
        disp=options.pop("disp", False),
        callback=step,
        skip_hessian=True,
        warn_convergence=False,
        **options,
    )
    return conclude(likelihood, scaled.point(np.atleast_1d(found.params)), "stopped", iterations)
