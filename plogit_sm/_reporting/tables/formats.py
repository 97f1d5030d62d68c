"""Writes a `PrintedTable` as plain text, HTML, LaTeX or CSV.

Labels come from the user's data, so each format escapes whatever it would take for markup.
"""

import csv
import html
import io
import re
import textwrap
from dataclasses import replace

from .latex import latex_cell, latex_text, with_definitions
from .printed_table import ColumnRole, PrintedTable, TableColumn

# Plain text is at least this wide, like statsmodels' summaries. A long title widens it, up to a
# point beyond which the title is wrapped.
_MIN_WIDTH = 78
_MAX_TITLE_WIDTH = 90
_COLUMN_PADDING = 2
_PROSE_STYLE = ' style="text-align: left; vertical-align: top"'
_PROSE_COLUMNS = r"lp{0.78\linewidth}"
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")
# Spreadsheets run a cell that opens with =, +, - or @, unless it is a number or an interval.
_NUMBER = r"[+-]?(\d[\d.,]*(e[+-]?\d+)?|inf)"
_SPREADSHEET_FORMULA = re.compile(rf"\s*(?!{_NUMBER}( \({_NUMBER}( to {_NUMBER})?\))?$)[=+\-@]")


def one_line(text: str) -> str:
    return _CONTROL_CHARACTERS.sub(" ", text)


def header_row(table: PrintedTable) -> list[str]:
    return [one_line(column.heading) for column in table.columns]


def body_rows(table: PrintedTable) -> list[list[str]]:
    rows = zip(*(column.texts for column in table.columns), strict=True)
    return [[one_line(text) for text in row] for row in rows]


def all_rows(table: PrintedTable) -> list[list[str]]:
    """Return the text of the header, if the table has one, and then that of each row."""
    if table.has_header:
        return [header_row(table), *body_rows(table)]
    return body_rows(table)


def _alignments(table: PrintedTable) -> str:
    """Return "l" or "r" for each column, as LaTeX writes it."""
    on_the_left = (ColumnRole.LABEL, ColumnRole.PROSE)
    return "".join("l" if column.role in on_the_left else "r" for column in table.columns)


# Plain text.


def plain_text(tables: list[PrintedTable], notes: list[str]) -> str:
    """Stack some tables, all at one width, and wrap the notes beneath them."""
    tables = [_with_prose_wrapped(table) if table.has_prose else table for table in tables]
    label_width = max(
        (_natural_widths(table)[0] for table in tables if table.has_header), default=0
    )
    width = max([_MIN_WIDTH, *(_width_needed(table, label_width) for table in tables)])
    lines = []
    for table in tables:
        if table.title:
            title_lines = textwrap.wrap(one_line(table.title), width, break_on_hyphens=False)
            lines += [line.center(width).rstrip() for line in title_lines]
            lines.append("=" * width)
        if table.has_header:
            lines += _headed_lines(table, width, label_width)
        else:
            lines += _fact_lines(table, width)
        lines.append("=" * width)
    for note in notes:
        lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(lines)


def _with_prose_wrapped(table: PrintedTable) -> PrintedTable:
    """Give each line of the prose a row, and put an empty row between the paragraphs."""
    room = _MIN_WIDTH - _natural_widths(table)[0] - _COLUMN_PADDING
    labels = []
    lines = []
    for label, paragraph in body_rows(table):
        wrapped = [*textwrap.wrap(paragraph, room, break_on_hyphens=False), ""]
        labels += [label, *("" for _ in wrapped[1:])]
        lines += wrapped
    columns = [
        TableColumn.from_texts(column.heading, texts[:-1], column.role)
        for column, texts in zip(table.columns, (labels, lines), strict=True)
    ]
    return replace(table, columns=columns)


def _natural_widths(table: PrintedTable) -> list[int]:
    columns = zip(*all_rows(table), strict=True)
    return [max(map(len, texts)) + _COLUMN_PADDING for texts in columns]


def _width_needed(table: PrintedTable, label_width: int) -> int:
    widths = _natural_widths(table)
    if table.has_header:
        body_width = label_width + sum(widths[1:])
    else:
        gaps_between_facts = len(widths) // 3
        body_width = sum(widths) + gaps_between_facts
    return max(body_width, min(len(one_line(table.title)), _MAX_TITLE_WIDTH))


def _headed_lines(table: PrintedTable, width: int, label_width: int) -> list[str]:
    """Lay out a table with a header. Spare room is shared among all columns but the first."""
    value_widths = _natural_widths(table)[1:]
    spare = width - label_width - sum(value_widths)
    share, remainder = divmod(spare, max(len(value_widths), 1))
    widths = [label_width + remainder, *(natural + share for natural in value_widths)]
    alignments = _alignments(table)
    header, *body = ("".join(_padded(row, widths, alignments)) for row in all_rows(table))
    lines = [header, "-" * width, *body]
    return [line.rstrip() for line in lines] if table.has_prose else lines


def _fact_lines(table: PrintedTable, width: int) -> list[str]:
    """Lay out names and values side by side. Spare room is shared among the values."""
    widths = _natural_widths(table)
    n_values = len(widths) // 2
    gaps_between_facts = (len(widths) - 1) // 2
    spare = width - sum(widths) - gaps_between_facts
    for value in range(n_values):
        widths[2 * value + 1] += (spare + value) // n_values
    lines = []
    for row in body_rows(table):
        cells = _padded(row, widths, _alignments(table))
        # Each name but the first has its padding, and the gap, in front of it.
        cells[2::2] = [
            " " * (_COLUMN_PADDING + 1) + name[:-_COLUMN_PADDING] for name in cells[2::2]
        ]
        lines.append("".join(cells))
    return lines


def _padded(row: list[str], widths: list[int], alignments: str) -> list[str]:
    return [
        text.ljust(width) if alignment == "l" else text.rjust(width)
        for text, width, alignment in zip(row, widths, alignments, strict=True)
    ]


# HTML.


def html_table(table: PrintedTable) -> str:
    lines = ['<table class="simpletable">']
    if table.title:
        lines.append(f"<caption>{html.escape(one_line(table.title))}</caption>")
    if table.has_header:
        lines.append(_html_row(header_row(table), ["th"] * len(table.columns)))
    tags = ["th" if column.role is ColumnRole.LABEL else "td" for column in table.columns]
    # Notebooks align cells to the right.
    style = _PROSE_STYLE if table.has_prose else ""
    lines += [_html_row(row, tags, style) for row in body_rows(table)]
    lines.append("</table>")
    return "\n".join(lines)


def _html_row(row: list[str], tags: list[str], style: str = "") -> str:
    cells = [
        f"<{tag}{style}>{html.escape(text)}</{tag}>" for tag, text in zip(tags, row, strict=True)
    ]
    return f"<tr>{''.join(cells)}</tr>"


def html_with_notes(tables: list[PrintedTable], notes: list[str]) -> str:
    paragraph = "<br/>\n".join(map(html.escape, notes))
    return "\n".join([*map(html_table, tables), f"<p>{paragraph}</p>"])


# LaTeX.


def latex_tabular(table: PrintedTable) -> str:
    """Set a table in the running text, centred, under its title."""
    lines = [r"\begin{center}"]
    if table.title:
        lines.append(latex_text(one_line(table.title)) + r" \par")
    lines += [rf"\begin{{tabular}}{{{_alignments(table)}}}", r"\toprule"]
    if table.has_header:
        lines += [_latex_row(header_row(table)), r"\midrule"]
    lines += map(_latex_row, body_rows(table))
    lines += [r"\bottomrule", r"\end{tabular}", r"\end{center}"]
    return "\n".join(lines)


def latex_float(table: PrintedTable, notes: list[str], label: str) -> str:
    """Set a table as a float, shrunk if it is wider than the text, with its notes beneath."""
    caption = rf"\caption{{{latex_cell(one_line(table.title))}}}"
    if label:
        caption += rf"\label{{{label}}}"
    alignments = _alignments(table)
    headings = map(_latex_heading, header_row(table), alignments)

    body: list[str] = []
    rows = body_rows(table.with_blocks_named_once())
    for row, starts_block in zip(rows, table.block_starts(), strict=True):
        if body and (table.has_prose or table.has_blocks and starts_block):
            body.append(r"\addlinespace")
        body.append(_latex_row(row))

    lines = [
        r"\begin{table}[htbp]",
        caption,
        r"\centering\small\setlength{\tabcolsep}{4pt}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{_PROSE_COLUMNS if table.has_prose else alignments}}}",
        r"\toprule",
        " & ".join(headings) + r" \\",
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\par\smallskip\raggedright\footnotesize",
        *map(latex_cell, notes),
        r"\end{table}",
    ]
    return with_definitions("\n".join(lines))


def _latex_heading(heading: str, alignment: str) -> str:
    """Break a heading before its first parenthesis, to keep the column narrow."""
    stacked = latex_cell(heading).replace(" (", r" \\ (", 1)
    return rf"\shortstack[{alignment}]{{{stacked}}}"


def _latex_row(row: list[str]) -> str:
    # The braces keep a leading bracket or star from being read as an option of \\.
    return "{}" + " & ".join(map(latex_cell, row)) + r" \\"


# CSV.


def csv_table(table: PrintedTable) -> str:
    rows = all_rows(table)
    if table.title:
        rows.insert(0, [one_line(table.title)])
    return csv_rows(rows)


def csv_rows(rows: list[list[str]]) -> str:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    for row in rows:
        writer.writerow(map(_safe_for_spreadsheets, row))
    return output.getvalue()


def _safe_for_spreadsheets(text: str) -> str:
    return f"'{text}" if _SPREADSHEET_FORMULA.match(text) else text
