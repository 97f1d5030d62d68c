"""Pickles what goes to workers, what stays there, and what comes back."""

import io
import pickle
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._data.expressions.namespace import FORMULA_BUILTINS

# Smaller arrays are copied for each task; patsy sorts its knots in place.
_SMALL_BYTES = 256
_DEFAULT_NAMES = {id(value): name for name, value in FORMULA_BUILTINS.items() if callable(value)}


def _formula_builtin(name: str) -> Any:
    return FORMULA_BUILTINS[name]


def _uninitialised(kind: type) -> Any:
    return object.__new__(kind)


@cache
def _pickler() -> Any:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # Patsy's functions would come back as copies, and its objects refuse to be pickled.
            if id(value) in _DEFAULT_NAMES and value.__module__.startswith("patsy"):
                return _formula_builtin, (_DEFAULT_NAMES[id(value)],)
            if type(value).__module__.startswith("patsy") and hasattr(value, "__dict__"):
                return _uninitialised, (type(value),), vars(value)
            return super().reducer_override(value)

    return Pickler


def dumps(value: Any, buffers: list[pickle.PickleBuffer] | None = None) -> bytes:
    """Pickle a value. Its large arrays go to any ``buffers``."""

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if buffers is None or buffer.raw().nbytes < _SMALL_BYTES:
            return True
        buffers.append(buffer)
        return False

    file = io.BytesIO()
    _pickler()(file, 5, buffer_callback=in_band).dump(value)
    return file.getvalue()


@dataclass
class Parcel:
    """A partition's prepared rows, which Dask can size and spill, and no task can change.

    Each task opens its own objects around the same read-only ``arrays`` of bytes. ``places`` says
    in which of those, and where, each of the value's arrays lies.
    """

    pickled: bytes
    arrays: list[np.ndarray]
    places: list[tuple[int, slice]]

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        """Store once what is shared: a cleaned column is often part of the frame's own memory."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = dumps(value, buffers=buffers)
        views = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        extents = [(view.ctypes.data, len(view)) for view in views]
        arrays: list[np.ndarray] = []
        places = {}
        begin = end = 0
        # By address, and the longest first, so that an array follows the one that holds it.
        for number in sorted(range(len(views)), key=lambda n: (extents[n][0], -extents[n][1])):
            address, size = extents[number]
            if address + size > end:
                arrays.append(views[number])
                begin = address
                end = address + size
            places[number] = len(arrays) - 1, slice(address - begin, address - begin + size)
        return cls(pickled, arrays, [places[number] for number in range(len(views))])

    def open(self) -> Any:
        views = [self.arrays[number][span].data.toreadonly() for number, span in self.places]
        return pickle.loads(self.pickled, buffers=views)

    def __sizeof__(self) -> int:
        return len(self.pickled) + sum(map(len, self.arrays))
