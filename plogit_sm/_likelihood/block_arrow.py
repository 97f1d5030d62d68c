"""Linear algebra for coefficients that are either shared or local to one small block.

Covariate coefficients are shared. Each event time (disjoint) or stratum (smooth) is a
block. The information is then an arrow matrix, and nothing steps x steps is ever formed.
Vectors hold the shared part first, and come as columns of a matrix.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array

# Eigenvalues below this share of the diagonal are rounding noise.
_SINGULAR = 1e-14


def _split(vectors: Array, blocks: Array) -> tuple[Array, Array]:
    n_blocks, size, n_shared = blocks.shape
    return vectors[:n_shared], vectors[n_shared:].reshape(n_blocks, size, vectors.shape[1])


def flat(blocks: Array) -> Array:
    """Stack blocks x size x columns into one matrix."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def block_product(matrices: Array, vectors: Array) -> Array:
    """Multiply block by block."""
    return matrices * vectors if matrices.shape[-1] == 1 else matrices @ vectors


def diagonals(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


@dataclass
class BlockArrow:
    """A symmetric matrix: ``shared`` d x d, ``cross`` B x s x d and ``local`` B x s x s."""

    shared: Array
    cross: Array
    local: Array

    def from_stack(self, position: int | None) -> "BlockArrow":
        """Pick one from a stack of matrices; or for None, make a stack of one."""
        return BlockArrow(self.shared[position], self.cross[position], self.local[position])

    def diagonal(self) -> Array:
        local = diagonals(self.local)
        return np.concatenate(
            [diagonals(self.shared), local.reshape(*local.shape[:-2], -1)], axis=-1
        )

    def times(self, vectors: Array) -> Array:
        shared, local = _split(vectors, self.cross)
        top = self.shared @ shared + flat(self.cross).T @ flat(local)
        return np.vstack([top, flat(self.cross) @ shared + flat(block_product(self.local, local))])


@dataclass
class BlockTriangular:
    """A change of coordinates in which only local coefficients depend on shared ones."""

    shared: Array
    shift: Array
    local: Array

    def times(self, vectors: Array) -> Array:
        shared, local = _split(vectors, self.shift)
        bottom = flat(self.shift) @ shared + flat(block_product(self.local, local))
        return np.vstack([self.shared @ shared, bottom])

    def transposed_times(self, vectors: Array) -> Array:
        shared, local = _split(vectors, self.shift)
        top = self.shared.T @ shared + flat(self.shift).T @ flat(local)
        return np.vstack([top, flat(block_product(self.local.transpose(0, 2, 1), local))])


class BlockArrowInverse:
    """Solves with an arrow matrix, holding the coordinates that are not ``free`` at zero.

    ``singular`` says that an eigenvalue was raised to keep the solution finite.
    """

    def __init__(self, matrix: BlockArrow, free: Array) -> None:
        free_shared, free_local = _split(free[:, None], matrix.cross)
        self.local, singular_local = _invert(
            matrix.local, diagonals(matrix.local), free_local[..., 0]
        )
        self.lean = block_product(self.local, matrix.cross)
        self.schur = matrix.shared - flat(matrix.cross).T @ flat(self.lean)
        shared, singular_shared = _invert(
            self.schur[None], diagonals(matrix.shared)[None], free_shared.T
        )
        self.shared = shared[0]
        self.singular = singular_local or singular_shared

    def solve(self, vectors: Array) -> Array:
        shared, local = _split(vectors, self.lean)
        result = np.empty(vectors.shape)
        top, bottom = _split(result, self.lean)
        top[:] = self.shared @ (shared - flat(self.lean).T @ flat(local))
        np.matmul(flat(self.lean), -top, out=flat(bottom))
        bottom += block_product(self.local, local)
        return result

    def loadings(self, change: BlockTriangular) -> Array:
        """Return how each changed coordinate moves with the shared part of a solution."""
        local = change.shift - block_product(change.local, self.lean)
        return np.vstack([change.shared, flat(local)])

    def variances(self, change: BlockTriangular) -> Array:
        """Return the diagonal of this inverse in the changed coordinates."""
        loadings = self.loadings(change)
        variances = ((loadings @ self.shared) * loadings).sum(axis=1)
        own = block_product(change.local, self.local) * change.local
        variances[len(self.shared) :] += own.sum(axis=2).ravel()
        return variances


def _invert(matrices: Array, reference: Array, free: Array) -> tuple[Array, bool]:
    """Invert the free part of each matrix, after scaling it by ``reference``."""
    size = matrices.shape[-1]
    reference = np.maximum(reference, 1e-200)
    if size <= 1:
        floor = _SINGULAR * reference[..., None]
        singular = bool(((matrices < floor) & free[..., None]).any())
        return free[..., None] / np.maximum(matrices, floor), singular
    scale = free / np.sqrt(reference)
    outer = scale[:, :, None] * scale[:, None, :]
    scaled = matrices * outer
    if not free.all():
        scaled += np.eye(size) * ~free[:, None, :]
    values, vectors = np.linalg.eigh(scaled)
    inverse = (vectors / np.maximum(values, _SINGULAR)[:, None, :]) @ vectors.transpose(0, 2, 1)
    return inverse * outer, bool((values < _SINGULAR).any())
