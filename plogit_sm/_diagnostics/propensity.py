"""Each person's fitted weights and propensity, and the overlap of propensities between arms."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.formatting import format_value
from .._sums import Range

if TYPE_CHECKING:
    pass
_BINS = 40


def overlap_edges(lowest: float, highest: float) -> Array:
    """Return bins that hold these propensities. Rare choices would fill one end of a whole axis."""
    low = 0 if lowest < 0.6 else 1 - 1.05 * (1 - lowest)
    return np.linspace(low, 1 if highest > 0.4 else 1.05 * highest, _BINS + 1)


def fitted_weights(prepared: AnalysisRows) -> pd.DataFrame:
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
            cohort.people.labels.name or "id": cohort.people.broadcast_to_rows(
                cohort.people.labels.to_numpy()
            )
        }
        keys |= {name: cohort.table.columns[name] for name in ("trial", "arm")}
        index = pd.MultiIndex.from_arrays(
            [own[followed] for own in keys.values()], names=list(keys)
        )
    columns: dict[str, Any] = {}
    total = cohort.weight[last] / cohort.counts[last]
    if cohort.interval_weights is not None:
        total = total * cohort.interval_weights[last, np.maximum(sample.stop[last] - 1, 0)]
    for weight_rows, weights in zip(prepared.weight_rows, prepared.weights, strict=True):
        model = weight_rows.model
        if model.treatment:
            own = weight_rows.propensities(weights)
            rows, suffix = own.baseline_rows(first), model.name.removeprefix("IPTW")
            chances = np.where(rows[:, None] < 0, np.nan, own.probabilities[rows])
            if len(model.arms) == 2:
                columns[f"propensity{suffix}"] = chances[:, 1]
            else:
                names = [f"propensity{suffix}[{format_value(arm)}]" for arm in model.arms]
                columns |= dict(zip(names, chances.T, strict=True))
        cells: Any = weights
        columns[model.name] = (
            cells.at_event(last) if weights.by_interval else cells.row_weight[last]
        )
        total = total * columns[model.name]
    return pd.DataFrame(columns | {"weight": total}, index)


def overlap_histograms(
    analysis: Analysis,
) -> tuple[str, list[str], list[tuple[Any, int, Array, Array]]]:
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
    return name, list(map(format_value, model.arms)), views


def _propensities(prepared: AnalysisRows, number: int) -> Iterator[tuple[Any, Array, Array, Array]]:
    """Yield each previous level, with its rows' probabilities, levels taken and weights."""
    weights = prepared.weights[number]
    found = prepared.weight_rows[number].propensities(weights)
    sample = weights.fits[0].sample
    for previous in [None] if found.previous is None else np.unique(found.previous).tolist():
        rows = ((sample.stop * sample.weight) > 0) & (found.previous == previous)
        yield previous, found.probabilities[rows], found.taken[rows], sample.weight[rows]


def _shown_levels(n_levels: int) -> range:
    """With two levels, one probability says it all."""
    return range(n_levels == 2, n_levels)


def _ranges_of_propensity(prepared: AnalysisRows, number: int) -> dict[Any, Range]:
    return {
        previous: Range.of(probabilities[:, _shown_levels(probabilities.shape[1])].ravel())
        for previous, probabilities, *_ in _propensities(prepared, number)
    }


def _histograms(
    prepared: AnalysisRows, number: int, edges: dict[Any, Array]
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
