"""The results of a pooled logistic fit."""

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property
from os import PathLike
from types import SimpleNamespace
from typing import IO, TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from ._arrays import Array
from ._diagnostics import kaplan_meier, propensity, residuals
from ._diagnostics.baseline import describe_baseline, weight_model_balance
from ._estimand_methods import EstimandMethods
from ._estimands.predict import predict
from ._estimators.gcomputation import GComputation
from ._estimators.interface import Estimator
from ._fitting import hypotheses
from ._fitting.fitted import FittedAnalysis
from ._fitting.size_limits import identity
from ._fitting.weighted_by_arm import fitted_like, weighted_by_arm
from ._inference.bands import pointwise_critical_value, two_sided_pvalue
from ._inference.sandwich import ModelBasedCovariance
from ._messages.arguments import check_alpha
from ._messages.formatting import format_count
from ._progress import working
from ._reporting.options import plan_colors
from ._reporting.plots import model_checks, weights
from ._reporting.plots.axes import make_panels
from ._reporting.plots.weights import draw_love_plot
from ._reporting.tables.coefficients import summary_contents
from ._reporting.tables.journal import baseline_table_parts
from ._reporting.tables.printed_table import PrintedTable
from ._reporting.tables.summaries import Summary, Summary2
from ._saving.files import write_pickle
from ._saving.saveable import Saveable
from ._types import Colors, Data, Duration, Hypothesis, PlanLabels, Prediction, Times, TimeUnit
from .doubly_robust import DoublyRobustResults
from .tables import JournalTable
from .weights import IPCW, IPTW

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .model import PooledLogit, PooledMNLogit

__all__ = ["PooledLogitResults"]


class PooledLogitResults(EstimandMethods, Saveable, LikelihoodModelResults):
    """A fitted `PooledLogit` or `PooledMNLogit`, as returned by ``fit()``.

    It has the usual attributes and tests of statsmodels' results, labelled with pandas,
    and estimates marginal curves by g-computation.

    Examples
    --------
    >>> from plogit_sm import PooledLogit, datasets
    >>> data = datasets.load_bladder()
    >>> res = PooledLogit.from_formula(
    ...     "months ~ tumours + size", data, status="event", by="thiotepa"
    ... ).fit()
    >>> res.nobs, res.n_events
    (86, 47)
    """

    scale = 1.0
    model: "PooledLogit | PooledMNLogit"
    _fitted: FittedAnalysis
    _saved_as = "results"
    _path: list[Array] | None = None

    def __init__(self) -> None:
        raise TypeError("Results come from a model's fit().")

    @property
    def _estimators(self) -> list[Estimator]:
        return [GComputation(self._fitted)]

    def __repr__(self) -> str:
        facts = (
            f"{format_count(self.nobs, 'person', 'people')}, {format_count(self.n_events, 'event')}"
        )
        formula = self.model.formula or self._fitted.spec.status
        return f"<{type(self).__name__}: {formula}; {facts}. See summary().>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _use_t(self) -> bool:
        return self._fitted.use_t

    @_use_t.setter
    def _use_t(self, value: bool) -> None:
        # Copies of these results share the fit.
        self._fitted = copy.copy(self._fitted)
        self._fitted.use_t = value

    @property
    def _results(self) -> SimpleNamespace:
        """The unlabelled results, where statsmodels' MICE looks for them."""
        params = self._fitted.params.copy()
        return SimpleNamespace(params=params, cov_params=lambda: self.cov_params().to_numpy())

    @property
    def params(self) -> pd.Series:
        """The coefficients: covariates first, then time."""
        return pd.Series(self._fitted.params, self._fitted.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(self._fitted.variances), self._fitted.names)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return pd.Series(
            two_sided_pvalue(self.tvalues.to_numpy(), self._fitted.df), self._fitted.names
        )

    @property
    def llf(self) -> float:
        """The (weighted) log-likelihood."""
        return self._fitted.report.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the time terms."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the number of people as the sample size."""
        return self._fitted.bic

    @property
    def nobs(self) -> int:
        """The number of people."""
        return round(self._fitted.report.n_people)

    @property
    def n_events(self) -> int:
        """The number of events, of all causes."""
        return round(sum(self._fitted.report.events_by_cause))

    @property
    def df_model(self) -> int:
        """The number of coefficients less one, as in a GLM on long data."""
        return len(self._fitted.params) - 1

    @property
    def df_resid(self) -> float:
        """The person-intervals in the likelihood, less the number of coefficients."""
        return self._fitted.cov_options.n_cells - len(self._fitted.params)

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom under ``use_t``: independent units less one."""
        return self._fitted.cov_options.n_units - 1

    @property
    def cov_type(self) -> str:
        """One of "cluster", "HC1", "bias_reduced" and "nonrobust"."""
        return self._fitted.cov_options.cov_type

    @property
    def cov_kwds(self) -> dict[str, bool]:
        """The options of the covariance."""
        return {"use_correction": self._fitted.cov_options.use_correction}

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite maximum."""
        return self._fitted.report.convergence == "converged"

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Whether the fit ``converged``, its ``iterations``, and the ``engines`` that it used."""
        report, path = self._fitted.report, {} if self._path is None else {"allvecs": self._path}
        facts = {"iterations": report.iterations, "engines": report.engines[:], **path}
        return {"converged": self.converged, **facts}

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The model-based covariance, whatever the `cov_type`."""
        fitted = self._fitted
        gradient = fitted.layout.gradient_in_theta(identity("The covariance", fitted.layout))
        return pd.DataFrame(
            ModelBasedCovariance(fitted.fit).cov(gradient), fitted.names, fitted.names
        )

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: str | ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """Return the covariance of the coefficients, or of some combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            Return ``r_matrix @ cov @ other.T``.
        column : int, str or list, optional
            Return only these rows and columns. The rest is never formed.
        scale : float, optional
            Multiply by this.
        cov_p : array_like, optional
            Use this covariance instead.
        other : array_like, optional
            Default `r_matrix`.

        Examples
        --------
        >>> res.cov_params(column=["size[thiotepa=0]", "size[thiotepa=1]"]).shape
        (2, 2)
        """
        if (r_matrix is None and other is not None) or not (r_matrix is None or column is None):
            raise ValueError("Give column, or r_matrix with an optional other.")
        fitted, factor = self._fitted, 1.0 if scale is None else scale
        if r_matrix is not None:
            left = np.atleast_2d(np.asarray(r_matrix, dtype=float))
            right = None if other is None else np.atleast_2d(np.asarray(other, dtype=float))
            cov = hypotheses.combined_cov(fitted, left, right, cov_p)
            return factor * (cov if np.ndim(r_matrix) > 1 else cov.squeeze()[()])
        at = np.arange(len(fitted.params)) if column is None else fitted.positions(column)
        cov = fitted.cov(at) if cov_p is None else np.asarray(cov_p)[np.ix_(at, at)]
        if column is not None and np.ndim(column) == 0:
            return factor * float(cov[0, 0])
        return pd.DataFrame(factor * cov, fitted.names[at], fitted.names[at])

    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None) -> pd.DataFrame:
        """Return Wald limits for the coefficients, or for those in `cols`.

        Examples
        --------
        >>> res.conf_int().loc["tumours[thiotepa=1]"].round(2).tolist()
        [0.09, 0.42]
        """
        check_alpha(alpha)
        margin = pointwise_critical_value(alpha, self._fitted.df) * self.bse
        limits = pd.DataFrame({0: self.params - margin, 1: self.params + margin})
        return limits if cols is None else limits.iloc[self._fitted.positions(cols)]

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear hypothesis on its own, as statsmodels' ``t_test`` does.

        Examples
        --------
        >>> test = res.t_test("tumours[thiotepa=1] = tumours[thiotepa=0]")
        >>> round(float(test.pvalue), 2)
        0.74
        """
        return hypotheses.t_test(self._fitted, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as statsmodels' ``wald_test`` does.

        Examples
        --------
        >>> test = res.wald_test("size[thiotepa=0] = 0, size[thiotepa=1] = 0")
        >>> test.df_denom
        2
        """
        return hypotheses.wald_test(
            self._fitted, r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Hypothesis]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test each term, jointly over the levels of `by` and over causes.

        The arguments are statsmodels'. Disjoint time has no null worth testing, and is left out.

        Examples
        --------
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'tumours': 2, 'size': 2}
        """
        return hypotheses.wald_test_terms(
            self._fitted, skip_single, extra_constraints, combine_terms
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: list[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels, within each level of `by` and each cause.

        The arguments are statsmodels'. A pair that the data cannot compare is left out, with
        a warning.

        Examples
        --------
        >>> fit = PooledLogit.from_formula("months ~ C(size > 2)", data, status="event").fit()
        >>> fit.t_test_pairwise("C(size > 2)").result_frame.index.tolist()
        ['True-False']
        """
        return hypotheses.t_test_pairwise(self._fitted, term_name, method, alpha, factor_labels)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        show_time: bool | None = None,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname : str, optional
            A name for the follow-up time.
        xname : list of str, optional
            Names for the covariates' coefficients, or for all.
        title : str, optional
            A title for the table.
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Show the covariates' odds ratios, or with the cloglog link their hazard ratios.
        show_time : bool, optional
            List the time terms. By default only those of a small smooth model are.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` (for booktabs) and ``as_csv``.

        Examples
        --------
        >>> "odds ratio" in res.summary(exponentiate=True).as_text()
        True
        """
        said = summary_contents(self._fitted, yname, xname, title, alpha, exponentiate, show_time)
        grids = [PrintedTable.from_frame(heading, block) for heading, block in said.blocks]
        return Summary([PrintedTable.from_facts(said.title, said.facts), *grids], said.notes)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        exponentiate: bool = False,
        show_time: bool | None = None,
    ) -> Summary2:
        """Summarise the fit as `summary` does, with data frames as its ``tables``.

        Examples
        --------
        >>> res.summary2().tables[1].columns.tolist()
        ['Coef.', 'Std.Err.', 'z', 'P>|z|', '[0.025', '0.975]']
        """
        said = summary_contents(self._fitted, yname, xname, title, alpha, exponentiate, show_time)
        renamed = {"coef": "Coef.", "std err": "Std.Err."}
        blocks = [(heading, block.rename(columns=renamed)) for heading, block in said.blocks]
        return Summary2(
            PrintedTable.from_facts(said.title, said.facts), blocks, said.notes, float_format
        )

    def predict(
        self,
        data: Data | None = None,
        times: Times = None,
        which: Prediction = "risk",
        *,
        cause: Hashable = None,
        exog: Data | None = None,
    ) -> pd.DataFrame:
        """Predict for each person over time.

        Parameters
        ----------
        data : DataFrame, optional
            By default, the fitted people. A row with a missing value gets NaN. A Dask frame gives
            a Dask frame.
        times : array_like, optional
            As in `risk`.
        which : {"risk", "survival", "hazard"}
            The hazard is that of the interval which holds each time.
        cause : object, optional
            For `PooledMNLogit`. By default, any cause.
        exog : DataFrame, optional
            statsmodels' name for `data`.

        Returns
        -------
        DataFrame
            People by times.

        Examples
        --------
        >>> new = {"thiotepa": [0, 1], "tumours": [1, 1], "size": [3, 3]}
        >>> res.predict(new, times=[12, 24]).round(2)
        time  12.0  24.0
        0     0.44  0.52
        1     0.19  0.29
        """
        analysis, thetas = self._fitted.analysis, [self._fitted.theta, *self._fitted.other_maxima]
        return predict(
            analysis, thetas, data=data, exog=exog, times=times, which=which, cause=cause
        )

    @working("Weighting")
    def doubly_robust(
        self, treatment: IPTW, censoring: IPCW | Sequence[IPCW] | None = None
    ) -> DoublyRobustResults:
        """Augment this fit with models for treatment and censoring, so that one side may be wrong.

        The fit must have one row a person, no delayed entry, and no estimated weights.

        Parameters
        ----------
        treatment : IPTW
            Its left is a column that this fit uses.
        censoring : IPCW or list of IPCW, optional
            Censoring that none of them covers is taken to depend on time and arm alone.

        Returns
        -------
        DoublyRobustResults

        Examples
        --------
        >>> robust = res.doubly_robust(IPTW("thiotepa ~ tumours"), IPCW("size", by="thiotepa"))
        >>> table = robust.risk_table("thiotepa", times=24)
        """
        models = (
            censoring
            if isinstance(censoring, list | tuple)
            else [censoring] * (censoring is not None)
        )
        whole = self._fitted.analysis.require_data("doubly_robust()")
        analysis = weighted_by_arm(whole, treatment, cast(list[IPCW], models))
        model = self.model._from_state(formula=f"{whole.spec.follow_up} ~ 1", analysis=analysis)
        weighted = self._from_state(model=model, fitted=fitted_like(self._fitted, analysis))
        return DoublyRobustResults._from_state(outcome=copy.copy(self), weighted=weighted)

    def compare_kaplan_meier(
        self, by: str | None = None, *, times: Times = None, cause: Hashable = None
    ) -> pd.DataFrame:
        """Tabulate the model's natural course beside one minus Kaplan-Meier.

        Both use the fit's per-row weights, IPTW included, and neither uses per-interval
        ones. They should agree unless the model is wrong or censoring is informative.

        A trial has no natural course. There that column holds the model's risk in each arm, and
        Kaplan-Meier has all of the clones' weights.

        Parameters
        ----------
        by : str, optional
            Compare within each level of this column. Default: the model's `by`.
        times : array_like, optional
            Default: round times.
        cause : object, optional
            Compare one cause's incidence with the Aalen-Johansen estimate.

        Examples
        --------
        >>> res.compare_kaplan_meier(times=[24]).round(2)
                           at_risk  natural_course  kaplan_meier  difference
        group        time
        thiotepa = 0 24.0     15.0            0.56          0.57       -0.01
        thiotepa = 1 24.0     16.0            0.45          0.46       -0.01
        """
        return kaplan_meier.compare_kaplan_meier(self._fitted, by, times, cause)

    def fitted_hazard(
        self, by: str | None = None, *, bins: int = 60, cause: Hashable = None
    ) -> pd.DataFrame:
        """Tabulate the hazard over time under the natural course, beside the observed one.

        The hazard is the probability of the event in one interval (or one unit of time, if
        there are no even intervals) among those still free of it.

        Parameters
        ----------
        by : str, optional
            Give it for each level of this column. Default: the model's `by`.
        bins : int
            Average within at most this many equal spans of time, each labelled by its end.
        cause : object, optional
            Give the hazard of one cause.

        Examples
        --------
        >>> res.fitted_hazard(bins=3).columns.tolist()
        ['fitted', 'observed']
        """
        return kaplan_meier.fitted_hazard(self._fitted, by, bins, cause)

    def plot_kaplan_meier(
        self,
        ax: "Axes | None" = None,
        *,
        by: str | None = None,
        cause: Hashable = None,
        time_unit: TimeUnit = None,
    ) -> "Figure":
        """Plot the natural course over one minus Kaplan-Meier; see `compare_kaplan_meier`.

        Examples
        --------
        >>> figure = res.plot_kaplan_meier()
        """
        return model_checks.plot_kaplan_meier(self._fitted, ax, by, cause, time_unit)

    def plot_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        by: str | None = None,
        bins: int = 15,
        cause: Hashable = None,
        time_unit: TimeUnit = None,
    ) -> "Figure":
        """Plot the fitted hazard, with the observed one in `bins` spans; see `fitted_hazard`.

        A smooth time model is drawn finely, and a disjoint one in the same spans.

        Examples
        --------
        >>> figure = res.plot_hazard(bins=6)
        """
        return model_checks.plot_hazard(self._fitted, ax, by, bins, cause, time_unit)

    @property
    def martingale_residuals(self) -> pd.Series | pd.DataFrame:
        """Each person's observed less expected events; a column for each cause if several."""
        return residuals.martingale_residuals(self._fitted)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """To first order, each coefficient less its value without each person.

        Disjoint time terms are left out. With `freq_weights`, one copy of the row is removed.
        """
        return residuals.dfbeta(self._fitted)

    @cached_property
    def weight_models(self) -> dict[str, "PooledLogitResults"]:
        """The results of each treatment and censoring model, by name, such as "IPTW"."""
        if self._fitted.report.weight_table is None:
            return {}
        return {name: self.model._results_for(own) for name, own in self._fitted.weight_models()}

    def weight_summary(self) -> pd.DataFrame:
        """Describe each set of estimated weights, and their product.

        ``count`` and ``effective_size`` (Kish's) are in people for IPTW, and in
        person-intervals otherwise.

        Examples
        --------
        >>> weights = IPTW("thiotepa ~ tumours + size")
        >>> model = PooledLogit.from_formula("months ~ thiotepa", data, "event", weights=weights)
        >>> model.fit().weight_summary().columns.tolist()
        ['count', 'mean', 'sd', 'min', 'max', 'effective_size']
        """
        if self._fitted.report.weight_table is None:
            raise ValueError("The model has no estimated weights. Pass IPTW or IPCW as weights=.")
        return self._fitted.report.weight_table.copy()

    def balance(self) -> pd.DataFrame:
        """Tabulate the weight models' standardised mean differences, before and after weighting.

        IPTW compares each arm with the first. IPCW compares the person-intervals that end in
        censoring with those that do not, each weighted by one over its probability. The
        denominator is the pooled standard deviation before weighting.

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
        self.weight_summary()
        return weight_model_balance(self._fitted.analysis.require_data("balance()"))

    def baseline_table(
        self,
        treatment: str | None = None,
        columns: Sequence[str] | None = None,
        *,
        time: Duration | None = None,
        labels: PlanLabels = None,
    ) -> JournalTable:
        """Make a Table 1: each arm's means, before and after weighting, and their difference.

        Parameters
        ----------
        treatment : str, optional
            The column that holds the arms. By default the treatment of the `IPTW`, a trial's
            ``arm``, or `by`.
        columns : list of str, optional
            Any of the data's columns. By default, those that the models use.
        time : float, optional
            Give the baseline values of those at risk at this time, under their weights then.
        labels : dict, optional
            A name for each arm.

        Returns
        -------
        JournalTable
            Its ``summary_frame()`` has each arm's mean and the ``smd``, under ``before`` and,
            if the fit has weights of any kind, ``after``.

        Examples
        --------
        >>> res.baseline_table().summary_frame()["before"].round(2)
        thiotepa      0     1   smd
        covariate
        tumours    1.92  2.32  0.23
        size       2.06  1.92 -0.10
        """
        analysis = self._fitted.analysis.require_data("baseline_table()")
        baseline = describe_baseline(analysis, treatment, columns, time)
        return JournalTable._from_state(**baseline_table_parts(baseline, labels))

    def plot_balance(
        self,
        treatment: str | None = None,
        ax: "Axes | None" = None,
        *,
        columns: Sequence[str] | None = None,
        time: Duration | None = None,
        colors: Colors = None,
    ) -> "Figure":
        """Draw a love plot of the standardised differences in `baseline_table`.

        Examples
        --------
        >>> figure = trial.plot_balance()
        """
        analysis = self._fitted.analysis.require_data("plot_balance()")
        differences = describe_baseline(analysis, treatment, columns, time).largest_differences
        chosen = plan_colors(colors, list(differences.columns), None)
        figure, (axis,) = make_panels(ax, 1, inches=(6.4, max(3, 1.2 + 0.24 * len(differences))))
        draw_love_plot(axis, differences, chosen)
        return figure

    def fitted_weights(self) -> pd.DataFrame:
        """Return each person's propensity and weights; in a trial, each clone's.

        ``propensity`` is the fitted probability of the higher level of the treatment at baseline;
        with more levels there is a column for each. Each estimated weight has a column under its
        name, and ``weight`` is their product with any known weights. A weight that changes over
        time is given for the last interval at risk.

        Examples
        --------
        >>> trial.fitted_weights().columns.tolist()
        ['propensity', 'IPTW', 'weight']
        """
        self.weight_summary()
        return propensity.fitted_weights(
            self._fitted.analysis.require_in_memory("fitted_weights()")
        )

    def plot_overlap(
        self,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        labels: PlanLabels = None,
        colors: Colors = None,
    ) -> "Figure":
        """Plot the distribution of the propensity in each arm of the treatment.

        More than two levels get a panel each. A trial's are for the periods that its `IPTW`
        models, with a panel for each previous treatment.

        Examples
        --------
        >>> figure = trial.plot_overlap(labels={0: "None", 1: "Statin"})
        """
        analysis = self._fitted.analysis.require_data("plot_overlap()")
        return weights.plot_overlap(analysis, ax, labels, colors)

    def remove_data(self) -> None:
        """Drop every person's data from these results, and from files that they are saved to.

        The summary, tests and `predict` on new data go on working; curves do not. Beyond
        2,000 coefficients, only the covariates keep their covariances.

        Examples
        --------
        >>> small = res.model.fit()
        >>> small.remove_data()
        >>> small.model.exog is None
        True
        """
        if self._fitted.stored is None:
            fitted = self._fitted.without_data()
            model = self.model._from_state(formula=self.model.formula, analysis=fitted.analysis)
            self._restore(model=model, fitted=fitted)

    def save(self, fname: "str | PathLike[str] | IO[bytes]", remove_data: bool = False) -> None:
        """Pickle the results. If that fails, neither they nor an earlier file are changed.

        Parameters
        ----------
        fname : str, path or file
            Where to save.
        remove_data : bool
            Save them as `remove_data` leaves them, and then call it. Otherwise the file holds
            the whole data frame, unused columns included. Even without the data it holds some
            of their values: spline knots, event times and the levels of factors.

        Examples
        --------
        >>> import io
        >>> file = io.BytesIO()
        >>> res.save(file)
        >>> PooledLogitResults.load(io.BytesIO(file.getvalue())).nobs
        86
        """
        saved = copy.copy(self) if remove_data else self
        if remove_data:
            saved.remove_data()
        write_pickle(saved, fname)
        if remove_data:
            self._restore(**saved._state())

    def initialize(self, *_: object, **__: object) -> None:
        """Not available: results cannot be given other coefficients or another model."""
        raise NotImplementedError(
            "Results cannot be given other coefficients. Use the model's loglike(), score() and "
            "predict() at them."
        )
