"""The public methods with which a user checks a fit: calibration, residuals, weights, balance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ._diagnostics import kaplan_meier, propensity, residuals
from ._diagnostics.baseline import describe_baseline, weight_model_balance
from ._fitting.fitted import FittedAnalysis
from ._reporting.plots.model_checks import plot_hazard, plot_kaplan_meier
from ._reporting.plots.weights import plot_balance, plot_overlap
from ._reporting.tables.journal import baseline_table_parts
from ._types import Colors, Duration, PlanLabels, Times, TimeUnit
from .tables import JournalTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DiagnosticMethods:
    """The tables and plots that check one fit's outcome model and its weights."""

    _fitted: FittedAnalysis

    # The outcome model.

    def compare_kaplan_meier(
        self, by: str | None = None, *, times: Times = None, cause: Hashable = None
    ) -> pd.DataFrame:
        """Tabulate the model's risk under the natural course beside the Kaplan-Meier risk.

        The natural course leaves everyone's covariates and treatment as they were observed. The two
        risks should agree unless the model is wrong or censoring is informative. Both use the fit's
        weights for whole rows, `IPTW` included. Neither uses weights that change over time.

        A target trial has no natural course. There, that column holds the model's risk in each arm,
        and the Kaplan-Meier estimate uses all of the clones' weights.

        Parameters
        ----------
        by : str, optional
            Compare within each level of this column. The default is the model's `by`.
        times : array_like, optional
            The times at which to compare. By default, a few round times are chosen.
        cause : object, optional
            Compare one cause's cumulative incidence with the Aalen-Johansen estimate.

        Examples
        --------
        >>> res.compare_kaplan_meier(times=[24]).round(2)
                           at_risk  natural_course  kaplan_meier  difference
        group        time
        thiotepa = 0 24.0     15.0            0.56          0.57       -0.01
        thiotepa = 1 24.0     16.0            0.45          0.46       -0.01
        """
        return kaplan_meier.compare_kaplan_meier(self._fitted, by, times, cause)

    def plot_kaplan_meier(
        self,
        ax: Axes | None = None,
        *,
        by: str | None = None,
        cause: Hashable = None,
        time_unit: TimeUnit = None,
    ) -> Figure:
        """Plot the risks of `compare_kaplan_meier` over time.

        Examples
        --------
        >>> figure = res.plot_kaplan_meier()
        """
        return plot_kaplan_meier(self._fitted, ax, by=by, cause=cause, time_unit=time_unit)

    def fitted_hazard(
        self, by: str | None = None, *, bins: int = 60, cause: Hashable = None
    ) -> pd.DataFrame:
        """Tabulate the model's hazard under the natural course beside the observed hazard.

        The hazard is the probability of the event in one interval, among those who are still free
        of it. If the intervals have no fixed width, it is given per unit of time.

        Parameters
        ----------
        by : str, optional
            Give the hazard for each level of this column. The default is the model's `by`.
        bins : int
            Average it within at most this many equal spans of time. Each is labelled by its end.
        cause : object, optional
            Give the cause-specific hazard of this cause.

        Examples
        --------
        >>> res.fitted_hazard(bins=3).columns.tolist()
        ['fitted', 'observed']
        """
        return kaplan_meier.fitted_hazard(self._fitted, by, bins, cause)

    def plot_hazard(
        self,
        ax: Axes | None = None,
        *,
        by: str | None = None,
        bins: int = 15,
        cause: Hashable = None,
        time_unit: TimeUnit = None,
    ) -> Figure:
        """Plot the hazards of `fitted_hazard`, with the observed one averaged in `bins` spans.

        A smooth time model is drawn as a fine curve, and a disjoint one in the same spans.

        Examples
        --------
        >>> figure = res.plot_hazard(bins=6)
        """
        return plot_hazard(self._fitted, ax, by=by, bins=bins, cause=cause, time_unit=time_unit)

    @property
    def martingale_residuals(self) -> pd.Series | pd.DataFrame:
        """Each person's observed minus expected events. Competing causes have a column each."""
        return residuals.martingale_residuals(self._fitted)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """Each person's influence: a coefficient minus its approximate value without that person.

        Disjoint time terms are left out. With `freq_weights`, one copy of the row is removed.
        """
        return residuals.dfbeta(self._fitted)

    # The weights.

    def _require_estimated_weights(self) -> pd.DataFrame:
        """Return the table that describes the estimated weights, or refuse if there are none."""
        if self._fitted.report.weight_table is None:
            raise ValueError("The model has no estimated weights. Pass IPTW or IPCW as weights=.")
        return self._fitted.report.weight_table

    def weight_summary(self) -> pd.DataFrame:
        """Describe the distribution of each set of estimated weights, and of their product.

        ``effective_size`` is Kish's effective sample size. It and ``count`` are in people for
        `IPTW`, and in person-intervals for weights that change over time.

        Examples
        --------
        >>> weights = IPTW("thiotepa ~ tumours + size")
        >>> model = PooledLogit.from_formula("months ~ thiotepa", data, "event", weights=weights)
        >>> model.fit().weight_summary().columns.tolist()
        ['count', 'mean', 'sd', 'min', 'max', 'effective_size']
        """
        return self._require_estimated_weights().copy()

    def fitted_weights(self) -> pd.DataFrame:
        """Return each person's propensity score and weights, or in a trial each clone's.

        ``propensity`` is the fitted probability of the higher level of the treatment at baseline.
        With more than two levels, there is a column for each. Each estimated weight has a column
        under its name, and ``weight`` is their product with any known weights. A weight that
        changes over time is given for the last interval at risk.

        Examples
        --------
        >>> trial.fitted_weights().columns.tolist()
        ['propensity', 'IPTW', 'weight']
        """
        self._require_estimated_weights()
        rows = self._fitted.analysis.require_in_memory("fitted_weights()")
        return propensity.fitted_weights(rows)

    def plot_overlap(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        labels: PlanLabels = None,
        colors: Colors = None,
    ) -> Figure:
        """Plot the distribution of the propensity score in each arm, to check positivity.

        A treatment with more than two levels gets a panel for each. In a trial, the scores are
        those of the periods that its `IPTW` models, with a panel for each previous treatment.

        Examples
        --------
        >>> figure = trial.plot_overlap(labels={0: "None", 1: "Statin"})
        """
        analysis = self._fitted.analysis.require_data("plot_overlap()")
        return plot_overlap(analysis, ax, labels, colors)

    # Covariate balance.

    def balance(self) -> pd.DataFrame:
        """Tabulate the weight models' standardised mean differences, before and after weighting.

        For `IPTW`, each arm is compared with the first. For `IPCW`, the person-intervals that end
        in censoring are compared with those that do not, each weighted by the inverse of its
        probability. The differences are divided by the pooled standard deviation before weighting.

        Examples
        --------
        >>> weights = IPTW("thiotepa ~ tumours + size")
        >>> model = PooledLogit.from_formula("months ~ thiotepa", data, "event", weights=weights)
        >>> model.fit().balance().round(2)
                                      before  after
        weights comparison covariate
        IPTW    1 vs 0     tumours      0.23   0.00
                           size        -0.10  -0.01
        """
        self._require_estimated_weights()
        return weight_model_balance(self._fitted.analysis.require_data("balance()"))

    def baseline_table(
        self,
        treatment: str | None = None,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        *,
        time: Duration | None = None,
        labels: PlanLabels = None,
        medians: bool | Sequence[str] = False,
    ) -> JournalTable:
        """Make a Table 1 of baseline characteristics by arm, before and after weighting.

        Parameters
        ----------
        treatment : str, optional
            The column that holds the arms. The default is the treatment of the `IPTW`, a trial's
            ``arm``, or `by`.
        columns : list or dict, optional
            Any of the data's columns. A dict also gives the name to print for each. The default is
            the columns that the models use.
        time : float, optional
            Describe only those who are still at risk at this time, with the weights that they have
            then. The values are still those at baseline.
        labels : dict, optional
            A name for each arm.
        medians : bool or list of str
            The columns to describe by their median and quartiles, in place of their mean and
            standard deviation. True means every column of numbers.

        Returns
        -------
        JournalTable
            Its ``summary_frame()`` has each arm's mean and the standardised mean difference,
            ``smd``. They are under ``before`` and, if the fit has weights of any kind, ``after``.
            Its rows go by the columns' names in the data, and end with any medians and quartiles.

        Examples
        --------
        >>> res.baseline_table().summary_frame()["before"].round(2)
        thiotepa      0     1   smd
        covariate
        tumours    1.92  2.32  0.23
        size       2.06  1.92 -0.10
        """
        analysis = self._fitted.analysis.require_data("baseline_table()")
        baseline = describe_baseline(analysis, treatment, columns, time, medians)
        return JournalTable._from_state(**baseline_table_parts(baseline, labels))

    def plot_balance(
        self,
        treatment: str | None = None,
        ax: Axes | None = None,
        *,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        time: Duration | None = None,
        colors: Colors = None,
    ) -> Figure:
        """Draw a Love plot of the standardised mean differences in `baseline_table`.

        Examples
        --------
        >>> figure = trial.plot_balance()
        """
        analysis = self._fitted.analysis.require_data("plot_balance()")
        differences = describe_baseline(analysis, treatment, columns, time).largest_differences
        return plot_balance(differences, ax, colors)
