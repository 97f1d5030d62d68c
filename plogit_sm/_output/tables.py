"""statsmodels' summary classes, made safe for any label in HTML, LaTeX and CSV."""

import csv
import html
import io
import re
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from .latex import latex_cell, latex_text, with_definitions

_WIDTH = 78
_LONG_TITLE = 90
_STATISTICS = ("z", "t", "P", "P>|z|", "P>|t|")
_BREAKS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")
# Spreadsheets run a cell that opens with one of these, unless it is a number or an interval.
_NUMBER = r"[+-]?(\d[\d.,]*(e[+-]?\d+)?|inf)"
_FORMULA = re.compile(rf"\s*(?!{_NUMBER}( \({_NUMBER}( to {_NUMBER})?\))?$)[=+\-@]")


@dataclass
class TextTable:
    """Rows of text. Without a ``header`` they are pairs of a name and a value, side by side.

    The first ``stubs`` columns name a row.
    """

    title: str
    header: list[str] | None
    rows: list[list[str]]
    stubs: int = 1

    def __post_init__(self) -> None:
        self.title = one_line(self.title)
        self.header = None if self.header is None else list(map(one_line, self.header))
        self.rows = [list(map(one_line, row)) for row in self.rows]

    @classmethod
    def of_facts(cls, title: str, facts: list[tuple[str, str]]) -> "TextTable":
        half = len(facts) // 2
        return cls(title, None, [[*a, *b] for a, b in zip(facts[:half], facts[half:], strict=True)])

    @classmethod
    def of_table(cls, table: SimpleTable) -> "TextTable":
        rows = [[str(cell.data) for cell in row] for row in table]
        headed = table[0].datatype == "header"
        return cls(table.title or "", rows[0] if headed else None, rows[headed:])

    @classmethod
    def of_frame(cls, title: str, frame: pd.DataFrame, style: str = "%.4f") -> "TextTable":
        styles = ["%.3f" if name in _STATISTICS else style for name in frame.columns]
        rows = [
            [str(name), *map(number, values, styles)]
            for name, values in zip(frame.index, frame.to_numpy(object).tolist(), strict=True)
        ]
        return cls(title, [str(frame.index.name or ""), *map(str, frame.columns)], rows)

    @property
    def lines(self) -> list[list[str]]:
        return self.rows if self.header is None else [self.header, *self.rows]

    @property
    def aligns(self) -> str:
        size = len(self.lines[0])
        return ("lr" * size)[:size] if self.header is None else ("l" * self.stubs).ljust(size, "r")

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) + 2 for column in zip(*self.lines, strict=True)]

    def as_text(self, width: int, stub: int) -> list[str]:
        """Lay the rows out in ``width`` characters; a coefficient's name takes ``stub``."""
        widths = self.widths
        if self.header is None:
            spare, values = width - sum(widths) - (len(widths) - 1) // 2, len(widths) // 2
            for number in range(values):
                widths[2 * number + 1] += (spare + number) // values
        else:
            share, extra = divmod(width - stub - sum(widths[1:]), max(len(widths) - 1, 1))
            widths = [stub + extra, *(own + share for own in widths[1:])]
        lines = []
        for row in self.lines:
            pads = zip(row, widths, self.aligns, strict=True)
            cells = [cell.ljust(w) if side == "l" else cell.rjust(w) for cell, w, side in pads]
            if self.header is None:
                cells[2::2] = ["   " + cell[:-2] for cell in cells[2::2]]
            lines.append("".join(cells))
        if self.header is not None:
            lines.insert(1, "-" * width)
        return lines

    def as_html(self) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for row in self.lines:
            tags = ["th" if row is self.header or side == "l" else "td" for side in self.aligns]
            cells = (f"<{t}>{html.escape(cell)}</{t}>" for t, cell in zip(tags, row, strict=True))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex(self) -> str:
        # The braces keep a leading bracket or star from being read as an option of \\.
        rows = ["{}" + " & ".join(map(latex_cell, row)) + r" \\" for row in self.lines]
        if self.header is not None:
            rows.insert(1, r"\midrule")
        title = [latex_text(self.title) + r" \par"] if self.title else []
        opening = [r"\begin{center}", *title, rf"\begin{{tabular}}{{{self.aligns}}}", r"\toprule"]
        return "\n".join([*opening, *rows, r"\bottomrule", r"\end{tabular}", r"\end{center}"])

    def as_csv(self) -> str:
        return _csv([*([[self.title]] if self.title else []), *self.lines])


def one_line(label: str) -> str:
    return _BREAKS.sub(" ", label)


def _csv(rows: list[list[str]]) -> str:
    out = io.StringIO()
    safe = [["'" * bool(_FORMULA.match(cell)) + cell for cell in row] for row in rows]
    csv.writer(out, lineterminator="\n").writerows(safe)
    return out.getvalue()


def number(value: object, style: str) -> str:
    """Format a number, in scientific notation if the style would hide or bloat it."""
    if not isinstance(value, float):
        return str(value)
    plain = style % value
    hidden = value != 0 and float(plain) == 0 and style != "%.3f"
    return f"{value:.3g}" if np.isfinite(value) and (hidden or abs(value) >= 1e6) else plain


class Rendering:
    """Draws the ``tables`` as they now stand, then the notes."""

    def _grids(self) -> list[TextTable]:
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


class _Table(SimpleTable):
    """One of a summary's ``tables``. SimpleTable's own output would pass labels on as markup."""

    def as_html(self, **_: object) -> str:
        return TextTable.of_table(self).as_html()

    def as_csv(self, **_: object) -> str:
        return TextTable.of_table(self).as_csv()

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        return with_definitions(TextTable.of_table(self).as_latex())


def _not_offered(*_: object, **__: object) -> None:
    raise NotImplementedError(
        "This summary cannot take statsmodels' own heading or coefficient table. Add one of "
        "another summary's .tables to its .tables instead."
    )


class Summary(Rendering, summary.Summary):
    add_table_2cols = add_table_params = _not_offered

    def __init__(self, grids: list[TextTable], notes: list[str]) -> None:
        self.extra_txt = "\n".join(map(one_line, notes))
        self.tables = [
            _Table(grid.rows, title=grid.title)
            if grid.header is None
            else _Table(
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

    def _grids(self) -> list[TextTable]:
        return [TextTable.of_table(table) for table in self.tables if len(table)]

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class Summary2(Rendering, summary2.Summary):
    """``tables`` holds data frames, with the numbers unrounded. Their ``attrs`` say how to draw."""

    add_base = _not_offered

    def __init__(
        self, facts: TextTable, blocks: list[tuple[str, pd.DataFrame]], notes: list[str], style: str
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

    def _grids(self) -> list[TextTable]:
        grids = []
        for frame in self.tables:
            look = {"heading": "", "float_format": self._style, "index": True, "header": True}
            look |= frame.attrs
            grid = TextTable.of_frame(str(look["heading"]), frame, str(look["float_format"]))
            header, *rows = (line[not look["index"] :] for line in grid.lines)
            if rows:
                grids.append(TextTable(grid.title, header if look["header"] else None, rows))
        for grid in grids[:1]:
            grid.title = ": ".join(filter(None, [one_line(self.title or ""), grid.title]))
        return grids

    def _notes(self) -> list[str]:
        return list(map(one_line, self.extra_txt))
