"""The weighted mean of many rows' curves, with its gradient, on either engine.

Interpolation stands a few made-up rows at Chebyshev nodes in for all the real ones, with
weights that give the same sums. Both engines then run the same `ExactCurves`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Rows, chunks
from .._chebyshev.coordinates import RowCoordinates
from .._chebyshev.expansion import ChebyshevExpansion
from .._chebyshev.panels import ExpansionRequest, Panel, expand_in_panels
from .exact_curves import Course, ExactCurves

_TOLERANCE = 3e-13
_BLOCK_CELLS = 2**16
_KEPT_CELLS = 2**20

# Some of a list of rows, and their curves.
_Block = tuple[slice, ExactCurves]


@dataclass
class _InterpolatedCurves:
    """The ``members``' curves, expanded from those of a panel's nodes along a ``course``."""

    members: Array
    panel: Panel
    expansion: ChebyshevExpansion
    course: Course
    kept: list[_Block] | None


@dataclass(frozen=True)
class CentredCovariates:
    """``[1, exog[rows] - centre]``, made a chunk at a time so that it is never held whole."""

    exog: Array
    rows: Array
    centre: Array

    @property
    def width(self) -> int:
        return len(self.centre) + 1

    def _take(self, positions: Rows) -> Array:
        block = self.exog.take(self.rows[positions], axis=0)
        block -= self.centre
        return block

    def weighted(self, weights: Array, positions: Array) -> Array:
        """Return ``weights @ columns[positions]``."""
        return np.column_stack([weights.sum(axis=1), weights @ self._take(positions)])

    def take(self, positions: Array) -> Array:
        return np.column_stack([np.ones(len(positions)), self._take(positions)])

    def predictor(self, coefficients: Array) -> Array:
        """Return ``coefficients @ columns.T``."""
        result = np.empty((len(coefficients), len(self.rows)))
        for part in chunks(len(self.rows), 4096):
            result[:, part] = coefficients[:, 1:] @ self._take(part).T + coefficients[:, :1]
        return result


def _blocks(course: Course, row: Array, modifiers: Array | None) -> Iterator[_Block]:
    n_steps = max(len(course.step), 1)
    length = max(_BLOCK_CELLS // n_steps, min(64, 16 * _BLOCK_CELLS // n_steps), 1)
    for part in chunks(row.shape[1], length):
        yield (
            part,
            ExactCurves(course, row[:, part], None if modifiers is None else modifiers[part]),
        )


class RiskCurves:
    """The curves of rows that share a course; ``row`` is causes x rows."""

    def __init__(self, course: Course, row: Array, modifiers: Array | None, engine: str) -> None:
        self.course, self.row, self.modifiers = course, row, modifiers
        n_rows, self.width = row.shape[1], len(course.readout.times)
        self.tables: list[_InterpolatedCurves] = []
        # The table that serves each row, or -1 for the direct route; and its place there.
        self.owner = np.full(n_rows, -1, dtype=np.int16)
        self.position = np.zeros(n_rows, dtype=np.int32)
        worthwhile = engine == "interpolate" or (
            engine == "auto" and n_rows > 64 and n_rows * len(course.step) > 20_000
        )
        if worthwhile and not course.readout.complement and np.isfinite(course.step[..., 0]).any():
            self._tabulate(only_if_cheaper=engine == "auto")

    def _tabulate(self, only_if_cheaper: bool) -> None:
        coordinates = RowCoordinates(self.row, self.modifiers, self.course.step)
        course = replace(self.course, step=coordinates.step_predictor)
        kept: list[_Block] = []

        def tabulate(nodes: Array, modifiers: Array | None, _: int) -> Array:
            values = np.empty((1 + len(nodes), nodes.shape[1], self.width))
            kept.clear()
            for part, block in _blocks(course, nodes, modifiers):
                values[0, part], values[1:, part] = block.values, block.row_gradient
                if nodes.size * len(course.step) <= _KEPT_CELLS:
                    kept.append((part, block))
            return values

        def most_nodes(rows: Rows) -> float:
            return len(self.owner[rows]) / 2

        level = float(np.logaddexp.reduce(course.step[:, :, 0], axis=None))
        target = ExpansionRequest(
            tabulate, _TOLERANCE, level, 8.0, divide_by_odds=not course.certain.any(), common_scale=True,
            initial_nodes=16, max_nodes=most_nodes if only_if_cheaper else None,
        )  # fmt: skip
        for members, panel, expansion in expand_in_panels(coordinates, None, target):
            if expansion is not None:
                self.owner[members], self.position[members] = (
                    len(self.tables),
                    np.arange(len(members)),
                )
                curves = replace(expansion, coefficients=expansion.coefficients[:, 0].copy())
                self.tables.append(
                    _InterpolatedCurves(members, panel, curves, course, kept[:] or None)
                )

    def _direct(self, rows: Array) -> Iterator[_Block]:
        modifiers = None if self.modifiers is None else self.modifiers[rows]
        return _blocks(self.course, self.row[:, rows], modifiers)

    def reader(
        self, order: Array, weight: Array, scale: Array, centre: Array, tolerance: float = 0
    ) -> Callable[[Array], Array]:
        """Return what gives ``weight * (curve - centre) * scale`` at positions within ``order``.

        Terms that matter less than ``tolerance`` are left out.
        """
        owners, places, readers = self.owner[order], np.zeros(len(order), dtype=np.int32), []
        for index, table in enumerate(self.tables):
            expansion = table.expansion.trimmed(tolerance)
            mine = (owners == index).nonzero()[0]
            places[mine] = np.arange(len(mine))
            # Gathered once, into the order in which they will be read.
            expansion = expansion.take(self.position[order[mine]])
            right = np.vstack([expansion.coefficients.T, -centre]) * scale
            readers.append((replace(expansion, scale=expansion.scale * weight[mine]), right))

        def read(positions: Array) -> Array:
            owner, result = owners[positions], np.empty((len(positions), len(centre)))
            counts = np.bincount(owner + 1, minlength=1)
            # The largest share goes first and fills every row, which spares it a scatter.
            for rank, index in enumerate(np.argsort(-counts)[: np.count_nonzero(counts)] - 1):
                members = (owner == index).nonzero()[0] if rank or index < 0 else slice(None)
                own = positions[members]
                if index < 0:
                    for part, block in self._direct(order[own]):
                        values = (block.values - centre) * scale * weight[own[part], None]
                        result[np.asarray(members)[part]] = values
                    continue
                expansion, right = readers[index]
                left = np.vstack(
                    [expansion.basis(places[own] * (owner[members] == index)), weight[own]]
                ).T
                if rank:
                    result[members] = left @ right
                else:
                    np.matmul(left, right, out=result)
            return result

        return read

    def total(
        self, weight: Array, exog: CentredCovariates, time_gradient: Array | None
    ) -> tuple[Array, Array]:
        """Return the weighted sum of the curves, and the risk's gradient along ``exog``.

        The gradient is causes x columns x times.
        Both gradients are skipped if there is no ``time_gradient`` to add to.
        """
        value, gradient = np.zeros(self.width), np.zeros((len(self.row), exog.width, self.width))
        for block, moments in self._stand_ins(weight, exog):
            value += moments[:, 0] @ block.values
            if time_gradient is not None:
                gradient += moments[:, : exog.width].T @ block.row_gradient
                for track, weights in enumerate(np.delete(moments, slice(1, exog.width), axis=1).T):
                    block.add_time_gradient(weights[:, None], track, time_gradient)
        return value, gradient

    def _stand_ins(
        self, weight: Array, exog: CentredCovariates
    ) -> Iterator[tuple[ExactCurves, Array]]:
        """Yield curves, with their weights times ``exog`` and times the later modifiers."""
        modifiers = np.zeros((len(weight), 0)) if self.modifiers is None else self.modifiers[:, 1:]
        direct = (self.owner < 0).nonzero()[0]
        for part, block in self._direct(direct):
            rows = direct[part]
            yield block, weight[rows, None] * np.hstack([exog.take(rows), modifiers[rows]])
        for table in self.tables:
            moments = np.zeros((len(table.expansion.degrees), exog.width + modifiers.shape[1]))
            for part in chunks(len(table.members), 2048):
                rows = table.members[part]
                basis = table.expansion.basis(part) * weight[rows]
                moments[:, : exog.width] += exog.weighted(basis, rows)
                moments[:, exog.width :] += basis @ modifiers[rows]
            weights = table.panel.node_weights(table.expansion, moments)
            for part, block in table.kept or _blocks(table.course, *table.panel.node_rows()):
                yield block, weights[part]
            table.kept = None
