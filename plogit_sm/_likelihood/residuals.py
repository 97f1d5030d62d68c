"""How far each row is from a fitted model: its residuals and its log-likelihood.

Each of these is a sum over the row's cells. The engines return such a sum for the gradient of any
`CellLoss`. So each function here gives them a loss that has, in place of its gradient, the quantity
to be totalled.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .likelihood import FittedRows
from .links import (
    HESSIAN,
    LINKS,
    Link,
    LossTerms,
    TransformedLoss,
    capped_odds,
    cause_shares,
    event_indicators,
)


def row_residuals(fit: FittedRows) -> Array:
    """Return observed minus expected events, ``sum_k R_ik (Y_ikj - h_ikj)``, as (rows, causes).

    They are not weighted. A row of zero weight was not fitted, and has NaN.
    """
    sample = fit.sample
    loss = _ResidualLoss(LINKS[sample.link])
    residuals = np.zeros((len(sample.stop), sample.n_causes))
    residuals[sample.weight == 0] = np.nan
    for *_, evaluation in fit.evaluations():
        piece = evaluation.piece
        unweighted = replace(piece, weight=np.ones(len(piece.rows)), cell_weights=())
        totals = replace(evaluation, piece=unweighted, loss=loss).sums()
        residuals[piece.rows] = -totals.row_gradient.T
    return residuals


def weighted_residuals(fit: FittedRows) -> Array:
    """Return ``sum_k w_ik R_ik (Y_ik - h_ik)`` for each row, for the event of any cause."""
    loss = _ResidualLoss(LINKS[fit.sample.link])
    residuals = np.zeros(len(fit.sample.stop))
    for *_, evaluation in fit.evaluations():
        totals = replace(evaluation, loss=loss).sums()
        residuals[evaluation.piece.rows] = -totals.row_gradient.sum(axis=0)
    return residuals


def row_loglikes(fit: FittedRows) -> Array:
    """Return each row's weighted log-likelihood, ``-sum_k w_ik R_ik loss_ik``."""
    loglikes = np.zeros(len(fit.sample.stop))
    for *_, evaluation in fit.evaluations():
        loss = TransformedLoss(evaluation.loss, _loss_as_gradient)
        totals = replace(evaluation, loss=loss).sums()
        loglikes[evaluation.piece.rows] = -totals.row_gradient[0]
    return loglikes


def _loss_as_gradient(terms: LossTerms) -> LossTerms:
    return terms._replace(gradient=np.broadcast_to(terms.loss, terms.gradient.shape).copy())


@dataclass(frozen=True)
class _ResidualLoss:
    """A link with ``h - Y`` in place of its gradient. The two differ under the cloglog link."""

    link: Link

    def without_event(self, odds: Array, order: int = HESSIAN) -> LossTerms:
        # This must come first, since the link may overwrite the odds.
        hazard = self.link.hazard(odds)
        return self.link.without_event(odds)._replace(gradient=hazard)

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        n_causes = len(eta)
        odds, _ = capped_odds(eta)
        hazard = self.link.hazard(odds)
        # eta already holds the step's predictor, so the level that is added to it is zero.
        hazard[:, certain] = cause_shares(eta[:, certain], np.zeros((1, n_causes)))[..., 0]
        gradient = hazard - event_indicators(cause, n_causes)
        return self.link.with_event(eta, cause, certain)._replace(gradient=gradient)
