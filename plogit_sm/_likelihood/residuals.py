"""How far each row is from a fitted model."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .evaluation import EvaluatedPiece
from .likelihood import FittedRows
from .links import LINKS, Link, LossTerms, TransformedLoss, capped_odds, cause_shares


def row_residuals(fit: FittedRows) -> Array:
    """Return observed minus expected events as rows x causes; NaN for rows of zero weight."""
    sample = fit.sample
    residuals = np.zeros((len(sample.stop), sample.n_causes))
    residuals[sample.weight == 0] = np.nan
    for *_, fitted in fit.evaluations():
        piece = replace(fitted.piece, weight=np.ones(len(fitted.piece.rows)), cell_weights=())
        loss = _ResidualLoss(LINKS[fit.sample.link])
        sums = EvaluatedPiece(
            piece, loss, fitted.row_predictor, fitted.step_predictor, fitted.engine
        ).sums()
        residuals[piece.rows] = -sums.row_gradient.T
    return residuals


def weighted_residuals(fit: FittedRows) -> Array:
    """Return each row's observed minus expected events of any cause, under all its weights."""
    residuals = np.zeros(len(fit.sample.stop))
    for *_, fitted in fit.evaluations():
        sums = replace(fitted, loss=_ResidualLoss(LINKS[fit.sample.link])).sums()
        residuals[fitted.piece.rows] = -sums.row_gradient.sum(axis=0)
    return residuals


def row_loglikes(fit: FittedRows) -> Array:
    """Return each row's weighted log-likelihood."""
    loglikes = np.zeros(len(fit.sample.stop))
    for *_, fitted in fit.evaluations():
        sums = replace(fitted, loss=TransformedLoss(fitted.loss, _loss_as_slope)).sums()
        loglikes[fitted.piece.rows] = -sums.row_gradient[0]
    return loglikes


def _loss_as_slope(terms: LossTerms) -> LossTerms:
    return terms._replace(gradient=np.broadcast_to(terms.loss, terms.gradient.shape).copy())


class _ResidualLoss:
    """Makes the engines total expected minus observed events as their slope."""

    def __init__(self, link: Link) -> None:
        self.link = link

    def without_event(self, odds: Array, order: int = 2) -> LossTerms:
        hazard = self.link.hazard(odds)
        return self.link.without_event(odds)._replace(gradient=hazard)

    def with_event(self, eta: Array, cause: Array, certain: Array) -> LossTerms:
        hazard = self.link.hazard(capped_odds(eta)[0])
        hazard[:, certain] = cause_shares(eta[:, certain], np.zeros((1, len(eta))))[..., 0]
        observed = np.arange(1, len(eta) + 1)[:, None] == cause
        return self.link.with_event(eta, cause, certain)._replace(gradient=hazard - observed)
