"""The printed summaries of a `Curve` and of a `DoseResponse`: estimates, intervals and notes.

Both take the frame that `IntervalMethods` makes, and the `CurveValues` that it came from.
"""

import numpy as np
import pandas as pd

from ..._diagnostics.curve_warnings import sparse_data_note
from ..._estimands.curve_values import CurveValues
from ..._inference.bands import Scale
from ..._inference.estimates import Estimates
from ..._messages.formatting import format_count, format_value
from ..options import DisplayUnit, percent_level
from .printed_table import PrintedTable
from .summaries import Summary

_MOVER = "from each plan's own limits (MOVER)"
_HEADINGS = {
    "se": "std err",
    "ci_lower": "CI lower",
    "ci_upper": "CI upper",
    "band_lower": "band lower",
    "band_upper": "band upper",
    "pvalue": "P",
    "percentile_lower": "percentile lower",
    "percentile_upper": "percentile upper",
}


def curve_summary(
    frame: pd.DataFrame,
    values: CurveValues,
    estimates: Estimates,
    *,
    alpha: float,
    critical_value: float | None,
    scale: Scale | None,
    pvalues: bool,
) -> Summary:
    """Summarise a curve at the few times in ``frame``.

    ``estimates`` are those at all the curve's times. ``critical_value`` is that of the band, or
    None if the frame has no band.
    """
    notes = [_interval_note(estimates, alpha, scale)]
    if pvalues:
        null = float(estimates.reported(estimates.null_value or 0))
        notes.append(f"P: against {null:.6g}.")
    if critical_value is not None:
        note = _band_note(alpha, format_count(len(values.curve_rows), "time"))
        note += f", critical value {critical_value:.2f}"
        if estimates.plan_risks is not None and scale in (None, "mover"):
            note += f", {_MOVER}"
        notes.append(f"{note}.")
    caution = _sparse_times_note(values, scale, has_band=critical_value is not None)
    if caution:
        notes.append(caution)
    title = f"{values.name}: {values.labels.plans_text()}"
    table = _interval_table(title, frame.rename_axis(values.metadata.time_name))
    return Summary([table], notes + values.metadata.footnotes)


def _sparse_times_note(values: CurveValues, scale: Scale | None, has_band: bool) -> str:
    """Caution against limits at times with few events or few people at risk; empty if none is."""
    listed_times = values.times[values.summary_rows]
    covered_times = values.times[values.curve_rows] if has_band else listed_times
    # Only Wald limits are too narrow while there have been few events.
    earliest_wald_time = covered_times.min()
    remedy = "see supported_times"
    if scale == "mover":
        earliest_wald_time = np.inf
    elif scale is None and values.estimates.plan_risks is not None:
        # By default, a contrast's band is MOVER's and its pointwise intervals are Wald's.
        earliest_wald_time = listed_times.min()
        remedy = 'bands and scale="mover" allow for few events'
    span = values.metadata.supported_span
    return sparse_data_note(span, earliest_wald_time, covered_times.max(), remedy)


def dose_response_summary(
    frame: pd.DataFrame,
    values: CurveValues,
    *,
    time: float,
    other_settings: list[str],
    alpha: float,
    band: bool,
) -> Summary:
    """Summarise the risk by ``time`` at each dose. ``frame`` is indexed by the dose's column."""
    metadata = values.metadata
    notes = [_interval_note(values.estimates, alpha, None)]
    if band:
        notes.append(_band_note(alpha, format_count(len(frame), "dose")) + ".")
    caution = sparse_data_note(metadata.supported_span, time, time, None)
    if caution:
        notes.append(caution)
    when = DisplayUnit(metadata.time_name).describe_time(time)
    title = f"{values.name} by {when} at each {frame.index.name}"
    for setting in other_settings:
        title += f", with {setting}"
    rounded_doses = frame.rename(index=lambda dose: float(f"{dose:.6g}"))
    return Summary([_interval_table(title, rounded_doses)], notes + metadata.footnotes)


def _interval_table(title: str, frame: pd.DataFrame) -> PrintedTable:
    return PrintedTable.from_frame(title, frame.rename(index=format_value, columns=_HEADINGS))


def _interval_note(estimates: Estimates, alpha: float, scale: Scale | None) -> str:
    method = _MOVER if scale == "mover" else f"on the {scale or estimates.scales[0]} scale"
    if estimates.df is not None:
        fewest = f"{estimates.df.min():,.0f}"
        most = f"{estimates.df.max():,.0f}"
        df = fewest if fewest == most else f"{fewest} to {most}"
        method += f", from t with {df} df"
    return f"CI: pointwise {percent_level(alpha)}, {method}."


def _band_note(alpha: float, points: str) -> str:
    return f"Band: {percent_level(alpha)} sup-t over {points}"
