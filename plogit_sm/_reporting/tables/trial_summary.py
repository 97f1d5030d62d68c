"""The opening of a trial's summary: the arms' sizes, their risks and the effect."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._diagnostics.curve_warnings import sparse_data_note
from ..._estimands.risk_table import RiskTableEstimates
from ..._fitting.fitted import FittedAnalysis
from ..._trials.risk_sets import ComparedArms
from ..options import DisplayUnit
from .journal_columns import REPEATED_EVENTS_NOTE, count_columns, risk_columns
from .printed_table import PrintedTable, TableColumn
from .summaries import Summary


def trial_opening(fitted: FittedAnalysis, alpha: float, why_no_effect: str | None) -> Summary:
    """Set the arms side by side. ``why_no_effect`` is for a fit without its ``trial_effect``."""
    protocol = fitted.analysis.protocol
    assert protocol is not None
    spec = fitted.spec
    arms = ComparedArms.of(spec, protocol.strategies.tolist())
    names = arms.headings
    sizes = ["people", "person_trials"]
    if fitted.trial_effect is None:
        rows = _as_rows(count_columns(protocol.flow[sizes]))
        return _summary(names, rows, [f"The effect is not shown. {why_no_effect}"])

    # Unlike the flow table, these counts leave out anyone with a weight of zero.
    rows = _as_rows(count_columns(_frame(fitted.trial_effect[0], names, alpha, None)[sizes]))
    unit = DisplayUnit(spec.follow_up)
    notes = []
    for cause, effect in zip(spec.event_names, fitted.trial_effect, strict=True):
        frame = _frame(effect, names, alpha, fitted.df)
        frame = frame.drop(columns=[*sizes, "person_time"])
        columns = risk_columns(
            frame, n_plans=len(arms), reference=0, alpha=alpha, decimals=None, unit=unit
        )
        (time,) = effect.times
        heading = f"{cause} by {unit.describe_time(round(time, 2))}"
        rows += [[heading, *("" for _ in names)], *_as_rows(columns, indent="  ")]
        notes.append(sparse_data_note(effect.metadata.supported_span, time, time, remedy=None))
        notes += [note for note in effect.metadata.notes if note not in fitted.report.notes]
    counts = [effect.counts for effect in fitted.trial_effect]
    if any((of_cause["events"] > of_cause["distinct_events"]).any() for of_cause in counts):
        notes.insert(0, REPEATED_EVENTS_NOTE)
    return _summary(names, rows, [note for note in dict.fromkeys(notes) if note])


def _summary(arms: list[str], rows: list[list[str]], notes: list[str]) -> Summary:
    return Summary(
        [PrintedTable.from_rows("Target Trial: Arms and Effect", ["", *arms], rows)], notes
    )


def _frame(
    effect: RiskTableEstimates, names: list[str], alpha: float, df: float | None
) -> pd.DataFrame:
    """Give the confidence intervals at this level, and under the fit's present ``use_t``."""
    estimates = {
        family: [
            replace(at, df=None if df is None else np.full(len(at.value), df)) for at in by_time
        ]
        for family, by_time in effect.estimates.items()
    }
    return replace(effect, estimates=estimates).frame(list(names), alpha=alpha)


def _as_rows(columns: list[TableColumn], indent: str = "") -> list[list[str]]:
    """Turn columns that have a cell for each arm into rows, which keeps the table narrow."""
    return [[indent + column.heading, *column.texts] for column in columns]
