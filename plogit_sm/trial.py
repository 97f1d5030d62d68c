"""Emulated target trials: sequential trials, and cloning, censoring and weighting."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import patsy

from ._data.expressions.namespace import caller_namespace
from ._data.options import ModelOptions
from ._diagnostics.baseline import describe_baseline
from ._messages.arguments import suggesting_keywords
from ._messages.formatting import format_value
from ._reporting.plots.axes import make_panels
from ._reporting.plots.weights import draw_weights_over_time
from ._trials import audit
from ._trials.analysis import read_trial
from ._trials.arguments import TrialOptions
from ._trials.audit import long_data
from ._types import Column, Data, Duration, EngineName, LinkName, Missing, Subset
from .model import WeightsLike, _PooledModel
from .results import PooledLogitResults
from .strategy import Strategy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["TargetTrial", "TargetTrialResults"]


class TargetTrialResults(PooledLogitResults):
    """A fitted `TargetTrial`: the usual results, with the tables that a reviewer asks for.

    Every plan sets ``arm``, and curves average over all eligible person-trials.

    Examples
    --------
    >>> trial.risk_difference("arm", times=12).estimate.round(2)
    array([-0.08])
    """

    model: "TargetTrial"

    def flow(self) -> pd.DataFrame:
        """Count what became of each arm's clones; see `TargetTrial.flow`.

        Examples
        --------
        >>> trial.flow().index.tolist()
        [0, 1]
        """
        return self.model.flow()

    def expand(self) -> pd.DataFrame:
        """Return the long data with their weights; see `TargetTrial.expand`.

        Examples
        --------
        >>> bool(len(trial.expand()) == trial.flow()["person_periods"].sum())
        True
        """
        return self.model.expand()

    def weights_over_time(self) -> pd.DataFrame:
        """Describe the product of the estimated weights, for each arm and time.

        The columns are the clones ``at_risk``, their ``effective_size`` (Kish's), and the
        weights' mean and quantiles. A stabilised mean that drifts from 1 points to a wrong
        weight model, or to a lack of positivity.

        Examples
        --------
        >>> trial.weights_over_time().columns[:3].tolist()
        ['at_risk', 'effective_size', 'mean']
        """
        self.weight_summary()
        return audit.weights_over_time(self._fitted.analysis.require_data("weights_over_time()"))

    def plot_weights(self, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """Plot `weights_over_time`, with a panel for each arm.

        Examples
        --------
        >>> figure = trial.plot_weights()
        """
        weights = self.weights_over_time()
        column = weights.index.names[-2]
        tables = list(weights.groupby(level=-2, sort=False))
        figure, axes = make_panels(ax, len(tables))
        for number, (axis, (arm, table)) in enumerate(zip(axes, tables, strict=True)):
            labels = self._fitted.spec.follow_up, f"{column} = {format_value(arm)}"
            over_time = table.set_axis(table.index.get_level_values(-1))
            draw_weights_over_time(axis, over_time, number, labels)
        return figure

    def balance(self, time: Duration | None = None) -> pd.DataFrame:
        """Tabulate standardised mean differences, before and after weighting.

        Parameters
        ----------
        time : float, optional
            Compare the arms' clones that are at risk at this time, such as just after a grace
            period, on the models' columns at baseline. By default, check each weight model: its
            periods are compared by their treatment or loss, weighted by one over its probability.
            `IPTW` compares those who switch with those who stay, after each level: "1 vs 0" is
            starting a treatment, and "0 vs 1, after 1" is stopping it.

        Examples
        --------
        >>> trial.balance(time=1).index.unique("covariate").tolist()
        ['age', 'ldl']
        """
        if time is None:
            return super().balance()
        return describe_baseline(
            self._fitted.analysis.require_data("balance()"), None, None, time
        ).balance_by_arm()


class TargetTrial(_PooledModel[TargetTrialResults]):
    """An emulated target trial, from people's histories of treatment. Use `from_formula`.

    Each eligible period starts a person-trial, which has a clone for each `Strategy`. A clone is
    followed until its person's treatment contradicts the strategy, and weights let the others
    stand in for it. The outcome is a pooled logistic model on the clones, which are never expanded
    into periods. The sandwich is by person, with every weight model stacked.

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
        eligible: Column | None = None,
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
    ) -> "TargetTrial":
        """Specify a trial. Within a period the order is covariates, treatment, event, loss.

        Parameters
        ----------
        formula : str
            ``"event ~ covariates"``. The left marks a row that ends in the event; with several
            causes the model is multinomial. The covariates are frozen at each trial's start, and
            may include ``trial``, that start, and ``arm``. If nothing in the model uses ``arm``,
            each arm has its own model. This and the trial's other formulas and conditions may
            read the history, with ``previous``, ``lag(x, periods=1, fill=None)``,
            ``cumulative(x, periods=None)``, ``consecutive(condition)`` and ``at_entry(x)``.
        data : DataFrame or dict
            Person-period rows, start-stop rows, or one row a person, in a pandas, polars or Dask
            frame. It is never changed.
        strategies : {"per-protocol", "itt"} or dict of Strategy
            Each level of the treatment, sustained or only started; or the arms by name.
        ids : str or array_like, optional
            The person of each row. Without it, each row is a person.
        start, stop : str or array_like, optional
            A row covers ``(start, stop]``: by default from 0, and for one period. They may be
            numbers, dates or ``pd.Period``. Consecutive days, weeks, months, quarters or years are
            consecutive periods, and time is then counted in those, from the first in the data.
        treatment : str or array_like, optional
            The treatment in each row, from its start. A change inside a period goes to the nearest
            boundary, and the period that starts there begins at the exact time of the change.
        treated_from : str or array_like, optional
            In place of `treatment`, the time at which it began; missing if never. This makes the
            column ``treated``, which is 1 from then on.
        prior_treatment : object, str or array_like, optional
            The treatment before a person's first row: a level, a column, or ``"unknown"``, which
            gives first rows a treatment model of their own. By default it is the lowest level. A
            `treated_from` before entry overrides it.
        ties : {"event", "treatment"}, optional
            What came first if the treatment changes at the very time of the event: the event, as
            when it prompts a prescription, or the treatment, as for a death in surgery. By default
            the event, with a warning if there are any such ties.
        eligible : str or array_like, optional
            A column or condition. Each period in which it holds starts a person-trial. By
            default, each person's first period does. ``previous`` is the last period's treatment.
        trials : "first" or list, optional
            Keep each person's first trial, or those with these starts.
        weights : IPTW, IPCW, str or tuple, optional
            `IPTW` for deviations, `IPCW` for losses, and sampling weights for people.
        weight_baseline : bool
            If False, `IPTW` leaves out a trial's first period, for which the formula then adjusts.
        time_model : str or array_like
            As in `PooledLogit`, with ``time`` running from the trial's start.
        interval : float, optional
            The length of a period; 1 for whole-number times. With dates, it is in days.
        horizon : float, optional
            End each trial this long after its start.
        by, strata, groups, link, engine, subset, eval_env
            As in `PooledLogit`. `subset` must keep whole people, or cut at a time; the rows before
            that time still count as history.
        censored : object, optional
            As in `PooledMNLogit`.
        missing : {"drop", "raise"}
            What to do with incomplete people, without `ids`. With them, a missing value that is
            needed is always an error. A blank outcome in someone's last row is a loss.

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
        options, namespace = ModelOptions.from_arguments(locals()), caller_namespace(eval_env)
        analysis = read_trial(formula, data, subset, options, design, namespace)
        return cls._from_state(formula=formula, analysis=analysis)

    def flow(self) -> pd.DataFrame:
        """Count what became of each arm's clones.

        Of the ``eligible`` person-trials, ``person_trials`` follow the arm for at least one period.
        They belong to ``people``, last ``person_periods``, and end in ``events``, ``deviations``
        or ``losses``, or are ``completed``. Losses are those that an `IPCW` marks; without one,
        all who leave before the horizon and before the data end. A trial with one strategy has a
        row for each level of ``by``, such as the arms of a randomised trial.

        Examples
        --------
        >>> trial.model.flow().columns[:4].tolist()
        ['eligible', 'people', 'person_trials', 'person_periods']
        """
        assert self._analysis.protocol is not None
        return self._analysis.protocol.flow.copy()

    def expand(self) -> pd.DataFrame:
        """Return a row for each clone and period, for audit. The fit never builds this.

        A logistic regression on these rows, with their ``weight``, gives the same coefficients.
        With several causes, the event is numbered from 1 in their order.

        Examples
        --------
        >>> trial.model.expand().columns.tolist()
        ['id', 'trial', 'arm', 'time', 'death', 'weight', 'age', 'ldl']
        """
        return long_data(self._analysis.require_in_memory("expand()"))
