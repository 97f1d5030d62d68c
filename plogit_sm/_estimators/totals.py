"""Each person's predicted risk, and its sums over some people.

A person's influence is their own curve's distance from the mean, plus the gradient of the
mean times their influence on the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array
from .hazard_model import StratumRows


@dataclass
class CurveTotal:
    """A weighted total of curves, and its gradient in each span of the coefficients."""

    value: Array
    gradients: dict[tuple[int, int], Array] = field(default_factory=dict)

    def add(
        self,
        target: StratumRows,
        total: Callable[[Array | None], tuple[Array, Array]],
        derive: bool,
    ) -> None:
        """Add a target's ``total``, which adds to the time gradient that it is given."""
        group, size, width = target.group, target.group.local_shape[1], len(self.value)
        if not derive:
            self.value += total(None)[0]
            return
        n_blocks = 1 if group.smooth else len(target.step)
        middle = target.span.start + group.n_shared
        first = middle + target.stratum.first_block * size
        value, raw = total(self._gradient(first, n_blocks * size).reshape(n_blocks, size, width))
        self.value += value
        shared = self._gradient(target.span.start, group.n_shared)
        shared += (group.basis[:, 1:].T @ raw).reshape(shared.shape)

    def _gradient(self, start: int, size: int) -> Array:
        return self.gradients.setdefault((start, start + size), np.zeros((size, len(self.value))))


@dataclass
class RiskTotals:
    """What some people add to a mean risk. Their weights total ``mass``.

    Attributes
    ----------
    modelled : Sums
        Their predicted curves.
    open_ended : (times,) bool
        Someone's risk is not yet 1 for certain.
    area, of_one_cause : bool
        The curves are of time lost; and of one among several causes.
    alternatives : list of RiskSums
        The same at a separated fit's other maxima.
    correction : Sums or None
        A doubly robust estimator's weighted residuals, of ``n_followers`` people.
    weight_gradients : dict of (coefficients, times)
        The derivative of the total in each model for a weight, by its position among them.
    mass_gradients : dict of (coefficients,)
        The derivative of the mass, where those models also weight the population.
    """

    mass: float
    modelled: CurveTotal
    open_ended: Array
    area: bool
    of_one_cause: bool
    alternatives: list["RiskTotals"] = field(default_factory=list)
    correction: CurveTotal | None = None
    n_followers: int = 0
    weight_gradients: dict[int, Array] = field(default_factory=dict)
    mass_gradients: dict[int, Array] = field(default_factory=dict)
