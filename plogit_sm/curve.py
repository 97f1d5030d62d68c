"""An estimand over time, with its covariance, intervals and bands."""

from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from ._data.messages import check_alpha, check_option, counted, text, warn
from ._engine.arrays import Array
from ._estimands.estimator import Estimand
from ._estimands.support import unsupported_text
from ._estimands.values import CurveValues
from ._inference import bands
from ._inference.bands import Scale
from ._output.canvas import Trace, panels, plan_names
from ._output.curves import draw_curve
from ._output.tables import Summary, TextTable
from ._saving.saveable import Saveable
from ._types import PlanLabels, Seed
from .exceptions import DataWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Curve", "CurveTest"]

_Method = Literal["supt", "bonferroni"]
_FEW_TIMES = 12
_NOTABLE = 0.1


class CurveTest(NamedTuple):
    """The critical value at which a contrast's band just holds no effect, and its p-value.

    Examples
    --------
    >>> statistic, pvalue = res.risk_difference("thiotepa").test()
    """

    statistic: float
    pvalue: float


class Curve(Saveable):
    """A risk, survival, cumulative hazard, RMST or contrast over time.

    The curve methods of `PooledLogitResults` make these. Intervals are built on the
    arcsine-square-root scale for risk and survival, the log scale for ratios and cumulative
    hazards, and the linear scale otherwise. So are bands, except that a contrast's is built
    from each plan's own limits, which holds when an arm has had few events.

    Examples
    --------
    >>> curve = res.risk_difference("thiotepa", times=[12, 59])
    >>> curve.summary_frame().round(2)
          estimate    se  ci_lower  ci_upper
    time
    12.0     -0.19  0.10     -0.39      0.01
    59.0     -0.19  0.12     -0.42      0.04
    """

    _values: CurveValues
    _saved_as = "curve"
    # The coefficients and the estimand behind the curve, for the bootstrap. Not saved.
    _origin: tuple[Array, Estimand] | None = None

    def __init__(self) -> None:
        raise TypeError("Curves come from the results' methods, such as risk().")

    @property
    def times(self) -> Array:
        """The times, in the units of the follow-up."""
        return self._values.times[self._values.shown]

    @property
    def estimate(self) -> Array:
        """The estimate at each time."""
        return self._values.estimate[self._values.shown]

    @property
    def bse(self) -> Array:
        """The standard error at each time, on the estimate's own scale."""
        return self._se[self._values.shown]

    @property
    def supported_times(self) -> Array:
        """The `times` at which each plan rests on enough data for Wald limits to be trusted.

        They begin once each plan's strata have had five events, and end before an event with
        under ten people still followed. A contrast's default band and test hold before them too.
        """
        start, stop = self._values.supported
        return self.times[(self.times >= start) & (self.times < stop)]

    @cached_property
    def _se(self) -> Array:
        return np.sqrt(np.diag(self._values.cov))

    def cov(self) -> Array:
        """Return the covariance of the estimates, as times x times.

        Examples
        --------
        >>> res.risk(times=[12, 24, 36]).cov().shape
        (3, 3)
        """
        return self._values.cov[np.ix_(self._values.shown, self._values.shown)]

    def _limits(self, critical: float, scale: Scale | None, rows: Array) -> Array:
        values = self._values
        scale = values.scales[0] if scale is None else scale
        check_option("scale", scale, values.scales)
        estimate, se = values.estimate[rows], self._se[rows]
        if values.risks is None or scale != "mover":
            return np.column_stack(bands.limits(estimate, se, critical, scale))
        below, above = values.risks.reach(critical, rows, values.contrast == "ratio")
        if values.measure == "rmst" and values.cause is None:
            # Time lost runs the other way.
            below, above = above, below
        reach = np.where(np.isnan(se), np.nan, [-below, above])
        with np.errstate(over="ignore"):
            return (estimate * np.exp(reach) if values.contrast == "ratio" else estimate + reach).T

    def _band(self, alpha: float, critical: float, scale: Scale | None, rows: Array) -> Array:
        if scale is not None or self._values.risks is None:
            return self._limits(critical, scale, rows)
        band = self._limits(critical, "mover", rows)
        interval = self._limits(self._pointwise(alpha), None, rows)
        return np.where([True, False], np.minimum(band, interval), np.maximum(band, interval))

    def _pointwise(self, alpha: float) -> float:
        check_alpha(alpha)
        return bands.pointwise_value(alpha, self._values.df)

    def conf_int(self, alpha: float = 0.05, scale: Scale | None = None) -> Array:
        """Return pointwise limits, as times x (lower, upper).

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        scale : {"linear", "log", "arcsine", "mover"}, optional
            The scale on which Wald limits are symmetric. For a contrast, ``"mover"`` combines
            each plan's own limits instead, and is the safer choice with few events.

        Examples
        --------
        >>> res.risk_difference("thiotepa", times=59).conf_int().round(2)
        array([[-0.42,  0.04]])
        """
        return self._limits(self._pointwise(alpha), scale, self._values.shown)

    @cached_property
    def _varying(self) -> Array:
        """The rows that enter the maximum: those with a variance, less mere repeats."""
        rows = np.unique(self._values.shown)
        rows = rows[self._se[rows] > 0]
        cov = self._values.cov
        repeats = cov[rows[1:], rows[:-1]] >= (1 - 1e-12) * self._se[rows[1:]] * self._se[rows[:-1]]
        return np.delete(rows, repeats.nonzero()[0] + 1)

    def _simulate(self, seed: Seed) -> Array:
        cov = self._values.cov[np.ix_(self._varying, self._varying)]
        return bands.simulate_maxima(cov, self._values.df, seed)

    @cached_property
    def _default_maxima(self) -> Array:
        return self._simulate(bands.DEFAULT_SEED)

    def _maxima(self, seed: Seed | None) -> Array:
        return self._default_maxima if seed is None else self._simulate(seed)

    def critical_value(
        self, alpha: float = 0.05, method: _Method = "supt", *, seed: Seed | None = None
    ) -> float:
        """Return the multiple of the standard error that makes a simultaneous band.

        The arguments are those of `conf_band`.

        Examples
        --------
        >>> round(res.risk_difference("thiotepa").critical_value(), 1)
        2.7
        """
        check_option("method", method, ("supt", "bonferroni"))
        pointwise, size = self._pointwise(alpha), len(self._varying)
        if method == "bonferroni":
            return self._pointwise(
                alpha / max((self._se[np.unique(self._values.shown)] > 0).sum(), 1)
            )
        if size <= 1:
            return pointwise
        return bands.supt_value(self._maxima(seed), size, alpha, self._values.df)

    def conf_band(
        self,
        alpha: float = 0.05,
        method: _Method = "supt",
        scale: Scale | None = None,
        seed: Seed | None = None,
    ) -> Array:
        """Return limits that hold at all the curve's times at once, as times x (lower, upper).

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"supt", "bonferroni"}
            The sup-t band allows for the correlation between times, and is the narrower.
            Times with no variance are left out of both.
        scale : {"linear", "log", "arcsine", "mover"}, optional
            As in `conf_int`. A contrast's default is ``"mover"``, widened where needed to hold
            the default interval; ``"linear"`` gives the band of Zivich et al.
        seed : int or numpy.random.Generator, optional
            For the sup-t simulation. The default is fixed, so a band is reproducible.

        Examples
        --------
        >>> res.risk_difference("thiotepa").conf_band()[-1].round(1)
        array([-0.5,  0.1])
        """
        critical = self.critical_value(alpha, method, seed=seed)
        return self._band(alpha, critical, scale, self._values.shown)

    def test(self, *, seed: Seed | None = None) -> CurveTest:
        """Test that a contrast is null at every time; it rejects when the default band does.

        It warns if a small p-value comes from a time with few people left at risk.

        Examples
        --------
        >>> res.risk_difference("thiotepa").test().pvalue > 0.05
        True
        """
        values = self._values
        if values.contrast is None:
            raise ValueError("Only a contrast, such as risk_difference(), has a null to test.")
        rows = values.shown[self.bse > 0]
        if not len(rows):
            return CurveTest(np.nan, np.nan)
        estimate = values.estimate[rows]
        distance = estimate * np.log(estimate) if values.contrast == "ratio" else estimate
        wald = statistics = np.abs(distance / self._se[rows])
        maxima, size = self._maxima(seed), len(self._varying)
        floors = np.zeros(len(rows))
        if values.risks is not None:
            statistics = values.risks.distance(rows, values.contrast == "ratio")
            statistics = np.where(np.isinf(statistics), wald, statistics)
            # The band holds the pointwise interval, so that must exclude the null too.
            floors = bands.two_sided_pvalue(wald, values.df)
        pvalues = np.maximum(bands.supt_pvalues(maxima, size, statistics, values.df), floors)
        best = np.lexsort([-statistics, pvalues])[0]
        peak = values.times[rows[best]]
        earliest = peak if values.risks is None else np.inf
        if pvalues[best] < _NOTABLE and (
            doubt := unsupported_text(values.supported, earliest, peak)
        ):
            warn(f"This p-value comes from time {text(peak)}. {doubt}", DataWarning)
        return CurveTest(float(statistics[best]), float(pvalues[best]))

    def _frame(self, rows: Array, alpha: float, band: bool, scale: Scale | None) -> pd.DataFrame:
        columns = {"estimate": self._values.estimate[rows], "se": self._se[rows]}
        limits = {"ci": self._limits(self._pointwise(alpha), scale, rows)}
        if band:
            limits["band"] = self._band(alpha, self.critical_value(alpha), scale, rows)
        for name, pairs in limits.items():
            columns[f"{name}_lower"], columns[f"{name}_upper"] = pairs.T
        return pd.DataFrame(columns, pd.Index(self._values.times[rows], name="time"))

    def summary_frame(
        self, alpha: float = 0.05, band: bool = False, *, scale: Scale | None = None
    ) -> pd.DataFrame:
        """Return the curve as a table indexed by time.

        The columns are ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, and with `band`
        the sup-t ``band_lower`` and ``band_upper``.

        Examples
        --------
        >>> res.risk(times=[12, 24]).summary_frame(band=True).shape
        (2, 6)
        """
        return self._frame(self._values.shown, alpha, band, scale)

    def summary(
        self, alpha: float = 0.05, band: bool = False, *, scale: Scale | None = None
    ) -> Summary:
        """Return a short table at round times, with notes. The arguments are `summary_frame`'s.

        Examples
        --------
        >>> print(res.risk_difference("thiotepa").summary())
        Risk difference: thiotepa = 1 against thiotepa = 0
        ...
        59          -0.1892        0.1159       -0.4165        0.0380
        ...
        """
        values = self._values
        frame = self._frame(values.listed, alpha, band, scale)
        frame.index = pd.Index(map(text, frame.index), name=values.time_name)
        frame.columns = [c.replace("ci_", "CI ").replace("_", " ") for c in frame.columns]
        frame = frame.rename(columns={"se": "std err"})
        level = f"{100 * (1 - alpha):g}%"
        student = "" if values.df is None else f", from t with {values.df:,.0f} df"
        mover = "from each plan's own limits (MOVER)"
        kind = mover if scale == "mover" else f"on the {scale or values.scales[0]} scale"
        notes = [f"CI: pointwise {level}, {kind}{student}."]
        mover_band = values.risks is not None and scale in (None, "mover")
        if band:
            over, critical = counted(len(values.shown), "time"), self.critical_value(alpha)
            how = f", {mover}" * mover_band
            notes.append(f"Band: {level} sup-t over {over}, critical value {critical:.2f}{how}.")
        times = values.times[values.shown if band else values.listed]
        earliest = np.inf if scale == "mover" else times.min()
        remedy = "see supported_times"
        if mover_band and scale is None:
            earliest = values.times[values.listed].min()
            remedy = 'bands and scale="mover" allow for few events'
        if doubt := unsupported_text(values.supported, earliest, times.max(), remedy):
            notes.append(doubt)
        notes.append(f"Standard errors: {values.variance}.")
        title = f"{values.name}: {' against '.join(values.plans)}"
        return Summary([TextTable.of_frame(title, frame)], notes + values.notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _trace(self, label: str, alpha: float, band: bool) -> Trace:
        values, rows = self._values, np.unique(self._values.shown)
        critical = self.critical_value(alpha) if band else self._pointwise(alpha)
        kind = "simultaneous band" if band else "pointwise intervals"
        style = "line" if values.measure == "rmst" else "step"
        if not values.whole and len(rows) <= _FEW_TIMES:
            style = "points"
        origin = None
        if values.whole and values.contrast != "ratio":
            origin = float(values.measure == "survival")
        limits = (
            self._band(alpha, critical, None, rows) if band else self._limits(critical, None, rows)
        )
        meaning = f"{100 * (1 - alpha):g}% {kind}"
        return Trace(
            label, values.times[rows], values.estimate[rows], limits, meaning, style, origin
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        twister: bool = False,
        *,
        alpha: float = 0.05,
        band: bool = True,
        labels: PlanLabels = None,
    ) -> "Figure":
        """Plot the curve with its band; a contrast gets a null line, and a ratio a log axis.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. A second curve on the same axes takes the next colour.
        twister : bool
            Let time run upward. A contrast then says which side favours which plan, taking
            the event to be harmful.
        alpha : float
            One minus the confidence level.
        band : bool
            Shade the sup-t band, or if False the pointwise intervals.
        labels : dict or list, optional
            A name for each level of a column, as a dict; or for each plan, as a list.

        Returns
        -------
        Figure

        Examples
        --------
        >>> curve = res.risk_difference("thiotepa")
        >>> figure = curve.plot(twister=True, labels={0: "placebo", 1: "thiotepa"})
        """
        values = self._values
        plans = plan_names(labels, values.plans, values.levels)
        trace = self._trace(" against ".join(plans), alpha, band)
        figure, (axis,) = panels(ax, 1)
        longer_is_better = values.measure == "rmst" and values.cause is None
        sides = plans[::-1] if longer_is_better else plans
        draw_curve(axis, trace, (values.time_name, values.name), values.contrast, twister, sides)
        return figure
