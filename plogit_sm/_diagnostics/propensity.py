"""Each person's fitted propensity and weights, and the overlap of propensities between arms.

The propensity is the fitted probability of a level of the treatment. `fitted_weights` lists it
person by person, and `propensity_overlap` sums it into the histograms that ``plot_overlap`` draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from .._arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._likelihood.sample import CellWeights
from .._messages.formatting import format_value
from .._sums import Range
from .._weights.fitted import Weights
from .._weights.models import WeightRows

_N_BINS = 40
# A histogram leaves out an end of the scale from 0 to 1 if no propensity is within this distance of
# it. It then runs past the last propensity by the factor `_MARGIN`.
_EMPTY_END = 0.6
_MARGIN = 1.05

# Person by person.


@dataclass(frozen=True)
class _RowSpans:
    """The people, or a trial's clones, whose weights are listed.

    Attributes
    ----------
    index : Index
        Their labels.
    first_rows, last_rows : (people,) int
        The rows in which each one's follow-up begins and ends.
    """

    index: pd.Index
    first_rows: Array
    last_rows: Array


def fitted_weights(rows: AnalysisRows) -> pd.DataFrame:
    """List each person's propensities at baseline, and their weights in their last interval."""
    spans = _clone_spans(rows) if rows.is_trial else _person_spans(rows)
    last_rows = spans.last_rows
    columns: dict[str, Array] = {}
    product = _known_weights(rows, last_rows)
    n_treatments = 0
    for weight_rows, weights in zip(rows.weight_rows, rows.weights, strict=True):
        model = weight_rows.model
        if model.treatment:
            # These are numbered as the models are: "propensity 2" goes with "IPTW 2".
            n_treatments += 1
            name = "propensity" if n_treatments == 1 else f"propensity {n_treatments}"
            columns |= _propensity_columns(name, weight_rows, weights, spans.first_rows)
        if weights.by_interval:
            columns[model.name] = cast(CellWeights, weights).at_event(last_rows)
        else:
            columns[model.name] = np.asarray(weights.row_weight)[last_rows]
        product = product * columns[model.name]
    return pd.DataFrame(columns | {"weight": product}, index=spans.index)


def _person_spans(rows: AnalysisRows) -> _RowSpans:
    people = rows.cohort.people
    first_rows = people.at_baseline(np.arange(len(rows.cohort.rows)))
    last_rows = first_rows.copy()
    if people.codes is not None:
        # When a person is assigned several rows, NumPy keeps the last: the one that ends latest.
        followed = _followed_rows(rows)
        by_end = followed[np.argsort(rows.sample.stop[followed], kind="stable")]
        last_rows[people.codes[by_end]] = by_end
    return _RowSpans(people.labels, first_rows, last_rows)


def _clone_spans(clones: AnalysisRows) -> _RowSpans:
    people = clones.cohort.people
    columns = clones.cohort.table.columns
    keys = {
        people.labels.name or "id": people.broadcast_to_rows(people.labels.to_numpy()),
        "trial": columns["trial"],
        "arm": columns["arm"],
    }
    followed = _followed_rows(clones)
    index = pd.MultiIndex.from_arrays([key[followed] for key in keys.values()], names=list(keys))
    return _RowSpans(index, first_rows=followed, last_rows=followed)


def _followed_rows(rows: AnalysisRows) -> Array:
    return (rows.sample.stop > rows.sample.start).nonzero()[0]


def _known_weights(rows: AnalysisRows, positions: Array) -> Array:
    """Return the weights that the user gave, less frequencies, in these rows' last intervals."""
    cohort = rows.cohort
    weight = cohort.weight[positions] / cohort.counts[positions]
    if cohort.interval_weights is None:
        return weight
    last_interval = np.maximum(rows.sample.stop[positions] - 1, 0)
    return weight * cohort.interval_weights[positions, last_interval]


def _propensity_columns(
    name: str, weight_rows: WeightRows, weights: Weights, first_rows: Array
) -> dict[str, Array]:
    """Give the probability of each level of the treatment; of two levels, only the higher."""
    propensities = weight_rows.propensities(weights)
    model_rows = propensities.baseline_rows(first_rows)
    is_modelled = model_rows >= 0
    probabilities = np.where(is_modelled[:, None], propensities.probabilities[model_rows], np.nan)
    levels = weight_rows.model.arms
    if len(levels) == 2:
        return {name: probabilities[:, 1]}
    return {
        f"{name}[{format_value(level)}]": probabilities[:, position]
        for position, level in enumerate(levels)
    }


# Overlap between arms.


@dataclass(frozen=True)
class PropensityHistogram:
    """The distribution, in each arm, of the fitted probability of one level of the treatment.

    Attributes
    ----------
    level : int
        The position of that level.
    previous_level : int or None
        In a trial, only the periods that follow this level count. One position past the last level
        stands for a person's entry. It is None for a treatment that is given once.
    edges : (bins + 1,)
    weights : (arms, bins)
        The total weight in each bin, of those who took each level.
    """

    level: int
    previous_level: int | None
    edges: Array
    weights: Array


@dataclass(frozen=True)
class PropensityOverlap:
    """The name of a ``treatment``, its ``levels`` as text, and the ``histograms`` to draw."""

    treatment: str
    levels: list[str]
    histograms: list[PropensityHistogram]


def propensity_overlap(analysis: Analysis) -> PropensityOverlap:
    """Describe the first treatment model. One pass finds the bins, and a second fills them."""
    positions = [number for number, model in enumerate(analysis.weight_models) if model.treatment]
    if not positions:
        raise ValueError("The fit has no model for the treatment. Pass IPTW as weights=.")
    position = positions[0]
    model = analysis.weight_models[position]

    ranges = analysis.sum(_propensity_ranges, position)
    edges = {previous: _bin_edges(extremes) for previous, extremes in ranges.items()}
    bin_weights = analysis.sum(_bin_weights, position, edges)
    histograms = [
        PropensityHistogram(level, previous, edges[previous], weights)
        for previous in sorted(bin_weights, key=lambda previous: previous or 0)
        for level, weights in bin_weights[previous].items()
    ]
    treatment = model.treatment[1] if model.by_interval else model.specs[0].status
    return PropensityOverlap(treatment, [format_value(arm) for arm in model.arms], histograms)


def _bin_edges(extremes: Range) -> Array:
    """Cut 0 to 1 into bins, or only one end of it if a rare choice would leave the rest empty."""
    low = 0 if extremes.lowest < _EMPTY_END else 1 - _MARGIN * (1 - extremes.lowest)
    high = 1 if extremes.highest > 1 - _EMPTY_END else _MARGIN * extremes.highest
    return np.linspace(low, high, _N_BINS + 1)


@dataclass(frozen=True)
class _TreatmentDecisions:
    """The rows of a treatment model that follow one level of the treatment.

    Attributes
    ----------
    previous_level : int or None
    probabilities : (rows, levels)
    taken : (rows,) int
        The position of the level that was taken.
    weight : (rows,)
    """

    previous_level: int | None
    probabilities: Array
    taken: Array
    weight: Array

    @property
    def n_levels(self) -> int:
        return self.probabilities.shape[1]

    @property
    def plotted_levels(self) -> list[int]:
        """Of two levels, the probability of the higher says it all."""
        return [1] if self.n_levels == 2 else list(range(self.n_levels))


def _decisions(rows: AnalysisRows, position: int) -> Iterator[_TreatmentDecisions]:
    """Split the rows of the weight model at ``position`` by the previous level of the treatment."""
    weights = rows.weights[position]
    propensities = rows.weight_rows[position].propensities(weights)
    sample = weights.fits[0].sample
    is_fitted = sample.stop * sample.weight > 0
    previous_levels: list[int | None] = [None]
    if propensities.previous is not None:
        previous_levels = np.unique(propensities.previous).tolist()
    for previous in previous_levels:
        chosen = is_fitted if previous is None else is_fitted & (propensities.previous == previous)
        yield _TreatmentDecisions(
            previous_level=previous,
            probabilities=propensities.probabilities[chosen],
            taken=propensities.taken[chosen],
            weight=sample.weight[chosen],
        )


def _propensity_ranges(rows: AnalysisRows, position: int) -> dict[int | None, Range]:
    ranges = {}
    for decisions in _decisions(rows, position):
        plotted = decisions.probabilities[:, decisions.plotted_levels]
        ranges[decisions.previous_level] = Range.of(plotted.ravel())
    return ranges


def _bin_weights(
    rows: AnalysisRows, position: int, edges: dict[int | None, Array]
) -> dict[int | None, dict[int, Array]]:
    """Return the histograms' weights, by the previous level and then by the plotted level."""
    return {
        decisions.previous_level: {
            level: _histogram_by_arm(decisions, level, edges[decisions.previous_level])
            for level in decisions.plotted_levels
        }
        for decisions in _decisions(rows, position)
    }


def _histogram_by_arm(decisions: _TreatmentDecisions, level: int, edges: Array) -> Array:
    propensity = decisions.probabilities[:, level].clip(0, 1)
    histograms = []
    for arm in range(decisions.n_levels):
        in_arm = decisions.taken == arm
        weights, _ = np.histogram(propensity[in_arm], edges, weights=decisions.weight[in_arm])
        histograms.append(weights)
    return np.array(histograms)
