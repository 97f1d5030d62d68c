"""Linear algebra with the information matrix, by the Schur complement.

The covariates' coefficients beta are *shared* by all cells of a group. The time coefficients gamma
are *local*: they fall into small blocks, and a cell depends on only one block. Each step is a block
under disjoint time, and each stratum under a smooth model. So the information is an arrow::

    H = [ shared   cross' ]        shared = H_(beta, beta)
        [ cross    local  ]        cross  = H_(gamma, beta)
                                   local  = H_(gamma, gamma), which is block diagonal

Only the blocks of ``local`` are stored, so nothing of the size steps x steps is ever formed.
Vectors come as the columns of a matrix, with the shared part first and then each block in turn.

See "Newton's method" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array

# Eigenvalues below this share of the diagonal are rounding noise.
_SINGULAR = 1e-14


def stack_blocks(blocks: Array) -> Array:
    """View (blocks, size, columns) as one matrix, (blocks * size, columns)."""
    n_blocks, size, n_columns = blocks.shape
    return blocks.reshape(n_blocks * size, n_columns)


def block_product(matrices: Array, vectors: Array) -> Array:
    """Multiply (blocks, size, size) by (blocks, size, columns), block by block."""
    # Disjoint time has many blocks of size 1, for which matmul is slow.
    return matrices * vectors if matrices.shape[-1] == 1 else matrices @ vectors


def diagonals(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _split(vectors: Array, cross_shape: tuple[int, ...]) -> tuple[Array, Array]:
    """View vectors as their shared part, (shared, columns), and (blocks, size, columns)."""
    n_blocks, size, n_shared = cross_shape
    return vectors[:n_shared], vectors[n_shared:].reshape(n_blocks, size, vectors.shape[1])


@dataclass
class BlockArrow:
    """A symmetric block-arrow matrix, such as the information H.

    With one more leading axis on each array, it is a stack of such matrices.

    Attributes
    ----------
    shared : (shared, shared)
    cross : (blocks, size, shared)
    local : (blocks, size, size)
    """

    shared: Array
    cross: Array
    local: Array

    def from_stack(self, position: int | None) -> "BlockArrow":
        """Index the leading axis. As in NumPy, None adds that axis, which makes a stack of one."""
        return BlockArrow(self.shared[position], self.cross[position], self.local[position])

    def diagonal(self) -> Array:
        by_block = diagonals(self.local)
        local = by_block.reshape(*by_block.shape[:-2], -1)
        return np.concatenate([diagonals(self.shared), local], axis=-1)

    def times(self, vectors: Array) -> Array:
        y_shared, y_local = _split(vectors, self.cross.shape)
        cross = stack_blocks(self.cross)
        top = self.shared @ y_shared + cross.T @ stack_blocks(y_local)
        bottom = cross @ y_shared + stack_blocks(block_product(self.local, y_local))
        return np.vstack([top, bottom])


@dataclass
class BlockTriangular:
    """A change of coordinates, in which the new shared coefficients do not depend on local ones::

        [ shared   0     ]
        [ shift    local ]

    Attributes
    ----------
    shared : (shared, shared)
    shift : (blocks, size, shared)
    local : (blocks, size, size)
    """

    shared: Array
    shift: Array
    local: Array

    def times(self, vectors: Array) -> Array:
        y_shared, y_local = _split(vectors, self.shift.shape)
        shift = stack_blocks(self.shift)
        bottom = shift @ y_shared + stack_blocks(block_product(self.local, y_local))
        return np.vstack([self.shared @ y_shared, bottom])

    def transposed_times(self, vectors: Array) -> Array:
        y_shared, y_local = _split(vectors, self.shift.shape)
        top = self.shared.T @ y_shared + stack_blocks(self.shift).T @ stack_blocks(y_local)
        bottom = stack_blocks(block_product(self.local.transpose(0, 2, 1), y_local))
        return np.vstack([top, bottom])


class BlockArrowInverse:
    """The inverse of a block-arrow matrix H, kept as the parts of its Schur complement::

        E = H_(gamma, gamma)^-1 H_(gamma, beta)
        M = H_(beta, beta) - H_(gamma, beta)' E

    Coordinates that are not ``free`` are held at zero: the inverse has zeros in their rows and
    columns. See "Newton's method" in docs/method.md.

    Attributes
    ----------
    local : (blocks, size, size)
        The inverse of each block of H_(gamma, gamma).
    elimination : (blocks, size, shared)
        E. When beta moves by one unit, the best gamma moves by minus E.
    schur : (shared, shared)
        The Schur complement M.
    shared : (shared, shared)
        The inverse of M, which is also the corner of the inverse of H that belongs to beta.
    singular : bool
        Whether an eigenvalue had to be raised to keep the inverse finite.
    """

    def __init__(self, matrix: BlockArrow, free: Array) -> None:
        n_blocks, size, n_shared = matrix.cross.shape
        free_shared = free[:n_shared]
        free_local = free[n_shared:].reshape(n_blocks, size)

        self.local, singular_block = _invert(matrix.local, diagonals(matrix.local), free_local)
        self.elimination = block_product(self.local, matrix.cross)
        self.schur = matrix.shared - stack_blocks(matrix.cross).T @ stack_blocks(self.elimination)
        # M is a difference, so its rounding error is on the scale of H_(beta, beta).
        reference = diagonals(matrix.shared)
        inverses, singular_schur = _invert(self.schur[None], reference[None], free_shared[None])
        self.shared = inverses[0]
        self.singular = singular_block or singular_schur

    def solve(self, vectors: Array) -> Array:
        """Solve ``H delta = y`` for each column y of ``vectors``::

        delta_beta  = M^-1 (y_beta - E' y_gamma)
        delta_gamma = H_(gamma, gamma)^-1 y_gamma - E delta_beta
        """
        elimination = stack_blocks(self.elimination)
        y_beta, y_gamma = _split(vectors, self.elimination.shape)
        delta = np.empty(vectors.shape)
        delta_beta, delta_gamma = _split(delta, self.elimination.shape)
        delta_beta[:] = self.shared @ (y_beta - elimination.T @ stack_blocks(y_gamma))
        np.matmul(elimination, -delta_beta, out=stack_blocks(delta_gamma))
        delta_gamma += block_product(self.local, y_gamma)
        return delta

    def loadings(self, change: BlockTriangular) -> Array:
        """Return how each coordinate, after a ``change``, moves with delta_beta in `solve`.

        That is ``change @ [I; -E]``, of the shape (coefficients, shared).
        """
        local = change.shift - block_product(change.local, self.elimination)
        return np.vstack([change.shared, stack_blocks(local)])

    def variances(self, change: BlockTriangular) -> Array:
        """Return the diagonal of ``change @ H^-1 @ change'``, by way of::

        H^-1 = [I; -E] M^-1 [I; -E]' + [0, 0; 0, H_(gamma, gamma)^-1]
        """
        loadings = self.loadings(change)
        variances = ((loadings @ self.shared) * loadings).sum(axis=1)
        within_blocks = (block_product(change.local, self.local) * change.local).sum(axis=2)
        variances[len(self.shared) :] += within_blocks.ravel()
        return variances


def _invert(matrices: Array, reference: Array, free: Array) -> tuple[Array, bool]:
    """Invert the free part of some symmetric matrices, and say whether any was singular.

    Parameters
    ----------
    matrices : (matrices, size, size)
    reference : (matrices, size)
        The diagonal to scale by. An eigenvalue that is then below `_SINGULAR` is raised to it.
    free : (matrices, size) bool
    """
    size = matrices.shape[-1]
    reference = np.maximum(reference, 1e-200)
    if size <= 1:
        floor = _SINGULAR * reference[..., None]
        singular = bool(((matrices < floor) & free[..., None]).any())
        return free[..., None] / np.maximum(matrices, floor), singular

    scale = free / np.sqrt(reference)
    both_scales = scale[:, :, None] * scale[:, None, :]
    scaled = matrices * both_scales
    if not free.all():
        # Ones on the diagonal stand in for the fixed coordinates. Their scale of 0 removes them.
        scaled += np.eye(size) * ~free[:, None, :]
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    raised = np.maximum(eigenvalues, _SINGULAR)
    inverses = (eigenvectors / raised[:, None, :]) @ eigenvectors.transpose(0, 2, 1)
    return inverses * both_scales, bool((eigenvalues < _SINGULAR).any())
