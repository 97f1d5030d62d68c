"""The public methods that every kind of results has: estimands, their tables and their plots.

Each method reads its arguments, and hands the work to `_estimands`, whose docstring follows a call
from here to its curve.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._estimands import doses
from ._estimands.algebra import CombinedEstimand, Contrast, Estimand, Measure
from ._estimands.arithmetic import same_fit
from ._estimands.bootstrap import Replicator, Resampling, run_replicates
from ._estimands.estimation import estimate_curve
from ._estimands.followers import at_risk_counter
from ._estimands.plans import NOT_GIVEN, distinct_plan_names, several_plans, two_plans
from ._estimands.quantiles import estimate_quantiles, read_probabilities
from ._estimands.questions import Question, pose_question
from ._estimands.risk_table import find_reference
from ._estimators.interface import Estimator
from ._fitting.analysis import Analysis
from ._formulas.model_spec import ModelSpec
from ._messages.arguments import check_alpha, check_option
from ._messages.formatting import format_value
from ._reporting.options import DisplayUnit, plan_colors, plan_names
from ._reporting.plots.risk_panels import RiskPanel, plot_risk_panels
from ._reporting.tables.journal import risk_table_parts, subgroup_table_parts
from ._types import Colors, Data, Duration, Plan, PlanLabels, Seed, Subset, Times, TimeUnit
from .bootstrap_curve import BootstrapCurve
from .curve import Curve
from .dose_response import DoseResponse
from .tables import JournalTable, Subgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class EstimandMethods(ABC):
    """The base of every results class, which supplies only its `_estimators`."""

    @property
    @abstractmethod
    def _estimators(self) -> list[Estimator]:
        """One estimator; or one for each imputed data set, whose estimates are pooled."""

    @property
    def _analyses(self) -> list[Analysis]:
        return [estimator.fitted.analysis.require_data("A curve") for estimator in self._estimators]

    def _questions(
        self,
        measure: Measure,
        plans: list[Plan],
        *,
        subset: Subset,
        data: Data | None,
        cause: Hashable,
    ) -> list[Question]:
        """Put the same question to each estimator."""
        return [
            pose_question(estimator, measure, plans, subset=subset, data=data, cause=cause)
            for estimator in self._estimators
        ]

    def _curve(
        self,
        measure: Measure,
        plan: Plan,
        *,
        times: Times,
        subset: Subset,
        data: Data | None,
        cause: Hashable,
    ) -> Curve:
        """Estimate a measure under one plan."""
        questions = self._questions(measure, [plan], subset=subset, data=data, cause=cause)
        estimands = _under_plan(questions, 0)
        return Curve._from_values(estimate_curve(estimands, times), estimands)

    def _contrast(
        self,
        measure: Measure,
        contrast: Contrast,
        *,
        plan: Plan | str,
        reference: Plan | Hashable,
        times: Times,
        subset: Subset,
        data: Data | None,
        cause: Hashable,
    ) -> Curve:
        """Estimate the difference or the ratio of a measure under two plans."""
        plans, levels = two_plans(self._analyses, plan, reference)
        questions = self._questions(measure, plans, subset=subset, data=data, cause=cause)
        estimands: list[Estimand] = [
            CombinedEstimand(contrast, *question.estimands) for question in questions
        ]
        return Curve._from_values(estimate_curve(estimands, times, levels), estimands)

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
        return self._curve("risk", plan, times=times, subset=subset, data=data, cause=cause)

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
        return self._curve("survival", plan, times=times, subset=subset, data=data, cause=cause)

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
        return self._curve(
            "cumulative_hazard", plan, times=times, subset=subset, data=data, cause=cause
        )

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
        return self._curve("rmst", plan, times=times, subset=subset, data=data, cause=cause)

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
        return self._contrast(
            "risk",
            "difference",
            plan=plan,
            reference=reference,
            times=times,
            subset=subset,
            data=data,
            cause=cause,
        )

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
        return self._contrast(
            "risk",
            "ratio",
            plan=plan,
            reference=reference,
            times=times,
            subset=subset,
            data=data,
            cause=cause,
        )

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
        return self._contrast(
            "rmst",
            "difference",
            plan=plan,
            reference=reference,
            times=times,
            subset=subset,
            data=data,
            cause=cause,
        )

    def quantile(
        self,
        plan: Plan | str | Sequence[Plan] = None,
        q: ArrayLike = 0.5,
        *,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the first time at which the risk reaches `q`; by default, the median.

        The limits are the times at which the risk's pointwise limits do, as Brookmeyer and
        Crowley's are. A time that follow-up does not reach is NaN, and the ``note`` says so.

        Parameters
        ----------
        plan : dict, str or list of dict, optional
            A plan; or a column or several plans, which add ``plan`` to the index.
        q : float or array_like
            Shares between 0 and 1.
        subset, data, cause
            As in `risk`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``ci_lower``, ``ci_upper`` and ``note``, indexed by ``q``.

        Examples
        --------
        >>> res.quantile({"thiotepa": 0})
             estimate  ci_lower  ci_upper note
        q
        0.5      16.0       6.0      29.0
        """
        check_alpha(alpha)
        probabilities = read_probabilities(q)
        plans, levels = several_plans(self._analyses, plan)
        questions = self._questions("risk", plans, subset=subset, data=data, cause=cause)
        frames = [
            estimate_quantiles(_under_plan(questions, position), probabilities, alpha)
            for position in range(len(plans))
        ]
        gave_single_plan = plans[0] is plan
        if gave_single_plan:
            return frames[0]
        return pd.concat(frames, keys=levels or distinct_plan_names(plans), names=["plan"])

    def dose_response(
        self,
        column: str,
        values: ArrayLike | None = None,
        *,
        time: Duration,
        plan: Plan = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
    ) -> DoseResponse:
        """Estimate the risk by one time if everyone had each value of an exposure.

        Its shape is the model's: put ``rcs(column)`` in the formula to let it bend.

        Parameters
        ----------
        column : str
            A numeric column of the model.
        values : array_like, optional
            By default 25 doses, evenly spaced over the middle 95% of people; or all, if few.
        time : float
            The time by which to give the risk.
        plan : dict, optional
            Other columns to set as well.
        subset, data, cause
            As in `risk`.

        Returns
        -------
        DoseResponse

        Examples
        --------
        >>> res.dose_response("tumours", [1, 4], time=24, plan={"thiotepa": 1}).estimate.round(2)
        array([0.35, 0.59])
        """
        analyses = self._analyses
        observed = doses.observed_dose_quantiles(analyses, column)
        if values is None:
            chosen = doses.default_doses(analyses[0], column, observed)
        else:
            chosen = doses.read_doses(column, values)
        plans = doses.dose_plans(column, chosen, other_settings=plan)
        questions = self._questions("risk", plans, subset=subset, data=data, cause=cause)
        risks, time_as_read = doses.estimate_dose_response(
            questions, column=column, doses=chosen, other_settings=plan, time=time
        )
        return DoseResponse._from_state(values=risks, time=time_as_read, seen=observed)

    def risk_table(
        self,
        plans: str | Plan | Sequence[Plan],
        times: Times = None,
        reference: Plan | Hashable = NOT_GIVEN,
        *,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
        nnt: bool = False,
        e_value: bool = False,
        pvalues: bool = False,
        alpha: float = 0.05,
        limits: Literal["wald", "mover"] = "wald",
        labels: PlanLabels = None,
        time_unit: TimeUnit = None,
        decimals: int | None = None,
    ) -> JournalTable:
        """Make a Table 2: each plan's people, events and risk, with its difference and ratio.

        Parameters
        ----------
        plans : str or list of dict
            A column, for a row at each of its levels; or plans.
        times : array_like, optional
            In the units of the follow-up, whatever `time_unit` is. By default, round times.
        reference : level, dict or None, optional
            What the others are compared with; by default the first. A plan that is not among
            `plans`, such as None for the natural course, is put before them.
        subset, data, cause
            As in `risk`.
        nnt : bool
            Add the number needed to treat: minus one over the difference, so that it is negative
            for harm. If the difference's limits hold 0, its own pass through infinity.
        e_value : bool
            Add the E-value of the ratio, and of its limit nearer to 1.
        pvalues : bool
            Add each contrast's pointwise p-value.
        alpha : float
            One minus the confidence level.
        limits : {"wald", "mover"}
            The contrasts' limits; see `Curve.conf_int`. "mover" is safer with few events.
        labels, time_unit
            As in `plot_risk`. They change the printed form alone.
        decimals : int, optional
            Of the percentages. By default 1, or more for rare events.

        Returns
        -------
        JournalTable
            Its ``summary_frame()`` is indexed by time and plan. It has ``people``, ``events``,
            ``risk``, ``difference`` and ``ratio``, the last three with ``_se``, ``_lower`` and
            ``_upper``. The counts are of those whose data follow the plan, without weights. A trial
            also has ``person_trials``, their ``person_time``, and ``distinct_events``, which counts
            an event once however many person-trials it ends.

        Examples
        --------
        >>> table = res.risk_table("thiotepa", times=[12, 24])
        >>> table.summary_frame().loc[24, ["people", "events", "risk", "difference"]].round(2)
              people  events  risk  difference
        plan
        0       48.0    25.0  0.57        0.00
        1       38.0    16.0  0.43       -0.13
        """
        chosen, levels = several_plans(self._analyses, plans)
        reference_position = find_reference(chosen, levels, reference)
        if reference_position is None:
            # The reference is one more plan, so the rows are no longer just a column's levels.
            chosen = [reference, *chosen]
            levels = None
            reference_position = 0
        questions = self._questions("risk", chosen, subset=subset, data=data, cause=cause)
        parts = risk_table_parts(
            questions,
            levels,
            reference_position,
            times,
            alpha=alpha,
            limits=limits,
            nnt=nnt,
            e_value=e_value,
            pvalues=pvalues,
            labels=labels,
            time_unit=time_unit,
            decimals=decimals,
        )
        return JournalTable._from_state(**parts)

    def subgroups(
        self,
        treatment: Plan | str,
        by: str | Sequence[str],
        time: Duration,
        *,
        reference: Plan | Hashable = NOT_GIVEN,
        scale: Literal["difference", "ratio"] = "difference",
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable = None,
        alpha: float = 0.05,
        limits: Literal["wald", "mover"] = "wald",
        labels: PlanLabels = None,
        time_unit: TimeUnit = None,
        decimals: int | None = None,
    ) -> Subgroups:
        """Estimate an effect within subgroups, and test whether it differs between them.

        It warns if the model gives a column no way to modify the treatment's hazard ratio.

        Parameters
        ----------
        treatment, reference
            What to compare, as `plan` and `reference` in `risk_difference`.
        by : str or list of str
            Baseline columns, or conditions such as ``"age >= 65"``. Each is taken on its own.
        time : float
            The time by which to compare the risks.
        scale : {"difference", "ratio"}
            The contrast, and so the scale on which heterogeneity is tested.
        subset, data, cause, alpha, limits, labels, time_unit, decimals
            As in `risk_table`.

        Returns
        -------
        Subgroups
            A table, with ``heterogeneity`` and a forest ``plot()``.

        Examples
        --------
        >>> res.subgroups("thiotepa", by="tumours > 1", time=24).heterogeneity.round(2)
                     statistic  df  pvalue
        by
        tumours > 1       0.01   1    0.94
        """
        plans, levels = two_plans(self._analyses, treatment, reference)
        questions = self._questions("risk", plans, subset=subset, data=data, cause=cause)
        parts = subgroup_table_parts(
            questions,
            levels,
            by,
            time,
            scale,
            alpha=alpha,
            limits=limits,
            labels=labels,
            time_unit=time_unit,
            decimals=decimals,
        )
        return Subgroups._from_state(**parts)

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
            Show on standard error how many replicates are done, whatever `show_progress` says.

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
        if len(self._estimators) > 1:
            raise ValueError("Bootstrap the curve of each imputed data set's fit, and pool those.")
        (estimator,) = self._estimators
        fitted = estimator.fitted
        remedy = "The default sandwich standard errors need no resampling, and suit large data."
        analysis_rows = fitted.analysis.require_in_memory("The bootstrap", remedy)
        estimand = _estimand_behind(curve, estimator)
        if not isinstance(reps, int | np.integer) or reps < 2:
            raise ValueError(f"reps={reps!r} must be a whole number, 2 or more.")
        # Workers need a plain number, even if the user gave a generator.
        integer_seed = int(np.random.default_rng(seed).integers(2**63))
        replicator = Replicator(
            resampler=estimator.resampler(estimand.queries),
            estimand=estimand,
            times=curve._values.times,
            units=analysis_rows.units(fitted.cov_options.clusters),
            kind=kind,
            seed=integer_seed,
        )
        replicates = run_replicates(replicator, reps, n_jobs, progress)
        description = f"{kind} bootstrap of {fitted.cov_options.unit_name}"
        return BootstrapCurve._from_replicates(curve, replicates, description)

    def plot_risk(
        self,
        plans: str | Plan | Sequence[Plan] = None,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        times: Times = None,
        subset: Subset = None,
        data: Data | None = None,
        cause: Hashable | Sequence[Hashable] = None,
        alpha: float = 0.05,
        band: bool = True,
        at_risk: bool = True,
        labels: PlanLabels = None,
        colors: Colors = None,
        percent: bool = False,
        survival: bool = False,
        shade: bool = True,
        time_unit: TimeUnit = None,
    ) -> Figure:
        """Plot risk curves with their bands, and the numbers at risk beneath.

        Parameters
        ----------
        plans : str, dict or list of dict, optional
            A column, for a curve at each of its levels; or one or more plans. By default,
            the natural course, or a trial's arms.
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
            Show the unadjusted numbers at risk among those whose data follow each plan. They
            follow the axis's ticks. Plans on a continuous column have none.
        labels : dict or list, optional
            A name for each level of a column, as a dict; or for each plan, as a list.
        colors : str, dict or list, optional
            One colour for all, such as ``"black"`` for greyscale; or one for each level or plan.
            By default, any colour cycle that you have set, or else a colour-blind-safe one.
        percent : bool
            Show risks in percent.
        survival : bool
            Draw survival free of every event, in place of risk.
        shade : bool
            If False, draw the curves alone.
        time_unit : tuple, optional
            A name for a unit of time and its length in the data's, such as ``("Years", 365.25)``.

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = res.plot_risk("thiotepa", labels={0: "Placebo", 1: "Thiotepa"})
        """
        spec = self._analyses[0].spec
        chosen, levels = several_plans(self._analyses, plans)
        level_labels = None if levels is None else [format_value(level) for level in levels]
        names = plan_names(labels, distinct_plan_names(chosen), level_labels)
        display_unit = DisplayUnit.from_argument(time_unit, spec.follow_up)
        colors_of_plans = plan_colors(colors, names, level_labels)
        measure: Measure = "survival" if survival else "risk"

        panels = []
        for panel_cause in _causes_to_plot(spec, cause, survival):
            questions = self._questions(
                measure, chosen, subset=subset, data=data, cause=panel_cause
            )
            curves = []
            for position, name in enumerate(names):
                values = estimate_curve(_under_plan(questions, position), times)
                curves.append(Curve._from_values(values, None)._plotted(name, alpha, band, shade))
            panels.append(RiskPanel(questions[0].estimands[0].cause_label, curves))
        # The numbers at risk are the same for every cause, so the last cause's questions serve.
        count_at_risk = at_risk_counter(questions, display_unit.length) if at_risk else None
        return plot_risk_panels(
            ax,
            panels,
            time_unit=display_unit,
            colors=colors_of_plans,
            count_at_risk=count_at_risk,
            is_trial=self._analyses[0].protocol is not None,
            percent=percent,
            survival=survival,
        )


def _under_plan(questions: list[Question], position: int) -> list[Estimand]:
    """Return each fit's estimand under one of the plans."""
    return [question.estimands[position] for question in questions]


def _estimand_behind(curve: object, estimator: Estimator) -> Estimand:
    """Return a curve's estimand, or refuse the curve if this estimator did not make it."""
    if isinstance(curve, Curve) and curve._estimands is not None and len(curve._estimands) == 1:
        (estimand,) = curve._estimands
        if same_fit(estimand.estimator, estimator):
            return estimand
    raise ValueError(
        "bootstrap takes a curve that these results made, not one from other results or "
        'from a file; as in res.bootstrap(res.risk_difference("treat")).'
    )


def _causes_to_plot(
    spec: ModelSpec, cause: Hashable | Sequence[Hashable], survival: bool
) -> Sequence[Hashable]:
    """Return the cause of each panel. None stands for any event."""
    if isinstance(cause, list | tuple):
        if not cause:
            raise ValueError("cause is an empty list. Name a cause, or leave the argument out.")
        return list(cause)
    if cause is None and not survival and spec.causes:
        return spec.causes
    return [cause]
