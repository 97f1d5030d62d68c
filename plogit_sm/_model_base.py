"""The methods of a model that has read its data: fitting it, and evaluating its likelihood.

`model` and `trial` add the ways to read data. This class knows its results only as a type
parameter, so that the results can refer to their model.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

from ._arrays import Array
from ._diagnostics.fit_checks import cluster_notes, convergence_diagnostics
from ._estimands.predict import predict
from ._fitting.analysis import Analysis, AnalysisWithoutData
from ._fitting.covariance_options import CovarianceOptions
from ._fitting.fitted import FittedAnalysis
from ._fitting.size_limits import check_matrix_size, checked_identity
from ._formulas.model_spec import ModelSpec
from ._inference.influence import InfluenceStream, Units
from ._likelihood.layout import ParameterLayout
from ._likelihood.likelihood import LikelihoodPoint
from ._likelihood.optimisers import maximise
from ._likelihood.residuals import row_loglikes
from ._messages.checks import issue_diagnostics
from ._messages.formatting import format_list
from ._saving.saveable import Saveable
from ._types import Data, Prediction, Times

Results = TypeVar("Results")


class _StatsmodelsNames:
    """Stands in for statsmodels' ``ModelData``, of which only the names are needed.

    There may be 100,000 coefficients, so their names are only made on request.
    """

    def __init__(self, spec: ModelSpec, layout: ParameterLayout) -> None:
        self._spec = spec
        self._layout = layout
        self.ynames = spec.follow_up

    @cached_property
    def xnames(self) -> list[str]:
        return self._spec.coefficient_names(self._layout.labels)

    @property
    def param_names(self) -> list[str]:
        return self.xnames

    @property
    def cov_names(self) -> list[str]:
        return self.xnames


class ModelBase(Saveable, LikelihoodModel, Generic[Results]):
    """A pooled hazard model with its data, as a statsmodels ``LikelihoodModel``.

    Attributes
    ----------
    formula : str or None
        The formula, unless the model was made from arrays.
    """

    formula: str | None
    _analysis: Analysis | AnalysisWithoutData
    _results_class: ClassVar[type[Saveable]]
    _saved_as = "model"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._title}. See fit().>"

    @property
    def _title(self) -> str:
        return self.formula or self._analysis.spec.status

    @staticmethod
    def _weight_model(analysis: Analysis | AnalysisWithoutData) -> ModelBase[Any]:
        """Present one regression behind the weights as a model of the right public class."""
        raise NotImplementedError

    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        callback: Callable[[Array], object] | None = None,
        *,
        tol: float = 1e-10,
        cov_type: Literal[
            "cluster", "robust", "HC0", "HC1", "bias_reduced", "nonrobust", "naive"
        ] = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = False,
        retall: bool = False,
        skip_hessian: bool = False,
        warn_convergence: bool = True,
        **options: Any,
    ) -> Results:
        """Fit the model by maximum likelihood, with robust standard errors.

        Parameters
        ----------
        start_params : array_like, optional
            Starting values. The default is the crude hazards, with no covariate effects.
        method : str
            ``"newton"``, or one of statsmodels' optimisers: ``"bfgs"``, ``"lbfgs"``,
            ``"cg"``, ``"ncg"``, ``"nm"``, ``"powell"``, ``"basinhopping"``, ``"minimize"``.
            If one of those ends close to the maximum, Newton's method takes the last steps.
        maxiter : int, optional
            The most iterations. The default is 100 for Newton's method and 20,000 for the others.
        full_output : bool
            It is accepted as in statsmodels, but ``mle_retvals`` is always set.
        disp : bool
            Print each iteration as it ends.
        callback : callable, optional
            It is called with the coefficients after each iteration.
        tol : float
            Stop when a step would move the linear predictor by about this much.
        cov_type : str
            The type of standard errors. ``"cluster"`` (also ``"robust"`` or ``"HC0"``) is the
            sandwich estimator, clustered by person or by the model's `groups`. ``"HC1"``
            multiplies it by G / (G - k), for G people or clusters and k coefficients.
            ``"bias_reduced"`` is the small-sample sandwich of Mancl and DeRouen. ``"nonrobust"``
            (also ``"naive"``) gives model-based standard errors for the coefficients, from the
            inverse information. Curves still use the sandwich.
        cov_kwds : dict, optional
            ``use_correction=True`` multiplies ``"cluster"`` by G / (G - 1) x (N - 1) / (N - k),
            for N person-intervals. ``groups`` gives the clusters, if the model does not.
        use_t : bool
            Base tests, confidence intervals and confidence bands on Student's t with G - 1 degrees
            of freedom, and not on the normal distribution.
        retall : bool
            Keep the coefficients after each iteration, in ``mle_retvals["allvecs"]``.
        skip_hessian : bool
            It is accepted as in statsmodels, but a covariance is only ever computed on request.
        warn_convergence : bool
            If False, running out of iterations is noted in the summary, with no warning.
        **options
            These are passed to the statsmodels optimiser.

        Returns
        -------
        PooledLogitResults
            For a `TargetTrial`, these are `TargetTrialResults`.

        Examples
        --------
        >>> from plogit_sm import datasets
        >>> data = datasets.load_bladder()
        >>> model = PooledLogit.from_formula("months ~ tumours", data, status="event")
        >>> model.fit(cov_type="bias_reduced", use_t=True).converged
        True
        """
        analysis = self._analysis.require_data("fit()")
        cov_options = CovarianceOptions.read(analysis, cov_type, cov_kwds)
        start = None if start_params is None else self._theta(start_params, "start_params")
        iterates = []

        def record_iterate(params: Array) -> None:
            iterates.append(params.copy())
            if callback is not None:
                callback(params)

        fit = maximise(
            analysis.likelihood,
            start,
            method,
            maxiter=maxiter,
            tol=tol,
            disp=disp,
            callback=record_iterate if retall else callback,
            options=options,
        )

        diagnostics = convergence_diagnostics(analysis.spec, fit)
        if fit.status == "stopped" and not warn_convergence:
            convergence_notes = [message for message, _ in diagnostics]
        else:
            convergence_notes = issue_diagnostics(diagnostics)
        fitted = FittedAnalysis.from_fit(
            fit,
            analysis,
            cov_options=cov_options,
            use_t=bool(use_t),
            notes=analysis.notes + convergence_notes + cluster_notes(analysis, cov_options),
            method=method,
        )
        fitted.precompute_for_dask()
        results: Any = self._results_class._from_state(model=self, fitted=fitted)
        results._iterates = iterates if retall else None
        return results

    @cached_property
    def data(self) -> _StatsmodelsNames:
        """The names of the follow-up and of the coefficients, where statsmodels looks for them."""
        return _StatsmodelsNames(self._analysis.spec, self._analysis.layout)

    @property
    def endog(self) -> Array | None:
        """The follow-up time of each row in use, cut at any horizon."""
        rows = self._analysis.rows_in_memory
        return None if rows is None else _read_only(rows.cohort.follow_up.time)

    @property
    def exog(self) -> Array | None:
        """The covariates of each row in use, without the intercept or the time terms."""
        rows = self._analysis.rows_in_memory
        return None if rows is None else _read_only(rows.design.exog)

    @property
    def status(self) -> Array | None:
        """For each row in use, 0 if it is censored, or else its cause, counted from 1."""
        rows = self._analysis.rows_in_memory
        return None if rows is None else _read_only(rows.sample.cause)

    def _theta(self, params: ArrayLike, argument: str = "params") -> Array:
        """Check the user's coefficients, and convert them to the likelihood's ``theta``."""
        layout = self._analysis.layout
        size = len(layout.order)
        if isinstance(params, pd.Series) and set(params.index) == set(self.data.xnames):
            params = params[self.data.xnames]
        values = np.asarray(params, dtype=float)
        if values.shape != (size,) or not np.isfinite(values).all():
            raise ValueError(
                f"{argument} must be {size:,} finite numbers, for {format_list(self.data.xnames)}."
            )
        return layout.theta(values)

    def _evaluate(self, params: ArrayLike) -> LikelihoodPoint:
        likelihood = self._analysis.require_data("The likelihood").likelihood
        return likelihood.evaluate(self._theta(params))

    def _params_directions(self, purpose: str) -> Array:
        """Return the change in ``theta`` for a unit change in each of ``params``, as columns."""
        layout = self._analysis.layout
        return layout.theta(checked_identity(purpose, layout))

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood of the person-intervals at `params`, with any weights.

        Examples
        --------
        >>> round(res.model.loglike(res.params), 2)
        -158.39
        """
        return self._evaluate(params).loglike

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Return each person's contribution to `loglike`, in their order of first appearance.

        Examples
        --------
        >>> res.model.loglikeobs(res.params).shape
        (86,)
        """
        rows = self._analysis.require_in_memory("loglikeobs")
        fitted_rows = rows.likelihood.at(self._theta(params))
        return rows.cohort.people.totals(row_loglikes(fitted_rows))

    def score(self, params: ArrayLike) -> Array:
        """Return the score, which is the exact gradient of `loglike`.

        Examples
        --------
        >>> bool(abs(res.model.score(res.params)).max() < 1e-8)
        True
        """
        return self._analysis.layout.gradient_in_params(self._evaluate(params).gradient)

    def score_obs(self, params: ArrayLike) -> Array:
        """Return each person's contribution to the score, as people x coefficients.

        Examples
        --------
        >>> res.model.score_obs(res.params).shape
        (86, 31)
        """
        rows = self._analysis.require_in_memory("score_obs")
        cohort = rows.cohort
        directions = self._params_directions("score_obs")
        n_coefficients = directions.shape[1]
        check_matrix_size("score_obs", len(cohort.people), n_coefficients, "Use score().")
        people = Units(len(cohort.rows), cohort.people.codes)
        row_scores = rows.likelihood.at(self._theta(params)).scores(directions)
        return InfluenceStream(people, []).by_unit(row_scores, n_coefficients)

    def information(self, params: ArrayLike) -> Array:
        """Return the observed information matrix, which is minus `hessian`.

        Examples
        --------
        >>> res.model.information(res.params).shape
        (31, 31)
        """
        directions = self._params_directions("The information")
        matrix = self._analysis.layout.gradient_in_params(self._evaluate(params).times(directions))
        return (matrix + matrix.T) / 2

    def hessian(self, params: ArrayLike) -> Array:
        """Return the exact second derivatives of `loglike`.

        Examples
        --------
        >>> res.model.hessian(res.params).shape
        (31, 31)
        """
        return -self.information(params)

    def predict(
        self,
        params: ArrayLike,
        data: Data | None = None,
        times: Times = None,
        which: Prediction = "risk",
        *,
        cause: Hashable = None,
        exog: Data | None = None,
    ) -> pd.DataFrame:
        """Predict with the coefficients `params`. See `PooledLogitResults.predict` for the rest.

        Examples
        --------
        >>> res.model.predict(res.params, times=[12, 24]).shape
        (86, 2)
        """
        thetas = [self._theta(params)]
        return predict(
            self._analysis, thetas, data=data, exog=exog, times=times, which=which, cause=cause
        )


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
