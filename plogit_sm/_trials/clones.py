"""Follows each person-trial under each strategy, by positions among the periods."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from .. import _across as across
from .._data.columns import encode
from .._data.followup import MAX_CAUSES
from .._data.foreign import as_text
from .._data.labels import check_labels
from .._data.messages import listing
from .._engine.arrays import Array, count_at_risk
from ..strategy import Strategy
from .periods import Periods


@dataclass
class Treatment:
    """The code of the level ``taken`` in each period, and in the one before."""

    name: str
    levels: list[Hashable]
    taken: Array
    previous: Array

    @classmethod
    def read(cls, periods: Periods, name: str) -> "Treatment":
        everywhere = np.arange(len(periods))
        table = periods.table(
            periods.rows_at(everywhere, [name]), everywhere, [name], "their treatment"
        )
        check_labels(name, table, as_factor=True)
        taken, levels = encode(table.columns[name])
        if len(levels) > MAX_CAUSES:
            raise ValueError(
                f"The treatment {name!r} has {len(levels):,} values; the limit is {MAX_CAUSES}. "
                "Merge some, or check that this is the right column."
            )
        if all(level in (0, 1) for level in levels):
            taken, levels = taken + int(levels[0]), [0, 1]
        previous = np.roll(taken, 1)
        previous[periods.bounds[:-1]] = 0
        return cls(name, levels, taken.astype(np.int8), previous.astype(np.int8))

    def equals(self, level: Hashable, arm: Hashable, role: str) -> Array:
        if as_text(level) not in self.levels:
            raise ValueError(
                f"Nobody follows the strategy {arm!r}: it needs {self.name!r} to be {level!r}, but "
                f"that is only ever {listing(self.levels, 12)}. Set the Strategy's {role}."
            )
        return self.taken == self.levels.index(as_text(level))


@dataclass
class Clones:
    """A clone of the person-trial ``trial`` is at risk in the periods ``start <= j < stop``.

    It ``deviates`` in period ``stop``, or ends. Its strategy binds from ``start`` to ``waiting``
    and from ``bound`` to ``free``. It ``begins`` the treatment at or after ``waiting``; within a
    grace period, that is spread evenly over ``spread`` more periods.
    """

    trial: Array
    arm: Array
    start: Array
    stop: Array
    deviates: Array
    waiting: Array
    begins: Array
    bound: Array
    free: Array
    spread: Array

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: Array) -> "Clones":
        return Clones(*(own[rows] for own in vars(self).values()))

    def binding(self, size: int) -> Array:
        """Mark the periods that bind a clone, the one in which it stops included."""
        seen = self.stop + self.deviates
        spans = (self.start, self.waiting), (self.bound, self.free)
        return np.logical_or(*(covered(low, np.minimum(high, seen), size) for low, high in spans))


def covered(low: Array, high: Array, size: int) -> Array:
    """Mark the positions within any of these spans."""
    real = low < high
    return count_at_risk(low[real], high[real], None, size) > 0


def _following(mask: Array) -> Array:
    """For each position, and one past the last, give the first at or after it that is marked."""
    positions = np.arange(len(mask) + 1, dtype=np.int32)
    positions[:-1][~mask] = len(mask)
    return np.minimum.accumulate(positions[::-1])[::-1]


def _follow(
    strategy: Strategy,
    arm: Hashable,
    start: Array,
    end: Array,
    treatment: Treatment,
    holds: Callable[[str, str], Array],
) -> dict[str, Array]:
    """Follow every person-trial under one strategy. A position at ``end`` stands for never."""

    def first(mask: Array, since: Array) -> Array:
        return np.minimum(_following(mask)[since], end)

    on, waiting, excused, stop = treatment.equals(strategy.value, arm, "value"), start, end, end
    if strategy.when is not None:
        waiting = first(holds("when", strategy.when), start)
        early = first(~treatment.equals(strategy.otherwise, arm, "otherwise="), start)
        stop = np.where(early < waiting, early, end)
    if strategy.excused is not None:
        excused = first(holds("excused", strategy.excused), start)
    begins, deadline = first(on, waiting), np.minimum(waiting + min(strategy.grace, len(on)), end)
    afterwards = first(~on, begins) if strategy.sustain else end
    stop = np.minimum(stop, np.where(begins > deadline, deadline, afterwards))
    stop = np.where(stop < excused, stop, end)

    even = strategy.timing == "uniform" and strategy.grace > 0
    if even and len(treatment.levels) != 2:
        raise ValueError(
            f'timing="uniform" needs two levels, but {treatment.name!r} has '
            f"{listing(treatment.levels)}."
        )
    bound = waiting if even else np.minimum(begins + 1, deadline)
    free = excused if strategy.sustain else np.minimum(excused, np.minimum(begins, deadline) + 1)
    return {
        "start": start,
        "stop": stop,
        "deviates": stop < end,
        "waiting": np.minimum(waiting, excused),
        "begins": begins,
        "bound": np.minimum(bound, free),
        "free": free,
        "spread": np.full(len(start), strategy.grace * even, dtype=np.int32),
    }


def clone(
    strategies: Mapping[Hashable, Strategy],
    start: Array,
    end: Array,
    treatment: Treatment,
    holds: Callable[[str, str], Array],
) -> tuple[Clones, Array]:
    """Return the clones in order of their person-trials, and the periods that bind any of them.

    Those that stop at once are left out, unless their person-trial would then have none.
    """
    parts, size = [], len(treatment.taken)
    binding, lacking = np.zeros(size, dtype=bool), np.ones(len(start), dtype=bool)
    for number, (arm, strategy) in enumerate(strategies.items()):
        own = Clones(
            np.arange(len(start), dtype=np.int32),
            np.full(len(start), number, dtype=np.int16),
            **_follow(strategy, arm, start, end, treatment, holds),
        )
        followed = own.stop > own.start
        if not across.anywhere(
            followed if strategy.when or strategy.excused else own.begins < own.stop
        ):
            raise ValueError(
                f"Nobody follows the strategy {arm!r} ({strategy}): in every eligible person-trial "
                f"{treatment.name!r} contradicts it. Check its value, its grace and eligible=."
            )
        binding |= own.binding(size)
        lacking &= ~followed
        parts.append(own.take(followed | (lacking & (number == len(strategies) - 1))))
    clones = Clones(
        *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
    )
    return clones.take(np.argsort(clones.trial, kind="stable")), binding


@dataclass
class Trial:
    """All that weights need to know. ``owner`` is a clone of each person who has one."""

    periods: Periods
    treatment: Treatment
    strategies: Mapping[Hashable, Strategy]
    clones: Clones
    binding: Array
    owner: Array
    start_column: str | None
    weight_baseline: bool
    # The periods that end in a loss for which an IPCW weights.
    lost: Array
