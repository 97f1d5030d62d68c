"""How much data stand behind a curve, and where they are too few for Wald limits."""

import numpy as np

from .._design.messages import text
from .._design.study import Study
from .._engine.arrays import Array
from .._engine.layout import Stratum

_EVENTS = 5
_AT_RISK = 10


def members(study: Study, strata: list[Stratum]) -> Array:
    """Mark the rows that count in these strata."""
    inside = np.zeros(len(study.spec.strata.cells), dtype=bool)
    inside[[stratum.code for stratum in strata]] = True
    return inside[study.sample.design.stratum] & (study.sample.weight > 0)


def effective_size(study: Study, rows: Array, weight: Array, times: Array) -> Array:
    """Return Kish's size for the people of these rows who have entered by each time."""
    previous, start = study.cohort.people.previous, study.sample.start
    rows = (rows if previous is None else rows & ~((previous >= 0) & rows[previous])).nonzero()[0]
    if not len(rows):
        return np.full(len(times), np.inf)
    weight = weight[rows] / weight[rows].max()
    reached = np.maximum(study.spec.grid.started(times), start[rows].min() + 1)
    joins = np.searchsorted(reached, start[rows], side="right")
    total, squares = (
        np.bincount(joins, own, len(times) + 1)[:-1].cumsum()
        for own in (weight, weight**2 / study.cohort.counts[rows])
    )
    return total**2 / squares


def thinly_certain(study: Study, stratum: Stratum) -> bool:
    """Whether a stratum ends with a handful of people, who all have the event."""
    if not stratum.certain[-1:].any() or not 1 < stratum.end == stratum.intervals[-1] + 1:
        return False
    last = members(study, [stratum]) & (study.sample.stop >= stratum.end)
    return bool(study.cohort.counts[last & (study.sample.cause > 0)].sum() < _AT_RISK)


def supported_span(study: Study, strata: list[Stratum], cause: int | None) -> tuple[float, float]:
    """Return when these strata have had enough events, and when one next comes with few left.

    Either is infinite if it never happens.
    """
    sample, cohort, present = study.sample, study.cohort, members(study, strata)
    happened = sample.cause > 0 if cause is None else sample.cause == cause + 1
    events = sample.stop[cohort.repeated((present & happened).nonzero()[0])]
    if len(events) < _EVENTS:
        return np.inf, np.inf
    last = present & cohort.people.is_last(len(present))
    thin = events[:0]
    if cohort.counts[last & (sample.stop >= events.max())].sum() < _AT_RISK:
        stops = np.sort(sample.stop[cohort.repeated(last.nonzero()[0])])
        thin = events[events > (stops[-_AT_RISK] if len(stops) >= _AT_RISK else 0)]
    start = np.partition(events, _EVENTS - 1)[_EVENTS - 1]
    ends = study.spec.grid.ends(np.array([start, thin.min() if len(thin) else start]) - 1)
    return float(ends[0]), float(ends[1]) if len(thin) else np.inf


def unsupported_text(
    span: tuple[float, float], earliest: float, latest: float, remedy: str = "see supported_times"
) -> str:
    """Say why Wald limits between two times are too narrow; empty if they are not."""
    if span[0] == np.inf and earliest < np.inf:
        return f"An arm has fewer than {_EVENTS} events, so Wald limits are too narrow."
    early = f"before time {text(span[0])} (an arm has had under {_EVENTS} events)"
    late = f"from time {text(span[1])} (an arm has under {_AT_RISK} at risk)"
    reasons = [early] * bool(earliest < span[0]) + [late] * bool(latest >= span[1])
    if not reasons:
        return ""
    remedy = remedy if earliest < span[0] else "see supported_times"
    return f"Limits may be too narrow {' and '.join(reasons)}; {remedy}."
