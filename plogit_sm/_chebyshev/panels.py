"""Chebyshev expansions, in a row's `RowCoordinates`, of functions that have a column for each step.

Hazards and risks are nearly proportional to the odds ``u`` when they are small. So we expand
``f / u``: it is nearly flat there, small values keep their relative accuracy, and one panel holds
every low predictor, however low.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .._arrays import Array, Rows, split_by
from .._progress import tick
from .coordinates import MAX_AXES, RowCoordinates
from .expansion import ChebyshevExpansion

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
class ExpansionRequest:
    """What to expand, and to what ``tolerance``.

    The first panel runs from zero until ``exp(predictor + level)`` is ``reach``. Functions that
    ``vanish`` with the odds are divided by them. An ``exponential`` one is the exponential of a
    running sum of odds. With ``joint``, a column's functions are held to one scale. A ``probe``
    gives a few telling columns cheaply. ``most_nodes`` says how many some rows can repay.
    """

    tabulate: Tabulator
    tolerance: float
    step_level: float
    first_panel_odds: float
    divide_by_odds: bool = True
    exponential_of_sum: bool = False
    common_scale: bool = False
    initial_nodes: int = 8
    probe: Tabulator | None = None
    max_nodes: Callable[[Rows], float] | None = None


class Panel:
    """The smallest box that holds some rows, with a grid of ``sizes`` Chebyshev nodes."""

    def __init__(self, coordinates: RowCoordinates, members: Rows, vanish: bool) -> None:
        self.coordinates, self.vanish = coordinates, vanish
        predictor = coordinates.log_odds[members]
        self.top = float(predictor.max())
        self.axes = [np.exp(predictor - self.top), *coordinates.other_axes[:, members]]
        self.low = np.array([axis.min() for axis in self.axes])
        self.width = np.array([axis.max() for axis in self.axes]) - self.low
        self.sizes = np.ones(len(self.axes), dtype=int)

    @cached_property
    def wide(self) -> Array:
        return self.width > _NO_WIDTH * np.minimum(1, np.abs(self.low))

    def _nodes(self) -> Array:
        key = tuple(self.sizes.tolist())
        return self.low[:, None] + self.width[:, None] * _unit_grid(key)

    def node_rows(self) -> tuple[Array, Array | None]:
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

    def node_weights(self, expansion: ChebyshevExpansion, moments: Array) -> Array:
        """Return weights for the nodes that give the rows' sums, from their terms x any sums."""
        full = np.zeros((self.sizes.prod(), moments.shape[1]))
        degrees = np.zeros((len(self.sizes), len(moments)), dtype=int)
        degrees[self.wide] = expansion.degrees.T
        full[np.ravel_multi_index(tuple(degrees), tuple(self.sizes))] = moments
        weights = self._along_axes(full[None], transposed=True)[0]
        return weights / self._nodes()[0][:, None] if self.vanish else weights


def expand_in_panels(
    coordinates: RowCoordinates, ends: Array | None, target: ExpansionRequest
) -> Iterator[tuple[Array, Panel, ChebyshevExpansion | None]]:
    """Share rows among panels, and expand each as far as its rows' ``ends``.

    A panel is halved until it converges. If it does not, or has too few rows, it has no expansion.
    """
    pending = list(_cover(coordinates.log_odds, target))
    while pending:
        members, depth = pending.pop()
        rows = slice(None) if len(members) == len(coordinates.log_odds) else members
        panel = Panel(coordinates, rows, target.divide_by_odds)
        n_steps = len(coordinates.step_predictor) if ends is None else int(ends[rows].max())
        most = np.inf if target.max_nodes is None else target.max_nodes(rows)
        outcome = None
        if (
            depth <= _MAX_DEPTH
            and n_steps
            and most >= target.initial_nodes
            and panel.wide.sum() <= MAX_AXES
        ):
            outcome = _resolve(panel, target, n_steps, most)
        if isinstance(outcome, int):
            upper = panel.axes[outcome] > panel.low[outcome] + panel.width[outcome] / 2
            pending += [(members[half], depth + 1) for half in (upper, ~upper) if half.any()]
        else:
            yield members, panel, outcome


def _cover(predictor: Array, target: ExpansionRequest) -> Iterator[tuple[Array, int]]:
    """Yield the rows of each occupied range of odds; the extreme ones, as too deep to expand."""
    edge = np.log(target.first_panel_odds) - target.step_level
    # A few more terms cost less than parting the rows.
    if predictor.max() <= edge + np.log(_RATIO) * (target.first_panel_odds < 1):
        yield np.arange(len(predictor)), 0
        return
    last = int(_HIGHEST / np.log(_RATIO))
    codes = np.clip(np.ceil((predictor - edge) / np.log(_RATIO)), 0, last).astype(np.intp)
    for code, members in split_by(codes):
        yield members, (_MAX_DEPTH + 1) * (code == last)


def _resolve(
    panel: Panel, target: ExpansionRequest, n_steps: int, most: float
) -> ChebyshevExpansion | int | None:
    """Add nodes until the last two terms of each axis vanish; or return an axis to halve."""
    steepness = np.append(0, panel.coordinates.steepness)
    if target.exponential_of_sum:
        levels = panel.coordinates.step_predictor[:n_steps, 0, 0]
        steepness[0] = np.exp(np.minimum(levels + panel.top, 0)).sum()
    if (spans := steepness * panel.width).max() > _WIDEST:
        return int(spans.argmax())
    panel.sizes = np.where(panel.wide, [target.initial_nodes] + [6] * (len(spans) - 1), 1)
    if panel.wide.sum() == 1 and panel.wide[0]:
        # On one axis, spare nodes cost less than another try.
        panel.sizes[0] = 48 if target.probe else min(26, max(most, target.initial_nodes))
    tabulate, spare = target.probe or target.tabulate, 2
    while True:
        tick()
        if panel.sizes.max() > _MAX_SIZE or panel.sizes.prod() > _MAX_NODES:
            return int(panel.sizes.argmax())
        if panel.sizes.prod() > most and tabulate is target.tabulate:
            return None
        coefficients = panel.coefficients(tabulate(*panel.node_rows(), n_steps))
        magnitudes = np.abs(coefficients)
        scale = magnitudes.max(axis=1, keepdims=True)
        if not np.isfinite(scale).all():
            return None
        magnitudes /= np.maximum(scale.sum(axis=0) if target.common_scale else scale, 1e-290)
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
    return ChebyshevExpansion(
        [(axis - low) * (2 / width) - 1 for axis, low, width, wide in lines if wide],
        panel.axes[0] if target.divide_by_odds else np.ones(len(panel.axes[0])),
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
