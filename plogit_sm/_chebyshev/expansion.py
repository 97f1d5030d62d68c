"""Functions of a row and a step, written as sums of Chebyshev polynomials in the row."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Rows


@dataclass(frozen=True)
class ChebyshevExpansion:
    """An expansion of some functions f_ik, for the rows i of one panel and the steps k::

        f_ik = sum_r c_kr B_ir
        B_ir = scale_i * (the product over the axes a of T_n(xi_ia))

    T_n is the Chebyshev polynomial whose degree n is that of term r on that axis. All values
    together are ``coefficients @ basis(rows)``, of the shape (steps, functions, rows). For a
    curve, the times at which it is read take the place of the steps.

    See "Chebyshev sums" in docs/method.md.

    Attributes
    ----------
    points : list of (rows,)
        For each axis, the rows' coordinates xi, rescaled to [-1, 1].
    scale : (rows,)
        A factor of every term: the odds u_i if f / u was expanded, times any weight of the row.
    degrees : (terms, axes)
        The degree n of each term along each axis.
    coefficients : (steps, functions, terms)
        The coefficients c.
    term_sizes : (terms,)
        A bound on each term's share of any value.
    """

    points: list[Array]
    scale: Array
    degrees: Array
    coefficients: Array
    term_sizes: Array

    def basis(self, rows: Rows) -> Array:
        """Return B for some rows, as a new array of the shape (terms, rows)."""
        scale = self.scale[rows]
        if not self.points:
            return scale[None].copy()

        degrees = self.degrees[:, 0]
        basis = _polynomials(self.points[0][rows], degrees, scale)
        if len(self.points) == 1 and len(basis) == len(degrees):
            # The terms are the degrees 0, 1, 2, ... in that order.
            return basis
        basis = basis.take(degrees, axis=0)
        for points, degrees in zip(self.points[1:], self.degrees.T[1:], strict=True):
            basis *= _polynomials(points[rows], degrees, 1.0).take(degrees, axis=0)
        return basis

    def trimmed(self, tolerance: float) -> "ChebyshevExpansion":
        """Keep only the first term and those that are larger than ``tolerance``."""
        kept = self.term_sizes > tolerance
        kept[:1] = True
        return replace(
            self,
            degrees=self.degrees[kept],
            coefficients=self.coefficients[..., kept],
            term_sizes=self.term_sizes[kept],
        )

    def take(self, rows: Array) -> "ChebyshevExpansion":
        return replace(self, points=[axis[rows] for axis in self.points], scale=self.scale[rows])

    def multiplied_by(self, other: "ChebyshevExpansion", tolerance: float) -> "ChebyshevExpansion":
        """Multiply by an expansion of one function for the same rows, such as a weight.

        The product has the axes of both, and a term for each pair of their terms whose size is
        above ``tolerance``. It covers the steps that both cover.
        """
        pair_sizes = np.outer(self.term_sizes, other.term_sizes)
        left, right = (pair_sizes > tolerance).nonzero()
        n_steps = min(len(self.coefficients), len(other.coefficients))
        return ChebyshevExpansion(
            points=self.points + other.points,
            scale=self.scale * other.scale,
            degrees=np.hstack([self.degrees[left], other.degrees[right]]),
            coefficients=(
                self.coefficients[:n_steps].take(left, axis=2)
                * other.coefficients[:n_steps].take(right, axis=2)
            ),
            term_sizes=pair_sizes[left, right],
        )


def _polynomials(points: Array, degrees: Array, scale: Array | float) -> Array:
    """Return ``scale * T_n(points)`` for every n up to the highest of ``degrees``, a row for each.

    It uses the recurrence ``T_0 = 1``, ``T_1 = xi`` and ``T_n = 2 xi T_(n-1) - T_(n-2)``.
    """
    highest = int(degrees.max())
    values = np.empty((highest + 1, len(points)))
    values[0] = scale
    if highest >= 1:
        np.multiply(values[0], points, out=values[1])
    twice_points = 2 * points
    for n in range(2, highest + 1):
        current = np.multiply(values[n - 1], twice_points, out=values[n])
        current -= values[n - 2]
    return values
