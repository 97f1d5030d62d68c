"""The interpolating engine: sums over cells in O((rows + steps) x terms), with no cells."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from .._arrays import Array, ColumnsOfRows, Projector, Rows, runs, stable_order
from .._chebyshev.coordinates import RowCoordinates
from .._chebyshev.expansion import ChebyshevExpansion
from .._chebyshev.panels import ExpansionRequest, expand_in_panels
from .._chebyshev.sums import ChebyshevSums
from .._sums import spaced
from .blocks_engine import BlocksEngine
from .links import CellLoss, cell_odds
from .piece import Piece
from .sample import SmoothWeights

EXPANSION_TOLERANCE = 3e-14
_PROBES = 12


def expand_loss_terms(
    piece: Piece, loss: CellLoss, row: Array, step: Array, orders: range, only_if_cheaper: bool
) -> Iterator[tuple[Array, ChebyshevExpansion | None]]:
    """Expand the unweighted cells' terms of these ``orders``, as `LossTerms.listed` has them.

    If ``only_if_cheaper``, a panel has no expansion unless that is cheaper than its cells.
    """
    coordinates = RowCoordinates(row, piece.modifiers, step)
    step, levels = (
        coordinates.step_predictor,
        coordinates.step_predictor[:, :, 0].max(axis=1, initial=-1e300),
    )

    def at(steps: Callable[[int], Rows]) -> Callable[[Array, Array | None, int], Array]:
        def tabulate(nodes: Array, modifiers: Array | None, n_steps: int) -> Array:
            odds, excess = cell_odds(nodes, modifiers, step[steps(n_steps)])
            values = np.array(loss.without_event(odds, orders[-1]).listed(orders))
            return values if excess is None else values * np.nan

        return tabulate

    def telling(n_steps: int) -> Array:
        """Decay is slowest where the odds are high, or the modifiers act most."""
        own = np.nan_to_num(step[:n_steps].reshape(n_steps, -1), neginf=-1e300)
        return np.concatenate([own.argmax(axis=0), own.argmin(axis=0), spaced(n_steps, _PROBES)])

    def most_nodes(rows: Rows) -> float:
        """A node's cells cost about twice as much as a row's."""
        cells = (piece.last[rows] - piece.first[rows]).sum()
        return float(cells / max(2 * piece.last[rows].max(), 1))

    # Many rows repay a low degree; few rows repay fewer panels.
    reach = 0.25 if len(piece.rows) > 20_000 else 4.0
    target = ExpansionRequest(
        at(slice), EXPANSION_TOLERANCE, float(levels.max(initial=-1e300)), reach,
        probe=at(telling) if len(step) > 8 * _PROBES else None,
        max_nodes=most_nodes if only_if_cheaper else None,
    )  # fmt: skip
    for members, _, expansion in expand_in_panels(coordinates, piece.last, target):
        yield members, expansion


def expand_cell_weights(
    piece: Piece, only_if_cheaper: bool
) -> list[tuple[Array, Piece, ChebyshevExpansion | None]]:
    """Split a piece into parts whose cell weights have one expansion, or none."""
    if only_if_cheaper not in piece.weighted_parts:
        parts: list[tuple[Array, ChebyshevExpansion | None]] = [(np.arange(len(piece.rows)), None)]
        direct = []
        for weights in cast(tuple[SmoothWeights, ...], piece.cell_weights):
            earlier, parts = parts, []
            for members, product in earlier:
                rows, last = piece.rows[members], piece.last[members]
                for own, factor in weights.expansions(rows, piece.intervals, last, only_if_cheaper):
                    if factor is None:
                        direct.append(members[own])
                    else:
                        both = (
                            factor
                            if product is None
                            else product.take(own).times(factor, EXPANSION_TOLERANCE)
                        )
                        parts.append((members[own], both))
        parts += [(np.sort(np.concatenate(direct)), None)] if direct else []
        # The parts' own pieces need no covariates.
        bare = replace(piece, exog=piece.exog[:, :0])
        piece.weighted_parts[only_if_cheaper] = [
            (members, bare.take(members), e) for members, e in parts
        ]
    return piece.weighted_parts[only_if_cheaper]


class InterpolationEngine:
    """Splits a piece into panels, and serves each by its own table. The rest go to `BlocksEngine`."""

    def __init__(
        self, piece: Piece, loss: CellLoss, row: Array, step: Array, only_if_cheaper: bool
    ) -> None:
        self.piece, self.loss, self.row, self.step, self.only_if_cheaper = (
            piece,
            loss,
            row,
            step,
            only_if_cheaper,
        )

    def _expansions(self, orders: range) -> Iterator[tuple[Array, ChebyshevExpansion | None]]:
        piece, rest = self.piece, (self.step, orders, self.only_if_cheaper)
        if not piece.cell_weights:
            yield from expand_loss_terms(piece, self.loss, self.row, *rest)
            return
        for members, part, weights in expand_cell_weights(piece, self.only_if_cheaper):
            if weights is None:
                yield members, None
                continue
            for own, cells in expand_loss_terms(part, self.loss, self.row[:, members], *rest):
                factor = weights if len(own) == len(members) else weights.take(own)
                yield members[own], cells and cells.times(factor, EXPANSION_TOLERANCE)

    def _parts(self, orders: range) -> Iterator[tuple[Rows, ChebyshevSums | BlocksEngine]]:
        piece, direct = self.piece, []
        for members, expansion in self._expansions(orders):
            if expansion is None:
                direct.append(members)
                continue
            rows = slice(None) if len(members) == len(piece.rows) else members
            weighted = replace(expansion, scale=expansion.scale * piece.weight[rows])
            yield rows, ChebyshevSums(weighted, piece.first[rows], piece.last[rows])
        if direct:
            rows = np.sort(np.concatenate(direct))
            yield rows, BlocksEngine(piece.take(rows), self.loss, self.row[:, rows], self.step)

    def totals(
        self, orders: range, columns: ColumnsOfRows | None, width: int
    ) -> tuple[Array, Array]:
        results = None
        for members, part in self._parts(orders):
            own = columns
            if columns is not None and not isinstance(members, slice):
                own = _within(columns, members)
            by_row, by_step = (
                part.totals(own, width)
                if isinstance(part, ChebyshevSums)
                else part.totals(orders, own, width)
            )
            if results is None:
                results = (
                    np.empty((len(by_row), len(self.piece.rows))),
                    np.zeros((len(self.step), len(by_row), width)),
                )
            results[0][:, members] = by_row
            results[1][: len(by_step)] += by_step
        assert results is not None
        return results

    def projector(self, directions: Array) -> Projector:
        modifiers, projectors = self.piece.modifiers, []
        owner, position = np.empty((2, len(self.piece.rows)), dtype=np.int32)
        for index, (members, part) in enumerate(self._parts(range(1, 2))):
            if isinstance(part, ChebyshevSums):
                own = None if modifiers is None else modifiers[members]
                projectors.append(part.projector(directions, own))
            else:
                projectors.append(part.projector(directions))
            if isinstance(members, slice):
                return projectors[0]
            owner[members], position[members] = index, np.arange(len(members))

        def project(rows: Array) -> Array:
            result = np.empty((len(rows), directions.shape[-1]))
            order = stable_order(owner[rows])
            for index, run in runs(owner[rows[order]]):
                result[order[run]] = projectors[index](position[rows[order[run]]])
            return result

        return project


def _within(columns: ColumnsOfRows, members: Array) -> ColumnsOfRows:
    return lambda rows: columns(members[rows])
