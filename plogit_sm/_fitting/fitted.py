"""An analysis at its maximum: the coefficients, and their covariance when it is first needed.

Disjoint time can have 100,000 coefficients, so the whole covariance is never formed unasked. Most
output needs only that of the *leading* coefficients, which are the covariates' and those of a small
smooth time model. It is computed once. Any other covariance takes more passes over the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, unit_vectors
from .._diagnostics.fit_checks import convergence_diagnostics
from .._formulas.model_spec import NO_STRATUM, ModelSpec
from .._inference.sandwich import ModelBasedCovariance, Sandwich
from .._inference.scores import StackedScores
from .._likelihood.layout import ParameterLayout
from .._likelihood.likelihood import LikelihoodPoint, SampleLikelihood
from .._likelihood.newton import LikelihoodFit, newton
from .._likelihood.separation import find_equally_likely_thetas
from .._messages.checks import issue_diagnostics
from .._messages.formatting import did_you_mean
from .._partitions.likelihood import TotalLikelihood
from .._progress import working
from .analysis import LEFT_IN_DASK, Analysis, AnalysisWithoutData, Weighting
from .analysis_rows import AnalysisRows
from .covariance_options import CovarianceOptions
from .report import FitReport, truncation_notes
from .size_limits import check_square_size

# A smooth time model with up to this many coefficients is among the leading ones.
_MAX_LEADING_TIME_TERMS = 200
# Without the data, the whole covariance is stored up to this size, and beyond it the covariates'.
_MAX_STORED = 2_000
# On Dask, the whole covariance is computed at once if rows x coefficients^2 is below this.
_QUICK_COVARIANCE = 1e11
_NO_TIME_STANDARD_ERRORS = (
    "The time terms have no standard errors here, since the Dask cluster had closed. To keep them, "
    "ask for bse or save the results while the cluster is running."
)


@dataclass(frozen=True)
class StoredCovariance:
    """What is kept of a fit's uncertainty when its data are removed.

    Attributes
    ----------
    variances : (coefficients,)
    leading_cov : (leading, leading)
        The covariance of the first coefficients.
    equally_likely_params : list of (coefficients,)
        Under separation, other ``params`` with the same likelihood.
    """

    variances: Array
    leading_cov: Array
    equally_likely_params: list[Array]


@dataclass
class FittedAnalysis:
    """An analysis with its estimated coefficients.

    Attributes
    ----------
    analysis : Analysis or AnalysisWithoutData
    params : (coefficients,)
        The coefficients as reported, with the covariates' first.
    diverging : (coefficients,) bool
        Marks those that have no finite estimate, because of separation.
    cov_options : CovarianceOptions
    report : FitReport
    use_t : bool
        Whether tests and intervals use Student's t.
    stored : StoredCovariance or None
        It is set once the data have been removed.
    trial_effect : list or None
        The estimates with which a trial's summary opens, once they have been needed.
    """

    analysis: Analysis | AnalysisWithoutData
    params: Array
    diverging: Array
    cov_options: CovarianceOptions
    report: FitReport
    use_t: bool
    stored: StoredCovariance | None = None
    trial_effect: list[Any] | None = None

    @classmethod
    def from_fit(
        cls,
        fit: LikelihoodFit,
        analysis: Analysis,
        *,
        cov_options: CovarianceOptions,
        use_t: bool,
        notes: list[str],
        method: str = "newton",
    ) -> "FittedAnalysis":
        fitted = cls(
            analysis=analysis,
            params=analysis.layout.params(fit.point.theta),
            diverging=fit.diverging,
            cov_options=cov_options,
            report=FitReport.of(analysis, fit, method, notes),
            use_t=use_t,
        )
        # Results that were loaded from a file work these two out from `params` instead.
        fitted.fit = fit
        fitted.theta = fit.point.theta
        return fitted

    # The coefficients.

    @property
    def spec(self) -> ModelSpec:
        return self.analysis.spec

    @property
    def layout(self) -> ParameterLayout:
        return self.analysis.layout

    @cached_property
    def theta(self) -> Array:
        """The coefficients of the centred and scaled columns, in the layout's order."""
        return self.layout.theta(self.params)

    @cached_property
    def fit(self) -> LikelihoodFit:
        likelihood = self.analysis.require_data("The likelihood").likelihood
        return LikelihoodFit(
            likelihood=likelihood,
            point=likelihood.evaluate(self.theta),
            status=self.report.convergence,
            iterations=self.report.iterations,
            diverging=self.diverging,
        )

    @cached_property
    def equally_likely_thetas(self) -> list[Array]:
        """Under separation, other values of ``theta`` with the same likelihood.

        See "Separation" in docs/method.md.
        """
        if self.stored is not None:
            return [self.layout.theta(params) for params in self.stored.equally_likely_params]
        return find_equally_likely_thetas(self.fit) if self.diverging.any() else []

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.spec.coefficient_names(self.layout.labels))

    @cached_property
    def n_covariates(self) -> int:
        """The number of coefficients that are not time terms."""
        return int((self.layout.labels.stratum == NO_STRATUM).sum())

    def positions(self, columns: Any) -> Array:
        """Find coefficients that are given by name, by position or by a boolean mask."""
        wanted = np.atleast_1d(columns)
        if wanted.dtype.kind in "iub":
            return np.arange(len(self.params))[wanted]
        positions = self.names.get_indexer(pd.Index(wanted))
        unknown = wanted[positions < 0].tolist()
        if unknown:
            name = unknown[0]
            raise ValueError(f"There is no coefficient {name!r}.{did_you_mean(name, self.names)}")
        return positions

    @property
    def df(self) -> float | None:
        """The degrees of freedom of Student's t, or None for the normal distribution."""
        return self.cov_options.n_units - 1 if self.use_t else None

    @property
    def aic(self) -> float:
        return -2 * self.report.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        log_sample_size = float(np.log(round(self.report.n_people)))
        return -2 * self.report.llf + log_sample_size * len(self.params)

    @property
    def footnotes(self) -> list[str]:
        """What the reader of a journal's table must know of the fit. The summary has the rest."""
        notes = truncation_notes(self.analysis.require_data("A table"))
        if self.report.convergence == "stopped":
            notes.append("The outcome model did not converge.")
        return notes

    # Their covariance.

    @cached_property
    def sandwich(self) -> Sandwich:
        """The stacked sandwich of the outcome and its weight models. Curves always use it.

        See "The stacked sandwich" in docs/method.md.
        """
        analysis = self.analysis.require_data("The sandwich")
        point = self.fit.point
        bias_reduced = self.cov_options.cov_type == "bias_reduced"
        scores = analysis.weighted_partitions.map(
            _stacked_scores, self.theta, self.cov_options.clusters, point if bias_reduced else None
        )
        return Sandwich(
            scores,
            point,
            weight_points=[fit.point for fits in analysis.weighting.weight_fits for fit in fits],
            n_rows=analysis.counts.n_rows,
            factor=self.cov_options.correction_factor,
            bias_reduced=bias_reduced,
        )

    @cached_property
    def _covariance(self) -> Sandwich | ModelBasedCovariance:
        if self.cov_options.cov_type == "nonrobust":
            return ModelBasedCovariance(self.fit)
        return self.sandwich

    @working("Estimating standard errors")
    def _compute_cov(self, contrasts: Array) -> Array:
        """Return what `contrast_cov` does, from the data and without regard to separation."""
        if contrasts.shape[1] == 0:
            return np.zeros((0, 0))
        return self._covariance.cov(self.layout.gradient_in_theta(contrasts))

    @cached_property
    def _n_leading(self) -> int:
        if self.stored is not None:
            return len(self.stored.leading_cov)
        n_time_terms = len(self.params) - self.n_covariates
        if self.spec.time.disjoint or n_time_terms > _MAX_LEADING_TIME_TERMS:
            return self.n_covariates
        return len(self.params)

    @cached_property
    def _leading_cov(self) -> Array:
        if self.stored is not None:
            return self.stored.leading_cov
        return self._compute_cov(unit_vectors(len(self.params), np.arange(self._n_leading)))

    def contrast_cov(self, contrasts: Array) -> Array:
        """Return C = L V L', the covariance of the linear combinations L @ params.

        ``contrasts`` is L', of shape (coefficients, combinations). A combination that involves a
        diverging coefficient gets NaN.

        See "Tests of coefficients" in docs/method.md.
        """
        if contrasts[self._n_leading :].any():
            self.analysis.require_data("The covariance of so many time terms")
            cov = self._compute_cov(contrasts)
        else:
            leading = contrasts[: self._n_leading]
            cov = leading.T @ np.nan_to_num(self._leading_cov) @ leading
        undetermined = contrasts[self.diverging].any(axis=0)
        cov[undetermined, :] = np.nan
        cov[:, undetermined] = np.nan
        return (cov + cov.T) / 2

    def cov(self, positions: Array) -> Array:
        """Return the covariance of the coefficients at some positions."""
        check_square_size("The covariance", len(positions))
        return self.contrast_cov(unit_vectors(len(self.params), positions))

    @cached_property
    @working("Estimating standard errors")
    def variances(self) -> Array:
        if self.stored is not None:
            return self.stored.variances
        if self._n_leading == len(self.params):
            return self.leading_variances(len(self.params))
        return np.where(self.diverging, np.nan, self._covariance.variances())

    def leading_variances(self, count: int) -> Array:
        """Return the first ``count`` variances, without computing the others if possible."""
        if self.stored is not None or count > self._n_leading:
            return self.variances[:count]
        return np.where(self.diverging[:count], np.nan, np.diag(self._leading_cov)[:count])

    # Doing without the data.

    def precompute_for_dask(self) -> None:
        """Make the passes that summary() and save() need now, if a Dask cluster may close."""
        analysis = self.analysis.require_data("A fit")
        if not analysis.weighted_partitions.can_vanish:
            return
        size = len(self.params)
        if size <= _MAX_STORED and analysis.counts.n_rows * size**2 <= _QUICK_COVARIANCE:
            self._n_leading = size
        # Reading these caches them.
        _ = self._leading_cov
        _ = self.equally_likely_thetas

    def without_data(self) -> "FittedAnalysis":
        """Return a fit that holds no rows, after computing what its summary and tests need."""
        analysis = self.analysis.require_data("remove_data()")
        size = len(self.params)
        notes = list(self.report.notes)
        if analysis.rows_in_memory is None:
            notes.append(LEFT_IN_DASK)

        if analysis.weighted_partitions.has_vanished:
            # No pass can be made now, so only what has been cached is available.
            leading_cov = self.cov(np.arange(self._n_leading))
            n_missing = size - self._n_leading
            if "variances" in vars(self):
                variances = self.variances
            else:
                variances = np.append(np.diag(leading_cov), np.full(n_missing, np.nan))
                if n_missing:
                    notes.append(_NO_TIME_STANDARD_ERRORS)
        else:
            leading_cov = self.cov(np.arange(size if size <= _MAX_STORED else self.n_covariates))
            variances = self.variances

        equally_likely_params = [self.layout.params(theta) for theta in self.equally_likely_thetas]
        return replace(
            self,
            analysis=analysis.without_data(),
            report=replace(self.report, notes=notes),
            cov_options=replace(self.cov_options, clusters=None),
            stored=StoredCovariance(variances, leading_cov, equally_likely_params),
        )

    # Other fits of the same people.

    def fit_alongside(self, analysis: Analysis) -> "FittedAnalysis":
        """Fit another analysis of the same people, with a plain sandwich over the same units."""
        return self._fit_with(analysis, self.cov_options.plain_sandwich())

    @cached_property
    def without_treatment_weights(self) -> "FittedAnalysis":
        """The same model without treatment weights, which gives the natural course."""
        analysis = self.analysis.require_data("A curve")
        censoring_models = [model for model in analysis.weight_models if not model.treatment]
        return self._fit_with(analysis.with_weight_models(censoring_models), self.cov_options)

    def _fit_with(self, analysis: Analysis, cov_options: CovarianceOptions) -> "FittedAnalysis":
        fit = newton(analysis.likelihood)
        notes = analysis.notes + issue_diagnostics(convergence_diagnostics(analysis.spec, fit))
        return self.from_fit(fit, analysis, cov_options=cov_options, use_t=self.use_t, notes=notes)

    def fitted_weight_models(self) -> Iterator[tuple[str, "FittedAnalysis"]]:
        """Yield the name of each regression behind the weights, and that regression as a fit."""
        outcome = self.analysis.require_data("weight_models")
        for model_number, model in enumerate(outcome.weight_models):
            for number, fit in enumerate(outcome.weighting.weight_fits[model_number]):
                likelihood = fit.likelihood
                assert isinstance(likelihood, TotalLikelihood)
                partitions = outcome.weighted_partitions.map(
                    _weight_regression_rows,
                    likelihood.parts,
                    model_number,
                    number,
                    self.cov_options.clusters,
                )
                analysis = Analysis(partitions, model.specs[number], weight_models=[], notes=[])
                # Its likelihood exists already, and it has no weights to estimate.
                analysis.weighting = Weighting(partitions, likelihood, weight_fits=[])
                cov_options = CovarianceOptions.read(analysis, "cluster", None)
                fitted = self.from_fit(
                    fit, analysis, cov_options=cov_options, use_t=self.use_t, notes=[]
                )
                yield model.names[number], fitted


def _stacked_scores(
    rows: AnalysisRows, theta: Array, clusters: Array | None, point: LikelihoodPoint | None
) -> StackedScores:
    return StackedScores(
        rows.likelihood.at(theta), rows.weights, rows.units(clusters), bias_reduce_at=point
    )


def _weight_regression_rows(
    outcome: AnalysisRows,
    likelihood: SampleLikelihood,
    model_number: int,
    regression_number: int,
    clusters: Array | None,
) -> AnalysisRows:
    """Make a weight's regression the outcome of an analysis, with the real outcome's clusters."""
    regression = outcome.weight_rows[model_number].regressions[regression_number]
    n_shared_clusters = outcome.cohort.n_shared_clusters
    if clusters is None:
        clusters = outcome.cohort.clusters
    if clusters is not None:
        if regression.cohort.outcome_row is not None:
            clusters = clusters[regression.cohort.outcome_row]
        if not n_shared_clusters:
            # Some clusters may have no rows in this regression, and must not be counted.
            clusters = pd.factorize(clusters)[0]
    cohort = replace(regression.cohort, clusters=clusters, n_shared_clusters=n_shared_clusters)
    return AnalysisRows(regression.spec, cohort, regression.design).with_weights(likelihood, [])
