"""Reads the ``cov_type`` and ``cov_kwds`` of a fit, and finds any small-sample correction.

See "Covariance types" in docs/method.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.cohort import Clusters, Cohort, require_several_clusters
from .._inference.bias_reduction import check_bias_reduced_size
from .._messages.arguments import check_keywords, check_option
from .analysis import Analysis

# Each name that is accepted, with the type that it stands for.
_COV_TYPES = {
    "cluster": "cluster",
    "robust": "cluster",
    "HC0": "cluster",
    "HC1": "HC1",
    "bias_reduced": "bias_reduced",
    "nonrobust": "nonrobust",
    "naive": "nonrobust",
}
# With fewer independent units than this, the summary suggests a correction.
_FEW_UNITS = 40


@dataclass(frozen=True)
class CovarianceOptions:
    """The type of a fit's covariance, and the independent units over which it is taken.

    Attributes
    ----------
    cov_type : {"cluster", "HC1", "bias_reduced", "nonrobust"}
    use_correction : bool
        Whether ``cov_kwds`` asked for the small-sample correction of "cluster".
    correction_factor : float
        What the sandwich is multiplied by: 1, or the factor of that correction or of "HC1".
    n_units : float
        G, the number of independent units.
    clustered : bool
        Whether those units are clusters, and not people.
    clusters : (rows,) int or None
        Each row's cluster, if ``cov_kwds`` gave them. They are removed with the data.
    n_cells : float
        N, the number of person-intervals in the likelihood.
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
        cls, analysis: Analysis, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> "CovarianceOptions":
        check_option("cov_type", cov_type, _COV_TYPES)
        cov_type = _COV_TYPES[cov_type]
        keywords = dict(cov_kwds or {})
        check_keywords("cov_kwds", keywords, ("use_correction", "groups"))
        use_correction = bool(keywords.get("use_correction"))
        if use_correction and cov_type != "cluster":
            raise ValueError(f'use_correction is for cov_type="cluster", not {cov_type!r}.')

        counts = analysis.counts
        n_units = counts.n_units
        clusters = None
        if keywords.get("groups") is not None:
            rows = analysis.require_in_memory("groups in cov_kwds", "Pass groups= to the model.")
            clusters = _read_clusters(rows.cohort, keywords["groups"])
            n_units = rows.units(clusters).count
        if cov_type == "bias_reduced":
            remedy = 'Use cov_type="cluster", with use_correction and use_t if clusters are few.'
            rows = analysis.require_in_memory('cov_type="bias_reduced"', remedy)
            check_bias_reduced_size(rows.units(clusters), analysis.layout)

        n_coefficients = len(analysis.layout.order)
        if cov_type == "HC1":
            factor = _hc1_factor(n_units, n_coefficients)
        elif use_correction:
            factor = _cluster_factor(n_units, counts.n_cells, n_coefficients)
        else:
            factor = 1.0
        return cls(
            cov_type=cov_type,
            use_correction=use_correction,
            correction_factor=factor,
            n_units=n_units,
            clustered=counts.clustered or clusters is not None,
            clusters=clusters,
            n_cells=counts.n_cells,
        )

    def plain_sandwich(self) -> "CovarianceOptions":
        """Return the options for an uncorrected sandwich over the same units."""
        return replace(self, cov_type="cluster", use_correction=False, correction_factor=1.0)

    @property
    def unit_name(self) -> str:
        return "clusters" if self.clustered else "people"

    @property
    def sandwich_text(self) -> str:
        """A description for summaries, such as "sandwich over 86 people"."""
        text = f"sandwich over {self.n_units:,.0f} {self.unit_name}"
        if self.use_correction:
            return f"{text}, times G/(G-1) x (N-1)/(N-k) = {self.correction_factor:.4g}"
        if self.cov_type == "HC1":
            return f"{text}, times G/(G-k) = {self.correction_factor:.4g}"
        if self.cov_type == "bias_reduced":
            return f"{text}, bias-reduced (Mancl and DeRouen)"
        return text

    @property
    def few_units_notes(self) -> list[str]:
        """A note that suggests a small-sample correction, if one is called for."""
        is_corrected = self.use_correction or self.cov_type in ("HC1", "bias_reduced")
        if is_corrected or self.n_units >= _FEW_UNITS:
            return []
        return [
            f"With few {self.unit_name} ({self.n_units:,.0f}) and no small-sample correction, the "
            'sandwich is likely too small. Consider fit(cov_type="bias_reduced", use_t=True).'
        ]


def _hc1_factor(n_units: float, n_coefficients: int) -> float:
    """Return G / (G - k), for G units and k coefficients."""
    _check_degrees_of_freedom(n_units, n_coefficients, n_units)
    return n_units / (n_units - n_coefficients)


def _cluster_factor(n_units: float, n_cells: float, n_coefficients: int) -> float:
    """Return n_u / (n_u - 1) * (N - 1) / (N - d), for n_u units, N cells and d coefficients."""
    _check_degrees_of_freedom(n_cells, n_coefficients, n_units)
    return (n_units / (n_units - 1)) * ((n_cells - 1) / (n_cells - n_coefficients))


def _check_degrees_of_freedom(sample_size: float, n_coefficients: int, n_units: float) -> None:
    if sample_size <= n_coefficients or n_units < 2:
        raise ValueError(
            f"This small-sample correction divides by the sample size ({sample_size:,.0f}) minus "
            f"the number of coefficients ({n_coefficients:,}), which is not positive. Use "
            'cov_type="bias_reduced", or a smooth time_model.'
        )


def _read_clusters(cohort: Cohort, groups: Any) -> Array:
    """Return each row's cluster code, from the ``groups`` in ``cov_kwds``."""
    source = cohort.source()
    name = source.register_column("groups", groups, as_labels=True)
    clusters = Clusters.of(source.get_column(str(name)), cohort.people)
    require_several_clusters(clusters.distinct_labels())
    cohort.people.require_constant("groups", clusters.codes, "A cluster must hold whole people.")
    if cohort.clusters is not None and not np.array_equal(clusters.codes, cohort.clusters):
        raise ValueError("cov_kwds gives other groups than the model does. Give them once.")
    return clusters.codes
