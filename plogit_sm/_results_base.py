"""The part of a fit's results that statsmodels defines: coefficients, tests and summaries."""

from __future__ import annotations

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from ._arrays import Array
from ._fitting import hypotheses
from ._fitting.fitted import FittedAnalysis
from ._fitting.size_limits import checked_identity
from ._inference.bands import pointwise_critical_value, two_sided_pvalue
from ._inference.sandwich import ModelBasedCovariance
from ._messages.arguments import check_alpha
from ._messages.formatting import format_count
from ._model_base import ModelBase
from ._reporting.tables.coefficients import summary_contents
from ._reporting.tables.printed_table import PrintedTable
from ._reporting.tables.summaries import Summary, Summary2
from ._saving.saveable import Saveable
from ._types import Hypothesis

# The headings that statsmodels' summary2 has in place of its summary's.
_SUMMARY2_HEADINGS = {"coef": "Coef.", "std err": "Std.Err."}


class ResultsBase(Saveable, LikelihoodModelResults):
    """A `FittedAnalysis` presented as statsmodels' ``LikelihoodModelResults``.

    The inherited methods would form the whole covariance matrix, so most are replaced here.
    """

    scale = 1.0
    model: ModelBase[Any]
    _fitted: FittedAnalysis
    _saved_as = "results"
    # The coefficients after each iteration, under fit(retall=True).
    _iterates: list[Array] | None = None

    def __init__(self) -> None:
        raise TypeError("Results come from a model's fit().")

    def initialize(self, *_: object, **__: object) -> None:
        """Not available: results cannot be given other coefficients or another model."""
        raise NotImplementedError(
            "Results cannot be given other coefficients. Use the model's loglike(), score() and "
            "predict() at them."
        )

    def __repr__(self) -> str:
        people = format_count(self.nobs, "person", "people")
        events = format_count(self.n_events, "event")
        return f"<{type(self).__name__}: {self.model._title}; {people}, {events}. See summary().>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _use_t(self) -> bool:
        """What statsmodels' ``use_t`` reads and sets."""
        return self._fitted.use_t

    @_use_t.setter
    def _use_t(self, value: bool) -> None:
        # Copies of these results share the fit, and must not change with them.
        self._fitted = copy.copy(self._fitted)
        self._fitted.use_t = value

    @property
    def _results(self) -> SimpleNamespace:
        """The unlabelled results, where statsmodels' MICE looks for them."""
        params = self._fitted.params.copy()
        return SimpleNamespace(params=params, cov_params=lambda: self.cov_params().to_numpy())

    @property
    def params(self) -> pd.Series:
        """The coefficients, with those of the covariates before those of time."""
        return pd.Series(self._fitted.params, self._fitted.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(self._fitted.variances), self._fitted.names)

    @property
    def tvalues(self) -> pd.Series:
        """The Wald statistics, which are `params` divided by their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        pvalues = two_sided_pvalue(self.tvalues.to_numpy(), self._fitted.df)
        return pd.Series(pvalues, self._fitted.names)

    @property
    def llf(self) -> float:
        """The log-likelihood, with any weights."""
        return self._fitted.report.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion. The time terms count as parameters."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of people as the sample size."""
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
        """The number of coefficients minus one, as in a GLM on long data."""
        return len(self._fitted.params) - 1

    @property
    def df_resid(self) -> float:
        """The number of person-intervals in the likelihood, minus the number of coefficients."""
        return self._fitted.cov_options.n_cells - len(self._fitted.params)

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom under ``use_t``: the number of people or clusters, minus one."""
        return self._fitted.cov_options.n_units - 1

    @property
    def cov_type(self) -> str:
        """The type of standard errors: "cluster", "HC1", "bias_reduced" or "nonrobust"."""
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
        report = self._fitted.report
        retvals = {
            "converged": self.converged,
            "iterations": report.iterations,
            "engines": list(report.engines),
        }
        if self._iterates is not None:
            retvals["allvecs"] = self._iterates
        return retvals

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The model-based covariance, which is the inverse information, whatever the `cov_type`."""
        fitted = self._fitted
        identity = checked_identity("The covariance", fitted.layout)
        cov = ModelBasedCovariance(fitted.fit).cov(fitted.layout.gradient_in_theta(identity))
        return pd.DataFrame(cov, fitted.names, fitted.names)

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: str | ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """Return the covariance matrix of the coefficients, as R's ``vcov`` does.

        Parameters
        ----------
        r_matrix : array_like, optional
            Return the covariance of linear combinations instead: ``r_matrix @ cov @ other.T``.
        column : int, str or list, optional
            Return only the rows and columns of these coefficients. The rest is never computed.
        scale : float, optional
            Multiply the result by this.
        cov_p : array_like, optional
            Use this covariance in place of the fit's.
        other : array_like, optional
            The combinations on the right. The default is `r_matrix`.

        Examples
        --------
        >>> res.cov_params(column=["size[thiotepa=0]", "size[thiotepa=1]"]).shape
        (2, 2)
        """
        other_alone = other is not None and r_matrix is None
        if other_alone or (r_matrix is not None and column is not None):
            raise ValueError("Give column= or r_matrix=, but not both. other= needs r_matrix=.")
        fitted = self._fitted
        if scale is None:
            scale = 1.0

        if r_matrix is not None:
            left = np.atleast_2d(np.asarray(r_matrix, dtype=float))
            right = None if other is None else np.atleast_2d(np.asarray(other, dtype=float))
            cov = hypotheses.combination_cov(fitted, left, right, cov_p)
            if np.ndim(r_matrix) <= 1:
                # As in statsmodels, a vector gives a vector or a number.
                cov = cov.squeeze()[()]
            return scale * cov

        positions = np.arange(len(fitted.params)) if column is None else fitted.positions(column)
        if cov_p is None:
            cov = fitted.cov(positions)
        else:
            cov = np.asarray(cov_p)[np.ix_(positions, positions)]
        if column is not None and np.ndim(column) == 0:
            return scale * float(cov[0, 0])
        names = fitted.names[positions]
        return pd.DataFrame(scale * cov, names, names.copy())

    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None) -> pd.DataFrame:
        """Return Wald confidence intervals for the coefficients, or for those in `cols`.

        The confidence level is 1 - `alpha`.

        Examples
        --------
        >>> res.conf_int().loc["tumours[thiotepa=1]"].round(2).tolist()
        [0.09, 0.42]
        """
        check_alpha(alpha)
        margin = pointwise_critical_value(alpha, self._fitted.df) * self.bse
        intervals = pd.DataFrame({0: self.params - margin, 1: self.params + margin})
        return intervals if cols is None else intervals.iloc[self._fitted.positions(cols)]

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses about the coefficients one at a time.

        The arguments are those of statsmodels' ``t_test``. A hypothesis is most easily written as
        text, with the coefficients' names.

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
        """Test linear hypotheses about the coefficients jointly, by a Wald test.

        The arguments are those of statsmodels' ``wald_test``.

        Examples
        --------
        >>> test = res.wald_test("size[thiotepa=0] = 0, size[thiotepa=1] = 0")
        >>> test.df_denom
        2
        """
        return hypotheses.wald_test(
            self._fitted,
            r_matrix,
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Hypothesis]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test each term of the model, jointly over the levels of `by` and over the causes.

        The arguments are those of statsmodels' ``wald_test_terms``. Disjoint time is left out,
        since it has no null hypothesis worth testing.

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

        The arguments are those of statsmodels' ``t_test_pairwise``. By default the p-values are
        adjusted by the Holm-Sidak method. A pair that the data cannot compare is left out, with a
        warning.

        Examples
        --------
        >>> fit = PooledLogit.from_formula("months ~ C(size > 2)", data, status="event").fit()
        >>> fit.t_test_pairwise("C(size > 2)").result_frame.index.tolist()
        ['True-False']
        """
        return hypotheses.t_test_pairwise(
            self._fitted, term_name, method=method, alpha=alpha, factor_labels=factor_labels
        )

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
        """Summarise the fit, with its coefficients, their confidence intervals and any warnings.

        Parameters
        ----------
        yname : str, optional
            A name for the follow-up time.
        xname : list of str, optional
            Names for the covariates' coefficients, or for all the coefficients.
        title : str, optional
            A title for the table.
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Show the covariates' odds ratios, or their hazard ratios if the link is cloglog.
        show_time : bool, optional
            Whether to list the time terms. By default they are listed only for a small smooth
            time model.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or export it with ``as_text``, ``as_html``, ``as_csv`` or ``as_latex``, which
            needs booktabs.

        Examples
        --------
        >>> "odds ratio" in res.summary(exponentiate=True).as_text()
        True
        """
        contents = summary_contents(
            self._fitted,
            yname=yname,
            xname=xname,
            title=title,
            alpha=alpha,
            exponentiate=exponentiate,
            show_time=show_time,
        )
        facts = PrintedTable.from_facts(contents.title, contents.facts)
        blocks = [PrintedTable.from_frame(heading, block) for heading, block in contents.blocks]
        summary = Summary([facts, *blocks], contents.notes)
        summary._opening = self._summary_opening(alpha)
        return summary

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
        """Summarise the fit as `summary` does, but with data frames as its ``tables``.

        Examples
        --------
        >>> res.summary2().tables[1].columns.tolist()
        ['Coef.', 'Std.Err.', 'z', 'P>|z|', '[0.025', '0.975]']
        """
        contents = summary_contents(
            self._fitted,
            yname=yname,
            xname=xname,
            title=title,
            alpha=alpha,
            exponentiate=exponentiate,
            show_time=show_time,
        )
        facts = PrintedTable.from_facts(contents.title, contents.facts)
        blocks = [
            (heading, block.rename(columns=_SUMMARY2_HEADINGS))
            for heading, block in contents.blocks
        ]
        summary = Summary2(facts, blocks, contents.notes, float_format)
        summary._opening = self._summary_opening(alpha)
        return summary

    def _summary_opening(self, alpha: float) -> Summary | None:
        """Return what a summary prints before the facts of the fit, if anything."""
        return None
