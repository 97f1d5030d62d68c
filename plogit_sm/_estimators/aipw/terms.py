"""Each person's term in the doubly robust mean:

    T_i(t) = mu_i(t) + A_i(t) / p_i,

where A_i = 0 for those who did not take the planned treatment. Under the natural course everyone
follows the plan, and p_i = 1.

See "Doubly robust curves" in docs/method.md.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, stable_order
from ..._data.columns.cleaning import CleanColumn, comparable_array
from ..._inference.influence import InfluenceStream
from ..._likelihood.evaluation import EvaluatedPiece
from ..._likelihood.likelihood import RowInfluence
from ..._likelihood.links import LINKS
from ..._likelihood.piece import Piece
from ..._likelihood.sample import Sample
from ..._weights.fitted import Weights, minus_log_probabilities
from ..._weights.piece_locator import PieceLocator
from ..._weights.treatment import TreatmentWeights
from ..gcomputation import PredictedRisks, streamed_terms, sum_of_products
from ..hazard_model import HazardModel
from ..linear_predictors import LinearPredictors, StratumRows
from ..mean_risk import RiskTotals
from ..queries import QueryRows
from .correction import AIPWCorrection
from .equations import MAX_LOSS, CensoringPredictors, RowExits

# One cause's correction divides a difference of risks by survival, so it loses digits sooner.
_MAX_LOSS_FOR_ONE_CAUSE = 20.0
# The number of the treatment's model among all the weight models.
_TREATMENT_MODEL = 0


class ImpossibleSurvival(Exception):
    """The outcome model gives these fitted ``rows`` a survival that is too small to divide by."""

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.rows = rows


class _CensoringGroup(NamedTuple):
    """Some ``members`` of a list of rows, which have the same steps in each censoring model."""

    members: Array
    models: list[CensoringPredictors]


class ObservedFollowUp:
    """What happened to one partition's people, and how likely the weight models say that it was.

    Parameters
    ----------
    sample : Sample
        The fitted rows, with one for each person.
    treatment_taken : (rows,)
    weights : list of Weights
        The treatment weights, and then each kind of censoring weight.

    Attributes
    ----------
    inverse_probability : (rows,)
        1 / p_i for the treatment that each person took, after any truncation.
    censoring_models : dict of PieceLocator
        The denominator of each censoring weight, by its number among all the weight models.
    """

    def __init__(
        self, sample: Sample, treatment_taken: CleanColumn, weights: list[Weights]
    ) -> None:
        treatment, *censoring = weights
        assert isinstance(treatment, TreatmentWeights)
        self.sample = sample
        self._treatment_taken = treatment_taken
        self._treatment = treatment

        # A stabilised weight's numerator p* is divided out, which leaves cap / p* for a capped
        # person and 1 / p for anyone else. The standard errors hold p* fixed.
        minus_log_numerator = sum(
            minus_log_probabilities(fit, with_events=True) for fit in treatment.fits[1:]
        )
        self.inverse_probability = treatment.row_weight * np.exp(minus_log_numerator)

        self.censoring_models: dict[int, PieceLocator] = {}
        model_number = len(treatment.fits)
        for kind in censoring:
            self.censoring_models[model_number] = PieceLocator(kind.fits[0], len(sample.stop))
            model_number += len(kind.fits)

    @cached_property
    def log_inverse_probability_gradient(self) -> Array:
        """d log(1 / p_i) / d alpha, in the treatment model's coefficients: (rows, alpha)."""
        return self._treatment.log_weight_gradients(1)

    def followers(self, people: QueryRows) -> Array:
        """Return the positions, among a query's people, of those who followed its plan."""
        follows = people.weight > 0
        for planned in people.planned_values.values():
            taken = comparable_array(self._treatment_taken)[people.rows]
            follows &= taken == comparable_array(planned)
        return follows.nonzero()[0]

    def split_by_censoring(self, rows: Array, intervals: Array) -> list[_CensoringGroup]:
        """Split fitted ``rows`` by their piece in each censoring model.

        ``intervals`` are those of the rows' steps in the outcome model.
        """
        groups = [_CensoringGroup(np.arange(len(rows)), [])]
        for model_number in self.censoring_models:
            groups = [
                part
                for group in groups
                for part in self._split_group(group, rows[group.members], intervals, model_number)
            ]
        return groups

    def _split_group(
        self, group: _CensoringGroup, rows: Array, intervals: Array, model_number: int
    ) -> Iterator[_CensoringGroup]:
        """Split a group, whose fitted ``rows`` these are, by one more censoring model."""
        is_outside = np.ones(len(rows), dtype=bool)
        pieces = self.censoring_models[model_number].find(rows)
        for evaluation, covariate_span, time_span, inside, places in pieces:
            is_outside[inside] = False
            piece = evaluation.piece
            # Censoring in the outcome's last interval, or later, affects none of its steps.
            n_steps = int(np.searchsorted(piece.intervals, intervals[-1])) if len(intervals) else 0
            model = CensoringPredictors(
                eta=_first_steps(evaluation, n_steps).take(places),
                exog=piece.exog[places, 1:],
                steps_before=np.searchsorted(piece.intervals, intervals),
                first_affected=np.searchsorted(intervals, piece.intervals[:n_steps], side="right"),
                model_number=model_number,
                covariate_span=covariate_span,
                time_span=time_span,
                n_blocks=len(evaluation.step_predictor) if piece.time_table is None else 1,
            )
            earlier_models = [earlier.take(inside) for earlier in group.models]
            yield _CensoringGroup(group.members[inside], [*earlier_models, model])
        # A row that is in none of the model's pieces is never at risk of that censoring.
        outside = is_outside.nonzero()[0]
        if len(outside):
            earlier_models = [earlier.take(outside) for earlier in group.models]
            yield _CensoringGroup(group.members[outside], earlier_models)


def _first_steps(censoring: EvaluatedPiece, n_steps: int) -> LinearPredictors:
    piece = censoring.piece
    return LinearPredictors(
        link=LINKS["logit"],
        row=censoring.row_predictor,
        modifiers=piece.modifiers,
        step=censoring.step_predictor[:n_steps],
        time_table=piece.time_table,
        certain=piece.certain[:n_steps],
    )


class AIPWTerms:
    """The doubly robust terms of one partition's people. It implements `PersonTerms`.

    Parameters
    ----------
    observed : ObservedFollowUp
    models : list of HazardModel
        The outcome model, and then any equally likely ones. See "Separation" in docs/method.md.
    people : QueryRows
    times : (times,)
        In ascending order.

    Raises
    ------
    ImpossibleSurvival
    """

    def __init__(
        self, observed: ObservedFollowUp, models: list[HazardModel], people: QueryRows, times: Array
    ) -> None:
        self._observed = observed
        self._people = people
        self._n_times = len(times)
        self._predicted = PredictedRisks(models, people, times)
        # omega_i / p_i
        self._correction_weight = people.weight
        if people.planned_values:
            self._correction_weight = people.weight * observed.inverse_probability[people.rows]
        followers = observed.followers(people)
        self._n_followers = len(followers)
        self._corrections = list(_corrections(observed, models[0], people, followers, times))
        _check_survival(self._corrections, people)

    def totals(self, with_gradients: bool) -> RiskTotals:
        """Return the sums of omega_i mu_i and of omega_i A_i / p_i, and perhaps their gradients."""
        totals = self._predicted.totals(with_gradients)
        totals.n_followers = self._n_followers
        totals.correction = np.zeros(self._n_times)
        if not with_gradients:
            for correction in self._corrections:
                totals.correction += correction.total(self._weight_of(correction))
            return totals

        for model_number, model in self._observed.censoring_models.items():
            totals.nuisance_gradients[model_number] = np.zeros(
                (model.n_coefficients, self._n_times)
            )
        for correction in self._corrections:
            totals.correction += correction.total_with_gradients(
                self._weight_of(correction), totals.outcome_gradient, totals.nuisance_gradients
            )
        if self._people.planned_values:
            # The gradient of A_i / p_i is A_i / p_i times that of log(1 / p_i).
            log_gradient = self._observed.log_inverse_probability_gradient[self._people.rows]
            totals.nuisance_gradients[_TREATMENT_MODEL] = sum_of_products(
                self._corrections, self._correction_weight, log_gradient, self._n_times
            )
        return totals

    def influence(self, stream: InfluenceStream, scale: Array, centre: Array) -> list[RowInfluence]:
        """Return omega_i (mu_i - centre) for all, and omega_i A_i / p_i for followers, scaled."""
        of_corrections = streamed_terms(
            self._corrections,
            stream,
            rows=self._people.rows,
            weight=self._correction_weight,
            scale=scale,
            centre=np.zeros(self._n_times),
        )
        return self._predicted.influence(stream, scale, centre) + of_corrections

    def _weight_of(self, correction: AIPWCorrection) -> Array:
        return self._correction_weight[correction.people.rows]


def _corrections(
    observed: ObservedFollowUp,
    model: HazardModel,
    people: QueryRows,
    followers: Array,
    times: Array,
) -> Iterator[AIPWCorrection]:
    """Split a plan's followers into sets with the same steps in every model."""
    sample = observed.sample
    intervals_survived = sample.stop - (sample.cause > 0)
    # `_log_survival_until_exit` needs the rows in the order of their exits.
    followers = followers[stable_order(intervals_survived[people.rows[followers]])]
    for in_stratum in model.split_rows(people.design, followers, times):
        readout = model.readout(in_stratum, times, people.cause, time_lost=people.time_lost)
        intervals = in_stratum.intervals
        for group in observed.split_by_censoring(people.rows[in_stratum.rows], intervals):
            members = in_stratum.take(group.members)
            rows = people.rows[members.rows]
            n_survived = np.searchsorted(intervals, intervals_survived[rows])
            # An event after the last step is too late to count.
            cause = np.where(n_survived < len(intervals), sample.cause[rows], 0)
            yield AIPWCorrection(
                members,
                readout,
                censoring=group.models,
                exits=RowExits.of(n_survived, cause, people.cause),
                engine=sample.engine,
            )


def _check_survival(corrections: list[AIPWCorrection], people: QueryRows) -> None:
    """Refuse followers who, by the outcome model, could hardly have survived so long."""
    max_loss = MAX_LOSS if people.cause is None else _MAX_LOSS_FOR_ONE_CAUSE
    impossible = []
    for correction in corrections:
        log_survival = _log_survival_until_exit(correction.people, correction.exits)
        impossible += people.rows[correction.people.rows[log_survival <= -max_loss]].tolist()
    if impossible:
        raise ImpossibleSurvival(np.array(impossible))


def _log_survival_until_exit(people: StratumRows, exits: RowExits) -> Array:
    """Return each row's log S over the steps that it survived, by the likelihood's engines."""
    eta = people.eta
    zeros = np.zeros(eta.n_rows, dtype=np.intp)
    piece = Piece(
        stratum=people.stratum.code,
        rows=people.rows,
        exog=np.zeros((eta.n_rows, 0)),
        offset=None,
        first=zeros,
        last=exits.n_survived,
        cause=zeros,
        weight=np.ones(eta.n_rows),
        modifiers=eta.modifiers,
        time_table=eta.time_table,
        intervals=people.intervals,
        certain=eta.certain,
    )
    return -EvaluatedPiece(piece, eta.link, eta.row, eta.step, "auto").survival_loss()
