"""The one model of a table, which every output format and the forest plot read.

A `PrintedTable` is a list of `TableColumn`, and each column is a list of `TableCell`. A column says
what it holds by its `ColumnRole`, and a cell keeps its numbers beside its text. So nothing needs to
be worked out from the wording of a heading or a cell.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pandas as pd

# Test statistics and p-values have three decimals, under the headings that statsmodels uses.
_TEST_HEADINGS = ("z", "t", "P", "P>|z|", "P>|t|")
_TEST_FORMAT = "%.3f"
_SCIENTIFIC_FROM = 1e6


class ColumnRole(Enum):
    """What a column holds. Labels and prose are aligned left, and everything else right."""

    LABEL = auto()  # Names the rows.
    RISK = auto()  # The risk under a plan.
    EFFECT = auto()  # A difference or a ratio, with its confidence interval.
    TEST = auto()  # A p-value.
    PROSE = auto()  # Sentences, which are wrapped. It is the second of a table's two columns.
    OTHER = auto()


@dataclass(frozen=True)
class TableCell:
    """One entry of a table.

    Attributes
    ----------
    text : str
        What is printed.
    numbers : tuple of float
        The numbers in the text, unrounded and in the printed units. For a confidence interval they
        are the estimate, the lower limit and the upper limit.
    footnote : str
        The note that an asterisk in the text refers to, if there is one.
    """

    text: str
    numbers: tuple[float, ...] = ()
    footnote: str = ""


@dataclass(frozen=True)
class TableColumn:
    """A column of a table: its ``heading``, a cell for each row, and the ``role`` that it plays."""

    heading: str
    cells: list[TableCell]
    role: ColumnRole = ColumnRole.OTHER

    @classmethod
    def from_texts(
        cls, heading: str, texts: Iterable[str], role: ColumnRole = ColumnRole.OTHER
    ) -> "TableColumn":
        return cls(heading, [TableCell(text) for text in texts], role)

    @classmethod
    def from_labels(cls, heading: str, labels: Iterable[str]) -> "TableColumn":
        return cls.from_texts(heading, labels, ColumnRole.LABEL)

    @property
    def texts(self) -> list[str]:
        return [cell.text for cell in self.cells]


@dataclass(frozen=True)
class PrintedTable:
    """A table that is ready to be printed.

    Attributes
    ----------
    title : str
        It may be empty.
    columns : list of TableColumn
        Those that label the rows come first. If there are two of them, the first names a block of
        rows, such as a time, and the second a row within the block.
    has_header : bool
        False for a table of facts, like the top of a statsmodels summary. That has no headings, and
        its columns are names and values by turns.
    """

    title: str
    columns: list[TableColumn]
    has_header: bool = True

    @classmethod
    def from_rows(
        cls, title: str, header: Sequence[str] | None, rows: Sequence[Sequence[str]]
    ) -> "PrintedTable":
        """Make a table from rows of text. With no ``header``, it is a table of facts."""
        n_columns = len(rows[0] if header is None else header)
        label_positions = range(0, n_columns, 2) if header is None else [0]
        columns = []
        for position in range(n_columns):
            heading = "" if header is None else header[position]
            role = ColumnRole.LABEL if position in label_positions else ColumnRole.OTHER
            columns.append(TableColumn.from_texts(heading, [row[position] for row in rows], role))
        return cls(title, columns, has_header=header is not None)

    @classmethod
    def from_facts(cls, title: str, facts: list[tuple[str, str]]) -> "PrintedTable":
        """Set pairs of a name and a value side by side: the first half left, the second right."""
        half = len(facts) // 2
        rows = [[*left, *right] for left, right in zip(facts[:half], facts[half:], strict=True)]
        return cls.from_rows(title, None, rows)

    @classmethod
    def from_frame(cls, title: str, frame: pd.DataFrame, style: str = "%.4f") -> "PrintedTable":
        """Make a table from a frame of numbers, which are printed in the %-format ``style``."""
        columns = [TableColumn.from_labels(str(frame.index.name or ""), map(str, frame.index))]
        for heading, values in zip(frame.columns, frame.to_numpy(object).T.tolist(), strict=True):
            number_format = _TEST_FORMAT if heading in _TEST_HEADINGS else style
            cells = [_frame_cell(value, number_format) for value in values]
            columns.append(TableColumn(str(heading), cells))
        return cls(title, columns)

    @classmethod
    def from_text_frame(
        cls, title: str, text_frame: pd.DataFrame, has_prose: bool = False
    ) -> "PrintedTable":
        """Make a table from a `text_frame`. It has the same text, but no numbers."""
        labels = [
            TableColumn.from_labels(str(name or ""), text_frame.index.get_level_values(level))
            for level, name in enumerate(text_frame.index.names)
        ]
        role = ColumnRole.PROSE if has_prose else ColumnRole.OTHER
        values = [
            TableColumn.from_texts(str(name), texts, role) for name, texts in text_frame.items()
        ]
        return cls(title, labels + values)

    @property
    def text_frame(self) -> pd.DataFrame:
        """A new frame of the cells' text, with the rows' labels as its index."""
        labels = self.label_columns
        if len(labels) == 1:
            index = pd.Index(labels[0].texts, name=labels[0].heading)
        else:
            index = pd.MultiIndex.from_arrays(
                [column.texts for column in labels], names=[column.heading for column in labels]
            )
        return pd.DataFrame({column.heading: column.texts for column in self.value_columns}, index)

    @property
    def label_columns(self) -> list[TableColumn]:
        return [column for column in self.columns if column.role is ColumnRole.LABEL]

    @property
    def value_columns(self) -> list[TableColumn]:
        return [column for column in self.columns if column.role is not ColumnRole.LABEL]

    @property
    def has_prose(self) -> bool:
        return self.columns[-1].role is ColumnRole.PROSE

    @property
    def has_blocks(self) -> bool:
        return self.has_header and len(self.label_columns) > 1

    def block_starts(self) -> list[bool]:
        """Say whether each row is the first of its block."""
        blocks = self.columns[0].cells
        return [row == 0 or blocks[row] != blocks[row - 1] for row in range(len(blocks))]

    def with_blocks_named_once(self) -> "PrintedTable":
        """Blank the name of each block of rows, except in the block's first row."""
        if not self.has_blocks:
            return self
        blocks, *other_columns = self.columns
        cells = [
            cell if starts_block else TableCell("")
            for cell, starts_block in zip(blocks.cells, self.block_starts(), strict=True)
        ]
        return replace(self, columns=[replace(blocks, cells=cells), *other_columns])


def _frame_cell(value: object, number_format: str) -> TableCell:
    """Format a number, in scientific notation if the format would round it to 0 or run long."""
    if not isinstance(value, float):
        return TableCell(str(value))
    text = number_format % value
    # A tiny p-value is printed as 0.000, as statsmodels prints it.
    rounds_to_zero = value != 0 and float(text) == 0 and number_format != _TEST_FORMAT
    if np.isfinite(value) and (rounds_to_zero or abs(value) >= _SCIENTIFIC_FROM):
        text = f"{value:.3g}"
    return TableCell(text, (value,))
