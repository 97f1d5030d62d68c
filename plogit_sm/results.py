"""The results of a pooled logistic fit."""

from typing import Any, Literal

import pandas as pd

from ._model.core import new_rows
from ._results.figures import Figures
from ._results.hypotheses import Hypotheses
from ._results.summaries import contents
from ._tables import Grid, Summary, Summary2

__all__ = ["PooledLogitResults"]


class PooledLogitResults(Hypotheses, Figures):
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

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        which: Literal["risk", "survival", "hazard"] = "risk",
        *,
        cause: Any = None,
        exog: Any = None,
    ) -> pd.DataFrame:
        """Predict for each person over time.

        Parameters
        ----------
        data : DataFrame, optional
            By default, the fitted people. A row with a missing value gets NaN.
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
        thetas = [self._theta, *self._equally_good]
        return self.model._predict(thetas, new_rows(data, exog), times, which, cause)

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
        said = contents(self, (yname, xname, title), alpha, exponentiate, show_time)
        grids = [Grid.of_frame(heading, block) for heading, block in said.blocks]
        return Summary([Grid.of_facts(said.title, said.facts), *grids], said.notes)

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
        said = contents(self, (yname, xname, title), alpha, exponentiate, show_time)
        renamed = {"coef": "Coef.", "std err": "Std.Err."}
        blocks = [(heading, block.rename(columns=renamed)) for heading, block in said.blocks]
        return Summary2(Grid.of_facts(said.title, said.facts), blocks, said.notes, float_format)
