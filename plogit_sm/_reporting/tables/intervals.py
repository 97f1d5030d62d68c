"""Estimates with their limits: as a frame, as a printed table and as a trace."""

from dataclasses import replace

import pandas as pd

from ..._inference.bands import Scale
from ..._inference.estimates import Estimates
from ..._messages.arguments import check_alpha
from ..._messages.formatting import format_value
from ..plots.axes import PlottedCurve
from .printed_table import PrintedTable

MOVER = "from each plan's own limits (MOVER)"


def limits_frame(
    estimates: Estimates,
    index: pd.Index,
    alpha: float,
    critical: float | None,
    scale: Scale | None,
    pvalues: bool = False,
) -> pd.DataFrame:
    """Tabulate the interval, and the band if it has a ``critical`` value."""
    columns = {"estimate": estimates.estimate, "se": estimates.se}
    columns["ci_lower"], columns["ci_upper"] = estimates.interval(alpha, scale).T
    if critical is not None:
        columns["band_lower"], columns["band_upper"] = estimates.band(alpha, critical, scale).T
    if pvalues:
        columns["pvalue"] = estimates.pvalues(scale)
    return pd.DataFrame(columns, index)


def limits_table(title: str, frame: pd.DataFrame) -> PrintedTable:
    names = [name.replace("ci_", "CI ").replace("_", " ") for name in frame.columns]
    frame = frame.set_axis(names, axis=1).rename(columns={"se": "std err", "pvalue": "P"})
    return PrintedTable.from_frame(title, frame.rename(index=format_value))


def limits_note(estimates: Estimates, alpha: float, scale: Scale | None) -> str:
    kind = MOVER if scale == "mover" else f"on the {scale or estimates.scales[0]} scale"
    if estimates.df is not None:
        least, most = (f"{own:,.0f}" for own in (estimates.df.min(), estimates.df.max()))
        kind += f", from t with {least}{f' to {most}' * (most != least)} df"
    return f"CI: pointwise {100 * (1 - alpha):g}%, {kind}."


def limits_trace(
    trace: PlottedCurve, estimates: Estimates, alpha: float, band: bool, shade: bool
) -> PlottedCurve:
    """Give a trace its band or intervals. Points keep their bars even without ``shade``."""
    check_alpha(alpha)
    if not shade and trace.style != "points":
        return trace
    if band:
        limits, kind = estimates.band(alpha, estimates.critical_value(alpha)), "simultaneous band"
    else:
        limits, kind = estimates.interval(alpha), "pointwise intervals"
    return replace(trace, limits=limits, meaning=f"{100 * (1 - alpha):g}% {kind}")
