"""The g-computation methods of the results object."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .._curve_values import CurveValues
from .._design.expressions import caller_namespace
from .._design.messages import check_option, listing, text, warn
from .._design.targets import (
    Plan,
    Population,
    apply_plan,
    check_plan,
    describe_plan,
    fitted_population,
    level_plans,
    new_population,
)
from .._engine.arrays import Array
from .._inference import bootstrap
from .._inference.analysis import WarmStart
from .._inference.gcomputation import Answer, Estimand, Question
from .._inference.influence import Units
from .._inference.prediction import Predictor, explaining
from .._inference.times import default_times, involved, listed_times, read_times, sparse_until
from ..bootstrap_curve import BootstrapCurve
from ..curve import Curve
from ..exceptions import ExtrapolationWarning
from .core import ResultsCore


class _NotGiven:
    """None is a plan too: the natural course."""

    def __repr__(self) -> str:
        return "<not given>"


_NOT_GIVEN: Any = _NotGiven()


class Estimands(ResultsCore):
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
            a function of the data frame. By default, the natural course.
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
        return self._curve(Estimand("risk"), [plan], times, subset, data, cause)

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
        return self._curve(Estimand("survival"), [plan], times, subset, data, cause)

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
        return self._curve(Estimand("cumulative_hazard"), [plan], times, subset, data, cause)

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
        return self._curve(Estimand("rmst"), [plan], times, subset, data, cause)

    def risk_difference(
        self,
        plan: Plan | str,
        reference: Plan = _NOT_GIVEN,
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
        reference : dict or None
            The second plan.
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
        plans = self._two_plans(plan, reference)
        return self._curve(Estimand("risk", "difference"), plans, times, subset, data, cause)

    def risk_ratio(
        self,
        plan: Plan | str,
        reference: Plan = _NOT_GIVEN,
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
        plans = self._two_plans(plan, reference)
        return self._curve(Estimand("risk", "ratio"), plans, times, subset, data, cause)

    def rmst_difference(
        self,
        plan: Plan | str,
        reference: Plan = _NOT_GIVEN,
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
        plans = self._two_plans(plan, reference)
        return self._curve(Estimand("rmst", "difference"), plans, times, subset, data, cause)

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
        problem = self.model._data("The bootstrap")
        if (
            not isinstance(curve, Curve)
            or curve._origin is None
            or curve._origin[0] is not self._params
        ):
            raise ValueError(
                "bootstrap takes a curve that these results made, and that has not been saved "
                'since: res.bootstrap(res.risk_difference("treat")).'
            )
        if not isinstance(reps, int | np.integer) or reps < 2:
            raise ValueError(f"reps={reps!r} must be a whole number, 2 or more.")
        entropy = int(np.random.default_rng(seed).integers(2**63))
        warm = [WarmStart.of(fit) for fit in (self._fit, *problem.weighted.weight_fits)]
        replicator = bootstrap.Replicator(
            problem.analysis, self._sandwich.units, self.model._spec.grid, curve._origin[1],
            warm, kind, entropy,
        )  # fmt: skip
        outcomes = bootstrap.run(replicator, reps, n_jobs, progress)
        return BootstrapCurve._of(
            curve, outcomes, f"{kind} bootstrap of {self._inference.unit_name}"
        )

    def _two_plans(self, plan: Any, reference: Any) -> list[Plan]:
        if not isinstance(plan, str):
            if reference is _NOT_GIVEN:
                raise TypeError(
                    'A contrast needs two plans, such as {"treat": 1} and {"treat": 0} or None for '
                    "the natural course; or the name of a column with two levels."
                )
            return [plan, reference]
        if reference is not _NOT_GIVEN:
            raise TypeError("Give a column's name alone, or two plans. Pass times= by keyword.")
        plans = level_plans(self.model._data("A curve").study, plan)
        if len(plans) != 2:
            raise ValueError(
                f"{plan!r} has the levels {listing(p[plan] for p in plans)}, not two. Give two "
                f"plans, such as {plans[-1]} and {plans[0]}."
            )
        return [plans[1], plans[0]]

    def _population(self, plans: list[dict[str, Any]], subset: Any, data: Any) -> Population:
        study, namespace = self.model._data("A curve").study, caller_namespace(0)
        if data is None:
            return fitted_population(study, subset, namespace)
        planned = set(plans[0]).intersection(*plans[1:])
        return new_population(study.spec, data, subset, planned, namespace)

    def _answer(self, question: Question, derive: bool = True) -> Answer:
        spec = self.model._spec
        predictor = Predictor(self.model._layout, self._theta, spec.grid)
        with explaining(spec):
            return Answer(
                predictor, question, self._report.outcome in ("separated", "singular"), derive
            )

    def _curve(
        self, estimand: Estimand, given: list[Plan], times: Any, subset: Any, data: Any, cause: Any
    ) -> Curve:
        spec = self.model._spec
        estimand = replace(estimand, cause=spec.cause_number(cause, estimand.measure))
        plans = [check_plan(spec, plan) for plan in given]
        population = self._population(plans, subset, data)
        designs = [apply_plan(spec, population, plan) for plan in plans]
        arms = [involved(self.model._layout, design, population.weight) for design in designs]
        strata = list({stratum.code: stratum for arm in arms for stratum in arm}.values())
        study = self.model._data("A curve").study
        sparse = max(sparse_until(study, arm, estimand.cause) for arm in arms)
        shown = default_times(spec, strata) if times is None else read_times(spec, strata, times)
        listed = listed_times(shown, spec.grid.width, chosen=times is not None)
        ascending = np.union1d(shown, listed)
        units = None
        if population.rows is None:
            frequency = population.frequency if population.clusters is None else None
            units = Units(len(population.weight), population.clusters, frequency)
        question = Question(estimand, ascending, designs, population.weight, population.rows, units)

        answer = self._answer(question)
        cov, undetermined = answer.covariance(self._sandwich)
        cause_text = None if cause is None else f"{spec.status} = {text(cause)}"
        values = CurveValues(
            estimand.measure, estimand.contrast, cause_text,
            [describe_plan(plan) for plan in plans], spec.follow_up,
            ascending, np.where(undetermined, np.nan, answer.estimate), cov,
            np.searchsorted(ascending, shown), np.searchsorted(ascending, listed),
            times is None, sparse, self._df, self._variance_text(),
            self._curve_notes(population, ascending[undetermined]),
        )  # fmt: skip
        curve = Curve._from_state({"values": values})
        curve._origin = self._params, question
        return curve

    def _variance_text(self) -> str:
        weights = ", allowing for the estimated weights" * (self._report.weight_table is not None)
        return f"stacked {self._inference.sandwich_text}{weights}"

    def _curve_notes(self, population: Population, undetermined: Array) -> list[str]:
        notes = [f"Averaged over {population.description}."]
        if len(undetermined):
            times = listing(undetermined, quote=False)
            notes.append(f"Separation leaves the curve undetermined (NaN) at {times}.")
            warn(notes[-1], ExtrapolationWarning)
        return notes + self._inference.few_units_note + self._report.notes
