"""The pooled logistic and pooled multinomial logistic models."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, ClassVar, Literal, TypeVar

from numpy.typing import ArrayLike

from ._design.expressions import Expression, caller_namespace
from ._design.formula import ParsedTerms
from ._design.messages import check_keywords
from ._design.source import Source, array_source, formula_source
from ._design.study import Options
from ._engine.arrays import Array
from ._model.checks import announce, cluster_findings, fit_findings, problem_findings
from ._model.core import ModelCore
from ._model.optimisers import maximise
from ._model.problem import Problem, read_problem
from ._results.report import Inference, report
from .results import PooledLogitResults

__all__ = ["PooledLogit", "PooledMNLogit"]

_Model = TypeVar("_Model", bound="_PooledModel")


class _PooledModel(ModelCore):
    _competing: ClassVar[bool]

    def __init__(self, endog: Any, exog: Any, status: Any, **options: Any) -> None:
        settings = self._options({"missing": "raise", **options})
        source, follow_up, columns = array_source(endog, exog)
        terms: ParsedTerms = [
            (Expression.of_column(name, quote=name == "Intercept"),) for name in columns
        ]
        self._read(None, source, (follow_up, terms), status, settings, caller_namespace(0))

    @classmethod
    def _options(cls, given: dict[str, Any]) -> Options:
        foreign = "link" if cls._competing else "censored"
        known = [field.name for field in fields(Options) if field.name != foreign]
        check_keywords(cls.__name__, given, known)
        return Options(**given)

    def _read(
        self,
        formula: str | None,
        source: Source,
        sides: tuple[Expression, ParsedTerms],
        status: Any,
        options: Options,
        namespace: Mapping[str, Any],
    ) -> None:
        problem = read_problem(source, sides, status, options, namespace, self._competing)
        notes = problem.study.notes + announce(problem_findings(problem))
        self._restore(_model_state(formula, problem, notes))

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Any,
        status: Any = None,
        *,
        subset: Any = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> _Model:
        """Create the model from a formula, with the follow-up time on the left.

        Parameters
        ----------
        formula : str
            Such as ``"months ~ age + C(site)"``. The time model carries the intercept.
            ``np``, `rqs` and `rcs` need no import.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        status : str or array_like
            A column, an expression such as ``"eventtype == 2"``, or an array.
        subset : str or array_like, optional
            An expression, a boolean mask or index labels, for the rows to use.
        eval_env : int or patsy.EvalEnvironment
            How many frames above the caller to look for the formula's other names.
        **options
            The keywords of the class. Per-person ones take a column's name or an array,
            and `missing` defaults to ``"drop"``.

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
        settings, namespace = cls._options(options), caller_namespace(eval_env)
        source, follow_up, terms = formula_source(formula, data, subset, namespace)
        model = cls.__new__(cls)
        model._read(formula, source, (follow_up, terms), status, settings, namespace)
        return model

    def _weight_model(self, problem: Problem) -> "_PooledModel":
        kind = PooledLogit if problem.study.spec.causes is None else PooledMNLogit
        return kind._from_state(_model_state(None, problem, []))

    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        callback: Callable[[Array], Any] | None = None,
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
    ) -> PooledLogitResults:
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
        problem = self._data("fit()")
        inference = Inference.read(problem, cov_type, cov_kwds)
        start = None if start_params is None else self._theta(start_params, "start_params")
        path: list[Array] = []

        def record(params: Array) -> None:
            path.append(params.copy())
            if callback is not None:
                callback(params)

        watch = record if retall else callback
        fit = maximise(self._likelihood, start, method, (maxiter, tol), (disp, watch), options)
        findings = fit_findings(self._spec, fit)
        if not warn_convergence and fit.outcome == "stopped":
            findings = ((note, None) for note, _ in findings)
        notes = self._notes + announce(findings)
        notes += announce(cluster_findings(problem.study, inference.clusters))
        results = PooledLogitResults._of(
            self, fit, inference, report(problem, fit, method, notes), bool(use_t)
        )
        results._path = path if retall else None
        return results


def _model_state(formula: str | None, problem: Problem, notes: list[str]) -> dict[str, Any]:
    return {"formula": formula, "spec": problem.study.spec, "problem": problem, "notes": notes}


class PooledLogit(_PooledModel):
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

    _competing = False

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any,
        *,
        time_model: Any = "disjoint",
        interval: Any = None,
        horizon: Any = None,
        by: Any = None,
        strata: Any = None,
        groups: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        entry: Any = None,
        ids: Any = None,
        offset: Any = None,
        link: Literal["logit", "cloglog"] = "logit",
        engine: Literal["auto", "interpolate", "blocks"] = "auto",
        missing: Literal["raise", "drop"] = "raise",
    ) -> None:
        super().__init__(
            endog, exog, status, time_model=time_model, interval=interval, horizon=horizon, by=by,
            strata=strata, groups=groups, weights=weights, freq_weights=freq_weights, entry=entry,
            ids=ids, offset=offset, link=link, engine=engine, missing=missing,
        )  # fmt: skip


class PooledMNLogit(_PooledModel):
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
    **options
        The keywords of `PooledLogit`, except `link`.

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

    def __init__(
        self, endog: Any, exog: Any, status: Any, *, censored: Any = None, **options: Any
    ) -> None:
        super().__init__(endog, exog, status, censored=censored, **options)
