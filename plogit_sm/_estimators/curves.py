"""The risks of many rows: their weighted sum with its gradient, and each row's own curve.

Evaluating every row at every step costs rows x steps. But a row's curve is a smooth function of a
few numbers, so rows are shared among panels, and in each the curve is expanded in Chebyshev
polynomials from its values at a few nodes. Then

- a weighted sum over a panel's rows equals a weighted sum over its nodes, and
- a row's own curve is its polynomials times the expansion's coefficients.

Nodes are evaluated by `ExactCurves`, just as are the rows that are in no panel. So both engines run
the same equations.

See "G-computation" in docs/method.md. See "Chebyshev sums" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Projector, Rows, chunks
from .._chebyshev.expansion import ChebyshevExpansion
from .._chebyshev.panels import ExpansionRequest, Panel, expand_in_panels
from .._inference.influence import RowLocator
from .exact_curves import ExactCurves, Readout
from .linear_predictors import GradientBySpan, LinearPredictors, StratumRows

_TOLERANCE = 3e-13
# The first panel holds the rows whose odds, summed over all steps, are up to this.
FIRST_PANEL_ODDS = 8.0
INITIAL_NODES = 16
# Under engine="auto", fewer rows or cells than this are evaluated exactly.
_MIN_INTERPOLATED_ROWS = 64
_MIN_INTERPOLATED_CELLS = 20_000
# A block of exact curves has about this many cells, so that it stays in the cache.
_BLOCK_CELLS = 2**16
# The exact curves of a panel's nodes are kept for `RiskCurves.total` if they have no more cells.
_KEPT_CELLS = 2**20
_ROWS_PER_CHUNK = 2048

# A slice of some rows, with their curves.
_Block = tuple[slice, ExactCurves]


@dataclass
class _InterpolatedCurves:
    """The curves of the rows in one panel.

    Attributes
    ----------
    members : (rows,) int
        The rows' positions among those of the `RiskCurves`.
    panel : Panel
    expansion : ChebyshevExpansion
        Its one function is the risk, so its coefficients are (times, 1, terms).
    nodes : LinearPredictors
        The steps that go with the panel's nodes. Its rows are not used.
    kept_blocks : list
        The nodes' exact curves, if they are still at hand. Otherwise it is empty.
    """

    members: Array
    panel: Panel
    expansion: ChebyshevExpansion
    nodes: LinearPredictors
    kept_blocks: list[_Block]


class RiskCurves:
    """The predicted risks mu_i(t) of some rows of one stratum. Nothing is computed until asked for.

    Attributes
    ----------
    people : StratumRows
    readout : Readout
    engine : {"auto", "blocks", "interpolate"}
    """

    def __init__(self, people: StratumRows, readout: Readout, engine: str) -> None:
        self.people = people
        self.readout = readout
        self.engine = engine
        self._panels: list[_InterpolatedCurves] | None = None

    def total(self, weight: Array, gradient: GradientBySpan | None) -> Array:
        """Return sum_i omega_i mu_i(t), (times,), for a ``weight`` for each row.

        If there is a ``gradient``, add to it the sum's gradient in theta,

            sum_i omega_i sum_{k<=t} (d mu_i(t) / d eta_ik) z_ik.
        """
        people = self.people
        n_times = len(self.readout.times)
        n_columns = people.n_columns
        total = np.zeros(n_times)
        by_column = np.zeros((people.eta.n_causes, n_columns, n_times))
        for curves, weighted_columns in self._weighted_blocks(weight):
            total += weighted_columns[:, 0] @ curves.values
            if gradient is None:
                continue
            by_column += weighted_columns[:, :n_columns].T @ curves.row_gradient()
            time_gradient = people.time_gradient(gradient, n_times)
            by_modifier = np.delete(weighted_columns, slice(1, n_columns), axis=1)
            for modifier, weights in enumerate(by_modifier.T):
                curves.add_time_gradient(time_gradient, weights[:, None], modifier)
        if gradient is not None:
            people.add_covariate_gradient(gradient, by_column)
        return total

    def _weighted_blocks(self, weight: Array) -> Iterator[tuple[ExactCurves, Array]]:
        """Yield the curves of rows or of nodes, with their weighted columns q.

        A row's q_i is its weight times 1, its centred covariates, and its modifiers after the
        first, so the array is (rows, columns + modifiers - 1). A node's q is found from the panel's
        moments Q_r = sum_i B_ir q_i, so that any sum over nodes equals that over the panel's rows.
        """
        people = self.people
        modifiers = people.eta.modifiers
        later_modifiers = np.zeros((len(weight), 0)) if modifiers is None else modifiers[:, 1:]
        panels = self.panels()

        exact = rows_outside(len(weight), [interpolated.members for interpolated in panels])
        for block, curves in _exact_blocks(people.eta.take(exact), self.readout):
            rows = exact[block]
            columns = np.hstack([people.columns(rows), later_modifiers[rows]])
            yield curves, weight[rows, None] * columns

        for interpolated in panels:
            expansion = interpolated.expansion
            n_columns = people.n_columns
            moments = np.zeros((len(expansion.degrees), n_columns + later_modifiers.shape[1]))
            for chunk in chunks(len(interpolated.members), _ROWS_PER_CHUNK):
                rows = interpolated.members[chunk]
                weighted_basis = expansion.basis(chunk) * weight[rows]
                moments[:, :n_columns] += people.column_totals(weighted_basis, rows)
                moments[:, n_columns:] += weighted_basis @ later_modifiers[rows]
            by_node = interpolated.panel.node_weights(expansion, moments)
            for block, curves in self._blocks_of_nodes(interpolated):
                yield curves, by_node[block]

    def _blocks_of_nodes(self, interpolated: _InterpolatedCurves) -> Iterator[_Block]:
        if interpolated.kept_blocks:
            yield from interpolated.kept_blocks
            # They are large, and a total is seldom asked for twice.
            interpolated.kept_blocks = []
        else:
            nodes = interpolated.nodes.for_rows(*interpolated.panel.node_rows())
            yield from _exact_blocks(nodes, self.readout)

    def reader(
        self, order: Array, weight: Array, scale: Array, centre: Array, tolerance: float = 0
    ) -> Projector:
        """Return a function that gives ``weight * (mu - centre) * scale``: (positions, times).

        Parameters
        ----------
        order : (rows,) int
            The rows in the order in which they will be read. The function takes positions in this.
        weight : (rows,)
            Each row's weight, in that order.
        scale, centre : (times,)
        tolerance : float
            Chebyshev terms that matter less than this are left out.
        """
        return _CurveReader(
            self, order=order, weight=weight, scale=scale, centre=centre, tolerance=tolerance
        )

    def panels(self) -> list[_InterpolatedCurves]:
        """Return the panels in which curves are interpolated. They are made at the first call."""
        if self._panels is None:
            self._panels = list(self._interpolate()) if self._should_interpolate() else []
        return self._panels

    def _should_interpolate(self) -> bool:
        eta = self.people.eta
        # An interpolated survival would have the absolute error of a risk, however small it is.
        if self.readout.survival or not eta.has_hazard:
            return False
        if self.engine == "auto":
            n_cells = eta.n_rows * eta.n_steps
            return eta.n_rows > _MIN_INTERPOLATED_ROWS and n_cells > _MIN_INTERPOLATED_CELLS
        return self.engine == "interpolate"

    def _interpolate(self) -> Iterator[_InterpolatedCurves]:
        eta = self.people.eta
        coordinates = eta.coordinates()
        nodes = replace(eta, step=coordinates.step_predictor)
        tabulator = _NodeTabulator(nodes, self.readout)

        def half_the_rows(rows: Rows) -> float:
            return len(self.people.rows[rows]) / 2

        request = ExpansionRequest(
            tabulate=tabulator,
            tolerance=_TOLERANCE,
            step_level=log_total_odds(nodes.step),
            first_panel_odds=FIRST_PANEL_ODDS,
            # A risk vanishes with the odds, unless some step is certain.
            divide_by_odds=not eta.certain.any(),
            common_scale=True,
            initial_nodes=INITIAL_NODES,
            max_nodes=half_the_rows if self.engine == "auto" else None,
        )
        for members, panel, expansion in expand_in_panels(coordinates, None, request):
            if expansion is not None:
                of_risk = replace(expansion, coefficients=expansion.coefficients[:, :1].copy())
                yield _InterpolatedCurves(members, panel, of_risk, nodes, tabulator.latest_blocks)


class _NodeTabulator:
    """A function from a panel's nodes to their risks and derivatives: (1 + causes, nodes, times).

    The derivatives are there so that nodes are added until they have converged too.

    Attributes
    ----------
    latest_blocks : list
        The exact curves of the latest call, unless they are too large to keep.
    """

    def __init__(self, nodes: LinearPredictors, readout: Readout) -> None:
        self._nodes = nodes
        self._readout = readout
        self.latest_blocks: list[_Block] = []

    def __call__(self, row: Array, modifiers: Array | None, _n_steps: int) -> Array:
        nodes = self._nodes.for_rows(row, modifiers)
        values = np.empty((1 + nodes.n_causes, nodes.n_rows, len(self._readout.times)))
        self.latest_blocks = []
        for block, curves in _exact_blocks(nodes, self._readout):
            values[0, block] = curves.values
            values[1:, block] = curves.row_gradient()
            if row.size * nodes.n_steps <= _KEPT_CELLS:
                self.latest_blocks.append((block, curves))
        return values


class _CurveReader:
    """The function that `RiskCurves.reader` returns.

    For interpolated rows, the whole of ``weight * (mu - centre) * scale`` is one matrix product: a
    row's weighted polynomials and its weight, times the coefficients and minus the centre, scaled.
    """

    def __init__(
        self,
        curves: RiskCurves,
        *,
        order: Array,
        weight: Array,
        scale: Array,
        centre: Array,
        tolerance: float,
    ) -> None:
        self._curves = curves
        self._order = order
        self._weight = weight
        self._scale = scale
        self._centre = centre

        panels = curves.panels()
        locator = RowLocator([interpolated.members for interpolated in panels], len(order))
        # Panels are numbered from 1 here, and 0 marks a row that is evaluated exactly.
        self._panel_number = locator.piece[order]
        self._place_in_panel = np.zeros(len(order), dtype=np.int32)
        self._expansions: dict[int, ChebyshevExpansion] = {}
        self._coefficients: dict[int, Array] = {}
        for number, interpolated in enumerate(panels, start=1):
            positions = (self._panel_number == number).nonzero()[0]
            self._place_in_panel[positions] = np.arange(len(positions))
            # The rows' points are gathered once, into the order in which they will be read.
            expansion = interpolated.expansion.trimmed(tolerance)
            expansion = expansion.take(locator.position[order[positions]])
            self._expansions[number] = replace(expansion, scale=expansion.scale * weight[positions])
            self._coefficients[number] = (
                np.vstack([expansion.coefficients[:, 0].T, -centre]) * scale
            )

    def __call__(self, positions: Array) -> Array:
        result = np.empty((len(positions), len(self._centre)))
        panel_number = self._panel_number[positions]
        counts = np.bincount(panel_number, minlength=1)
        largest_first = np.argsort(-counts)[: np.count_nonzero(counts)].tolist()
        for number in largest_first:
            is_member = panel_number == number
            if number == 0:
                self._read_exactly(result, is_member.nonzero()[0], positions)
            elif number == largest_first[0]:
                # Filling every row is quicker than picking out most of them. Those of other panels
                # get this panel's first curve for now.
                places = self._place_in_panel[positions] * is_member
                basis = self._weighted_basis(number, places, positions)
                np.matmul(basis, self._coefficients[number], out=result)
            else:
                members = is_member.nonzero()[0]
                chosen = positions[members]
                basis = self._weighted_basis(number, self._place_in_panel[chosen], chosen)
                result[members] = basis @ self._coefficients[number]
        return result

    def _weighted_basis(self, number: int, places: Array, positions: Array) -> Array:
        return np.vstack([self._expansions[number].basis(places), self._weight[positions]]).T

    def _read_exactly(self, result: Array, members: Array, positions: Array) -> None:
        chosen = positions[members]
        eta = self._curves.people.eta.take(self._order[chosen])
        for block, curves in _exact_blocks(eta, self._curves.readout):
            deviations = (curves.values - self._centre) * self._scale
            result[members[block]] = deviations * self._weight[chosen[block], None]


def _exact_blocks(eta: LinearPredictors, readout: Readout) -> Iterator[_Block]:
    """Yield slices of the rows, with their exact curves."""
    n_steps = max(eta.n_steps, 1)
    # With very many steps, a larger block is better than one with too few rows to multiply fast.
    at_least = min(64, 16 * _BLOCK_CELLS // n_steps)
    block_size = max(_BLOCK_CELLS // n_steps, at_least, 1)
    for block in chunks(eta.n_rows, block_size):
        yield block, ExactCurves(eta.take(block), readout)


def rows_outside(n_rows: int, panels: list[Array]) -> Array:
    """Return the rows that are members of none of the panels."""
    is_outside = np.ones(n_rows, dtype=bool)
    for members in panels:
        is_outside[members] = False
    return is_outside.nonzero()[0]


def log_total_odds(step: Array) -> float:
    """Return the log of the odds, summed over steps and causes, of a row whose predictor is 0."""
    return float(np.logaddexp.reduce(step[:, :, 0], axis=None))
