"""What may be wrong with a trial's design, and with the weights that carry its arms."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .. import _across as across
from .._data.dependence import follows
from .._data.messages import Finding, counted, listing, plain, text
from .._trials.clones import Trial
from .._trials.treatment import MISSING
from ..exceptions import DataWarning, ExtremeWeightsWarning
from .analysis import Analysis
from .trial_arms import RiskSets, arm_codes, arm_names

# Fewer people than this are too few to stand in for others, or to show a pattern.
_FEW = 10
# Wald limits fail below this many effective events, if the weights cost most of the actual ones.
# The figure lies between the designs of docs/validation.md that cover well and those that do not.
_FEW_EVENTS = 22
_EFFECTIVE_SHARE = 1 / 3
# Events crowd if the first period's hazard is this many times that of the next few periods.
_CROWDED = 3
_NEXT_PERIODS = 5
_UNLIKELY = 1e-5
# Truncation is lopsided if it caps this many times the share asked for, or this much of the weight.
_LOPSIDED = 4
_HARMLESS_SHARE = 0.03
_CAPPED_WEIGHT = 0.1


def design_findings(
    analysis: Analysis, trial: Trial, *, has_iptw: bool, order_known: bool
) -> Iterator[Finding]:
    """``order_known`` says that events in a first treated period are known to follow it."""
    if not has_iptw:
        yield from _unweighted_deviations(trial)
    yield from _already_treated(analysis, trial)
    yield from _grace_findings(trial)
    if not trial.weight_baseline:
        yield from _unadjusted_baseline(analysis, trial)
    if not order_known:
        yield from _crowded_events(analysis, trial)


def _unweighted_deviations(trial: Trial) -> Iterator[Finding]:
    clones = trial.clones
    if n_stopped := across.count(clones.deviates & (clones.stop > clones.start)):
        yield (
            f"The strategies stop {counted(n_stopped, 'clone')} after the start, and "
            "no weights stand in for them. Unless deviating is unrelated to the event, the risks "
            f'are biased. Pass weights=IPTW("{trial.treatment.name} ~ ...").',
            DataWarning,
        )


def _already_treated(analysis: Analysis, trial: Trial) -> Iterator[Finding]:
    clones = trial.clones
    labels = trial.treatment.levels.labels
    previous = trial.treatment.previous[clones.start]
    known = (previous != MISSING) & (previous < len(labels))

    def by_previous(chosen: Any) -> Any:
        return across.total(np.bincount(previous[chosen & known], minlength=len(labels)))

    eligible = by_previous(analysis.cohort.is_lead())
    for number, arm in enumerate(trial.strategies):
        following = by_previous((clones.arm == number) & (clones.stop > clones.start))
        for level in ((eligible >= _FEW) & (following == 0)).nonzero()[0]:
            yield (
                f"{counted(eligible[level], 'person-trial')} start when {trial.treatment.name!r} "
                f"is already {text(labels[level])}, and none of them follows the arm {text(arm)}, "
                "so the arms are of different people. Add "
                f'"previous != {plain(labels[level])!r}" to eligible=; for one trial each, also '
                'pass trials="first".',
                DataWarning,
            )


def _grace_findings(trial: Trial) -> Iterator[Finding]:
    clones = trial.clones
    person = trial.periods.person[clones.start]
    longest = int(across.highest(clones.stop + clones.deviates - clones.start))
    for number, (arm, strategy) in enumerate(trial.strategies.items()):
        if strategy.grace >= longest:
            yield (
                f"The grace period of the arm {text(arm)}, {counted(strategy.grace, 'period')}, "
                f"outlasts the trial's {longest:,}, so that arm does not make everyone start. "
                f"grace counts periods, of length {text(trial.periods.width)}, and not units of "
                "time. Shorten it, or lengthen the horizon.",
                DataWarning,
            )
        elif strategy.grace and strategy.timing == "natural":
            deadline = clones.waiting + strategy.grace
            due = (clones.arm == number) & (clones.begins >= deadline)
            stopped = due & clones.deviates & (clones.stop == deadline)
            starting = due & (clones.stop > deadline) & (clones.begins == deadline)
            counts = int(stopped.sum()), len(np.unique(person[starting]))
            n_stopped, n_starters = across.total(counts)
            if n_starters < min(_FEW, n_stopped / 5):
                yield (
                    f"Few people carry the arm {text(arm)}: as its grace period ends, "
                    f"{counted(n_stopped, 'clone')} stop, and "
                    f"{counted(n_starters, 'person', 'people')} who start then stand in for them "
                    'all. Its later risks cannot be trusted. Use timing="observed", or a wider '
                    "interval= with fewer periods of grace.",
                    ExtremeWeightsWarning,
                )


def _unadjusted_baseline(analysis: Analysis, trial: Trial) -> Iterator[Finding]:
    """Without a weight for the first period, the outcome model needs all that IPTW adjusts for."""
    adjusted = analysis.spec.kinds
    columns = analysis.cohort.table.columns
    starts = trial.clones.start
    lacking = []
    for model in analysis.weight_models:
        spec = model.regressions[0].spec
        if not model.treatment:
            continue
        ignored = (*adjusted, trial.start_column, spec.strata.by)
        lacking += [repr(name) for name in spec.kinds if name not in ignored]
        has_time = trial.start_column in spec.kinds or spec.time.label not in ("constant", "1")
        has_trial = "trial" in adjusted or trial.start_column in adjusted
        if has_time and not has_trial and across.varies(trial.periods.number[starts]):
            lacking.append("calendar time, which is 'trial'")
    previous = trial.treatment.previous[starts]
    covariates = [columns[name] for name in adjusted if name != "arm"]
    if across.varies(previous) and not follows(previous, covariates):
        lacking.append("the treatment before the trial, which is 'C(previous)'")
    if lacking:
        yield (
            "With weight_baseline=False nothing adjusts the first period's treatment for "
            f"{listing(lacking, 12, quote=False)}. Add that to the outcome's formula.",
            DataWarning,
        )


def _crowded_events(analysis: Analysis, trial: Trial) -> Iterator[Finding]:
    """Compare each arm's first period with its next few, allowing for a like fall in the others."""
    codes, arms = arm_codes(analysis)
    if arms.nlevels > 1 or len(arms) < 2:
        return
    stop = analysis.sample.stop
    event = analysis.sample.cause > 0
    terms = (
        event & (stop == 1),
        stop > 0,
        event & (stop > 1) & (stop <= 1 + _NEXT_PERIODS),
        np.clip(stop - 1, 0, _NEXT_PERIODS),
    )
    counts = across.total(np.array([np.bincount(codes, term, len(arms)) for term in terms]))
    for name, arm in zip(arm_names(arms), counts.T, strict=True):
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
                f"{trial.treatment.name!r}: a row's treatment must be that at its start, before "
                "any event. If the treatment does cause events at once, say so with "
                'ties="treatment".',
                DataWarning,
            )


def weight_findings(analysis: Analysis) -> Iterator[Finding]:
    if not analysis.weights:
        return
    names = arm_names(arm_codes(analysis)[1])
    for code, sets in analysis.arm_sizes.items():
        yield from few_effective_events(analysis, names[code], sets, len(sets.at_risk))
    yield from _truncation_findings(analysis)


def few_effective_events(
    analysis: Analysis, arm: str, sets: RiskSets, n_intervals: int
) -> Iterator[Finding]:
    """Warn if the weights leave an arm few events in its first intervals."""
    n_events = sets.events[:n_intervals].sum()
    effective = sets.effective_events(n_intervals)
    if effective < min(_FEW_EVENTS, _EFFECTIVE_SHARE * n_events):
        thinnest = sets.effective_size[:n_intervals].argmin()
        times = analysis.spec.grid.ends(np.array([n_intervals - 1, thinnest]))
        yield (
            f"Few people carry the arm {arm}: its {counted(n_events, 'event')} by time "
            f"{text(times[0])} tell as much as {effective:.1f} of equal weight, and at time "
            f"{text(times[1])} its {counted(sets.at_risk[thinnest], 'clone')} have the weight of "
            f"{sets.effective_size[thinnest]:.0f}. The default intervals are too narrow. Pass "
            'limits="mover" to a table, or scale="mover" to conf_int; and check positivity.',
            ExtremeWeightsWarning,
        )


def _truncation_findings(analysis: Analysis) -> Iterator[Finding]:
    """The caps are quantiles of all arms together, so they can fall mostly on a small one."""
    codes, arms = arm_codes(analysis)
    names = arm_names(arms)
    fitted: list[Any] = analysis.weights
    for model, weights in zip(analysis.weight_models, fitted, strict=True):
        if model.truncate is None:
            continue
        totals = across.costly(partial(weights.truncation_totals, codes, len(arms)))
        cells, capped, weight, removed = totals
        capped_share = capped / np.maximum(cells, 1)
        removed_share = np.divide(removed, weight, out=np.zeros(len(arms)), where=weight > 0)
        shares = [
            f"{capped_share[arm]:.1%} in the arm {name} ({removed_share[arm]:.0%} of its weight)"
            for arm, name in enumerate(names)
        ]
        message = f"{model.name}'s weights that are capped: {', '.join(shares)}."
        asked = model.truncate[0] + 1 - model.truncate[1]
        lopsided = capped_share.max() > max(_LOPSIDED * asked, _HARMLESS_SHARE)
        if lopsided or removed_share.max() > _CAPPED_WEIGHT:
            yield (
                f"{message} That is far more than the {asked:.1%} that truncate suggests, and the "
                "clones that stand in for others no longer do so in full, which biases that arm. "
                "Truncate less, or not at all.",
                ExtremeWeightsWarning,
            )
        else:
            yield message, None
