"""Mancl and DeRouen's bias-reduced sandwich, for ``cov_type="bias_reduced"``.

A unit pulls the fit towards itself, so its residuals are too small. The correction leaves the
unit's own information H_u out of the bread: its influence H^-1 psi_u becomes (H - H_u)^-1 psi_u.

See "Covariance types" in docs/method.md.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._likelihood.block_arrow import BlockArrow, BlockArrowInverse, block_product
from .._likelihood.conditioning import find_aliased
from .._likelihood.layout import ParameterLayout
from .._likelihood.likelihood import FittedRows, LikelihoodPoint
from .influence import Units
from .unit_information import UnitDerivatives, derivatives_by_unit, derivatives_in_batches

_MAX_ENTRIES = 100_000_000
# Units with more rows than this on average are evaluated one by one.
_LARGE_UNIT = 50
# A coefficient with less than this share of its information left depends on the one unit alone.
_NO_INFORMATION = 1e-10
# If leaving out a unit makes the inverse this many times as large, it is solved again with care.
_SUSPECT_GROWTH = 1e6
# And if it is then this many times as large, some coefficient is aliased without the unit.
_ALIASED_GROWTH = 1e8
# Added to a scaled diagonal, so that a singular matrix has a huge inverse and raises no error.
_RIDGE = 1e-15


def check_bias_reduced_size(units: Units, layout: ParameterLayout) -> None:
    if units.size * layout.size > _MAX_ENTRIES:
        raise ValueError(
            f'cov_type="bias_reduced" keeps a solution for each of {units.size:,} units and '
            f"{layout.size:,} coefficients; the limit is {_MAX_ENTRIES:,} pairs. With so many "
            'units the correction is negligible: use cov_type="cluster".'
        )


def bias_reduced_influence(fit: FittedRows, point: LikelihoodPoint, units: Units) -> Array:
    """Return (H - H_u)^-1 psi_u for each unit u: (units, theta). ``point`` holds H."""
    copies = units.copies
    influence = np.zeros((units.size, point.layout.size))
    for group_index, span in enumerate(point.layout.spans):
        for batch in _unit_derivatives(fit, units, group_index):
            influence[batch.codes, span] = _solve_without_each_unit(
                point, group_index, batch, copies[batch.codes]
            )
    return influence


def _unit_derivatives(fit: FittedRows, units: Units, group_index: int) -> Iterator[UnitDerivatives]:
    if units.n_rows <= _LARGE_UNIT * units.size:
        yield from derivatives_in_batches(fit, units, group_index)
        return
    for unit, derivatives in derivatives_by_unit(fit, units, group_index):
        stack_of_one = derivatives.information.from_stack(None)
        yield UnitDerivatives(np.array([unit]), derivatives.gradient[None], stack_of_one)


def _solve_without_each_unit(
    point: LikelihoodPoint, group_index: int, batch: UnitDerivatives, copies: Array
) -> Array:
    """Return (H - H_u)^-1 psi_u for a batch of units: (units, the group's coefficients)."""
    group = point.layout.groups[group_index]
    information = point.by_group[group_index].information
    diagonal = information.diagonal()

    # Of a unit that stands for several copies, only one copy is left out.
    share = 1 / copies[:, None, None]
    remaining = BlockArrow(
        shared=information.shared - share * batch.information.shared,
        cross=information.cross - share[..., None] * batch.information.cross,
        local=information.local - share[..., None] * batch.information.local,
    )
    # A coefficient that only this unit informs fits it exactly, and has no score.
    free = group.free & (remaining.diagonal() > _NO_INFORMATION * diagonal)
    solutions, inverse_sizes = _solve_stack(remaining, free, batch.scores, diagonal)

    whole = information.from_stack(None)
    _, usual_size = _solve_stack(whole, group.free[None], batch.scores[:1], diagonal)
    # The comparison is negated so that a size of NaN is suspect too.
    is_suspect = ~(inverse_sizes < _SUSPECT_GROWTH * usual_size)
    for unit in is_suspect.nonzero()[0].tolist():
        solutions[unit] = _solve_dropping_aliased(
            remaining.from_stack(unit), free[unit], batch.scores[unit], point.inverses[group_index]
        )
    return solutions


def _solve_stack(
    matrices: BlockArrow, free: Array, vectors: Array, diagonal: Array
) -> tuple[Array, Array]:
    """Solve a stack of block-arrow systems at once, by their Schur complements.

    Parameters
    ----------
    matrices : BlockArrow
        A stack, with the systems on the first axis.
    free, vectors : (systems, coefficients)
        The coefficients to solve for (the others are held at 0), and the right-hand sides.
    diagonal : (coefficients,)
        The diagonal of the whole information, by which the matrices are scaled.

    Returns
    -------
    solutions : (systems, coefficients)
    inverse_sizes : (systems,)
        The largest entry of the scaled inverses, which is huge for a singular system.
    """
    n_systems, n_blocks, block_size, n_shared = matrices.cross.shape
    scale = free / np.sqrt(np.maximum(diagonal, 1e-200))
    local_scale = scale[:, n_shared:].reshape(n_systems, n_blocks, block_size)

    local_inverse, local_sizes = _invert_stack(matrices.local, local_scale)
    cross = matrices.cross.reshape(n_systems, n_blocks * block_size, n_shared)
    solved_cross = block_product(local_inverse, matrices.cross).reshape(cross.shape)
    schur = matrices.shared - cross.transpose(0, 2, 1) @ solved_cross
    schur_inverse, schur_sizes = _invert_stack(schur, scale[:, :n_shared])

    shared_vectors = vectors[:, :n_shared, None]
    local_vectors = vectors[:, n_shared:, None]
    shared = schur_inverse @ (shared_vectors - solved_cross.transpose(0, 2, 1) @ local_vectors)
    by_block = local_vectors.reshape(n_systems, n_blocks, block_size, 1)
    local = block_product(local_inverse, by_block).reshape(local_vectors.shape)
    local -= solved_cross @ shared
    return np.hstack([shared, local])[..., 0], np.maximum(local_sizes, schur_sizes)


def _invert_stack(matrices: Array, scale: Array) -> tuple[Array, Array]:
    """Invert (systems, ..., size, size) matrices, without the coefficients whose scale is 0.

    Also return the largest entry of each system's scaled inverses.
    """
    size = scale.shape[-1]
    outer_scale = scale[..., None] * scale[..., None, :]
    ridge = np.eye(size) * np.where(scale > 0, _RIDGE, 1)[..., None]
    scaled = matrices * outer_scale + ridge
    inverse = 1 / scaled if size == 1 else np.linalg.inv(scaled)
    largest = np.abs(inverse).reshape(len(matrices), -1).max(axis=1, initial=1)
    return inverse * outer_scale, largest


def _solve_dropping_aliased(
    remaining: BlockArrow, free: Array, score: Array, whole_inverse: BlockArrowInverse
) -> Array:
    """Solve one unit's system, leaving out the coefficients that cannot be estimated without it."""
    inverse = BlockArrowInverse(remaining, free)
    size = np.abs(inverse.shared).max(initial=0)
    usual_size = np.abs(whole_inverse.shared).max(initial=0)
    if inverse.singular or size > _ALIASED_GROWTH * usual_size:
        estimable = find_aliased(remaining, free)[0]
        inverse = BlockArrowInverse(remaining, estimable)
    return inverse.solve(score[:, None])[:, 0]
