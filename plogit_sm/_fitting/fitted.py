"""An analysis at its maximum: the coefficients, and their covariance when it is first needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._diagnostics.fit_checks import convergence_diagnostics
from .._formulas.model_spec import ModelSpec
from .._inference.sandwich import ModelBasedCovariance, Sandwich, unit_vectors
from .._inference.scores import StackedScores
from .._likelihood.layout import ParameterLayout
from .._likelihood.likelihood import LikelihoodPoint, SampleLikelihood
from .._likelihood.newton import LikelihoodFit, newton
from .._likelihood.separation import equally_likely_thetas
from .._messages.checks import issue_diagnostics
from .._messages.formatting import did_you_mean
from .._partitions.likelihood import TotalLikelihood
from .._progress import working
from .analysis import Analysis, AnalysisWithoutData, Weighting, with_weights
from .analysis_rows import AnalysisRows
from .covariance_options import CovarianceOptions
from .report import FitReport
from .size_limits import check_dense

# Without the data, the whole covariance is kept up to this size, and beyond it the covariates'.
_MAX_KEPT = 2_000
# On a cluster, the whole covariance is found at once if rows x coefficients^2 is below this.
_QUICK_COVARIANCE = 1e11
_NO_TIME_ERRORS = (
    "The time terms have no standard errors here, since the Dask cluster had closed. To keep them, "
    "ask for bse, or save, while it runs."
)


@dataclass(frozen=True)
class StoredCovariance:
    """Every variance, the leading coefficients' covariance, and a separated fit's other maxima."""

    variances: Array
    leading_cov: Array
    other_maxima: list[Array]


@dataclass
class FittedAnalysis:
    """``diverging`` marks the ``params`` that have no finite estimate."""

    analysis: Analysis | AnalysisWithoutData
    params: Array
    diverging: Array
    cov_options: CovarianceOptions
    report: FitReport
    use_t: bool
    stored: StoredCovariance | None = None

    @classmethod
    def at(
        cls,
        fit: LikelihoodFit,
        analysis: Analysis,
        variance: CovarianceOptions,
        report: FitReport,
        use_t: bool,
    ) -> "FittedAnalysis":
        params = analysis.layout.params(fit.point.theta)
        fitted = cls(analysis, params, fit.diverging, variance, report, use_t)
        fitted.fit, fitted.theta = fit, fit.point.theta
        return fitted

    def outlive_cluster(self) -> None:
        """Make the passes that summary() and save() need, since a cluster may close."""
        analysis = self.analysis.require_data("A fit")
        if analysis.weighted_partitions.can_vanish:
            size = len(self.params)
            if size <= _MAX_KEPT and analysis.counts.n_rows * size**2 <= _QUICK_COVARIANCE:
                self._n_leading = size
            _ = self._leading_cov, self.other_maxima

    def without_data(self) -> "FittedAnalysis":
        analysis = self.analysis.require_data("remove_data()")
        size = len(self.params)
        remains = analysis.without_data()
        notes = self.report.notes + remains.notes[len(analysis.notes) :]
        if not analysis.weighted_partitions.has_vanished:
            leading = self.cov(np.arange(size if size <= _MAX_KEPT else self.n_covariates))
            variances = self.variances
        else:
            leading = self.cov(np.arange(self._n_leading))
            variances = np.append(np.diag(leading), np.full(size - len(leading), np.nan))
            if "variances" in vars(self):
                variances = self.variances
            elif len(leading) < size:
                notes.append(_NO_TIME_ERRORS)
        return replace(
            self,
            analysis=remains,
            report=replace(self.report, notes=notes),
            cov_options=replace(self.cov_options, clusters=None),
            stored=StoredCovariance(
                variances, leading, list(map(self.layout.params, self.other_maxima))
            ),
        )

    def weight_models(self) -> Iterator[tuple[str, "FittedAnalysis"]]:
        """Yield each model for a weight as a fit in its own right."""
        whole = self.analysis.require_data("weight_models")
        for kind, model in enumerate(whole.weight_models):
            for number, fit in enumerate(whole.weighting.weight_fits[kind]):
                likelihood = fit.likelihood
                assert isinstance(likelihood, TotalLikelihood)
                parts = whole.weighted_partitions.map(
                    _of_weight_model, likelihood.parts, kind, number, self.cov_options.clusters
                )
                analysis = Analysis(parts, model.specs[number], [], [])
                analysis.weighting = Weighting(parts, likelihood, [])
                variance = CovarianceOptions.read(analysis, "cluster", None)
                report = FitReport.of(analysis, fit, "newton", [])
                yield model.names[number], self.at(fit, analysis, variance, report, self.use_t)

    @cached_property
    def without_treatment_weights(self) -> "FittedAnalysis":
        """The same fit without treatment weights, in which people keep their own treatment."""
        whole = self.analysis.require_data("A curve")
        analysis = whole.with_weight_models(
            [model for model in whole.weight_models if not model.treatment]
        )
        fit = newton(analysis.likelihood)
        report = FitReport.of(
            analysis, fit, "newton", issue_diagnostics(convergence_diagnostics(self.spec, fit))
        )
        return self.at(fit, analysis, self.cov_options, report, self.use_t)

    @property
    def spec(self) -> ModelSpec:
        return self.analysis.spec

    @property
    def layout(self) -> ParameterLayout:
        return self.analysis.layout

    @property
    def df(self) -> float | None:
        return self.cov_options.n_units - 1 if self.use_t else None

    @property
    def aic(self) -> float:
        return -2 * self.report.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        return -2 * self.report.llf + float(np.log(round(self.report.n_people))) * len(self.params)

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.spec.names(self.layout.labels))

    def positions(self, columns: Any) -> Array:
        wanted = np.atleast_1d(columns)
        if wanted.dtype.kind in "iub":
            return np.arange(len(self.params))[wanted]
        positions = self.names.get_indexer(pd.Index(wanted))
        for name in wanted[positions < 0].tolist():
            raise ValueError(f"There is no coefficient {name!r}.{did_you_mean(name, self.names)}")
        return positions

    @cached_property
    def theta(self) -> Array:
        return self.layout.theta(self.params)

    @cached_property
    def fit(self) -> LikelihoodFit:
        likelihood, report = self.analysis.require_data("The likelihood").likelihood, self.report
        point = likelihood.evaluate(self.theta)
        return LikelihoodFit(
            likelihood, point, report.convergence, report.iterations, self.diverging
        )

    @cached_property
    def other_maxima(self) -> list[Array]:
        if self.stored is not None:
            return [self.layout.theta(params) for params in self.stored.other_maxima]
        return equally_likely_thetas(self.fit) if self.diverging.any() else []

    @cached_property
    def sandwich(self) -> Sandwich:
        analysis = self.analysis.require_data("The sandwich")
        point = self.fit.point
        reduced = self.cov_options.cov_type == "bias_reduced"
        scores = analysis.weighted_partitions.map(
            _scores, self.theta, self.cov_options.clusters, point if reduced else None
        )
        return Sandwich(
            scores,
            point,
            weight_points=[fit.point for fits in analysis.weighting.weight_fits for fit in fits],
            n_rows=analysis.counts.n_rows,
            factor=self.cov_options.correction_factor,
            bias_reduced=reduced,
        )

    @cached_property
    def _covariance(self) -> Sandwich | ModelBasedCovariance:
        return (
            ModelBasedCovariance(self.fit)
            if self.cov_options.cov_type == "nonrobust"
            else self.sandwich
        )

    @cached_property
    def n_covariates(self) -> int:
        return int((self.layout.labels.stratum < 0).sum())

    @cached_property
    def _n_leading(self) -> int:
        """How many coefficients most output needs: the covariates, and a small smooth model."""
        if self.stored is not None:
            return len(self.stored.leading_cov)
        size = len(self.params)
        few = not self.spec.time.disjoint and size <= self.n_covariates + 200
        return size if few else self.n_covariates

    @cached_property
    def _leading_cov(self) -> Array:
        if self.stored is not None:
            return self.stored.leading_cov
        return self._computed_cov(unit_vectors(len(self.params), np.arange(self._n_leading)))

    @working("Estimating errors")
    def _computed_cov(self, contrasts: Array) -> Array:
        if not contrasts.shape[1]:
            return np.zeros((0, 0))
        return self._covariance.cov(self.layout.gradient_in_theta(contrasts))

    def contrast_cov(self, contrasts: Array) -> Array:
        """Return the covariance of the columns' combinations of the coefficients."""
        if contrasts[self._n_leading :].any():
            self.analysis.require_data("The covariance of so many time terms")
            cov = self._computed_cov(contrasts)
        else:
            leading = contrasts[: self._n_leading]
            cov = leading.T @ np.nan_to_num(self._leading_cov) @ leading
        lost = contrasts[self.diverging].any(axis=0)
        cov[lost], cov[:, lost] = np.nan, np.nan
        return (cov + cov.T) / 2

    def cov(self, positions: Array) -> Array:
        check_dense("The covariance", len(positions))
        return self.contrast_cov(unit_vectors(len(self.params), positions))

    @cached_property
    @working("Estimating errors")
    def variances(self) -> Array:
        if self.stored is not None:
            return self.stored.variances
        if self._n_leading == len(self.params):
            return self.leading_variances(len(self.params))
        return np.where(self.diverging, np.nan, self._covariance.variances())

    def leading_variances(self, count: int) -> Array:
        if self.stored is not None or count > self._n_leading:
            return self.variances[:count]
        return np.where(self.diverging[:count], np.nan, np.diag(self._leading_cov)[:count])


def _scores(
    prepared: AnalysisRows, theta: Array, clusters: Array | None, point: LikelihoodPoint | None
) -> StackedScores:
    return StackedScores(
        prepared.likelihood.at(theta), prepared.weights, prepared.units(clusters), point
    )


def _of_weight_model(
    outcome: AnalysisRows,
    likelihood: SampleLikelihood,
    kind: int,
    number: int,
    clusters: Array | None,
) -> AnalysisRows:
    """Give a weight's regression the outcome's clusters, and its likelihood."""
    regression = outcome.weight_rows[kind].regressions[number]
    cohort = regression.cohort
    clusters = outcome.cohort.clusters if clusters is None else clusters
    if clusters is not None and cohort.owner is not None:
        clusters = clusters[cohort.owner]
    if clusters is not None and not outcome.cohort.n_shared_clusters:
        clusters = pd.factorize(clusters)[0]
    cohort = replace(cohort, clusters=clusters, n_shared_clusters=outcome.cohort.n_shared_clusters)
    return with_weights(AnalysisRows(regression.spec, cohort, regression.design), likelihood, [])
