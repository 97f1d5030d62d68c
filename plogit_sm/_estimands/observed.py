"""What the data show without a model, and how far each person is from the fitted one."""

from dataclasses import replace

import numpy as np

from .._data.followup import FollowUp
from .._data.grid import Grid
from .._engine.arrays import Array, count_at_risk
from .._engine.evaluation import Evaluation
from .._engine.likelihood import Point
from .._engine.links import Link, Rearranged, Terms, capped_odds
from .._engine.newton import Fit
from .._engine.trajectories import cause_shares


def numbers_at_risk(follow_up: FollowUp, grid: Grid, counts: Array, times: Array) -> Array:
    """Count the people at risk in the interval that holds each time."""
    intervals = grid.started(times) - 1
    return np.array(
        [counts[(follow_up.start <= k) & (k < follow_up.stop)].sum() for k in intervals]
    )


def observed_risk(
    follow_up: FollowUp, grid: Grid, weight: Array, times: Array, cause: int | None
) -> Array:
    """Return one minus Kaplan-Meier, or for one cause the Aalen-Johansen incidence."""
    events = ((follow_up.cause > 0) & (weight > 0)).nonzero()[0]
    intervals, step = np.unique(follow_up.stop[events] - 1, return_inverse=True)
    first, last = (np.searchsorted(intervals, ends) for ends in (follow_up.start, follow_up.stop))
    at_risk = count_at_risk(first, last, weight, len(intervals))
    hazard = np.bincount(step, weight[events], len(intervals)) / at_risk
    survival = np.cumprod(np.append(1, 1 - hazard))
    if cause is not None:
        own = weight[events] * (follow_up.cause[events] == cause + 1)
        hazard = np.bincount(step, own, len(intervals)) / at_risk
    risk = np.append(0, np.cumsum(survival[:-1] * hazard))
    return risk[np.searchsorted(intervals, grid.completed(times))]


def row_residuals(fit: Fit) -> Array:
    """Return observed minus expected events as rows x causes; NaN for rows of zero weight."""
    sample = fit.likelihood.sample
    residuals = np.zeros((len(sample.stop), sample.n_causes))
    residuals[sample.weight == 0] = np.nan
    for *_, fitted in fit.point.evaluations():
        piece = replace(fitted.piece, weight=np.ones(len(fitted.piece.rows)), cell_weights=())
        loss = _Expected(fit.likelihood.link)
        sums = Evaluation(piece, loss, fitted.row, fitted.step, fitted.engine).sums()
        residuals[piece.rows] = -sums.row_slope.T
    return residuals


def row_loglikes(point: Point, n_rows: int) -> Array:
    """Return each row's weighted log-likelihood."""
    loglikes = np.zeros(n_rows)
    for *_, fitted in point.evaluations():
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
