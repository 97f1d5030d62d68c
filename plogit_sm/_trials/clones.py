"""Follows each person-trial under each strategy, by positions among the periods."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, count_at_risk
from .._messages.checks import require_any
from .._messages.formatting import format_list
from .._sums import Tally
from ..strategy import Strategy
from .grace_periods import observed_starts, uniform_starts
from .histories.history import History
from .histories.periods import Periods
from .histories.treatment import MISSING, TreatmentHistory, TreatmentLevels


@dataclass
class Clones:
    """Person-trials under strategies. All arrays have the shape (clones,).

    Attributes
    ----------
    trial, arm : int
        The numbers of the person-trial and of the strategy.
    start, stop : int
        It follows the strategy in the periods at ``start <= j < stop``.
    deviates : bool
        Its person's treatment contradicts the strategy at ``stop``; otherwise follow-up ends.
    waiting : int
        Where any grace period opens, which is the start unless the strategy has ``when``.
    begins : int
        Where its person first takes the strategy's value, from then on.
    bound, free : int
        The strategy restricts the treatment from ``start`` to ``waiting``, and from ``bound`` to
        ``free``.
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

    def take(self, rows: Array) -> "Clones":
        return Clones(*(values[rows] for values in vars(self).values()))

    def binding(self, size: int) -> Array:
        """Mark the periods that bind a clone, the one in which it stops included."""
        seen = self.stop + self.deviates
        before_grace = covered(self.start, np.minimum(self.grace_start, seen), size)
        return before_grace | covered(
            self.restricted_from, np.minimum(self.restricted_until, seen), size
        )


@dataclass(frozen=True)
class PersonTrials:
    """Each has the periods at ``start <= j < end``, and a sampling ``weight``."""

    start: Array
    end: Array
    weight: Array


@dataclass
class Trial:
    """All that weights and checks need to know.

    Attributes
    ----------
    clones : Clones
        In order of their person-trials. Those that deviate at once are left out, unless their
        person-trial would then have none.
    binding : (periods,) bool
        The periods in which a strategy restricts some clone's treatment.
    start_probabilities : dict
        For each arm that has people start at random, by its number: the pi_j of `timing`.
    needs : list
        The treatments that strategies need and that people did not take.
    owner : (people,) int
        A clone of each person who has one.
    weight : (clones,) float
        Their sampling weights.
    seen_at_the_end : bool
        Whether any clone at all has an outcome in the study's last period.
    """

    periods: Periods
    treatment: TreatmentHistory
    strategies: Mapping[Hashable, Strategy]
    clones: Clones
    restricted: Array
    start_probabilities: dict[int, Array]
    required_treatments: list["RequiredTreatment"]
    first_clone: Array
    sampling_weight: Array
    start_column: str | None
    weight_baseline: bool
    any_outcome_in_final_period: bool = True

    @cached_property
    def followed(self) -> Array:
        """Mark the periods that some clone follows."""
        return covered(self.clones.start, self.clones.stop, len(self.periods))

    def has_outcome_at_the_end(self) -> bool:
        periods = self.periods
        observed = self.followed & ~periods.at_exit(periods.exits.outcome_missing)
        return bool((observed & ~periods.before_final_period(slice(None))).any())

    @cached_property
    def periods_at_risk(self) -> Array:
        """For each clone, count the periods that it follows and whose outcome is known."""
        clones = self.clones
        length = (clones.stop - clones.start).astype(np.int64)
        unobserved = self.periods.at_exit(self.periods.exits.outcome_missing)
        return length - (unobserved[clones.stop - 1] & (length > 0))


@dataclass(frozen=True)
class RequiredTreatment:
    """Periods in which the strategy of an ``arm`` needs a ``level`` that was not taken.

    At each of the ``positions``, that concerns this ``share`` of one clone.
    """

    arm: Hashable
    level: int
    positions: Array
    share: float = 1.0


def covered(low: Array, high: Array, size: int) -> Array:
    """Mark the positions within any of these spans."""
    real = low < high
    return count_at_risk(low[real], high[real], None, size) > 0


def make_trial(
    candidates: "list[ArmCloner]",
    probabilities: list[Array | None],
    *,
    start_column: str | None,
    weight_baseline: bool,
) -> Trial:
    """Clone each person-trial for each strategy, and follow the clones.

    An arm that has people start at random comes with the ``probabilities`` of that.
    """
    history = candidates[0].history
    person_trials = candidates[0].person_trials
    strategies = {arm.name: arm.strategy for arm in candidates}
    periods = history.periods
    binding = np.zeros(len(periods), dtype=bool)
    in_no_arm = np.ones(len(person_trials.start), dtype=bool)
    arms = []
    needs = []
    random_starts = {}
    for number, (arm, starting) in enumerate(zip(candidates, probabilities, strict=True)):
        clones = arm.follow(starting)
        binding |= clones.binding(len(periods))
        needs += arm.needs(clones, starting)
        if starting is not None:
            random_starts[number] = starting
        kept = clones.stop > clones.start
        in_no_arm &= ~kept
        if number == len(strategies) - 1:
            kept |= in_no_arm
        arms.append(vars(clones.take(kept)).values())
    clones = Clones(*map(np.concatenate, zip(*arms, strict=True)))
    clones = clones.take(np.argsort(clones.person_trial, kind="stable"))

    owner = np.zeros(len(periods.people), dtype=np.int32)
    with_clones, first_clones = np.unique(periods.person[clones.start], return_index=True)
    owner[with_clones] = first_clones
    return Trial(
        periods=periods,
        treatment=history.treatment,
        strategies=strategies,
        clones=clones,
        restricted=binding,
        start_probabilities=random_starts,
        required_treatments=needs,
        first_clone=owner,
        sampling_weight=person_trials.weight[clones.person_trial],
        start_column=start_column,
        weight_baseline=weight_baseline,
    )


@dataclass
class ArmCloner:
    """Every person-trial under one strategy. A position at a trial's end stands for never."""

    history: History
    person_trials: PersonTrials
    strategy: Strategy
    name: Hashable
    number: int

    @property
    def _value(self) -> int:
        return self.history.treatment.code_of(self.strategy.value, self.name, "value")

    @property
    def _otherwise(self) -> int:
        return self.history.treatment.code_of(self.strategy.otherwise, self.name, "otherwise=")

    @cached_property
    def _conditions(self) -> tuple[Array, Array]:
        """Where each person-trial's ``when`` first holds, and where it is first excused."""
        strategy = self.strategy
        waiting = self.person_trials.start
        if strategy.when is not None:
            waiting = self._first_to_hold("when", strategy.when)
        excused = self.person_trials.end
        if strategy.excused is not None:
            excused = self._first_to_hold("excused", strategy.excused)
        return waiting, excused

    def _with_whole_grace(self) -> Clones:
        strategy = self.strategy
        clones = self._clones(*self._conditions, grace_length(strategy))
        self._require_treatment(clones)
        followed = clones.stop > clones.start
        if strategy.when is None and strategy.excused is None:
            followed = clones.initiation < clones.stop
        require_any(
            followed.any(), _nobody_follows(self.name, strategy, self.history.treatment.name)
        )
        return clones

    def waits(self) -> Tally:
        """Tally how long people wait within the grace period, for `observed_starts`."""
        waited, started = _waits(self._with_whole_grace(), grace_length(self.strategy))
        return Tally.of(waited, self.person_trials.weight, self.person_trials.weight * started)

    def follow(self, probabilities: Array | None) -> Clones:
        """Return a clone of each person-trial, given the probabilities of any random start."""
        if probabilities is None:
            return self._with_whole_grace()
        waiting, excused = self._conditions
        if self.strategy.timing == "uniform":
            clones = self._with_whole_grace()
        else:
            # Whoever outwaits the last observed start can no longer follow the strategy.
            clones = self._clones(waiting, excused, len(probabilities) - 1)
        # A random start restricts the treatment throughout the grace period.
        return replace(clones, restricted_from=np.minimum(waiting, clones.restricted_until))

    def needs(self, clones: Clones, probabilities: Array | None) -> list[RequiredTreatment]:
        """List where the strategy calls for another treatment than the one taken."""
        too_early = clones.stop < clones.grace_start
        needs = [
            RequiredTreatment(self.name, self._value, clones.stop[clones.deviates & ~too_early])
        ]
        if self.strategy.when is not None:
            needs.append(
                RequiredTreatment(
                    self.name, self._otherwise, clones.stop[clones.deviates & too_early]
                )
            )
        if probabilities is not None:
            waited, started = _waits(clones, len(probabilities) - 1)
            longest = int(waited.max())
            # Those who have not started by the last period deviate, and are listed already.
            for period, share in enumerate(probabilities[:-1][:longest]):
                positions = clones.grace_start[waited - started > period] + period
                needs.append(RequiredTreatment(self.name, self._value, positions, float(share)))
        return needs

    def _first(self, marked: Array, since: Array) -> Array:
        """Return the first marked position from ``since`` on, within each person-trial."""
        positions = np.arange(len(marked) + 1, dtype=np.int32)
        positions[:-1][~marked] = len(marked)
        following = np.minimum.accumulate(positions[::-1])[::-1]
        return np.minimum(following[since], self.person_trials.end)

    def _first_to_hold(self, role: str, condition: str) -> Array:
        start = self.person_trials.start
        in_a_trial = covered(start, self.person_trials.end, len(self.history.periods))
        return self._first(self.history.holds(role, condition, in_a_trial), start)

    def _clones(self, waiting: Array, excused: Array, grace: int) -> Clones:
        start = self.person_trials.start
        end = self.person_trials.end
        taken = self.history.treatment.taken
        on_value = taken == self._value
        begins = self._first(on_value, waiting)
        deadline = np.minimum(waiting + grace, end)

        leaves_value = self._first(~on_value, begins) if self.strategy.sustain else end
        stop = np.where(begins > deadline, deadline, leaves_value)
        if self.strategy.when is not None:
            leaves_otherwise = self._first(taken != self._otherwise, start)
            stop = np.where(leaves_otherwise < waiting, leaves_otherwise, stop)
        stop = np.where(stop < excused, stop, end)

        free = excused
        if not self.strategy.sustain:
            free = np.minimum(excused, np.minimum(begins, deadline) + 1)
        return Clones(
            person_trial=np.arange(len(start), dtype=np.int32),
            arm=np.full(len(start), self.number, dtype=np.int16),
            start=start,
            stop=stop,
            deviates=stop < end,
            grace_start=np.minimum(waiting, excused),
            initiation=begins,
            restricted_from=np.minimum(np.minimum(begins + 1, deadline), free),
            restricted_until=free,
        )

    def _require_treatment(self, clones: Clones) -> None:
        """The treatment may be blank only where it cannot decide whether a clone goes on."""
        periods = self.history.periods
        treatment = self.history.treatment
        blank = treatment.taken == MISSING
        if blank.any():
            decided = np.minimum(clones.restricted_until, clones.stop + clones.deviates)
            blank &= covered(clones.start, decided, len(periods))
            periods.require_known(
                treatment.name,
                blank.nonzero()[0],
                f"periods in which the strategy {self.name!r} depends on it",
                "Fill it in; or end each history before its first blank, and mark its new last row "
                "as lost. That row must then hold the covariates on which the loss depends.",
            )


def grace_length(strategy: Strategy) -> int:
    """Return the periods of grace, as a number that positions can be added to."""
    return min(strategy.grace, 2**30)


def starts_as_observed(strategy: Strategy) -> bool:
    return strategy.timing == "observed" and bool(strategy.grace)


def start_probabilities(
    name: Hashable, strategy: Strategy, levels: TreatmentLevels, waits: Tally | None
) -> Array | None:
    """Return the probabilities of any random start. Observed ones need everyone's `ArmCloner.waits`."""
    if strategy.timing == "natural" or not strategy.grace:
        return None
    if len(levels.labels) != 2:
        raise ValueError(
            f'timing="{strategy.timing}" needs two levels, but {levels.name!r} has '
            f"{format_list(levels.labels)}."
        )
    probabilities = (
        uniform_starts(grace_length(strategy)) if waits is None else observed_starts(waits)
    )
    if not len(probabilities):
        raise ValueError(_nobody_follows(name, strategy, levels.name))
    return probabilities


def _nobody_follows(name: Hashable, strategy: Strategy, treatment: str) -> str:
    return (
        f"Nobody follows the strategy {name!r} ({strategy}): in every eligible person-trial "
        f"{treatment!r} contradicts it. Check its value, its grace and eligible=."
    )


def _waits(clones: Clones, grace: int) -> tuple[Array, Array]:
    """Count each clone's periods of grace up to its start, and say whether it starts in them."""
    seen_until = np.minimum(clones.stop + clones.deviates, clones.restricted_until)
    seen_until = np.minimum(seen_until, clones.grace_start + grace + 1)
    waited = np.minimum(clones.initiation + 1, seen_until) - clones.grace_start
    return np.maximum(waited, 0), clones.initiation < seen_until
