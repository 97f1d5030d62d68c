"""statsmodels' summary classes, made safe for any label in HTML, LaTeX and CSV."""

import html
import textwrap

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from .latex import latex_text, with_definitions
from .printed_table import PrintedTable, _csv, one_line

_WIDTH = 78
_LONG_TITLE = 90


class TablesWithNotes:
    """Draws the ``tables`` as they now stand, then the notes."""

    def _grids(self) -> list[PrintedTable]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        grids = self._grids()
        tables = [grid for grid in grids if grid.header is not None]
        stub = max((grid.widths[0] for grid in tables), default=0)
        needed = [
            sum(g.widths) + (stub - g.widths[0] if g.header else len(g.widths) // 3) for g in grids
        ]
        width = max([_WIDTH, *needed, *(min(len(grid.title), _LONG_TITLE) for grid in grids)])
        lines = []
        for grid in grids:
            if grid.title:
                title = textwrap.wrap(grid.title, width, break_on_hyphens=False)
                lines += [*(line.center(width).rstrip() for line in title), "=" * width]
            lines += [*grid.as_text(width, stub), "=" * width]
        for note in self._notes():
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, self._notes()))
        return "\n".join([*(grid.as_html() for grid in self._grids()), f"<p>{notes}</p>"])

    def as_latex(self, label: str = "") -> str:
        notes = [latex_text(note) for note in self._notes()]
        tables = [grid.as_latex() for grid in self._grids()]
        labels = [rf"\label{{{label}}}"] if label else []
        return with_definitions("\n\n".join([*labels, *tables, *notes]))

    def as_csv(self) -> str:
        notes = _csv([[note] for note in self._notes()])
        return "".join(grid.as_csv() for grid in self._grids()) + notes

    def _repr_latex_(self) -> None:
        """Notebooks should show the HTML."""


class _EscapedSimpleTable(SimpleTable):
    """One of a summary's ``tables``. SimpleTable's own output would pass labels on as markup."""

    def as_html(self, **_: object) -> str:
        return PrintedTable.of_table(self).as_html()

    def as_csv(self, **_: object) -> str:
        return PrintedTable.of_table(self).as_csv()

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        return with_definitions(PrintedTable.of_table(self).as_latex())


def _not_offered(*_: object, **__: object) -> None:
    raise NotImplementedError(
        "This summary cannot take statsmodels' own heading or coefficient table. Add one of "
        "another summary's .tables to its .tables instead."
    )


class Summary(TablesWithNotes, summary.Summary):
    add_table_2cols = add_table_params = _not_offered

    def __init__(self, grids: list[PrintedTable], notes: list[str]) -> None:
        self.extra_txt = "\n".join(map(one_line, notes))
        self.tables = [
            _EscapedSimpleTable(grid.rows, title=grid.title)
            if grid.header is None
            else _EscapedSimpleTable(
                [row[1:] for row in grid.rows],
                grid.header[1:],
                [row[0] for row in grid.rows],
                title=grid.title or None,
            )
            for grid in grids
        ]
        for table, grid in zip(self.tables, grids, strict=True):
            if grid.header is not None:
                table[0][0].data = grid.header[0]

    def _grids(self) -> list[PrintedTable]:
        return [PrintedTable.of_table(table) for table in self.tables if len(table)]

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class Summary2(TablesWithNotes, summary2.Summary):
    """``tables`` holds data frames, with the numbers unrounded. Their ``attrs`` say how to draw."""

    add_base = _not_offered

    def __init__(
        self,
        facts: PrintedTable,
        blocks: list[tuple[str, pd.DataFrame]],
        notes: list[str],
        style: str,
    ) -> None:
        summary2.Summary.__init__(self)
        self.extra_txt, self.title, self._style = list(notes), facts.title, style
        self.add_df(pd.DataFrame(facts.rows), index=False, header=False)
        for heading, block in blocks:
            self.add_df(block, float_format=style)
            self.tables[-1].attrs["heading"] = heading

    def add_df(
        self,
        df: pd.DataFrame,
        index: bool = True,
        header: bool = True,
        float_format: str = "%.4f",
        align: str = "r",
    ) -> None:
        super().add_df(df.copy(), index, header, float_format, align)
        self.tables[-1].attrs.update(self.settings[-1])

    def _grids(self) -> list[PrintedTable]:
        grids = []
        for frame in self.tables:
            look = {"heading": "", "float_format": self._style, "index": True, "header": True}
            look |= frame.attrs
            grid = PrintedTable.from_frame(str(look["heading"]), frame, str(look["float_format"]))
            header, *rows = (line[not look["index"] :] for line in grid.lines)
            if rows:
                grids.append(PrintedTable(grid.title, header if look["header"] else None, rows))
        for grid in grids[:1]:
            grid.title = ": ".join(filter(None, [one_line(self.title or ""), grid.title]))
        return grids

    def _notes(self) -> list[str]:
        return list(map(one_line, self.extra_txt))
