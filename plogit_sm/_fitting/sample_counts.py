"""Counts the people, events and person-time of an analysis, for its summaries and its warnings."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._diagnostics.weight_distribution import weight_moments
from .._sums import First, Range
from .._trials.risk_sets import ComparedArms, TrialCounts, clones_sharing_event
from .._weights.fitted import WeightMoments
from .analysis_rows import AnalysisRows


@dataclass(frozen=True)
class SampleCounts:
    """The counts of an analysis. They add up over partitions, in one pass.

    A row counts as many times as its frequency weight, unless its attribute says otherwise.

    Attributes
    ----------
    n_people : float
    events_by_cause : (causes,)
    n_person_intervals : float
        The person-intervals at risk.
    n_cells : float
        The person-intervals in the likelihood. Under disjoint time, those of intervals with no
        event are not among them.
    n_rows, n_distinct_people : int
        The rows and the people, without their frequencies.
    n_whole_units : float
        The number of independent units, if each lies within one partition.
    spanning_units : set of int
        Otherwise, the codes of the clusters. A sum would count some of them twice.
    clustered : bool
        Whether the model was given ``groups``.
    engines : set of str
        The engines that the likelihood uses.
    known_weight_names : First[list of str]
        The names of the weights that the user gave.
    weight_moments : dict of WeightMoments
        The distribution of each estimated weight, by name.
    event_stops : Range
        The earliest and latest events, in numbers of intervals.
    final_events : dict
        For each stratum whose last step has a hazard of 1, the number of events in that step.
    observed_time : float
        The weighted time at risk in the data's units, or 0 if the intervals have no fixed width.
    modelled_intervals : float
        The weighted number of intervals at risk, which the model puts in place of that time.
    trial : TrialCounts or None
    """

    n_people: float
    events_by_cause: Array
    n_person_intervals: float
    n_cells: float
    n_rows: int
    n_distinct_people: int
    n_whole_units: float
    spanning_units: set[int]
    clustered: bool
    engines: set[str]
    known_weight_names: First[list[str]]
    weight_moments: dict[str, WeightMoments]
    event_stops: Range
    final_events: dict[int, float]
    observed_time: float
    modelled_intervals: float
    trial: TrialCounts | None

    @property
    def n_units(self) -> float:
        return self.n_whole_units + len(self.spanning_units)

    @classmethod
    def of(cls, rows: AnalysisRows, arms: ComparedArms | None) -> "SampleCounts":
        cohort = rows.cohort
        sample = rows.sample
        # A row with a weight of zero adds no events or person-time.
        frequency = cohort.counts * (sample.weight > 0)
        intervals_at_risk = sample.stop - sample.start
        units = rows.units()
        weight_names = [weight_rows.model.name for weight_rows in rows.weight_rows]
        return cls(
            n_people=float(cohort.people.at_baseline(cohort.counts).sum()),
            events_by_cause=_events_by_cause(rows, frequency),
            n_person_intervals=float(frequency @ intervals_at_risk.clip(0)),
            n_cells=_cells_in_likelihood(rows),
            n_rows=len(cohort.rows),
            n_distinct_people=len(cohort.people),
            n_whole_units=0 if units.n_spanning else units.count,
            spanning_units=set(np.unique(units.row_codes).tolist()) if units.n_spanning else set(),
            clustered=cohort.clusters is not None,
            engines=rows.likelihood.engines_used(),
            known_weight_names=First(cohort.weight_names),
            weight_moments=weight_moments(weight_names, rows.weights),
            event_stops=Range.of(sample.stop[sample.cause > 0]),
            final_events=_final_events(rows, frequency),
            observed_time=_observed_time(rows),
            modelled_intervals=float(sample.weight @ intervals_at_risk),
            trial=None if arms is None else TrialCounts.of(rows, arms),
        )


def _events_by_cause(rows: AnalysisRows, frequency: Array) -> Array:
    sample = rows.sample
    if rows.is_trial:
        # One event may end several of a person's clones, which then share it.
        frequency = frequency / clones_sharing_event(rows)
    # Cause 0 is censoring.
    return np.bincount(sample.cause, weights=frequency, minlength=sample.n_causes + 1)[1:]


def _cells_in_likelihood(rows: AnalysisRows) -> float:
    frequency = rows.cohort.counts
    n_cells = 0.0
    for piece in rows.likelihood.all_pieces():
        steps_survived = piece.last - piece.first
        n_cells += float(frequency[piece.rows] @ (steps_survived + (piece.cause > 0)))
    return n_cells


def _final_events(rows: AnalysisRows, frequency: Array) -> dict[int, float]:
    strata = [stratum for _, _, stratum in rows.likelihood.layout.strata.values()]
    ending_in_certainty = [stratum.code for stratum in strata if stratum.certain[-1:].any()]
    if not ending_in_certainty:
        return {}
    strata.sort(key=lambda stratum: stratum.code)
    stratum_ends = np.array([stratum.end for stratum in strata])
    sample = rows.sample
    row_stratum = sample.design.stratum
    is_final = (sample.cause > 0) & (sample.stop >= stratum_ends[row_stratum])
    totals = np.bincount(row_stratum[is_final], weights=frequency[is_final], minlength=len(strata))
    return {code: float(totals[code]) for code in ending_in_certainty}


def _observed_time(rows: AnalysisRows) -> float:
    """Total the time at risk, taking each event at the end of its interval as the model does."""
    follow_up = rows.cohort.follow_up
    width = rows.spec.grid.width
    if width is None:
        return 0.0
    time_at_risk = np.where(follow_up.cause > 0, follow_up.stop * width, follow_up.time)
    if follow_up.entry is not None:
        time_at_risk = np.maximum(time_at_risk - follow_up.entry, 0)
    return float(rows.sample.weight @ time_at_risk)
