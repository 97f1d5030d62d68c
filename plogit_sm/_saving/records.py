"""The building blocks with which `schema` maps a file's keys to the code's attributes.

Each is a `SavedForm`, and they nest: a `Record` may hold a `ListOf` other records.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

Saved = dict[str, Any]


class SavedForm(Protocol):
    """A way to turn a value into what a file holds, and back."""

    def write(self, value: Any) -> Any: ...

    def read(self, saved: Any) -> Any: ...


@dataclass(frozen=True)
class Converted:
    """A value that the file arranges differently from the code, with a function for each way."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _unchanged(value: Any) -> Any:
    return value


AS_IT_IS = Converted(_unchanged, _unchanged)

# For each key in the file, its attribute. A value that is not saved as it is also needs its form.
KeyMapping = Mapping[str, str | tuple[str, SavedForm]]


class _SavedField(NamedTuple):
    key: str
    attribute: str
    form: SavedForm


@dataclass(frozen=True)
class Record:
    """An object that is saved as a dict. None stays None.

    Attributes
    ----------
    make : callable
        Makes the object, from its attributes as keywords.
    keys : KeyMapping
    """

    make: Callable[..., Any]
    keys: KeyMapping

    @property
    def attributes(self) -> list[str]:
        return [field.attribute for field in self._fields()]

    def write(self, value: Any) -> Any:
        if value is None:
            return None
        return {key: form.write(getattr(value, name)) for key, name, form in self._fields()}

    def read(self, saved: Saved | None, **others: Any) -> Any:
        """Make the object from its own keys in ``saved``, and any ``others`` that it needs.

        If an earlier format lacks a key, the attribute takes its default.
        """
        if saved is None:
            return None
        values = {name: form.read(saved[key]) for key, name, form in self._fields() if key in saved}
        return self.make(**values, **others)

    def _fields(self) -> Iterator[_SavedField]:
        for key, target in self.keys.items():
            if isinstance(target, str):
                yield _SavedField(key, target, AS_IT_IS)
            else:
                yield _SavedField(key, *target)


class DictRecord(Record):
    """A dict whose keys the code chooses, such as keywords. Any of them may be absent."""

    def __init__(self, keys: KeyMapping) -> None:
        super().__init__(dict, keys)

    def write(self, value: Mapping[str, Any] | None) -> Any:
        if value is None:
            return None
        unmapped = set(value) - set(self.attributes)
        if unmapped:
            raise KeyError(f"The schema has no key for {sorted(unmapped)}.")
        return {key: form.write(value[name]) for key, name, form in self._fields() if name in value}


@dataclass(frozen=True)
class ListOf:
    """A list, of which each ``item`` has the same form. None stays None."""

    item: SavedForm

    def write(self, value: list[Any] | None) -> list[Any] | None:
        return None if value is None else [self.item.write(item) for item in value]

    def read(self, saved: list[Any] | None) -> Any:
        return None if saved is None else [self.item.read(item) for item in saved]


@dataclass(frozen=True)
class ByColumn:
    """A dict whose keys are the names of the user's columns, and whose values have one form."""

    item: SavedForm

    def write(self, value: Saved) -> Saved:
        return {name: self.item.write(item) for name, item in value.items()}

    def read(self, saved: Saved) -> Saved:
        return {name: self.item.read(item) for name, item in saved.items()}
