"""The coefficients of a fit and their covariance, each worked out when first needed."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._design.messages import check_alpha, suggestion
from .._engine.arrays import Array
from .._engine.newton import Fit
from .._inference.bands import pointwise_value, two_sided_pvalue
from .._inference.covariance import ModelBased, Sandwich, unit_vectors
from .._inference.separation import equally_good
from .._model.core import ModelCore, check_dense
from .._storage import Saveable, record
from .._storage.files import write_pickle
from .report import Inference, Report, units_of

_Results = TypeVar("_Results", bound="ResultsCore")
# Without the data, the whole covariance is kept up to this size, and beyond it the covariates'.
_MAX_KEPT = 2_000


@record
@dataclass(frozen=True)
class Kept:
    """Every variance, the leading coefficients' covariance, and a separated fit's other maxima."""

    variances: Array
    leading: Array
    equally_good: list[Array]


class ResultsCore(Saveable, LikelihoodModelResults):
    model: ModelCore
    scale = 1.0
    _kept: Kept | None
    _path: list[Array] | None = None

    def __init__(self) -> None:
        raise TypeError("Results come from a model's fit().")

    @classmethod
    def _of(
        cls: type[_Results],
        model: ModelCore,
        fit: Fit,
        inference: Inference,
        report: Report,
        use_t: bool,
    ) -> _Results:
        results = cls._from_state(
            {
                "model": model,
                "params": model._layout.params(fit.point.theta),
                "diverging": fit.diverging,
                "inference": inference,
                "report": report,
                "use_t": use_t,
                "kept": None,
            }
        )
        results._fit, results._theta = fit, fit.point.theta
        return results

    def _state(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "params": self._params,
            "diverging": self._diverging,
            "inference": self._inference,
            "report": self._report,
            "use_t": self.use_t,
            "kept": self._kept,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__.clear()
        self.model, self._kept, self._use_t = state["model"], state["kept"], state["use_t"]
        self._params: Array = state["params"]
        self._diverging: Array = state["diverging"]
        self._inference: Inference = state["inference"]
        self._report: Report = state["report"]

    def initialize(self, *_: Any, **__: Any) -> None:
        """Not available: results cannot be given other coefficients or another model."""
        raise NotImplementedError(
            "Results cannot be given other coefficients. Use the model's loglike(), score() and "
            "predict() at them."
        )

    @property
    def _results(self) -> SimpleNamespace:
        """The unlabelled results, where statsmodels' MICE looks for them."""
        return SimpleNamespace(
            params=self._params.copy(), cov_params=lambda: self.cov_params().to_numpy()
        )

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results. If that fails, neither they nor an earlier file are changed.

        Parameters
        ----------
        fname : str, path or file
            Where to save.
        remove_data : bool
            Save them as `remove_data` leaves them, and then call it. Otherwise the file holds
            the whole data frame, unused columns included. Even without the data it holds some
            of their values: spline knots, event times and the levels of factors.

        Examples
        --------
        >>> import io
        >>> file = io.BytesIO()
        >>> res.save(file)
        >>> PooledLogitResults.load(io.BytesIO(file.getvalue())).nobs
        86
        """
        saved = copy.copy(self) if remove_data else self
        if remove_data:
            saved.remove_data()
        write_pickle(saved, fname)
        if remove_data:
            self._restore(saved._state())

    def remove_data(self) -> None:
        """Drop every person's data from these results, and from files that they are saved to.

        The summary, tests and `predict` on new data go on working; curves do not. Beyond
        2,000 coefficients, only the covariates keep their covariances.

        Examples
        --------
        >>> small = res.model.fit()
        >>> small.remove_data()
        >>> small.model.exog is None
        True
        """
        if self._kept is not None:
            return
        size = len(self._params)
        leading = self._cov(np.arange(size if size <= _MAX_KEPT else self._n_covariates))
        changes = {
            "model": self.model._without_data(),
            "inference": replace(self._inference, clusters=None),
            "kept": Kept(
                self._variances, leading, list(map(self.model._layout.params, self._equally_good))
            ),
        }
        self._restore({**self._state(), **changes})

    @cached_property
    def _theta(self) -> Array:
        return self.model._layout.theta(self._params)

    @cached_property
    def _fit(self) -> Fit:
        likelihood = self.model._likelihood
        outcome: Any = self._report.outcome
        point = likelihood.evaluate(self._theta)
        return Fit(likelihood, point, outcome, self._report.iterations, self._diverging)

    @cached_property
    def _equally_good(self) -> list[Array]:
        if self._kept is not None:
            return [self.model._layout.theta(params) for params in self._kept.equally_good]
        return equally_good(self._fit) if self._diverging.any() else []

    @cached_property
    def _sandwich(self) -> Sandwich:
        problem, inference = self.model._data("The sandwich"), self._inference
        units = units_of(problem.study.cohort, inference.clusters)
        reduced = inference.cov_type == "bias_reduced"
        return Sandwich(self._fit, problem.weighted.weights, units, inference.factor, reduced)

    @cached_property
    def _covariance(self) -> Sandwich | ModelBased:
        return ModelBased(self._fit) if self.cov_type == "nonrobust" else self._sandwich

    @cached_property
    def _n_covariates(self) -> int:
        return int((self.model._layout.labels.stratum < 0).sum())

    @property
    def _n_leading(self) -> int:
        """How many coefficients most output needs: the covariates, and a small smooth model."""
        if self._kept is not None:
            return len(self._kept.leading)
        size = len(self._params)
        few = not self.model._spec.time.disjoint and size <= self._n_covariates + 200
        return size if few else self._n_covariates

    @cached_property
    def _leading_cov(self) -> Array:
        if self._kept is not None:
            return self._kept.leading
        return self._computed_cov(unit_vectors(len(self._params), np.arange(self._n_leading)))

    def _computed_cov(self, contrasts: Array) -> Array:
        if not contrasts.shape[1]:
            return np.zeros((0, 0))
        return self._covariance.cov(self.model._layout.internal_gradient(contrasts))

    def _contrast_cov(self, contrasts: Array) -> Array:
        """Return the covariance of the columns' combinations of the coefficients."""
        if contrasts[self._n_leading :].any():
            self.model._data("The covariance of so many time terms")
            cov = self._computed_cov(contrasts)
        else:
            leading = contrasts[: self._n_leading]
            cov = leading.T @ np.nan_to_num(self._leading_cov) @ leading
        lost = contrasts[self._diverging].any(axis=0)
        cov[lost], cov[:, lost] = np.nan, np.nan
        return (cov + cov.T) / 2

    def _cov(self, positions: Array) -> Array:
        check_dense("The covariance", len(positions))
        return self._contrast_cov(unit_vectors(len(self._params), positions))

    @cached_property
    def _variances(self) -> Array:
        if self._kept is not None:
            return self._kept.variances
        if self._n_leading == len(self._params):
            return self._leading_variances(len(self._params))
        return np.where(self._diverging, np.nan, self._covariance.variances())

    def _leading_variances(self, count: int) -> Array:
        if self._kept is not None or count > self._n_leading:
            return self._variances[:count]
        return np.where(self._diverging[:count], np.nan, np.diag(self._leading_cov)[:count])

    @property
    def _df(self) -> float | None:
        return self.df_resid_inference if self.use_t else None

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.model.data.xnames)

    @property
    def params(self) -> pd.Series:
        """The coefficients: covariates first, then time."""
        return pd.Series(self._params, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(self._variances), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return two_sided_pvalue(self.tvalues, self._df)

    @property
    def llf(self) -> float:
        """The (weighted) log-likelihood."""
        return self._report.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the time terms."""
        return -2 * self.llf + 2 * len(self._params)

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the number of people as the sample size."""
        return -2 * self.llf + float(np.log(self.nobs)) * len(self._params)

    @property
    def nobs(self) -> int:
        """The number of people."""
        return round(self._report.people)

    @property
    def n_events(self) -> int:
        """The number of events, of all causes."""
        return round(sum(self._report.events))

    @property
    def df_model(self) -> int:
        """The number of coefficients less one, as in a GLM on long data."""
        return len(self._params) - 1

    @property
    def df_resid(self) -> float:
        """The person-intervals in the likelihood, less the number of coefficients."""
        return self._inference.cells - len(self._params)

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom under ``use_t``: independent units less one."""
        return self._inference.n_units - 1

    @property
    def cov_type(self) -> str:
        """One of "cluster", "HC1", "bias_reduced" and "nonrobust"."""
        return self._inference.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The options of the covariance."""
        return {"use_correction": self._inference.corrected}

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite maximum."""
        return self._report.outcome == "converged"

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Whether the fit ``converged``, its ``iterations``, and the ``engines`` that it used."""
        report = self._report
        return {
            "converged": self.converged,
            "iterations": report.iterations,
            "engines": report.engines[:],
            **({} if self._path is None else {"allvecs": self._path}),
        }

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The model-based covariance, whatever the `cov_type`."""
        gradient = self.model._layout.internal_gradient(self.model._identity("The covariance"))
        return pd.DataFrame(ModelBased(self._fit).cov(gradient), self._names, self._names)

    def _positions(self, columns: Any) -> Array:
        wanted = np.atleast_1d(columns)
        if wanted.dtype.kind in "iub":
            return np.arange(len(self._params))[wanted]
        positions = self._names.get_indexer(wanted)
        for name in wanted[positions < 0].tolist():
            raise ValueError(f"There is no coefficient {name!r}.{suggestion(name, self._names)}")
        return positions

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, or of some combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            Return ``r_matrix @ cov @ other.T``.
        column : int, str or list, optional
            Return only these rows and columns. The rest is never formed.
        scale : float, optional
            Multiply by this.
        cov_p : array_like, optional
            Use this covariance instead.
        other : array_like, optional
            Default `r_matrix`.

        Examples
        --------
        >>> res.cov_params(column=["size[thiotepa=0]", "size[thiotepa=1]"]).shape
        (2, 2)
        """
        if (r_matrix is None and other is not None) or not (r_matrix is None or column is None):
            raise ValueError("Give column, or r_matrix with an optional other.")
        factor = 1.0 if scale is None else scale
        if r_matrix is not None:
            left = np.atleast_2d(np.asarray(r_matrix, dtype=float))
            right = left if other is None else np.atleast_2d(np.asarray(other, dtype=float))
            if cov_p is not None:
                cov = left @ np.asarray(cov_p) @ right.T
            elif other is None:
                cov = self._contrast_cov(left.T)
            else:
                cov = self._contrast_cov(np.vstack([left, right]).T)[: len(left), len(left) :]
            return factor * (cov if np.ndim(r_matrix) > 1 else cov.squeeze()[()])
        positions = np.arange(len(self._params)) if column is None else self._positions(column)
        cov = (
            self._cov(positions)
            if cov_p is None
            else np.asarray(cov_p)[np.ix_(positions, positions)]
        )
        if column is not None and np.ndim(column) == 0:
            return factor * float(cov[0, 0])
        return pd.DataFrame(factor * cov, self._names[positions], self._names[positions])

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return Wald limits for the coefficients, or for those in `cols`.

        Examples
        --------
        >>> res.conf_int().loc["tumours[thiotepa=1]"].round(2).tolist()
        [0.09, 0.42]
        """
        check_alpha(alpha)
        margin = pointwise_value(alpha, self._df) * self.bse
        limits = pd.DataFrame({0: self.params - margin, 1: self.params + margin})
        return limits if cols is None else limits.iloc[self._positions(cols)]
