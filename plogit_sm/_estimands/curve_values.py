"""The numbers and words that a curve is made of."""

from dataclasses import dataclass, replace

from .._arrays import Array
from .._inference.estimates import Estimates
from .._inference.pooling import pool_estimates
from .labels import EstimandLabels


@dataclass(frozen=True)
class EstimateMetadata:
    """What estimates rest on. Wald limits can be trusted between the ``supported`` times.

    ``n_units`` counts the independent units; format 1 did not keep it. ``protocol`` holds a
    trial's choices.
    """

    time_name: str
    supported_span: tuple[float, float]
    variance_method: str
    notes: list[str]
    n_units: float | None = None
    n_imputations: int = 1
    protocol: dict[str, object] | None = None

    @classmethod
    def pooled(cls, parts: list["EstimateMetadata"]) -> "EstimateMetadata":
        starts, stops = zip(*(own.supported_span for own in parts), strict=True)
        counts = [own.n_units for own in parts if own.n_units is not None]
        notes = list(dict.fromkeys(note for own in parts for note in own.notes))
        return cls(
            parts[0].time_name, (max(starts), min(stops)), parts[0].variance_method, notes,
            min(counts, default=None), len(parts), parts[0].protocol,
        )  # fmt: skip

    @property
    def footnotes(self) -> list[str]:
        rules = f", pooled over {self.n_imputations} imputations by Rubin's rules"
        return [
            f"Standard errors: {self.variance_method}{rules * (self.n_imputations > 1)}.",
            *self.notes,
        ]


@dataclass(frozen=True)
class CurveValues:
    """At ascending ``times``; the curve has those ``shown``, its summary those ``listed``.

    ``whole`` says that the shown times are the default ones, which follow every step.
    """

    labels: EstimandLabels
    metadata: EstimateMetadata
    estimates: Estimates
    times: Array
    curve_rows: Array
    summary_rows: Array
    has_default_times: bool

    @property
    def name(self) -> str:
        return self.labels.rescaled_name(self.estimates.factor, self.estimates.shift)

    @classmethod
    def pooled(cls, parts: list["CurveValues"]) -> "CurveValues":
        basis = EstimateMetadata.pooled([own.metadata for own in parts])
        estimates = pool_estimates([own.estimates for own in parts], basis.n_units)
        return replace(parts[0], metadata=basis, estimates=estimates)
