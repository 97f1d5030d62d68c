"""Interpolates the AIPW correction between Chebyshev nodes.

A row's correction depends on how its follow-up ended, and on a few numbers in which it is smooth:
its coordinates in the outcome model and in each censoring model. Rows are shared among panels in
those coordinates. As for the risks in `_estimators.curves`, a panel then serves two purposes:

- A sum over its rows is a sum over its nodes, whose weighted indicators are built from the rows'
  exits (`InterpolatedCorrections.weighted_nodes`).
- A row's own correction is read from expansions of a few pieces (`_tabulate`, `PanelReader`).

The symbols are those of `equations`.
See "Doubly robust curves" in docs/method.md. See "Chebyshev sums" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, Rows, chunks, run_starts, segment_sums
from ..._chebyshev.coordinates import RowCoordinates
from ..._chebyshev.expansion import ChebyshevExpansion
from ..._chebyshev.panels import ExpansionRequest, Panel, expand_in_panels
from ..curves import FIRST_PANEL_ODDS, INITIAL_NODES, log_total_odds
from ..exact_curves import Readout
from ..linear_predictors import LinearPredictors
from .equations import CensoringPredictors, CorrectionBlock, RowExits, rows_per_block

_TOLERANCE = 1e-13
# Rows whose censoring odds, summed over all steps, have a log above this are not interpolated.
_MAX_CENSORING_LOG_ODDS = 5.0
# These stand in for the log of zero odds: that of a model without steps, and that of a row.
_NO_STEP_LEVEL = -700
_MIN_CENSORING_LOG_ODDS = -600
# The indicators of a panel's terms are built for as many columns as have this many entries.
_MAX_ENTRIES = 2**24
_ROWS_PER_CHUNK = 2048


class CorrectionCoordinates(RowCoordinates):
    """The coordinates of some rows in the outcome model, followed by those in each censoring model.

    A censoring model's first coordinate is the row's odds of censoring, summed over all steps.

    Attributes
    ----------
    is_extreme : (rows,) bool
        The row's censoring weights grow too steeply to be interpolated.
    """

    def __init__(
        self, outcome: LinearPredictors, models: list[CensoringPredictors], rows: Array
    ) -> None:
        outcome = outcome.take(rows)
        super().__init__(outcome.row, outcome.modifiers, outcome.step)
        self.is_extreme = np.zeros(len(rows), dtype=bool)
        self._outcome = replace(outcome, step=self.step_predictor)
        self._models = models
        self._censoring: list[_CensoringAxes] = []
        self._n_outcome_axes = len(self.other_axes)
        for model in models:
            coordinates = model.eta.take(rows).coordinates()
            step_levels = coordinates.step_predictor[:, 0, 0]
            level = float(np.logaddexp.reduce(step_levels, initial=_NO_STEP_LEVEL))
            log_odds = coordinates.log_odds + level
            self.is_extreme |= log_odds > _MAX_CENSORING_LOG_ODDS
            odds = np.exp(np.clip(log_odds, _MIN_CENSORING_LOG_ODDS, _MAX_CENSORING_LOG_ODDS))

            first_axis = len(self.other_axes)
            self.other_axes = np.vstack([self.other_axes, odds, coordinates.other_axes])
            self.steepness = np.concatenate([self.steepness, [1], coordinates.steepness])
            axes = slice(first_axis, len(self.other_axes))
            eta = replace(model.eta, step=coordinates.step_predictor)
            self._censoring.append(_CensoringAxes(axes, coordinates, level, eta))

    def rows_at(self, log_odds: Array, other_axes: Array) -> tuple[Array, Array | None]:
        """Return nodes as their coordinates, (axes, nodes), which `blocks_at` can read.

        The base class returns a row predictor and modifiers. But a node here is a row in several
        models at once, so it has no single predictor. A `Panel` only hands the pair on, so the
        coordinates take the predictor's place, and `blocks_at` makes each model's predictors.
        """
        return np.vstack([log_odds, other_axes]), None

    def blocks_at(self, nodes: Array, readout: Readout) -> Iterator[tuple[slice, CorrectionBlock]]:
        """Yield slices of some (axes, nodes) coordinates, with those nodes as a block of rows."""
        for chunk in chunks(nodes.shape[1], rows_per_block(self._outcome, self._models)):
            log_odds = nodes[0, chunk]
            other_axes = nodes[1:, chunk]
            row, modifiers = super().rows_at(log_odds, other_axes[: self._n_outcome_axes])
            outcome = self._outcome.for_rows(row, modifiers)
            censoring = [model.predictors_at(other_axes) for model in self._censoring]
            yield chunk, CorrectionBlock(outcome, readout, self._models, censoring)


@dataclass(frozen=True)
class _CensoringAxes:
    """One censoring model's part of some `CorrectionCoordinates`.

    Attributes
    ----------
    axes : slice
        Where its coordinates lie among the ``other_axes``.
    coordinates : RowCoordinates
        The rows' coordinates in this model alone.
    level : float
        The log of the total odds of a row whose predictor is 0.
    eta : LinearPredictors
        The steps that go with the nodes. Its rows are not used.
    """

    axes: slice
    coordinates: RowCoordinates
    level: float
    eta: LinearPredictors

    def predictors_at(self, other_axes: Array) -> LinearPredictors:
        axes = other_axes[self.axes]
        row, modifiers = self.coordinates.rows_at(np.log(axes[0]) - self.level, axes[1:])
        return self.eta.for_rows(row, modifiers)


@dataclass(frozen=True)
class InterpolatedCorrections:
    """The corrections of the rows in one panel.

    Attributes
    ----------
    members : (rows,) int
        The rows' positions among those of the `AIPWCorrection`.
    exits : RowExits
        How the follow-up of each of them ended.
    panel : Panel
    expansion : ChebyshevExpansion
        That of the columns of `_tabulate`. Its coefficients are (2 * times + pieces * steps, 1,
        terms), so the axis that holds the steps in other expansions holds those columns here.
        The steps run up to one past the most that any of these rows survives.
    coordinates : CorrectionCoordinates
    readout : Readout
    """

    members: Array
    exits: RowExits
    panel: Panel
    expansion: ChebyshevExpansion
    coordinates: CorrectionCoordinates
    readout: Readout

    def weighted_nodes(self, columns: list[Array]) -> Iterator[tuple[CorrectionBlock, int, Array]]:
        """Yield a block of nodes, the index of a column, and the nodes' weighted indicators for it.

        A sum over nodes with those weighted indicators equals the sum over the panel's rows, with
        each row's own indicators multiplied by its value in the column.
        """
        n_terms = len(self.expansion.degrees)
        n_steps = len(self.readout.step_times)
        term_to_nodes = self.panel.node_weights(self.expansion, np.eye(n_terms))
        nodes, _ = self.panel.node_rows()
        columns_at_once = max(_MAX_ENTRIES // (3 * n_terms * (n_steps + 1)), 1)
        for some in chunks(len(columns), columns_at_once):
            by_term = self._indicators_by_term(columns[some], n_steps)
            for chunk, block in self.coordinates.blocks_at(nodes, self.readout):
                for index, indicators in enumerate(by_term, start=some.start):
                    weighted_indicators = term_to_nodes[chunk] @ indicators
                    weighted_indicators *= block.censoring_weight
                    yield block, index, weighted_indicators

    def _indicators_by_term(self, columns: list[Array], n_steps: int) -> Array:
        """Sum `RowExits.indicators` over the rows, times each column and each Chebyshev term.

        The result is (columns, 3, terms, steps).
        """
        by_exit = self._totals_by_exit(columns, n_steps)
        asked_cause = by_exit[:, RowExits.ASKED_CAUSE, :, :-1]
        other_cause = by_exit[:, RowExits.OTHER_CAUSE, :, :-1]
        result = np.empty((len(columns), 3, by_exit.shape[2], n_steps))
        # Those who survive step k are those who survive k + 1 steps or more: a total from the end.
        np.cumsum(by_exit.sum(axis=1)[..., :0:-1], axis=2, out=result[:, 0, :, ::-1])
        np.add(asked_cause, other_cause, out=result[:, 1])
        result[:, 2] = asked_cause
        return result

    def _totals_by_exit(self, columns: list[Array], n_steps: int) -> Array:
        """Sum each column times each term over the rows that have the same exit.

        The result is (columns, kinds of exit, terms, steps survived from 0 to all).
        """
        n_terms = len(self.expansion.degrees)
        totals = np.zeros((n_terms, RowExits.N_KINDS * (n_steps + 1), len(columns)))
        keys = RowExits.N_KINDS * self.exits.n_survived + self.exits.kind
        order = np.argsort(keys, kind="stable")
        for chunk in chunks(len(order), _ROWS_PER_CHUNK):
            places = order[chunk]
            starts = run_starts(keys[places])
            values = np.column_stack([column[self.members[places]] for column in columns])
            basis = self.expansion.basis(places)
            by_key = segment_sums(basis, np.arange(len(places)), starts, values)
            totals[:, keys[places[starts]]] += by_key
        return totals.reshape(n_terms, -1, RowExits.N_KINDS, len(columns)).transpose(3, 2, 0, 1)


def interpolate_corrections(
    outcome: LinearPredictors,
    readout: Readout,
    models: list[CensoringPredictors],
    exits: RowExits,
    *,
    only_if_cheaper: bool,
) -> Iterator[InterpolatedCorrections]:
    """Share rows among panels, and yield those panels whose expansions converge."""
    everyone = np.arange(outcome.n_rows)
    rows = everyone[~CorrectionCoordinates(outcome, models, everyone).is_extreme]
    if not len(rows):
        return
    coordinates = CorrectionCoordinates(outcome, models, rows)

    def tabulate(nodes: Array, _modifiers: Array | None, n_steps: int) -> Array:
        # ``nodes`` has coordinates, not predictors: see `CorrectionCoordinates.rows_at`. The result
        # is (1, nodes, columns), so each column of `_tabulate` is expanded as if it were a step.
        blocks = coordinates.blocks_at(nodes, readout)
        return np.vstack([_tabulate(block, n_steps) for _, block in blocks])[None]

    def count_rows(members: Rows) -> float:
        return len(rows[members])

    request = ExpansionRequest(
        tabulate=tabulate,
        tolerance=_TOLERANCE,
        step_level=log_total_odds(coordinates.step_predictor),
        first_panel_odds=FIRST_PANEL_ODDS,
        # The correction of someone who has an event does not vanish with the odds.
        divide_by_odds=False,
        exponential_of_sum=True,
        initial_nodes=INITIAL_NODES,
        max_nodes=count_rows if only_if_cheaper else None,
    )
    n_steps_reached = exits.n_survived[rows] + 1
    for members, panel, expansion in expand_in_panels(coordinates, n_steps_reached, request):
        if expansion is not None:
            yield InterpolatedCorrections(
                members=rows[members],
                exits=exits.take(rows[members]),
                panel=panel,
                expansion=expansion,
                coordinates=coordinates,
                readout=readout,
            )


def _tabulate(block: CorrectionBlock, n_steps: int) -> Array:
    """Return the smooth pieces of a row's correction, for any exit within the first ``n_steps``.

    Until its exit, a row's correction is that of someone who survives. After it, P and Q stay as
    they are. So each row of the result holds, side by side:

    - at each time, a survivor's A, and C;
    - at each step k, a survivor's Q(k - 1), and what an event at k adds to Q;
    - for one cause, a survivor's P(k - 1), what any event adds to P, and what the cause adds;
    - for time lost, the areas under a survivor's A and under C, up to the end of step k.

    The result is (rows, 2 * times + pieces * n_steps), where ``pieces`` counts those that are by
    step: 2, and 3 more for one cause, and 2 more for time lost. Each has its steps together.
    """
    readout = block.readout
    weight = block.censoring_weight
    nothing = np.zeros(weight.shape)
    is_survived = np.arange(weight.shape[1]) < n_steps - 1
    survivor = np.array([weight * is_survived, nothing, nothing])
    any_event = np.array([nothing, weight, nothing])

    P, Q, A = block.running_totals(survivor)
    pieces = [Q, block.Q_increment(any_event)]
    P_increment_of_event = block.P_increment(any_event)
    if P_increment_of_event is not None:
        pieces += [P, P_increment_of_event, weight]
    if readout.time_lost:
        pieces += [readout.area_by_step(A)[:, 1:], readout.area_by_step(block.C)[:, 1:]]

    by_step = np.zeros((len(Q), len(pieces), n_steps))
    for index, piece in enumerate(pieces):
        by_step[:, index, : piece.shape[1]] = piece[:, :n_steps]
    return np.hstack([readout.read(A), readout.read(block.C), by_step.reshape(len(Q), -1)])


class PanelReader:
    """A function from places in a panel to those rows' corrections A(t): (rows, times).

    Chebyshev terms that matter less than ``tolerance`` are left out.
    """

    def __init__(
        self, interpolated: InterpolatedCorrections, of_one_cause: bool, tolerance: float
    ) -> None:
        self._exits = interpolated.exits
        self._readout = interpolated.readout
        self._of_one_cause = of_one_cause
        self._expansion = interpolated.expansion.trimmed(tolerance)

        coefficients = self._expansion.coefficients[:, 0]
        by_time, by_step = np.split(coefficients, [2 * len(self._readout.times)])
        n_steps = self._exits.n_survived.max() + 1
        by_step = by_step.reshape(-1, n_steps, coefficients.shape[1])
        # These are (terms, 2 * times) and (steps, pieces, terms).
        self._by_time = by_time.T
        self._by_step = np.ascontiguousarray(by_step.transpose(1, 0, 2))

    def __call__(self, places: Array) -> Array:
        exits = self._exits.take(places)
        basis = self._expansion.basis(places).T
        before_exit, C = np.hsplit(basis @ self._by_time, 2)
        pieces = np.einsum("npr,nr->pn", self._by_step[exits.n_survived], basis)
        has_left = self._readout.steps_by_time > exits.n_survived[:, None]
        return np.where(has_left, self._after_exit(pieces, C, exits), before_exit)

    def _after_exit(self, pieces: Array, C: Array, exits: RowExits) -> Array:
        """Return P - C(t) Q or its area, from the pieces of `_tabulate` at each row's exit."""
        Q_before, Q_increment_of_event, *others = pieces
        Q = Q_before + exits.has_event * Q_increment_of_event
        P = np.zeros(len(Q))
        if self._of_one_cause:
            P_before, P_increment_of_event, P_increment_of_cause, *others = others
            P = (
                P_before
                + exits.has_event * P_increment_of_event
                + exits.has_asked_cause * P_increment_of_cause
            )
        if not self._readout.time_lost:
            return P[:, None] - Q[:, None] * C

        # C is now the area under that curve. The area under A up to the exit is followed by that
        # under P - C(t) Q from the exit until t.
        area_of_A, area_of_C = others
        exit_time = np.append(self._readout.step_times, 0)[exits.n_survived]
        constant = area_of_A - P * exit_time + Q * area_of_C
        return constant[:, None] + np.outer(P, self._readout.times) - Q[:, None] * C
