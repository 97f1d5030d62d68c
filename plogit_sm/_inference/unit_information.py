"""The score and the information of each unit's own rows, for many small units at once."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array, add_rows, chunks, stable_order
from .._likelihood.block_arrow import BlockArrow
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.layout import CoefficientGroup, ParameterLayout
from .._likelihood.links import LossTerms, TransformedLoss

_BATCH_ENTRIES = 2**21

# For ascending rows of a piece: their slopes and curvatures in its time coefficients, as rows x
# blocks x size, rows x blocks x size x causes (against the row's predictor), and x size.
_TimeParts = Callable[[Array], tuple[Array, Array, Array]]


def unit_batches(
    layout: ParameterLayout,
    group: CoefficientGroup,
    evaluations: list[EvaluatedPiece],
    codes: Array,
) -> Iterator[tuple[Array, Array, BlockArrow]]:
    """Yield some units, their scores, and their information; each array opens with the units."""
    (n_blocks, size), n_shared, readers = group.local_shape, group.n_shared, []
    listed = np.concatenate([codes[:0], *(codes[own.piece.rows] for own in evaluations)])
    # Units whose rows end together share the engines' work.
    units = listed[np.sort(np.unique(listed, return_index=True)[1])]
    rank = np.empty(codes.max() + 1, dtype=np.intp)
    rank[units] = np.arange(len(units))
    for evaluation in evaluations:
        own, sums = rank[codes[evaluation.piece.rows]], evaluation.sums()
        order = stable_order(own)
        time = _smooth_parts(evaluation) if group.smooth else partial(_disjoint_parts, evaluation)
        readers.append((evaluation.piece, own, order, own[order], sums, time))
    per_unit = (n_shared + 1) ** 2 + n_blocks * size * (n_shared + size + 1)
    length = max(_BATCH_ENTRIES * len(units) // (per_unit * max(len(listed), 1)), 1)
    for batch in chunks(len(units), length):
        count = batch.stop - batch.start
        shared, local = np.zeros((count, n_shared)), np.zeros((count, n_blocks, size))
        information = BlockArrow(
            np.zeros((count, n_shared, n_shared)),
            np.zeros((count, n_blocks, size, n_shared)),
            np.zeros((count, n_blocks, size, size)),
        )
        for piece, own, order, ranks, sums, time in readers:
            rows = np.sort(order[slice(*np.searchsorted(ranks, [batch.start, batch.stop]))])
            if not len(rows):
                continue
            exog, blocks = piece.exog[rows, 1:], layout.strata[piece.stratum][2].blocks
            slope, mixed, square = time(rows)
            curvature = sums.row_hessian[..., rows]
            for total, values in (
                (shared, -np.einsum("jn,np->njp", sums.row_gradient[:, rows], exog)),
                (local[:, blocks], -slope),
                (information.shared, np.einsum("jcn,np,nq->njpcq", curvature, exog, exog)),
                (information.cross[:, blocks], mixed[..., None] * exog[:, None, None, None]),
                (information.local[:, blocks], square),
            ):
                added = np.zeros((count, values[0].size))
                if added.size:
                    add_rows(added, own[rows] - batch.start, values.reshape(len(rows), -1))
                    total += added.reshape(total.shape)
        yield units[batch], np.hstack([shared, local.reshape(count, -1)]), information


def _against(cause: int, terms: LossTerms) -> LossTerms:
    return terms._replace(gradient=terms.hessian[:, cause])


def _smooth_parts(evaluation: EvaluatedPiece) -> _TimeParts:
    piece, table, n_causes = (
        evaluation.piece,
        evaluation.piece.time_table,
        len(evaluation.row_predictor),
    )
    assert table is not None
    n_steps, n_tracks, width = table.shape
    flat = np.hstack([np.ones((n_steps, 1)), table.reshape(n_steps, -1)])

    def per_cause(columns: Array) -> Array:
        directions = np.einsum("kdm,jc->kjdcm", columns, np.eye(n_causes))
        return directions.reshape(n_steps, n_causes, n_tracks, -1)

    slopes = evaluation.gradient_projector(per_cause(table))
    products = per_cause((table[..., None] * flat[:, None, None]).reshape(n_steps, n_tracks, -1))
    curvatures = [
        replace(
            evaluation, loss=TransformedLoss(evaluation.loss, partial(_against, cause))
        ).gradient_projector(products)
        for cause in range(n_causes)
    ]

    def parts(rows: Array) -> tuple[Array, Array, Array]:
        sums = np.array([own(rows) for own in curvatures]).reshape(
            n_causes, len(rows), -1, flat.shape[1]
        )
        tracks = np.ones((len(rows), 1)) if piece.modifiers is None else piece.modifiers[rows]
        square = np.einsum(
            "cnsdq,nd->nscq", sums[..., 1:].reshape(*sums.shape[:3], n_tracks, width), tracks
        )
        size = n_causes * width
        mixed = sums[..., 0].transpose(1, 2, 0)
        return slopes(rows)[:, None], mixed[:, None], square.reshape(-1, 1, size, size)

    return parts


def _disjoint_parts(evaluation: EvaluatedPiece, rows: Array) -> tuple[Array, Array, Array]:
    slope = -evaluation.residual_cells(rows).transpose(1, 2, 0)
    curvature = np.array(
        [
            -replace(
                evaluation.take(rows),
                loss=TransformedLoss(evaluation.loss, partial(_against, cause)),
            ).residual_cells(np.arange(len(rows)))
            for cause in range(len(evaluation.row_predictor))
        ]
    ).transpose(2, 3, 1, 0)
    return slope, curvature, curvature
