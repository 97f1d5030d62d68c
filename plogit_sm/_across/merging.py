"""Ways to make one value of two partitions' values, and to tell whether two are the same."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

Merge = Callable[[Any, Any], Any]


def added(left: Any, right: Any) -> Any:
    """Add numbers and arrays, wherever they lie in tuples, lists, dicts and dataclasses."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return {key: added(left.get(key), right.get(key)) for key in left | right}
    if type(left) in (tuple, list):
        return type(left)(added(a, b) for a, b in zip(left, right, strict=True))
    if hasattr(left, "__add__"):
        if np.shape(left) != np.shape(right):
            raise ValueError("Partitions gave sums of different shapes.")
        return left + right
    return replace(
        left, **{f.name: added(getattr(left, f.name), getattr(right, f.name)) for f in fields(left)}
    )


def stacked(left: Any, right: Any) -> Any:
    """Put rows after rows; a tuple holds several columns."""
    if isinstance(left, tuple):
        return tuple(stacked(a, b) for a, b in zip(left, right, strict=True))
    if not len(left) or not len(right):
        return left if len(left) else right
    if isinstance(left, pd.DataFrame):
        return pd.concat([left, right])
    if isinstance(left, pd.Categorical):
        return pd.Categorical.from_codes(np.append(left.codes, right.codes), dtype=left.dtype)
    if isinstance(left, pd.arrays.DatetimeArray):
        return pd.DatetimeIndex(left).append(pd.DatetimeIndex(right)).array
    return left + right if isinstance(left, list) else np.concatenate([left, right])


def thinned(rows: Any, most: int) -> Any:
    """Keep at ``most`` this many evenly spaced rows."""
    if isinstance(rows, tuple):
        return tuple(thinned(own, most) for own in rows)
    positions = np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(np.intp)
    return rows.take(positions, axis=0) if isinstance(rows, pd.DataFrame) else rows[positions]


def digest(value: Any, exact: bool = True) -> bytes:
    """Hash a value by its contents. Unless ``exact``, floats may differ in their last digits."""
    state = hashlib.sha1(usedforsecurity=False)
    for part in _contents(value, exact):
        state.update(part)
    return state.digest()


def _contents(value: Any, exact: bool) -> Iterator[bytes]:
    parts: Any
    if isinstance(value, np.ndarray | float | np.floating):
        array = np.asarray(value)
        yield repr(array.shape).encode()
        if array.dtype.kind == "f" and not exact:
            yield f"{np.abs(array[np.isfinite(array)]).sum():.6g}".encode()
        elif array.dtype.kind != "O":
            yield array.tobytes()
        parts = array.ravel() if array.dtype.kind == "O" else ()
    elif isinstance(value, pd.DataFrame):
        parts = [value.index, *value.items()]
    elif isinstance(value, pd.Categorical):
        parts = value.codes, value.categories
    elif isinstance(value, pd.Series | pd.Index | pd.arrays.DatetimeArray):
        parts = [value.to_numpy()]
    elif isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, list | tuple | set):
        yield b"[%d" % len(value)
        parts = sorted(value, key=repr) if isinstance(value, set) else value
    elif isinstance(value, partial):
        parts = value.args
    elif is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, own.name) for own in fields(value) if own.compare]
    else:
        value = value.item() if isinstance(value, np.integer | np.bool_) else value
        # What another object prints may hold its address.
        plain = value is None or pd.api.types.is_scalar(value)
        yield (repr(value) if plain else type(value).__name__).encode()
        parts = ()
    for part in parts:
        yield from _contents(part, exact)
