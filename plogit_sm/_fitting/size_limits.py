"""An analysis at its maximum: the coefficients, and their covariance when it is first needed."""

import numpy as np

from .._arrays import Array
from .._likelihood.layout import ParameterLayout

_MAX_DENSE = 10_000
_MAX_CELLS = 1_000_000_000


def identity(purpose: str, layout: ParameterLayout) -> Array:
    check_dense(purpose, len(layout.order))
    return np.eye(len(layout.order))


def check_dense(purpose: str, size: int) -> None:
    if size > _MAX_DENSE:
        raise ValueError(
            f"{purpose} would be a dense matrix for {size:,} coefficients; the limit is "
            f"{_MAX_DENSE:,}. bse, summary(), tests and curves do not need it. Ask for some "
            "columns with cov_params(column=...), or pass a wider interval=."
        )


def check_matrix_size(purpose: str, n_rows: int, n_columns: int, remedy: str) -> None:
    if n_rows * n_columns > _MAX_CELLS:
        raise ValueError(
            f"{purpose} would hold {n_rows:,} x {n_columns:,} numbers; the limit is "
            f"{_MAX_CELLS:,}. {remedy}"
        )
