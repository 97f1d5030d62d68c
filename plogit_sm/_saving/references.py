"""Saves the functions, modules and stateful transforms that a formula names.

Functions and modules are saved by name, and looked up again when the file is read. One that cannot
be found becomes an `UnavailableObject`: the file still opens, and only using that term is an error.
The tags here extend those of `codec`.
"""

import importlib
import pickle
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._data.expressions.namespace import FORMULA_BUILTINS, STATEFUL, UnavailableObject
from .records import Converted, SavedForm
from .schema import SPLINE


def encode_reference(value: Any, encode: Callable[[Any], Any]) -> tuple[Any, ...]:
    """Encode a value that `codec` has no tag for. ``encode`` is the encoder's own method."""
    if isinstance(value, UnavailableObject):
        return "unavailable", value.description
    if isinstance(value, types.ModuleType):
        return "module", value.__name__
    for name, builtin in FORMULA_BUILTINS.items():
        if value is builtin:
            return "default", name
        if type(value) is getattr(builtin, STATEFUL, None):
            return "transform", name, encode(_transform_form(name).write(vars(value)))
    name = getattr(value, "__qualname__", getattr(value, "__name__", type(value).__name__))
    # These libraries define their functions in private modules, which move between versions.
    for library in (np, special):
        if callable(value) and vars(library).get(name) is value:
            return "function", library.__name__, name
    if isinstance(value, types.FunctionType):
        return "function", value.__module__, name
    try:
        return "pickled", name, pickle.dumps(value)
    except Exception:
        # An empty pickle cannot be loaded, so the object is read back as unavailable.
        return "pickled", name, b""


def decode_reference(tag: str, parts: tuple[Any, ...], decode: Callable[[Any], Any]) -> Any:
    """Undo `encode_reference`. ``decode`` is the decoder's own method."""
    name = parts[0]
    if tag == "unavailable":
        return UnavailableObject(name)
    if tag == "default":
        return FORMULA_BUILTINS[name]
    if tag == "transform":
        return _restore_transform(name, decode(parts[1]))
    # Importing and unpickling run the user's code, which may fail in any way.
    try:
        if tag == "pickled":
            return pickle.loads(parts[1])
        if tag == "module":
            return importlib.import_module(name)
        return _import_function(module_name=name, qualified_name=parts[1])
    except Exception:
        return UnavailableObject(repr(parts[1] if tag == "function" else name))


def _transform_form(name: str) -> SavedForm:
    """Our splines are saved through the schema. Patsy's transforms keep patsy's attributes."""
    return SPLINE if name in ("rcs", "rqs") else Converted(dict, dict)


def _restore_transform(name: str, saved: Any) -> Any:
    transform_class = getattr(FORMULA_BUILTINS[name], STATEFUL)
    transform = transform_class.__new__(transform_class)
    vars(transform).update(_transform_form(name).read(saved))
    return transform


def _import_function(module_name: str, qualified_name: str) -> Any:
    target = importlib.import_module(module_name)
    for name in qualified_name.split("."):
        target = getattr(target, name)
    return target
