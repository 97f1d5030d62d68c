"""The counts of an analysis that its fits report, and that its curves' notes need."""

from dataclasses import dataclass

import numpy as np

from .._engine.arrays import Array
from .._sums import First, Range, Tally
from ..weights._base import Moments
from ..weights._summaries import weight_moments
from .prepared import Prepared
from .trial_arms import Arms, RiskSets, risk_sets


@dataclass(frozen=True)
class TrialCensus:
    """A trial's risk sets, by the code of each arm and of each strategy, and its person-trials.

    Attributes
    ----------
    n_in_several_arms : int
        The person-trials that follow more than one strategy at first.
    starts : Tally
        The person-trials' weight, by the time of their start.
    ends : Range
        When clones' follow-up ends, on the same clock.
    """

    arms: dict[int, RiskSets]
    strategies: dict[int, RiskSets]
    n_person_trials: int
    n_in_several_arms: int
    starts: Tally
    ends: Range

    @classmethod
    def of(cls, prepared: Prepared, arms: Arms) -> "TrialCensus":
        cohort = prepared.cohort
        stop = prepared.sample.stop
        by_arm = risk_sets(prepared, prepared.weights, arms.codes(cohort.table))
        by_strategy = by_arm
        if arms.column != "arm":
            by_strategy = risk_sets(prepared, prepared.weights, np.zeros(len(stop), dtype=int))
        start = cohort.table.columns["trial"]
        is_lead = cohort.is_lead()
        return cls(
            arms=by_arm,
            strategies=by_strategy,
            n_person_trials=int(np.count_nonzero(is_lead)),
            n_in_several_arms=int(np.count_nonzero(np.bincount(cohort.lead_rows(), stop > 0) > 1)),
            starts=Tally.of(start[is_lead], cohort.weight[is_lead]),
            ends=Range.of(start + stop * (prepared.spec.grid.width or 1)),
        )


@dataclass(frozen=True)
class Census:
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

    people: float
    events: Array
    person_intervals: float
    cells: float
    n_rows: int
    n_histories: int
    n_whole_units: float
    spanning_units: set[int]
    clustered: bool
    engines: set[str]
    known_weights: First[list[str]]
    weights: dict[str, Moments]
    event_stops: Range
    final_events: dict[int, float]
    observed_time: float
    modelled_intervals: float
    trial: TrialCensus | None

    @property
    def n_units(self) -> float:
        return self.n_whole_units + len(self.spanning_units)

    @classmethod
    def of(cls, prepared: Prepared, arms: Arms | None) -> "Census":
        cohort = prepared.cohort
        sample = prepared.sample
        likelihood = prepared.likelihood
        counts = happened = cohort.counts * (sample.weight > 0)
        if prepared.is_trial:
            # One event may end several of a person's clones.
            ended = np.asarray(cohort.people.totals(1.0 * (sample.cause > 0)))
            happened = counts / np.maximum(cohort.people.spread(ended), 1)
        cells = 0.0
        for piece in likelihood.all_pieces():
            cells += float(
                cohort.counts[piece.rows] @ (piece.last - piece.first + (piece.cause > 0))
            )
        units = prepared.units()
        names = [rows.model.name for rows in prepared.weight_rows]
        return cls(
            people=float(cohort.people.at_baseline(cohort.counts).sum()),
            events=np.bincount(sample.cause, happened, sample.n_causes + 1)[1:],
            person_intervals=float(counts @ (sample.stop - sample.start).clip(0)),
            cells=cells,
            n_rows=len(cohort.rows),
            n_histories=len(cohort.people),
            n_whole_units=0 if units.spanning else units.count,
            spanning_units=set(np.unique(units.row_codes).tolist()) if units.spanning else set(),
            clustered=cohort.clusters is not None,
            engines=likelihood.engines_used(),
            known_weights=First(cohort.weight_names),
            weights=weight_moments(names, prepared.weights),
            event_stops=Range.of(sample.stop[sample.cause > 0]),
            final_events=_final_events(prepared, counts),
            observed_time=_observed_time(prepared),
            modelled_intervals=float(sample.weight @ (sample.stop - sample.start)),
            trial=None if arms is None else TrialCensus.of(prepared, arms),
        )


def _final_events(prepared: Prepared, counts: Array) -> dict[int, float]:
    strata = [stratum for *_, stratum in prepared.likelihood.layout.strata.values()]
    ending = [stratum for stratum in strata if stratum.certain[-1:].any()]
    if not ending:
        return {}
    sample = prepared.sample
    ends = np.array([stratum.end for stratum in sorted(strata, key=lambda stratum: stratum.code)])
    final = (sample.cause > 0) & (sample.stop >= ends[sample.design.stratum])
    totals = np.bincount(sample.design.stratum[final], counts[final], len(ends))
    return {stratum.code: float(totals[stratum.code]) for stratum in ending}


def _observed_time(prepared: Prepared) -> float:
    """An event counts at the end of its interval."""
    follow_up = prepared.cohort.follow_up
    width = prepared.spec.grid.width
    if width is None:
        return 0.0
    end = np.where(follow_up.cause > 0, follow_up.stop * width, follow_up.time)
    seen = end if follow_up.entry is None else np.maximum(end - follow_up.entry, 0)
    return float(prepared.sample.weight @ seen)
