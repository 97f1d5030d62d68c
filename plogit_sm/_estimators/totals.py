"""What an estimator computes in each partition: people's terms in a mean risk, and their totals.

The mean risk is F(t) = sum_i w_i T_i(t) / W, where T_i is person i's term. `interface` says how
these two classes are used.
"""

from dataclasses import dataclass, field
from typing import Protocol

from .._arrays import Array
from .._inference.influence import InfluenceStream
from .._likelihood.likelihood import RowInfluence
from .linear_predictors import GradientBySpan


@dataclass
class RiskTotals:
    """What some people add to a mean risk and to its gradients. It adds up over partitions.

    Attributes
    ----------
    total_weight : float
        W, the sum of their weights w_i.
    predicted : (times,)
        sum_i w_i mu_i(t), the weighted sum of their predicted risks.
    can_survive : (times,) bool
        Someone has not yet come to a step that nobody survives.
    time_lost : bool
        The sums are of areas under the risk.
    of_one_cause : bool
        The risk is that of one cause among several.
    gradient : GradientBySpan
        W G_t, the gradient of sum_i w_i T_i(t) in the outcome model's coefficients, theta.
    weight_gradients : dict of (alpha, times)
        The gradient of the same sum in each other model's coefficients, with theta held fixed. The
        keys are positions in `MeanRisk.weight_fits`.
    total_weight_gradients : dict of (alpha,)
        The gradient of W, for the models on which the weights w_i themselves depend.
    correction : (times,) or None
        sum_i w_i A_i(t) / p_i, the doubly robust estimator's correction.
    n_followers : int
        The number of people in that correction.
    alternatives : list of RiskTotals
        The predictions of each equally likely model, if the fit is separated.
    """

    total_weight: float
    predicted: Array
    can_survive: Array
    time_lost: bool
    of_one_cause: bool
    gradient: GradientBySpan = field(default_factory=dict)
    weight_gradients: dict[int, Array] = field(default_factory=dict)
    total_weight_gradients: dict[int, Array] = field(default_factory=dict)
    correction: Array | None = None
    n_followers: int = 0
    alternatives: list["RiskTotals"] = field(default_factory=list)


class PersonTerms(Protocol):
    """The terms T_i(t) of one partition's people in a mean risk.

    On Dask it is made anew for each pass, so neither method may rely on the other having run.
    """

    def totals(self, with_gradients: bool) -> RiskTotals:
        """Return the terms' weighted sum, and its gradients too if ``with_gradients``."""

    def influence(self, stream: InfluenceStream, scale: Array, centre: Array) -> list[RowInfluence]:
        """Return w_i (T_i(t) - centre(t)) scale(t), to be computed a batch of people at a time.

        ``scale`` and ``centre`` are (times,). The values of a row that is listed more than once are
        added. Rows may come in any order, but `InfluenceStream.reading_order` is the quickest.
        """
