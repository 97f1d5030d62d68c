"""Checks a trial's fitted treatment model: its positivity, and its calibration."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from .._arrays import Array
from .._likelihood.likelihood import FittedRows
from .._messages.checks import Diagnostic, check_totals
from .._messages.formatting import format_count, format_value, python_scalar
from .._sums import Range, Tally
from .._trials.clones import RequiredTreatment, Trial
from .._weights.fitted import fitted_probabilities
from .._weights.models import Propensities, WeightModel
from ..exceptions import DataWarning, ExtremeWeightsWarning

# A separated fit leaves a probability that is on its way to 0 below this.
_IMPOSSIBLE = 1e-7
# A lack of positivity in fewer person-trials than this share gets only a note.
_MATERIAL_SHARE = 0.01
# A count misfits if it is this many standard errors, and this share, from what is expected.
_MISFIT_ERRORS = 5
_MISFIT_SHARE = 0.15
_SPANS_OF_TIME = 4
_LOG_ODDS_BIN = 0.01


@dataclass(frozen=True)
class SwitchingPeriods:
    """What the checks need to know of the model's rows, beyond the model.

    Attributes
    ----------
    since_entry : (rows,) int
        How many periods the person has had before.
    at_a_cut : (rows,) bool
        A boundary that a subset, or the end of the study, leaves with only some of the changes
        nearest to it.
    needs : list of Need
        With positions among the model's rows.
    earliest : int
        The number of the period that is the model's first interval.
    rounded : bool
        Whether changes were moved to boundaries, which leaves a first period half its share.
    """

    since_entry: Array
    at_a_cut: Array
    needs: list[RequiredTreatment]
    n_person_trials: int
    earliest: int
    width: float
    rounded: bool

    @classmethod
    def of(cls, trial: Trial, positions: Array, earliest: int) -> "SwitchingPeriods":
        periods = trial.periods
        row_of = np.full(len(periods), -1, dtype=np.int32)
        row_of[positions] = np.arange(len(positions))
        needs = []
        for need in trial.required_treatments:
            rows = row_of[need.positions]
            needs.append(replace(need, positions=rows[rows >= 0]))
        late = periods.start_times(positions) > periods.study_end - periods.width / 2
        person = periods.person[positions]
        since_entry = (positions - periods.bounds[person]).astype(np.int32)
        after_history = (periods.number[positions] == periods.entry[person]) & (since_entry > 0)
        return cls(
            since_entry=since_entry,
            at_a_cut=(late | after_history) & periods.rounded,
            needs=needs,
            n_person_trials=int(trial.clones.person_trial[-1]) + 1,
            earliest=earliest,
            width=periods.width,
            rounded=periods.rounded,
        )


def check_positivity(
    model: WeightModel, evidence: SwitchingPeriods, propensities: Propensities, converged: bool
) -> None:
    """A probability of 0 does no harm, unless a strategy needs that very treatment."""
    impossible = propensities.probabilities < _IMPOSSIBLE
    counts: dict[tuple[Hashable, int], float] = defaultdict(float)
    for need in evidence.needs:
        counts[need.arm, need.level] += need.share * impossible[need.positions, need.level].sum()
    check_totals(_positivity_findings, (dict(counts), evidence.n_person_trials), model, converged)


def _positivity_findings(
    totals: tuple[dict[tuple[Hashable, int], float], int], model: WeightModel, converged: bool
) -> Iterator[Diagnostic]:
    counts, n_person_trials = totals
    category = ExtremeWeightsWarning if converged else PerfectSeparationWarning
    for (arm, level), count in counts.items():
        if count < 1:
            continue
        yield (
            f"Positivity fails: for {format_count(count, 'person-trial')} the arm {format_value(arm)} needs "
            f"{model.treatment[1]!r} to be {python_scalar(model.arms[level])!r} in a period in which, by "
            f"{model.name}, nobody like them takes that, so nobody stands in for them. If the "
            "treatment cannot change then, start trials only when it can, with eligible=, or give "
            'a grace period with timing="observed". If it is by chance, merge levels or smooth '
            "the time_model.",
            category if count >= _MATERIAL_SHARE * n_person_trials else None,
        )


@dataclass(frozen=True)
class _Switches:
    """After one level: the observed and expected switches, the periods and the variance.

    ``later`` and ``first`` rows are by interval, and the later also ``by_history``: the periods
    since entry. The first are also ``by_probability``, in narrow bins of its log odds.
    """

    later: Tally
    first: Tally
    by_history: Tally
    by_probability: Tally


class _Clock(NamedTuple):
    """What `SwitchingPeriods` says of time, which is the same for all rows."""

    earliest: int
    width: float
    rounded: bool


def check_calibration(
    model: WeightModel, evidence: SwitchingPeriods, propensities: Propensities, fit: FittedRows
) -> None:
    """Compare observed with expected switches after each level: over time, then in first rows.

    Time is both the data's own and that since a person's entry, where those differ.
    """
    sample = fit.sample
    switched = sample.cause > 0
    taken = np.nan_to_num(propensities.probabilities[np.arange(len(switched)), propensities.taken])
    if len(model.arms) == 2:
        expected = np.where(switched, taken, 1 - taken)
    else:
        expected = np.nan_to_num(fitted_probabilities(fit)).sum(axis=1)
    variance = np.maximum(expected * (1 - expected), (switched - expected) ** 2)
    weight = sample.weight * ~evidence.at_a_cut
    terms = np.array([weight * switched, weight * expected, weight, weight**2 * variance])
    previous = np.asarray(propensities.previous)
    switches = {}
    for state in np.unique(previous).tolist():
        first = (previous == state) & (evidence.since_entry == 0)
        later = (previous == state) & (evidence.since_entry > 0)
        first_terms = terms[:, first]
        later_terms = terms[:, later]
        bins = np.rint(special.logit(expected[first].clip(1e-9, 1 - 1e-9)) / _LOG_ODDS_BIN)
        switches[state] = _Switches(
            later=Tally.of(sample.start[later], *later_terms),
            first=Tally.of(sample.start[first], *first_terms),
            by_history=Tally.of(evidence.since_entry[later], *later_terms),
            by_probability=Tally.of(bins, *first_terms),
        )
    entries = Range.of(sample.start - evidence.since_entry)
    clock = _Clock(evidence.earliest, evidence.width, evidence.rounded)
    check_totals(_calibration_findings, (switches, entries), model, clock)


def _calibration_findings(
    totals: tuple[dict[int, _Switches], Range], model: WeightModel, clock: _Clock
) -> Iterator[Diagnostic]:
    switches, entries = totals
    for state, sums in sorted(switches.items()):
        trends = [_worst_trend(sums.later, False), _worst_trend(sums.first, False)]
        if entries.varies:
            trends.append(_worst_trend(sums.by_history, True))
        if found := [trend for trend in trends if trend is not None]:
            yield _trend_finding(model, max(found, key=lambda trend: trend.errors), clock, state)
        elif sums.later.sums[2].any() and sums.first.sums[2].any():
            yield from _first_row_findings(model, sums.by_probability.sums, clock, state)


def _misfit(totals: Array) -> Array:
    """Return each cell's excess of switches in standard errors, or 0 if it is within bounds."""
    observed, expected, periods, variance = totals
    excess = observed - expected
    smallest = np.min([observed, expected, periods - observed, periods - expected], axis=0)
    errors = excess / np.sqrt(np.maximum(variance, 1e-300))
    large = np.abs(excess) > np.maximum(_MISFIT_SHARE * smallest, _IMPOSSIBLE * periods)
    return np.where(large & (np.abs(errors) > _MISFIT_ERRORS), errors, 0)


class _Trend(NamedTuple):
    """The ``totals`` of the periods from ``first`` to ``last``, which misfit by so many errors."""

    errors: float
    first: int
    last: int
    totals: Array
    since_entry: bool


def _worst_trend(by_period: Tally, since_entry: bool) -> _Trend | None:
    """Look at a few spans of time with equal numbers of periods, and at each period."""
    totals = by_period.dense(by_period.keys.max(initial=0) + 1)
    observed, expected, periods, _ = totals
    if not expected.sum():
        return None
    # A level that is off at all times is the business of the check on first rows.
    level = observed.sum() / expected.sum()
    totals = totals * np.array([1, level, 1, max(level, 1)])[:, None]
    span = ((np.cumsum(periods) - periods / 2) / periods.sum() * _SPANS_OF_TIME).astype(np.intp)
    trends = []
    for cell in (span, np.arange(len(periods))):
        cells = np.array([np.bincount(cell, row) for row in totals])
        misfit = np.abs(_misfit(cells))
        if misfit.any():
            worst = misfit.argmax()
            numbers = ((cell == worst) & (periods > 0)).nonzero()[0]
            first, last = numbers[[0, -1]]
            trends.append(_Trend(misfit[worst], first, last, cells[:, worst], since_entry))
    return max(trends, key=lambda trend: trend.errors, default=None)


def _trend_finding(model: WeightModel, trend: _Trend, clock: _Clock, state: int) -> Diagnostic:
    whom = "in first rows"
    if state < len(model.arms):
        whom = f"after {model.treatment[1]} = {format_value(model.arms[state])}"
    if trend.since_entry:
        when = "over the time since a person's entry"
        shift = 0
        remedy = (
            "That time is cumulative(1), in periods: put C(cumulative(1)) in IPTW's formula, or "
            "rcs(cumulative(1)) for a smooth trend."
        )
    else:
        when = "over time"
        shift = clock.earliest
        remedy = (
            'Give IPTW a time_model=, such as "spline" or "disjoint", or a term that marks the '
            "periods in which the treatment can change."
        )
    begin = format_value((trend.first + shift) * clock.width)
    end = format_value((trend.last + shift + 1) * clock.width)
    return (
        f"{model.name} misses how the treatment changes {when}: {whom}, from {begin} to {end}, "
        f"{_rates(trend.totals)}. Its weights are then wrong, and so may the risks be. {remedy}",
        DataWarning,
    )


def _first_row_findings(
    model: WeightModel, bins: Array, clock: _Clock, state: int
) -> Iterator[Diagnostic]:
    """Look at all first rows, and then at those with lower and higher chances of a switch."""
    whole = bins.sum(axis=1)
    higher = bins[1] * whole[2] > (1 + 1e-9) * bins[2] * whole[1]
    cells = np.column_stack([whole, bins[:, ~higher].sum(axis=1), bins[:, higher].sum(axis=1)])
    misfit = _misfit(cells)
    if clock.rounded:
        misfit = np.maximum(misfit, 0)
    if not misfit.any():
        return
    cell = misfit.nonzero()[0][0]
    whom = ("there", "among the least likely there", "among the likeliest there")[cell]
    yield (
        f"{model.name} takes {model.treatment[1]!r} to be {python_scalar(model.arms[state])!r} before a "
        f"person's first row, and fits first rows with later ones; but {whom} "
        f"{_rates(cells[:, cell])}. If that level is wrong, give prior_treatment=. If people "
        'choose afresh at entry, or some were treated already, pass prior_treatment="unknown", '
        "which gives first rows a model of their own.",
        DataWarning,
    )


def _rates(cell: Array) -> str:
    observed, expected, periods, _ = cell
    return f"it expects {expected / periods:.1%} to switch, and {observed / periods:.1%} do"
