"""The pooled logistic and pooled multinomial logistic models."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, TypeAlias, TypeVar

import patsy
from numpy.typing import ArrayLike

from ._data.expressions.namespace import caller_namespace
from ._data.options import ModelOptions
from ._fitting.analysis import Analysis, AnalysisWithoutData
from ._fitting.reading import ModelArguments, read_arrays, read_formula
from ._messages.arguments import suggesting_keywords
from ._model_base import ModelBase, Results
from ._progress import working
from ._types import Column, Data, Duration, EngineName, LinkName, Missing, Subset
from ._weights.planning import WeightRequest
from .results import PooledLogitResults

__all__ = ["PooledLogit", "PooledMNLogit"]

WeightsLike: TypeAlias = Column | WeightRequest | Sequence[Column | WeightRequest] | None
_Model = TypeVar("_Model", bound="_PooledModel[Any]")


class _PooledModel(ModelBase[Results]):
    """What the public models share in reading their data. Each spells out its keywords."""

    _has_competing_events: ClassVar[bool] = False
    _results_class = PooledLogitResults

    @working("Reading the data")
    def _read_arrays(
        self, endog: ArrayLike, exog: Any, status: ArrayLike, options: ModelOptions
    ) -> None:
        arguments = ModelArguments(
            formula="",
            status=status,
            subset=None,
            options=options,
            namespace=caller_namespace(0),
            competing=self._has_competing_events,
        )
        self._restore(formula=None, analysis=read_arrays(endog, exog, arguments))

    @classmethod
    @working("Reading the data")
    def _read_formula(
        cls: type[_Model],
        formula: str,
        data: Data,
        status: Column | None,
        *,
        subset: Subset,
        eval_env: int | patsy.EvalEnvironment,
        options: ModelOptions,
    ) -> _Model:
        arguments = ModelArguments(
            formula=formula,
            status=status,
            subset=subset,
            options=options,
            namespace=caller_namespace(eval_env),
            competing=cls._has_competing_events,
        )
        return cls._from_state(formula=formula, analysis=read_formula(data, arguments))

    @staticmethod
    def _weight_model(analysis: Analysis | AnalysisWithoutData) -> PooledLogit | PooledMNLogit:
        if analysis.spec.causes is None:
            return PooledLogit._from_state(formula=None, analysis=analysis)
        return PooledMNLogit._from_state(formula=None, analysis=analysis)


class PooledLogit(_PooledModel[PooledLogitResults]):
    r"""Pooled logistic regression for the time to an event, from one row per person.

    Follow-up is cut into intervals, and the model gives the hazard of the event in each. The
    results turn those hazards into marginal risks, risk differences and risk ratios by
    g-computation (standardisation). Most users start with `from_formula`.

    Parameters
    ----------
    endog : array_like
        Each row's follow-up time. Timedeltas are read in days.
    exog : array_like or None
        The covariates. Do not add a constant, since the time model carries the intercept.
    status : array_like
        1 if follow-up ended in the event, and 0 if it was censored.
    time_model : str or array_like
        How the baseline hazard depends on time. ``"disjoint"`` has a coefficient for each event
        time, and so assumes no shape. The smooth forms are ``"constant"``, ``"linear"``, ``"log"``,
        ``"spline"`` and ``"log_spline"``, of which the last is the one to prefer. You may also give
        an array with a row for each interval, or a formula in ``time`` and baseline columns, such
        as ``"np.log(time) + np.log(time):treat"``.
    interval : float, optional
        The width of an interval. It is 1 by default if the times are whole numbers. If they are
        not, the disjoint model steps at the event times, and a smooth model needs a width.
    horizon : float, optional
        Censor everyone administratively at this time.
    by : array_like, optional
        Fit a wholly separate model for each level, such as each treatment arm.
    strata : array_like, optional
        Give each level a separate baseline hazard, as ``strata()`` does in a Cox model. The levels
        share the covariates' coefficients.
    groups : array_like, optional
        Clusters of people, such as clinics, for the robust standard errors.
    weights : array_like, IPTW, IPCW or tuple, optional
        Sampling weights for the rows, a rows x intervals array of time-varying weights, or inverse
        probability weights to estimate. The weights in a tuple are multiplied. Standard errors
        allow for the estimation of `IPTW` and `IPCW`.
    freq_weights : array_like, optional
        The number of people that each row stands for.
    entry : array_like, optional
        The time of delayed entry (left truncation). Each row then covers ``(entry, endog]``.
    ids : array_like, optional
        The person of each row, if people have several rows, as in start-stop data.
    offset : array_like, optional
        A known term that is added to the linear predictor.
    link : {"logit", "cloglog"}
        The coefficients are log odds ratios with ``"logit"``, and log hazard ratios with
        ``"cloglog"``.
    engine : {"auto", "interpolate", "blocks"}
        How to sum over the person-intervals. The choice affects only speed, since the engines agree
        to 1e-9. What cannot be interpolated always goes to ``"blocks"``.
    missing : {"raise", "drop"}
        What to do with incomplete rows. The summary counts any that are dropped.

    See Also
    --------
    PooledMNLogit : For competing events.
    TargetTrial : For emulating a trial from histories of treatment.

    Notes
    -----
    Person :math:`i`, at risk in interval :math:`k`, has the hazard
    :math:`h_{ik} = \operatorname{expit}(x_i \beta + s_k \gamma)`, where :math:`x_i` are the
    covariates and :math:`s_k` the time terms. The fit equals a logistic regression on long data,
    with one row per person and interval, but those data are never built [1]_.

    Series are matched to the rows by their index, and arrays by position.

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
    ) -> PooledLogit:
        """Create the model from a formula, with the follow-up time on the left.

        R's ``Surv(months, event) ~ age`` is written here as ``"months ~ age"``, with
        ``status="event"``.

        Parameters
        ----------
        formula : str
            A formula such as ``"months ~ age + C(site)"``, where ``C()`` marks a factor. The time
            model carries the intercept. ``np`` and the splines `rqs` and `rcs` need no import.
        data : DataFrame or dict
            A pandas, polars or Dask data frame, or a dict of columns. It is never changed.
        status : str or array_like
            The event indicator: a column, an expression such as ``"eventtype == 2"``, or an array.
        subset : str or array_like, optional
            The rows to use, as an expression, a boolean mask or index labels.
        eval_env : int or patsy.EvalEnvironment
            Where to look for names in the formula that are not columns, as a number of stack frames
            above the caller.

        Notes
        -----
        The other keywords are those of `PooledLogit`. Those with a value for each row take a
        column's name or an array. Here `missing` is ``"drop"`` by default.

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
        options = ModelOptions.from_arguments(locals())
        return cls._read_formula(
            formula, data, status, subset=subset, eval_env=eval_env, options=options
        )


class PooledMNLogit(_PooledModel[PooledLogitResults]):
    """Pooled multinomial logistic regression for competing events.

    Each cause has separate covariate and time coefficients, which compare it with staying free of
    all events. Pass ``cause=`` to the methods of the results for one cause's cumulative incidence.

    Parameters
    ----------
    endog : array_like
        Each row's follow-up time.
    exog : array_like or None
        The covariates, without a constant.
    status : array_like
        0 for censoring and 1, 2, ... for the causes. Other labels are allowed with `censored`.
    censored : object, optional
        The label in `status` that means censoring.

    Notes
    -----
    The other keywords are those of `PooledLogit`, except that there is no `link`.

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

    _has_competing_events = True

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
    ) -> PooledMNLogit:
        """Create the model from a formula, as `PooledLogit.from_formula` does.

        Examples
        --------
        >>> model = PooledMNLogit.from_formula("months ~ size", data, "event * (1 + thiotepa)")
        >>> model.exog_names[:2]
        ['size[cause=1]', 'size[cause=2]']
        """
        options = ModelOptions.from_arguments(locals())
        return cls._read_formula(
            formula, data, status, subset=subset, eval_env=eval_env, options=options
        )
