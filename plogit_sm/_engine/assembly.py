"""Sorts a sample into groups, strata and pieces, in conditioned coordinates."""

from dataclasses import replace

import numpy as np

from .. import _across as across
from .arrays import Array, chunks, count_at_risk, split_by, stable_order
from .conditioning import conditioned_basis, thinned, typical_values
from .layout import Group, Stratum
from .piece import Piece
from .sample import CellWeights, Sample, TimeTerms

_CHUNK = 4096


def assemble(
    sample: Sample, cell_weights: tuple[CellWeights, ...]
) -> list[tuple[Group, list[Piece]]]:
    """Return each group with its pieces. Rows and cells of zero weight count as not there."""
    counted = ((sample.weight > 0) & (sample.stop > sample.start)).nonzero()[0]
    members = {code: counted[at] for code, at in split_by(sample.design.stratum[counted])}
    constant = across.first(_constant(sample.design.time) if len(sample.stop) else None)
    magnitude = across.highest(np.abs(thinned(sample.design.exog)))

    def stratum_of(code: int) -> tuple[Stratum, list[Piece]]:
        return _stratum(sample, code, members.get(code, counted[:0]), cell_weights)

    def group_of(own: tuple[int, Array]) -> tuple[Group, list[Piece]]:
        strata: list[Stratum] = []
        pieces = []
        for stratum, its in across.each(stratum_of, own[1].tolist()):
            stratum.first_block = strata[-1].blocks.stop if strata else 0
            strata.append(stratum)
            pieces += its
        centre, basis = _condition_covariates(pieces, magnitude, bool(constant.any()))
        return Group(own[0], sample.n_causes, strata, centre, basis, constant), pieces

    return across.each(group_of, split_by(sample.groups))


def _with_ones(exog: Array, rows: Array) -> Array:
    """Return these rows of ``exog``, after a column of ones."""
    columns = np.empty((len(rows), exog.shape[1] + 1))
    columns[:, 0] = 1
    for part in chunks(len(rows), _CHUNK):
        columns[part, 1:] = exog.take(rows[part], axis=0)
    return columns


def _constant(time: TimeTerms | None) -> Array:
    """Return the time coefficients that give one everywhere; zeros if there are none."""
    if time is None:
        return np.ones(1)
    table = time.tables.reshape(-1, len(time.track)) * (time.track == 0)
    ones = (table == 1).all(axis=0)
    if ones.any():
        return 1.0 * (np.arange(len(ones)) == ones.argmax())
    scale = np.maximum(np.abs(table).max(axis=0), 1e-300)
    solution = np.linalg.lstsq(table / scale, np.ones(len(table)), rcond=None)[0] / scale
    solution[~table.any(axis=0)] = 0
    return solution if np.abs(table @ solution - 1).max() < 1e-12 else np.zeros(len(ones))


def _stratum(
    sample: Sample, code: int, rows: Array, cell_weights: tuple[CellWeights, ...]
) -> tuple[Stratum, list[Piece]]:
    design = sample.design
    rows = rows[stable_order(sample.stop[rows] - (sample.cause[rows] > 0))]
    start, stop, cause = sample.start[rows], sample.stop[rows], sample.cause[rows]
    end = longest = int(across.highest(stop, 0))
    survived = stop - (cause > 0)
    if sample.matrix is not None:
        cause = np.where(sample.matrix.at_event(rows) > 0, cause, 0)
        inside = np.bincount(rows, minlength=len(sample.stop)) > 0
        weighted = sample.matrix.values.any(axis=0, where=inside[:, None])
        end = int(np.flatnonzero(weighted).max(initial=-1)) + 1
    events = cause.nonzero()[0]

    if design.time is None:
        intervals = across.union(survived[events])
        block = np.searchsorted(intervals, survived[events])
        absent = np.ones((len(intervals), sample.n_causes), dtype=bool)
    else:
        intervals = np.arange(longest if across.anywhere(len(events)) else 0)
        block = np.zeros(len(events), dtype=int)
        absent = np.ones((1, sample.n_causes), dtype=bool)
    absent[block, cause[events] - 1] = False
    absent = across.agreed(absent, np.logical_and)
    first, last = _steps_before(intervals, start), _steps_before(intervals, survived)
    certain = np.zeros(len(intervals), dtype=bool)
    if design.time is None:
        certain = across.agreed(
            _survivors(sample, rows, intervals, first, last) == 0, np.logical_and
        )
        if sample.n_causes == 1:
            absent[certain] = True
            cause[events[certain[block]]] = 0
    stratum = Stratum(code, intervals, certain, absent, end)

    informative = ((last > first) | (cause > 0)).nonzero()[0]
    pieces = []
    if len(informative):
        position = None if design.time is None else np.empty(len(sample.stop), dtype=np.intp)
        if position is not None:
            position[rows[informative]] = informative
        for members, modifiers, table in design.split(rows[informative], len(intervals)):
            own = informative if position is None else position[members]
            offset = None if design.offset is None else design.offset[members]
            pieces.append(
                Piece(
                    code, members, _with_ones(design.exog, members), offset,
                    first[own], last[own], cause[own], sample.weight[members],
                    modifiers, table, intervals, certain, cell_weights,
                )
            )  # fmt: skip
    if design.time is not None:
        stratum.basis, pieces = _condition_time(pieces, len(design.time.track))
    return stratum, pieces


def _steps_before(intervals: Array, interval: Array) -> Array:
    if not interval.any():
        return np.zeros(len(interval), dtype=np.intp)
    return np.searchsorted(intervals, interval)


def _survivors(sample: Sample, rows: Array, intervals: Array, first: Array, last: Array) -> Array:
    """Count the rows of positive weight that survive each step."""
    if sample.matrix is None:
        return count_at_risk(first, last, None, len(intervals))
    steps = np.arange(len(intervals))
    count = np.zeros(len(intervals), dtype=int)
    for part in chunks(len(rows), 256):
        survives = (steps >= first[part, None]) & (steps < last[part, None])
        count += (survives & (sample.matrix.block(rows[part], intervals) > 0)).sum(axis=0)
    return count


def _condition_time(pieces: list[Piece], width: int) -> tuple[Array, list[Piece]]:
    if not across.anywhere(len(pieces)):
        return np.eye(width), pieces
    parts = [np.zeros((0, width))]
    for piece in pieces:
        assert piece.table is not None
        size = len(piece.intervals)
        at_risk = count_at_risk(piece.first, piece.last + (piece.cause > 0), None, size)
        weight = np.sqrt(at_risk * size / piece.n_cells)
        parts.append((piece.table * weight[:, None, None]).reshape(-1, width))
    magnitude = across.highest(np.array([np.abs(own).max(axis=0, initial=0) for own in parts]))
    basis, dependent = conditioned_basis(parts, magnitude)
    fitted = basis * ~dependent
    return basis, [replace(piece, table=in_basis(piece.table, fitted)) for piece in pieces]


def in_basis(table: Array | None, basis: Array | None) -> Array | None:
    """Express a steps x tracks x columns table in a stratum's basis."""
    if table is None or basis is None:
        return None
    return (table.reshape(-1, len(basis)) @ basis).reshape(table.shape)


def _condition_covariates(
    pieces: list[Piece], magnitude: Array, centred: bool
) -> tuple[Array, Array]:
    """Condition the pieces' covariates in place; return the centre and the basis."""
    centre, basis = np.zeros(len(magnitude)), np.eye(len(magnitude) + 1)
    if not across.anywhere(len(pieces)) or not len(magnitude):
        return centre, basis
    parts = [piece.exog for piece in pieces] or [np.zeros((0, len(basis)))]
    dependent = np.zeros(len(basis), dtype=bool)
    if centred:
        centre = typical_values(np.vstack([thinned(part) for part in parts]))[1:]
        for part in parts:
            part -= np.append(0, centre)
        size = np.abs(centre)
        basis, dependent = conditioned_basis(parts, np.append(1, size))
        basis[0, 0] = 1
    else:
        bare = [part[:, 1:] for part in parts]
        basis[1:, 1:], dependent[1:] = conditioned_basis(bare, np.zeros(len(magnitude)))
    # A column of zeros has no scale here, so it takes that of the whole sample.
    blank = dependent & (np.diag(basis) == 1) & np.append(False, magnitude > 0)
    basis[:, blank] /= magnitude[blank[1:]]
    fitted = basis * ~dependent
    scaling_only = not np.triu(fitted, 1).any()
    for part in parts:
        if scaling_only:
            part *= np.diag(fitted)
            continue
        for rows in chunks(len(part), _CHUNK):
            part[rows] = part[rows] @ fitted
    return centre, basis
