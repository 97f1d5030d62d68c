"""A fitted model applied to any rows: their linear predictors, hazards and risks.

The rows need not be those of the fit, so their prediction may depend on a coefficient that was
dropped as aliased. That is checked whenever rows are split by stratum.

See "G-computation" in docs/method.md.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, chunks, split_by
from .._data.follow_up.grid import TimeGrid
from .._fitting.fitted import FittedAnalysis
from .._formulas.model_spec import ModelSpec
from .._likelihood.layout import CoefficientLabels, ParameterLayout, Stratum, time_table_in_basis
from .._likelihood.links import LINKS, cause_shares
from .._likelihood.sample import Design
from .._messages.formatting import format_count, format_list
from ..exceptions import NotEstimableError
from .curves import RiskCurves
from .exact_curves import Readout
from .linear_predictors import LinearPredictors, StratumRows, covariate_predictor

# A row depends on an aliased coefficient if its predictors change by more than this along it.
_ALIASING_TOLERANCE = 1e-5
_ROWS_PER_CHUNK = 4096


@dataclass(frozen=True)
class HazardModel:
    """The coefficients of a pooled logistic model, with all that is needed to predict from them.

    It holds no rows of data, so it can be sent to workers.

    Attributes
    ----------
    layout : ParameterLayout
    theta : (coefficients,)
    grid : TimeGrid
    separated : bool
        The fit stopped while some coefficients were still on their way to infinity.
    """

    layout: ParameterLayout
    theta: Array
    grid: TimeGrid
    separated: bool = False

    def split_rows(self, design: Design, rows: Array, times: Array) -> list[StratumRows]:
        """Split some rows of a design by stratum, with their steps up to the last of the times."""
        return self._checked_split(design, rows, int(self.grid.n_completed(times[-1:])[0]))

    def readout(
        self,
        people: StratumRows,
        times: Array,
        cause: int | None,
        *,
        time_lost: bool = False,
        survival: bool = False,
    ) -> Readout:
        """Place ascending ``times`` among the steps of these people's stratum."""
        return Readout(
            times=times,
            steps_by_time=np.searchsorted(people.intervals, self.grid.n_completed(times)),
            step_times=self.grid.ends(people.intervals),
            cause=cause,
            time_lost=time_lost,
            survival=survival,
        )

    def risks(self, design: Design, times: Array, cause: int | None) -> Array:
        """Return each row's risk mu_i(t) at ascending times: (rows, times)."""
        result = np.empty((len(design.exog), len(times)))
        for people in self.split_rows(design, np.arange(len(result)), times):
            n_rows = len(people.rows)
            curves = RiskCurves(people, self.readout(people, times, cause), self.layout.engine)
            read = curves.reader(
                order=np.arange(n_rows),
                weight=np.ones(n_rows),
                scale=np.ones(len(times)),
                centre=np.zeros(len(times)),
            )
            for chunk in chunks(n_rows, _ROWS_PER_CHUNK):
                risks = read(np.arange(chunk.start, chunk.stop))
                # Interpolation may leave 0 to 1, or dip, in the thirteenth digit.
                result[people.rows[chunk]] = np.maximum.accumulate(np.clip(risks, 0, 1), axis=1)
        return result

    def hazards(self, design: Design, times: Array, cause: int | None) -> Array:
        """Return each row's hazard h_ik in the interval that holds each time: (rows, times)."""
        result = np.zeros((len(design.exog), len(times)))
        intervals = self._intervals_holding(times)
        n_intervals = min(intervals.max() + 1, self.grid.size)
        for people in self._checked_split(design, np.arange(len(result)), n_intervals):
            # The hazard is 0 in an interval that is not a step.
            is_step = np.isin(intervals, people.intervals)
            steps = np.searchsorted(people.intervals, intervals[is_step])
            eta = people.eta
            eta = replace(eta, step=eta.step[steps], certain=eta.certain[steps], time_table=None)
            for chunk in chunks(len(people.rows), _ROWS_PER_CHUNK):
                by_cause = _hazards_by_cause(eta.take(chunk))
                hazard = by_cause.sum(axis=0) if cause is None else by_cause[cause]
                result[np.ix_(people.rows[chunk], is_step)] = hazard
        return result

    def _intervals_holding(self, times: Array) -> Array:
        """Return the interval whose hazard applies at each time, or -1 if none does."""
        intervals = np.where(times > 0, self.grid.n_started(times) - 1, -1)
        if self.grid.width is None:
            # Without a width, the hazard sits on the event times themselves.
            intervals[self.grid.n_completed(times) <= intervals] = -1
        return intervals

    def _checked_split(self, design: Design, rows: Array, n_intervals: int) -> list[StratumRows]:
        parts = list(self._split(design, rows, n_intervals))
        n_rows_needing: Counter[tuple[int, int]] = Counter()
        for people in parts:
            for position, n_rows in _aliased_coefficients_needed(people):
                n_rows_needing[people.stratum.code, position] += n_rows
        if n_rows_needing:
            code, position = min(n_rows_needing)
            group, *_ = self.layout.strata[code]
            label = CoefficientLabels(*group.labels()[:, [position]])
            raise AliasedCoefficientNeeded(label, n_rows_needing[code, position])
        return parts

    def _split(self, design: Design, rows: Array, n_intervals: int) -> Iterator[StratumRows]:
        for code, positions in split_by(design.stratum[rows]):
            group, span, stratum = self.layout.strata[code]
            beta, gamma = group.split(self.theta[span])
            intervals, certain = self._steps(stratum, group.smooth, n_intervals)
            for members, modifiers, raw_table in design.split(rows[positions], len(intervals)):
                row = covariate_predictor(design.exog, members, group, beta)
                if design.offset is not None:
                    row += design.offset[members]
                time_table = time_table_in_basis(raw_table, stratum.basis)
                step = stratum.step_predictor(gamma, time_table)[: len(intervals)]
                eta = LinearPredictors(
                    link=LINKS[self.layout.link],
                    row=row,
                    modifiers=modifiers,
                    step=stratum.without_absent(step),
                    time_table=time_table,
                    certain=certain,
                )
                yield StratumRows(
                    rows=members,
                    eta=eta,
                    intervals=intervals,
                    exog=design.exog,
                    group=group,
                    span=span,
                    stratum=stratum,
                )

    def _steps(self, stratum: Stratum, smooth: bool, n_intervals: int) -> tuple[Array, Array]:
        """Return which of the first intervals are steps, and mark the steps that are certain."""
        if not smooth:
            n_steps = np.searchsorted(stratum.intervals, n_intervals)
            return stratum.intervals[:n_steps], stratum.certain[:n_steps]
        # A smooth model extrapolates past the stratum's own follow-up, if it has any steps at all.
        n_smooth_steps = min(n_intervals, self.grid.size) if len(stratum.intervals) else 0
        return np.arange(n_smooth_steps), np.zeros(n_smooth_steps, dtype=bool)


def hazard_models(fitted: FittedAnalysis) -> list[HazardModel]:
    """Return the fitted model, and after it any equally likely models of a separated fit."""
    separated = fitted.report.convergence in ("separated", "singular")
    thetas = [fitted.theta, *fitted.equally_likely_thetas]
    return [HazardModel(fitted.layout, theta, fitted.spec.grid, separated) for theta in thetas]


def _hazards_by_cause(eta: LinearPredictors) -> Array:
    """Return h_ikj: (causes, rows, steps)."""
    hazard = eta.link.hazard(eta.odds())
    if eta.n_causes == 1:
        hazard[..., eta.certain] = 1
    else:
        hazard[..., eta.certain] = cause_shares(eta.row, eta.step[eta.certain, :, 0])
    return hazard


# Aliased coefficients


class AliasedCoefficientNeeded(Exception):
    """The predictions of ``count`` rows depend on the aliased coefficient with this ``label``."""

    def __init__(self, label: CoefficientLabels, count: int) -> None:
        self.label = label
        self.count = count


@contextmanager
def naming_aliased_coefficients(spec: ModelSpec) -> Iterator[None]:
    """Turn `AliasedCoefficientNeeded` into an error for the user, which names the coefficient."""
    try:
        yield
    except AliasedCoefficientNeeded as error:
        raise NotEstimableError(
            f"The prediction for {format_count(error.count, 'person', 'people')} depends on "
            f"{format_list(spec.coefficient_names(error.label))}, which was dropped because "
            "the data cannot determine it. Merge levels or simplify the model, or keep to the "
            "people and times that the data cover with subset= and times=."
        ) from None


def _aliased_coefficients_needed(people: StratumRows) -> Iterator[tuple[int, int]]:
    """Yield the position in its group of each aliased coefficient that rows need, and how many do.

    Each has a null vector: a direction in which theta can move without changing any fitted hazard.
    A row needs the coefficient if its own hazards do change in that direction.
    """
    group = people.group
    for position, null_vector in group.null_vectors:
        direction = null_vector
        if position >= group.n_shared:
            # A time term's null vector covers one block, and matters only to a smooth time model.
            block = (position - group.n_shared) // group.local_shape[1]
            if not group.smooth or block != people.stratum.first_block:
                continue
            direction = np.zeros(group.size)
            _, gamma = group.split(direction)
            gamma[block] = null_vector
        n_rows = int(_changes_along(people, direction).sum())
        if n_rows:
            yield position, n_rows


def _changes_along(people: StratumRows, direction: Array) -> Array:
    """Mark the rows whose linear predictor, at any step, changes along a direction in theta."""
    eta = people.eta
    beta, gamma = people.group.split(direction)
    row_change = covariate_predictor(people.exog, people.rows, people.group, beta)
    step_change = people.stratum.step_predictor(gamma, eta.time_table)[: eta.n_steps]
    modifiers = np.ones((1, eta.n_rows)) if eta.modifiers is None else eta.modifiers.T
    changes = np.zeros(eta.n_rows, dtype=bool)
    for cause in range(people.group.n_causes):
        by_step = step_change[np.isfinite(eta.step[:, cause, 0]), cause]
        if not len(by_step):
            continue
        # A row's changes are [1, by_step] @ [row_change, modifiers]. The triangle of a QR
        # decomposition gives them the same length, with a few entries in place of one a step.
        triangle = np.linalg.qr(np.column_stack([np.ones(len(by_step)), by_step]), mode="r")
        change = triangle @ np.vstack([row_change[cause], modifiers])
        changes |= np.abs(change).max(axis=0) > _ALIASING_TOLERANCE
    return changes
