"""Undoes the categoricals that Dask makes of the keys of Hive partitions, such as year=2020."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._data.messages import warn
from ..exceptions import DataWarning


def with_plain_keys(frame: Any, formulas: Iterable[str]) -> Any:
    """Give the keys the types that they were written with, unless the user made them categorical.

    After ``persist()`` the frame no longer shows where it came from, so a column that may be a key
    gets a warning if a formula uses it as it is.
    """
    steps = list(frame.expr.walk())
    reads = [step for step in steps if type(step).__name__.startswith("ReadParquet")]
    code = " ".join(formulas)
    dtypes = {}
    for name, dtype in frame.dtypes.items():
        if (
            not isinstance(dtype, pd.CategoricalDtype)
            or dtype.ordered
            or _is_converted(name, steps)
        ):
            continue
        if any(_is_key(name, read) for read in reads):
            dtypes[name] = "float64" if dtype.categories.dtype.kind == "i" else object
        elif dtype.categories.dtype == np.int32 and _is_a_term(name, code):
            warn(
                f"{name!r} is a categorical of numbers, as Dask reads the key of Hive partitions, "
                f"so it is a factor here. If that is meant, write C({name}). For a number, convert "
                f'it first, with .astype({{"{name}": int}}).',
                DataWarning,
            )
    if not dtypes:
        return frame
    return frame.map_partitions(
        _plain, dtypes, meta=frame._meta.astype(dtypes), enforce_metadata=False
    )


def _plain(frame: pd.DataFrame, dtypes: dict[Any, Any]) -> pd.DataFrame:
    frame = frame.astype(dtypes)
    whole = [
        name for name, dtype in dtypes.items() if dtype is not object and not frame[name].hasnans
    ]
    return frame.astype(dict.fromkeys(whole, np.int64))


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
        if kind == "Categorize" or (kind == "Assign" and name in step.keys):
            return True
        if kind == "AsType" and step.ndim == 2:
            dtypes = step.operand("dtypes")
            if not isinstance(dtypes, dict) or name in dtypes:
                return True
    return False


def _is_a_term(name: Any, code: str) -> bool:
    return re.search(rf"(?<!C\()\b{re.escape(str(name))}\b", code) is not None
