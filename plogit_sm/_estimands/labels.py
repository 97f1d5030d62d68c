"""The numbers and words that a curve is made of."""

from dataclasses import dataclass, replace

from .._messages.formatting import format_value
from .algebra import CombinedEstimand, Estimand, PlanEstimand, RescaledEstimand

_JOINERS = {"difference": " against ", "ratio": " against ", "sum": " plus "}
_OPENINGS = {"difference": "Difference in", "ratio": "Ratio of", "sum": "Sum of"}


@dataclass(frozen=True)
class EstimandLabels:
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
    def of(cls, estimand: Estimand) -> "EstimandLabels":
        if isinstance(estimand, PlanEstimand):
            return cls(estimand.measure, None, estimand.cause, [estimand.plan])
        if isinstance(estimand, RescaledEstimand):
            inner = cls.of(estimand.inner)
            return replace(inner, title=inner.rescaled_name(estimand.factor, estimand.shift))
        assert isinstance(estimand, CombinedEstimand)
        sides = left, right = cls.of(estimand.left), cls.of(estimand.right)
        whom = [{leaf.population for leaf in s.leaves} for s in (estimand.left, estimand.right)]
        plans = []
        for side, own in zip(sides, whom, strict=True):
            where = f" in {min(own)}" * (len(own) == 1 and whom[0] != whom[1])
            plans.append(
                f"({side.plans_text()}{where})" if side.contrast else side.plans_text() + where
            )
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
            return f"{format_value(shift)} - {term}" if shift else f"Minus {term}"
        term += f" {'+' if shift > 0 else '-'} {format_value(abs(shift))}" * bool(shift)
        return term[0].upper() + term[1:]

    def plans_text(self, plans: list[str] | None = None) -> str:
        return _JOINERS.get(self.contrast or "", "").join(plans or self.plans)


def _lower(name: str) -> str:
    return name if name.startswith("RMST") else name[0].lower() + name[1:]
