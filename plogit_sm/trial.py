"""Target trial emulation, with sequential trials and the clone-censor-weight method."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import patsy

from ._data.expressions.namespace import caller_namespace
from ._data.options import ModelOptions
from ._diagnostics.baseline import describe_baseline
from ._estimands.trial_effect import estimate_trial_effect
from ._fitting.analysis import Analysis
from ._messages.arguments import suggesting_keywords
from ._reporting.plots.flow_chart import plot_flow
from ._reporting.plots.weights import plot_weights
from ._reporting.tables.protocol import protocol_table_parts
from ._reporting.tables.summaries import Summary
from ._reporting.tables.trial_summary import trial_opening
from ._trials.analysis import read_trial
from ._trials.arguments import TrialOptions
from ._trials.audit import long_data, weights_over_time
from ._trials.trial_protocol import TrialProtocol
from ._types import (
    Column,
    Data,
    Duration,
    EngineName,
    LinkName,
    Missing,
    PlanLabels,
    Subset,
    TimeUnit,
)
from .model import WeightsLike, _PooledModel
from .results import PooledLogitResults
from .strategy import Strategy
from .tables import JournalTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["TargetTrial", "TargetTrialResults"]


class TargetTrialResults(PooledLogitResults):
    """A fitted `TargetTrial`, as returned by ``fit()``.

    It has all that `PooledLogitResults` have, and the tables that a report of a trial needs. The
    treatment strategies are the levels of the column ``arm``, so every plan sets that column. The
    curves are standardised to all the eligible person-trials.

    Examples
    --------
    >>> trial.risk_difference("arm", times=12).estimate.round(2)
    array([-0.08])
    """

    model: TargetTrial

    def flow(self) -> pd.DataFrame:
        """Count what became of each arm's clones, for a flow diagram. See `TargetTrial.flow`.

        Examples
        --------
        >>> trial.flow().index.tolist()
        [0, 1]
        """
        return self.model.flow()

    def attrition(self) -> pd.DataFrame:
        """Count the people and person-trials left after each criterion of eligibility.

        See `TargetTrial.attrition`.

        Examples
        --------
        >>> trial.attrition().index.tolist()
        ['Assessed', 'naive']
        """
        return self.model.attrition()

    def plot_flow(self, ax: Axes | None = None, *, labels: PlanLabels = None) -> Figure:
        """Draw the flow chart, from eligibility to the arms. See `TargetTrial.plot_flow`.

        Examples
        --------
        >>> figure = trial.plot_flow(labels={0: "No statin", 1: "Statin"})
        """
        return self.model.plot_flow(ax, labels=labels)

    def protocol(self, *, labels: PlanLabels = None, time_unit: TimeUnit = None) -> JournalTable:
        """Make a table of the protocol, as `TargetTrial.protocol` does, with the fit's variance.

        Examples
        --------
        >>> trial.protocol().as_frame().loc["Outcome", "Emulation"]
        'The outcome is death.'
        """
        return self.model._protocol_table(self._fitted.cov_options.sandwich_text, labels, time_unit)

    def _summary_opening(self, alpha: float) -> Summary | None:
        if self.model._protocol.design is None:
            # A trial that an earlier release saved keeps the summary that it had.
            return None
        why_no_effect = self._estimate_effect()
        return trial_opening(self._fitted, alpha, why_no_effect)

    def _estimate_effect(self) -> str | None:
        """Keep the effect with the fit, unless that is done. If it cannot be, return the reason."""
        fitted = self._fitted
        if fitted.trial_effect is None and self.model._protocol.design is not None:
            try:
                fitted.trial_effect = estimate_trial_effect(self._estimators[0])
            except ValueError as error:
                return str(error)
        return None

    def remove_data(self) -> None:
        """Drop every person's data, as `PooledLogitResults.remove_data` does.

        The summary keeps its effect, and `flow`, `attrition` and `protocol` still work.

        Examples
        --------
        >>> small = trial.model.fit()
        >>> small.remove_data()
        >>> "Difference" in small.summary().as_text()
        True
        """
        self._estimate_effect()
        super().remove_data()

    def __getstate__(self) -> dict[str, Any]:
        # Rows that Dask holds are not saved, so the effect could not be estimated later.
        analysis = self._fitted.analysis
        if isinstance(analysis, Analysis) and analysis.rows_in_memory is None:
            self._estimate_effect()
        return super().__getstate__()

    def expand(self) -> pd.DataFrame:
        """Return the cloned and censored long data, with their weights. See `TargetTrial.expand`.

        Examples
        --------
        >>> bool(len(trial.expand()) == trial.flow()["person_periods"].sum())
        True
        """
        return self.model.expand()

    def weights_over_time(self) -> pd.DataFrame:
        """Describe the distribution of the estimated weights in each arm, period by period.

        The weights are the product of all that were estimated. The columns are the number of clones
        ``at_risk``, their ``effective_size`` (Kish's effective sample size), and the weights' mean
        and quantiles. If the mean of stabilised weights drifts from 1, a weight model may be wrong,
        or positivity may be violated.

        Examples
        --------
        >>> trial.weights_over_time().columns[:3].tolist()
        ['at_risk', 'effective_size', 'mean']
        """
        self._require_estimated_weights()
        return weights_over_time(self._fitted.analysis.require_data("weights_over_time()"))

    def plot_weights(
        self, ax: Axes | Sequence[Axes] | None = None, *, labels: PlanLabels = None
    ) -> Figure:
        """Plot `weights_over_time`, with a panel for each arm. `labels` gives the arms' names.

        Examples
        --------
        >>> figure = trial.plot_weights(labels={0: "No statin", 1: "Statin"})
        """
        return plot_weights(self.weights_over_time(), ax, self._fitted.spec.follow_up, labels)

    def balance(self, time: Duration | None = None) -> pd.DataFrame:
        """Tabulate standardised mean differences, before and after weighting.

        By default this checks each weight model. Its person-periods are compared by their treatment
        or by loss to follow-up, each weighted by the inverse of its probability. For `IPTW`, those
        who switch from each level of treatment are compared with those who stay on it. So "1 vs 0"
        is starting treatment, and "0 vs 1, after 1" is stopping it.

        Parameters
        ----------
        time : float, optional
            Compare the arms instead, among the clones that are still at risk at this time, such as
            just after a grace period. The covariates are the models' columns at time zero.

        Examples
        --------
        >>> trial.balance(time=1).index.unique("covariate").tolist()
        ['age', 'ldl']
        """
        if time is None:
            return super().balance()
        analysis = self._fitted.analysis.require_data("balance()")
        baseline = describe_baseline(analysis, treatment=None, columns=None, time=time)
        return baseline.balance_by_arm()


class TargetTrial(_PooledModel[TargetTrialResults]):
    """A target trial, emulated from people's histories of treatment. Make one with `from_formula`.

    Each period in which a person is eligible is the time zero of a *person-trial*, so one person
    may enter a sequence of trials. The analysis is by the clone-censor-weight method.

    1. Each person-trial is cloned, once for each treatment `Strategy`.
    2. A clone is artificially censored when the person's treatment deviates from its strategy.
    3. Inverse probability weights correct for that censoring, and for loss to follow-up.

    The outcome model is a pooled logistic regression on the clones, which are never expanded into a
    row for each period. The standard errors are clustered by person, and allow for the estimation
    of the weights, so no bootstrap is needed.

    Examples
    --------
    >>> from plogit_sm import IPTW, TargetTrial, datasets
    >>> visits = datasets.simulate_visits(2000, seed=1)
    >>> trial = TargetTrial.from_formula(
    ...     "death ~ age + ldl", visits, ids="id", start="month", treatment="statin",
    ...     eligible="naive", strategies="per-protocol", horizon=12,
    ...     weights=IPTW("statin ~ age + ldl"),
    ... ).fit()
    >>> trial.nobs
    2000
    """

    _results_class = TargetTrialResults

    def __init__(self) -> None:
        raise TypeError("Make a trial with TargetTrial.from_formula().")

    @classmethod
    @suggesting_keywords
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        strategies: Literal["per-protocol", "itt"] | Mapping[Any, Strategy],
        ids: Column | None = None,
        start: Column | None = None,
        stop: Column | None = None,
        treatment: Column | None = None,
        treated_from: Column | None = None,
        prior_treatment: Hashable | Column = None,
        ties: Literal["event", "treatment"] | None = None,
        eligible: Column | Mapping[str, str] | None = None,
        trials: Literal["first"] | Iterable[Duration] | None = None,
        weights: WeightsLike = None,
        weight_baseline: bool = True,
        time_model: Column = "disjoint",
        interval: Duration | None = None,
        horizon: Duration | None = None,
        by: Column | None = None,
        strata: Column | None = None,
        groups: Column | None = None,
        censored: Hashable = None,
        link: LinkName = "logit",
        engine: EngineName = "auto",
        missing: Missing = "drop",
        subset: Subset = None,
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> TargetTrial:
        """Specify the trial's protocol and its models.

        Within a period, the order is taken to be: covariates, treatment, the event, and loss to
        follow-up.

        Parameters
        ----------
        formula : str
            The outcome model, as ``"event ~ covariates"``. The left-hand side is the 0/1 column of
            the event, and not the follow-up time. If it has several causes, the model is
            multinomial. The covariates keep their values at each trial's time zero. They may
            include ``arm``, and ``trial``, which is the time at which the trial starts. If nothing
            in the model uses ``arm``, each arm gets a separate model.

            This formula, and the trial's other formulas and conditions, may read a person's history
            with ``previous``, ``lag(x, periods=1, fill=None)``, ``cumulative(x, periods=None)``,
            ``consecutive(condition)`` and ``at_entry(x)``.
        data : DataFrame or dict
            A pandas, polars or Dask data frame, with a row for each person-period, start-stop rows,
            or one row per person. It is never changed.
        strategies : {"per-protocol", "itt"} or dict of Strategy
            The treatment strategies to compare. ``"per-protocol"`` compares sustained use of each
            level of the treatment. ``"itt"`` compares starting each level, whatever happens later,
            as intention to treat does. A dict names the arms, and can give them grace periods.
            Arms are sorted by name, so pass ``reference=`` to a contrast of named arms.
        ids : str or array_like, optional
            The person of each row. Without it, each row is a person.
        start, stop : str or array_like, optional
            A row covers ``(start, stop]``. By default it starts at 0, and lasts for one period. The
            times may be numbers, dates or ``pd.Period``. Consecutive days, weeks, months, quarters
            or years are taken as consecutive periods. Time is then counted in those, from the first
            in the data.
        treatment : str or array_like, optional
            The treatment that is taken from the start of each row. A change inside a period is
            assigned to the nearest boundary between periods, and the period that starts there
            begins at the exact time of the change.
        treated_from : str or array_like, optional
            In place of `treatment`, the time at which treatment began, or missing if it never did.
            This makes a column ``treated``, which is 1 from then on.
        prior_treatment : object, str or array_like, optional
            The treatment before a person's first row, which tells new users from prevalent users.
            It is a level, a column, or ``"unknown"``, which gives the first rows a separate
            treatment model. The default is the lowest level. A `treated_from` before entry
            overrides it.
        ties : {"event", "treatment"}, optional
            Which came first if the treatment changes at the very time of the event. It may be the
            event, as when that prompts a prescription, or the treatment, as for a death in surgery.
            The default is the event, with a warning if there are any such ties.
        eligible : str, dict or array_like, optional
            The eligibility criteria, as a column or a condition. Each period in which they hold
            starts a person-trial. By default, only each person's first period does. ``previous`` is
            the treatment in the period before. For a new-user design with a washout of three
            periods, write ``"consecutive(statin == 0) >= 3"``. A dict gives each of several
            criteria a name, for `attrition`, `plot_flow` and `protocol`. All of them must hold.
        trials : "first" or list, optional
            Keep only each person's first trial, or only the trials that start at these times.
        weights : IPTW, IPCW, str or tuple, optional
            `IPTW` corrects for confounding at time zero and for artificial censoring, and `IPCW`
            for loss to follow-up. A column gives people's sampling weights.
        weight_baseline : bool
            If False, `IPTW` leaves out each trial's first period. The outcome model must then
            adjust for confounding at time zero.
        time_model : str or array_like
            This is as in `PooledLogit`, with ``time`` counted from the trial's time zero.
        interval : float, optional
            The length of a period. It is 1 by default if the times are whole numbers. With dates,
            it is in days.
        horizon : float, optional
            End each trial's follow-up this long after its time zero.
        by, strata : str or array_like, optional
            A baseline column whose levels each get their own outcome model, or only their own time
            terms. Do not give the treatment here: the arms are already kept apart.
        groups : str or array_like, optional
            Clusters of people, for the standard errors.
        subset : str or array_like, optional
            It must keep whole people, or cut their histories at a time. The rows before that time
            still count as history.
        link, engine, eval_env
            These are as in `PooledLogit`.
        censored : object, optional
            The label of the outcome that means no event, as in `PooledMNLogit`.
        missing : {"drop", "raise"}
            What to do with people who have missing values, if there are no `ids`. With `ids`, a
            missing value that is needed is always an error. A missing outcome in someone's last row
            is a loss to follow-up.

        Examples
        --------
        >>> from plogit_sm import IPTW, Strategy, TargetTrial, datasets
        >>> model = TargetTrial.from_formula(
        ...     "death ~ 1", datasets.load_heart(), stop="days", treated_from="wait", interval=30,
        ...     strategies={"transplant": Strategy(1, grace=1), "none": Strategy(0)},
        ...     weights=IPTW("treated ~ age"), horizon=120, ties="treatment",
        ... )
        >>> model.flow()["people"].to_dict()
        {'none': 81, 'transplant': 103}
        """
        options = ModelOptions.from_arguments(locals())
        design = TrialOptions(
            start=start,
            stop=stop,
            treatment=treatment,
            treated_from=treated_from,
            prior_treatment=prior_treatment,
            ties=ties,
            eligible=eligible,
            trials=trials,
            strategies=strategies,
            weight_baseline=weight_baseline,
        )
        analysis = read_trial(
            formula,
            data,
            subset=subset,
            options=options,
            design=design,
            namespace=caller_namespace(eval_env),
        )
        return cls._from_state(formula=formula, analysis=analysis)

    def flow(self) -> pd.DataFrame:
        """Count what became of each arm's clones, for a flow diagram.

        Returns
        -------
        DataFrame
            It has a row for each arm. A trial with one strategy has a row for each level of ``by``,
            such as the arms of a randomised trial. The columns are these:

            - ``eligible``: the eligible person-trials.
            - ``person_trials``: those that follow the arm's strategy for at least one period.
            - ``people``: the people to whom they belong.
            - ``person_periods``: their total follow-up.
            - ``events``: the clones whose follow-up ends in the event.
            - ``deviations``: those that are artificially censored, for deviating from the strategy.
            - ``losses``: those lost to follow-up, as an `IPCW` marks them. Without one, they are
              all who leave before the horizon and before the data end. In periods from
              `records.person_periods`, they include all that are marked as ``lost``.
            - ``other_events``: in such periods, any that end in an event that is not the outcome.
            - ``completed``: those that reach the end of follow-up.

        Examples
        --------
        >>> trial.model.flow().columns[:4].tolist()
        ['eligible', 'people', 'person_trials', 'person_periods']
        """
        return self._protocol.flow.copy()

    @property
    def _protocol(self) -> TrialProtocol:
        assert self._analysis.protocol is not None
        return self._analysis.protocol

    def attrition(self) -> pd.DataFrame:
        """Count the people and person-trials that are left after each criterion of eligibility.

        Returns
        -------
        DataFrame
            Its columns are ``people`` and ``person_trials``. The first row, "Assessed", has every
            period that could start a trial, after any ``subset``. Each criterion in ``eligible``
            then has a row, in order, and so does ``trials``. A person is left while any of their
            person-trials is. A criterion that is missing counts as not met.

        Examples
        --------
        >>> trial.model.attrition()["people"].tolist()
        [2000, 2000]
        """
        return self._protocol.require_design("attrition()").attrition.copy()

    def plot_flow(self, ax: Axes | None = None, *, labels: PlanLabels = None) -> Figure:
        """Draw the flow chart of `attrition` and `flow`, from eligibility to the arms.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, a figure is made that just fits the chart.
        labels : dict, optional
            A name for each arm.

        Examples
        --------
        >>> figure = trial.model.plot_flow()
        """
        return plot_flow(self._protocol, self._analysis.spec, ax, labels)

    def protocol(self, *, labels: PlanLabels = None, time_unit: TimeUnit = None) -> JournalTable:
        """Make a table of the protocol, in sentences that can go into a paper.

        Parameters
        ----------
        labels : dict, optional
            A name for each strategy.
        time_unit : tuple, optional
            A name for a unit of time and its length in the data's, such as ``("Months", 30.44)``.

        Returns
        -------
        JournalTable

        Examples
        --------
        >>> trial.model.protocol().as_frame().index.tolist()
        ['Eligibility', 'Strategies', 'Assignment', 'Follow-up', 'Outcome', 'Contrast', 'Analysis']
        """
        return self._protocol_table(None, labels, time_unit)

    def _protocol_table(
        self, sandwich: str | None, labels: PlanLabels, time_unit: TimeUnit
    ) -> JournalTable:
        parts = protocol_table_parts(
            self._protocol,
            self._analysis.spec,
            sandwich=sandwich,
            labels=labels,
            time_unit=time_unit,
        )
        return JournalTable._from_state(**parts)

    def expand(self) -> pd.DataFrame:
        """Return the cloned and censored long data, with a row for each clone and period.

        They are for checking the analysis, and the fit never builds them. A logistic regression on
        these rows, with their ``weight``, gives the same coefficients. Competing causes are
        numbered from 1, in their order.

        Examples
        --------
        >>> trial.model.expand().columns.tolist()
        ['id', 'trial', 'arm', 'time', 'death', 'weight', 'age', 'ldl']
        """
        return long_data(self._analysis.require_in_memory("expand()"))
