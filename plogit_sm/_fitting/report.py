"""The facts about a fit that outlive its data, and the choice of covariance."""

from dataclasses import dataclass, field

import pandas as pd

from .._diagnostics.weight_distribution import weight_table
from .._likelihood.newton import FitStatus, LikelihoodFit
from .._trials.audit import effective_size_notes
from .analysis import Analysis


@dataclass(frozen=True)
class FitReport:
    """Counts are of people, with frequencies; ``events`` has one for each cause.

    ``arm_sizes`` has a sentence on the effective size of each arm of a weighted trial.
    """

    method: str
    convergence: FitStatus
    iterations: int
    llf: float
    n_people: float
    events_by_cause: list[float]
    n_person_intervals: float
    engines: list[str]
    weight_names: list[str]
    weight_table: pd.DataFrame | None
    notes: list[str]
    arm_size_notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, analysis: Analysis, fit: LikelihoodFit, method: str, notes: list[str]
    ) -> "FitReport":
        census = analysis.counts
        weighted_trial = analysis.protocol is not None and bool(analysis.weight_models)
        truncations = [
            f"{model.name} is capped at its quantiles {model.truncate[0]:g} and "
            f"{model.truncate[1]:g}; the variance treats the caps as fixed."
            for model in analysis.weight_models
            if model.truncate is not None
        ]
        return cls(
            method,
            fit.status,
            fit.iterations,
            llf=fit.point.loglike,
            n_people=census.n_people,
            events_by_cause=census.events_by_cause.tolist(),
            n_person_intervals=census.n_person_intervals,
            engines=sorted(census.engines, reverse=True),
            weight_names=[
                *census.known_weight_names.value,
                *(model.name for model in analysis.weight_models),
            ],
            weight_table=weight_table(census.weight_moments),
            notes=truncations + notes,
            arm_size_notes=effective_size_notes(analysis) if weighted_trial else [],
        )
