"""Starts a fit near an earlier one, as the bootstrap does."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .layout import Labels
from .likelihood import Objective
from .newton import Fit, newton


@dataclass(frozen=True)
class WarmStart:
    """How far a fit moved from its crude rates, to start one whose coefficients are among its own.

    Keeping the move, not the estimates, lets each time term follow its reweighted events.
    """

    keys: Array
    moves: Array

    @classmethod
    def of(cls, fit: Fit) -> "WarmStart | None":
        if fit.outcome != "converged" or not len(fit.diverging):
            return None
        layout = fit.likelihood.layout
        keys = _keys(layout.labels)
        order = np.argsort(keys)
        return cls(
            keys[order], layout.params(fit.point.theta - fit.likelihood.initial.theta)[order]
        )

    def theta(self, likelihood: Objective) -> Array | None:
        keys = _keys(likelihood.layout.labels)
        positions = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        if (self.keys[positions] != keys).any():
            return None
        return likelihood.initial.theta + likelihood.layout.theta(self.moves[positions])


def _keys(labels: Labels) -> Array:
    """Make each label one sortable number: what it belongs to, then its column."""
    owner = np.where(labels.stratum < 0, -1 - labels.group, labels.stratum)
    return (owner * 64 + labels.cause) + 1j * labels.column


def refit(likelihood: Objective, warm: WarmStart | None) -> Fit:
    fit = newton(likelihood, None if warm is None else warm.theta(likelihood))
    return newton(likelihood) if warm is not None and fit.outcome != "converged" else fit
