"""The equations of g-computation: each row's risk over time, and its exact derivatives.

With the loss l_ik = -log(1 - h_ik), survival and the risk of any event or of one cause c are

    S_i(t) = exp(-sum_{k<=t} l_ik),
    mu_i(t) = 1 - S_i(t),    or    mu_i(t) = sum_{k<=t} S_i(k - 1) h_ikc.

With g_ikj the derivative of l_ik in eta_ikj, the risk's derivative for k <= t is

    d mu_i(t) / d eta_ikj = delta_ikj + g_ikj C_i(t).

For any event, C_i(t) = S_i(t) and delta = 0. For one cause, C_i(t) = -mu_i(t) and

    delta_ikj = h_ikj mu_i(k - 1) + 1{j = c} S_i(k - 1) h_ikc.

Since k and t are in separate factors, a running total over k serves every t. Several causes need
the multinomial logit, under which g_ikj is the hazard h_ikj.

A curve "by step" has steps + 1 columns: its value before the first step, and after each. A
`Readout` turns such curves into their values, or their areas, at the times that were asked for.

See "G-computation" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, chunks, running_total
from .._likelihood.likelihood import chain_to_time_coefficients
from .._likelihood.links import cause_shares
from .linear_predictors import LinearPredictors

# exp(-loss) is exactly 0 for a loss above this.
_UNDERFLOW_LOSS = 750
_STEPS_PER_CHUNK = 512


@dataclass(frozen=True)
class Readout:
    """Which curve is wanted, and the times at which to read it.

    Reading is linear, so it applies to a curve's derivatives as well. It has two stages, `select`
    and `finish`, between which curves can be multiplied on as few columns as possible.

    Attributes
    ----------
    times : (times,)
        The times, in ascending order.
    steps_by_time : (times,) int
        The number of steps up to each time, which is its column in a curve by step.
    step_times : (steps,)
        The time at which each step ends.
    cause : int or None
        The cause whose risk is wanted, counted from 0. None means any event.
    time_lost : bool
        The area under the curve, from time 0, is wanted.
    survival : bool
        Survival is wanted in place of the risk. Derivatives are still those of the risk.
    """

    times: Array
    steps_by_time: Array
    step_times: Array
    cause: int | None = None
    time_lost: bool = False
    survival: bool = False

    def read(self, by_step: Array) -> Array:
        """Turn (..., steps + 1) curves into (..., times) values or areas."""
        return self.finish(self.select(by_step))

    def select(self, by_step: Array) -> Array:
        """Keep the columns that are needed: those of the times, or all of them for an area."""
        return by_step if self.time_lost else by_step[..., self.steps_by_time]

    def finish(self, selected: Array) -> Array:
        """Turn the columns that `select` kept into (..., times) values or areas."""
        if not self.time_lost:
            return selected
        since_last_step = self.times - np.append(0, self.step_times)[self.steps_by_time]
        up_to_last_step = self.area_by_step(selected)[..., self.steps_by_time]
        return up_to_last_step + selected[..., self.steps_by_time] * since_last_step

    def area_by_step(self, by_step: Array) -> Array:
        """Return the area under curves by step, up to time 0 and up to the end of each step."""
        return running_total(by_step[..., :-1] * np.diff(self.step_times, prepend=0))


class ExactCurves:
    """The risks of a small block of rows, evaluated cell by cell.

    Attributes
    ----------
    values : (rows, times)
        mu_i(t), as the readout reads it.
    loss : (rows, steps)
        l_ik.
    g : (causes, rows, steps)
        g_ikj.
    C : (rows, selected columns)
        C_i(t), in the columns that `Readout.select` keeps.
    incidence : (rows, steps + 1) or None
        mu_i by step, if it is the risk of one cause among several.
    delta : (causes, rows, steps) or None
        delta_ikj. None stands for zero, in the risk of any event.
    """

    def __init__(self, eta: LinearPredictors, readout: Readout) -> None:
        self.eta = eta
        self.readout = readout
        self.loss, self.g = _loss_and_gradient(eta)
        self.incidence: Array | None = None
        self.delta: Array | None = None
        self._row_gradient: Array | None = None

        log_survival = -running_total(self.loss)
        if readout.cause is None or eta.n_causes == 1:
            log_survival = readout.select(log_survival)
            self.C = np.exp(log_survival)
            curves = self.C if readout.survival else -np.expm1(log_survival)
        else:
            hazard = self.g
            increments = np.exp(log_survival[:, :-1]) * hazard[readout.cause]
            self.incidence = running_total(increments)
            self.delta = hazard * self.incidence[:, :-1]
            self.delta[readout.cause] += increments
            curves = readout.select(self.incidence)
            self.C = -curves
        self.values = readout.finish(curves)

    def row_gradient(self) -> Array:
        """Return sum_{k<=t} d mu_i(t) / d eta_ikj: (causes, rows, times).

        This is the derivative in the row's part of the predictor, x_i beta_j. It is computed once.
        """
        if self._row_gradient is None:
            self._row_gradient = self._sum_over_steps(self.g, self.delta)
        return self._row_gradient

    def weighted_row_gradient(self, weights: Array) -> Array:
        """Return sum_{k<=t} weights_ik d mu_i(t) / d eta_ikj: (causes, rows, times)."""
        delta = None if self.delta is None else self.delta * weights
        return self._sum_over_steps(self.g * weights, delta)

    def _sum_over_steps(self, g: Array, delta: Array | None) -> Array:
        readout = self.readout
        total = readout.select(running_total(g)) * self.C
        if delta is not None:
            total += readout.select(running_total(delta))
        return readout.finish(total)

    def add_time_gradient(self, total: Array, weights: Array, modifier: int) -> None:
        """Add sum_i weights_ik d mu_i(t) / d eta_ikj, times the time terms s_k, to ``total``.

        Parameters
        ----------
        total : (blocks, block size, times)
            The gradient in the time coefficients, gamma.
        weights : (rows, steps) or (rows, 1)
            Each row's weight, times its value of the modifier.
        modifier : int
            The modifier whose part of the time terms is meant.
        """
        step_factors = self.g * weights
        time_factors = self.C
        if self.delta is not None:
            # delta does not depend on t, so its sum acts as one more row, whose C is 1.
            delta_total = (self.delta * weights).sum(axis=1, keepdims=True)
            step_factors = np.hstack([step_factors, delta_total])
            time_factors = np.vstack([time_factors, np.ones(time_factors.shape[1])])
        add_separable_gradient(
            total,
            self.readout,
            step_factors=step_factors,
            time_factors=time_factors,
            first_affected=np.arange(self.eta.n_steps),
            time_terms=self.eta.time_terms_of(modifier),
        )


def _loss_and_gradient(eta: LinearPredictors) -> tuple[Array, Array]:
    """Return l_ik, (rows, steps), and g_ikj, (causes, rows, steps)."""
    terms = eta.link.without_event(eta.odds(), 1)
    loss = terms.loss
    g = terms.gradient
    if eta.certain.any():
        loss[:, eta.certain] = np.inf
        if eta.n_causes > 1:
            g[..., eta.certain] = cause_shares(eta.row, eta.step[eta.certain, :, 0])
    if eta.n_causes == 1 and g.max(initial=0) > _UNDERFLOW_LOSS:
        # Under cloglog, g is the loss. Survival is then 0, and a huge g would magnify rounding.
        g[g > _UNDERFLOW_LOSS] = 0
    return loss, g


def add_separable_gradient(
    total: Array,
    readout: Readout,
    *,
    step_factors: Array,
    time_factors: Array,
    first_affected: Array,
    time_terms: Array | None,
) -> None:
    """Add a curve's gradient in the time coefficients of a model, which may be a censoring model.

    The curve's derivative in the model's predictor for cause j at its step l must have the form

        sum_r step_factors[j, r, l] * time_factors[r, t]

    once the curve has passed its own step ``first_affected[l]``, and be 0 before. The sum over
    rows r is then a matrix product.

    Parameters
    ----------
    total : (blocks, block size, times)
        The gradient to add to.
    readout : Readout
    step_factors : (causes, r, the model's steps)
    time_factors : (r, selected columns)
        In the columns that `Readout.select` keeps.
    first_affected : (the model's steps,) int
        In ascending order.
    time_terms : (the model's steps, 1, terms) or None
        The model's time terms. None under disjoint time, where each step has its own coefficients.
    """
    by_time = readout.finish(time_factors)
    if readout.time_lost:
        # The area before a step has any effect is taken off, as one more row that is constant in t.
        area_before = readout.area_by_step(time_factors)[:, first_affected + 1]
        excess = (step_factors * area_before).sum(axis=1, keepdims=True)
        step_factors = np.hstack([step_factors, -excess])
        by_time = np.vstack([by_time, np.ones(len(readout.times))])

    for steps in chunks(len(first_affected), _STEPS_PER_CHUNK):
        affected = first_affected[steps]
        # Times before this chunk are skipped, and only times within it need a mask.
        start, stop = np.searchsorted(readout.steps_by_time, affected[[0, -1]], side="right")
        derivative = step_factors[..., steps].transpose(0, 2, 1) @ by_time[:, start:]
        derivative[..., : stop - start] *= affected[:, None] < readout.steps_by_time[start:stop]
        # (causes, steps, times) becomes (steps, causes, one modifier, times).
        derivative = derivative.transpose(1, 0, 2)[:, :, None]
        if time_terms is None:
            total[steps, :, start:] += chain_to_time_coefficients(None, derivative)
        else:
            total[:, :, start:] += chain_to_time_coefficients(time_terms[steps], derivative)
