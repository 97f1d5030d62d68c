"""The cells and columns of a journal's tables, with numbers such as 12.3 (10.1 to 14.8).

The first half formats single cells. The second turns a frame of estimates into a table's columns;
`journal` supplies those frames, and adds the titles and the notes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._diagnostics.baseline import BaselineCharacteristics
from ..._messages.formatting import format_value
from ..options import DisplayUnit, percent_level
from .printed_table import ColumnRole, TableCell, TableColumn

FIXED_RATIO_NOTE = "* The model assumes one hazard ratio for these subgroups."
REPEATED_EVENTS_NOTE = (
    "An event counts in each person-trial that it ends, but only once as a distinct event."
)

_RATIO_DECIMALS = 2
_MAX_DECIMALS = 6
_SMALLEST_PVALUE = 0.001
# Below this a p-value has three decimals, since two would round it to 0.05 or less.
_TWO_DECIMAL_PVALUES = 0.055
_COUNT_HEADINGS = {
    "people": "People",
    "person_trials": "Person-trials",
    "events": "Events",
    "distinct_events": "Distinct events",
}

# Cells.


def _format_number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return "NA"
    # Adding zero turns -0.0 into 0.0.
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def _number_cell(value: float, decimals: int) -> TableCell:
    return TableCell(_format_number(value, decimals), (value,))


def _interval_cell(numbers: Array, decimals: int) -> TableCell:
    """Write an estimate with its lower and upper limits, or alone if a limit is unknown."""
    estimate, lower, upper = (_format_number(number, decimals) for number in numbers)
    text = estimate if np.isnan(numbers[1:]).any() else f"{estimate} ({lower} to {upper})"
    return TableCell(text, tuple(numbers.tolist()))


def _pvalue_cell(pvalue: float) -> TableCell:
    if pvalue < _SMALLEST_PVALUE:
        return TableCell(f"<{_SMALLEST_PVALUE}", (pvalue,))
    return _number_cell(pvalue, 2 if pvalue >= _TWO_DECIMAL_PVALUES else 3)


def _nnt_cell(numbers: Array) -> TableCell:
    """Write a number needed to treat, with its limits, in Altman's form.

    Positive numbers are for benefit (NNTB), and negative ones for harm (NNTH). An interval that
    includes no effect runs from one to the other through infinity.
    """
    estimate, lower, upper = numbers
    text = _signed_nnt(estimate)
    if not (np.isnan(lower + upper) or np.isinf(lower)):
        if lower * upper < 0:
            text += f" ({_signed_nnt(lower)} to inf to {_signed_nnt(upper)})"
        else:
            smaller, larger = sorted(np.abs([lower, upper]))
            text += f" ({_unsigned_nnt(smaller)} to {_unsigned_nnt(larger)})"
    return TableCell(text, tuple(numbers.tolist()))


def _unsigned_nnt(nnt: float) -> str:
    return _format_number(abs(nnt), 0 if abs(nnt) >= 10 else 1)


def _signed_nnt(nnt: float) -> str:
    if not np.isfinite(nnt):
        return _unsigned_nnt(nnt)
    direction = "NNTB" if nnt > 0 else "NNTH"
    return f"{direction} {_unsigned_nnt(nnt)}"


def _pair_cell(first: float, second: float, decimals: int) -> TableCell:
    """Write one number, and another in parentheses."""
    text = f"{_format_number(first, decimals)} ({_format_number(second, decimals)})"
    return TableCell(text, (first, second))


def _proportion_cell(count: float | None, proportion: float) -> TableCell:
    percent = 100 * proportion
    text = _format_number(percent, 1)
    if count is not None:
        return TableCell(f"{count:,.0f} ({text})", (count, percent))
    return TableCell(text if np.isnan(percent) else f"{text}%", (percent,))


def _ungrouped(cell: TableCell) -> TableCell:
    """A covariate may be a calendar year, so its thousands are not separated."""
    return replace(cell, text=cell.text.replace(",", ""))


def _percent_decimals(risks: "pd.Series[float]", decimals: int | None) -> int:
    """Check ``decimals``. By default, give one, or enough for two figures of the largest risk."""
    if decimals is None:
        largest = 100 * risks.max()
        if largest > 0:
            return int(np.clip(1 - np.floor(np.log10(largest)), 1, _MAX_DECIMALS))
        return 1
    if not isinstance(decimals, int | np.integer) or decimals < 0:
        raise ValueError(f"decimals={decimals!r} must be a whole number, 0 or more.")
    return int(decimals)


def _covariate_decimals(sds: pd.DataFrame) -> Array:
    """For each covariate, give enough decimals for two figures of half its largest SD."""
    half_sd = sds.max(axis=1).to_numpy() / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        decimals = np.nan_to_num(1 - np.floor(np.log10(half_sd)), posinf=1)
    fewest = np.where(half_sd < 50, 1, 0)
    return decimals.clip(fewest, _MAX_DECIMALS).astype(int)


def _decimals_needed(values: Array, most: int) -> int:
    """Give no more decimals than some values have, so that the median of a count is whole."""
    for decimals in range(most):
        if np.allclose(values, values.round(decimals), rtol=1e-12, atol=0, equal_nan=True):
            return decimals
    return most


# Columns.


def ci_label(alpha: float) -> str:
    return f"({percent_level(alpha)} CI)"


def count_columns(frame: pd.DataFrame) -> list[TableColumn]:
    """Give the counts of people and events, less any that is unknown in every row."""
    return [
        TableColumn(heading, [_number_cell(count, 0) for count in frame[name]])
        for name, heading in _COUNT_HEADINGS.items()
        if name in frame and frame[name].count()
    ]


def _difference_column(intervals: Array, alpha: float, decimals: int) -> TableColumn:
    cells = [_interval_cell(100 * interval, decimals) for interval in intervals]
    return TableColumn(f"Difference, % {ci_label(alpha)}", cells, ColumnRole.EFFECT)


def _ratio_column(intervals: Array, alpha: float) -> TableColumn:
    cells = [_interval_cell(interval, _RATIO_DECIMALS) for interval in intervals]
    return TableColumn(f"Ratio {ci_label(alpha)}", cells, ColumnRole.EFFECT)


def _pvalue_column(heading: str, pvalues: "pd.Series[float]") -> TableColumn:
    return TableColumn(heading, [_pvalue_cell(pvalue) for pvalue in pvalues], ColumnRole.TEST)


def _intervals(frame: pd.DataFrame, name: str) -> Array:
    """Return one estimand's estimates and confidence limits: (rows, 3)."""
    return frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()


def _person_time_column(person_time: "pd.Series[float]", unit: DisplayUnit) -> TableColumn:
    heading = f"Person-{unit.name.lower()}" if unit.is_unit_of_time else "Person-time"
    return TableColumn(heading, [_number_cell(time / unit.length, 0) for time in person_time])


def risk_columns(
    frame: pd.DataFrame,
    *,
    n_plans: int,
    reference: int,
    alpha: float,
    decimals: int | None,
    unit: DisplayUnit,
) -> list[TableColumn]:
    """Give the counts, the risks and any contrasts of a risk table.

    The rows of ``frame`` run through the plans at each time. ``reference`` is the position, among
    the plans, of the one with which the others are compared.
    """
    decimals = _percent_decimals(frame["risk"], decimals)
    risks = [_interval_cell(100 * interval, decimals) for interval in _intervals(frame, "risk")]
    columns = count_columns(frame)
    if "person_time" in frame and frame["person_time"].count():
        columns.append(_person_time_column(frame["person_time"], unit))
    columns.append(TableColumn(f"Risk, % {ci_label(alpha)}", risks, ColumnRole.RISK))
    if n_plans == 1:
        return columns
    for column in _contrast_columns(frame, alpha, decimals):
        filler = TableCell("Reference" if column.role is ColumnRole.EFFECT else "")
        cells = [
            filler if row % n_plans == reference else cell for row, cell in enumerate(column.cells)
        ]
        columns.append(replace(column, cells=cells))
    return columns


def _contrast_columns(frame: pd.DataFrame, alpha: float, decimals: int) -> list[TableColumn]:
    columns = [_difference_column(_intervals(frame, "difference"), alpha, decimals)]
    if "difference_pvalue" in frame:
        columns.append(_pvalue_column("P (difference)", frame["difference_pvalue"]))
    columns.append(_ratio_column(_intervals(frame, "ratio"), alpha))
    if "ratio_pvalue" in frame:
        columns.append(_pvalue_column("P (ratio)", frame["ratio_pvalue"]))
    if "nnt" in frame:
        cells = [_nnt_cell(interval) for interval in _intervals(frame, "nnt")]
        columns.append(TableColumn(f"NNT {ci_label(alpha)}", cells))
    if "e_value" in frame:
        cells = [
            _pair_cell(for_estimate, for_limit, _RATIO_DECIMALS)
            for for_estimate, for_limit in frame[["e_value", "e_value_limit"]].to_numpy()
        ]
        columns.append(TableColumn("E-value (for the CI)", cells))
    return columns


def effect_columns(
    frame: pd.DataFrame, plans: Sequence[str], *, is_ratio: bool, alpha: float, decimals: int | None
) -> list[TableColumn]:
    """Give any counts, the risks under two ``plans``, and their difference or ratio."""
    decimals = _percent_decimals(frame["risk"], decimals)
    heading, reference_heading = (f"Risk, % ({plan})" for plan in plans)
    risks = [_number_cell(100 * risk, decimals) for risk in frame["risk"]]
    reference_risks = [_number_cell(100 * risk, decimals) for risk in frame["reference_risk"]]
    effects = frame[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    columns = [
        *count_columns(frame),
        TableColumn(heading, risks, ColumnRole.RISK),
        TableColumn(reference_heading, reference_risks, ColumnRole.RISK),
        _ratio_column(effects, alpha) if is_ratio else _difference_column(effects, alpha, decimals),
    ]
    return _with_distinct_headings(columns)


def _with_distinct_headings(columns: list[TableColumn]) -> list[TableColumn]:
    """Pad any repeated heading with spaces, since the headings become the columns of a frame."""
    distinct: dict[str, TableColumn] = {}
    for column in columns:
        heading = column.heading
        while heading in distinct:
            heading += " "
        distinct[heading] = replace(column, heading=heading)
    return list(distinct.values())


def subgroup_label_columns(frame: pd.DataFrame) -> list[TableColumn]:
    """Name each row's subgroup variable and its level. Both are empty in the row for everyone."""
    return [
        TableColumn.from_labels("Subgroup", [variable or "Overall" for variable in frame["by"]]),
        TableColumn.from_labels("Level", map(_level_label, frame["level"])),
    ]


def _level_label(level: object) -> str:
    if isinstance(level, bool):
        return "yes" if level else "no"
    return format_value(level)


def heterogeneity_column(frame: pd.DataFrame, tests: pd.DataFrame) -> TableColumn:
    """Give each subgroup variable's p-value, in the row of its first level."""
    cells = []
    for variable, is_later_level in zip(frame["by"], frame["by"].duplicated(), strict=True):
        if is_later_level or not variable:
            cells.append(TableCell(""))
            continue
        cell = _pvalue_cell(tests["pvalue"][variable])
        if not tests["modifiable"][variable]:
            cell = replace(cell, text=f"{cell.text}*", footnote=FIXED_RATIO_NOTE)
        cells.append(cell)
    return TableColumn("P (heterogeneity)", cells, ColumnRole.TEST)


def baseline_columns(baseline: BaselineCharacteristics, arms: list[str]) -> list[TableColumn]:
    """Give the characteristics' names, then each arm and the SMD, before and after weighting.

    The arms' sizes come first: their number, or in a trial their people and their person-trials.
    """
    size_labels = ["Number"] if baseline.n_people is None else ["People", "Person-trials"]
    labels = []
    for row in baseline.rows:
        statistics = "n (%)"
        if row.statistic == "mean":
            statistics = "median (IQR)" if row.column in baseline.quartiles else "mean (SD)"
        labels.append(f"{row.label(baseline.names.get(row.column, row.column))}, {statistics}")

    columns = [TableColumn.from_labels("Characteristic", size_labels + labels)]
    for stage in baseline.sizes:
        suffix = "" if stage == "before" else " (weighted)"
        for arm, name in enumerate(arms):
            columns.append(TableColumn(name + suffix, _baseline_cells(baseline, stage, arm)))
        smds = [_number_cell(smd, 2) for smd in baseline.means[stage].to_numpy()[:, -1]]
        columns.append(TableColumn("SMD" + suffix, [TableCell("") for _ in size_labels] + smds))
    return _with_distinct_headings(columns)


def _baseline_cells(baseline: BaselineCharacteristics, stage: str, arm: int) -> list[TableCell]:
    """Describe one arm at one stage. Weighted, it has percentages but no counts."""
    is_weighted = stage == "after"
    cells = []
    if baseline.n_people is not None:
        cells.append(TableCell("") if is_weighted else _number_cell(baseline.n_people[arm], 0))
    cells.append(_number_cell(baseline.sizes[stage][arm], 0))

    means = baseline.means[stage].to_numpy()[:, arm]
    sds = baseline.sds[stage].to_numpy()[:, arm]
    decimals = _covariate_decimals(baseline.sds)
    for position, row in enumerate(baseline.rows):
        if row.statistic != "mean":
            count = None if is_weighted else baseline.counts[position, arm]
            cells.append(_proportion_cell(count, means[position]))
        elif row.column in baseline.quartiles:
            quartiles = baseline.quartiles[row.column]
            needed = _decimals_needed(quartiles, most=decimals[position])
            cells.append(_ungrouped(_interval_cell(quartiles[int(is_weighted), arm], needed)))
        else:
            cells.append(_ungrouped(_pair_cell(means[position], sds[position], decimals[position])))
    return cells
