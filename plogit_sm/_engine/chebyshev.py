"""Chebyshev interpolation in the odds ``u = exp(a)`` of a row's linear predictor.

Hazards and risks are nearly proportional to ``u`` when they are small. So we interpolate
``f(u) / u``: it is nearly flat there, small values keep their relative accuracy, and
one panel that starts at ``u = 0`` holds every low predictor, however low.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .arrays import Array, split_by

# Each panel above the first spans a factor of four in the odds.
_RATIO = 4.0
# Past this, odds near the cap would no longer be smooth in the predictor.
_HIGHEST = 300.0


@dataclass(frozen=True)
class Panel:
    """Predictors ``a`` with ``low <= exp(a - top) <= 1``."""

    top: float
    low: float

    def nodes(self, size: int) -> Array:
        """Return the predictors at which to tabulate a function."""
        return self.top + np.log(self._odds(size))

    def transform(self, size: int) -> Array:
        """Return the matrix that takes values at the nodes to coefficients of ``basis``."""
        return _cosine_transform(size) / self._odds(size)

    def basis(self, predictor: Array, size: int, weight: Array | None = None) -> Array:
        """Return ``weight * u * T_r(u)``, as degrees x rows."""
        basis = np.empty((size, len(predictor)))
        odds = np.exp(predictor - self.top)
        twice = odds * (4 / (1 - self.low))
        twice -= 2 * (1 + self.low) / (1 - self.low)
        basis[0] = odds if weight is None else odds * weight
        if size > 1:
            np.multiply(basis[0], 0.5 * twice, out=basis[1])
        for degree in range(2, size):
            current = np.multiply(basis[degree - 1], twice, out=basis[degree])
            current -= basis[degree - 2]
        return basis

    def _odds(self, size: int) -> Array:
        return self.low + (1 - self.low) * np.cos(_angles(size) / 2) ** 2


def cover(predictor: Array, level: float, reach: float) -> list[tuple[Panel | None, Array | None]]:
    """Share rows among panels, for functions of ``exp(predictor + level)``.

    The first panel runs from zero until that quantity is ``reach``. Only occupied panels
    are made. Each comes with its rows (None for all); None for a panel marks rows that
    are too extreme for any.
    """
    edge = np.log(reach) - level
    highest = float(predictor.max())
    if highest <= edge:
        return [(Panel(highest, 0.0), None)]
    last = int(_HIGHEST / np.log(_RATIO))
    codes = np.clip(np.ceil((predictor - edge) / np.log(_RATIO)), 0, last).astype(np.intp)
    panels: list[tuple[Panel | None, Array | None]] = []
    for code, members in split_by(codes):
        panel = Panel(float(predictor[members].max()), 1 / _RATIO if code else 0.0)
        panels.append((None if code == last else panel, members))
    return panels


def terms_needed(coefficients: Array, tolerance: float, scale: Array | None = None) -> int:
    """Count the leading degrees that hold every column to ``tolerance`` of its scale."""
    size = np.abs(coefficients)
    matters = (size > tolerance * (size.max(axis=0) if scale is None else scale)).any(axis=1)
    return int(np.flatnonzero(matters)[-1]) + 1 if matters.any() else 1


@lru_cache(maxsize=128)
def _angles(size: int) -> Array:
    return np.pi * (np.arange(size) + 0.5) / size


@lru_cache(maxsize=128)
def _cosine_transform(size: int) -> Array:
    # Reducing the angle in integers keeps high degrees accurate to the last bit.
    quarter_turns = np.outer(np.arange(size), 2 * np.arange(size) + 1) % (4 * size)
    matrix = np.cos(np.pi * quarter_turns / (2 * size)) * (2 / size)
    matrix[0] /= 2
    return matrix
