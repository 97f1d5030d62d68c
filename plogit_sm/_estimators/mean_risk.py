"""A mean risk F(t) = sum_i omega_i T_i(t) / W, from people's terms T_i(t) to their mean.

An estimator computes the `PersonTerms` of each partition, whose `RiskTotals` add up over everyone.
`MeanRisk` divides by the total weight, and tidies the curve. It removes rounding error at 0 and 1,
marks the times at which it has no variance, and keeps a doubly robust estimate within its bounds.

See "G-computation" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from .._arrays import Array
from .._inference.influence import InfluenceStream
from .._inference.sandwich import Sandwich
from .._likelihood.likelihood import RowInfluence
from .._likelihood.newton import LikelihoodFit
from .._likelihood.separation import RISK_DISAGREEMENT
from .._messages.formatting import format_count, format_value
from .._partitions.collection import Partitions
from .hazard_model import HazardModel
from .linear_predictors import GradientBySpan

# A risk on its way to 0 or 1 is within this of it when a separated fit stops.
_AT_BOUND = 1e-7
_ROUNDING = 1e-12


@dataclass
class RiskTotals:
    """What some people add to a mean risk and to its gradients. It adds up over partitions.

    If survival is predicted in place of the risk, ``predicted`` and ``nuisance_gradients`` are of
    survival, but ``outcome_gradient`` is still of the risk.

    The sum of omega_i T_i(t) is ``predicted`` plus any ``correction``. `MeanRisk.from_totals` does
    not let a predicted risk fall over time, so a part of T_i that may fall goes in ``correction``.

    An estimator without hazards sets ``can_survive`` to True at every time, and leaves
    ``equally_likely`` empty. If its terms do not depend on theta, it leaves ``outcome_gradient``
    empty too, which stands for zero. `interface` lists what else such an estimator would need.

    Attributes
    ----------
    total_weight : float
        W, the sum of their weights omega_i.
    predicted : (times,)
        sum_i omega_i mu_i(t), the weighted sum of their predicted risks.
    can_survive : (times,) bool
        Someone has not yet come to a step that nobody survives. Where this is False, the mean
        predicted risk of any event is set to 1.
    time_lost : bool
        The sums are of areas under the risk.
    of_one_cause : bool
        The risk is that of one cause among several.
    outcome_gradient : GradientBySpan
        W G_t, the gradient of sum_i omega_i T_i(t) in the outcome model's coefficients, theta.
    nuisance_gradients : dict of (alpha, times)
        The gradient of the same sum in each nuisance model's coefficients, with theta held fixed.
        It is W E_t unless W depends on them. The keys are indices into `MeanRisk.nuisance_fits`.
    gradients_of_W : dict of (alpha,)
        dW / d alpha, for the models on which the weights omega_i themselves depend.
    correction : (times,) or None
        sum_i omega_i A_i(t) / p_i, the doubly robust estimator's correction.
    n_followers : int
        The number of people in that correction.
    equally_likely : list of RiskTotals
        The predictions of each equally likely model, if the fit is separated.
    """

    total_weight: float
    predicted: Array
    can_survive: Array
    time_lost: bool
    of_one_cause: bool
    outcome_gradient: GradientBySpan = field(default_factory=dict)
    nuisance_gradients: dict[int, Array] = field(default_factory=dict)
    gradients_of_W: dict[int, Array] = field(default_factory=dict)
    correction: Array | None = None
    n_followers: int = 0
    equally_likely: list["RiskTotals"] = field(default_factory=list)


class PersonTerms(Protocol):
    """The terms T_i(t) of one partition's people in a mean risk.

    On Dask it is made anew for each pass, so neither method may rely on the other having run.
    """

    def totals(self, with_gradients: bool) -> RiskTotals:
        """Return the terms' weighted sum, and its gradients too if ``with_gradients``."""

    def influence(self, stream: InfluenceStream, scale: Array, centre: Array) -> list[RowInfluence]:
        """Return omega_i (T_i(t) - centre(t)) scale(t), to be computed a batch of people at a time.

        Parameters
        ----------
        stream : InfluenceStream
            Rows may be listed in any order, but its `reading_order` is the quickest.
        scale : (times,)
            `MeanRisk.term_scale`. It already includes the estimand's derivative df / dF, the
            division by W, and a minus sign if the terms are survivals.
        centre : (times,)
            The mean of everyone's terms.

        Returns
        -------
        list of RowInfluence
            Each is a pair ``(rows, values_at)``. ``rows`` is (n,) int, and holds entries of
            `QueryRows.rows`. ``values_at(places)`` takes m ascending indices into ``rows``, and
            returns the values of ``rows[places]`` as (m, times). The values of a row that is
            listed more than once are added.

            Callers add to and rescale that array in place. So every call of ``values_at`` must
            return a new array of floats, and never one that is kept or a view of one.
        """


@dataclass(frozen=True)
class MeanRisk:
    """An estimate of one query's mean risk at each time, and the sources of its influence function.

    The last three attributes are set by `with_models`. A bootstrap replicate does without them.

    Attributes
    ----------
    value : (times,)
        F(t). It is the time lost if the query asks for that, and survival if ``is_survival``.
    centre : (times,)
        The mean of people's terms, from which their influence is measured. It differs from
        ``value`` only where a doubly robust estimate was moved to a bound.
    is_survival : bool
    fixed : (times,) bool
        The value has no variance: nobody can have had an event yet, or everyone has had one.
    undetermined : (times,) bool
        The equally likely models of a separated fit disagree about the value.
    totals : RiskTotals
    notes : list of str
        Remarks on the curve, for its summary.
    terms : Partitions of PersonTerms or None
        The people's terms, T_i.
    sandwich : Sandwich or None
        That of the outcome model to which ``totals.outcome_gradient`` refers.
    nuisance_fits : list of LikelihoodFit
        The other models, such as a weight's, to which ``totals.nuisance_gradients`` refers.
    """

    value: Array
    centre: Array
    is_survival: bool
    fixed: Array
    undetermined: Array
    totals: RiskTotals
    notes: list[str] = field(default_factory=list)
    terms: Partitions[PersonTerms] | None = None
    sandwich: Sandwich | None = None
    nuisance_fits: list[LikelihoodFit] = field(default_factory=list)

    @classmethod
    def from_totals(
        cls, totals: RiskTotals, model: HazardModel, times: Array, is_survival: bool = False
    ) -> "MeanRisk":
        """Return the mean of an outcome model's predictions, plus any AIPW correction."""
        upper_bound = times if totals.time_lost else 1.0
        value, fixed = _mean_prediction(totals, upper_bound, model.separated, is_survival)

        undetermined = np.zeros(len(times), dtype=bool)
        for other_totals in totals.equally_likely:
            other, _ = _mean_prediction(other_totals, upper_bound, model.separated, False)
            undetermined |= np.abs(other - value) > RISK_DISAGREEMENT * upper_bound

        centre = value
        notes = []
        if totals.correction is not None:
            correction = totals.correction / totals.total_weight
            fixed &= np.abs(correction) < _AT_BOUND
            centre = np.where(fixed, value, value + correction)
            value = np.clip(centre, 0, upper_bound)
            notes = list(_notes_on_shape(centre, value, times))
        return cls(
            value=value,
            centre=centre,
            is_survival=is_survival,
            fixed=fixed,
            undetermined=undetermined,
            totals=totals,
            notes=notes,
        )

    def with_models(
        self, terms: Partitions[PersonTerms], sandwich: Sandwich, nuisance_fits: list[LikelihoodFit]
    ) -> "MeanRisk":
        """Return the same mean, with all that its influence function needs."""
        return replace(self, terms=terms, sandwich=sandwich, nuisance_fits=nuisance_fits)

    # In the three methods below, ``derivative`` is the estimand's df / dF(t): (times,).

    def term_scale(self, derivative: Array) -> Array:
        """Return what multiplies omega_i (T_i - centre) in the influence function of f."""
        # A person's survival falls as their risk rises.
        sign = -1 if self.is_survival else 1
        return sign * derivative / self.totals.total_weight

    def take_scaled_G(self, n_theta: int, derivative: Array) -> Array:
        """Return G_t, the risk's gradient in theta, times df / dF: (theta, times).

        The totals behind it are the largest arrays of a curve, so they are freed as it is built.
        It can therefore be taken only once.
        """
        gradient = np.zeros((n_theta, len(derivative)))
        while self.totals.outcome_gradient:
            (start, stop), total = self.totals.outcome_gradient.popitem()
            gradient[start:stop] += total * (derivative / self.totals.total_weight)
        return gradient

    def scaled_E(self, derivative: Array) -> Iterator[tuple[LikelihoodFit, Array]]:
        """Yield each model on which the risk depends directly, and E_t df / dF: (alpha, times).

        By the quotient rule, E_t = (d sum_i omega_i T_i / d alpha - F dW / d alpha) / W.
        """
        totals = self.totals
        for model_number, gradient in totals.nuisance_gradients.items():
            if model_number in totals.gradients_of_W:
                gradient = gradient - np.outer(totals.gradients_of_W[model_number], self.centre)
            yield self.nuisance_fits[model_number], gradient * self.term_scale(derivative)


def _mean_prediction(
    totals: RiskTotals, upper_bound: Array | float, separated: bool, is_survival: bool
) -> tuple[Array, Array]:
    """Return sum_i omega_i mu_i(t) / W, and mark the times at which it has no variance."""
    value = totals.predicted / totals.total_weight
    fixed = np.zeros(len(value), dtype=bool)
    if not totals.time_lost and not is_survival:
        # Interpolation may leave 0 to 1, or dip, in the thirteenth digit.
        value = np.maximum.accumulate(np.clip(value, 0, 1))
    if not totals.time_lost and not totals.of_one_cause:
        # From here on, everyone has had an event for certain.
        fixed = ~totals.can_survive
        value[fixed] = 0 if is_survival else 1
    # Before anyone can have had an event, any variance would be rounding alone.
    fixed |= value == 0
    if separated:
        for bound in (0 * upper_bound, upper_bound):
            is_at_bound = np.abs(value - bound) <= _AT_BOUND * upper_bound
            value = np.where(is_at_bound, bound, value)
            fixed |= is_at_bound
    return value, fixed


def _notes_on_shape(unbounded: Array, bounded: Array, times: Array) -> Iterator[str]:
    """Say where a doubly robust curve is not a possible risk."""
    outside = times[np.abs(unbounded - bounded) > _ROUNDING]
    if len(outside):
        yield (
            "One plan's estimate lies outside the possible range at "
            f"{format_count(len(outside), 'time')}, first at {format_value(outside[0])}. It is "
            "moved to the nearest bound, and its standard error is unchanged."
        )
    if (np.diff(bounded) < -_ROUNDING).any():
        yield (
            "An estimated risk dips in places, by chance. It is not forced to rise, because each "
            "time is estimated separately."
        )
