"""Restricted splines that remember their knots inside a formula."""

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array

_DEFAULT_DF = 3


def knot_quantile_levels(count: int) -> Array:
    """Return evenly spaced shares at whose quantiles knots go, with Harrell's outer ones."""
    outer = {2: 0.25, 3: 0.1}.get(count, 0.05 if count < 7 else 0.025)
    return np.linspace(outer, 1 - outer, count)


class _Spline:
    """A stateful transform, in patsy's protocol."""

    name: str
    knots_beyond_df: int

    def shares(self, knots: ArrayLike | None = None, df: int | None = None) -> Array | None:
        """Return the shares at whose quantiles the knots go, unless they are given."""
        if knots is not None and df is not None:
            raise ValueError(f"{self.name} takes knots or df, not both.")
        if knots is not None:
            return None
        df = _DEFAULT_DF if df is None else df
        if df != int(df) or df < 2:
            raise ValueError(f"{self.name} needs a whole df of at least 2, not {df!r}.")
        return knot_quantile_levels(int(df) + self.knots_beyond_df)

    def memorize_chunk(
        self, x: ArrayLike, knots: ArrayLike | None = None, df: int | None = None
    ) -> None:
        if (shares := self.shares(knots, df)) is not None:
            values = self._values(x)
            knots = np.quantile(values[~np.isnan(values)], shares)
        self.knots = np.sort(np.asarray(knots, dtype=float).ravel())
        fewest = 2 + self.knots_beyond_df
        if len(self.knots) < fewest or not np.isfinite(self.knots).all():
            raise ValueError(
                f"{self.name} needs a list of at least {fewest} finite knots. To place them at "
                f"quantiles, give df= instead: df=3 makes {3 + self.knots_beyond_df} knots."
            )
        if not np.diff(self.knots).all():
            raise ValueError(
                f"{self.name} has tied knots {self.knots.tolist()}. Lower df, or give distinct "
                "knots."
            )

    def memorize_finish(self) -> None:
        pass

    def transform(
        self, x: ArrayLike, knots: ArrayLike | None = None, df: int | None = None
    ) -> Array:
        values = self._values(x)
        return np.vstack([values, self._bends(np.maximum(values - self.knots[:, None], 0))]).T

    def _bends(self, beyond: Array) -> Array:
        raise NotImplementedError

    def _values(self, x: ArrayLike) -> Array:
        values = np.asarray(x, dtype=float)
        if values.ndim > 1 and values.shape[1:] != (1,):
            raise ValueError(f"{self.name} takes one column, not an array of shape {values.shape}.")
        return values.ravel()


class _Quadratic(_Spline):
    name, knots_beyond_df = "rqs", 0

    def _bends(self, beyond: Array) -> Array:
        squares = beyond * beyond
        return squares[:-1] - squares[-1]


class _Cubic(_Spline):
    name, knots_beyond_df = "rcs", 1

    def _bends(self, beyond: Array) -> Array:
        knots, cubes = self.knots, beyond * beyond * beyond
        share = ((knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]))[:, None]
        bends = cubes[:-2] - share * cubes[-2] + (share - 1) * cubes[-1]
        return bends / (knots[-1] - knots[0]) ** 2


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


vars(rqs)["__patsy_stateful_transform__"] = _Quadratic
vars(rcs)["__patsy_stateful_transform__"] = _Cubic
