"""Exact quantiles of values that lie in several partitions.

Each pass narrows a bracket around every order statistic that is needed. A partition counts its
values below the bracket, and sends a sketch of those inside: some pivots, with exact counts. Once
every distinct value inside is a pivot, the answer can be read off. A pass leaves about a
thousandth of the values, so a million need two passes, and a billion three.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._sums import Tally, evenly_spaced
from .collection import Partitions

_PIVOTS = 2_000
# An open range of values.
_Bracket = tuple[float, float]
_EVERYTHING = (-np.inf, np.inf)


@dataclass(frozen=True)
class _Sketch:
    """Approximate counts of the values within one bracket.

    Attributes
    ----------
    below : int
        The number of values up to the bracket's lower end.
    pivots : Tally
        The values inside the bracket, each counted at the next pivot of its partition.
    slack : int
        The most by which a running count over the pivots falls short of the true one.
    """

    below: int
    pivots: Tally
    slack: int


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
    sketches = parts.sum(_sketches, values_of, None)
    counts = {name: int(sketches[name][_EVERYTHING].pivots.sums.sum()) for name in sketches}
    ranks = {
        name: _ranks_for(count, probabilities, nearest) for name, count in counts.items() if count
    }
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
    statistics = {
        name: np.array([value_at_rank[name, rank] for rank in ranks[name]]) for name in ranks
    }
    if nearest:
        return statistics
    return {name: _interpolated(statistics[name], counts[name], probabilities) for name in ranks}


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
    part: Any,
    values_of: Callable[[Any], Iterable[tuple[Hashable, Array]]],
    brackets: dict[Hashable, set[_Bracket]] | None,
) -> dict[Hashable, dict[_Bracket, _Sketch]]:
    sketches = {}
    for name, values in values_of(part):
        wanted = {_EVERYTHING} if brackets is None else brackets.get(name, set())
        if wanted:
            ordered = np.sort(np.asarray(values, dtype=float))
            sketches[name] = {bracket: _sketch(ordered, bracket) for bracket in wanted}
    return sketches


def _sketch(ordered: Array, bracket: _Bracket) -> _Sketch:
    below = int(np.searchsorted(ordered, bracket[0], side="right"))
    inside = ordered[below : np.searchsorted(ordered, bracket[1])]
    distinct = np.unique(inside)
    # Pivots go by rank, and also by distinct value in case ties hold most of the ranks.
    by_rank = inside[evenly_spaced(len(inside), _PIVOTS)]
    pivots = np.union1d(by_rank, distinct[evenly_spaced(len(distinct), _PIVOTS)])
    through = np.append(0, np.searchsorted(inside, pivots, side="right"))
    between = np.searchsorted(inside, pivots) - through[:-1]
    return _Sketch(below, Tally(pivots, 1.0 * np.diff(through)[None]), int(between.max(initial=0)))


def _narrowed(bracket: _Bracket, sketch: _Sketch, rank: int) -> _Bracket:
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
