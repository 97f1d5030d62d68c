"""An estimand over time, with its covariance, confidence intervals and bands.

`Curve` holds the public methods and the arithmetic of curves. It shares its intervals with
`DoseResponse` through `IntervalMethods`, and leaves printing and drawing to ``_reporting``.
"""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ._arrays import Array
from ._diagnostics.curve_warnings import sparse_data_note
from ._estimands.algebra import Contrast, Estimand
from ._estimands.arithmetic import combine_curves
from ._estimands.curve_values import CurveValues
from ._estimands.estimation import estimate_curve
from ._inference.bands import Scale
from ._inference.estimates import BandMethod
from ._messages.checks import warn
from ._messages.formatting import format_value
from ._reporting.interval_methods import IntervalMethods
from ._reporting.options import DisplayUnit, plan_colors, plan_names
from ._reporting.plots.axes import make_panels
from ._reporting.plots.curves import NullLine, curve_over_time, draw_curve
from ._reporting.plots.plotted_curve import PlottedCurve
from ._reporting.tables.intervals import curve_summary
from ._reporting.tables.summaries import Summary
from ._saving.saveable import Saveable
from ._types import Colors, PlanLabels, Seed, TimeUnit
from .exceptions import DataWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Curve", "CurveTest"]

_Self = TypeVar("_Self", bound="Curve")
# `Curve.test` warns of sparse data only if the p-value is small enough to be acted on.
_NOTABLE_PVALUE = 0.1


class CurveTest(NamedTuple):
    """The result of testing that a contrast is null at every time.

    Attributes
    ----------
    statistic : float
        The critical value at which the simultaneous band just includes no effect.
    pvalue : float

    Examples
    --------
    >>> statistic, pvalue = res.risk_difference("thiotepa").test()
    """

    statistic: float
    pvalue: float


class Curve(IntervalMethods, Saveable):
    """A risk, survival, cumulative hazard, RMST or contrast over time.

    The curve methods of `PooledLogitResults` make these. Confidence intervals are built on the
    arcsine-square-root scale for risk and survival, the log scale for ratios and cumulative
    hazards, and the linear scale otherwise. So are simultaneous bands, except that the band for
    a contrast combines the confidence limits of each plan (the method called MOVER). That keeps
    its coverage when an arm has had few events.

    Curves from one fit can be added, subtracted and divided, with their joint covariance. Any
    curve can be multiplied or shifted by a number, and so are its confidence limits.

    Examples
    --------
    >>> curve = res.risk_difference("thiotepa", times=[12, 59])
    >>> curve.summary_frame().round(2)
          estimate    se  ci_lower  ci_upper
    time
    12.0     -0.19  0.10     -0.39      0.01
    59.0     -0.19  0.12     -0.42      0.04
    >>> few, many = (res.risk_difference("thiotepa", subset=s) for s in ("size < 3", "size >= 3"))
    >>> (few - many).test().pvalue > 0.05
    True
    """

    _saved_as = "curve"
    # The estimand for its fit, or for each imputed fit. Arithmetic and the bootstrap need these.
    # They are not saved or copied.
    _estimands: list[Estimand] | None = None
    # This makes a NumPy number on the left of an operator defer to the curve's own method.
    __array_ufunc__ = None

    def __init__(self) -> None:
        raise TypeError("Curves come from the results' methods, such as risk().")

    @staticmethod
    def _from_values(values: CurveValues, estimands: list[Estimand] | None) -> Curve:
        curve = Curve._from_state(values=values)
        curve._estimands = estimands
        return curve

    def _rescaled(self: _Self, factor: object, shift: object) -> _Self:
        """Return ``factor * self + shift``, which needs no new estimation."""
        if not isinstance(factor, numbers.Real) or not isinstance(shift, numbers.Real):
            raise TypeError(
                "A curve can be multiplied only by a number. It can be added to, subtracted from "
                "or divided by a number or another curve."
            )
        if not factor or not np.isfinite(float(factor) + float(shift)):
            raise ValueError(
                "A curve can be multiplied only by a finite number other than 0, and shifted only "
                "by a finite number."
            )
        estimates = self._values.estimates.rescaled(float(factor), float(shift))
        values = replace(self._values, estimates=estimates)
        curve = self._from_state(**self._state() | {"values": values})
        curve._estimands = self._estimands
        return curve

    def _combined(self, contrast: Contrast, other: Curve) -> Curve:
        """Estimate the sum, difference or ratio of two curves, from the fit that they share."""
        combinations = combine_curves(
            contrast,
            (self._estimands, self._values.estimates),
            (other._estimands, other._values.estimates),
        )
        if self._values.has_default_times and other._values.has_default_times:
            times = None
        elif np.array_equal(self.times, other.times):
            times = self.times
        else:
            raise ValueError("The curves are at different times. Give both the same times=.")
        estimands = [combination.inner for combination in combinations]
        combined = self._from_values(estimate_curve(estimands, times), estimands)
        return combined._rescaled(combinations[0].factor, combinations[0].shift)

    def __add__(self, other: Curve | float) -> Curve:
        if isinstance(other, Curve):
            return self._combined("sum", other)
        return self._rescaled(1, other)

    def __sub__(self, other: Curve | float) -> Curve:
        if isinstance(other, Curve):
            return self._combined("difference", other)
        return -self.__rsub__(other)

    def __truediv__(self, other: Curve | float) -> Curve:
        if isinstance(other, Curve):
            return self._combined("ratio", other)
        # What is not a number is passed on, to be refused.
        factor = 1 / float(other) if isinstance(other, numbers.Real) else other
        return self._rescaled(factor, 0)

    def __mul__(self: _Self, factor: float) -> _Self:
        return self._rescaled(factor, 0)

    def __neg__(self: _Self) -> _Self:
        return self._rescaled(-1, 0)

    def __rsub__(self: _Self, shift: float) -> _Self:
        return self._rescaled(-1, shift)

    def __rtruediv__(self, _: object) -> Curve:
        raise TypeError(
            "A number cannot be divided by a curve. To invert a ratio, swap its plans. For a "
            "number needed to treat, use risk_table(nnt=True)."
        )

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def times(self) -> Array:
        """The times, in the units of the follow-up."""
        return self._values.times[self._values.curve_rows]

    @property
    def estimate(self) -> Array:
        """The estimate at each time."""
        return self._as_requested.estimate

    @property
    def bse(self) -> Array:
        """The standard error at each time, on the estimate's own scale."""
        return self._as_requested.se

    @property
    def supported_times(self) -> Array:
        """The `times` at which each plan rests on enough data to trust Wald confidence limits.

        They begin once each plan's strata have had five events. They end before the first event
        that happens with fewer than ten people at risk. A contrast's default band and test allow
        for the few events at earlier times, though less well for a ratio.
        """
        start, stop = self._values.metadata.supported_span
        return self.times[(self.times >= start) & (self.times < stop)]

    def cov(self) -> Array:
        """Return the covariance of the estimates, as times x times.

        Examples
        --------
        >>> res.risk(times=[12, 24, 36]).cov().shape
        (3, 3)
        """
        return self._covariance()

    def conf_int(self, alpha: float = 0.05, scale: Scale | None = None) -> Array:
        """Return pointwise confidence intervals, as times x (lower, upper).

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
        return self._as_requested.interval(alpha, scale)

    def critical_value(
        self, alpha: float = 0.05, method: BandMethod = "supt", *, seed: Seed | None = None
    ) -> float:
        """Return the multiple of the standard error that makes a simultaneous band.

        The arguments are those of `conf_band`.

        Examples
        --------
        >>> round(res.risk_difference("thiotepa").critical_value(), 1)
        2.7
        """
        return self._ascending.critical_value(alpha, method, seed)

    def conf_band(
        self,
        alpha: float = 0.05,
        method: BandMethod = "supt",
        scale: Scale | None = None,
        seed: Seed | None = None,
    ) -> Array:
        """Return a confidence band that holds at all the times at once, as times x (lower, upper).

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
        return self._band(alpha, method, scale, seed)

    def test(self, *, seed: Seed | None = None) -> CurveTest:
        """Test that a contrast is null at every time; it rejects when the default band does.

        A ratio's null is 1, and that of any other combination of curves 0. It warns if a small
        p-value comes from a time with few people left at risk.

        Examples
        --------
        >>> res.risk_difference("thiotepa").test().pvalue > 0.05
        True
        """
        statistic, pvalue, row = self._ascending.test(seed)
        if row is not None and pvalue < _NOTABLE_PVALUE:
            self._warn_if_sparse(np.unique(self.times)[row])
        return CurveTest(statistic, pvalue)

    def _warn_if_sparse(self, time: float) -> None:
        """Warn if the time that decided a test has too few events, or too few people at risk."""
        # A test that is built from the plans' own risks (MOVER) allows for few events.
        earliest = time if self._ascending.plan_risks is None else np.inf
        caution = sparse_data_note(self._values.metadata.supported_span, earliest, time)
        if caution:
            warn(f"This p-value comes from time {format_value(time)}. {caution}", DataWarning)

    def _frame(
        self, rows: Array, *, alpha: float, band: bool, scale: Scale | None, pvalues: bool
    ) -> pd.DataFrame:
        """Tabulate some rows of the estimates. `BootstrapCurve` adds columns to this."""
        return self._interval_frame(
            rows, index_name="time", alpha=alpha, band=band, scale=scale, pvalues=pvalues
        )

    def summary_frame(
        self,
        alpha: float = 0.05,
        band: bool = False,
        *,
        scale: Scale | None = None,
        pvalues: bool = False,
    ) -> pd.DataFrame:
        """Return the curve as a table indexed by time.

        The columns are ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, and with `band`
        the sup-t ``band_lower`` and ``band_upper``. With `pvalues`, a contrast has a ``pvalue``
        for each time on its own, which is below `alpha` where the interval excludes the null.

        Examples
        --------
        >>> res.risk(times=[12, 24]).summary_frame(band=True).shape
        (2, 6)
        """
        rows = self._values.curve_rows
        return self._frame(rows, alpha=alpha, band=band, scale=scale, pvalues=pvalues)

    def summary(
        self,
        alpha: float = 0.05,
        band: bool = False,
        *,
        scale: Scale | None = None,
        pvalues: bool = False,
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
        rows = self._values.summary_rows
        frame = self._frame(rows, alpha=alpha, band=band, scale=scale, pvalues=pvalues)
        return curve_summary(
            frame,
            self._values,
            self._ascending,
            alpha=alpha,
            critical_value=self.critical_value(alpha) if band else None,
            scale=scale,
            pvalues=pvalues,
        )

    def _plotted(self, label: str, alpha: float, band: bool, shade: bool) -> PlottedCurve:
        curve = curve_over_time(self._values, self._ascending, label)
        return curve.with_limits(self._ascending, alpha=alpha, band=band, shade=shade)

    def plot(
        self,
        ax: Axes | None = None,
        twister: bool = False,
        *,
        alpha: float = 0.05,
        band: bool = True,
        labels: PlanLabels = None,
        colors: Colors = None,
        percent: bool = False,
        shade: bool = True,
        time_unit: TimeUnit = None,
    ) -> Figure:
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
            Shade the sup-t band, or if False only the pointwise intervals. A contrast's band has
            its pointwise intervals, which tables report, in a darker shade inside it.
        labels : dict or list, optional
            A name for each level of a column, as a dict; or for each plan, as a list.
        colors, percent, shade, time_unit
            As in `PooledLogitResults.plot_risk`.

        Returns
        -------
        Figure

        Examples
        --------
        >>> curve = res.risk_difference("thiotepa")
        >>> figure = curve.plot(twister=True, labels={0: "placebo", 1: "thiotepa"})
        """
        estimand = self._values.labels
        value_label = self._values.name
        plans = plan_names(labels, estimand.plans, estimand.levels)
        unit = DisplayUnit.from_argument(time_unit, self._values.metadata.time_name)
        curve_colors = plan_colors(colors, [value_label], None)

        factor = 100.0 if percent else 1.0
        is_duration = estimand.measure == "rmst" and estimand.contrast != "ratio"
        if is_duration and time_unit is not None:
            factor = 1 / unit.length
            value_label += f" ({unit.name.lower()})"
        null = NullLine.of_contrast(
            self._ascending,
            estimand,
            plans=plans,
            factor=factor,
            is_supported=np.isin(np.unique(self.times), self.supported_times),
        )
        if percent:
            has_log_axis = null is not None and null.logarithmic
            if estimand.measure not in ("risk", "survival") or has_log_axis:
                raise ValueError(
                    f"percent= is for risks and their differences, not for: {value_label}."
                )
            value_label += " (percentage points)" if estimand.contrast == "difference" else " (%)"

        curve = self._plotted(estimand.plans_text(plans), alpha, band, shade)
        if estimand.contrast is not None:
            curve = curve.with_inner_intervals(self._ascending, alpha)
        figure, (axis,) = make_panels(ax, 1)
        draw_curve(
            axis,
            curve.in_display_units(unit, factor),
            time_label=unit.name,
            value_label=value_label,
            colors=curve_colors,
            null=null,
            twister=twister,
        )
        return figure
