"""The first stage of setting up a likelihood: decides which hazards are parameters.

Under disjoint time, a stratum's steps are its intervals with an event, since the hazard of any
other is estimated as zero. Under a smooth model, they are all the intervals of its follow-up.

That depends on everyone's rows. So each partition runs `sort_into_strata` and `sum_events`, and
`choose_steps` decides from the total of those sums. `assembly` has the second stage.

See "The model" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, chunks, split_by, stable_order
from .._sums import First, Range, RowSample, Tally
from .layout import CoefficientGroup, ParameterLayout, Stratum
from .sample import Sample, TimeTerms, WeightMatrix

# The covariates' centres and magnitudes need not be exact, so they come from samples of the rows.
_ROWS_PER_STRATUM = 1024
_ROWS_PER_GROUP = 2048
_MATRIX_CHUNK = 256


@dataclass(frozen=True)
class StratifiedSample:
    """A sample whose rows have been sorted into their strata.

    Attributes
    ----------
    sample : Sample
    members : dict of (rows,)
        By the code of a stratum, its rows in ascending order of `Sample.survived_until`. Rows of
        zero weight, and rows that are never at risk, are left out.
    """

    sample: Sample
    members: dict[int, Array]


def sort_into_strata(sample: Sample) -> StratifiedSample:
    counted = ((sample.weight > 0) & (sample.stop > sample.start)).nonzero()[0]
    members = {}
    for code, positions in split_by(sample.design.stratum[counted]):
        rows = counted[positions]
        members[code] = rows[stable_order(sample.survived_until(rows))]
    return StratifiedSample(sample, members)


@dataclass(frozen=True)
class _ModelForm:
    """What a `Sample` says about its model, which is the same in every partition."""

    group_of_stratum: Array
    n_causes: int
    link: str
    engine: str
    smooth: bool


@dataclass(frozen=True)
class _StratumEvents:
    """The counts of one stratum, by interval.

    Attributes
    ----------
    events : Tally
        The number of events of each cause, for the intervals that have any.
    exits, entries : Tally or None
        The number of rows that survive interval k is that of the exits after k, less that of the
        entries after k. Entries are None if there are none, and a smooth model needs neither.
    follow_up : Range
        Its highest value is the number of intervals in the longest follow-up.
    weighted_follow_up : Range
        The same for the follow-up that has a positive weight.
    """

    events: Tally
    exits: Tally | None
    entries: Tally | None
    follow_up: Range
    weighted_follow_up: Range


@dataclass(frozen=True)
class EventSums:
    """What `choose_steps` must know about some rows, in a form that adds up over partitions.

    Attributes
    ----------
    model
        The form of the model.
    strata
        The counts of each stratum that has rows, by its code.
    constant
        The same as `CoefficientGroup.constant`. It is None for a partition without rows.
    magnitude
        The range of the covariates' absolute values.
    covariates
        A sample of the covariates of each group that has rows, by its code.
    """

    model: First[_ModelForm]
    strata: dict[int, _StratumEvents]
    constant: First[Array] | None
    magnitude: Range
    covariates: dict[int, RowSample]


def sum_events(stratified: StratifiedSample) -> EventSums:
    sample = stratified.sample
    design = sample.design
    model = _ModelForm(
        group_of_stratum=sample.group_of_stratum,
        n_causes=sample.n_causes,
        link=sample.link,
        engine=sample.engine,
        smooth=design.time is not None,
    )
    rows_by_group: dict[int, list[Array]] = {}
    for code, rows in stratified.members.items():
        rows_by_group.setdefault(int(sample.group_of_stratum[code]), []).append(_thinned(rows))
    return EventSums(
        model=First(model),
        strata={code: _count_events(sample, rows) for code, rows in stratified.members.items()},
        constant=First(_constant_coefficients(design.time)) if len(sample.stop) else None,
        magnitude=Range.of(np.abs(_thinned(design.exog))),
        covariates={
            group: RowSample.of([design.exog], _ROWS_PER_GROUP, np.concatenate(rows))
            for group, rows in rows_by_group.items()
        },
    )


def _thinned(values: Array) -> Array:
    return values[:: max(len(values) // _ROWS_PER_STRATUM, 1)]


def _count_events(sample: Sample, rows: Array) -> _StratumEvents:
    survived_until = sample.survived_until(rows)
    cause = sample.counted_causes(rows)
    with_event = cause.nonzero()[0]
    indicators = [cause[with_event] == number for number in range(1, sample.n_causes + 1)]
    events = Tally.of(survived_until[with_event], *indicators)

    start = sample.start[rows]
    follow_up = Range.of(sample.stop[rows])
    weighted_follow_up = follow_up
    exits = None
    entries = None
    if sample.weight_matrix is not None:
        exits, weighted_follow_up = _weighted_exits(
            sample.weight_matrix, rows, start, survived_until
        )
    elif sample.design.time is None:
        exits = Tally.of(survived_until, None)
        if start.any():
            entries = Tally.of(start[start > 0], None)
    return _StratumEvents(
        events=events,
        exits=exits,
        entries=entries,
        follow_up=follow_up,
        weighted_follow_up=weighted_follow_up,
    )


def _weighted_exits(
    weights: WeightMatrix, rows: Array, start: Array, survived_until: Array
) -> tuple[Tally, Range]:
    """Return the exits and the weighted follow-up, where a cell of zero weight does not count.

    A row may then leave and return, so the exits are the net fall in the number of survivors.
    """
    intervals = np.arange(weights.values.shape[1])
    survivors = np.zeros(len(intervals))
    has_weight = np.zeros(len(intervals), dtype=bool)
    for part in chunks(len(rows), _MATRIX_CHUNK):
        positive = weights.values[rows[part]] > 0
        survives = (intervals >= start[part, None]) & (intervals < survived_until[part, None])
        survivors += (survives & positive).sum(axis=0)
        has_weight |= positive.any(axis=0)
    exits = Tally(intervals + 1, -np.diff(survivors, append=0)[None])
    return exits, Range.of(np.append(0, intervals[has_weight] + 1))


def _constant_coefficients(time: TimeTerms | None) -> Array:
    """Return the time coefficients that add 1 to every predictor, or zeros if none do."""
    if time is None:
        return np.ones(1)
    n_terms = len(time.interaction)
    # A column that interacts with a covariate cannot be part of an intercept.
    table = time.tables.reshape(-1, n_terms) * (time.interaction == 0)
    coefficients = np.zeros(n_terms)

    is_intercept = (table == 1).all(axis=0)
    if is_intercept.any():
        coefficients[is_intercept.argmax()] = 1
        return coefficients

    # Several columns may still add up to 1, as a full set of indicators does.
    scale = np.maximum(np.abs(table).max(axis=0), 1e-300)
    solution = np.linalg.lstsq(table / scale, np.ones(len(table)), rcond=None)[0] / scale
    solution[~table.any(axis=0)] = 0
    return solution if np.abs(table @ solution - 1).max() < 1e-12 else coefficients


@dataclass(frozen=True)
class CentredLayout:
    """A layout that has its steps and its centres, but whose columns are not yet scaled.

    Attributes
    ----------
    layout : ParameterLayout
    magnitude : (covariates,)
        About the largest absolute value of each covariate.
    smooth : bool
        Whether the time model is smooth, as against disjoint.
    """

    layout: ParameterLayout
    magnitude: Array
    smooth: bool


def choose_steps(sums: EventSums) -> CentredLayout:
    """Decide, from everyone's sums, which hazards are parameters and where to centre covariates."""
    assert sums.constant is not None
    model = sums.model.value
    constant = sums.constant.value
    magnitude = sums.magnitude.highest
    groups = []
    for group_code, stratum_codes in split_by(model.group_of_stratum):
        strata: list[Stratum] = []
        for code in stratum_codes.tolist():
            counts = sums.strata[code] if code in sums.strata else _no_events(model.n_causes)
            stratum = _smooth_steps(code, counts) if model.smooth else _disjoint_steps(code, counts)
            stratum.first_block = strata[-1].blocks.stop if strata else 0
            strata.append(stratum)

        centre = np.zeros(len(magnitude))
        # Only a time model with an intercept can absorb the centring.
        if constant.any() and group_code in sums.covariates:
            centre = _interquartile_means(sums.covariates[group_code].columns[0])
        group = CoefficientGroup(
            code=group_code,
            n_causes=model.n_causes,
            strata=strata,
            centre=centre,
            basis=np.eye(1 + len(centre)),
            constant=constant,
        )
        groups.append(group)
    return CentredLayout(ParameterLayout(groups, model.link, model.engine), magnitude, model.smooth)


def _no_events(n_causes: int) -> _StratumEvents:
    """Return the counts of a stratum without rows."""
    no_intervals = np.zeros(0, dtype=np.intp)
    return _StratumEvents(
        events=Tally(no_intervals, np.zeros((n_causes, 0))),
        exits=Tally.of(no_intervals, None),
        entries=None,
        follow_up=Range(0, 0),
        weighted_follow_up=Range(0, 0),
    )


def _smooth_steps(code: int, counts: _StratumEvents) -> Stratum:
    """Make every interval of follow-up a step, unless the stratum has no events at all."""
    cause_occurs = (counts.events.sums > 0).any(axis=1)
    n_steps = counts.follow_up.highest if len(counts.events.keys) else 0
    return Stratum(
        code=code,
        intervals=np.arange(n_steps),
        certain=np.zeros(n_steps, dtype=bool),
        absent=np.logical_not(cause_occurs)[None],
        end=int(counts.weighted_follow_up.highest),
    )


def _disjoint_steps(code: int, counts: _StratumEvents) -> Stratum:
    """Make each interval with an event a step."""
    assert counts.exits is not None
    intervals = counts.events.keys
    survivors = counts.exits.above(intervals)[0]
    if counts.entries is not None:
        survivors -= counts.entries.above(intervals)[0]
    certain = survivors == 0
    absent = counts.events.sums.T == 0
    n_causes = absent.shape[1]
    if n_causes == 1:
        # The hazard is 1. With several causes, their shares of it would remain to be estimated.
        absent[certain] = True
    return Stratum(
        code=code,
        intervals=intervals,
        certain=certain,
        absent=absent,
        end=int(counts.weighted_follow_up.highest),
    )


def _interquartile_means(matrix: Array) -> Array:
    """Return the mean of the middle half of each column, which no outlier can move."""
    ordered = np.sort(matrix, axis=0)
    quarter = len(ordered) // 4
    middle = ordered[quarter : len(ordered) - quarter]
    return middle.sum(axis=0) / len(middle)
