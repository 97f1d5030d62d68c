"""Tests whether loss to follow-up depends on a treatment that a trial's IPCW leaves out.

It is a score test for the interaction of the treatment with the whole model, so it needs no second
fit. See "Checks of a trial" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Array, add_rows, chunks
from .._formulas.regression import RegressionRows
from .._inference.quadratic_form import quadratic_form
from .._likelihood.likelihood import FittedRows
from .._messages.checks import Diagnostic, check_totals
from .._sums import First
from .._trials.histories.treatment import MISSING_TREATMENT
from .._weights.fitted import fitted_probabilities
from ..exceptions import DataWarning

# Every fit is tested, and a sound one should not warn.
_SIGNIFICANCE_LEVEL = 1e-5
_CHUNK_ROWS = 65536


def check_omitted_treatment(
    weight_name: str, regression: RegressionRows, fit: FittedRows, treatment: Array, n_levels: int
) -> None:
    """``treatment`` has the code that is taken in each of the model's rows, out of ``n_levels``."""
    sums = _InteractionSums.of(regression, fit, treatment, n_levels)
    check_totals(_omitted_treatment_diagnostics, sums, weight_name)


@dataclass(frozen=True)
class _InteractionSums:
    """Sums over the rows of a model for loss, with the sampling weight w and the fitted hazard c.

    The columns u = (x, z) are x, the intercept and the model's covariates, and then z, which has a
    copy of x for each level of the treatment but the first, times that level's indicator.

    Attributes
    ----------
    levels_taken : set of int
        The codes of the treatment that occur.
    score : (columns,)
        The sum of w (lost - c) u.
    information : (columns, columns)
        The sum of w c (1 - c) u u'.
    model_variance : (columns, columns)
        The score's variance if rows are independent: the sum of w^2 c (1 - c) u u'.
    empirical_variance : (columns, columns)
        The cross-products of people's scores.
    n_fitted : First of int
        The length of x.
    """

    levels_taken: set[int]
    score: Array
    information: Array
    model_variance: Array
    empirical_variance: Array
    n_fitted: First[int]

    @classmethod
    def of(
        cls, regression: RegressionRows, fit: FittedRows, treatment: Array, n_levels: int
    ) -> "_InteractionSums":
        sample = regression.sample
        people = regression.cohort.people
        person = np.asarray(people.codes)
        hazard = np.nan_to_num(fitted_probabilities(fit)[:, 0])
        residual = sample.weight * (sample.cause - hazard)
        row_information = sample.weight * hazard * (1 - hazard)
        row_variance = sample.weight * row_information

        exog = regression.design.exog
        centre = fit.layout.groups[0].centre
        n_fitted = exog.shape[1] + 1
        n_columns = n_fitted * n_levels
        information = np.zeros((n_columns, n_columns))
        model_variance = np.zeros((n_columns, n_columns))
        person_scores = np.zeros((len(people), n_columns))
        for rows in chunks(len(exog), _CHUNK_ROWS):
            taken = treatment[rows]
            fitted = np.column_stack([np.ones(len(taken)), exog[rows] - centre])
            added = [fitted * (taken[:, None] == level) for level in range(1, n_levels)]
            columns = np.hstack([fitted, *added])
            information += columns.T @ (columns * row_information[rows, None])
            model_variance += columns.T @ (columns * row_variance[rows, None])
            add_rows(person_scores, person[rows], columns * residual[rows, None])
        return cls(
            levels_taken=set(pd.unique(treatment).tolist()),
            score=person_scores.sum(axis=0),
            information=information,
            model_variance=model_variance,
            empirical_variance=person_scores.T @ person_scores,
            n_fitted=First(n_fitted),
        )

    def p_value(self) -> float:
        """Test that z adds nothing to x.

        With B the weighted regression of z on x, the score is ``U = sum w (lost - c) (z - B'x)``.
        Its empirical variance is too small if the treated have few losses, and its model-based one
        if a person's rows are correlated. So the larger of their two p-values counts.
        """
        n_fitted = self.n_fitted.value
        n_columns = len(self.score)
        of_fitted = self.information[:n_fitted]
        regression = np.linalg.lstsq(of_fitted[:, :n_fitted], of_fitted[:, n_fitted:], rcond=None)[
            0
        ]
        # This maps u to z - B'x, for the levels that occur, except the lowest of them.
        adjustment = np.vstack([-regression, np.eye(n_columns - n_fitted)])
        level_of_column = np.arange(n_fitted, n_columns) // n_fitted
        adjustment = adjustment[:, np.isin(level_of_column, sorted(self.levels_taken)[1:])]
        score = self.score @ adjustment
        return max(
            _chi_squared_p_value(score, adjustment.T @ variance @ adjustment)
            for variance in (self.empirical_variance, self.model_variance)
        )


def _chi_squared_p_value(score: Array, covariance: Array) -> float:
    """Refer U' V^- U to chi-squared, with the rank of V as its degrees of freedom."""
    statistic, rank = quadratic_form(score, covariance, tolerance=1e-12)
    return float(special.chdtrc(max(rank, 1), statistic))


def _omitted_treatment_diagnostics(
    sums: _InteractionSums, weight_name: str
) -> Iterator[Diagnostic]:
    can_be_tested = MISSING_TREATMENT not in sums.levels_taken and len(sums.levels_taken) > 1
    if can_be_tested and sums.p_value() < _SIGNIFICANCE_LEVEL:
        yield (
            f"{weight_name} leaves out the treatment, but the data show that loss depends on it. "
            "Such weights can be worse than none. Give it to IPCW, as by= or in its formula.",
            DataWarning,
        )
