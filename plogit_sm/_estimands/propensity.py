"""Each person's fitted weights and propensity, and the overlap of propensities between arms."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.messages import text
from .._engine.arrays import Array
from .._fitting.analysis import Analysis
from .._output.balance import draw_overlap, overlap_edges
from .._output.canvas import panels
from .._output.look import plan_colors, plan_names
from .._partitions.remote import spread
from .._types import Colors, PlanLabels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fitted_weights(analysis: Analysis) -> pd.DataFrame:
    cohort, sample = analysis.cohort, analysis.sample
    followed = (sample.stop > sample.start).nonzero()[0]
    if analysis.protocol is None:
        first = cohort.people.at_baseline(np.arange(len(cohort.rows)))
        last, index = first.copy(), cohort.people.labels
        if cohort.people.codes is not None:
            ordered = followed[np.argsort(sample.stop[followed], kind="stable")]
            last[cohort.people.codes[ordered]] = ordered
    else:
        first = last = followed
        keys = {
            cohort.people.labels.name or "id": cohort.people.spread(cohort.people.labels.to_numpy())
        }
        keys |= {name: cohort.table.columns[name] for name in ("trial", "arm")}
        index = pd.MultiIndex.from_arrays(
            [own[followed] for own in keys.values()], names=list(keys)
        )
    columns: dict[str, Any] = {}
    total = cohort.weight[last] / cohort.counts[last]
    if cohort.matrix is not None:
        total = total * cohort.matrix[last, np.maximum(sample.stop[last] - 1, 0)]
    for model, weights in zip(analysis.weight_models, analysis.weights, strict=True):
        if model.treatment:
            own = model.propensities(weights)
            rows, suffix = own.first_rows(first), model.name.removeprefix("IPTW")
            chances = np.where(rows[:, None] < 0, np.nan, own.chances[rows])
            if len(model.arms) == 2:
                columns[f"propensity{suffix}"] = chances[:, 1]
            else:
                names = [f"propensity{suffix}[{text(arm)}]" for arm in model.arms]
                columns |= dict(zip(names, chances.T, strict=True))
        cells: Any = weights
        columns[model.name] = (
            cells.at_event(last) if weights.by_interval else cells.row_weight[last]
        )
        total = total * columns[model.name]
    return pd.DataFrame(columns | {"weight": total}, index)


def plot_overlap(
    analysis: Analysis, ax: "Axes | Sequence[Axes] | None", labels: PlanLabels, colors: Colors
) -> "Figure":
    name, levels, views = _overlap(analysis)
    names = plan_names(labels, [f"{name} = {level}" for level in levels], levels)
    chosen = plan_colors(colors, names, levels)
    figure, axes = panels(ax, len(views), sharey=False)
    for axis, (previous, level, edges, masses) in zip(axes, views, strict=True):
        titles = [*(f"After {name}" for name in names), "At entry"]
        title = "" if previous is None else titles[previous]
        arms = list(zip(names, masses, strict=True))
        draw_overlap(axis, arms, edges, (f"Probability of {names[level]}", title), chosen)
    return figure


@spread
def _overlap(analysis: Analysis) -> tuple[str, list[str], list[tuple[Any, int, Array, Array]]]:
    """Return the treatment, its levels, and a histogram for each previous level and each level."""
    pairs = [
        p for p in zip(analysis.weight_models, analysis.weights, strict=True) if p[0].treatment
    ]
    if not pairs:
        raise ValueError("The fit has no model for the treatment. Pass IPTW as weights=.")
    own, sample = pairs[0][0].propensities(pairs[0][1]), pairs[0][1].fits[0].likelihood.sample
    size, views = len(pairs[0][0].arms), []
    for previous in [None] if own.previous is None else across.union(own.previous).tolist():
        counted = ((sample.stop * sample.weight) > 0) & (own.previous == previous)
        every = own.chances[counted, int(size == 2) :].ravel()
        edges = overlap_edges(across.lowest(every), across.highest(every))
        arms = [counted & (own.taken == arm) for arm in range(size)]
        for level in range(size == 2, size):
            masses = [
                np.histogram(own.chances[a, level].clip(0, 1), edges, weights=sample.weight[a])[0]
                for a in arms
            ]
            views.append((previous, level, edges, across.total(np.array(masses))))
    return own.name, list(map(text, pairs[0][0].arms)), views
