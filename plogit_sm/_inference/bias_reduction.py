"""Each unit's own score and information, and the bias-reduced influence that they give."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array, split_by
from .._likelihood.block_arrow import BlockArrow, BlockArrowInverse, block_product
from .._likelihood.conditioning import find_aliased
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.layout import ParameterLayout
from .._likelihood.likelihood import (
    FittedRows,
    GroupDerivatives,
    LikelihoodPoint,
    group_derivatives,
)
from .influence import Units
from .unit_information import unit_batches

MAX_ENTRIES = 100_000_000
# Units with more rows than this on average are evaluated one by one, by the engines' sums.
_LARGE_UNIT = 50
# Without a unit, an inverse this many times as large has lost a coefficient.
_SUSPECT = 1e6


def unit_points(
    fit: FittedRows, units: Units, index: int
) -> Iterator[tuple[int, GroupDerivatives]]:
    """Evaluate one group's likelihood on the rows of each unit in turn."""
    codes = units.row_codes
    members: dict[int, list[tuple[EvaluatedPiece, Array]]] = {}
    for evaluation in fit.by_group[index]:
        for unit, positions in split_by(codes[evaluation.piece.rows]):
            members.setdefault(unit, []).append((evaluation, positions))
    engine = "blocks" if fit.sample.engine == "blocks" else "auto"
    for unit, parts in members.items():
        evaluations = [replace(whole.take(positions), engine=engine) for whole, positions in parts]
        yield unit, group_derivatives(fit.layout, fit.layout.groups[index], evaluations)


def check_bias_reduced_size(units: Units, layout: ParameterLayout) -> None:
    if units.size * layout.size > MAX_ENTRIES:
        raise ValueError(
            f'cov_type="bias_reduced" keeps a solution for each of {units.size:,} units and '
            f"{layout.size:,} coefficients; the limit is {MAX_ENTRIES:,} pairs. With so many units "
            'the correction is negligible: use cov_type="cluster".'
        )


def bias_reduced_influence(fit: FittedRows, point: LikelihoodPoint, units: Units) -> Array:
    """Return ``(H - H_g)^-1 score_g`` for each unit g, as Mancl and DeRouen's estimator needs."""
    layout = point.layout
    copies = units.copies
    influence = np.zeros((units.size, layout.size))
    for index, (group, span) in enumerate(layout):
        inverse = point.inverses[index]
        whole = point.by_group[index].information
        batches = unit_batches(layout, group, fit.by_group[index], units.row_codes)
        if units.n_rows > _LARGE_UNIT * units.size:
            batches = (
                (np.array([unit]), own.gradient[None], own.information.from_stack(None))
                for unit, own in unit_points(fit, units, index)
            )
        for codes, scores, own in batches:
            share = 1 / copies[codes, None, None]
            rest = BlockArrow(
                whole.shared - share * own.shared,
                whole.cross - share[..., None] * own.cross,
                whole.local - share[..., None] * own.local,
            )
            # A coefficient that only this unit informs fits it exactly, and has no score.
            free = group.free & (rest.diagonal() > 1e-10 * whole.diagonal())
            influence[codes, span], sizes = _solve_each(rest, free, scores, whole.diagonal())
            usual = _solve_each(
                whole.from_stack(None), group.free[None], scores[:1], whole.diagonal()
            )[1]
            for row in (~(sizes < _SUSPECT * usual)).nonzero()[0].tolist():
                influence[codes[row], span] = _solve_with_care(
                    rest.from_stack(row), free[row], scores[row], inverse
                )
    return influence


def _solve_each(
    matrices: BlockArrow, free: Array, vectors: Array, reference: Array
) -> tuple[Array, Array]:
    """Solve many arrow systems. Also return each inverse's size, scaled by ``reference``."""
    count, n_blocks, size, n_shared = matrices.cross.shape
    scale = free / np.sqrt(np.maximum(reference, 1e-200))
    scales = scale[:, :n_shared], scale[:, n_shared:].reshape(count, n_blocks, size)
    sizes = []

    def inverse(matrix: Array, scale: Array) -> Array:
        outer = scale[..., None] * scale[..., None, :]
        # The ridge turns a singular matrix into a suspect one.
        scaled = matrix * outer + np.eye(scale.shape[-1]) * np.where(scale > 0, 1e-15, 1)[..., None]
        inverted = 1 / scaled if scale.shape[-1] == 1 else np.linalg.inv(scaled)
        sizes.append(np.abs(inverted).reshape(count, -1).max(axis=1, initial=1))
        return inverted * outer

    local = inverse(matrices.local, scales[1])
    cross = matrices.cross.reshape(count, n_blocks * size, n_shared)
    lean = block_product(local, matrices.cross).reshape(cross.shape)
    shared = inverse(matrices.shared - cross.transpose(0, 2, 1) @ lean, scales[0])
    head, tail = vectors[:, :n_shared, None], vectors[:, n_shared:, None]
    top = shared @ (head - lean.transpose(0, 2, 1) @ tail)
    bottom = block_product(local, tail.reshape(count, n_blocks, size, 1)).reshape(tail.shape)
    return np.hstack([top, bottom - lean @ top])[..., 0], np.maximum(*sizes)


def _solve_with_care(
    rest: BlockArrow, free: Array, score: Array, whole: BlockArrowInverse
) -> Array:
    """Leave out what cannot be estimated without the unit."""
    inverse = BlockArrowInverse(rest, free)
    largest, usual = (np.abs(own.shared).max(initial=0) for own in (inverse, whole))
    if inverse.singular or largest > 1e8 * usual:
        inverse = BlockArrowInverse(rest, find_aliased(rest, free)[0])
    return inverse.solve(score[:, None])[:, 0]
