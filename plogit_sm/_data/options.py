"""The keywords of a model, and what reading the data makes of those that define its outcome."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._types import Column, Duration
from .follow_up.grid import TimeGrid


@dataclass(frozen=True)
class ModelOptions:
    """The keywords of a model, as the user gave them. `PooledLogit` describes each."""

    time_model: Column = "disjoint"
    interval: Duration | None = None
    horizon: Duration | None = None
    by: Column | None = None
    strata: Column | None = None
    groups: Column | None = None
    weights: Any = None
    freq_weights: Column | None = None
    entry: Column | None = None
    ids: Column | None = None
    offset: Column | None = None
    link: str = "logit"
    engine: str = "auto"
    missing: str = "drop"
    censored: Hashable = None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "ModelOptions":
        """Pick the options from among a function's arguments, and ignore the others."""
        names = [option.name for option in fields(cls)]
        return cls(**{name: arguments[name] for name in names if name in arguments})


@dataclass
class OutcomeDefinition:
    """The outcome of a regression: all that defines the model, apart from its predictors.

    Attributes
    ----------
    follow_up : str
        The code that gives the follow-up time.
    status : str
        The column that says how follow-up ends.
    causes : list or None
        The labels of competing causes. None if there is a single event.
    grid : TimeGrid
    roles : dict
        The columns that were given as "weights", "freq_weights", "groups", "ids" and "entry". New
        data may have them too.
    link, engine : str
        The options of those names.
    cause_name : str
        What output calls a cause. In a model of treatment, the causes are the treatment's levels.
    """

    follow_up: str
    status: str
    causes: list[Hashable] | None
    grid: TimeGrid
    roles: dict[str, list[str]]
    link: str
    engine: str
    cause_name: str = "cause"
