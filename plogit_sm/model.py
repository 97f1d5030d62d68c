"""The pooled logistic and pooled multinomial logistic models."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

from ._arrays import Array
from ._data.expressions.namespace import caller_namespace
from ._data.options import ModelOptions
from ._diagnostics.fit_checks import cluster_notes, convergence_diagnostics
from ._estimands.predict import predict
from ._fitting.analysis import Analysis, AnalysisWithoutData
from ._fitting.analysis_rows import AnalysisRows
from ._fitting.covariance_options import CovarianceOptions
from ._fitting.fitted import FittedAnalysis
from ._fitting.reading import read_arrays, read_formula
from ._fitting.report import FitReport
from ._fitting.size_limits import check_matrix_size, identity
from ._formulas.model_spec import ModelSpec
from ._inference.influence import InfluenceStream, Units
from ._likelihood.layout import ParameterLayout
from ._likelihood.likelihood import LikelihoodPoint
from ._likelihood.optimisers import maximise
from ._likelihood.residuals import row_loglikes
from ._messages.arguments import suggesting_keywords
from ._messages.checks import issue_diagnostics
from ._messages.formatting import format_list
from ._progress import working
from ._saving.saveable import Saveable
from ._types import Column, Data, Duration, EngineName, LinkName, Missing, Prediction, Subset, Times
from ._weights.planning import WeightRequest
from .results import PooledLogitResults

__all__ = ["PooledLogit", "PooledMNLogit"]

WeightsLike: TypeAlias = Column | WeightRequest | Sequence[Column | WeightRequest] | None
_Model = TypeVar("_Model", bound="_PooledModel[Any]")
_Results = TypeVar("_Results", bound=PooledLogitResults)


class _Names:
    """Stands in for statsmodels' ``ModelData``; thousands of names are only made on request."""

    def __init__(self, spec: ModelSpec, layout: ParameterLayout) -> None:
        self._spec, self._layout, self.ynames = spec, layout, spec.follow_up

    @cached_property
    def xnames(self) -> list[str]:
        return self._spec.names(self._layout.labels)

    @property
    def param_names(self) -> list[str]:
        return self.xnames

    @property
    def cov_names(self) -> list[str]:
        return self.xnames


class _PooledModel(Saveable, LikelihoodModel, Generic[_Results]):
    """What the models have in common: all but their keywords."""

    formula: str | None
    _analysis: Analysis | AnalysisWithoutData
    _competing: ClassVar[bool] = False
    _results_class: ClassVar[Any] = PooledLogitResults
    _saved_as = "model"

    @working("Reading the data")
    def _read_arrays(
        self, endog: ArrayLike, exog: Any, status: ArrayLike, options: ModelOptions
    ) -> None:
        analysis = read_arrays(endog, exog, status, options, caller_namespace(0), self._competing)
        self._restore(formula=None, analysis=analysis)

    @classmethod
    @working("Reading the data")
    def _read_formula(
        cls: type[_Model],
        formula: str,
        data: Data,
        status: Column | None,
        subset: Subset,
        eval_env: int | patsy.EvalEnvironment,
        options: ModelOptions,
    ) -> _Model:
        namespace = caller_namespace(eval_env)
        analysis = read_formula(formula, data, status, subset, options, namespace, cls._competing)
        return cls._from_state(formula=formula, analysis=analysis)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula or self._analysis.spec.status}. See fit().>"

    @staticmethod
    def _results_for(fitted: FittedAnalysis) -> PooledLogitResults:
        """Give a model for a weight the face of any other fit."""
        kind = PooledLogit if fitted.spec.causes is None else PooledMNLogit
        model = kind._from_state(formula=None, analysis=fitted.analysis)
        return PooledLogitResults._from_state(model=model, fitted=fitted)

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
    ) -> _Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            By default, the crude hazards with no covariate effects.
        method : str
            ``"newton"``, or one of statsmodels' optimisers: ``"bfgs"``, ``"lbfgs"``,
            ``"cg"``, ``"ncg"``, ``"nm"``, ``"powell"``, ``"basinhopping"``, ``"minimize"``.
            Newton steps finish off one that ends close to the maximum.
        maxiter : int, optional
            Default 100 for Newton's method and 20,000 for the others.
        full_output : bool
            Accepted as in statsmodels; ``mle_retvals`` is always set.
        disp : bool
            Print each iteration as it ends.
        callback : callable, optional
            Called with the coefficients after each iteration.
        tol : float
            Stop when a step would move the linear predictor by about this much.
        cov_type : str
            ``"cluster"`` (also ``"robust"``, ``"HC0"``) is the sandwich over people, or over
            `groups`. ``"HC1"`` multiplies it by G / (G - k). ``"bias_reduced"`` is Mancl and
            DeRouen's. ``"nonrobust"`` (also ``"naive"``) is the inverse information; curves
            still use the sandwich.
        cov_kwds : dict, optional
            ``use_correction=True`` multiplies ``"cluster"`` by G / (G - 1) x (N - 1) / (N - k).
            ``groups`` gives the clusters, if the model does not.
        use_t : bool
            Use Student's t with G - 1 degrees of freedom, for tests, intervals and bands.
        retall : bool
            Keep the coefficients after each iteration, in ``mle_retvals["allvecs"]``.
        skip_hessian : bool
            Accepted as in statsmodels; covariances are only ever worked out on request.
        warn_convergence : bool
            If False, running out of iterations is noted in the summary, with no warning.
        **options
            Passed to the statsmodels optimiser.

        Returns
        -------
        PooledLogitResults

        Examples
        --------
        >>> from plogit_sm import datasets
        >>> data = datasets.load_bladder()
        >>> model = PooledLogit.from_formula("months ~ tumours", data, status="event")
        >>> model.fit(cov_type="bias_reduced", use_t=True).converged
        True
        """
        analysis, path = self._analysis.require_data("fit()"), []
        variance = CovarianceOptions.read(analysis, cov_type, cov_kwds)
        start = None if start_params is None else self._theta(start_params, "start_params")

        def watch(params: Array) -> None:
            path.append(params.copy())
            if callback is not None:
                callback(params)

        fit = maximise(
            analysis.likelihood,
            start,
            method,
            maxiter=maxiter,
            tol=tol,
            disp=disp,
            callback=watch if retall else callback,
            options=options,
        )
        findings = convergence_diagnostics(analysis.spec, fit)
        if not warn_convergence and fit.status == "stopped":
            findings = ((note, None) for note, _ in findings)
        notes = analysis.notes + issue_diagnostics(findings) + cluster_notes(analysis, variance)
        fitted = FittedAnalysis.at(
            fit, analysis, variance, FitReport.of(analysis, fit, method, notes), bool(use_t)
        )
        fitted.outlive_cluster()
        results = self._results_class._from_state(model=self, fitted=fitted)
        results._path = path if retall else None
        return results

    @property
    def _layout(self) -> ParameterLayout:
        return self._analysis.layout

    @cached_property
    def data(self) -> _Names:
        """The names of the follow-up and of the coefficients, where statsmodels looks for them."""
        return _Names(self._analysis.spec, self._analysis.layout)

    @property
    def endog(self) -> Array | None:
        """The follow-up time of each row in use, after any horizon."""
        return self._view(lambda own: own.cohort.follow_up.time)

    @property
    def exog(self) -> Array | None:
        """The covariates of each row in use, without intercept or time terms."""
        return self._view(lambda own: own.design.exog)

    @property
    def status(self) -> Array | None:
        """For each row in use, 0 if censored, or the number of its cause, counted from 1."""
        return self._view(lambda own: own.sample.cause)

    def _view(self, part: Callable[[AnalysisRows], Array]) -> Array | None:
        if (prepared := self._analysis.rows_in_memory) is None:
            return None
        view = part(prepared).view()
        view.flags.writeable = False
        return view

    def _theta(self, params: ArrayLike, name: str = "params") -> Array:
        size = len(self._layout.order)
        if isinstance(params, pd.Series) and set(params.index) == set(self.data.xnames):
            params = params[self.data.xnames]
        values = np.asarray(params, dtype=float)
        if values.shape != (size,) or not np.isfinite(values).all():
            raise ValueError(
                f"{name} must be {size:,} finite numbers, for {format_list(self.data.xnames)}."
            )
        return self._layout.theta(values)

    def _point(self, params: ArrayLike) -> LikelihoodPoint:
        return self._analysis.require_data("The likelihood").likelihood.evaluate(
            self._theta(params)
        )

    def loglike(self, params: ArrayLike) -> float:
        """Return the (weighted) log-likelihood of the person-intervals at `params`.

        Examples
        --------
        >>> round(res.model.loglike(res.params), 2)
        -158.39
        """
        return self._point(params).loglike

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Return each person's share of `loglike`, in order of first appearance.

        Examples
        --------
        >>> res.model.loglikeobs(res.params).shape
        (86,)
        """
        prepared = self._analysis.require_in_memory("loglikeobs")
        fit = prepared.likelihood.at(self._theta(params))
        return prepared.cohort.people.totals(row_loglikes(fit))

    def score(self, params: ArrayLike) -> Array:
        """Return the exact gradient of `loglike`.

        Examples
        --------
        >>> bool(abs(res.model.score(res.params)).max() < 1e-8)
        True
        """
        return self._layout.gradient_in_params(self._point(params).gradient)

    def score_obs(self, params: ArrayLike) -> Array:
        """Return the score regrouped by person, as people x coefficients.

        Examples
        --------
        >>> res.model.score_obs(res.params).shape
        (86, 31)
        """
        prepared = self._analysis.require_in_memory("score_obs")
        cohort = prepared.cohort
        directions = self._layout.theta(identity("score_obs", self._layout))
        check_matrix_size("score_obs", len(cohort.people), directions.shape[1], "Use score().")
        stream = InfluenceStream(Units(len(cohort.rows), cohort.people.codes), [])
        fit = prepared.likelihood.at(self._theta(params))
        return stream.by_unit(fit.scores(directions), directions.shape[1])

    def information(self, params: ArrayLike) -> Array:
        """Return the observed information, which is minus `hessian`.

        Examples
        --------
        >>> res.model.information(res.params).shape
        (31, 31)
        """
        directions = self._layout.theta(identity("The information", self._layout))
        matrix = self._layout.gradient_in_params(self._point(params).times(directions))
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
        """Predict at `params`; see `PooledLogitResults.predict`.

        Examples
        --------
        >>> res.model.predict(res.params, times=[12, 24]).shape
        (86, 2)
        """
        analysis, thetas = self._analysis, [self._theta(params)]
        return predict(
            analysis, thetas, data=data, exog=exog, times=times, which=which, cause=cause
        )


class PooledLogit(_PooledModel[PooledLogitResults]):
    r"""Pooled logistic regression for a time to an event, on one row per person.

    Parameters
    ----------
    endog : array_like
        Follow-up times. Timedeltas are read in days.
    exog : array_like or None
        Covariates, without a constant: the time model carries the intercept.
    status : array_like
        1 if follow-up ended in the event, 0 if it was censored.
    time_model : str or array_like
        ``"disjoint"`` (a coefficient for each event time), ``"constant"``, ``"linear"``,
        ``"log"``, ``"log_spline"`` (the smooth form to prefer), ``"spline"``, an intervals x q
        array, or a formula in ``time`` and baseline columns, such as
        ``"np.log(time) + np.log(time):treat"``.
    interval : float, optional
        The width of an interval; 1 for whole-number times. With fractional times the
        disjoint model steps at the event times, and a smooth one needs a width.
    horizon : float, optional
        Censor everyone at this time.
    by : array_like, optional
        Fit a separate model, all coefficients, for each level.
    strata : array_like, optional
        Fit a separate time model for each level, with shared covariate coefficients.
    groups : array_like, optional
        Clusters larger than a person.
    weights : array_like, IPTW, IPCW or tuple, optional
        Sampling weights per row, a rows x intervals array, weights to estimate, or a tuple
        of these to multiply.
    freq_weights : array_like, optional
        The number of people that each row stands for.
    entry : array_like, optional
        Each row covers ``(entry, endog]``.
    ids : array_like, optional
        The person of each row, when people have several rows.
    offset : array_like, optional
        Added to the linear predictor.
    link : {"logit", "cloglog"}
        With ``"cloglog"`` the coefficients are log hazard ratios.
    engine : {"auto", "interpolate", "blocks"}
        How to sum over person-intervals. They agree to 1e-9; what cannot be interpolated
        always goes to ``"blocks"``.
    missing : {"raise", "drop"}
        What to do with incomplete rows. Dropped rows are counted in the summary.

    See Also
    --------
    PooledMNLogit : For competing events.

    Notes
    -----
    Person :math:`i`, at risk in interval :math:`k`, has the hazard
    :math:`h_{ik} = \operatorname{expit}(x_i \beta + s_k \gamma)`. The fit equals a logistic
    regression on one row per person and interval, but that table is never built [1]_.
    Series are matched by index, and arrays by position.

    References
    ----------
    .. [1] Zivich PN, Cole SR, Shook-Sa BE, DeMonte JB, Edwards JK. Estimating equations for
       causal survival analysis with pooled logistic regression. arXiv:2504.13291.

    Examples
    --------
    >>> from plogit_sm import datasets
    >>> data = datasets.load_bladder()
    >>> model = PooledLogit(data["months"], data[["tumours", "size"]], data["event"])
    >>> model.fit().params.index[:3].tolist()
    ['tumours', 'size', 'time[1]']
    """

    @suggesting_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: Data | ArrayLike | None,
        status: ArrayLike,
        *,
        time_model: Column = "disjoint",
        interval: Duration | None = None,
        horizon: Duration | None = None,
        by: Column | None = None,
        strata: Column | None = None,
        groups: Column | None = None,
        weights: WeightsLike = None,
        freq_weights: Column | None = None,
        entry: Column | None = None,
        ids: Column | None = None,
        offset: Column | None = None,
        link: LinkName = "logit",
        engine: EngineName = "auto",
        missing: Missing = "raise",
    ) -> None:
        self._read_arrays(endog, exog, status, ModelOptions.from_arguments(locals()))

    @classmethod
    @suggesting_keywords
    def from_formula(
        cls,
        formula: str,
        data: Data,
        status: Column | None = None,
        *,
        subset: Subset = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        time_model: Column = "disjoint",
        interval: Duration | None = None,
        horizon: Duration | None = None,
        by: Column | None = None,
        strata: Column | None = None,
        groups: Column | None = None,
        weights: WeightsLike = None,
        freq_weights: Column | None = None,
        entry: Column | None = None,
        ids: Column | None = None,
        offset: Column | None = None,
        link: LinkName = "logit",
        engine: EngineName = "auto",
        missing: Missing = "drop",
    ) -> "PooledLogit":
        """Create the model from a formula, with the follow-up time on the left.

        Parameters
        ----------
        formula : str
            Such as ``"months ~ age + C(site)"``. The time model carries the intercept.
            ``np``, `rqs` and `rcs` need no import.
        data : DataFrame or dict
            A pandas, polars or Dask frame, or a dict of columns. It is never changed.
        status : str or array_like
            A column, an expression such as ``"eventtype == 2"``, or an array.
        subset : str or array_like, optional
            An expression, a boolean mask or index labels, for the rows to use.
        eval_env : int or patsy.EvalEnvironment
            How many frames above the caller to look for the formula's other names.

        Notes
        -----
        The other keywords are those of the class. Per-person ones take a column's name or an
        array, and `missing` defaults to ``"drop"``.

        Examples
        --------
        >>> from plogit_sm import datasets
        >>> data = datasets.load_bladder()
        >>> model = PooledLogit.from_formula(
        ...     "months ~ tumours", data, status="event", time_model="log"
        ... )
        >>> model.exog_names
        ['tumours', 'Intercept', 'np.log(time)']
        """
        return cls._read_formula(
            formula, data, status, subset, eval_env, ModelOptions.from_arguments(locals())
        )


class PooledMNLogit(_PooledModel[PooledLogitResults]):
    """Pooled multinomial logistic regression for competing events.

    Each cause has its own covariate and time coefficients, against staying event-free.
    The curve methods of the results take ``cause=``.

    Parameters
    ----------
    endog : array_like
        Follow-up times.
    exog : array_like or None
        Covariates, without a constant.
    status : array_like
        0 for censored and 1, 2, ... for the causes; or any labels, with `censored`.
    censored : object, optional
        The label that means censored.

    Notes
    -----
    The other keywords are those of `PooledLogit`, except `link`.

    Examples
    --------
    >>> from plogit_sm import datasets
    >>> data = datasets.load_rotterdam()
    >>> model = PooledMNLogit.from_formula(
    ...     "days ~ age + hormon", data, status="outcome", censored="censored", time_model="log"
    ... )
    >>> model.exog_names[:3]
    ['age[cause=death]', 'hormon[cause=death]', 'age[cause=recurrence]']
    """

    _competing = True

    @suggesting_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: Data | ArrayLike | None,
        status: ArrayLike,
        *,
        censored: Hashable = None,
        time_model: Column = "disjoint",
        interval: Duration | None = None,
        horizon: Duration | None = None,
        by: Column | None = None,
        strata: Column | None = None,
        groups: Column | None = None,
        weights: WeightsLike = None,
        freq_weights: Column | None = None,
        entry: Column | None = None,
        ids: Column | None = None,
        offset: Column | None = None,
        engine: EngineName = "auto",
        missing: Missing = "raise",
    ) -> None:
        self._read_arrays(endog, exog, status, ModelOptions.from_arguments(locals()))

    @classmethod
    @suggesting_keywords
    def from_formula(
        cls,
        formula: str,
        data: Data,
        status: Column | None = None,
        *,
        subset: Subset = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        censored: Hashable = None,
        time_model: Column = "disjoint",
        interval: Duration | None = None,
        horizon: Duration | None = None,
        by: Column | None = None,
        strata: Column | None = None,
        groups: Column | None = None,
        weights: WeightsLike = None,
        freq_weights: Column | None = None,
        entry: Column | None = None,
        ids: Column | None = None,
        offset: Column | None = None,
        engine: EngineName = "auto",
        missing: Missing = "drop",
    ) -> "PooledMNLogit":
        """Create the model from a formula, as `PooledLogit.from_formula` does.

        Examples
        --------
        >>> model = PooledMNLogit.from_formula("months ~ size", data, "event * (1 + thiotepa)")
        >>> model.exog_names[:2]
        ['size[cause=1]', 'size[cause=2]']
        """
        return cls._read_formula(
            formula, data, status, subset, eval_env, ModelOptions.from_arguments(locals())
        )
