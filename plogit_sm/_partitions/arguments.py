"""Makes a call's arguments fit to be sent to partitions, or refuses them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns.frames import is_dask
from .._data.expressions.namespace import ConstantArray, UnavailableObject
from .._types import Namespace
from .shipping import dumps

# The keywords whose arrays do not have a value for each row.
_NOT_BY_ROW = ("time_model", "trials", "truncate", "strategies")
_FORMULAS = ("formula", "numerator", "time_model")
_NEVER_SENT = (__name__.partition(".")[0], "matplotlib", "distributed")


def _outside_values_message(label: str) -> str:
    return (
        f"{label} has values from outside the Dask data frame, which cannot be matched to its "
        "partitions. Merge them into it on a column of ids, or assign them before the frame is "
        "made, and give that column's name."
    )


def refuse_arrays(arguments: Mapping[str, Any]) -> None:
    """Refuse any array among some arguments, or within their options and weights."""
    for label, value in arguments.items():
        if label in _NOT_BY_ROW:
            continue
        listed = isinstance(value, list | tuple)
        if is_dataclass(value) and not isinstance(value, type):
            refuse_arrays(vars(value))
        elif listed and any(isinstance(item, str) or is_dataclass(item) for item in value):
            if label not in ("weights", "censoring", "subset"):
                raise ValueError(
                    f"{label} takes one column's name; combine several into one first."
                )
            if label == "subset":
                raise ValueError(_outside_values_message(label))
            for item in value:
                refuse_arrays({label: item})
        elif is_dask(value) or isinstance(value, slice | set) or (np.ndim(value) and len(value)):
            raise ValueError(_outside_values_message(label))


def with_columns(frame: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Make a column of each Dask series among the arguments, and put its name in its place."""
    from dask.base import tokenize

    given = frame

    def named(role: str, value: Any) -> Any:
        nonlocal frame
        if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
            return type(value)(named(role, item) for item in value)
        if is_dataclass(value) and not isinstance(value, type):
            return replace(value, **{key: named(key, item) for key, item in vars(value).items()})
        if not is_dask(value):
            return value
        if value.ndim != 1:
            raise ValueError(f"{role} must be a column's name or a Dask series, not a frame.")
        name = value.name if isinstance(value.name, str) else role
        if name in frame.columns:
            if name in given.columns and tokenize(given[name]) == tokenize(value):
                return name
            name = role
        while name in frame.columns:
            name += "_"
        series = _partitioned_like(given, value, role)
        meta = frame._meta.assign(**{name: series._meta.array})
        frame = frame.map_partitions(
            _with_column, series, name, role, meta=meta, enforce_metadata=False
        )
        return name

    arguments = {role: named(role, value) for role, value in arguments.items()}
    return frame, arguments


def _cannot_match_message(role: str) -> str:
    return (
        f"{role} is a Dask series whose rows cannot be matched to the data's for certain. Make it "
        "from the very frame that you pass, after any persist(), filter or repartition; or give an "
        "expression or a column's name. Dask's assign() is no remedy: it can mix up the rows."
    )


def _partitioned_like(frame: Any, series: Any, role: str) -> Any:
    """Return the series cut as the frame is: it has the same origin, or a sorted index."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    if are_co_aligned(frame.expr, series.expr) and frame.npartitions == series.npartitions:
        return series
    if not (frame.known_divisions and series.known_divisions):
        raise ValueError(_cannot_match_message(role))
    try:
        series = series.repartition(divisions=frame.divisions, force=True)
    except (TypeError, ValueError) as error:
        raise ValueError(_cannot_match_message(role)) from error
    return series.map_partitions(_with_unique_index, role, meta=series._meta)


def _with_unique_index(series: pd.Series, role: str) -> pd.Series:
    if not series.index.is_unique:
        raise ValueError(_cannot_match_message(role))
    return series


def _with_column(frame: pd.DataFrame, series: pd.Series, name: str, role: str) -> pd.DataFrame:
    if not series.index.equals(frame.index):
        matches = series.index.is_unique and frame.index.is_unique
        if not matches or not frame.index.isin(series.index).all():
            raise ValueError(_cannot_match_message(role))
        series = series.reindex(frame.index)
    return frame.assign(**{name: series.array})


def variables_named(arguments: Any, namespace: Namespace, n_rows: int) -> dict[str, Any]:
    """Pick the caller's variables that any text among the arguments may mean."""
    chosen: dict[str, Any] = {}
    words = {word for text in texts_in(arguments) for word in re.findall(r"\w+", text)}
    for name in (word for word in words if word in namespace):
        value = namespace[name]
        package = type(value).__module__.partition(".")[0]
        is_array = isinstance(value, np.ndarray | pd.Categorical)
        by_row = is_array and value.shape[:1] == (n_rows,)
        if by_row or isinstance(value, pd.Series | pd.DataFrame) or package == "dask":
            chosen[name] = UnavailableObject(_outside_values_message(repr(name)))
        elif type(value) is np.ndarray:
            chosen[name] = value.view(ConstantArray)
        elif package not in _NEVER_SENT and _can_be_pickled(value):
            chosen[name] = value
    return chosen


def _can_be_pickled(value: Any) -> bool:
    try:
        dumps(value)
    except Exception:
        return False
    return True


def texts_in(value: Any) -> Iterator[str]:
    """Yield every string in a value, however deeply it is nested."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from texts_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from texts_in(item)
    elif is_dataclass(value):
        yield from texts_in(vars(value))


def formulas_in(value: Any) -> Iterator[str]:
    """Yield the formulas among some arguments, and within their options and weights."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from formulas_in(item)
    elif isinstance(value, Mapping):
        for label, item in value.items():
            yield from texts_in(item) if label in _FORMULAS else formulas_in(item)
    elif is_dataclass(value):
        yield from formulas_in(vars(value))
