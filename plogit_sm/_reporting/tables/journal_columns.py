"""Numbers as a journal prints them, such as 12.3 (10.1 to 14.8)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._messages.formatting import format_value
from ..options import DisplayUnit
from .latex import latex_cell, with_definitions
from .printed_table import PrintedTable

UNKNOWN = "NA"
REFERENCE = "Reference"
FIXED_RATIO = "* The model assumes one hazard ratio for these subgroups."


def level_text(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% CI"


def figure(value: float, decimals: int) -> str:
    if np.isnan(value):
        return UNKNOWN
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def interval(values: Sequence[float] | Array, decimals: int, factor: float = 1) -> str:
    estimate, lower, upper = (figure(factor * value, decimals) for value in values)
    return estimate if UNKNOWN in (lower, upper) else f"{estimate} ({lower} to {upper})"


def pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else figure(value, 2 if value >= 0.055 else 3)


def percent_decimals(risks: "pd.Series[float]", decimals: int | None) -> int:
    """By default, give one decimal, or as many as show the largest risk to two figures."""
    if decimals is None:
        largest = 100 * risks.max()
        return int(np.clip(1 - np.floor(np.log10(largest)), 1, 6)) if largest > 0 else 1
    if not isinstance(decimals, int | np.integer) or decimals < 0:
        raise ValueError(f"decimals={decimals!r} must be a whole number, 0 or more.")
    return int(decimals)


def needed_to_treat(values: Sequence[float] | Array) -> str:
    """Write Altman's form, in which limits on both sides of no effect pass through infinity."""

    def one(value: float) -> str:
        size = figure(abs(value), 0 if abs(value) >= 10 else 1)
        return f"NNT{'B' if value > 0 else 'H'} {size}" if np.isfinite(value) else size

    estimate, lower, upper = values
    if np.isnan(lower + upper) or np.isinf(lower):
        return one(estimate)
    if lower * upper < 0:
        return f"{one(estimate)} ({one(lower)} to inf to {one(upper)})"
    low, high = (one(value).split()[-1] for value in sorted(np.abs([lower, upper])))
    return f"{one(estimate)} ({low} to {high})"


def with_limits(frame: pd.DataFrame, name: str) -> Array:
    return frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()


def count_columns(frame: pd.DataFrame) -> dict[str, list[str]]:
    """Leave out the counts that no plan has."""
    names = [n for n in ("people", "person_trials", "events") if n in frame and frame[n].count()]
    return {n.replace("_", "-").capitalize(): [figure(v, 0) for v in frame[n]] for n in names}


def risk_strings(
    frame: pd.DataFrame,
    names: list[str],
    reference: int,
    clock: DisplayUnit,
    alpha: float,
    decimals: int | None,
) -> pd.DataFrame:
    """Word a risk table, whose rows run through the plans' ``names`` at each time."""
    level, decimals = level_text(alpha), percent_decimals(frame["risk"], decimals)
    risks = [interval(row, decimals, 100) for row in with_limits(frame, "risk")]
    contrasts = {}
    if len(names) > 1:
        differences, ratios = with_limits(frame, "difference"), with_limits(frame, "ratio")
        contrasts[f"Difference, % ({level})"] = [interval(d, decimals, 100) for d in differences]
        if "difference_pvalue" in frame:
            contrasts["P (difference)"] = list(map(pvalue, frame["difference_pvalue"]))
        contrasts[f"Ratio ({level})"] = [interval(row, 2) for row in ratios]
    if "ratio_pvalue" in frame:
        contrasts["P (ratio)"] = list(map(pvalue, frame["ratio_pvalue"]))
    if "nnt" in frame:
        contrasts[f"NNT ({level})"] = list(map(needed_to_treat, with_limits(frame, "nnt")))
    if "e_value" in frame:
        pairs = frame[["e_value", "e_value_limit"]].to_numpy()
        contrasts["E-value (for the CI)"] = [f"{figure(a, 2)} ({figure(b, 2)})" for a, b in pairs]
    times = frame.index.unique("time")
    for heading, cells in contrasts.items():
        own = REFERENCE if heading.startswith(("Difference", "Ratio")) else ""
        cells[reference :: len(names)] = [own] * len(times)
    index = pd.MultiIndex.from_tuples(
        [(clock.format_time(time), name) for time in times for name in names],
        names=[clock.name, "Plan"],
    )
    return pd.DataFrame({**count_columns(frame), f"Risk, % ({level})": risks, **contrasts}, index)


def effect_columns(
    frame: pd.DataFrame, names: list[str], ratio: bool, alpha: float, decimals: int | None
) -> dict[str, list[str]]:
    """Word any counts, two plans' risks, and their contrast."""
    decimals = percent_decimals(frame["risk"], decimals)
    columns = count_columns(frame)
    for key, name in zip(("risk", "reference_risk"), names, strict=True):
        heading = f"Risk, % ({name})"
        columns[heading + " " * (heading in columns)] = [
            figure(100 * v, decimals) for v in frame[key]
        ]
    effects = frame[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    columns[f"{'Ratio' if ratio else 'Difference, %'} ({level_text(alpha)})"] = [
        interval(row, 2) if ratio else interval(row, decimals, 100) for row in effects
    ]
    return columns


def subgroup_strings(
    frame: pd.DataFrame,
    tests: pd.DataFrame,
    names: list[str],
    ratio: bool,
    alpha: float,
    decimals: int | None,
) -> pd.DataFrame:
    """Word effects by subgroup, of which everyone's is the first."""
    columns = effect_columns(frame, names, ratio, alpha, decimals)
    by = frame["by"]
    columns["P (heterogeneity)"] = [
        pvalue(tests["pvalue"][name]) + "*" * (not tests["modifiable"][name])
        if first and name
        else ""
        for name, first in zip(by, ~by.duplicated(), strict=True)
    ]
    stubs = [
        (name or "Overall", _level_text(level))
        for name, level in zip(by, frame["level"], strict=True)
    ]
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(stubs, names=["Subgroup", "Level"]))


def _level_text(level: object) -> str:
    return ("no", "yes")[level] if isinstance(level, bool) else format_value(level)


def baseline_strings(
    frame: pd.DataFrame, spreads: pd.DataFrame, names: list[str], sizes: dict[str, Array]
) -> pd.DataFrame:
    """Word means by arm. A row without ``spreads`` is a share, and is given in percent."""
    shares, columns = spreads.isna().all(axis=1).to_numpy(), {}
    largest = spreads.max(axis=1).to_numpy() / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.nan_to_num(1 - np.floor(np.log10(largest)), posinf=1).clip(0, 6).astype(int)
    places = np.where(largest < 50, places.clip(1), places)
    for stage, counts in sizes.items():
        suffix = "" if stage == "before" else " (weighted)"
        *arms, differences = frame[stage].to_numpy().T
        for name, count, means, sds in zip(
            names, counts, arms, spreads[stage].to_numpy().T, strict=True
        ):
            columns[name + suffix] = [figure(count, 0)] + [
                figure(100 * mean, 1)
                if share
                else f"{figure(mean, own)} ({figure(sd, own)})".replace(",", "")
                for mean, sd, share, own in zip(means, sds, shares, places, strict=True)
            ]
        columns[f"SMD{suffix}"] = ["", *(figure(value, 2) for value in differences)]
    rows = [f"{n}, {'%' if s else 'mean (SD)'}" for n, s in zip(frame.index, shares, strict=True)]
    return pd.DataFrame(columns, pd.Index(["Number", *rows], name="Characteristic"))


def text_table(title: str, strings: pd.DataFrame, repeat: bool) -> PrintedTable:
    """Lay out a frame of strings. Unless told to ``repeat`` it, name a block on its first row."""
    stubs = strings.index.to_frame(index=False).to_numpy(object)
    if not repeat and stubs.shape[1] > 1:
        stubs = stubs.copy()
        stubs[1:, 0][stubs[1:, 0] == stubs[:-1, 0]] = ""
    header = [str(name or "") for name in (*strings.index.names, *strings.columns)]
    rows = np.hstack([stubs, strings.to_numpy(object)]).tolist()
    return PrintedTable(title, header, rows, stubs.shape[1])


def latex_table(table: PrintedTable, notes: list[str], label: str) -> str:
    """Set a table as a float, shrunk if it is wider than the text, with its notes beneath."""
    assert table.header is not None
    headings = [
        r"\shortstack[%s]{%s}" % (side, latex_cell(cell).replace(" (", r" \\ (", 1))  # noqa: UP031
        for cell, side in zip(table.header, table.aligns, strict=True)
    ]
    lines = [" & ".join(headings) + r" \\", r"\midrule"]
    for number, row in enumerate(table.rows):
        lines += [r"\addlinespace"] * bool(number and row[0] and table.stubs > 1)
        lines.append("{}" + " & ".join(map(latex_cell, row)) + r" \\")
    code = "\n".join(
        [
            r"\begin{table}[htbp]",
            rf"\caption{{{latex_cell(table.title)}}}" + rf"\label{{{label}}}" * bool(label),
            r"\centering\small\setlength{\tabcolsep}{4pt}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{table.aligns}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}}",
            r"\par\smallskip\raggedright\footnotesize",
            *map(latex_cell, notes),
            r"\end{table}",
        ]
    )
    return with_definitions(code)
