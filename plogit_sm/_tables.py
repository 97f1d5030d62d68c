"""statsmodels' summary classes, made safe for any label in HTML, LaTeX and CSV."""

import csv
import html
import io
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        **{symbol: f"${symbol}$" for symbol in "<>|"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
    }
)


@dataclass
class Grid:
    """Rows of text. Without a ``header`` they are pairs of a name and a value, side by side."""

    title: str
    header: list[str] | None
    rows: list[list[str]]

    @classmethod
    def of_facts(cls, title: str, facts: list[tuple[str, str]]) -> "Grid":
        half = len(facts) // 2
        return cls(title, None, [[*a, *b] for a, b in zip(facts[:half], facts[half:], strict=True)])

    @classmethod
    def of_frame(cls, title: str, frame: pd.DataFrame, formats: list[str]) -> "Grid":
        rows = [
            [str(name), *map(number, values, formats)]
            for name, values in zip(frame.index, frame.to_numpy().tolist(), strict=True)
        ]
        return cls(title, [frame.index.name or "", *map(str, frame.columns)], rows)

    @property
    def lines(self) -> list[list[str]]:
        return self.rows if self.header is None else [self.header, *self.rows]

    @property
    def aligns(self) -> str:
        return "lrlr" if self.header is None else "l" + "r" * (len(self.header) - 1)

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) + 2 for column in zip(*self.lines, strict=True)]

    def as_text(self, width: int, stub: int) -> list[str]:
        """Lay the rows out in ``width`` characters; a coefficient's name takes ``stub``."""
        widths = self.widths
        if self.header is None:
            spare = width - sum(widths) - 1
            widths[1] += spare // 2
            widths[3] += spare - spare // 2
        else:
            share, extra = divmod(width - stub - sum(widths[1:]), len(widths) - 1)
            widths = [stub + extra, *(own + share for own in widths[1:])]
        lines = []
        for row in self.lines:
            pads = zip(row, widths, self.aligns, strict=True)
            cells = [cell.ljust(w) if side == "l" else cell.rjust(w) for cell, w, side in pads]
            if self.header is None:
                cells[2] = "   " + cells[2][:-2]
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
        rows = [
            "{}" + " & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in self.lines
        ]
        if self.header is not None:
            rows.insert(1, r"\midrule")
        title = [self.title.translate(_LATEX) + r" \par"] if self.title else []
        opening = [r"\begin{center}", *title, rf"\begin{{tabular}}{{{self.aligns}}}", r"\toprule"]
        return "\n".join([*opening, *rows, r"\bottomrule", r"\end{tabular}", r"\end{center}"])


def number(value: float, style: str) -> str:
    """Format a number, in scientific notation if the style would hide or bloat it."""
    plain = style % value
    hidden = value != 0 and float(plain) == 0 and style != "%.3f"
    return f"{value:.3g}" if np.isfinite(value) and (hidden or abs(value) >= 1e6) else plain


class _Rendering:
    """``grids`` are drawn, then the `_notes`."""

    grids: list[Grid]

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        tables = [grid for grid in self.grids if grid.header is not None]
        stub = max((grid.widths[0] for grid in tables), default=0)
        needed = [
            sum(g.widths) + (1 if g.header is None else stub - g.widths[0]) for g in self.grids
        ]
        width = max(_WIDTH, *needed, *(len(grid.title) for grid in self.grids))
        lines = []
        for grid in self.grids:
            if grid.title:
                lines += [grid.title.center(width).rstrip(), "=" * width]
            lines += [*grid.as_text(width, stub), "=" * width]
        for note in self._notes():
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, self._notes()))
        return "\n".join([*(grid.as_html() for grid in self.grids), f"<p>{notes}</p>"])

    def as_latex(self, label: str = "") -> str:
        notes = [note.translate(_LATEX) for note in self._notes()]
        tables = [grid.as_latex() for grid in self.grids]
        return "\n\n".join([*([rf"\label{{{label}}}"] if label else []), *tables, *notes])

    def as_csv(self) -> str:
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        for grid in self.grids:
            writer.writerows([*([[grid.title]] if grid.title else []), *grid.lines])
        writer.writerows([note] for note in self._notes())
        return out.getvalue()

    def _repr_latex_(self) -> None:
        """Notebooks should show the HTML."""


class Summary(_Rendering, summary.Summary):
    def __init__(self, grids: list[Grid], notes: list[str]) -> None:
        self.grids, self.extra_txt = grids, "\n".join(notes)
        self.tables = [_simple_table(grid) for grid in grids]

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class Summary2(_Rendering, summary2.Summary):
    """``tables`` holds data frames, with the numbers unrounded."""

    def __init__(self, grids: list[Grid], frames: list[pd.DataFrame], notes: list[str]) -> None:
        summary2.Summary.__init__(self)
        self.grids, self.extra_txt, self.title = grids, list(notes), grids[0].title
        self.tables = [pd.DataFrame(grids[0].rows), *frames]

    def _notes(self) -> list[str]:
        return self.extra_txt

    def add_df(self, df: pd.DataFrame, *args: Any, **options: Any) -> None:
        self.tables.append(df)
        rows = [
            [str(name), *map(str, row)] for name, row in zip(df.index, df.to_numpy(), strict=True)
        ]
        self.grids.append(Grid("", ["", *map(str, df.columns)], rows))


def _simple_table(grid: Grid) -> SimpleTable:
    if grid.header is None:
        return SimpleTable(grid.rows, title=grid.title)
    stubs, data = [row[0] for row in grid.rows], [row[1:] for row in grid.rows]
    return SimpleTable(data, grid.header[1:], stubs, title=grid.title or None)
