"""The numbers and words that a curve is made of, as they are saved."""

from dataclasses import dataclass

from ._engine.arrays import Array
from ._inference.bands import Scale
from ._storage import record


@record
@dataclass(frozen=True)
class CurveValues:
    """At ascending ``times``; the curve has those ``shown``, its summary those ``listed``.

    ``whole`` says that the shown times are the default ones, which follow every step. ``levels``
    are those of the column, if the plans were given by its name.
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
        if self.contrast == "difference":
            return ("linear",)
        if self.contrast == "ratio" or self.measure == "cumulative_hazard":
            return "log", "linear"
        return ("linear", "log") if self.measure == "rmst" else ("arcsine", "linear", "log")
