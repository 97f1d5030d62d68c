"""Reads the weights that the user supplies, as against those that the package estimates.

They are frequencies, weights for each row, and matrices with a weight for each row and interval.
Their product is the known part of w_ik.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, chunks
from .._messages.checks import note, note_count, require_any
from .._messages.formatting import format_rows
from .cohort import Cohort
from .columns.cleaning import as_finite_floats
from .columns.table import ColumnTable
from .follow_up.grid import TimeGrid
from .follow_up.placement import FollowUp
from .source import DataSource

# A frequency may be this share away from a whole number.
_FREQUENCY_TOLERANCE = 1e-9
# A matrix is read so many rows at a time, which keeps the temporary arrays small.
_ROWS_PER_CHUNK = 1024


def read_weights(role: str, name: str, table: ColumnTable) -> Array:
    """Read the column ``name``, which was given as the argument ``role``."""
    label = f"{role} {name!r}"
    weights = as_finite_floats(label, table.columns[name], table.index)
    if (weights < 0).any():
        raise ValueError(
            f"{label} is negative in {format_rows(table.index, weights < 0)}. Weights must be zero "
            "or more."
        )
    require_any(weights.any(), f"{label} is zero in every row.")
    return weights


def read_frequencies(name: str, table: ColumnTable) -> Array:
    weights = read_weights("freq_weights", name, table)
    frequencies = np.rint(weights)
    is_fractional = np.abs(weights - frequencies) > _FREQUENCY_TOLERANCE * weights
    if is_fractional.any():
        raise ValueError(
            f"freq_weights {name!r} counts people, but is fractional in "
            f"{format_rows(table.index, is_fractional)}. Pass sampling weights as weights=."
        )
    return frequencies


def apply_row_weights(
    cohort: Cohort, frequency: str | None, names: list[str], changing: Collection[str] = ()
) -> None:
    """Set a cohort's weights from its columns of frequencies and of weights (``names``).

    All weight the fit. Those that are not ``changing`` within people weight the population too.
    """
    if frequency is not None:
        frequencies = read_frequencies(frequency, cohort.table)
        remedy = "It counts people, so it must be the same in all of a person's rows."
        cohort.people.require_constant("freq_weights", frequencies, remedy)
        cohort.frequency = frequencies
        cohort.weight = frequencies
    for name in names:
        weights = read_weights("weights", name, cohort.table)
        cohort.weight = cohort.weight * weights
        if name in changing:
            note(
                f"The weights {name!r} change within people, so they weight the fit but not "
                "the average over people."
            )
        elif cohort.sampling_weight is None:
            cohort.sampling_weight = weights
        else:
            cohort.sampling_weight = cohort.sampling_weight * weights
    note_count(np.count_nonzero(cohort.weight == 0), "row", "The weight is 0 in {}.")


def read_interval_weights(
    matrices: list[Any],
    source: DataSource,
    *,
    grid: TimeGrid,
    follow_up: FollowUp,
    max_columns: float,
) -> Array:
    """Multiply the user's matrices of weights.

    Parameters
    ----------
    matrices : list of (rows given, intervals) array_like
        A cell that is not at risk may hold anything.
    max_columns : float
        A matrix may have columns beyond the grid, up to this number in all.

    Returns
    -------
    weights : (rows, intervals)
        0 in the cells that are not at risk.
    """
    n_intervals = len(grid.all_ends("a matrix of weights"))
    intervals = np.arange(n_intervals)
    product = np.ones((len(source.rows), n_intervals))
    for matrix in matrices:
        shape = np.shape(matrix)
        if len(shape) != 2 or not n_intervals <= shape[1] <= max(n_intervals, max_columns):
            raise ValueError(
                f"weights has shape {shape}. Give one weight per row, or an array of shape "
                f"({len(source.index)}, {n_intervals}): a column for each interval."
            )
        positions = source.positions("weights", matrix)
        values = _as_float_matrix(matrix)
        is_invalid = np.zeros(len(product), dtype=bool)
        for rows in chunks(len(product), _ROWS_PER_CHUNK):
            start = follow_up.start[rows, None]
            stop = follow_up.stop[rows, None]
            at_risk = (start <= intervals) & (intervals < stop)
            weights = np.where(at_risk, values[positions[rows], :n_intervals], 0)
            is_invalid[rows] = ~(np.isfinite(weights) & (weights >= 0)).all(axis=1)
            product[rows] *= weights
        if is_invalid.any():
            raise ValueError(
                "weights is negative, infinite or missing while at risk in "
                f"{format_rows(source.frame.index, is_invalid)}. Weights must be finite, and zero "
                "or more."
            )
    return product


def _as_float_matrix(matrix: Any) -> Array:
    """Convert a frame or an array, with NaN for what is missing or masked."""
    if isinstance(matrix, pd.DataFrame):
        return matrix.to_numpy(dtype=float, na_value=np.nan)
    return np.ma.filled(np.ma.asarray(matrix, dtype=float), np.nan)
