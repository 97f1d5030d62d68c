"""Estimates of one kind along some axis, such as time or dose, with their limits and tests."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from .._arrays import Array
from .._messages.arguments import check_alpha, check_option
from .._types import Seed
from . import bands
from .bands import Scale
from .mover import PlanRisks

# A "quotient" divides by something that may be zero or negative; a "ratio" is of positive things.
EstimateKind = Literal["share", "hazard", "duration", "linear", "ratio", "quotient"]
BandMethod = Literal["supt", "bonferroni"]

# The default comes first.
_SCALES: dict[EstimateKind, tuple[Scale, ...]] = {
    "share": ("arcsine", "linear", "log"),
    "hazard": ("log", "linear"),
    "duration": ("linear", "log"),
    "linear": ("linear",),
    "ratio": ("log", "linear"),
    "quotient": ("linear",),
}


@dataclass(frozen=True)
class Estimates:
    """Limits are built for ``value``, then reported times ``factor``, plus ``shift``.

    ``df`` has Student's degrees of freedom for each value, or is None for the normal. ``risks``
    are what a contrast is made of; without them its band is Wald's.
    """

    kind: EstimateKind
    value: Array
    cov: Array
    df: Array | None
    plan_risks: PlanRisks | None = None
    factor: float = 1.0
    shift: float = 0.0

    def take(self, rows: Array) -> "Estimates":
        if np.array_equal(rows, np.arange(len(self.value))):
            return self
        return replace(
            self,
            value=self.value[rows],
            cov=self.cov[np.ix_(rows, rows)],
            df=None if self.df is None else self.df[rows],
            plan_risks=self.plan_risks and self.plan_risks.take(rows),
        )

    def rescaled(self, factor: float, shift: float) -> "Estimates":
        return replace(self, factor=factor * self.factor, shift=factor * self.shift + shift)

    def reported(self, values: Array | float) -> Array:
        return np.asarray(self.factor * values + self.shift)

    @property
    def estimate(self) -> Array:
        return self.reported(self.value)

    @property
    def se(self) -> Array:
        return abs(self.factor) * self._spread

    @cached_property
    def _spread(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @property
    def scales(self) -> tuple[Scale, ...]:
        return _SCALES[self.kind] if self.plan_risks is None else (*_SCALES[self.kind], "mover")

    @property
    def null_value(self) -> float | None:
        """The ``value`` that means no effect, if it is plain which does."""
        if self.kind == "linear":
            return -self.shift / self.factor
        return 1.0 if self.kind == "ratio" and self.shift in (0, -self.factor) else None

    @cached_property
    def band_df(self) -> float | None:
        """One figure for all the values. Student's quantiles are nearly linear in 1 / df."""
        if self.df is None:
            return None
        own = self.df[self._spread > 0] if (self._spread > 0).any() else self.df
        return float(1 / np.mean(1 / own)) if np.ptp(own) else float(own[0])

    def limits(self, critical: Array | float, scale: Scale | None) -> Array:
        """Return (lower, upper) for each value."""
        scale = self.scales[0] if scale is None else scale
        check_option("scale", scale, self.scales)
        if self.plan_risks is None or scale != "mover":
            pairs = np.array(bands.limits(self.value, self._spread, critical, scale))
        else:
            below, above = self.plan_risks.reach(critical)
            reach = np.where(np.isnan(self._spread), np.nan, [-below, above])
            with np.errstate(over="ignore", invalid="ignore"):
                pairs = self.value * np.exp(reach) if self.kind == "ratio" else self.value + reach
        return self.reported(pairs[:: 1 if self.factor > 0 else -1].T)

    def interval(self, alpha: float, scale: Scale | None = None) -> Array:
        check_alpha(alpha)
        if self.df is None:
            return self.limits(bands.pointwise_critical_value(alpha, None), scale)
        return self.limits(-special.stdtrit(self.df, alpha / 2), scale)

    def band(self, alpha: float, critical: float, scale: Scale | None = None) -> Array:
        """Return limits at a band's ``critical`` value, widened to hold the interval."""
        band = self.limits(critical, "mover" if scale is None and self.plan_risks else scale)
        interval = self.interval(alpha, scale)
        return np.where([True, False], np.minimum(band, interval), np.maximum(band, interval))

    @cached_property
    def _varying(self) -> Array:
        """The values that enter the maximum: those with a variance, less mere repeats."""
        se = self._spread
        rows = (se > 0).nonzero()[0]
        repeats = self.cov[rows[1:], rows[:-1]] >= (1 - 1e-12) * se[rows[1:]] * se[rows[:-1]]
        return np.delete(rows, repeats.nonzero()[0] + 1)

    def _simulate(self, seed: Seed) -> Array:
        cov = self.cov[np.ix_(self._varying, self._varying)]
        return bands.simulate_maxima(cov, self.band_df, seed)

    @cached_property
    def _default_maxima(self) -> Array:
        return self._simulate(bands.DEFAULT_SEED)

    def _maxima(self, seed: Seed | None) -> Array:
        return self._default_maxima if seed is None else self._simulate(seed)

    def critical_value(
        self, alpha: float, method: BandMethod = "supt", seed: Seed | None = None
    ) -> float:
        check_option("method", method, ("supt", "bonferroni"))
        check_alpha(alpha)
        size = len(self._varying)
        if method == "bonferroni":
            return bands.pointwise_critical_value(
                alpha / max((self._spread > 0).sum(), 1), self.band_df
            )
        if size <= 1:
            return bands.pointwise_critical_value(alpha, self.band_df)
        return bands.supt_critical_value(self._maxima(seed), size, alpha, self.band_df)

    def _statistics(self, scale: Scale | None) -> Array:
        """Return the critical value at which each value's limits just reach the null."""
        if self.null_value is None:
            raise ValueError(
                "Only a contrast, such as risk_difference(), has a null to test; a shifted ratio "
                "or a ratio of differences has none. To test a / b = r, test a - r * b."
            )
        scale = self.scales[0] if scale is None else scale
        check_option("scale", scale, self.scales)
        with np.errstate(divide="ignore", invalid="ignore"):
            logged = self.kind == "ratio" and scale != "linear"
            gap = np.log(self.value) if logged else self.value - self.null_value
            wald = np.abs(gap * (self.value if logged else 1) / self._spread)
        if self.plan_risks is not None and scale == "mover":
            distance = self.plan_risks.distance(gap)
            wald = np.where(np.isinf(distance), wald, distance)
        return np.where(self._spread > 0, wald, np.nan)

    def pvalues(self, scale: Scale | None = None) -> Array:
        return bands.two_sided_pvalue(self._statistics(scale), self.df)

    def test(self, seed: Seed | None) -> tuple[float, float, int | None]:
        """Test all the values at once. Return the statistic, its p-value, and where it is from."""
        statistics = self._statistics("mover" if self.plan_risks else None)
        rows = (self._spread > 0).nonzero()[0]
        if not len(rows):
            return np.nan, np.nan, None
        statistics, size = statistics[rows], len(self._varying)
        pvalues = bands.supt_pvalues(self._maxima(seed), size, statistics, self.band_df)
        # The band holds the pointwise interval, so that must exclude the null too.
        pvalues = np.maximum(pvalues, self.pvalues()[rows])
        best = np.lexsort([-statistics, pvalues])[0]
        return float(statistics[best]), float(pvalues[best]), int(rows[best])

    def homogeneity_test(self) -> tuple[float, int, float]:
        """Test that the values are equal; ratios, on the log scale.

        Return Wald's chi-squared, its degrees of freedom and its p-value, from F if there is a df.
        """
        size = len(self.value) - 1
        if not size or not (self._spread > 0).all():
            return np.nan, size, np.nan
        value, cov = self.value, self.cov
        if self.kind == "ratio":
            value, cov = np.log(value), cov / value / value[:, None]
        gaps, spread = np.diff(value), np.diff(np.diff(cov, axis=0), axis=1)
        # Values that the model ties together differ by rounding alone, which tests nothing.
        sizes, directions = np.linalg.eigh(spread)
        free = sizes > 1e-12 * np.diag(cov).max()
        statistic, size = float(((gaps @ directions)[free] ** 2 / sizes[free]).sum()), free.sum()
        if not size:
            return np.nan, 0, np.nan
        if self.band_df is None:
            return statistic, int(size), float(special.chdtrc(size, statistic))
        return statistic, int(size), float(special.fdtrc(size, self.band_df, statistic / size))
