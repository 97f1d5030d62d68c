"""What a curve holds: its estimates, its labels, and what is printed beneath it.

These classes hold no rows of data, and they are saved with the curve.
"""

from dataclasses import dataclass, field, replace

from .._arrays import Array
from .._inference.estimates import Estimates
from .._inference.pooling import pool_estimates
from .labels import EstimandLabels


@dataclass(frozen=True)
class EstimateMetadata:
    """What a reader must know about the estimates of a curve or a table, beside their values.

    Attributes
    ----------
    time_name : str
        The name of the follow-up time.
    supported_span : (float, float)
        The times between which there are enough events and people to trust Wald limits.
    variance_method : str
        How the standard errors were computed, in words.
    notes : list of str
        The notes to print, which include the text of any warnings.
    populations : list of str
        Whom the risks are averaged over. Combined curves may have several.
    n_units : float or None
        The number of independent units. It is None for a curve that was saved in format 1.
    n_imputations : int
        The number of imputed data sets that were pooled, or 1.
    protocol : dict or None
        For a target trial, the arguments that define it.
    """

    time_name: str
    supported_span: tuple[float, float]
    variance_method: str
    notes: list[str]
    populations: list[str] = field(default_factory=list)
    n_units: float | None = None
    n_imputations: int = 1
    protocol: dict[str, object] | None = None

    @classmethod
    def pooled(cls, imputations: list["EstimateMetadata"]) -> "EstimateMetadata":
        """Keep every imputation's notes, and only the times that all of them support."""
        first = imputations[0]
        starts, stops = zip(*(each.supported_span for each in imputations), strict=True)
        unit_counts = [each.n_units for each in imputations if each.n_units is not None]
        notes = [note for each in imputations for note in each.notes]
        return cls(
            time_name=first.time_name,
            supported_span=(max(starts), min(stops)),
            variance_method=first.variance_method,
            notes=list(dict.fromkeys(notes)),
            populations=first.populations,
            n_units=min(unit_counts, default=None),
            n_imputations=len(imputations),
            protocol=first.protocol,
        )

    @property
    def footnotes(self) -> list[str]:
        """The notes, after one that says how the standard errors were computed."""
        method = self.variance_method
        if self.n_imputations > 1:
            method += f", pooled over {self.n_imputations} imputations by Rubin's rules"
        return [f"Standard errors: {method}.", *self.notes]


@dataclass(frozen=True)
class CurveValues:
    """The contents of a `Curve`, or of a `DoseResponse`, whose "times" are doses.

    Attributes
    ----------
    labels : EstimandLabels
    metadata : EstimateMetadata
    estimates : Estimates
        The values and their covariance, at ``times``.
    times : (times,)
        Every time of the curve or of its printed summary, in ascending order.
    curve_rows : array of int
        The positions in ``times`` of the curve's own times, in the order that the user gave.
    summary_rows : array of int
        The positions in ``times`` of the few times that the summary prints.
    has_default_times : bool
        Whether the user left the times to the default, which follows the curve's steps.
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
        """The estimand's name, with any factor and shift that the user has applied."""
        return self.labels.rescaled_name(self.estimates.factor, self.estimates.shift)

    @classmethod
    def pooled(cls, imputations: list["CurveValues"]) -> "CurveValues":
        """Pool one curve, at the same times, from each imputed data set by Rubin's rules."""
        metadata = EstimateMetadata.pooled([each.metadata for each in imputations])
        estimates = pool_estimates([each.estimates for each in imputations], metadata.n_units)
        return replace(imputations[0], metadata=metadata, estimates=estimates)
