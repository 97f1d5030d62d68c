"""The rules by which records give a column its values. There is one for each public source."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from .._arrays import run_starts
from .._types import Data
from .day_values import DayValues, ElapsedYears, LastValue, RecordCount
from .days import NEVER
from .measurements import last_measurement
from .supply import TREATED, UNTREATED, treatment_episodes
from .tables import DatedRecords


@dataclass(frozen=True)
class RecordRule(ABC):
    """How some records, dated by their column ``date``, give a value for every day.

    Attributes
    ----------
    roles : tuple of str
        The arguments of `person_periods` in which it may be used.
    """

    date: str
    roles: ClassVar[tuple[str, ...]] = ("covariates",)

    @property
    def label_column(self) -> str | None:
        """A column that may hold labels, whose levels must be found among everyone's records."""
        return None

    @abstractmethod
    def apply(
        self, records: DatedRecords, n_people: int, levels: list[Hashable] | None
    ) -> DayValues:
        """``levels`` are those of the `label_column`, or None if it holds measured numbers."""


@dataclass(frozen=True)
class LatestRule(RecordRule):
    value: str
    within: int | None

    @property
    def label_column(self) -> str:
        return self.value

    def apply(
        self, records: DatedRecords, n_people: int, levels: list[Hashable] | None
    ) -> LastValue:
        return last_measurement(records, self.value, self.within, levels)


@dataclass(frozen=True)
class CountRule(RecordRule):
    within: int | None

    def apply(
        self, records: DatedRecords, n_people: int, levels: list[Hashable] | None
    ) -> RecordCount:
        return RecordCount(records.keys, self.within)


@dataclass(frozen=True)
class YearsSinceRule(RecordRule):
    def apply(
        self, records: DatedRecords, n_people: int, levels: list[Hashable] | None
    ) -> ElapsedYears:
        day = np.full(n_people, NEVER)
        day[records.person] = records.day
        return ElapsedYears(day)


@dataclass(frozen=True)
class FirstRule(RecordRule):
    """It is 1 from a person's first record on. As an event, it is read by `events`."""

    roles = ("treatment", "events", "covariates")

    def apply(
        self, records: DatedRecords, n_people: int, levels: list[Hashable] | None
    ) -> LastValue:
        keys = records.keys[run_starts(records.person)]
        return LastValue(keys, np.full(len(keys), TREATED, dtype=np.int16), default=UNTREATED)


@dataclass(frozen=True)
class SupplyRule(RecordRule):
    days: str
    gap: int
    drug: str | None
    stockpile: bool
    roles = ("treatment", "covariates")

    @property
    def label_column(self) -> str | None:
        return self.drug

    def apply(
        self, records: DatedRecords, n_people: int, levels: list[Hashable] | None
    ) -> LastValue:
        return treatment_episodes(
            records,
            days=self.days,
            gap=self.gap,
            drug=self.drug,
            drugs=levels,
            stockpile=self.stockpile,
        )


@dataclass(frozen=True)
class RecordSource:
    """What a public source returns: a ``rule``, and its ``table``, which is None for the people."""

    rule: RecordRule
    table: Data | None = field(default=None, repr=False, compare=False)
