"""The score psi_u and the information H_u of each independent unit's own rows.

With g_ik and v_ik the gradient and the Hessian of a cell's loss, and sums over the unit's cells,

    psi_u = -sum w_ik g_ik z_ik,    H_u = sum w_ik v_ik z_ik z_ik'.

There are two ways to get them. `derivatives_by_unit` runs the likelihood on each unit in turn,
which suits a few large units. `derivatives_in_batches` finds the terms of every row and adds them
by unit, which suits many small ones.

See "Covariance types" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array, add_rows, chunks, split_by, stable_order
from .._likelihood.block_arrow import BlockArrow
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.layout import CoefficientGroup
from .._likelihood.likelihood import FittedRows, GroupDerivatives, group_derivatives
from .._likelihood.links import LossTerms, TransformedLoss
from .influence import Units

# The rows of a batch of units have about this many entries of information in all.
_BATCH_ENTRIES = 2**21


class UnitDerivatives(NamedTuple):
    """The scores and the information of a batch of units, in one group's coefficients.

    Attributes
    ----------
    codes : (units,) int
    scores : (units, coefficients)
    information : BlockArrow
        A stack of matrices: each of its arrays has the units on its first axis.
    """

    codes: Array
    scores: Array
    information: BlockArrow


def derivatives_by_unit(
    fit: FittedRows, units: Units, group_index: int
) -> Iterator[tuple[int, GroupDerivatives]]:
    """Yield each unit's code, with one group's likelihood evaluated on that unit's rows alone."""
    codes = units.row_codes
    rows_of_unit: dict[int, list[tuple[EvaluatedPiece, Array]]] = {}
    for evaluation in fit.by_group[group_index]:
        for unit, positions in split_by(codes[evaluation.piece.rows]):
            rows_of_unit.setdefault(unit, []).append((evaluation, positions))
    # One unit may have too few rows to repay interpolation.
    engine = "blocks" if fit.sample.engine == "blocks" else "auto"
    group = fit.layout.groups[group_index]
    for unit, parts in rows_of_unit.items():
        evaluations = [replace(whole.take(positions), engine=engine) for whole, positions in parts]
        yield unit, group_derivatives(fit.layout, group, evaluations)


def derivatives_in_batches(
    fit: FittedRows, units: Units, group_index: int
) -> Iterator[UnitDerivatives]:
    """Yield the derivatives of all the units that have rows in one group, a batch at a time."""
    group = fit.layout.groups[group_index]
    evaluations = fit.by_group[group_index]
    codes = units.row_codes

    # Units are ranked as their rows first appear, so that those of a batch end at similar times
    # and share the engines' work.
    listed = np.concatenate([codes[:0], *(codes[each.piece.rows] for each in evaluations)])
    first_appearances = np.sort(np.unique(listed, return_index=True)[1])
    ranked_codes = listed[first_appearances]
    rank = np.empty(codes.max() + 1, dtype=np.intp)
    rank[ranked_codes] = np.arange(len(ranked_codes))

    pieces = []
    for evaluation in evaluations:
        *_, stratum = fit.layout.strata[evaluation.piece.stratum]
        unit_ranks = rank[codes[evaluation.piece.rows]]
        pieces.append(_RowDerivatives(evaluation, stratum.blocks, unit_ranks))

    n_blocks, block_size = group.local_shape
    n_shared = group.n_shared
    entries_per_row = (n_shared + 1) ** 2 + n_blocks * block_size * (n_shared + block_size + 1)
    n_entries = entries_per_row * max(len(listed), 1)
    batch_size = max(_BATCH_ENTRIES * len(ranked_codes) // n_entries, 1)
    for batch in chunks(len(ranked_codes), batch_size):
        scores, information = _add_up_batch(group, pieces, batch)
        yield UnitDerivatives(ranked_codes[batch], scores, information)


def _add_up_batch(
    group: CoefficientGroup, pieces: list["_RowDerivatives"], batch: slice
) -> tuple[Array, BlockArrow]:
    """Return the scores and the information of the units whose ranks lie in ``batch``."""
    n_units = batch.stop - batch.start
    n_blocks, block_size = group.local_shape
    n_shared = group.n_shared
    covariate_scores = np.zeros((n_units, n_shared))
    time_scores = np.zeros((n_units, n_blocks, block_size))
    information = BlockArrow(
        shared=np.zeros((n_units, n_shared, n_shared)),
        cross=np.zeros((n_units, n_blocks, block_size, n_shared)),
        local=np.zeros((n_units, n_blocks, block_size, block_size)),
    )
    for piece in pieces:
        rows = piece.rows_of_batch(batch)
        if not len(rows):
            continue
        add = partial(_add_to_units, piece.unit_ranks[rows] - batch.start)
        x = piece.exog[rows, 1:]
        time = piece.time_derivatives(rows)
        add(covariate_scores, -np.einsum("jn,np->njp", piece.row_gradient[:, rows], x))
        add(time_scores[:, piece.blocks], -time.gradient)
        add(information.shared, np.einsum("jcn,np,nq->njpcq", piece.row_hessian[..., rows], x, x))
        add(information.cross[:, piece.blocks], time.with_row[..., None] * x[:, None, None, None])
        add(information.local[:, piece.blocks], time.hessian)
    return np.hstack([covariate_scores, time_scores.reshape(n_units, -1)]), information


def _add_to_units(unit_of_row: Array, total: Array, by_row: Array) -> None:
    """Add each row's entries to those of its unit in ``total``, which may be a view."""
    by_unit = np.zeros((len(total), by_row[0].size))
    if by_unit.size:
        add_rows(by_unit, unit_of_row, by_row.reshape(len(by_row), -1))
        total += by_unit.reshape(total.shape)


class _TimeDerivatives(NamedTuple):
    """The derivatives of some rows' weighted losses in their stratum's time coefficients.

    Attributes
    ----------
    gradient : (rows, blocks, block size)
    with_row : (rows, blocks, block size, causes)
        The second derivative in a time coefficient and in the row's predictor for a cause.
    hessian : (rows, blocks, block size, block size)
    """

    gradient: Array
    with_row: Array
    hessian: Array


class _RowDerivatives:
    """The derivatives of the weighted loss of each row of one piece.

    Attributes
    ----------
    exog : (rows, 1 + covariates)
    blocks : slice
        The blocks of time coefficients that belong to the piece's stratum.
    unit_ranks : (rows,) int
        The rank of each row's unit.
    row_gradient : (causes, rows)
    row_hessian : (causes, causes, rows)
        The derivatives in the row's predictor, x_i beta.
    time_derivatives : function
        Gives the `_TimeDerivatives` of some ascending rows.
    """

    def __init__(self, evaluation: EvaluatedPiece, blocks: slice, unit_ranks: Array) -> None:
        self.exog = evaluation.piece.exog
        self.blocks = blocks
        self.unit_ranks = unit_ranks
        sums = evaluation.sums()
        self.row_gradient = sums.row_gradient
        self.row_hessian = sums.row_hessian
        self.time_derivatives = (
            partial(_disjoint_time_derivatives, evaluation)
            if evaluation.piece.time_table is None
            else _SmoothTimeDerivatives(evaluation)
        )
        self._by_rank = stable_order(unit_ranks)
        self._sorted_ranks = unit_ranks[self._by_rank]

    def rows_of_batch(self, batch: slice) -> Array:
        start, stop = np.searchsorted(self._sorted_ranks, [batch.start, batch.stop])
        return np.sort(self._by_rank[start:stop])


def _with_hessian_as_gradient(evaluation: EvaluatedPiece, cause: int) -> EvaluatedPiece:
    """Put one cause's column of the Hessian in place of the gradient, for the engines to sum."""
    return replace(evaluation, loss=TransformedLoss(evaluation.loss, partial(_column_of, cause)))


def _column_of(cause: int, terms: LossTerms) -> LossTerms:
    return terms._replace(gradient=terms.hessian[:, cause])


def _disjoint_time_derivatives(evaluation: EvaluatedPiece, rows: Array) -> _TimeDerivatives:
    """Each step is a block with a coefficient for each cause, so these are the cells' own terms."""
    gradient = -evaluation.residual_cells(rows).transpose(1, 2, 0)
    everyone = np.arange(len(rows))
    columns = [
        -_with_hessian_as_gradient(evaluation.take(rows), cause).residual_cells(everyone)
        for cause in range(len(evaluation.row_predictor))
    ]
    hessian = np.array(columns).transpose(2, 3, 1, 0)
    return _TimeDerivatives(gradient, with_row=hessian, hessian=hessian)


class _SmoothTimeDerivatives:
    """A function from rows to their `_TimeDerivatives`, under a smooth time model.

    There is one block, with a coefficient for each cause and time term. Row i's time terms are
    s_ik = sum_d m_id s_kd, for its modifiers m and the time table s. The engines sum over steps

        g_ik s_ik,    v_ik s_ik,    and    v_ik s_ik s_kd'    for each modifier d.

    The last is then multiplied by m_id and summed over d, which gives v_ik s_ik s_ik'.
    """

    def __init__(self, evaluation: EvaluatedPiece) -> None:
        table = evaluation.piece.time_table
        assert table is not None
        n_steps, self._n_modifiers, self._n_terms = table.shape
        self._n_causes = len(evaluation.row_predictor)
        self._modifiers = evaluation.piece.modifiers
        self._gradient = evaluation.gradient_projector(self._for_each_cause(table))

        one_and_table = np.hstack([np.ones((n_steps, 1)), table.reshape(n_steps, -1)])
        products = table[..., None] * one_and_table[:, None, None]
        products = self._for_each_cause(products.reshape(n_steps, self._n_modifiers, -1))
        self._hessian_columns = [
            _with_hessian_as_gradient(evaluation, cause).gradient_projector(products)
            for cause in range(self._n_causes)
        ]

    def _for_each_cause(self, columns: Array) -> Array:
        """Turn (steps, modifiers, m) into (steps, causes, modifiers, causes * m), by blocks."""
        blocks = np.einsum("kdm,jc->kjdcm", columns, np.eye(self._n_causes))
        return blocks.reshape(len(columns), self._n_causes, self._n_modifiers, -1)

    def __call__(self, rows: Array) -> _TimeDerivatives:
        block_size = self._n_causes * self._n_terms
        leading_shape = (self._n_causes, len(rows), block_size)
        sums = np.array([column(rows) for column in self._hessian_columns])
        sums = sums.reshape(*leading_shape, -1)
        with_row = sums[..., 0].transpose(1, 2, 0)
        by_modifier = sums[..., 1:].reshape(*leading_shape, self._n_modifiers, self._n_terms)
        modifiers = np.ones((len(rows), 1)) if self._modifiers is None else self._modifiers[rows]
        hessian = np.einsum("cnsdq,nd->nscq", by_modifier, modifiers)
        return _TimeDerivatives(
            gradient=self._gradient(rows)[:, None],
            with_row=with_row[:, None],
            hessian=hessian.reshape(-1, 1, block_size, block_size),
        )
