"""The base of the public objects that can be pickled and copied."""

from typing import Any, ClassVar, TypeVar

from .._fitting.analysis import Analysis
from .changed_functions import disown_changed_functions
from .codec import Decoder, Encoder
from .format_1 import read_format_1
from .format_2 import from_format_2
from .schema import FORMAT, SCHEMA

_Self = TypeVar("_Self", bound="Saveable")


class Saveable:
    """An object that is nothing but its parts, which are never changed in place.

    ``_saved_as`` names its entry in the schema.
    """

    _saved_as: ClassVar[str]

    def _state(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in SCHEMA[self._saved_as].parts}

    def _restore(self, **parts: Any) -> None:
        self.__dict__.clear()
        self.__dict__.update(
            {name: parts[name.lstrip("_")] for name in SCHEMA[self._saved_as].parts}
        )

    @classmethod
    def _from_state(cls: type[_Self], **parts: Any) -> _Self:
        instance = cls.__new__(cls)
        instance._restore(**parts)
        return instance

    def __getstate__(self) -> dict[str, Any]:
        state = SCHEMA[self._saved_as].form.write(self._state())
        return {"format": FORMAT, "state": Encoder(Saveable).encode(state)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved["format"] > FORMAT:
            raise ValueError(
                f"This was saved in format {saved['format']}, and this release of plogit_sm reads "
                f"up to format {FORMAT}. Upgrade plogit_sm."
            )
        kind = self._saved_as
        read = SCHEMA[kind].form.read

        def read_format_2(**keys: Any) -> dict[str, Any]:
            return read(from_format_2(kind, keys))

        if saved["format"] == 1:
            parts = read_format_1(saved["state"], kind, read_format_2)
            for part in parts.values():
                if isinstance(part, Analysis) and part.rows_in_memory is not None:
                    disown_changed_functions(part.rows_in_memory)
            self._restore(**parts)
        elif saved["format"] == 2:
            self._restore(**read_format_2(**Decoder().decode(saved["state"])))
        else:
            self._restore(**read(Decoder().decode(saved["state"])))

    def __copy__(self: _Self) -> _Self:
        return self._from_state(**self._state())

    def __deepcopy__(self: _Self, memo: dict[int, Any]) -> _Self:
        nested = {
            k: v.__deepcopy__(memo) for k, v in self._state().items() if isinstance(v, Saveable)
        }
        return self._from_state(**self._state() | nested)
