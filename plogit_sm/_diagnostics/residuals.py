"""Checks of a fit person by person: martingale residuals, and influence on the coefficients."""

import numpy as np
import pandas as pd

from .._arrays import unit_vectors
from .._fitting.fitted import FittedAnalysis
from .._fitting.size_limits import check_matrix_size
from .._inference.influence import Units
from .._inference.scores import StackedScores
from .._likelihood.residuals import row_residuals


def martingale_residuals(fitted: FittedAnalysis) -> pd.Series | pd.DataFrame:
    """Return each person's observed less expected events, sum_k R_ik (Y_ik - h_ik).

    With several causes, there is a column for each. See "Checks of a fit" in docs/method.md.
    """
    rows = fitted.analysis.require_in_memory("martingale_residuals")
    people = rows.cohort.people
    residuals = row_residuals(rows.likelihood.at(fitted.theta))  # (rows, causes)
    by_cause = [people.totals(column) for column in residuals.T]
    if fitted.spec.causes is None:
        return pd.Series(by_cause[0], index=people.labels, name="martingale_residual")
    causes = pd.Index(fitted.spec.causes, name="cause")
    return pd.DataFrame(np.column_stack(by_cause), index=people.labels, columns=causes)


def dfbeta(fitted: FittedAnalysis) -> pd.DataFrame:
    """Return each person's influence on the coefficients: (people, coefficients).

    It is H^-1 (psi_i + D J^-1 phi_i), whose second term is there only if weights were estimated.
    See "Checks of a fit" in docs/method.md.
    """
    rows = fitted.analysis.require_in_memory("dfbeta")
    cohort = rows.cohort
    n_people = len(cohort.people)
    n_params = len(fitted.params)
    # Disjoint time terms may run to thousands, so they are left out.
    n_columns = fitted.n_covariates if fitted.spec.time.disjoint else n_params
    check_matrix_size("dfbeta", n_people, n_columns, "Fit it on a part of the data.")

    if n_columns:
        # The units are people, even if the fit's are clusters.
        people = Units(len(cohort.rows), cohort.people.codes)
        scores = StackedScores(rows.likelihood.at(fitted.theta), rows.weights, people)
        # Each reported coefficient is a linear function of theta, with this gradient.
        gradient = fitted.layout.gradient_in_theta(unit_vectors(n_params, np.arange(n_columns)))
        row_influence = scores.influence(fitted.sandwich.solve_bread(gradient))
        influence = scores.stream.by_unit(row_influence, n_columns)
    else:
        influence = np.zeros((n_people, 0))
    # With frequency weights, give the influence of one copy of the person.
    influence /= cohort.people.at_baseline(cohort.counts)[:, None]
    influence[:, fitted.diverging[:n_columns]] = np.nan
    return pd.DataFrame(influence, index=cohort.people.labels, columns=fitted.names[:n_columns])
