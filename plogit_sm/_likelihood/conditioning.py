"""Well-conditioned coordinates for the columns of a design, and the columns that add nothing.

There are two stages. `conditioned_basis` works on the columns alone, through their `Gram` matrix,
and gives them unit scale. `find_aliased` then works on the information, where it also sees a
covariate that the time terms or the strata make redundant. Such a column is *aliased*, as in R.

Every basis here is upper triangular, so a new column depends only on earlier ones. A dependent
column keeps its place, as its residual on the others. That residual is zero in the fitted data,
and is not zero in exactly the new data for which the model cannot predict.

See "Newton's method" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._arrays import Array, chunks
from .block_arrow import BlockArrow, BlockArrowInverse, diagonals, stack_blocks

# A column is dependent if its residual on the earlier ones is below this share of its norm.
_DEPENDENT = 1e-7
# The same for a pivot of the information. That holds squares, so its test must be coarser.
_DEPENDENT_PIVOT = 1e-11
# The rounding noise in a column, as a share of its raw values.
_ROUNDING = 1e-13
# A column is clear of its noise if it is this many times as large.
_CLEAR_OF_NOISE = 1e3
# Columns are well conditioned if their matrix of cosines has no eigenvalue below this.
_WELL_CONDITIONED = 1e-3
_CHUNK = 8192

# The position of an aliased coefficient in its group, and a direction in which the coefficients can
# move without changing any fitted hazard. For a covariate, the direction covers the whole group.
# For a time term, it covers only that term's block. These are saved, so they are plain tuples.
NullVector = tuple[int, Array]


@dataclass(frozen=True)
class Gram:
    """The cross-products X'X of some rows, in a form that adds up over partitions.

    Attributes
    ----------
    n_rows : int
    factor : (columns, columns)
        The upper triangular R with ``R'R = X'X``. It keeps twice as many digits as X'X itself.
    """

    n_rows: int
    factor: Array

    @classmethod
    def of(cls, blocks: list[Array]) -> "Gram":
        """Take the rows of X from one or more blocks, each of the shape (rows, columns)."""
        n_rows = sum(map(len, blocks))
        products: Array = reduce(np.add, (block.T @ block for block in blocks))
        if _is_well_conditioned(products):
            return cls(n_rows, np.linalg.cholesky(products).T)
        # Squaring has lost the digits that tell nearly dependent columns apart, so use QR.
        factor = np.zeros(products.shape)
        for block in blocks:
            for rows in chunks(len(block), _CHUNK):
                factor = _triangular_factor(np.vstack([factor, block[rows]]))
        return cls(n_rows, factor)

    def __add__(self, other: "Gram") -> "Gram":
        factor = _triangular_factor(np.vstack([self.factor, other.factor]))
        return Gram(self.n_rows + other.n_rows, factor)

    def without_first_column(self) -> "Gram":
        return Gram(self.n_rows, _triangular_factor(self.factor[:, 1:]))


def _triangular_factor(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _is_well_conditioned(products: Array) -> bool:
    norms = np.sqrt(np.diag(products))
    if not norms.all():
        return False
    return bool(np.linalg.eigvalsh(products / np.outer(norms, norms))[0] > _WELL_CONDITIONED)


class ColumnBasis(NamedTuple):
    """New coordinates for the columns X of a design.

    Attributes
    ----------
    matrix : (columns, columns)
        Upper triangular. The new columns are ``X @ matrix``.
    dependent : (columns,) bool
        Marks the new columns that are zero but for rounding. The others have a mean square of 1.
    """

    matrix: Array
    dependent: Array

    def with_dependent_zeroed(self) -> Array:
        """Return the matrix for the fitted rows, in which dependent columns are exactly zero."""
        return self.matrix * ~self.dependent


def conditioned_basis(gram: Gram, magnitude: Array) -> ColumnBasis:
    """Return a basis in which some columns have unit scale and are far from collinear.

    ``magnitude`` is the size of each column's raw values, which sets its rounding noise.
    """
    factor = gram.factor / np.sqrt(gram.n_rows)
    products = factor.T @ factor
    norms = np.sqrt(np.diag(products))
    noise = _ROUNDING * magnitude
    clear_of_noise = norms > _CLEAR_OF_NOISE * noise
    none_dependent = np.zeros(len(norms), dtype=bool)

    if clear_of_noise.all() and _is_well_conditioned(products):
        # Scaling is enough, and it keeps an outlier within its own column.
        return ColumnBasis(np.diag(1 / norms), none_dependent)
    min_residual = _DEPENDENT * norms + noise
    if (np.abs(np.diag(factor)) > min_residual).all():
        # X R^-1 has orthonormal columns.
        return ColumnBasis(np.triu(np.linalg.inv(factor)), none_dependent)
    return _gram_schmidt(factor, min_residual, np.where(clear_of_noise, norms, magnitude))


def _gram_schmidt(factor: Array, min_residual: Array, scale: Array) -> ColumnBasis:
    """Make the columns of R orthonormal in turn, which does the same for those of X.

    A column whose residual is at most ``min_residual`` is dependent, and is divided by ``scale``.
    """
    size = len(factor)
    basis = np.eye(size)
    orthonormal = np.zeros((size, size))
    dependent = np.zeros(size, dtype=bool)
    for column in range(size):
        residual = factor[:, column].copy()
        # A second round removes what rounding left of the earlier columns.
        for _ in range(2):
            overlap = orthonormal.T @ residual
            residual -= orthonormal @ overlap
            basis[:, column] -= basis @ overlap
        norm = np.linalg.norm(residual)
        dependent[column] = norm <= min_residual[column]
        if not dependent[column]:
            basis[:, column] /= norm
            orthonormal[:, column] = residual / norm
        elif scale[column]:
            basis[:, column] /= scale[column]
    return ColumnBasis(basis, dependent)


def find_aliased(information: BlockArrow, present: Array) -> tuple[Array, list[NullVector]]:
    """Return which of the ``present`` coefficients are free, and a null vector for each other one.

    Of columns that depend on each other, the last is aliased. Time counts as before covariates.
    """
    n_blocks, size, n_shared = information.cross.shape
    free = present.copy()
    # These are views, in which `_eliminate` clears the aliased coefficients.
    free_shared = free[None, :n_shared]
    free_local = free[n_shared:].reshape(n_blocks, size)

    null_vectors = []
    local = information.local
    for block, column, direction in _eliminate(local, diagonals(local), free_local):
        null_vectors.append((n_shared + block * size + column, direction))

    # The Schur complement shows what the time terms leave of the covariates.
    inverse = BlockArrowInverse(information, free)
    reference = diagonals(information.shared)[None]
    for _, column, in_beta in _eliminate(inverse.schur[None], reference, free_shared):
        in_gamma = -stack_blocks(inverse.elimination) @ in_beta
        null_vectors.append((column, np.concatenate([in_beta, in_gamma])))
    return free, null_vectors


def _eliminate(matrices: Array, reference: Array, free: Array) -> Iterator[tuple[int, int, Array]]:
    """Run Gaussian elimination on several symmetric matrices at once.

    Where a free column's pivot vanishes beside its ``reference``, clear ``free`` in place, and
    yield the number of the matrix, the column, and a null vector of that matrix.

    Parameters
    ----------
    matrices : (matrices, size, size)
    reference : (matrices, size)
    free : (matrices, size) bool
    """
    size = free.shape[1]
    # Throughout, remainder = matrices @ combinations.
    remainder = matrices.copy()
    combinations = np.broadcast_to(np.eye(size), matrices.shape).copy()
    for column in range(size):
        pivot = remainder[:, column, column]
        vanishes = free[:, column] & (pivot <= _DEPENDENT_PIVOT * reference[:, column])
        free[:, column] &= ~vanishes
        for number in vanishes.nonzero()[0].tolist():
            yield number, column, combinations[number, :, column]

        # A column that is not free gets an infinite pivot, so that it changes no later one.
        later = slice(column + 1, None)
        ratio = remainder[:, column, later] / np.where(free[:, column], pivot, np.inf)[:, None]
        remainder[:, :, later] -= remainder[:, :, column, None] * ratio[:, None, :]
        combinations[:, :, later] -= combinations[:, :, column, None] * ratio[:, None, :]
