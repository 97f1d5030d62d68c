"""Estimates with their covariance, and the confidence intervals, bands and tests that follow.

See "Confidence intervals and bands" in docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from .._messages.arguments import check_alpha, check_option
from .._types import Seed
from . import bands
from .bands import Scale
from .mover import PlanRisks

# share      a risk or a survival, between 0 and 1
# hazard     a cumulative hazard
# duration   a restricted mean survival time, or time lost
# linear     a difference, or anything else that may have either sign
# ratio      a ratio of two positive things
# quotient   a ratio whose denominator may be zero or negative
EstimateKind = Literal["share", "hazard", "duration", "linear", "ratio", "quotient"]
BandMethod = Literal["supt", "bonferroni"]

# The scales on which each kind's Wald limits can be built. The default comes first.
_SCALES: dict[EstimateKind, tuple[Scale, ...]] = {
    "share": ("arcsine", "linear", "log"),
    "hazard": ("log", "linear"),
    "duration": ("linear", "log"),
    "linear": ("linear",),
    "ratio": ("log", "linear"),
    "quotient": ("linear",),
}
# Relative differences in a covariance that are smaller than this are rounding error.
_ROUNDING = 1e-12


class SupTTest(NamedTuple):
    """The test that all values are null. ``position`` is that of the most significant value."""

    statistic: float
    pvalue: float
    position: int | None


class EqualityTest(NamedTuple):
    """Wald's test that all values are equal. The statistic is chi-squared."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True)
class Estimates:
    """Estimates of one kind along an axis, such as time or dose, with their covariance.

    Attributes
    ----------
    kind : EstimateKind
        What is estimated. It decides the scales of the limits, and the null value.
    value : (values,)
    cov : (values, values)
    df : (values,) or None
        Student's degrees of freedom for each value, or None for the normal distribution.
    plan_risks : PlanRisks or None
        The risks of which a contrast is made. With them its band is MOVER's, and otherwise Wald's.
    factor, shift : float
        Limits are built for ``value``, and everything is then reported as
        ``factor * value + shift``. So a curve in per cent keeps the limits of a risk.
    """

    kind: EstimateKind
    value: Array
    cov: Array
    df: Array | None
    plan_risks: PlanRisks | None = None
    factor: float = 1.0
    shift: float = 0.0

    def take(self, rows: Array) -> "Estimates":
        """Return the values at these positions."""
        if np.array_equal(rows, np.arange(len(self.value))):
            return self
        return replace(
            self,
            value=self.value[rows],
            cov=self.cov[np.ix_(rows, rows)],
            df=None if self.df is None else self.df[rows],
            plan_risks=None if self.plan_risks is None else self.plan_risks.take(rows),
        )

    def rescaled(self, factor: float, shift: float) -> "Estimates":
        return replace(self, factor=factor * self.factor, shift=factor * self.shift + shift)

    def reported(self, values: Array | float) -> Array:
        """Convert numbers in the units of ``value`` to those that are reported."""
        return np.asarray(self.factor * values + self.shift)

    @property
    def estimate(self) -> Array:
        return self.reported(self.value)

    @property
    def se(self) -> Array:
        """The standard errors of ``estimate``."""
        return abs(self.factor) * self._value_se

    @cached_property
    def _value_se(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @property
    def _has_variance(self) -> Array:
        return self._value_se > 0

    @property
    def scales(self) -> tuple[Scale, ...]:
        """The scales that limits may be built on. The first is the default for an interval."""
        wald_scales = _SCALES[self.kind]
        return wald_scales if self.plan_risks is None else (*wald_scales, "mover")

    def _checked_scale(self, scale: Scale | None) -> Scale:
        if scale is None:
            return self.scales[0]
        check_option("scale", scale, self.scales)
        return scale

    @property
    def _band_scale(self) -> Scale:
        """The default scale for a band."""
        return self.scales[0] if self.plan_risks is None else "mover"

    @property
    def null_value(self) -> float | None:
        """The ``value`` that means no effect, or None if it is not plain which does."""
        if self.kind == "linear":
            return -self.shift / self.factor
        # A multiple of a ratio, or of the ratio minus 1, is still null where the ratio is 1.
        if self.kind == "ratio" and self.shift in (0, -self.factor):
            return 1.0
        return None

    # Intervals and bands. Each is (values, 2): the lower and the upper limit.

    def interval(self, alpha: float, scale: Scale | None = None) -> Array:
        """Return the pointwise confidence intervals."""
        check_alpha(alpha)
        if self.df is None:
            return self._limits(bands.pointwise_critical_value(alpha, None), scale)
        return self._limits(-special.stdtrit(self.df, alpha / 2), scale)

    def band(self, alpha: float, critical: float, scale: Scale | None = None) -> Array:
        """Return the band at a ``critical`` value, widened to hold the pointwise intervals."""
        band = self._limits(critical, self._band_scale if scale is None else scale)
        interval = self.interval(alpha, scale)
        lower = np.minimum(band[:, 0], interval[:, 0])
        upper = np.maximum(band[:, 1], interval[:, 1])
        return np.column_stack([lower, upper])

    def _limits(self, critical: Array | float, scale: Scale | None) -> Array:
        scale = self._checked_scale(scale)
        if scale == "mover":
            limits = self._mover_limits(critical)
        else:
            limits = np.array(bands.wald_limits(self.value, self._value_se, critical, scale))
        # A negative factor turns the upper limit into the lower.
        return self.reported(limits.T if self.factor > 0 else limits[::-1].T)

    def _mover_limits(self, critical: Array | float) -> Array:
        assert self.plan_risks is not None
        lower_margin, upper_margin = self.plan_risks.margins(critical)
        margins = np.where(np.isnan(self._value_se), np.nan, [-lower_margin, upper_margin])
        with np.errstate(over="ignore", invalid="ignore"):
            return self.value * np.exp(margins) if self.kind == "ratio" else self.value + margins

    # A band's critical value

    def critical_value(
        self, alpha: float, method: BandMethod = "supt", seed: Seed | None = None
    ) -> float:
        """Return the critical value of a band that covers all the values at once."""
        check_option("method", method, ("supt", "bonferroni"))
        check_alpha(alpha)
        if method == "bonferroni":
            n_values = max(self._has_variance.sum(), 1)
            return bands.pointwise_critical_value(alpha / n_values, self.band_df)
        n_distinct = len(self._distinct_rows)
        if n_distinct <= 1:
            return bands.pointwise_critical_value(alpha, self.band_df)
        return bands.supt_critical_value(self._maxima(seed), n_distinct, alpha, self.band_df)

    @cached_property
    def band_df(self) -> float | None:
        """The harmonic mean of ``df``, since Student's quantiles are nearly linear in 1 / df."""
        if self.df is None:
            return None
        df = self.df[self._has_variance] if self._has_variance.any() else self.df
        return float(1 / np.mean(1 / df)) if np.ptp(df) else float(df[0])

    @cached_property
    def _distinct_rows(self) -> Array:
        """The values that have a variance, less those perfectly correlated with the one before."""
        se = self._value_se
        rows = self._has_variance.nonzero()[0]
        earlier = rows[:-1]
        later = rows[1:]
        is_repeat = self.cov[later, earlier] >= (1 - _ROUNDING) * se[later] * se[earlier]
        return np.delete(rows, is_repeat.nonzero()[0] + 1)

    def _maxima(self, seed: Seed | None) -> Array:
        """Return draws of the largest absolute t-statistic. The default seed's are kept."""
        return self._default_maxima if seed is None else self._simulate_maxima(seed)

    @cached_property
    def _default_maxima(self) -> Array:
        return self._simulate_maxima(bands.DEFAULT_SEED)

    def _simulate_maxima(self, seed: Seed) -> Array:
        cov = self.cov[np.ix_(self._distinct_rows, self._distinct_rows)]
        return bands.simulate_maxima(cov, self.band_df, seed)

    # Tests

    def pvalues(self, scale: Scale | None = None) -> Array:
        """Test each value against the null, by inverting its interval."""
        return bands.two_sided_pvalue(self._statistics(scale), self.df)

    def test(self, seed: Seed | None) -> SupTTest:
        """Test all the values against the null at once, by inverting the default band."""
        statistics = self._statistics(self._band_scale)
        rows = self._has_variance.nonzero()[0]
        if not len(rows):
            return SupTTest(np.nan, np.nan, None)
        statistics = statistics[rows]
        n_distinct = len(self._distinct_rows)
        pvalues = bands.supt_pvalues(self._maxima(seed), n_distinct, statistics, self.band_df)
        # The band holds the pointwise interval, so that must exclude the null too.
        pvalues = np.maximum(pvalues, self.pvalues()[rows])
        best = np.lexsort([-statistics, pvalues])[0]
        return SupTTest(float(statistics[best]), float(pvalues[best]), int(rows[best]))

    def _statistics(self, scale: Scale | None) -> Array:
        """Return the critical value at which each value's limits just reach the null."""
        if self.null_value is None:
            raise ValueError(
                "Only a contrast, such as risk_difference(), has a null to test; a shifted ratio "
                "or a ratio of differences has none. To test a / b = r, test a - r * b."
            )
        scale = self._checked_scale(scale)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.kind == "ratio" and scale != "linear":
                gap = np.log(self.value)
                statistics = np.abs(gap * self.value / self._value_se)
            else:
                gap = self.value - self.null_value
                statistics = np.abs(gap / self._value_se)
        if self.plan_risks is not None and scale == "mover":
            # Wald's statistic stays where the null is too far out for MOVER's limits to reach.
            mover_statistics = self.plan_risks.critical_value_at(gap)
            statistics = np.where(np.isinf(mover_statistics), statistics, mover_statistics)
        return np.where(self._has_variance, statistics, np.nan)

    def homogeneity_test(self) -> EqualityTest:
        """Test that the values are equal; ratios are compared as logs.

        The statistic is d' V^- d, for the differences d between successive values and their
        covariance V. If the values have degrees of freedom, it is referred to F.

        See "Quantiles, subgroups and imputations" in docs/method.md.
        """
        n_differences = len(self.value) - 1
        if not n_differences or not self._has_variance.all():
            return EqualityTest(np.nan, n_differences, np.nan)
        value = self.value
        cov = self.cov
        if self.kind == "ratio":
            cov = cov / value / value[:, None]
            value = np.log(value)
        differences = np.diff(value)
        eigenvalues, eigenvectors = np.linalg.eigh(np.diff(np.diff(cov, axis=0), axis=1))
        # Values that the model ties together differ by rounding alone, which tests nothing.
        kept = eigenvalues > _ROUNDING * np.diag(cov).max()
        rank = int(kept.sum())
        if not rank:
            return EqualityTest(np.nan, 0, np.nan)
        statistic = float(((differences @ eigenvectors)[kept] ** 2 / eigenvalues[kept]).sum())
        if self.band_df is None:
            pvalue = special.chdtrc(rank, statistic)
        else:
            pvalue = special.fdtrc(rank, self.band_df, statistic / rank)
        return EqualityTest(statistic, rank, float(pvalue))
