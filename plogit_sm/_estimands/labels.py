"""The words by which an estimand is named in titles, tables and legends."""

from dataclasses import dataclass, replace

from .._messages.formatting import format_value
from .algebra import CombinedEstimand, Estimand, PlanEstimand, RescaledEstimand

_WORD_BETWEEN_PLANS = {"difference": " against ", "ratio": " against ", "sum": " plus "}
_TITLE_OPENING = {"difference": "Difference in", "ratio": "Ratio of", "sum": "Sum of"}


@dataclass(frozen=True)
class EstimandLabels:
    """A description of an estimand, which holds no data and is saved with a curve.

    Attributes
    ----------
    measure : str
        A `Measure`, or "mixed" for a combination of different ones.
    contrast : str or None
        A `Contrast`, or None under a single plan.
    cause : str or None
        The cause, such as "status = 1", or None for any cause.
    plans : list of str
        A label for the plan, or for each side of the contrast.
    levels : list of str or None
        The level that each plan sets, if the user gave a column's name in place of plans.
    title : str or None
        The whole name, for an estimand that is neither a measure nor a plain contrast of one.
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
            return cls(estimand.measure, None, estimand.cause_label, [estimand.plan_label])
        if isinstance(estimand, RescaledEstimand):
            inner = cls.of(estimand.inner)
            return replace(inner, title=inner.rescaled_name(estimand.factor, estimand.shift))
        assert isinstance(estimand, CombinedEstimand)
        return _combined_labels(estimand)

    @property
    def name(self) -> str:
        """The estimand's name without its plans, such as "Risk difference"."""
        if self.title is not None:
            return self.title
        measure = self._measure_name
        if self.cause is None:
            return f"{measure} {self.contrast}" if self.contrast else measure
        if self.contrast:
            return f"{_TITLE_OPENING[self.contrast]} {measure.lower()} ({self.cause})"
        return f"{measure} ({self.cause})"

    @property
    def _measure_name(self) -> str:
        if self.measure == "rmst":
            return "RMST" if self.cause is None else "Mean time lost"
        if self.measure == "risk" and self.cause is not None:
            return "Cumulative incidence"
        return self.measure.replace("_", " ").capitalize()

    def rescaled_name(self, factor: float, shift: float) -> str:
        """Name the estimand times ``factor``, plus ``shift``, as in "1 - risk ratio"."""
        if factor == 1 and shift == 0:
            return self.name
        term = _mid_sentence(self.name)
        if abs(factor) != 1:
            term = f"{abs(factor):.6g} x {term}"
        if factor < 0:
            return f"{format_value(shift)} - {term}" if shift else f"Minus {term}"
        if shift:
            sign = "+" if shift > 0 else "-"
            term = f"{term} {sign} {format_value(abs(shift))}"
        return term[0].upper() + term[1:]

    def plans_text(self, plans: list[str] | None = None) -> str:
        """Join the plans' labels, or the user's own ``plans``, as in "a = 1 against a = 0"."""
        separator = _WORD_BETWEEN_PLANS[self.contrast] if self.contrast else ""
        return separator.join(plans or self.plans)


def _combined_labels(estimand: CombinedEstimand) -> EstimandLabels:
    contrast = estimand.contrast
    left = EstimandLabels.of(estimand.left)
    right = EstimandLabels.of(estimand.right)
    measure = left.measure if left.measure == right.measure else "mixed"
    sides = [
        _side_label(left, _distinguishing_population(estimand.left, estimand.right)),
        _side_label(right, _distinguishing_population(estimand.right, estimand.left)),
    ]
    if left.name != right.name:
        # No one name covers both sides, so each side's label says what it is.
        sides = [
            f"{_mid_sentence(left.name)}, {sides[0]}",
            f"{_mid_sentence(right.name)}, {sides[1]}",
        ]
        title = contrast.capitalize()
    elif left.contrast or left.title or contrast == "sum":
        title = f"{_TITLE_OPENING[contrast]} {_mid_sentence(left.name)}"
    else:
        return EstimandLabels(measure, contrast, left.cause, sides)
    return EstimandLabels(measure, contrast, cause=None, plans=sides, title=title)


def _distinguishing_population(side: Estimand, other_side: Estimand) -> str | None:
    """Return the one population of a contrast's side, if the other side does not share it."""
    populations = {leaf.population_label for leaf in side.leaves}
    other_populations = {leaf.population_label for leaf in other_side.leaves}
    if len(populations) == 1 and populations != other_populations:
        return populations.pop()
    return None


def _side_label(labels: EstimandLabels, population: str | None) -> str:
    text = labels.plans_text()
    if population is not None:
        text += f" in {population}"
    return f"({text})" if labels.contrast else text


def _mid_sentence(name: str) -> str:
    """Lower the first letter of a name, unless it begins an acronym such as RMST."""
    if name[:2].isupper():
        return name
    return name[0].lower() + name[1:]
