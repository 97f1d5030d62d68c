"""The AIPW corrections of many rows: their weighted sum with its gradients, and each row's own.

Every sum that is needed has the form sum_i c_i f(row i), where f is A or one of its derivatives,
and the column c is a weight, perhaps times a covariate. Each f is linear in the weighted
indicators, so the sum is f of those times c. `AIPWCorrection.total` therefore lists all the sums,
and computes them in one sweep over blocks of rows, or of Chebyshev nodes that stand for rows.

The symbols are those of `equations`. See "Doubly robust curves" in docs/method.md.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Projector, chunks
from ..._inference.influence import RowLocator
from ..curves import rows_outside
from ..exact_curves import Readout
from ..linear_predictors import GradientBySpan, LinearPredictors, StratumRows
from .equations import CensoringPredictors, CorrectionBlock, RowExits, rows_per_block
from .interpolation import InterpolatedCorrections, PanelReader, interpolate_corrections

# Under engine="auto", fewer cells than this are evaluated exactly.
_MIN_INTERPOLATED_CELLS = 100_000


class _WeightedSum(NamedTuple):
    """One sum over rows.

    Attributes
    ----------
    column : (rows,)
        What each row's weighted indicators are multiplied by.
    add : function
        Adds a block's part to the result, given its weighted indicators times the column.
    """

    column: Array
    add: Callable[[CorrectionBlock, Array], None]


class AIPWCorrection:
    """The corrections A_i(t) of rows that have the same steps, in the outcome and censoring models.

    Nothing is computed until it is asked for.

    Attributes
    ----------
    people : StratumRows
        The rows under the outcome model, with the plan applied.
    readout : Readout
    censoring : list of CensoringPredictors
        The same rows under each censoring model that applies to them.
    exits : RowExits
    engine : {"auto", "blocks", "interpolate"}
    """

    def __init__(
        self,
        people: StratumRows,
        readout: Readout,
        *,
        censoring: list[CensoringPredictors],
        exits: RowExits,
        engine: str,
    ) -> None:
        self.people = people
        self.readout = readout
        self.censoring = censoring
        self.exits = exits
        self.engine = engine
        self._panels: list[InterpolatedCorrections] | None = None

    def total(self, weight: Array) -> Array:
        """Return sum_i weight_i A_i(t): (times,)."""
        total = np.zeros(len(self.readout.times))
        self._compute([_WeightedSum(weight, partial(_add_correction, total))])
        return total

    def total_with_gradients(
        self, weight: Array, gradient: GradientBySpan, censoring_gradients: dict[int, Array]
    ) -> Array:
        """Return sum_i weight_i A_i(t), and add to its gradients.

        Parameters
        ----------
        weight : (rows,)
        gradient : GradientBySpan
            The gradient in the outcome model's coefficients.
        censoring_gradients : dict of (alpha, times)
            The gradient in each censoring model's coefficients, by its ``model_number``.
        """
        people = self.people
        n_times = len(self.readout.times)
        total = np.zeros(n_times)
        by_column = np.zeros((people.eta.n_causes, people.n_columns, n_times))
        time_gradient = people.time_gradient(gradient, n_times)

        sums = [_WeightedSum(weight, partial(_add_correction, total))]
        for index, covariate in enumerate(people.columns(slice(None)).T):
            add = partial(_add_outcome_covariate_gradient, by_column[:, index])
            sums.append(_WeightedSum(weight * covariate, add))
        for modifier, column in enumerate(_times_each_modifier(weight, people.eta)):
            add = partial(_add_outcome_time_gradient, time_gradient, modifier)
            sums.append(_WeightedSum(column, add))
        for model_index, model in enumerate(self.censoring):
            sums += _censoring_sums(
                model, model_index, weight, censoring_gradients[model.model_number]
            )

        self._compute(sums)
        people.add_covariate_gradient(gradient, by_column)
        return total

    def _compute(self, sums: list[_WeightedSum]) -> None:
        panels = self._interpolated()
        exact = rows_outside(len(self.people.rows), [panel.members for panel in panels])
        for chunk, block, weighted_indicators in self._exact_blocks(exact):
            for column, add in sums:
                add(block, weighted_indicators * column[exact[chunk], None])

        columns = [weighted_sum.column for weighted_sum in sums]
        for panel in panels:
            for block, index, weighted_indicators in panel.weighted_nodes(columns):
                sums[index].add(block, weighted_indicators)

    def reader(
        self, order: Array, weight: Array, scale: Array, centre: Array, tolerance: float
    ) -> Projector:
        """Return a function that gives ``weight * (A - centre) * scale``: (positions, times).

        The arguments are those of `RiskCurves.reader`.
        """
        panels = self._interpolated()
        locator = RowLocator([panel.members for panel in panels], len(order))
        of_one_cause = self.readout.cause is not None and self.people.eta.n_causes > 1
        panel_readers = [PanelReader(panel, of_one_cause, tolerance) for panel in panels]

        def read(positions: Array) -> Array:
            rows = order[positions]
            result = np.empty((len(rows), len(scale)))
            exact = locator.outside(rows)
            for chunk, block, weighted_indicators in self._exact_blocks(rows[exact]):
                result[exact[chunk]] = block.corrections(weighted_indicators)
            for index, members, places in locator.find(rows):
                result[members] = panel_readers[index](places)
            if centre.any():
                result -= centre
            result *= weight[positions, None]
            result *= scale
            return result

        return read

    def _exact_blocks(self, rows: Array) -> Iterator[tuple[slice, CorrectionBlock, Array]]:
        """Yield slices of ``rows``, each as a block with its weighted indicators n, y and yc."""
        outcome = self.people.eta
        for chunk in chunks(len(rows), rows_per_block(outcome, self.censoring)):
            members = rows[chunk]
            censoring = [model.eta.take(members) for model in self.censoring]
            block = CorrectionBlock(outcome.take(members), self.readout, self.censoring, censoring)
            indicators = self.exits.take(members).indicators(outcome.n_steps)
            yield chunk, block, indicators * block.censoring_weight

    def _interpolated(self) -> list[InterpolatedCorrections]:
        """Return the panels in which corrections are interpolated. They are made once."""
        if self._panels is not None:
            return self._panels
        outcome = self.people.eta
        is_large = outcome.n_rows * outcome.n_steps > _MIN_INTERPOLATED_CELLS
        is_wanted = self.engine == "interpolate" or (self.engine == "auto" and is_large)
        panels: list[InterpolatedCorrections] = []
        if is_wanted and outcome.has_hazard:
            panels += interpolate_corrections(
                outcome,
                self.readout,
                self.censoring,
                self.exits,
                only_if_cheaper=self.engine == "auto",
            )
        self._panels = panels
        return panels


def _times_each_modifier(weight: Array, eta: LinearPredictors) -> Array:
    """Return the weights times each modifier, of which the first is 1: (modifiers, rows)."""
    return weight[None] if eta.modifiers is None else eta.modifiers.T * weight


def _censoring_sums(
    model: CensoringPredictors, model_index: int, weight: Array, gradient: Array
) -> Iterator[_WeightedSum]:
    """Yield the sums that add to the ``gradient`` in one censoring model: (alpha, times)."""
    covariate_gradient = gradient[model.covariate_span]
    for index, covariate in enumerate(model.exog.T):
        add = partial(_add_censoring_covariate_gradient, covariate_gradient[index], model_index)
        yield _WeightedSum(weight * covariate, add)
    time_gradient = gradient[model.time_span].reshape(model.n_blocks, -1, gradient.shape[1])
    for modifier, column in enumerate(_times_each_modifier(weight, model.eta)):
        add = partial(_add_censoring_time_gradient, time_gradient, model_index, modifier)
        yield _WeightedSum(column, add)


# The ``add`` functions of a `_WeightedSum`. Each adds to ``total`` in place.


def _add_correction(total: Array, block: CorrectionBlock, weighted_indicators: Array) -> None:
    total += block.total(weighted_indicators)


def _add_outcome_covariate_gradient(
    total: Array, block: CorrectionBlock, weighted_indicators: Array
) -> None:
    total += block.outcome_covariate_gradient(weighted_indicators)


def _add_outcome_time_gradient(
    total: Array, modifier: int, block: CorrectionBlock, weighted_indicators: Array
) -> None:
    block.add_outcome_time_gradient(total, weighted_indicators, modifier)


def _add_censoring_covariate_gradient(
    total: Array, model_index: int, block: CorrectionBlock, weighted_indicators: Array
) -> None:
    total += block.censoring_covariate_gradient(weighted_indicators, model_index)


def _add_censoring_time_gradient(
    total: Array,
    model_index: int,
    modifier: int,
    block: CorrectionBlock,
    weighted_indicators: Array,
) -> None:
    block.add_censoring_time_gradient(total, weighted_indicators, model_index, modifier)
