"""The few numbers on which all of a row's hazards depend.

Row i has, for cause j at step k, the linear predictor ``eta_ikj = a_ij + sum_d m_id b_kjd``, where
a is the row predictor, b the step predictor, and m the row's modifiers, of which m_i0 is 1. So the
row matters only through a_i and m_i. Here they are turned into coordinates that are as few as
possible, and along which the hazards are easy to interpolate.

See "Chebyshev sums" in docs/method.md.
"""

import numpy as np
from scipy.special import logsumexp

from .._arrays import Array

# With more coordinates than this, a grid of nodes costs more than the rows' own cells.
MAX_AXES = 4
# A combination of modifiers that moves the predictor by less than this share is rounding error.
_NEGLIGIBLE_EFFECT = 2e-14


class RowCoordinates:
    """The coordinates of some rows, each of which is an axis to interpolate along.

    The first is the row's total odds u_i. With several causes, there follows each cause's share of
    the odds that the earlier causes leave. Last comes one combination of the modifiers for each
    shape that their effects have over time.

    Parameters
    ----------
    row_predictor : (causes, rows)
        The row predictor a.
    modifiers : (rows, modifiers) or None
        The modifiers m. None stands for a single column of ones.
    step_predictor : (steps, causes, modifiers)
        The step predictor b.

    Attributes
    ----------
    log_odds : (rows,)
        ``log(u_i)``.
    other_axes : (causes - 1 + combinations, rows)
        The shares of the causes, and then the combinations of the modifiers.
    steepness : (causes - 1 + combinations,)
        For each of the other axes, a bound on how fast the log of a cell's odds changes along it.
        It is zero for a share, which never needs a narrower panel.
    step_predictor : (steps, causes, 1 + combinations)
        The b that goes with the rows of `rows_at`. Together they give the original eta.
    """

    def __init__(
        self, row_predictor: Array, modifiers: Array | None, step_predictor: Array
    ) -> None:
        self.n_causes = len(row_predictor)
        n_rows = row_predictor.shape[1]

        if modifiers is not None and len(step_predictor):
            row_predictor, combinations, step_predictor = _combine_modifiers(
                row_predictor, modifiers, step_predictor
            )
        else:
            combinations = np.zeros((0, n_rows))
            step_predictor = step_predictor[:, :, :1]

        if self.n_causes > 1 and np.isfinite(step_predictor[:, :, 0]).any():
            row_predictor, step_predictor = _balance_causes(row_predictor, step_predictor)
            self.log_odds, shares = _total_and_shares(row_predictor)
        else:
            self.log_odds = row_predictor[0]
            shares = np.zeros((self.n_causes - 1, n_rows))

        self.step_predictor = step_predictor
        self.other_axes = np.vstack([shares, combinations])
        largest_effects = np.abs(step_predictor[:, :, 1:]).max(axis=(0, 1), initial=0)
        self.steepness = np.append(np.zeros(len(shares)), largest_effects)

    def rows_at(self, log_odds: Array, other_axes: Array) -> tuple[Array, Array | None]:
        """Return the row predictor and the modifiers of made-up rows with these coordinates."""
        shares, combinations = np.split(other_axes, [self.n_causes - 1])
        ones = np.ones((1, len(log_odds)))
        # Each cause takes its share of what the earlier ones leave, and the last takes it all.
        remaining = np.cumprod(np.vstack([ones, 1 - shares]), axis=0)
        with np.errstate(divide="ignore"):
            row_predictor = log_odds + np.log(remaining * np.vstack([shares, ones]))
        modifiers = np.vstack([ones, combinations]).T if len(combinations) else None
        return row_predictor, modifiers


def _combine_modifiers(
    row_predictor: Array, modifiers: Array, step_predictor: Array
) -> tuple[Array, Array, Array]:
    """Replace the modifiers by as few combinations of them as give the same eta.

    The constant part of each modifier's effect goes into the row predictor. The singular vectors
    of the part that varies over time give the combinations. So covariates that all interact with
    log(time), say, need one combination between them.

    Returns
    -------
    row_predictor : (causes, rows)
    combinations : (combinations, rows)
    step_predictor : (steps, causes, 1 + combinations)
    """
    covariates = modifiers[:, 1:].T
    effects = step_predictor[:, :, 1:]
    constant = (effects.max(axis=0) + effects.min(axis=0)) / 2
    varying = effects - constant

    stacked = varying.reshape(-1, effects.shape[2])
    directions = np.linalg.svd(stacked, full_matrices=False)[2]
    largest_effects = np.abs(stacked @ directions.T).max(axis=0)
    directions = directions[largest_effects > _NEGLIGIBLE_EFFECT * max(1, np.abs(effects).max())]

    step_predictor = np.concatenate([step_predictor[:, :, :1], varying @ directions.T], axis=2)
    return row_predictor + constant @ covariates, directions @ covariates, step_predictor


def _balance_causes(row_predictor: Array, step_predictor: Array) -> tuple[Array, Array]:
    """Move each cause's total odds over time from the step predictor to the row predictor.

    On that scale the causes are nearly interchangeable, so their shares need few terms.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        log_totals = logsumexp(step_predictor[:, :, 0], axis=0)
        row_predictor = row_predictor + log_totals[:, None]
    step_predictor = step_predictor.copy()
    step_predictor[:, :, 0] -= np.where(np.isfinite(log_totals), log_totals, 0)
    return row_predictor, step_predictor


def _total_and_shares(row_predictor: Array) -> tuple[Array, Array]:
    """Return the log of the total odds, and each cause's share of its own and all later odds."""
    shares = np.zeros((len(row_predictor) - 1, row_predictor.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        highest = row_predictor.max(axis=0)
        odds = np.exp(row_predictor - highest)
        remaining = np.cumsum(odds[::-1], axis=0)[::-1]
        np.divide(odds[:-1], remaining[:-1], out=shares, where=remaining[:-1] > 0)
        return highest + np.log(remaining[0]), shares
