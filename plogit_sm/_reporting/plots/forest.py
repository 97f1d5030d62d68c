"""A forest plot: a row of text and an interval for each subgroup."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..options import pens
from ..tables.journal_columns import FIXED_RATIO
from .axes import centre, favours, literal, log_axis, null_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A character's width, as a share of the font's size.
_CHARACTER = 0.58


class ForestRow(NamedTuple):
    """A heading has no ``interval``, which is an estimate and its two limits."""

    label: str
    cells: list[str]
    interval: list[float] | None
    bold: bool


def forest_parts(
    strings: pd.DataFrame, numbers: pd.DataFrame, label: str, sides: list[str], ratio: bool
) -> dict[str, Any]:
    """Lay a table out: headings from its first stub, and rows from its second.

    A row with no second stub stands alone. A heading takes its first row's test.
    """
    kept = strings.drop(columns=[name for name in strings.columns if name.startswith("Risk, ")])
    intervals = numbers[["estimate", "ci_lower", "ci_upper"]].to_numpy() * (1 if ratio else 100)
    tests, rows, previous = kept.columns.str.startswith("P ("), [], None
    for (block, name), cells, interval in zip(kept.index, kept.to_numpy(), intervals, strict=True):
        if block != previous and name:
            rows.append(ForestRow(block, np.where(tests, cells, "").tolist(), None, bold=True))
        shown = np.where(tests, "", cells).tolist()
        rows.append(ForestRow(name or block, shown, interval.tolist(), bold=not name))
        previous = block
    header = [name.replace(" (", "\n(").replace("-t", "-\nt") for name in kept.columns]
    return {"header": header, "rows": rows, "label": label, "sides": sides, "ratio": ratio}


def forest_inches(header: list[str], rows: list[ForestRow]) -> tuple[float, float]:
    characters = sum(_widths(header, rows)) + max(len(row.label) for row in rows)
    return 3.9 + characters * _CHARACTER * _font_size() / 72, 1.2 + len(rows) * _font_size() / 34


def _font_size() -> float:
    from matplotlib.font_manager import FontProperties

    return FontProperties(size="small").get_size_in_points()


def _widths(header: list[str], rows: list[ForestRow]) -> list[int]:
    columns = zip(header, *(row.cells for row in rows), strict=True)
    return [2 + max(len(line) for cell in own for line in cell.split("\n")) for own in columns]


def draw_forest(
    axis: "Axes",
    header: list[str],
    rows: list[ForestRow],
    label: str,
    sides: list[str],
    ratio: bool,
    colors: list[Any] | None,
) -> None:
    (pen,), size, null = pens(axis, 1, colors), _font_size(), float(ratio)
    ends = np.cumsum(_widths(header, rows)) * _CHARACTER * size
    indent = -(3 + max(len(row.label) for row in rows)) * _CHARACTER * size

    def write(words: str, side: int, shift: float, height: float, **look: Any) -> None:
        place: Any = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        place |= {"fontsize": size, "va": "center", "annotation_clip": False}
        axis.annotate(literal(words), (side, height), (shift, 0), **place | look)

    for words, end in zip(header, ends, strict=True):
        write(words, 1, end, -0.5, ha="right", va="bottom", fontweight="bold")
    for height, row in enumerate(rows):
        weight = "bold" if row.bold else "normal"
        write(row.label, 0, indent + size * (not row.bold), height, fontweight=weight)
        for words, end in zip(row.cells, ends, strict=True):
            write(words, 1, end, height, ha="right")
        if row.interval is not None:
            estimate, *limits = np.where(np.isfinite(row.interval), row.interval, np.nan)
            axis.plot(limits, [height] * 2, color=pen.color, linestyle="-")
            marker = "D" if row.bold else "s"
            axis.plot(estimate, height, marker=marker, color=pen.color, gid="estimate")
    if any(row.cells[-1].endswith("*") for row in rows):
        write(FIXED_RATIO, 1, ends[-1], len(rows) + 0.2, ha="right", fontsize=0.85 * size)
    null_line(axis, null, upright=True)
    if ratio:
        axis.set_xscale("log", nonpositive="mask")
    centre(axis, null, ratio)
    if ratio:
        log_axis(axis, horizontal=True)
    favours(axis, sides, null)
    axis.set_ylim(len(rows) - 0.4, -0.6)
    axis.set_yticks([])
    axis.spines["left"].set_visible(False)
    axis.set_xlabel(literal(label))
