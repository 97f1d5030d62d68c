"""Restricted splines that remember their knots inside a formula.

`rqs` and `rcs` are plain functions. In a formula, each is replaced by an object of the class that
is attached to it, which places its knots once, on the fitted data, and keeps them for prediction.

With knots kappa_1 < ... < kappa_m, write d_l = max(x - kappa_l, 0). Both bases have x itself as
their first column.

See "Time models and splines" in docs/method.md.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array

_DEFAULT_DF = 3


def knot_quantile_levels(count: int) -> Array:
    """Return the quantile levels of ``count`` knots: evenly spaced between Harrell's outer ones."""
    if count == 2:
        lowest = 0.25
    elif count == 3:
        lowest = 0.1
    elif count < 7:
        lowest = 0.05
    else:
        lowest = 0.025
    return np.linspace(lowest, 1 - lowest, count)


class _Spline:
    """A spline basis as a stateful transform, with the three methods that patsy defines for one.

    Attributes
    ----------
    name : str
        The function that the user calls.
    knots_beyond_df : int
        The number of knots, less the number of columns.
    knots : (knots,)
        In ascending order, once `memorize_chunk` has placed them.
    """

    name: str
    knots_beyond_df: int
    knots: Array

    def shares(self, knots: ArrayLike | None = None, df: int | None = None) -> Array | None:
        """Return the quantile levels at which the knots go, or None if the knots are given."""
        if knots is not None and df is not None:
            raise ValueError(f"{self.name} takes knots or df, not both.")
        if knots is not None:
            return None
        if df is None:
            df = _DEFAULT_DF
        if df != int(df) or df < 2:
            raise ValueError(f"{self.name} needs a whole df of at least 2, not {df!r}.")
        return knot_quantile_levels(int(df) + self.knots_beyond_df)

    def memorize_chunk(
        self, x: ArrayLike, knots: ArrayLike | None = None, df: int | None = None
    ) -> None:
        """Place the knots. This is called once, with all the data."""
        quantile_levels = self.shares(knots, df)
        if quantile_levels is not None:
            values = self._as_vector(x)
            knots = np.quantile(values[~np.isnan(values)], quantile_levels)
        self.knots = np.sort(np.asarray(knots, dtype=float).ravel())
        fewest = 2 + self.knots_beyond_df
        if len(self.knots) < fewest or not np.isfinite(self.knots).all():
            raise ValueError(
                f"{self.name} needs a list of at least {fewest} finite knots. To place them at "
                f"quantiles, give df= instead: df=3 makes {3 + self.knots_beyond_df} knots."
            )
        if (np.diff(self.knots) == 0).any():
            raise ValueError(
                f"{self.name} has tied knots {self.knots.tolist()}. Lower df, or give distinct "
                "knots."
            )

    def memorize_finish(self) -> None:
        pass

    def transform(
        self, x: ArrayLike, knots: ArrayLike | None = None, df: int | None = None
    ) -> Array:
        """Return the basis, of shape (rows, df), at the knots that were placed before."""
        values = self._as_vector(x)
        d = np.maximum(values - self.knots[:, None], 0)
        return np.vstack([values, self._nonlinear_terms(d)]).T

    def _nonlinear_terms(self, d: Array) -> Array:
        """Turn ``d : (knots, rows)`` into the other columns of the basis: (df - 1, rows)."""
        raise NotImplementedError

    def _as_vector(self, x: ArrayLike) -> Array:
        values = np.asarray(x, dtype=float)
        if values.ndim > 1 and values.shape[1:] != (1,):
            raise ValueError(f"{self.name} takes one column, not an array of shape {values.shape}.")
        return values.ravel()


class _Quadratic(_Spline):
    """The restricted quadratic spline, whose terms are d_l^2 - d_m^2 for l < m."""

    name = "rqs"
    knots_beyond_df = 0

    def _nonlinear_terms(self, d: Array) -> Array:
        squares = d * d
        return squares[:-1] - squares[-1]


class _Cubic(_Spline):
    """Harrell's restricted cubic spline.

    With a_l = (kappa_m - kappa_l) / (kappa_m - kappa_{m-1}), its terms for l < m - 1 are::

        [d_l^3 - a_l d_{m-1}^3 + (a_l - 1) d_m^3] / (kappa_m - kappa_1)^2
    """

    name = "rcs"
    knots_beyond_df = 1

    def _nonlinear_terms(self, d: Array) -> Array:
        kappa = self.knots
        cubes = d * d * d
        a = ((kappa[-1] - kappa[:-2]) / (kappa[-1] - kappa[-2]))[:, None]
        terms = cubes[:-2] - a * cubes[-2] + (a - 1) * cubes[-1]
        return terms / (kappa[-1] - kappa[0]) ** 2


def _basis(spline: _Spline, x: ArrayLike, knots: ArrayLike | None, df: int | None) -> Array:
    spline.memorize_chunk(x, knots, df)
    return spline.transform(x)


def rqs(x: ArrayLike, knots: ArrayLike | None = None, df: int | None = None) -> Array:
    """Restricted quadratic spline basis, linear term included.

    It needs no import inside a formula, where it keeps its knots for prediction.

    Parameters
    ----------
    x : array_like
        The variable.
    knots : array_like, optional
        Two or more distinct knots.
    df : int, optional
        The number of columns, and of knots, which go at quantiles of `x`. Default 3.

    Returns
    -------
    ndarray
        `x`, then ``(x - k)+^2 - (x - k_last)+^2`` for each knot ``k`` but the last.

    Examples
    --------
    >>> rqs([0, 2, 4], knots=[1, 3])
    array([[0., 0.],
           [2., 1.],
           [4., 8.]])
    """
    return _basis(_Quadratic(), x, knots, df)


def rcs(x: ArrayLike, knots: ArrayLike | None = None, df: int | None = None) -> Array:
    """Harrell's restricted cubic spline basis, linear term included.

    It needs no import inside a formula, where it keeps its knots for prediction.

    Parameters
    ----------
    x : array_like
        The variable.
    knots : array_like, optional
        Three or more distinct knots. The curve is linear beyond the outer two.
    df : int, optional
        The number of columns; ``df + 1`` knots go at quantiles of `x`. Default 3.

    Returns
    -------
    ndarray
        `x`, then a cubic term for each knot but the last two, divided by the squared
        distance between the outer knots.

    Examples
    --------
    >>> rcs([0, 1, 3], knots=[0, 1, 2])
    array([[0.  , 0.  ],
           [1.  , 0.25],
           [3.  , 3.  ]])
    """
    return _basis(_Cubic(), x, knots, df)


# This attribute is how patsy, and we, recognise a stateful transform.
vars(rqs)["__patsy_stateful_transform__"] = _Quadratic
vars(rcs)["__patsy_stateful_transform__"] = _Cubic
