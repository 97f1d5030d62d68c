"""Where each coefficient lies, and how the internal coefficients map to the reported ones.

``theta`` is the vector on which Newton's method works. It belongs to centred and scaled columns,
and has a place for every coefficient, even one that cannot be estimated. Its order is::

    for each group (a level of ``by``):
        shared part:  for each cause, each covariate
        local part:   for each stratum, each of its blocks:  for each cause, each time term

Under disjoint time a block is one step, which has one time term. Under a smooth model a stratum is
one block.

``params`` is what users see. It is in the columns' own units, has only the estimated coefficients,
and puts all covariates before all time terms.

A `ParameterLayout` is a list of `CoefficientGroup`, each of which has a list of `Stratum`. None of
them holds a row of data. See "Newton's method" in docs/method.md.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .block_arrow import BlockTriangular, block_product
from .conditioning import NullVector

# The stratum in a covariate's label, since its coefficient is shared by a group's strata.
NO_STRATUM = -1
# A contrast can be estimated if it moves by less than this along each null vector.
_ESTIMABLE = 1e-6


@dataclass
class Stratum:
    """The steps of one stratum, which has its own time coefficients.

    Attributes
    ----------
    code : int
    intervals : (steps,)
        The interval of each step.
    certain : (steps,) bool
        Marks the steps that nobody survives. A smooth model has none.
    absent : (blocks, causes) bool
        Marks the hazards that are not parameters. Such a hazard is 0, because the block has no
        event of that cause; or it is 1, at a certain step of a model with one cause.
    end : int
        The number of intervals up to the end of the follow-up that has a positive weight.
    first_block : int
        The position of its first block among those of its group.
    basis : (time terms, time terms) or None
        The conditioned time terms are ``s_k @ basis``. It is None under disjoint time.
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
        """Its blocks among those of its group."""
        return slice(self.first_block, self.first_block + len(self.absent))

    def step_predictor(self, local: Array, table: Array | None) -> Array:
        """Return ``b_kjd = s_kd gamma_j``, as (steps, causes, modifiers).

        Absent hazards are not yet marked in it; `without_absent` does that.

        Parameters
        ----------
        local : (the group's blocks, block size)
            The time coefficients gamma of the whole group.
        table : (steps, modifiers, time terms) or None
            The conditioned time terms s. It is None under disjoint time, where b is gamma itself.
        """
        gamma = local[self.blocks]
        if table is None:
            return gamma[:, :, None].copy()
        n_steps, n_modifiers, n_time_terms = table.shape
        n_causes = self.absent.shape[1]
        products = table.reshape(-1, n_time_terms) @ gamma.reshape(n_causes, -1).T
        return products.reshape(n_steps, n_modifiers, n_causes).transpose(0, 2, 1)

    def without_absent(self, step: Array) -> Array:
        """Set a step predictor to minus infinity where hazards are absent, in place."""
        if self.absent.any():
            absent = np.broadcast_to(self.absent[: len(step)], step.shape[:2])
            step[:, :, 0][absent] = -np.inf
        return step


def time_table_in_basis(table: Array | None, basis: Array | None) -> Array | None:
    """Express a time table, (steps, modifiers, time terms), in a stratum's basis."""
    if table is None or basis is None:
        return None
    return (table.reshape(-1, len(basis)) @ basis).reshape(table.shape)


class CoefficientLabels(NamedTuple):
    """What some coefficients stand for. Each array has an entry for each coefficient.

    Attributes
    ----------
    cause
        The cause, counted from zero.
    group
        The code of the group.
    stratum
        The code of a time term's stratum. A covariate has -1.
    column
        The position of the covariate or of the smooth time term. Under disjoint time, a time term
        has its interval.
    """

    cause: Array
    group: Array
    stratum: Array
    column: Array


@dataclass
class CoefficientGroup:
    """The coefficients of one level of ``by``: strata that share their covariates' coefficients.

    Attributes
    ----------
    code : int
    n_causes : int
    strata : list of Stratum
    centre : (covariates,)
    basis : (1 + covariates, 1 + covariates)
        The conditioned covariates, after a column of ones, are ``[1, x_i - centre] @ basis``.
    constant : (time terms,)
        The time coefficients that add 1 to every predictor, and so can absorb the centring. They
        are zeros if the time model has no intercept, and then nothing is centred.
    free : (size,) bool
        Marks the coefficients that are estimated. The others stay where they start.
    null_vectors : list of NullVector
        One for each aliased coefficient, in the coordinates of ``theta``.
    """

    code: int
    n_causes: int
    strata: list[Stratum]
    centre: Array
    basis: Array
    constant: Array
    free: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    null_vectors: list[NullVector] = field(default_factory=list)

    @cached_property
    def n_shared(self) -> int:
        return self.n_causes * len(self.centre)

    @cached_property
    def local_shape(self) -> tuple[int, int]:
        """The number of blocks, and the number of coefficients in each."""
        return self.strata[-1].blocks.stop, self.n_causes * len(self.constant)

    @property
    def size(self) -> int:
        n_blocks, block_size = self.local_shape
        return self.n_shared + n_blocks * block_size

    @property
    def smooth(self) -> bool:
        """Whether the time model is smooth, as against disjoint."""
        return self.strata[0].basis is not None

    def split(self, vector: Array) -> tuple[Array, Array]:
        """View the group's part of ``theta`` as (causes, covariates) and (blocks, block size).

        If ``vector`` has further axes, both views keep them.
        """
        further = vector.shape[1:]
        shared = vector[: self.n_shared].reshape(self.n_causes, len(self.centre), *further)
        local = vector[self.n_shared :].reshape(*self.local_shape, *further)
        return shared, local

    def present(self) -> Array:
        """Mark the coefficients that act on at least one hazard that is not absent."""
        by_block = ~np.vstack([stratum.absent for stratum in self.strata])
        shared = np.repeat(by_block.any(axis=0), len(self.centre))
        local = np.repeat(by_block, len(self.constant), axis=1)
        return np.concatenate([shared, local.ravel()])

    def _to_original_units(self) -> BlockTriangular:
        """Return the change that undoes the centring and the scaling. For each cause::

            beta  = basis[1:, 1:] @ theta_beta
            gamma = stratum.basis @ theta_gamma + constant * (at_origin @ theta_beta)

        where ``at_origin`` holds the conditioned covariates of a row with x = 0.
        """
        n_blocks, block_size = self.local_shape
        at_origin = self.basis[0, 1:] - self.centre @ self.basis[1:, 1:]
        shift = self._for_each_cause(np.outer(self.constant, at_origin))
        bases = [stratum.basis for stratum in self.strata if stratum.basis is not None]
        if bases:
            local = np.array([self._for_each_cause(basis) for basis in bases])
        else:
            local = np.broadcast_to(np.eye(block_size), (n_blocks, block_size, block_size)).copy()
        return BlockTriangular(
            shared=self._for_each_cause(self.basis[1:, 1:]),
            shift=np.broadcast_to(shift, (n_blocks, *shift.shape)).copy(),
            local=local,
        )

    def _for_each_cause(self, matrix: Array) -> Array:
        """Return a new block-diagonal matrix, with ``matrix`` once for each cause."""
        return matrix.copy() if self.n_causes == 1 else np.kron(np.eye(self.n_causes), matrix)

    @cached_property
    def to_theta(self) -> BlockTriangular:
        """The change from the columns' own units to ``theta``."""
        forward = self._to_original_units()
        shared = np.linalg.inv(forward.shared)
        local = np.linalg.inv(forward.local) if self.smooth else forward.local
        return BlockTriangular(shared, -block_product(local, forward.shift) @ shared, local)

    @cached_property
    def to_params(self) -> BlockTriangular:
        """The change from ``theta`` to the columns' own units, with aliased coefficients at zero.

        It undoes the conditioning, and then moves along each null vector until that vector's
        coefficient is zero. Such a move changes no fitted hazard.
        """
        change = self._to_original_units()
        # A covariate's null vector involves earlier covariates and the time terms. A time term's
        # involves earlier time terms. So in this order, no move undoes one before it.
        last_first = sorted(self.unscaled_null_vectors, key=lambda pair: -pair[0])
        for position, null in last_first:
            if position < self.n_shared:
                distance = change.shared[position] / null[position]
                change.shared -= np.outer(null[: self.n_shared], distance)
                change.shift -= null[self.n_shared :].reshape(*self.local_shape, 1) * distance
        for position, null in last_first:
            if position >= self.n_shared:
                block, column = divmod(position - self.n_shared, self.local_shape[1])
                for matrix in (change.shift[block], change.local[block]):
                    matrix -= np.outer(null / null[column], matrix[column])
        return change

    @cached_property
    def unscaled_null_vectors(self) -> list[NullVector]:
        """The ``null_vectors`` in the columns' own units."""
        change = self._to_original_units()
        unscaled = []
        for position, null in self.null_vectors:
            if position < self.n_shared:
                direction = change.times(null[:, None])[:, 0]
            else:
                block = (position - self.n_shared) // self.local_shape[1]
                direction = change.local[block] @ null
            unscaled.append((position, direction))
        return unscaled

    def is_estimable(self, contrast: Array) -> bool:
        """Whether a contrast of the covariates' coefficients, aliased ones too, is estimable."""
        return not any(
            abs(contrast @ null[: self.n_shared]) > _ESTIMABLE * abs(null[position])
            for position, null in self.unscaled_null_vectors
            if position < self.n_shared
        )

    def labels(self) -> Array:
        """Return the four fields of `CoefficientLabels` for every coefficient, as (4, size)."""
        n_covariates = len(self.centre)
        covariate_cause, covariate = np.divmod(np.arange(self.n_shared), max(n_covariates, 1))

        block, within_block = np.divmod(np.arange(self.size - self.n_shared), self.local_shape[1])
        time_cause, time_term = np.divmod(within_block, len(self.constant))
        if not self.smooth:
            time_term = np.concatenate([stratum.intervals for stratum in self.strata])[block]
        codes = [stratum.code for stratum in self.strata]
        stratum_of_block = np.repeat(codes, [len(stratum.absent) for stratum in self.strata])

        labels = CoefficientLabels(
            cause=np.concatenate([covariate_cause, time_cause]),
            group=np.full(self.size, self.code),
            stratum=np.concatenate([np.full(self.n_shared, NO_STRATUM), stratum_of_block[block]]),
            column=np.concatenate([covariate, time_term]),
        )
        return np.array(labels)


class StratumInLayout(NamedTuple):
    """A stratum, with its group and that group's span in ``theta``."""

    group: CoefficientGroup
    span: slice
    stratum: Stratum


@dataclass
class ParameterLayout:
    """The arrangement of all of a model's coefficients.

    Iterating over it gives each group with its span in ``theta``. The methods that convert a
    vector also take a matrix, and then convert each of its columns.

    Attributes
    ----------
    groups : list of CoefficientGroup
    link : str
    engine : str
    """

    groups: list[CoefficientGroup]
    link: str
    engine: str

    @cached_property
    def spans(self) -> list[slice]:
        """Each group's part of ``theta``."""
        ends = np.cumsum([group.size for group in self.groups]).tolist()
        return [slice(end - group.size, end) for group, end in zip(self.groups, ends, strict=True)]

    @property
    def size(self) -> int:
        """The length of ``theta``."""
        return self.spans[-1].stop

    @property
    def n_causes(self) -> int:
        return self.groups[0].n_causes

    def __iter__(self) -> Iterator[tuple[CoefficientGroup, slice]]:
        return zip(self.groups, self.spans, strict=True)

    @cached_property
    def strata(self) -> dict[int, StratumInLayout]:
        """Every stratum, by its code."""
        return {
            stratum.code: StratumInLayout(group, span, stratum)
            for group, span in self
            for stratum in group.strata
        }

    @cached_property
    def free(self) -> Array:
        """Marks the entries of ``theta`` that are estimated."""
        return np.concatenate([group.free for group in self.groups])

    @cached_property
    def order(self) -> Array:
        """The position in ``theta`` of each entry of ``params``."""
        positions = self.free.nonzero()[0]
        labels = self._labels_at(positions)
        is_time_term = labels.stratum != NO_STRATUM
        return positions[np.lexsort([labels.cause, is_time_term])]

    @cached_property
    def labels(self) -> CoefficientLabels:
        """The labels of ``params``."""
        return self._labels_at(self.order)

    def aliased(self) -> CoefficientLabels:
        """Label the columns that were dropped because they depend on others.

        Under disjoint time, one cause at each certain step serves as the reference for the others.
        It has a null vector too, but it is not a dropped column.
        """
        positions = [
            span.start + position
            for group, span in self
            for position, _ in group.null_vectors
            if group.smooth or position < group.n_shared
        ]
        return self._labels_at(sorted(positions))

    @cached_property
    def _labels_of_theta(self) -> Array:
        return np.hstack([group.labels() for group in self.groups])

    def _labels_at(self, positions: Array | list[int]) -> CoefficientLabels:
        return CoefficientLabels(*self._labels_of_theta[:, positions])

    def params(self, theta: Array) -> Array:
        """Convert ``theta`` to ``params``."""
        changes = [group.to_params.times for group in self.groups]
        return self.apply_by_group(changes, theta)[self.order]

    def theta(self, params: Array) -> Array:
        """Convert ``params`` to ``theta``."""
        changes = [group.to_theta.times for group in self.groups]
        return self.apply_by_group(changes, self._in_order_of_theta(params))

    def gradient_in_params(self, gradient: Array) -> Array:
        """Convert a gradient in ``theta`` to the gradient in ``params``."""
        changes = [group.to_theta.transposed_times for group in self.groups]
        return self.apply_by_group(changes, gradient)[self.order]

    def gradient_in_theta(self, gradient: Array) -> Array:
        """Convert a gradient in ``params`` to the gradient in ``theta``."""
        changes = [group.to_params.transposed_times for group in self.groups]
        return self.apply_by_group(changes, self._in_order_of_theta(gradient))

    def _in_order_of_theta(self, values: Array) -> Array:
        """Put a value for each of ``params`` at its place in ``theta``, and zeros elsewhere."""
        placed = np.zeros((self.size, *values.shape[1:]))
        placed[self.order] = values
        return placed

    def apply_by_group(
        self, functions: Sequence[Callable[[Array], Array]], vectors: Array
    ) -> Array:
        """Apply each group's function to its span of a vector, or of the columns of a matrix."""
        columns = vectors[:, None] if vectors.ndim == 1 else vectors
        result = np.empty(columns.shape)
        for function, span in zip(functions, self.spans, strict=True):
            result[span] = function(columns[span])
        return result.reshape(vectors.shape)
