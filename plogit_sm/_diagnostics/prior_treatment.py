"""Warns when a trial rests on a doubtful guess at the treatment before people's first rows.

Without ``prior_treatment``, that treatment is guessed to be the lowest level. The warning needs two
things to be true: `PriorGuessCounts` finds a reason to doubt the guess, and `PriorGuessUses` finds
that some part of the trial depends on it.

See "Checks of a trial" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._messages.checks import Diagnostic
from .._messages.formatting import format_count, format_list, python_scalar
from .._trials.clones import Trial
from .._trials.eligibility import Criteria, columns_in_criteria, select_person_trials
from .._trials.histories.history import History
from .._trials.histories.origin import PRIOR_TREATMENT
from .._trials.histories.treatment import GUESSED_CODE, MISSING_TREATMENT, TreatmentLevels
from ..exceptions import DataWarning

# First periods contradict the guess if they switch from it this many times as often as expected,
# and also exceed the expected count by this many standard errors.
_TIMES_EXPECTED = 2
_STANDARD_ERRORS = 5


@dataclass(frozen=True)
class PriorGuessCounts:
    """How often people switch from the guessed level in their first period, and in later ones.

    Many more switches in first periods suggest that those people are prevalent users.

    Attributes
    ----------
    n_guessed : int
        The number of people whose prior treatment is guessed.
    n_first, n_first_switches : int
        The number of their first periods with a known treatment, and of those with another level.
    n_later, n_later_switches : int
        The same for everyone's later periods that follow a period on the guessed level.
    n_stated_otherwise : int
        The number of people for whom the data's unused column "prior_treatment" has another level.
    """

    n_guessed: int
    n_first: int
    n_first_switches: int
    n_later: int
    n_later_switches: int
    n_stated_otherwise: int

    @classmethod
    def of(cls, history: History) -> "PriorGuessCounts":
        treatment = history.treatment
        after_guess = treatment.taken[_guessed_positions(history)]
        in_first = after_guess[after_guess != MISSING_TREATMENT]

        is_later = (treatment.previous == GUESSED_CODE) & (treatment.taken != MISSING_TREATMENT)
        is_later[history.periods.first_positions] = False
        in_later = treatment.taken[is_later]
        return cls(
            n_guessed=len(after_guess),
            n_first=len(in_first),
            n_first_switches=int(np.count_nonzero(in_first != GUESSED_CODE)),
            n_later=len(in_later),
            n_later_switches=int(np.count_nonzero(in_later != GUESSED_CODE)),
            n_stated_otherwise=_n_stated_otherwise(history),
        )

    def reason_for_doubt(self, levels: TreatmentLevels) -> str | None:
        """Say why the guess may be wrong, as a clause of the warning, or return None."""
        if not self.n_guessed or len(levels.labels) < 2:
            return None
        if self.n_stated_otherwise:
            people = format_count(self.n_stated_otherwise, "person", "people")
            return f"but the column {PRIOR_TREATMENT!r} has another level for {people}"
        if self._is_contradicted():
            first_rate = self.n_first_switches / self.n_first
            later_rate = self.n_later_switches / self.n_later
            return (
                f"but {first_rate:.0%} of first rows have another level, although later on only "
                f"{later_rate:.1%} switch from it in each period"
            )
        if levels.alphabetical:
            return "only because it comes first in the alphabet"
        return None

    def _is_contradicted(self) -> bool:
        if not self.n_later:
            return False
        expected = self.n_first * self.n_later_switches / self.n_later
        # This is the standard error of a Poisson count, kept away from 0.
        standard_error = np.sqrt(expected + 1)
        threshold = max(_TIMES_EXPECTED * expected, expected + _STANDARD_ERRORS * standard_error)
        return bool(self.n_first_switches > threshold)


@dataclass(frozen=True)
class PriorGuessUses:
    """Which parts of a trial depend on a guessed prior treatment.

    Attributes
    ----------
    eligibility : bool
        Whether another guess would make other periods eligible.
    terms : bool
        Whether a formula or a strategy reads the guess, and a trial starts just after one.
    iptw_first_periods, iptw_later_periods : bool
        Whether IPTW would be fitted on periods that follow a guess, and on any that do not.
    """

    eligibility: bool = False
    terms: bool = False
    iptw_first_periods: bool = False
    iptw_later_periods: bool = False

    @classmethod
    def in_eligibility(
        cls, history: History, criteria: Criteria, trials: Any, time_zeros: Array
    ) -> "PriorGuessUses":
        """``time_zeros`` is what `select_person_trials` gave for these arguments."""
        if not history.depends_on_prior(columns_in_criteria(history, criteria)):
            return cls()
        otherwise = select_person_trials(history.with_another_guess(), criteria, trials)
        return cls(eligibility=not np.array_equal(otherwise.time_zeros, time_zeros))

    @classmethod
    def in_trial(cls, history: History, trial: Trial) -> "PriorGuessUses":
        names = history.periods.source.model_columns
        for strategy in trial.strategies.values():
            for condition in (strategy.when, strategy.excused):
                if condition:
                    names += history.columns_read(condition)
        guessed = _guessed_positions(history)
        starts_after_guess = bool(np.isin(trial.clones.start, guessed).any())
        restricted_later = trial.restricted.copy()
        restricted_later[guessed] = False
        return cls(
            terms=starts_after_guess and history.depends_on_prior(names),
            iptw_first_periods=bool(trial.restricted[guessed].any()),
            iptw_later_periods=bool(restricted_later.any()),
        )

    def diagnostics(
        self, levels: TreatmentLevels, reason_for_doubt: str, has_iptw: bool
    ) -> Iterator[Diagnostic]:
        affected = []
        if self.eligibility:
            affected.append("who is eligible")
        if self.terms:
            affected.append("the terms that read the previous treatment")
        # A contradiction that affects only IPTW is left to the check of IPTW's calibration.
        iptw_pools_periods = has_iptw and self.iptw_first_periods and self.iptw_later_periods
        if iptw_pools_periods and levels.alphabetical:
            affected.append("IPTW")
        if affected:
            guess = python_scalar(levels.labels[GUESSED_CODE])
            yield (
                f"Before a person's first row, {levels.name!r} is taken to be {guess!r}, "
                f"{reason_for_doubt}. That guess affects {format_list(affected, quote=False)}. "
                'Say what it was with prior_treatment=: a level, a column, or "unknown".',
                DataWarning,
            )


def _guessed_positions(history: History) -> Array:
    """Return the first period of each person whose prior treatment is guessed."""
    return history.periods.first_positions[history.treatment.prior.guessed]


def _n_stated_otherwise(history: History) -> int:
    periods = history.periods
    if PRIOR_TREATMENT not in periods.source.names:
        return 0
    first_rows = periods.row[_guessed_positions(history)]
    stated = periods.source.get_column(PRIOR_TREATMENT).iloc[first_rows]
    other_levels = history.treatment.levels.labels[GUESSED_CODE + 1 :]
    return int(stated.isin(other_levels).sum())
