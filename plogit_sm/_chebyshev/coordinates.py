"""The few numbers on which all of a row's hazards depend.

The first is its total odds. With several causes, each cause's share of what the earlier ones leave
follows. Then come as many combinations of its modifiers as time can tell apart.
"""

import numpy as np
from scipy.special import logsumexp

from .._arrays import Array

MAX_AXES = 4


class RowCoordinates:
    """Rows as a log of total odds, ``predictor``, and ``others``; ``step`` goes with `rows_at`.

    ``steepness`` bounds how fast the log of a cell's odds changes along each of the others.
    """

    def __init__(self, row: Array, modifiers: Array | None, step: Array) -> None:
        self.n_causes, self.step_predictor = len(row), step[:, :, :1]
        combinations = np.zeros((0, row.shape[1]))
        if modifiers is not None and len(step):
            slopes = step[:, :, 1:]
            middle = (slopes.max(axis=0) + slopes.min(axis=0)) / 2
            moving = (slopes - middle).reshape(-1, slopes.shape[2])
            directions = np.linalg.svd(moving, full_matrices=False)[2]
            reach = np.abs(moving @ directions.T).max(axis=0)
            directions = directions[reach > 2e-14 * max(1, np.abs(slopes).max())]
            row, combinations = row + middle @ modifiers[:, 1:].T, directions @ modifiers[:, 1:].T
            self.step_predictor = np.concatenate(
                [self.step_predictor, (slopes - middle) @ directions.T], axis=2
            )
        self.log_odds, shares = row[0], np.zeros((self.n_causes - 1, row.shape[1]))
        if self.n_causes > 1 and np.isfinite(step[:, :, 0]).any():
            # On the scale of their totals over time, causes are nearly interchangeable.
            with np.errstate(divide="ignore", invalid="ignore"):
                totals = logsumexp(step[:, :, 0], axis=0)
                row = row + totals[:, None]
                top = row.max(axis=0)
                odds = np.exp(row - top)
                remaining = np.cumsum(odds[::-1], axis=0)[::-1]
                self.log_odds = top + np.log(remaining[0])
                np.divide(odds[:-1], remaining[:-1], out=shares, where=remaining[:-1] > 0)
            self.step_predictor = self.step_predictor.copy()
            self.step_predictor[:, :, 0] -= np.where(np.isfinite(totals), totals, 0)
        self.other_axes = np.vstack([shares, combinations])
        slopes = np.abs(self.step_predictor[:, :, 1:]).max(axis=(0, 1), initial=0)
        self.steepness = np.append(np.zeros(len(shares)), slopes)

    def rows_at(self, predictor: Array, others: Array) -> tuple[Array, Array | None]:
        """Return the row predictors and the modifiers of made-up rows with these coordinates."""
        shares, combinations = np.split(others, [self.n_causes - 1])
        ones = np.ones((1, len(predictor)))
        left = np.cumprod(np.vstack([ones, 1 - shares]), axis=0)
        with np.errstate(divide="ignore"):
            row = predictor + np.log(left * np.vstack([shares, ones]))
        return row, np.vstack([ones, combinations]).T if len(combinations) else None
