"""Clones each person-trial for each strategy, and artificially censors the clones that deviate.

An `ArmCloner` applies one strategy to all the person-trials at once; the rules are in its method
`_apply_rules`. `make_trial` puts the arms together.

See "Target trials" in docs/method.md.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._messages.checks import require_any
from .._messages.formatting import decode_bytes, format_list
from .._sums import Tally
from ..strategy import Strategy
from .clones import Clones, RequiredTreatment, Trial, grace_length, mark_spans
from .eligibility import PersonTrials
from .grace_periods import (
    WaitingTimes,
    has_observed_timing,
    has_random_start,
    observed_start_probabilities,
    uniform_start_probabilities,
)
from .histories.history import History
from .histories.treatment import MISSING_TREATMENT, TreatmentLevels


@dataclass
class ArmCloner:
    """Makes the clones of one arm: a copy of every person-trial, under the arm's strategy.

    Attributes
    ----------
    history : History
    person_trials : PersonTrials
    strategy : Strategy
    name : object
        The arm's name.
    number : int
        Its position among the arms.
    """

    history: History
    person_trials: PersonTrials
    strategy: Strategy
    name: Hashable
    number: int

    def clone(self, start_probabilities: Array | None) -> Clones:
        """Return a clone of each person-trial, given the pi_j if the strategy has a random start.

        See "Grace periods" in docs/method.md.
        """
        if start_probabilities is None:
            return self._checked_clones()
        if has_observed_timing(self.strategy):
            # The grace period ends with the last period in which anyone starts. The checks were
            # made by `tally_waiting_times`.
            clones = self._apply_rules(grace=len(start_probabilities) - 1)
        else:
            clones = self._checked_clones()
        # A random start restricts the treatment throughout the grace period.
        restricted_from = np.minimum(self._grace_start, clones.restricted_until)
        return replace(clones, restricted_from=restricted_from)

    def tally_waiting_times(self) -> Tally:
        """Tally how long people wait for treatment, for `observed_start_probabilities`."""
        waiting_times = WaitingTimes.of(self._checked_clones(), grace_length(self.strategy))
        return waiting_times.tally(self.person_trials.sampling_weight)

    def _apply_rules(self, grace: int) -> Clones:
        """Find each clone's first deviation, and the periods in which its treatment is restricted.

        Each array has a position among the periods for each person-trial. The position ``end``
        stands for never. In the symbols of docs/method.md:

            grace         m   the length of the grace period
            grace_start   g   the first period in which ``when`` holds
            deadline          g + m
            initiation    b   the first period from g on in which the treatment is ``value``
            excused       e   the first period in which ``excused`` holds
            deviation     d   the first period that contradicts the strategy

        See "Target trials" in docs/method.md.
        """
        strategy = self.strategy
        taken = self.history.treatment.taken
        start = self.person_trials.start
        end = self.person_trials.end
        grace_start = self._grace_start
        excused = self._excused
        takes_value = taken == self._value_code
        initiation = self._first(takes_value, since=grace_start)
        deadline = np.minimum(grace_start + grace, end)

        # The rules are applied from the last to the first, so that an earlier one overrides.
        # Rule 4: otherwise there is no deviation.
        deviation = end
        if strategy.sustain:
            # Rule 3: the person discontinues.
            deviation = self._first(~takes_value, since=initiation)
        # Rule 2: the person does not start in time.
        deviation = np.where(initiation > deadline, deadline, deviation)
        if strategy.when is not None:
            # Rule 1: the person does not wait for the condition.
            leaves_otherwise = self._first(taken != self._otherwise_code, since=start)
            deviation = np.where(leaves_otherwise < grace_start, leaves_otherwise, deviation)
        is_censored = deviation < excused

        restricted_until = excused
        if not strategy.sustain:
            restricted_until = np.minimum(excused, np.minimum(initiation, deadline) + 1)
        restricted_from = np.minimum(initiation + 1, deadline)
        return Clones(
            person_trial=np.arange(len(start), dtype=np.int32),
            arm=np.full(len(start), self.number, dtype=np.int16),
            start=start,
            stop=np.where(is_censored, deviation, end),
            deviates=is_censored,
            grace_start=np.minimum(grace_start, excused),
            initiation=initiation,
            restricted_from=np.minimum(restricted_from, restricted_until),
            restricted_until=restricted_until,
        )

    @cached_property
    def _grace_start(self) -> Array:
        if self.strategy.when is None:
            return self.person_trials.start
        return self._first_to_hold("when", self.strategy.when)

    @cached_property
    def _excused(self) -> Array:
        if self.strategy.excused is None:
            return self.person_trials.end
        return self._first_to_hold("excused", self.strategy.excused)

    def _first_to_hold(self, role: str, condition: str) -> Array:
        """Return the first period of each person-trial in which a condition holds."""
        start = self.person_trials.start
        in_some_trial = mark_spans(start, self.person_trials.end, len(self.history.periods))
        holds = self.history.evaluate_condition(role, condition, needed=in_some_trial)
        return self._first(holds, since=start)

    def _first(self, marked: Array, since: Array) -> Array:
        """Return each person-trial's first marked position from ``since`` on, or else its end.

        Parameters
        ----------
        marked : (periods,) bool
        since : (person-trials,) int
        """
        n_periods = len(marked)
        # The extra entry serves a search that starts at the very end.
        positions = np.arange(n_periods + 1, dtype=np.int32)
        positions[:-1][~marked] = n_periods
        next_marked = np.minimum.accumulate(positions[::-1])[::-1]
        return np.minimum(next_marked[since], self.person_trials.end)

    @property
    def _value_code(self) -> int:
        return self._code_of(self.strategy.value, argument="value")

    @property
    def _otherwise_code(self) -> int:
        return self._code_of(self.strategy.otherwise, argument="otherwise=")

    def _code_of(self, level: Hashable, argument: str) -> int:
        levels = self.history.treatment.levels
        if decode_bytes(level) not in levels.labels:
            raise ValueError(
                f"Nobody follows the strategy {self.name!r}: it needs {levels.name!r} to be "
                f"{level!r}, but that is only ever {levels.listed()}. "
                f"Set the Strategy's {argument}."
            )
        return levels.labels.index(decode_bytes(level))

    def _checked_clones(self) -> Clones:
        """Apply the rules with the whole grace period, and check that the data can support them."""
        strategy = self.strategy
        clones = self._apply_rules(grace_length(strategy))
        self._refuse_missing_treatment(clones)
        if strategy.when is None and strategy.excused is None:
            # It is not enough to wait through the grace period: someone must start.
            adheres = clones.initiation < clones.stop
        else:
            adheres = clones.is_followed
        message = _nobody_follows(self.name, strategy, self.history.treatment.name)
        require_any(adheres.any(), message)
        return clones

    def _refuse_missing_treatment(self, clones: Clones) -> None:
        """The treatment may be missing only where it cannot decide whether a clone is censored."""
        periods = self.history.periods
        treatment = self.history.treatment
        missing = treatment.taken == MISSING_TREATMENT
        if not missing.any():
            return
        matters_until = np.minimum(clones.restricted_until, clones.treatment_seen_until)
        missing &= mark_spans(clones.start, matters_until, len(periods))
        periods.require_known(
            treatment.name,
            missing.nonzero()[0],
            f"periods in which the strategy {self.name!r} depends on it",
            "Fill it in. Or end each person's history before the first missing treatment, and mark "
            "the new last row as lost to follow-up. That row must then hold the covariates on "
            "which the loss depends.",
        )

    def required_treatments(
        self, clones: Clones, start_probabilities: Array | None
    ) -> list[RequiredTreatment]:
        """List the periods in which the strategy requires another treatment than the one taken."""
        value = self._value_code
        before_grace = clones.stop < clones.grace_start
        deviations = clones.stop[clones.deviates & ~before_grace]
        required = [RequiredTreatment(self.name, value, deviations)]
        if self.strategy.when is not None:
            deviations = clones.stop[clones.deviates & before_grace]
            required.append(RequiredTreatment(self.name, self._otherwise_code, deviations))
        if start_probabilities is None:
            return required

        # A random start also requires treatment, with probability pi_j, of those who stay untreated
        # in period j. Whoever does so in the last period deviates, and is listed already.
        grace = len(start_probabilities) - 1
        waiting_times = WaitingTimes.of(clones, grace)
        n_untreated = waiting_times.n_periods - waiting_times.initiates
        for j in range(min(grace, int(waiting_times.n_periods.max()))):
            positions = clones.grace_start[n_untreated > j] + j
            share = float(start_probabilities[j])
            required.append(RequiredTreatment(self.name, value, positions, share))
        return required


def tally_waiting_times(arms: list[ArmCloner]) -> list[Tally | None]:
    """Return the waiting times of each arm with observed timing, and None for the others."""
    return [
        arm.tally_waiting_times() if has_observed_timing(arm.strategy) else None for arm in arms
    ]


def start_probabilities(
    name: Hashable, strategy: Strategy, levels: TreatmentLevels, waits: Tally | None
) -> Array | None:
    """Return the pi_j of a strategy with a random start, and None for any other.

    For observed timing, ``waits`` has everyone's waiting times. Otherwise it is None.
    """
    if not has_random_start(strategy):
        return None
    if len(levels.labels) != 2:
        raise ValueError(
            f'timing="{strategy.timing}" needs two levels, but {levels.name!r} has '
            f"{format_list(levels.labels)}."
        )
    if waits is None:
        return uniform_start_probabilities(grace_length(strategy))
    probabilities = observed_start_probabilities(waits)
    if not len(probabilities):
        raise ValueError(_nobody_follows(name, strategy, levels.name))
    return probabilities


def _nobody_follows(name: Hashable, strategy: Strategy, treatment: str) -> str:
    return (
        f"Nobody follows the strategy {name!r} ({strategy}): in every eligible person-trial "
        f"{treatment!r} deviates from it. Check the Strategy's value and grace, and eligible=."
    )


def make_trial(
    arms: list[ArmCloner],
    probabilities_by_arm: list[Array | None],
    *,
    start_column: str | None,
    weight_baseline: bool,
) -> Trial:
    """Clone the person-trials for every arm, given each arm's `start_probabilities`."""
    history = arms[0].history
    person_trials = arms[0].person_trials
    periods = history.periods

    restricted = np.zeros(len(periods), dtype=bool)
    has_no_clone = np.ones(len(person_trials.start), dtype=bool)
    clones_by_arm = []
    required_treatments = []
    random_starts = {}
    for arm, probabilities in zip(arms, probabilities_by_arm, strict=True):
        clones = arm.clone(probabilities)
        # A clone that deviates at time zero is dropped, but its period still informs IPTW.
        restricted |= clones.restricted_periods(len(periods))
        required_treatments += arm.required_treatments(clones, probabilities)
        if probabilities is not None:
            random_starts[arm.number] = probabilities
        kept = clones.is_followed
        has_no_clone &= ~kept
        if arm is arms[-1]:
            # Curves average over all eligible person-trials, so each one needs a row.
            kept |= has_no_clone
        clones_by_arm.append(clones.take(kept))
    clones = Clones.concatenate(clones_by_arm)
    clones = clones.take(np.argsort(clones.person_trial, kind="stable"))

    first_clone = np.zeros(len(periods.people), dtype=np.int32)
    people_with_clones, first_rows = np.unique(periods.person[clones.start], return_index=True)
    first_clone[people_with_clones] = first_rows
    return Trial(
        periods=periods,
        treatment=history.treatment,
        strategies={arm.name: arm.strategy for arm in arms},
        clones=clones,
        restricted=restricted,
        start_probabilities=random_starts,
        required_treatments=required_treatments,
        first_clone=first_clone,
        sampling_weight=person_trials.sampling_weight[clones.person_trial],
        start_column=start_column,
        weight_baseline=weight_baseline,
    )
