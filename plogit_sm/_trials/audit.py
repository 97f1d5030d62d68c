"""What a reviewer asks of a trial: its protocol, its flow, its weights and its long data."""

import math
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, chunks
from .._data.columns.cleaning import CleanColumn
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.formatting import format_count, format_value
from .._partitions.quantiles import quantiles
from .risk_sets import ComparedArms, weights_by_interval

_MAX_CELLS = 400_000_000
_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}


def effective_size_notes(analysis: Analysis) -> list[str]:
    """Give each arm's effective size, in its first interval and where it is smallest."""
    assert analysis.arms is not None and analysis.counts.trial is not None
    names = analysis.arms.names
    notes = []
    for code, sets in sorted(analysis.counts.trial.risk_sets_by_arm.items()):
        sizes = [
            f"{sets.effective_size[k]:,.0f} of {format_count(sets.at_risk[k], 'clone')} at time "
            f"{format_value(analysis.spec.grid.ends(np.array([k]))[0])}"
            for k in dict.fromkeys([0, int(sets.effective_size.argmin())])
        ]
        notes.append(f"Effective size of the arm {names[code]}: {'; at its least, '.join(sizes)}.")
    return notes


def estimated_cell_weights(prepared: AnalysisRows, rows: Array, intervals: Array) -> Array:
    """Return the product of the estimated weights; ``intervals`` is as in `CloneWeights`."""
    ones = np.ones(np.broadcast_shapes((len(rows), 1), intervals.shape))
    factors: list[Any] = prepared.weights
    return math.prod((own.block(rows, intervals) for own in factors), start=ones)


def weights_over_time(analysis: Analysis) -> pd.DataFrame:
    arms = analysis.arms
    assert arms is not None and analysis.counts.trial is not None
    weights = partial(_weights_by_arm_and_interval, arms=arms)
    spread = quantiles(analysis.weighted_partitions, weights, [*_QUANTILES.values()])
    tables = {}
    for code, sets in sorted(analysis.counts.trial.risk_sets_by_arm.items()):
        intervals = np.arange(len(sets.at_risk))
        rows = [spread[code, interval] for interval in intervals]
        table = pd.DataFrame(rows, analysis.spec.grid.ends(intervals), list(_QUANTILES))
        table.insert(0, "mean", sets.mean_weight)
        table.insert(0, "effective_size", sets.effective_size)
        table.insert(0, "at_risk", sets.at_risk.astype(np.int64))
        tables[code] = table
    keys = arms.index[list(tables)].tolist()
    return pd.concat(tables.values(), keys=keys, names=[*arms.index.names, "time"])


def _weights_by_arm_and_interval(
    prepared: AnalysisRows, arms: ComparedArms
) -> Iterator[tuple[tuple[int, int], Array]]:
    codes = arms.codes(prepared.cohort.table)
    for code in range(len(arms)):
        members = (codes == code) & (prepared.sample.weight > 0)
        intervals = weights_by_interval(prepared, prepared.weights, members)
        for interval, (_, weights) in enumerate(intervals):
            yield (code, interval), weights


def long_data(prepared: AnalysisRows) -> pd.DataFrame:
    spec, cohort, stop = prepared.spec, prepared.cohort, prepared.sample.stop
    names = [name for name in spec.kinds if name not in ("arm", "trial")]
    if stop.sum() * (len(names) + 6) > _MAX_CELLS:
        raise ValueError(
            f"The long data would have {stop.sum():,} rows of {len(names) + 6} columns; the "
            f"limit is {_MAX_CELLS:,} values. Audit a part, with trials=, horizon= or subset=."
        )
    rows = np.repeat(np.arange(len(stop)), stop)
    interval = np.arange(len(rows)) - (np.cumsum(stop) - stop)[rows]
    weight = cohort.weight[rows]
    for part in chunks(len(rows), 2**18):
        weight[part] *= estimated_cell_weights(prepared, rows[part], interval[part, None])[:, 0]
    cause, table = prepared.sample.cause[rows] * (interval == stop[rows] - 1), cohort.table.columns
    person = cohort.people.broadcast_to_rows(cohort.people.labels.to_numpy())
    columns = [
        (cohort.people.labels.name or "id", person[rows]),
        ("trial", table["trial"][rows]),
        ("arm", table["arm"][rows]),
        ("time", spec.grid.ends(interval)),
        (spec.status, cause.astype(np.int64)),
        ("weight", weight),
        *((name, table[name][rows]) for name in names),
    ]
    frame: dict[Hashable, CleanColumn] = {}
    for name, values in columns:
        frame[f"{name}_" if name in frame else name] = values
    return pd.DataFrame(frame, copy=False)
