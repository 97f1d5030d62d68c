"""Warnings about a trial's design, which can be given before any model is fitted.

Each check counts something in some people's clones, and a second function judges everyone's totals.
See "Checks of a trial" in docs/method.md.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._arrays import Array
from .._data.cohort import Cohort
from .._data.dependence import SampleByLevel, is_function_of
from .._fitting.analysis import Analysis
from .._messages.checks import Diagnostic, check_totals, note_count
from .._messages.formatting import format_count, format_list, format_value, python_scalar
from .._sums import Range
from .._trials.clone_cohort import CloneCohort
from .._trials.clones import Trial, grace_length
from .._trials.histories.treatment import MISSING_TREATMENT, TreatmentLevels
from ..exceptions import DataWarning, ExtremeWeightsWarning
from ..strategy import Strategy

# Fewer people than this are too few to represent others, or to show a pattern.
_FEW_PEOPLE = 10
# Those who start as a grace period ends are too few if each must represent more clones than this.
_MAX_CENSORED_PER_INITIATOR = 5
# Events are crowded if the first period's hazard is this many times that of the next few periods,
# and that is significant at this level.
_CROWDED_HAZARD_RATIO = 3
_N_NEXT_PERIODS = 5
_SIGNIFICANCE_LEVEL = 1e-5
_MAX_NAMES_LISTED = 12


def check_trial_design(cloned: CloneCohort, has_iptw: bool, order_known: bool) -> None:
    """Warn of artificial censoring without weights, prevalent users, and unsuitable timing.

    ``order_known`` says that an event in a first treated period is known to follow the treatment.
    """
    trial = cloned.trial
    clones = trial.clones
    levels = trial.treatment.levels
    arms = list(trial.strategies)
    if not has_iptw:
        note_count(
            np.count_nonzero(clones.deviates & (clones.stop > clones.start)),
            "clone",
            "The strategies artificially censor {} after the start, and no weights correct for "
            "that. Unless deviating is unrelated to the event, the risks are biased. Pass "
            f'weights=IPTW("{levels.name} ~ ...").',
            DataWarning,
        )
    check_totals(_prevalent_user_diagnostics, _PreviousTreatmentCounts.of(cloned), levels, arms)
    check_totals(
        _grace_diagnostics, _GraceCounts.of(trial), dict(trial.strategies), trial.periods.width
    )
    if not order_known and len(arms) > 1:
        check_totals(_crowded_event_diagnostics, _EarlyEventCounts.of(cloned), levels, arms)


# Prevalent users: people who are eligible although their treatment rules out an arm.


@dataclass(frozen=True)
class _PreviousTreatmentCounts:
    """Counts by the treatment in the period before a trial starts, where that is known.

    Attributes
    ----------
    eligible : (levels,)
        The person-trials.
    adherent : (arms, levels)
        Those that follow each strategy in their first period.
    """

    eligible: Array
    adherent: Array

    @classmethod
    def of(cls, cloned: CloneCohort) -> "_PreviousTreatmentCounts":
        trial = cloned.trial
        clones = trial.clones
        n_levels = len(trial.treatment.levels.labels)
        previous = trial.treatment.previous[clones.start]
        is_known = (previous != MISSING_TREATMENT) & (previous < n_levels)

        def count(chosen: Array) -> Array:
            return np.bincount(previous[chosen & is_known], minlength=n_levels)

        is_followed = clones.stop > clones.start
        by_arm = [count(is_followed & (clones.arm == arm)) for arm in range(len(trial.strategies))]
        return cls(eligible=count(cloned.cohort.is_lead()), adherent=np.array(by_arm))


def _prevalent_user_diagnostics(
    counts: _PreviousTreatmentCounts, levels: TreatmentLevels, arms: list[Hashable]
) -> Iterator[Diagnostic]:
    for arm, adherent in zip(arms, counts.adherent, strict=True):
        rules_out_arm = (counts.eligible >= _FEW_PEOPLE) & (adherent == 0)
        for code in rules_out_arm.nonzero()[0]:
            level = levels.labels[code]
            person_trials = format_count(counts.eligible[code], "person-trial")
            condition = f"previous != {python_scalar(level)!r}"
            yield (
                f"{person_trials} start when {levels.name!r} is already {format_value(level)}, and "
                f"none of them follows the arm {format_value(arm)}. These prevalent users make the "
                f'arms differ at baseline. For a new-user design, add "{condition}" to eligible=. '
                'For one trial per person, also pass trials="first".',
                DataWarning,
            )


# Grace periods that are too long, or that few people use to the end.


@dataclass(frozen=True)
class _GraceCounts:
    """What happens as grace periods end, in the arms that have a natural timing.

    Attributes
    ----------
    periods_seen : Range
        For how many periods clones of any arm are seen, counting that of any deviation.
    n_censored : (arms,) int
        The clones that are artificially censored then, because they have not started treatment.
    n_initiators : (arms,) int
        The people who start just then. Their weights must represent all those clones.
    """

    periods_seen: Range
    n_censored: Array
    n_initiators: Array

    @classmethod
    def of(cls, trial: Trial) -> "_GraceCounts":
        clones = trial.clones
        n_censored, n_initiators = np.zeros((2, len(trial.strategies)), dtype=np.int64)
        for arm, strategy in enumerate(trial.strategies.values()):
            if not strategy.grace or strategy.timing != "natural":
                continue
            deadline = clones.grace_start + grace_length(strategy)
            untreated_so_far = (clones.arm == arm) & (clones.initiation >= deadline)
            censored = untreated_so_far & clones.deviates & (clones.stop == deadline)
            initiates = (
                untreated_so_far & (clones.stop > deadline) & (clones.initiation == deadline)
            )
            n_censored[arm] = censored.sum()
            n_initiators[arm] = len(np.unique(trial.periods.person[clones.start[initiates]]))
        periods_seen = Range.of(clones.stop + clones.deviates - clones.start)
        return cls(periods_seen, n_censored, n_initiators)


def _grace_diagnostics(
    counts: _GraceCounts, strategies: dict[Hashable, Strategy], width: float
) -> Iterator[Diagnostic]:
    longest = counts.periods_seen.highest
    for number, (label, strategy) in enumerate(strategies.items()):
        arm = format_value(label)
        n_censored = counts.n_censored[number]
        n_initiators = counts.n_initiators[number]
        if strategy.grace >= longest:
            yield (
                f"The grace period of the arm {arm}, {format_count(strategy.grace, 'period')}, "
                f"outlasts the trial's {longest:,} periods of follow-up, so that arm does not "
                "require everyone to start treatment. grace counts periods, of length "
                f"{format_value(width)}, and not units of time. Shorten it, or lengthen the "
                "horizon.",
                DataWarning,
            )
        elif n_initiators < min(_FEW_PEOPLE, n_censored / _MAX_CENSORED_PER_INITIATOR):
            clones = format_count(n_censored, "clone")
            people = format_count(n_initiators, "person", "people")
            yield (
                f"Few people represent the arm {arm}: as its grace period ends, {clones} are "
                "artificially censored for not having started treatment, and their weight passes "
                f"to only {people} starting just then. The arm's later risks cannot be trusted. "
                'Use timing="observed", or a wider interval= with fewer periods of grace.',
                ExtremeWeightsWarning,
            )


# Crowded events, which suggest that the event prompted the treatment.


@dataclass(frozen=True)
class _EarlyEventCounts:
    """Each arm's events and periods at risk: in its first period, and in its next few.

    All have the shape (arms,).
    """

    first_events: Array
    first_periods: Array
    next_events: Array
    next_periods: Array

    @classmethod
    def of(cls, cloned: CloneCohort) -> "_EarlyEventCounts":
        trial = cloned.trial
        n_periods = cloned.cohort.follow_up.stop
        has_event = cloned.cohort.follow_up.cause > 0

        def by_arm(values: Array) -> Array:
            return np.bincount(trial.clones.arm, values, len(trial.strategies))

        return cls(
            first_events=by_arm(has_event & (n_periods == 1)),
            first_periods=by_arm(n_periods > 0),
            next_events=by_arm(has_event & (n_periods > 1) & (n_periods <= 1 + _N_NEXT_PERIODS)),
            next_periods=by_arm(np.clip(n_periods - 1, 0, _N_NEXT_PERIODS)),
        )

    def is_crowded(self, arm: int) -> bool:
        """Compare the arm's first period with its next few, allowing for a like fall elsewhere."""
        first_events = self.first_events[arm]
        next_events = self.next_events[arm]
        if first_events < _FEW_PEOPLE or not self.next_periods[arm]:
            return False
        ratio_elsewhere = self._hazard_ratio_in_other_arms(arm)
        if ratio_elsewhere is None:
            return False
        # These are the odds that one of the arm's early events falls in its first period.
        expected_odds = max(ratio_elsewhere, 1) * self.first_periods[arm] / self.next_periods[arm]
        # bdtrc(k - 1, n, p) is the binomial probability of k or more.
        p_value = special.bdtrc(
            int(first_events) - 1,
            int(first_events + next_events),
            expected_odds / (1 + expected_odds),
        )
        is_large = first_events > _CROWDED_HAZARD_RATIO * expected_odds * next_events
        return bool(is_large and p_value < _SIGNIFICANCE_LEVEL)

    def _hazard_ratio_in_other_arms(self, arm: int) -> float | None:
        """Return their hazard in the first period over that in the next few, if it exists."""

        def in_other_arms(by_arm: Array) -> float:
            return by_arm.sum() - by_arm[arm]

        first_periods = in_other_arms(self.first_periods)
        next_events = in_other_arms(self.next_events)
        next_periods = in_other_arms(self.next_periods)
        if not (first_periods and next_events and next_periods):
            return None
        return (in_other_arms(self.first_events) / first_periods) / (next_events / next_periods)


def _crowded_event_diagnostics(
    counts: _EarlyEventCounts, levels: TreatmentLevels, arms: list[Hashable]
) -> Iterator[Diagnostic]:
    for number, arm in enumerate(arms):
        if counts.is_crowded(number):
            first_hazard = counts.first_events[number] / counts.first_periods[number]
            next_hazard = counts.next_events[number] / counts.next_periods[number]
            yield (
                f"The events of the arm {format_value(arm)} crowd into its first period: "
                f"{first_hazard:.1%} of its clones have an event then, against {next_hazard:.1%} "
                "in each of the next few periods. This suggests reverse causation, in which the "
                f"event prompted {levels.name!r}. A row's treatment must be the one at its start, "
                "before any event. If the treatment does cause events at once, say so with "
                'ties="treatment".',
                DataWarning,
            )


# Baseline confounders that nothing adjusts for, under weight_baseline=False.


@dataclass(frozen=True)
class TrialStartSums:
    """What is known of the clones as their trials start.

    Attributes
    ----------
    starts : Range
        The numbers of the periods in which trials start.
    previous : SampleByLevel
        Some clones' previous treatment, with their covariates in the outcome's model.
    """

    starts: Range
    previous: SampleByLevel

    @classmethod
    def of(cls, cloned: CloneCohort, cohort: Cohort, columns: list[str]) -> "TrialStartSums":
        trial = cloned.trial
        starts = trial.clones.start
        covariates = [cohort.table.columns[name] for name in columns if name != "arm"]
        previous = SampleByLevel.of(trial.treatment.previous[starts], covariates)
        return cls(Range.of(trial.periods.number[starts]), previous)


def unadjusted_baseline_diagnostics(
    analysis: Analysis, sums: TrialStartSums, start_column: str | None
) -> Iterator[Diagnostic]:
    """Without a weight for the first period, the outcome model needs all that IPTW adjusts for."""
    adjusted = analysis.spec.column_types
    adjusts_for_time = "trial" in adjusted or start_column in adjusted
    unadjusted = []
    for model in analysis.weight_models:
        if not model.treatment:
            continue
        denominator = model.specs[0]
        # Time and the previous treatment are judged separately.
        ignored = (*adjusted, start_column, denominator.strata.by)
        unadjusted += [repr(name) for name in denominator.column_types if name not in ignored]
        has_time_model = denominator.time.label not in ("constant", "1")
        depends_on_time = has_time_model or start_column in denominator.column_types
        if depends_on_time and not adjusts_for_time and sums.starts.varies:
            unadjusted.append("calendar time, which is 'trial'")
    previous, *covariates = sums.previous.rows()
    if not is_function_of(previous, covariates):
        unadjusted.append("the treatment before the trial, which is 'C(previous)'")
    if unadjusted:
        names = format_list(unadjusted, _MAX_NAMES_LISTED, quote=False)
        yield (
            "With weight_baseline=False nothing adjusts the first period's treatment for "
            f"{names}. Add that to the outcome's formula.",
            DataWarning,
        )
