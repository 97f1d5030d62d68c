"""Tables that are ready for a journal."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from ._reporting.options import plan_colors
from ._reporting.plots.axes import make_panels
from ._reporting.plots.forest import draw_forest, forest_inches
from ._reporting.tables.journal_columns import latex_table, text_table
from ._reporting.tables.printed_table import PrintedTable
from ._reporting.tables.summaries import TablesWithNotes
from ._saving.saveable import Saveable
from ._types import Colors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["ForestTable", "JournalTable", "Subgroups"]


class JournalTable(TablesWithNotes, Saveable):
    """Numbers with their printed form, from ``risk_table()`` or ``baseline_table()``.

    Print it, or export it, with its title and notes.

    Examples
    --------
    >>> table = res.risk_table("thiotepa", times=24)
    >>> table.as_frame()["Risk, % (95% CI)"].tolist()
    ['56.6 (42.0 to 70.6)', '43.4 (26.9 to 60.6)']
    """

    _title: str
    _numbers: pd.DataFrame
    _strings: pd.DataFrame
    _footnotes: list[str]
    _saved_as = "table"

    def __init__(self) -> None:
        raise TypeError("Tables come from the results' methods, such as risk_table().")

    def _grids(self) -> list[PrintedTable]:
        return [text_table(self._title, self._strings, repeat=False)]

    def _notes(self) -> list[str]:
        return self._footnotes

    def summary_frame(self) -> pd.DataFrame:
        """Return the numbers, unrounded. Risks are shares, and times are in the data's units.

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
        return self._strings.copy()

    def as_text(self) -> str:
        """Return the table as it prints.

        Examples
        --------
        >>> "Reference" in res.risk_table("thiotepa").as_text()
        True
        """
        return super().as_text()

    def as_html(self) -> str:
        """Return the table as HTML, which word processors also open.

        Examples
        --------
        >>> res.risk_table("thiotepa").as_html().startswith("<table")
        True
        """
        return super().as_html()

    def as_latex(self, label: str = "") -> str:
        """Return a LaTeX table with this `label`. It needs the packages booktabs and graphicx.

        Examples
        --------
        >>> "{tab:risks}" in res.risk_table("thiotepa").as_latex("tab:risks")
        True
        """
        return latex_table(self._grids()[0], self._footnotes, label)

    def as_csv(self) -> str:
        """Return the header and the printed cells as CSV, without the title and the notes.

        Examples
        --------
        >>> res.risk_table("thiotepa", times=24).as_csv().splitlines()[1]
        '24,thiotepa = 0,48,25,56.6 (42.0 to 70.6),Reference,Reference'
        """
        return text_table("", self._strings, repeat=True).as_csv()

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

    _forest: dict[str, Any]
    _saved_as = "forest"

    def plot(self, ax: "Axes | None" = None, *, colors: Colors = None) -> "Figure":
        """Draw each effect with its interval, and the table's text beside it.

        Examples
        --------
        >>> figure = res.subgroups("thiotepa", by=["tumours > 1", "size > 2"], time=24).plot()
        """
        forest, chosen = self._forest, plan_colors(colors, ["the effects"], None)
        header, rows = forest["header"], forest["rows"]
        figure, (axis,) = make_panels(ax, 1, inches=forest_inches(header, rows))
        draw_forest(axis, header, rows, forest["label"], forest["sides"], forest["ratio"], chosen)
        return figure


class Subgroups(ForestTable):
    """An effect within each subgroup, from ``subgroups()``.

    `summary_frame` has a row for each subgroup: its ``people`` and ``events``, the ``risk`` under
    the plan and the ``reference_risk``, and their contrast's ``estimate``, ``se`` and limits.

    Examples
    --------
    >>> effects = res.subgroups("thiotepa", by="tumours > 1", time=24)
    >>> effects.summary_frame()["estimate"].round(2).to_dict()
    {False: -0.13, True: -0.14}
    """

    _everyone: pd.DataFrame
    _tests: pd.DataFrame
    _saved_as = "subgroups"

    @property
    def overall(self) -> "pd.Series[float]":
        """The row of `summary_frame` for all the subgroups together."""
        return self._everyone.iloc[0].rename("overall")

    @property
    def heterogeneity(self) -> pd.DataFrame:
        """For each of `by`, Wald's ``statistic``, ``df`` and ``pvalue`` for equal effects."""
        return self._tests.copy()
