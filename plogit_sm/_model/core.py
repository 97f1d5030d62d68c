"""What a model offers apart from being built and fitted: its likelihood and predictions."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from .._design.messages import check_option, listing, warn
from .._design.specification import Specification
from .._design.study import Study
from .._design.targets import prediction_rows
from .._engine.arrays import Array
from .._engine.layout import Layout
from .._engine.likelihood import Likelihood, Point
from .._inference.influence import Stream, Units
from .._inference.observed import row_loglikes
from .._inference.prediction import Predictor, explaining
from .._inference.separation import DISAGREEMENT
from .._inference.times import default_times, involved, read_times
from .._storage import Saveable
from ..exceptions import ExtrapolationWarning
from .problem import Problem

_MAX_DENSE = 10_000
_MAX_CELLS = 1_000_000_000


class _Names:
    """Stands in for statsmodels' ``ModelData``; thousands of names are only made on request."""

    def __init__(self, spec: Specification, layout: Layout) -> None:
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


class ModelCore(Saveable, LikelihoodModel):
    """``_problem`` is None once the data have been removed."""

    formula: str | None
    _spec: Specification
    _problem: Problem | None
    _notes: list[str]

    def _restore(self, state: dict[str, Any]) -> None:
        self.formula, self._spec = state["formula"], state["spec"]
        self._problem, self._notes = state["problem"], state["notes"]
        if self._problem is None:
            self._layout = state["layout"]

    def _state(self) -> dict[str, Any]:
        return {
            "formula": self.formula,
            "spec": self._spec,
            "problem": self._problem,
            "notes": self._notes,
            "layout": self._layout if self._problem is None else None,
        }

    def _without_data(self) -> "ModelCore":
        spec = self._spec.anonymous(self._layout)
        changes = {"spec": spec, "problem": None, "layout": self._layout}
        return self._from_state({**self._state(), **changes})

    def _weight_model(self, problem: Problem) -> "ModelCore":
        raise NotImplementedError

    def _data(self, purpose: str) -> Problem:
        if self._problem is None:
            raise ValueError(
                f"{purpose} needs the data, which remove_data() took out. Fit the model again."
            )
        return self._problem

    @property
    def _likelihood(self) -> Likelihood:
        return self._data("The likelihood").weighted.likelihood

    @cached_property
    def _layout(self) -> Layout:
        return self._likelihood.layout

    @cached_property
    def data(self) -> _Names:
        """The names of the follow-up and of the coefficients, where statsmodels looks for them."""
        return _Names(self._spec, self._layout)

    @property
    def endog(self) -> Array | None:
        """The follow-up time of each row in use, after any horizon."""
        return self._view(lambda study: study.cohort.follow_up.time)

    @property
    def exog(self) -> Array | None:
        """The covariates of each row in use, without intercept or time terms."""
        return self._view(lambda study: study.sample.design.exog)

    @property
    def status(self) -> Array | None:
        """For each row in use, 0 if censored, or the number of its cause, counted from 1."""
        return self._view(lambda study: study.sample.cause)

    def _view(self, part: Callable[[Study], Array]) -> Array | None:
        if self._problem is None:
            return None
        view = part(self._problem.study).view()
        view.flags.writeable = False
        return view

    def _theta(self, params: Any, name: str = "params") -> Array:
        size = len(self._layout.order)
        if isinstance(params, pd.Series) and set(params.index) == set(self.data.xnames):
            params = params[self.data.xnames]
        values = np.asarray(params, dtype=float)
        if values.shape != (size,) or not np.isfinite(values).all():
            raise ValueError(
                f"{name} must be {size:,} finite numbers, for {listing(self.data.xnames)}."
            )
        return self._layout.theta(values)

    def _point(self, params: Any) -> Point:
        return self._likelihood.evaluate(self._theta(params))

    def _identity(self, purpose: str) -> Array:
        size = len(self._layout.order)
        check_dense(purpose, size)
        return np.eye(size)

    def loglike(self, params: Any) -> float:
        """Return the (weighted) log-likelihood of the person-intervals at `params`.

        Examples
        --------
        >>> round(res.model.loglike(res.params), 2)
        -158.39
        """
        return self._point(params).loglike

    def loglikeobs(self, params: Any) -> Array:
        """Return each person's share of `loglike`, in order of first appearance.

        Examples
        --------
        >>> res.model.loglikeobs(res.params).shape
        (86,)
        """
        people = self._data("loglikeobs").study.cohort.people
        return people.totals(row_loglikes(self._point(params), len(self._likelihood.sample.stop)))

    def score(self, params: Any) -> Array:
        """Return the exact gradient of `loglike`.

        Examples
        --------
        >>> bool(abs(res.model.score(res.params)).max() < 1e-8)
        True
        """
        return self._layout.reported_gradient(self._point(params).gradient)

    def score_obs(self, params: Any) -> Array:
        """Return the score regrouped by person, as people x coefficients.

        Examples
        --------
        >>> res.model.score_obs(res.params).shape
        (86, 31)
        """
        cohort = self._data("score_obs").study.cohort
        directions = self._layout.theta(self._identity("score_obs"))
        check_cells("score_obs", len(cohort.people), directions.shape[1], "Use score().")
        stream = Stream(Units(len(cohort.rows), cohort.people.codes), [])
        return stream.collect(self._point(params).scores(directions), directions.shape[1])

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus `hessian`.

        Examples
        --------
        >>> res.model.information(res.params).shape
        (31, 31)
        """
        directions = self._layout.theta(self._identity("The information"))
        matrix = self._layout.reported_gradient(self._point(params).times(directions))
        return (matrix + matrix.T) / 2

    def hessian(self, params: Any) -> Array:
        """Return the exact second derivatives of `loglike`.

        Examples
        --------
        >>> res.model.hessian(res.params).shape
        (31, 31)
        """
        return -self.information(params)

    def predict(
        self,
        params: Any,
        data: Any = None,
        times: Any = None,
        which: str = "risk",
        *,
        cause: Any = None,
        exog: Any = None,
    ) -> pd.DataFrame:
        """Predict at `params`; see `PooledLogitResults.predict`.

        Examples
        --------
        >>> res.model.predict(res.params, times=[12, 24]).shape
        (86, 2)
        """
        return self._predict([self._theta(params)], new_rows(data, exog), times, which, cause)

    def _predict(
        self, thetas: list[Array], data: Any, times: Any, which: str, cause: Any
    ) -> pd.DataFrame:
        """Predict at the first of ``thetas``, with NaN wherever the others disagree."""
        check_option("which", which, ("risk", "survival", "hazard"))
        spec, layout = self._spec, self._layout
        number = spec.cause_number(cause, which)
        study = self._data("predict() without data=").study if data is None else None
        design, index, complete = prediction_rows(spec, study, data)
        strata = involved(layout, design)
        times = default_times(spec, strata) if times is None else read_times(spec, strata, times)
        check_cells("predict", len(index), len(times), "Ask for fewer times=, or predict in parts.")
        ascending, position = np.unique(times, return_inverse=True)

        def predicted(theta: Array) -> Array:
            predictor = Predictor(layout, theta, spec.grid)
            with explaining(spec):
                if which == "hazard":
                    return predictor.hazards(design, ascending, number)
                return predictor.risks(design, ascending, number, which == "survival")

        values = predicted(thetas[0])
        for theta in thetas[1:]:
            values[np.abs(predicted(theta) - values) > DISAGREEMENT] = np.nan
        if len(thetas) > 1 and np.isnan(values).any():
            warn("Separation leaves some predictions undetermined (NaN).", ExtrapolationWarning)
        if not np.array_equal(ascending, times):
            values = values[:, position]
        if len(complete) < len(index):
            values, known = np.full((len(index), len(times)), np.nan), values
            values[complete] = known
        return pd.DataFrame(values, index, pd.Index(times, name="time"), copy=False)


def new_rows(data: Any, exog: Any) -> Any:
    if data is not None and exog is not None:
        raise TypeError("data and exog are the same argument. Give one of them.")
    return exog if data is None else data


def check_dense(purpose: str, size: int) -> None:
    if size > _MAX_DENSE:
        raise ValueError(
            f"{purpose} would be a dense matrix for {size:,} coefficients; the limit is "
            f"{_MAX_DENSE:,}. bse, summary(), tests and curves do not need it. Ask for some "
            "columns with cov_params(column=...), or pass a wider interval=."
        )


def check_cells(purpose: str, n_rows: int, n_columns: int, remedy: str) -> None:
    if n_rows * n_columns > _MAX_CELLS:
        raise ValueError(
            f"{purpose} would hold {n_rows:,} x {n_columns:,} numbers; the limit is "
            f"{_MAX_CELLS:,}. {remedy}"
        )
