"""Where each coefficient lives, and how internal coordinates map to reported ones.

``theta`` is the internal vector: group by group, the covariates of each cause and then
the time blocks, in conditioned coordinates. ``params`` is what users see: original
units, estimated coefficients only, all covariates before all time terms.
A layout holds no row of data.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .block_arrow import BlockTriangular, block_product


def time_table_in_basis(table: Array | None, basis: Array | None) -> Array | None:
    """Express a steps x tracks x columns table in a stratum's basis."""
    if table is None or basis is None:
        return None
    return (table.reshape(-1, len(basis)) @ basis).reshape(table.shape)


@dataclass
class Stratum:
    """The steps of one time model.

    ``absent`` (blocks x causes) marks a hazard that is no parameter: zero for want of
    events, or one at a ``certain`` step. ``basis`` conditions smooth time columns.
    """

    code: int
    intervals: Array
    certain: Array
    absent: Array
    end: int
    first_block: int = 0
    basis: Array | None = None

    @property
    def blocks(self) -> slice:
        return slice(self.first_block, self.first_block + len(self.absent))

    def step_predictor(self, local: Array, table: Array | None) -> Array:
        """Turn the group's local coefficients into steps x causes x tracks, zeros included."""
        own = local[self.blocks]
        if table is None:
            return own[:, :, None].copy()
        coefficients = own.reshape(self.absent.shape[1], -1)
        return (
            (table.reshape(-1, table.shape[2]) @ coefficients.T)
            .reshape(*table.shape[:2], len(coefficients))
            .transpose(0, 2, 1)
        )

    def without_absent(self, step: Array) -> Array:
        """Give the absent hazards a predictor of minus infinity, in place."""
        if self.absent.any():
            step[:, :, 0][np.broadcast_to(self.absent[: len(step)], step.shape[:2])] = -np.inf
        return step


@dataclass
class CoefficientGroup:
    """Strata that share covariate coefficients.

    Conditioned covariates are ``[1, exog - centre] @ basis``. ``constant`` holds the time
    coefficients that add one to every predictor; they absorb the centring.
    """

    code: int
    n_causes: int
    strata: list[Stratum]
    centre: Array
    basis: Array
    constant: Array
    free: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    null_vectors: list[tuple[int, Array]] = field(default_factory=list)

    @cached_property
    def n_shared(self) -> int:
        return self.n_causes * len(self.centre)

    @cached_property
    def local_shape(self) -> tuple[int, int]:
        return self.strata[-1].blocks.stop, self.n_causes * len(self.constant)

    @property
    def size(self) -> int:
        return self.n_shared + self.local_shape[0] * self.local_shape[1]

    @property
    def smooth(self) -> bool:
        return self.strata[0].basis is not None

    def split(self, vector: Array) -> tuple[Array, Array]:
        """View a vector, or columns of them, as causes x covariates and blocks x size."""
        rest = vector.shape[1:]
        shared = vector[: self.n_shared].reshape(self.n_causes, len(self.centre), *rest)
        return shared, vector[self.n_shared :].reshape(*self.local_shape, *rest)

    def present(self) -> Array:
        """Mark the coordinates whose cause has events where they apply."""
        seen = ~np.vstack([stratum.absent for stratum in self.strata])
        shared = np.repeat(seen.any(axis=0), len(self.centre))
        return np.concatenate([shared, np.repeat(seen, len(self.constant), axis=1).ravel()])

    def _unscaled(self) -> BlockTriangular:
        causes = np.eye(self.n_causes)
        moved = self.basis[0, 1:] - self.centre @ self.basis[1:, 1:]
        shift = _per_cause(causes, np.outer(self.constant, moved))
        bases = [np.ones((1, 1)) if s.basis is None else s.basis for s in self.strata]
        local = [_per_cause(causes, basis) for basis in (bases if self.smooth else bases[:1])]
        n_blocks, size = self.local_shape
        return BlockTriangular(
            _per_cause(causes, self.basis[1:, 1:]),
            np.broadcast_to(shift, (n_blocks, *shift.shape)).copy(),
            np.broadcast_to(np.array(local), (n_blocks, size, size)).copy(),
        )

    @cached_property
    def to_theta(self) -> BlockTriangular:
        change = self._unscaled()
        shared = np.linalg.inv(change.shared)
        local = np.linalg.inv(change.local) if self.smooth else change.local
        return BlockTriangular(shared, -block_product(local, change.shift) @ shared, local)

    @cached_property
    def to_params(self) -> BlockTriangular:
        """Undo the conditioning, then slide along null vectors until aliased terms are zero."""
        change = self._unscaled()
        for position, null in sorted(
            self.unscaled_null_vectors, key=lambda n: (n[0] >= self.n_shared, -n[0])
        ):
            if position < self.n_shared:
                row = change.shared[position] / null[position]
                change.shared -= np.outer(null[: self.n_shared], row)
                change.shift -= null[self.n_shared :].reshape(*self.local_shape, 1) * row
            else:
                block, column = divmod(position - self.n_shared, self.local_shape[1])
                for rows in (change.shift[block], change.local[block]):
                    rows -= np.outer(null / null[column], rows[column])
        return change

    @cached_property
    def unscaled_null_vectors(self) -> list[tuple[int, Array]]:
        """The ``nulls`` in the columns' own units."""
        change, size = self._unscaled(), self.local_shape[1]
        return [
            (
                at,
                change.times(null[:, None])[:, 0]
                if at < self.n_shared
                else change.local[(at - self.n_shared) // size] @ null,
            )
            for at, null in self.null_vectors
        ]

    def is_estimable(self, contrast: Array) -> bool:
        """Whether a contrast of the covariates, dropped ones included, can be estimated."""
        return not any(
            at < self.n_shared and abs(contrast @ null[: self.n_shared]) > 1e-6 * abs(null[at])
            for at, null in self.unscaled_null_vectors
        )

    def labels(self) -> Array:
        """Return the fields of `CoefficientLabels` for every coordinate, as 4 x size."""
        n_covariates, n_time = len(self.centre), len(self.constant)
        cause, column = np.divmod(np.arange(self.n_shared), max(n_covariates, 1))
        block, rest = np.divmod(np.arange(self.size - self.n_shared), self.local_shape[1])
        stratum = np.repeat([s.code for s in self.strata], [len(s.absent) for s in self.strata])
        if self.smooth:
            time_column = rest % n_time
        else:
            time_column = np.concatenate([s.intervals for s in self.strata])[block]
        return np.array(
            [
                np.concatenate([cause, rest // n_time]),
                np.full(self.size, self.code),
                np.concatenate([np.full(self.n_shared, -1), stratum[block]]),
                np.concatenate([column, time_column]),
            ]
        )


class CoefficientLabels(NamedTuple):
    """What coefficients are. Covariates have stratum -1; a disjoint column is its interval."""

    cause: Array
    group: Array
    stratum: Array
    column: Array


@dataclass
class ParameterLayout:
    """All groups, end to end."""

    groups: list[CoefficientGroup]
    link: str
    engine: str

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([group.size for group in self.groups]).tolist()
        return [slice(end - group.size, end) for group, end in zip(self.groups, ends, strict=True)]

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @property
    def n_causes(self) -> int:
        return self.groups[0].n_causes

    def __iter__(self) -> Iterator[tuple[CoefficientGroup, slice]]:
        return zip(self.groups, self.spans, strict=True)

    @cached_property
    def strata(self) -> dict[int, tuple[CoefficientGroup, slice, Stratum]]:
        return {s.code: (group, span, s) for group, span in self for s in group.strata}

    @cached_property
    def free(self) -> Array:
        return np.concatenate([group.free for group in self.groups])

    @cached_property
    def _all_labels(self) -> Array:
        return np.hstack([group.labels() for group in self.groups])

    @cached_property
    def order(self) -> Array:
        """The position in ``theta`` of each entry of ``params``."""
        positions = self.free.nonzero()[0]
        cause, _, stratum, _ = self._all_labels[:, positions]
        return positions[np.lexsort([cause, stratum >= 0])]

    @cached_property
    def labels(self) -> CoefficientLabels:
        return CoefficientLabels(*self._all_labels[:, self.order])

    def aliased(self) -> CoefficientLabels:
        """Label the dropped columns. The reference cause at a certain step is not one."""
        positions = [
            span.start + position
            for group, span in self
            for position, _ in group.null_vectors
            if group.smooth or position < group.n_shared
        ]
        return CoefficientLabels(*self._all_labels[:, sorted(positions)])

    def params(self, theta: Array) -> Array:
        """Convert ``theta``, or columns of such vectors, to ``params``."""
        return self._map(theta, lambda group: group.to_params.times)[self.order]

    def theta(self, params: Array) -> Array:
        return self._map(self._embed(params), lambda group: group.to_theta.times)

    def gradient_in_params(self, gradient: Array) -> Array:
        """Convert a gradient in ``theta`` to the gradient in ``params``."""
        return self._map(gradient, lambda group: group.to_theta.transposed_times)[self.order]

    def gradient_in_theta(self, gradient: Array) -> Array:
        """Convert a gradient in ``params`` to the gradient in ``theta``."""
        return self._map(self._embed(gradient), lambda group: group.to_params.transposed_times)

    def _embed(self, values: Array) -> Array:
        full = np.zeros((self.size, *values.shape[1:]))
        full[self.order] = values
        return full

    def _map(
        self, vectors: Array, change: Callable[[CoefficientGroup], Callable[[Array], Array]]
    ) -> Array:
        return self.by_group([change(group) for group in self.groups], vectors)

    def by_group(self, functions: list[Callable[[Array], Array]], vectors: Array) -> Array:
        """Apply each group's function to its part of a vector, or of columns of vectors."""
        columns = vectors[:, None] if vectors.ndim == 1 else vectors
        result = np.empty(columns.shape)
        for function, span in zip(functions, self.spans, strict=True):
            result[span] = function(columns[span])
        return result.reshape(vectors.shape)


def _per_cause(causes: Array, matrix: Array) -> Array:
    return matrix.copy() if len(causes) == 1 else np.kron(causes, matrix)
