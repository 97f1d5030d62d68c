"""Undoes the categoricals that Dask makes of the keys of Hive partitions, such as year=2020."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._messages.checks import warn
from ..exceptions import DataWarning

_FLAGS = {"true": True, "false": False, "True": True, "False": False}


def with_plain_keys(frame: Any) -> tuple[Any, list[Any]]:
    """Give the keys the types that they were written with, unless the user made them categorical.

    Also list the columns that may be keys, but no longer show where they came from, as after
    ``persist()``.
    """
    steps = list(frame.expr.walk())
    reads = [step for step in steps if type(step).__name__.startswith("ReadParquet")]
    dtypes = {}
    possible_keys = []
    for name, dtype in frame.dtypes.items():
        unordered = isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered
        if not unordered or _is_converted(name, steps):
            continue
        if any(_is_key(name, read) for read in reads):
            dtypes[name] = _written_type(dtype.categories)
        elif dtype.categories.dtype == np.int32:
            possible_keys.append(name)
    if dtypes:
        meta = _plain(frame._meta, dtypes)
        frame = frame.map_partitions(_plain, dtypes, meta=meta, enforce_metadata=False)
    return frame, possible_keys


def warn_of_possible_keys(names: list[Any], formulas: Iterable[str]) -> None:
    """Warn of each of these columns that a formula uses as it is."""
    code = " ".join(formulas)
    for name in names:
        if re.search(rf"(?<!C\()\b{re.escape(str(name))}\b", code):
            warn(
                f"{name!r} is a categorical of numbers, as Dask reads the key of Hive partitions, "
                f"so it is a factor here. If that is meant, write C({name}). For a number, convert "
                f'it first, with .astype({{"{name}": int}}).',
                DataWarning,
            )


def _written_type(levels: pd.Index) -> type:
    if levels.dtype.kind == "i":
        return int
    return bool if len(levels) and set(levels) <= _FLAGS.keys() else object


def _plain(frame: pd.DataFrame, dtypes: dict[Any, type]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, dtype in dtypes.items():
        values = frame[name].astype(float if dtype is int else object)
        if dtype is bool:
            values = values.map(_FLAGS)
        frame[name] = values if values.hasnans else values.astype(dtype)
    return frame


def _is_key(name: Any, read: Any) -> bool:
    """Parquet files themselves give no categoricals of integers, unless they are asked to."""
    dtype = read._meta.dtypes.get(name) if read._meta.ndim == 2 else None
    if not isinstance(dtype, pd.CategoricalDtype) or name in (read.operand("categories") or ()):
        return False
    named = read._dataset_info.get("partition_names") or ()
    return name in named or dtype.categories.dtype.kind == "i"


def _is_converted(name: Any, steps: list[Any]) -> bool:
    for step in steps:
        kind = type(step).__name__
        if kind == "Categorize" and name in step.operand("categories"):
            return True
        if kind == "Assign" and name in step.keys:
            # A mere copy of a column is no conversion.
            return type(step.vals[step.keys.index(name)]).__name__ != "Projection"
        if kind == "AsType" and step.ndim == 2:
            dtypes = step.operand("dtypes")
            if not isinstance(dtypes, dict) or name in dtypes:
                return True
    return False
