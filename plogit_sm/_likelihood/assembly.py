"""The second stage of setting up a likelihood: cuts the rows into pieces, and scales their columns.

The first stage, in `steps`, has chosen the steps and the covariates' centres. Then:

1. Each partition runs `cut_into_pieces` and `sum_pieces`.
2. From the total of those sums, `conditioned_layout` chooses bases in which the columns have unit
   scale, and `crude_rates` gives the coefficients from which Newton's method starts.
3. Each partition runs `condition_pieces`, which puts its pieces in those bases.

See "Newton's method" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, chunks, count_at_risk
from .._sums import Range, add
from .conditioning import ColumnBasis, Gram, conditioned_basis
from .layout import CoefficientGroup, ParameterLayout, Stratum, time_table_in_basis
from .links import LINKS
from .piece import Piece
from .sample import Sample
from .steps import CentredLayout, StratifiedSample

_CHUNK = 4096
# Survivors who weigh less than this share of the events are rounding error.
_NO_SURVIVORS = 1e-9


@dataclass(frozen=True)
class CentredPieces:
    """A sample, and its pieces for each group. Their covariates are centred but not yet scaled."""

    sample: Sample
    by_group: list[list[Piece]]


def cut_into_pieces(stratified: StratifiedSample, centred: CentredLayout) -> CentredPieces:
    sample = stratified.sample
    by_group = []
    for group in centred.layout.groups:
        pieces: list[Piece] = []
        for stratum in group.strata:
            if stratum.code in stratified.members:
                rows = stratified.members[stratum.code]
                pieces.extend(_pieces_of_stratum(sample, rows, stratum, group.centre))
        by_group.append(pieces)
    return CentredPieces(sample, by_group)


def _pieces_of_stratum(
    sample: Sample, rows: Array, stratum: Stratum, centre: Array
) -> Iterator[Piece]:
    """Count the rows' follow-up in steps, and yield a piece for each time table among them."""
    design = sample.design
    first = _steps_before(stratum, sample.start[rows])
    last = _steps_before(stratum, sample.survived_until(rows))
    cause = sample.counted_causes(rows)
    if sample.n_causes == 1 and stratum.certain.any():
        # An event whose hazard is 1 adds nothing to the likelihood.
        events = cause.nonzero()[0]
        cause[events[stratum.certain[last[events]]]] = 0

    informative = ((last > first) | (cause > 0)).nonzero()[0]
    if not len(informative):
        return
    # A smooth model may split the rows, so each must be found again in first, last and cause.
    position_of_row = None
    if design.time is not None:
        position_of_row = np.empty(len(sample.stop), dtype=np.intp)
        position_of_row[rows[informative]] = informative
    cell_weights = sample.cell_weights
    if sample.weight_matrix is not None:
        cell_weights = (sample.weight_matrix, *cell_weights)

    for members, modifiers, time_table in design.split(rows[informative], len(stratum.intervals)):
        positions = informative if position_of_row is None else position_of_row[members]
        yield Piece(
            stratum=stratum.code,
            rows=members,
            exog=_centred_with_ones(design.exog, members, centre),
            offset=None if design.offset is None else design.offset[members],
            first=first[positions],
            last=last[positions],
            cause=cause[positions],
            weight=sample.weight[members],
            modifiers=modifiers,
            time_table=time_table,
            intervals=stratum.intervals,
            certain=stratum.certain,
            cell_weights=cell_weights,
        )


def _steps_before(stratum: Stratum, intervals: Array) -> Array:
    """Count the stratum's steps that come before each of some intervals."""
    if not intervals.any():
        return np.zeros(len(intervals), dtype=np.intp)
    return np.searchsorted(stratum.intervals, intervals)


def _centred_with_ones(exog: Array, rows: Array, centre: Array) -> Array:
    """Return ``[1, exog[rows] - centre]``, without a second copy of that size."""
    columns = np.empty((len(rows), 1 + exog.shape[1]))
    columns[:, 0] = 1
    for part in chunks(len(rows), _CHUNK):
        np.subtract(exog.take(rows[part], axis=0), centre, out=columns[part, 1:])
    return columns


@dataclass(frozen=True)
class _CrudeCounts:
    """The weighted counts of one stratum, from which its crude rates follow.

    Attributes
    ----------
    events : (steps, causes)
    survivors : (steps, 1)
    total_offset : float
    n_rows : int
    """

    events: Array
    survivors: Array
    total_offset: float
    n_rows: int


@dataclass(frozen=True)
class _TimeColumnSums:
    """The cross-products of a stratum's smooth time terms, and their range of absolute values."""

    gram: Gram
    magnitude: Range


@dataclass(frozen=True)
class PieceSums:
    """What the second stage must know about some pieces, in a form that adds up over partitions.

    Attributes
    ----------
    covariates
        The cross-products of ``[1, x_i - centre]``, by the code of the group.
    time
        The sums of the time terms, by the code of the stratum. Disjoint time has none.
    counts
        The events and the survivors, by the code of the stratum.
    total_event_weight : float
    """

    covariates: dict[int, Gram]
    time: dict[int, _TimeColumnSums]
    counts: dict[int, _CrudeCounts]
    total_event_weight: float


def sum_pieces(centred: CentredPieces) -> PieceSums:
    sample = centred.sample
    has_covariates = sample.design.exog.shape[1] > 0
    covariates = {}
    time_columns: dict[int, list[Array]] = {}
    counts: dict[int, _CrudeCounts] = {}
    total_event_weight = 0.0
    for pieces in centred.by_group:
        if pieces and has_covariates:
            group_code = int(sample.group_of_stratum[pieces[0].stratum])
            covariates[group_code] = Gram.of([piece.exog for piece in pieces])
        for piece in pieces:
            piece_counts = _crude_counts(piece, sample.n_causes)
            counts[piece.stratum] = add(counts.get(piece.stratum), piece_counts)
            total_event_weight += float(piece.event_weight.sum())
            if piece.time_table is not None:
                time_columns.setdefault(piece.stratum, []).append(_weighted_time_columns(piece))

    time = {}
    for code, blocks in time_columns.items():
        largest = np.array([np.abs(block).max(axis=0) for block in blocks])
        time[code] = _TimeColumnSums(Gram.of(blocks), Range.of(largest))
    return PieceSums(covariates, time, counts, total_event_weight)


def _crude_counts(piece: Piece, n_causes: int) -> _CrudeCounts:
    n_steps = len(piece.intervals)
    step_and_cause = piece.last[piece.events] * n_causes + piece.cause[piece.events] - 1
    events = np.bincount(step_and_cause, piece.event_weight, n_steps * n_causes)
    weight = piece.weight
    if piece.cell_weights and len(piece.events):
        # For starting values, it is enough to give the survivors the events' mean cell weight.
        weight = weight * (piece.event_weight.sum() / weight[piece.events].sum())
    return _CrudeCounts(
        events=events.reshape(n_steps, n_causes),
        survivors=count_at_risk(piece.first, piece.last, weight, n_steps)[:, None],
        total_offset=0.0 if piece.offset is None else float(piece.offset.sum()),
        n_rows=len(piece.rows),
    )


def _weighted_time_columns(piece: Piece) -> Array:
    """Return the time table as a matrix whose cross-products count each step by its risk set."""
    assert piece.time_table is not None
    n_steps = len(piece.intervals)
    at_risk = count_at_risk(piece.first, piece.last + (piece.cause > 0), None, n_steps)
    weight = np.sqrt(at_risk * n_steps / piece.n_cells)
    return (piece.time_table * weight[:, None, None]).reshape(-1, piece.time_table.shape[2])


@dataclass(frozen=True)
class ConditionedLayout:
    """A layout that has its bases, together with the versions of them for the fitted rows.

    Those differ from the layout's own in that a dependent column is exactly zero.

    Attributes
    ----------
    layout : ParameterLayout
    covariate_bases : dict of (1 + covariates, 1 + covariates)
        By the code of the group.
    time_bases : dict of (time terms, time terms)
        By the code of the stratum. Disjoint time has none.
    """

    layout: ParameterLayout
    covariate_bases: dict[int, Array]
    time_bases: dict[int, Array]


def conditioned_layout(centred: CentredLayout, sums: PieceSums) -> ConditionedLayout:
    """Give every group, and every smooth stratum, a basis in which its columns have unit scale."""
    groups = []
    covariate_bases = {}
    time_bases = {}
    for group in centred.layout.groups:
        strata = []
        for stratum in group.strata:
            if stratum.code in sums.time:
                columns = sums.time[stratum.code]
                basis = conditioned_basis(columns.gram, columns.magnitude.highest)
                time_bases[stratum.code] = basis.with_dependent_zeroed()
                stratum = replace(stratum, basis=basis.matrix)
            elif centred.smooth:
                stratum = replace(stratum, basis=np.eye(len(group.constant)))
            strata.append(stratum)

        group = replace(group, strata=strata)
        if group.code in sums.covariates:
            basis = _covariate_basis(group, sums.covariates[group.code], centred.magnitude)
            covariate_bases[group.code] = basis.with_dependent_zeroed()
            group.basis = basis.matrix
        groups.append(group)
    return ConditionedLayout(replace(centred.layout, groups=groups), covariate_bases, time_bases)


def _covariate_basis(group: CoefficientGroup, gram: Gram, magnitude: Array) -> ColumnBasis:
    """Return a basis for ``[1, x_i - centre]`` that leaves the column of ones as it is."""
    n_covariates = len(magnitude)
    if group.constant.any():
        # A centred column still has the rounding noise of the centre that was taken from it.
        matrix, dependent = conditioned_basis(gram, np.append(1, np.abs(group.centre)))
        matrix[0, 0] = 1
    else:
        # The model has no intercept, so no multiple of the ones may be taken from a covariate.
        without_ones = conditioned_basis(gram.without_first_column(), np.zeros(n_covariates))
        matrix = np.eye(1 + n_covariates)
        matrix[1:, 1:] = without_ones.matrix
        dependent = np.append(False, without_ones.dependent)
    # A column that is all zeros in this group has no scale here, so it takes the whole sample's.
    unscaled = dependent & (np.diag(matrix) == 1) & np.append(False, magnitude > 0)
    matrix[:, unscaled] /= magnitude[unscaled[1:]]
    return ColumnBasis(matrix, dependent)


def crude_rates(layout: ParameterLayout, sums: PieceSums) -> Array:
    """Return the ``theta`` at which each stratum has its crude rates, and covariates no effect.

    Under disjoint time each step has its own rate. A smooth model starts from a constant one.
    """
    link = LINKS[layout.link]
    theta = np.zeros(layout.size)
    for code, counts in sums.counts.items():
        group, span, stratum = layout.strata[code]
        events = counts.events
        survivors = counts.survivors
        if group.smooth:
            events = events.sum(axis=0, keepdims=True)
            survivors = survivors.sum(axis=0, keepdims=True)
        # Where nobody survives, start from total odds of 1, since the crude odds are infinite.
        all_events = events.sum(axis=1, keepdims=True)
        survivors = np.where(survivors > _NO_SURVIVORS * all_events, survivors, all_events)
        with np.errstate(divide="ignore", invalid="ignore"):
            level = np.where(stratum.absent, 0, link.predictor(events, survivors))
        level -= counts.total_offset / counts.n_rows

        _, local = group.split(theta[span])
        if stratum.basis is None:
            local[stratum.blocks] = level
        else:
            intercept = np.linalg.solve(stratum.basis, group.constant)
            local[stratum.blocks] = np.outer(level, intercept).ravel()
    return theta


def condition_pieces(centred: CentredPieces, conditioned: ConditionedLayout) -> list[list[Piece]]:
    """Return each group's pieces in the layout's bases. Their covariates are changed in place."""
    by_group = []
    for group, pieces in zip(conditioned.layout.groups, centred.by_group, strict=True):
        if group.code in conditioned.covariate_bases:
            _change_basis_in_place(pieces, conditioned.covariate_bases[group.code])
        if group.smooth:
            pieces = [
                _with_time_basis(piece, conditioned.time_bases[piece.stratum]) for piece in pieces
            ]
        by_group.append(pieces)
    return by_group


def _change_basis_in_place(pieces: list[Piece], basis: Array) -> None:
    is_diagonal = not np.triu(basis, 1).any()
    for piece in pieces:
        exog = piece.exog
        if is_diagonal:
            exog *= np.diag(basis)
        else:
            for rows in chunks(len(exog), _CHUNK):
                exog[rows] = exog[rows] @ basis


def _with_time_basis(piece: Piece, basis: Array) -> Piece:
    return replace(piece, time_table=time_table_in_basis(piece.time_table, basis))
