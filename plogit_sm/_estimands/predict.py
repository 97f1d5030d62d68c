"""A fitted model applied to any rows: their hazards, their curves, and whether it can be."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.frames import is_dask
from .._data.source import DataSource
from .._estimators.hazard_model import HazardModel, explaining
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
    """Predict at the first of ``thetas``, with NaN wherever the others disagree."""
    if data is not None and exog is not None:
        raise TypeError("data and exog are the same argument. Give one of them.")
    check_option("which", which, ("risk", "survival", "hazard"))
    spec, layout = analysis.spec, analysis.layout
    number = spec.cause_number(cause, which)
    data = exog if data is None else data
    rows = None if is_dask(data) else prediction_rows(analysis, data)
    every = [stratum for *_, stratum in layout.strata.values() if stratum.end]
    strata = every if rows is None else strata_of_design(layout, rows[0])
    times = (
        thin_times(step_times(spec, strata)) if times is None else read_times(spec, strata, times)
    )
    answer = partial(
        _predictions, AnalysisWithoutData(spec, layout, [], None), thetas, times, which, number
    )
    if rows is not None:
        return answer(*rows)
    frame: Any = data
    read_new_data(spec, frame._meta_nonempty, set())
    blank = pd.DataFrame(0.0, frame._meta.index, pd.Index(times, name="time"))
    return map_frame(frame, partial(_of_some_rows, spec, answer, blank.columns), blank)


def _of_some_rows(
    spec: ModelSpec, answer: Callable[..., pd.DataFrame], columns: pd.Index, frame: pd.DataFrame
) -> pd.DataFrame:
    """Predict for rows of which none need be complete."""
    if len(frame):
        source = read_new_data(spec, frame, set())
        source.keep_rows(~source.find_incomplete()[0])
        if len(source.rows):
            return answer(*_coded_rows(spec, source))
    return pd.DataFrame(np.nan, frame.index, columns)


def _predictions(
    model: AnalysisWithoutData,
    thetas: list[Array],
    times: Array,
    which: Prediction,
    number: int | None,
    design: Design,
    index: pd.Index,
    complete: Array,
) -> pd.DataFrame:
    spec, layout = model.spec, model.layout
    check_matrix_size(
        "predict", len(index), len(times), "Ask for fewer times=, or predict in parts."
    )
    ascending, position = np.unique(times, return_inverse=True)

    def predicted(theta: Array) -> Array:
        predictor = HazardModel(layout, theta, spec.grid)
        with explaining(spec):
            if which == "hazard":
                return predictor.hazards(design, ascending, number)
            return predictor.risks(design, ascending, number, which == "survival")

    values = predicted(thetas[0])
    for theta in thetas[1:]:
        values[np.abs(predicted(theta) - values) > RISK_DISAGREEMENT] = np.nan
    if len(thetas) > 1 and np.isnan(values).any():
        warn("Separation leaves some predictions undetermined (NaN).", ExtrapolationWarning)
    if not np.array_equal(ascending, times):
        values = values[:, position]
    if len(complete) < len(index):
        values, known = np.full((len(index), len(times)), np.nan), values
        values[complete] = known
    return pd.DataFrame(values, index, pd.Index(times, name="time"), copy=False)


def prediction_rows(
    analysis: Analysis | AnalysisWithoutData, data: Data | None
) -> tuple[Design, pd.Index, Array]:
    """Code the fitted people or new rows; return their labels, and the positions coded."""
    spec = analysis.spec
    if data is None:
        whole = analysis.require_in_memory(
            "predict() without data=",
            "Pass the Dask data frame as data=, and the predictions stay partitioned.",
        )
        if whole.is_trial:
            raise ValueError("For a trial, give predict() the data, with a column for the arm.")
        check_plan(spec, None)
        people, design = whole.cohort.people, whole.design
        design = design if people.first_row is None else design.take(people.first_row)
        return design, people.labels, np.arange(len(people))
    source = read_new_data(spec, data, set())
    source.drop_incomplete("drop")
    return _coded_rows(spec, source)


def _coded_rows(spec: ModelSpec, source: DataSource) -> tuple[Design, pd.Index, Array]:
    return spec.design(table_in_fitted_types(spec, source), None, set()), source.index, source.rows
