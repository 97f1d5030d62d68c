"""Reads a model's data and per-row arguments into a cohort."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._types import Column, Duration
from .follow_up.grid import TimeGrid


@dataclass(frozen=True)
class ModelOptions:
    """The keywords of a model, as the user gave them."""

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
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


@dataclass
class OutcomeDefinition:
    """A model's left-hand side. ``causes`` is None for a single event.

    ``roles`` maps "weights", "groups", "ids" and so on to the columns that new data may also have.
    """

    follow_up: str
    status: str
    causes: list[Hashable] | None
    grid: TimeGrid
    roles: dict[str, list[str]]
    link: str
    engine: str
    cause_name: str = "cause"
