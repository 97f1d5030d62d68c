"""The covariance, confidence intervals and bands that `Curve` and `DoseResponse` share.

Both are estimates along an axis: time for one, and the dose for the other. Their public methods
differ in their arguments and their documentation, and leave the work to `IntervalMethods`.

See "Confidence intervals and bands" in docs/method.md.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from .._arrays import Array
from .._estimands.curve_values import CurveValues
from .._inference.bands import Scale
from .._inference.estimates import BandMethod, Estimates
from .._types import Seed
from .tables.summaries import Summary


class IntervalMethods:
    """The base of the public classes that hold estimates at several times or doses.

    Attributes
    ----------
    _values : CurveValues
        The estimates. They may include some extra times, which only the summary shows.
    summary : callable
        The subclass's method, which also serves to print the object.
    """

    _values: CurveValues
    summary: Callable[..., Summary]

    @cached_property
    def _as_requested(self) -> Estimates:
        """The estimates in the order in which the user asked for them, with any repeats."""
        return self._values.estimates.take(self._values.curve_rows)

    @cached_property
    def _ascending(self) -> Estimates:
        """The estimates that a band covers: in ascending order of time or dose, and each once."""
        return self._values.estimates.take(np.unique(self._values.curve_rows))

    def _covariance(self) -> Array:
        estimates = self._as_requested
        return estimates.factor**2 * estimates.cov

    def _band(
        self,
        alpha: float,
        method: BandMethod = "supt",
        scale: Scale | None = None,
        seed: Seed | None = None,
    ) -> Array:
        critical_value = self._ascending.critical_value(alpha, method, seed)
        return self._as_requested.band(alpha, critical_value, scale)

    def _interval_frame(
        self,
        rows: Array,
        *,
        index_name: str,
        alpha: float,
        band: bool,
        scale: Scale | None = None,
        pvalues: bool = False,
    ) -> pd.DataFrame:
        """Tabulate some ``rows`` of the estimates. A band still covers the whole curve."""
        estimates = self._values.estimates.take(rows)
        columns = {"estimate": estimates.estimate, "se": estimates.se}
        columns["ci_lower"], columns["ci_upper"] = estimates.interval(alpha, scale).T
        if band:
            limits = estimates.band(alpha, self._ascending.critical_value(alpha), scale)
            columns["band_lower"], columns["band_upper"] = limits.T
        if pvalues:
            columns["pvalue"] = estimates.pvalues(scale)
        return pd.DataFrame(columns, pd.Index(self._values.times[rows], name=index_name))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
