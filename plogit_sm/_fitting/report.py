"""The facts about a fit that outlive its data, and the choice of covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._data.cohort import Clusters, Cohort, require_several_clusters
from .._data.messages import check_keywords, check_option
from .._engine.arrays import Array
from .._engine.newton import Ending, Fit
from .._inference.leverage import check_size
from ..weights._summaries import weight_table
from .analysis import Analysis
from .trial_audit import arm_weight_notes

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
class Report:
    """Counts are of people, with frequencies; ``events`` has one for each cause.

    ``arm_sizes`` has a sentence on the effective size of each arm of a weighted trial.
    """

    method: str
    outcome: Ending
    iterations: int
    llf: float
    people: float
    events: list[float]
    person_intervals: float
    engines: list[str]
    weights: list[str]
    weight_table: pd.DataFrame | None
    notes: list[str]
    arm_sizes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, analysis: Analysis, fit: Fit, method: str, notes: list[str]) -> "Report":
        census = analysis.census
        weighted_trial = analysis.protocol is not None and bool(analysis.weight_models)
        truncations = [
            f"{model.name} is capped at its quantiles {model.truncate[0]:g} and "
            f"{model.truncate[1]:g}; the variance treats the caps as fixed."
            for model in analysis.weight_models
            if model.truncate is not None
        ]
        return cls(
            method,
            fit.outcome,
            fit.iterations,
            llf=fit.point.loglike,
            people=census.people,
            events=census.events.tolist(),
            person_intervals=census.person_intervals,
            engines=sorted(census.engines, reverse=True),
            weights=[
                *census.known_weights.value,
                *(model.name for model in analysis.weight_models),
            ],
            weight_table=weight_table(census.weights),
            notes=truncations + notes,
            arm_sizes=arm_weight_notes(analysis) if weighted_trial else [],
        )


@dataclass(frozen=True)
class Variance:
    """A covariance type with its independent units, and their ``factor`` for small samples.

    ``cells`` counts the person-intervals in the likelihood. ``clusters`` are any that
    were given to the fit, and are cleared with the data.
    """

    cov_type: str
    corrected: bool
    factor: float
    n_units: float
    clustered: bool
    clusters: Array | None
    cells: float

    @classmethod
    def read(cls, analysis: Analysis, cov_type: str, given: Mapping[str, Any] | None) -> "Variance":
        check_option("cov_type", cov_type, _COV_TYPES)
        cov_type, keywords = _COV_TYPES[cov_type], dict(given or {})
        check_keywords("cov_kwds", keywords, ("use_correction", "groups"))
        corrected = bool(keywords.get("use_correction"))
        if corrected and cov_type != "cluster":
            raise ValueError(f'use_correction is for cov_type="cluster", not {cov_type!r}.')
        census, size, clusters = analysis.census, len(analysis.layout.order), None
        count, cells, factor = census.n_units, census.cells, 1.0
        if keywords.get("groups") is not None:
            prepared = analysis.in_memory("groups in cov_kwds", "Pass groups= to the model.")
            clusters = _clusters(prepared.cohort, keywords["groups"])
            count = prepared.units(clusters).count
        if cov_type == "bias_reduced":
            remedy = 'Use cov_type="cluster", with use_correction and use_t if clusters are few.'
            prepared = analysis.in_memory('cov_type="bias_reduced"', remedy)
            check_size(prepared.units(clusters), analysis.layout)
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
            "HC1": f", times G/(G-k) = {self.factor:.4g}",
            "bias_reduced": ", bias-reduced (Mancl and DeRouen)",
        }.get(self.cov_type, "")
        if self.corrected:
            correction = f", times G/(G-1) x (N-1)/(N-k) = {self.factor:.4g}"
        return f"sandwich over {self.n_units:,.0f} {self.unit_name}{correction}"

    @property
    def few_units_note(self) -> list[str]:
        if self.n_units >= _FEW_UNITS or self.corrected or self.cov_type in ("HC1", "bias_reduced"):
            return []
        return [
            f"With few {self.unit_name} ({self.n_units:,.0f}) and no small-sample correction, the "
            'sandwich is likely too small. Consider fit(cov_type="bias_reduced", use_t=True).'
        ]


def _clusters(cohort: Cohort, groups: Any) -> Array:
    source = cohort.source()
    labels = source.require(str(source.column("groups", groups, as_labels=True)))
    clusters = Clusters.of(labels, cohort.people)
    require_several_clusters(clusters.few())
    codes = clusters.codes
    cohort.people.require_constant("groups", codes, "A cluster must hold whole people.")
    if cohort.clusters is not None and not np.array_equal(codes, cohort.clusters):
        raise ValueError("cov_kwds gives other groups than the model does. Give them once.")
    return codes
