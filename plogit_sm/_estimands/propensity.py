"""Each person's fitted weights and propensity, and the overlap of propensities between arms."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.messages import text
from .._engine.arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.prepared import Prepared
from .._output.balance import draw_overlap, overlap_edges
from .._output.canvas import panels
from .._output.look import plan_colors, plan_names
from .._sums import Range
from .._types import Colors, PlanLabels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fitted_weights(prepared: Prepared) -> pd.DataFrame:
    cohort, sample = prepared.cohort, prepared.sample
    followed = (sample.stop > sample.start).nonzero()[0]
    if not prepared.is_trial:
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
    for weight_rows, weights in zip(prepared.weight_rows, prepared.weights, strict=True):
        model = weight_rows.model
        if model.treatment:
            own = weight_rows.propensities(weights)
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


def _overlap(analysis: Analysis) -> tuple[str, list[str], list[tuple[Any, int, Array, Array]]]:
    """Return the treatment, its levels, and a histogram for each previous level and each level."""
    numbers = [at for at, model in enumerate(analysis.weight_models) if model.treatment]
    if not numbers:
        raise ValueError("The fit has no model for the treatment. Pass IPTW as weights=.")
    model = analysis.weight_models[numbers[0]]
    ranges = analysis.sum(_ranges_of_propensity, numbers[0])
    edges = {
        previous: overlap_edges(seen.lowest, seen.highest) for previous, seen in ranges.items()
    }
    masses = analysis.sum(_histograms, numbers[0], edges)
    views = [
        (previous, level, edges[previous], masses[previous, level])
        for previous, level in sorted(masses, key=lambda key: (key[0] or 0, key[1]))
    ]
    name = model.treatment[1] if model.by_interval else model.specs[0].status
    return name, list(map(text, model.arms)), views


def _propensities(prepared: Prepared, number: int) -> Iterator[tuple[Any, Array, Array, Array]]:
    """Yield each previous level, with its rows' probabilities, levels taken and weights."""
    weights = prepared.weights[number]
    found = prepared.weight_rows[number].propensities(weights)
    sample = weights.fits[0].sample
    for previous in [None] if found.previous is None else np.unique(found.previous).tolist():
        rows = ((sample.stop * sample.weight) > 0) & (found.previous == previous)
        yield previous, found.chances[rows], found.taken[rows], sample.weight[rows]


def _shown_levels(n_levels: int) -> range:
    """With two levels, one probability says it all."""
    return range(n_levels == 2, n_levels)


def _ranges_of_propensity(prepared: Prepared, number: int) -> dict[Any, Range]:
    return {
        previous: Range.of(probabilities[:, _shown_levels(probabilities.shape[1])].ravel())
        for previous, probabilities, *_ in _propensities(prepared, number)
    }


def _histograms(
    prepared: Prepared, number: int, edges: dict[Any, Array]
) -> dict[tuple[Any, int], Array]:
    masses = {}
    for previous, probabilities, taken, weight in _propensities(prepared, number):
        n_levels = probabilities.shape[1]
        for level in _shown_levels(n_levels):
            shown = probabilities[:, level].clip(0, 1)
            masses[previous, level] = np.array(
                [
                    np.histogram(
                        shown[taken == arm], edges[previous], weights=weight[taken == arm]
                    )[0]
                    for arm in range(n_levels)
                ]
            )
    return masses
