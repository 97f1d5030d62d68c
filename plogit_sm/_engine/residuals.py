"""How far each row is from a fitted model."""

from dataclasses import replace

import numpy as np

from .arrays import Array
from .evaluation import Evaluation
from .likelihood import FittedRows
from .links import LINKS, Link, Rearranged, Terms, capped_odds
from .trajectories import cause_shares


def row_residuals(fit: FittedRows) -> Array:
    """Return observed minus expected events as rows x causes; NaN for rows of zero weight."""
    sample = fit.sample
    residuals = np.zeros((len(sample.stop), sample.n_causes))
    residuals[sample.weight == 0] = np.nan
    for *_, fitted in fit.evaluations():
        piece = replace(fitted.piece, weight=np.ones(len(fitted.piece.rows)), cell_weights=())
        loss = _Expected(LINKS[fit.sample.link])
        sums = Evaluation(piece, loss, fitted.row, fitted.step, fitted.engine).sums()
        residuals[piece.rows] = -sums.row_slope.T
    return residuals


def weighted_residuals(fit: FittedRows) -> Array:
    """Return each row's observed minus expected events of any cause, under all its weights."""
    residuals = np.zeros(len(fit.sample.stop))
    for *_, fitted in fit.evaluations():
        sums = replace(fitted, loss=_Expected(LINKS[fit.sample.link])).sums()
        residuals[fitted.piece.rows] = -sums.row_slope.sum(axis=0)
    return residuals


def row_loglikes(fit: FittedRows) -> Array:
    """Return each row's weighted log-likelihood."""
    loglikes = np.zeros(len(fit.sample.stop))
    for *_, fitted in fit.evaluations():
        sums = replace(fitted, loss=Rearranged(fitted.loss, _loss_as_slope)).sums()
        loglikes[fitted.piece.rows] = -sums.row_slope[0]
    return loglikes


def _loss_as_slope(terms: Terms) -> Terms:
    return terms._replace(slope=np.broadcast_to(terms.loss, terms.slope.shape).copy())


class _Expected:
    """Makes the engines total expected minus observed events as their slope."""

    def __init__(self, link: Link) -> None:
        self.link = link

    def survive(self, odds: Array, order: int = 2) -> Terms:
        hazard = self.link.hazard(odds)
        return self.link.survive(odds)._replace(slope=hazard)

    def event(self, eta: Array, cause: Array, certain: Array) -> Terms:
        hazard = self.link.hazard(capped_odds(eta)[0])
        hazard[:, certain] = cause_shares(eta[:, certain], np.zeros((1, len(eta))))[..., 0]
        observed = np.arange(1, len(eta) + 1)[:, None] == cause
        return self.link.event(eta, cause, certain)._replace(slope=hazard - observed)
