"""Checks the arguments of `person_periods`, and separates the tables from what is asked of them."""

import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._data.follow_up.durations import in_days
from .._messages.arguments import check_option
from .._messages.formatting import format_list
from .._trials.histories.origin import DATE, EVENT, LOST, NO_EVENT, PERIOD, PRIOR_TREATMENT
from .._types import Data
from .people import PEOPLE
from .rules import FirstRule, RecordRule, RecordSource

# The position of the people among the tables.
PEOPLE_TABLE = 0

# A window or a gap of more days than this is as good as endless.
_MOST_DAYS = 10_000_000
_SOURCES_BY_ROLE = {
    "treatment": "records.supply(...), records.first(...)",
    "events": "records.first(...)",
    "covariates": "records.latest(...), records.count(...), records.years_since(...)",
}


def whole_days(name: str, value: Any, least: int) -> int:
    """Read an argument that is a number of days, or a timedelta."""
    days = in_days(value)
    is_number = isinstance(days, numbers.Real) and not isinstance(days, bool)
    if not is_number or not days >= least or min(days, _MOST_DAYS) % 1:
        raise ValueError(f"{name}={value!r} must be a whole number of days, {least} or more.")
    return int(min(days, _MOST_DAYS))


def check_column_names(**arguments: object) -> None:
    for argument, value in arguments.items():
        if not isinstance(value, str):
            raise TypeError(f"{argument} must be a column's name, not a {type(value).__name__}.")


@dataclass(frozen=True)
class Variable:
    """A column of the result: its ``name``, its ``rule``, and the position of its ``table``."""

    name: str
    rule: RecordRule
    table: int

    @property
    def records(self) -> tuple[int, str]:
        """Identify its records, by their table and their column of dates."""
        return self.table, self.rule.date


@dataclass(frozen=True)
class RecordsRequest:
    """The arguments of `person_periods`, without the tables. It can be sent to any partition."""

    ids: str
    entry: str
    exit: str | None
    origin: Any
    end: Any
    interval: int
    treatment: Variable | None
    events: list[Variable]
    covariates: list[Variable]
    ties: str | None

    def __post_init__(self) -> None:
        check_column_names(ids=self.ids, entry=self.entry)
        if self.exit is not None:
            check_column_names(exit=self.exit)
        if self.ties is not None:
            check_option("ties", self.ties, ("event", "treatment"))
        if any(event.name == NO_EVENT for event in self.events):
            raise ValueError(f"An event cannot be called {NO_EVENT!r}, which means no event.")
        repeated = [name for name, count in Counter(self.made_columns).items() if count > 1]
        if repeated:
            raise ValueError(
                f"The result would have two columns called {format_list(repeated)}. Give the "
                "treatment, each event and each covariate a name that no other column has."
            )

    @property
    def treatments(self) -> list[Variable]:
        """The treatment in a list, which is empty if there is none."""
        return [] if self.treatment is None else [self.treatment]

    @property
    def variables(self) -> list[Variable]:
        return [*self.treatments, *self.covariates, *self.events]

    @property
    def made_columns(self) -> list[str]:
        """The result's columns in order, apart from those that are copied from the people."""
        names = [self.ids, PERIOD, DATE, *(variable.name for variable in self.variables)]
        names += [EVENT, LOST]
        return names if self.treatment is None else [*names, PRIOR_TREATMENT]

    def copied_columns(self, people_columns: list[Any]) -> list[Any]:
        """Choose the people's columns to copy: all but the dates of exit, events and treatment."""
        left_out = {self.ids, self.exit}
        for variable in [*self.treatments, *self.events]:
            if variable.table == PEOPLE_TABLE:
                left_out.add(variable.rule.date)
        copied = [name for name in people_columns if name not in left_out]
        clashes = [name for name in copied if name in self.made_columns]
        if clashes:
            raise ValueError(
                f"people has a column {clashes[0]!r}, which would be copied into the result, but "
                "the result makes its own column of that name. Rename or drop the one in people. "
                "A column of people needs no entry in covariates=."
            )
        return copied

    def table_name(self, table: int) -> str:
        """Name a table for messages, by the first column that is made from it."""
        if table == PEOPLE_TABLE:
            return PEOPLE
        name = next(variable.name for variable in self.variables if variable.table == table)
        return f"the table for {name!r}"


def read_variables(role: str, given: Any, tables: list[Data]) -> list[Variable]:
    """Read ``treatment``, ``events`` or ``covariates``. Any new table is added to ``tables``."""
    if given is None:
        return []
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{role} must be a dict that gives each new column's name a source.")
    if role == "treatment" and len(given) != 1:
        raise ValueError(
            "treatment must have one entry. To compare drugs, put their dispensings in one table, "
            "and name its column of drugs with supply(..., drug=). Other drugs can be covariates."
        )
    variables = []
    for name, source in given.items():
        if isinstance(source, str):
            source = RecordSource(FirstRule(source))
        if not isinstance(source, RecordSource) or role not in source.rule.roles:
            raise TypeError(
                f"In {role}, {name!r} must come from {_SOURCES_BY_ROLE[role]} or the name of a "
                "column of dates in people."
            )
        variables.append(Variable(name, source.rule, _position_of(source.table, tables)))
    return variables


def _position_of(table: Data | None, tables: list[Data]) -> int:
    if table is None:
        return PEOPLE_TABLE
    for position, known in enumerate(tables):
        if known is table:
            return position
    tables.append(table)
    return len(tables) - 1
