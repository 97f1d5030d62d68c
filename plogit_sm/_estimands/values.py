"""The numbers and words that a curve is made of."""

from dataclasses import dataclass, replace

from .._data.messages import text
from .._engine.arrays import Array
from .._inference.estimates import Estimates
from .._inference.pooling import pooled
from .algebra import Combined, Estimand, Measured, Rescaled

_JOINERS = {"difference": " against ", "ratio": " against ", "sum": " plus "}
_OPENINGS = {"difference": "Difference in", "ratio": "Ratio of", "sum": "Sum of"}


@dataclass(frozen=True)
class Wording:
    """What was estimated: a ``measure`` under some ``plans``, and perhaps their ``contrast``.

    ``levels`` are those of the column, if the plans were given by its name. An estimand that is
    more than that has a ``title``, and its ``plans`` describe its two sides.
    """

    measure: str
    contrast: str | None
    cause: str | None
    plans: list[str]
    levels: list[str] | None = None
    title: str | None = None

    @classmethod
    def of(cls, estimand: Estimand) -> "Wording":
        if isinstance(estimand, Measured):
            return cls(estimand.measure, None, estimand.cause, [estimand.plan])
        if isinstance(estimand, Rescaled):
            inner = cls.of(estimand.inner)
            return replace(inner, title=inner.rescaled_name(estimand.factor, estimand.shift))
        assert isinstance(estimand, Combined)
        sides = left, right = cls.of(estimand.left), cls.of(estimand.right)
        whom = [{leaf.population for leaf in s.leaves} for s in (estimand.left, estimand.right)]
        plans = []
        for side, own in zip(sides, whom, strict=True):
            where = f" in {min(own)}" * (len(own) == 1 and whom[0] != whom[1])
            plans.append(f"({side.joined()}{where})" if side.contrast else side.joined() + where)
        measure = left.measure if left.measure == right.measure else "mixed"
        title = f"{_OPENINGS[estimand.contrast]} {_lower(left.name)}"
        if left.name != right.name:
            title = estimand.contrast.capitalize()
            plans = [f"{_lower(own.name)}, {plan}" for own, plan in zip(sides, plans, strict=True)]
        elif not (left.contrast or left.title or estimand.contrast == "sum"):
            return cls(measure, estimand.contrast, left.cause, plans)
        return cls(measure, estimand.contrast, None, plans, title=title)

    @property
    def name(self) -> str:
        if self.title is not None:
            return self.title
        if self.measure == "rmst":
            name = "RMST" if self.cause is None else "Mean time lost"
        elif self.measure == "risk" and self.cause is not None:
            name = "Cumulative incidence"
        else:
            name = self.measure.replace("_", " ").capitalize()
        if self.contrast and self.cause is not None:
            name = f"{_OPENINGS[self.contrast]} {name.lower()}"
        elif self.contrast:
            name += f" {self.contrast}"
        return name if self.cause is None else f"{name} ({self.cause})"

    def rescaled_name(self, factor: float, shift: float) -> str:
        if (factor, shift) == (1, 0):
            return self.name
        term = f"{abs(factor):.6g} x " * (abs(factor) != 1) + _lower(self.name)
        if factor < 0:
            return f"{text(shift)} - {term}" if shift else f"Minus {term}"
        term += f" {'+' if shift > 0 else '-'} {text(abs(shift))}" * bool(shift)
        return term[0].upper() + term[1:]

    def joined(self, plans: list[str] | None = None) -> str:
        return _JOINERS.get(self.contrast or "", "").join(plans or self.plans)


def _lower(name: str) -> str:
    return name if name.startswith("RMST") else name[0].lower() + name[1:]


@dataclass(frozen=True)
class Basis:
    """What estimates rest on. Wald limits can be trusted between the ``supported`` times.

    ``n_units`` counts the independent units; format 1 did not keep it. ``protocol`` holds a
    trial's choices.
    """

    time_name: str
    supported: tuple[float, float]
    variance: str
    notes: list[str]
    n_units: float | None = None
    imputations: int = 1
    protocol: dict[str, object] | None = None

    @classmethod
    def pooled(cls, parts: list["Basis"]) -> "Basis":
        starts, stops = zip(*(own.supported for own in parts), strict=True)
        counts = [own.n_units for own in parts if own.n_units is not None]
        notes = list(dict.fromkeys(note for own in parts for note in own.notes))
        return cls(
            parts[0].time_name, (max(starts), min(stops)), parts[0].variance, notes,
            min(counts, default=None), len(parts), parts[0].protocol,
        )  # fmt: skip

    @property
    def closing_notes(self) -> list[str]:
        rules = f", pooled over {self.imputations} imputations by Rubin's rules"
        return [f"Standard errors: {self.variance}{rules * (self.imputations > 1)}.", *self.notes]


@dataclass(frozen=True)
class CurveValues:
    """At ascending ``times``; the curve has those ``shown``, its summary those ``listed``.

    ``whole`` says that the shown times are the default ones, which follow every step.
    """

    wording: Wording
    basis: Basis
    estimates: Estimates
    times: Array
    shown: Array
    listed: Array
    whole: bool

    @property
    def name(self) -> str:
        return self.wording.rescaled_name(self.estimates.factor, self.estimates.shift)

    @classmethod
    def pooled(cls, parts: list["CurveValues"]) -> "CurveValues":
        basis = Basis.pooled([own.basis for own in parts])
        estimates = pooled([own.estimates for own in parts], basis.n_units)
        return replace(parts[0], basis=basis, estimates=estimates)
