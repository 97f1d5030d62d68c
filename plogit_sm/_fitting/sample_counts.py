"""The counts of an analysis that its fits report, and that its curves' notes need."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._diagnostics.weight_distribution import weight_moments
from .._sums import First, Range
from .._trials.risk_sets import ComparedArms
from .._trials.trial_counts import TrialCounts
from .._weights.fitted import WeightMoments
from .analysis_rows import AnalysisRows


@dataclass(frozen=True)
class SampleCounts:
    """Counts of people, with their frequencies.

    Attributes
    ----------
    events : (causes,)
    cells : float
        The person-intervals in the likelihood.
    n_rows, n_histories : int
        The rows, and the people without their frequencies.
    n_whole_units, spanning_units : float, set of int
        The independent units that each lie in one partition, and the codes of any others.
    event_stops : Range
        The numbers of intervals up to an event.
    final_events : dict
        For each stratum whose last step is certain, the events that end it.
    observed_time, modelled_intervals : float
        The weighted time at risk that the data show, and the intervals that the model counts.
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
    def of(cls, prepared: AnalysisRows, arms: ComparedArms | None) -> "SampleCounts":
        cohort = prepared.cohort
        sample = prepared.sample
        likelihood = prepared.likelihood
        counts = happened = cohort.counts * (sample.weight > 0)
        if prepared.is_trial:
            # One event may end several of a person's clones.
            ended = np.asarray(cohort.people.totals(1.0 * (sample.cause > 0)))
            happened = counts / np.maximum(cohort.people.broadcast_to_rows(ended), 1)
        cells = 0.0
        for piece in likelihood.all_pieces():
            cells += float(
                cohort.counts[piece.rows] @ (piece.last - piece.first + (piece.cause > 0))
            )
        units = prepared.units()
        names = [rows.model.name for rows in prepared.weight_rows]
        return cls(
            n_people=float(cohort.people.at_baseline(cohort.counts).sum()),
            events_by_cause=np.bincount(sample.cause, happened, sample.n_causes + 1)[1:],
            n_person_intervals=float(counts @ (sample.stop - sample.start).clip(0)),
            n_cells=cells,
            n_rows=len(cohort.rows),
            n_distinct_people=len(cohort.people),
            n_whole_units=0 if units.n_spanning else units.count,
            spanning_units=set(np.unique(units.row_codes).tolist()) if units.n_spanning else set(),
            clustered=cohort.clusters is not None,
            engines=likelihood.engines_used(),
            known_weight_names=First(cohort.weight_names),
            weight_moments=weight_moments(names, prepared.weights),
            event_stops=Range.of(sample.stop[sample.cause > 0]),
            final_events=_final_events(prepared, counts),
            observed_time=_observed_time(prepared),
            modelled_intervals=float(sample.weight @ (sample.stop - sample.start)),
            trial=None if arms is None else TrialCounts.of(prepared, arms),
        )


def _final_events(prepared: AnalysisRows, counts: Array) -> dict[int, float]:
    strata = [stratum for *_, stratum in prepared.likelihood.layout.strata.values()]
    ending = [stratum for stratum in strata if stratum.certain[-1:].any()]
    if not ending:
        return {}
    sample = prepared.sample
    ends = np.array([stratum.end for stratum in sorted(strata, key=lambda stratum: stratum.code)])
    final = (sample.cause > 0) & (sample.stop >= ends[sample.design.stratum])
    totals = np.bincount(sample.design.stratum[final], counts[final], len(ends))
    return {stratum.code: float(totals[stratum.code]) for stratum in ending}


def _observed_time(prepared: AnalysisRows) -> float:
    """An event counts at the end of its interval."""
    follow_up = prepared.cohort.follow_up
    width = prepared.spec.grid.width
    if width is None:
        return 0.0
    end = np.where(follow_up.cause > 0, follow_up.stop * width, follow_up.time)
    seen = end if follow_up.entry is None else np.maximum(end - follow_up.entry, 0)
    return float(prepared.sample.weight @ seen)
