"""Chebyshev expansions, in a row's `Coordinates`, of functions that have a column for each step.

Hazards and risks are nearly proportional to the odds ``u`` when they are small. So we expand
``f / u``: it is nearly flat there, small values keep their relative accuracy, and one panel holds
every low predictor, however low.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from .._progress import tick
from .arrays import Array, Rows, split_by
from .coordinates import MAX_AXES, Coordinates

# Each panel above the first spans a factor of four in the odds.
_RATIO = 4.0
# Past this, odds near the cap would no longer be smooth in the predictor.
_HIGHEST = 300.0
# Errors are relative to a panel's largest value, so its logs may differ by only this much.
_WIDEST = 4.0
_MAX_SIZE = 64
_MAX_NODES = 12_000
_MAX_DEPTH = 16
# Below this width, on a scale of one, an axis's rows differ by rounding alone.
_NO_WIDTH = 1e-14

# From made-up rows' predictors and modifiers, and a count of steps: functions x rows x columns.
Tabulator = Callable[[Array, Array | None, int], Array]


@dataclass(frozen=True)
class Expansion:
    """Some rows' values, as ``coefficients @ basis(rows)``: columns x functions x rows.

    A term is ``scale`` times a polynomial in each of the rows' ``points``, which lie in [-1, 1].
    ``degrees`` is terms x axes, and ``sizes`` bounds each term's share of any value.
    """

    points: list[Array]
    scale: Array
    degrees: Array
    coefficients: Array
    sizes: Array

    def basis(self, rows: Rows) -> Array:
        """Return terms x rows."""
        basis, scale = None, self.scale[rows]
        for points, degrees in zip(self.points, self.degrees.T, strict=True):
            size = int(degrees.max()) + 1
            own = _polynomials(points[rows], size, scale if basis is None else 1.0)
            if len(self.points) == 1 and size == len(degrees):
                return own
            own = own.take(degrees, axis=0)
            basis = own if basis is None else np.multiply(basis, own, out=basis)
        return scale[None].copy() if basis is None else basis

    def trimmed(self, tolerance: float) -> "Expansion":
        kept = (self.sizes > tolerance) | (np.arange(len(self.sizes)) == 0)
        degrees, coefficients = self.degrees[kept], self.coefficients[..., kept]
        return replace(self, degrees=degrees, coefficients=coefficients, sizes=self.sizes[kept])

    def take(self, rows: Array) -> "Expansion":
        return replace(self, points=[own[rows] for own in self.points], scale=self.scale[rows])

    def times(self, other: "Expansion", tolerance: float) -> "Expansion":
        """Multiply by the same rows' expansion of one function, keeping the terms that matter."""
        sizes = np.outer(self.sizes, other.sizes)
        left, right = (sizes > tolerance).nonzero()
        count = min(len(self.coefficients), len(other.coefficients))
        return Expansion(
            self.points + other.points,
            self.scale * other.scale,
            np.hstack([self.degrees[left], other.degrees[right]]),
            self.coefficients[:count].take(left, axis=2)
            * other.coefficients[:count].take(right, axis=2),
            sizes[left, right],
        )


def _polynomials(points: Array, size: int, scale: Array | float) -> Array:
    values, twice = np.empty((size, len(points))), 2 * points
    values[0] = scale
    if size > 1:
        np.multiply(values[0], points, out=values[1])
    for degree in range(2, size):
        current = np.multiply(values[degree - 1], twice, out=values[degree])
        current -= values[degree - 2]
    return values


@dataclass(frozen=True)
class Target:
    """What to expand, and to what ``tolerance``.

    The first panel runs from zero until ``exp(predictor + level)`` is ``reach``. Functions that
    ``vanish`` with the odds are divided by them. An ``exponential`` one is the exponential of a
    running sum of odds. With ``joint``, a column's functions are held to one scale. A ``probe``
    gives a few telling columns cheaply. ``most_nodes`` says how many some rows can repay.
    """

    tabulate: Tabulator
    tolerance: float
    level: float
    reach: float
    vanish: bool = True
    exponential: bool = False
    joint: bool = False
    first_size: int = 8
    probe: Tabulator | None = None
    most_nodes: Callable[[Rows], float] | None = None


class Panel:
    """The smallest box that holds some rows, with a grid of ``sizes`` Chebyshev nodes."""

    def __init__(self, coordinates: Coordinates, members: Rows, vanish: bool) -> None:
        self.coordinates, self.vanish = coordinates, vanish
        predictor = coordinates.predictor[members]
        self.top = float(predictor.max())
        self.axes = [np.exp(predictor - self.top), *coordinates.others[:, members]]
        self.low = np.array([axis.min() for axis in self.axes])
        self.width = np.array([axis.max() for axis in self.axes]) - self.low
        self.sizes = np.ones(len(self.axes), dtype=int)

    @cached_property
    def wide(self) -> Array:
        return self.width > _NO_WIDTH * np.minimum(1, np.abs(self.low))

    def _nodes(self) -> Array:
        key = tuple(self.sizes.tolist())
        return self.low[:, None] + self.width[:, None] * _unit_grid(key)

    def rows(self) -> tuple[Array, Array | None]:
        """Return the nodes as made-up rows."""
        nodes = self._nodes()
        return self.coordinates.rows_at(self.top + np.log(nodes[0]), nodes[1:])

    def _along_axes(self, values: Array, transposed: bool) -> Array:
        """Take the cosine transform of anything x nodes x columns."""
        shape, before = values.shape, len(values)
        for size in self.sizes.tolist():
            if size > 1:
                matrix = _cosine_transform(size)
                values = (matrix.T if transposed else matrix) @ values.reshape(before, size, -1)
            before *= size
        return values.reshape(shape)

    def coefficients(self, values: Array) -> Array:
        if self.vanish:
            values /= self._nodes()[0][:, None]
        return self._along_axes(values, transposed=False)

    def stand_ins(self, expansion: Expansion, moments: Array) -> Array:
        """Return weights for the nodes that give the rows' sums, from their terms x any sums."""
        full = np.zeros((self.sizes.prod(), moments.shape[1]))
        degrees = np.zeros((len(self.sizes), len(moments)), dtype=int)
        degrees[self.wide] = expansion.degrees.T
        full[np.ravel_multi_index(tuple(degrees), tuple(self.sizes))] = moments
        weights = self._along_axes(full[None], transposed=True)[0]
        return weights / self._nodes()[0][:, None] if self.vanish else weights


def expand(
    coordinates: Coordinates, ends: Array | None, target: Target
) -> Iterator[tuple[Array, Panel, Expansion | None]]:
    """Share rows among panels, and expand each as far as its rows' ``ends``.

    A panel is halved until it converges. If it does not, or has too few rows, it has no expansion.
    """
    pending = list(_cover(coordinates.predictor, target))
    while pending:
        members, depth = pending.pop()
        rows = slice(None) if len(members) == len(coordinates.predictor) else members
        panel = Panel(coordinates, rows, target.vanish)
        n_steps = len(coordinates.step) if ends is None else int(ends[rows].max())
        most = np.inf if target.most_nodes is None else target.most_nodes(rows)
        outcome = None
        if (
            depth <= _MAX_DEPTH
            and n_steps
            and most >= target.first_size
            and panel.wide.sum() <= MAX_AXES
        ):
            outcome = _resolve(panel, target, n_steps, most)
        if isinstance(outcome, int):
            upper = panel.axes[outcome] > panel.low[outcome] + panel.width[outcome] / 2
            pending += [(members[half], depth + 1) for half in (upper, ~upper) if half.any()]
        else:
            yield members, panel, outcome


def _cover(predictor: Array, target: Target) -> Iterator[tuple[Array, int]]:
    """Yield the rows of each occupied range of odds; the extreme ones, as too deep to expand."""
    edge = np.log(target.reach) - target.level
    # A few more terms cost less than parting the rows.
    if predictor.max() <= edge + np.log(_RATIO) * (target.reach < 1):
        yield np.arange(len(predictor)), 0
        return
    last = int(_HIGHEST / np.log(_RATIO))
    codes = np.clip(np.ceil((predictor - edge) / np.log(_RATIO)), 0, last).astype(np.intp)
    for code, members in split_by(codes):
        yield members, (_MAX_DEPTH + 1) * (code == last)


def _resolve(panel: Panel, target: Target, n_steps: int, most: float) -> Expansion | int | None:
    """Add nodes until the last two terms of each axis vanish; or return an axis to halve."""
    steepness = np.append(0, panel.coordinates.steepness)
    if target.exponential:
        levels = panel.coordinates.step[:n_steps, 0, 0]
        steepness[0] = np.exp(np.minimum(levels + panel.top, 0)).sum()
    if (spans := steepness * panel.width).max() > _WIDEST:
        return int(spans.argmax())
    panel.sizes = np.where(panel.wide, [target.first_size] + [6] * (len(spans) - 1), 1)
    if panel.wide.sum() == 1 and panel.wide[0]:
        # On one axis, spare nodes cost less than another try.
        panel.sizes[0] = 48 if target.probe else min(26, max(most, target.first_size))
    tabulate, spare = target.probe or target.tabulate, 2
    while True:
        tick()
        if panel.sizes.max() > _MAX_SIZE or panel.sizes.prod() > _MAX_NODES:
            return int(panel.sizes.argmax())
        if panel.sizes.prod() > most and tabulate is target.tabulate:
            return None
        coefficients = panel.coefficients(tabulate(*panel.rows(), n_steps))
        magnitudes = np.abs(coefficients)
        scale = magnitudes.max(axis=1, keepdims=True)
        if not np.isfinite(scale).all():
            return None
        magnitudes /= np.maximum(scale.sum(axis=0) if target.joint else scale, 1e-290)
        sizes = magnitudes.max(axis=2, initial=0).max(axis=0)
        sizes[0] = max(sizes[0], 2 * target.tolerance)
        kept = (sizes > target.tolerance).nonzero()[0]
        degrees = np.column_stack(np.unravel_index(kept, tuple(panel.sizes)))
        enough = np.where(panel.wide, degrees.max(axis=0) + 1 + spare, 1)
        if (enough > panel.sizes).any():
            panel.sizes = np.where(enough > panel.sizes + 1, panel.sizes * 3 // 2, enough)
        elif tabulate is not target.tabulate:
            # The probe has shown the decay, so one spare term will confirm it.
            panel.sizes, tabulate, spare = enough - panel.wide, target.tabulate, 1
        else:
            break
    lines = zip(panel.axes, panel.low, panel.width, panel.wide, strict=True)
    return Expansion(
        [(axis - low) * (2 / width) - 1 for axis, low, width, wide in lines if wide],
        panel.axes[0] if target.vanish else np.ones(len(panel.axes[0])),
        degrees[:, panel.wide],
        np.ascontiguousarray(coefficients[:, kept].transpose(2, 0, 1)),
        sizes[kept],
    )


@lru_cache(maxsize=128)
def _unit_grid(sizes: tuple[int, ...]) -> Array:
    lines = (np.cos(np.pi * (np.arange(size) + 0.5) / (2 * size)) ** 2 for size in sizes)
    return np.reshape(np.meshgrid(*lines, indexing="ij"), (len(sizes), -1))


@lru_cache(maxsize=128)
def _cosine_transform(size: int) -> Array:
    # Reducing the angle in integers keeps high degrees accurate to the last bit.
    quarter_turns = np.outer(np.arange(size), 2 * np.arange(size) + 1) % (4 * size)
    matrix = np.cos(np.pi * quarter_turns / (2 * size)) * (2 / size)
    matrix[0] /= 2
    return matrix
