"""Pickles what goes to workers, what stays there, and what comes back."""

import io
import pickle
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.expressions import DEFAULTS
from .._types import Namespace

# Smaller arrays are copied for each task; patsy sorts its knots in place.
_SMALL_BYTES = 256
_MOST_CONSTANTS = 1_000_000
_DEFAULT_NAMES = {id(value): name for name, value in DEFAULTS.items() if callable(value)}


def _default(name: str) -> Any:
    return DEFAULTS[name]


def _blank(kind: type) -> Any:
    return object.__new__(kind)


@cache
def _pickler() -> Any:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        refer: Callable[[Any], Any]

        def persistent_id(self, own: Any) -> Any:
            return self.refer(own)

        def reducer_override(self, own: Any) -> Any:
            # Patsy's functions would come back as copies, and its objects refuse to be pickled.
            if id(own) in _DEFAULT_NAMES and own.__module__.startswith("patsy"):
                return _default, (_DEFAULT_NAMES[id(own)],)
            if type(own).__module__.startswith("patsy") and hasattr(own, "__dict__"):
                return _blank, (type(own),), vars(own)
            if hasattr(type(own), "_shipped"):
                return own._shipped()
            return super().reducer_override(own)

    return Pickler


def dumps(
    value: Any,
    refer: Callable[[Any], Any] = lambda _: None,
    buffers: list[pickle.PickleBuffer] | None = None,
) -> bytes:
    """Pickle a value. Where ``refer`` gives something for an object, that stands in its place.

    An object with a ``_shipped`` method is reduced by that. Large arrays go to any ``buffers``.
    """

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if buffers is None or buffer.raw().nbytes < _SMALL_BYTES:
            return True
        buffers.append(buffer)
        return False

    file = io.BytesIO()
    pickler = _pickler()(file, 5, buffer_callback=in_band)
    pickler.refer = refer
    pickler.dump(value)
    return file.getvalue()


class _Unpickler(pickle.Unpickler):
    resolve: Callable[[Any], Any]

    def persistent_load(self, reference: Any) -> Any:
        return self.resolve(reference)


def loads(pickled: bytes, resolve: Callable[[Any], Any]) -> Any:
    unpickler = _Unpickler(io.BytesIO(pickled))
    unpickler.resolve = resolve
    return unpickler.load()


@dataclass
class Parcel:
    """A partition's prepared rows, which Dask can size and spill, and no task can change.

    Each task opens its own objects around the same read-only arrays.
    """

    shell: bytes
    arrays: list[np.ndarray]
    order: list[int]

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        buffers: list[pickle.PickleBuffer] = []
        shell = dumps(value, buffers=buffers)
        views = [np.frombuffer(own.raw(), np.uint8) for own in buffers]
        # A cleaned column is often the frame's own memory.
        places = [(view.ctypes.data, len(view)) for view in views]
        arrays = dict(zip(places, views, strict=True))
        number = {place: position for position, place in enumerate(arrays)}
        return cls(shell, list(arrays.values()), [number[place] for place in places])

    def open(self) -> Any:
        views = [self.arrays[position].data.toreadonly() for position in self.order]
        return pickle.loads(self.shell, buffers=views)

    def __sizeof__(self) -> int:
        return len(self.shell) + sum(map(len, self.arrays))


def variables_named(arguments: Any, namespace: Namespace) -> dict[str, Any]:
    """Pick the caller's variables that any text among the arguments may mean."""
    chosen = {}
    for name in {word for text in _texts(arguments) for word in re.findall(r"\w+", text)}:
        if name not in namespace:
            continue
        value, package = namespace[name], type(namespace[name]).__module__.partition(".")[0]
        large = isinstance(value, np.ndarray) and value.size > _MOST_CONSTANTS
        if large or isinstance(value, pd.Series | pd.DataFrame) or package == "dask":
            # It is enough for the error that refuses columns from outside the data.
            chosen[name] = pd.Series(dtype=float)
        elif package not in (__name__.partition(".")[0], "matplotlib", "distributed"):
            try:
                dumps(value)
            except Exception:
                continue
            chosen[name] = value
    return chosen


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    elif isinstance(value, partial):
        yield from _texts([value.args, value.keywords])
    elif is_dataclass(value) and not any(hasattr(value, n) for n in ("spec", "fitted")):
        yield from _texts(vars(value))
