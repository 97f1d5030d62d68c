"""A curve whose covariance comes from bootstrap replicates."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ._arrays import Array
from ._inference.bands import Scale
from ._inference.estimates import Estimates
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

    # Those that succeeded, before any rescaling of the curve: (replicates, times).
    _replicates: Array
    _failures: dict[str, int]
    _saved_as = "bootstrap"

    @classmethod
    def _from_replicates(
        cls, curve: Curve, outcomes: list[Array | str], description: str
    ) -> BootstrapCurve:
        """Return ``curve`` with the covariance of its bootstrap replicates.

        Each of the ``outcomes`` is the reason why a replicate failed, or else an array of the shape
        (1 + plans, times). That has the estimand, and then any plans' means that its band needs.
        """
        failures = dict(Counter(outcome for outcome in outcomes if isinstance(outcome, str)))
        successes = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
        reasons = "; ".join(f"{reason} ({count:,})" for reason, count in failures.items())
        if len(successes) < 2:
            raise ValueError(
                f"Fewer than two replicates succeeded. The reasons were: {reasons}. "
                'Try kind="fractional".'
            )
        replicates = successes[:, 0].copy()

        original = curve._values.estimates
        estimates = replace(original, cov=_replicate_covariance(replicates, original))
        if original.plan_risks is not None:
            plan_risks = replace(original.plan_risks, cov=_plan_covariance(successes[:, 1:]))
            estimates = replace(estimates, plan_risks=plan_risks)

        notes = []
        if failures:
            n_failed = sum(failures.values())
            notes.append(
                f"{n_failed:,} of {len(outcomes):,} replicates failed, and are left out: {reasons}."
            )
        n_undefined = (np.isnan(estimates.se) & np.isfinite(original.se)).sum()
        if n_undefined:
            times = format_count(n_undefined, "time")
            notes.append(
                f"Some replicates are undefined at {times}, so the standard error there is missing."
            )
        for note in notes:
            warn(note, BootstrapWarning)

        metadata = replace(
            curve._values.metadata,
            variance_method=f"{description}, {len(replicates):,} replicates",
            notes=notes + curve._values.metadata.notes,
        )
        values = replace(curve._values, estimates=estimates, metadata=metadata)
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
        """Return pointwise Wald or percentile intervals, as times x (lower, upper).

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
        self, rows: Array, *, alpha: float, band: bool, scale: Scale | None, pvalues: bool
    ) -> pd.DataFrame:
        lower, upper = self._percentiles(alpha, rows).T
        frame = super()._frame(rows, alpha=alpha, band=band, scale=scale, pvalues=pvalues)
        return frame.assign(percentile_lower=lower, percentile_upper=upper)


def _replicate_covariance(replicates: Array, original: Estimates) -> Array:
    """Return the sample covariance of the replicates, with NaN where any of them is undefined.

    A ratio r is far from normal, so its covariance is taken on the log scale and brought back by
    the delta method: cov(r_s, r_t) = r_s r_t cov(log r_s, log r_t).
    See "The bootstrap" in docs/method.md.

    Parameters
    ----------
    replicates : (replicates, times)
    original : Estimates
        The estimates from the data themselves.

    Returns
    -------
    (times, times)
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if original.kind == "ratio":
            replicates = original.value * np.log(replicates)
        deviations = _deviations(replicates)
    undefined = ~np.isfinite(deviations).all(axis=0) | np.isnan(original.value)
    deviations[:, undefined] = 0
    cov = deviations.T @ deviations / (len(replicates) - 1)
    cov[undefined] = np.nan
    cov[:, undefined] = np.nan
    return cov


def _plan_covariance(means: Array) -> Array:
    """Turn the plans' means (replicates, plans, times) into covariances (plans, plans, times)."""
    deviations = _deviations(means)
    return np.einsum("rat,rbt->abt", deviations, deviations) / (len(means) - 1)


def _deviations(replicates: Array) -> Array:
    """Centre the replicates. Subtracting the first one first keeps a constant's variance at 0."""
    deviations = replicates - replicates[0]
    deviations -= deviations.mean(axis=0)
    return deviations
