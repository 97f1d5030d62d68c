"""The flow chart of a target trial, from those who were assessed to what became of each arm.

The chart is laid out from the top, in multiples of the size of the font, so that its boxes fit
their text.
"""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._formulas.model_spec import ModelSpec
from ..._messages.formatting import format_count, format_value
from ..._trials.risk_sets import ComparedArms
from ..._trials.trial_protocol import TrialDesign, TrialProtocol
from ..._types import PlanLabels
from ..options import plan_names
from .axes import escape_label, make_panels
from .style import small_font_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS_PER_INCH = 72
_LONGEST_LINE = 40
# The ways to end without the outcome, each with its column of the flow table.
_OTHER_ENDINGS = {
    "another event (censored)": "other_events",
    "deviation (censored)": "deviations",
    "loss to follow-up": "losses",
    "horizon or end of study": "completed",
}
# A box is this much wider than its text, since the figure's layout may shrink it a little.
_SLACK = 1.06
# These are multiples of the size of the font.
_LINE_HEIGHT = 1.4
_PADDING = 0.7
_GAP = 2.2


@dataclass(frozen=True)
class _Box:
    """A box of text, with a ``heading`` in bold. Its sizes are multiples of the font's."""

    heading: list[str]
    lines: list[str]

    @classmethod
    def of(cls, heading: str, lines: list[str]) -> _Box:
        wrapped = [part for line in lines for part in _wrap(line)]
        return cls(_wrap(heading), wrapped)

    @property
    def width(self) -> float:
        widths = [_text_width(line, "bold") for line in self.heading]
        widths += [_text_width(line, "normal") for line in self.lines]
        return _SLACK * max(widths) + 2 * _PADDING

    @property
    def height(self) -> float:
        return _LINE_HEIGHT * len(self.heading + self.lines) + 2 * _PADDING


def _text_width(line: str, weight: str) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=1, weight=weight)
    return text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]


def _wrap(line: str) -> list[str]:
    return textwrap.wrap(line, _LONGEST_LINE, break_on_hyphens=False)


@dataclass(frozen=True)
class _PlacedBox:
    """A box with its ``centre`` across the chart, its ``top`` and its ``width``."""

    box: _Box
    centre: float
    top: float
    width: float

    @property
    def bottom(self) -> float:
        return self.top + self.box.height


# The corners of a line that ends in an arrowhead, each as (x, y).
_Arrow = list[tuple[float, float]]


def plot_flow(
    protocol: TrialProtocol, spec: ModelSpec, ax: Axes | None, labels: PlanLabels
) -> Figure:
    design = protocol.require_design("plot_flow()")
    arms = ComparedArms.of(spec, protocol.strategies.tolist())
    levels = [format_value(level) for level in arms.levels]
    names = plan_names(labels, arms.headings, levels)
    boxes, arrows = _lay_out(design, protocol.flow, names, spec)

    left = min(placed.centre - placed.width / 2 for placed in boxes) - _PADDING
    right = max(placed.centre + placed.width / 2 for placed in boxes) + _PADDING
    bottom = max(placed.bottom for placed in boxes) + _PADDING
    inches_per_unit = small_font_size() / _POINTS_PER_INCH
    inches = ((right - left) * inches_per_unit, (bottom + _PADDING) * inches_per_unit)
    figure, (axis,) = make_panels(ax, 1, inches=inches)
    axis.set_xlim(left, right)
    axis.set_ylim(bottom, -_PADDING)
    axis.set_axis_off()

    # On the user's own axes, the text shrinks with the chart.
    room = np.array(axis.get_window_extent().size) / axis.figure.dpi
    shrinkage = 1.0 if ax is None else min(1.0, float((room / inches).min()))
    _draw(axis, boxes, arrows, font_size=shrinkage * small_font_size())
    return figure


def _sizes(counts: pd.Series) -> list[str]:
    return [
        format_count(counts["person_trials"], "person-trial"),
        format_count(counts["people"], "person", "people"),
    ]


def _exclusions(attrition: pd.DataFrame) -> _Box:
    """List what each criterion removes. A person is excluded only if all their trials are."""
    removed = -attrition.diff().iloc[1:]
    lines = []
    for criterion, counts in removed.iterrows():
        person_trials, people = _sizes(counts)
        lines += [f"{criterion}:", f"    {person_trials}, {people}"]
    return _Box.of("Excluded in turn, for not meeting", lines)


def _endings(counts: pd.Series, spec: ModelSpec) -> _Box:
    columns = [f"events: {format_value(cause)}" for cause in spec.causes or []] or ["events"]
    endings = [*zip(spec.event_names, columns, strict=True), *_OTHER_ENDINGS.items()]
    lines = [f"{name}: {counts[column]:,}" for name, column in endings if column in counts]
    return _Box.of("How the person-trials ended", lines)


def _lay_out(
    design: TrialDesign, flow: pd.DataFrame, arm_names: list[str], spec: ModelSpec
) -> tuple[list[_PlacedBox], list[_Arrow]]:
    """Place the selection down the line x = 0, and then the arms side by side beneath it."""
    attrition = design.attrition
    among = [f"with {design.subset}"] if design.subset else []
    assessed = _Box.of("Assessed for eligibility", [*_sizes(attrition.iloc[0]), *among])
    cloned = ["cloned into each compatible arm"] if len(design.strategies) > 1 else []
    eligible = _Box.of("Eligible", [*_sizes(attrition.iloc[-1]), *cloned])
    width = max(assessed.width, eligible.width)
    boxes = []
    arrows: list[_Arrow] = []
    top = 0.0
    if len(attrition) > 1:
        excluded = _exclusions(attrition)
        first = _PlacedBox(assessed, 0, 0, width)
        side = _PlacedBox(
            excluded, _GAP + excluded.width / 2, first.bottom + _GAP / 2, excluded.width
        )
        top = side.bottom + _GAP / 2
        middle = (side.top + side.bottom) / 2
        boxes += [first, side]
        arrows += [[(0, first.bottom), (0, top)], [(0, middle), (_GAP, middle)]]
    trunk = _PlacedBox(eligible, 0, top, width)
    boxes.append(trunk)

    rows = [counts for _, counts in flow.iterrows()]
    sizes = [_Box.of(name, _sizes(counts)) for name, counts in zip(arm_names, rows, strict=True)]
    endings = [_endings(counts, spec) for counts in rows]
    arm_width = max(box.width for box in sizes + endings)
    fork = trunk.bottom + _GAP / 2
    endings_top = fork + max(box.height for box in sizes) + 2 * _GAP
    for number, (size, ending) in enumerate(zip(sizes, endings, strict=True)):
        centre = (number - (len(rows) - 1) / 2) * (arm_width + _GAP)
        arm = _PlacedBox(size, centre, fork + _GAP, arm_width)
        boxes += [arm, _PlacedBox(ending, centre, endings_top, arm_width)]
        arrows.append([(0, trunk.bottom), (0, fork), (centre, fork), (centre, arm.top)])
        arrows.append([(centre, arm.bottom), (centre, endings_top)])
    return boxes, arrows


def _draw(axis: Axes, boxes: list[_PlacedBox], arrows: list[_Arrow], font_size: float) -> None:
    from matplotlib import rcParams
    from matplotlib.patches import FancyArrowPatch, Rectangle
    from matplotlib.path import Path

    pen: dict[str, Any] = {"edgecolor": rcParams["text.color"], "linewidth": 0.8}
    for placed in boxes:
        box = placed.box
        left = placed.centre - placed.width / 2
        axis.add_patch(Rectangle((left, placed.top), placed.width, box.height, fill=False, **pen))
        for number, line in enumerate(box.heading + box.lines):
            axis.text(
                left + _PADDING,
                placed.top + _PADDING + _LINE_HEIGHT * (number + 0.5),
                escape_label(line),
                va="center",
                fontsize=font_size,
                fontweight="bold" if number < len(box.heading) else "normal",
            )
    for corners in arrows:
        arrow = FancyArrowPatch(
            path=Path(corners),
            arrowstyle="-|>",
            mutation_scale=font_size,
            facecolor=rcParams["text.color"],
            **pen,
        )
        axis.add_patch(arrow)
