"""Refuses requests for matrices that would exhaust the memory, and says what to do instead."""

import numpy as np

from .._arrays import Array
from .._likelihood.layout import ParameterLayout

_MAX_DENSE_COEFFICIENTS = 10_000
_MAX_ENTRIES = 1_000_000_000


def check_square_size(purpose: str, n_coefficients: int) -> None:
    """Refuse a matrix of coefficients by coefficients that is too large."""
    if n_coefficients > _MAX_DENSE_COEFFICIENTS:
        raise ValueError(
            f"{purpose} would be a dense matrix for {n_coefficients:,} coefficients; the limit is "
            f"{_MAX_DENSE_COEFFICIENTS:,}. bse, summary(), tests and curves do not need it. Ask "
            "for some columns with cov_params(column=...), or pass a wider interval=."
        )


def checked_identity(purpose: str, layout: ParameterLayout) -> Array:
    """Return the identity matrix for ``params``, unless it would be too large."""
    n_coefficients = len(layout.order)
    check_square_size(purpose, n_coefficients)
    return np.eye(n_coefficients)


def check_matrix_size(purpose: str, n_rows: int, n_columns: int, remedy: str) -> None:
    if n_rows * n_columns > _MAX_ENTRIES:
        raise ValueError(
            f"{purpose} would hold {n_rows:,} x {n_columns:,} numbers; the limit is "
            f"{_MAX_ENTRIES:,}. {remedy}"
        )
