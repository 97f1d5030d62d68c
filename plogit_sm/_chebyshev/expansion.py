"""Chebyshev expansions, in a row's `RowCoordinates`, of functions that have a column for each step.

Hazards and risks are nearly proportional to the odds ``u`` when they are small. So we expand
``f / u``: it is nearly flat there, small values keep their relative accuracy, and one panel holds
every low predictor, however low.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Rows


@dataclass(frozen=True)
class ChebyshevExpansion:
    """Some rows' values, as ``coefficients @ basis(rows)``: columns x functions x rows.

    A term is ``scale`` times a polynomial in each of the rows' ``points``, which lie in [-1, 1].
    ``degrees`` is terms x axes, and ``sizes`` bounds each term's share of any value.
    """

    points: list[Array]
    scale: Array
    degrees: Array
    coefficients: Array
    term_sizes: Array

    def basis(self, rows: Rows) -> Array:
        """Return terms x rows."""
        basis, scale = None, self.scale[rows]
        for points, degrees in zip(self.points, self.degrees.T, strict=True):
            size = int(degrees.max()) + 1
            own = _polynomials(points[rows], size, scale if basis is None else 1.0)
            if len(self.points) == 1 and size == len(degrees):
                return own
            own = own.take(degrees, axis=0)
            basis = own if basis is None else np.multiply(basis, own, out=basis)
        return scale[None].copy() if basis is None else basis

    def trimmed(self, tolerance: float) -> "ChebyshevExpansion":
        kept = (self.term_sizes > tolerance) | (np.arange(len(self.term_sizes)) == 0)
        degrees, coefficients = self.degrees[kept], self.coefficients[..., kept]
        return replace(
            self, degrees=degrees, coefficients=coefficients, term_sizes=self.term_sizes[kept]
        )

    def take(self, rows: Array) -> "ChebyshevExpansion":
        return replace(self, points=[own[rows] for own in self.points], scale=self.scale[rows])

    def times(self, other: "ChebyshevExpansion", tolerance: float) -> "ChebyshevExpansion":
        """Multiply by the same rows' expansion of one function, keeping the terms that matter."""
        sizes = np.outer(self.term_sizes, other.term_sizes)
        left, right = (sizes > tolerance).nonzero()
        count = min(len(self.coefficients), len(other.coefficients))
        return ChebyshevExpansion(
            self.points + other.points,
            self.scale * other.scale,
            np.hstack([self.degrees[left], other.degrees[right]]),
            self.coefficients[:count].take(left, axis=2)
            * other.coefficients[:count].take(right, axis=2),
            sizes[left, right],
        )


def _polynomials(points: Array, size: int, scale: Array | float) -> Array:
    values, twice = np.empty((size, len(points))), 2 * points
    values[0] = scale
    if size > 1:
        np.multiply(values[0], points, out=values[1])
    for degree in range(2, size):
        current = np.multiply(values[degree - 1], twice, out=values[degree])
        current -= values[degree - 2]
    return values
