"""Finds the Chebyshev expansions of some functions, to a given tolerance.

A caller describes its functions in an `ExpansionRequest`, and calls `expand_in_panels`. That
divides the rows among boxes, each of which is a `Panel`. In each it evaluates the functions for
made-up rows at a grid of Chebyshev nodes, and turns those values into coefficients. It adds nodes
until the last coefficients are negligible, and halves a panel for which that takes too many.

See "Chebyshev sums" in docs/method.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Rows, split_by
from .._progress import tick
from .coordinates import MAX_AXES, RowCoordinates
from .expansion import ChebyshevExpansion

# Each panel above the first covers this factor in the odds.
_PANEL_ODDS_RATIO = 4.0
# Rows this far above the first panel are not expanded. Odds are capped, so they are not smooth.
_MAX_LOG_ODDS = 300.0
# Errors are relative to a panel's largest value, so a panel is halved if a bound on the range of
# its values' logs is above this.
_MAX_LOG_RANGE = 4.0
# Below this width, on a scale of one, the rows differ along an axis by rounding alone.
_MIN_WIDTH = 1e-14
# Rows are given up after this many panels, each a half of the one before.
_MAX_ATTEMPTS = 17

_MAX_NODES_PER_AXIS = 64
_MAX_NODES_PER_PANEL = 12_000
_INITIAL_NODES_ON_OTHER_AXES = 6
# If the odds are the only axis, spare nodes cost less than a second try.
_INITIAL_NODES_ON_ONLY_AXIS = 26
_INITIAL_PROBE_NODES_ON_ONLY_AXIS = 48

# Evaluates the functions for made-up rows. It takes their row predictor (causes, nodes), their
# modifiers (nodes, modifiers) and a number of steps. It returns (functions, nodes, steps).
Tabulator = Callable[[Array, Array | None, int], Array]


@dataclass(frozen=True)
class ExpansionRequest:
    """The functions f to expand, and what is known about their shape.

    Attributes
    ----------
    tabulate
        Evaluates f at the nodes. If a value is not finite, that panel gets no expansion.
    tolerance
        Terms are dropped if their coefficients are below this share of the largest.
    step_level, first_panel_odds
        The first panel holds the rows for which ``u_i * exp(step_level)`` is at most
        ``first_panel_odds``. If that is below 1, it is stretched fourfold when one panel then holds
        every row. ``step_level`` is the log of what the steps add to the odds on which f depends:
        their highest for a hazard, or their total for a risk.
    divide_by_odds
        Whether to expand f / u. Hazards and risks are nearly proportional to the odds u when they
        are small, so f / u is nearly flat there. Small values then keep their relative accuracy,
        and one panel holds every low predictor, however low.
    exponential_of_sum
        Whether f is the exponential of a running sum of odds, as a censoring weight is. It can
        then be steep in u, and need narrow panels.
    common_scale
        Whether to measure each function's error against all the functions together, as suits a
        risk with its derivatives. Otherwise each is measured against itself.
    initial_nodes
        The number of nodes to try first along the odds.
    probe
        Optionally, a cheaper ``tabulate`` for only the steps that are hardest to expand. It is
        used to find how many nodes are needed.
    max_nodes
        Optionally, gives the number of nodes above which some rows are cheaper to evaluate
        directly. A panel that needs more gets no expansion.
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
    """The smallest box that holds some rows' coordinates, with a grid of Chebyshev nodes in it.

    Attributes
    ----------
    coordinates : RowCoordinates
        Those of all the rows, of which the panel has some.
    highest_log_odds : float
        The panel measures the odds u relative to its highest, so that they cannot overflow.
    axes : list of (rows,)
        The coordinates of its rows: the relative odds, and then the other axes.
    low, width : (axes,)
        The sides of the box.
    n_nodes : (axes,) int
        The number N of nodes along each axis. The grid has every combination of them.
    """

    def __init__(self, coordinates: RowCoordinates, members: Rows, divide_by_odds: bool) -> None:
        self.coordinates = coordinates
        self.divide_by_odds = divide_by_odds
        log_odds = coordinates.log_odds[members]
        self.highest_log_odds = float(log_odds.max())
        self.axes = [np.exp(log_odds - self.highest_log_odds), *coordinates.other_axes[:, members]]
        self.low = np.array([axis.min() for axis in self.axes])
        self.width = np.array([axis.max() for axis in self.axes]) - self.low
        self.n_nodes = np.ones(len(self.axes), dtype=int)

    @cached_property
    def varies(self) -> Array:
        """Marks the axes along which the rows differ. Only those are axes of the expansion."""
        return self.width > _MIN_WIDTH * np.minimum(1, np.abs(self.low))

    def in_upper_half(self, axis: int) -> Array:
        return self.axes[axis] > self.low[axis] + self.width[axis] / 2

    def points(self) -> list[Array]:
        """Return xi: the rows' coordinates along each axis that varies, rescaled to [-1, 1]."""
        return [
            (self.axes[axis] - self.low[axis]) * (2 / self.width[axis]) - 1
            for axis in self.varies.nonzero()[0]
        ]

    def node_rows(self) -> tuple[Array, Array | None]:
        """Return the row predictor and the modifiers of made-up rows at the nodes."""
        nodes = self._nodes()
        return self.coordinates.rows_at(self.highest_log_odds + np.log(nodes[0]), nodes[1:])

    def coefficients(self, values: Array) -> Array:
        """Turn f at the nodes, (functions, nodes, steps), into c, (functions, terms, steps).

        There is a term for each combination of degrees below ``n_nodes``. It overwrites ``values``.
        """
        if self.divide_by_odds:
            values /= self._nodes()[0][:, None]
        return self._transform(values, transposed=False)

    def node_weights(self, expansion: ChebyshevExpansion, moments: Array) -> Array:
        """Return weights with which a sum over the nodes equals a sum over the real rows.

        The coefficients are linear in the values at the nodes. So the transpose of that linear
        map turns the moments ``Q_r = sum_i B_ir q_i`` into weights, for which::

            sum_i f_ik q_i = sum_r c_kr Q_r = sum_node f_(node, k) weight_node

        Parameters
        ----------
        expansion
            This panel's expansion, whose terms the moments belong to.
        moments : (terms, columns)

        Returns
        -------
        (nodes, columns)
        """
        degrees = np.zeros((len(self.n_nodes), len(moments)), dtype=int)
        degrees[self.varies] = expansion.degrees.T
        for_all_terms = np.zeros((self.n_nodes.prod(), moments.shape[1]))
        for_all_terms[np.ravel_multi_index(tuple(degrees), tuple(self.n_nodes))] = moments
        weights = self._transform(for_all_terms[None], transposed=True)[0]
        if self.divide_by_odds:
            return weights / self._nodes()[0][:, None]
        return weights

    def _nodes(self) -> Array:
        """Return the coordinates of the nodes, as (axes, nodes)."""
        return self.low[:, None] + self.width[:, None] * _unit_grid(tuple(self.n_nodes.tolist()))

    def _transform(self, values: Array, transposed: bool) -> Array:
        """Apply the cosine transform along each axis of the grid, to (any, nodes, any)."""
        shape = values.shape
        n_leading = len(values)
        for n_nodes in self.n_nodes.tolist():
            if n_nodes > 1:
                matrix = _cosine_transform(n_nodes)
                if transposed:
                    matrix = matrix.T
                values = matrix @ values.reshape(n_leading, n_nodes, -1)
            n_leading *= n_nodes
        return values.reshape(shape)


class ExpandedPanel(NamedTuple):
    """The ascending positions of some rows, their panel, and their expansion.

    If the expansion is None, the caller must evaluate those rows directly.
    """

    members: Array
    panel: Panel
    expansion: ChebyshevExpansion | None


@dataclass(frozen=True)
class _Halve:
    """The verdict that a panel must be cut in two along an axis."""

    axis: int


def expand_in_panels(
    coordinates: RowCoordinates, ends: Array | None, request: ExpansionRequest
) -> Iterator[ExpandedPanel]:
    """Divide the rows among panels, and expand the requested functions in each.

    Row i needs only its first ``ends[i]`` steps; None means all of them. Each panel is yielded
    straight after the last call of ``request.tabulate`` for it.
    """
    n_rows = len(coordinates.log_odds)
    pending = list(_initial_panels(coordinates.log_odds, request))
    while pending:
        members, attempts_left = pending.pop()
        rows = slice(None) if len(members) == n_rows else members
        panel = Panel(coordinates, rows, request.divide_by_odds)
        n_steps = len(coordinates.step_predictor) if ends is None else int(ends[rows].max())
        max_nodes = np.inf if request.max_nodes is None else request.max_nodes(rows)

        worth_trying = (
            attempts_left > 0
            and n_steps > 0
            and max_nodes >= request.initial_nodes
            and panel.varies.sum() <= MAX_AXES
        )
        result = _expand_panel(panel, request, n_steps, max_nodes) if worth_trying else None
        if isinstance(result, _Halve):
            upper = panel.in_upper_half(result.axis)
            pending += [
                (members[half], attempts_left - 1) for half in (upper, ~upper) if half.any()
            ]
        else:
            yield ExpandedPanel(members, panel, result)


def _initial_panels(log_odds: Array, request: ExpansionRequest) -> Iterator[tuple[Array, int]]:
    """Yield the rows in each range of odds, with the number of attempts that they are allowed."""
    log_ratio = np.log(_PANEL_ODDS_RATIO)
    first_edge = np.log(request.first_panel_odds) - request.step_level
    # Where the odds are low, a few more terms cost less than a second panel.
    stretched_edge = first_edge + log_ratio if request.first_panel_odds < 1 else first_edge
    if log_odds.max() <= stretched_edge:
        yield np.arange(len(log_odds)), _MAX_ATTEMPTS
        return
    extreme = int(_MAX_LOG_ODDS / log_ratio)
    ranges = np.clip(np.ceil((log_odds - first_edge) / log_ratio), 0, extreme).astype(np.intp)
    for number, members in split_by(ranges):
        yield members, 0 if number == extreme else _MAX_ATTEMPTS


def _expand_panel(
    panel: Panel, request: ExpansionRequest, n_steps: int, max_nodes: float
) -> ChebyshevExpansion | _Halve | None:
    """Add nodes until the highest degrees of every axis have negligible coefficients.

    Return None if that takes more than ``max_nodes``, or if the functions are not finite.
    """
    log_ranges = _log_ranges(panel, request, n_steps)
    if log_ranges.max() > _MAX_LOG_RANGE:
        return _Halve(int(log_ranges.argmax()))

    panel.n_nodes = _initial_nodes(panel, request, max_nodes)
    probe = request.probe
    # This many negligible degrees in a row show that an axis has converged.
    n_spare = 2
    while True:
        tick()
        if panel.n_nodes.max() > _MAX_NODES_PER_AXIS or panel.n_nodes.prod() > _MAX_NODES_PER_PANEL:
            return _Halve(int(panel.n_nodes.argmax()))
        if probe is None and panel.n_nodes.prod() > max_nodes:
            return None

        tabulate = request.tabulate if probe is None else probe
        coefficients = panel.coefficients(tabulate(*panel.node_rows(), n_steps))
        term_sizes = _term_sizes(coefficients, request)
        if term_sizes is None:
            return None
        kept = (term_sizes > request.tolerance).nonzero()[0]
        degrees = np.column_stack(np.unravel_index(kept, tuple(panel.n_nodes)))

        needed = np.where(panel.varies, degrees.max(axis=0) + 1 + n_spare, 1)
        if (needed > panel.n_nodes).any():
            # If even its highest degree matters, an axis may need many more nodes.
            far_short = needed > panel.n_nodes + 1
            panel.n_nodes = np.where(far_short, panel.n_nodes * 3 // 2, needed)
        elif probe is not None:
            # The probe has shown the decay, so one spare degree will confirm it for all steps.
            probe = None
            n_spare = 1
            panel.n_nodes = np.where(panel.varies, needed - 1, 1)
        else:
            odds = panel.axes[0]
            return ChebyshevExpansion(
                points=panel.points(),
                scale=odds if request.divide_by_odds else np.ones(len(odds)),
                degrees=degrees[:, panel.varies],
                coefficients=np.ascontiguousarray(coefficients[:, kept].transpose(2, 0, 1)),
                term_sizes=term_sizes[kept],
            )


def _log_ranges(panel: Panel, request: ExpansionRequest, n_steps: int) -> Array:
    """Bound the change in the log of the functions across the panel, along each axis."""
    along_odds = 0.0
    if request.exponential_of_sum:
        levels = panel.coordinates.step_predictor[:n_steps, 0, 0]
        along_odds = np.exp(np.minimum(levels + panel.highest_log_odds, 0)).sum()
    return np.append(along_odds, panel.coordinates.steepness) * panel.width


def _initial_nodes(panel: Panel, request: ExpansionRequest, max_nodes: float) -> Array:
    n_nodes = np.full(len(panel.axes), _INITIAL_NODES_ON_OTHER_AXES)
    if panel.varies[1:].any():
        n_nodes[0] = request.initial_nodes
    elif request.probe is not None:
        n_nodes[0] = _INITIAL_PROBE_NODES_ON_ONLY_AXIS
    else:
        n_nodes[0] = int(min(_INITIAL_NODES_ON_ONLY_AXIS, max(max_nodes, request.initial_nodes)))
    return np.where(panel.varies, n_nodes, 1)


def _term_sizes(coefficients: Array, request: ExpansionRequest) -> Array | None:
    """Return each term's largest coefficient, as a share of the largest for its function and step.

    ``coefficients`` is (functions, terms, steps). Return None if any of them is not finite.
    """
    sizes = np.abs(coefficients)
    largest = sizes.max(axis=1, keepdims=True)
    if not np.isfinite(largest).all():
        return None
    if request.common_scale:
        largest = largest.sum(axis=0)
    sizes /= np.maximum(largest, 1e-290)
    term_sizes = sizes.max(axis=2, initial=0).max(axis=0)
    # The constant term is always kept, even for a function that is zero.
    term_sizes[0] = max(term_sizes[0], 2 * request.tolerance)
    return term_sizes


@lru_cache(maxsize=128)
def _unit_grid(n_nodes: tuple[int, ...]) -> Array:
    """Return a grid of Chebyshev nodes in the unit cube, as (axes, nodes).

    The nodes of one axis are ``xi = cos(angle)``, with ``angle = pi (node + 1/2) / N``. On [0, 1]
    that is ``(1 + xi) / 2 = cos(angle / 2)**2``, a form that keeps its digits near zero.
    """
    lines = (np.cos(np.pi * (np.arange(n) + 0.5) / (2 * n)) ** 2 for n in n_nodes)
    return np.reshape(np.meshgrid(*lines, indexing="ij"), (len(n_nodes), -1))


@lru_cache(maxsize=128)
def _cosine_transform(n_nodes: int) -> Array:
    """Return the matrix (degrees, nodes) that turns values at N nodes into coefficients.

    Its entries are ``2 / N * T_n(xi) = 2 / N * cos(n * angle)``, halved for the degree n = 0.
    """
    # Reducing n * angle by whole turns, in integers, keeps high degrees accurate to the last bit.
    multiples = np.outer(np.arange(n_nodes), 2 * np.arange(n_nodes) + 1) % (4 * n_nodes)
    matrix = np.cos(np.pi * multiples / (2 * n_nodes)) * (2 / n_nodes)
    matrix[0] /= 2
    return matrix
