"""Sums of an expansion over the cells that rows survive, at a cost of rows plus steps.

Row i survives the steps ``first_i <= k < last_i``, and has ``f_ik = sum_r c_kr B_ir`` there. Those
are its cells with I_ik = R_ik (1 - Y_ik) = 1, so the caller adds any event's cell itself. Suppose
at first that every row starts at step 0, and let q_i be any columns of row i. Then::

    by row:   sum_k I_ik f_ik     = sum_r B_ir C_(last_i, r)    C_kr = sum_(k' < k) c_k'r
    by step:  sum_i I_ik f_ik q_i = sum_r c_kr Q_kr             Q_kr = sum_(i: last_i > k) B_ir q_i

C is a running total over the steps, and the moments Q are a running total over the rows. For
delayed entry, the same sums with ``first_i`` in place of ``last_i`` are subtracted. Either of
those two is called the row's *end* below.

`ChebyshevSums._totals_step_by_step` follows these equations to the letter, so read it first. With
many terms r, it is faster to keep C and Q only at the edges of *strips* of several steps. A row
then meets the strips that it outlasts through C and Q, and the strip in which it ends cell by cell.

See "Chebyshev sums" in docs/method.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import (
    Array,
    ColumnsOfRows,
    Projector,
    RowAndStepTotals,
    Rows,
    chunks,
    order_of_positive,
    run_starts,
    running_total,
    runs,
    segment_sums,
    stable_order,
)
from .expansion import ChebyshevExpansion

# Rows are taken in chunks whose basis has about this many entries, so that it fits the cache.
_BASIS_ENTRIES = 2**17
_MIN_CHUNK = 2048
_CHUNK = 8192

# The fixed cost of handling one strip. Costs here are rough timings in nanoseconds. They choose
# between routes that give the same sums.
_COST_PER_STRIP = 12_000
_MIN_STRIP = 2
_MIN_PROJECTOR_STRIP = 16
_MAX_STRIP = 256

# `largest` bounds the cells within this many strips.
_BOUNDED_STRIPS = 24


class _RowChunk(NamedTuple):
    """Some rows, for a sum over the steps before their ends.

    Attributes
    ----------
    rows
        Their positions in the expansion.
    ends : (rows,)
        Their ``last``, or their ``first``. These ascend.
    basis : (terms, rows)
        B if the ends are ``last``. It is -B if they are ``first``, so that the sum is subtracted.
    """

    rows: Rows
    ends: Array
    basis: Array


class ChebyshevSums:
    """An expansion together with the steps that its rows survive.

    Attributes
    ----------
    expansion : ChebyshevExpansion
        The coefficients c and the basis B. Any weight of a row is part of its basis.
    first, last : (rows,)
        Row i survives the steps ``first[i] <= k < last[i]``. ``last`` must ascend.
    """

    def __init__(self, expansion: ChebyshevExpansion, first: Array, last: Array) -> None:
        self.expansion = expansion
        self.first = first
        self.last = last
        self._has_delayed_entry = bool(first.any())
        n_terms = len(expansion.degrees)
        self._chunk_length = min(max(_BASIS_ENTRIES // n_terms, _MIN_CHUNK), _CHUNK)

    def totals(self, columns: ColumnsOfRows | None, width: int) -> RowAndStepTotals:
        """Return the sums by row and by step.

        ``columns`` gives q, as (rows, width). If it is None, only the sums by row are computed.
        """
        n_steps, n_functions, n_terms = self.expansion.coefficients.shape
        cost_per_cell = n_functions * (2 + 0.1 * (n_terms + width))
        strip = self._best_strip(cost_per_cell)

        steps_per_row = n_steps / len(self.last)
        row_cost_step_by_step = n_terms * (2.5 * n_functions + width * (1 + 6 * steps_per_row))
        row_cost_strip_by_strip = 2 * strip * cost_per_cell
        if row_cost_step_by_step < row_cost_strip_by_strip:
            return self._totals_step_by_step(columns, width)
        return self._totals_strip_by_strip(columns, width, strip)

    def _best_strip(self, cost_per_cell: float) -> int:
        """Balance the cost of the strips, ``steps / strip``, and of the cells, ``rows * strip``."""
        n_steps = len(self.expansion.coefficients)
        strip = np.sqrt(_COST_PER_STRIP * n_steps / len(self.last) / cost_per_cell)
        return int(np.clip(strip, _MIN_STRIP, _MAX_STRIP))

    def _row_chunks(self) -> Iterator[_RowChunk]:
        """Yield every row up to its ``last``, and then each late entrant up to its ``first``."""
        for part in chunks(len(self.last), self._chunk_length):
            yield _RowChunk(part, self.last[part], self.expansion.basis(part))
        if self._has_delayed_entry:
            entrants = order_of_positive(self.first)
            for part in chunks(len(entrants), self._chunk_length):
                rows = entrants[part]
                yield _RowChunk(rows, self.first[rows], -self.expansion.basis(rows))

    def _totals_step_by_step(self, columns: ColumnsOfRows | None, width: int) -> RowAndStepTotals:
        """Compute C and Q at every step."""
        coefficients = self.expansion.coefficients
        n_steps, n_functions, n_terms = coefficients.shape
        # C, as (functions, terms, steps + 1).
        running_coefficients = running_total(coefficients.transpose(1, 2, 0))

        by_row = np.zeros((n_functions, len(self.last)))
        # At first, moments[r, k] totals B_ir q_i over the rows that end exactly at k.
        moments = np.zeros((n_terms, n_steps + 1, width))
        for rows, ends, basis in self._row_chunks():
            # sum_r C_(end_i, r) B_ir, for each function f.
            by_row[:, rows] += np.einsum(
                "fri,ri->fi", running_coefficients.take(ends, axis=2), basis
            )
            if columns is not None:
                starts = run_starts(ends)
                moments[:, ends[starts]] += segment_sums(
                    basis, np.arange(len(ends)), starts, columns(rows)
                )

        # Now it totals those that end at k or later, so Q_kr is moments[r, k + 1].
        np.cumsum(moments[:, ::-1], axis=1, out=moments[:, ::-1])
        by_step = coefficients @ moments[:, 1:].transpose(1, 0, 2)
        return RowAndStepTotals(by_row, by_step)

    def _totals_strip_by_strip(
        self, columns: ColumnsOfRows | None, width: int, strip: int
    ) -> RowAndStepTotals:
        """Compute C and Q only at the edges of strips of ``strip`` steps.

        Take a strip that begins at step e, and a step k within it. Then::

            by row, if row i ends in the strip:   sum_r C_er B_ir  +  sum_(e <= k < end_i) f_ik
            by step:   sum_(i ends in the strip, after k) f_ik q_i  +  sum_r c_kr Q_r

        where Q_r totals ``B_ir q_i`` over the rows that end in later strips.
        """
        n_steps, n_functions, n_terms = self.expansion.coefficients.shape
        layers = _coefficients_by_strip(self.expansion.coefficients, strip)
        n_strips = len(layers)
        # A layer's step, counted from e. The layer of C_e has -1, since it counts for every row.
        layer_steps = np.arange(-1, strip)[:, None, None]

        by_row = np.zeros((n_functions, len(self.last)))
        by_step = np.zeros((n_strips, strip * n_functions, width))
        # moments[s, r] totals B_ir q_i over the rows that end in strip s.
        moments = np.zeros((n_strips, n_terms, width))
        for rows, ends, basis in self._row_chunks():
            row_columns = None if columns is None else columns(rows)
            survives = (layer_steps < ends % strip).astype(float)
            row_sums = np.empty((n_functions, len(ends)))
            for number, ending_here in runs(ends // strip):
                # One product gives both sum_r C_er B_ir and the strip's cells f_ik.
                values = layers[number] @ basis[:, ending_here]
                by_layer = values.reshape(1 + strip, n_functions, -1)
                # This is a view, so it also zeroes the values from each row's end onwards.
                by_layer *= survives[..., ending_here]
                by_layer.sum(axis=0, out=row_sums[:, ending_here])
                if row_columns is not None:
                    by_step[number] += values[n_functions:] @ row_columns[ending_here]
                    moments[number] += basis[:, ending_here] @ row_columns[ending_here]
            by_row[:, rows] += row_sums

        # Q, for each strip but the last, which no row outlasts.
        later_moments = np.cumsum(moments[:0:-1], axis=0)[::-1]
        by_step[:-1] += layers[:-1, n_functions:] @ later_moments
        by_step = by_step.reshape(n_strips * strip, n_functions, width)
        return RowAndStepTotals(by_row, by_step[:n_steps])

    def projector(self, directions: Array, modifiers: Array | None) -> Projector:
        """Return a function that gives, for some rows, their sums along some directions y::

            sum_k I_ik sum_j sum_d f_ikj m_id y_kjd

        Here j runs over the functions. With the loss's gradients for f, this is minus the score
        of a row's survived cells in the time coefficients, times the directions. To get the score
        itself, `EvaluatedPiece.scores` negates the directions.

        Parameters
        ----------
        directions : (steps, functions, modifiers, directions)
            The directions y.
        modifiers : (rows, modifiers) or None
            The modifiers m. None stands for a single column of ones.
        """
        _, n_functions, n_modifiers, n_directions = directions.shape
        cost_per_cell = n_functions * n_modifiers * (1 + n_directions / 30)
        strip = max(self._best_strip(cost_per_cell), _MIN_PROJECTOR_STRIP)
        sums = _DirectedSums(self.expansion.coefficients, directions, strip)

        def project(rows: Array) -> Array:
            basis = self.expansion.basis(rows)
            row_modifiers = None if modifiers is None else modifiers[rows].T
            result = sums.before(self.last[rows], basis, row_modifiers)
            if self._has_delayed_entry:
                order = stable_order(self.first[rows])
                if row_modifiers is not None:
                    row_modifiers = row_modifiers[:, order]
                result[order] -= sums.before(
                    self.first[rows[order]], basis[:, order], row_modifiers
                )
            return result

        return project

    def largest(self, sign: float) -> float:
        """Return the largest ``sign * f_ik`` of the first function, over the survived cells.

        Within a strip, f_ik is at most the sum over r of B_ir times the highest c_kr, or times the
        lowest where B_ir is negative. Cells are evaluated only where that beats the best so far.
        """
        coefficients = sign * self.expansion.coefficients[:, 0]
        edges = np.unique(np.linspace(0, len(coefficients), _BOUNDED_STRIPS + 1).astype(int))
        lowest = np.minimum.reduceat(coefficients, edges[:-1])
        highest = np.maximum.reduceat(coefficients, edges[:-1])

        best = -np.inf
        # The rows that are followed longest go first, since weights grow more extreme with time.
        for rows in reversed(list(chunks(len(self.last), self._chunk_length))):
            basis = self.expansion.basis(rows)
            first = self.first[rows]
            last = self.last[rows]
            n_strips = np.searchsorted(edges, last[-1])
            # (strips, rows)
            bounds = highest[:n_strips] @ np.maximum(basis, 0)
            bounds += lowest[:n_strips] @ np.minimum(basis, 0)
            for number in np.argsort(-bounds.max(axis=1)).tolist():
                # A bound that only ties with the best, up to rounding, is not worth a look.
                could_beat = bounds[number] > best * (1 + 1e-13 * np.sign(best))
                if not could_beat.any():
                    break
                start, stop = edges[number : number + 2]
                candidates = (could_beat & (first < stop) & (last > start)).nonzero()[0]
                if len(candidates):
                    steps = np.arange(start, stop)[:, None]
                    cells = coefficients[start:stop] @ basis[:, candidates]
                    survives = (steps >= first[candidates]) & (steps < last[candidates])
                    best = float(cells.max(where=survives, initial=best))
        return best


def _coefficients_by_strip(coefficients: Array, strip: int) -> Array:
    """Give each strip 1 + strip layers: C at its first step, and then c at each of its steps.

    The result is (strips, (1 + strip) * functions, terms). Steps past the last have zeros, and
    there is always at least one of those, for the rows that outlast every step.
    """
    n_steps, n_functions, n_terms = coefficients.shape
    n_strips = n_steps // strip + 1
    within = np.zeros((n_strips, strip, n_functions, n_terms))
    within.reshape(-1, n_functions, n_terms)[:n_steps] = coefficients
    before = np.zeros((n_strips, 1, n_functions, n_terms))
    np.cumsum(within[:-1].sum(axis=1, keepdims=True), axis=0, out=before[1:])
    return np.concatenate([before, within], axis=1).reshape(n_strips, -1, n_terms)


class _DirectedSums:
    """The sums of `ChebyshevSums.projector` for rows that start at step 0, strip by strip.

    For a row that ends in the strip that begins at step e, the sum is::

        sum_d m_id (sum_r B_ir C_erd  +  sum_(e <= k < end_i) sum_j f_ikj y_kjd)

    where the running total now includes the directions: ``C_erd = sum_(k < e) sum_j c_kjr y_kjd``.

    Attributes
    ----------
    coefficients : (steps * functions, terms)
        c, with a row for each pair (k, j).
    directions : (steps * functions, modifiers, directions)
        y, with a row for each pair (k, j).
    running : (strips, terms, modifiers, directions)
        C at the first step of each strip.
    """

    def __init__(self, coefficients: Array, directions: Array, strip: int) -> None:
        n_steps, self.n_functions, n_terms = coefficients.shape
        self.strip = strip
        self.coefficients = coefficients.reshape(-1, n_terms)
        self.directions = directions[:n_steps].reshape(
            len(self.coefficients), *directions.shape[2:]
        )

        running = np.zeros((n_steps // strip + 1, n_terms, *directions.shape[2:]))
        for number in range(len(running) - 1):
            pairs = self._pairs(number * strip, (number + 1) * strip)
            flat_directions = self.directions[pairs].reshape(strip * self.n_functions, -1)
            strip_total = self.coefficients[pairs].T @ flat_directions
            np.add(running[number], strip_total.reshape(running.shape[1:]), out=running[number + 1])
        self.running = running

    def _pairs(self, start: int, stop: int) -> slice:
        """Return the rows for the pairs (k, j) with ``start <= k < stop``."""
        return slice(start * self.n_functions, stop * self.n_functions)

    def before(self, ends: Array, basis: Array, modifiers: Array | None) -> Array:
        """Return some rows' sums over the steps before their ends, as (rows, directions).

        ``ends`` must ascend. ``basis`` is (terms, rows), and ``modifiers`` (modifiers, rows).
        """
        n_directions = self.directions.shape[-1]
        result = np.empty((len(ends), n_directions))
        for number, ending_here in runs(ends // self.strip):
            start = number * self.strip
            stop = int(ends[ending_here.stop - 1])
            pairs = self._pairs(start, stop)
            steps = np.arange(start, stop).repeat(self.n_functions)
            cells = self.coefficients[pairs] @ basis[:, ending_here]
            cells *= steps[:, None] < ends[ending_here]

            # One product adds both parts: B meets C, and the cells f meet y.
            row_factors = np.concatenate([basis[:, ending_here], cells])
            if modifiers is not None:
                row_factors = row_factors[:, None] * modifiers[:, ending_here]
                row_factors = row_factors.reshape(-1, row_factors.shape[-1])
            step_factors = np.concatenate([self.running[number], self.directions[pairs]])
            step_factors = step_factors.reshape(-1, n_directions)
            np.matmul(row_factors.T, step_factors, out=result[ending_here])
        return result
