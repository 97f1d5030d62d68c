"""Sums of an expansion over the cells at risk, in time that grows with rows plus steps.

Steps are taken in spans. A row meets all the spans that it outlasts through their totals, and only
the one in which it ends cell by cell. A late start is the same sum again, subtracted.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import (
    Array,
    ColumnsOfRows,
    Projector,
    Rows,
    chunks,
    run_starts,
    running_total,
    runs,
    segment_sums,
    stable_order,
)
from .expansion import ChebyshevExpansion

# What it costs to handle a span, in nanoseconds; roughly.
_OVERHEAD = 12_000
_BOUNDED_SPANS = 24
_CHUNK = 8192


class ChebyshevSums:
    """Rows in ascending order of ``last``, which are at risk in the steps ``first <= k < last``."""

    def __init__(self, expansion: ChebyshevExpansion, first: Array, last: Array) -> None:
        self.expansion, self.first, self.last = expansion, first, last
        self.delayed = bool(first.any())
        self.chunk = min(max(2**17 // len(expansion.degrees), 2048), _CHUNK)

    def _span(self, cost_per_cell: float) -> int:
        balance = _OVERHEAD * len(self.expansion.coefficients) / len(self.last) / cost_per_cell
        return int(np.clip(np.sqrt(balance), 2, 256))

    def _by_span(self, span: int) -> Array:
        """Return the coefficients as spans x steps x functions x terms, with a span to spare."""
        own = self.expansion.coefficients
        padded = np.zeros((len(own) // span + 1, span, *own.shape[1:]))
        padded.reshape(-1, *own.shape[1:])[: len(own)] = own
        return padded

    def _sweeps(self) -> Iterator[tuple[Rows, Array, Array]]:
        """Yield some rows, their ascending ends, and their basis with its sign."""
        for rows in chunks(len(self.last), self.chunk):
            yield rows, self.last[rows], self.expansion.basis(rows)
        if self.delayed:
            order = stable_order(self.first)[np.count_nonzero(self.first == 0) :]
            for part in chunks(len(order), self.chunk):
                yield order[part], self.first[order[part]], -self.expansion.basis(order[part])

    def totals(self, columns: ColumnsOfRows | None, width: int) -> tuple[Array, Array]:
        """Total the cells: functions x rows; and times ``columns``, steps x functions x width."""
        n_steps, n_functions, n_terms = self.expansion.coefficients.shape
        per_cell = n_functions * (2 + 0.1 * (n_terms + width))
        span, per_row = self._span(per_cell), n_steps / len(self.last)
        if n_terms * (2.5 * n_functions + width * (1 + 6 * per_row)) < 2 * span * per_cell:
            return self._totals_by_step(columns, width)
        steps = self._by_span(span)
        earlier = np.zeros((len(steps), 1, n_functions, n_terms))
        np.cumsum(steps[:-1].sum(axis=1, keepdims=True), axis=0, out=earlier[1:])
        both = np.concatenate([earlier, steps], axis=1).reshape(len(steps), -1, n_terms)
        by_row = np.zeros((n_functions, len(self.last)))
        by_step = np.zeros((len(steps), span * n_functions, width))
        moments = np.zeros((len(steps), n_terms, width))
        for rows, ends, basis in self._sweeps():
            right, own = (
                None if columns is None else columns(rows),
                np.empty((n_functions, len(ends))),
            )
            at_risk = 1.0 * (np.arange(-1, span)[:, None, None] < ends % span)
            for index, run in runs(ends // span):
                cells = both[index] @ basis[:, run]
                layers = cells.reshape(span + 1, n_functions, -1)
                layers *= at_risk[..., run]
                layers.sum(axis=0, out=own[:, run])
                if right is not None:
                    by_step[index] += cells[n_functions:] @ right[run]
                    moments[index] += basis[:, run] @ right[run]
            by_row[:, rows] += own
        later = np.cumsum(moments[:0:-1], axis=0)[::-1]
        by_step[:-1] += both[:-1, n_functions:] @ later
        return by_row, by_step.reshape(len(steps) * span, n_functions, width)[:n_steps]

    def _totals_by_step(self, columns: ColumnsOfRows | None, width: int) -> tuple[Array, Array]:
        """Spans of one step need no cells, and sparse products then beat a loop for few terms."""
        coefficients = self.expansion.coefficients
        n_steps, n_functions, n_terms = coefficients.shape
        earlier = running_total(coefficients.transpose(1, 2, 0))
        by_row = np.zeros((n_functions, len(self.last)))
        moments = np.zeros((n_terms, n_steps + 1, width))
        for rows, ends, basis in self._sweeps():
            by_row[:, rows] += np.einsum("frn,rn->fn", earlier.take(ends, axis=2), basis)
            if columns is not None:
                starts = run_starts(ends)
                moments[:, ends[starts]] += segment_sums(
                    basis, np.arange(len(ends)), starts, columns(rows)
                )
        np.cumsum(moments[:, ::-1], axis=1, out=moments[:, ::-1])
        return by_row, coefficients @ moments[:, 1:].transpose(1, 0, 2)

    def projector(self, directions: Array, modifiers: Array | None) -> Projector:
        """Return a function from ascending rows to their cells times ``directions``.

        Those are steps x functions x tracks x m, and each track is times a row's modifier.
        """
        coefficients, (_, n_functions, n_tracks, width) = (
            self.expansion.coefficients,
            directions.shape,
        )
        n_steps, _, n_terms = coefficients.shape
        span = max(self._span(n_functions * n_tracks * (1 + width / 30)), 16)
        left = coefficients.reshape(-1, n_terms)
        right = directions[:n_steps].reshape(len(left), n_tracks, width)
        earlier = np.zeros((n_steps // span + 1, n_terms, n_tracks, width))
        for index in range(1, len(earlier)):
            cells = slice((index - 1) * span * n_functions, index * span * n_functions)
            own = left[cells].T @ right[cells].reshape(span * n_functions, -1)
            np.add(earlier[index - 1], own.reshape(earlier.shape[1:]), out=earlier[index])

        def before(ends: Array, basis: Array, tracks: Array | None) -> Array:
            result = np.empty((len(ends), width))
            for index, run in runs(ends // span):
                steps = np.arange(index * span, ends[run.stop - 1]).repeat(n_functions)
                cells = slice(index * span * n_functions, index * span * n_functions + len(steps))
                partial = left[cells] @ basis[:, run]
                partial *= steps[:, None] < ends[run]
                factors = np.concatenate([basis[:, run], partial])
                if tracks is not None:
                    factors = (factors[:, None] * tracks[:, run]).reshape(-1, factors.shape[1])
                moved = np.concatenate([earlier[index], right[cells]]).reshape(-1, width)
                np.matmul(factors.T, moved, out=result[run])
            return result

        def project(rows: Array) -> Array:
            basis = self.expansion.basis(rows)
            tracks = None if modifiers is None else modifiers[rows].T
            result = before(self.last[rows], basis, tracks)
            if self.delayed:
                order = stable_order(self.first[rows])
                tracks = None if tracks is None else tracks[:, order]
                result[order] -= before(self.first[rows[order]], basis[:, order], tracks)
            return result

        return project

    def largest(self, sign: float) -> float:
        """Return the largest cell of the first function, times ``sign``.

        Cells are worked out only where a bound over their span could beat the best so far.
        """
        coefficients = sign * self.expansion.coefficients[:, 0]
        edges = np.unique(np.linspace(0, len(coefficients), _BOUNDED_SPANS + 1).astype(int))
        low, high = (own.reduceat(coefficients, edges[:-1]) for own in (np.minimum, np.maximum))
        best = -np.inf
        for rows in reversed(list(chunks(len(self.last), self.chunk))):
            basis, first, last = self.expansion.basis(rows), self.first[rows], self.last[rows]
            count = np.searchsorted(edges, last[-1])
            bounds = high[:count] @ np.maximum(basis, 0) + low[:count] @ np.minimum(basis, 0)
            for index in np.argsort(-bounds.max(axis=1)).tolist():
                start, stop = edges[index : index + 2]
                hopeful = bounds[index] > best * (1 + 1e-13 * np.sign(best))
                if not hopeful.any():
                    break
                own = (hopeful & (first < stop) & (last > start)).nonzero()[0]
                if len(own):
                    steps = np.arange(start, stop)[:, None]
                    cells = coefficients[start:stop] @ basis[:, own]
                    at_risk = (steps >= first[own]) & (steps < last[own])
                    best = float(cells.max(where=at_risk, initial=best))
        return best
