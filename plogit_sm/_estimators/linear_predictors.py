"""The linear predictors of rows that a fitted model is applied to.

The predictor of row i for cause j at step k is kept in two parts, so that nothing of the size
rows x steps exists until a few rows are evaluated:

    eta_ikj = row[j, i] + step[k, j] @ modifiers[i].

`LinearPredictors` holds those parts. `StratumRows` adds what ties them to the coefficients, and so
turns a derivative in the predictors into a gradient in theta.

See "The model" in docs/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Rows, chunks
from .._chebyshev.coordinates import RowCoordinates
from .._likelihood.layout import CoefficientGroup, Stratum
from .._likelihood.links import Link, cell_odds

# A gradient in theta, for each time. A curve often depends on the coefficients of a few strata
# only, so just those spans are held: each (start, stop) has a (stop - start, times) array.
GradientBySpan = dict[tuple[int, int], Array]

_ROWS_PER_CHUNK = 4096


@dataclass(frozen=True)
class LinearPredictors:
    """The linear predictors eta_ikj of some rows that have the same steps.

    Attributes
    ----------
    link : Link
    row : (causes, rows)
        x_i beta_j, plus any offset.
    modifiers : (rows, modifiers) or None
        A column of ones, and then the covariates that interact with time. None if there are none.
    step : (steps, causes, modifiers)
        s_k gamma_j, split by the modifier that multiplies it.
    time_table : (steps, modifiers, time terms) or None
        The time terms s_k, split in the same way. None under disjoint time.
    certain : (steps,) bool
        The steps that nobody survives.
    """

    link: Link
    row: Array
    modifiers: Array | None
    step: Array
    time_table: Array | None
    certain: Array

    @property
    def n_causes(self) -> int:
        return len(self.row)

    @property
    def n_rows(self) -> int:
        return self.row.shape[1]

    @property
    def n_steps(self) -> int:
        return len(self.step)

    @property
    def has_hazard(self) -> bool:
        """Whether any step has a hazard above zero."""
        return bool(np.isfinite(self.step[..., 0]).any())

    def odds(self) -> Array:
        """Return exp(eta): (causes, rows, steps)."""
        return cell_odds(self.row, self.modifiers, self.step)[0]

    def take(self, rows: Rows) -> "LinearPredictors":
        modifiers = None if self.modifiers is None else self.modifiers[rows]
        return self.for_rows(self.row[:, rows], modifiers)

    def for_rows(self, row: Array, modifiers: Array | None) -> "LinearPredictors":
        """Return the predictors of other rows, such as Chebyshev nodes, at the same steps."""
        return LinearPredictors(self.link, row, modifiers, self.step, self.time_table, self.certain)

    def coordinates(self) -> RowCoordinates:
        """Return the few numbers in which these rows' curves can be interpolated."""
        return RowCoordinates(self.row, self.modifiers, self.step)

    def time_terms_of(self, modifier: int) -> Array | None:
        """Return the part of the time table that one modifier multiplies: (steps, 1, terms)."""
        return None if self.time_table is None else self.time_table[:, modifier, None]


@dataclass(frozen=True)
class StratumRows:
    """Rows of one stratum that have the same time terms, under a fitted model.

    Attributes
    ----------
    rows : (rows,) int
        Their positions in a design.
    eta : LinearPredictors
    intervals : (steps,) int
        The interval of the grid that each step is.
    exog : (all the design's rows, covariates)
        The design's covariates. They are centred a chunk at a time, so as never to be copied whole.
    group, span, stratum
        The group of coefficients that applies to these rows, its span of theta, and their stratum.
    """

    rows: Array
    eta: LinearPredictors
    intervals: Array
    exog: Array
    group: CoefficientGroup
    span: slice
    stratum: Stratum

    def take(self, members: Array) -> "StratumRows":
        return replace(self, rows=self.rows[members], eta=self.eta.take(members))

    @property
    def n_columns(self) -> int:
        return 1 + len(self.group.centre)

    def columns(self, members: Rows) -> Array:
        """Return a 1 and then the centred covariates, for some of the rows: (rows, columns)."""
        centred = _centred(self.exog, self.rows[members], self.group)
        return np.column_stack([np.ones(len(centred)), centred])

    def column_totals(self, weights: Array, members: Array) -> Array:
        """Return ``weights @ self.columns(members)``, without making the column of ones."""
        centred = _centred(self.exog, self.rows[members], self.group)
        return np.column_stack([weights.sum(axis=1), weights @ centred])

    def add_covariate_gradient(self, gradient: GradientBySpan, by_column: Array) -> None:
        """Add to the gradient in beta, given that along `columns`: (causes, columns, times)."""
        n_times = by_column.shape[-1]
        total = _span_of(gradient, self.span.start, self.group.n_shared, n_times)
        total += (self.group.basis[:, 1:].T @ by_column).reshape(total.shape)

    def time_gradient(self, gradient: GradientBySpan, n_times: int) -> Array:
        """Return a view of the gradient in this stratum's gamma: (blocks, block size, times).

        A smooth time model is one block. Under disjoint time each step is a block.
        """
        n_blocks = 1 if self.group.smooth else self.eta.n_steps
        block_size = self.group.local_shape[1]
        start = self.span.start + self.group.n_shared + self.stratum.first_block * block_size
        total = _span_of(gradient, start, n_blocks * block_size, n_times)
        return total.reshape(n_blocks, block_size, n_times)


def covariate_predictor(exog: Array, rows: Array, group: CoefficientGroup, beta: Array) -> Array:
    """Return x_i beta_j, (causes, rows), for ``beta`` as it is in theta: (causes, covariates)."""
    coefficients = beta @ group.basis[:, 1:].T
    intercept = coefficients[:, :1]
    slopes = coefficients[:, 1:]
    result = np.empty((len(beta), len(rows)))
    for chunk in chunks(len(rows), _ROWS_PER_CHUNK):
        result[:, chunk] = slopes @ _centred(exog, rows[chunk], group).T + intercept
    return result


def _centred(exog: Array, rows: Array, group: CoefficientGroup) -> Array:
    centred = exog.take(rows, axis=0)
    centred -= group.centre
    return centred


def _span_of(gradient: GradientBySpan, start: int, size: int, n_times: int) -> Array:
    span = (start, start + size)
    if span not in gradient:
        gradient[span] = np.zeros((size, n_times))
    return gradient[span]
