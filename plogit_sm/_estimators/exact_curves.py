"""Each row's risk over time, with its exact derivatives, evaluated cell by cell.

The derivative of a risk at time t in the predictor of an earlier step k has the form
``direct[k] + slope[k] * carrier(t)``. For the risk of any event the carrier is survival
and ``direct`` is zero; for one cause of several it is minus that cause's incidence.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, chunks, running_total
from .._likelihood.likelihood import chain_to_time_coefficients
from .._likelihood.links import Link, cause_shares, cell_odds


@dataclass(frozen=True)
class Readout:
    """What to read from a curve that steps at ``step_times``.

    ``positions`` counts the steps up to each of the ascending ``times``. The reading is
    the risk of ``cause`` (None for any), or survival if ``complement``; with ``area``, its
    integral from zero.
    """

    times: Array
    positions: Array
    step_times: Array
    cause: int | None = None
    area: bool = False
    complement: bool = False

    def needed(self, curves: Array) -> Array:
        """Keep the columns of rows x (steps + 1) curves that ``finish`` needs."""
        return curves if self.area else curves[..., self.positions]

    def finish(self, curves: Array) -> Array:
        if not self.area:
            return curves
        remainder = self.times - np.append(0, self.step_times)[self.positions]
        return self.area_to_steps(curves)[..., self.positions] + (
            curves[..., self.positions] * remainder
        )

    def area_to_steps(self, curves: Array) -> Array:
        return running_total(curves[..., :-1] * np.diff(self.step_times, prepend=0))


@dataclass(frozen=True)
class Course:
    """The step predictors that some rows share, and what to read from their curves."""

    link: Link
    step: Array
    certain: Array
    table: Array | None
    readout: Readout


class ExactCurves:
    """The curves of a block of rows. ``values`` is rows x times."""

    def __init__(self, course: Course, row: Array, modifiers: Array | None = None) -> None:
        self.course = course
        readout = course.readout
        odds, _ = cell_odds(row, modifiers, course.step)
        loss, self.slope, _ = course.link.without_event(odds, 1)
        if course.certain.any():
            loss[:, course.certain] = np.inf
            if len(row) > 1:
                self.slope[..., course.certain] = cause_shares(
                    row, course.step[course.certain, :, 0]
                )
        if len(row) == 1 and self.slope.max(initial=0) > 750:
            # Survival is then exactly zero, and a huge slope would only magnify rounding.
            self.slope[self.slope > 750] = 0
        self.loss, log_survival = loss, -running_total(loss)
        self.incidence: Array | None = None
        self.direct: Array | None = None
        if readout.cause is None or len(row) == 1:
            log_survival = readout.needed(log_survival)
            self.carrier = np.exp(log_survival)
            curves = self.carrier if readout.complement else -np.expm1(log_survival)
        else:
            increments = np.exp(log_survival[:, :-1]) * self.slope[readout.cause]
            self.incidence = incidence = running_total(increments)
            self.direct = self.slope * incidence[:, :-1]
            self.direct[readout.cause] += increments
            curves = readout.needed(incidence)
            self.carrier = -curves
        self.values = readout.finish(curves)

    @cached_property
    def row_gradient(self) -> Array:
        """The risk's derivative in each row predictor, as causes x rows x times."""
        return self.weighted_gradient(None)

    def weighted_gradient(self, weights: Array | None) -> Array:
        """As `row_gradient`, with each step's part of it times rows x steps ``weights``."""

        def total(by_step: Array) -> Array:
            return readout.needed(running_total(by_step if weights is None else by_step * weights))

        readout = self.course.readout
        curves = total(self.slope) * self.carrier
        return readout.finish(curves if self.direct is None else curves + total(self.direct))

    def add_time_gradient(self, weights: Array, track: int, total: Array) -> None:
        """Add the risk's derivative in one track's time coefficients: blocks x size x times.

        ``weights`` are rows x steps, or rows x 1, and include the rows' modifiers.
        """
        course, n_steps = self.course, self.slope.shape[2]
        factors, curves = self.slope * weights, self.carrier
        if self.direct is not None:
            factors = np.hstack([factors, (self.direct * weights).sum(axis=1, keepdims=True)])
            curves = np.vstack([curves, np.ones(curves.shape[1])])
        table = None if course.table is None else course.table[:, track, None]
        add_step_products(course.readout, factors, curves, np.arange(n_steps), table, total)


def add_step_products(
    readout: Readout,
    factors: Array,
    curves: Array,
    starts: Array,
    table: Array | None,
    total: Array,
) -> None:
    """Add a derivative in a model's time coefficients to ``total``: blocks x size x times.

    That in its step l is the reading of ``factors[:, :, l] @ curves``, which counts only once the
    curves have passed their step ``starts[l]``. The curves are as `Readout.needed` keeps them.
    """
    carriers = readout.finish(curves)
    if readout.area:
        passed = readout.area_to_steps(curves)[:, starts + 1]
        factors = np.hstack([factors, -(factors * passed).sum(axis=1, keepdims=True)])
        carriers = np.vstack([carriers, np.ones(len(readout.times))])
    for steps in chunks(len(starts), 512):
        later = slice(np.searchsorted(readout.positions, starts[steps.start], side="right"), None)
        part = factors[..., steps].transpose(0, 2, 1) @ carriers[:, later]
        within = readout.positions[later]
        within = within[: np.searchsorted(within, starts[steps.stop - 1], side="right")]
        part[..., : len(within)] *= starts[steps, None] < within
        part = part.transpose(1, 0, 2)[:, :, None]
        if table is None:
            total[steps, :, later] += chain_to_time_coefficients(None, part)
        else:
            total[:, :, later] += chain_to_time_coefficients(table[steps], part)
