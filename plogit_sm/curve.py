"""An estimand over time, with its covariance, intervals and bands."""

import numbers
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ._arrays import Array
from ._diagnostics.curve_warnings import sparse_data_note
from ._estimands.algebra import Contrast
from ._estimands.arithmetic import combine_curves
from ._estimands.curve_values import CurveValues
from ._estimands.estimation import FittedEstimand, estimate_curve
from ._inference.bands import Scale
from ._inference.estimates import BandMethod, Estimates
from ._messages.checks import warn
from ._messages.formatting import format_count, format_value
from ._reporting.options import DisplayUnit, plan_colors, plan_names
from ._reporting.plots.axes import PlottedCurve, make_panels
from ._reporting.plots.curves import NullLine, draw_curve
from ._reporting.tables.intervals import (
    MOVER,
    limits_frame,
    limits_note,
    limits_table,
    limits_trace,
)
from ._reporting.tables.summaries import Summary
from ._saving.saveable import Saveable
from ._types import Colors, PlanLabels, Seed, TimeUnit
from .exceptions import DataWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Curve", "CurveTest"]

_Self = TypeVar("_Self", bound="Curve")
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

    Curves from one fit can be added, subtracted and divided, with their joint covariance. Any
    curve can be multiplied or shifted by a number, and its limits go with it.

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

    _values: CurveValues
    _saved_as = "curve"
    # The estimand with its fit, or with each imputed one, for arithmetic and the bootstrap.
    _origins: list[FittedEstimand] | None = None
    # NumPy's numbers then leave arithmetic to us.
    __array_ufunc__ = None

    def __init__(self) -> None:
        raise TypeError("Curves come from the results' methods, such as risk().")

    @staticmethod
    def _from_values(values: CurveValues, origins: list[FittedEstimand] | None) -> "Curve":
        curve = Curve._from_state(values=values)
        curve._origins = origins
        return curve

    def _rescaled(self: _Self, factor: object, shift: object) -> _Self:
        if not isinstance(factor, numbers.Real) or not isinstance(shift, numbers.Real):
            raise TypeError(
                "A curve can be multiplied only by a number. It can be added to, subtracted from "
                "or divided by a number or another curve."
            )
        if not factor or not np.isfinite(float(factor) + float(shift)):
            raise ValueError("A curve's multiple must be finite and not 0, and its shift finite.")
        estimates = self._values.estimates.rescaled(float(factor), float(shift))
        values = replace(self._values, estimates=estimates)
        curve = self._from_state(**self._state() | {"values": values})
        curve._origins = self._origins
        return curve

    def _combined(self, contrast: Contrast, other: "Curve") -> "Curve":
        whole = self._values.has_default_times and other._values.has_default_times
        origins, *scaling = combine_curves(
            contrast, *((c._origins, c._values.estimates) for c in (self, other))
        )
        if not whole and not np.array_equal(self.times, other.times):
            raise ValueError("The curves are at different times. Give both the same times=.")
        return self._from_values(
            estimate_curve(origins, None if whole else self.times), origins
        )._rescaled(*scaling)

    def __add__(self, other: "Curve | float") -> "Curve":
        return (
            self._combined("sum", other) if isinstance(other, Curve) else self._rescaled(1, other)
        )

    def __sub__(self, other: "Curve | float") -> "Curve":
        if isinstance(other, Curve):
            return self._combined("difference", other)
        return -self.__rsub__(other)

    def __truediv__(self, other: "Curve | float") -> "Curve":
        if isinstance(other, Curve):
            return self._combined("ratio", other)
        return self._rescaled(1 / float(other) if isinstance(other, numbers.Real) else other, 0)

    def __mul__(self: _Self, factor: float) -> _Self:
        return self._rescaled(factor, 0)

    def __neg__(self: _Self) -> _Self:
        return self._rescaled(-1, 0)

    def __rsub__(self: _Self, shift: float) -> _Self:
        return self._rescaled(-1, shift)

    def __rtruediv__(self, _: object) -> "Curve":
        raise TypeError(
            "A number cannot be divided by a curve. Swap a ratio's plans; or, for a number needed "
            "to treat, use risk_table(nnt=True)."
        )

    __radd__, __rmul__ = __add__, __mul__

    @cached_property
    def _shown(self) -> Estimates:
        return self._values.estimates.take(self._values.curve_rows)

    @cached_property
    def _distinct(self) -> Estimates:
        """The estimates that a band covers: in order of time, and each once."""
        return self._values.estimates.take(np.unique(self._values.curve_rows))

    @property
    def times(self) -> Array:
        """The times, in the units of the follow-up."""
        return self._values.times[self._values.curve_rows]

    @property
    def estimate(self) -> Array:
        """The estimate at each time."""
        return self._shown.estimate

    @property
    def bse(self) -> Array:
        """The standard error at each time, on the estimate's own scale."""
        return self._shown.se

    @property
    def supported_times(self) -> Array:
        """The `times` at which each plan rests on enough data for Wald limits to be trusted.

        They begin once each plan's strata have had five events, and end before an event with
        under ten people still followed. A contrast's default band and test allow for few events
        before them, though less well for a ratio.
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
        return self._shown.factor**2 * self._shown.cov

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
        return self._shown.interval(alpha, scale)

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
        return self._distinct.critical_value(alpha, method, seed)

    def conf_band(
        self,
        alpha: float = 0.05,
        method: BandMethod = "supt",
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
        return self._shown.band(alpha, self.critical_value(alpha, method, seed=seed), scale)

    def test(self, *, seed: Seed | None = None) -> CurveTest:
        """Test that a contrast is null at every time; it rejects when the default band does.

        A ratio's null is 1, and that of any other combination of curves 0. It warns if a small
        p-value comes from a time with few people left at risk.

        Examples
        --------
        >>> res.risk_difference("thiotepa").test().pvalue > 0.05
        True
        """
        statistic, pvalue, row = self._distinct.test(seed)
        if row is not None and pvalue < _NOTABLE:
            peak = np.unique(self.times)[row]
            earliest = peak if self._distinct.plan_risks is None else np.inf
            if doubt := sparse_data_note(self._values.metadata.supported_span, earliest, peak):
                warn(f"This p-value comes from time {format_value(peak)}. {doubt}", DataWarning)
        return CurveTest(statistic, pvalue)

    def _frame(
        self, rows: Array, alpha: float, band: bool, scale: Scale | None, pvalues: bool
    ) -> pd.DataFrame:
        critical = self.critical_value(alpha) if band else None
        index = pd.Index(self._values.times[rows], name="time")
        return limits_frame(
            self._values.estimates.take(rows), index, alpha, critical, scale, pvalues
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
        return self._frame(self._values.curve_rows, alpha, band, scale, pvalues)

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
        values, basis = self._values, self._values.metadata
        frame = self._frame(values.summary_rows, alpha, band, scale, pvalues)
        notes = [limits_note(self._distinct, alpha, scale)]
        if pvalues:
            notes.append(
                f"P: against {float(self._distinct.reported(self._distinct.null_value or 0)):.6g}."
            )
        mover_band = values.estimates.plan_risks is not None and scale in (None, "mover")
        if band:
            over, critical = (
                format_count(len(values.curve_rows), "time"),
                self.critical_value(alpha),
            )
            notes.append(
                f"Band: {100 * (1 - alpha):g}% sup-t over {over}, critical value "
                f"{critical:.2f}{f', {MOVER}' * mover_band}."
            )
        times = values.times[values.curve_rows if band else values.summary_rows]
        earliest = np.inf if scale == "mover" else times.min()
        remedy = "see supported_times"
        if mover_band and scale is None:
            earliest = values.times[values.summary_rows].min()
            remedy = 'bands and scale="mover" allow for few events'
        if doubt := sparse_data_note(basis.supported_span, earliest, times.max(), remedy):
            notes.append(doubt)
        title = f"{values.name}: {values.labels.plans_text()}"
        table = limits_table(title, frame.rename_axis(basis.time_name))
        return Summary([table], notes + basis.footnotes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _plotted(self, label: str, alpha: float, band: bool, shade: bool) -> PlottedCurve:
        values, estimates, times = self._values, self._distinct, np.unique(self.times)
        wording, origin = values.labels, None
        style = "line" if wording.measure == "rmst" else "step"
        if not values.has_default_times and len(times) <= _FEW_TIMES:
            style = "points"
        if values.has_default_times and wording.contrast != "ratio" and wording.title is None:
            start = wording.measure == "survival" and wording.contrast is None
            origin = float(estimates.reported(float(start)))
        trace = PlottedCurve(label, times, estimates.estimate, style=style, origin=origin)
        return limits_trace(trace, estimates, alpha, band, shade)

    def _null(self, plans: list[str], factor: float) -> NullLine | None:
        wording, estimates = self._values.labels, self._distinct
        if estimates.null_value is None or wording.contrast == "sum":
            return None
        benefit = wording.measure == "survival" or (wording.measure == "rmst" and not wording.cause)
        sides = plans[:: -1 if benefit == (estimates.factor > 0) else 1]
        return NullLine(
            float(estimates.reported(estimates.null_value)) * factor,
            sides if wording.title is None and estimates.null_value in (0, 1) else None,
            estimates.kind == "ratio" and estimates.factor > 0 and not estimates.shift,
            np.isin(np.unique(self.times), self.supported_times)
            if estimates.kind == "ratio"
            else None,
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        twister: bool = False,
        *,
        alpha: float = 0.05,
        band: bool = True,
        labels: PlanLabels = None,
        colors: Colors = None,
        percent: bool = False,
        shade: bool = True,
        time_unit: TimeUnit = None,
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
        values, wording, name = self._values, self._values.labels, self._values.name
        plans = plan_names(labels, wording.plans, wording.levels)
        clock, chosen = (
            DisplayUnit.from_argument(time_unit, values.metadata.time_name),
            plan_colors(colors, [name], None),
        )
        factor = 100 if percent else 1.0
        if wording.measure == "rmst" and wording.contrast != "ratio" and time_unit is not None:
            factor, name = 1 / clock.length, f"{name} ({clock.name.lower()})"
        null = self._null(plans, factor)
        if percent:
            if wording.measure not in ("risk", "survival") or (null and null.logarithmic):
                raise ValueError(f"percent= is for risks and their differences, not for: {name}.")
            name += " (percentage points)" if wording.contrast == "difference" else " (%)"
        trace = self._plotted(wording.plans_text(plans), alpha, band, shade).in_display_units(
            clock, factor
        )
        figure, (axis,) = make_panels(ax, 1)
        draw_curve(axis, trace, (clock.name, name), chosen, null, twister)
        return figure
