"""The weighted mean of many rows' curves, with its gradient, on either engine.

Interpolation stands a few made-up rows at Chebyshev nodes in for all the real ones, with
weights that give the same sums. Both engines then run the same `Trajectories`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .arrays import Array, Rows, chunks
from .chebyshev import Panel, cover, terms_needed
from .trajectories import Course, Trajectories

_TOLERANCE = 1e-12
_NODES = (16, 24, 36, 54, 80)
_BLOCK_CELLS = 2**16


@dataclass
class _Table:
    panel: Panel
    nodes: Trajectories
    coefficients: Array


@dataclass(frozen=True)
class Centred:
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


class Curves:
    """The curves of rows that share a course; ``row`` is causes x rows."""

    def __init__(self, course: Course, row: Array, modifiers: Array | None, engine: str) -> None:
        self.course, self.row, self.modifiers = course, row, modifiers
        n_causes, n_rows = row.shape
        self.tables: list[_Table] = []
        # The table that serves each row; -1 for the direct route.
        self.owner = np.full(n_rows, -1, dtype=np.int16)
        self.origin = np.zeros(len(course.readout.times))
        worthwhile = engine == "interpolate" or (
            engine == "auto" and n_rows > 64 and n_rows * len(course.step) > 20_000
        )
        if worthwhile and n_causes == 1 and modifiers is None and not course.readout.complement:
            self._tabulate(thrifty=engine == "auto")

    def _tabulate(self, thrifty: bool) -> None:
        course = self.course
        level = float(np.logaddexp.reduce(course.step[:, 0, 0], initial=-1e300))
        if course.certain.any():
            self.origin = Trajectories(course, np.full((1, 1), -np.inf)).values[0]
        for panel, members in cover(self.row[0], level, 8.0):
            count = self.row.shape[1] if members is None else len(members)
            if panel is None:
                continue
            for size in _NODES[int(panel.top + level > 0) :]:
                if thrifty and count <= size:
                    break
                table = self._resolved(panel, size)
                if table is not None:
                    self.owner[slice(None) if members is None else members] = len(self.tables)
                    self.tables.append(table)
                    break

    def _resolved(self, panel: Panel, size: int) -> _Table | None:
        """Tabulate at ``size`` nodes, unless the risks or their derivatives need more."""
        nodes = Trajectories(self.course, panel.nodes(size)[None])
        transform = panel.transform(size)
        values = transform @ (nodes.values - self.origin)
        slopes = transform @ nodes.row_gradient[0]
        scale = np.abs(values).max(axis=0) + np.abs(slopes).max(axis=0) + self.origin
        if terms_needed(np.maximum(np.abs(values), np.abs(slopes)), _TOLERANCE, scale) > size - 2:
            return None
        return _Table(panel, nodes, values[: terms_needed(values, _TOLERANCE / 30, scale)])

    def _direct(self, rows: Array) -> Iterator[tuple[slice, Trajectories]]:
        n_steps = max(len(self.course.step), 1)
        length = max(_BLOCK_CELLS // n_steps, min(64, 64 * _BLOCK_CELLS // n_steps), 1)
        for part in chunks(len(rows), length):
            modifiers = None if self.modifiers is None else self.modifiers[rows[part]]
            yield part, Trajectories(self.course, self.row[:, rows[part]], modifiers)

    def values(self, rows: Array, weight: Array, scale: Array, centre: Array) -> Array:
        """Return ``weight * (curve - centre) * scale``, as rows x times."""
        owner = self.owner[rows]
        counts = np.bincount(owner + 1, minlength=1)
        result = np.empty((len(rows), len(centre)))
        # The largest share goes first and fills every row, which spares it a scatter.
        for rank, index in enumerate(np.argsort(-counts)[: np.count_nonzero(counts)] - 1):
            members = (owner == index).nonzero()[0]
            if index < 0:
                for part, block in self._direct(rows[members]):
                    own = members[part]
                    result[own] = (block.values - centre) * scale * weight[own, None]
                continue
            table = self.tables[index]
            own = members if rank else slice(None)
            predictor = np.minimum(self.row[0, rows[own]], table.panel.top)
            basis = table.panel.basis(predictor, len(table.coefficients), weight[own])
            left = np.vstack([basis, weight[own]]).T
            right = np.vstack([table.coefficients, self.origin - centre]) * scale
            if rank:
                result[own] = left @ right
            else:
                np.matmul(left, right, out=result)
        return result

    def total(
        self, weight: Array, exog: Centred, time_gradient: Array | None
    ) -> tuple[Array, Array]:
        """Return the weighted sum of the curves, and the risk's gradient along ``exog``.

        The gradient is causes x columns x times.
        Both gradients are skipped if there is no ``time_gradient`` to add to.
        """
        value = np.zeros(len(self.origin))
        gradient = np.zeros((len(self.row), exog.width, len(value)))
        for block, origin, moments in self._stand_ins(weight, exog):
            value += moments[:, 0] @ (block.values - origin)
            if time_gradient is not None:
                gradient += moments.T @ block.row_gradient
                block.add_time_gradient(moments[:, 0], time_gradient)
        if self.origin.any():
            value += self.origin * weight[self.owner >= 0].sum()
        return value, gradient

    def _stand_ins(
        self, weight: Array, exog: Centred
    ) -> Iterator[tuple[Trajectories, Array | float, Array]]:
        direct = (self.owner < 0).nonzero()[0]
        for part, block in self._direct(direct):
            yield block, 0.0, weight[direct[part], None] * exog.take(direct[part])
        for index, table in enumerate(self.tables):
            members = (self.owner == index).nonzero()[0]
            size = len(table.nodes.values)
            moments = np.zeros((size, exog.width))
            for part in chunks(len(members), 4096):
                rows = members[part]
                basis = table.panel.basis(self.row[0, rows], size, weight[rows])
                moments += exog.weighted(basis, rows)
            yield table.nodes, self.origin, table.panel.transform(size).T @ moments
