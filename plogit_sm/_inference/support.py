"""Where a curve rests on enough data for its Wald limits to be trusted."""

import numpy as np

from .._design.messages import text
from .._design.study import Study
from .._engine.layout import Stratum

_EVENTS = 5
_AT_RISK = 10


def supported_span(study: Study, strata: list[Stratum], cause: int | None) -> tuple[float, float]:
    """Return when these strata have had enough events, and when one next comes with few left.

    Either is infinite if it never happens.
    """
    sample, cohort = study.sample, study.cohort
    inside = np.zeros(len(study.spec.strata.cells), dtype=bool)
    inside[[stratum.code for stratum in strata]] = True
    present = inside[sample.design.stratum] & (sample.weight > 0)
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


def unsupported_text(span: tuple[float, float], earliest: float, latest: float) -> str:
    """Say why limits between two times are too narrow; empty if they are not."""
    if span[0] == np.inf:
        return f"An arm has fewer than {_EVENTS} events, so the limits are too narrow."
    early = f"before time {text(span[0])} (an arm has had under {_EVENTS} events)"
    late = f"from time {text(span[1])} (an arm has under {_AT_RISK} at risk)"
    reasons = [early] * bool(earliest < span[0]) + [late] * bool(latest >= span[1])
    if not reasons:
        return ""
    return f"Limits may be too narrow {' and '.join(reasons)}; see supported_times."
