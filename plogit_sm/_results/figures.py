"""The plots of the results object; `_plotting` does the drawing."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._design.columns import comparable
from .._design.messages import text
from .._design.targets import Plan, describe_plan, level_plans, planned_columns
from .._engine.arrays import Array
from .._inference.observed import numbers_at_risk
from .._plotting import Trace, checks, curves, panels, plan_names
from .diagnostics import Diagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Figures(Diagnostics):
    def plot_risk(
        self,
        plans: str | Plan | Sequence[Plan] = None,
        ax: Any = None,
        *,
        times: Any = None,
        subset: Any = None,
        data: Any = None,
        cause: Any = None,
        alpha: float = 0.05,
        band: bool = True,
        at_risk: bool = True,
        labels: Mapping[Any, str] | Sequence[str] | None = None,
    ) -> "Figure":
        """Plot risk curves with their bands, and the numbers at risk beneath.

        Parameters
        ----------
        plans : str, dict or list of dict, optional
            A column, for a curve at each of its levels; or one or more plans. By default,
            the natural course.
        ax : Axes or list of Axes, optional
            Where to draw; one for each cause.
        times, subset, data
            As in `risk`.
        cause : object or list, optional
            For `PooledMNLogit`, the causes to draw side by side. By default, all of them.
        alpha : float
            One minus the confidence level.
        band : bool
            Shade each curve's sup-t band, or if False its pointwise intervals.
        at_risk : bool
            Show the unadjusted numbers at risk among those whose data follow each plan.
        labels : dict or list, optional
            A name for each level of a column, as a dict; or for each plan, as a list.

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = res.plot_risk("thiotepa", labels={0: "Placebo", 1: "Thiotepa"})
        """
        study = self.model._data("A curve").study
        chosen: list[Any]
        if isinstance(plans, str):
            chosen = level_plans(study, plans)
        else:
            chosen = [plans] if plans is None or isinstance(plans, Mapping) else list(plans)
        if not chosen:
            raise ValueError("Give at least one plan.")
        levels = [text(plan[plans]) for plan in chosen] if isinstance(plans, str) else None
        names = plan_names(labels, list(map(describe_plan, chosen)), levels)
        causes = list(cause) if isinstance(cause, list | tuple) else [cause]
        if cause is None and study.spec.causes is not None:
            causes = study.spec.causes
        estimated = [
            [self.risk(plan, times=times, subset=subset, data=data, cause=c) for plan in chosen]
            for c in causes
        ]
        counts = (
            self._at_risk(chosen, names, None if data is not None else subset) if at_risk else None
        )
        figure, axes = panels(ax, len(causes))
        for axis, own, label in zip(axes, estimated, causes, strict=True):
            traces = [
                curve._trace(name, alpha, band) for curve, name in zip(own, names, strict=True)
            ]
            title = None if label is None else f"{study.spec.status} = {text(label)}"
            quantity = "Risk" if label is None else "Cumulative incidence"
            curves.draw_risks(axis, traces, (study.spec.follow_up, quantity, title), counts)
        return figure

    def _at_risk(
        self, plans: Sequence[Plan], names: list[str], subset: Any
    ) -> Callable[[Array], list[tuple[str, Array]]]:
        study = self.model._data("A curve").study
        cohort, population = study.cohort, self._population([], subset, None)
        people = cohort.people.spread(np.arange(len(cohort.people)))
        position = np.full(len(cohort.people), -1)
        position[people[population.rows]] = np.arange(len(population.weight))
        position = position[people]
        masks = []
        for plan in plans:
            follows = position >= 0
            for name, planned in planned_columns(study.spec, population, plan).items():
                follows &= comparable(cohort.table.columns[name]) == comparable(planned)[position]
            masks.append(follows)
        if not all(mask.any() for mask in masks):
            names, masks = ["everyone"], [position >= 0]
        return lambda times: [
            (name, numbers_at_risk(cohort.follow_up, study.spec.grid, cohort.counts * mask, times))
            for name, mask in zip(names, masks, strict=True)
        ]

    def plot_kaplan_meier(
        self, ax: Any = None, *, by: str | None = None, cause: Any = None
    ) -> "Figure":
        """Plot the natural course over one minus Kaplan-Meier; see `compare_kaplan_meier`.

        Examples
        --------
        >>> figure = res.plot_kaplan_meier()
        """
        pairs = [
            (Trace(c.label, c.times, c.fitted), Trace(c.label, c.times, c.observed))
            for c in self._comparisons(by, lambda steps: steps, cause)
        ]
        figure, (axis,) = panels(ax, 1)
        observed = "Kaplan-Meier" if cause is None else "Aalen-Johansen"
        observed += ", weighted" * bool(self._report.weights)
        checks.draw_against_observed(axis, pairs, self.model._spec.follow_up, observed)
        return figure

    def plot_hazard(
        self, ax: Any = None, *, by: str | None = None, bins: int = 15, cause: Any = None
    ) -> "Figure":
        """Plot the fitted hazard, with the observed one in `bins` spans; see `fitted_hazard`.

        A smooth time model is drawn finely, and a disjoint one in the same spans.

        Examples
        --------
        >>> figure = res.plot_hazard(bins=6)
        """
        spec = self.model._spec
        coarse = self.fitted_hazard(by, bins=bins, cause=cause)
        fine = coarse if spec.time.disjoint else self.fitted_hazard(by, bins=400, cause=cause)
        pairs = [
            tuple(
                Trace(label, table.loc[label].index.to_numpy(), table.loc[label, column].to_numpy())
                for table, column in ((fine, "fitted"), (coarse, "observed"))
            )
            for label in coarse.index.unique("group")
        ]
        figure, (axis,) = panels(ax, 1)
        unit = "unit of time" if spec.grid.width is None else "interval"
        checks.draw_hazards(axis, pairs, spec.follow_up, f"Hazard per {unit}")
        return figure
