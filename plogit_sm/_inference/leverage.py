"""Each unit's own score and information, and the bias-reduced influence that they give."""

from collections.abc import Iterator

import numpy as np

from .._engine.arrays import Array, split_by
from .._engine.arrow import Arrow, ArrowInverse, diagonals
from .._engine.conditioning import find_aliased
from .._engine.layout import Layout
from .._engine.likelihood import GroupPoint
from .._engine.newton import Fit
from .._engine.piece import Piece
from .influence import Units

MAX_UNITS = 100_000
MAX_ENTRIES = 100_000_000


def unit_points(fit: Fit, units: Units, index: int) -> Iterator[tuple[int, GroupPoint]]:
    """Evaluate one group's likelihood on the rows of each unit in turn."""
    likelihood, codes = fit.likelihood, units.row_codes
    group, span = likelihood.layout.groups[index], likelihood.layout.spans[index]
    members: dict[int, list[tuple[Piece, Array]]] = {}
    for piece in likelihood.pieces[index]:
        for unit, positions in split_by(codes[piece.rows]):
            members.setdefault(unit, []).append((piece, positions))
    engine = "blocks" if likelihood.sample.engine == "blocks" else "auto"
    for unit, parts in members.items():
        pieces = [piece.take(positions) for piece, positions in parts]
        yield unit, likelihood.evaluate_group(group, pieces, fit.point.theta[span], engine)


def check_size(units: Units, layout: Layout) -> None:
    if units.size > MAX_UNITS or units.size * layout.size > MAX_ENTRIES:
        raise ValueError(
            f'cov_type="bias_reduced" solves a system for each of {units.size:,} units and '
            f"{layout.size:,} coefficients; the limits are {MAX_UNITS:,} units and {MAX_ENTRIES:,} "
            'pairs. With so many units the correction is negligible: use cov_type="cluster".'
        )


def bias_reduced_influence(fit: Fit, units: Units) -> Array:
    """Return ``(H - H_g)^-1 score_g`` for each unit g, as Mancl and DeRouen's estimator needs."""
    layout, copies = fit.likelihood.layout, units.copies
    influence = np.zeros((units.size, layout.size))
    for index, (group, span) in enumerate(layout):
        whole = fit.point.parts[index].information
        reference = np.concatenate([diagonals(whole.shared), diagonals(whole.local).ravel()])
        for unit, own in unit_points(fit, units, index):
            share = 1 / copies[unit]
            rest = Arrow(
                whole.shared - share * own.information.shared,
                whole.cross - share * own.information.cross,
                whole.local - share * own.information.local,
            )
            left = np.concatenate([diagonals(rest.shared), diagonals(rest.local).ravel()])
            # A coefficient that only this unit informs fits it exactly, and has no score.
            free = group.free & (left > 1e-10 * reference)
            inverse = ArrowInverse(rest, free)
            if inverse.singular or np.abs(inverse.shared).max(initial=0) > 1e8 * np.abs(
                fit.point.inverses[index].shared
            ).max(initial=0):
                inverse = ArrowInverse(rest, find_aliased(rest, free)[0])
            influence[unit, span] = inverse.solve(own.gradient[:, None])[:, 0]
    return influence
