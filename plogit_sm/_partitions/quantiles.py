"""Exact quantiles of values that lie in several partitions.

Each pass narrows a bracket around every order statistic that is needed. A partition counts its
values below the bracket, and sends a sketch of those inside: some pivots, with exact counts. Once
every distinct value inside is a pivot, the answer can be read off. A pass leaves about a
thousandth of the values, so a million need two passes, and a billion three.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, running_total
from .._sums import Tally, evenly_spaced
from .collection import Partitions

_PIVOTS = 2_000
# An open range of values.
_Bracket = tuple[float, float]
_EVERYTHING = (-np.inf, np.inf)
# Given a part, it yields some named values with their weights, which are None if they are all 1.
_WeightedValuesOf = Callable[[Any], Iterable[tuple[Hashable, Array, Array | None]]]


@dataclass(frozen=True)
class _Sketch:
    """Approximate counts of the values within one bracket. A weighted value counts as its weight.

    Attributes
    ----------
    below : float
        The number of values up to the bracket's lower end.
    pivots : Tally
        The values inside the bracket, each counted at the next pivot of its partition.
    slack : float
        The most by which a running count over the pivots falls short of the true one.
    """

    below: float
    pivots: Tally
    slack: float


def quantiles(
    parts: Partitions[Any],
    values_of: Callable[[Any], Iterable[tuple[Hashable, Array]]],
    probabilities: Any,
    nearest: bool = False,
) -> dict[Hashable, Array]:
    """Return NumPy's quantiles, to the last bit: interpolated, or else the ``nearest`` values.

    ``values_of(part)`` yields one or more arrays of finite numbers, each with a name. The result
    has the names that have any values.
    """
    if parts.whole is not None:
        method: Any = "nearest" if nearest else "linear"
        named = values_of(parts.whole)
        return {name: np.quantile(x, probabilities, method=method) for name, x in named if len(x)}
    weighted_values_of = partial(_without_weights, values_of)
    sketches = parts.sum(_sketches, weighted_values_of, None)
    counts = {name: int(sketches[name][_EVERYTHING].pivots.sums.sum()) for name in sketches}
    ranks = {
        name: _ranks_for(count, probabilities, nearest) for name, count in counts.items() if count
    }
    statistics = _values_at_ranks(parts, weighted_values_of, sketches, ranks)
    if nearest:
        return statistics
    return {name: _interpolated(statistics[name], counts[name], probabilities) for name in ranks}


def weighted_quantiles(
    parts: Partitions[Any], values_of: _WeightedValuesOf, probabilities: Any, sizes: dict[Any, int]
) -> dict[Hashable, Array]:
    """Return the quantiles of weighted values, as if they were ``sizes[name]`` unweighted ones.

    With n values of total weight W, the r-th in order, counted from 0, is taken to be the one at
    which the running total of the weights passes (r + 1/2) W / n. The quantiles interpolate between
    those as NumPy does. So they are NumPy's if the weights are equal, or are frequencies.

    ``values_of(part)`` yields a name, some finite numbers and their weights.
    See "Checks of a fit" in docs/method.md.
    """
    sketches = parts.sum(_sketches, values_of, None)
    ranks = {}
    for name, size in sizes.items():
        total_weight = sketches[name][_EVERYTHING].pivots.sums.sum()
        ranks[name] = (_ranks_for(size, probabilities) + 0.5) * total_weight / size
    statistics = _values_at_ranks(parts, values_of, sketches, ranks)
    return {name: _interpolated(statistics[name], sizes[name], probabilities) for name in sizes}


def _without_weights(
    values_of: Callable[[Any], Iterable[tuple[Hashable, Array]]], part: Any
) -> Iterable[tuple[Hashable, Array, None]]:
    return ((name, values, None) for name, values in values_of(part))


def _values_at_ranks(
    parts: Partitions[Any],
    values_of: _WeightedValuesOf,
    sketches: dict[Hashable, dict[_Bracket, _Sketch]],
    ranks: dict[Hashable, Array],
) -> dict[Hashable, Array]:
    """Find the values at which running counts pass some ranks, starting from the first sketches."""
    pending = {(name, rank): _EVERYTHING for name in ranks for rank in ranks[name].tolist()}
    value_at_rank = {}
    while True:
        for (name, rank), bracket in list(pending.items()):
            low, high = _narrowed(bracket, sketches[name][bracket], rank)
            pending[name, rank] = low, high
            if low == high:
                value_at_rank[name, rank] = high
                del pending[name, rank]
        if not pending:
            break
        brackets: dict[Hashable, set[_Bracket]] = {}
        for (name, _), bracket in pending.items():
            brackets.setdefault(name, set()).add(bracket)
        sketches = parts.sum(_sketches, values_of, brackets)
    return {name: np.array([value_at_rank[name, rank] for rank in ranks[name]]) for name in ranks}


def quantiles_of_tally(tally: Tally, probabilities: Any) -> Array:
    """Return NumPy's quantiles of some keys, each repeated as often as its count."""
    through = tally.sums[0].cumsum()
    count = int(through[-1])
    statistics = tally.keys[
        np.searchsorted(through, _ranks_for(count, probabilities), side="right")
    ]
    return _interpolated(statistics, count, probabilities)


def _ranks_for(count: int, probabilities: Any, nearest: bool = False) -> Array:
    """Return the positions in sorted order that quantiles need: the lower ones, then the upper."""
    positions = (count - 1) * np.asarray(probabilities, dtype=float)
    ranks = np.around(positions) if nearest else np.append(np.floor(positions), np.ceil(positions))
    return ranks.astype(np.int64)


def _interpolated(statistics: Array, count: int, probabilities: Any) -> Array:
    """Turn the values at `_ranks_for` some probabilities into quantiles."""
    fractions = (count - 1) * np.asarray(probabilities, dtype=float) % 1
    return np.array(list(map(np.quantile, statistics.reshape(2, -1).T, fractions)))


def _sketches(
    part: Any, values_of: _WeightedValuesOf, brackets: dict[Hashable, set[_Bracket]] | None
) -> dict[Hashable, dict[_Bracket, _Sketch]]:
    sketches = {}
    for name, values, weights in values_of(part):
        wanted = {_EVERYTHING} if brackets is None else brackets.get(name, set())
        if not wanted:
            continue
        values = np.asarray(values, dtype=float)
        if weights is None:
            ordered = np.sort(values)
            count_before = np.arange(len(values) + 1.0)
        else:
            order = np.argsort(values)
            ordered = values[order]
            count_before = running_total(weights[order])
        sketches[name] = {bracket: _sketch(ordered, count_before, bracket) for bracket in wanted}
    return sketches


def _sketch(ordered: Array, count_before: Array, bracket: _Bracket) -> _Sketch:
    """``count_before[i]`` counts the first i of the ``ordered`` values."""
    start = int(np.searchsorted(ordered, bracket[0], side="right"))
    inside = ordered[start : np.searchsorted(ordered, bracket[1])]
    distinct = np.unique(inside)
    # Pivots go by rank, and also by distinct value in case ties hold most of the ranks.
    by_rank = inside[evenly_spaced(len(inside), _PIVOTS)]
    pivots = np.union1d(by_rank, distinct[evenly_spaced(len(distinct), _PIVOTS)])
    through = count_before[np.append(start, np.searchsorted(ordered, pivots, side="right"))]
    between = count_before[np.searchsorted(ordered, pivots)] - through[:-1]
    return _Sketch(through[0], Tally(pivots, np.diff(through)[None]), between.max(initial=0))


def _narrowed(bracket: _Bracket, sketch: _Sketch, rank: float) -> _Bracket:
    """Bracket the value at a rank, which is above the lower end and at most the upper.

    The two ends are equal once it is found.
    """
    pivots = sketch.pivots.keys
    at_least = sketch.below + sketch.pivots.sums[0].cumsum()
    upper = np.searchsorted(at_least, rank, side="right")
    if upper == len(pivots):
        return bracket[1], bracket[1]
    if not sketch.slack:
        return pivots[upper], pivots[upper]
    lower = np.searchsorted(at_least + sketch.slack, rank, side="right") - 1
    return pivots[lower] if lower >= 0 else bracket[0], pivots[upper]
