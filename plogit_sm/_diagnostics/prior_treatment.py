"""Finds the periods that start a trial, and says when that rests on a guess or an accident."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._messages.checks import Diagnostic
from .._messages.formatting import format_list, python_scalar
from .._trials.clones import Trial
from .._trials.eligibility import trial_starts
from .._trials.histories.history import History
from .._trials.histories.treatment import MISSING, TreatmentHistory, TreatmentLevels
from ..exceptions import DataWarning

# First rows contradict a guess if they leave it this many times as often as later rows do, and
# by this many standard errors more.
_TIMES_AS_OFTEN = 2
_MISFIT_ERRORS = 5


@dataclass(frozen=True)
class PriorGuessCounts:
    """How often first rows leave a prior treatment that was guessed, and later rows that level."""

    n_guessed: int
    left_first: int
    n_first: int
    left_later: int
    n_later: int

    @classmethod
    def of(cls, treatment: TreatmentHistory, bounds: Array) -> "PriorGuessCounts":
        guessed = bounds[:-1][treatment.prior.guessed]
        known = treatment.taken != MISSING
        later = known & (treatment.previous == 0)
        later[bounds[:-1]] = False
        first = treatment.taken[guessed[known[guessed]]]
        return cls(
            n_guessed=len(guessed),
            left_first=int(np.count_nonzero(first)),
            n_first=len(first),
            left_later=int(np.count_nonzero(treatment.taken[later])),
            n_later=int(np.count_nonzero(later)),
        )

    def doubt(self, levels: TreatmentLevels) -> str | None:
        """Say why the default prior treatment may be wrong, if there is reason to."""
        if not self.n_guessed or len(levels.labels) < 2:
            return None
        expected = self.n_first * self.left_later / max(self.n_later, 1)
        margin = _MISFIT_ERRORS * np.sqrt(expected + 1)
        if self.n_later and self.left_first > max(_TIMES_AS_OFTEN * expected, expected + margin):
            return (
                f"but {self.left_first / self.n_first:.0%} of first rows have another level, where "
                f"later {self.left_later / self.n_later:.1%} a period switch from it"
            )
        return "which only comes first in the alphabet" if levels.alphabetical else None


def changes_eligibility(history: History, eligible: str | None, trials: Any, starts: Array) -> bool:
    """Whether another guess at the prior treatment would start other trials."""
    if eligible is None or not history.reads_prior(history.reads(eligible)):
        return False
    return not np.array_equal(trial_starts(history.with_another_guess(), eligible, trials), starts)


@dataclass(frozen=True)
class PriorGuessUses:
    """What a guessed prior treatment bears on. IPTW may model first rows, and later ones."""

    eligibility: bool = False
    terms: bool = False
    first_rows: bool = False
    later_rows: bool = False

    @classmethod
    def in_trial(cls, history: History, trial: Trial) -> "PriorGuessUses":
        periods = history.periods
        guessed = periods.bounds[:-1][history.treatment.prior.guessed]
        names = [*periods.source.required_columns, *periods.source.optional_columns]
        for strategy in trial.strategies.values():
            for condition in filter(None, (strategy.when, strategy.excused)):
                names += history.reads(condition)
        later = trial.restricted.copy()
        later[guessed] = False
        return cls(
            terms=bool(history.reads_prior(names) and np.isin(trial.clones.start, guessed).any()),
            first_rows=bool(trial.restricted[guessed].any()),
            later_rows=bool(later.any()),
        )

    def findings(self, levels: TreatmentLevels, why: str, has_iptw: bool) -> Iterator[Diagnostic]:
        # A contradiction that only IPTW suffers from is left to the check of its calibration.
        pooled = levels.alphabetical and has_iptw and self.first_rows and self.later_rows
        possible = {
            "who is eligible": self.eligibility,
            "the terms that read the treatment before": self.terms,
            "IPTW": pooled,
        }
        if uses := [use for use, found in possible.items() if found]:
            yield (
                f"Before a person's first row, {levels.name!r} is taken to be "
                f"{python_scalar(levels.labels[0])!r}, {why}. That bears on {format_list(uses, quote=False)}. "
                'Say what it was with prior_treatment=: a level, a column, or "unknown".',
                DataWarning,
            )
