"""What lets a reviewer inspect a trial's weights: their spread over time, and the long data."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from .._arrays import Array, chunks
from .._data.columns.cleaning import CleanColumn
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.formatting import format_count, format_value
from .._partitions.quantiles import quantiles
from .risk_sets import ComparedArms, estimated_cell_weights, weights_by_interval

_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}
# The long data may have at most this many values.
_MAX_CELLS = 400_000_000
# They always have columns for the person, trial, arm, time, status and weight.
_N_FIXED_COLUMNS = 6
_CHUNK_ROWS = 2**18


def effective_size_notes(analysis: Analysis) -> list[str]:
    """Give each arm's effective sample size, in its first interval and where it is smallest."""
    assert analysis.arms is not None and analysis.counts.trial is not None
    notes = []
    for code, risk_sets in sorted(analysis.counts.trial.risk_sets_by_arm.items()):
        effective_size = risk_sets.effective_size
        smallest = int(effective_size.argmin())
        intervals = np.unique([0, smallest])
        sizes = []
        for interval, time in zip(intervals, analysis.spec.grid.ends(intervals), strict=True):
            clones = format_count(risk_sets.at_risk[interval], "clone")
            sizes.append(
                f"{effective_size[interval]:,.0f} of {clones} at time {format_value(time)}"
            )
        arm = analysis.arms.names[code]
        in_words = ", and at its smallest ".join(sizes)
        notes.append(f"Effective sample size of the arm {arm}: {in_words}.")
    return notes


def weights_over_time(analysis: Analysis) -> pd.DataFrame:
    """Tabulate the estimated weights of the clones at risk, by arm and interval."""
    arms = analysis.arms
    assert arms is not None and analysis.counts.trial is not None
    weight_quantiles = quantiles(
        analysis.weighted_partitions,
        partial(_weights_by_arm_and_interval, arms=arms),
        list(_QUANTILES.values()),
    )
    tables = {}
    for code, risk_sets in sorted(analysis.counts.trial.risk_sets_by_arm.items()):
        intervals = np.arange(len(risk_sets.at_risk))
        table = pd.DataFrame(
            [weight_quantiles[code, interval] for interval in intervals],
            index=analysis.spec.grid.ends(intervals),
            columns=list(_QUANTILES),
        )
        table.insert(0, "at_risk", risk_sets.at_risk.astype(np.int64))
        table.insert(1, "effective_size", risk_sets.effective_size)
        table.insert(2, "mean", risk_sets.mean_weight)
        tables[code] = table
    labels = arms.index[list(tables)].tolist()
    return pd.concat(tables.values(), keys=labels, names=[*arms.index.names, "time"])


def _weights_by_arm_and_interval(
    clones: AnalysisRows, arms: ComparedArms
) -> Iterator[tuple[tuple[int, int], Array]]:
    """Yield each pair of an arm's code and an interval, with the weights of the clones at risk."""
    codes = arms.codes(clones.cohort.table)
    for code in range(len(arms)):
        members = (codes == code) & (clones.sample.weight > 0)
        by_interval = weights_by_interval(clones, clones.weights, members)
        for interval, (_, weights) in enumerate(by_interval):
            yield (code, interval), weights


def long_data(clones: AnalysisRows) -> pd.DataFrame:
    """Return a row for each clone in each interval at risk, with its outcome and its weight."""
    spec = clones.spec
    cohort = clones.cohort
    n_intervals = clones.sample.stop
    covariates = [name for name in spec.column_types if name not in ("arm", "trial")]
    _require_manageable_size(int(n_intervals.sum()), len(covariates) + _N_FIXED_COLUMNS)

    clone = np.repeat(np.arange(len(n_intervals)), n_intervals)
    first_long_row = np.cumsum(n_intervals) - n_intervals
    interval = np.arange(len(clone)) - first_long_row[clone]
    cause = clones.sample.cause[clone] * (interval == n_intervals[clone] - 1)
    weight = cohort.weight[clone]
    for rows in chunks(len(clone), _CHUNK_ROWS):
        estimated = estimated_cell_weights(clones.weights, clone[rows], interval[rows, None])
        weight[rows] *= estimated[:, 0]

    table = cohort.table.columns
    person = cohort.people.broadcast_to_rows(cohort.people.labels.to_numpy())
    named_columns = [
        (cohort.people.labels.name or "id", person[clone]),
        ("trial", table["trial"][clone]),
        ("arm", table["arm"][clone]),
        ("time", spec.grid.ends(interval)),
        (spec.status, cause.astype(np.int64)),
        ("weight", weight),
        *((name, table[name][clone]) for name in covariates),
    ]
    columns: dict[Hashable, CleanColumn] = {}
    for name, values in named_columns:
        # The user's own column may have one of the fixed names.
        columns[f"{name}_" if name in columns else name] = values
    return pd.DataFrame(columns, copy=False)


def _require_manageable_size(n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > _MAX_CELLS:
        raise ValueError(
            f"The long data would have {n_rows:,} rows of {n_columns} columns; the "
            f"limit is {_MAX_CELLS:,} values. Audit a part, with trials=, horizon= or subset=."
        )
