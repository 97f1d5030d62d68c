"""A curve whose covariance comes from bootstrap replicates."""

from collections import Counter
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ._arrays import Array
from ._inference.bands import Scale
from ._messages.arguments import check_alpha, check_option
from ._messages.checks import warn
from ._messages.formatting import format_count
from .curve import Curve
from .exceptions import BootstrapWarning

__all__ = ["BootstrapCurve"]


class BootstrapCurve(Curve):
    """A `Curve` whose covariance comes from bootstrap replicates.

    ``PooledLogitResults.bootstrap`` makes these. `summary_frame` has two more columns,
    ``percentile_lower`` and ``percentile_upper``. A ratio's variance is taken on the log scale.

    Examples
    --------
    >>> boot = res.bootstrap(res.risk({"thiotepa": 1}, times=24), reps=50)
    >>> boot.conf_int(method="percentile").shape
    (1, 2)
    """

    _replicates: Array
    _failures: dict[str, int]
    _saved_as = "bootstrap"

    @classmethod
    def _from_replicates(
        cls, curve: Curve, outcomes: list[Array | str], description: str
    ) -> "BootstrapCurve":
        failures = dict(Counter(reason for reason in outcomes if isinstance(reason, str)))
        drawn = np.array([rows for rows in outcomes if not isinstance(rows, str)])
        reasons = "; ".join(f"{reason} ({count:,})" for reason, count in failures.items())
        if len(drawn) < 2:
            raise ValueError(f'The replicates failed: {reasons}. Try kind="fractional".')
        values, notes, replicates = curve._values, [], drawn[:, 0].copy()
        estimates = values.estimates
        if failures:
            failed = len(outcomes) - len(replicates)
            notes.append(
                f"{failed:,} of {len(outcomes):,} replicates failed, and are left out: {reasons}."
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = (
                estimates.value * np.log(replicates) if estimates.kind == "ratio" else replicates
            )
            spread = spread - spread[0]
            spread -= spread.mean(axis=0)
        lost = ~np.isfinite(spread).all(axis=0) | np.isnan(estimates.value)
        spread[:, lost] = 0
        cov = spread.T @ spread / (len(replicates) - 1)
        cov[lost], cov[:, lost] = np.nan, np.nan
        if count := (lost & np.isfinite(estimates.se)).sum():
            notes.append(
                f"Some replicates are undefined at {format_count(count, 'time')}; those have no error."
            )
        for note in notes:
            warn(note, BootstrapWarning)
        variance = f"{description}, {len(replicates):,} replicates"
        if estimates.plan_risks is not None:
            means = drawn[:, 1:] - drawn[0, 1:]
            means -= means.mean(axis=0)
            between = np.einsum("rat,rbt->abt", means, means) / (len(means) - 1)
            estimates = replace(estimates, plan_risks=replace(estimates.plan_risks, cov=between))
        basis = replace(
            values.metadata, variance_method=variance, notes=notes + values.metadata.notes
        )
        values = replace(values, estimates=replace(estimates, cov=cov), metadata=basis)
        return cls._from_state(values=values, replicates=replicates, failures=failures)

    @property
    def replicates(self) -> Array:
        """The replicates that succeeded, as replicates x times."""
        return self._values.estimates.reported(self._replicates[:, self._values.curve_rows])

    @property
    def failures(self) -> dict[str, int]:
        """How many replicates failed, by reason."""
        return dict(self._failures)

    @property
    def n_failed(self) -> int:
        """How many replicates failed."""
        return sum(self._failures.values())

    def _percentiles(self, alpha: float, rows: Array) -> Array:
        check_alpha(alpha)
        with np.errstate(invalid="ignore"):
            replicates = self._values.estimates.reported(self._replicates[:, rows])
            return np.quantile(replicates, [alpha / 2, 1 - alpha / 2], axis=0).T

    def conf_int(
        self,
        alpha: float = 0.05,
        scale: Scale | None = None,
        *,
        method: Literal["wald", "percentile"] = "wald",
    ) -> Array:
        """Return pointwise Wald or percentile limits, as times x (lower, upper).

        Examples
        --------
        >>> res.bootstrap(res.risk(times=12), reps=20).conf_int(method="percentile").shape
        (1, 2)
        """
        check_option("method", method, ("wald", "percentile"))
        if method == "wald":
            return super().conf_int(alpha, scale)
        return self._percentiles(alpha, self._values.curve_rows)

    def _frame(
        self, rows: Array, alpha: float, band: bool, scale: Scale | None, pvalues: bool
    ) -> pd.DataFrame:
        lower, upper = self._percentiles(alpha, rows).T
        frame = super()._frame(rows, alpha, band, scale, pvalues)
        return frame.assign(percentile_lower=lower, percentile_upper=upper)
