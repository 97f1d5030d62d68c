"""Well-conditioned coordinates for the columns of a design, and the columns that add nothing.

Every basis here is upper triangular, so a column only ever depends on earlier ones. A
dependent column keeps its place, as its residual on the others: zero in the fitted data,
and non-zero in exactly the new data for which the model cannot predict.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._arrays import Array, chunks
from .block_arrow import BlockArrow, BlockArrowInverse, diagonals, flat

_DEPENDENT = 1e-7
# The information holds squares, so it can only see a coarser dependence.
_DEPENDENT_SQUARED = 1e-11
_CHUNK = 8192


def thinned(matrix: Array) -> Array:
    """Return about a thousand evenly spaced rows."""
    return matrix[:: max(len(matrix) // 1024, 1)]


def typical_values(matrix: Array) -> Array:
    """Return the mean of the middle half of each column, which no outlier can move."""
    ordered = np.sort(matrix, axis=0)
    quarter = len(ordered) // 4
    middle = ordered[quarter : len(ordered) - quarter]
    return middle.sum(axis=0) / len(middle)


@dataclass(frozen=True)
class Gram:
    """The cross-products X'X of ``n_rows`` rows, as R'R with an upper triangular ``factor`` R."""

    n_rows: int
    factor: Array

    @classmethod
    def of(cls, blocks: list[Array]) -> "Gram":
        """The rows come in one or more blocks, each of the shape (rows, columns)."""
        n_rows = sum(map(len, blocks))
        products: Array = reduce(np.add, (block.T @ block for block in blocks))
        if _is_well_conditioned(products):
            return cls(n_rows, np.linalg.cholesky(products).T)
        # Squaring has lost the digits that tell nearly dependent columns apart.
        short = (block[rows] for block in blocks for rows in chunks(len(block), _CHUNK))
        return cls(n_rows, reduce(_triangle, short, np.zeros(products.shape)))

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.n_rows + other.n_rows, _triangle(self.factor, other.factor))


def _is_well_conditioned(products: Array) -> bool:
    norms = np.sqrt(np.diag(products))
    return bool(norms.all() and np.linalg.eigvalsh(products / np.outer(norms, norms))[0] > 1e-3)


def conditioned_basis(gram: Gram, magnitude: Array) -> tuple[Array, Array]:
    """Return a basis in which some columns have unit scale, and its dependent columns.

    ``magnitude`` is the size of each column's raw values, which sets its rounding noise.
    """
    factor = gram.factor / np.sqrt(gram.n_rows)
    products = factor.T @ factor
    norms = np.sqrt(np.diag(products))
    noise = 1e-13 * magnitude
    if (norms > 1e3 * noise).all() and _is_well_conditioned(products):
        # Scaling is enough, and keeps an outlier within its own column.
        return np.diag(1 / norms), np.zeros(len(norms), dtype=bool)
    floor = _DEPENDENT * norms + noise
    if (np.abs(np.diag(factor)) > floor).all():
        return np.triu(np.linalg.inv(factor)), np.zeros(len(norms), dtype=bool)
    return _gram_schmidt(factor, floor, np.where(norms > 1e3 * noise, norms, magnitude))


def _triangle(above: Array, below: Array) -> Array:
    return np.asarray(np.linalg.qr(np.vstack([above, below]), mode="r"))


def _gram_schmidt(factor: Array, floor: Array, scale: Array) -> tuple[Array, Array]:
    size = len(floor)
    basis, orthonormal = np.eye(size), np.zeros((size, size))
    dependent = np.zeros(size, dtype=bool)
    for column in range(size):
        residual = factor[:, column].copy()
        for _ in range(2):
            overlap = orthonormal.T @ residual
            residual -= orthonormal @ overlap
            basis[:, column] -= basis @ overlap
        norm = np.linalg.norm(residual)
        dependent[column] = norm <= floor[column]
        if dependent[column]:
            basis[:, column] /= scale[column] or 1.0
        else:
            basis[:, column] /= norm
            orthonormal[:, column] = residual / norm
    return basis, dependent


def find_aliased(information: BlockArrow, present: Array) -> tuple[Array, list[tuple[int, Array]]]:
    """Return which ``present`` coordinates are free, and a null vector for each of the rest.

    Time comes before covariates, and earlier columns before later ones. A null vector is
    that of the whole matrix for a shared coordinate, and of its own block for a local one.
    """
    n_shared = len(information.shared)
    n_blocks, size = information.local.shape[:2]
    free = present.copy()
    free_local = free[n_shared:].reshape(n_blocks, size)
    nulls = [
        (n_shared + block * size + column, vector)
        for block, column, vector in _eliminate(
            information.local, diagonals(information.local), free_local
        )
    ]
    inverse = BlockArrowInverse(information, free)
    reference = diagonals(information.shared)[None]
    for _, column, vector in _eliminate(inverse.schur[None], reference, free[None, :n_shared]):
        nulls.append((column, np.concatenate([vector, -flat(inverse.lean) @ vector])))
    return free, nulls


def _eliminate(matrices: Array, reference: Array, free: Array) -> list[tuple[int, int, Array]]:
    """Run Gaussian elimination on each matrix, and clear ``free`` where a pivot vanishes."""
    remainder = matrices.copy()
    basis = np.broadcast_to(np.eye(free.shape[1]), matrices.shape).copy()
    found = []
    for column in range(free.shape[1]):
        pivot = remainder[:, column, column]
        vanishes = free[:, column] & (pivot <= _DEPENDENT_SQUARED * reference[:, column])
        found += [(int(b), column, basis[b, :, column]) for b in vanishes.nonzero()[0]]
        free[:, column] &= ~vanishes
        later = slice(column + 1, None)
        ratio = remainder[:, column, later] / np.where(free[:, column], pivot, np.inf)[:, None]
        remainder[:, :, later] -= remainder[:, :, column, None] * ratio[:, None, :]
        basis[:, :, later] -= basis[:, :, column, None] * ratio[:, None, :]
    return found
