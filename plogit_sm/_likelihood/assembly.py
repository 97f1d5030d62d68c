"""Sorts a sample into groups, strata and pieces, in conditioned coordinates.

The layout of the coefficients depends on everyone. So two sums over the rows, `sum_events` and
`sum_pieces`, alternate with two decisions on their totals, `steps_of` and `conditioned_layout`.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, chunks, count_at_risk, split_by, stable_order
from .._sums import First, Range, RowSample, Tally, add
from .conditioning import Gram, conditioned_basis, thinned, typical_values
from .layout import CoefficientGroup, ParameterLayout, Stratum, time_table_in_basis
from .links import LINKS
from .piece import Piece
from .sample import Sample, TimeTerms

_CHUNK = 4096
_TYPICAL_ROWS = 2048


@dataclass(frozen=True)
class StratifiedSample:
    """A sample, with each stratum's rows in order of the last interval that they survive.

    Rows of zero weight, and rows that are never at risk, are in no stratum.
    """

    sample: Sample
    members: dict[int, Array]

    def causes(self, rows: Array) -> Array:
        """An event in a cell of zero weight counts as not there."""
        cause = self.sample.cause[rows]
        matrix = self.sample.weight_matrix
        return cause if matrix is None else np.where(matrix.at_event(rows) > 0, cause, 0)


def sort_into_strata(sample: Sample) -> StratifiedSample:
    counted = ((sample.weight > 0) & (sample.stop > sample.start)).nonzero()[0]
    members = {}
    for code, positions in split_by(sample.design.stratum[counted]):
        rows = counted[positions]
        members[code] = rows[stable_order(sample.stop[rows] - (sample.cause[rows] > 0))]
    return StratifiedSample(sample, members)


@dataclass(frozen=True)
class _StratumEvents:
    """By interval: the ``events`` of each cause, and the rows that stop or start surviving.

    Follow-up is ``longest`` intervals long, and has a positive weight up to its ``end``.
    """

    events: Tally
    leaving: Tally | None
    entering: Tally | None
    longest: Range
    end: Range


@dataclass(frozen=True)
class _ModelForm:
    """What a `Sample` says of its model, whatever its rows."""

    groups: Array
    n_causes: int
    link: str
    engine: str
    smooth: bool


@dataclass(frozen=True)
class EventSums:
    """``constant`` is as in `CoefficientGroup`. Covariates have a ``magnitude``, and some rows by group."""

    model: First[_ModelForm]
    strata: dict[int, _StratumEvents]
    constant: First[Array] | None
    magnitude: Range
    covariates: dict[int, RowSample]


def sum_events(rows: StratifiedSample) -> EventSums:
    sample = rows.sample
    design = sample.design
    some_rows: dict[int, list[Array]] = {}
    for code, members in rows.members.items():
        some_rows.setdefault(int(sample.group_of_stratum[code]), []).append(thinned(members))
    smooth = design.time is not None
    return EventSums(
        model=First(
            _ModelForm(sample.group_of_stratum, sample.n_causes, sample.link, sample.engine, smooth)
        ),
        strata={code: _stratum_events(rows, members) for code, members in rows.members.items()},
        constant=First(_constant(design.time)) if len(sample.stop) else None,
        magnitude=Range.of(np.abs(thinned(design.exog))),
        covariates={
            group: RowSample.of([design.exog], _TYPICAL_ROWS, np.concatenate(members))
            for group, members in some_rows.items()
        },
    )


def _stratum_events(rows: StratifiedSample, members: Array) -> _StratumEvents:
    sample = rows.sample
    start = sample.start[members]
    stop = sample.stop[members]
    survived = stop - (sample.cause[members] > 0)
    cause = rows.causes(members)
    ended = cause.nonzero()[0]
    events = Tally.of(survived[ended], *(cause[ended] == 1 + j for j in range(sample.n_causes)))
    longest = Range.of(stop)
    if sample.weight_matrix is None:
        if sample.design.time is not None:
            return _StratumEvents(events, None, None, longest, longest)
        entering = Tally.of(start[start > 0], None) if start.any() else None
        return _StratumEvents(events, Tally.of(survived, None), entering, longest, longest)
    intervals = np.arange(sample.weight_matrix.values.shape[1])
    survivors = np.zeros(len(intervals))
    weighted = np.zeros(len(intervals), dtype=bool)
    for part in chunks(len(members), 256):
        positive = sample.weight_matrix.values[members[part]] > 0
        survives = (intervals >= start[part, None]) & (intervals < survived[part, None])
        survivors += (survives & positive).sum(axis=0)
        weighted |= positive.any(axis=0)
    leaving = Tally(intervals + 1, -np.diff(survivors, append=0)[None])
    end = Range.of(np.append(0, intervals[weighted] + 1))
    return _StratumEvents(events, leaving, None, longest, end)


@dataclass(frozen=True)
class CentredLayout:
    """A layout whose columns are centred but not yet scaled, and their raw ``magnitude``."""

    layout: ParameterLayout
    magnitude: Array
    smooth: bool


def steps_of(sums: EventSums) -> CentredLayout:
    """Decide which hazards are parameters, and where to centre the covariates."""
    assert sums.constant is not None
    model = sums.model.value
    constant = sums.constant.value
    magnitude = sums.magnitude.highest
    groups = []
    for group, codes in split_by(model.groups):
        strata: list[Stratum] = []
        for code in codes.tolist():
            stratum = _stratum(code, sums.strata.get(code), model)
            stratum.first_block = strata[-1].blocks.stop if strata else 0
            strata.append(stratum)
        centre = np.zeros(len(magnitude))
        # Only a time model with an intercept can absorb the centring.
        if constant.any() and group in sums.covariates:
            centre = typical_values(sums.covariates[group].columns[0])
        groups.append(
            CoefficientGroup(
                group, model.n_causes, strata, centre, np.eye(len(centre) + 1), constant
            )
        )
    return CentredLayout(ParameterLayout(groups, model.link, model.engine), magnitude, model.smooth)


def _stratum(code: int, sums: _StratumEvents | None, model: _ModelForm) -> Stratum:
    if sums is None:
        nobody = Tally(np.zeros(0, dtype=np.intp), np.zeros((model.n_causes, 0)))
        sums = _StratumEvents(nobody, Tally.of(nobody.keys, None), None, Range(0, 0), Range(0, 0))
    end = int(sums.end.highest)
    seen = sums.events.sums.T > 0
    if model.smooth:
        intervals = np.arange(sums.longest.highest if len(seen) else 0)
        absent: Array = np.logical_not(seen.any(axis=0))[None]
        return Stratum(code, intervals, np.zeros(len(intervals), dtype=bool), absent, end)
    assert sums.leaving is not None
    intervals = sums.events.keys
    survivors = sums.leaving.above(intervals)[0]
    if sums.entering is not None:
        survivors -= sums.entering.above(intervals)[0]
    certain = survivors == 0
    absent = ~seen
    if model.n_causes == 1:
        absent[certain] = True
    return Stratum(code, intervals, certain, absent, end)


@dataclass(frozen=True)
class CentredPieces:
    """A sample's pieces for each group, with their covariates centred."""

    sample: Sample
    by_group: list[list[Piece]]


def cut_into_pieces(rows: StratifiedSample, steps: CentredLayout) -> CentredPieces:
    by_group = []
    for group in steps.layout.groups:
        strata = [stratum for stratum in group.strata if stratum.code in rows.members]
        by_group.append([piece for s in strata for piece in _pieces(rows, s, group.centre)])
    return CentredPieces(rows.sample, by_group)


def _pieces(sorted_rows: StratifiedSample, stratum: Stratum, centre: Array) -> list[Piece]:
    sample = sorted_rows.sample
    design = sample.design
    rows = sorted_rows.members[stratum.code]
    first = _steps_before(stratum.intervals, sample.start[rows])
    last = _steps_before(stratum.intervals, sample.stop[rows] - (sample.cause[rows] > 0))
    cause = sorted_rows.causes(rows)
    if sample.n_causes == 1 and stratum.certain.any():
        events = cause.nonzero()[0]
        cause[events[stratum.certain[last[events]]]] = 0
    informative = ((last > first) | (cause > 0)).nonzero()[0]
    if not len(informative):
        return []
    position = None if design.time is None else np.empty(len(sample.stop), dtype=np.intp)
    if position is not None:
        position[rows[informative]] = informative
    known_weights = () if sample.weight_matrix is None else (sample.weight_matrix,)
    pieces = []
    for members, modifiers, table in design.split(rows[informative], len(stratum.intervals)):
        chosen = informative if position is None else position[members]
        piece = Piece(
            stratum=stratum.code,
            rows=members,
            exog=_centred_with_ones(design.exog, members, centre),
            offset=None if design.offset is None else design.offset[members],
            first=first[chosen],
            last=last[chosen],
            cause=cause[chosen],
            weight=sample.weight[members],
            modifiers=modifiers,
            time_table=table,
            intervals=stratum.intervals,
            certain=stratum.certain,
            cell_weights=(*known_weights, *sample.cell_weights),
        )
        pieces.append(piece)
    return pieces


@dataclass(frozen=True)
class _CrudeCounts:
    """The weight of the ``events`` (steps, causes) and ``survivors`` (steps, 1); the offsets."""

    events: Array
    survivors: Array
    offset: float
    n_rows: int


@dataclass(frozen=True)
class PieceSums:
    """``covariates`` is by group. The smooth ``time`` columns and the ``rates`` are by stratum."""

    covariates: dict[int, Gram]
    time: dict[int, tuple[Gram, Range]]
    rates: dict[int, _CrudeCounts]
    event_total: float


def sum_pieces(pieces: CentredPieces) -> PieceSums:
    sample = pieces.sample
    covariates = {}
    time_columns: dict[int, list[Array]] = {}
    rates: dict[int, _CrudeCounts] = {}
    event_total = 0.0
    for group in filter(None, pieces.by_group):
        if sample.design.exog.shape[1]:
            code = int(sample.group_of_stratum[group[0].stratum])
            covariates[code] = Gram.of([piece.exog for piece in group])
        for piece in group:
            rates[piece.stratum] = add(rates.get(piece.stratum), _rates(piece, sample.n_causes))
            event_total += float(piece.event_weight.sum())
            if piece.time_table is not None:
                time_columns.setdefault(piece.stratum, []).append(_weighted_time_columns(piece))
    time = {
        code: (Gram.of(blocks), Range.of(np.array([np.abs(block).max(axis=0) for block in blocks])))
        for code, blocks in time_columns.items()
    }
    return PieceSums(covariates, time, rates, event_total)


def _rates(piece: Piece, n_causes: int) -> _CrudeCounts:
    size = len(piece.intervals)
    cells = piece.last[piece.events] * n_causes + piece.cause[piece.events] - 1
    events = np.bincount(cells, piece.event_weight, size * n_causes).reshape(size, n_causes)
    weight = piece.weight
    if piece.cell_weights and len(piece.events):
        # For starting values, it is enough to put the survivors on the events' scale.
        weight = weight * (piece.event_weight.sum() / weight[piece.events].sum())
    survivors = count_at_risk(piece.first, piece.last, weight, size)
    offset = 0.0 if piece.offset is None else float(piece.offset.sum())
    return _CrudeCounts(events, survivors[:, None], offset, len(piece.rows))


def _weighted_time_columns(piece: Piece) -> Array:
    """Weight each step's row of the time table by the root of the share at risk in it."""
    assert piece.time_table is not None
    size = len(piece.intervals)
    at_risk = count_at_risk(piece.first, piece.last + (piece.cause > 0), None, size)
    weight = np.sqrt(at_risk * size / piece.n_cells)
    return (piece.time_table * weight[:, None, None]).reshape(-1, piece.time_table.shape[2])


@dataclass(frozen=True)
class ConditionedLayout:
    """A layout, and its bases with zeros for the dependent columns: by group, and by stratum."""

    layout: ParameterLayout
    covariates: dict[int, Array]
    time: dict[int, Array]


def conditioned_layout(steps: CentredLayout, sums: PieceSums) -> ConditionedLayout:
    """Give every group and every smooth stratum a basis in which its columns have unit scale."""
    groups = []
    covariates = {}
    time = {}
    for group in steps.layout.groups:
        strata = []
        for stratum in group.strata:
            basis = np.eye(len(group.constant)) if steps.smooth else None
            if stratum.code in sums.time:
                gram, magnitude = sums.time[stratum.code]
                basis, dependent = conditioned_basis(gram, magnitude.highest)
                time[stratum.code] = basis * ~dependent
            strata.append(replace(stratum, basis=basis))
        groups.append(replace(group, strata=strata))
        if group.code in sums.covariates:
            basis, dependent = _covariate_basis(group, sums.covariates[group.code], steps.magnitude)
            groups[-1].basis = basis
            covariates[group.code] = basis * ~dependent
    return ConditionedLayout(replace(steps.layout, groups=groups), covariates, time)


def _covariate_basis(group: CoefficientGroup, gram: Gram, magnitude: Array) -> tuple[Array, Array]:
    if group.constant.any():
        basis, dependent = conditioned_basis(gram, np.append(1, np.abs(group.centre)))
        basis[0, 0] = 1
    else:
        basis = np.eye(len(magnitude) + 1)
        dependent = np.zeros(len(basis), dtype=bool)
        without_ones = Gram(gram.n_rows, np.asarray(np.linalg.qr(gram.factor[:, 1:], mode="r")))
        basis[1:, 1:], dependent[1:] = conditioned_basis(without_ones, np.zeros(len(magnitude)))
    # A column of zeros has no scale here, so it takes that of the whole sample.
    blank = dependent & (np.diag(basis) == 1) & np.append(False, magnitude > 0)
    basis[:, blank] /= magnitude[blank[1:]]
    return basis, dependent


def condition_pieces(pieces: CentredPieces, conditioned: ConditionedLayout) -> list[list[Piece]]:
    """Express the pieces in the layout's bases. Their covariates are changed in place."""
    by_group = []
    for group, members in zip(conditioned.layout.groups, pieces.by_group, strict=True):
        if (basis := conditioned.covariates.get(group.code)) is not None:
            scaling_only = not np.triu(basis, 1).any()
            for exog in (piece.exog for piece in members):
                if scaling_only:
                    exog *= np.diag(basis)
                    continue
                for rows in chunks(len(exog), _CHUNK):
                    exog[rows] = exog[rows] @ basis
        if group.smooth:
            members = [
                replace(
                    piece,
                    time_table=time_table_in_basis(
                        piece.time_table, conditioned.time[piece.stratum]
                    ),
                )
                for piece in members
            ]
        by_group.append(members)
    return by_group


def crude_rates(layout: ParameterLayout, sums: PieceSums) -> Array:
    """Return the ``theta`` at which each stratum has its crude rates, and no covariate effects."""
    theta = np.zeros(layout.size)
    for code, rates in sums.rates.items():
        group, span, stratum = layout.strata[code]
        events = rates.events
        survivors = rates.survivors
        if group.smooth:
            events = events.sum(axis=0, keepdims=True)
            survivors = survivors.sum(axis=0, keepdims=True)
        total = events.sum(axis=1, keepdims=True)
        survivors = np.where(survivors > 1e-9 * total, survivors, total)
        with np.errstate(divide="ignore", invalid="ignore"):
            level = np.where(stratum.absent, 0, LINKS[layout.link].predictor(events, survivors))
        level -= rates.offset / rates.n_rows
        if stratum.basis is not None:
            level = np.outer(level, np.linalg.solve(stratum.basis, group.constant)).ravel()
        group.split(theta[span])[1][stratum.blocks] = level
    return theta


def _centred_with_ones(exog: Array, rows: Array, centre: Array) -> Array:
    """Return these rows of ``exog`` less their centre, after a column of ones."""
    columns = np.empty((len(rows), exog.shape[1] + 1))
    columns[:, 0] = 1
    for part in chunks(len(rows), _CHUNK):
        np.subtract(exog.take(rows[part], axis=0), centre, out=columns[part, 1:])
    return columns


def _constant(time: TimeTerms | None) -> Array:
    """Return the time coefficients that give one everywhere; zeros if there are none."""
    if time is None:
        return np.ones(1)
    table = time.tables.reshape(-1, len(time.interaction)) * (time.interaction == 0)
    ones = (table == 1).all(axis=0)
    if ones.any():
        return 1.0 * (np.arange(len(ones)) == ones.argmax())
    scale = np.maximum(np.abs(table).max(axis=0), 1e-300)
    solution = np.linalg.lstsq(table / scale, np.ones(len(table)), rcond=None)[0] / scale
    solution[~table.any(axis=0)] = 0
    return solution if np.abs(table @ solution - 1).max() < 1e-12 else np.zeros(len(ones))


def _steps_before(intervals: Array, interval: Array) -> Array:
    if not interval.any():
        return np.zeros(len(interval), dtype=np.intp)
    return np.searchsorted(intervals, interval)
