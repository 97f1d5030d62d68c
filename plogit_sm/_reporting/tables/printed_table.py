"""statsmodels' summary classes, made safe for any label in HTML, LaTeX and CSV."""

import csv
import html
import io
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from .latex import latex_cell, latex_text

_STATISTICS = ("z", "t", "P", "P>|z|", "P>|t|")
_BREAKS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")
# Spreadsheets run a cell that opens with one of these, unless it is a number or an interval.
_NUMBER = r"[+-]?(\d[\d.,]*(e[+-]?\d+)?|inf)"
_FORMULA = re.compile(rf"\s*(?!{_NUMBER}( \({_NUMBER}( to {_NUMBER})?\))?$)[=+\-@]")


@dataclass
class PrintedTable:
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
    def from_facts(cls, title: str, facts: list[tuple[str, str]]) -> "PrintedTable":
        half = len(facts) // 2
        return cls(title, None, [[*a, *b] for a, b in zip(facts[:half], facts[half:], strict=True)])

    @classmethod
    def of_table(cls, table: SimpleTable) -> "PrintedTable":
        rows = [[str(cell.data) for cell in row] for row in table]
        headed = table[0].datatype == "header"
        return cls(table.title or "", rows[0] if headed else None, rows[headed:])

    @classmethod
    def from_frame(cls, title: str, frame: pd.DataFrame, style: str = "%.4f") -> "PrintedTable":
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
