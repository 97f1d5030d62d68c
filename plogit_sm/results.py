"""The results of a pooled logistic fit.

They inherit their coefficients, tests and summaries from `_results_base`, their curves and tables
from `_estimand_methods`, and their model checks from `_diagnostic_methods`.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property
from os import PathLike
from typing import IO, cast

import pandas as pd

from ._diagnostic_methods import DiagnosticMethods
from ._estimand_methods import EstimandMethods
from ._estimands.predict import predict
from ._estimators.gcomputation import GComputation
from ._estimators.interface import Estimator
from ._fitting.weighted_by_arm import weighted_by_arm
from ._model_base import ModelBase
from ._progress import working
from ._results_base import ResultsBase
from ._saving.files import write_pickle
from ._types import Data, Prediction, Times
from .doubly_robust import DoublyRobustResults
from .tables import JournalTable as JournalTable  # Programs may import it from here.
from .weights import IPCW, IPTW

__all__ = ["PooledLogitResults"]


class PooledLogitResults(EstimandMethods, DiagnosticMethods, ResultsBase):
    """A fitted `PooledLogit` or `PooledMNLogit`, as returned by ``fit()``.

    The coefficients, their standard errors and their tests are as in statsmodels, and are labelled
    with pandas. Methods such as `risk`, `risk_difference` and `risk_table` give marginal estimates
    by g-computation: they predict each person's risk under a treatment plan, and take the average.

    Attributes
    ----------
    model : PooledLogit or PooledMNLogit
        The model that was fitted.

    Examples
    --------
    >>> from plogit_sm import PooledLogit, datasets
    >>> data = datasets.load_bladder()
    >>> res = PooledLogit.from_formula(
    ...     "months ~ tumours + size", data, status="event", by="thiotepa"
    ... ).fit()
    >>> res.nobs, res.n_events
    (86, 47)
    """

    model: ModelBase[PooledLogitResults]

    @property
    def _estimators(self) -> list[Estimator]:
        return [GComputation(self._fitted)]

    def predict(
        self,
        data: Data | None = None,
        times: Times = None,
        which: Prediction = "risk",
        *,
        cause: Hashable = None,
        exog: Data | None = None,
    ) -> pd.DataFrame:
        """Predict each person's risk, survival or hazard over time, given their covariates.

        Parameters
        ----------
        data : DataFrame, optional
            The people to predict for. The default is those in the fit. A row with a missing value
            gets NaN. A Dask data frame gives a Dask data frame.
        times : array_like, optional
            The times to predict at, as in `risk`.
        which : {"risk", "survival", "hazard"}
            What to predict. The hazard is that of the interval which contains each time.
        cause : object, optional
            One cause of a `PooledMNLogit`. The default is an event of any cause.
        exog : DataFrame, optional
            This is statsmodels' name for `data`.

        Returns
        -------
        DataFrame
            It has a row for each person and a column for each time.

        Examples
        --------
        >>> new = {"thiotepa": [0, 1], "tumours": [1, 1], "size": [3, 3]}
        >>> res.predict(new, times=[12, 24]).round(2)
        time  12.0  24.0
        0     0.44  0.52
        1     0.19  0.29
        """
        fitted = self._fitted
        # Under separation, a prediction is undetermined if equally likely models disagree on it.
        thetas = [fitted.theta, *fitted.equally_likely_thetas]
        return predict(
            fitted.analysis, thetas, data=data, exog=exog, times=times, which=which, cause=cause
        )

    @working("Weighting")
    def doubly_robust(
        self, treatment: IPTW, censoring: IPCW | Sequence[IPCW] | None = None
    ) -> DoublyRobustResults[PooledLogitResults]:
        """Combine this outcome model with models for treatment and censoring, by AIPW.

        Augmented inverse probability weighting (AIPW) is doubly robust: it is consistent if either
        the outcome model is right, or the treatment and censoring models both are. The fit must
        have one row per person, no delayed entry, and no estimated weights.

        Parameters
        ----------
        treatment : IPTW
            The propensity score model. Its left-hand side must be a column that this fit uses.
        censoring : IPCW or list of IPCW, optional
            The censoring models. Any censoring that they do not cover is assumed to depend only on
            time and treatment arm.

        Returns
        -------
        DoublyRobustResults

        Examples
        --------
        >>> robust = res.doubly_robust(IPTW("thiotepa ~ tumours"), IPCW("size", by="thiotepa"))
        >>> table = robust.risk_table("thiotepa", times=24)
        """
        if censoring is None:
            censoring_models = []
        elif isinstance(censoring, list | tuple):
            censoring_models = list(censoring)
        else:
            censoring_models = [cast(IPCW, censoring)]
        analysis = self._fitted.analysis.require_data("doubly_robust()")
        by_arm = weighted_by_arm(analysis, treatment, censoring_models)
        model = self.model._from_state(formula=f"{analysis.spec.follow_up} ~ 1", analysis=by_arm)
        weighted = self._from_state(model=model, fitted=self._fitted.fit_alongside(by_arm))
        return DoublyRobustResults._from_state(outcome=copy.copy(self), weighted=weighted)

    @cached_property
    def weight_models(self) -> dict[str, PooledLogitResults]:
        """The fitted treatment and censoring models, by names such as "IPTW" and "IPCW"."""
        if self._fitted.report.weight_table is None:
            return {}
        results = {}
        for name, fitted in self._fitted.fitted_weight_models():
            model = self.model._weight_model(fitted.analysis)
            results[name] = PooledLogitResults._from_state(model=model, fitted=fitted)
        return results

    def remove_data(self) -> None:
        """Drop every person's data from these results, and from files that they are saved to.

        The summary, the tests and `predict` on new data still work afterwards, but marginal curves
        do not. With over 2,000 coefficients, only the covariates keep their covariances.

        Examples
        --------
        >>> small = res.model.fit()
        >>> small.remove_data()
        >>> small.model.exog is None
        True
        """
        if self._fitted.stored is None:
            fitted = self._fitted.without_data()
            model = self.model._from_state(formula=self.model.formula, analysis=fitted.analysis)
            self._restore(model=model, fitted=fitted)

    def save(self, fname: str | PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Save the results as a pickle, which ``load`` reads.

        If saving fails, neither the results nor an earlier file of that name are changed.

        Parameters
        ----------
        fname : str, path or file
            Where to save.
        remove_data : bool
            Save the results without their data, and then call `remove_data` on them. Otherwise the
            file holds the whole data frame, unused columns included. Even without the data it holds
            some of their values: the spline knots, the event times and the levels of factors.

        Examples
        --------
        >>> import io
        >>> file = io.BytesIO()
        >>> res.save(file)
        >>> PooledLogitResults.load(io.BytesIO(file.getvalue())).nobs
        86
        """
        if not remove_data:
            write_pickle(self, fname)
            return
        # These results keep their data until the file is safely written.
        without_data = copy.copy(self)
        without_data.remove_data()
        write_pickle(without_data, fname)
        self._restore(**without_data._state())
