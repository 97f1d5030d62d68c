"""A value for each partition of the people, which can be mapped and summed.

Data in memory are one partition. See "Partitions" in docs/contributing.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import pandas as pd

from .._types import Namespace

_Part = TypeVar("_Part", covariant=True)
_Value = TypeVar("_Value")


class Partitions(ABC, Generic[_Part]):
    """One value, or part, for each partition of the data. A partition holds whole people.

    A function that is mapped may change its part, if nothing else that is mapped from that part
    reads the change. By returning None, it takes its partition out of everything that follows.
    """

    @abstractmethod
    def map(self, function: Callable[..., _Value | None], *args: Any) -> "Partitions[_Value]":
        """Return ``function(part, *args)`` for each part. This is no pass over the data.

        An argument that is another collection, made from the same data, gives its matching part.
        """

    def sum(self, function: Callable[..., _Value], *args: Any) -> _Value:
        """Add up ``function(part, *args)``, as `_sums.add` does, in one pass."""
        total: _Value = totals([self.map(function, *args)])[0]
        return total

    def keep(self) -> "Partitions[_Part]":
        """From the next pass on, keep the parts if they fit in memory. Do not change them after."""
        return self

    def to_frame(self, blank: pd.DataFrame) -> Any:
        """Join parts that are data frames, like ``blank``, into one: a Dask frame on Dask."""
        return self.whole

    def positions(self) -> "Partitions[int]":
        """Number the partitions from 0."""
        return InMemory(0)

    @property
    @abstractmethod
    def whole(self) -> _Part | None:
        """The one part, if the data are in memory."""

    @property
    def can_vanish(self) -> bool:
        """Whether the parts are on a cluster, which may be closed."""
        return False

    @property
    def has_vanished(self) -> bool:
        """Whether that cluster has been closed."""
        return False

    def shared_clusters(self, labels: list[Any] | None) -> list[Any] | None:
        """Return the labels of the clusters that may lie in several partitions.

        ``labels`` lists all the clusters, or is None if there are too many to list. In that case
        each cluster was already brought into one partition.
        """
        return None

    def variables(self, namespace: Namespace, arguments: Any) -> Namespace:
        """Return the caller's variables in a form that can be passed to `map` with arguments."""
        return namespace

    def check_arguments(self, arguments: dict[str, Any]) -> None:
        """Refuse arrays that cannot be matched to the rows, and warn of doubtful columns."""
        return

    @classmethod
    @abstractmethod
    def _totals(cls, collections: Sequence[Any]) -> list[Any]:
        """Add up the parts of each of some collections of this class."""


class InMemory(Partitions[_Part]):
    """All the people, as one partition. Functions are called at once."""

    def __init__(self, part: _Part | None) -> None:
        self._part = part

    def map(self, function: Callable[..., _Value | None], *args: Any) -> "InMemory[_Value]":
        if self._part is None:
            return InMemory(None)
        values = [arg.whole if isinstance(arg, InMemory) else arg for arg in args]
        return InMemory(function(self._part, *values))

    @property
    def whole(self) -> _Part | None:
        return self._part

    @classmethod
    def _totals(cls, collections: Sequence[Any]) -> list[Any]:
        return [collection.whole for collection in collections]


def totals(collections: Sequence[Partitions[Any]]) -> list[Any]:
    """Add up the parts of each collection. Those made from the same data share one pass."""
    sums: dict[int, Any] = {}
    for kind in dict.fromkeys(type(collection) for collection in collections):
        alike = [collection for collection in collections if type(collection) is kind]
        sums.update(zip(map(id, alike), kind._totals(alike), strict=True))
    return [sums[id(collection)] for collection in collections]
