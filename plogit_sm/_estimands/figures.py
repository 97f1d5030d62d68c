"""Works out what the results' plots show; `_output` draws it."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._data.columns import comparable
from .._engine.arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.fitted import Fitted
from .._output.canvas import Trace, panels
from .._output.model_checks import draw_against_observed, draw_hazards
from .._types import Plan, Subset
from .diagnostics import comparisons, fitted_hazard
from .observed import numbers_at_risk
from .plans import planned_columns
from .population import read_population

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def followers_at_risk(
    analysis: Analysis, plans: Sequence[Plan], names: list[str], subset: Subset
) -> Callable[[Array], list[tuple[str, Array]]]:
    """Return a function that counts, at any times, those whose data follow each plan."""
    cohort, population = analysis.cohort, read_population(analysis, [], subset, None)
    position = np.full(len(cohort.rows), -1)
    position[population.rows] = np.arange(len(population.weight))
    position = position[cohort.lead_rows()]
    masks = []
    for plan in plans:
        follows = position >= 0
        for name, planned in planned_columns(analysis.spec, population, plan).items():
            follows &= comparable(cohort.table.columns[name]) == comparable(planned)[position]
        masks.append(follows)
    if not all(mask.any() for mask in masks):
        names, masks = ["everyone"], [position >= 0]
    return lambda times: [
        (name, numbers_at_risk(cohort.follow_up, analysis.spec.grid, cohort.counts * mask, times))
        for name, mask in zip(names, masks, strict=True)
    ]


def plot_kaplan_meier(
    fitted: Fitted, ax: "Axes | None", by: str | None, cause: Hashable
) -> "Figure":
    pairs = [
        (Trace(c.label, c.times, c.fitted), Trace(c.label, c.times, c.observed))
        for c in comparisons(fitted, by, lambda steps: steps, cause)
    ]
    figure, (axis,) = panels(ax, 1)
    observed = "Kaplan-Meier" if cause is None else "Aalen-Johansen"
    observed += ", weighted" * bool(fitted.report.weights)
    draw_against_observed(axis, pairs, fitted.spec.follow_up, observed)
    return figure


def plot_hazard(
    fitted: Fitted, ax: "Axes | None", by: str | None, bins: int, cause: Hashable
) -> "Figure":
    spec = fitted.spec
    coarse = fitted_hazard(fitted, by, bins=bins, cause=cause)
    fine = coarse if spec.time.disjoint else fitted_hazard(fitted, by, bins=400, cause=cause)
    pairs = [
        tuple(
            Trace(label, table.loc[label].index.to_numpy(), table.loc[label, column].to_numpy())
            for table, column in ((fine, "fitted"), (coarse, "observed"))
        )
        for label in coarse.index.unique("group")
    ]
    figure, (axis,) = panels(ax, 1)
    unit = "unit of time" if spec.grid.width is None else "interval"
    draw_hazards(axis, pairs, spec.follow_up, f"Hazard per {unit}")
    return figure
