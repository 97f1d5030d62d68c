"""A trial's clones, and the `Trial` that holds them with all that their weights and checks need.

A clone is never expanded into periods. It is a few positions among its person's `Periods`: where it
starts, where it stops, and where its strategy restricts the treatment. `cloning` finds them.

See "Target trials" in docs/method.md.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .._arrays import Array, count_at_risk
from ..strategy import Strategy
from .histories.periods import Periods
from .histories.treatment import TreatmentHistory

# A longer grace period is no different, and could overflow when added to a 32-bit position.
_LONGEST_GRACE = 2**30


def grace_length(strategy: Strategy) -> int:
    """Return the number of periods of grace, m, as a number that can be added to positions."""
    return min(strategy.grace, _LONGEST_GRACE)


def mark_spans(low: Array, high: Array, size: int) -> Array:
    """Mark the positions below ``size`` that lie in any of the spans ``low <= position < high``."""
    not_empty = low < high
    return count_at_risk(low[not_empty], high[not_empty], None, size) > 0


@dataclass
class Clones:
    """Copies of person-trials, each assigned to one strategy.

    Apart from the first two, the integers are positions among the `Periods`. Subtracting `start`
    gives the period k of docs/method.md. What never happens has the position at which the
    person-trial ends.

    Attributes
    ----------
    person_trial, arm : (clones,) int
        The numbers of the clone's person-trial and of its strategy.
    start, stop : (clones,) int
        The clone is followed in the periods ``start <= position < stop``. `start` is its time zero.
    deviates : (clones,) bool
        Whether it is artificially censored, because its person deviates from the strategy in the
        period at `stop`. Otherwise it is followed to the end of its person-trial.
    grace_start : (clones,) int
        Where the grace period starts, g, or where the clone is excused if that comes first.
    initiation : (clones,) int
        Where its person first takes the strategy's value, from g on: b.
    restricted_from, restricted_until : (clones,) int
        The strategy restricts the treatment in the periods ``start <= position < grace_start``,
        and again in the periods ``restricted_from <= position < restricted_until``.
    """

    person_trial: Array
    arm: Array
    start: Array
    stop: Array
    deviates: Array
    grace_start: Array
    initiation: Array
    restricted_from: Array
    restricted_until: Array

    def __len__(self) -> int:
        return len(self.start)

    @classmethod
    def concatenate(cls, parts: list["Clones"]) -> "Clones":
        names = [field.name for field in fields(cls)]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**arrays)

    def take(self, rows: Array) -> "Clones":
        return Clones(**{name: values[rows] for name, values in vars(self).items()})

    @property
    def is_followed(self) -> Array:
        """Mark the clones that are followed for at least one period."""
        return self.stop > self.start

    @property
    def treatment_seen_until(self) -> Array:
        """Where each clone's treatment ceases to matter. That of a deviation does matter."""
        return self.stop + self.deviates

    def restricted_periods(self, n_periods: int) -> Array:
        """Mark the periods in which the strategy restricts the treatment of any of these clones."""
        seen_until = self.treatment_seen_until
        before_grace = mark_spans(self.start, np.minimum(self.grace_start, seen_until), n_periods)
        after_grace = mark_spans(
            self.restricted_from, np.minimum(self.restricted_until, seen_until), n_periods
        )
        return before_grace | after_grace


@dataclass(frozen=True)
class RequiredTreatment:
    """Periods in which a strategy requires a treatment that the person did not take.

    Positivity fails if the treatment model gives that treatment a probability of 0 there.

    Attributes
    ----------
    arm : object
        The name of the strategy.
    level : int
        The code of the required treatment.
    positions : (occasions,) int
        The periods, once for each clone that is concerned.
    share : float
        The probability that the strategy requires it then. It is below 1 only for a random start.
    """

    arm: Hashable
    level: int
    positions: Array
    share: float = 1.0


@dataclass
class Trial:
    """Some people's clones, with the periods and the treatments on which they are defined.

    Attributes
    ----------
    periods : Periods
    treatment : TreatmentHistory
    strategies : dict
        Each arm's strategy, by the arm's name and in the order of the arms' numbers.
    clones : Clones
        They are in order of their person-trials. Those that deviate at time zero are left out,
        except that each person-trial keeps at least one, so that curves average over it.
    restricted : (periods,) bool
        The periods in which a strategy restricts some clone's treatment. IPTW is fitted on these.
    start_probabilities : dict
        The probabilities pi_j of `grace_periods`, by the number of each arm with a random start.
    required_treatments : list of RequiredTreatment
    first_clone : (people,) int
        Each person's first clone, or 0 if they have none.
    sampling_weight : (clones,) float
    start_column : str or None
        The column of the argument ``start``.
    weight_baseline : bool
        Whether IPTW covers the period at time zero.
    any_outcome_in_final_period : bool
        Whether any clone, of these people or others, has an outcome in the study's last period.
    """

    periods: Periods
    treatment: TreatmentHistory
    strategies: Mapping[Hashable, Strategy]
    clones: Clones
    restricted: Array
    start_probabilities: dict[int, Array]
    required_treatments: list[RequiredTreatment]
    first_clone: Array
    sampling_weight: Array
    start_column: str | None
    weight_baseline: bool
    any_outcome_in_final_period: bool = True

    @cached_property
    def followed(self) -> Array:
        """Mark the periods in which some clone is followed."""
        return mark_spans(self.clones.start, self.clones.stop, len(self.periods))

    @cached_property
    def periods_at_risk(self) -> Array:
        """For each clone, count the periods in which it is followed and the outcome is known."""
        clones = self.clones
        n_followed = (clones.stop - clones.start).astype(np.int64)
        outcome_missing = self.periods.at_exit(self.periods.exits.outcome_missing)
        ends_without_outcome = outcome_missing[clones.stop - 1] & clones.is_followed
        return n_followed - ends_without_outcome
