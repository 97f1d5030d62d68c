"""The facts about a fit that outlive its data, and the choice of covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.cohort import Clusters, Cohort, require_several_clusters
from .._inference.bias_reduction import check_bias_reduced_size
from .._messages.arguments import check_keywords, check_option
from .analysis import Analysis

_COV_TYPES = {
    "cluster": "cluster",
    "robust": "cluster",
    "HC0": "cluster",
    "HC1": "HC1",
    "bias_reduced": "bias_reduced",
    "nonrobust": "nonrobust",
    "naive": "nonrobust",
}
_FEW_UNITS = 40


@dataclass(frozen=True)
class CovarianceOptions:
    """A covariance type with its independent units, and their ``factor`` for small samples.

    ``cells`` counts the person-intervals in the likelihood. ``clusters`` are any that
    were given to the fit, and are cleared with the data.
    """

    cov_type: str
    use_correction: bool
    correction_factor: float
    n_units: float
    clustered: bool
    clusters: Array | None
    n_cells: float

    @classmethod
    def read(
        cls, analysis: Analysis, cov_type: str, given: Mapping[str, Any] | None
    ) -> "CovarianceOptions":
        check_option("cov_type", cov_type, _COV_TYPES)
        cov_type, keywords = _COV_TYPES[cov_type], dict(given or {})
        check_keywords("cov_kwds", keywords, ("use_correction", "groups"))
        corrected = bool(keywords.get("use_correction"))
        if corrected and cov_type != "cluster":
            raise ValueError(f'use_correction is for cov_type="cluster", not {cov_type!r}.')
        census, size, clusters = analysis.counts, len(analysis.layout.order), None
        count, cells, factor = census.n_units, census.n_cells, 1.0
        if keywords.get("groups") is not None:
            prepared = analysis.require_in_memory(
                "groups in cov_kwds", "Pass groups= to the model."
            )
            clusters = _clusters(prepared.cohort, keywords["groups"])
            count = prepared.units(clusters).count
        if cov_type == "bias_reduced":
            remedy = 'Use cov_type="cluster", with use_correction and use_t if clusters are few.'
            prepared = analysis.require_in_memory('cov_type="bias_reduced"', remedy)
            check_bias_reduced_size(prepared.units(clusters), analysis.layout)
        if cov_type == "HC1" or corrected:
            available = count if cov_type == "HC1" else cells
            if available <= size or count < 2:
                raise ValueError(
                    f"This correction divides by {available:,.0f} less the {size:,} coefficients, "
                    'which is not positive. Use cov_type="bias_reduced", or a smooth time_model.'
                )
            factor = count / (count - size) if cov_type == "HC1" else count / (count - 1)
            factor *= (cells - 1) / (cells - size) if corrected else 1
        clustered = census.clustered or clusters is not None
        return cls(cov_type, corrected, factor, count, clustered, clusters, cells)

    @property
    def unit_name(self) -> str:
        return "clusters" if self.clustered else "people"

    @property
    def sandwich_text(self) -> str:
        correction = {
            "HC1": f", times G/(G-k) = {self.correction_factor:.4g}",
            "bias_reduced": ", bias-reduced (Mancl and DeRouen)",
        }.get(self.cov_type, "")
        if self.use_correction:
            correction = f", times G/(G-1) x (N-1)/(N-k) = {self.correction_factor:.4g}"
        return f"sandwich over {self.n_units:,.0f} {self.unit_name}{correction}"

    @property
    def few_units_notes(self) -> list[str]:
        if (
            self.n_units >= _FEW_UNITS
            or self.use_correction
            or self.cov_type in ("HC1", "bias_reduced")
        ):
            return []
        return [
            f"With few {self.unit_name} ({self.n_units:,.0f}) and no small-sample correction, the "
            'sandwich is likely too small. Consider fit(cov_type="bias_reduced", use_t=True).'
        ]


def _clusters(cohort: Cohort, groups: Any) -> Array:
    source = cohort.source()
    labels = source.get_column(str(source.register_column("groups", groups, as_labels=True)))
    clusters = Clusters.of(labels, cohort.people)
    require_several_clusters(clusters.distinct_labels())
    codes = clusters.codes
    cohort.people.require_constant("groups", codes, "A cluster must hold whole people.")
    if cohort.clusters is not None and not np.array_equal(codes, cohort.clusters):
        raise ValueError("cov_kwds gives other groups than the model does. Give them once.")
    return codes
