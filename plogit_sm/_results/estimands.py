"""The g-computation methods of the results object."""

from typing import Any, Literal

import numpy as np

from .._design.messages import check_option
from .._design.targets import (
    Plan,
)
from .._inference import bootstrap
from .._inference.analysis import WarmStart
from .._inference.gcomputation import Estimand
from ..bootstrap_curve import BootstrapCurve
from ..curve import Curve
from .questions import NOT_GIVEN, Plans, Questions


class Estimands(Questions):
    def risk(
        self,
        plan: Plan = None,
        *,
        times: Any = None,
        subset: Any = None,
        data: Any = None,
        cause: Any = None,
    ) -> Curve:
        """Estimate the marginal risk over time under a plan, by g-computation.

        Parameters
        ----------
        plan : dict, optional
            The value that each column is set to, such as ``{"treat": 1}``. A value may be
            a function of the data frame, which is applied to each person's first row and may be
            called again to check it. By default, the natural course.
        times : array_like, optional
            By default, each time at which the curve can step, and the end, up to the last
            time that every stratum involved has someone at risk; thinned to 500.
        subset : str, callable or array_like, optional
            Average over these people only: an expression, a boolean mask or index labels.
        data : DataFrame, optional
            Average over this independent sample instead of the fitted people. If it has
            the fit's columns for weights or clusters, they are used.
        cause : object, optional
            For `PooledMNLogit`, the cause whose cumulative incidence to give. By default,
            any cause.

        Returns
        -------
        Curve

        Examples
        --------
        >>> res.risk({"thiotepa": 1}, times=[12, 24]).estimate.round(3)
        array([0.304, 0.434])
        >>> rule = res.risk({"thiotepa": lambda d: d["tumours"] > 1}, subset="size < 3")
        """
        return self._curve(Estimand("risk"), Plans([plan]), times, subset, data, cause)

    def survival(
        self,
        plan: Plan = None,
        *,
        times: Any = None,
        subset: Any = None,
        data: Any = None,
        cause: None = None,
    ) -> Curve:
        """Estimate the probability of being free of every event. The arguments are `risk`'s.

        Examples
        --------
        >>> res.survival({"thiotepa": 1}, times=12).estimate.round(3)
        array([0.696])
        """
        return self._curve(Estimand("survival"), Plans([plan]), times, subset, data, cause)

    def cumulative_hazard(
        self,
        plan: Plan = None,
        *,
        times: Any = None,
        subset: Any = None,
        data: Any = None,
        cause: Any = None,
    ) -> Curve:
        """Estimate minus the log of one minus `risk`, whose arguments it takes.

        With a `cause` this is the cumulative subdistribution hazard.

        Examples
        --------
        >>> res.cumulative_hazard({"thiotepa": 1}, times=12).estimate.round(3)
        array([0.363])
        """
        return self._curve(Estimand("cumulative_hazard"), Plans([plan]), times, subset, data, cause)

    def rmst(
        self,
        plan: Plan = None,
        *,
        times: Any = None,
        subset: Any = None,
        data: Any = None,
        cause: Any = None,
    ) -> Curve:
        """Estimate the restricted mean survival time. The arguments are `risk`'s.

        With a `cause` this is the restricted mean time lost to that cause: the area under
        its cumulative incidence.

        Examples
        --------
        >>> res.rmst({"thiotepa": 1}, times=59).estimate.round(1)
        array([34.7])
        """
        return self._curve(Estimand("rmst"), Plans([plan]), times, subset, data, cause)

    def risk_difference(
        self,
        plan: Plan | str,
        reference: Any = NOT_GIVEN,
        *,
        times: Any = None,
        subset: Any = None,
        data: Any = None,
        cause: Any = None,
    ) -> Curve:
        """Estimate the risk under one plan, less that under another.

        Parameters
        ----------
        plan : dict, None or str
            The first plan; or the name of a column with two levels, to compare the higher
            with the lower. None is the natural course.
        reference : dict, None or level
            The second plan. With a column's name, the level to compare against, if not the
            lower one.
        times, subset, data, cause
            As in `risk`.

        Returns
        -------
        Curve

        Examples
        --------
        >>> res.risk_difference("thiotepa", times=59).estimate.round(2)
        array([-0.19])
        >>> against_natural_course = res.risk_difference({"thiotepa": 1}, None)
        """
        return self._curve(
            Estimand("risk", "difference"),
            self._two_plans(plan, reference),
            times,
            subset,
            data,
            cause,
        )

    def risk_ratio(
        self,
        plan: Plan | str,
        reference: Any = NOT_GIVEN,
        *,
        times: Any = None,
        subset: Any = None,
        data: Any = None,
        cause: Any = None,
    ) -> Curve:
        """Estimate the ratio of two plans' risks; NaN while the second is zero.

        The arguments are those of `risk_difference`.

        Examples
        --------
        >>> res.risk_ratio("thiotepa", times=59).estimate.round(2)
        array([0.73])
        """
        return self._curve(
            Estimand("risk", "ratio"), self._two_plans(plan, reference), times, subset, data, cause
        )

    def rmst_difference(
        self,
        plan: Plan | str,
        reference: Any = NOT_GIVEN,
        *,
        times: Any = None,
        subset: Any = None,
        data: Any = None,
        cause: Any = None,
    ) -> Curve:
        """Estimate the difference in `rmst`. The arguments are those of `risk_difference`.

        Examples
        --------
        >>> res.rmst_difference("thiotepa", times=59).estimate.round(1)
        array([9.6])
        """
        return self._curve(
            Estimand("rmst", "difference"),
            self._two_plans(plan, reference),
            times,
            subset,
            data,
            cause,
        )

    def bootstrap(
        self,
        curve: Curve,
        reps: int = 1000,
        *,
        kind: Literal["fractional", "resample"] = "fractional",
        seed: int | np.random.Generator = 0,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> BootstrapCurve:
        """Bootstrap a curve by person, or by cluster, refitting any weight models.

        Parameters
        ----------
        curve : Curve
            Any curve from these results.
        reps : int
            The number of replicates.
        kind : {"fractional", "resample"}
            Exponential random weights, or ordinary resampling with replacement.
        seed : int or numpy.random.Generator
            A seed gives the same replicates for any `n_jobs`.
        n_jobs : int, optional
            Passed to joblib, whose active backend (such as Dask) is used.
        progress : bool
            Show progress, with tqdm if it is installed.

        Returns
        -------
        BootstrapCurve
            With Wald and percentile intervals, and a count of failed replicates.

        Examples
        --------
        >>> boot = res.bootstrap(res.risk_difference("thiotepa", times=59), reps=50)
        >>> boot.replicates.shape, boot.n_failed
        ((50, 1), 0)
        """
        check_option("kind", kind, bootstrap.KINDS)
        self.model._data("The bootstrap")
        if (
            not isinstance(curve, Curve)
            or curve._origin is None
            or curve._origin[0] is not self._params
        ):
            raise ValueError(
                "bootstrap takes a curve that these results made, not one loaded from a file, as "
                'in res.bootstrap(res.risk_difference("treat")).'
            )
        if not isinstance(reps, int | np.integer) or reps < 2:
            raise ValueError(f"reps={reps!r} must be a whole number, 2 or more.")
        entropy = int(np.random.default_rng(seed).integers(2**63))
        question, analyses = curve._origin[1], {}
        for natural, own in zip(question.natural, self._fits(question), strict=True):
            problem = own.model._data("The bootstrap")
            fits = own._fit, *problem.weighted.weight_fits
            analyses[natural] = problem.analysis, list(map(WarmStart.of, fits))
        replicator = bootstrap.Replicator(
            analyses, self._sandwich.units, self.model._spec.grid, question, kind, entropy
        )
        outcomes = bootstrap.run(replicator, reps, n_jobs, progress)
        return BootstrapCurve._of(
            curve, outcomes, f"{kind} bootstrap of {self._inference.unit_name}"
        )
