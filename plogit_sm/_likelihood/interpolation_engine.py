"""The ``interpolate`` engine, which totals the cells without evaluating them one by one.

`expand_loss_terms` expands the loss and its derivatives in Chebyshev polynomials of each row's
coordinates, and `expand_cell_weights` does the same for weights that change over time. The
`InterpolationEngine` multiplies the two, and hands each panel to `ChebyshevSums`. Rows that have no
expansion, such as outliers, go to the blocks engine.

See "The two engines" in docs/method.md.
See "Chebyshev sums" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._arrays import Array, ColumnsOfRows, Projector, RowAndStepTotals, Rows, runs, stable_order
from .._chebyshev.coordinates import RowCoordinates
from .._chebyshev.expansion import ChebyshevExpansion
from .._chebyshev.panels import ExpansionRequest, expand_in_panels
from .._chebyshev.sums import ChebyshevSums
from .._sums import evenly_spaced
from .blocks_engine import BlocksEngine
from .links import GRADIENT_ONLY, LOG_OF_ZERO, CellLoss, cell_odds
from .piece import Piece, WeightedPart
from .sample import SmoothWeights

EXPANSION_TOLERANCE = 3e-14

# With enough steps, the number of nodes is first found from a few of them.
_MIN_STEPS_TO_PROBE = 97
_SPACED_PROBE_STEPS = 12

# The highest odds of a cell in the first panel. Many rows repay the low degree of a narrow panel,
# and few rows repay having few panels.
_MANY_ROWS = 20_000
_FIRST_PANEL_ODDS_FOR_MANY_ROWS = 0.25
_FIRST_PANEL_ODDS_FOR_FEW_ROWS = 4.0


class ExpandedRows(NamedTuple):
    """The ascending positions of some rows in a piece, and their expansion if they have one."""

    members: Array
    expansion: ChebyshevExpansion | None


def expand_loss_terms(
    piece: Piece,
    loss: CellLoss,
    row_predictor: Array,
    step_predictor: Array,
    orders: range,
    only_if_cheaper: bool,
) -> Iterator[ExpandedRows]:
    """Expand the unweighted terms of the cells without an event, panel by panel.

    Parameters
    ----------
    row_predictor : (causes, rows)
        The row predictor a.
    step_predictor : (steps, causes, modifiers)
        The step predictor b.
    orders
        The expansions' functions are those of ``LossTerms.listed(orders)``.
    only_if_cheaper
        Whether to give a panel no expansion if its cells are cheaper to evaluate directly.
    """
    coordinates = RowCoordinates(row_predictor, piece.modifiers, step_predictor)
    # The made-up rows at the nodes need this in place of the real rows' step predictor.
    step_predictor = coordinates.step_predictor

    def terms_at(nodes: Array, modifiers: Array | None, steps: Rows) -> Array:
        odds, excess = cell_odds(nodes, modifiers, step_predictor[steps])
        values = np.array(loss.without_event(odds, orders[-1]).listed(orders))
        # Capped odds are not smooth, so NaN sends their panel to the blocks engine.
        return values if excess is None else values * np.nan

    def tabulate(nodes: Array, modifiers: Array | None, n_steps: int) -> Array:
        return terms_at(nodes, modifiers, slice(n_steps))

    def probe(nodes: Array, modifiers: Array | None, n_steps: int) -> Array:
        return terms_at(nodes, modifiers, _steps_to_probe(step_predictor[:n_steps]))

    def break_even_nodes(rows: Rows) -> float:
        # A node has a cell at every step, and each costs about twice as much as a row's.
        n_cells = (piece.last[rows] - piece.first[rows]).sum()
        return float(n_cells / max(2 * piece.last[rows].max(), 1))

    if len(piece.rows) > _MANY_ROWS:
        first_panel_odds = _FIRST_PANEL_ODDS_FOR_MANY_ROWS
    else:
        first_panel_odds = _FIRST_PANEL_ODDS_FOR_FEW_ROWS
    request = ExpansionRequest(
        tabulate=tabulate,
        tolerance=EXPANSION_TOLERANCE,
        step_level=float(step_predictor[:, :, 0].max(initial=LOG_OF_ZERO)),
        first_panel_odds=first_panel_odds,
        probe=probe if len(step_predictor) >= _MIN_STEPS_TO_PROBE else None,
        max_nodes=break_even_nodes if only_if_cheaper else None,
    )
    for members, _, expansion in expand_in_panels(coordinates, piece.last, request):
        yield ExpandedRows(members, expansion)


def _steps_to_probe(step_predictor: Array) -> Array:
    """Pick the steps with extreme predictors, whose coefficients decay slowest, and some others."""
    n_steps = len(step_predictor)
    predictors = np.nan_to_num(step_predictor.reshape(n_steps, -1), neginf=LOG_OF_ZERO)
    return np.concatenate(
        [
            predictors.argmax(axis=0),
            predictors.argmin(axis=0),
            evenly_spaced(n_steps, _SPACED_PROBE_STEPS),
        ]
    )


def expand_cell_weights(piece: Piece, only_if_cheaper: bool) -> list[WeightedPart]:
    """Split a piece into parts, in each of which the product of its cell weights has an expansion.

    All its cell weights must be `SmoothWeights`. Any rows without an expansion are the last part.
    """
    cache = piece.cached_weighted_parts
    if only_if_cheaper not in cache:
        without_covariates = replace(piece, exog=piece.exog[:, :0])
        cache[only_if_cheaper] = [
            WeightedPart(members, without_covariates.take(members), weights)
            for members, weights in _multiply_cell_weights(piece, only_if_cheaper)
        ]
    return cache[only_if_cheaper]


def _multiply_cell_weights(piece: Piece, only_if_cheaper: bool) -> list[ExpandedRows]:
    """Multiply in one weight at a time. Each divides the parts so far among its own panels."""
    parts = [ExpandedRows(np.arange(len(piece.rows)), None)]
    unexpanded = []
    for weights in cast(tuple[SmoothWeights, ...], piece.cell_weights):
        finer_parts = []
        for members, product in parts:
            panels = weights.expansions(
                piece.rows[members], piece.intervals, piece.last[members], only_if_cheaper
            )
            for within, factor in panels:
                if factor is None:
                    unexpanded.append(members[within])
                    continue
                if product is not None:
                    factor = product.take(within).multiplied_by(factor, EXPANSION_TOLERANCE)
                finer_parts.append(ExpandedRows(members[within], factor))
        parts = finer_parts
    if unexpanded:
        parts.append(ExpandedRows(np.sort(np.concatenate(unexpanded)), None))
    return parts


class InterpolationEngine:
    """The `Engine` that divides a piece into panels, and totals each from its expansion.

    Attributes
    ----------
    piece : Piece
    loss : CellLoss
    row_predictor : (causes, rows)
    step_predictor : (steps, causes, modifiers)
    only_if_cheaper : bool
        Whether a panel goes to the blocks engine if that is cheaper, as ``engine="auto"`` asks.
    """

    def __init__(
        self,
        piece: Piece,
        loss: CellLoss,
        row_predictor: Array,
        step_predictor: Array,
        *,
        only_if_cheaper: bool,
    ) -> None:
        self.piece = piece
        self.loss = loss
        self.row_predictor = row_predictor
        self.step_predictor = step_predictor
        self.only_if_cheaper = only_if_cheaper

    def totals(self, orders: range, columns: ColumnsOfRows | None, width: int) -> RowAndStepTotals:
        """Total the cells by row and by step, as `Engine.totals` describes."""
        totals = None
        for members, part in self._parts(orders):
            part_columns = _restricted(columns, members)
            if isinstance(part, ChebyshevSums):
                by_row, by_step = part.totals(part_columns, width)
            else:
                by_row, by_step = part.totals(orders, part_columns, width)
            if totals is None:
                n_functions = len(by_row)
                totals = RowAndStepTotals(
                    by_row=np.empty((n_functions, len(self.piece.rows))),
                    by_step=np.zeros((len(self.step_predictor), n_functions, width)),
                )
            totals.by_row[:, members] = by_row
            # A panel's expansion stops at the last step that any of its rows survives.
            totals.by_step[: len(by_step)] += by_step
        assert totals is not None
        return totals

    def projector(self, directions: Array) -> Projector:
        """Return the rows' gradients times some directions, as `Engine.projector` describes."""
        projectors: list[Projector] = []
        part_of_row = np.empty(len(self.piece.rows), dtype=np.int32)
        position_in_part = np.empty(len(self.piece.rows), dtype=np.int32)
        for members, part in self._parts(GRADIENT_ONLY):
            if isinstance(part, ChebyshevSums):
                projector = part.projector(directions, self.piece.modifiers_of(members))
            else:
                projector = part.projector(directions)
            if isinstance(members, slice):
                return projector
            part_of_row[members] = len(projectors)
            position_in_part[members] = np.arange(len(members))
            projectors.append(projector)

        def project(rows: Array) -> Array:
            result = np.empty((len(rows), directions.shape[-1]))
            order = stable_order(part_of_row[rows])
            for number, run in runs(part_of_row[rows[order]]):
                in_part = order[run]
                result[in_part] = projectors[number](position_in_part[rows[in_part]])
            return result

        return project

    def _parts(self, orders: range) -> Iterator[tuple[Rows, ChebyshevSums | BlocksEngine]]:
        """Yield the rows of each panel with its sums, and then the rest with a blocks engine.

        If one panel has all the rows, they are given as a slice.
        """
        piece = self.piece
        unexpanded = []
        for members, expansion in self._expansions(orders):
            if expansion is None:
                unexpanded.append(members)
                continue
            rows = slice(None) if len(members) == len(piece.rows) else members
            weighted = replace(expansion, scale=expansion.scale * piece.weight[rows])
            yield rows, ChebyshevSums(weighted, piece.first[rows], piece.last[rows])
        if unexpanded:
            rest = np.sort(np.concatenate(unexpanded))
            row_predictor = self.row_predictor[:, rest]
            engine = BlocksEngine(piece.take(rest), self.loss, row_predictor, self.step_predictor)
            yield rest, engine

    def _expansions(self, orders: range) -> Iterator[ExpandedRows]:
        """Expand the terms of the loss times the cell weights."""
        if not self.piece.cell_weights:
            yield from self._expand_loss(self.piece, self.row_predictor, orders)
            return
        for members, part, weights in expand_cell_weights(self.piece, self.only_if_cheaper):
            if weights is None:
                yield ExpandedRows(members, None)
                continue
            for within, terms in self._expand_loss(part, self.row_predictor[:, members], orders):
                if terms is not None:
                    factor = weights if len(within) == len(members) else weights.take(within)
                    terms = terms.multiplied_by(factor, EXPANSION_TOLERANCE)
                yield ExpandedRows(members[within], terms)

    def _expand_loss(
        self, piece: Piece, row_predictor: Array, orders: range
    ) -> Iterator[ExpandedRows]:
        return expand_loss_terms(
            piece,
            self.loss,
            row_predictor,
            self.step_predictor,
            orders=orders,
            only_if_cheaper=self.only_if_cheaper,
        )


def _restricted(columns: ColumnsOfRows | None, members: Rows) -> ColumnsOfRows | None:
    """Return the same columns, for positions that are counted within ``members``."""
    if columns is None or isinstance(members, slice):
        return columns
    return lambda rows: columns(members[rows])
