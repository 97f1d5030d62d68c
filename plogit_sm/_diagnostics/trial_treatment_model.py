"""Checks the fitted model of a trial's IPTW, which is for switching treatment.

`check_positivity` looks for treatments that a strategy needs and that nobody takes.
`check_calibration` compares the observed switches with those that the model expects.
See "Checks of a trial" in docs/method.md.
"""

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
from .._trials.histories.origin import is_from_records, recorded_exits
from .._trials.histories.periods import Periods
from .._weights.fitted import fitted_probabilities
from .._weights.models import Propensities, WeightModel
from ..exceptions import DataWarning, ExtremeWeightsWarning

# A separated fit leaves a probability that is on its way to 0 below this.
_ZERO_PROBABILITY = 1e-7
# A lack of positivity in less than this share of the person-trials gets a note, and no warning.
_MATERIAL_SHARE = 0.01
# A count misfits if it is this many standard errors, and this share, from what is expected.
_MISFIT_STANDARD_ERRORS = 5
_MISFIT_SHARE = 0.15
# Calibration over time is checked in this many spans, with equal numbers of periods.
_N_TIME_SPANS = 4
# First rows are tallied by their fitted log odds of a switch, in bins of this width.
_LOG_ODDS_BIN = 0.01
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _TimeScale:
    """How the model's intervals relate to the data's time. It is the same for everyone.

    Attributes
    ----------
    first_period : int
        The number of the period that is the model's first interval.
    width : float
        The length of a period.
    changes_rounded : bool
        Whether changes of treatment were moved to the nearest boundary of a period. A person's
        first period then gets only half of its share of them.
    """

    first_period: int
    width: float
    changes_rounded: bool


@dataclass(frozen=True)
class SwitchingPeriods:
    """What the checks need to know about the model's rows, which are periods.

    Attributes
    ----------
    since_entry : (rows,) int
        How many periods the person has had before this one.
    is_cut_short : (rows,) bool
        Whether a subset, or the end of the study, leaves the period's boundary with only some of
        the changes that are nearest to it. Calibration leaves out such rows.
    required_treatments : list of RequiredTreatment
        The treatments that strategies needed and people did not take. Their positions are rows.
    n_person_trials : int
    time_scale : _TimeScale
    """

    since_entry: Array
    is_cut_short: Array
    required_treatments: list[RequiredTreatment]
    n_person_trials: int
    time_scale: _TimeScale

    @classmethod
    def of(cls, trial: Trial, positions: Array, first_period: int) -> "SwitchingPeriods":
        """Describe the periods at these ``positions``."""
        periods = trial.periods
        row_of_period = np.full(len(periods), -1, dtype=np.int32)
        row_of_period[positions] = np.arange(len(positions))
        required_treatments = []
        for required in trial.required_treatments:
            rows = row_of_period[required.positions]
            required_treatments.append(replace(required, positions=rows[rows >= 0]))

        person = periods.person[positions]
        since_entry = (positions - periods.bounds[person]).astype(np.int32)
        near_study_end = periods.start_times(positions) > periods.study_end - periods.width / 2
        opens_subset = (periods.number[positions] == periods.entry[person]) & (since_entry > 0)
        changes_rounded = periods.has_rounded_changes
        if is_from_records(periods.source.frame):
            # The last period has lost any change whose own period the end of the study cut short.
            changes_rounded = True
            near_study_end = periods.number[positions] >= _usual_last_period(periods)
        return cls(
            since_entry=since_entry,
            is_cut_short=(near_study_end | opens_subset) & changes_rounded,
            required_treatments=required_treatments,
            n_person_trials=int(trial.clones.person_trial[-1]) + 1,
            time_scale=_TimeScale(first_period, periods.width, changes_rounded),
        )


def _usual_last_period(periods: Periods) -> float:
    """Find the period with which the study ends, in periods that were made from records.

    That need not be the highest, since postponed changes put a few people's numbers ahead.
    """
    is_lost, has_event = recorded_exits(periods.source.frame, periods.exits.row)
    last_periods = periods.number[periods.at_exit(~is_lost & ~has_event)]
    numbers, counts = np.unique(last_periods, return_counts=True)
    return numbers[counts.argmax()] if len(numbers) else np.inf


# Positivity.


@dataclass(frozen=True)
class _PositivitySums:
    """The person-trials in all, and the ``violations`` among them by (arm, level needed)."""

    violations: dict[tuple[Hashable, int], float]
    n_person_trials: int


def check_positivity(
    model: WeightModel, periods: SwitchingPeriods, propensities: Propensities, converged: bool
) -> None:
    """Warn if a strategy needs a treatment whose fitted probability is 0.

    A probability of 0 for any other treatment does no harm.
    """
    is_impossible = propensities.probabilities < _ZERO_PROBABILITY
    violations: dict[tuple[Hashable, int], float] = defaultdict(float)
    for required in periods.required_treatments:
        n_impossible = is_impossible[required.positions, required.level].sum()
        violations[required.arm, required.level] += required.share * n_impossible
    sums = _PositivitySums(dict(violations), periods.n_person_trials)
    check_totals(_positivity_diagnostics, sums, model, converged)


def _positivity_diagnostics(
    sums: _PositivitySums, model: WeightModel, converged: bool
) -> Iterator[Diagnostic]:
    category = ExtremeWeightsWarning if converged else PerfectSeparationWarning
    for (arm, level), count in sums.violations.items():
        if count < 1:
            continue
        person_trials = format_count(count, "person-trial")
        needed = python_scalar(model.arms[level])
        yield (
            f"Positivity fails: for {person_trials} the arm {format_value(arm)} needs "
            f"{model.treatment[1]!r} to be {needed!r} in a period in which {model.name} gives that "
            "a probability of 0. No similar person takes that treatment, so weights cannot "
            "correct for their artificial censoring. If the treatment cannot change in such "
            "periods, start trials only when it can, with eligible=, or give a grace period with "
            'timing="observed". If the data are merely sparse, merge levels or smooth the '
            "time_model.",
            category if count >= _MATERIAL_SHARE * sums.n_person_trials else None,
        )


# Calibration.


class _SwitchCounts(NamedTuple):
    """Weighted totals over the periods in each of some groups. All have the shape (groups,).

    Attributes
    ----------
    observed, expected
        The numbers of switches.
    n_periods
    variance
        That of ``observed - expected``.
    """

    observed: Array
    expected: Array
    n_periods: Array
    variance: Array

    def misfit(self) -> Array:
        """Return each group's excess of switches in standard errors, or 0 if it is acceptable."""
        excess = self.observed - self.expected
        # The excess is set against the rarer of switching and not switching.
        not_switching = [self.n_periods - self.observed, self.n_periods - self.expected]
        smallest_count = np.min([self.observed, self.expected, *not_switching], axis=0)
        allowed = np.maximum(_MISFIT_SHARE * smallest_count, _ZERO_PROBABILITY * self.n_periods)
        z_score = excess / np.sqrt(np.maximum(self.variance, 1e-300))
        misfits = (np.abs(excess) > allowed) & (np.abs(z_score) > _MISFIT_STANDARD_ERRORS)
        return np.where(misfits, z_score, 0)

    def rates_in_words(self, group: int) -> str:
        expected = self.expected[group] / self.n_periods[group]
        observed = self.observed[group] / self.n_periods[group]
        return f"it expects {expected:.1%} to switch treatment, while {observed:.1%} do"


@dataclass(frozen=True)
class _SwitchTallies:
    """The fields of `_SwitchCounts`, tallied over the periods that follow one treatment.

    People's first rows are tallied apart from later ones, since their previous treatment may only
    be a guess.

    Attributes
    ----------
    first_by_interval, later_by_interval : Tally
    later_by_time_since_entry : Tally
    first_by_probability : Tally
        By narrow bins of the fitted log odds of a switch.
    """

    first_by_interval: Tally
    later_by_interval: Tally
    later_by_time_since_entry: Tally
    first_by_probability: Tally


@dataclass(frozen=True)
class _CalibrationSums:
    """The tallies for each code of the previous treatment, and the intervals of people's entry."""

    by_previous: dict[int, _SwitchTallies]
    entries: Range


def check_calibration(
    model: WeightModel, periods: SwitchingPeriods, propensities: Propensities, fit: FittedRows
) -> None:
    """Compare observed with expected switches after each level: over time, and in first rows.

    Time is both the data's own and that since a person's entry, where those differ.
    """
    sample = fit.sample
    switched = sample.cause > 0
    expected = _switch_probabilities(propensities, fit)
    # The squared residual guards against a model whose own variance is far too small.
    variance = np.maximum(expected * (1 - expected), (switched - expected) ** 2)
    weight = sample.weight * ~periods.is_cut_short
    by_row = np.array(
        _SwitchCounts(
            observed=weight * switched,
            expected=weight * expected,
            n_periods=weight,
            variance=weight**2 * variance,
        )
    )

    previous = np.asarray(propensities.previous)
    by_previous = {}
    for code in np.unique(previous).tolist():
        is_first = (previous == code) & (periods.since_entry == 0)
        is_later = (previous == code) & (periods.since_entry > 0)
        first_rows = by_row[:, is_first]
        later_rows = by_row[:, is_later]
        log_odds = special.logit(expected[is_first].clip(_ROUNDING, 1 - _ROUNDING))
        by_previous[code] = _SwitchTallies(
            first_by_interval=Tally.of(sample.start[is_first], *first_rows),
            later_by_interval=Tally.of(sample.start[is_later], *later_rows),
            later_by_time_since_entry=Tally.of(periods.since_entry[is_later], *later_rows),
            first_by_probability=Tally.of(np.rint(log_odds / _LOG_ODDS_BIN), *first_rows),
        )
    sums = _CalibrationSums(by_previous, entries=Range.of(sample.start - periods.since_entry))
    check_totals(_calibration_diagnostics, sums, model, periods.time_scale)


def _switch_probabilities(propensities: Propensities, fit: FittedRows) -> Array:
    """Return each row's fitted probability of any switch."""
    n_rows, n_levels = propensities.probabilities.shape
    if n_levels > 2:
        return np.nan_to_num(fitted_probabilities(fit)).sum(axis=1)
    # With two levels the propensities already tell, which saves evaluating the model again.
    of_taken = np.nan_to_num(propensities.probabilities[np.arange(n_rows), propensities.taken])
    return np.where(fit.sample.cause > 0, of_taken, 1 - of_taken)


def _calibration_diagnostics(
    sums: _CalibrationSums, model: WeightModel, time_scale: _TimeScale
) -> Iterator[Diagnostic]:
    for previous, tallies in sorted(sums.by_previous.items()):
        misfits = [
            *_misfits_over_time(tallies.later_by_interval, since_entry=False),
            *_misfits_over_time(tallies.first_by_interval, since_entry=False),
        ]
        if sums.entries.varies:
            misfits += _misfits_over_time(tallies.later_by_time_since_entry, since_entry=True)
        if misfits:
            worst = max(misfits, key=lambda misfit: misfit.z_score)
            yield _time_diagnostic(model, previous, worst, time_scale)
        elif _has_periods(tallies.later_by_interval) and _has_periods(tallies.first_by_interval):
            yield from _first_row_diagnostics(
                model, previous, tallies.first_by_probability, time_scale
            )


def _has_periods(tally: Tally) -> bool:
    return bool(_SwitchCounts(*tally.sums).n_periods.any())


@dataclass(frozen=True)
class _TimeMisfit:
    """A span of intervals in which the model is badly calibrated.

    Attributes
    ----------
    z_score : float
        The size of the misfit, in standard errors.
    first, last : int
        The span's first and last intervals.
    since_entry : bool
        Whether they count from each person's entry, and not from the model's first interval.
    rates : str
        The expected and observed rates of switching, in words.
    """

    z_score: float
    first: int
    last: int
    since_entry: bool
    rates: str


def _misfits_over_time(by_interval: Tally, since_entry: bool) -> Iterator[_TimeMisfit]:
    """Yield the worst misfit among a few spans of time, and the worst among single intervals."""
    counts = _SwitchCounts(*by_interval.dense(by_interval.keys.max(initial=0) + 1))
    if not counts.expected.sum():
        return
    # A rate that is wrong at all times is left to the check on first rows, so scale that away.
    overall_ratio = counts.observed.sum() / counts.expected.sum()
    counts = counts._replace(
        expected=counts.expected * overall_ratio, variance=counts.variance * max(overall_ratio, 1)
    )
    n_periods = counts.n_periods
    share_before_middle = (np.cumsum(n_periods) - n_periods / 2) / n_periods.sum()
    in_spans = (share_before_middle * _N_TIME_SPANS).astype(np.intp)
    one_by_one = np.arange(len(n_periods))
    for group_of_interval in (in_spans, one_by_one):
        grouped = _SwitchCounts(*(np.bincount(group_of_interval, total) for total in counts))
        z_scores = np.abs(grouped.misfit())
        if z_scores.any():
            worst = int(z_scores.argmax())
            intervals = ((group_of_interval == worst) & (n_periods > 0)).nonzero()[0]
            yield _TimeMisfit(
                z_score=z_scores[worst],
                first=intervals[0],
                last=intervals[-1],
                since_entry=since_entry,
                rates=grouped.rates_in_words(worst),
            )


def _time_diagnostic(
    model: WeightModel, previous: int, misfit: _TimeMisfit, time_scale: _TimeScale
) -> Diagnostic:
    whom = "in first rows"
    if previous < len(model.arms):
        whom = f"after {model.treatment[1]} = {format_value(model.arms[previous])}"
    if misfit.since_entry:
        when = "over the time since a person's entry"
        first_period = 0
        remedy = (
            "That time is cumulative(1), in periods: put C(cumulative(1)) in IPTW's formula, or "
            "rcs(cumulative(1)) for a smooth trend."
        )
    else:
        when = "over time"
        first_period = time_scale.first_period
        remedy = (
            'Give IPTW a time_model=, such as "spline" or "disjoint", or a term that marks the '
            "periods in which the treatment can change."
        )
    begin = format_value((misfit.first + first_period) * time_scale.width)
    end = format_value((misfit.last + first_period + 1) * time_scale.width)
    return (
        f"{model.name} misses how the treatment changes {when}: {whom}, from {begin} to {end}, "
        f"{misfit.rates}. Its weights are therefore wrong, and the risks may be biased. {remedy}",
        DataWarning,
    )


def _first_row_diagnostics(
    model: WeightModel, previous: int, by_probability: Tally, time_scale: _TimeScale
) -> Iterator[Diagnostic]:
    """Check all first rows, and then those less and more likely than average to switch."""
    bins = _SwitchCounts(*by_probability.sums)
    # This compares a bin's expected rate with the overall one, without dividing by an empty bin.
    above_average = (
        bins.expected * bins.n_periods.sum()
        > (1 + _ROUNDING) * bins.n_periods * bins.expected.sum()
    )
    groups = {
        "in first rows": np.ones(len(above_average), dtype=bool),
        "in the first rows that are least likely to switch": ~above_average,
        "in the first rows that are most likely to switch": above_average,
    }
    totals = [by_probability.sums[:, in_group].sum(axis=1) for in_group in groups.values()]
    counts = _SwitchCounts(*np.column_stack(totals))
    z_scores = counts.misfit()
    if time_scale.changes_rounded:
        # Too few switches are then to be expected in first rows.
        z_scores = np.maximum(z_scores, 0)
    if not z_scores.any():
        return
    group = int(z_scores.nonzero()[0][0])
    whom = list(groups)[group]
    assumed = python_scalar(model.arms[previous])
    yield (
        f"{model.name} assumes {model.treatment[1]!r} to be {assumed!r} before a person's first "
        f"row, and so fits first rows with later ones. But {whom}, {counts.rates_in_words(group)}. "
        "If the assumed level is wrong, give prior_treatment=. If people choose afresh at entry, "
        'or some were treated already, pass prior_treatment="unknown", which gives first rows a '
        "model of their own.",
        DataWarning,
    )
