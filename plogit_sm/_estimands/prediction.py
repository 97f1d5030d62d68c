"""A fitted model applied to any rows: their hazards, their curves, and whether it can be."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import is_dask
from .._data.grid import Grid
from .._data.messages import check_option, counted, listing, warn
from .._data.source import Source
from .._engine.arrays import Array, chunks, split_by
from .._engine.assembly import in_basis
from .._engine.averaging import Centred, Curves
from .._engine.layout import Group, Labels, Layout, Stratum
from .._engine.links import LINKS, cell_odds
from .._engine.sample import Design
from .._engine.trajectories import Course, Readout, cause_shares
from .._fitting.analysis import Analysis, Remains
from .._fitting.fitted import Fitted, check_cells
from .._inference.separation import DISAGREEMENT
from .._partitions.output import map_frame
from .._progress import working
from .._terms.specification import Specification
from .._types import Data, Prediction, Times
from ..exceptions import ExtrapolationWarning, NotEstimableError
from .plans import check_plan
from .population import conformed_table, read_new_data
from .times import involved, read_times, step_times, thinned

_ESTIMABLE = 1e-5


class Undetermined(Exception):
    """Some rows need the aliased coefficient with this label."""

    def __init__(self, label: Labels, count: int) -> None:
        self.label, self.count = label, count


@contextmanager
def explaining(spec: Specification) -> Iterator[None]:
    """Turn `Undetermined` into an error that names the coefficient."""
    try:
        yield
    except Undetermined as error:
        raise NotEstimableError(
            f"The prediction for {counted(error.count, 'person', 'people')} depends on "
            f"{listing(spec.names(error.label))}, which was dropped because the data cannot "
            "determine it. Merge levels or simplify the model, or keep to the people and times "
            "that the data cover with subset= and times=."
        ) from None


@dataclass
class Target:
    """Rows that share step predictors."""

    group: Group
    span: slice
    stratum: Stratum
    rows: Array
    columns: Centred
    row: Array
    modifiers: Array | None
    table: Array | None
    step: Array
    intervals: Array
    certain: Array

    def take(self, members: Array) -> "Target":
        rows, modifiers = (
            self.rows[members],
            None if self.modifiers is None else self.modifiers[members],
        )
        columns = replace(self.columns, rows=rows)
        return replace(
            self, rows=rows, columns=columns, row=self.row[:, members], modifiers=modifiers
        )


@dataclass(frozen=True)
class Predictor:
    """Coefficients, with all that is needed to use them."""

    layout: Layout
    theta: Array
    grid: Grid
    separated: bool = False

    def targets(self, design: Design, rows: Array, horizon: int) -> list[Target]:
        """Split rows into targets, with steps for the first ``horizon`` intervals."""
        targets, lost = list(self._split(design, rows, horizon)), Counter[tuple[int, int]]()
        for target in targets:
            lost.update(dict(_undetermined(target)))
        if lost:
            code, position = min(lost)
            labels = self.layout.strata[code][0].labels()
            raise Undetermined(Labels(*labels[:, [position]]), lost[code, position])
        return targets

    def _split(self, design: Design, rows: Array, horizon: int) -> Iterator[Target]:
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
                columns = Centred(design.exog, members, group.centre)
                offset = None if design.offset is None else design.offset[members]
                row = columns.predictor(shared @ group.basis[:, 1:].T)
                table = in_basis(raw, stratum.basis)
                step = stratum.step_predictor(local, table)[: len(intervals)]
                yield Target(
                    group, span, stratum, members, columns, row if offset is None else row + offset,
                    modifiers, table, stratum.without_absent(step), intervals, certain,
                )  # fmt: skip

    def course(
        self, target: Target, times: Array, cause: int | None, area: bool, complement: bool = False
    ) -> Course:
        positions = np.searchsorted(target.intervals, self.grid.completed(times))
        readout = Readout(
            times, positions, self.grid.ends(target.intervals), cause, area, complement
        )
        return Course(LINKS[self.layout.link], target.step, target.certain, target.table, readout)

    def curves(
        self, target: Target, times: Array, cause: int | None, area: bool, complement: bool
    ) -> Curves:
        course = self.course(target, times, cause, area, complement)
        return Curves(course, target.row, target.modifiers, self.layout.engine)

    def risks(self, design: Design, times: Array, cause: int | None, complement: bool) -> Array:
        """Return rows x times of risk, or of survival if ``complement``."""
        result = np.empty((len(design.exog), len(times)))
        ones, zeros = np.ones(len(times)), np.zeros(len(times))
        horizon = int(self.grid.completed(times[-1:])[0])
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
        wanted = np.where(times > 0, self.grid.started(times) - 1, -1)
        if self.grid.width is None:
            # Without a width, the hazard sits on the event times themselves.
            wanted[self.grid.completed(times) <= wanted] = -1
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


def predictors(fitted: Fitted) -> list[Predictor]:
    """Return the fit's own predictor, then those of a separated fit's other maxima."""
    separated = fitted.report.outcome in ("separated", "singular")
    thetas = fitted.theta, *fitted.equally_good
    return [Predictor(fitted.layout, theta, fitted.spec.grid, separated) for theta in thetas]


@working("Predicting")
def predict(
    analysis: Analysis | Remains,
    thetas: list[Array],
    *,
    data: Data | None,
    exog: Data | None,
    times: Times,
    which: Prediction,
    cause: Hashable,
) -> pd.DataFrame:
    """Predict at the first of ``thetas``, with NaN wherever the others disagree."""
    if data is not None and exog is not None:
        raise TypeError("data and exog are the same argument. Give one of them.")
    check_option("which", which, ("risk", "survival", "hazard"))
    spec, layout = analysis.spec, analysis.layout
    number = spec.cause_number(cause, which)
    data = exog if data is None else data
    rows = None if is_dask(data) else prediction_rows(analysis, data)
    every = [stratum for *_, stratum in layout.strata.values() if stratum.end]
    strata = every if rows is None else involved(layout, rows[0])
    times = thinned(step_times(spec, strata)) if times is None else read_times(spec, strata, times)
    answer = partial(_predictions, Remains(spec, layout, [], None), thetas, times, which, number)
    if rows is not None:
        return answer(*rows)
    frame: Any = data
    read_new_data(spec, frame._meta_nonempty, set())
    blank = pd.DataFrame(0.0, frame._meta.index, pd.Index(times, name="time"))
    return map_frame(frame, partial(_of_some_rows, spec, answer, blank.columns), blank)


def _of_some_rows(
    spec: Specification, answer: Callable[..., pd.DataFrame], columns: pd.Index, frame: pd.DataFrame
) -> pd.DataFrame:
    """Predict for rows of which none need be complete."""
    if len(frame):
        source = read_new_data(spec, frame, set())
        source.keep(~source.incomplete()[0])
        if len(source.rows):
            return answer(*_coded_rows(spec, source))
    return pd.DataFrame(np.nan, frame.index, columns)


def _predictions(
    model: Remains,
    thetas: list[Array],
    times: Array,
    which: Prediction,
    number: int | None,
    design: Design,
    index: pd.Index,
    complete: Array,
) -> pd.DataFrame:
    spec, layout = model.spec, model.layout
    check_cells("predict", len(index), len(times), "Ask for fewer times=, or predict in parts.")
    ascending, position = np.unique(times, return_inverse=True)

    def predicted(theta: Array) -> Array:
        predictor = Predictor(layout, theta, spec.grid)
        with explaining(spec):
            if which == "hazard":
                return predictor.hazards(design, ascending, number)
            return predictor.risks(design, ascending, number, which == "survival")

    values = predicted(thetas[0])
    for theta in thetas[1:]:
        values[np.abs(predicted(theta) - values) > DISAGREEMENT] = np.nan
    if len(thetas) > 1 and np.isnan(values).any():
        warn("Separation leaves some predictions undetermined (NaN).", ExtrapolationWarning)
    if not np.array_equal(ascending, times):
        values = values[:, position]
    if len(complete) < len(index):
        values, known = np.full((len(index), len(times)), np.nan), values
        values[complete] = known
    return pd.DataFrame(values, index, pd.Index(times, name="time"), copy=False)


def _undetermined(target: Target) -> Iterator[tuple[tuple[int, int], int]]:
    """Count the rows whose predictors would change along each direction that the fit cannot see."""
    group, stratum = target.group, target.stratum
    for position, vector in group.nulls:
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


def prediction_rows(
    analysis: Analysis | Remains, data: Data | None
) -> tuple[Design, pd.Index, Array]:
    """Code the fitted people or new rows; return their labels, and the positions coded."""
    spec = analysis.spec
    if data is None:
        whole = analysis.in_memory(
            "predict() without data=",
            "Pass the Dask data frame as data=, and the predictions stay partitioned.",
        )
        if whole.is_trial:
            raise ValueError("For a trial, give predict() the data, with a column for the arm.")
        check_plan(spec, None)
        people, design = whole.cohort.people, whole.design
        design = design if people.baseline is None else design.take(people.baseline)
        return design, people.labels, np.arange(len(people))
    source = read_new_data(spec, data, set())
    source.drop_incomplete("drop")
    return _coded_rows(spec, source)


def _coded_rows(spec: Specification, source: Source) -> tuple[Design, pd.Index, Array]:
    return spec.design(conformed_table(spec, source), None, set()), source.index, source.rows
