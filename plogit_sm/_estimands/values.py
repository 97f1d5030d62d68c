"""The numbers and words that a curve is made of."""

from dataclasses import dataclass

from .._engine.arrays import Array
from .._inference.bands import Scale
from .._inference.mover import PlanRisks


@dataclass(frozen=True)
class CurveValues:
    """At ascending ``times``; the curve has those ``shown``, its summary those ``listed``.

    ``whole`` says that the shown times are the default ones, which follow every step. ``levels``
    are those of the column, if the plans were given by its name. ``risks`` are a contrast's
    two sides; format 1 has none, and so keeps its Wald band.
    """

    measure: str
    contrast: str | None
    cause: str | None
    plans: list[str]
    levels: list[str] | None
    time_name: str
    times: Array
    estimate: Array
    cov: Array
    shown: Array
    listed: Array
    whole: bool
    supported: tuple[float, float]
    df: float | None
    variance: str
    notes: list[str]
    risks: PlanRisks | None = None

    @property
    def name(self) -> str:
        if self.measure == "rmst":
            name = "RMST" if self.cause is None else "Mean time lost"
        elif self.measure == "risk" and self.cause is not None:
            name = "Cumulative incidence"
        else:
            name = self.measure.replace("_", " ").capitalize()
        if self.contrast and self.cause is not None:
            name = f"{'Ratio of' if self.contrast == 'ratio' else 'Difference in'} {name.lower()}"
        elif self.contrast:
            name += f" {self.contrast}"
        return name if self.cause is None else f"{name} ({self.cause})"

    @property
    def scales(self) -> tuple[Scale, ...]:
        """The scales that suit the estimand, with the default first."""
        mover: tuple[Scale, ...] = () if self.risks is None else ("mover",)
        if self.contrast is not None:
            return ("log", "linear", *mover) if self.contrast == "ratio" else ("linear", *mover)
        if self.measure == "cumulative_hazard":
            return "log", "linear"
        return ("linear", "log") if self.measure == "rmst" else ("arcsine", "linear", "log")
