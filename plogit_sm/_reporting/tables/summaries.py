"""The objects that ``summary()`` and ``summary2()`` return.

They are statsmodels' own summary classes, with our output formats in place of theirs, which would
pass a label on as markup. As in statsmodels, users may edit ``tables`` and ``extra_txt``. So both
classes keep their contents there, and turn them into `PrintedTable` each time that they are shown.
"""

from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from . import formats
from .latex import latex_text, with_definitions
from .printed_table import PrintedTable


class TablesWithNotes:
    """The output methods of a summary, whose subclass supplies the tables and the notes.

    Attributes
    ----------
    _opening : Summary or None
        It is printed first. It is not among ``tables``, where programs find coefficients by
        position.
    """

    _opening: "Summary | None" = None

    def _printed_tables(self) -> list[PrintedTable]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def _sections(self) -> list[tuple[list[PrintedTable], list[str]]]:
        earlier = [] if self._opening is None else self._opening._sections()
        return [*earlier, (self._printed_tables(), self._notes())]

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        return "\n\n".join(formats.plain_text(*section) for section in self._sections())

    def as_html(self) -> str:
        return "\n".join(formats.html_with_notes(*section) for section in self._sections())

    def as_latex(self, label: str = "") -> str:
        paragraphs = [rf"\label{{{label}}}"] if label else []
        for tables, notes in self._sections():
            paragraphs += map(formats.latex_tabular, tables)
            paragraphs += map(latex_text, notes)
        return with_definitions("\n\n".join(paragraphs))

    def as_csv(self) -> str:
        parts = []
        for tables, notes in self._sections():
            parts += [*map(formats.csv_table, tables), formats.csv_rows([[note] for note in notes])]
        return "".join(parts)

    def _repr_latex_(self) -> None:
        """Offer no LaTeX to notebooks, so that they show the HTML."""


class _EscapedSimpleTable(SimpleTable):
    """One of a `Summary`'s ``tables``: statsmodels' table, with exports that escape its text."""

    def as_html(self, **_: object) -> str:
        return formats.html_table(_from_simple_table(self))

    def as_csv(self, **_: object) -> str:
        return formats.csv_table(_from_simple_table(self))

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        return with_definitions(formats.latex_tabular(_from_simple_table(self)))


def _to_simple_table(table: PrintedTable) -> _EscapedSimpleTable:
    title = formats.one_line(table.title)
    rows = formats.body_rows(table)
    if not table.has_header:
        return _EscapedSimpleTable(rows, title=title)
    corner, *headings = formats.header_row(table)
    simple_table = _EscapedSimpleTable(
        [row[1:] for row in rows],
        headers=headings,
        stubs=[row[0] for row in rows],
        title=title or None,
    )
    # SimpleTable has no argument for the heading above the rows' labels.
    simple_table[0][0].data = corner
    return simple_table


def _from_simple_table(table: SimpleTable) -> PrintedTable:
    title = table.title or ""
    rows = [[str(cell.data) for cell in row] for row in table]
    if table[0].datatype == "header":
        return PrintedTable.from_rows(title, rows[0], rows[1:])
    return PrintedTable.from_rows(title, None, rows)


def _not_offered(*_: object, **__: object) -> None:
    raise NotImplementedError(
        "This summary cannot take statsmodels' own heading or coefficient table. Add one of "
        "another summary's .tables to its .tables instead."
    )


class Summary(TablesWithNotes, summary.Summary):
    """Some tables, with notes beneath them.

    Attributes
    ----------
    tables : list of SimpleTable
    extra_txt : str
        The notes, one to a line.
    """

    add_table_2cols = _not_offered
    add_table_params = _not_offered

    def __init__(self, tables: list[PrintedTable], notes: list[str]) -> None:
        self.tables = [_to_simple_table(table) for table in tables]
        self.extra_txt = "\n".join(map(formats.one_line, notes))

    def _printed_tables(self) -> list[PrintedTable]:
        return [_from_simple_table(table) for table in self.tables if len(table)]

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class Summary2(TablesWithNotes, summary2.Summary):
    """The summary of a fit, with its tables as data frames of unrounded numbers.

    Attributes
    ----------
    title : str
    tables : list of DataFrame
        The facts about the fit, and then each block of coefficients. A frame's ``attrs`` say how
        it is printed, so that users can reorder the list.
    extra_txt : list of str
        The notes.
    """

    add_base = _not_offered

    def __init__(
        self,
        facts: PrintedTable,
        blocks: list[tuple[str, pd.DataFrame]],
        notes: list[str],
        style: str,
    ) -> None:
        summary2.Summary.__init__(self)
        self.title = formats.one_line(facts.title)
        self.extra_txt = list(notes)
        self._float_format = style
        self.add_df(pd.DataFrame(formats.body_rows(facts)), index=False, header=False)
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
        super().add_df(
            df.copy(), index=index, header=header, float_format=float_format, align=align
        )
        self.tables[-1].attrs.update(self.settings[-1])

    def _printed_tables(self) -> list[PrintedTable]:
        tables: list[PrintedTable] = []
        for frame in self.tables:
            if not len(frame):
                continue
            title = str(frame.attrs.get("heading", ""))
            if self.title and not tables:
                title = f"{self.title}: {title}" if title else self.title
            tables.append(self._printed_table(title, frame))
        return tables

    def _printed_table(self, title: str, frame: pd.DataFrame) -> PrintedTable:
        settings: dict[Any, Any] = frame.attrs
        float_format = str(settings.get("float_format", self._float_format))
        rows = formats.all_rows(PrintedTable.from_frame(title, frame, float_format))
        if not settings.get("index", True):
            rows = [row[1:] for row in rows]
        header = rows[0] if settings.get("header", True) else None
        return PrintedTable.from_rows(title, header, rows[1:])

    def _notes(self) -> list[str]:
        return list(map(formats.one_line, self.extra_txt))
