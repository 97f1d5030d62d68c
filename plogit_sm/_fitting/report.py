"""The facts about a fit that its summary prints. They are kept when its data are removed."""

from dataclasses import dataclass, field

import pandas as pd

from .._diagnostics.weight_distribution import weight_table
from .._likelihood.newton import FitStatus, LikelihoodFit
from .._trials.audit import effective_size_notes
from .analysis import Analysis


@dataclass(frozen=True)
class FitReport:
    """How a fit ended, what it was fitted to, and what the user should know about it.

    Attributes
    ----------
    method : str
        The optimiser.
    convergence : {"converged", "separated", "singular", "stopped"}
    iterations : int
    llf : float
        The weighted log-likelihood at the estimates.
    n_people, events_by_cause, n_person_intervals
        The counts of `SampleCounts`, which include frequency weights.
    engines : list of str
        The engines that the likelihood used.
    weight_names : list of str
        The names of the known weights, and then those of the estimated ones.
    weight_table : DataFrame or None
        The distribution of the estimated weights, if there are any.
    notes : list of str
        The notes for the summary, among them the text of every warning.
    arm_size_notes : list of str
        In a weighted trial, a sentence on the effective sample size of each arm.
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
        counts = analysis.counts
        estimated_names = [model.name for model in analysis.weight_models]
        is_weighted_trial = analysis.protocol is not None and bool(analysis.weight_models)
        return cls(
            method=method,
            convergence=fit.status,
            iterations=fit.iterations,
            llf=fit.point.loglike,
            n_people=counts.n_people,
            events_by_cause=counts.events_by_cause.tolist(),
            n_person_intervals=counts.n_person_intervals,
            engines=sorted(counts.engines, reverse=True),
            weight_names=counts.known_weight_names.value + estimated_names,
            weight_table=weight_table(counts.weight_moments),
            notes=truncation_notes(analysis) + notes,
            arm_size_notes=effective_size_notes(analysis) if is_weighted_trial else [],
        )


def truncation_notes(analysis: Analysis) -> list[str]:
    notes = []
    for model in analysis.weight_models:
        if model.truncate is not None:
            lower, upper = model.truncate
            notes.append(
                f"{model.name} is truncated at its {lower:g} and {upper:g} quantiles. The standard "
                "errors treat those cut-offs as fixed."
            )
    return notes
