"""The base of the public objects that can be pickled and copied."""

from typing import Any, ClassVar, TypeVar

from .codec import Decoder, Encoder
from .format_1 import disable_changed_functions, from_format_1
from .format_2 import from_format_2
from .schema import FORMAT, SCHEMA

_Self = TypeVar("_Self", bound="Saveable")


class Saveable:
    """A public object that consists only of a few parts, which are never changed in place.

    The schema lists the attributes that are its parts. Here a part goes by the attribute's name
    without any leading underscore. All other attributes are caches, and are not saved or copied.

    Attributes
    ----------
    _saved_as : str
        The class's entry in `SCHEMA`.
    """

    _saved_as: ClassVar[str]

    @classmethod
    def _from_state(cls: type[_Self], **parts: Any) -> _Self:
        """Make an object from its parts, without calling ``__init__``."""
        instance = cls.__new__(cls)
        instance._restore(**parts)
        return instance

    def _state(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in SCHEMA[self._saved_as].parts}

    def _restore(self, **parts: Any) -> None:
        """Replace the object's parts, and forget everything that was cached."""
        self.__dict__.clear()
        for name in SCHEMA[self._saved_as].parts:
            self.__dict__[name] = parts[name.lstrip("_")]

    def __getstate__(self) -> dict[str, Any]:
        state = SCHEMA[self._saved_as].form.write(self._state())
        return {"format": FORMAT, "state": Encoder(Saveable).encode(state)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        version = saved["format"]
        if version > FORMAT:
            raise ValueError(
                f"This was saved in format {version}, and this release of plogit_sm reads "
                f"up to format {FORMAT}. Upgrade plogit_sm."
            )
        kind = self._saved_as
        if version == 1:
            state = from_format_1(kind, saved["state"])
        else:
            state = Decoder().decode(saved["state"])
        if version <= 2:
            state = from_format_2(kind, state)
        parts = SCHEMA[kind].form.read(state)
        if version == 1 and kind == "model":
            disable_changed_functions(parts["analysis"])
        self._restore(**parts)

    def __copy__(self: _Self) -> _Self:
        return self._from_state(**self._state())

    def __deepcopy__(self: _Self, memo: dict[int, Any]) -> _Self:
        """Share the parts, except other public objects, which ``remove_data`` can change."""
        parts = self._state()
        for name, part in parts.items():
            if isinstance(part, Saveable):
                parts[name] = part.__deepcopy__(memo)
        return self._from_state(**parts)
