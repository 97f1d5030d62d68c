"""The means by which `schema` maps a file's keys to the code's attributes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

Saved = dict[str, Any]


class SavedForm(Protocol):
    """A way to turn a value into what a file holds, and back."""

    def write(self, value: Any) -> Any: ...

    def read(self, saved: Any) -> Any: ...


@dataclass(frozen=True)
class Record:
    """An object that is saved as a dict. None stays None.

    Attributes
    ----------
    make : callable
        Takes the attributes as keywords.
    keys : dict
        For each saved key, its attribute; or that and the `SavedForm` of its value.
    """

    make: Callable[..., Any]
    keys: Mapping[str, str | tuple[str, SavedForm]]

    @property
    def attributes(self) -> list[str]:
        return [entry if isinstance(entry, str) else entry[0] for entry in self.keys.values()]

    def write(self, value: Any) -> Any:
        if value is None:
            return None
        return self._saved({name: getattr(value, name) for name in self.attributes})

    def read(self, saved: Saved | None, **others: Any) -> Any:
        """Make the object from its keys among those ``saved``, and any ``others`` that it needs.

        A key that an earlier format lacks takes its attribute's default.
        """
        if saved is None:
            return None
        values = {}
        for key, entry in self.keys.items():
            if key in saved and isinstance(entry, str):
                values[entry] = saved[key]
            elif key in saved and not isinstance(entry, str):
                values[entry[0]] = entry[1].read(saved[key])
        return self.make(**values, **others)

    def _saved(self, values: Mapping[str, Any]) -> Saved:
        saved = {}
        for (key, entry), name in zip(self.keys.items(), self.attributes, strict=True):
            if name in values:
                saved[key] = (
                    values[name] if isinstance(entry, str) else entry[1].write(values[name])
                )
        return saved


class DictRecord(Record):
    """A dict whose keys the code chooses, such as keywords. Any of them may be absent."""

    def __init__(self, keys: Mapping[str, str | tuple[str, SavedForm]]) -> None:
        super().__init__(dict, keys)

    def write(self, value: Mapping[str, Any] | None) -> Saved | None:
        if value is None:
            return None
        if unmapped := set(value) - set(self.attributes):
            raise KeyError(f"The schema has no key for {sorted(unmapped)}.")
        return self._saved(value)


@dataclass(frozen=True)
class ListOf:
    item: SavedForm

    def write(self, value: list[Any]) -> list[Any]:
        return [self.item.write(item) for item in value]

    def read(self, saved: list[Any]) -> list[Any]:
        return [self.item.read(item) for item in saved]


@dataclass(frozen=True)
class ByColumn:
    """A dict whose keys are the names of the user's columns."""

    item: SavedForm

    def write(self, value: Saved) -> Saved:
        return {name: self.item.write(item) for name, item in value.items()}

    def read(self, saved: Saved) -> Saved:
        return {name: self.item.read(item) for name, item in saved.items()}


@dataclass(frozen=True)
class Converted:
    """A value that takes two functions, since the file arranges it otherwise than the code."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]
