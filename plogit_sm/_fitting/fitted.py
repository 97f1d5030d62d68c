"""An analysis at its maximum: the coefficients, and their covariance when it is first needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.messages import announce, suggestion
from .._engine.arrays import Array
from .._engine.layout import Layout
from .._engine.likelihood import Likelihood, Point
from .._engine.newton import Fit, newton
from .._inference.covariance import ModelBased, Sandwich, unit_vectors
from .._inference.scores import Scores
from .._inference.separation import equally_good
from .._partitions.likelihood import TotalLikelihood
from .._progress import working
from .._terms.specification import Specification
from .analysis import Analysis, Remains, Weighted, with_weights
from .checks import fit_findings
from .prepared import Prepared
from .report import Report, Variance

# Without the data, the whole covariance is kept up to this size, and beyond it the covariates'.
_MAX_KEPT = 2_000
_MAX_DENSE = 10_000
_MAX_CELLS = 1_000_000_000
# On a cluster, the whole covariance is found at once if rows x coefficients^2 is below this.
_QUICK_COVARIANCE = 1e11
_NO_TIME_ERRORS = (
    "The time terms have no standard errors here, since the Dask cluster had closed. To keep them, "
    "ask for bse, or save, while it runs."
)


@dataclass(frozen=True)
class Kept:
    """Every variance, the leading coefficients' covariance, and a separated fit's other maxima."""

    variances: Array
    leading: Array
    equally_good: list[Array]


@dataclass
class Fitted:
    """``diverging`` marks the ``params`` that have no finite estimate."""

    analysis: Analysis | Remains
    params: Array
    diverging: Array
    variance: Variance
    report: Report
    use_t: bool
    kept: Kept | None = None

    @classmethod
    def at(
        cls, fit: Fit, analysis: Analysis, variance: Variance, report: Report, use_t: bool
    ) -> "Fitted":
        params = analysis.layout.params(fit.point.theta)
        fitted = cls(analysis, params, fit.diverging, variance, report, use_t)
        fitted.fit, fitted.theta = fit, fit.point.theta
        return fitted

    def outlive_cluster(self) -> None:
        """Make the passes that summary() and save() need, since a cluster may close."""
        analysis = self.analysis.require("A fit")
        if analysis.parts.can_vanish:
            size = len(self.params)
            if size <= _MAX_KEPT and analysis.census.n_rows * size**2 <= _QUICK_COVARIANCE:
                self._n_leading = size
            _ = self._leading_cov, self.equally_good

    def without_data(self) -> "Fitted":
        analysis = self.analysis.require("remove_data()")
        size = len(self.params)
        remains = analysis.without_data()
        notes = self.report.notes + remains.notes[len(analysis.notes) :]
        if not analysis.parts.has_vanished:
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
            variance=replace(self.variance, clusters=None),
            kept=Kept(variances, leading, list(map(self.layout.params, self.equally_good))),
        )

    def weight_models(self) -> Iterator[tuple[str, "Fitted"]]:
        """Yield each model for a weight as a fit in its own right."""
        whole = self.analysis.require("weight_models")
        for kind, model in enumerate(whole.weight_models):
            for number, fit in enumerate(whole.weighted.fits[kind]):
                likelihood = fit.likelihood
                assert isinstance(likelihood, TotalLikelihood)
                parts = whole.parts.map(
                    _of_weight_model, likelihood.parts, kind, number, self.variance.clusters
                )
                analysis = Analysis(parts, model.specs[number], [], [])
                analysis.weighted = Weighted(parts, likelihood, [])
                variance = Variance.read(analysis, "cluster", None)
                report = Report.of(analysis, fit, "newton", [])
                yield model.names[number], self.at(fit, analysis, variance, report, self.use_t)

    @cached_property
    def natural(self) -> "Fitted":
        """The same fit without treatment weights, in which people keep their own treatment."""
        whole = self.analysis.require("A curve")
        analysis = whole.derived([model for model in whole.weight_models if not model.treatment])
        fit = newton(analysis.likelihood)
        report = Report.of(analysis, fit, "newton", announce(fit_findings(self.spec, fit)))
        return self.at(fit, analysis, self.variance, report, self.use_t)

    @property
    def spec(self) -> Specification:
        return self.analysis.spec

    @property
    def layout(self) -> Layout:
        return self.analysis.layout

    @property
    def df(self) -> float | None:
        return self.variance.n_units - 1 if self.use_t else None

    @property
    def aic(self) -> float:
        return -2 * self.report.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        return -2 * self.report.llf + float(np.log(round(self.report.people))) * len(self.params)

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.spec.names(self.layout.labels))

    def positions(self, columns: Any) -> Array:
        wanted = np.atleast_1d(columns)
        if wanted.dtype.kind in "iub":
            return np.arange(len(self.params))[wanted]
        positions = self.names.get_indexer(pd.Index(wanted))
        for name in wanted[positions < 0].tolist():
            raise ValueError(f"There is no coefficient {name!r}.{suggestion(name, self.names)}")
        return positions

    @cached_property
    def theta(self) -> Array:
        return self.layout.theta(self.params)

    @cached_property
    def fit(self) -> Fit:
        likelihood, report = self.analysis.require("The likelihood").likelihood, self.report
        point = likelihood.evaluate(self.theta)
        return Fit(likelihood, point, report.outcome, report.iterations, self.diverging)

    @cached_property
    def equally_good(self) -> list[Array]:
        if self.kept is not None:
            return [self.layout.theta(params) for params in self.kept.equally_good]
        return equally_good(self.fit) if self.diverging.any() else []

    @cached_property
    def sandwich(self) -> Sandwich:
        analysis = self.analysis.require("The sandwich")
        point = self.fit.point
        reduced = self.variance.cov_type == "bias_reduced"
        scores = analysis.parts.map(
            _scores, self.theta, self.variance.clusters, point if reduced else None
        )
        return Sandwich(
            scores,
            point,
            weight_points=[fit.point for fits in analysis.weighted.fits for fit in fits],
            n_rows=analysis.census.n_rows,
            factor=self.variance.factor,
            bias_reduced=reduced,
        )

    @cached_property
    def _covariance(self) -> Sandwich | ModelBased:
        return ModelBased(self.fit) if self.variance.cov_type == "nonrobust" else self.sandwich

    @cached_property
    def n_covariates(self) -> int:
        return int((self.layout.labels.stratum < 0).sum())

    @cached_property
    def _n_leading(self) -> int:
        """How many coefficients most output needs: the covariates, and a small smooth model."""
        if self.kept is not None:
            return len(self.kept.leading)
        size = len(self.params)
        few = not self.spec.time.disjoint and size <= self.n_covariates + 200
        return size if few else self.n_covariates

    @cached_property
    def _leading_cov(self) -> Array:
        if self.kept is not None:
            return self.kept.leading
        return self._computed_cov(unit_vectors(len(self.params), np.arange(self._n_leading)))

    @working("Estimating errors")
    def _computed_cov(self, contrasts: Array) -> Array:
        if not contrasts.shape[1]:
            return np.zeros((0, 0))
        return self._covariance.cov(self.layout.internal_gradient(contrasts))

    def contrast_cov(self, contrasts: Array) -> Array:
        """Return the covariance of the columns' combinations of the coefficients."""
        if contrasts[self._n_leading :].any():
            self.analysis.require("The covariance of so many time terms")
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
        if self.kept is not None:
            return self.kept.variances
        if self._n_leading == len(self.params):
            return self.leading_variances(len(self.params))
        return np.where(self.diverging, np.nan, self._covariance.variances())

    def leading_variances(self, count: int) -> Array:
        if self.kept is not None or count > self._n_leading:
            return self.variances[:count]
        return np.where(self.diverging[:count], np.nan, np.diag(self._leading_cov)[:count])


def _scores(
    prepared: Prepared, theta: Array, clusters: Array | None, point: Point | None
) -> Scores:
    return Scores(prepared.likelihood.at(theta), prepared.weights, prepared.units(clusters), point)


def _of_weight_model(
    outcome: Prepared, likelihood: Likelihood, kind: int, number: int, clusters: Array | None
) -> Prepared:
    """Give a weight's regression the outcome's clusters, and its likelihood."""
    regression = outcome.weight_rows[kind].regressions[number]
    cohort = regression.cohort
    clusters = outcome.cohort.clusters if clusters is None else clusters
    if clusters is not None and cohort.owner is not None:
        clusters = clusters[cohort.owner]
    if clusters is not None and not outcome.cohort.spanning:
        clusters = pd.factorize(clusters)[0]
    cohort = replace(cohort, clusters=clusters, spanning=outcome.cohort.spanning)
    return with_weights(Prepared(regression.spec, cohort, regression.design), likelihood, [])


def identity(purpose: str, layout: Layout) -> Array:
    check_dense(purpose, len(layout.order))
    return np.eye(len(layout.order))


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
