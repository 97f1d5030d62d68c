"""Checks of a fit: against Kaplan-Meier, and person by person."""

import numpy as np
import pandas as pd

from .._fitting.fitted import FittedAnalysis
from .._fitting.size_limits import check_matrix_size
from .._inference.influence import Units
from .._inference.sandwich import unit_vectors
from .._inference.scores import StackedScores
from .._likelihood.residuals import row_residuals


def martingale_residuals(fitted: FittedAnalysis) -> pd.Series | pd.DataFrame:
    prepared = fitted.analysis.require_in_memory("martingale_residuals")
    people = prepared.cohort.people
    residuals = row_residuals(prepared.likelihood.at(fitted.theta))
    columns = [people.totals(by_row) for by_row in residuals.T]
    causes = fitted.spec.causes
    if causes is None:
        return pd.Series(columns[0], people.labels, name="martingale_residual")
    return pd.DataFrame(np.column_stack(columns), people.labels, pd.Index(causes, name="cause"))


def dfbeta(fitted: FittedAnalysis) -> pd.DataFrame:
    prepared = fitted.analysis.require_in_memory("dfbeta")
    size = len(fitted.params)
    cohort = prepared.cohort
    count = fitted.n_covariates if fitted.spec.time.disjoint else size
    check_matrix_size("dfbeta", len(cohort.people), count, "Fit it on a part of the data.")
    influence = np.zeros((len(cohort.people), count))
    if count:
        people = Units(len(cohort.rows), cohort.people.codes)
        scores = StackedScores(prepared.likelihood.at(fitted.theta), prepared.weights, people)
        gradient = fitted.layout.gradient_in_theta(unit_vectors(size, np.arange(count)))
        influence = scores.stream.by_unit(
            scores.influence(fitted.sandwich.solve_bread(gradient)), count
        )
    influence /= cohort.people.at_baseline(cohort.counts)[:, None]
    influence[:, fitted.diverging[:count]] = np.nan
    return pd.DataFrame(influence, cohort.people.labels, fitted.names[:count])
