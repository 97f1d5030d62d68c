"""The public methods that every kind of results has: estimands, their bootstrap and their plot."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._data.messages import check_option, text
from ._estimands.bootstrap import Replicator, Resampling, run_replicates
from ._estimands.estimator import Contrast, Estimator, Measure
from ._estimands.figures import followers_at_risk
from ._estimands.plans import NOT_GIVEN, describe_plan, level_plans, two_plans
from ._estimands.questions import ask
from ._output.canvas import panels, plan_names
from ._output.curves import draw_risks
from ._types import Data, Plan, PlanLabels, Seed, Subset, Times
from .bootstrap_curve import BootstrapCurve
from .curve import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class EstimandMethods(ABC):
    """Everything that can be asked of an `Estimator`."""

    @property
    @abstractmethod
    def _estimator(self) -> Estimator: ...

    def _curve(
        self,
        measure: Measure,
        contrast: Contrast | None,
        plans: list[Plan],
        levels: list[str] | None,
        times: Times,
        subset: Subset,
        data: Data | None,
        cause: Hashable,
    ) -> Curve:
        estimator = self._estimator
        values, estimand = ask(
            estimator, measure, contrast, plans,
            levels=levels, times=times, subset=subset, data=data, cause=cause,
        )  # fmt: skip
        curve = Curve._from_state(values=values)
        curve._origin = estimator.fitted.params, estimand
        return curve

    def _contrast(
        self,
        measure: Measure,
        contrast: Contrast,
        plan: Plan | str,
        reference: Plan | Hashable,
        *where: Any,
    ) -> Curve:
        analysis = self._estimator.fitted.analysis.require("A curve")
        return self._curve(measure, contrast, *two_plans(analysis, plan, reference), *where)

    def risk(
        self,
        plan: Plan = None,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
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
        return self._curve("risk", None, [plan], None, times, subset, data, cause)

    def survival(
        self,
        plan: Plan = None,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: None = None,
    ) -> Curve:
        """Estimate the probability of being free of every event. The arguments are `risk`'s.

        Examples
        --------
        >>> res.survival({"thiotepa": 1}, times=12).estimate.round(3)
        array([0.696])
        """
        return self._curve("survival", None, [plan], None, times, subset, data, cause)

    def cumulative_hazard(
        self,
        plan: Plan = None,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
    ) -> Curve:
        """Estimate minus the log of one minus `risk`, whose arguments it takes.

        With a `cause` this is the cumulative subdistribution hazard.

        Examples
        --------
        >>> res.cumulative_hazard({"thiotepa": 1}, times=12).estimate.round(3)
        array([0.363])
        """
        return self._curve("cumulative_hazard", None, [plan], None, times, subset, data, cause)

    def rmst(
        self,
        plan: Plan = None,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
    ) -> Curve:
        """Estimate the restricted mean survival time. The arguments are `risk`'s.

        With a `cause` this is the restricted mean time lost to that cause: the area under
        its cumulative incidence.

        Examples
        --------
        >>> res.rmst({"thiotepa": 1}, times=59).estimate.round(1)
        array([34.7])
        """
        return self._curve("rmst", None, [plan], None, times, subset, data, cause)

    def risk_difference(
        self,
        plan: Plan | str,
        reference: Plan | Hashable = NOT_GIVEN,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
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
        return self._contrast("risk", "difference", plan, reference, times, subset, data, cause)

    def risk_ratio(
        self,
        plan: Plan | str,
        reference: Plan | Hashable = NOT_GIVEN,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
    ) -> Curve:
        """Estimate the ratio of two plans' risks; NaN while the second is zero.

        The arguments are those of `risk_difference`.

        Examples
        --------
        >>> res.risk_ratio("thiotepa", times=59).estimate.round(2)
        array([0.73])
        """
        return self._contrast("risk", "ratio", plan, reference, times, subset, data, cause)

    def rmst_difference(
        self,
        plan: Plan | str,
        reference: Plan | Hashable = NOT_GIVEN,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
    ) -> Curve:
        """Estimate the difference in `rmst`. The arguments are those of `risk_difference`.

        Examples
        --------
        >>> res.rmst_difference("thiotepa", times=59).estimate.round(1)
        array([9.6])
        """
        return self._contrast("rmst", "difference", plan, reference, times, subset, data, cause)

    def bootstrap(
        self,
        curve: Curve,
        reps: int = 1000,
        *,
        kind: Resampling = "fractional",
        seed: Seed = 0,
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
        check_option("kind", kind, ("fractional", "resample"))
        fitted = self._estimator.fitted
        fitted.analysis.require("The bootstrap")
        origin = curve._origin if isinstance(curve, Curve) else None
        if origin is None or origin[0] is not fitted.params:
            raise ValueError(
                "bootstrap takes a curve that these results made, not one loaded from a file, as "
                'in res.bootstrap(res.risk_difference("treat")).'
            )
        if not isinstance(reps, int | np.integer) or reps < 2:
            raise ValueError(f"reps={reps!r} must be a whole number, 2 or more.")
        estimand, entropy = origin[1], int(np.random.default_rng(seed).integers(2**63))
        resampler = self._estimator.resampler(estimand.queries)
        replicator = Replicator(resampler, estimand, fitted.sandwich.units, kind, entropy)
        outcomes = run_replicates(replicator, reps, n_jobs, progress)
        return BootstrapCurve._of(
            curve, outcomes, f"{kind} bootstrap of {fitted.variance.unit_name}"
        )

    def plot_risk(
        self,
        plans: str | Plan | Sequence[Plan] = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable | Sequence[Hashable] = None,
        alpha: float = 0.05,
        band: bool = True,
        at_risk: bool = True,
        labels: PlanLabels = None,
    ) -> "Figure":
        """Plot risk curves with their bands, and the numbers at risk beneath.

        Parameters
        ----------
        plans : str, dict or list of dict, optional
            A column, for a curve at each of its levels; or one or more plans. By default,
            the natural course.
        ax : Axes or list of Axes, optional
            Where to draw; one for each cause.
        times, subset, data
            As in `risk`.
        cause : object or list, optional
            For `PooledMNLogit`, the causes to draw side by side. By default, all of them.
        alpha : float
            One minus the confidence level.
        band : bool
            Shade each curve's sup-t band, or if False its pointwise intervals.
        at_risk : bool
            Show the unadjusted numbers at risk among those whose data follow each plan.
        labels : dict or list, optional
            A name for each level of a column, as a dict; or for each plan, as a list.

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = res.plot_risk("thiotepa", labels={0: "Placebo", 1: "Thiotepa"})
        """
        analysis = self._estimator.fitted.analysis.require("A curve")
        chosen: list[Any]
        if isinstance(plans, str):
            chosen = level_plans(analysis, plans)
        else:
            chosen = [plans] if plans is None or isinstance(plans, Mapping) else list(plans)
        if not chosen:
            raise ValueError("Give at least one plan.")
        levels = [text(plan[plans]) for plan in chosen] if isinstance(plans, str) else None
        names = plan_names(labels, list(map(describe_plan, chosen)), levels)
        causes = list(cause) if isinstance(cause, list | tuple) else [cause]
        if cause is None and analysis.spec.causes is not None:
            causes = analysis.spec.causes
        estimated = [
            [self.risk(plan, times=times, subset=subset, data=data, cause=c) for plan in chosen]
            for c in causes
        ]
        among = None if data is not None else subset
        counts = followers_at_risk(analysis, chosen, names, among) if at_risk else None
        figure, axes = panels(ax, len(causes))
        for axis, own, label in zip(axes, estimated, causes, strict=True):
            traces = [
                curve._trace(name, alpha, band) for curve, name in zip(own, names, strict=True)
            ]
            title = None if label is None else f"{analysis.spec.status} = {text(label)}"
            quantity = "Risk" if label is None else "Cumulative incidence"
            draw_risks(axis, traces, (analysis.spec.follow_up, quantity, title), counts)
        return figure
