"""Maximises a likelihood by the method that the user names: Newton's, or one of statsmodels'.

See "Newton's method" in docs/method.md.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .._arrays import Array
from .._messages.arguments import check_keywords, check_option
from .._progress import clear, working
from .likelihood import LikelihoodPoint, Objective
from .newton import DEFAULT_MAXITER, LikelihoodFit, conclude, newton

# statsmodels' methods, each with the keywords that it takes.
_STATSMODELS_KEYWORDS = {
    "bfgs": ("gtol", "norm", "epsilon"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun"),
    "cg": ("gtol", "norm", "epsilon"),
    "ncg": ("avextol", "epsilon"),
    "nm": ("xtol", "ftol", "maxfun"),
    "powell": ("xtol", "ftol", "maxfun", "start_direc"),
    "basinhopping": ("niter", "niter_success", "T", "stepsize", "interval", "minimizer", "seed"),
    "minimize": ("min_method", "options"),
}
# Newton's method has no keywords of its own. These of `fit` are suggested for a misspelt one.
_FIT_KEYWORDS = ("cov_type", "cov_kwds", "use_t")
_STATSMODELS_MAXITER = 20_000
# An optimiser has arrived if the Newton decrement is below this. Newton's next move is then within
# a tenth of a standard error.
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
    """Maximise a likelihood, from the ``theta`` at ``start`` or from the crude rates.

    The other arguments are those of `PooledLogit.fit`, whose further keywords are the ``options``.
    ``callback`` is given the ``params`` after each iteration.
    """
    check_option("method", method, ("newton", *_STATSMODELS_KEYWORDS))
    check_keywords("fit", options, _STATSMODELS_KEYWORDS.get(method, _FIT_KEYWORDS))
    started = time.perf_counter()

    def report(iteration: int, point: LikelihoodPoint) -> None:
        if disp:
            clear()
            elapsed = time.perf_counter() - started
            line = f"Iteration {iteration}: log-likelihood {point.loglike:.6f} ({elapsed:.1f} s)"
            print(line, flush=True)
        if callback is not None:
            callback(likelihood.layout.params(point.theta))

    if method == "newton":
        maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
        fit = newton(likelihood, start, maxiter=maxiter, tol=tol, callback=report)
    else:
        maxiter = _STATSMODELS_MAXITER if maxiter is None else maxiter
        fit = _fit_by_statsmodels(
            likelihood, start, method=method, options={"maxiter": maxiter, **options}, report=report
        )
        fit = _finish_by_newton(fit, tol)
    if disp:
        print(f"Optimisation {fit.status} after {fit.iterations} iterations.")
    return fit


def _finish_by_newton(fit: LikelihoodFit, tol: float) -> LikelihoodFit:
    """Give a fit that has arrived the same digits and the same checks as one by Newton's method."""
    point = fit.point
    if point.gradient @ point.solve(point.gradient) < _ARRIVED:
        finished = newton(fit.likelihood, point.theta, tol=tol)
        return conclude(fit.likelihood, finished.point, finished.status, fit.iterations)
    return fit


class _ScaledLikelihood(LikelihoodModel):
    """A likelihood in the form that statsmodels' optimisers take.

    Its ``params`` are the changes in the free entries of ``theta`` from a starting point. Each is
    scaled to unit information, so that the optimisers' default tolerances suit them all.

    Attributes
    ----------
    likelihood : Objective
    origin : LikelihoodPoint
        The starting point, at which its ``params`` and its log-likelihood are zero.
    free : (coefficients,) bool
    scale : (free coefficients,)
        The change in ``theta`` for one unit of its ``params``.
    """

    def __init__(self, likelihood: Objective, origin: LikelihoodPoint) -> None:
        # statsmodels requires an outcome, which nothing here uses.
        super().__init__(np.zeros(1))
        self.likelihood = likelihood
        self.origin = origin
        self.free = likelihood.layout.free
        information = [group.information.diagonal() for group in likelihood.initial.by_group]
        self.scale = np.concatenate(information)[self.free] ** -0.5
        self._latest = origin

    def point(self, params: Array) -> LikelihoodPoint:
        """Evaluate the likelihood, once for all of `loglike`, `score` and `hessian`."""
        theta = self.origin.theta.copy()
        theta[self.free] += params * self.scale
        if not np.array_equal(theta, self._latest.theta):
            self._latest = self.likelihood.evaluate(theta)
        return self._latest

    def loglike(self, params: Array) -> float:
        point = self.point(params)
        return point.loglike - self.origin.loglike if point.finite else -np.inf

    def score(self, params: Array) -> Array:
        return self.point(params).gradient[self.free] * self.scale

    def hessian(self, params: Array) -> Array:
        directions = np.eye(len(self.free))[:, self.free] * self.scale
        return -directions.T @ self.point(params).times(directions)


def _fit_by_statsmodels(
    likelihood: Objective,
    start: Array | None,
    *,
    method: str,
    options: dict[str, Any],
    report: Callable[[int, LikelihoodPoint], None],
) -> LikelihoodFit:
    """Run one of statsmodels' optimisers. The status is "stopped", since nothing is checked yet."""
    origin = likelihood.initial if start is None else likelihood.evaluate(start)
    scaled = _ScaledLikelihood(likelihood, origin)
    iterations = 0

    def after_iteration(params: Array, *_: Any) -> None:
        nonlocal iterations
        iterations += 1
        report(iterations, scaled.point(params))

    # statsmodels makes SciPy's options out of its own keywords, so nested ones must join those.
    keywords = dict(options)
    keywords.update(keywords.pop("options", None) or {})
    disp = keywords.pop("disp", False)
    # Nelder-Mead's simplex would be far too small if it were built around exact zeros.
    start_params = np.full(len(scaled.scale), 1.0 if method == "nm" else 0.0)
    result = scaled.fit(
        start_params=start_params,
        method=method,
        disp=disp,
        callback=after_iteration,
        skip_hessian=True,
        warn_convergence=False,
        **keywords,
    )
    return conclude(likelihood, scaled.point(np.atleast_1d(result.params)), "stopped", iterations)
