"""A mean risk, made from its sums over everyone."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array
from .._inference.sandwich import Sandwich
from .._likelihood.newton import LikelihoodFit
from .._likelihood.separation import RISK_DISAGREEMENT
from .._messages.formatting import format_count, format_value
from .._partitions.collection import Partitions
from .hazard_model import HazardModel
from .predicted_risks import PredictedRisks
from .queries import Query
from .totals import RiskTotals

# Below this, one minus an interpolated risk has too few digits for its logarithm.
_SMALL_SURVIVAL = 1e-3
# A risk on its way to 0 or 1 is within this of it when a separated fit stops.
_AT_LIMIT = 1e-7


@dataclass(frozen=True)
class Origins:
    """What a mean's influence comes from: its people, and the models' coefficients.

    The ``sandwich`` is the outcome's. ``weight_fits`` are those that `RiskTotals` counts among.
    """

    rows: Partitions[PredictedRisks]
    sandwich: Sandwich
    weight_fits: list[LikelihoodFit]


@dataclass
class MeanRisk:
    """A ``value`` at each time; of survival, if ``complement``.

    It has no error where it is ``fixed``, and means nothing where it is ``undetermined``. People's
    terms are measured from its ``centre``, which is the value before it is kept within bounds.
    """

    value: Array
    centre: Array
    is_survival: bool
    fixed: Array
    undetermined: Array
    sums: RiskTotals
    notes: list[str] = field(default_factory=list)
    origins: Origins | None = None

    @classmethod
    def from_totals(
        cls,
        sums: RiskTotals,
        predictor: HazardModel,
        times: Array,
        complement: bool = False,
    ) -> "MeanRisk":
        top = times if sums.area else 1.0
        value = sums.modelled.value / sums.mass
        # From here on, everyone has had an event for certain.
        fixed = ~sums.open_ended & (not sums.of_one_cause and not sums.area)
        if not sums.area and not complement:
            value = np.maximum.accumulate(np.clip(value, 0, 1))
        value[fixed] = 0 if complement else 1
        # Before anyone can have had an event, any variance would be rounding alone.
        fixed |= value == 0
        for limit in (0 * top, top) if predictor.separated else ():
            near = np.abs(value - limit) <= _AT_LIMIT * top
            value = np.where(near, limit, value)
            fixed |= near
        undetermined = np.zeros(len(times), dtype=bool)
        for alternative in sums.alternatives:
            other = cls.from_totals(alternative, predictor, times)
            undetermined |= np.abs(other.value - value) > RISK_DISAGREEMENT * top
        mean = cls(value, value, complement, fixed, undetermined, sums)
        if sums.correction is not None:
            added = sums.correction.value / sums.mass
            mean.fixed &= np.abs(added) < 1e-7
            mean.centre = np.where(mean.fixed, value, value + added)
            mean.value = np.clip(mean.centre, 0, top)
            mean.notes += _shape_notes(mean.centre, mean.value, times)
        return mean

    def loses_digits(self, query: Query, predictor: HazardModel) -> bool:
        """Whether survival is too small for its logarithm, and must be averaged itself."""
        small = (1 - self.value[~self.fixed] < _SMALL_SURVIVAL).any()
        return bool(query.needs_log_survival and not predictor.separated and small)

    @property
    def sign(self) -> int:
        """How the risk moves with the value."""
        return -1 if self.is_survival else 1

    def take_gradient(self, size: int, scale: Array) -> Array:
        """Return the risk's gradient in the outcome's coefficients, times a scale for each time.

        The sums behind it are the largest arrays of a curve, so this frees them.
        """
        gradient = np.zeros((size, len(scale)))
        for sums in filter(None, [self.sums.modelled, self.sums.correction]):
            while sums.gradients:
                span, total = sums.gradients.popitem()
                gradient[slice(*span)] += total * (scale / self.sums.mass)
        return gradient

    def weight_gradients(self, scale: Array) -> Iterator[tuple[int, Array]]:
        """Yield the same for each weight's model on which the risk depends directly."""
        for model, total in self.sums.weight_gradients.items():
            if model in self.sums.mass_gradients:
                total = total - np.outer(self.sums.mass_gradients[model], self.centre)
            yield model, total * (self.sign * scale / self.sums.mass)


def _shape_notes(raw: Array, kept: Array, times: Array) -> Iterator[str]:
    if len(outside := times[np.abs(raw - kept) > 1e-12]):
        yield (
            f"One plan's estimate is impossible at {format_count(len(outside), 'time')}, first at "
            f"{format_value(outside[0])}. It is moved to the nearest bound, and keeps its error."
        )
    if (np.diff(kept) < -1e-12).any():
        yield "A risk dips in places, by chance. It is left so: each time is estimated on its own."
