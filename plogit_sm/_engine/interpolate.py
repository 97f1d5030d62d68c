"""The interpolating engine: sums over cells in O((rows + steps) x terms), with no cells."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from .._sums import spaced
from .arrays import Array, Rows, runs, stable_order
from .blocks import Blocks
from .chebyshev import Expansion, Target, expand
from .coordinates import Coordinates
from .links import Loss, cell_odds
from .piece import Columns, Piece, Projector
from .sample import SmoothWeights
from .table import Table

TOLERANCE = 3e-14
_PROBES = 12


def expand_cells(
    piece: Piece, loss: Loss, row: Array, step: Array, orders: range, thrifty: bool
) -> Iterator[tuple[Array, Expansion | None]]:
    """Expand the unweighted cells' terms of these ``orders``, as `Terms.listed` has them.

    If ``thrifty``, a panel has no expansion unless that is cheaper than its cells.
    """
    coordinates = Coordinates(row, piece.modifiers, step)
    step, levels = coordinates.step, coordinates.step[:, :, 0].max(axis=1, initial=-1e300)

    def at(steps: Callable[[int], Rows]) -> Callable[[Array, Array | None, int], Array]:
        def tabulate(nodes: Array, modifiers: Array | None, n_steps: int) -> Array:
            odds, excess = cell_odds(nodes, modifiers, step[steps(n_steps)])
            values = np.array(loss.survive(odds, orders[-1]).listed(orders))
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
    target = Target(
        at(slice), TOLERANCE, float(levels.max(initial=-1e300)), reach,
        probe=at(telling) if len(step) > 8 * _PROBES else None,
        most_nodes=most_nodes if thrifty else None,
    )  # fmt: skip
    for members, _, expansion in expand(coordinates, piece.last, target):
        yield members, expansion


def weighted_parts(piece: Piece, thrifty: bool) -> list[tuple[Array, Piece, Expansion | None]]:
    """Split a piece into parts whose cell weights have one expansion, or none."""
    if thrifty not in piece.weighted_parts:
        parts: list[tuple[Array, Expansion | None]] = [(np.arange(len(piece.rows)), None)]
        direct = []
        for weights in cast(tuple[SmoothWeights, ...], piece.cell_weights):
            earlier, parts = parts, []
            for members, product in earlier:
                rows, last = piece.rows[members], piece.last[members]
                for own, factor in weights.expansions(rows, piece.intervals, last, thrifty):
                    if factor is None:
                        direct.append(members[own])
                    else:
                        both = (
                            factor
                            if product is None
                            else product.take(own).times(factor, TOLERANCE)
                        )
                        parts.append((members[own], both))
        parts += [(np.sort(np.concatenate(direct)), None)] if direct else []
        # The parts' own pieces need no covariates.
        bare = replace(piece, exog=piece.exog[:, :0])
        piece.weighted_parts[thrifty] = [(members, bare.take(members), e) for members, e in parts]
    return piece.weighted_parts[thrifty]


class Interpolation:
    """Splits a piece into panels, and serves each by its own table. The rest go to `Blocks`."""

    def __init__(self, piece: Piece, loss: Loss, row: Array, step: Array, thrifty: bool) -> None:
        self.piece, self.loss, self.row, self.step, self.thrifty = piece, loss, row, step, thrifty

    def _expansions(self, orders: range) -> Iterator[tuple[Array, Expansion | None]]:
        piece, rest = self.piece, (self.step, orders, self.thrifty)
        if not piece.cell_weights:
            yield from expand_cells(piece, self.loss, self.row, *rest)
            return
        for members, part, weights in weighted_parts(piece, self.thrifty):
            if weights is None:
                yield members, None
                continue
            for own, cells in expand_cells(part, self.loss, self.row[:, members], *rest):
                factor = weights if len(own) == len(members) else weights.take(own)
                yield members[own], cells and cells.times(factor, TOLERANCE)

    def _parts(self, orders: range) -> Iterator[tuple[Rows, Table | Blocks]]:
        piece, direct = self.piece, []
        for members, expansion in self._expansions(orders):
            if expansion is None:
                direct.append(members)
                continue
            rows = slice(None) if len(members) == len(piece.rows) else members
            weighted = replace(expansion, scale=expansion.scale * piece.weight[rows])
            yield rows, Table(weighted, piece.first[rows], piece.last[rows])
        if direct:
            rows = np.sort(np.concatenate(direct))
            yield rows, Blocks(piece.take(rows), self.loss, self.row[:, rows], self.step)

    def totals(self, orders: range, columns: Columns | None, width: int) -> tuple[Array, Array]:
        results = None
        for members, part in self._parts(orders):
            own = columns
            if columns is not None and not isinstance(members, slice):
                own = _within(columns, members)
            by_row, by_step = (
                part.totals(own, width)
                if isinstance(part, Table)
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
            if isinstance(part, Table):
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


def _within(columns: Columns, members: Array) -> Columns:
    return lambda rows: columns(members[rows])
