"""``predict()``: each person's own risk, survival or hazard, as a data frame.

The rows are the fitted people, a pandas frame, or a Dask frame. The first two are coded at once.
A Dask frame is coded lazily, a partition at a time, and its predictions stay partitioned.

See "G-computation" in docs/method.md.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.frames import is_dask
from .._data.source import DataSource
from .._estimators.hazard_model import HazardModel, naming_aliased_coefficients
from .._fitting.analysis import Analysis, AnalysisWithoutData
from .._fitting.size_limits import check_matrix_size
from .._formulas.model_spec import ModelSpec
from .._likelihood.sample import Design
from .._likelihood.separation import RISK_DISAGREEMENT
from .._messages.arguments import check_option
from .._messages.checks import warn
from .._partitions.output import map_frame
from .._progress import working
from .._types import Data, Prediction, Times
from ..exceptions import ExtrapolationWarning
from .plans import check_plan
from .population import read_new_data, table_in_fitted_types
from .times import read_times, step_times, strata_of_design, thin_times


@dataclass(frozen=True)
class _RowsToPredict:
    """The rows of a frame of predictions.

    Attributes
    ----------
    design : Design
        The coded covariates of the rows that have no missing value.
    index : pd.Index
        The labels of all the rows.
    complete : (coded rows,) int
        The positions of the coded rows among them all.
    """

    design: Design
    index: pd.Index
    complete: Array


@dataclass(frozen=True)
class _PredictionRequest:
    """What to predict. It holds no rows, so it can be sent to Dask workers.

    Attributes
    ----------
    spec : ModelSpec
    models : list of HazardModel
        The fitted model, and then any equally likely ones.
    times : (times,)
        In the order in which they were asked for.
    which : {"risk", "survival", "hazard"}
    cause : int or None
        Counted from 0. None means any event.
    """

    spec: ModelSpec
    models: list[HazardModel]
    times: Array
    which: Prediction
    cause: int | None

    @property
    def columns(self) -> pd.Index:
        return pd.Index(self.times, name="time")


@working("Predicting")
def predict(
    analysis: Analysis | AnalysisWithoutData,
    thetas: list[Array],
    *,
    data: Data | None,
    exog: Data | None,
    times: Times,
    which: Prediction,
    cause: Hashable,
) -> pd.DataFrame:
    """Predict at the first of ``thetas``, with NaN wherever the others disagree with it."""
    if data is not None and exog is not None:
        raise TypeError("data and exog are the same argument. Give one of them.")
    if data is None:
        data = exog
    check_option("which", which, ("risk", "survival", "hazard"))
    spec = analysis.spec
    layout = analysis.layout
    cause_number = spec.cause_number(cause, which)

    if is_dask(data):
        # Finding the rows' strata would take a pass, so the times must suit every stratum.
        rows = None
        strata = [stratum for *_, stratum in layout.strata.values() if stratum.end]
    else:
        rows = _fitted_people(analysis) if data is None else _new_rows(spec, data)
        strata = strata_of_design(layout, rows.design)
    if times is None:
        chosen_times = thin_times(step_times(spec, strata))
    else:
        chosen_times = read_times(spec, strata, times)

    models = [HazardModel(layout, theta, spec.grid) for theta in thetas]
    request = _PredictionRequest(spec, models, chosen_times, which, cause_number)
    return _predict_lazily(request, data) if rows is None else _predict_rows(request, rows)


def _fitted_people(analysis: Analysis | AnalysisWithoutData) -> _RowsToPredict:
    """Return the first row of each fitted person."""
    fitted_rows = analysis.require_in_memory(
        "predict() without data=",
        "Pass the Dask data frame as data=, and the predictions stay partitioned.",
    )
    if fitted_rows.is_trial:
        raise ValueError("For a trial, give predict() the data, with a column for the arm.")
    check_plan(analysis.spec, None)
    people = fitted_rows.cohort.people
    design = fitted_rows.design
    if people.first_row is not None:
        design = design.take(people.first_row)
    return _RowsToPredict(design, people.labels, np.arange(len(people)))


def _new_rows(spec: ModelSpec, data: Data) -> _RowsToPredict:
    source = read_new_data(spec, data, set())
    source.drop_incomplete("drop")
    return _code_rows(spec, source)


def _code_rows(spec: ModelSpec, source: DataSource) -> _RowsToPredict:
    design = spec.design(table_in_fitted_types(spec, source), None, set())
    return _RowsToPredict(design, source.index, source.rows)


def _predict_lazily(request: _PredictionRequest, frame: Any) -> pd.DataFrame:
    """Return a Dask frame of predictions for a Dask ``frame``."""
    # Reading Dask's made-up rows reports a missing column now, and not when it is computed.
    read_new_data(request.spec, frame._meta_nonempty, set())
    empty = pd.DataFrame(0.0, frame._meta.index, request.columns)
    return map_frame(frame, partial(_predict_partition, request), empty)


def _predict_partition(request: _PredictionRequest, frame: pd.DataFrame) -> pd.DataFrame:
    """Predict for one partition, which may have no rows, or none without a missing value."""
    if len(frame):
        source = read_new_data(request.spec, frame, set())
        is_incomplete = source.find_incomplete()[0]
        source.keep_rows(~is_incomplete)
        if len(source.rows):
            return _predict_rows(request, _code_rows(request.spec, source))
    return pd.DataFrame(np.nan, frame.index, request.columns)


def _predict_rows(request: _PredictionRequest, rows: _RowsToPredict) -> pd.DataFrame:
    times = request.times
    check_matrix_size(
        "predict", len(rows.index), len(times), "Ask for fewer times=, or predict in parts."
    )
    ascending, column_of_time = np.unique(times, return_inverse=True)

    model, *other_models = request.models
    values = _predictions(request, model, rows.design, ascending)
    for other in other_models:
        difference = _predictions(request, other, rows.design, ascending) - values
        values[np.abs(difference) > RISK_DISAGREEMENT] = np.nan
    if other_models and np.isnan(values).any():
        warn("Separation leaves some predictions undetermined (NaN).", ExtrapolationWarning)

    if not np.array_equal(ascending, times):
        values = values[:, column_of_time]
    if len(rows.complete) < len(rows.index):
        with_missing = np.full((len(rows.index), len(times)), np.nan)
        with_missing[rows.complete] = values
        values = with_missing
    return pd.DataFrame(values, rows.index, request.columns, copy=False)


def _predictions(
    request: _PredictionRequest, model: HazardModel, design: Design, times: Array
) -> Array:
    """Return one model's predictions at ascending times: (rows, times)."""
    with naming_aliased_coefficients(request.spec):
        if request.which == "hazard":
            return model.hazards(design, times, request.cause)
        risks = model.risks(design, times, request.cause)
    return np.subtract(1, risks, out=risks) if request.which == "survival" else risks
