"""The forest plot of a table of effects: each row's label, its interval, and its printed cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..tables.printed_table import ColumnRole, PrintedTable, TableColumn
from .axes import draw_guide_line, escape_label, label_favoured_plans, use_log_scale
from .plotted_curve import ESTIMATE_GID
from .style import next_styles, small_font_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The width of a character, as a share of the size of the font.
_CHARACTER_WIDTH = 0.58
# Spaces, in characters: between the columns, and between the longest label and the axes.
_COLUMN_GAP = 2
_LABEL_GAP = 3
# The size of a figure before its text and its rows are added, and the height of a row.
_BASE_WIDTH_INCHES = 3.9
_BASE_HEIGHT_INCHES = 1.4
_FONT_POINTS_PER_INCH_OF_ROW = 34
_POINTS_PER_INCH = 72
# The labels for the favoured plans are this many times the font's size beneath the axis.
_DEPTH_OF_FAVOURS = 3.6
# The axis runs past the null by at least this share of what it must show.
_ROOM_BESIDE_NULL = 0.15


@dataclass(frozen=True)
class ForestRow:
    """One line of a forest plot.

    Attributes
    ----------
    label : str
        The text on the left.
    cells : list of str
        The text on the right.
    interval : list of float, or None
        The estimate, the lower limit and the upper limit. The heading of a block has none.
    bold : bool
        True for the heading of a block, and for a row that is in no block.
    """

    label: str
    cells: list[str]
    interval: list[float] | None
    bold: bool


@dataclass(frozen=True)
class ForestPlot:
    """A table of effects, laid out as a forest plot.

    Attributes
    ----------
    header : list of str
        The headings of the cells on the right, broken into lines.
    rows : list of ForestRow
    axis_label : str
    plans : list of str
        The two plans that are compared. Lower values favour the first.
    is_ratio : bool
        True if the effects are ratios, and False if they are differences.
    footnote : str
        The note for any cells with an asterisk. It may be empty.
    """

    header: list[str]
    rows: list[ForestRow]
    axis_label: str
    plans: list[str]
    is_ratio: bool
    footnote: str

    @classmethod
    def from_table(
        cls, table: PrintedTable, *, axis_label: str, plans: list[str], is_ratio: bool
    ) -> ForestPlot:
        """Lay out a table whose rows are in blocks, and which has one column of effects.

        Each block gets a line for its heading, which takes the test from the block's first row. A
        row that has only a block's name, such as "Overall", stands alone. Risks are left out.
        """
        blocks, labels = (column.texts for column in table.label_columns)
        columns = [column for column in table.value_columns if column.role is not ColumnRole.RISK]
        tests = [column for column in columns if column.role is ColumnRole.TEST]
        (effects,) = (column for column in columns if column.role is ColumnRole.EFFECT)
        rows = []
        footnote = ""
        for row, starts_block in enumerate(table.block_starts()):
            stands_alone = not labels[row]
            if starts_block and not stands_alone:
                cells = _row_text(columns, row, tests=True)
                rows.append(ForestRow(blocks[row], cells, interval=None, bold=True))
                for test in tests:
                    footnote = test.cells[row].footnote or footnote
            rows.append(
                ForestRow(
                    label=labels[row] or blocks[row],
                    cells=_row_text(columns, row, tests=False),
                    interval=list(effects.cells[row].numbers),
                    bold=stands_alone,
                )
            )
        return cls(
            header=[_on_two_lines(column.heading) for column in columns],
            rows=rows,
            axis_label=axis_label,
            plans=plans,
            is_ratio=is_ratio,
            footnote=footnote,
        )

    def figure_inches(self) -> tuple[float, float]:
        """Return the width and the height of a figure that has room for the text."""
        font_size = small_font_size()
        n_characters = self._label_width() + sum(self._column_widths())
        text_inches = n_characters * _CHARACTER_WIDTH * font_size / _POINTS_PER_INCH
        row_inches = len(self.rows) * font_size / _FONT_POINTS_PER_INCH_OF_ROW
        return _BASE_WIDTH_INCHES + text_inches, _BASE_HEIGHT_INCHES + row_inches

    def draw(self, axis: Axes, colors: list[Any] | None) -> None:
        """Draw the rows from the top down, so that a row's number is its vertical coordinate."""
        (style,) = next_styles(axis, 1, colors)
        self._write_text(axis)
        for position, row in enumerate(self.rows):
            if row.interval is None:
                continue
            estimate, lower, upper = np.where(np.isfinite(row.interval), row.interval, np.nan)
            axis.plot([lower, upper], [position, position], color=style.color, linestyle="-")
            marker = "D" if row.bold else "s"
            axis.plot(estimate, position, marker=marker, color=style.color, gid=ESTIMATE_GID)
        self._set_up_effect_axis(axis)
        axis.set_ylim(len(self.rows) - 0.4, -0.6)
        axis.set_yticks([])
        axis.spines["left"].set_visible(False)

    def _write_text(self, axis: Axes) -> None:
        font_size = small_font_size()
        # These are offsets in points from the left and the right edge of the axes.
        label_start = -(_LABEL_GAP + self._label_width()) * _CHARACTER_WIDTH * font_size
        column_ends = np.cumsum(self._column_widths()) * _CHARACTER_WIDTH * font_size
        for heading, end in zip(self.header, column_ends, strict=True):
            _write_right(axis, heading, -0.5, end, va="bottom", fontweight="bold")
        for position, row in enumerate(self.rows):
            if row.bold:
                _write_left(axis, row.label, position, label_start, fontweight="bold")
            else:
                _write_left(axis, row.label, position, label_start + font_size, fontweight="normal")
            for cell, end in zip(row.cells, column_ends, strict=True):
                _write_right(axis, cell, position, end)
        if self.footnote:
            position_below = len(self.rows) + 0.2
            _write_right(
                axis, self.footnote, position_below, column_ends[-1], fontsize=0.85 * font_size
            )

    def _set_up_effect_axis(self, axis: Axes) -> None:
        null = 1.0 if self.is_ratio else 0.0
        draw_guide_line(axis, null, vertical=True)
        if self.is_ratio:
            axis.set_xscale("log", nonpositive="mask")
        _leave_room_beside_null(axis, null, logarithmic=self.is_ratio)
        if self.is_ratio:
            use_log_scale(axis, horizontal=True)
        # The null may be near an end, and beneath the ticks a label is free to run past it.
        font_size = small_font_size()
        label_favoured_plans(axis, self.plans, null, below=_DEPTH_OF_FAVOURS * font_size)
        axis.set_xlabel(escape_label(self.axis_label), labelpad=2.2 * font_size)

    def _label_width(self) -> int:
        return max(len(row.label) for row in self.rows)

    def _column_widths(self) -> list[int]:
        widths = []
        for cells in zip(self.header, *(row.cells for row in self.rows), strict=True):
            longest_line = max(len(line) for cell in cells for line in cell.split("\n"))
            widths.append(_COLUMN_GAP + longest_line)
        return widths


def _leave_room_beside_null(axis: Axes, null: float, *, logarithmic: bool) -> None:
    """Let the axis span the intervals, and reach a little way past ``null`` on both sides."""
    ends = np.array(axis.get_xlim())
    low, high = np.log(ends / null) if logarithmic else ends - null
    room = _ROOM_BESIDE_NULL * (max(high, 0) - min(low, 0))
    distances = np.array([min(low, -room), max(high, room)])
    axis.set_xlim(*(null * np.exp(distances) if logarithmic else null + distances))


def _row_text(columns: list[TableColumn], row: int, *, tests: bool) -> list[str]:
    """Return the text of a row's tests, or else that of its other cells. The rest are blank."""
    return [
        column.cells[row].text if (column.role is ColumnRole.TEST) == tests else ""
        for column in columns
    ]


def _on_two_lines(heading: str) -> str:
    """Break a heading before a parenthesis, or within "Person-trials" and "Distinct events"."""
    return heading.replace(" (", "\n(").replace("-t", "-\nt").replace("Distinct ", "Distinct\n")


def _write_left(axis: Axes, text: str, position: float, offset: float, **options: Any) -> None:
    _write(axis, text, xy=(0, position), offset=offset, **options)


def _write_right(axis: Axes, text: str, position: float, offset: float, **options: Any) -> None:
    _write(axis, text, xy=(1, position), offset=offset, ha="right", **options)


def _write(axis: Axes, text: str, xy: tuple[float, float], offset: float, **options: Any) -> None:
    """Write beside the axes. ``xy`` is a share of their width, and the position of a row."""
    options = {"fontsize": small_font_size(), "va": "center", **options}
    axis.annotate(
        escape_label(text),
        xy=xy,
        xytext=(offset, 0),
        xycoords=("axes fraction", "data"),
        textcoords="offset points",
        annotation_clip=False,
        **options,
    )
