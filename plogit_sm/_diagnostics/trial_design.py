"""What may be wrong with a trial's design, and with the weights that carry its arms."""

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
from .._trials.histories.treatment import MISSING, TreatmentLevels
from ..exceptions import DataWarning, ExtremeWeightsWarning
from ..strategy import Strategy

# Fewer people than this are too few to stand in for others, or to show a pattern.
_FEW = 10
# Events crowd if the first period's hazard is this many times that of the next few periods.
_CROWDED = 3
_NEXT_PERIODS = 5
_UNLIKELY = 1e-5


def check_trial_design(cloned: CloneCohort, has_iptw: bool, order_known: bool) -> None:
    """``order_known`` says that events in a first treated period are known to follow it."""
    trial = cloned.trial
    clones = trial.clones
    levels = trial.treatment.levels
    arms = list(trial.strategies)
    if not has_iptw:
        note_count(
            np.count_nonzero(clones.deviates & (clones.stop > clones.start)),
            "clone",
            "The strategies stop {} after the start, and no weights stand in for them. Unless "
            "deviating is unrelated to the event, the risks are biased. Pass "
            f'weights=IPTW("{levels.name} ~ ...").',
            DataWarning,
        )
    check_totals(_already_treated, _by_previous_treatment(cloned), levels, arms)
    check_totals(
        _grace_findings, _ends_of_grace(trial), dict(trial.strategies), trial.periods.width
    )
    if not order_known and len(arms) > 1:
        check_totals(_crowded_events, _early_events(cloned), levels, arms)


def _by_previous_treatment(cloned: CloneCohort) -> Array:
    """Count the person-trials, and then each arm's followers: (1 + arms, previous levels)."""
    trial = cloned.trial
    clones = trial.clones
    n_levels = len(trial.treatment.levels.labels)
    previous = trial.treatment.previous[clones.start]
    known = (previous != MISSING) & (previous < n_levels)
    followed = clones.stop > clones.start
    groups = [cloned.cohort.is_lead()]
    groups += [followed & (clones.arm == number) for number in range(len(trial.strategies))]
    return np.array([np.bincount(previous[rows & known], minlength=n_levels) for rows in groups])


def _already_treated(
    counts: Array, levels: TreatmentLevels, arms: list[Hashable]
) -> Iterator[Diagnostic]:
    eligible = counts[0]
    for arm, following in zip(arms, counts[1:], strict=True):
        for code in ((eligible >= _FEW) & (following == 0)).nonzero()[0]:
            level = levels.labels[code]
            yield (
                f"{format_count(eligible[code], 'person-trial')} start when {levels.name!r} is already "
                f"{format_value(level)}, and none of them follows the arm {format_value(arm)}, so the arms are of "
                f'different people. Add "previous != {python_scalar(level)!r}" to eligible=; for one trial '
                'each, also pass trials="first".',
                DataWarning,
            )


def _ends_of_grace(trial: Trial) -> tuple[Range, Array]:
    """Return how long clones are seen; and by arm, those censored as grace ends and who start."""
    clones = trial.clones
    counts = np.zeros((len(trial.strategies), 2), dtype=np.int64)
    for number, strategy in enumerate(trial.strategies.values()):
        if strategy.grace and strategy.timing == "natural":
            deadline = clones.grace_start + grace_length(strategy)
            due = (clones.arm == number) & (clones.initiation >= deadline)
            stopped = due & clones.deviates & (clones.stop == deadline)
            starting = due & (clones.stop > deadline) & (clones.initiation == deadline)
            starters = np.unique(trial.periods.person[clones.start[starting]])
            counts[number] = stopped.sum(), len(starters)
    return Range.of(clones.stop + clones.deviates - clones.start), counts


def _grace_findings(
    totals: tuple[Range, Array], strategies: dict[Hashable, Strategy], width: float
) -> Iterator[Diagnostic]:
    lengths, counts = totals
    for (arm, strategy), (n_stopped, n_starters) in zip(strategies.items(), counts, strict=True):
        if strategy.grace >= lengths.highest:
            yield (
                f"The grace period of the arm {format_value(arm)}, {format_count(strategy.grace, 'period')}, "
                f"outlasts the trial's {lengths.highest:,}, so that arm does not make everyone "
                f"start. grace counts periods, of length {format_value(width)}, and not units of time. "
                "Shorten it, or lengthen the horizon.",
                DataWarning,
            )
        elif n_starters < min(_FEW, n_stopped / 5):
            yield (
                f"Few people carry the arm {format_value(arm)}: as its grace period ends, "
                f"{format_count(n_stopped, 'clone')} stop, and "
                f"{format_count(n_starters, 'person', 'people')} who start then stand in for them "
                'all. Its later risks cannot be trusted. Use timing="observed", or a wider '
                "interval= with fewer periods of grace.",
                ExtremeWeightsWarning,
            )


@dataclass(frozen=True)
class TrialStartSums:
    """The periods that start trials; and the treatment before them, with the outcome's columns."""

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
    adjusted = analysis.spec.kinds
    lacking = []
    for model in analysis.weight_models:
        spec = model.specs[0]
        if not model.treatment:
            continue
        ignored = (*adjusted, start_column, spec.strata.by)
        lacking += [repr(name) for name in spec.kinds if name not in ignored]
        has_time = start_column in spec.kinds or spec.time.label not in ("constant", "1")
        has_trial = "trial" in adjusted or start_column in adjusted
        if has_time and not has_trial and sums.starts.varies:
            lacking.append("calendar time, which is 'trial'")
    previous, *covariates = sums.previous.rows()
    if not is_function_of(previous, covariates):
        lacking.append("the treatment before the trial, which is 'C(previous)'")
    if lacking:
        yield (
            "With weight_baseline=False nothing adjusts the first period's treatment for "
            f"{format_list(lacking, 12, quote=False)}. Add that to the outcome's formula.",
            DataWarning,
        )


def _early_events(cloned: CloneCohort) -> Array:
    """Count each arm's events and periods: in its first period, and in its next few. (4, arms)."""
    follow_up = cloned.cohort.follow_up
    stop = follow_up.stop
    event = follow_up.cause > 0
    terms = (
        event & (stop == 1),
        stop > 0,
        event & (stop > 1) & (stop <= 1 + _NEXT_PERIODS),
        np.clip(stop - 1, 0, _NEXT_PERIODS),
    )
    trial = cloned.trial
    return np.array([np.bincount(trial.clones.arm, term, len(trial.strategies)) for term in terms])


def _crowded_events(
    counts: Array, levels: TreatmentLevels, arms: list[Hashable]
) -> Iterator[Diagnostic]:
    """Compare each arm's first period with its next few, allowing for a like fall in the others."""
    for name, arm in zip(map(format_value, arms), counts.T, strict=True):
        first_events, first_periods, next_events, next_periods = arm
        others = counts.sum(axis=1) - arm
        if first_events < _FEW or not next_periods or not others[1:].all():
            continue
        fall_elsewhere = max(others[0] / others[1] / (others[2] / others[3]), 1)
        expected_odds = fall_elsewhere * first_periods / next_periods
        share = expected_odds / (1 + expected_odds)
        chance = special.bdtrc(int(first_events) - 1, int(first_events + next_events), share)
        if first_events > _CROWDED * expected_odds * next_events and chance < _UNLIKELY:
            yield (
                f"The events of the arm {name} crowd into its first period: "
                f"{first_events / first_periods:.1%} have one then, against "
                f"{next_events / next_periods:.1%} in each of the next. An event may have prompted "
                f"{levels.name!r}: a row's treatment must be that at its start, before "
                "any event. If the treatment does cause events at once, say so with "
                'ties="treatment".',
                DataWarning,
            )
