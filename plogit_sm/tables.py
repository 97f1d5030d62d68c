"""Tables that are ready for a journal.

These classes hold what ``_reporting.tables.journal`` builds: the unrounded numbers, the table as it
is printed, and its footnotes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from ._reporting.options import plan_colors
from ._reporting.plots.axes import make_panels
from ._reporting.plots.forest import ForestPlot
from ._reporting.tables import formats
from ._reporting.tables.printed_table import PrintedTable
from ._saving.saveable import Saveable
from ._types import Colors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["ForestTable", "JournalTable", "Subgroups"]


class JournalTable(Saveable):
    """A table for a paper, from ``risk_table()`` or ``baseline_table()``.

    You can print it, export it with its title and notes, or take its unrounded numbers.

    Examples
    --------
    >>> table = res.risk_table("thiotepa", times=24)
    >>> table.as_frame()["Risk, % (95% CI)"].tolist()
    ['56.6 (42.0 to 70.6)', '43.4 (26.9 to 60.6)']
    """

    _numbers: pd.DataFrame
    _table: PrintedTable
    _footnotes: list[str]
    _saved_as = "table"

    def __init__(self) -> None:
        raise TypeError("Tables come from the results' methods, such as risk_table().")

    def summary_frame(self) -> pd.DataFrame:
        """Return the numbers, unrounded. Risks are from 0 to 1; times are in the data's units.

        Examples
        --------
        >>> res.risk_table("thiotepa", times=24).summary_frame()["events"].tolist()
        [25.0, 16.0]
        """
        return self._numbers.copy()

    def as_frame(self) -> pd.DataFrame:
        """Return the printed cells as a frame of strings, say for a word processor.

        Examples
        --------
        >>> res.risk_table("thiotepa", times=24).as_frame().index.tolist()
        [('24', 'thiotepa = 0'), ('24', 'thiotepa = 1')]
        """
        return self._table.text_frame

    def as_text(self) -> str:
        """Return the table as it prints.

        Examples
        --------
        >>> "Reference" in res.risk_table("thiotepa").as_text()
        True
        """
        return formats.plain_text([self._table.with_blocks_named_once()], self._footnotes)

    def as_html(self) -> str:
        """Return the table as HTML, which word processors also open.

        Examples
        --------
        >>> res.risk_table("thiotepa").as_html().startswith("<table")
        True
        """
        return formats.html_with_notes([self._table.with_blocks_named_once()], self._footnotes)

    def as_latex(self, label: str = "") -> str:
        """Return a LaTeX table with this `label`. It needs the packages booktabs and graphicx.

        Examples
        --------
        >>> "{tab:risks}" in res.risk_table("thiotepa").as_latex("tab:risks")
        True
        """
        return formats.latex_float(self._table, self._footnotes, label)

    def as_csv(self) -> str:
        """Return the header and the printed cells as CSV, without the title and the notes.

        Examples
        --------
        >>> res.risk_table("thiotepa", times=24).as_csv().splitlines()[1]
        '24,thiotepa = 0,48,25,56.6 (42.0 to 70.6),Reference,Reference'
        """
        return formats.csv_table(replace(self._table, title=""))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class ForestTable(JournalTable):
    """A table of effects that also has a forest plot, from ``compare()``.

    Examples
    --------
    >>> robust = res.doubly_robust(IPTW("thiotepa ~ tumours + size"))
    >>> robust.compare(times=24).summary_frame().shape
    (4, 6)
    """

    _forest: ForestPlot
    _saved_as = "forest"

    def plot(self, ax: Axes | None = None, *, colors: Colors = None) -> Figure:
        """Draw each effect with its interval, and the table's text beside it.

        Examples
        --------
        >>> figure = res.subgroups("thiotepa", by=["tumours > 1", "size > 2"], time=24).plot()
        """
        effect_colors = plan_colors(colors, ["the effects"], None)
        figure, (axis,) = make_panels(ax, 1, inches=self._forest.figure_inches())
        self._forest.draw(axis, effect_colors)
        return figure


class Subgroups(ForestTable):
    """An effect within each subgroup, from ``subgroups()``.

    `summary_frame` has a row for each subgroup: its ``people`` and ``events``, the ``risk`` under
    the plan and the ``reference_risk``, and their contrast's ``estimate``, ``se``,
    ``ci_lower`` and ``ci_upper``.

    Examples
    --------
    >>> effects = res.subgroups("thiotepa", by="tumours > 1", time=24)
    >>> effects.summary_frame()["estimate"].round(2).to_dict()
    {False: -0.13, True: -0.14}
    """

    _overall: pd.DataFrame
    _heterogeneity: pd.DataFrame
    _saved_as = "subgroups"

    @property
    def overall(self) -> pd.Series[float]:
        """The row of `summary_frame` for all the subgroups together."""
        return self._overall.iloc[0].rename("overall")

    @property
    def heterogeneity(self) -> pd.DataFrame:
        """For each of `by`, Wald's ``statistic``, ``df`` and ``pvalue`` for equal effects."""
        return self._heterogeneity.copy()
