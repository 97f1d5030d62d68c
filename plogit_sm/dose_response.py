"""The risk by one time, against the value that an exposure is set to."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._arrays import Array
from ._reporting.interval_methods import IntervalMethods
from ._reporting.options import DisplayUnit, plan_colors
from ._reporting.plots.axes import make_panels
from ._reporting.plots.curves import curve_over_doses, draw_dose_response
from ._reporting.tables.intervals import dose_response_summary
from ._reporting.tables.summaries import Summary
from ._saving.saveable import Saveable
from ._types import Colors, TimeUnit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["DoseResponse"]


class DoseResponse(IntervalMethods, Saveable):
    """The risk by one time if everyone had the same dose, for each of several doses.

    The results' method ``dose_response()`` makes these.

    Examples
    --------
    >>> res.dose_response("tumours", values=[1, 4], time=24).summary_frame().round(2)
             estimate    se  ci_lower  ci_upper
    tumours
    1.0          0.41  0.07      0.28      0.55
    4.0          0.69  0.08      0.53      0.84
    """

    # In ``_values``, the doses take the place of a curve's times.
    _time: float
    # Quantiles of the doses in the data, for the plot's rug.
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
        return self._as_requested.estimate

    @property
    def bse(self) -> Array:
        """The standard error at each dose."""
        return self._as_requested.se

    def cov(self) -> Array:
        """Return the covariance of the risks, as doses x doses.

        Examples
        --------
        >>> res.dose_response("size", values=[1, 2, 3], time=24).cov().shape
        (3, 3)
        """
        return self._covariance()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return pointwise confidence intervals, as doses x (lower, upper).

        Examples
        --------
        >>> res.dose_response("size", values=[1, 2, 3], time=24).conf_int().shape
        (3, 2)
        """
        return self._as_requested.interval(alpha)

    def conf_band(self, alpha: float = 0.05) -> Array:
        """Return a sup-t band that holds at all the doses at once, as doses x (lower, upper).

        Examples
        --------
        >>> res.dose_response("size", values=[1, 2, 3], time=24).conf_band().shape
        (3, 2)
        """
        return self._band(alpha)

    def summary_frame(self, alpha: float = 0.05, band: bool = False) -> pd.DataFrame:
        """Return a table indexed by dose, with the columns of `Curve.summary_frame`.

        Examples
        --------
        >>> res.dose_response("size", time=24).summary_frame(band=True).shape
        (7, 6)
        """
        rows = self._values.curve_rows
        return self._interval_frame(rows, index_name=self._column, alpha=alpha, band=band)

    def summary(self, alpha: float = 0.05, band: bool = False) -> Summary:
        """Return `summary_frame` for printing, with notes.

        Examples
        --------
        >>> print(res.dose_response("size", time=24).summary())
        Risk by 24 months at each size
        ...
        """
        return dose_response_summary(
            self.summary_frame(alpha, band),
            self._values,
            time=self._time,
            other_settings=self._other_settings,
            alpha=alpha,
            band=band,
        )

    @property
    def _column(self) -> str:
        """The name of the exposure, which is saved as the last of the labels' plans."""
        return self._values.labels.plans[-1]

    @property
    def _other_settings(self) -> list[str]:
        """What the plan sets besides the dose, if anything."""
        return self._values.labels.plans[:-1]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        band: bool = True,
        label: str | None = None,
        colors: Colors = None,
        percent: bool = False,
        shade: bool = True,
        time_unit: TimeUnit = None,
    ) -> Figure:
        """Plot the risk against the dose, over a rug of the doses in the data.

        The arguments are those of `Curve.plot`, with one `label` for the legend.

        Examples
        --------
        >>> figure = res.dose_response("tumours", time=24).plot(percent=True)
        """
        unit = DisplayUnit.from_argument(time_unit, self._values.metadata.time_name)
        if label is None:
            label = ", ".join(self._other_settings)
        curve = curve_over_doses(self.values, self.estimate, label)
        curve = curve.with_limits(self._ascending, alpha=alpha, band=band, shade=shade)
        risk_label = f"{self._values.name} by {unit.describe_time(self._time)}"
        if percent:
            curve = curve.scaled(100)
            risk_label += " (%)"
        curve_colors = plan_colors(colors, [self._column], None)
        figure, (axis,) = make_panels(ax, 1)
        draw_dose_response(
            axis,
            curve,
            dose_label=self._column,
            risk_label=risk_label,
            colors=curve_colors,
            observed_doses=np.unique(self._seen),
        )
        return figure
