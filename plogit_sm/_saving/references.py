"""Saves the functions, modules and transforms that a formula names."""

import functools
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


def _transform_state(name: str) -> SavedForm:
    return SPLINE if name in ("rcs", "rqs") else Converted(dict, dict)


def encode_reference(value: Any, encode: Callable[[Any], Any]) -> tuple[Any, ...]:
    if isinstance(value, UnavailableObject):
        return "unavailable", value.description
    if isinstance(value, types.ModuleType):
        return "module", value.__name__
    for name, default in FORMULA_BUILTINS.items():
        if value is default:
            return "default", name
        if type(value) is getattr(default, STATEFUL, None):
            return "transform", name, encode(_transform_state(name).write(vars(value)))
    name = getattr(value, "__qualname__", getattr(value, "__name__", type(value).__name__))
    # Their own modules are private, and move between versions.
    for library in (np, special):
        if callable(value) and vars(library).get(name) is value:
            return "function", library.__name__, name
    if isinstance(value, types.FunctionType):
        return "function", value.__module__, name
    try:
        return "pickled", name, pickle.dumps(value)
    except Exception:
        return "pickled", name, b""


def decode_reference(tag: str, parts: tuple[Any, ...], decode: Callable[[Any], Any]) -> Any:
    if tag == "unavailable":
        return UnavailableObject(parts[0])
    if tag == "default":
        return FORMULA_BUILTINS[parts[0]]
    if tag == "transform":
        kind = getattr(FORMULA_BUILTINS[parts[0]], STATEFUL)
        transform = kind.__new__(kind)
        vars(transform).update(_transform_state(parts[0]).read(decode(parts[1])))
        return transform
    try:
        if tag == "pickled":
            return pickle.loads(parts[1])
        module = importlib.import_module(parts[0])
        if tag == "module":
            return module
        return functools.reduce(getattr, parts[1].split("."), module)
    except Exception:
        pass
    return UnavailableObject(repr(parts[1] if tag == "function" else parts[0]))
