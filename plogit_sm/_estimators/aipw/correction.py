"""What a doubly robust estimator adds to a risk: a weighted sum of each row's residuals.

Let ``Z(k, t)`` be the risk by t among those who reach step k, and ``w`` the censoring weight. A
step that is survived adds ``w (Z(k + 1, t) - Z(k, t))``, and an event ``w (Y - Z(k, t))``. Since
``Z = C(t) V(k) - W(k)``, with ``V`` one over survival, the sum is ``P + C(t) Q`` for running totals
P and Q. It is linear in who is at risk, so a made-up row can stand in for many.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._arrays import (
    Array,
    Rows,
    chunks,
    precise_running_total,
    run_starts,
    running_total,
    segment_sums,
)
from ..._chebyshev.coordinates import RowCoordinates
from ..._chebyshev.expansion import ChebyshevExpansion
from ..._chebyshev.panels import ExpansionRequest, Panel, expand_in_panels
from ..._likelihood.links import Logit, cell_odds
from ..exact_curves import Course, ExactCurves, Readout, add_step_products

_TOLERANCE = 1e-13
_BLOCK_CELLS = 2**17
_MOMENT_ENTRIES = 2**24
# Running losses are cut here, where only cells that nobody reaches can be.
LARGEST_LOSS = 300.0
# Rows whose censoring odds, over all steps, have a log above this are not interpolated.
_STEEPEST = 5.0

_Predictors = tuple[Array, Array | None]


@dataclass(frozen=True)
class CensoringPredictors:
    """A censoring model for some rows, and where to add their derivatives in its coefficients.

    ``earlier`` counts its steps before each of the outcome's. ``starts`` counts the outcome's steps
    up to each of its own that can bear on them.
    """

    row: Array
    modifiers: Array | None
    step: Array
    table: Array | None
    exog: Array
    earlier: Array
    starts: Array
    shared_gradient: Array | None = None
    local_gradient: Array | None = None


class CorrectionBlock:
    """Some rows' curves and censoring weights, for any numbers of them at risk."""

    def __init__(
        self,
        course: Course,
        own: _Predictors,
        models: list[CensoringPredictors],
        others: list[_Predictors],
    ) -> None:
        self.curves, self.readout = ExactCurves(course, *own), course.readout
        loss = self.curves.loss
        total = np.minimum(precise_running_total(np.minimum(loss, LARGEST_LOSS)), LARGEST_LOSS)
        self.inverse = np.exp(total[:, :-1])
        self.growth = self.inverse * np.expm1(np.minimum(loss, LARGEST_LOSS))
        incidence = self.curves.incidence
        self.carrier = -np.exp(-running_total(loss)) if incidence is None else incidence
        self.logs, self.slopes = np.zeros(loss.shape), []
        for model, predictors in zip(models, others, strict=True):
            terms = Logit().without_event(cell_odds(*predictors, model.step)[0], 1)
            self.logs += precise_running_total(terms.loss)[:, model.earlier]
            self.slopes.append(terms.gradient[0])
        self.weight = np.exp(np.minimum(self.logs, LARGEST_LOSS / 4))

    def increments(self, exits: Array) -> tuple[Array | None, Array]:
        """Return each step's part of P and Q; for any cause, P has none.

        ``exits`` holds the weights of those who survive, have any event, and have the cause.
        """
        survive, any_event, own = exits
        second = survive * self.growth - any_event * self.inverse
        if (incidence := self.curves.incidence) is None:
            return None, second
        hazard = self.curves.slope[self.readout.cause]
        first = own + any_event * self.inverse * incidence[:, :-1]
        return first - survive * (hazard + self.growth * incidence[:, 1:]), second

    def totals(self, exits: Array) -> tuple[Array, Array, Array]:
        """Return P, Q and the sum itself, after each count of steps."""
        first, second = self.increments(exits)
        q = precise_running_total(second)
        p = np.zeros(q.shape) if first is None else precise_running_total(first)
        return p, q, p + self.carrier * q

    def read(self, curves: Array) -> Array:
        return self.readout.finish(self.readout.needed(curves))

    def step_weights(self, exits: Array) -> Array:
        """Return what multiplies the risk's derivative in each step's predictor."""
        return (
            running_total(self.increments(exits)[1])[:, :-1] - (exits[0] + exits[1]) * self.inverse
        )

    def tabulated(self, n_steps: int) -> Array:
        """Return what a row's own sum is made of, if it leaves in the first ``n_steps``.

        That is the sum while it survives, and C, at each time. Then come the parts that
        `_after_exit` reads, for each step.
        """
        survive = self.weight * (np.arange(self.weight.shape[1]) < n_steps - 1)
        p, q, total = self.totals(np.array([survive, 0 * survive, 0 * survive]))
        event_p, event_q = self.increments(np.array([0 * survive, self.weight, 0 * survive]))
        parts = [q, event_q] if event_p is None else [q, event_q, p, event_p, self.weight]
        if self.readout.area:
            parts += [self.readout.area_to_steps(own)[:, 1:] for own in (total, self.carrier)]
        padded = np.zeros((len(q), len(parts), n_steps))
        for number, own in enumerate(parts):
            padded[:, number, : own.shape[1]] = own[:, :n_steps]
        return np.hstack([self.read(total), self.read(self.carrier), padded.reshape(len(q), -1)])


class CorrectionCoordinates(RowCoordinates):
    """The outcome's coordinates, and then each censoring model's, whose first is its total odds."""

    def __init__(
        self, own: _Predictors, step: Array, models: list[CensoringPredictors], rows: Array
    ) -> None:
        super().__init__(*_take(own, rows), step)
        self.counts, self.models, self.extreme = (
            [len(self.other_axes)],
            [],
            np.zeros(len(rows), bool),
        )
        for model in models:
            part = RowCoordinates(*_take((model.row, model.modifiers), rows), model.step)
            level = float(np.logaddexp.reduce(part.step_predictor[:, 0, 0], initial=-700))
            self.extreme |= part.log_odds + level > _STEEPEST
            odds = np.exp(np.clip(part.log_odds + level, -600, _STEEPEST))
            self.other_axes = np.vstack([self.other_axes, odds, part.other_axes])
            self.steepness = np.concatenate([self.steepness, [1], part.steepness])
            self.counts.append(len(self.other_axes))
            self.models.append((part, level))

    def rows_at(self, predictor: Array, others: Array) -> _Predictors:
        """Return the coordinates as they are, for `split` to read."""
        return np.vstack([predictor, others]), None

    def split(self, nodes: Array) -> tuple[_Predictors, list[_Predictors]]:
        own, *others = np.split(nodes[1:], self.counts[:-1])
        pairs = zip(self.models, others, strict=True)
        censoring = [
            part.rows_at(np.log(axes[0]) - level, axes[1:]) for (part, level), axes in pairs
        ]
        return super().rows_at(nodes[0], own), censoring


def _take(predictors: _Predictors, rows: Rows) -> _Predictors:
    return predictors[0][:, rows], None if predictors[1] is None else predictors[1][rows]


class AIPWCorrection:
    """The sums of rows that share a course and their censoring models.

    A row survives ``last`` steps, and then has its ``cause``, or 0. Rows ascend in ``last``.
    """

    def __init__(
        self,
        course: Course,
        own: _Predictors,
        last: Array,
        cause: Array,
        models: list[CensoringPredictors],
        engine: str,
    ) -> None:
        self.course, self.own, self.last, self.models = course, own, last, models
        # 0 is no event, 1 the cause that is read, and 2 another.
        asked = course.readout.cause
        self.kind = np.where(cause == 0, 0, 1 + (asked is not None) * (cause != (asked or 0) + 1))
        self.length = max(
            _BLOCK_CELLS // max([1, len(course.step), *(len(m.step) for m in models)]), 4
        )
        self.tables: list[tuple[Array, Panel, ChebyshevExpansion]] = []
        direct, n_cells = np.ones(len(last), dtype=bool), len(last) * len(course.step)
        worthwhile = engine == "interpolate" or (engine == "auto" and n_cells > 100_000)
        if worthwhile and np.isfinite(course.step[..., 0]).any():
            rows = (
                ~CorrectionCoordinates(own, course.step, models, direct.nonzero()[0]).extreme
            ).nonzero()[0]
            for members, panel, expansion in (
                self._expanded(rows, engine == "auto") if len(rows) else []
            ):
                if expansion is not None:
                    self.tables.append((rows[members], panel, expansion))
                    direct[rows[members]] = False
        self.direct = direct.nonzero()[0]

    def _expanded(
        self, rows: Array, only_if_cheaper: bool
    ) -> Iterator[tuple[Array, Panel, ChebyshevExpansion | None]]:
        axes = CorrectionCoordinates(self.own, self.course.step, self.models, rows)

        def tabulate(nodes: Array, _: Array | None, n_steps: int) -> Array:
            return np.vstack([block.tabulated(n_steps) for _, block in self._at(axes, nodes)])[None]

        def most_nodes(members: Rows) -> float:
            return len(rows[members])

        level = float(np.logaddexp.reduce(axes.step_predictor[:, :, 0], axis=None))
        target = ExpansionRequest(
            tabulate, _TOLERANCE, level, 8.0, divide_by_odds=False, exponential_of_sum=True, initial_nodes=16,
            max_nodes=most_nodes if only_if_cheaper else None,
        )  # fmt: skip
        return expand_in_panels(axes, self.last[rows] + 1, target)

    def _at(self, axes: RowCoordinates, nodes: Array) -> Iterator[tuple[slice, CorrectionBlock]]:
        assert isinstance(axes, CorrectionCoordinates)
        course = replace(self.course, step=axes.step_predictor)
        models = [
            replace(m, step=part.step_predictor)
            for m, (part, _) in zip(self.models, axes.models, strict=True)
        ]
        for part in chunks(nodes.shape[1], self.length):
            own, others = axes.split(nodes[:, part])
            yield part, CorrectionBlock(course, own, models, others)

    def _of_rows(self, rows: Array) -> Iterator[tuple[slice, CorrectionBlock, Array]]:
        """Yield rows as they are, with their exits."""
        steps = np.arange(len(self.course.step))
        for part in chunks(len(rows), self.length):
            own, kind = rows[part], self.kind[rows[part], None]
            others = [_take((model.row, model.modifiers), own) for model in self.models]
            leaves = steps == self.last[own, None]
            exits = np.array(
                [steps < self.last[own, None], leaves & (kind > 0), leaves & (kind == 1)]
            )
            yield (
                part,
                CorrectionBlock(self.course, _take(self.own, own), self.models, others),
                exits,
            )

    def _stand_ins(self, columns: list[Array]) -> Iterator[tuple[CorrectionBlock, int, Array]]:
        """Yield rows or nodes, a column's number, and their exits times it and their weights."""
        for part, block, exits in self._of_rows(self.direct):
            exits = exits * block.weight
            for number, column in enumerate(columns):
                yield block, number, exits * column[self.direct[part], None]
        n_steps = len(self.course.step)
        for members, panel, expansion in self.tables:
            n_terms = len(expansion.degrees)
            to_nodes = panel.node_weights(expansion, np.eye(n_terms))
            for some in chunks(
                len(columns), max(_MOMENT_ENTRIES // (3 * n_terms * (n_steps + 1)), 1)
            ):
                moments = self._moments(members, expansion, columns[some])
                for part, block in self._at(panel.coordinates, panel.node_rows()[0]):
                    for number, own in enumerate(moments, start=some.start):
                        exits = to_nodes[part] @ own
                        exits *= block.weight
                        yield block, number, exits

    def _moments(
        self, members: Array, expansion: ChebyshevExpansion, columns: list[Array]
    ) -> Array:
        """Total each term over the rows of each exit: columns x exits x terms x steps."""
        n_steps = len(self.course.step)
        sums = np.zeros((len(expansion.degrees), 3 * (n_steps + 1), len(columns)))
        keys = 3 * self.last[members] + self.kind[members]
        order = np.argsort(keys, kind="stable")
        for part in chunks(len(members), 2048):
            own, starts = order[part], run_starts(keys[order[part]])
            values = np.column_stack([column[members[own]] for column in columns])
            totals = segment_sums(expansion.basis(own), np.arange(len(own)), starts, values)
            sums[:, keys[own[starts]]] += totals
        by_kind = sums.reshape(len(sums), -1, 3, len(columns)).transpose(3, 2, 0, 1)
        moments = np.empty((*by_kind.shape[:3], n_steps))
        np.cumsum(by_kind.sum(axis=1)[..., :0:-1], axis=2, out=moments[:, 0, :, ::-1])
        np.add(by_kind[:, 1, :, :-1], by_kind[:, 2, :, :-1], out=moments[:, 1])
        moments[:, 2] = by_kind[:, 1, :, :-1]
        return moments

    def total(
        self, weight: Array, exog: Array | None, time_gradient: Array | None
    ) -> tuple[Array, Array]:
        """Return the rows' weighted sum, and its gradient along ``exog``: causes x columns x times.

        With ``exog``, which opens with ones, also add to the time gradient and the models'.
        """
        width = len(self.course.readout.times)
        value = np.zeros(width)
        gradient = np.zeros((len(self.own[0]), 0 if exog is None else exog.shape[1], width))

        def add_value(block: CorrectionBlock, exits: Array) -> None:
            value[:] += block.read(block.totals(exits)[2].sum(axis=0))

        def add_row_gradient(column: int, block: CorrectionBlock, exits: Array) -> None:
            gradient[:, column] += block.curves.weighted_gradient(block.step_weights(exits)).sum(
                axis=1
            )

        def add_time_gradient(track: int, block: CorrectionBlock, exits: Array) -> None:
            assert time_gradient is not None
            block.curves.add_time_gradient(block.step_weights(exits), track, time_gradient)

        tasks: list[tuple[Array, Callable[[CorrectionBlock, Array], None]]] = [(weight, add_value)]
        if exog is not None:
            tasks += [(weight * x, partial(add_row_gradient, i)) for i, x in enumerate(exog.T)]
            tasks += [
                (own, partial(add_time_gradient, i)) for i, own in _tracks(weight, self.own[1])
            ]
            for index, model in enumerate(self.models):
                covariate, timed = (
                    partial(own, model, index) for own in (_add_covariate, _add_time)
                )
                tasks += [(weight * x, partial(covariate, i)) for i, x in enumerate(model.exog.T)]
                tasks += [(own, partial(timed, i)) for i, own in _tracks(weight, model.modifiers)]
        for block, number, exits in self._stand_ins([column for column, _ in tasks]):
            tasks[number][1](block, exits)
        return value, gradient

    def reader(self, order: Array, weight: Array, scale: Array) -> Callable[[Array], Array]:
        """Return what gives the sums times ``weight`` and ``scale``, at positions in ``order``."""
        readout, width = self.course.readout, len(scale)
        owner, place = np.full(len(self.last), -1), np.zeros(len(self.last), dtype=np.intp)
        tables = []
        for index, (members, _, expansion) in enumerate(self.tables):
            owner[members], place[members] = index, np.arange(len(members))
            expansion = expansion.trimmed(100 * _TOLERANCE)
            by_time, by_step = np.split(expansion.coefficients[:, 0], [2 * width])
            by_step = by_step.reshape(-1, self.last[members].max() + 1, by_step.shape[1])
            tables.append((expansion, by_time.T, np.ascontiguousarray(by_step.transpose(1, 0, 2))))

        def read(positions: Array) -> Array:
            rows, result = order[positions], np.empty((len(positions), width))
            for index in np.unique(owner[rows]).tolist():
                members = (owner[rows] == index).nonzero()[0]
                own = rows[members]
                if index < 0:
                    for part, block, exits in self._of_rows(own):
                        result[members[part]] = block.read(block.totals(exits * block.weight)[2])
                    continue
                expansion, by_time, by_step = tables[index]
                basis = expansion.basis(place[own]).T
                surviving, carrier = np.hsplit(basis @ by_time, 2)
                parts = np.einsum("nfr,nr->fn", by_step[self.last[own]], basis)
                gone = _after_exit(readout, parts, carrier, self.last[own], self.kind[own])
                result[members] = np.where(
                    readout.positions > self.last[own, None], gone, surviving
                )
            result *= weight[positions, None]
            result *= scale
            return result

        return read


def _after_exit(readout: Readout, parts: Array, carrier: Array, last: Array, kind: Array) -> Array:
    """Return rows' sums as they are once the rows have left, from the ``parts`` of `tabulated`."""
    q, p = parts[0] + (kind > 0) * parts[1], np.zeros(len(last))
    if len(parts) >= 5:
        p = parts[2] + (kind > 0) * parts[3] + (kind == 1) * parts[4]
    if not readout.area:
        return p[:, None] + q[:, None] * carrier
    left = np.append(readout.step_times, 0)[last]
    steady = parts[-2] - p * left - q * parts[-1]
    return steady[:, None] + np.outer(p, readout.times) + q[:, None] * carrier


def _tracks(weight: Array, modifiers: Array | None) -> Iterator[tuple[int, Array]]:
    return enumerate([weight] if modifiers is None else modifiers.T * weight)


def _add_covariate(
    model: CensoringPredictors, index: int, column: int, block: CorrectionBlock, exits: Array
) -> None:
    """A log weight's derivative in a row's censoring predictor is its running slope."""
    assert model.shared_gradient is not None
    running = running_total(block.slopes[index])[:, model.earlier]
    model.shared_gradient[column] += block.read(block.totals(exits * running)[2].sum(axis=0))


def _add_time(
    model: CensoringPredictors, index: int, track: int, block: CorrectionBlock, exits: Array
) -> None:
    """A censoring step bears on what the sum gains after it."""
    assert model.local_gradient is not None
    (p, q, total), starts = block.totals(exits), model.starts
    slope = block.slopes[index][:, : len(starts)]
    factors = np.vstack([slope, -slope * q[:, starts], -(slope * p[:, starts]).sum(axis=0)])
    curves = block.readout.needed(np.vstack([total, block.carrier, np.ones(q.shape[1])]))
    table = None if model.table is None else model.table[:, track, None]
    add_step_products(block.readout, factors[None], curves, starts, table, model.local_gradient)
