"""A fitted model applied to any rows: their hazards, their curves, and whether it can be."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, chunks, split_by
from .._data.follow_up.grid import TimeGrid
from .._fitting.fitted import FittedAnalysis
from .._formulas.model_spec import ModelSpec
from .._likelihood.layout import (
    CoefficientGroup,
    CoefficientLabels,
    ParameterLayout,
    Stratum,
    time_table_in_basis,
)
from .._likelihood.links import LINKS, cause_shares, cell_odds
from .._likelihood.sample import Design
from .._messages.formatting import format_count, format_list
from ..exceptions import NotEstimableError
from .curves import CentredCovariates, RiskCurves
from .exact_curves import Course, Readout

_ESTIMABLE = 1e-5


class AliasedCoefficientNeeded(Exception):
    """Some rows need the aliased coefficient with this label."""

    def __init__(self, label: CoefficientLabels, count: int) -> None:
        self.label, self.count = label, count


@contextmanager
def explaining(spec: ModelSpec) -> Iterator[None]:
    """Turn `AliasedCoefficientNeeded` into an error that names the coefficient."""
    try:
        yield
    except AliasedCoefficientNeeded as error:
        raise NotEstimableError(
            f"The prediction for {format_count(error.count, 'person', 'people')} depends on "
            f"{format_list(spec.names(error.label))}, which was dropped because the data cannot "
            "determine it. Merge levels or simplify the model, or keep to the people and times "
            "that the data cover with subset= and times=."
        ) from None


@dataclass
class StratumRows:
    """Rows that share step predictors."""

    group: CoefficientGroup
    span: slice
    stratum: Stratum
    rows: Array
    columns: CentredCovariates
    row: Array
    modifiers: Array | None
    table: Array | None
    step: Array
    intervals: Array
    certain: Array

    def take(self, members: Array) -> "StratumRows":
        rows, modifiers = (
            self.rows[members],
            None if self.modifiers is None else self.modifiers[members],
        )
        columns = replace(self.columns, rows=rows)
        return replace(
            self, rows=rows, columns=columns, row=self.row[:, members], modifiers=modifiers
        )


@dataclass(frozen=True)
class HazardModel:
    """Coefficients, with all that is needed to use them."""

    layout: ParameterLayout
    theta: Array
    grid: TimeGrid
    separated: bool = False

    def targets(self, design: Design, rows: Array, horizon: int) -> list[StratumRows]:
        """Split rows into targets, with steps for the first ``horizon`` intervals."""
        targets, lost = list(self._split(design, rows, horizon)), Counter[tuple[int, int]]()
        for target in targets:
            lost.update(dict(_undetermined(target)))
        if lost:
            code, position = min(lost)
            labels = self.layout.strata[code][0].labels()
            raise AliasedCoefficientNeeded(
                CoefficientLabels(*labels[:, [position]]), lost[code, position]
            )
        return targets

    def _split(self, design: Design, rows: Array, horizon: int) -> Iterator[StratumRows]:
        for code, positions in split_by(design.stratum[rows]):
            group, span, stratum = self.layout.strata[code]
            shared, local = group.split(self.theta[span])
            if group.smooth:
                intervals = np.arange(min(horizon, self.grid.size) if len(stratum.intervals) else 0)
                certain = np.zeros(len(intervals), dtype=bool)
            else:
                intervals = stratum.intervals[: np.searchsorted(stratum.intervals, horizon)]
                certain = stratum.certain[: len(intervals)]
            for members, modifiers, raw in design.split(rows[positions], len(intervals)):
                columns = CentredCovariates(design.exog, members, group.centre)
                offset = None if design.offset is None else design.offset[members]
                row = columns.predictor(shared @ group.basis[:, 1:].T)
                table = time_table_in_basis(raw, stratum.basis)
                step = stratum.step_predictor(local, table)[: len(intervals)]
                yield StratumRows(
                    group, span, stratum, members, columns, row if offset is None else row + offset,
                    modifiers, table, stratum.without_absent(step), intervals, certain,
                )  # fmt: skip

    def course(
        self,
        target: StratumRows,
        times: Array,
        cause: int | None,
        area: bool,
        complement: bool = False,
    ) -> Course:
        positions = np.searchsorted(target.intervals, self.grid.n_completed(times))
        readout = Readout(
            times, positions, self.grid.ends(target.intervals), cause, area, complement
        )
        return Course(LINKS[self.layout.link], target.step, target.certain, target.table, readout)

    def curves(
        self, target: StratumRows, times: Array, cause: int | None, area: bool, complement: bool
    ) -> RiskCurves:
        course = self.course(target, times, cause, area, complement)
        return RiskCurves(course, target.row, target.modifiers, self.layout.engine)

    def risks(self, design: Design, times: Array, cause: int | None, complement: bool) -> Array:
        """Return rows x times of risk, or of survival if ``complement``."""
        result = np.empty((len(design.exog), len(times)))
        ones, zeros = np.ones(len(times)), np.zeros(len(times))
        horizon = int(self.grid.n_completed(times[-1:])[0])
        for target in self.targets(design, np.arange(len(result)), horizon):
            curves = self.curves(target, times, cause, False, False)
            read = curves.reader(
                np.arange(len(target.rows)), np.ones(len(target.rows)), ones, zeros
            )
            for part in chunks(len(target.rows), 4096):
                values = read(np.arange(part.start, part.stop))
                # Interpolation may stray past these bounds in the thirteenth digit.
                result[target.rows[part]] = np.maximum.accumulate(np.clip(values, 0, 1), axis=1)
        return np.subtract(1, result, out=result) if complement else result

    def hazards(self, design: Design, times: Array, cause: int | None) -> Array:
        """Return rows x times of the hazard in the interval that holds each time."""
        result = np.zeros((len(design.exog), len(times)))
        wanted = np.where(times > 0, self.grid.n_started(times) - 1, -1)
        if self.grid.width is None:
            # Without a width, the hazard sits on the event times themselves.
            wanted[self.grid.n_completed(times) <= wanted] = -1
        for target in self.targets(
            design, np.arange(len(result)), min(wanted.max() + 1, self.grid.size)
        ):
            found = np.isin(wanted, target.intervals)
            steps = np.searchsorted(target.intervals, wanted[found])
            step, certain = target.step[steps], target.certain[steps]
            for part in chunks(len(target.rows), 4096):
                row = target.row[:, part]
                modifiers = None if target.modifiers is None else target.modifiers[part]
                hazard = LINKS[self.layout.link].hazard(cell_odds(row, modifiers, step)[0])
                hazard[..., certain] = cause_shares(row, step[certain, :, 0]) if len(row) > 1 else 1
                own = hazard.sum(axis=0) if cause is None else hazard[cause]
                result[np.ix_(target.rows[part], found)] = own
        return result


def hazard_models(fitted: FittedAnalysis) -> list[HazardModel]:
    """Return the fit's own predictor, then those of a separated fit's other maxima."""
    separated = fitted.report.convergence in ("separated", "singular")
    thetas = fitted.theta, *fitted.other_maxima
    return [HazardModel(fitted.layout, theta, fitted.spec.grid, separated) for theta in thetas]


def _undetermined(target: StratumRows) -> Iterator[tuple[tuple[int, int], int]]:
    """Count the rows whose predictors would change along each direction that the fit cannot see."""
    group, stratum = target.group, target.stratum
    for position, vector in group.null_vectors:
        null = vector
        if position >= group.n_shared:
            block = (position - group.n_shared) // group.local_shape[1]
            if not group.smooth or block != stratum.first_block:
                continue
            null = np.zeros(group.size)
            group.split(null)[1][block] = vector
        shared, local = group.split(null)
        row = target.columns.predictor(shared @ group.basis[:, 1:].T)
        step = stratum.step_predictor(local, target.table)[: len(target.step)]
        tracks = np.ones((1, len(target.rows))) if target.modifiers is None else target.modifiers.T
        moved = np.zeros(len(target.rows), dtype=bool)
        for cause in range(group.n_causes):
            levels = step[np.isfinite(target.step[:, cause, 0]), cause]
            if len(levels):
                factor = np.linalg.qr(np.column_stack([np.ones(len(levels)), levels]), mode="r")
                moved |= np.abs(factor @ np.vstack([row[cause], tracks])).max(axis=0) > _ESTIMABLE
        if moved.any():
            yield (stratum.code, position), int(moved.sum())
