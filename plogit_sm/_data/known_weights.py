"""Weights that the user supplies: per row, per row and interval, and frequencies."""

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


def read_weights(role: str, name: str, table: ColumnTable) -> Array:
    label = f"{role} {name!r}"
    values = as_finite_floats(label, table.columns[name], table.index)
    if (values < 0).any():
        raise ValueError(
            f"{label} is negative in {format_rows(table.index, values < 0)}. Weights must be zero "
            "or more."
        )
    require_any(values.any(), f"{label} is zero in every row.")
    return values


def read_frequencies(name: str, table: ColumnTable) -> Array:
    values = read_weights("freq_weights", name, table)
    fractional = np.abs(values - np.rint(values)) > 1e-9 * values
    if fractional.any():
        raise ValueError(
            f"freq_weights {name!r} counts people, but is fractional in "
            f"{format_rows(table.index, fractional)}. Pass sampling weights as weights=."
        )
    return np.rint(values)


def apply_row_weights(
    cohort: Cohort, frequency: str | None, names: list[str], changing: Collection[str] = ()
) -> None:
    """Set the cohort's frequencies and weights from some columns, which may be ``changing``."""
    if frequency is not None:
        cohort.weight = cohort.frequency = read_frequencies(frequency, cohort.table)
        cohort.people.require_constant(
            "freq_weights", cohort.frequency, "It must count whole people."
        )
    for name in names:
        values = read_weights("weights", name, cohort.table)
        cohort.weight = cohort.weight * values
        if name in changing:
            note(
                f"The weights {name!r} change within people, so they weight the fit but not "
                "the average over people."
            )
        else:
            cohort.sampling_weight = (
                values if cohort.sampling_weight is None else cohort.sampling_weight * values
            )
    note_count(np.count_nonzero(cohort.weight == 0), "row", "The weight is 0 in {}.")


def weight_matrix(
    matrices: list[Any], source: DataSource, grid: TimeGrid, follow_up: FollowUp, widest: float
) -> Array | None:
    """Multiply rows x intervals arrays. Cells that are not at risk may hold anything.

    A horizon or dropped rows can shorten follow-up, so spare columns are allowed up to ``widest``.
    """
    if not matrices:
        return None
    size = len(grid.all_ends("a matrix of weights"))
    product = np.ones((len(source.rows), size))
    intervals = np.arange(size)
    for matrix in matrices:
        shape = np.shape(matrix)
        if len(shape) != 2 or not size <= shape[1] <= max(size, widest):
            raise ValueError(
                f"weights has shape {shape}. Give one weight per row, or an array of shape "
                f"({len(source.index)}, {size}): a column for each interval."
            )
        positions = source.positions("weights", matrix)
        if isinstance(matrix, pd.DataFrame):
            matrix = matrix.to_numpy(dtype=float, na_value=np.nan)
        values: Array = np.ma.filled(np.ma.asarray(matrix, dtype=float), np.nan)
        bad = np.zeros(len(product), dtype=bool)
        for rows in chunks(len(product), 1024):
            at_risk = (intervals >= follow_up.start[rows, None]) & (
                intervals < follow_up.stop[rows, None]
            )
            block = np.where(at_risk, values[positions[rows], :size], 0)
            bad[rows] = ~(np.isfinite(block) & (block >= 0)).all(axis=1)
            product[rows] *= block
        if bad.any():
            raise ValueError(
                f"weights is negative, infinite or missing while at risk in "
                f"{format_rows(source.frame.index, bad)}. Weights must be finite, and zero or more."
            )
    return product
