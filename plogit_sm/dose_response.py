"""The risk by one time, against the value that an exposure is set to."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._arrays import Array
from ._diagnostics.curve_warnings import sparse_data_note
from ._estimands.curve_values import CurveValues
from ._messages.formatting import format_count
from ._reporting.options import DisplayUnit, plan_colors
from ._reporting.plots.axes import PlottedCurve, make_panels
from ._reporting.plots.curves import draw_doses
from ._reporting.tables.intervals import limits_frame, limits_note, limits_table, limits_trace
from ._reporting.tables.summaries import Summary
from ._saving.saveable import Saveable
from ._types import Colors, TimeUnit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["DoseResponse"]

_FEW_DOSES = 3


class DoseResponse(Saveable):
    """The risk by one time if everyone had each of some doses, from ``dose_response()``.

    Examples
    --------
    >>> res.dose_response("tumours", values=[1, 4], time=24).summary_frame().round(2)
             estimate    se  ci_lower  ci_upper
    tumours
    1.0          0.41  0.07      0.28      0.55
    4.0          0.69  0.08      0.53      0.84
    """

    # The doses stand in the place of its times, and the column's name is the last of its plans.
    _values: CurveValues
    _time: float
    _seen: Array
    _saved_as = "doses"

    def __init__(self) -> None:
        raise TypeError("This comes from the results' dose_response().")

    @property
    def values(self) -> Array:
        """The doses, in ascending order."""
        return self._values.times.copy()

    @property
    def estimate(self) -> Array:
        """The risk at each dose."""
        return self._values.estimates.estimate

    @property
    def bse(self) -> Array:
        """The standard error at each dose."""
        return self._values.estimates.se

    def cov(self) -> Array:
        """Return the covariance of the risks, as doses x doses.

        Examples
        --------
        >>> res.dose_response("size", values=[1, 2, 3], time=24).cov().shape
        (3, 3)
        """
        return self._values.estimates.cov.copy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return pointwise limits, as doses x (lower, upper).

        Examples
        --------
        >>> res.dose_response("size", values=[1, 2, 3], time=24).conf_int().shape
        (3, 2)
        """
        return self._values.estimates.interval(alpha)

    def conf_band(self, alpha: float = 0.05) -> Array:
        """Return sup-t limits that hold at all the doses at once, as doses x (lower, upper).

        Examples
        --------
        >>> res.dose_response("size", values=[1, 2, 3], time=24).conf_band().shape
        (3, 2)
        """
        estimates = self._values.estimates
        return estimates.band(alpha, estimates.critical_value(alpha))

    def summary_frame(self, alpha: float = 0.05, band: bool = False) -> pd.DataFrame:
        """Return a table indexed by dose, with the columns of `Curve.summary_frame`.

        Examples
        --------
        >>> res.dose_response("size", time=24).summary_frame(band=True).shape
        (7, 6)
        """
        estimates, index = self._values.estimates, pd.Index(self.values, name=self._column)
        critical = estimates.critical_value(alpha) if band else None
        return limits_frame(estimates, index, alpha, critical, None)

    def summary(self, alpha: float = 0.05, band: bool = False) -> Summary:
        """Return `summary_frame` for printing, with notes.

        Examples
        --------
        >>> print(res.dose_response("size", time=24).summary())
        Risk by 24 months at each size
        ...
        """
        values, basis = self._values, self._values.metadata
        notes = [limits_note(values.estimates, alpha, None)]
        if band:
            notes.append(
                f"Band: {100 * (1 - alpha):g}% sup-t over {format_count(len(self.values), 'dose')}."
            )
        notes += filter(
            None, [sparse_data_note(basis.supported_span, self._time, self._time, None)]
        )
        title = f"{values.name} by {DisplayUnit(basis.time_name).describe_time(self._time)} at each {self._column}"
        title += "".join(f", with {plan}" for plan in values.labels.plans[:-1])
        frame = self.summary_frame(alpha, band).rename(index=lambda dose: float(f"{dose:.6g}"))
        return Summary([limits_table(title, frame)], notes + basis.footnotes)

    @property
    def _column(self) -> str:
        return self._values.labels.plans[-1]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        band: bool = True,
        label: str | None = None,
        colors: Colors = None,
        percent: bool = False,
        shade: bool = True,
        time_unit: TimeUnit = None,
    ) -> "Figure":
        """Plot the risk against the dose, over a rug of the doses in the data.

        The arguments are those of `Curve.plot`, with one `label` for the legend.

        Examples
        --------
        >>> figure = res.dose_response("tumours", time=24).plot(percent=True)
        """
        values, doses = self._values, self.values
        clock = DisplayUnit.from_argument(time_unit, values.metadata.time_name)
        name = ", ".join(values.labels.plans[:-1]) if label is None else label
        style = "points" if len(doses) <= _FEW_DOSES else "line"
        trace = PlottedCurve(name, doses, self.estimate, style=style)
        trace = limits_trace(trace, values.estimates, alpha, band, shade)
        risk = f"{values.name} by {clock.describe_time(self._time)}" + " (%)" * percent
        chosen = plan_colors(colors, [self._column], None)
        figure, (axis,) = make_panels(ax, 1)
        trace = trace.in_display_units(DisplayUnit(""), 100 if percent else 1)
        draw_doses(axis, trace, (self._column, risk), chosen, np.unique(self._seen))
        return figure
